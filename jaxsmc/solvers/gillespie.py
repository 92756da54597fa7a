"""Descendants drawn from a model, by Gillespie's algorithm."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxsmc.errors import InputError
from jaxsmc.models.base import NOT_FINITE, Model
from jaxsmc.paths.sites import Sites
from jaxsmc.solvers.keys import as_key, new_seed
from jaxsmc.solvers.numerics import as_float, residues_at
from jaxsmc.solvers.programs import program
from jaxsmc.solvers.seam import Query
from jaxsmc.solvers.smc.kernel.density import leave_in_x
from jaxsmc.solvers.smc.planning.plan import pose_problem

_MOST_JUMPS = 1e8


def evolve(query: Query, time: float) -> Int[np.ndarray, "site"]:
    """The residues that x has become after ``time``."""
    model, random = query.model, query.random()
    problem = pose_problem(model, query.pair)
    expected = time * float(problem.survey.leave.sum())
    if expected > _MOST_JUMPS:
        raise InputError(
            f"time = {time:g} means about {expected:.1g} substitutions, above the limit of "
            f"{_MOST_JUMPS:g}; check its units."
        )
    residues, pieces = problem.sites.start, int(expected // 1000) + 1
    for _ in range(pieces):  # Short spans keep the sum of waiting times accurate in float32.
        sites = problem.sites._replace(start=residues)
        residues, finite = _evolve(new_seed(random), model, sites, as_float(time / pieces))
        if not finite:
            raise InputError(NOT_FINITE)
    return np.asarray(residues)[: len(query.pair.start)]


class _State(NamedTuple):
    """The leaving rates stand in a square with its row sums, so that a jump costs sqrt(sites)."""

    num_jumps: Int[Array, ""]
    now: Float[Array, ""]
    residues: Int[Array, "site"]
    leave: Float[Array, "row column"]
    row_sums: Float[Array, "row"]


@program
def _evolve(seed: Array, model: Model, sites: Sites, time: Array) -> tuple[Array, Array]:
    """The residues after ``time``, and whether every rate on the way was finite."""
    key, rates, length = as_key(seed), model.rate_function(), len(sites.start)
    width = math.ceil(math.sqrt(length))

    def rates_at(residues: Array, site: Array) -> Array:
        own = residues_at(residues, site)
        found = rates(site, jnp.maximum(own, 0), residues_at(residues, sites.contexts[site]))
        return jnp.where(own < 0, 0.0, found)

    def uniforms(state: _State) -> Array:
        return jax.random.uniform(jax.random.fold_in(key, state.num_jumps), (4,), time.dtype)

    def next_time(state: _State) -> Array:
        return state.now - jnp.log1p(-uniforms(state)[0]) / state.row_sums.sum()

    def jump(state: _State) -> _State:
        _, for_row, for_site, for_residue = uniforms(state)
        row = _pick(state.row_sums, for_row)
        site = row * width + _pick(state.leave[row], for_site)
        residues = state.residues.at[site].set(_pick(rates_at(state.residues, site), for_residue))
        affected = jnp.where(sites.affected[site] < 0, site, sites.affected[site])
        rows, columns = jnp.divmod(affected, width)
        leaving = jax.vmap(rates_at, (None, 0))(residues, affected).sum(1)
        leave = state.leave.at[rows, columns].set(leaving)
        row_sums = state.row_sums.at[rows].set(leave[rows].sum(1))
        return _State(state.num_jumps + 1, next_time(state), residues, leave, row_sums)

    leave = jnp.pad(leave_in_x(model, sites), (0, width**2 - length)).reshape(width, width)
    last = lax.while_loop(
        lambda state: (next_time(state) < time) & jnp.isfinite(state.row_sums.sum()),
        jump,
        _State(jnp.int32(0), jnp.zeros_like(time), jnp.asarray(sites.start), leave, leave.sum(1)),
    )
    return last.residues, jnp.isfinite(last.row_sums.sum())


def _pick(weights: Array, uniform: Array) -> Array:
    totals = jnp.cumsum(weights)
    passed = (totals >= uniform * totals[-1]) & (weights > 0)
    return jnp.where(passed.any(), passed.argmax(), weights.argmax()).astype(jnp.int32)
