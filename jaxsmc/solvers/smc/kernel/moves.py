"""Blocked Metropolis moves: redraw a block from the proposal, and rescore the jumps near it."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxsmc.solvers.smc.kernel.density import JumpReader, Terms, score_jumps
from jaxsmc.solvers.smc.kernel.particles import (
    Particles,
    capacity_of,
    flatten,
    log_ratio,
    neighbours_of,
    put,
    take,
)
from jaxsmc.solvers.smc.kernel.proposal import Draw, Proposal
from jaxsmc.solvers.smc.planning.blocks import Blocks

_Tree = TypeVar("_Tree")


class Target(NamedTuple):
    """The law proposal ** (1 - exponent) * model ** exponent, for the reader's model."""

    reader: JumpReader
    time: Float[Array, ""]
    exponent: Float[Array, ""]


class MoveCounts(NamedTuple):
    tried: Float[Array, "block"]
    accepted: Float[Array, "block"]
    overflowed: Float[Array, "block"]


# From a key, the proposal, the blocks, the target, the particles and the number of moves.
Mover = Callable[
    [PRNGKeyArray, Proposal, Blocks, Target, Particles, Array], tuple[Particles, MoveCounts]
]


def no_moves(blocks: Blocks) -> MoveCounts:
    return MoveCounts(*jnp.zeros((3, len(blocks.required)), float))


def sweep_blocks(
    key: PRNGKeyArray,
    proposal: Proposal,
    blocks: Blocks,
    target: Target,
    particles: Particles,
    num_moves: Array,
) -> tuple[Particles, MoveCounts]:
    """Update every block ``num_moves`` times, a group at a time."""

    def update_group(
        index: Array, carry: tuple[Particles, MoveCounts]
    ) -> tuple[Particles, MoveCounts]:
        (particles, counts), chosen = carry, blocks.groups[index % blocks.num_groups][:, None]
        draw_key, accept_key = jax.random.split(jax.random.fold_in(key, index))
        fresh = proposal(draw_key, chosen, particles.draw.paths.jumps.shape[1:])
        terms, ratios = rescore_around(blocks, target, partial(take, particles), chosen, fresh)
        accept = accepts(jax.random.uniform(accept_key, fresh.counts.shape, float), ratios)

        touched = neighbours_of(blocks, chosen)
        draw = choose(accept, fresh, take(particles.draw, chosen))
        terms = choose(accept[None], terms, take(particles.terms, touched))
        moved = Particles(put(particles.draw, chosen, draw), put(particles.terms, touched, terms))
        outcome = MoveCounts(jnp.ones_like(accept), accept, fresh.counts >= capacity_of(draw.paths))
        return moved, jax.tree.map(
            lambda old, new: old.at[chosen[:, 0]].add(new.sum(1, dtype=old.dtype)), counts, outcome
        )

    start = (particles, no_moves(blocks))
    return lax.fori_loop(jnp.int32(0), num_moves * blocks.num_groups, update_group, start)


def rescore_around(
    blocks: Blocks,
    target: Target,
    read: Callable[[Array], Particles],
    chosen: Int[Array, "lane #particle"],
    fresh: Draw,
) -> tuple[Terms, Float[Array, "2 lane particle"]]:
    """The neighbours' terms with the fresh paths in place, and their log ratio before and after.

    ``read`` gives the present state of some blocks. No two chosen may have a neighbour in common.
    """

    def with_fresh(listed: Array) -> Draw:
        if listed.ndim > chosen.ndim:
            return jax.vmap(with_fresh)(listed)
        return choose(listed == chosen, fresh, read(listed).draw)

    def rescore(listed: Array) -> tuple[Terms, Array]:
        own, near = with_fresh(listed), with_fresh(neighbours_of(blocks, listed))
        terms = score_jumps(
            target.reader, own.paths, own.counts, near.paths, near.counts, fixed=blocks.loops.fixed
        )
        ratios = [log_ratio(state, target.time) for state in (read(listed), Particles(own, terms))]
        return terms, flatten(jnp.stack(ratios), target.exponent)

    terms, ratios = lax.map(rescore, neighbours_of(blocks, chosen))
    return terms, ratios.sum(0)


def accepts(uniform: Array, ratios: Array | tuple[Array, Array]) -> Array:
    """Metropolis's rule. A NaN is let in, so that it is reported rather than quietly refused."""
    before, after = ratios
    return (jnp.log(uniform) < after - before) | jnp.isnan(after)


def choose(where: Array, new: _Tree, old: _Tree) -> _Tree:
    """The new state of some particles' blocks, and the old of the others."""

    def of_field(new: Array, old: Array) -> Array:
        return jnp.where(where if new.ndim == where.ndim else where[..., None, :], new, old)

    return jax.tree.map(of_field, new, old)
