"""The loop of temperatures: resample, move, and reweigh for the next temperature.

The paper's bridge tempers the multiplier, phi ** beta, and rescores the paths at each step. The
default bridge is proposal ** (1 - beta) * model ** beta, whose log weight is linear in beta.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxsmc.models.base import Model
from jaxsmc.solvers.numerics import Data, centre, ess_fraction
from jaxsmc.solvers.smc.kernel.density import jump_reader
from jaxsmc.solvers.smc.kernel.hazards import Hazards
from jaxsmc.solvers.smc.kernel.moves import MoveCounts, Target, no_moves, run_moves
from jaxsmc.solvers.smc.kernel.particles import flatten, log_ratio, reorder, score_particles
from jaxsmc.solvers.smc.kernel.resampling import note_ess, resample, reweigh
from jaxsmc.solvers.smc.kernel.sweep import Population
from jaxsmc.solvers.smc.planning.plan import Plan, Settings

MAX_STEPS = 1024


class Schedule(NamedTuple):
    temperatures: Float[Data, "step"]  # rising to 1, and padded with 1
    num_moves: Int[Data, ""]
    # The default bridge adds a step wherever the ESS fraction would fall below this.
    least_ess: Float[Data, ""]


class History(NamedTuple):
    """What the loop did."""

    num_steps: Int[Array, ""]
    temperatures: Float[Array, "step"]
    ess: Float[Array, "step"]
    moves: MoveCounts  # at the last temperature that had moves
    overflow_rate: Float[Array, ""]  # the largest over the steps, in proposals for a whole path


def first_history(plan: Plan, temperature: Array, ess: Array, overflow_rate: Array) -> History:
    steps = jnp.ones(MAX_STEPS + 1, float)
    return History(
        jnp.int32(1),
        steps.at[0].set(temperature),
        steps.at[0].set(ess),
        no_moves(plan),
        overflow_rate,
    )


def temper(
    key: PRNGKeyArray,
    model: Model,
    plan: Plan,
    hazards: Hazards,
    start: tuple[Population, History],
    *,
    time: Array,
    schedule: Schedule,
    settings: Settings,
) -> tuple[Population, History]:
    """Carry a weighted population from its temperature to 1."""
    paper = settings.method == "paper"
    reader = None if paper else jump_reader(model, plan.sites)

    def step(carry: tuple[Population, History]) -> tuple[Population, History]:
        (particles, weights, offsets), history = carry
        index = history.num_steps
        now = history.temperatures[index - 1]
        resample_key, move_key = jax.random.split(jax.random.fold_in(key, index))
        weights, ancestors = resample(resample_key, weights, settings.resampling)
        target = Target(
            reader or jump_reader(model, plan.sites, now),
            time,
            jnp.ones_like(now) if paper else now,
        )
        particles, moves = run_moves(
            move_key,
            plan,
            hazards,
            target,
            reorder(particles, ancestors),
            num_moves=jnp.where(now > 0, schedule.num_moves, 0),  # Fresh draws need none.
            random_scan=paper,
        )

        ratio = log_ratio(particles, time)
        following = jnp.min(jnp.where(schedule.temperatures > now, schedule.temperatures, 1.0))
        if paper:
            terms = score_particles(
                jump_reader(model, plan.sites, following), plan.blocks, particles.draw
            )
            particles = particles._replace(terms=terms)
            gain = jnp.where(ratio == -jnp.inf, ratio, log_ratio(particles, time) - ratio)
            gain, constants = centre(gain)
            increments = gain.sum(0)
        else:
            ratio, constants = centre(ratio)
            safe = _next_temperature(ratio.sum(0), now, following, schedule.least_ess)
            following = jnp.where(index < MAX_STEPS, safe, 1.0)
            increments = flatten(ratio.sum(0), following - now)
            constants *= following - now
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


def _next_temperature(
    ratio: Float[Array, "particle"], now: Array, ceiling: Array, least_ess: Data
) -> Array:
    """The ceiling if the ESS there is high enough, else the temperature where it just is."""

    def holds(temperature: Array) -> Array:
        return ess_fraction(flatten(ratio, temperature - now)) >= least_ess

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        good = holds(middle)
        return jnp.where(good, middle, low), jnp.where(good, high, middle)

    return lax.fori_loop(0, jnp.where(holds(ceiling), 0, 14), halve, (now, ceiling))[1]
