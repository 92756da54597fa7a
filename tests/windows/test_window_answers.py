"""Windows against exact answers, and the choice between them and particles."""

import math

import jax
import numpy as np
import pytest
from plain import cpg_model, graph_model, kmer_model

import jaxsmc
from jaxsmc import SamplerWarning, estimate, estimate_many, exact_log_likelihood, models

KEY = jax.random.key(0)


def assert_agrees(model, x, y, time, tolerance=0.002):
    result = estimate(KEY, model, x, y, time, tolerance=tolerance)
    assert (result.method, result.status) == ("windows", "ok")
    assert result.standard_error <= tolerance
    below, exact, above = (exact_log_likelihood(model, x, y, time * f) for f in (0.999, 1, 1.001))
    assert abs(result.log_likelihood - exact) < 2 * result.standard_error + 1e-5
    slope = (above - below) / (0.002 * time)
    assert abs(result.gradient - slope) < 2 * result.gradient_error + 1e-5 * abs(slope)


@pytest.mark.parametrize(
    ("x", "y"),
    [
        ("ACGTCA", "ATGTCG"),
        ("ACNGCGT", "ATGATGT"),  # a masked site between others is an unknown neighbour
        ("AC-GTCG", "ANTRT-A"),
        ("ACG|CGT", "ATG|CAT"),
    ],
)
@pytest.mark.parametrize("model", [cpg_model(), kmer_model()], ids=["cpg", "5-mer"])
def test_input_conventions(model, x, y):
    assert_agrees(model, x, y, 0.15)


@pytest.mark.statistical
@pytest.mark.parametrize(
    "model",
    [
        models.hky(3, [0.1, 0.2, 0.3, 0.4]),
        models.hot_spots(),
        kmer_model(k=3),
        kmer_model(k=7),
        models.cpg(8, graph_model().base),
    ],
    ids=["no context", "hot spots", "3-mer", "7-mer", "rates by site"],
)
def test_every_kind_of_local_model(model):
    assert_agrees(model, "TACGCA", "CATGCG", 0.2)


@pytest.mark.parametrize("time", [1e-14, 1e-6])
def test_a_short_time_neither_underflows_nor_blurs_the_gradient(time):
    assert_agrees(cpg_model(), "ACGTCA", "TGCTCA", time)
    unchanged = estimate(KEY, cpg_model(), "ACGTCA", "ACGTCA", time)
    at_zero = estimate(KEY, cpg_model(), "ACGTCA", "ACGTCA", 0).gradient
    assert abs(unchanged.gradient - at_zero) < 0.001
    assert unchanged.gradient_error < 0.01


@pytest.mark.statistical
def test_series_too_long_for_float32_are_solved_in_float64():
    assert_agrees(models.cpg(1000), "GCGGTC", "TNNNNC", 0.1)
    assert not jax.config.values["jax_enable_x64"]


def test_the_result_has_no_particles_and_ignores_the_key():
    one, other = (
        estimate(jax.random.key(seed), cpg_model(), "ACGT", "ATGT", 0.1) for seed in (1, 2)
    )
    assert one.log_likelihood == other.log_likelihood
    assert (one.num_particles, one.ess_fraction, one.temperatures.tolist()) == (0, 1, [1])


@pytest.mark.parametrize("option", [{"max_particles": 4096}, {"resampling": "systematic"}])
def test_an_option_of_the_sampler_chooses_it(option):
    assert estimate(KEY, cpg_model(), "ACGT", "ATGT", 0.1, **option).method == "smc"


def test_rounding_does_not_add_up_over_many_repeats():
    x, y, copies = "ACGTCA", "ATGTCA", 20_000
    result = estimate(KEY, cpg_model(), "|".join([x] * copies), "|".join([y] * copies), 0.015)
    exact = copies * exact_log_likelihood(cpg_model(), x, y, 0.015)
    assert abs(result.log_likelihood - exact) < 2 * result.standard_error < 0.1


def test_windows_that_do_not_settle_hand_over_or_warn(narrow_windows):
    problem = (cpg_model(), "CACGTA", "CGTGCG", 0.4)
    with pytest.warns(SamplerWarning, match="did not settle"):
        rough = estimate(KEY, *problem, method="windows", tolerance=0.01)
    sampled = estimate(KEY, *problem, tolerance=0.01)
    assert (rough.method, sampled.method, sampled.status) == ("windows", "smc", "ok")
    for result in (rough, sampled):
        assert (
            abs(result.log_likelihood - exact_log_likelihood(*problem)) < 4 * result.standard_error
        )


@pytest.fixture(scope="module")
def pairs():
    random = np.random.default_rng(0)
    ancestors = [random.choice(4, random.integers(5, 60)) for _ in range(30)]
    return [(x, np.where(random.random(len(x)) < 0.08, (x + 1) % 4, x)) for x in ancestors]


def test_a_pair_gets_the_same_in_a_pool_as_alone(pairs):
    model, times = cpg_model(), np.resize([0.02, 0.021, 0.1], len(pairs))
    rows = list(estimate_many(KEY, model, [*pairs, ("AC", "A")], [*times, 0.1]))
    assert [row.status == "ok" for row in rows] == [True] * len(pairs) + [False]
    fits = jaxsmc.fit_time_many(KEY, model, pairs)
    for pair, time, row, fit in zip(pairs, times, rows, fits, strict=False):
        alone = estimate(KEY, model, *pair, time)
        assert row.item is pair
        assert row.result.log_likelihood == pytest.approx(alone.log_likelihood, abs=1e-9)
        assert row.result.standard_error == pytest.approx(alone.standard_error)
        assert fit.result.interval == pytest.approx(jaxsmc.fit_time(KEY, model, *pair).interval)


def test_a_pair_brings_its_own_time():
    pairs = [jaxsmc.io.SequencePair("a", "ACG", "ATG", time=0.2), ("ACG", "ATG")]
    timed, untimed = estimate_many(KEY, cpg_model(), pairs)
    assert timed.result.time == 0.2
    assert "has no time" in untimed.status
    with pytest.raises(jaxsmc.InputError, match="3 times for 2 pairs"):
        estimate_many(KEY, cpg_model(), pairs, [0.1, 0.2, 0.3])


def test_an_unrelated_pair_is_marked_without_a_search(pairs):
    unrelated = tuple(np.random.default_rng(1).choice(4, (2, 300)))
    with pytest.warns(SamplerWarning, match="nearly as unrelated"):
        first, second = jaxsmc.fit_time_many(KEY, cpg_model(), [unrelated, pairs[0]])
    assert (first.result.saturated, first.result.time, second.status) == (True, math.inf, "ok")
    assert 0 < first.result.interval[0] < math.inf
    assert jaxsmc.fit_time(KEY, cpg_model(), "A" * 100, "A" * 70 + "C" * 30).status == "ok"


@pytest.mark.statistical
def test_an_unrelated_row_is_not_handed_to_the_sampler(pairs):
    unrelated = tuple(np.random.default_rng(1).choice(4, (2, 300)))
    first, second = estimate_many(KEY, kmer_model(), [unrelated, pairs[0]], 0.3)
    assert (first.result, second.status) == (None, "ok")
    assert first.status.startswith("saturated")
