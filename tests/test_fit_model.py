import dataclasses

import jax
import numpy as np
import optax
import pytest
from plain import query_of
from scipy import optimize

import jaxsmc
from jaxsmc import InputError, SamplerWarning, exact_log_likelihood, fit_model, models
from jaxsmc.inference.model_fitting import _describe_far_peaks
from jaxsmc.models.neighbours import as_kmer

KEY, FREQUENCIES = jax.random.key(4), [0.3, 0.2, 0.1, 0.4]


def cpg(strength, kappa):
    return models.cpg(strength, models.hky(kappa, FREQUENCIES))


def simulated(model, times, length, seed):
    """Each pair has an ancestor of its own."""
    xs = np.random.default_rng(seed).integers(4, size=(len(times), length))
    keys = jax.random.split(jax.random.key(seed), len(times))
    ys = np.asarray(DRAW(keys, model, xs, np.asarray(times)))
    return list(zip(xs, ys, strict=True))


DRAW = jax.jit(jax.vmap(jaxsmc.simulate, (0, None, 0, 0)))
# Chains of three bases, so that the exact likelihood is quick.
COUNTS = [
    {"ACG ACG": 30, "ACG ATG": 9, "ACG ACA": 6, "ACG GCG": 2, "TCA TCA": 40, "TCA TGA": 1},
    {"CAG CAG": 30, "CAG TGG": 2, "CAG CAT": 3, "CAG CGG": 4, "CGT CGT": 9, "CGT TGT": 8},
]
PAIRS = [
    tuple("|".join(k.split()[side] for k, n in counts.items() for _ in range(n)) for side in (0, 1))
    for counts in COUNTS
]


def exact_total(logs):
    strength, kappa, *times = np.exp(logs)
    return sum(
        count * exact_log_likelihood(cpg(strength, kappa), *chain.split(), time)
        for counts, time in zip(COUNTS, times, strict=True)
        for chain, count in counts.items()
    )


def assert_is_the_exact_maximum(fit, slack):
    """In standard errors, from the exact likelihood's own gradient and Hessian."""
    values = np.array([*fit.parameters.values(), *fit.times])
    logs, steps = np.log(values), 0.02 * np.eye(4)

    def slope(at):
        return np.array([exact_total(at + step) - exact_total(at - step) for step in steps]) / 0.04

    here = slope(logs)
    covariance = np.linalg.inv([(here - slope(logs + step / 10)) / 0.002 for step in steps])
    errors = np.sqrt(np.diag(covariance))
    assert np.all(np.abs(covariance @ here) < slack * errors)
    np.testing.assert_allclose([*fit.standard_errors.values()], (values * errors)[:2], slack)
    assert abs(fit.log_likelihood - exact_total(logs)) < 3 * fit.standard_error + 0.01
    assert fit.status == "ok"


def test_windows_find_the_exact_maximum_with_its_errors_from_far_away():
    fit = fit_model(KEY, cpg(0.3, 20), PAIRS, free=["strength", "kappa"])
    assert fit.method == "windows"
    assert_is_the_exact_maximum(fit, 0.03)
    frame = jaxsmc.to_frame(fit)
    assert frame.parameter.tolist() == ["strength", "base.kappa"]
    assert frame.standard_error.tolist() == [*fit.standard_errors.values()]


def test_what_the_data_cannot_determine_has_no_error_bar():
    fit = fit_model(KEY, models.cpg(3), PAIRS, free=["strength", "rate"])
    alone = fit_model(KEY, models.cpg(3), PAIRS)
    assert fit.status == "ok" and fit.standard_errors["base.rate"] == np.inf
    assert fit.parameters["strength"] == pytest.approx(alone.parameters["strength"], 0.01)
    assert fit.standard_errors["strength"] == pytest.approx(alone.standard_errors["strength"], 0.02)


def test_frequencies_keep_their_sum_and_a_model_may_have_nothing_free():
    pairs = [*PAIRS, ("|".join(["TCA"] * 80), "|".join(["CCA"] * 3 + ["TCA"] * 77))]
    fit = fit_model(KEY, cpg(3, 2), pairs)
    other = fit_model(KEY, models.cpg(3, models.hky(2, FREQUENCIES[::-1])), pairs)
    values, errors = fit.parameters["base.frequencies"], fit.standard_errors["base.frequencies"]
    assert fit.status == other.status == "ok" and values.sum() == pytest.approx(1)
    assert np.all(errors < values)
    assert np.all(np.abs(values - other.parameters["base.frequencies"]) < 0.15 * errors)
    np.testing.assert_allclose(errors, other.standard_errors["base.frequencies"], 0.1)
    plain = fit_model(KEY, models.jc69(), [("AAAA" * 5, "AAAC" * 5)])
    assert plain.times[0] == pytest.approx(-0.75 * np.log(1 - 1 / 3), 1e-3) and not plain.parameters


