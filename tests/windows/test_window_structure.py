"""Problems whose structure hides a large term from the forecasts."""

import warnings

import hunting
import jax
import numpy as np
import pytest
from plain import cpg_model, kmer_model
from plain_trees import CHAIN

import jaxsmc
from jaxsmc import trees

KEY = jax.random.key(0)


def assert_covers(found, exact):
    assert (found.method, found.status) == ("windows", "ok")
    assert abs(found.log_likelihood - exact) < 2 * found.standard_error <= 0.1


@pytest.mark.parametrize("num_tips", [9, 24])
def test_an_ancestor_that_only_two_sites_together_reveal(num_tips):
    """It is CG, though each site alone prefers TA."""
    rows = {f"t{tip}": f"G{('TG', 'CA', 'TA')[tip % 3]}C" for tip in range(num_tips)}
    tree = f"[&R] ({','.join(f'{name}:0.015' for name in rows)});"
    family = (cpg_model(30), tree, rows)
    exact = trees.estimate(KEY, *family, root_transitions=CHAIN, method="exact")
    assert_covers(trees.estimate(KEY, *family, root_transitions=CHAIN), exact.log_likelihood)


@pytest.mark.parametrize(("x", "y"), [("GCGGCGGC", "GTGGCTGC"), ("ATCCGGAT", "ANNNNNAT")])
def test_what_is_left_out_of_many_copies_adds_up(x, y):
    model, copies = cpg_model(80), 1500
    found = jaxsmc.estimate(KEY, model, "|".join([x] * copies), "|".join([y] * copies), 0.02)
    assert_covers(found, copies * jaxsmc.exact_log_likelihood(model, x, y, 0.02))


@pytest.mark.statistical
def test_a_run_of_mutations_wider_than_any_window_is_added():
    """Under 7-mers these four changes have a term of width 10. On a tree it is the same."""
    model, x, y = kmer_model(7, 7, 1.2), "CTAGGATCCA", "GTAAGACCCT"
    exact = jaxsmc.exact_log_likelihood(model, x, y, 0.01)
    with warnings.catch_warnings(action="ignore", category=jaxsmc.SamplerWarning):
        options = {"method": "windows", "tolerance": 0.001}
        on_pair = jaxsmc.estimate(KEY, model, x, y, 0.01, **options)
        on_tree = trees.estimate(KEY, model, "(y:0.01)x;", {"x": x, "y": y}, **options)
    for found in (on_pair, on_tree):
        assert found.standard_error > 0.025  # half of the term
        assert abs(found.log_likelihood - exact) < 0.005


@pytest.mark.statistical
def test_a_tree_s_function_is_right_until_it_says_that_it_has_outgrown_its_plan():
    model = cpg_model(20)
    tree = jaxsmc.io.read_tree(
        "[&R] (((a:0.01,b:0.004):0.002,c:0.006):0.003,(d:0.005,e:0.008):0.002);"
    )
    drawn = trees.simulate(KEY, model, tree.with_lengths(8 * tree.lengths), 250)
    rows = {name: drawn[name] for name in "abcde"}
    f = trees.log_likelihood_fn(model, tree, rows, has_aux=True)
    outgrown = []
    for scale in (0.2, 1, 5, 10, 20, 40):
        longer = tree.with_lengths(scale * tree.lengths)
        value, validity = f(KEY, longer.lengths)
        outgrown.append(bool(validity.outgrown))
        if not validity.outgrown:
            right = trees.estimate(KEY, model, longer, rows, tolerance=0.01).log_likelihood
            assert value == pytest.approx(right, abs=0.05)
    assert not any(outgrown[:3]) and outgrown[-1]


def miss_and_error(generator, seed):
    """Both are NaN if the windows say that they did not settle."""
    problem = generator(seed)
    with warnings.catch_warnings(action="ignore", category=jaxsmc.SamplerWarning):
        found = problem.estimate(method="windows")
    if found.status != "ok":
        return np.nan, np.nan
    return abs(found.log_likelihood - problem.exact), found.standard_error


ON_TREES = [hunting.polytomy, hunting.short_inner_branches, hunting.parallel_hits]


@pytest.mark.statistical
@pytest.mark.parametrize("generator", [*ON_TREES, hunting.many_copies])
def test_errors_cover_structured_problems(generator):
    count = 100 if generator in ON_TREES else 30
    misses, errors = np.array([miss_and_error(generator, seed) for seed in range(count)]).T
    ok = ~np.isnan(errors)
    assert ok.mean() >= 0.85
    assert np.all(misses[ok] < 5 * errors[ok] + 0.01)
    assert np.mean(misses[ok] < 2 * errors[ok]) >= 0.95
