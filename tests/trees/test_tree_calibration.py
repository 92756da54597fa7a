"""The calibration suite on trees: both approximate solvers against the exact one."""

import warnings

import jax
import numpy as np
import pytest
from plain_trees import CHAIN, random_family

import jaxsmc
from jaxsmc import trees

pytestmark = pytest.mark.statistical
NUM_PROBLEMS = 36
MOST_TIPS = 4  # Each size of tree compiles its own programs.


@pytest.mark.parametrize("method", ["auto", "smc"])
def test_values_gradients_and_ancestors_are_within_their_errors(method):
    values, slopes, ancestors, warned = [], [], [], 0
    for number in range(NUM_PROBLEMS):
        key, family = jax.random.key(number), random_family(number, MOST_TIPS)
        results = []
        with warnings.catch_warnings(action="ignore", category=jaxsmc.SamplerWarning):
            for function in (trees.estimate, trees.ancestors):
                for way in (method, "exact"):
                    options = {"root_transitions": CHAIN, "method": way, "tolerance": 0.02}
                    results.append(function(key, *family, **options))
        found, exact, guessed, known = results
        warned += found.status != "ok"
        values.append((found.log_likelihood - exact.log_likelihood, found.standard_error))
        # In the logarithms of the lengths, where a unit is one expected substitution.
        lengths = family[1].lengths[1:]
        slopes += zip(
            (found.gradient - exact.gradient)[1:] * lengths,
            found.gradient_error[1:] * lengths,
            strict=True,
        )
        ancestors.append(np.abs(guessed.probabilities - known.probabilities).max())
    for name, found in (("values", values), ("gradients", slopes)):
        errors, bars = np.array(found).T
        covered = np.mean(np.abs(errors) < 1.96 * bars + 1e-3)
        print(f"{method}, {len(errors)} {name}: {covered:.1%} within 1.96 errors")
        assert covered > 0.95 - 3 * np.sqrt(0.95 * 0.05 / len(errors))
        assert not np.flatnonzero(np.abs(errors) > 5 * bars + 0.01).tolist()
        assert abs(errors.mean()) < 4 * errors.std() / np.sqrt(len(errors)) + 1e-4
    print(f"{method}: the ancestors are off by at most {max(ancestors):.3f}; {warned} warned")
    assert max(ancestors) < 0.06 and np.mean(ancestors) < 0.015
    assert warned < 0.05 * NUM_PROBLEMS


@pytest.mark.parametrize("number", range(3))
def test_histories_end_in_the_sequences_and_have_the_posterior(number):
    model, tree, rows = random_family(number, MOST_TIPS)
    key, count = jax.random.key(number), 4000
    paths = trees.sample_paths(key, model, tree, rows, num_paths=count, root_transitions=CHAIN)
    exact = trees.ancestors(key, model, tree, rows, method="exact", root_transitions=CHAIN)
    drawn = np.array([[list(row) for row in paths.sequences(k).values()] for k in range(count)])
    shares = (drawn[..., None] == np.array(list("ACGT"))).mean(0)
    assert not shares[exact.probabilities == 0].any()
    assert np.abs(shares - exact.probabilities).max() < 5 * np.sqrt(0.25 / count)
    times = paths.events["time"]
    assert np.all((times >= 0) & (times <= tree.lengths[paths.events["node"]]))
