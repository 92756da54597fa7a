"""Problems whose structure hides a large term from the forecasts."""

import os
import warnings

import hunting
import jax
import numpy as np
import pytest
from hypothesis import Phase, given, seed, settings, target
from hypothesis import strategies as st
from plain import cpg_model, kmer_model
from plain_trees import CHAIN

import jaxsmc
from jaxsmc import trees

KEY = jax.random.key(0)
SEARCH_ONLY = (Phase.generate, Phase.target)  # Shrinking a failure would take many minutes.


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


ON_TREES = [hunting.polytomy, hunting.short_inner_branches, hunting.parallel_hits]
ON_PAIRS = [hunting.repeats, hunting.wrong_model]


@pytest.mark.statistical
@pytest.mark.parametrize("generator", [*ON_TREES, *ON_PAIRS, hunting.many_copies])
def test_errors_cover_structured_problems(generator):
    problems = map(generator, range(30 if generator is hunting.many_copies else 100))
    misses, errors = np.transpose(list(map(hunting.miss_and_error, problems)))
    ok = ~np.isnan(errors)
    assert ok.mean() >= 0.85
    assert np.all(misses[ok] < 5 * errors[ok] + 0.01)
    assert np.mean(misses[ok] < 2 * errors[ok]) >= 0.95


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("generator", "number"),
    [(hunting.parallel_hits, 40), (hunting.parallel_hits, 146), (hunting.short_inner_branches, 7)],
)
def test_slopes_allow_for_a_term_that_needs_a_jump_on_a_short_branch(generator, number):
    found, exact = (generator(number).estimate(method=method) for method in ("auto", "exact"))
    assert np.all(np.abs(found.gradient - exact.gradient) <= 2 * found.gradient_error)
    assert np.max(found.gradient_error * found.tree.lengths) < 0.05


def test_an_ancestor_that_may_be_either_of_two_distant_tips():
    """Both branches are so short that their series would end before five jumps."""
    tree = "[&R] ((a:0.0008,b:0.0005):0.3,c:0.001);"
    family = (kmer_model(439, 3, 1.4), tree, {"a": "CCACC", "b": "TGGGT", "c": "CCACC"})
    exact = trees.exact_log_likelihood(*family, root_transitions=CHAIN)
    assert_covers(trees.estimate(KEY, *family, root_transitions=CHAIN), exact)


def test_mutations_that_meet_only_in_a_leaving_rate_are_not_overlooked():
    """At so short a time each such term is small, but the sequence has many."""
    model, random = kmer_model(3, 3, 0.6), np.random.default_rng(0)
    x = random.integers(4, size=(60, 5))
    y = (x + random.integers(1, 4, x.shape) * [0, 1, 0, 1, 0]) % 4
    x, y = (["".join("ACGT"[base] for base in row) for row in rows] for rows in (x, y))
    exact = sum(jaxsmc.exact_log_likelihood(model, *one, 0.005) for one in zip(x, y, strict=True))
    assert_covers(jaxsmc.estimate(KEY, model, "|".join(x), "|".join(y), 0.005), exact)


def rows_of(length):
    return st.lists(st.integers(0, 3), min_size=length, max_size=length)


def logs_between(low, high):
    return st.floats(low, high).map(lambda log: 10**log)


def on_drawn_pair(model, x, y, time):
    return hunting.on_pair(model[0](*model[1:]), x, y, time)


def on_drawn_tree(model, kinds, tips, lengths):
    """Each tip is one of three sequences, so that hits are parallel."""
    tree = "[&R] ((a:{},b:{}):{},(c:{},d:{}):{},e:{});".format(*lengths)
    rows = {name: kinds[tip] for name, tip in zip("abcde", tips, strict=True)}
    return hunting.on_tree(model[0](*model[1:]), tree, rows)


# Plain numbers are drawn, so that a failure prints all that is needed to repeat it.
MODELS = st.one_of(
    st.tuples(st.just(cpg_model), logs_between(-1, 2), st.floats(1, 5)),
    st.tuples(
        st.just(kmer_model), st.integers(0, 999), st.sampled_from([3, 5]), st.floats(0.3, 1.8)
    ),
)
SEARCHES = {
    on_drawn_pair: st.tuples(MODELS, rows_of(7), rows_of(7), logs_between(-3, 0)),
    on_drawn_tree: st.tuples(
        MODELS,
        st.tuples(*[rows_of(5)] * 3),
        st.tuples(*[st.integers(0, 2)] * 5),
        st.tuples(*[logs_between(-4, -0.5)] * 7),
    ),
}


@pytest.mark.statistical
@pytest.mark.parametrize("build", SEARCHES)
def test_a_search_for_the_largest_miss_finds_none_that_is_far(build):
    """For a longer search, set JAXSMC_TEST_EXAMPLES."""
    count = int(os.environ.get("JAXSMC_TEST_EXAMPLES", "100"))

    @seed(count)
    @settings(max_examples=count, deadline=None, database=None, phases=SEARCH_ONLY)
    @given(SEARCHES[build])
    def search(drawn):
        miss, error = hunting.miss_and_error(build(*drawn))
        share = np.nan_to_num(miss / (5 * error + 0.01))
        target(share)
        assert share < 1

    search()
