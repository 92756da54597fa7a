"""What all pure functions share: when they are NaN and why, and the rule for their derivatives.

Compiled code cannot raise an error, so a function that is called outside its domain gives NaN in
its value and in all its derivatives. ``explain`` then names the cause.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxsmc.backend.jax_internals import is_symbolic_zero
from jaxsmc.models.base import Model, named_parameters
from jaxsmc.solvers.numerics import Data


class SamplerState(NamedTuple):
    """What only the sampler knows of a value."""

    standard_error: Float[Data, "..."]
    extinct: Bool[Data, "..."]


NOT_SAMPLED = SamplerState(np.zeros((), np.float32), np.zeros((), bool))


class Validity(NamedTuple):
    """Each field has the shape of the value, which is NaN just where one of the flags is set."""

    standard_error: Float[Array, "..."]  # from this call's particles alone; 0 for windows
    bad_time: Bool[Array, "..."]  # outside 0 to max_time; on a tree, negative or not finite
    bad_parameters: Bool[Array, "..."]  # negative or not finite
    outgrown: Bool[Array, "..."]  # so far from the plan that the function must be built again
    extinct: Bool[Array, "..."]  # zero rates ruled out every sampled path


def in_domain(model: Model, times: Array, longest: Data | float = np.inf) -> Bool[Array, "..."]:
    """For each time, whether it and the model's parameters are possible."""
    return _times_in_range(times, longest) & has_valid_signs(model)


def has_valid_signs(model: Model) -> Bool[Array, ""]:
    valid = jnp.asarray(True)
    for _, leaf, signed in named_parameters(model):
        valid &= signed | jnp.all(leaf >= 0)
    return valid


def _times_in_range(times: Array, longest: Data | float) -> Bool[Array, "..."]:
    return (times >= 0) & (times <= longest) & (times < jnp.inf)


def nan_unless(valid: Array, value: Array, times: Array) -> Array:
    """The value where it is valid. Elsewhere it is NaN, and so are its derivatives.

    ``jnp.where`` would give derivatives of zero. The second term reaches the ``times`` even if
    the value was computed at others, in place of invalid ones.
    """
    factor = jnp.where(valid, 1.0, jnp.nan)
    return value * factor + (factor - 1) * _by_value(times, value).sum(-1)


def explain(
    value: Array, sampled: SamplerState, model: Model, times: Array, longest: Data | float
) -> Validity:
    """Name the causes of a NaN, the simplest first."""
    failed, usable = jnp.isnan(value), has_valid_signs(model)
    for leaf in jax.tree.leaves(model):
        usable &= jnp.all(jnp.isfinite(leaf))
    bad_time = failed & ~_by_value(_times_in_range(times, longest), value).all(-1)
    bad_parameters = failed & ~usable
    otherwise = failed & ~bad_time & ~bad_parameters
    extinct = otherwise & sampled.extinct
    error = lax.stop_gradient(jnp.where(failed, jnp.nan, sampled.standard_error))
    return Validity(
        standard_error=error.astype(value.dtype),
        bad_time=bad_time,
        bad_parameters=bad_parameters,
        outgrown=otherwise & ~extinct,
        extinct=extinct,
    )


def _by_value(array: Array, value: Array) -> Array:
    """With all that belongs to one value on the last axis: a pair's time, or a tree's lengths."""
    return array.reshape(*value.shape, -1)


class WithGradients(NamedTuple):
    """Values, each with its gradients. The arrays begin with the axes of the values."""

    values: Array
    in_table: Array | None  # None unless it was asked for
    in_times: Array  # shaped like the times, each of which bears on one value


def from_own_gradients(solve: Callable[..., WithGradients]) -> Callable[..., Array]:
    """Make ``f(table, times, plan)`` of a solver that works out its own first derivatives.

    ``solve(table, times, plan, *, in_table, fixed)`` gives the gradient in the table of rates only
    if ``in_table``, since that costs most. Its loops may stop early, which JAX cannot reverse, so
    higher derivatives differentiate it with ``fixed`` loops.
    """

    @functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
    def with_gradients(in_table: bool, table: Array, times: Array, plan: Any) -> WithGradients:
        return solve(table, times, plan, in_table=in_table, fixed=False)

    @with_gradients.defjvp
    def higher_derivatives(in_table: bool, primals: Any, tangents: Any) -> Any:
        def whole(table: Array, times: Array) -> WithGradients:
            return solve(table, times, primals[2], in_table=in_table, fixed=True)

        return jax.jvp(whole, primals[:2], tangents[:2])

    @jax.custom_jvp
    def values(table: Array, times: Array, plan: Any) -> Array:
        return with_gradients(False, table, times, plan).values

    @functools.partial(values.defjvp, symbolic_zeros=True)
    def first_derivatives(primals: Any, tangents: Any) -> tuple[Array, Array]:
        table_step, time_step, _ = tangents
        found = with_gradients(not is_symbolic_zero(table_step), *primals)
        change = jnp.zeros_like(found.values)
        if not is_symbolic_zero(time_step):
            change += _by_value(found.in_times * time_step, change).sum(-1)
        if found.in_table is not None:
            gradients = _by_value(found.in_table, change)
            change += jnp.matmul(gradients, table_step.ravel(), precision=lax.Precision.HIGHEST)
        return found.values, change

    return values