@pytest.mark.parametrize(
    "start",
    [FREQUENCIES, [0.3 + 1e-6, 0.2, 0.1, 0.4 - 1e-6], [0.2, 0.4, 0.1, 0.3], [0.3, 1e-6, 0.3, 0.4]],
    ids=["plain", "nudged", "largest", "at the bound"],
)
def test_a_frequency_at_its_bound_is_named_and_the_others_keep_their_errors(start):
    """Nothing in these pairs changes to C."""
    with pytest.warns(SamplerWarning, match=r"^base.frequencies\[C\] ran to its bound, zero"):
        fit = fit_model(KEY, models.cpg(3, models.hky(2, start)), PAIRS)
    held = fit_model(KEY, models.cpg(3, models.hky(2, [0.3, 0, 0.3, 0.4])), PAIRS)
    assert held.status == "ok" and fit.status.count("bound") == 1
    found, expected = jaxsmc.to_frame(fit), jaxsmc.to_frame(held)
    others = found.parameter != "base.frequencies[C]"
    assert found.standard_error[~others].item() == np.inf and found.value[~others].item() < 0.002
    misses = (found.value - expected.value) / expected.standard_error
    assert np.all(np.abs(misses[others]) < 0.1)
    np.testing.assert_allclose(found.standard_error[others], expected.standard_error[others], 0.05)


def test_a_penalty_gives_the_penalised_maximum_and_stays_out_of_the_likelihood():
    fit = fit_model(KEY, cpg(1, 2), PAIRS, times=[0.04, 0.1], free="strength", penalty=8)

    def total(log):
        return exact_total([log, *np.log([2, 0.04, 0.1])])

    best = optimize.minimize_scalar(lambda log: 4 * log**2 - total(log), bounds=(0, 4)).x
    assert np.log(fit.parameters["strength"]) == pytest.approx(best, abs=0.005)
    assert fit.log_likelihood == pytest.approx(total(best), abs=0.1)


def test_unchanged_and_saturated_pairs_do_not_move_the_fit():
    others = [("ACGT" * 20, "ACGT" * 20), ("ACGT" * 20, "CATG" * 20)]
    with pytest.warns(SamplerWarning, match="saturated"):
        fit = fit_model(KEY, models.cpg(3), PAIRS + others)
    assert fit.times[2:].tolist() == [0, np.inf]
    assert fit.parameters == fit_model(KEY, models.cpg(3), PAIRS).parameters
    with pytest.raises(InputError, match="no paths"):
        fit_model(KEY, models.cpg(3), PAIRS, method="windows", num_paths=64)


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("options", "method"),
    [({"optimizer": optax.adam(0.05)}, "windows"), ({"num_paths": 512}, "smc")],
    ids=["adam", "sampler"],
)
def test_rounds_find_the_exact_maximum_too(options, method):
    fit = fit_model(KEY, cpg(2, 2), PAIRS, free=["strength", "kappa"], **options)
    assert fit.method == method
    assert_is_the_exact_maximum(fit, 0.15)


@pytest.mark.statistical
def test_sampled_rounds_name_a_parameter_at_its_bound_too():
    transitions = [("|".join(["ACG"] * 60), "|".join(["ATG"] * 12 + ["GCG"] * 4 + ["ACG"] * 44))]
    held = fit_model(KEY, cpg(2, 1e6), transitions, free="strength")
    with pytest.warns(SamplerWarning, match=r"^base.kappa ran to its bound, infinity"):
        fit = fit_model(KEY, cpg(2, 2), transitions, free=["strength", "kappa"], num_paths=512)
    error = held.standard_errors["strength"]
    assert fit.standard_errors == {"strength": pytest.approx(error, 0.15), "base.kappa": np.inf}
    assert abs(fit.parameters["strength"] - held.parameters["strength"]) < 0.15 * error


