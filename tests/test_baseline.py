import baseline
import numpy as np
import pytest

import jaxsmc
from jaxsmc import InputError, models

pytestmark = pytest.mark.skipif(not baseline.has_compiler(), reason="needs a C compiler, cc")

CPG = models.cpg(6, models.hky(3, [0.1, 0.2, 0.3, 0.4]))
RANDOM = np.random.default_rng(4)
FIVEMERS = models.kmer(RANDOM.lognormal(-1, 1, (4,) * 6))
WITH_ZEROS = models.kmer(RANDOM.lognormal(-1, 1, (4,) * 4) * (RANDOM.random((4,) * 4) > 0.1))


@pytest.mark.parametrize("settings", [(1, 1), (8, 1), (8, 3)], ids=str)
@pytest.mark.parametrize(
    ("model", "x", "y", "time"),
    [
        (CPG, "TCATCG", "TTGTCA", 0.15),
        (CPG, "AC|GNC-GT", "AT|GACTRN", 0.15),
        (FIVEMERS, "AGCTAC", "AACGAT", 0.3),
        (WITH_ZEROS, "GATCA", "GTTNC", 0.4),
        (CPG.base, "ACGT", "GCTN", 2.0),
    ],
    ids=["cpg", "break and unknowns", "5-mers", "zero rates", "no context"],
)
def test_the_baseline_is_unbiased_for_z(model, x, y, time, settings):
    run = baseline.runner(model, x, y, time, baseline.Settings(*settings))
    values = np.array([run(seed, 16_000 // settings[0]) for seed in range(40)])
    ratio = np.exp(values - float(jaxsmc.exact_log_likelihood(model, x, y, time)))
    error = ratio.std(ddof=1) / np.sqrt(ratio.size)
    assert error < 0.008
    assert abs(ratio.mean() - 1) < 4 * error + 1e-8


def test_the_search_tempers_the_island_problem():
    x, y = (f"T{island * 20}T" for island in ("TCAT", "TTGT"))
    model = models.cpg(50, models.jc69(rate=1))
    settings = baseline.best_settings(model, x, y, 0.001, seconds=0)
    assert settings.num_steps >= 8  # One step would need 1.92^20 particles.


def test_a_general_graph_is_refused():
    model = models.custom(models.jc69(), [[1], [0]], lambda *_: np.zeros(4))
    with pytest.raises(InputError, match="only CpG and k-mer"):
        baseline.runner(model, "AC", "AT", 0.1, baseline.Settings(1, 1))
