"""An accelerator's programs for the windows on trees, run on a CPU at their real sizes."""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from plain import cpg_model
from plain_trees import CHAIN, UNTIDY, UNTIDY_ROWS

from jaxsmc import io, trees
from jaxsmc.solvers.windows.trees import schedule, solving
from jaxsmc.solvers.windows.trees.layout import Pieces

KEY, MODEL, TREE = jax.random.key(0), cpg_model(), io.read_tree(UNTIDY)
HIDDEN_ROOT = {name: row for name, row in UNTIDY_ROWS.items() if name != "r"}
CLOSELY = {"root_transitions": CHAIN, "tolerance": 1e-3}


@pytest.fixture(autouse=True)
def accelerator(monkeypatch):
    monkeypatch.setenv("JAXSMC_LOOPS", "accelerator")


def pieces_of(to_parent):
    zeros = np.zeros(len(to_parent), int)
    return Pieces(zeros, zeros, zeros, np.array(to_parent))


def ordered_steps(pieces):
    (numbers,) = schedule.split_into_calls(pieces, 2, accelerator=True)
    return schedule.order_steps(pieces, numbers, orders=numbers % 3, is_open=numbers < 0)


def test_a_star_of_a_thousand_tips_takes_a_row_for_each_doubling():
    ordered = ordered_steps(pieces_of(np.arange(1001)))
    assert ordered.is_join.sum() == 998
    assert ordered.count_rows(1024) == (11, 10)


@pytest.mark.parametrize("lanes", [1, 4, 64])
def test_every_step_is_in_a_later_row_than_its_children(lanes):
    whole = np.arange(len(TREE)) - np.maximum(TREE.parents, 0)
    ordered = ordered_steps(pieces_of([0, *whole, 0, 1, 1, 1, 0, *whole]))
    edges = ordered.row_edges(lanes)
    assert np.diff(edges).max() <= lanes and edges[-1] == len(ordered.numbers)
    rows = np.searchsorted(edges, np.arange(edges[-1]), "right")
    (inner,) = np.nonzero(ordered.parents >= 0)
    assert np.all(rows[ordered.parents[inner]] > rows[inner])
    family = np.sort([inner, ordered.siblings[inner]], 0)
    np.testing.assert_array_equal(np.sort(ordered.children[:, ordered.parents[inner]], 0), family)


@pytest.mark.statistical
def test_a_whole_call_is_exact_in_one_call_a_width_and_round(monkeypatch):
    calls, prune = [], solving._prune

    def counting(tables, steps, *arguments, **static):
        calls.append((steps.symbols.shape, *static.values()))
        assert static["loop"].fixed
        return prune(tables, steps, *arguments, **static)

    monkeypatch.setattr(solving, "_prune", counting)
    found, exact = (
        trees.estimate(KEY, MODEL, TREE, HIDDEN_ROOT, **CLOSELY, method=method)
        for method in ("auto", "exact")
    )
    assert found.method == "windows"
    assert len(calls) <= 12 and len(set(calls)) <= 4
    assert abs(found.log_likelihood - exact.log_likelihood) < 2 * found.standard_error < 2e-3
    np.testing.assert_allclose(found.gradient, exact.gradient, rtol=3e-3, atol=0.02)


@pytest.mark.statistical
def test_ancestors_are_the_exact_ones():
    found, exact = (
        trees.ancestors(KEY, MODEL, TREE, HIDDEN_ROOT, **CLOSELY, method=method).probabilities
        for method in ("windows", "exact")
    )
    np.testing.assert_allclose(found, exact, atol=1e-3)


@pytest.mark.statistical
def test_the_function_has_the_exact_derivatives_and_room_to_grow():
    f, exact = (
        trees.log_likelihood_fn(MODEL, TREE, HIDDEN_ROOT, **CLOSELY, method=method)
        for method in ("windows", "exact")
    )
    for scale, model in ((1.5, cpg_model(9.0, 2.0)), (4.0, MODEL)):
        point = (jnp.asarray(TREE.lengths) * scale, model)
        found, wanted = (jax.value_and_grad(lambda at, g=g: g(KEY, *at))(point) for g in (f, exact))
        chex.assert_trees_all_close(found, wanted, rtol=2e-3, atol=2e-3)
    beyond = jax.value_and_grad(lambda at: f(KEY, *at))((100 * point[0], MODEL))
    assert np.isnan(beyond[0])


@pytest.mark.distributed
def test_the_function_lowers_for_cuda_with_loops_of_fixed_length():
    f = trees.log_likelihood_fn(MODEL, TREE, UNTIDY_ROWS, **CLOSELY, method="windows")
    function = jax.jit(jax.value_and_grad(lambda point: f(KEY, *point)))
    text = jax.export.export(function, platforms=["cuda"])((TREE.lengths, MODEL)).mlir_module()
    assert "callback" not in text
    assert "f64" not in text
    conditions = re.findall(r"cond \{(.*?)\} do \{", text, re.DOTALL)
    assert len(conditions) > 10
    for condition in conditions:  # Each compares a counter with a constant, and does nothing else.
        assert set(re.findall(r"stablehlo\.(\w+)", condition)) <= {"constant", "compare", "return"}
        assert re.search(r"compare +LT, %iterArg\w*, %c(_\d+)?,", condition)
