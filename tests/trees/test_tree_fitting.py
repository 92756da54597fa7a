import jax
import numpy as np
import pytest
from plain import cpg_model
from plain_trees import CHAIN
from scipy.optimize import minimize

from jaxsmc import InputError, SamplerWarning, fit_model, io, models, simulate, trees
from jaxsmc.inference.fitting.tree_objective import TreeLikelihood
from jaxsmc.inference.queries import local_context, tree_query

KEY, MODEL = jax.random.key(0), cpg_model()
EXACTLY = {"method": "exact", "root_transitions": CHAIN}
TREE = io.read_tree("((a,b,c),d)r;")
TRIPLE = "((a,b),c)r;"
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


@pytest.mark.parametrize(
    "mistake",
    [{"free": ["omega"]}, {"method": "best"}, {"tolerance": 0}, {"model": "cpg"}, {"key": 0}],
    ids=lambda mistake: next(iter(mistake)),
)
def test_a_mistake_gives_the_same_error_as_with_pairs(mistake):
    arguments = {"key": KEY, "model": MODEL} | mistake
    with pytest.raises(InputError) as with_pairs:
        fit_model(pairs=[("ACG", "ATG")] * 2, **arguments)
    with pytest.raises(InputError) as with_trees:
        trees.fit(tree=[TREE] * 2, sequences=ROWS, **arguments)
    assert str(with_trees.value) == str(with_pairs.value)


def simulated_rows(model):
    """For ``TRIPLE``."""
    keys = jax.random.split(KEY, 4)
    root = "".join(np.random.default_rng(0).choice(list("ACGT"), 300))
    inner = simulate(keys[0], model, root, 0.04)
    tips = [simulate(key, model, inner, 0.06) for key in keys[1:3]]
    return {"r": root, "a": tips[0], "b": tips[1], "c": simulate(keys[3], model, root, 0.08)}


@pytest.mark.statistical
def test_a_parameter_at_its_bound_is_named_and_the_other_keeps_its_error():
    rows = simulated_rows(cpg_model(kappa=1e6))  # They have only transitions.
    held = trees.fit(KEY, cpg_model(2, 1e6), TRIPLE, rows, free=["strength"])
    error = held.standard_errors["strength"]
    for kappa in (2, 1e6):
        with pytest.warns(SamplerWarning, match=r"^base.kappa ran to its bound, infinity"):
            fit = trees.fit(KEY, cpg_model(2, kappa), TRIPLE, rows, free=["strength", "kappa"])
        assert fit.standard_errors["base.kappa"] == np.inf
        assert abs(fit.parameters["strength"] - held.parameters["strength"]) < 0.2 * error
        assert fit.standard_errors["strength"] == pytest.approx(error, rel=0.05)


@pytest.mark.statistical
def test_the_noise_of_few_particles_gives_an_overall_rate_no_error_bar():
    model, rows = models.cpg(7.0), simulated_rows(models.cpg(7.0))
    alone = trees.fit(KEY, model, TRIPLE, rows, free=["strength"])
    errors = []
    for key in jax.random.split(KEY, 8):
        fit = trees.fit(key, model, TRIPLE, rows, free=["strength", "rate"], num_particles=64)
        assert fit.standard_errors["base.rate"] == np.inf
        errors.append(fit.standard_errors["strength"])
    noise = np.std(errors, ddof=1) / np.sqrt(len(errors))
    assert abs(np.mean(errors) - alone.standard_errors["strength"]) < 4 * noise < 0.2 * errors[0]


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
