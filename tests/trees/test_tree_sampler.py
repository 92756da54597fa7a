"""The particle engine on trees, against the exact solver."""

import jax
import numpy as np
import pytest
from hard_pairs import spread
from plain import assert_mean, cpg_model, graph_model
from plain_trees import CHAIN, UNTIDY, UNTIDY_ROWS

import jaxsmc
from jaxsmc import InputError, SamplerWarning, models, trees
from jaxsmc.backend.scheduler import Scheduler
from jaxsmc.inference.queries import (
    local_context,
    tree_query,
)
from jaxsmc.solvers.smc.control import Control
from jaxsmc.solvers.smc.trees.engine import TreeEngine

KEY, MODEL = jax.random.key(0), cpg_model()
# Zero lengths above a hidden node, above a tip with an N, and where no jump is possible.
ZEROS = jaxsmc.io.read_tree("((a:0.1,b:0,c:0.03,(d:0.2,e:0.05):0):0,g:0.3,h:0)r;")
ZERO_ROWS = {name: UNTIDY_ROWS[name] for name in "racdeg"} | {"b": "NCG", "h": "NCG"}
FORK = "((a:0.2,b:0.3):0.15,(c:0.1,d:0.25):0.2)r;"
FORK_ROWS = {"a": "ACGTGCAT", "b": "ATGCGTAT", "c": "TCATACGT", "d": "TCGNACGC"}


def both(function, *family, chain=CHAIN, **options):
    return [
        function(KEY, *family, method=method, root_transitions=chain, **options)
        for method in ("smc", "exact")
    ]


def assert_agree(found, exact):
    assert found.status == "ok"
    assert abs(found.log_likelihood - exact.log_likelihood) < 4 * found.standard_error
    assert np.all(np.abs(found.gradient - exact.gradient) <= 4 * found.gradient_error + 1e-3)


@pytest.mark.parametrize(("tree", "rows"), [(UNTIDY, UNTIDY_ROWS), (ZEROS, ZERO_ROWS)])
def test_value_and_gradient_are_exact_within_their_errors(tree, rows):
    found, exact = both(trees.estimate, MODEL, tree, rows, tolerance=0.005)
    assert_agree(found, exact)
    assert np.median(found.gradient_error) < 0.3


def test_a_zero_length_that_wants_a_jump_has_no_slope():
    tree = f"(({','.join(f't{k}:0.001' for k in range(5))}):0)r;"
    rows = {"r": "NCG"} | {f"t{k}": "ATG" for k in range(5)}
    found, exact = both(trees.estimate, MODEL, tree, rows)
    assert abs(found.log_likelihood - exact.log_likelihood) < 4 * found.standard_error
    assert np.isnan(found.gradient[1]) and exact.gradient[1] > 1e9
    np.testing.assert_allclose(found.gradient[2:], exact.gradient[2:], rtol=0.02)


def test_too_large_a_tree_is_refused_at_once():
    model, rows = models.goldman_yang(2, 0.5, [0.25] * 4), {}
    for tip in range(100):
        rows[f"t{tip}"] = "ACG" * 1000
    with pytest.raises(InputError, match=r"GiB of proposal tables.*split"):
        trees.estimate(KEY, model, f"[&R]({':1,'.join(rows)}:1);", rows, method="smc")


@pytest.fixture(scope="module")
def exact_fork():
    return trees.exact_log_likelihood(cpg_model(3), FORK, FORK_ROWS, root_transitions=CHAIN)


@pytest.mark.statistical
@pytest.mark.parametrize("way", ["sweep", "tempered", "accelerator"])
def test_z_is_unbiased_even_with_few_particles(way, exact_fork, monkeypatch):
    """Two copies across a break, in blocks that share terms and the root's chain."""
    monkeypatch.setenv("JAXSMC_LOOPS", "accelerator" if way == "accelerator" else "cpu")
    model, exact = cpg_model(3), 2 * exact_fork
    rows = {name: f"{row}|{row}" for name, row in FORK_ROWS.items()}
    engine = TreeEngine(
        tree_query(local_context(), model, FORK, rows, root_transitions=CHAIN, num_particles=32)
    )
    engine = engine.tempered() if way == "tempered" else engine
    assert engine.num_blocks > 2
    control = Control(np.random.default_rng(1), Scheduler())
    count, precision = (400, 0.05) if way == "sweep" else (60, 0.1)
    samples = control.add(control.start(engine), count).summaries
    values = np.array([sample.log_likelihood for sample in samples]) + engine.log_root_prior
    assert_mean(np.exp(values - exact), 1, precision=precision)


