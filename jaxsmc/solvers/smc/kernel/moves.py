"""Blocked Metropolis moves: the paper's mutation kernel K (section 2.2).

A move redraws one block from the proposal, and rescores the jumps near it. The paper's random scan
picks each particle's blocks at random. The systematic scan, which method "smc" uses, takes them all
in turn.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxsmc.backend.loops import once_if, over_rows, repeat
from jaxsmc.data.jumps import Paths
from jaxsmc.solvers.numerics import lookup, row, with_row
from jaxsmc.solvers.smc.kernel.density import DensityTerms, JumpReader, score_jumps
from jaxsmc.solvers.smc.kernel.particles import (
    Draw,
    Particles,
    Proposal,
    capacity_of,
    gather,
    log_ratio,
    neighbours_of,
    put,
    score_particles,
    take,
    temper_ratio,
)
from jaxsmc.solvers.smc.planning.blocks import Blocks

_Pytree = TypeVar("_Pytree")


# Each block's row among the candidates, their terms and log ratios, and the moves accepted.
_Scan = tuple[Int[Array, "block particle"], DensityTerms, Array, Bool[Array, "move particle"]]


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
# Fixed loops need that number as an int.
Mover = Callable[
    [PRNGKeyArray, Proposal, Blocks, Target, Particles, Array | int], tuple[Particles, MoveCounts]
]


def no_moves(blocks: Blocks) -> MoveCounts:
    return MoveCounts(*jnp.zeros((3, len(blocks.required)), float))


def scan_systematically(
    key: PRNGKeyArray,
    proposal: Proposal,
    blocks: Blocks,
    target: Target,
    particles: Particles,
    num_moves: Array | int,
) -> tuple[Particles, MoveCounts]:
    """Update every block ``num_moves`` times, a group at a time."""
    num_groups = len(blocks.groups) if blocks.loops.fixed else blocks.num_groups

    def update_group(
        index: Array, carry: tuple[Particles, MoveCounts]
    ) -> tuple[Particles, MoveCounts]:
        particles, counts = carry
        chosen = blocks.groups[index % num_groups][:, None]
        draw_key, accept_key = jax.random.split(jax.random.fold_in(key, index))
        fresh = proposal(draw_key, chosen, particles.draw.paths.jumps.shape[1:])
        uniforms = jax.random.uniform(accept_key, fresh.counts.shape, float)
        moved, accept = _update(
            blocks, target, particles, chosen=chosen, fresh=fresh, uniforms=uniforms
        )
        outcome = MoveCounts(
            tried=jnp.ones_like(accept),
            accepted=accept,
            overflowed=fresh.counts >= capacity_of(fresh.paths),
        )
        return moved, jax.tree.map(
            lambda old, new: old.at[chosen[:, 0]].add(new.sum(1, dtype=old.dtype)), counts, outcome
        )

    start = (particles, no_moves(blocks))
    return lax.fori_loop(0, num_moves * num_groups, update_group, start)


def _update(
    blocks: Blocks,
    target: Target,
    particles: Particles,
    *,
    chosen: Int[Array, "lane #particle"],
    fresh: Draw,
    uniforms: Float[Array, "lane particle"],
) -> tuple[Particles, Bool[Array, "lane particle"]]:
    """One Metropolis update of the chosen blocks. Return also which were accepted."""
    terms, ratios = rescore_around(
        blocks, target, read=partial(take, particles), chosen=chosen, fresh=fresh
    )
    accept = accepts(uniforms, ratios)
    touched = neighbours_of(blocks, chosen)
    draw = choose(accept, fresh, take(particles.draw, chosen))
    terms = choose(accept[None], terms, take(particles.terms, touched))
    moved = Particles(put(particles.draw, chosen, draw), put(particles.terms, touched, terms))
    return moved, accept


def rescore_around(
    blocks: Blocks,
    target: Target,
    *,
    read: Callable[[Array], Particles],
    chosen: Int[Array, "lane #particle"],
    fresh: Draw,
) -> tuple[DensityTerms, Float[Array, "2 lane particle"]]:
    """The neighbours' terms with the fresh paths in place, and their log ratio before and after.

    ``read`` gives the present state of some blocks. No two chosen may have a neighbour in common.
    """

    def with_fresh(listed: Array) -> Draw:
        if listed.ndim > chosen.ndim:
            return jax.vmap(with_fresh)(listed)
        return choose(listed == chosen, fresh, read(listed).draw)

    def rescore(listed: Array) -> tuple[DensityTerms, Array]:
        own, near = with_fresh(listed), with_fresh(neighbours_of(blocks, listed))
        terms = score_jumps(
            target.reader,
            own.paths,
            own.counts,
            near=near.paths,
            near_counts=near.counts,
            fixed=blocks.loops.fixed,
        )
        ratios = [log_ratio(state, target.time) for state in (read(listed), Particles(own, terms))]
        return terms, temper_ratio(jnp.stack(ratios), target.exponent)

    terms, ratios = over_rows(rescore, neighbours_of(blocks, chosen), fixed=blocks.loops.fixed)
    return terms, ratios.sum(0)


def accepts(uniform: Array, ratios: Array | tuple[Array, Array]) -> Array:
    """Metropolis's rule. A NaN is let in, so that it is reported rather than quietly refused."""
    before, after = ratios
    return (jnp.log(uniform) < after - before) | jnp.isnan(after)


