PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-long lint

demo: $(VENV)/.core
	$(BIN)/jaxsmc loglik --example --method smc
	$(BIN)/jaxsmc loglik --example --method windows

test: $(VENV)/.dev
	$(BIN)/pytest -q -n 2 --dist loadfile

test-long: $(VENV)/.dev
	XLA_FLAGS= $(BIN)/pytest -q -n 2 -rP -m statistical
	$(BIN)/pytest -q -n 2 -m "distributed or notebooks or packaging"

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
