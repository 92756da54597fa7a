"""All pure functions share one guard: NaN in the value and its derivatives, with the cause."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from plain import cpg_model

import jaxsmc
from jaxsmc.solvers.autodiff import WithGradients, from_own_gradients

KEY, MODEL = jax.random.key(0), cpg_model()
PAIRS = [("ACG", "ATG"), ("CGT", "CAT")]
TREE, ROWS = "(a:0.1,b:0.2)r;", {"r": "ACG", "a": "ATG", "b": "ACA"}
long = pytest.mark.statistical


def of_batch(**options):
    function = jaxsmc.batch_log_likelihood_fn(
        MODEL, PAIRS, max_time=[0.3, 0.2], has_aux=True, **options
    )
    return function, np.float32([0.25, 0.1]), np.float32([0.25, 0.25]), [False, True]


def of_tree(**options):
    function = jaxsmc.trees.log_likelihood_fn(MODEL, TREE, ROWS, has_aux=True, **options)
    return function, np.float32([0, 0.1, 0.2]), np.float32([0, 0.1, -0.2]), True


@pytest.mark.parametrize(
    ("build", "options"),
    [
        pytest.param(of_tree, {"method": "exact"}, id="tree-exact"),
        pytest.param(of_tree, {}, id="tree-windows", marks=long),
        pytest.param(of_tree, {"num_particles": 256}, id="tree-particles", marks=long),
        pytest.param(of_batch, {}, id="batch-windows"),
        pytest.param(of_batch, {"num_particles": 256}, id="batch-particles", marks=long),
    ],
)
def test_a_nan_reaches_the_derivatives_and_has_its_cause(build, options):
    function, times, bad_times, spoilt = build(**options)

    @jax.jit
    def run(times, model):
        values, pull_back, validity = jax.vjp(
            lambda times: function(KEY, times, model), times, has_aux=True
        )
        return values, pull_back(jnp.ones_like(values))[0], validity

    values, slopes, validity = run(times, MODEL)
    assert np.isfinite(values).all() and np.isfinite(slopes).all()
    assert not np.any(validity[1:])
    assert np.all((validity.standard_error > 0) == ("num_particles" in options))

    values, slopes, validity = run(bad_times, MODEL)
    assert np.isnan(values).tolist() == validity.bad_time.tolist() == spoilt
    assert np.isnan(slopes[-1]) and not np.any(validity[2:])

    values, slopes, validity = run(times, jax.tree.map(np.negative, MODEL))
    assert np.isnan(values).all() and np.isnan(slopes[-1])
    assert validity.bad_parameters.all() and not np.any([validity.bad_time, validity.outgrown])


@pytest.mark.parametrize("axis", [1, None], ids=["a value for each time", "one for all"])
def test_the_derivative_rule_gives_first_and_second_derivatives(axis):
    def plain(table, times):
        return jnp.sin(times[:, None] * table[None] ** 2).sum(axis)

    def solve(table, times, plan, *, in_table, fixed):
        slopes = jax.grad(lambda times: plain(table, times).sum())(times)
        gradients = jax.jacobian(plain)(table, times) if in_table else None
        return WithGradients(plain(table, times), gradients, slopes)

    def derivatives(function):
        def total(table, times):
            return jnp.sum(function(table, times) ** 2)

        orders = (jax.grad(total, 0), jax.grad(total, 1), jax.hessian(total, (0, 1)))
        every = jax.jit(lambda *point: [order(*point) for order in orders])
        return jax.tree.leaves(every(np.float32([0.3, 1.1, 0.7]), np.float32([0.4, 0.9])))

    ruled = from_own_gradients(solve)
    found = derivatives(lambda table, times: ruled(table, times, None))
    for own, expected in zip(found, derivatives(plain), strict=True):
        np.testing.assert_allclose(own, expected, rtol=1e-4)
