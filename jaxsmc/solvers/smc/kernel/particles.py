"""A population's paths, stored by block: how they are drawn, scored, selected and copied.

``log_ratio`` is the log of the paper's importance weight w, for each block.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxsmc.backend.loops import repeat
from jaxsmc.data.jumps import Paths, empty_paths
from jaxsmc.solvers.numerics import Data, lookup, row, with_row
from jaxsmc.solvers.smc.kernel.density import DensityTerms, JumpReader, no_terms, score_jumps
from jaxsmc.solvers.smc.planning.blocks import Blocks, KernelSettings

_Pytree = TypeVar("_Pytree")


class Draw(NamedTuple):
    """Paths of some blocks, with their density under the proposal."""

    paths: Paths
    counts: Int[Array, "lane particle"]  # equal to the capacity after an overflow
    log_density: Float[Array, "lane particle"]  # with time as a share of T


# From a key, blocks[lane, #particle] and the shape (slots, particles): fresh paths of those blocks.
Proposal = Callable[[PRNGKeyArray, Array, tuple[int, ...]], Draw]


class Particles(NamedTuple):
    """Every array has blocks on its first axis and particles on its last."""

    draw: Draw
    terms: DensityTerms


def take(arrays: _Pytree, blocks: Int[Array, "... #particle"]) -> _Pytree:
    """Select blocks: the same for all particles if the last axis is 1, else one for each."""

    def select(field: Array) -> Array:
        if blocks.size == 1:
            return row(field, blocks.reshape(())).reshape(*blocks.shape[:-1], *field.shape[1:])
        if blocks.shape[-1] == 1:
            return field.at[blocks[..., 0]].get(mode="promise_in_bounds")
        return lookup(field, *_each_particle(field, blocks))

    return jax.tree.map(select, arrays)


def put(arrays: _Pytree, blocks: Int[Array, "... #particle"], values: _Pytree) -> _Pytree:
    """The inverse of ``take``."""

    def store(field: Array, value: Array) -> Array:
        if blocks.size == 1:
            return with_row(field, blocks.reshape(()), value.reshape(field.shape[1:]))
        index = blocks[..., 0] if blocks.shape[-1] == 1 else _each_particle(field, blocks)
        return field.at[index].set(value, mode="promise_in_bounds")

    return jax.tree.map(store, arrays, values)


def reorder(arrays: _Pytree, ancestors: Int[Array, "particle"]) -> _Pytree:
    """Replace each particle by its ancestor."""
    return jax.tree.map(
        lambda field: field.at[..., ancestors].get(mode="promise_in_bounds"), arrays
    )


def gather(candidates: Particles, rows: Array, columns: Array) -> Particles:
    """Each block of each particle from a row and column of the candidates, up to its last jump."""
    capacity = capacity_of(candidates.draw.paths)
    counts = lookup(candidates.draw.counts, rows, columns)

    def copy_slot(slot: Array, copies: Particles) -> Particles:
        def copy(old: Array, field: Array) -> Array:
            if old.ndim == 2:  # It has no slots.
                return old
            return with_row(old, slot, lookup(field, rows, slot, columns), 1)

        return jax.tree.map(copy, copies, candidates)

    copies = jax.tree.map(
        lambda field: (
            lookup(field, rows, columns)
            if field.ndim == 2
            else jnp.zeros((len(counts), *field.shape[1:]), field.dtype)
        ),
        candidates,
    )
    branched = candidates.draw.paths.branches is not None
    empty = empty_paths(copies.draw.paths.jumps.shape, branched=branched)
    copies = copies._replace(draw=copies.draw._replace(paths=empty))
    return repeat(counts.max(), capacity, copy_slot, copies)


def neighbours_of(blocks: Blocks, chosen: Array) -> Int[Array, "neighbour lane #particle"]:
    return jnp.moveaxis(blocks.neighbours[chosen], -1, 0)


def consecutive_blocks(blocks: Blocks, first: Data, count: int) -> Int[Array, "lane 1"]:
    """Consecutive blocks. The empty one stands for any beyond either end."""
    chosen = first + jnp.arange(count, dtype=jnp.int32)[:, None]
    return jnp.where((chosen >= 0) & (chosen < blocks.num_blocks), chosen, len(blocks.required) - 1)


def most_chunks(blocks: Blocks, width: int) -> int:
    """Of ``width`` blocks each, without the last block, which is always empty."""
    return -(-(len(blocks.required) - 1) // width)


def over_blocks(
    blocks: Blocks,
    width: int,
    body: Callable[[Array, _Pytree], _Pytree],
    state: _Pytree,
    *,
    differentiable: bool = False,
) -> _Pytree:
    """Run ``body`` with the number of each chunk of ``width`` blocks."""
    count = -(-blocks.num_blocks // width)
    limit = most_chunks(blocks, width)
    fixed = blocks.loops.fixed
    return repeat(count, limit, body, state, differentiable=differentiable, fixed=fixed)


def draw_particles(
    key: PRNGKeyArray,
    proposal: Proposal,
    blocks: Blocks,
    settings: KernelSettings,
    *,
    branched: bool = False,
) -> Particles:
    """Draw every block of every particle, a few blocks at a time. Nothing is scored yet."""
    shape = (len(blocks.required), settings.num_particles)
    lanes = blocks.loops.lanes

    def draw_chunk(chunk: Array, draw: Draw) -> Draw:
        chosen = consecutive_blocks(blocks, chunk * lanes, lanes)
        fresh = proposal(jax.random.fold_in(key, chunk), chosen, (settings.capacity, shape[1]))
        return put(draw, chosen, fresh)

    nothing = jnp.zeros(shape, float)
    paths = empty_paths((shape[0], settings.capacity, shape[1]), branched=branched)
    draw = Draw(paths, jnp.zeros(shape, jnp.int32), nothing)
    return Particles(over_blocks(blocks, lanes, draw_chunk, draw), no_terms(paths))


def score_blocks(
    reader: JumpReader, blocks: Blocks, draw: Draw, chosen: Array, *, differentiable: bool = False
) -> DensityTerms:
    """The terms of the jumps in the chosen blocks."""
    own, near = take(draw, chosen), take(draw, neighbours_of(blocks, chosen))
    return score_jumps(
        reader,
        own.paths,
        own.counts,
        near=near.paths,
        near_counts=near.counts,
        differentiable=differentiable,
        fixed=blocks.loops.fixed,
    )


def score_particles(
    reader: JumpReader, blocks: Blocks, draw: Draw, *, differentiable: bool = False
) -> DensityTerms:
    """The terms of every block."""
    lanes = blocks.loops.lanes

    def score_chunk(chunk: Array, terms: DensityTerms) -> DensityTerms:
        chosen = consecutive_blocks(blocks, chunk * lanes, lanes)
        scored = score_blocks(reader, blocks, draw, chosen, differentiable=differentiable)
        return put(terms, chosen, scored)

    terms = no_terms(draw.paths)
    return over_blocks(blocks, lanes, score_chunk, terms, differentiable=differentiable)


def log_ratio(particles: Particles, time: Array) -> Float[Array, "*block particle"]:
    """The log of the model's density over the proposal's, less the term for x's leaving rate.

    A path that has overflowed its list has density 0.
    """
    draw, terms = particles
    ratio = terms.log_rates - time * terms.leave - draw.log_density
    ratio += draw.counts.astype(ratio.dtype) * jnp.log(time)
    return jnp.where(draw.counts < capacity_of(draw.paths), ratio, -jnp.inf)


def temper_ratio(ratio: Array, exponent: Array) -> Array:
    """``exponent * ratio``, where an impossible path stays impossible at exponent 0."""
    return jnp.where(ratio == -jnp.inf, ratio, exponent * ratio)


def capacity_of(paths: Paths) -> int:
    return paths.jumps.shape[-2]


def _each_particle(field: Array, blocks: Array) -> tuple[Any, ...]:
    particles = lax.broadcasted_iota(jnp.int32, blocks.shape, blocks.ndim - 1)
    if field.ndim == 2:
        return blocks, particles
    shape = (1,) * (blocks.ndim - 1) + (field.shape[1], 1)
    slots = lax.broadcasted_iota(jnp.int32, shape, blocks.ndim - 1)
    return blocks[..., None, :], slots, particles[..., None, :]
