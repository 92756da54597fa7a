"""What pairs get with no method named, where windows do not settle or y is out of reach."""

import jax
import numpy as np
import pytest
from plain import assert_at_maximum, cpg_model

import jaxsmc
from jaxsmc import InputError, SamplerWarning, exact_log_likelihood, models

KEY, MODEL = jax.random.key(0), cpg_model()
# For each pair, how often each chain of x and y occurs. Chains are independent.
COUNTS = [
    {"ACGT ACGT": 4, "TCAG TCAG": 8, "ACGT ATGT": 3, "CACG CGTG": 2, "GCGA GTAA": 1},
    {"CGCA CGCA": 2, "GATC GATC": 5, "CGCA TATA": 2, "TACG CGCA": 2, "GCGA GCAA": 2},
]


def joined(counts):
    chains = [chain.split() for chain, count in counts.items() for _ in range(count)]
    return tuple("|".join(side) for side in zip(*chains, strict=True))


def exact(model, counts, time):
    return sum(
        count * exact_log_likelihood(model, *chain.split(), time) for chain, count in counts.items()
    )


PAIRS = [joined(counts) for counts in COUNTS]


@pytest.mark.statistical
def test_particles_fit_a_model_when_windows_do_not_settle(narrow_windows):
    def total(values):
        strength, *times = values
        return sum(map(exact, [cpg_model(strength)] * len(times), COUNTS, times))

    fit = jaxsmc.fit_model(KEY, cpg_model(2.0), PAIRS, free=["strength"])
    assert (fit.method, fit.status) == ("smc", "ok")
    values = np.append(fit.parameters["strength"], fit.times)
    assert abs(fit.log_likelihood - total(values)) < 4 * fit.standard_error < 0.3
    errors = assert_at_maximum(total, values, within=0.2)
    assert fit.standard_errors["strength"] == pytest.approx(errors[0], rel=0.1)


@pytest.mark.statistical
def test_particles_fit_a_time_when_windows_do_not_settle(narrow_windows):
    fit = jaxsmc.fit_time(KEY, MODEL, *PAIRS[1])
    assert (fit.method, fit.status) == ("smc", "ok")
    assert_at_maximum(lambda at: exact(MODEL, COUNTS[1], at[0]), np.array([fit.time]), within=0.1)
    top = exact(MODEL, COUNTS[1], fit.time)
    drops = [top - exact(MODEL, COUNTS[1], end) for end in fit.interval]
    np.testing.assert_allclose(drops, 1.96**2 / 2, atol=0.15)


@pytest.mark.statistical
def test_in_a_batch_only_the_unsettled_pair_takes_particles(narrow_windows):
    chains = [{"TCAG TCAG": 1}, COUNTS[1]]
    unrelated = ("ACGT" * 30, "CATG" * 30)
    pairs = [*map(joined, chains), unrelated]
    *rows, refused = jaxsmc.estimate_many(KEY, MODEL, pairs, [0.01, 0.3, 0.3])
    assert [(row.result.method, row.status) for row in rows] == [("windows", "ok"), ("smc", "ok")]
    for row, counts, time in zip(rows, chains, [0.01, 0.3], strict=True):
        miss = row.result.log_likelihood - exact(MODEL, counts, time)
        assert abs(miss) < 4 * row.result.standard_error <= 0.2
    assert refused.result is None and "saturated" in refused.status


def test_in_a_batch_a_crowded_pair_is_marked_unless_windows_settle_at_once(narrow_windows):
    crowded = {"CGCA TATA": 4, "TACG CGCA": 2, "GATC GATC": 4}
    apart = {"C T": 8, "A G": 8, "G G": 8}
    marked, solved = jaxsmc.estimate_many(KEY, MODEL, map(joined, [crowded, apart]), 0.3)
    assert marked.result is None
    assert "differ at 18 of 40 sites" in marked.status and "run it alone" in marked.status
    assert solved.result.log_likelihood == pytest.approx(exact(MODEL, apart, 0.3), abs=0.001)


def test_in_a_batch_a_dense_pair_that_nearly_settles_keeps_its_windows(narrow_windows):
    counts = {"CGCA TATA": 4, "GATC GATC": 7}
    with pytest.warns(SamplerWarning, match="did not settle"):
        alone = jaxsmc.estimate(KEY, MODEL, *joined(counts), 0.3, method="windows", tolerance=1e-3)
    pairs = [joined(counts), ("AC", "AT")]
    with pytest.warns(SamplerWarning, match="did not settle.*run this pair alone"):
        row, _ = jaxsmc.estimate_many(KEY, MODEL, pairs, 0.3, tolerance=alone.standard_error / 1.4)
    assert row.result.method == "windows"
    miss = row.result.log_likelihood - exact(MODEL, counts, 0.3)
    assert abs(miss) < 2 * row.result.standard_error


@pytest.mark.statistical
def test_a_row_that_particles_take_over_has_a_small_budget(narrow_windows):
    with pytest.warns(SamplerWarning, match="budget ran out"):
        rows = list(jaxsmc.estimate_many(KEY, MODEL, PAIRS, 0.3, tolerance=1e-4))
    for row, counts in zip(rows, COUNTS, strict=True):
        assert 2**15 < row.result.num_particles <= 2**16
        miss = row.result.log_likelihood - exact(MODEL, counts, 0.3)
        assert abs(miss) < 4 * row.result.standard_error < 0.05


def test_a_function_whose_windows_do_not_settle_says_so(narrow_windows):
    with pytest.warns(SamplerWarning, match="did not settle.*num_particles"):
        jaxsmc.log_likelihood_fn(MODEL, *PAIRS[1], max_time=0.3)


def test_a_descendant_out_of_reach_has_no_likelihood_and_no_time():
    one_way = models.cpg(3, models.independent(np.triu(np.arange(1, 17).reshape(4, 4), 1) / 10))
    problem = (one_way, "ACGT", "AAGT")
    assert jaxsmc.scan(KEY, *problem, [0.1, 0.2]).log_likelihood.tolist() == [-np.inf] * 2
    f = jaxsmc.log_likelihood_fn(*problem, max_time=0.3)
    assert f(KEY, 0.1) == -np.inf
    # Rates with no zeros would reach it, so the function must not call it impossible.
    assert np.isnan(f(KEY, 0.1, jax.tree.map(lambda leaf: leaf + 0.1, one_way)))
    with pytest.raises(InputError, match="cannot turn x into y"):
        jaxsmc.fit_time(KEY, *problem)
