"""One step of pruning: windows side by side, each on a branch of its own."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsmc.backend.loops import repeat
from jaxsmc.solvers.kmer_table import BASES, radius_of
from jaxsmc.solvers.numerics import Data, lookup, with_row
from jaxsmc.solvers.windows.derivatives import Flows, find_flows
from jaxsmc.solvers.windows.generator import Cut, Generator, find_cuts, flow, generator, transposed
from jaxsmc.solvers.windows.pairs.layout import Site, unpack
from jaxsmc.solvers.windows.series import Clock, SeriesLoop, across

# A step's flags. Its piece ends above it if it is pinned there, or is the root's own step.
PINNED_ABOVE, PINNED_BELOW, HAS_CHILD, IS_ROOT = 1, 2, 4, 8


class Tables(NamedTuple):
    rates: Float[Data, "site column *kmer"]
    favours: Float[Data, "site column *kmer"]  # the root of a mutation's rate; 1 for no mutation
    inner_bonds: Float[Data, "base next"]  # the root's chain
    outer_bonds: Float[Data, "base+1 next+1"]  # to a guess, or to the unknown base at an end
    thresholds: Float[Data, "term"]  # the events from which each further term is needed


class Step(NamedTuple):
    """Steps stand in pre-order, so a node's first child takes the next turn of the same lane."""

    symbols: Int[Data, "*turn span lane"]  # the guesses at the branch's two ends
    flags: Int[Data, "*turn lane"]
    ahead: Int[Data, "*turn lane"]  # turns to the next sibling in the piece, or 0
    behind: Int[Data, "*turn lane"]  # turns to the previous one, or 0
    jumps: Int[Data, "*turn lane"]  # that the series must allow for, however short the branch

    def has(self, flag: int, like: Array) -> Bool[Array, "*state lane"]:
        return across((self.flags & flag) != 0, like)


class Branch(NamedTuple):
    cuts: list[Cut]
    rates: Generator
    above: Float[Array, "*state lane"]  # the factor of each state at the upper end
    below: Float[Array, "*state lane"]
    length: Float[Array, "lane"]
    num_terms: Int[Array, ""]
    converges: Bool[Array, "lane"]


def prepare(tables: Tables, step: Step, length: Float[Array, "lane"], loop: SeriesLoop) -> Branch:
    radius = radius_of(tables.rates)
    symbols, width = jnp.asarray(step.symbols), len(step.symbols) - 4 * radius
    cuts = find_cuts(symbols, radius)
    rates, site = generator(jnp.asarray(tables.rates), cuts), unpack(symbols)
    members = Site(*(field[2 * radius : 2 * radius + width] for field in site))
    pinned_above, pinned_below = (
        (step.flags[None] & at) != 0 for at in (PINNED_ABOVE, PINNED_BELOW)
    )
    at_top = _agrees(jnp.where(pinned_above, 1 << members.start, 2**BASES - 1))
    at_foot = _agrees(jnp.where(pinned_below, 1 << members.end, members.allowed))
    above, below = _favours(tables, cuts, site, radius)
    above *= jnp.where(step.has(IS_ROOT, at_top), _chain(tables, site.start, radius), 1.0)

    events = lax.stop_gradient(rates.fastest * length)
    most = min(loop.num_terms, len(tables.thresholds)) - 1
    converges = events < lookup(tables.thresholds, most - 1 - step.jumps)
    needed = jnp.sum(jnp.where(converges, events, 0).max() > tables.thresholds, dtype=jnp.int32)
    return Branch(
        cuts,
        rates,
        jnp.where(at_top, above, 0.0),
        jnp.where(at_foot, below, 0.0),
        length,
        jnp.minimum(needed + step.jumps.max(), most),
        converges,
    )


def carry_up(branch: Branch, vector: Array, loop: SeriesLoop) -> Array:
    """The likelihood at the branch's upper end, times exp(fastest * length)."""

    def add_term(turn: Array, sums: Array) -> Array:
        return _horner(branch, branch.rates.moves, vector, turn, sums)

    return repeat(branch.num_terms, loop.num_terms, add_term, vector, fixed=loop.fixed)


