"""One population, from the proposal's tables to the final weights, as one compiled program."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from jaxsmc.backend.keys import as_key
from jaxsmc.backend.programs import program
from jaxsmc.models.base import Model
from jaxsmc.solvers.numerics import leave_in_x
from jaxsmc.solvers.smc.kernel.bridges import Bridge, Targets
from jaxsmc.solvers.smc.kernel.direct_paths import direct_proposal
from jaxsmc.solvers.smc.kernel.hazards import Hazards, tabulate_hazards
from jaxsmc.solvers.smc.kernel.particles import Particles, draw_particles
from jaxsmc.solvers.smc.kernel.proposal import Proposal, pair_proposal
from jaxsmc.solvers.smc.kernel.resampling import Weights
from jaxsmc.solvers.smc.kernel.sweep import sweep
from jaxsmc.solvers.smc.kernel.tempering import History, Schedule, first_history, temper
from jaxsmc.solvers.smc.kernel.unit_rates import UnitRates
from jaxsmc.solvers.smc.planning.blocks import Blocks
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
    rates: UnitRates | Hazards,
    *,
    settings: Settings,
    bridge: Bridge,
    keep_paths: bool = False,
) -> Run:
    """A population of a pair's paths. Hazards for this very time may stand in for the rates."""
    proposal = make_proposal(plan, rates, time, settings.capacity)
    run = evolve(
        as_key(seed),
        proposal,
        plan.blocks,
        bridge.targets(model, plan.sites, time),
        leave_in_x(model, plan.sites).sum(),
        schedule=schedule,
        settings=settings,
        bridge=bridge,
    )
    return run if keep_paths else run._replace(particles=None)


def make_proposal(plan: Plan, rates: UnitRates | Hazards, time: Array, capacity: int) -> Proposal:
    if isinstance(rates, Hazards):
        return pair_proposal(plan, rates)
    if plan.blocks.loops.direct:
        return direct_proposal(plan, rates, time, capacity)
    return pair_proposal(plan, tabulate_hazards(plan, rates, time))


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
