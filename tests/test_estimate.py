"""``estimate`` by the sampler, and the answers that every method shares."""

import functools
import itertools
import math
import subprocess
import sys
import warnings

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st
from plain import GRAPH, assert_mean, cpg_model, graph_model, kmer_model

import jaxsmc
from jaxsmc import InputError, SamplerError, SamplerWarning, exact_log_likelihood, models
from jaxsmc.solvers.smc.pairs import engine as smc

KEY = jax.random.key(0)
estimate = functools.partial(jaxsmc.estimate, method="smc")
every_method = pytest.mark.parametrize("method", ["smc", "auto"])


def assert_agrees(model, x, y, time, **options):
    result = estimate(KEY, model, x, y, time, tolerance=0.01, **options)
    assert result.status == "ok"
    assert result.standard_error <= 0.01
    below, exact, above = (exact_log_likelihood(model, x, y, time * f) for f in (0.999, 1, 1.001))
    assert abs(result.log_likelihood - exact) < 4.5 * result.standard_error
    assert abs(result.gradient - (above - below) / (0.002 * time)) < 4.5 * result.gradient_error


@pytest.mark.statistical
@seed(1)
@settings(max_examples=60, deadline=None, database=None)
@given(
    build=st.sampled_from([kmer_model, graph_model, lambda number: cpg_model(0.2 + number / 2)]),
    number=st.sampled_from(range(20)),
)
def test_agrees_with_the_exact_solver_on_random_models(build, number):
    random = np.random.default_rng(number)
    x, y = ("".join(random.choice(list(letters), 6)) for letters in ("ACGT", "ACGTACGTNR"))
    assert_agrees(build(number), x, y, 10 ** random.uniform(-3, -0.5))


def test_custom_model_on_a_one_way_graph_with_rates_by_site():
    assert_agrees(graph_model(), "ACGTNA", "TCGRAC", 0.15)


def test_many_hidden_jumps():
    assert_agrees(cpg_model(10), "CGACGT", "TGGCAT", 1.0)


@pytest.mark.statistical
def test_large_alphabet_with_zero_rates():
    rates = np.random.default_rng(0).uniform(0.2, 1, (20, 20))
    rates *= np.abs(np.subtract.outer(range(20), range(20))) <= 2

    def attract(params, site, residue, context):
        return params * (jnp.arange(20) == context[0])

    base = models.independent(rates, models.AMINO_ACIDS)
    assert_agrees(models.custom(base, [[2], [0], [1]], attract, 1.2), "ADC", "HDB", 0.4)


def test_float64():
    with jax.enable_x64():
        assert_agrees(cpg_model(), "ACGTCA", "ATGTCG", 0.1)


def test_probabilities_of_all_descendants_sum_to_one():
    results = [
        estimate(key, cpg_model(), "ACG", "".join(y), 0.2, tolerance=0.01)
        for key, y in zip(
            jax.random.split(KEY, 64), itertools.product("ACGT", repeat=3), strict=True
        )
    ]
    chances = np.exp([result.log_likelihood for result in results])
    error = np.linalg.norm(chances * [result.standard_error for result in results])
    assert abs(chances.sum() - 1) < 4 * error < 0.01


@pytest.mark.statistical
def test_long_pair_of_independent_copies_has_the_summed_value_and_an_honest_error():
    model, x, y, time, copies = kmer_model(), "ACGTTGCA", "ATCTAGTA", 0.15, 25
    exact = copies * exact_log_likelihood(model, x, y, time)
    pair = ("|".join([x] * copies), "|".join([y] * copies))
    keys = jax.random.split(KEY, 100)
    with warnings.catch_warnings(action="ignore", category=SamplerWarning):
        fixed = [estimate(key, model, *pair, time, num_particles=1024) for key in keys]
    assert_mean(np.exp([result.log_likelihood - exact for result in fixed]), 1, precision=0.03)

    def stopped(tolerance, count):
        runs = [estimate(key, model, *pair, time, tolerance=tolerance) for key in keys[:count]]
        errors, bars = np.array(
            [(run.log_likelihood - exact, run.standard_error) for run in runs]
        ).T
        assert 0.5 < errors.std() / bars.mean() < 1.7
        return errors, bars

    # Most of these stop after one population, which lacks the heavy paths, and so lie a little low.
    errors, bars = stopped(0.1, 100)
    assert abs(errors.mean()) < bars.mean() < 0.025
    assert np.mean(np.abs(errors) < 2 * bars) >= 0.93
    assert_mean(np.exp(stopped(0.01, 12)[0]), 1, precision=0.02)


@pytest.mark.statistical
def test_shuffled_cpg_through_custom_equals_the_plain_model():
    random, length, model = np.random.default_rng(2), 240, cpg_model(10)
    x = "".join(random.choice(list("ACGT"), length))
    y = jaxsmc.simulate(KEY, model, x, 0.06)
    order = random.permutation(length)
    contexts = np.append(np.argsort(order), -1)[model.contexts(length)[order]]

    def log_multiplier(strength, site, residue, context):
        in_cpg = (context[0] == 1) & (residue == 2) | (residue == 1) & (context[1] == 2)
        return jnp.full(4, jnp.where(in_cpg, jnp.log(strength), 0.0))

    shuffled = models.custom(model.base, contexts, log_multiplier, 10.0)
    pair = ("".join(np.array(list(row))[order]) for row in (x, y))
    one = estimate(KEY, model, x, y, 0.06, tolerance=0.01)
    other = estimate(jax.random.key(1), shuffled, *pair, 0.06, tolerance=0.01)
    error = math.hypot(one.standard_error, other.standard_error)
    assert abs(one.log_likelihood - other.log_likelihood) < 4 * error


