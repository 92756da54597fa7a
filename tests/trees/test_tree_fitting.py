import jax
import numpy as np
import pytest
from plain import cpg_model
from plain_trees import CHAIN
from scipy.optimize import minimize

from jaxsmc import InputError, SamplerWarning, io, trees
from jaxsmc.inference.fitting.trees import TreeLikelihood
from jaxsmc.inference.queries import local_context, tree_query

KEY, MODEL = jax.random.key(0), cpg_model()
EXACTLY = {"method": "exact", "root_transitions": CHAIN}
TREE = io.read_tree("((a,b,c),d)r;")
ROWS = {"r": "ACG", "a": "ATG", "b": "ATG", "c": "GTG", "d": "ACG"}


@pytest.mark.parametrize("start", [np.nan, 0.0, 1e-9, 0.2, 50.0])
def test_lengths_reach_the_maximum_and_zero_from_any_start(start):
    fit = trees.fit(KEY, MODEL, TREE.with_lengths([start] * len(TREE)), ROWS, **EXACTLY)

    def loss(lengths):
        at = trees.estimate(KEY, MODEL, TREE.with_lengths(lengths), ROWS, **EXACTLY)
        return -at.log_likelihood, -at.gradient

    best = minimize(loss, [0.1] * len(TREE), jac=True, bounds=[(1e-9, 2)] * len(TREE))
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=0.005)
    assert (fit.tree.lengths == 0).tolist() == [True, False, True, True, False, True]
    assert fit.status == "ok" and fit.num_evaluations < 15


def test_a_length_leaves_zero():
    tree = TREE.with_lengths([0, 0, 0.1, 0.1, 0.1, 0.1])
    query = tree_query(local_context(), MODEL, tree, ROWS, **EXACTLY)
    likelihood = TreeLikelihood(query, np.random.default_rng(0), max_steps=50)
    state = likelihood.climb(query, likelihood.at_given_lengths(MODEL))
    best = trees.fit(KEY, MODEL, TREE, ROWS, **EXACTLY)
    assert state.answer.log_likelihood == pytest.approx(best.log_likelihood, abs=0.005)


def test_a_fit_that_stops_early_says_so():
    with pytest.warns(SamplerWarning, match="not converged"):
        trees.fit(KEY, MODEL, TREE, ROWS, max_steps=1, **EXACTLY)


def test_a_fault_among_many_trees_names_the_tree():
    with pytest.raises(InputError, match=r"Tree 1: .*tip 'e'"):
        trees.fit(KEY, MODEL, [TREE, "((a,b,c),d,e)r;"], ROWS)
    with pytest.raises(InputError, match="no parameter 'omega'"):
        trees.fit(KEY, MODEL, TREE, ROWS, free=["omega"])


@pytest.mark.statistical
def test_parameters_over_many_trees_have_the_profile_s_maximum_and_curvature():
    rows = [ROWS, ROWS | {"d": "ACT"}, ROWS | {"a": "ATC", "d": "GCG"}]
    rows = [{name: row + "TA" for name, row in own.items()} for own in rows]  # None saturates.

    def fitted(kappa, **options):
        return trees.fit(
            KEY, cpg_model(kappa=kappa), [TREE] * len(rows), rows, **EXACTLY, **options
        )

    fit = fitted(1.0, free=["kappa"])
    kappa, step = fit.parameters["base.kappa"], 0.2
    low, top, high = (fitted(kappa * np.exp(way * step)).log_likelihood for way in (-1, 0, 1))
    assert fit.status == "ok" and top == pytest.approx(fit.log_likelihood, abs=0.01)
    assert max(low, high) < top
    error = kappa * step / np.sqrt(2 * top - low - high)
    assert fit.standard_errors["base.kappa"] == pytest.approx(error, rel=0.15)
