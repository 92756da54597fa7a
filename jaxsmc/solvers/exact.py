"""The exact likelihood of a short pair, by uniformization on all its sequences."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxsmc.errors import InputError
from jaxsmc.models.base import NOT_FINITE, Model, is_traced
from jaxsmc.paths.pair import Pair
from jaxsmc.solvers.numerics import repeat, residues_at

MAX_STATES = 2**20
_STEP = 16.0  # expected events in one step of the series
_MOST_TERMS = 96
_MOST_STEPS = 2**14
_TRACED_STEPS = 16


def solve_exactly(model: Model, pair: Pair, time: Any) -> Any:
    """A float in float64, or under a JAX transformation an array."""
    free = np.flatnonzero(pair.start >= 0).astype(np.int32)
    size = len(model.alphabet)
    if len(free) * math.log2(size) > math.log2(MAX_STATES):
        digits = len(free) * math.log10(size) + math.log10(8 * size * len(free) / 2**30)
        raise InputError(
            f"{len(free)} sites have {size}**{len(free)} states, above the limit of "
            f"{MAX_STATES:,}, and would need about 1e{digits:.0f} GiB; use jaxsmc.estimate."
        )
    if not len(free):
        return 0.0 * time
    rank = np.append(np.where(pair.start >= 0, np.cumsum(pair.start >= 0) - 1, -1), -1)
    arrays = (free, rank[pair.contexts[free]].astype(np.int32))
    ends = (pair.start[free], pair.allowed[free])
    if is_traced((model, time)):
        return _solve(_rates(model, *arrays), *ends, jnp.asarray(time, float), traced=True)
    with jax.enable_x64(), jax.core.eval_context():
        wide = jax.tree.map(_widen, model)
        rates = _rates(wide, *arrays)
        if not np.isfinite(rates).all():
            raise InputError(NOT_FINITE)
        value = float(_solve(rates, *ends, np.float64(time), traced=False))
    if math.isnan(value):
        raise InputError(f"time = {time:g} is too long for these rates; check its units.")
    return value


def _widen(leaf: Any) -> Any:
    array = np.asarray(leaf)
    return array.astype(np.float64) if array.dtype.kind == "f" else leaf


@jax.jit
def _rates(model: Model, sites: Array, contexts: Array) -> Float[Array, "site new state"]:
    """A state is a number with one digit for each site, the first the highest."""
    rates, size = model.rate_function(), len(model.alphabet)
    places = size ** np.arange(len(sites) - 1, -1, -1, dtype=np.int32)

    def of_site(index: Array) -> Array:
        def of_state(state: Array) -> Array:
            residues = state // places % size
            return rates(sites[index], residues[index], residues_at(residues, contexts[index]))

        return jax.vmap(of_state, out_axes=1)(jnp.arange(size ** len(sites), dtype=jnp.int32))

    return lax.map(of_site, jnp.arange(len(sites), dtype=jnp.int32))


@jax.jit(static_argnames="traced")
def _solve(rates: Array, start: Array, allowed: Array, time: Array, *, traced: bool) -> Array:
    length, size, num_states = rates.shape
    leave = rates.sum((0, 1))
    fastest = lax.stop_gradient(leave.max())
    needed = jnp.maximum(jnp.ceil(lax.stop_gradient(time) * fastest / _STEP), 1)
    span = time / needed
    # The Poisson tail is then below 1e-14, even after the jumps that y requires.
    events = lax.stop_gradient(fastest * span)
    terms = jnp.minimum(events + 7 * jnp.sqrt(events) + 12 + 3 * length, _MOST_TERMS).astype(
        jnp.int32
    )

    def flow(mass: Array) -> Array:
        total = (fastest - leave) * mass
        for site in range(length):
            outflow = (rates[site] * mass[None]).reshape(size, size**site, size, -1)
            total += outflow.sum(2).swapaxes(0, 1).ravel()
        return total

    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        mass, log_scale = state

        def add_term(index: Array, total: Array) -> Array:
            return mass + flow(total) * span / (terms - index).astype(mass.dtype)

        total = repeat(terms, _MOST_TERMS, add_term, mass, differentiable=traced)
        return total / total.sum(), log_scale + jnp.log(total.sum()) - fastest * span

    places = size ** np.arange(length - 1, -1, -1, dtype=np.int32)
    digits = jnp.arange(num_states, dtype=jnp.int32)[None] // places[:, None] % size
    state = (jnp.all(digits == start[:, None], 0).astype(rates.dtype), jnp.zeros_like(time))
    most = _TRACED_STEPS if traced else _MOST_STEPS
    count = jnp.where(needed <= most, needed, 0).astype(jnp.int32)
    mass, log_scale = repeat(
        count, most, lambda _, state: step(state), state, differentiable=traced
    )
    agrees = jnp.take_along_axis(allowed, digits, 1).all(0)
    value = jnp.log(jnp.sum(jnp.where(agrees, mass, 0.0))) + log_scale
    return value * jnp.where((needed <= most) & (time >= 0), 1.0, jnp.nan)
