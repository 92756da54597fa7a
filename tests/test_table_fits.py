"""The times of many pairs, searched at once."""

import jax
import numpy as np
import pytest
from plain import cpg_model, query_of
from scipy import optimize

import jaxsmc
from jaxsmc.solvers.interface import TimeRange
from jaxsmc.solvers.kmer_table import RateTable
from jaxsmc.solvers.windows.pairs.curves import Interpolants
from jaxsmc.solvers.windows.pairs.solution import WindowSolution

KEY, MODEL = jax.random.key(0), cpg_model()
X = "".join(np.random.default_rng(5).choice(list("ACGT"), 90))
PAIRS = [(X, jaxsmc.simulate(KEY, MODEL, X, time)) for time in (0.003, 0.02, 0.05, 0.09)]


@pytest.mark.filterwarnings("ignore::jaxsmc.SamplerWarning")
def test_each_pair_of_a_mixed_table_gets_the_fit_that_it_gets_alone():
    unchanged, saturated, unknown = (X, X), ("ACG", "CGT"), ("ACG", "NNN")
    pairs = [*PAIRS, unchanged, unknown, saturated, (X[:40], PAIRS[3][1][:40])]
    rows = list(jaxsmc.fit_time_many(KEY, MODEL, pairs))
    assert [row.result is None for row in rows] == [pair == unknown for pair in pairs]
    assert rows[pairs.index(saturated)].result.saturated
    for pair, fit, _ in rows:
        if fit is not None:
            alone = jaxsmc.fit_time(KEY, MODEL, *pair)
            found, expected = (
                (one.time, *one.interval, *one.interval_error, one.log_likelihood)
                for one in (fit, alone)
            )
            assert found == pytest.approx(expected, rel=1e-7)
            np.testing.assert_allclose(fit.profile, alone.profile, rtol=1e-7)


def test_a_table_s_intervals_are_the_exact_ones():
    pairs = [("ACGTA", "ATGTA"), ("TACGA", "TACGA"), ("CGCGA", "TGCAA")]
    for (x, y), fit, status in jaxsmc.fit_time_many(KEY, MODEL, pairs, level=0.5, tolerance=1e-3):

        def loss(time, x=x, y=y):
            return -jaxsmc.exact_log_likelihood(MODEL, x, y, time)

        best = optimize.minimize_scalar(loss, bounds=(0, 1), options={"xatol": 1e-7})
        assert (status, fit.time) == ("ok", pytest.approx(best.x, rel=1e-3, abs=1e-6))
        for end in filter(None, fit.interval):
            assert loss(end) - best.fun == pytest.approx(0.227468, abs=1e-3)


def test_interpolants_agree_with_their_curves_within_their_range_and_beyond():
    rates = RateTable(MODEL)
    solutions = [WindowSolution(query_of(MODEL, *pair), rates) for pair in PAIRS]
    WindowSolution.solve_together((one, TimeRange(0.1, all_shorter=True)) for one in solutions)
    interpolants = Interpolants(len(PAIRS))
    interpolants.update({number: one.curve for number, one in enumerate(solutions)})
    assert interpolants._exact_enough.all()
    for times in (np.geomspace(0.01, 0.13, 9), np.array([1e-5, 0.05])):
        found = interpolants.value_and_derivatives(np.arange(4), np.tile(times, (4, 1)), 2)
        expected = [one.curve.value_and_derivatives(times, 2) for one in solutions]
        np.testing.assert_allclose(found.swapaxes(0, 1), expected, atol=1e-5)
