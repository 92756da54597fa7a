"""Descendants drawn from a model, by Gillespie's algorithm."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxsmc.backend.keys import folded_key
from jaxsmc.backend.programs import program
from jaxsmc.data.pair import Pair
from jaxsmc.data.sites import Sites, is_packed, make_sites, round_up
from jaxsmc.errors import InputError
from jaxsmc.models.base import NOT_FINITE, Model
from jaxsmc.solvers.autodiff import (
    has_valid_signs,
)
from jaxsmc.solvers.numerics import as_float, leave_in_x, residues_at

FAILED = -2  # no residue, so that whatever reads it refuses
_MOST_JUMPS = 1e8  # A time that needs more is surely in the wrong units.
_JUMPS_A_SPAN = 1000  # Short spans keep the sum of waiting times accurate in float32.
# Sequences are padded to at least these lengths, so that they share programs.
_LEAST_PACKED_SITES = 512
_LEAST_OTHER_SITES = 16


def evolve(words: np.ndarray, model: Model, pair: Pair, time: float) -> Int[np.ndarray, "site"]:
    """The residues that x has become after ``time``."""
    residues, expected = _evolve(words, model, _padded(model, pair), as_float(time))
    if np.asarray(residues)[0] == FAILED:
        if not float(expected) > _MOST_JUMPS:
            raise InputError(NOT_FINITE)
        raise InputError(
            f"time = {time:g} means about {float(expected):.1g} substitutions, above the limit of "
            f"{_MOST_JUMPS:g}; check its units."
        )
    return np.asarray(residues)[: len(pair.start)]


def evolve_traced(
    words: Array, model: Model, pair: Pair, start: Int[Array, "site"], time: Array
) -> Int[Array, "site"]:
    """The same under a JAX transformation, from ``start``. A fault gives ``FAILED`` everywhere."""
    sites = _padded(model, pair)
    sites = sites._replace(start=jnp.asarray(sites.start).at[: len(start)].set(start))
    valid = jnp.all((start >= -1) & (start < len(model.alphabet))) & has_valid_signs(model)
    arguments = lax.stop_gradient((model, sites, jnp.where(valid, time, jnp.nan)))
    return _evolve(words, *arguments)[0][: len(start)]


def _padded(model: Model, pair: Pair) -> Sites:
    least = _LEAST_PACKED_SITES if is_packed(model) else _LEAST_OTHER_SITES
    return make_sites(model, pair, round_up(len(pair.start), least))


class _Sequence(NamedTuple):
    """The leaving rates stand in a square with its row sums, so that a jump costs sqrt(sites)."""

    num_jumps: Int[Array, ""]
    now: Float[Array, ""]
    residues: Int[Array, "site"]
    leave: Float[Array, "row column"]
    row_sums: Float[Array, "row"]


@program
def _evolve(words: Array, model: Model, sites: Sites, time: Array) -> tuple[Array, Array]:
    """The residues after ``time``, and the substitutions expected at x's rates."""
    key, total = folded_key(words), leave_in_x(model, sites).sum()
    expected = jnp.where(jnp.isfinite(total), time * total, jnp.nan)
    sound = (time >= 0) & (expected <= _MOST_JUMPS)
    count = jnp.where(sound, expected // _JUMPS_A_SPAN + 1, 0)
    step = jnp.where(sound, time / count, 0)  # Under vmap, a loop runs even where it has no turn.

    def span(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        begun = sites._replace(start=carry[0])
        residues, finite = _span(jax.random.fold_in(key, number), model, begun, step)
        return residues, carry[1] & finite

    residues, sound = lax.fori_loop(
        jnp.int32(0), count.astype(jnp.int32), span, (sites.start, sound)
    )
    return jnp.where(sound, residues, FAILED), expected


def _span(key: Array, model: Model, sites: Sites, time: Array) -> tuple[Array, Array]:
    """The residues after ``time``, and whether every rate on the way was finite."""
    rates, length = model.rate_function(), len(sites.start)
    width = math.ceil(math.sqrt(length))

    def rates_at(residues: Array, site: Array) -> Array:
        own = residues_at(residues, site)
        found = rates(site, jnp.maximum(own, 0), residues_at(residues, sites.contexts[site]))
        return jnp.where(own < 0, 0.0, found)

    def uniforms(state: _Sequence) -> Array:
        return jax.random.uniform(jax.random.fold_in(key, state.num_jumps), (4,), time.dtype)

    def next_time(state: _Sequence) -> Array:
        return state.now - jnp.log1p(-uniforms(state)[0]) / state.row_sums.sum()

    def jump(state: _Sequence) -> _Sequence:
        _, for_row, for_site, for_residue = uniforms(state)
        row = _pick(state.row_sums, for_row)
        site = row * width + _pick(state.leave[row], for_site)
        residues = state.residues.at[site].set(_pick(rates_at(state.residues, site), for_residue))
        affected = jnp.where(sites.affected[site] < 0, site, sites.affected[site])
        rows, columns = jnp.divmod(affected, width)
        leaving = jax.vmap(rates_at, (None, 0))(residues, affected).sum(1)
        leave = state.leave.at[rows, columns].set(leaving)
        row_sums = state.row_sums.at[rows].set(leave[rows].sum(1))
        return _Sequence(state.num_jumps + 1, next_time(state), residues, leave, row_sums)

    leave = jnp.pad(leave_in_x(model, sites), (0, width**2 - length)).reshape(width, width)
    last = lax.while_loop(
        lambda state: (next_time(state) < time) & jnp.isfinite(state.row_sums.sum()),
        jump,
        _Sequence(
            jnp.int32(0), jnp.zeros_like(time), jnp.asarray(sites.start), leave, leave.sum(1)
        ),
    )
    return last.residues, jnp.isfinite(last.row_sums.sum())


def _pick(weights: Array, uniform: Array) -> Array:
    totals = jnp.cumsum(weights)
    passed = (totals >= uniform * totals[-1]) & (weights > 0)
    return jnp.where(passed.any(), passed.argmax(), weights.argmax()).astype(jnp.int32)
