"""The log likelihood as a pure function, for jit, vmap and every derivative.

Nothing is differentiated through the sampler, where resampling and accept/reject would give a
wrong gradient. With the final particles held fixed,

    log p(theta) = log p(theta0) + log sum_i w_i exp(l(theta, path_i) - l(theta0, path_i)),

and the derivatives of that at theta0 are Fisher's identity, Louis's Hessian, and so on.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxsmc.errors import InputError
from jaxsmc.inference.checks import (
    Options,
    check_count,
    check_positive,
    check_time,
    key_data,
    report,
)
from jaxsmc.inference.problems import prepare, ruled_out
from jaxsmc.models.base import Model, check_model, is_traced, named_parameters
from jaxsmc.solvers.keys import as_key
from jaxsmc.solvers.numerics import Data, as_float
from jaxsmc.solvers.smc.engine import tolerable_truncation
from jaxsmc.solvers.smc.evidence import STUCK_BELOW, Evidence, Unreachable, describe_stuck
from jaxsmc.solvers.smc.kernel.density import Terms, jump_reader, leave_in_x
from jaxsmc.solvers.smc.kernel.particles import score_particles
from jaxsmc.solvers.smc.kernel.population import Run, run_population
from jaxsmc.solvers.smc.kernel.proposal import Draw
from jaxsmc.solvers.smc.kernel.tempering import Schedule
from jaxsmc.solvers.smc.kernel.unit_rates import UnitRates, unit_rates
from jaxsmc.solvers.smc.methods import Method
from jaxsmc.solvers.smc.planning.plan import Plan, Problem, Settings

_LEAST_TO_JUDGE = 32  # particles; fewer are noisy by the user's choice


class _Constants(NamedTuple):
    """What the pilot run and the pair have fixed."""

    plan: Plan
    schedule: Schedule
    ruled_out: Bool[np.ndarray, "site residue"]
    max_time: Float[np.ndarray, ""]
    pilot_ess: Float[np.ndarray, ""]


def log_likelihood_fn(
    model: Model, x: Any, y: Any, *, max_time: float, num_particles: int, **options: Any
) -> Callable[..., Array]:
    """Return a pure ``f(key, time, model=model)`` that estimates log p(y | x, T).

    ``jit``, ``vmap``, ``grad``, ``jacfwd`` and ``hessian`` all apply, in the time and in every
    parameter. A pilot run at ``max_time`` sizes the arrays and chooses the temperatures. Compiled
    code cannot grow them, so ``f`` and its derivatives are NaN for a time outside 0 to
    ``max_time``, and for parameters so far from ``model`` that paths overflow or the particles
    collapse. Then build ``f`` again from those parameters.

    Parameters
    ----------
    model, x, y
        As for ``estimate``. A model passed to ``f`` must have the same structure.
    max_time
        The longest time that ``f`` will get.
    num_particles
        For each call. Many particles run as several populations, one after another.
    **options
        ``method``, ``num_steps``, ``num_moves``, ``resampling`` and ``partition`` of ``estimate``.

    Examples
    --------
    >>> import jax, jaxsmc
    >>> model = jaxsmc.models.cpg(50.0, jaxsmc.models.jc69(rate=1))
    >>> f = jaxsmc.log_likelihood_fn(model, "TTCATT", "TTTGTT", max_time=0.01, num_particles=1024)
    >>> slope = jax.grad(f, argnums=1)(jax.random.key(0), 0.001)
    >>> round(float(slope), -2)
    1900.0
    """
    max_time = check_positive("max_time", max_time)
    chosen = Options(num_particles=check_count("num_particles", num_particles, 2), **options)
    default = model
    with jax.core.eval_context():  # The pilot runs now, even if the caller is being traced.
        problem = prepare(jax.tree.map(_value_of, model), x, y)
        try:
            evidence = Evidence(np.random.default_rng(0), problem, max_time, chosen, shared=False)
            pilot = evidence.first_population(max_time)
        except Unreachable:
            return _impossible(problem, default)
        engine = evidence.engine
        plan, schedule = jax.device_put((engine.plan, engine.schedule(evidence.random, max_time)))
    report(describe_stuck(engine, pilot.tried, pilot.accepted))
    constants = _Constants(
        plan, schedule, ruled_out(problem), as_float(max_time), as_float(pilot.least_ess)
    )
    settings, rates = engine.settings, engine.rates
    populations = math.ceil(num_particles / settings.num_particles)

    def log_likelihood(key: Any, time: Any, model: Model = default) -> Array:
        _check_call(default, model, time, max_time)
        return _log_likelihood(
            key_data(key),
            jnp.asarray(time, float),
            model,
            rates if model is default else None,
            # Under the pilot's own model, an ESS far below the pilot's is only an unlucky draw.
            constants._replace(pilot_ess=as_float(0)) if model is default else constants,
            method=engine.method,
            settings=settings,
            populations=populations,
        )

    return log_likelihood


def _value_of(leaf: Any) -> Any:
    """Under grad alone, a parameter still has a value."""
    value = leaf.to_concrete_value() if isinstance(leaf, jax.core.Tracer) else None
    return leaf if value is None else value


def _check_call(default: Model, model: Model, time: Any, max_time: float) -> None:
    if np.ndim(time):
        raise InputError("f takes one time; use jax.vmap(f, (None, 0)), or jaxsmc.scan.")
    if not is_traced(time) and as_float(check_time(time)) > as_float(max_time):
        raise InputError(f"time is {time}, above max_time = {max_time}; build f with a larger one.")
    if model is not default:
        check_model(model)
        layouts = [
            (jax.tree.structure(one), list(map(np.shape, jax.tree.leaves(one))))
            for one in (model, default)
        ]
        if layouts[0] != layouts[1]:
            raise InputError(
                "This model differs in kind or shape from f's; build another f for it."
            )


def _impossible(problem: Problem, default: Model) -> Callable[..., Array]:
    """y is out of reach. Parameters with other zeros might reach it, and get NaN."""

    def log_likelihood(key: Any, time: Any, model: Model = default) -> Array:
        _check_call(default, model, time, math.inf)
        leaves = zip(jax.tree.leaves(model), jax.tree.leaves(problem.model), strict=True)
        alike = [jnp.all((new == 0) == (old == 0)) for new, old in leaves]
        return jnp.where(jnp.all(jnp.array([*alike, time >= 0])), -jnp.inf, jnp.nan)

    return log_likelihood


@functools.partial(jax.jit, static_argnames=("method", "settings", "populations"))
def _log_likelihood(
    words: Array,
    time: Array,
    model: Model,
    rates: UnitRates | None,
    constants: _Constants,
    *,
    method: Method,
    settings: Settings,
    populations: int,
) -> Array:
    # Under the caller's jit these are literals, which XLA would be very slow to fold.
    plan = lax.optimization_barrier(constants.plan)
    valid = (time >= 0) & (time <= constants.max_time)
    for _, leaf, signed in named_parameters(model):
        valid &= signed | jnp.all(leaf >= 0)
    positive = jnp.where(valid & (time > 0), time, constants.max_time)
    fixed_model, fixed_time = lax.stop_gradient((model, positive))
    if rates is None:
        rates = unit_rates(fixed_model, plan.sites, plan.states, with_context=method.layout.guided)

    def one_population(seed: Array) -> tuple[Array, Array]:
        run = run_population(
            seed, fixed_time, constants.schedule, fixed_model, plan, rates,
            settings=settings, bridge=method.bridge, keep_paths=True,
        )  # fmt: skip
        return _reweighted(run, model, positive, plan), _symptoms(run)

    seeds = jax.random.bits(as_key(words[:2]), (populations, 2), jnp.uint32)
    values, symptoms = lax.map(one_population, seeds)
    value = jax.nn.logsumexp(values) - math.log(populations)
    value -= positive * leave_in_x(model, plan.sites).sum()
    healthy = _is_healthy(
        symptoms, lax.stop_gradient(values), constants.pilot_ess, method, settings
    )
    value = jnp.where(time > 0, value, _at_zero(model, time, plan, constants.ruled_out))
    # A product, so that the derivatives are NaN as well.
    poison = jnp.where(valid & (healthy | (time == 0)), 1.0, jnp.nan)
    return value * poison + (poison - 1) * time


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
    log_weights = run.weights.log_weights
    density = terms.log_rates + run.jumps.astype(time.dtype) * jnp.log(time) - time * terms.leave
    density = jnp.where(log_weights > -jnp.inf, density, 0.0)
    change = density - lax.stop_gradient(density)
    # Taking out the mean keeps the Hessian from being a difference of two large numbers.
    mean = jnp.sum(jax.nn.softmax(log_weights) * change)
    value = jax.nn.logsumexp(log_weights + (change - mean)) - math.log(len(log_weights))
    return jnp.where(run.weights.least_ess == 0, -jnp.inf, value + mean + run.offsets.sum())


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


def _symptoms(run: Run) -> Array:
    weights, moves = run.weights, run.history.moves
    shares = jnp.nan_to_num(jax.nn.softmax(weights.log_weights))
    families = jnp.zeros_like(shares).at[weights.founders].add(shares)
    stuck = jnp.any((moves.accepted < STUCK_BELOW / 5 * moves.tried) & (moves.tried > 0))
    variance = jnp.sum(families**2) - weights.resampling_noise
    return jnp.stack([run.truncation, weights.least_ess, variance, stuck.astype(shares.dtype)])


def _is_healthy(
    symptoms: Array, values: Array, pilot_ess: Data, method: Method, settings: Settings
) -> Array:
    truncation, ess, _, stuck = symptoms.mean(0)
    healthy = truncation <= 2 * tolerable_truncation(settings.num_particles)
    # The other methods are run as asked, however poorly they do.
    if not method.adaptive or settings.num_particles < _LEAST_TO_JUDGE:
        return healthy
    variance = jnp.sum(jax.nn.softmax(values) ** 2 * symptoms[:, 2])
    collapsed = (variance > 0.75) | ((ess < pilot_ess / 10) & (variance > 0.05)) | (ess == 0)
    return healthy & ~collapsed & ~((stuck > 0.5) & (variance > 0.05))
