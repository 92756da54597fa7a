"""The first step from the proposal to the model: weigh the blocks in turn.

Where blocks interact only over a short range, the particles are resampled on the way. Blocks
further on are still independent draws, so the variance is the sum of the blocks' variances rather
than their product, and it costs no move.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxsmc.solvers.numerics import Data, lookup, with_row
from jaxsmc.solvers.smc.kernel.moves import Target
from jaxsmc.solvers.smc.kernel.particles import (
    Particles,
    flatten,
    log_ratio,
    put,
    reorder,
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


_Carry = tuple[Population, Array, Array]


def sweep(
    key: PRNGKeyArray, target: Target, blocks: Blocks, particles: Particles, settings: Settings
) -> Population:
    """Score fresh draws, and weigh them by (model / proposal) ** exponent."""
    num_blocks, num_particles = particles.draw.counts.shape
    unmoved = jnp.arange(num_particles, dtype=jnp.int32)
    (reader, time, exponent), band = target, settings.band

    def weigh_block(block: Array, carry: _Carry) -> _Carry:
        (particles, weights, offsets), lineage, held = carry
        chosen = block.reshape(1, 1)
        terms = score_blocks(reader, blocks, particles.draw, chosen)
        ratio = log_ratio(Particles(take(particles.draw, chosen), terms), time)
        particles = particles._replace(terms=put(particles.terms, chosen, terms))
        increments, last = flatten(ratio[0], exponent) + held, block + 1 == blocks.num_blocks
        if band:
            held = jnp.where(last, 0.0, _excess(increments))
        weights, offset, ess = reweigh(weights, increments - held)
        due = (ess < _RESAMPLE_BELOW) & ~last & (band > 0)
        weights = note_ess(weights, jnp.where(due | last, ess, 1.0))
        if band:
            weights, ancestors = lax.cond(
                due,
                lambda: resample(jax.random.fold_in(key, block), weights, settings.resampling),
                lambda: (weights, unmoved),
            )
            # Only the blocks that later terms will read move now; the rest follow at the end.
            first = jnp.maximum(block - band + 1, 0)
            stop = jnp.where(due, blocks.reach[block] + 1, first)
            particles = lax.fori_loop(
                first, stop, lambda block, all_: _inherit(all_, block, ancestors), particles
            )
            lineage, held = with_row(lineage, block, ancestors), lookup(held, ancestors)
        return Population(particles, weights, with_row(offsets, block, offset)), lineage, held

    def trace_back(step: Array, carry: tuple[Particles, Array]) -> tuple[Particles, Array]:
        particles, ancestors = carry
        block = blocks.num_blocks - 1 - step
        ancestors = lookup(lineage, block, ancestors)
        return _inherit(particles, block - band, ancestors), ancestors

    population = Population(particles, equal_weights(num_particles), jnp.zeros(num_blocks, float))
    lineage = jnp.zeros((num_blocks if band else 0, num_particles), jnp.int32)
    population, lineage, _ = lax.fori_loop(
        jnp.int32(0),
        blocks.num_blocks,
        weigh_block,
        (population, lineage, population.weights.log_weights),
    )
    if not band:
        return population
    particles, _ = lax.fori_loop(
        jnp.int32(0), blocks.num_blocks - band, trace_back, (population.particles, unmoved)
    )
    return population._replace(particles=particles)


def _excess(increments: Float[Array, "particle"]) -> Float[Array, "particle"]:
    """The part of a block's log weight that waits for the next block.

    Where one jump raises a rate and a jump in the next block lowers it again, the two blocks get
    large terms that cancel. Resampling in between would act on half of the story.
    """
    possible = increments > -jnp.inf
    mean = jnp.sum(jnp.where(possible, increments, 0.0)) / jnp.maximum(possible.sum(), 1)
    deviations = jnp.where(possible, increments - mean, 0.0)
    return deviations - jnp.clip(deviations, -_LARGEST_INCREMENT, _LARGEST_INCREMENT)


def _inherit(particles: Particles, block: Data, ancestors: Int[Array, "particle"]) -> Particles:
    chosen = jnp.reshape(block, (1, 1))
    return put(particles, chosen, reorder(take(particles, chosen), ancestors))
