"""The sampler's log likelihood as a pure function, for jit, vmap and every derivative.

Nothing is differentiated through the sampler, where resampling and accept/reject would give a
wrong gradient. With the final particles held fixed,

    log p(theta) = log p(theta0) + log sum_i w_i exp(l(theta, path_i) - l(theta0, path_i)),

and the derivatives of that at theta0 are Fisher's identity, Louis's Hessian, and so on.
"""

import functools
import math
from typing import Any, NamedTuple, cast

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
from jaxsmc.solvers.smc import health
from jaxsmc.solvers.smc.control import Control
from jaxsmc.solvers.smc.kernel.density import Terms, jump_reader
from jaxsmc.solvers.smc.kernel.particles import Draw, score_particles
from jaxsmc.solvers.smc.kernel.population import Run
from jaxsmc.solvers.smc.kernel.rates import UnitRates, unit_rates
from jaxsmc.solvers.smc.kernel.tempering import Schedule
from jaxsmc.solvers.smc.methods import Method
from jaxsmc.solvers.smc.pairs.engine import PairEngine, run_population
from jaxsmc.solvers.smc.pairs.plan import Plan, pose_problem
from jaxsmc.solvers.smc.planning.blocks import Settings

_FAR = 30.0  # times the pilot's fastest rate


class Constants(NamedTuple):
    """What the pilot run and the pair have fixed."""

    plan: Plan
    schedule: Schedule
    ruled_out: Bool[np.ndarray, "site residue"]
    max_time: Float[np.ndarray, ""]
    fastest: Float[np.ndarray, ""]  # of the units' rates


def pair_function(query: PairQuery, max_time: float) -> tuple[PureFunction, list[str]]:
    """A pilot run at ``max_time`` sizes the arrays and chooses the temperatures."""
    problem = pose_problem(query.model, query.pair)
    control = Control(query.random(), query.scheduler)
    pilot = control.first_population(PairEngine(problem, max_time, query.options, shared=False))
    engine = cast(PairEngine, pilot.engine)
    constants = Constants(
        plan=jax.device_put(engine.plan),
        schedule=jax.device_put(pilot.schedule),
        ruled_out=pad(~query.pair.allowed, len(problem.sites.start), 0),
        max_time=as_float(max_time),
        fastest=as_float(fastest_rate(engine.rates)),
    )

    def function(words: Array, time: Array, model: Model) -> tuple[Array, SamplerState]:
        own = model is query.model
        return log_likelihood(
            words,
            time,
            model,
            engine.rates if own else None,
            constants,
            method=engine.method,
            settings=engine.settings,
            populations=math.ceil((query.options.num_particles or 1) / engine.setup.size),
        )

    return function, health.describe_stuck(engine, *pilot.moves())


@functools.partial(jax.jit, static_argnames=("method", "settings", "populations"))
def log_likelihood(
    words: Array,
    time: Array,
    model: Model,
    rates: UnitRates | None,
    constants: Constants,
    *,
    method: Method,
    settings: Settings,
    populations: int,
) -> tuple[Array, SamplerState]:
    """One pair's value, NaN if it is invalid. ``rates`` are the model's, if known."""
    # Under the caller's jit these are literals, which XLA would be very slow to fold.
    plan = lax.optimization_barrier(constants.plan)
    valid = in_domain(model, time, constants.max_time)
    positive = jnp.where(valid & (time > 0), time, constants.max_time)
    fixed_model, fixed_time = lax.stop_gradient((model, positive))
    if rates is None:
        rates = unit_rates(fixed_model, plan.sites, plan.states, with_context=method.layout.guided)

    def one_population(seed: Array) -> tuple[Array, Array]:
        run = run_population(
            seed, fixed_time, constants.schedule, fixed_model, plan, rates,
            settings=settings, bridge=method.bridge, keep_paths=True,
        )  # fmt: skip
        return _reweighted(run, model, positive, plan), health.symptoms(run)

    seeds = jax.random.bits(folded_key(words), (populations, 2), jnp.uint32)
    values, symptoms = lax.map(one_population, seeds)
    value = jax.nn.logsumexp(values) - math.log(populations)
    value -= positive * leave_in_x(model, plan.sites).sum()
    # The other methods are run as asked, however poorly they do.
    far = method.adaptive & (fastest_rate(rates) > _FAR * constants.fastest)
    healthy, sampled = health.judge(
        symptoms, lax.stop_gradient(values), settings.num_particles, far=far
    )
    value = jnp.where(time > 0, value, _at_zero(model, time, plan, constants.ruled_out))
    sampled = jax.tree.map(lambda field: jnp.where(time > 0, field, jnp.zeros_like(field)), sampled)
    return nan_unless(valid & (healthy | (time == 0)), value, time), sampled


def fastest_rate(rates: UnitRates) -> Array:
    return rates.moves[:2].max()


def _at_zero(model: Model, time: Array, plan: Plan, ruled_out: Data) -> Array:
    """Exact in value and slope. The last term makes higher derivatives NaN rather than wrong."""
    slope = -leave_in_x(model, plan.sites, ruled_out).sum()
    value = slope * time + 0 * jnp.where(time == 0, time, 1.0) ** 1.5
    return jnp.where(jnp.any(plan.sites.start != plan.sites.end), -jnp.inf, value)


def _reweighted(run: Run, model: Model, time: Array, plan: Plan) -> Array:
    """A population's log Z without x's constant, carrying the derivatives."""
    assert run.particles is not None
    known = jax.tree.map(lambda field: field.sum(0), run.particles.terms)
    terms = _path_terms(model, plan, run.particles.draw, known)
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


@jax.custom_jvp
def _path_terms(model: Model, plan: Plan, draw: Draw, known: Terms) -> Terms:
    """The sampler has scored the paths. Only a derivative in the model scores them again."""
    return known


@_path_terms.defjvp
def _path_terms_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Terms, Terms]:
    model, plan, draw, _ = primals

    def score(model: Model) -> Terms:
        reader = jump_reader(model, plan.sites)
        terms = score_particles(reader, plan.blocks, draw, differentiable=True)
        return jax.tree.map(lambda field: field.sum(0), terms)

    return jax.jvp(score, (model,), (tangents[0],))
