"""The log density of paths, at a cost that follows their jumps.

With times as shares of T, the paper's density of a path with m jumps is

    m log T - T leave(x) + sum over jumps of [log rate - T remaining (change in leaving rate)].

A jump's two terms depend only on the earlier jumps near it. They are summed by the jump's block.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxsmc.backend.loops import repeat
from jaxsmc.data.jumps import Paths
from jaxsmc.data.sites import Sites, is_packed
from jaxsmc.data.words import base_at, from_place, placed
from jaxsmc.models.base import Model, RateFunction
from jaxsmc.solvers.numerics import (
    lookup,
    residues_at,
    row,
    safe_log,
    vmap_all,
    with_row,
)
from jaxsmc.solvers.smc.kernel.rates import tabulate_windows

SLOT_STEP = 4  # slots compared in one kernel; every capacity is a multiple


class Terms(NamedTuple):
    log_rates: Float[Array, "*block particle"]  # summed over the jumps
    leave: Float[Array, "*block particle"]  # the mean leaving rate over time, less x's
    # On a tree, each jump's change in the leaving rate, which the branches below it share.
    shifts: Float[Array, "*block slot particle"] | None = None
    # On a tree, the part of ``leave`` that jumps in the next block may take back.
    pending: Float[Array, "*block particle"] | None = None


def no_terms(paths: Paths) -> Terms:
    nothing = jnp.zeros_like(paths.remaining[..., 0, :])
    if paths.branches is None:
        return Terms(nothing, nothing)
    return Terms(nothing, nothing, jnp.zeros_like(paths.remaining), nothing)


class JumpReader(NamedTuple):
    """How to find the residues around a jump, and its terms from them."""

    in_x: Callable[[Array], Any]  # site -> residues around it in x
    altered: Callable[[Array, Paths], Any]  # site, another jump -> what that XORs into them
    # site, residues, the jump -> its terms. A model's own reader may get a test of sites too, and
    # then counts only their leaving rates.
    terms: Callable[..., Terms]


def jump_reader(model: Model, sites: Sites, power: Array | None = None) -> JumpReader:
    """A reader for the model, or with ``power`` for the paper's gamma * phi ** power."""
    rates = model.rate_function()
    if power is not None:
        rates = _tempered(rates, model.base_rates(), power)
    if is_packed(model):
        return _packed_reader(rates, len(model.alphabet), sites)
    return _graph_reader(rates, sites)


def score_jumps(
    reader: JumpReader,
    own: Paths,
    own_counts: Int[Array, "lane particle"],
    near: Paths,
    near_counts: Int[Array, "neighbour lane particle"],
    *,
    differentiable: bool = False,
    fixed: bool = False,
) -> Terms:
    """Sum the terms of the ``own`` jumps. ``near`` holds all that can matter, those included."""
    residues_before = _all_at_once(reader, near) if fixed else _in_steps(reader, near, near_counts)

    def add_terms(slot: Array, total: Terms) -> Terms:
        jump = jax.tree.map(lambda field: row(field, slot, 1), own)
        real, site = jump.sites >= 0, jnp.maximum(jump.sites, 0)
        terms = reader.terms(site, residues_before(site, jump), jump)
        terms = jax.tree.map(lambda term: jnp.where(real, term, 0.0), terms)
        return Terms(
            total.log_rates + terms.log_rates,
            total.leave + terms.leave,
            jax.tree.map(lambda old, new: with_row(old, slot, new, 1), total.shifts, terms.shifts),
            jax.tree.map(jnp.add, total.pending, terms.pending),
        )

    return repeat(
        own_counts.max(),
        own.jumps.shape[1],
        add_terms,
        no_terms(own),
        differentiable=differentiable,
        fixed=fixed,
    )


def _altered_before(reader: JumpReader, site: Array, jump: Paths, other: Paths) -> Any:
    earlier = jnp.where(other.precede(jump), other.jumps, 0)
    return reader.altered(site, other._replace(jumps=earlier))


