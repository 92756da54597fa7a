"""Loops and branches in compiled code, in a form for each kind of device."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

_State = TypeVar("_State")


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Loops:
    """How compiled code goes through blocks and slots. The defaults suit a CPU."""

    # Whether loops run through their padding too. An accelerator waits for the host at each turn
    # of a loop that stops on the data, which costs it more than the idle turns do.
    fixed: bool = False
    lanes: int = 1  # blocks drawn or scored in one kernel
    span: int = 1  # blocks that the sweep weighs side by side, before it may resample
    substeps: int = 1  # of the backward equation between two grid points, if the loops are fixed
    uniformization: bool = False  # whether a pair's paths are drawn that way, and not from hazards


def repeat(
    count: Array | np.ndarray | int,
    limit: int,
    body: Callable[[Array, _State], _State],
    state: _State,
    *,
    differentiable: bool = False,
    fixed: bool = False,
    going: Callable[[_State], Array] | None = None,
) -> _State:
    """Run ``body`` for the indices below ``count``, or until the state is no longer ``going``.

    A ``fixed`` loop runs for all indices below ``limit``, so its body must do no harm once it
    could have stopped. A ``differentiable`` loop, for reverse mode, also takes ``limit`` turns.
    """
    if not differentiable and not fixed:
        if going is None:
            return lax.fori_loop(jnp.int32(0), count, body, state)
        return lax.while_loop(
            lambda carry: (carry[0] < count) & going(carry[1]),
            lambda carry: (carry[0] + 1, body(*carry)),
            (jnp.int32(0), state),
        )[1]

    def step(state: _State, index: Array) -> tuple[_State, None]:
        if fixed:
            return body(index, state), None
        return lax.cond(index < count, body, lambda _, state: state, index, state), None

    indices = jnp.arange(limit, dtype=jnp.int32)
    return lax.scan(jax.checkpoint(step) if differentiable else step, state, indices)[0]


def over_rows(function: Callable[[Any], _State], rows: Any, *, fixed: bool) -> _State:
    """Map over a short first axis: in turn on a CPU, and side by side if the loops are fixed."""
    return jax.vmap(function)(rows) if fixed else lax.map(function, rows)


def once_if(needed: Array | np.ndarray, compute: Callable[[], _State]) -> _State:
    """``compute()``, or else zeros. XLA fuses nothing out of a branch, and would otherwise hash a
    random number again inside every look-up that it leads to."""
    traced = jax.jit(compute)
    return lax.cond(needed, traced, lambda: jax.tree.map(jnp.zeros_like, traced.eval_shape()))