@every_method
def test_time_zero_is_exact(method):
    model = cpg_model()
    same = estimate(KEY, model, "ACGT", "ACNY", 0, method=method)
    assert (same.log_likelihood, same.standard_error) == (0, 0)
    slope = exact_log_likelihood(model, "ACGT", "ACNY", 1e-7) / 1e-7
    assert same.gradient == pytest.approx(slope, rel=1e-4)
    assert estimate(KEY, model, "ACGT", "ACGA", 0, method=method).log_likelihood == -math.inf


def test_tiny_time_does_not_underflow():
    assert_agrees(cpg_model(), "ACGTCA", "TGCTCA", 1e-14)


@pytest.mark.parametrize(
    ("model", "x", "y"),
    [(models.hky(2, [0.5, 0.5, 0, 0]), "AC", "AT"), (cpg_model(0), "ACGT", "ATGT")],
    ids=["by the base rates", "by the context"],
)
@every_method
def test_unreachable_descendant_has_probability_zero(model, x, y, method):
    assert exact_log_likelihood(model, x, y, 0.1) == -math.inf
    result = estimate(KEY, model, x, y, 0.1, method=method)
    assert (result.log_likelihood, result.standard_error, result.status) == (-math.inf, 0, "ok")


def test_a_change_that_only_a_hidden_jump_allows_is_found():
    rates = np.full((4,) * 4, 0.4)
    rates[0, 1, :, 3] = 0  # C to T is forbidden after an A.
    assert_agrees(models.kmer(rates), "ACG", "ATG", 0.4)


def test_nan_multiplier_is_refused():
    model = graph_model()
    broken = models.custom(model.base, GRAPH, model.log_multiplier, model.params * np.nan)
    with pytest.raises(InputError, match="NaN or infinite at site 0"):
        estimate(KEY, broken, "ACGTAC", "ACGTAT", 0.1)


def test_nan_multiplier_in_a_rare_context_is_reported():
    model = graph_model()
    params = model.params.copy()
    params[0, 3] = np.nan
    broken = models.custom(model.base, GRAPH, model.log_multiplier, params)
    with pytest.raises((InputError, SamplerError), match="NaN"):
        estimate(KEY, broken, "AAAAAA", "AAAAAC", 0.1)


def test_running_out_of_budget_warns():
    with pytest.warns(SamplerWarning, match="budget ran out at 2,048"):
        result = estimate(KEY, cpg_model(), "ACGT", "ATGA", 0.1, tolerance=1e-6, max_particles=2048)
    assert "budget" in result.status


def test_collapsed_importance_sampling_warns():
    model = models.cpg(50, models.jc69(rate=1))
    with pytest.warns(SamplerWarning, match="few paths"):
        estimate(KEY, model, "CGCG" * 9, "TGCA" * 9, 0.05, method="importance", num_particles=1024)


@pytest.mark.statistical
def test_stuck_block_warns():
    """Twenty islands in one block: a fresh draw almost never orders them all as well."""
    model, x, y = models.cpg(50, models.jc69(rate=1)), "TCAT" * 20, "TTGT" * 20
    options = {"num_particles": 256, "num_steps": 8, "num_moves": 4, "partition": [0] * 80}
    with pytest.warns(SamplerWarning):
        result = estimate(KEY, model, x, y, 0.001, method="paper", **options)
    assert "Moves are stuck in 1 block(s), the first at positions 1 to 80" in result.status


def test_new_key_time_pair_and_parameters_do_not_recompile(monkeypatch):
    estimate(KEY, cpg_model(), "ACGTCA", "ATGTCG", 0.1)
    chex.clear_trace_counter()
    monkeypatch.setattr(smc, "tabulate_hazards", chex.assert_max_traces(smc.tabulate_hazards, n=0))
    again = estimate(jax.random.key(9), cpg_model(3, 4), "ACGTCATTCG", "ATGTCGTACG", 0.07)
    assert again.status == "ok"
    with pytest.raises(AssertionError, match="traced"):  # The guard does see a compilation.
        estimate(KEY, cpg_model(), "ACGTCA", "ATGTCG", 0.1, num_particles=13)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"time": -1}, "time is -1"),
        ({"time": math.nan}, "time is nan"),
        ({"time": [1, 2]}, "single number"),
        ({"time": 1e6}, "above the limit.*GiB"),
        ({"key": 0}, "jax.random.key"),
        ({"method": "best"}, "choose one of"),
        ({"num_particles": 0}, "at least 2"),
        ({"num_particles": 10**10}, "above the limit.*GiB"),
        ({"tolerance": 0}, "must be positive"),
        ({"method": "windows", "num_moves": 2}, "takes no num_moves"),
        ({"method": "windows", "model": graph_model(), "x": "ACGTAC", "y": "ACGTAC"}, "adjacent"),
        ({"partition": [0, 1]}, "each of the 4 sites"),
    ],
)
def test_bad_arguments_are_refused(changes, message):
    arguments = {"key": KEY, "model": cpg_model(), "x": "ACGT", "y": "ATGT", "time": 0.1}
    with pytest.raises(InputError, match=message):
        jaxsmc.estimate(**arguments | changes)


def test_importing_changes_no_jax_setting():
    program = (
        "import jax, os; before = dict(jax.config.values), dict(os.environ)\n"
        "from jaxsmc import *\n"
        "assert all(jax.config.values[name] == value for name, value in before[0].items())\n"
        "assert dict(os.environ) == before[1]"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
