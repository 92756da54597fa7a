"""A population's paths, with what is known about each block of each."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxsmc.backend.loops import repeat
from jaxsmc.data.jumps import Paths, empty_paths
from jaxsmc.solvers.numerics import Data, lookup, row, with_row
from jaxsmc.solvers.smc.kernel.density import JumpReader, Terms, no_terms, score_jumps
from jaxsmc.solvers.smc.planning.blocks import Blocks, Settings

_Tree = TypeVar("_Tree")


class Draw(NamedTuple):
    paths: Paths
    counts: Int[Array, "lane particle"]  # equal to the capacity after an overflow
    log_density: Float[Array, "lane particle"]  # with time as a share of T


# (key, blocks[lane, #particle], (slots, particles)) to fresh paths of those blocks
Proposal = Callable[[PRNGKeyArray, Array, tuple[int, ...]], Draw]


class Particles(NamedTuple):
    """Every array has blocks on its first axis and particles on its last."""

    draw: Draw
    terms: Terms


def take(tree: _Tree, blocks: Int[Array, "... #particle"]) -> _Tree:
    """Select blocks: the same for all particles if the last axis is 1, else one for each."""

    def select(field: Array) -> Array:
        if blocks.size == 1:
            return row(field, blocks.reshape(())).reshape(*blocks.shape[:-1], *field.shape[1:])
        if blocks.shape[-1] == 1:
            return field.at[blocks[..., 0]].get(mode="promise_in_bounds")
        return lookup(field, *_each_particle(field, blocks))

    return jax.tree.map(select, tree)


def put(tree: _Tree, blocks: Int[Array, "... #particle"], values: _Tree) -> _Tree:
    """The inverse of ``take``."""

    def store(field: Array, value: Array) -> Array:
        if blocks.size == 1:
            return with_row(field, blocks.reshape(()), value.reshape(field.shape[1:]))
        index = blocks[..., 0] if blocks.shape[-1] == 1 else _each_particle(field, blocks)
        return field.at[index].set(value, mode="promise_in_bounds")

    return jax.tree.map(store, tree, values)


def reorder(tree: _Tree, ancestors: Int[Array, "particle"]) -> _Tree:
    """Replace each particle by its ancestor."""
    return jax.tree.map(lambda field: field.at[..., ancestors].get(mode="promise_in_bounds"), tree)


def gather(pool: Particles, rows: Array, columns: Array, blocks: Blocks) -> Particles:
    """Each block of each particle from a row and column of a pool. Only full slots are read."""
    counts = lookup(pool.draw.counts, rows, columns)

    def copy_slot(slot: Array, copies: Particles) -> Particles:
        def copy(old: Array, field: Array) -> Array:
            return (
                old if old.ndim == 2 else with_row(old, slot, lookup(field, rows, slot, columns), 1)
            )

        return jax.tree.map(copy, copies, pool)

    copies = jax.tree.map(
        lambda field: (
            lookup(field, rows, columns)
            if field.ndim == 2
            else jnp.zeros((len(counts), *field.shape[1:]), field.dtype)
        ),
        pool,
    )
    capacity, branched = capacity_of(pool.draw.paths), pool.draw.paths.branches is not None
    empty = empty_paths(copies.draw.paths.jumps.shape, branched=branched)
    copies = copies._replace(draw=copies.draw._replace(paths=empty))
    return repeat(counts.max(), capacity, copy_slot, copies, fixed=blocks.loops.fixed)


def neighbours_of(blocks: Blocks, chosen: Array) -> Int[Array, "neighbour lane #particle"]:
    return jnp.moveaxis(blocks.neighbours[chosen], -1, 0)


def run_of_blocks(blocks: Blocks, first: Data, count: int) -> Int[Array, "lane 1"]:
    """Consecutive blocks. The empty one stands for any beyond either end."""
    chosen = first + jnp.arange(count, dtype=jnp.int32)[:, None]
    return jnp.where((chosen >= 0) & (chosen < blocks.num_blocks), chosen, len(blocks.required) - 1)


def over_blocks(
    blocks: Blocks,
    width: int,
    body: Callable[[Array, _Tree], _Tree],
    state: _Tree,
    *,
    differentiable: bool = False,
) -> _Tree:
    """Run ``body`` with the number of each run of ``width`` blocks."""
    count, limit = -(-blocks.num_blocks // width), -(-len(blocks.required) // width)
    fixed = blocks.loops.fixed
    return repeat(count, limit, body, state, differentiable=differentiable, fixed=fixed)


def draw_particles(
    key: PRNGKeyArray,
    proposal: Proposal,
    blocks: Blocks,
    settings: Settings,
    *,
    branched: bool = False,
) -> Particles:
    """Draw every block of every particle, a run of blocks at a time. Nothing is scored yet."""
    shape, lanes = (len(blocks.required), settings.num_particles), blocks.loops.lanes

    def draw_run(run: Array, draw: Draw) -> Draw:
        chosen = run_of_blocks(blocks, run * lanes, lanes)
        fresh = proposal(jax.random.fold_in(key, run), chosen, (settings.capacity, shape[1]))
        return put(draw, chosen, fresh)

    nothing = jnp.zeros(shape, float)
    paths = empty_paths((shape[0], settings.capacity, shape[1]), branched=branched)
    draw = Draw(paths, jnp.zeros(shape, jnp.int32), nothing)
    return Particles(over_blocks(blocks, lanes, draw_run, draw), no_terms(paths))


def score_blocks(
    reader: JumpReader, blocks: Blocks, draw: Draw, chosen: Array, *, differentiable: bool = False
) -> Terms:
    """The terms of the jumps in the chosen blocks."""
    own, near = take(draw, chosen), take(draw, neighbours_of(blocks, chosen))
    return score_jumps(
        reader,
        own.paths,
        own.counts,
        near.paths,
        near.counts,
        differentiable=differentiable,
        fixed=blocks.loops.fixed,
    )


def score_particles(
    reader: JumpReader, blocks: Blocks, draw: Draw, *, differentiable: bool = False
) -> Terms:
    """The terms of every block."""
    lanes = blocks.loops.lanes

    def score_run(run: Array, terms: Terms) -> Terms:
        chosen = run_of_blocks(blocks, run * lanes, lanes)
        scored = score_blocks(reader, blocks, draw, chosen, differentiable=differentiable)
        return put(terms, chosen, scored)

    terms = no_terms(draw.paths)
    return over_blocks(blocks, lanes, score_run, terms, differentiable=differentiable)


def log_ratio(particles: Particles, time: Array) -> Float[Array, "*block particle"]:
    """Log of model over proposal density, without x's constant. An overflow has density 0."""
    draw, terms = particles
    ratio = terms.log_rates - time * terms.leave - draw.log_density
    ratio += draw.counts.astype(ratio.dtype) * jnp.log(time)
    return jnp.where(draw.counts < capacity_of(draw.paths), ratio, -jnp.inf)


def flatten(ratio: Array, exponent: Array) -> Array:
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
