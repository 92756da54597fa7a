"""Blocked Metropolis moves: redraw a block from the proposal, and rescore the jumps near it."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxsmc.backend.loops import once_if, repeat
from jaxsmc.data.jumps import Paths
from jaxsmc.solvers.numerics import lookup, row, with_row
from jaxsmc.solvers.smc.kernel.density import JumpReader, Terms, score_jumps
from jaxsmc.solvers.smc.kernel.particles import (
    Draw,
    Particles,
    Proposal,
    capacity_of,
    flatten,
    gather,
    log_ratio,
    neighbours_of,
    put,
    score_particles,
    take,
)
from jaxsmc.solvers.smc.planning.blocks import Blocks

_Tree = TypeVar("_Tree")


_Scan = tuple[Int[Array, "block particle"], Terms, Array, Bool[Array, "move particle"]]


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


def scan_at_random(
    key: PRNGKeyArray,
    proposal: Proposal,
    blocks: Blocks,
    target: Target,
    particles: Particles,
    num_moves: Array,
) -> tuple[Particles, MoveCounts]:
    """Update ``num_moves`` blocks of each particle, in batches of about as many as it has."""
    (num_rows, num_particles), lanes = particles.draw.counts.shape, blocks.loops.lanes
    batch = -(-num_rows // lanes) * lanes

    def run_batch(
        index: Array, carry: tuple[Particles, MoveCounts]
    ) -> tuple[Particles, MoveCounts]:
        scan_key, draw_key = jax.random.split(jax.random.fold_in(key, index))
        count = jnp.minimum(num_moves - index * batch, batch)
        shape = (2, batch, num_particles)
        picks, uniforms = once_if(count > 0, lambda: jax.random.uniform(scan_key, shape, float))
        chosen = (picks * blocks.num_blocks.astype(picks.dtype)).astype(jnp.int32)
        chosen = jnp.minimum(chosen, blocks.num_blocks - 1)
        pool = _with_proposals(draw_key, proposal, blocks, target, carry[0], chosen, count)
        particles, accepted = _scan(blocks, target, pool, chosen, uniforms, count)
        overflowed = pool.draw.counts[num_rows:] >= capacity_of(pool.draw.paths)
        counts = _count_moves(chosen, count, accepted, overflowed, num_rows)
        return particles, jax.tree.map(jnp.add, carry[1], counts)

    num_batches = -(-num_moves // batch)
    return lax.fori_loop(jnp.int32(0), num_batches, run_batch, (particles, no_moves(blocks)))


def _with_proposals(
    key: PRNGKeyArray,
    proposal: Proposal,
    blocks: Blocks,
    target: Target,
    particles: Particles,
    chosen: Int[Array, "move particle"],
    count: Array,
) -> Particles:
    """The pool: the particles' rows, then a row for each proposal, scored as if it were alone."""
    num_rows, (lanes, fixed) = len(blocks.required), (blocks.loops.lanes, blocks.loops.fixed)

    def add_run(run: Array, pool: Particles) -> Particles:
        own = lax.dynamic_slice_in_dim(chosen, run * lanes, lanes)
        shape = particles.draw.paths.jumps.shape[1:]
        fresh = proposal(jax.random.fold_in(key, run), own, shape)
        terms = _score_alone(target.reader, blocks, fresh)
        return jax.tree.map(
            lambda old, new: lax.dynamic_update_slice_in_dim(old, new, num_rows + run * lanes, 0),
            pool,
            Particles(fresh, terms),
        )

    pool = jax.tree.map(
        lambda field: jnp.pad(field, [(0, len(chosen))] + [(0, 0)] * (field.ndim - 1)), particles
    )
    return repeat(-(-count // lanes), len(chosen) // lanes, add_run, pool, fixed=fixed)


def _scan(
    blocks: Blocks, target: Target, pool: Particles, chosen: Array, uniforms: Array, count: Array
) -> tuple[Particles, Bool[Array, "move particle"]]:
    """Decide on each proposal in turn. ``source`` holds the pool's row for each block."""
    num_rows, columns = len(blocks.required), jnp.arange(chosen.shape[1], dtype=jnp.int32)[None]
    exposed = _has_exposed_jump(blocks, pool.draw.paths, pool.draw.counts)
    any_exposed = exposed.any()

    def ratios_of(particles: Particles) -> Array:
        return flatten(log_ratio(particles, target.time), target.exponent)

    def update(move: Array, carry: _Scan) -> _Scan:
        source, terms, ratios, accepted = carry
        block, uniform, fresh = row(chosen, move)[None], row(uniforms, move)[None], num_rows + move
        old = lookup(source, block, columns)

        def is_tangled() -> Array:
            rows = lookup(source, neighbours_of(blocks, block), columns[None])
            return lookup(exposed, rows, columns[None]).any() | row(exposed, fresh).any()

        def rescore(turn: Array, carry: tuple[Terms, Array, Array]) -> tuple[Terms, Array, Array]:
            # The turn, which is 0, keeps XLA from moving this work out of the loop.
            present, touched = Particles(pool.draw, carry[0]), neighbours_of(blocks, block + turn)
            rows = lookup(source, touched, columns[None])
            found, change = rescore_around(
                blocks,
                target,
                lambda listed: take(present, source[listed, columns[0]]),
                block,
                take(pool.draw, (fresh + turn).reshape(1, 1)),
            )
            accept = accepts(uniform, change)
            written = jnp.where(accept[None] & (touched == block[None]), fresh, rows)
            found = choose(accept[None], found, take(present.terms, rows))
            ratios = ratios_of(Particles(take(pool.draw, written), found))
            return *put(carry[:2], written, (found, ratios)), accept

        accept = accepts(uniform, (lookup(ratios, old, columns), row(ratios, fresh)[None]))
        # A loop of one turn or none, because vmap would make a branch take both ways.
        turns = once_if(any_exposed, is_tangled).astype(jnp.int32)
        terms, ratios, accept = lax.fori_loop(jnp.int32(0), turns, rescore, (terms, ratios, accept))
        source = put(source, block, jnp.where(accept, fresh, old))
        return source, terms, ratios, with_row(accepted, move, accept[0])

    source = lax.broadcasted_iota(jnp.int32, (num_rows, chosen.shape[1]), 0)
    start = (source, pool.terms, ratios_of(pool), jnp.zeros(chosen.shape, bool))
    source, terms, _, accepted = lax.fori_loop(jnp.int32(0), count, update, start)
    return gather(Particles(pool.draw, terms), source, columns, blocks), accepted


def score_islands(reader: JumpReader, blocks: Blocks, draw: Draw) -> Terms:
    """As ``score_particles``, but the neighbours are read only if some jump is exposed."""
    tangled = _has_exposed_jump(blocks, draw.paths, draw.counts).any()
    return lax.cond(
        tangled,
        lambda: score_particles(reader, blocks, draw),
        lambda: _score_alone(reader, blocks, draw),
    )


def _score_alone(reader: JumpReader, blocks: Blocks, draw: Draw) -> Terms:
    near = jax.tree.map(lambda field: field[None], (draw.paths, draw.counts))
    return score_jumps(reader, draw.paths, draw.counts, *near, fixed=blocks.loops.fixed)


def _has_exposed_jump(blocks: Blocks, paths: Paths, counts: Array) -> Bool[Array, "row particle"]:
    if blocks.exposed is None:
        return counts > 0

    def look(slot: Array, found: Array) -> Array:
        sites = jax.tree.map(lambda field: row(field, slot, 1), paths).sites
        return found | (lookup(blocks.exposed, jnp.maximum(sites, 0)) & (slot < counts))

    nowhere = jnp.zeros(counts.shape, bool)
    return repeat(counts.max(), capacity_of(paths), look, nowhere, fixed=blocks.loops.fixed)


def _count_moves(
    chosen: Array, count: Array, accepted: Array, overflowed: Array, num_rows: int
) -> MoveCounts:
    outcomes = jnp.where(overflowed, 2, accepted.astype(jnp.int32))
    made = (lax.broadcasted_iota(jnp.int32, chosen.shape, 0) < count).astype(float)
    totals = jnp.zeros(3 * num_rows, float).at[outcomes * num_rows + chosen].add(made)
    totals = totals.reshape(3, num_rows)
    return MoveCounts(totals.sum(0), totals[1], totals[2])