@pytest.mark.statistical
def test_intervals_for_hot_spots_cover():
    truth, scores = models.hot_spots(4.5, 1.6, 0.4, 2.6), []
    for seed in range(24):
        pairs = simulated(truth, np.linspace(0.03, 0.1, 12), 330, seed)
        fit = fit_model(KEY, models.hot_spots(), pairs)
        assert (fit.status, fit.method) == ("ok", "windows")
        scores.append(
            [
                np.log(value / getattr(truth, name)) * value / fit.standard_errors[name]
                for name, value in fit.parameters.items()
            ]
        )
    covered, count = np.mean(np.abs(scores) < 1.96), np.size(scores)
    print(f"{covered:.1%} of {count} cover; {np.mean(scores, 0)=}, {np.std(scores)=:.2f}")
    assert covered > 0.95 - 3 * np.sqrt(0.95 * 0.05 / count)
    assert abs(np.std(scores) - 1) < 3.5 / np.sqrt(2 * count)
    assert np.all(np.abs(np.mean(scores, 0)) < 3.5 / np.sqrt(len(scores)))


@pytest.mark.statistical
def test_a_whole_table_is_recovered_within_its_errors():
    start = as_kmer(models.jc69(), 3)
    factors = np.exp(np.random.default_rng(0).normal(0, 0.7, start.rates.shape))
    truth = dataclasses.replace(start, rates=start.rates * factors)
    pairs = simulated(truth, np.linspace(0.03, 0.1, 30), 1000, 1)
    fit = fit_model(KEY, start, pairs, penalty=1 / 0.7**2)
    assert (fit.status, fit.method) == ("ok", "windows")
    moving = start.rates > 0
    misses = np.log(fit.model.rates[moving] / truth.rates[moving])
    errors = fit.standard_errors["rates"][moving] / fit.model.rates[moving]
    scores = (misses - np.average(misses, weights=errors**-2)) / errors  # Times take up the scale.
    print(f"{np.std(scores)=:.2f}, {np.median(errors)=:.2f}, {len(fit.log_likelihoods)} rounds")
    assert np.median(errors) < 0.35
    assert abs(np.std(scores) - 1) < 3.5 / np.sqrt(2 * len(scores))
    # At the maximum, no change of the table gains anything.
    for seed in range(3):
        step = 0.05 * np.random.default_rng(seed).normal(size=start.rates.shape)
        up, down = (
            penalised(fit.model.rates * np.exp(way * step), start, pairs, fit.times)
            for way in (1, -1)
        )
        assert abs(up - down) / 2 < 0.15  # A standard error away, it would be about 3.


def penalised(rates, start, pairs, times):
    rows = jaxsmc.estimate_many(KEY, models.kmer(rates), pairs, times, tolerance=0.005)
    logs = np.log(rates[start.rates > 0] / start.rates[start.rates > 0])
    return sum(row.result.log_likelihood for row in rows) - logs @ logs / 2 / 0.7**2


@pytest.mark.statistical
def test_a_timid_optimiser_is_caught_with_too_many_numbers_for_a_hessian():
    start = as_kmer(models.hky(2.0, FREQUENCIES), 3)
    pairs = simulated(cpg(8.0, 3.0), [0.05] * 10, 400, seed=5)
    options = {"times": 0.05, "penalty": 1.0, "num_steps": 20}
    with pytest.warns(SamplerWarning, match="stopped short"):
        timid = fit_model(KEY, start, pairs, optimizer=optax.sgd(1e-7), **options)
    best = fit_model(KEY, start, pairs, **options)
    assert best.status == "ok" and best.log_likelihood > timid.log_likelihood + 10


@pytest.mark.statistical
def test_a_pair_s_time_starts_at_its_higher_peak_and_another_is_reported():
    """CpGs that did not decay ask for a short time, and the changes elsewhere for a long one."""
    chains = [("TCGA", "TCGA"), ("ATTA", "GTTA"), ("TTAA", "CTAG")]
    island = tuple("|".join(rows * 15) for rows in zip(*chains, strict=True))
    model = models.cpg(60.0, models.hky(2.5, [0.1, 0.2, 0.3, 0.4]))
    best = jaxsmc.fit_time(KEY, model, *island).time
    fit = fit_model(KEY, model, [island], free=[])
    assert (fit.status, fit.times[0]) == ("ok", pytest.approx(best, rel=0.01))

    query = query_of(model, *island)
    assert not _describe_far_peaks([query], fit.times)
    assert "another time" in _describe_far_peaks([query], fit.times / 12)[0]
