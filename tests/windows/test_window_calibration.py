"""The calibration suite for windows: do their errors hold on random problems?"""

import warnings

import jax
import numpy as np
import pytest
from plain import cpg_model, kmer_model
from plain_trees import CHAIN

import jaxsmc
from jaxsmc import models, trees

pytestmark = pytest.mark.statistical
KEY = jax.random.key(0)
TOLERANCES = (0.05, 0.01)


def random_model(kind, random):
    shape = (4,) * 6
    if kind == "cpg":
        return cpg_model(random.choice([0.05, 3, 10, 40]), random.uniform(1, 5))
    if kind == "five decades":
        return models.kmer(10 ** random.uniform(-3, 2, shape) / 30)
    if kind == "few hot":
        scale = np.where(random.random((*shape[1:], 1)) < 0.04, 10.0, 0.001)
        return models.kmer(scale * random.uniform(0.3, 1, shape))
    if kind == "mostly zero":
        return models.kmer(random.lognormal(0, 1, shape) / 3 * (random.random(shape) > 0.6))
    return kmer_model(random.integers(1000), int(kind[0]), random.choice([0.4, 0.9, 1.4]))


def random_problem(number, length, kinds, longest=1.0):
    """Typical pairs, dense mutations and runs of N, at times from 0.001 up."""
    random = np.random.default_rng([length, number])
    model, time = (
        random_model(kinds[number % len(kinds)], random),
        longest * 10 ** random.uniform(-3, 0),
    )
    time = max(time, longest * random.random() * (random.random() < 0.4))
    x = random.choice(list("ACGT"), length, p=[0.2, 0.3, 0.3, 0.2])
    key = jax.random.key(int(random.integers(2**31)))
    y = np.array(list(jaxsmc.simulate(key, model, "".join(x), max(time, random.uniform(0, 0.3)))))
    for letters in ("ACGT", "N"):
        if random.random() < 0.4:
            run = y[random.integers(length - 3) :][: random.integers(3, 8)]
            run[:] = random.choice(list(letters), len(run))
    if random.random() < 0.2:
        x[random.integers(length)] = "N"
    return model, "".join(x), "".join(y), time


def by_windows(problem, tolerance):
    with warnings.catch_warnings(action="ignore", category=jaxsmc.SamplerWarning):
        return jaxsmc.estimate(KEY, *problem, tolerance=tolerance, method="windows")


def judge(label, results, truths, noise):
    """Of the results that are ok, 95% are within 2 errors, and none is far off."""
    ok = np.array([result.status == "ok" for result in results])
    misses = np.abs([result.log_likelihood for result in results] - np.array(truths))[ok]
    errors = np.hypot([result.standard_error for result in results], noise)[ok]
    covered = np.mean(misses < 2 * errors)
    print(
        f"{label}: {ok.sum()} of {len(ok)} ok, {covered:.1%} within 2 errors, worst "
        f"{np.max(misses / errors):.1f} errors and {misses.max():.4f} nats"
    )
    assert np.all(misses < 5 * errors + 0.01)
    assert ok.mean() > 0.75
    return covered, ok.sum()


def test_errors_cover_exact_answers():
    kinds = ("cpg", "3-mer", "5-mer", "5-mer", "five decades", "few hot", "mostly zero")
    problems = [random_problem(number, 8, kinds) for number in range(175)]
    truths = [jaxsmc.exact_log_likelihood(*problem) for problem in problems]
    for tolerance in TOLERANCES:
        results = [by_windows(problem, tolerance) for problem in problems]
        assert judge(f"8 sites to {tolerance}", results, truths, 0)[0] >= 0.95


def test_errors_cover_long_runs_of_the_sampler_on_long_pairs():
    problems = [random_problem(number, 100, ("cpg", "5-mer"), 0.3) for number in range(16)]
    with warnings.catch_warnings(action="ignore", category=jaxsmc.SamplerWarning):
        runs = [
            jaxsmc.estimate(key, *problem, tolerance=0.005, max_particles=2**17)
            for key, problem in zip(jax.random.split(KEY, 16), problems, strict=True)
        ]
    truths, noise = np.array([(run.log_likelihood, run.standard_error) for run in runs]).T
    assert np.median(noise) < 0.006
    results = [by_windows(problem, 0.01) for problem in problems]
    covered, count = judge("100 sites against the sampler", results, truths, noise)
    assert covered > 0.95 - 2 * np.sqrt(0.95 * 0.05 / count)  # The sampler's own 5% miss, too.


def test_errors_cover_far_wider_windows_on_long_pairs():
    kinds = ("cpg", "3-mer", "5-mer", "five decades", "few hot")
    problems = [random_problem(number, 60, kinds, 0.3) for number in range(60)]
    closest = [by_windows(problem, 0.002) for problem in problems]
    known = [index for index, result in enumerate(closest) if result.standard_error < 0.005]
    results = [by_windows(problems[index], 0.05) for index in known]
    truths = [closest[index].log_likelihood for index in known]
    assert len(known) > 30
    assert judge("60 sites against wider windows", results, truths, 0)[0] >= 0.95


def test_errors_cover_exact_answers_on_trees_with_rough_tables_and_long_branches():
    results, truths = [], []
    for number in range(24):
        random = np.random.default_rng([7, number])
        model = random_model(("five decades", "few hot", "5-mer")[number % 3], random)
        lengths = 10 ** random.uniform(-1.3, 0.2) * random.uniform(0.05, 1, 4)
        tree = jaxsmc.io.read_tree("[&R] ((a:{},b:{})n:{},c:{})r;".format(*lengths))
        full = trees.simulate(jax.random.key(number), model, tree, 6, root_transitions=CHAIN)
        rows = {}
        for name in "abcr"[: 3 + number % 2]:
            noise = random.choice(list("ACGTN"), 6)
            rows[name] = "".join(np.where(random.random(6) < 0.12, noise, list(full[name])))
        found, exact = (
            trees.estimate(KEY, model, tree, rows, root_transitions=CHAIN, method=method)
            for method in ("windows", "exact")
        )
        results.append(found)
        truths.append(exact.log_likelihood)
    assert judge("6 sites on trees", results, truths, 0)[0] >= 0.95