@pytest.mark.statistical
def test_the_chain_ties_sites_that_the_model_does_not():
    chain = 0.02 + 0.92 * np.roll(np.eye(4), 1, axis=1)
    assert_agree(*both(trees.estimate, MODEL.base, FORK, FORK_ROWS, chain=chain, tolerance=0.01))


@pytest.mark.statistical
def test_codons_in_a_structure():
    random = np.random.default_rng(5)
    base, half = models.goldman_yang(2.5, 0.6, [0.1, 0.2, 0.3, 0.4]), random.normal(size=(20, 20))
    model = models.structure(base, [(0, 1)], random.normal(size=(2, 20)), half + half.T, 0.5, 0.3)
    rows = {"a": "AAGCTT", "b": "AGGCTA", "c": "ACANNN", "d": "AAGTGT"}
    assert_agree(*both(trees.estimate, model, FORK, rows, chain=None, tolerance=0.01))
    found, exact = both(trees.ancestors, model, FORK, rows, chain=None, tolerance=0.01)
    assert np.abs(found.probabilities - exact.probabilities).max() < 0.02


@pytest.mark.statistical
def test_one_branch_is_a_pair():
    x = "".join(np.random.default_rng(2).choice(list("ACGT"), 300))
    y = jaxsmc.simulate(KEY, MODEL, x, 0.15)
    options = {"method": "smc", "tolerance": 0.01}
    pair = jaxsmc.estimate(KEY, MODEL, x, y, 0.15, **options)
    tree = trees.estimate(KEY, MODEL, "(y:0.15)x;", {"x": x, "y": y}, **options)
    error = np.hypot(pair.standard_error, tree.standard_error)
    assert abs(tree.log_likelihood - pair.log_likelihood) < 4 * error
    error = np.hypot(pair.gradient_error, tree.gradient_error[1])
    assert abs(tree.gradient[1] - pair.gradient) < 4 * error


@pytest.mark.statistical
def test_the_function_has_the_derivatives_in_lengths_and_model():
    model, rows = graph_model(), {name: row + row[::-1] for name, row in ZERO_ROWS.items()}
    f = trees.log_likelihood_fn(model, ZEROS, rows, num_particles=4096, root_transitions=CHAIN)

    def exact(lengths, model):
        return trees.exact_log_likelihood(model, ZEROS, rows, lengths, root_transitions=CHAIN)

    def flat(found):
        return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(found)])

    lengths, moved = 1.3 * ZEROS.lengths, jax.tree.map(lambda leaf: 0.9 * leaf, model)
    derivatives = jax.jit(jax.value_and_grad(f, (1, 2)))
    found = np.array([flat(derivatives(key, lengths, moved)) for key in jax.random.split(KEY, 16)])
    errors = found.std(0, ddof=1) / 4
    assert errors[0] < 0.01 and np.median(errors) < 0.05
    wanted = flat(jax.value_and_grad(exact, (0, 1))(lengths, moved))
    assert np.all(np.abs(found.mean(0) - wanted) < 5 * errors + 0.01)

    assert np.isnan(flat(derivatives(KEY, -lengths, moved))[[0, 3]]).all()
    assert derivatives(KEY, 0 * lengths, moved)[0] == -np.inf


@pytest.mark.statistical
def test_a_hard_place_is_warned_about():
    rows = {"x": "GATGATG", "y": "GANNNNA"}
    with pytest.warns(SamplerWarning, match="swing by decades"):
        trees.estimate(KEY, spread(45), "(y:0.01)x;", rows, num_particles=1024)


@pytest.mark.statistical
def test_zero_rates_that_rule_the_sequences_out():
    one_way = models.independent(np.triu(np.ones((4, 4)), 1))
    family = (one_way, "((a:0.1,b:0.1):0.1)r;", {"r": "CA", "a": "GA", "b": "AA"})
    assert trees.estimate(KEY, *family, method="smc").log_likelihood == -np.inf
    with pytest.raises(InputError, match="no history"):
        trees.sample_paths(KEY, *family)
