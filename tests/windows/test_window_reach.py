"""A function on fixed windows is right until it says that it has outgrown its plan."""

import functools

import jax
import numpy as np
import pytest
from plain import cpg_model, kmer_model

import jaxsmc
from jaxsmc import trees

pytestmark = pytest.mark.statistical
KEY = jax.random.key(0)
TREE = jaxsmc.io.read_tree("[&R] (((a:0.01,b:0.004):0.002,c:0.006):0.003,(d:0.005,e:0.008):0.002);")


def outgrown_or_right(calls, within):
    """Each call is what the function returned, and a function that gives the right value."""
    for (value, validity), right in calls:
        assert np.isnan(value) == validity.outgrown
        if not validity.outgrown:
            assert value == pytest.approx(right().log_likelihood, abs=within)
        yield bool(validity.outgrown)


def test_on_a_tree_with_longer_branches_or_a_stronger_context():
    drawn = trees.simulate(KEY, cpg_model(20), TREE.with_lengths(8 * TREE.lengths), 250)
    rows = {name: drawn[name] for name in "abcde"}
    f = trees.log_likelihood_fn(cpg_model(20), TREE, rows, has_aux=True)

    def call(scale, strength):
        tree, model = TREE.with_lengths(scale * TREE.lengths), cpg_model(strength)
        right = functools.partial(trees.estimate, KEY, model, tree, rows, tolerance=0.01)
        return f(KEY, tree.lengths, model), right

    longer = list(outgrown_or_right((call(scale, 20) for scale in (0.2, 1, 5, 10, 20, 40)), 0.05))
    assert not any(longer[:3]) and longer[-1]
    stronger = list(outgrown_or_right((call(1, one) for one in (0.1, 60, 150, 1000)), 0.05))
    assert not any(stronger[:2]) and stronger[-1]


@pytest.mark.parametrize(
    ("build", "truth", "values"),
    [
        (cpg_model, 10, [1.0, 0.1, 15, 50, 100, 200]),
        (lambda spread: kmer_model(1, 5, spread), 1, [0.0, 0.5, 1, 1.5]),
    ],
    ids=["cpg", "5-mers"],
)
def test_on_a_pair_that_was_planned_without_context(build, truth, values):
    x = "".join(np.random.default_rng(0).choice(list("ACGT"), 400))
    pair = (x, jaxsmc.simulate(KEY, build(truth), x, 0.08))
    f = jaxsmc.log_likelihood_fn(build(values[0]), *pair, max_time=0.1, has_aux=True)
    calls = (
        (f(KEY, 0.1, model), functools.partial(jaxsmc.estimate, KEY, model, *pair, 0.1))
        for model in map(build, values)
    )
    outgrown = list(outgrown_or_right(calls, 0.15))
    assert not any(outgrown[:3])
    assert outgrown[-1] == (build is cpg_model)


def test_in_a_batch_only_the_pair_that_is_far_from_its_plan_is_nan():
    x = "".join(np.random.default_rng(0).choice(list("ACGT"), 400))
    pairs = [(x, jaxsmc.simulate(KEY, cpg_model(10), x, time)) for time in (0.005, 0.15)]
    times = np.array([0.005, 0.15])
    f = jaxsmc.batch_log_likelihood_fn(cpg_model(1.0), pairs, max_time=times, has_aux=True)
    values, validity = f(KEY, times, cpg_model(50.0))
    assert np.isnan(values).tolist() == validity.outgrown.tolist() == [False, True]
    roomy = jaxsmc.batch_log_likelihood_fn(cpg_model(50.0), pairs, max_time=times)
    for model in (cpg_model(50.0), cpg_model(1.0)):
        rows = jaxsmc.estimate_many(KEY, model, pairs, times, tolerance=0.01)
        right = [row.result.log_likelihood for row in rows]
        np.testing.assert_allclose(roomy(KEY, times, model), right, atol=0.05)
