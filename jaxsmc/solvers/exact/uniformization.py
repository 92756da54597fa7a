"""exp(T Q) on all the sequences of a few sites by uniformization, and from it a pair's log p.

A state is a number with one digit for each site, the first the highest.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxsmc.backend.jax_internals import is_traced, outside_trace
from jaxsmc.backend.loops import repeat
from jaxsmc.data.pair import Pair
from jaxsmc.errors import InputError
from jaxsmc.models.base import NOT_FINITE, Model
from jaxsmc.solvers.autodiff import (
    in_domain,
    nan_unless,
)
from jaxsmc.solvers.numerics import Data, residues_at

MAX_STATES = 2**20
_STEP = 16.0  # expected events in one step of the series
_MOST_TERMS = 96  # enough for a step of that many events
_MOST_STEPS = 2**14  # A longer time is surely in the wrong units.
_TRACED_STEPS = 16  # Reverse mode needs a fixed number, and keeps a vector for each.

StateRates = Float[Array, "site new state"]


def check_states(length: int, size: int, alternative: str) -> None:
    """Refuse more sequences than memory would hold."""
    if length * math.log2(size) > math.log2(MAX_STATES):
        digits = length * math.log10(size) + math.log10(8 * size * length / 2**30)
        raise InputError(
            f"{length} sites have {size}**{length} states, above the limit of "
            f"{MAX_STATES:,}, and would need about 1e{digits:.0f} GiB; use {alternative}."
        )


@jax.jit
def state_rates(model: Model, sites: Data, contexts: Data) -> StateRates:
    """``contexts`` count along ``sites``."""
    rates, size = model.rate_function(), len(model.alphabet)
    places = size ** np.arange(len(sites) - 1, -1, -1, dtype=np.int32)

    def of_site(index: Array) -> Array:
        def of_state(state: Array) -> Array:
            residues = state // places % size
            return rates(sites[index], residues[index], residues_at(residues, contexts[index]))

        return jax.vmap(of_state, out_axes=1)(jnp.arange(size ** len(sites), dtype=jnp.int32))

    return lax.map(of_site, jnp.arange(len(sites), dtype=jnp.int32))


def wide_rates(model: Model, sites: Data, contexts: Data) -> StateRates:
    """The same in float64, which must be enabled, and checked."""
    rates = state_rates(jax.tree.map(_widen, model), sites, contexts)
    if not np.isfinite(rates).all():
        raise InputError(NOT_FINITE)
    return rates


def _widen(leaf: Any) -> Any:
    array = np.asarray(leaf)
    return array.astype(np.float64) if array.dtype.kind == "f" else leaf


def flow(rates: StateRates, vector: Array, diagonal: Array, *, up: bool = False) -> Array:
    """Multiply by Q, with this diagonal: a row of mass, or ``up`` a column of likelihood."""
    length, size, _ = rates.shape
    total = diagonal * vector
    for site in range(length):
        table = rates[site].reshape(size, size**site, size, -1)
        if up:
            reached = vector.reshape(size**site, size, 1, -1).swapaxes(0, 1)
            total += (table * reached).sum(0).ravel()
        else:
            total += (table * vector.reshape(1, *table.shape[1:])).sum(2).swapaxes(0, 1).ravel()
    return total


def propagate(
    rates: StateRates, vector: Array, time: Array, *, traced: bool, up: bool = False
) -> tuple[Float[Array, "state"], Float[Array, ""]]:
    """Multiply by exp(T Q). Returns a vector and the log of its factor; NaN if T is too long."""
    leave = rates.sum((0, 1))
    fastest = lax.stop_gradient(leave.max())
    needed = jnp.maximum(jnp.ceil(lax.stop_gradient(time) * fastest / _STEP), 1)
    span = time / needed
    # The Poisson tail is then below 1e-14, even after the jumps that the other end requires.
    events = lax.stop_gradient(fastest * span)
    terms = jnp.minimum(events + 7 * jnp.sqrt(events) + 12 + 3 * len(rates), _MOST_TERMS)
    terms = terms.astype(jnp.int32)

    def step(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        vector, log_scale = state

        def add_term(index: Array, total: Array) -> Array:
            moved = flow(rates, total, fastest - leave, up=up)
            return vector + moved * span / (terms - index).astype(vector.dtype)

        total = repeat(terms, _MOST_TERMS, add_term, vector, differentiable=traced)
        scale = jnp.where(total.sum() > 0, total.sum(), 1.0)
        return total / scale, log_scale + jnp.log(scale) - fastest * span

    most = _TRACED_STEPS if traced else _MOST_STEPS
    count = jnp.where(needed <= most, needed, 0).astype(jnp.int32)
    start = (vector, jnp.zeros_like(time))
    vector, log_scale = repeat(count, most, step, start, differentiable=traced)
    spoilt = jnp.where((needed <= most) & (time >= 0), 1.0, jnp.nan)
    return vector * spoilt, log_scale * spoilt


def pair_log_likelihood(model: Model, pair: Pair, time: Any) -> Any:
    """A float in float64, or under a JAX transformation an array."""
    free = np.flatnonzero(pair.start >= 0).astype(np.int32)
    check_states(len(free), len(model.alphabet), "jaxsmc.estimate")
    if not len(free):
        return 0.0 * time
    rank = np.append(np.where(pair.start >= 0, np.cumsum(pair.start >= 0) - 1, -1), -1)
    arrays = (free, rank[pair.contexts[free]].astype(np.int32))
    ends = (pair.start[free], pair.allowed[free])
    if is_traced((model, time)):
        time = jnp.asarray(time, float)
        value = _solve(state_rates(model, *arrays), *ends, time, traced=True)
        return nan_unless(in_domain(model, time), value, time)
    with jax.enable_x64(), outside_trace():
        value = float(_solve(wide_rates(model, *arrays), *ends, np.float64(time), traced=False))
    if math.isnan(value):
        raise InputError(f"time = {time:g} is too long for these rates; check its units.")
    return value


@jax.jit(static_argnames="traced")
def _solve(rates: StateRates, start: Array, allowed: Array, time: Array, *, traced: bool) -> Array:
    length, size, num_states = rates.shape
    places = size ** np.arange(length - 1, -1, -1, dtype=np.int32)
    digits = jnp.arange(num_states, dtype=jnp.int32)[None] // places[:, None] % size
    mass = jnp.all(digits == start[:, None], 0).astype(rates.dtype)
    mass, log_scale = propagate(rates, mass, time, traced=traced)
    agrees = jnp.take_along_axis(allowed, digits, 1).all(0)
    return jnp.log(jnp.sum(jnp.where(agrees, mass, 0.0))) + log_scale
