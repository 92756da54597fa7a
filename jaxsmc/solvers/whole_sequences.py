"""The chain on all the sequences of a few sites, and exp(T Q) on it by uniformization.

A state is a number with one digit for each site, the first the highest.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxsmc.backend.loops import repeat
from jaxsmc.errors import InputError
from jaxsmc.models.base import NOT_FINITE, Model
from jaxsmc.solvers.numerics import Data, residues_at

MAX_STATES = 2**20
_STEP = 16.0  # expected events in one step of the series
_MOST_TERMS = 96
_MOST_STEPS = 2**14
_TRACED_STEPS = 16

Rates = Float[Array, "site new state"]


def check_states(length: int, size: int, alternative: str) -> None:
    """Refuse more sequences than memory would hold."""
    if length * math.log2(size) > math.log2(MAX_STATES):
        digits = length * math.log10(size) + math.log10(8 * size * length / 2**30)
        raise InputError(
            f"{length} sites have {size}**{length} states, above the limit of "
            f"{MAX_STATES:,}, and would need about 1e{digits:.0f} GiB; use {alternative}."
        )


@jax.jit
def state_rates(model: Model, sites: Data, contexts: Data) -> Rates:
    """``contexts`` count along ``sites``."""
    rates, size = model.rate_function(), len(model.alphabet)
    places = size ** np.arange(len(sites) - 1, -1, -1, dtype=np.int32)

    def of_site(index: Array) -> Array:
        def of_state(state: Array) -> Array:
            residues = state // places % size
            return rates(sites[index], residues[index], residues_at(residues, contexts[index]))

        return jax.vmap(of_state, out_axes=1)(jnp.arange(size ** len(sites), dtype=jnp.int32))

    return lax.map(of_site, jnp.arange(len(sites), dtype=jnp.int32))


def wide_rates(model: Model, sites: Data, contexts: Data) -> Rates:
    """The same in float64, which must be enabled, and checked."""
    rates = state_rates(jax.tree.map(_widen, model), sites, contexts)
    if not np.isfinite(rates).all():
        raise InputError(NOT_FINITE)
    return rates


def _widen(leaf: Any) -> Any:
    array = np.asarray(leaf)
    return array.astype(np.float64) if array.dtype.kind == "f" else leaf


def flow(rates: Rates, vector: Array, diagonal: Array, *, up: bool = False) -> Array:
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
    rates: Rates, vector: Array, time: Array, *, traced: bool, up: bool = False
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
