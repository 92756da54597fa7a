import os

import jax
import pytest

# The tests compile many programs and run each briefly, so quick compilation beats quick code. An
# empty XLA_FLAGS asks for quick code. XLA aborts on a flag that it no longer knows.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
if jax.__version_info__[:2] == (0, 10):
    os.environ["XLA_FLAGS"] = f"--xla_cpu_use_fusion_emitters=false {os.environ['XLA_FLAGS']}"

jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture
def narrow_windows(monkeypatch):
    """No window may be widened, so windows do not settle even where there is an exact answer."""
    monkeypatch.setattr("jaxsmc.solvers.windows.pairs.terms._BUDGET_A_PAIR", 0)
    monkeypatch.setattr("jaxsmc.solvers.windows.pairs.terms._BUDGET_A_SITE", 0)
    monkeypatch.setattr("jaxsmc.solvers.windows.trees.terms._BUDGET_A_TREE", 0)
    monkeypatch.setattr("jaxsmc.solvers.windows.trees.terms._BUDGET_A_POSITION", 0)


@pytest.fixture
def accelerator_windows(monkeypatch):
    """The windows' programs for an accelerator, on whatever device is here."""
    monkeypatch.setenv("JAXSMC_LOOPS", "accelerator")
