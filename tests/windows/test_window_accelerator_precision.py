"""The windows of a pair and a tree for an accelerator, to the precision of float32."""

import chex
import jax
import numpy as np
import pytest
from plain import cpg_model
from plain_trees import CHAIN

import jaxsmc
from jaxsmc import trees

KEY, MODEL = jax.random.key(0), cpg_model()
X, Y, TIME = "ACG", "ATA", 0.2
TREE, ROWS = "((a:0.1,b:0.2):0.05,c:0.1);", {"a": "CG", "b": "TG", "c": "CA"}
CLOSELY = {"method": "windows", "root_transitions": CHAIN, "tolerance": 1e-3}


def pair_function():
    f = jaxsmc.log_likelihood_fn(MODEL, X, Y, max_time=TIME, tolerance=1e-3)
    return jax.value_and_grad(f, (1, 2)), TIME


def tree_function():
    f = trees.log_likelihood_fn(MODEL, TREE, ROWS, **CLOSELY)
    return jax.value_and_grad(f, (1, 2)), np.nan_to_num(jaxsmc.io.read_tree(TREE).lengths)


@pytest.mark.statistical
def test_estimates_and_gradients_are_the_exact_ones(accelerator_windows):
    exact = jax.value_and_grad(jaxsmc.exact_log_likelihood, (3, 0))(MODEL, X, Y, TIME)
    pair = jaxsmc.estimate(KEY, MODEL, X, Y, TIME, method="windows", tolerance=1e-3)
    assert pair.log_likelihood == pytest.approx(float(exact[0]), abs=2e-5)
    function, time = pair_function()
    chex.assert_trees_all_close(function(KEY, time, MODEL), exact, rtol=1e-4, atol=2e-5)

    tree = trees.estimate(KEY, MODEL, TREE, ROWS, **CLOSELY)
    exact_tree = trees.estimate(KEY, MODEL, TREE, ROWS, **CLOSELY | {"method": "exact"})
    assert tree.log_likelihood == pytest.approx(exact_tree.log_likelihood, abs=2e-5)
    np.testing.assert_allclose(tree.gradient, exact_tree.gradient, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    "plan", [pair_function, pytest.param(tree_function, marks=pytest.mark.statistical)]
)
def test_only_a_cpu_has_loops_that_stop_on_the_data(plan, accelerator_windows, monkeypatch):
    def has_while():
        function, times = plan()
        return "while[" in str(jax.make_jaxpr(function)(KEY, times, MODEL))

    assert not has_while()
    monkeypatch.setenv("JAXSMC_LOOPS", "cpu")
    assert has_while()
