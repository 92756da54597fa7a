"""One population, from the first draws to the final weights.

``evolve`` draws every block from the proposal, weighs the blocks in a sweep, and tempers if the
schedule asks for it. For ``method="paper"`` the sweep only gives the first weights of Algorithm 1.
For ``"smc"`` it is sequential importance resampling along the sequence, which is not in the paper:
where blocks interact only over a short range, it resamples between them. The blocks further on are
still independent draws, so the estimate's relative variance adds up over the blocks, where a single
weight's would grow exponentially. That needs no Metropolis move.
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
    Proposal,
    consecutive_blocks,
    draw_particles,
    log_ratio,
    most_chunks,
    over_blocks,
    put,
    reorder,
    score_blocks,
    take,
    temper_ratio,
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
    Schedule,
    Targets,
    TemperingHistory,
    first_history,
    temper,
)
from jaxsmc.solvers.smc.planning.blocks import Blocks, KernelSettings

NEARLY_FULL = 2  # free slots, which is the room for one more hidden jump and its reversal
_RESAMPLE_BELOW = 0.85  # ESS fraction; high, since resampling leaves the blocks ahead independent
_LARGEST_INCREMENT = 2.0  # nats from the mean, for one block; see ``_excess``

_Pytree = TypeVar("_Pytree")
# With the ancestors chosen at each step, and the log weights that wait for the next block.
_Carry = tuple[Population, Array, Array]


class PopulationRun(NamedTuple):
    """What a population gives.

    log Z = sum(offsets) - T leave_in_x + log mean exp(weights.log_weights)
    """

    offsets: Float[Array, "block"]
    leave_in_x: Float[Array, ""]
    weights: Weights
    jumps: Int[Array, "particle"]
    leave: Float[Array, "particle"]  # the mean leaving rate over time, less x's
    truncation: Float[Array, ""]  # about the share of p(y | x, T) in paths that did not fit
    history: TemperingHistory
    particles: Particles | None


def evolve(
    key: PRNGKeyArray,
    *,
    proposal: Proposal,
    blocks: Blocks,
    targets: Targets,
    leave_in_x: Float[Array, ""],
    schedule: Schedule,
    settings: KernelSettings,
    bridge: Bridge,
    branched: bool = False,
) -> PopulationRun:
    """Draw, weigh, and if the first temperature is below 1, temper."""
    draw_key, sweep_key, temper_key = jax.random.split(key, 3)
    particles = draw_particles(draw_key, proposal, blocks, settings, branched=branched)
    overflow_rate = jnp.sum(particles.draw.counts >= settings.capacity, dtype=leave_in_x.dtype)
    overflow_rate /= settings.num_particles

    first = jnp.asarray(schedule.temperatures)[0]
    population = sweep(sweep_key, targets(first), blocks, particles, settings=settings)
    history = first_history(
        blocks, temperature=first, ess=population.weights.least_ess, overflow_rate=overflow_rate
    )
    if settings.tempered:
        population, history = temper(
            temper_key,
            (population, history),
            bridge=bridge,
            targets=targets,
            proposal=proposal,
            blocks=blocks,
            schedule=schedule,
            settings=settings,
        )

    particles, weights, offsets = population
    # The model may favour longer paths than the proposal: those that nearly fill a block show it.
    crowded = jnp.any(particles.draw.counts >= settings.capacity - NEARLY_FULL, axis=0)
    shares = jnp.exp(weights.log_weights)
    crowded_share = jnp.sum(jnp.where(crowded, shares, 0.0)) / jnp.maximum(shares.sum(), 1.0)
    return PopulationRun(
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
    key: PRNGKeyArray,
    target: Target,
    blocks: Blocks,
    particles: Particles,
    *,
    settings: KernelSettings,
) -> Population:
    """Score fresh draws, and weigh them by (model / proposal) ** exponent.

    A step weighs a span of blocks side by side, which on a CPU is a single block. The front is
    where the sweep has got to. A resampling reorders only the blocks near the front, and is noted
    in the ``lineage``; afterwards ``trace_back`` reorders those behind. A part of a step's log
    weight may be ``deferred`` to the next step, where it is likely to cancel (see ``_excess``).
    """
    num_blocks, num_particles = particles.draw.counts.shape
    unmoved = jnp.arange(num_particles, dtype=jnp.int32)
    reader, time, exponent = target
    span, fixed = blocks.loops.span, blocks.loops.fixed
    most_steps = most_chunks(blocks, span)
    bandwidth = settings.bandwidth if most_steps > 1 else 0

    def weigh_span(step: Array, carry: _Carry) -> _Carry:
        (particles, weights, offsets), lineage, deferred = carry
        chosen = consecutive_blocks(blocks, step * span, span)
        stop = (step + 1) * span
        terms = score_blocks(reader, blocks, particles.draw, chosen)
        ratio = log_ratio(Particles(take(particles.draw, chosen), terms), time)
        particles = particles._replace(terms=put(particles.terms, chosen, terms))
        ratio, constants = centre(temper_ratio(ratio, exponent))
        increments = ratio.sum(0) + deferred
        last = stop >= blocks.num_blocks
        if bandwidth:
            pending = 0.0 if terms.pending is None else -exponent * terms.pending[-1]
            deferred = jnp.where(last, 0.0, pending + _excess(increments - pending))
        weights, offset, ess = reweigh(weights, increments - deferred)
        offsets = offsets.at[chosen[:, 0]].add(constants.at[0].add(offset))
        due = (ess < _RESAMPLE_BELOW) & ~last & (bandwidth > 0)
        weights = note_ess(weights, jnp.where(due | last, ess, 1.0))
        if bandwidth:
            weights, ancestors = _branch(
                due,
                lambda: resample(
                    jax.random.fold_in(key, step), weights, settings.resampling, fixed=fixed
                ),
                (weights, unmoved),
                fixed=fixed,
            )
            particles = _inherit_at_front(
                particles, blocks, front=stop, bandwidth=bandwidth, ancestors=ancestors, due=due
            )
            lineage = with_row(lineage, step, ancestors)
            deferred = lookup(deferred, ancestors)
        return Population(particles, weights, offsets), lineage, deferred

    def trace_back(count: Array, carry: tuple[Particles, Array]) -> tuple[Particles, Array]:
        """Give the blocks behind the front the resamplings that came after them."""
        particles, ancestors = carry
        step = (most_steps if fixed else -(-blocks.num_blocks // span)) - 1 - count
        ancestors = lookup(lineage, step, ancestors)
        behind = consecutive_blocks(blocks, step * span - bandwidth, span)
        return _inherit(particles, behind, ancestors), ancestors

    population = Population(particles, equal_weights(num_particles), jnp.zeros(num_blocks, float))
    lineage = jnp.zeros((most_steps if bandwidth else 0, num_particles), jnp.int32)
    start = (population, lineage, population.weights.log_weights)
    population, lineage, _ = over_blocks(blocks, span, weigh_span, start)
    if not bandwidth:
        return population
    particles, _ = over_blocks(blocks, span, trace_back, (population.particles, unmoved))
    return population._replace(particles=particles)


def _branch(
    due: Array, compute: Callable[[], _Pytree], otherwise: _Pytree, *, fixed: bool
) -> _Pytree:
    """An accelerator would wait for the host to choose a branch, so it takes both."""
    if fixed:
        return jax.tree.map(lambda new, old: jnp.where(due, new, old), compute(), otherwise)
    return lax.cond(due, compute, lambda: otherwise)


def _inherit_at_front(
    particles: Particles,
    blocks: Blocks,
    *,
    front: Array,
    bandwidth: int,
    ancestors: Array,
    due: Array,
) -> Particles:
    """Resample only the blocks that the terms on both sides of the front read.

    The blocks behind those are put in order once, after the sweep. Those ahead stay independent.
    """
    first = jnp.maximum(front - bandwidth, 0)
    stop = jnp.where(due, blocks.last_neighbour[front - 1] + 1, first)
    if blocks.loops.fixed:
        near = consecutive_blocks(blocks, first, 2 * bandwidth)
        return _inherit(
            particles, jnp.where(near < stop, near, len(blocks.last_neighbour) - 1), ancestors
        )
    return lax.fori_loop(
        first, stop, lambda block, all_: _inherit(all_, block.reshape(1, 1), ancestors), particles
    )


def _excess(increments: Float[Array, "particle"]) -> Float[Array, "particle"]:
    """The part of a block's log weight that waits for the next block.

    Where one jump raises a rate and a jump in the next block lowers it again, the two blocks get
    large terms that cancel. Resampling in between would select on the first alone.
    """
    possible = increments > -jnp.inf
    mean = jnp.sum(jnp.where(possible, increments, 0.0)) / jnp.maximum(possible.sum(), 1)
    deviations = jnp.where(possible, increments - mean, 0.0)
    return deviations - jnp.clip(deviations, -_LARGEST_INCREMENT, _LARGEST_INCREMENT)


def _inherit(particles: Particles, chosen: Array, ancestors: Int[Array, "particle"]) -> Particles:
    return put(particles, chosen, reorder(take(particles, chosen), ancestors))
