"""One population, from the proposal's tables to the final weights, as one compiled program."""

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
    Proposal,
    draw_particles,
    flatten,
    log_ratio,
    over_blocks,
    put,
    reorder,
    run_of_blocks,
    score_blocks,
    take,
)
from jaxsmc.solvers.smc.kernel.resampling import (
    Population,
    Weights,
    equal_weights,
    note_ess,
    resample,
    reweigh,
)
from jaxsmc.solvers.smc.kernel.tempering import (
    Bridge,
    History,
    Schedule,
    Targets,
    first_history,
    temper,
)
from jaxsmc.solvers.smc.planning.blocks import Blocks, Settings

_RESAMPLE_BELOW = 0.85  # ESS fraction
_LARGEST_INCREMENT = 2.0  # nats from the mean, for one block
_Tree = TypeVar("_Tree")
_Carry = tuple[Population, Array, Array]


class Run(NamedTuple):
    """log Z = sum(offsets) - T leave_in_x + log mean exp(weights.log_weights)."""

    offsets: Float[Array, "block"]
    leave_in_x: Float[Array, ""]
    weights: Weights
    jumps: Int[Array, "particle"]
    leave: Float[Array, "particle"]  # the mean leaving rate over time, less x's
    truncation: Float[Array, ""]  # about the share of p(y | x, T) in paths that did not fit
    history: History
    particles: Particles | None


def evolve(
    key: PRNGKeyArray,
    proposal: Proposal,
    blocks: Blocks,
    targets: Targets,
    leave_in_x: Float[Array, ""],
    *,
    schedule: Schedule,
    settings: Settings,
    bridge: Bridge,
    branched: bool = False,
) -> Run:
    """Draw, weigh, and if the first temperature is below 1, temper."""
    draw_key, sweep_key, temper_key = jax.random.split(key, 3)
    particles = draw_particles(draw_key, proposal, blocks, settings, branched=branched)
    overflow_rate = jnp.sum(particles.draw.counts >= settings.capacity, dtype=leave_in_x.dtype)
    overflow_rate /= settings.num_particles

    first = jnp.asarray(schedule.temperatures)[0]
    population = sweep(sweep_key, targets(first), blocks, particles, settings)
    history = first_history(blocks, first, population.weights.least_ess, overflow_rate)
    if settings.tempered:
        population, history = temper(
            temper_key,
            bridge,
            targets,
            proposal,
            blocks,
            (population, history),
            schedule=schedule,
            settings=settings,
        )

    particles, weights, offsets = population
    # The model may favour longer paths than the proposal: those that nearly fill a block show it.
    crowded = jnp.any(particles.draw.counts >= settings.capacity - 2, axis=0)
    shares = jnp.exp(weights.log_weights)
    crowded_share = jnp.sum(jnp.where(crowded, shares, 0.0)) / jnp.maximum(shares.sum(), 1.0)
    return Run(
        offsets=offsets,
        leave_in_x=leave_in_x,
        weights=weights,
        jumps=particles.draw.counts.sum(0, dtype=jnp.int32),
        leave=particles.terms.leave.sum(0),
        truncation=jnp.maximum(history.overflow_rate, crowded_share),
        history=history,
        particles=particles,
    )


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
