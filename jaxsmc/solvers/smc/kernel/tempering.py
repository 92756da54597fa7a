"""The loop of temperatures: resample, move, and reweigh for the next law of the bridge."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxsmc.solvers.numerics import Data
from jaxsmc.solvers.options import MAX_STEPS
from jaxsmc.solvers.smc.kernel.bridges import Bridge, Targets
from jaxsmc.solvers.smc.kernel.moves import MoveCounts, no_moves
from jaxsmc.solvers.smc.kernel.particles import gather
from jaxsmc.solvers.smc.kernel.proposal import Proposal
from jaxsmc.solvers.smc.kernel.resampling import note_ess, resample, reweigh
from jaxsmc.solvers.smc.kernel.sweep import Population
from jaxsmc.solvers.smc.planning.blocks import Blocks
from jaxsmc.solvers.smc.planning.plan import Settings


class Schedule(NamedTuple):
    temperatures: Float[Data, "step"]  # rising to 1, and padded with 1
    num_moves: Int[Data, ""]
    # The geometric bridge adds a step wherever the ESS fraction would fall below this.
    least_ess: Float[Data, ""]


class History(NamedTuple):
    """What the loop did."""

    num_steps: Int[Array, ""]
    temperatures: Float[Array, "step"]
    ess: Float[Array, "step"]
    moves: MoveCounts  # at the last temperature that had moves
    overflow_rate: Float[Array, ""]  # the largest over the steps, in proposals for a whole path


def first_history(blocks: Blocks, temperature: Array, ess: Array, overflow_rate: Array) -> History:
    steps = jnp.ones(MAX_STEPS + 1, float)
    return History(
        jnp.int32(1),
        steps.at[0].set(temperature),
        steps.at[0].set(ess),
        no_moves(blocks),
        overflow_rate,
    )


def temper(
    key: PRNGKeyArray,
    bridge: Bridge,
    targets: Targets,
    proposal: Proposal,
    blocks: Blocks,
    start: tuple[Population, History],
    *,
    schedule: Schedule,
    settings: Settings,
) -> tuple[Population, History]:
    """Carry a weighted population from its temperature to 1."""

    def step(carry: tuple[Population, History]) -> tuple[Population, History]:
        (particles, weights, offsets), history = carry
        index = history.num_steps
        now = history.temperatures[index - 1]
        resample_key, move_key = jax.random.split(jax.random.fold_in(key, index))
        weights, ancestors = resample(resample_key, weights, settings.resampling)
        rows = jnp.arange(len(blocks.required), dtype=jnp.int32)[:, None]
        particles = gather(particles, rows, ancestors[None], blocks)
        num_moves = jnp.where(now > 0, schedule.num_moves, 0)  # Fresh draws need none.
        particles, moves = bridge.mover()(
            move_key, proposal, blocks, targets(now), particles, num_moves
        )

        ceiling = jnp.min(jnp.where(schedule.temperatures > now, schedule.temperatures, 1.0))
        # The last step that the history has room for must reach 1.
        ceiling = jnp.where(index < MAX_STEPS, ceiling, 1.0)
        least_ess = jnp.where(index < MAX_STEPS, schedule.least_ess, 0.0)
        following, particles, increments, constants = bridge.step(
            targets, blocks, particles, (now, ceiling), least_ess
        )
        weights, offset, ess = reweigh(weights, increments)
        weights = note_ess(weights, ess)

        overflow_rate = jnp.sum(moves.overflowed / jnp.maximum(moves.tried, 1.0))
        history = History(
            index + 1,
            history.temperatures.at[index].set(following),
            history.ess.at[index].set(ess),
            moves,
            jnp.maximum(history.overflow_rate, overflow_rate),
        )
        return Population(particles, weights, (offsets + constants).at[-1].add(offset)), history

    def unfinished(carry: tuple[Population, History]) -> Array:
        population, history = carry
        alive = population.weights.least_ess > 0
        return (history.temperatures[history.num_steps - 1] < 1) & alive

    return lax.while_loop(unfinished, step, start)
