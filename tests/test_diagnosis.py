import math
from decimal import Decimal

import jax
import numpy as np
import pytest

import jaxsmc
from jaxsmc import InputError, models
from jaxsmc.data.pair import encode_pair
from jaxsmc.inference.bounds import paper_bounds, rate_extremes
from jaxsmc.inference.diagnosis import SUMMARY_COLUMNS
from jaxsmc.solvers.windows.pairs.curves import Curve

KEY = jax.random.key(3)
ISLAND_MODEL = models.cpg(50, models.jc69(rate=1))
X, Y = (f"T{island * 3}T" for island in ("TCAT", "TTGT"))
BLOCKS = np.repeat([0, 1, 2], [5, 4, 5])


def bounds(model, time, x=X, y=Y):
    return paper_bounds(model, encode_pair(model, x, y), BLOCKS, time, 0.05)


def test_the_island_problem():
    result = jaxsmc.diagnose(KEY, ISLAND_MODEL, X, Y, 0.001)
    assert (result.num_sites, result.num_mutations, result.largest_island) == (14, 6, 2)
    assert [island.tolist() for island in result.islands] == [[2, 3], [6, 7], [10, 11]]
    assert result.blocks.tolist() == BLOCKS.tolist()
    assert (result.num_islands, result.num_blocks, result.num_edge_sites) == (3, 3, 4)
    assert result.zeta == pytest.approx(6 + 6e-3 + 8e-6, rel=1e-12)
    assert result.time_ratio == pytest.approx(0.001 * 3 * 14 / 6)
    assert (result.assumption, result.status) == ("plausible", "ok")
    assert result.bounds == bounds(ISLAND_MODEL, 0.001)
    assert result.forecast.pilot_error < 0.05 and result.forecast.pilot_steps == 1
    assert 0 < result.forecast.forecast_particles < result.forecast.pilot_particles
    assert result.log10_looseness > 10 and "not needed" in result.bounds_note
    row = result.summary()
    assert tuple(row) == SUMMARY_COLUMNS
    assert all(type(value) in (int, float, str) for value in row.values())


def test_a_disagreement_of_the_methods_is_reported(monkeypatch):
    true = Curve.value_and_derivatives
    monkeypatch.setattr(Curve, "value_and_derivatives", lambda *arguments: true(*arguments) + 0.1)
    with pytest.warns(jaxsmc.SamplerWarning, match="differ by 0.1 nats"):
        result = jaxsmc.diagnose(KEY, ISLAND_MODEL, X, Y, 0.001)
    assert result.comparison.agreement == "disagree"


def test_islands_follow_the_conventions_for_input():
    # The gap brings two mutations together, and the break keeps two apart.
    result = jaxsmc.diagnose(KEY, ISLAND_MODEL, "A---CTTTA|ANTT", "GAAATTTTG|GATN", 0.001)
    assert [island.tolist() for island in result.islands] == [[0, 4], [8], [10]]
    assert (result.num_sites, result.columns) == (9, (3, 1, 1))
    assert "takes y as known" in result.bounds_note


def test_islands_on_a_general_graph_have_no_bounds():
    model = models.custom(models.jc69(), [[3], [-1], [-1], [0]], lambda *_: np.zeros(4))
    result = jaxsmc.diagnose(KEY, model, "AAAA", "CCAC", 0)
    assert [island.tolist() for island in result.islands] == [[0, 3], [1]]
    assert result.bounds is None and "general context graph" in result.bounds_note
    assert math.isnan(result.summary()["log10_particles"])


def test_an_exact_answer_costs_nothing():
    unchanged = jaxsmc.diagnose(KEY, ISLAND_MODEL, X, X, 0)
    assert (unchanged.islands, unchanged.largest_island, unchanged.zeta) == ((), 0, 0)
    one_way = models.cpg(2, models.independent(np.triu(np.ones((4, 4)))))
    unreachable = jaxsmc.diagnose(KEY, one_way, "T" * 16 + "A" * 9, "A" * 25, 3.0)
    assert unchanged.forecast.forecast_particles == unreachable.forecast.forecast_particles == 0
    assert "zero rates" in unreachable.bounds_note
    assert unreachable.assumption == (
        "strained: T is above r/n (5.06 times) and r is above sqrt(n) (3.2 times)"
    )


