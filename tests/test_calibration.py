"""The calibration suite: do the error bars hold on random problems with exact answers?"""

import warnings

import jax
import numpy as np
import pytest
from hard_pairs import few_hot, hard_stretch, spread
from plain import cpg_model, graph_model, kmer_model

import jaxsmc

pytestmark = pytest.mark.statistical
NUM_PROBLEMS, NUM_HARD_PROBLEMS = 240, 18


def random_problem(number):
    """Independent stretches of six sites, joined by breaks, so that long pairs are exact too."""
    random = np.random.default_rng(number)
    strong = random.random() < 0.5
    kind = number % 3
    if kind == 0:
        model = cpg_model(
            random.choice([0.05, 10, 30] if strong else [0.5, 2]), random.uniform(1, 5)
        )
    elif kind == 1:
        model = kmer_model(number, spread=1.3 if strong else 0.4)
    else:
        model = graph_model(number, spread=0.7 if strong else 0.2)
    time = 10 ** random.uniform(-3, 0)
    stretches = []
    for _ in range(1 if kind == 2 else random.choice([1, 4])):
        x = random.choice(list("ACGT"), 6, p=[0.2, 0.3, 0.3, 0.2])
        # The pair need not be typical of the time at which it is scored.
        key = jax.random.key(int(random.integers(2**31)))
        y = np.array(
            list(jaxsmc.simulate(key, model, "".join(x), max(time, random.uniform(0, 0.5))))
        )
        y[random.random(6) < 0.1] = random.choice(list("NRY-"))
        x[random.integers(6)] = "N" if random.random() < 0.2 else x[0]
        stretches.append(("".join(x), "".join(y)))
    return joined(model, stretches, time)


def joined(model, stretches, time):
    exact = sum(jaxsmc.exact_log_likelihood(model, x, y, time) for x, y in stretches)
    return model, *("|".join(row) for row in zip(*stretches, strict=True)), time, exact


def hard_problem(number):
    """Eight hard sites, one more than a unit holds, between quiet stretches of the same model."""
    random, unknown = np.random.default_rng(number), number % 3 == 0
    model = (spread if number % 2 else few_hot)(number)
    time = 0.01 if unknown else 10 ** random.uniform(-6, -2.5)
    before, after = ("".join(random.choice(list("ACGT"), 5)) for _ in range(2))
    stretches = [(before, before), hard_stretch(random, 8, unknown=unknown), (after, after)]
    return joined(model, stretches, time)


def scored(problem, seed, **options):
    """The true error, the reported one, and whether there was a warning."""
    *arguments, exact = problem
    with warnings.catch_warnings(action="ignore", category=jaxsmc.SamplerWarning):
        result = jaxsmc.estimate(jax.random.key(seed), *arguments, method="smc", **options)
    return result.log_likelihood - exact, result.standard_error, result.status != "ok"


def test_error_bars_cover_the_truth_at_their_nominal_rate():
    problems = list(map(random_problem, range(NUM_PROBLEMS)))
    errors, bars, warned = np.array(list(map(scored, problems, range(NUM_PROBLEMS)))).T
    scores = errors / bars
    # Smaller bars are mostly the floor of 3 / particles, which is meant to be too wide. The others
    # get fresh keys, and enough of them that no single miss decides.
    noisy = np.flatnonzero(bars > 0.005)
    again = [[scored(problems[n], NUM_PROBLEMS * turn + n) for turn in range(1, 9)] for n in noisy]
    sampled = np.array([[error / bar for error, bar, _ in runs] for runs in again])
    within = [np.mean(np.abs(sampled) < width) for width in (1, 1.96)]
    print(
        f"{NUM_PROBLEMS} problems: {np.mean(np.abs(scores) < 1.96):.1%} within 1.96 errors, worst "
        f"{np.abs(scores).max():.1f}, {warned.sum():.0f} warned; of {sampled.size} estimates above "
        f"the floor {within[0]:.1%} within 1 and {within[1]:.1%} within 1.96, mean score "
        f"{sampled.mean():+.2f}"
    )
    assert not np.flatnonzero((np.abs(errors) > 5 * bars + 0.01) & (warned == 0)).tolist()
    assert warned.mean() < 0.03
    assert np.mean(np.abs(scores) < 1.96) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / NUM_PROBLEMS)
    assert sampled.size > 200
    for width, rate, precision in ((1, 0.683, 0.12), (1.96, 0.95, 0.07)):
        # The estimates of one problem may err alike, so the problems are the replicates.
        shares = np.mean(np.abs(sampled) < width, axis=1)
        error = shares.std(ddof=1) / np.sqrt(len(shares))
        assert abs(shares.mean() - rate) < 3 * error < precision
    # Runs that stop at a tolerance lean low, so this bounds a known bias, and is no test for none.
    assert abs(sampled.mean()) < 0.4


def test_hard_pairs_are_mostly_right_and_never_silently_wrong():
    found = [scored(hard_problem(n), n, max_particles=2**19) for n in range(NUM_HARD_PROBLEMS)]
    errors, bars, warned = np.array(found).T
    right = np.abs(errors) < 4 * bars + 0.01
    print(
        f"{NUM_HARD_PROBLEMS} hard problems: {right.sum()} right, {warned.sum():.0f} warned, "
        f"scores {np.round(errors / bars, 1)}, errors {np.round(errors, 3)}"
    )
    assert not np.flatnonzero(~right & (warned == 0)).tolist()
    assert np.mean(right & (warned == 0)) >= 0.75


@pytest.fixture(scope="module")
def simulated():
    random, model = np.random.default_rng(1), cpg_model(8, 3)
    times = random.uniform(0.02, 0.1, 240)
    ancestors = ["".join(random.choice(list("ACGT"), 300)) for _ in times]
    keys = jax.random.split(jax.random.key(1), len(times))
    jobs = zip(keys, ancestors, times, strict=True)
    return model, times, [(x, jaxsmc.simulate(key, model, x, time)) for key, x, time in jobs]


def test_intervals_for_the_time_cover_at_95_percent(simulated):
    model, times, pairs = simulated
    fits = [row.result for row in jaxsmc.fit_time_many(jax.random.key(2), model, pairs)]
    low, high = np.array([fit.interval for fit in fits]).T
    covered = np.mean((low < times) & (times < high))
    print(f"{len(times)} pairs: {covered:.1%} of the intervals cover")
    assert abs(covered - 0.95) < 3 * np.sqrt(0.95 * 0.05 / len(times))
    ratios = np.array([fit.time for fit in fits]) / times
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(len(times))


def test_fitting_recovers_strength_kappa_and_times(simulated):
    _, times, pairs = simulated
    fit = jaxsmc.fit_model(
        jax.random.key(3), cpg_model(2, 1), pairs[:100], free=["strength", "kappa"]
    )
    assert fit.status == "ok"
    for name, true in (("strength", 8), ("base.kappa", 3)):
        assert abs(fit.parameters[name] - true) < 3.5 * fit.standard_errors[name] < 0.25 * true
    assert np.mean(fit.times / times[:100]) == pytest.approx(1, abs=0.1)
    assert np.corrcoef(fit.times, times[:100])[0, 1] > 0.8
