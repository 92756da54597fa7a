"""One population, from the proposal's tables to the final weights, as one compiled program."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, UInt32

from jaxsmc.models.base import Model
from jaxsmc.solvers.keys import as_key
from jaxsmc.solvers.programs import program
from jaxsmc.solvers.smc.kernel.bridges import Bridge
from jaxsmc.solvers.smc.kernel.density import leave_in_x
from jaxsmc.solvers.smc.kernel.hazards import tabulate_hazards
from jaxsmc.solvers.smc.kernel.particles import Particles, draw_particles
from jaxsmc.solvers.smc.kernel.resampling import Weights
from jaxsmc.solvers.smc.kernel.sweep import sweep
from jaxsmc.solvers.smc.kernel.tempering import History, Schedule, first_history, temper
from jaxsmc.solvers.smc.kernel.unit_rates import UnitRates
from jaxsmc.solvers.smc.planning.plan import Plan, Settings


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


@program
def run_population(
    seed: UInt32[Array, "2"],
    time: Float[Array, ""],
    schedule: Schedule,
    model: Model,
    plan: Plan,
    rates: UnitRates,
    *,
    settings: Settings,
    bridge: Bridge,
    keep_paths: bool = False,
) -> Run:
    """Draw, weigh, and if the first temperature is below 1, temper."""
    draw_key, sweep_key, temper_key = jax.random.split(as_key(seed), 3)
    hazards = tabulate_hazards(plan, rates, time)
    particles = draw_particles(draw_key, plan, hazards, settings)
    overflow_rate = jnp.sum(particles.draw.counts >= settings.capacity, dtype=time.dtype)
    overflow_rate /= settings.num_particles

    first, targets = jnp.asarray(schedule.temperatures)[0], bridge.targets(model, plan.sites, time)
    population = sweep(sweep_key, targets(first), plan.blocks, particles, settings)
    history = first_history(plan, first, population.weights.least_ess, overflow_rate)
    if settings.tempered:
        population, history = temper(
            temper_key,
            bridge,
            targets,
            plan,
            hazards,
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
        leave_in_x=leave_in_x(model, plan.sites).sum(),
        weights=weights,
        jumps=particles.draw.counts.sum(0, dtype=jnp.int32),
        leave=particles.terms.leave.sum(0),
        truncation=jnp.maximum(history.overflow_rate, crowded_share),
        history=history,
        particles=particles if keep_paths else None,
    )
