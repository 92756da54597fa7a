PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
CUDA := $(abspath $(VENV))/cuda

.PHONY: demo test test-long test-gpu lint

demo: $(VENV)/.core
	$(BIN)/jaxsmc loglik --example --method smc
	$(BIN)/jaxsmc loglik --example --method windows

test: $(VENV)/.dev
	$(BIN)/pytest -q -n 2 --dist loadfile

test-long: $(VENV)/.dev
	XLA_FLAGS= $(BIN)/pytest -q -n 2 -rP -m statistical
	$(BIN)/pytest -q -n 2 -m "distributed or notebooks or packaging"

test-gpu: $(VENV)/.cuda
	PYTHONPATH="$(CUDA)" JAX_PLATFORMS=cpu JAXSMC_TEST_NEEDS_CUDA=1 $(BIN)/pytest -q -n 2 -m gpu

lint: $(VENV)/.dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

$(VENV)/.core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.dev: $(VENV)/.core
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@

# XLA's GPU compiler alone, for Linux. In a folder of its own, JAX finds it only when told to.
$(VENV)/.cuda: $(VENV)/.dev
	version=$$($(BIN)/python -c "import jaxlib; print(jaxlib.__version__)") && \
	$(BIN)/pip install --quiet --upgrade --no-deps --target "$(CUDA)" \
		jax-cuda12-plugin==$$version jax-cuda12-pjrt==$$version nvidia-cuda-nvcc-cu12
	touch $@
