"""Windows on trees, against the exact solver, the pair, and wider windows."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from plain import FREQUENCIES, cpg_model, graph_model, kmer_model
from plain_trees import CHAIN, UNTIDY, UNTIDY_ROWS, random_tree

import jaxsmc
from jaxsmc import SamplerError, SamplerWarning, io, models, trees
from jaxsmc.solvers.windows.trees import solution, solving, terms

KEY, MODEL, TREE = jax.random.key(0), cpg_model(), io.read_tree(UNTIDY)
CLOSELY = {"method": "windows", "root_transitions": CHAIN, "tolerance": 1e-3}


def assert_exact(model, tree, rows, **options):
    options = CLOSELY | options
    found = trees.estimate(KEY, model, tree, rows, **options)
    exact = trees.estimate(KEY, model, tree, rows, **options | {"method": "exact"})
    assert (found.method, found.status, found.num_particles) == ("windows", "ok", 0)
    assert abs(found.log_likelihood - exact.log_likelihood) < 2 * found.standard_error < 2e-3
    assert np.all(np.abs(found.gradient - exact.gradient) <= 2 * found.gradient_error)
    np.testing.assert_allclose(found.gradient, exact.gradient, rtol=3e-3, atol=0.02)


def simulated(seed, model, num_tips, num_sites, longest):
    tree = random_tree(np.random.default_rng(seed), num_tips, longest)
    full = trees.simulate(jax.random.key(seed), model, tree, num_sites, root_transitions=CHAIN)
    return tree, {name: row for name, row in full.items() if name.startswith("t")}


@pytest.mark.parametrize("root", ["NCR", "ACG", None])
@pytest.mark.parametrize("model", [MODEL, models.hky(3.0, FREQUENCIES)], ids=["cpg", "hky"])
def test_values_and_gradients_on_an_untidy_tree(model, root):
    rows = {name: row for name, row in (UNTIDY_ROWS | {"r": root}).items() if row}
    assert_exact(model, TREE, rows)


def test_breaks_part_contexts_and_the_root_s_chain():
    assert_exact(MODEL, "((a:0.1,b:0.2):0.1,c:0.1);", {"a": "TC|GA", "b": "CC|AA", "c": "CT|GN"})


def test_a_chain_that_bars_what_the_tips_suggest():
    chain = np.array([[4, 1, 2, 3], [5, 3, 0, 2], [2, 2, 5, 1], [1, 2, 3, 4]]) / 10
    rows = {"a": "ACG", "b": "ACG"}
    assert_exact(MODEL, "(a:0.001,b:0.002);", rows, root_transitions=chain)


def test_one_branch_is_the_pair():
    x, y = "ACG|TC-G", "ATG|TNAA"
    found = trees.estimate(KEY, MODEL, "(y:0.2)x;", {"x": x, "y": y}, **CLOSELY)
    pair = jaxsmc.exact_log_likelihood(MODEL, x, y, 0.2)
    assert found.log_likelihood == pytest.approx(pair, abs=1e-4)


def test_a_star_whose_first_tips_outvote_the_rest_beyond_float32():
    rows = {f"t{tip}": "A" if tip < 30 else "G" for tip in range(50)}
    assert_exact(MODEL, f"[&R] ({','.join(f'{name}:0.001' for name in rows)});", rows)


def test_windows_name_what_they_cannot_do():
    with pytest.raises(SamplerError, match="adjacent sites"):
        trees.estimate(KEY, graph_model(), "(y:0.1)x;", {"x": "A" * 6, "y": "C" * 6}, **CLOSELY)


def test_by_name_unsettled_windows_warn(narrow_windows):
    tree, rows = "((a:0.3,b:0.2):0.1,c:0.1);", {"a": "ACG", "b": "TTA", "c": "CCA"}
    with pytest.warns(SamplerWarning, match="did not settle"):
        found = trees.estimate(KEY, MODEL, tree, rows, **CLOSELY)
    exact = trees.exact_log_likelihood(MODEL, tree, rows, root_transitions=CHAIN)
    assert abs(found.log_likelihood - exact) < 2 * found.standard_error


@pytest.mark.statistical
def test_ancestors_are_the_exact_ones():
    tree, rows = simulated(3, MODEL, 6, 6, 0.2)
    found, exact = (
        trees.ancestors(KEY, MODEL, tree, rows, **CLOSELY | {"method": method}).probabilities
        for method in ("windows", "exact")
    )
    np.testing.assert_allclose(found, exact, atol=1e-3)


@pytest.mark.statistical
def test_rates_that_differ_by_site():
    rates = np.array([0.2, 3.0, 1.0])[:, None, None] * MODEL.base.base_rates()
    assert_exact(models.cpg(6, models.independent(rates)), TREE, UNTIDY_ROWS)


@pytest.mark.statistical
def test_the_function_has_the_exact_derivatives_away_from_its_plan():
    point = (jnp.asarray(TREE.lengths) * 1.5, cpg_model(9.0, 2.0))
    f, exact = (
        trees.log_likelihood_fn(MODEL, TREE, UNTIDY_ROWS, **CLOSELY | {"method": method})
        for method in ("windows", "exact")
    )
    found, wanted = (jax.value_and_grad(lambda at, g=g: g(KEY, *at))(point) for g in (f, exact))
    chex.assert_trees_all_close(found, wanted, rtol=2e-3, atol=2e-3)
    assert np.isnan(jax.jit(f)(KEY, point[0].at[2].set(-0.1)))
    assert np.isnan(f(KEY, 1e4 * point[0]))


@pytest.mark.statistical
def test_the_function_has_second_derivatives_and_maps():
    tree, rows, lengths = "(a:0.1,b:0.2);", {"a": "CG", "b": "TG"}, jnp.array([0, 0.1, 0.2])
    f, exact = (
        trees.log_likelihood_fn(MODEL, tree, rows, **CLOSELY | {"method": method})
        for method in ("windows", "exact")
    )
    found, wanted = (jax.hessian(g, 1)(KEY, lengths) for g in (f, exact))
    np.testing.assert_allclose(found, wanted, rtol=2e-3, atol=2e-3)
    several = jnp.stack([lengths, 2 * lengths])
    found, wanted = (jax.vmap(g, (None, 0))(KEY, several) for g in (f, exact))
    np.testing.assert_allclose(found, wanted, atol=1e-4)


@pytest.mark.statistical
def test_pieces_that_are_kept_for_later_rounds_change_nothing(monkeypatch):
    tree, rows = simulated(1, MODEL, 5, 200, 0.05)
    monkeypatch.setattr(solving, "_WORTH_HASHING", 0)
    kept = trees.estimate(KEY, MODEL, tree, rows, **CLOSELY | {"tolerance": 0.01})
    monkeypatch.setattr(solving, "_WORTH_HASHING", np.inf)
    afresh = trees.estimate(KEY, MODEL, tree, rows, **CLOSELY | {"tolerance": 0.01})
    assert kept.log_likelihood == pytest.approx(afresh.log_likelihood, abs=2e-4)
    np.testing.assert_allclose(kept.gradient, afresh.gradient, atol=0.02)


@pytest.mark.statistical
def test_stretches_batches_and_repeats_add_up_to_the_whole(monkeypatch):
    tree, rows = simulated(1, MODEL, 5, 200, 0.05)
    whole = trees.estimate(KEY, MODEL, tree, rows, **CLOSELY | {"tolerance": 0.01})
    monkeypatch.setattr(solution, "_POSITIONS_AT_ONCE", 500)
    monkeypatch.setattr(terms, "_STEPS_AT_ONCE", 100)
    monkeypatch.setattr(solving, "_WORTH_HASHING", 0)
    parts = trees.estimate(KEY, MODEL, tree, rows, **CLOSELY | {"tolerance": 0.01})
    assert parts.log_likelihood == pytest.approx(whole.log_likelihood, abs=0.005)
    np.testing.assert_allclose(parts.gradient, whole.gradient, atol=0.2)


@pytest.mark.statistical
def test_errors_hold_against_far_wider_windows_on_longer_sequences():
    scores = []
    for seed in range(12):
        model = [cpg_model(10.0, 4.0), kmer_model(seed)][seed % 2]
        tree, rows = simulated(seed, model, 4 + seed, 40, 0.05)
        loose, close = (
            trees.estimate(KEY, model, tree, rows, **CLOSELY | {"tolerance": tolerance})
            for tolerance in (0.2, 0.01)
        )
        scores.append((loose.log_likelihood - close.log_likelihood) / loose.standard_error)
    assert 0.03 < np.sqrt(np.mean(np.square(scores))) < 1  # Honest, and not idle either.
    assert np.abs(scores).max() < 2
