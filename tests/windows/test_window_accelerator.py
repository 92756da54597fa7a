"""The programs of pairs' windows for an accelerator, run on whatever device is here."""

import chex
import jax
import numpy as np
import pytest
from plain import cpg_model, kmer_model

import jaxsmc
from jaxsmc.solvers.windows.pairs import solving

KEY, MODEL = jax.random.key(0), cpg_model()
X, Y, TIME = "ACG", "ATA", 0.2
PAIRS = [(X, Y), ("CG", "CN"), ("TCG", "TCG")]


def exact(model, times, index):
    values = [
        jaxsmc.exact_log_likelihood(model, *PAIRS[at], times[k]) for k, at in enumerate(index)
    ]
    return sum(weight * value for weight, value in enumerate(values, 1))


@pytest.mark.statistical
@pytest.mark.parametrize("index", [None, [0, 0, 0]], ids=["every pair", "the largest thrice"])
def test_a_batch_has_the_exact_values_and_gradients(index, accelerator_windows):
    f = jaxsmc.batch_log_likelihood_fn(MODEL, PAIRS, max_time=TIME, tolerance=1e-3)
    times = np.array([TIME, 1e-5, 0.05], np.float32)

    def weighted(model, times):
        return f(KEY, times, model, index) @ np.arange(1.0, 4.0)

    for model in (MODEL, cpg_model(strength=15.0)):
        expected = jax.value_and_grad(exact, (0, 1))(model, times, index or range(3))
        found = jax.value_and_grad(weighted, (0, 1))(model, times)
        chex.assert_trees_all_close(found, expected, rtol=2e-4, atol=5e-5)


@pytest.mark.statistical
def test_a_series_that_is_too_short_is_solved_again(accelerator_windows, monkeypatch):
    monkeypatch.setattr(solving, "_USUAL_SHARE_OF_FASTEST", 0)
    lengths, solve = [], solving._solve_one_width

    def watch(table, *arguments, loop):
        lengths.append((loop.max_length, table.dtype))
        return solve(table, *arguments, loop=loop)

    monkeypatch.setattr(solving, "_solve_one_width", watch)
    result = jaxsmc.estimate(KEY, MODEL, X, Y, 1.5, method="windows", tolerance=1e-3)
    assert set(lengths) == {(16, np.dtype("float32")), (64, np.dtype("float32"))}
    assert result.log_likelihood == pytest.approx(
        jaxsmc.exact_log_likelihood(MODEL, X, Y, 1.5), abs=2e-5
    )


@pytest.mark.statistical
def test_whole_calls_answer_as_on_a_cpu(monkeypatch):
    model, random = kmer_model(k=3, spread=0.7), np.random.default_rng(3)
    rows = ["".join(random.choice(list("ACGT"), 60)) for _ in range(6)]
    pairs = [(x, jaxsmc.simulate(KEY, model, x, 0.01 * 1.5**at)) for at, x in enumerate(rows)]

    def answers(kind):
        monkeypatch.setenv("JAXSMC_LOOPS", kind)
        fits = [row.result for row in jaxsmc.fit_time_many(KEY, model, pairs)]
        assert {(fit.method, fit.status) for fit in fits} == {("windows", "ok")}
        short = jaxsmc.estimate(KEY, model, X, Y, 1e-9)
        assert short.log_likelihood == pytest.approx(
            jaxsmc.exact_log_likelihood(model, X, Y, 1e-9), abs=2e-5
        )
        sites = jaxsmc.site_profile(model, X, Y, TIME)
        return [(fit.time, *fit.interval, fit.log_likelihood) for fit in fits], sites.substitutions

    chex.assert_trees_all_close(answers("accelerator"), answers("cpu"), rtol=1e-4, atol=1e-5)
