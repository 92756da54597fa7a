"""Blocked Metropolis moves: redraw a block from the proposal, and rescore the jumps near it."""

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


def no_moves(blocks: Blocks) -> MoveCounts:
    return MoveCounts(*jnp.zeros((3, len(blocks.required)), float))


def run_moves(
    key: PRNGKeyArray,
    proposal: Proposal,
    blocks: Blocks,
    target: Target,
    particles: Particles,
    *,
    num_moves: Array,
    random_scan: bool,
) -> tuple[Particles, MoveCounts]:
    """Update ``num_moves`` blocks that each particle picks at random, or all blocks so often."""
    num_particles = particles.draw.counts.shape[1]

    def step(index: Array, carry: tuple[Particles, MoveCounts]) -> tuple[Particles, MoveCounts]:
        scan_key, move_key = jax.random.split(jax.random.fold_in(key, index))
        if random_scan:
            chosen = jax.random.randint(
                scan_key, (1, num_particles), 0, blocks.num_blocks, jnp.int32
            )
        else:
            chosen = blocks.groups[index % blocks.num_groups][:, None]
        particles, outcome = update_blocks(move_key, proposal, blocks, target, carry[0], chosen)
        if not random_scan:
            outcome = MoveCounts(*(field.sum(1, keepdims=True) for field in outcome))
        return particles, jax.tree.map(lambda old, new: old.at[chosen].add(new), carry[1], outcome)

    num_steps = num_moves if random_scan else num_moves * blocks.num_groups
    return lax.fori_loop(jnp.int32(0), num_steps, step, (particles, no_moves(blocks)))


def update_blocks(
    key: PRNGKeyArray,
    proposal: Proposal,
    blocks: Blocks,
    target: Target,
    particles: Particles,
    chosen: Int[Array, "lane #particle"],
) -> tuple[Particles, MoveCounts]:
    """One Metropolis update of each chosen block. No two may have a neighbour in common."""
    draw_key, accept_key = jax.random.split(key)
    capacity, fixed = capacity_of(particles.draw.paths), blocks.loops.fixed
    fresh = proposal(draw_key, chosen, particles.draw.paths.jumps.shape[1:])

    def with_fresh(listed: Array) -> Draw:
        if listed.ndim > chosen.ndim:
            return jax.vmap(with_fresh)(listed)
        return _choose(listed == chosen, fresh, take(particles.draw, listed))

    def rescore(listed: Array) -> tuple[Terms, Array]:
        own, near = with_fresh(listed), with_fresh(neighbours_of(blocks, listed))
        terms = score_jumps(
            target.reader, own.paths, own.counts, near.paths, near.counts, fixed=fixed
        )
        before = log_ratio(take(particles, listed), target.time)
        after = log_ratio(Particles(own, terms), target.time)
        return terms, jnp.stack([flatten(ratio, target.exponent) for ratio in (before, after)])

    touched = neighbours_of(blocks, chosen)
    terms, ratios = lax.map(rescore, touched)
    before, after = ratios.sum(0)
    uniform = jax.random.uniform(accept_key, after.shape, after.dtype)
    # A NaN is let in, so that it is reported rather than quietly refused.
    accept = (jnp.log(uniform) < after - before) | jnp.isnan(after)

    draw = _choose(accept, fresh, take(particles.draw, chosen))
    terms = _choose(accept[None], terms, take(particles.terms, touched))
    particles = Particles(put(particles.draw, chosen, draw), put(particles.terms, touched, terms))
    outcome = (jnp.ones_like(accept), accept, fresh.counts >= capacity)
    return particles, MoveCounts(*(field.astype(after.dtype) for field in outcome))


def _choose(where: Array, new: _Tree, old: _Tree) -> _Tree:
    def choose(new: Array, old: Array) -> Array:
        return jnp.where(where if new.ndim == where.ndim else where[..., None, :], new, old)

    return jax.tree.map(choose, new, old)
