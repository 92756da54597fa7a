"""A pair's log likelihood by particles, as a pure function for jit, vmap and every derivative.

``smc.differentiable`` says how the derivatives arise.
"""

import functools
import math
from typing import NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxsmc.backend.keys import folded_key
from jaxsmc.data.sites import pad
from jaxsmc.models.base import Model
from jaxsmc.solvers.autodiff import (
    SamplerState,
    in_domain,
    nan_unless,
)
from jaxsmc.solvers.interface import PairQuery, PureFunction
from jaxsmc.solvers.numerics import Data, as_float, leave_in_x
from jaxsmc.solvers.smc.control import Control
from jaxsmc.solvers.smc.differentiable import (
    count_populations,
    judge,
    known_terms,
    pilot_warnings,
    symptoms_of,
)
from jaxsmc.solvers.smc.engine import Ensemble
from jaxsmc.solvers.smc.kernel.density import DensityTerms, jump_reader
from jaxsmc.solvers.smc.kernel.particles import Draw, score_particles
from jaxsmc.solvers.smc.kernel.population import PopulationRun
from jaxsmc.solvers.smc.kernel.rates import UNKNOWN_SURROUNDINGS, UnitRates, unit_rates
from jaxsmc.solvers.smc.kernel.tempering import Schedule
from jaxsmc.solvers.smc.methods import SamplerMethod
from jaxsmc.solvers.smc.pairs.engine import PairEngine, run_population
from jaxsmc.solvers.smc.pairs.plan import PairPlan, prepare_pair
from jaxsmc.solvers.smc.pairs.tables import outgrows_substeps
from jaxsmc.solvers.smc.planning.blocks import KernelSettings

# Times the pilot's fastest rate. Beyond it a collapse is blamed on the plan, not on bad luck.
_FAR = 30.0


class PairConstants(NamedTuple):
    """What the pilot run and the pair have fixed."""

    plan: PairPlan
    schedule: Schedule
    ruled_out: Bool[np.ndarray, "site residue"]
    max_time: Float[np.ndarray, ""]
    fastest: Float[np.ndarray, ""]  # of the units' rates


class PairProgram(NamedTuple):
    """What a pair's function fixes at compilation."""

    method: SamplerMethod
    settings: KernelSettings
    num_populations: int

    @classmethod
    def from_pilot(cls, pilot: Ensemble) -> Self:
        return cls(pilot.engine.method, pilot.engine.settings, count_populations(pilot))


def pair_function(query: PairQuery, max_time: float) -> tuple[PureFunction, list[str]]:
    """A pilot run at ``max_time`` sizes the arrays and chooses the temperatures."""
    prepared = prepare_pair(query.model, query.pair)
    control = Control.of(query)
    pilot = control.first_population(PairEngine(prepared, max_time, query.options, shared=False))
    engine = cast(PairEngine, pilot.engine)
    constants = PairConstants(
        plan=jax.device_put(engine.plan),
        schedule=jax.device_put(pilot.schedule),
        ruled_out=pad(~query.pair.allowed, len(prepared.sites.start), 0),
        max_time=as_float(max_time),
        fastest=as_float(fastest_rate(engine.rates)),
    )

    compiled = PairProgram.from_pilot(pilot)

    def function(key_words: Array, time: Array, model: Model) -> tuple[Array, SamplerState]:
        rates = engine.rates if model is query.model else None
        return log_likelihood(key_words, time, model, rates, constants, compiled=compiled)

    return function, pilot_warnings(pilot)


@functools.partial(jax.jit, static_argnames="compiled")
def log_likelihood(
    key_words: Array,
    time: Array,
    model: Model,
    rates: UnitRates | None,
    constants: PairConstants,
    *,
    compiled: PairProgram,
) -> tuple[Array, SamplerState]:
    """One pair's value, NaN if it is invalid. ``rates`` are the model's, if known."""
    method, settings, populations = compiled
    # Under the caller's jit these are literals, which XLA would be very slow to fold.
    plan = lax.optimization_barrier(constants.plan)
    valid = in_domain(model, time, constants.max_time)
    positive = jnp.where(valid & (time > 0), time, constants.max_time)
    fixed_model, fixed_time = lax.stop_gradient((model, positive))
    if rates is None:
        rates = unit_rates(
            fixed_model,
            plan.sites,
            plan.states,
            with_context=method.plan_options.guided,
            fixed=plan.blocks.loops.fixed,
        )

    def one_population(seed: Array) -> tuple[Array, Array]:
        run = run_population(
            seed,
            fixed_time,
            constants.schedule,
            fixed_model,
            plan,
            rates,
            settings=settings,
            bridge=method.bridge,
            keep_paths=True,
        )
        return _reweighted(run, model, positive, plan), symptoms_of(run)

    seeds = jax.random.bits(folded_key(key_words), (populations, 2), jnp.uint32)
    values, symptoms = lax.map(one_population, seeds)
    value = jax.nn.logsumexp(values) - math.log(populations)
    value -= positive * leave_in_x(model, plan.sites).sum()
    # The other methods are run as asked, however poorly they do.
    far = method.adaptive & (fastest_rate(rates) > _FAR * constants.fastest)
    healthy, sampled = judge(symptoms, lax.stop_gradient(values), settings.num_particles, far=far)
    healthy = jnp.where(outgrows_substeps(plan, rates, fixed_time), False, healthy)
    value = jnp.where(time > 0, value, _at_zero(model, time, plan, constants.ruled_out))
    sampled = jax.tree.map(lambda field: jnp.where(time > 0, field, jnp.zeros_like(field)), sampled)
    return nan_unless(valid & (healthy | (time == 0)), value, time), sampled


def fastest_rate(rates: UnitRates) -> Array:
    return rates.transitions[:UNKNOWN_SURROUNDINGS].max()


def _at_zero(model: Model, time: Array, plan: PairPlan, ruled_out: Data) -> Array:
    """log p at T = 0, exact in value and slope. Its higher derivatives are NaN, not wrong."""
    slope = -leave_in_x(model, plan.sites, ruled_out).sum()
    value = slope * time + 0 * jnp.where(time == 0, time, 1.0) ** 1.5
    return jnp.where(jnp.any(plan.sites.start != plan.sites.end), -jnp.inf, value)


def _reweighted(run: PopulationRun, model: Model, time: Array, plan: PairPlan) -> Array:
    """A population's log Z, less the term for x's leaving rate, with its derivatives."""
    assert run.particles is not None
    known = jax.tree.map(lambda field: field.sum(0), run.particles.terms)
    terms = known_terms(_score, model, (plan, run.particles.draw), known)
    # An extinct population adds nothing, and must not spoil the others' derivatives.
    extinct = run.weights.least_ess == 0
    log_weights = jnp.where(extinct, 0.0, run.weights.log_weights)
    density = terms.log_rates + run.jumps.astype(time.dtype) * jnp.log(time) - time * terms.leave
    density = jnp.where(run.weights.log_weights > -jnp.inf, density, 0.0)
    change = density - lax.stop_gradient(density)
    # Taking out the mean keeps the Hessian from being a difference of two large numbers.
    mean = jnp.sum(jax.nn.softmax(log_weights) * change)
    value = jax.nn.logsumexp(log_weights + (change - mean)) - math.log(len(log_weights))
    return jnp.where(extinct, -jnp.inf, value + mean + run.offsets.sum())


def _score(model: Model, plan: PairPlan, draw: Draw) -> DensityTerms:
    reader = jump_reader(model, plan.sites)
    terms = score_particles(reader, plan.blocks, draw, differentiable=True)
    return jax.tree.map(lambda field: field.sum(0), terms)