@pytest.mark.statistical
def test_the_forecast_is_what_the_true_error_calls_for():
    problem = (models.cpg(6, models.hky(3, [0.1, 0.2, 0.3, 0.4])), "TCATCGGA", "TTGTCACG", 0.2)
    keys, tolerance = jax.random.split(KEY, 200), 0.0005
    forecasts = [jaxsmc.diagnose(key, *problem, tolerance=tolerance).forecast for key in keys[:40]]
    values = [jaxsmc.estimate(key, *problem, num_particles=1024).log_likelihood for key in keys]
    needed = 1024 * ((np.array(values) - jaxsmc.exact_log_likelihood(*problem)) / tolerance) ** 2
    foretold = np.array([forecast.forecast_particles for forecast in forecasts])
    error = math.hypot(
        *(row.std(ddof=1) / row.mean() / len(row) ** 0.5 for row in (needed, foretold))
    )
    assert error < 0.2
    assert abs(math.log(foretold.mean() / needed.mean())) < 3 * error


def test_the_bounds_are_the_papers_formulas():
    """Written out without logarithms, for gamma = 1, phi from 1 to 50, q = 3 and k = 2."""
    time, e, q = 1e-4, math.e, 3
    spread, zeta = q * 3 * 49, 6 + 6 * time + 8 * time**2
    speed = e * 50 * math.exp(time * spread)
    constant = q**2 * (math.exp(time * q) + speed**2 * math.exp(time * q * speed))
    step = 1 / (zeta * 8 * constant * math.log(50**2) * (1 + time * 50 * q * 3))
    steps = math.ceil(1 / step)
    particles = 2 * e**3 * 20 * steps**3 / (0.25 * 0.05**2)
    distance = 0.25 / (5 * particles * steps)
    c1, c2 = 2 * constant * math.log(50), 4 * constant * spread
    c3 = 3 / constant * (c1 + 2 * time * c2)
    # The outer blocks have 3 unchanged sites. The middle one has 2 edge sites of the 4, and the
    # sites beside the edges are all mutated.
    load = 2 * (2 + 2 * time + 3 * time**2) + (2 + 4) * time**2
    exponent = c1 * load + c2 * time * (load + (2 + 4) * (1 + time))
    factor = Decimal(3 * math.log(80 * 16 / distance**2))
    factor *= Decimal(60 * 3 * 4 / distance**2) ** Decimal(c3)
    mixing = float(factor.log10()) + exponent / math.log(10)
    expected = [*map(math.log10, (step, steps, particles)), mixing, math.log10(mixing)]
    np.testing.assert_allclose(bounds(ISLAND_MODEL, time), expected, rtol=1e-9)


@pytest.mark.filterwarnings("error")
def test_the_bounds_overflow_to_infinity_and_never_to_nan():
    table = np.array([bounds(ISLAND_MODEL, time) for time in (0, 1e-3, 0.05, 1, 5, 1e6)])
    assert not np.isnan(table).any()
    assert (table[1:, 1:] >= table[:-1, 1:]).all()
    assert np.isinf(table[2, 3]) and np.isfinite(table[2, [0, 1, 2, 4]]).all()


def test_without_context_one_step_suffices():
    assert bounds(models.hky(2, [0.1, 0.2, 0.3, 0.4]), 0.1)[:2] == (0, 0)


def test_extremes_cover_every_site_and_context():
    rates = np.ones((5, 4, 4))
    rates[3, 1, 0], rates[4, 0, 2] = 0.5, 7  # Only the first can happen within a CpG.
    extremes = rate_extremes(models.cpg(0.1, models.independent(rates)))
    np.testing.assert_allclose(extremes, [(0.5, 7), (0.1, 1), (0.05, 7)], rtol=1e-6)


def test_a_bad_tolerance_is_refused():
    with pytest.raises(InputError, match="tolerance is 0"):
        jaxsmc.diagnose(KEY, ISLAND_MODEL, X, Y, 0.001, tolerance=0)
