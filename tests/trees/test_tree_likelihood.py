"""The conventions and the public functions on trees, through the exact solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from plain import assert_mean, cpg_model
from plain_trees import CHAIN, UNTIDY, UNTIDY_ROWS, dense_log_likelihood

import jaxsmc
from jaxsmc import InputError, io, models, trees
from jaxsmc.data.tree_sites import encode_tree

KEY, MODEL, TREE = jax.random.key(0), cpg_model(), io.read_tree(UNTIDY)
EXACTLY = {"method": "exact", "root_transitions": CHAIN}


def exact(rows=UNTIDY_ROWS, lengths=None, model=MODEL, tree=TREE):
    return trees.exact_log_likelihood(model, tree, rows, lengths, root_transitions=CHAIN)


@pytest.mark.parametrize("root", ["NCR", "ACG", None])
def test_pruning_agrees_with_dense_matrices(root):
    rows = {name: row for name, row in (UNTIDY_ROWS | {"r": root}).items() if row}
    assert exact(rows) == pytest.approx(dense_log_likelihood(MODEL, TREE, rows, CHAIN), abs=1e-6)


def test_one_branch_is_the_pair():
    x, y = "A-C|G", "TGY|A"
    pair = jaxsmc.exact_log_likelihood(MODEL, x, y, 0.2)
    assert exact({"x": x, "y": y}, tree="(y:0.2)x;") == pytest.approx(pair, abs=1e-10)


def test_gradients_agree_with_differences_and_autodiff():
    result = trees.estimate(KEY, MODEL, TREE, UNTIDY_ROWS, **EXACTLY)
    steps = TREE.lengths + 1e-8 * np.eye(len(TREE))
    differences = [(exact(lengths=lengths) - result.log_likelihood) / 1e-8 for lengths in steps]
    np.testing.assert_allclose(result.gradient, differences, rtol=1e-4, atol=1e-4)
    f = trees.log_likelihood_fn(MODEL, TREE, UNTIDY_ROWS, **EXACTLY)
    in_lengths, in_model = jax.grad(f, (1, 2))(KEY, jnp.asarray(TREE.lengths), MODEL)
    np.testing.assert_allclose(in_lengths, result.gradient, rtol=1e-3, atol=1e-3)
    slope = (exact(model=cpg_model(6.0001)) - result.log_likelihood) / 1e-4
    assert in_model.strength == pytest.approx(slope, rel=2e-3)


def test_an_ancestor_s_posterior_is_a_ratio_of_likelihoods():
    found = trees.ancestors(KEY, MODEL, TREE, UNTIDY_ROWS, **EXACTLY)
    for residue, letter in enumerate("ACGT"):
        ratio = np.exp(exact(UNTIDY_ROWS | {"e": f"N{letter}G"}) - found.log_likelihood)
        assert found.probabilities[TREE.index("e"), 1, residue] == pytest.approx(ratio, abs=1e-9)
    np.testing.assert_allclose(found.probabilities.sum(2), 1)
    assert found.sequences()["c"] == "ACG"


def test_the_root_or_a_reference_decides_the_columns():
    tree, rows = io.read_tree("(a:1,b:1)r;"), {"a": "A-C-|G", "b": "AT--|G"}
    assert encode_tree(MODEL, tree, rows).column.tolist() == [0, 1, 2, 5]
    assert encode_tree(MODEL, tree, rows, reference="a").column.tolist() == [0, 2, 5]
    sites = encode_tree(MODEL, tree, rows | {"r": "-TNA|G"})
    assert (sites.blank, sites.columns) == ("-???|?", (1, 0, 3))
    assert sites.root.starts.tolist() == [True, False, False, True]
    assert sites.contexts[2:].tolist() == [[1, -1], [-1, -1]]


def test_the_default_chain_counts_neighbours_within_a_chain():
    sites = encode_tree(MODEL, io.read_tree("(a:1,b:1);"), {"a": "ACA|G", "b": "ACN|G"})
    np.testing.assert_allclose(
        sites.root.transitions[:2], [[1, 3, 1, 1] / np.array(6), [0.4, 0.2, 0.2, 0.2]]
    )


def test_codons_lose_a_terminal_stop_and_refuse_an_inner_one():
    model, tree = models.goldman_yang(2, 0.5, [0.25] * 4), io.read_tree("(a:1,b:1);")
    with pytest.warns(UserWarning, match="terminal stop"):
        sites = encode_tree(model, tree, {"a": "AAR---TAA", "b": "AAGCCCTGG"})
    assert sites.allowed.sum(2).tolist() == [[61, 61], [2, 61], [1, 1]]
    with pytest.raises(InputError, match="'b' has an internal stop codon at position 1"):
        encode_tree(model, tree, {"a": "AAAAAA", "b": "TAAAAA"})


@pytest.mark.parametrize(
    ("tree", "rows", "message"),
    [
        ("(a:1,b:1);", {"a": "A", "b": "A", "c": "A"}, "alignment has 'c'.*--prune"),
        ("(a:1,b:1);", {"a": "A"}, "tip 'b'.*--prune"),
        ("(a:1,a:1);", {"a": "A"}, "repeats the name 'a'"),
        ("(a:1,b:-1);", {"a": "A", "b": "A"}, "'b' has the negative length"),
        ("(a:1,b);", {"a": "A", "b": "A"}, "'b' has no length.*fit"),
        (
            "((a:0,b:0):0,c:0);",
            {"a": "AN", "b": "AC", "c": "AG"},
            "'b' and 'c' differ at position 2",
        ),
        ("(a:1,b:1);", {"a": "AC", "b": "A"}, "equal lengths"),
        ("(a:1,b:1);", {"a": "A|C", "b": "AAC"}, "every sequence"),
        ("(a:1,b:1);", {"a": "A!", "b": "AA"}, "'a' has '!' at position 2"),
        ("(a:1,b:1", {"a": "A", "b": "A"}, "not valid Newick"),
        ("tree.nwk", {"a": "A", "b": "A"}, "read_tree"),
        ("(a:1,b:1);", ["A", "A"], "must map"),
        ("(a:1,b:1);", {"a": "A" * 11, "b": "A" * 11}, "above the limit"),
    ],
)
def test_bad_input_names_its_cause(tree, rows, message):
    with pytest.raises(InputError, match=message):
        trees.estimate(KEY, MODEL, tree, rows, method="exact")


def test_too_large_a_tree_is_refused_at_once():
    rows = dict.fromkeys(map(str, range(700)), "A" * 100_000)
    with pytest.raises(InputError, match=r"above the limit.*GiB"):
        trees.estimate(KEY, MODEL, f"({':1,'.join(rows)}:1);", rows)


def test_an_unrooted_tree_is_not_rooted_silently():
    rows = {"a": "ACG", "b": "ACG", "c": "ATG"}
    with pytest.warns(UserWarning, match="unrooted"):
        value = exact(rows, tree="(a:0.1,b:0.1,c:0.1);")
    assert exact(rows, tree="[&R] (a:0.1,b:0.1,c:0.1);") == value


def test_simulation_follows_the_likelihood():
    """Breaks make each stretch a replicate."""
    tree, count = "((a:0.1,b:0.2):0.1,c:0.1)r;", 6000
    rows = trees.simulate(KEY, MODEL, tree, "|".join(["NNG"] * count), root_transitions=CHAIN)
    event = {"r": "NNG", "a": "NTN", "b": "NYN", "c": "RNN"}
    a, b, c = (np.array(list(rows[name] + "|")).reshape(count, 4) for name in "abc")
    seen = (a[:, 1] == "T") & np.isin(b[:, 1], list("CT")) & np.isin(c[:, 0], list("AG"))
    assert_mean(seen, np.exp(exact(event, tree=tree)), precision=0.02)
