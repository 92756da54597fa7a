"""The log density of paths under the model, at a cost that follows their jumps.

With times as shares of T, the paper's density of a path with m jumps (section 2.1) is

    m log T - T leave(x) + sum over jumps of [log rate - T remaining (change in leaving rate)],

where leave(x) is the total rate at which x mutates, and ``remaining`` is the share of T after the
jump. A jump's two terms depend only on the earlier jumps near it. They are summed by the jump's
block.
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
from jaxsmc.solvers.smc.kernel.rates import tabulate_kmers

_SLOT_STEP = 4  # slots compared in one kernel; every capacity is a multiple


class DensityTerms(NamedTuple):
    """The two parts of the log density, for each block."""

    log_rates: Float[Array, "*block particle"]  # summed over the jumps
    leave: Float[Array, "*block particle"]  # the mean leaving rate over time, less x's
    # On a tree, each jump's change in the leaving rate, which the branches below it share.
    shifts: Float[Array, "*block slot particle"] | None = None
    # On a tree, the part of ``leave`` that jumps in the next block may take back.
    pending: Float[Array, "*block particle"] | None = None


def no_terms(paths: Paths) -> DensityTerms:
    nothing = jnp.zeros_like(paths.remaining[..., 0, :])
    if paths.branches is None:
        return DensityTerms(nothing, nothing)
    return DensityTerms(nothing, nothing, jnp.zeros_like(paths.remaining), nothing)


class JumpReader(NamedTuple):
    """How to find the residues around a jump, and its terms from them."""

    # ``in_x(site)`` gives the residues around a site in x.
    in_x: Callable[[Array], Any]
    # ``altered(site, jump)`` gives what another jump XORs into those residues.
    altered: Callable[[Array, Paths], Any]
    # ``terms(site, residues, jump)`` gives the jump's terms. The readers of this module also take
    # ``only``, a test of sites, and then count the leaving rates of those sites alone.
    terms: Callable[..., DensityTerms]
    packed: bool  # whether those residues are a word, so that those of all slots fit in memory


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
    *,
    near: Paths,
    near_counts: Int[Array, "neighbour lane particle"],
    differentiable: bool = False,
    fixed: bool = False,
) -> DensityTerms:
    """Sum the terms of the ``own`` jumps. ``near`` holds all that can matter, those included."""
    residues_before = _all_at_once(reader, near) if fixed else _in_steps(reader, near, near_counts)

    def terms_of(jump: Paths) -> DensityTerms:
        site = jnp.maximum(jump.sites, 0)
        terms = reader.terms(site, residues_before(site, jump), jump)
        return jax.tree.map(lambda term: jnp.where(jump.sites >= 0, term, 0.0), terms)

    if fixed and reader.packed:
        each = jax.vmap(terms_of, 1, 1)(own)
        return jax.tree.map(lambda term: term.sum(1), each)._replace(shifts=each.shifts)

    def add_terms(slot: Array, total: DensityTerms) -> DensityTerms:
        terms = terms_of(jax.tree.map(lambda field: row(field, slot, 1), own))
        return DensityTerms(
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


def masked(words: Array, keep: Array) -> Array:
    """The words where ``keep``, and else 0.

    ``jnp.where`` would make zeros for all pairs of slots, which reverse mode stores outside a loop.
    """
    return words & -keep.astype(words.dtype)


def _altered_before(reader: JumpReader, site: Array, jump: Paths, other: Paths) -> Any:
    """What another jump XORs into the residues around a site, if it precedes this one."""
    earlier = masked(other.jumps, other.precede(jump))
    return reader.altered(site, other._replace(jumps=earlier))


def _in_steps(reader: JumpReader, near: Paths, counts: Array) -> Callable[[Array, Paths], Any]:
    """The residues around a site just before a jump, from the slots that some particle fills."""
    # One loop runs over all neighbours' runs of ``_SLOT_STEP`` slots, the occupied ones first.
    slots = jnp.int32(near.jumps.shape[2])
    starts = np.arange(0, near.jumps.shape[2], _SLOT_STEP, dtype=np.int32)
    occupied = (starts[None] < counts.max((1, 2))[:, None]).ravel()
    steps = jnp.argsort(~occupied).astype(jnp.int32) * _SLOT_STEP
    neighbours, firsts = lax.div(steps, slots), lax.rem(steps, slots)

    def residues_before(site: Array, jump: Paths) -> Any:
        def apply_earlier(step: Array, residues: Any) -> Any:
            neighbour, first = row(neighbours, step), row(firsts, step)
            for offset in range(_SLOT_STEP):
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
    """The residues around a site are one word, and each rate is a look-up among all k-mers."""
    radius = sites.contexts.shape[1] // 2
    table = tabulate_kmers(rates, size, radius)
    centre = 2 * radius

    def altered(site: Array, other: Paths) -> Array:
        distance = other.sites - site
        shifted = placed(other.changes, centre + distance)
        return masked(shifted, jnp.abs(distance) <= 2 * radius)

    def terms(site: Array, before: Array, jump: Paths, only: Any = None) -> DensityTerms:
        after = before ^ placed(jump.changes, centre)
        new = jnp.minimum(base_at(after, centre), size - 1)
        shifts = [
            table.leave(from_place(after, place)) - table.leave(from_place(before, place))
            for place in range(centre + 1)
        ]
        if only is not None:
            shifts = [jnp.where(only(site + k - radius), one, 0.0) for k, one in enumerate(shifts)]
        log_rate = table.log_rate(from_place(before, radius), new)
        return DensityTerms(log_rate, jump.remaining * sum(shifts[1:], shifts[0]))

    return JumpReader(lambda site: lookup(sites.start_word, site), altered, terms, packed=True)


def _graph_reader(rates: RateFunction, sites: Sites) -> JumpReader:
    """The residues around a site are those of every affected site and its context, as a list."""
    own = jnp.arange(len(sites.start), dtype=jnp.int32)[:, None]
    with_context = jnp.concatenate([own, sites.contexts], axis=1)

    def members(site: Array) -> Int[Array, "lane particle reader member"]:
        affected = sites.affected[site]
        return jnp.where(affected[..., None] < 0, -1, with_context[affected])

    def altered(site: Array, other: Paths) -> Array:
        here = members(site) == other.sites[..., None, None]
        return masked(other.changes[..., None, None], here)

    def terms(site: Array, before: Array, jump: Paths, only: Any = None) -> DensityTerms:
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
        return DensityTerms(safe_log(rate), jump.remaining * jnp.sum(leave[1] - leave[0], axis=-1))

    return JumpReader(
        lambda site: residues_at(sites.start, members(site)), altered, terms, packed=False
    )