def carry_down(branch: Branch, vector: Array, loop: SeriesLoop) -> tuple[Array, Array]:
    """The mass at the lower end, in the same scale, and its derivative in the length."""
    moves = transposed(branch.rates.moves)

    def add_term(turn: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        before = jnp.where(turn <= branch.num_terms, carry[1], carry[0])
        return before, _horner(branch, moves, vector, turn, before, once_more=True)

    return repeat(
        branch.num_terms + 1, loop.num_terms, add_term, (vector, vector), fixed=loop.fixed
    )


def _horner(
    branch: Branch,
    moves: list[Array],
    vector: Array,
    turn: Array,
    sums: Array,
    *,
    once_more: bool = False,
) -> Array:
    """One turn of Horner's rule. After the last, the sums stay, or are multiplied ``once_more``."""
    order, product = branch.num_terms - turn, flow(moves, branch.rates.stay, sums)
    step = across(branch.length / jnp.maximum(order, 1).astype(sums.dtype), sums)
    return jnp.where(order > 0, vector + product * step, product if once_more else sums)


def flows_between(
    branch: Branch, above: Array, below: Array, room: Array, loop: SeriesLoop
) -> tuple[Flows, Array]:
    """The derivatives of ``above . propagate(below)`` in the rates, and the room for reuse."""
    rates, count = branch.rates, branch.num_terms + 1

    def keep(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        vector, vectors = carry
        step = across(branch.length / (index + 1).astype(vector.dtype), vector)
        return flow(rates.moves, rates.stay, vector) * step, with_row(vectors, index, vector)

    room = repeat(count, loop.num_terms, keep, (below, room), fixed=loop.fixed)[1]
    orders = lax.broadcasted_iota(jnp.int32, (loop.num_terms, len(branch.length)), 0)
    clock, seeds = (
        Clock(branch.length, jnp.ones(1, room.dtype)),
        (orders < count).astype(room.dtype),
    )
    return find_flows(rates, above, clock, room, seeds, count, loop), room


def _along(values: Float[Array, "base lane"], member: int, width: int) -> Array:
    return lax.expand_dims(values, [axis for axis in range(width) if axis != member])


def _agrees(bits: Int[Array, "member lane"]) -> Bool[Array, "*state lane"]:
    bases = jnp.arange(BASES, dtype=jnp.int32)[:, None]
    each = (
        _along((own[None] >> bases) & 1 == 1, member, len(bits)) for member, own in enumerate(bits)
    )
    return functools.reduce(jnp.logical_and, each)


def _favours(tables: Tables, cuts: list[Cut], site: Site, radius: int) -> tuple[Array, Array]:
    """A mutation beside the window has a rate that depends on it; each end takes half its log."""
    factors = []
    for place, cut in enumerate(cuts, radius):
        if not cut.is_member:
            axis = jnp.arange(cut.corners.shape[-1], dtype=jnp.int32)[None, None]
            start, end = site.start[place][None, :, None], site.end[place][None, :, None]
            corners = jnp.where(axis == 1, end, jnp.where(axis == 2 + radius, start, cut.corners))
            axes = lax.GatherDimensionNumbers(*cut.axes)
            slices = lax.gather(tables.favours, corners, axes, cut.sizes, mode="promise_in_bounds")
            factors.append(jnp.moveaxis(slices.reshape(2, -1, *cut.shape), 1, -1))
    above, below = functools.reduce(lax.mul, factors)
    return above, below


def _chain(tables: Tables, bases: Int[Array, "span lane"], radius: int) -> Array:
    """The root's chain through the window, between the guesses on its two sides."""
    width, own = len(bases) - 4 * radius, jnp.arange(BASES, dtype=jnp.int32)[:, None]
    left = lookup(tables.outer_bonds, bases[2 * radius - 1][None], own)
    right = lookup(tables.outer_bonds, own, bases[2 * radius + width][None])
    law = _along(left, 0, width) * _along(right, width - 1, width)
    for member in range(width - 1):
        others = [axis for axis in range(width + 1) if axis not in (member, member + 1)]
        law *= lax.expand_dims(tables.inner_bonds, others)
    return law