def _in_steps(reader: JumpReader, near: Paths, counts: Array) -> Callable[[Array, Paths], Any]:
    """The residues around a site just before a jump, from the slots that some particle fills."""
    # The occupied steps of all neighbours, as one list for one loop.
    slots = jnp.int32(near.jumps.shape[2])
    starts = np.arange(0, near.jumps.shape[2], SLOT_STEP, dtype=np.int32)
    occupied = (starts[None] < counts.max((1, 2))[:, None]).ravel()
    steps = jnp.argsort(~occupied).astype(jnp.int32) * SLOT_STEP
    neighbours, firsts = lax.div(steps, slots), lax.rem(steps, slots)

    def residues_before(site: Array, jump: Paths) -> Any:
        def apply_earlier(step: Array, residues: Any) -> Any:
            neighbour, first = row(neighbours, step), row(firsts, step)
            for offset in range(SLOT_STEP):
                other = jax.tree.map(
                    lambda field, at=first + offset: row(row(field, neighbour), at, 1), near
                )
                altered = _altered_before(reader, site, jump, other)
                residues = jax.tree.map(jnp.bitwise_xor, residues, altered)
            return residues

        num_steps = occupied.sum(dtype=jnp.int32)
        return lax.fori_loop(jnp.int32(0), num_steps, apply_earlier, reader.in_x(site))

    return residues_before


def _all_at_once(reader: JumpReader, near: Paths) -> Callable[[Array, Paths], Any]:
    """The same from all slots, as one reduction."""

    def residues_before(site: Array, jump: Paths) -> Any:
        altered = functools.partial(_altered_before, reader, site, jump)
        return jax.tree.map(
            lambda residues, changes: residues ^ lax.reduce_xor(changes, (0, 1)),
            reader.in_x(site),
            jax.vmap(jax.vmap(altered, 1))(near),
        )

    return residues_before


def _tempered(rates: RateFunction, base_rates: Array, power: Array) -> RateFunction:
    def tempered(site: Array, residue: Array, context: Array) -> Array:
        gamma = base_rates[site % len(base_rates), residue]
        return gamma * (rates(site, residue, context) / jnp.where(gamma > 0, gamma, 1.0)) ** power

    return tempered


def _packed_reader(rates: RateFunction, size: int, sites: Sites) -> JumpReader:
    """The window is one word, and each rate one look-up in a table of all k-mers."""
    radius = sites.contexts.shape[1] // 2
    table, centre = tabulate_windows(rates, size, radius), 2 * radius

    def altered(site: Array, other: Paths) -> Array:
        distance = other.sites - site
        shifted = placed(other.changes, centre + distance)
        return jnp.where(jnp.abs(distance) <= 2 * radius, shifted, 0)

    def terms(site: Array, before: Array, jump: Paths, only: Any = None) -> Terms:
        after = before ^ placed(jump.changes, centre)
        new = jnp.minimum(base_at(after, centre), size - 1)
        shifts = [
            table.leave(from_place(after, place)) - table.leave(from_place(before, place))
            for place in range(centre + 1)
        ]
        if only is not None:
            shifts = [jnp.where(only(site + k - radius), one, 0.0) for k, one in enumerate(shifts)]
        log_rate = table.log_rate(from_place(before, radius), new)
        return Terms(log_rate, jump.remaining * sum(shifts[1:], shifts[0]))

    return JumpReader(lambda site: lookup(sites.window, site), altered, terms)


def _graph_reader(rates: RateFunction, sites: Sites) -> JumpReader:
    """The window lists every affected site with its context; no rate is tabulated."""
    own = jnp.arange(len(sites.start), dtype=jnp.int32)[:, None]
    with_context = jnp.concatenate([own, sites.contexts], axis=1)

    def members(site: Array) -> Int[Array, "lane particle reader member"]:
        affected = sites.affected[site]
        return jnp.where(affected[..., None] < 0, -1, with_context[affected])

    def altered(site: Array, other: Paths) -> Array:
        here = members(site) == other.sites[..., None, None]
        return jnp.where(here, other.changes[..., None, None], 0)

    def terms(site: Array, before: Array, jump: Paths, only: Any = None) -> Terms:
        places = members(site)
        after = before ^ jnp.where(
            places == site[..., None, None], jump.changes[..., None, None], 0
        )
        both = jnp.stack([before, after])
        readers = jnp.broadcast_to(jnp.maximum(places[..., 0], 0), both.shape[:-1])
        found = vmap_all(rates, 4)(readers, jnp.maximum(both[..., 0], 0), both[..., 1:])
        leave = jnp.where(both[..., 0] < 0, 0.0, found.sum(-1))
        leave = leave if only is None else jnp.where(only(readers[:1]), leave, 0.0)
        new = jnp.maximum(after[:, :, 0, :1], 0)
        rate = jnp.take_along_axis(found[0, :, :, 0], new, axis=-1, mode="clip")[..., 0]
        return Terms(safe_log(rate), jump.remaining * jnp.sum(leave[1] - leave[0], axis=-1))

    return JumpReader(lambda site: residues_at(sites.start, members(site)), altered, terms)