def choose(where: Array, new: _Pytree, old: _Pytree) -> _Pytree:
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
    num_moves: Array | int,
) -> tuple[Particles, MoveCounts]:
    """Update ``num_moves`` random blocks of each particle, one after another.

    A proposal does not depend on the path that it may replace, so a batch of them is drawn at once.
    On a CPU each is scored as if its block stood alone. Unless some jump lies at a border between
    blocks, that score is all that the update needs. Any other update rescores the neighbours, so
    every decision is that of the plain scan.
    """
    if blocks.loops.fixed:
        return _scan_plainly(key, proposal, blocks, target, particles, int(num_moves))
    num_rows, num_particles = particles.draw.counts.shape
    lanes = blocks.loops.lanes
    batch = -(-num_rows // lanes) * lanes

    def run_batch(
        index: Array, carry: tuple[Particles, MoveCounts]
    ) -> tuple[Particles, MoveCounts]:
        scan_key, draw_key = jax.random.split(jax.random.fold_in(key, index))
        count = jnp.minimum(num_moves - index * batch, batch)
        shape = (2, batch, num_particles)
        picks, uniforms = once_if(count > 0, lambda: jax.random.uniform(scan_key, shape, float))
        chosen = _pick_blocks(blocks, picks)
        candidates = _with_proposals(
            draw_key, proposal, blocks, target, particles=carry[0], chosen=chosen, count=count
        )
        particles, accepted = _scan(
            blocks, target, candidates, chosen=chosen, uniforms=uniforms, count=count
        )
        overflowed = candidates.draw.counts[num_rows:] >= capacity_of(candidates.draw.paths)
        counts = _count_moves(
            chosen, count, accepted=accepted, overflowed=overflowed, num_rows=num_rows
        )
        return particles, jax.tree.map(jnp.add, carry[1], counts)

    num_batches = -(-num_moves // batch)
    return lax.fori_loop(jnp.int32(0), num_batches, run_batch, (particles, no_moves(blocks)))


def _pick_blocks(blocks: Blocks, uniforms: Array) -> Array:
    chosen = (uniforms * blocks.num_blocks.astype(uniforms.dtype)).astype(jnp.int32)
    return jnp.minimum(chosen, blocks.num_blocks - 1)


def _scan_plainly(
    key: PRNGKeyArray,
    proposal: Proposal,
    blocks: Blocks,
    target: Target,
    particles: Particles,
    num_moves: int,
) -> tuple[Particles, MoveCounts]:
    """The random scan in fixed loops, where every update rescores the neighbours."""
    if not num_moves:
        return particles, no_moves(blocks)
    num_rows, capacity, num_particles = particles.draw.paths.jumps.shape
    num_batches = -(-num_moves // blocks.loops.lanes)
    batch = -(-num_moves // num_batches)

    def update(particles: Particles, move: tuple[Array, Draw, Array]) -> tuple[Particles, Array]:
        chosen, fresh, uniforms = jax.tree.map(lambda field: field[None], move)
        moved, accept = _update(
            blocks, target, particles, chosen=chosen, fresh=fresh, uniforms=uniforms
        )
        return moved, accept[0]

    def run_batch(
        index: Array, carry: tuple[Particles, MoveCounts]
    ) -> tuple[Particles, MoveCounts]:
        scan_key, draw_key = jax.random.split(jax.random.fold_in(key, index))
        picks, uniforms = jax.random.uniform(scan_key, (2, batch, num_particles), float)
        count = num_moves - index * batch
        # The moves beyond the count go to the empty block.
        made = lax.broadcasted_iota(jnp.int32, picks.shape, 0) < count
        chosen = jnp.where(made, _pick_blocks(blocks, picks), num_rows - 1)
        fresh = proposal(draw_key, chosen, (capacity, num_particles))
        particles, accepted = lax.scan(update, carry[0], (chosen, fresh, uniforms))
        counts = _count_moves(
            chosen, count, accepted=accepted, overflowed=fresh.counts >= capacity, num_rows=num_rows
        )
        return particles, jax.tree.map(jnp.add, carry[1], counts)

    return lax.fori_loop(0, num_batches, run_batch, (particles, no_moves(blocks)))


def _with_proposals(
    key: PRNGKeyArray,
    proposal: Proposal,
    blocks: Blocks,
    target: Target,
    particles: Particles,
    chosen: Int[Array, "move particle"],
    count: Array,
) -> Particles:
    """The candidates: the particles' blocks, then a row for each proposal, scored on its own."""
    num_rows = len(blocks.required)
    lanes = blocks.loops.lanes

    def add_chunk(chunk: Array, candidates: Particles) -> Particles:
        own = lax.dynamic_slice_in_dim(chosen, chunk * lanes, lanes)
        shape = particles.draw.paths.jumps.shape[1:]
        fresh = proposal(jax.random.fold_in(key, chunk), own, shape)
        terms = _score_alone(target.reader, fresh)
        return jax.tree.map(
            lambda old, new: lax.dynamic_update_slice_in_dim(old, new, num_rows + chunk * lanes, 0),
            candidates,
            Particles(fresh, terms),
        )

    candidates = jax.tree.map(
        lambda field: jnp.pad(field, [(0, len(chosen))] + [(0, 0)] * (field.ndim - 1)), particles
    )
    return repeat(-(-count // lanes), len(chosen) // lanes, add_chunk, candidates)


def _scan(
    blocks: Blocks,
    target: Target,
    candidates: Particles,
    chosen: Array,
    uniforms: Array,
    count: Array,
) -> tuple[Particles, Bool[Array, "move particle"]]:
    """Decide on each proposal in turn. ``source`` holds each block's row among the candidates."""
    num_rows = len(blocks.required)
    columns = jnp.arange(chosen.shape[1], dtype=jnp.int32)[None]
    at_border = _has_border_jump(blocks, candidates.draw.paths, candidates.draw.counts)
    any_at_border = at_border.any()

    def ratios_of(particles: Particles) -> Array:
        return temper_ratio(log_ratio(particles, target.time), target.exponent)

    def update(move: Array, carry: _Scan) -> _Scan:
        source, terms, ratios, accepted = carry
        block = row(chosen, move)[None]
        uniform = row(uniforms, move)[None]
        fresh = num_rows + move
        old = lookup(source, block, columns)

        def needs_neighbours() -> Array:
            rows = lookup(source, neighbours_of(blocks, block), columns[None])
            return lookup(at_border, rows, columns[None]).any() | row(at_border, fresh).any()

        def rescore(
            turn: Array, carry: tuple[DensityTerms, Array, Array]
        ) -> tuple[DensityTerms, Array, Array]:
            # The turn, which is 0, keeps XLA from moving this work out of the loop.
            present = Particles(candidates.draw, carry[0])
            touched = neighbours_of(blocks, block + turn)
            rows = lookup(source, touched, columns[None])
            found, change = rescore_around(
                blocks,
                target,
                read=lambda listed: take(present, source[listed, columns[0]]),
                chosen=block,
                fresh=take(candidates.draw, (fresh + turn).reshape(1, 1)),
            )
            accept = accepts(uniform, change)
            written = jnp.where(accept[None] & (touched == block[None]), fresh, rows)
            found = choose(accept[None], found, take(present.terms, rows))
            ratios = ratios_of(Particles(take(candidates.draw, written), found))
            return *put(carry[:2], written, (found, ratios)), accept

        accept = accepts(uniform, (lookup(ratios, old, columns), row(ratios, fresh)[None]))
        # A loop of one turn or none, because vmap would make a branch take both ways.
        turns = once_if(any_at_border, needs_neighbours).astype(jnp.int32)
        terms, ratios, accept = lax.fori_loop(jnp.int32(0), turns, rescore, (terms, ratios, accept))
        source = put(source, block, jnp.where(accept, fresh, old))
        return source, terms, ratios, with_row(accepted, move, accept[0])

    source = lax.broadcasted_iota(jnp.int32, (num_rows, chosen.shape[1]), 0)
    start = (source, candidates.terms, ratios_of(candidates), jnp.zeros(chosen.shape, bool))
    source, terms, _, accepted = lax.fori_loop(jnp.int32(0), count, update, start)
    return gather(Particles(candidates.draw, terms), source, columns), accepted


def score_islands(reader: JumpReader, blocks: Blocks, draw: Draw) -> DensityTerms:
    """As ``score_particles``, but a CPU reads neighbours only if some jump lies at a border."""
    if blocks.loops.fixed:
        return score_particles(reader, blocks, draw)
    needs_neighbours = _has_border_jump(blocks, draw.paths, draw.counts).any()
    return lax.cond(
        needs_neighbours,
        lambda: score_particles(reader, blocks, draw),
        lambda: _score_alone(reader, draw),
    )


def _score_alone(reader: JumpReader, draw: Draw) -> DensityTerms:
    near, near_counts = jax.tree.map(lambda field: field[None], (draw.paths, draw.counts))
    return score_jumps(reader, draw.paths, draw.counts, near=near, near_counts=near_counts)


def _has_border_jump(blocks: Blocks, paths: Paths, counts: Array) -> Bool[Array, "row particle"]:
    if blocks.at_border is None:
        return counts > 0

    def look(slot: Array, found: Array) -> Array:
        sites = jax.tree.map(lambda field: row(field, slot, 1), paths).sites
        return found | (lookup(blocks.at_border, jnp.maximum(sites, 0)) & (slot < counts))

    nowhere = jnp.zeros(counts.shape, bool)
    return repeat(counts.max(), capacity_of(paths), look, nowhere)


def _count_moves(
    chosen: Array, count: Array, accepted: Array, overflowed: Array, num_rows: int
) -> MoveCounts:
    """One scatter counts each block's refused, accepted and overflowed moves, in three rows."""
    outcomes = jnp.where(overflowed, 2, accepted.astype(jnp.int32))
    made = (lax.broadcasted_iota(jnp.int32, chosen.shape, 0) < count).astype(float)
    totals = jnp.zeros(3 * num_rows, float).at[outcomes * num_rows + chosen].add(made)
    totals = totals.reshape(3, num_rows)
    return MoveCounts(tried=totals.sum(0), accepted=totals[1], overflowed=totals[2])
