"""The first step from the proposal to the model: weigh the blocks in turn.

Where blocks interact only over a short range, the particles are resampled on the way. Blocks
further on are still independent draws, so the variance is the sum of the blocks' variances rather
than their product, and it costs no move. An accelerator weighs a whole span of blocks side by side.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxsmc.solvers.numerics import centre, lookup, with_row
from jaxsmc.solvers.smc.kernel.moves import Target
from jaxsmc.solvers.smc.kernel.particles import (
    Particles,
    flatten,
    log_ratio,
    over_blocks,
    put,
    reorder,
    run_of_blocks,
    score_blocks,
    take,
)
from jaxsmc.solvers.smc.kernel.resampling import Weights, equal_weights, note_ess, resample, reweigh
from jaxsmc.solvers.smc.planning.blocks import Blocks
from jaxsmc.solvers.smc.planning.plan import Settings

_RESAMPLE_BELOW = 0.85  # ESS fraction
_LARGEST_INCREMENT = 2.0  # nats from the mean, for one block


class Population(NamedTuple):
    particles: Particles
    weights: Weights
    # Constants taken out of the log weights. Float32 could not hold their sum for a genome.
    offsets: Float[Array, "block"]


_Tree = TypeVar("_Tree")
_Carry = tuple[Population, Array, Array]


def sweep(
    key: PRNGKeyArray, target: Target, blocks: Blocks, particles: Particles, settings: Settings
) -> Population:
    """Score fresh draws, and weigh them by (model / proposal) ** exponent."""
    num_blocks, num_particles = particles.draw.counts.shape
    unmoved = jnp.arange(num_particles, dtype=jnp.int32)
    (reader, time, exponent), band, span = target, settings.band, blocks.loops.span

    def weigh_span(step: Array, carry: _Carry) -> _Carry:
        (particles, weights, offsets), lineage, held = carry
        chosen, stop = run_of_blocks(blocks, step * span, span), (step + 1) * span
        terms = score_blocks(reader, blocks, particles.draw, chosen)
        ratio = log_ratio(Particles(take(particles.draw, chosen), terms), time)
        particles = particles._replace(terms=put(particles.terms, chosen, terms))
        ratio, constants = centre(flatten(ratio, exponent))
        increments, last = ratio.sum(0) + held, stop >= blocks.num_blocks
        if band:
            pending = 0.0 if terms.pending is None else -exponent * terms.pending[-1]
            held = jnp.where(last, 0.0, pending + _excess(increments - pending))
        weights, offset, ess = reweigh(weights, increments - held)
        offsets = offsets.at[chosen[:, 0]].add(constants.at[0].add(offset))
        due = (ess < _RESAMPLE_BELOW) & ~last & (band > 0)
        weights = note_ess(weights, jnp.where(due | last, ess, 1.0))
        if band:
            weights, ancestors = _branch(
                due,
                lambda: resample(jax.random.fold_in(key, step), weights, settings.resampling),
                (weights, unmoved),
                fixed=blocks.loops.fixed,
            )
            particles = _inherit_at_front(particles, blocks, stop, band, ancestors, due)
            lineage, held = with_row(lineage, step, ancestors), lookup(held, ancestors)
        return Population(particles, weights, offsets), lineage, held

    def trace_back(count: Array, carry: tuple[Particles, Array]) -> tuple[Particles, Array]:
        particles, ancestors = carry
        step = (len(lineage) if blocks.loops.fixed else -(-blocks.num_blocks // span)) - 1 - count
        ancestors = lookup(lineage, step, ancestors)
        behind = run_of_blocks(blocks, step * span - band, span)
        return _inherit(particles, behind, ancestors), ancestors

    population = Population(particles, equal_weights(num_particles), jnp.zeros(num_blocks, float))
    lineage = jnp.zeros((-(-num_blocks // span) if band else 0, num_particles), jnp.int32)
    start = (population, lineage, population.weights.log_weights)
    population, lineage, _ = over_blocks(blocks, span, weigh_span, start)
    if not band or len(lineage) == 1:
        return population
    particles, _ = over_blocks(blocks, span, trace_back, (population.particles, unmoved))
    return population._replace(particles=particles)


def _branch(due: Array, compute: Callable[[], _Tree], otherwise: _Tree, *, fixed: bool) -> _Tree:
    """An accelerator would wait for the host to choose a branch, so it takes both."""
    if fixed:
        return jax.tree.map(lambda new, old: jnp.where(due, new, old), compute(), otherwise)
    return lax.cond(due, compute, lambda: otherwise)


def _inherit_at_front(
    particles: Particles, blocks: Blocks, front: Array, band: int, ancestors: Array, due: Array
) -> Particles:
    """Move only the blocks that the terms on both sides of the front read. Those behind them
    follow at the end, and those ahead stay fresh."""
    first = jnp.maximum(front - band, 0)
    stop = jnp.where(due, blocks.reach[front - 1] + 1, first)
    if blocks.loops.fixed:
        near = run_of_blocks(blocks, first, 2 * band)
        return _inherit(particles, jnp.where(near < stop, near, len(blocks.reach) - 1), ancestors)
    return lax.fori_loop(
        first, stop, lambda block, all_: _inherit(all_, block.reshape(1, 1), ancestors), particles
    )


def _excess(increments: Float[Array, "particle"]) -> Float[Array, "particle"]:
    """The part of a block's log weight that waits for the next block.

    Where one jump raises a rate and a jump in the next block lowers it again, the two blocks get
    large terms that cancel. Resampling in between would act on half of the story.
    """
    possible = increments > -jnp.inf
    mean = jnp.sum(jnp.where(possible, increments, 0.0)) / jnp.maximum(possible.sum(), 1)
    deviations = jnp.where(possible, increments - mean, 0.0)
    return deviations - jnp.clip(deviations, -_LARGEST_INCREMENT, _LARGEST_INCREMENT)


def _inherit(particles: Particles, chosen: Array, ancestors: Int[Array, "particle"]) -> Particles:
    return put(particles, chosen, reorder(take(particles, chosen), ancestors))
