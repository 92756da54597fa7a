"""Scans over T, and fits of T."""

import math

import jax
import numpy as np
import pytest
from plain import cpg_model
from scipy import integrate, optimize

from jaxsmc import InputError, SamplerWarning, exact_log_likelihood, fit_time, scan

KEY, MODEL, COPIES = jax.random.key(2), cpg_model(), 6
X, Y = ("|".join([row] * COPIES) for row in ("ACGTCA", "ATGTCA"))
every_method = pytest.mark.parametrize("method", ["smc", "windows"])


def exact(time, y="ATGTCA"):
    return COPIES * exact_log_likelihood(MODEL, "ACGTCA", y, time)


@every_method
def test_scan_is_right_at_every_time_from_few_runs(method):
    times = np.concatenate([[0.2, 0.0], np.geomspace(0.002, 0.2, 40)])
    curve = scan(KEY, MODEL, X, Y, times, tolerance=0.02, method=method)
    assert curve.status == "ok"
    assert len(curve.anchors) <= 5
    assert curve.log_likelihood[1] == -math.inf
    for index in [0, *range(2, len(times))]:
        time = times[index]
        assert (
            abs(curve.log_likelihood[index] - exact(time)) < 4 * curve.standard_error[index] < 0.08
        )
        slope = (exact(time * 1.001) - exact(time * 0.999)) / (0.002 * time)
        assert abs(curve.gradient[index] - slope) < 4 * curve.gradient_error[index]


@every_method
def test_fit_and_interval_match_the_exact_profile(method):
    fit = fit_time(KEY, MODEL, X, Y, tolerance=0.01, method=method)
    best = optimize.minimize_scalar(
        lambda time: -exact(time), bounds=(0.01, 0.3), options={"xatol": 1e-7}
    )
    assert abs(fit.time - best.x) < 4 * fit.time_error < 0.02 * best.x
    assert abs(fit.log_likelihood + best.fun) < 4 * fit.standard_error
    for end, error, far in zip(fit.interval, fit.interval_error, (1e-4, 1), strict=True):
        true = optimize.brentq(lambda time: exact(time) + best.fun + 1.920729, far, best.x)
        assert abs(end - true) < 4 * error < 0.05 * true


def test_the_higher_of_two_peaks_is_found():
    """CpGs that did not decay ask for a short time, and the changes elsewhere for a long one."""
    model, chains = cpg_model(60), [("TCGA", "TCGA"), ("ATTA", "GTTA"), ("TTAA", "CTAG")]
    times = np.geomspace(0.003, 1, 61)
    curve = [15 * sum(exact_log_likelihood(model, *one, time) for one in chains) for time in times]
    lower, higher = 1 + np.flatnonzero(np.diff(np.sign(np.diff(curve))) < 0)
    assert curve[higher] > curve[lower] + 5
    fit = fit_time(KEY, model, *("|".join(rows * 15) for rows in zip(*chains, strict=True)))
    assert fit.status == "ok" and times[higher - 1] < fit.time < times[higher + 1]
    assert fit.log_likelihood == pytest.approx(curve[higher], abs=0.15)


@every_method
def test_posterior_under_a_prior(method):
    posterior = fit_time(
        KEY, MODEL, X, Y, log_prior=lambda times: -40 * times, method=method
    ).posterior
    times = np.linspace(1e-4, 0.35, 141)
    density = np.exp([exact(time) - 40 * time for time in times])
    mass = integrate.cumulative_simpson(density, x=times, initial=0)
    assert posterior.mean == pytest.approx(np.sum(times * density) / density.sum(), rel=0.01)
    ends = np.interp([0.025, 0.975], mass / mass[-1], times)
    assert posterior.interval == pytest.approx(tuple(ends), rel=0.02)


@every_method
def test_unchanged_pair_gives_zero_with_an_upper_limit(method):
    fit = fit_time(KEY, MODEL, X, X, method=method)
    assert (fit.time, fit.interval[0], fit.log_likelihood, fit.status) == (0, 0, 0, "ok")
    assert exact(fit.interval[1], "ACGTCA") == pytest.approx(-1.9207, abs=0.02)


@every_method
def test_saturated_pair_says_so(method):
    with pytest.warns(SamplerWarning, match="saturated"):
        fit = fit_time(KEY, cpg_model(1.5), "AAAA", "TCTC", method=method)
    assert fit.saturated
    assert fit.interval[1] == fit.time == math.inf
    assert 0 < fit.interval[0] < math.inf


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit_time(KEY, MODEL, "ACGT", "NNNN"), "no estimate"),
        (lambda: fit_time(KEY, MODEL, X, Y, level=95), "such as 0.95"),
        (lambda: scan(KEY, MODEL, X, Y, []), "one or more"),
        (lambda: scan(KEY, MODEL, X, Y, [0.1, -1]), "not negative"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
