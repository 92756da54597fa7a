"""What a tree gets when no method is named: windows where they settle, and otherwise particles."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from plain import assert_at_maximum, assert_mean, cpg_model, graph_model
from plain_trees import CHAIN

from jaxsmc import InputError, SamplerWarning, io, to_frame, trees
from jaxsmc.solvers.windows.trees import schedule, solution

KEY, MODEL = jax.random.key(0), cpg_model()
TREE = io.read_tree("((a:0.3,b:0.2):0.1,c:0.1)r;")
# How often each chain of r, a, b and c occurs. Chains are independent, so the total is exact.
COUNTS = {
    "ACGT ACGT ACGT ACGT": 1,
    "TCAG TCAG TCAG TCAG": 4,
    "CACT TGTT TGTT CACT": 2,
    "ATCA ATCA GCGA ATTG": 2,
    "ACGT ATGT ATGT ACGT": 3,
    "CGCA CACA CGTA TGCA": 2,
    "GCGA GTAA GCGG GCGA": 2,
    "TACG TGCG TACA CATG": 1,
}
ROWS = {
    name: "|".join(chain.split()[place] for chain, count in COUNTS.items() for _ in range(count))
    for place, name in enumerate("rabc")
}
# Adjacent changes below a hidden root, which narrow windows cannot explain.
CROWDED = {"a": "ACGC", "b": "TTAC", "c": "CCAT"}
HIDDEN_ROOT = {"root_transitions": CHAIN}


def exact_total(model, lengths):
    total = 0
    for chain, count in COUNTS.items():
        rows = dict(zip("rabc", chain.split(), strict=True))
        total += count * trees.exact_log_likelihood(model, TREE, rows, np.append(0, lengths))
    return total


def assert_value(fit, method):
    assert (fit.method, fit.status) == (method, "ok")
    exact = exact_total(fit.model, fit.tree.lengths[1:])
    assert abs(fit.log_likelihood - exact) < 4 * fit.standard_error < 0.21


def assert_best_lengths(fit, method):
    assert_value(fit, method)
    assert_at_maximum(lambda at: exact_total(MODEL, at), fit.tree.lengths[1:], within=0.2)


def test_windows_fit_the_lengths():
    assert_best_lengths(trees.fit(KEY, MODEL, "((a,b),c)r;", ROWS), "windows")


@pytest.mark.statistical
def test_a_number_of_particles_has_particles_fit_the_lengths():
    assert_best_lengths(trees.fit(KEY, MODEL, TREE, ROWS, num_particles=4096), "smc")


@pytest.mark.statistical
def test_particles_fit_the_lengths_when_windows_do_not_settle(narrow_windows):
    assert_best_lengths(trees.fit(KEY, MODEL, TREE, ROWS), "smc")


@pytest.mark.statistical
@pytest.mark.parametrize("method", ["windows", "smc"])
def test_a_parameter_is_fitted_with_the_lengths_and_has_the_exact_error(method, request):
    if method == "smc":
        request.getfixturevalue("narrow_windows")
    fit = trees.fit(KEY, cpg_model(2.0), TREE, ROWS, free=["strength"])
    assert_value(fit, method)
    values = np.append(fit.parameters["strength"], fit.tree.lengths[1:])
    errors = assert_at_maximum(lambda at: exact_total(cpg_model(at[0]), at[1:]), values, within=0.2)
    assert fit.standard_errors["strength"] == pytest.approx(errors[0], rel=0.05)


@pytest.mark.statistical
def test_windows_fit_a_parameter_at_given_lengths():
    fit = trees.fit(KEY, cpg_model(2.0), TREE, ROWS, free=["strength"], fit_lengths=False)
    assert_value(fit, "windows")
    np.testing.assert_array_equal(fit.tree.lengths, TREE.lengths)
    values = np.array([fit.parameters["strength"]])
    [error] = assert_at_maximum(
        lambda at: exact_total(cpg_model(at[0]), TREE.lengths[1:]), values, within=0.2
    )
    assert fit.standard_errors["strength"] == pytest.approx(error, rel=0.05)


def assert_particles_estimate(model, rows):
    found = trees.estimate(KEY, model, TREE, rows, tolerance=0.01, **HIDDEN_ROOT)
    exact = trees.estimate(KEY, model, TREE, rows, method="exact", **HIDDEN_ROOT)
    assert (found.method, found.status) == ("smc", "ok")
    assert abs(found.log_likelihood - exact.log_likelihood) < 4 * found.standard_error <= 0.04
    assert np.all(np.abs(found.gradient - exact.gradient) <= 4 * found.gradient_error)
    assert found.gradient_error.max() < 0.5


def test_particles_estimate_when_windows_do_not_settle(narrow_windows):
    assert_particles_estimate(MODEL, CROWDED)


@pytest.mark.statistical
def test_particles_estimate_when_windows_do_not_apply():
    rows = {"a": "ACGCTA", "b": "ATGCTG", "c": "CCGNTA"}
    assert_particles_estimate(graph_model(spread=0.2), rows)


@pytest.mark.statistical
@pytest.mark.parametrize("method", ["windows", "smc"])
def test_ancestors_are_the_exact_ones(method, request):
    if method == "smc":
        request.getfixturevalue("narrow_windows")
    found = trees.ancestors(KEY, MODEL, TREE, CROWDED, tolerance=0.01, **HIDDEN_ROOT)
    exact = trees.ancestors(KEY, MODEL, TREE, CROWDED, method="exact", **HIDDEN_ROOT)
    assert (found.method, found.status) == (method, "ok")
    assert abs(found.log_likelihood - exact.log_likelihood) < 4 * found.standard_error <= 0.04
    # A probability's error is at most half the tolerance.
    np.testing.assert_allclose(found.probabilities, exact.probabilities, atol=4 * 0.005)


@pytest.mark.statistical
def test_both_solvers_are_compared(monkeypatch):
    exact = trees.exact_log_likelihood(MODEL, TREE, CROWDED, **HIDDEN_ROOT)
    found = trees.diagnose(KEY, MODEL, TREE, CROWDED, **HIDDEN_ROOT)
    by_windows, windows_error, by_particles, particles_error, agreement = found.comparison
    assert (agreement, found.status) == ("agree", "ok") and by_windows != by_particles
    assert abs(by_windows - exact) < 2 * windows_error <= 0.1
    assert abs(by_particles - exact) < 4 * particles_error <= 0.2
    assert to_frame(found).to_dict("records") == [found.summary()]

    true = solution.solve_tree
    monkeypatch.setattr(
        solution,
        "solve_tree",
        lambda query, **options: true(query, **options)._replace(log_likelihood=exact + 0.5),
    )
    with pytest.warns(SamplerWarning, match="Windows and particles differ"):
        found = trees.diagnose(KEY, MODEL, TREE, CROWDED, **HIDDEN_ROOT)
    assert found.comparison.agreement == "disagree"


def test_solvers_are_not_compared_if_windows_do_not_apply():
    rows = {"r": "ACGCTA", "a": "ACGCTA", "b": "ATGCTG", "c": "CCGNTA"}
    found = trees.diagnose(KEY, graph_model(), TREE, rows)
    assert found.comparison.agreement == "not compared: windows do not take this model"


def test_lengths_in_years_are_refused_before_any_particle_runs(narrow_windows):
    rows = {name: row[:49] for name, row in ROWS.items()}
    with pytest.raises(InputError, match="lengths are saturated"):
        trees.estimate(KEY, MODEL, TREE.with_lengths(100 * TREE.lengths), rows)


def test_long_branches_are_not_refused_where_windows_settle():
    rows, tree = dict.fromkeys("rabc", "|".join("ACGT" * 10)), TREE.with_lengths(100 * TREE.lengths)
    exact = sum(
        trees.exact_log_likelihood(MODEL, tree, dict.fromkeys("rabc", base)) for base in "ACGT"
    )
    found = trees.estimate(KEY, MODEL, tree, rows)
    assert found.log_likelihood == pytest.approx(10 * exact, abs=0.01)


def test_progress_names_the_tolerance_that_has_been_met(monkeypatch, capsys):
    monkeypatch.setattr("jaxsmc.backend.scheduler._SECONDS_BEFORE_A_BAR", 0)
    monkeypatch.setattr("jaxsmc.solvers.windows.trees.solving._WORTH_THREADS", 0)
    quiet = trees.estimate(KEY, MODEL, TREE, ROWS, tolerance=0.01)
    assert not capsys.readouterr().err
    shown = trees.estimate(KEY, MODEL, TREE, ROWS, tolerance=0.01, progress=True)
    assert shown.log_likelihood == pytest.approx(quiet.log_likelihood, abs=1e-9)
    assert "Wide windows; a tolerance of about" in capsys.readouterr().err


@pytest.mark.statistical
def test_very_large_pieces_take_fewer_lanes_and_give_the_same_value(monkeypatch):
    usual = trees.estimate(KEY, MODEL, TREE, CROWDED, **HIDDEN_ROOT)
    monkeypatch.setattr(schedule, "_MOST_ROWS_WITH_IDLE_LANES", 2)
    assert schedule.lanes_on_a_cpu(np.full(len(TREE), 3), width=1) == 4
    narrow = trees.estimate(KEY, MODEL, TREE, CROWDED, **HIDDEN_ROOT)
    assert narrow.log_likelihood == pytest.approx(usual.log_likelihood, abs=1e-4)


def values_and_gradients(**options):
    """A row for each of 32 keys, with the value and then the derivative in each length."""
    f = trees.log_likelihood_fn(MODEL, TREE, CROWDED, **HIDDEN_ROOT, **options)
    derive, lengths = jax.jit(jax.value_and_grad(f, 1)), jnp.asarray(1.2 * TREE.lengths)
    return np.array([np.append(*derive(key, lengths)) for key in jax.random.split(KEY, 32)])


@pytest.mark.statistical
def test_the_function_takes_windows_and_so_ignores_its_key():
    found, exact = values_and_gradients(), values_and_gradients(method="exact")
    assert np.all(found == found[0])
    assert found[0, 0] == pytest.approx(exact[0, 0], abs=0.05)
    np.testing.assert_allclose(found[0, 1:], exact[0, 1:], rtol=0.02, atol=0.05)


@pytest.mark.statistical
def test_the_function_takes_particles_when_windows_do_not_settle(narrow_windows):
    found, exact = values_and_gradients(), values_and_gradients(method="exact")[0]
    assert found[:, 0].std() > 1e-3  # Windows would give one value for every key.
    assert_mean(np.exp(found[:, 0] - exact[0]), 1, precision=0.05)
    for node in range(1, len(TREE)):
        assert_mean(found[:, 1 + node], exact[1 + node], precision=0.5)
