"""A tree's log likelihood by particles, as a pure function of the lengths and the model.

``smc.differentiable`` says how the derivatives arise.
"""

import functools
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxsmc.backend.keys import folded_key
from jaxsmc.errors import InputError
from jaxsmc.models.base import Model
from jaxsmc.solvers.autodiff import (
    SamplerState,
    in_domain,
    nan_unless,
)
from jaxsmc.solvers.interface import PureFunction, TreeQuery, Unreachable
from jaxsmc.solvers.numerics import as_float, leave_in_x
from jaxsmc.solvers.smc.control import Control
from jaxsmc.solvers.smc.differentiable import (
    count_populations,
    judge,
    known_terms,
    pilot_warnings,
    symptoms_of,
)
from jaxsmc.solvers.smc.kernel.density import DensityTerms
from jaxsmc.solvers.smc.kernel.particles import Draw, Particles, score_particles
from jaxsmc.solvers.smc.kernel.population import PopulationRun
from jaxsmc.solvers.smc.kernel.tempering import Schedule
from jaxsmc.solvers.smc.planning.blocks import KernelSettings
from jaxsmc.solvers.smc.trees.branches import Levels
from jaxsmc.solvers.smc.trees.density import branch_reader, length_factors
from jaxsmc.solvers.smc.trees.engine import TreeEngine, evolve_on_tree, tally_branches
from jaxsmc.solvers.smc.trees.plan import TreePlan
from jaxsmc.solvers.smc.trees.tables import outgrows_substeps, tabulate_tree


class _TreeConstants(NamedTuple):
    """What the pilot runs and the tree have fixed."""

    plan: TreePlan
    levels: Levels | None
    schedule: Schedule
    log_root_prior: Float[np.ndarray, ""]


def tree_function(query: TreeQuery) -> tuple[PureFunction, list[str]]:
    """Pilot runs size the arrays and, unless it is given, find the number of particles."""
    control = Control.of(query)
    try:
        if query.options.num_particles:
            pilot = control.first_population(TreeEngine(query))
        else:
            pilot = control.reach_tolerance(TreeEngine(query))
    except Unreachable:
        raise InputError(
            "The model cannot give these sequences on this tree, so their likelihood is 0; give "
            "the zero rates a small value."
        ) from None
    engine = cast(TreeEngine, pilot.engine)
    constants = _TreeConstants(
        engine.plan, engine.levels, jax.device_put(pilot.schedule), as_float(engine.log_root_prior)
    )
    function = functools.partial(
        _log_likelihood,
        constants=constants,
        settings=engine.settings,
        populations=count_populations(pilot),
    )
    return function, pilot_warnings(pilot)


@functools.partial(jax.jit, static_argnames=("settings", "populations"))
def _log_likelihood(
    key_words: Array,
    lengths: Float[Array, "node"],
    model: Model,
    constants: _TreeConstants,
    *,
    settings: KernelSettings,
    populations: int,
) -> tuple[Array, SamplerState]:
    # Under the caller's jit these are literals, which XLA would be very slow to fold.
    plan = lax.optimization_barrier(constants.plan)
    given = jnp.pad(lengths, (0, len(plan.lengths) - len(lengths)))
    valid = in_domain(model, given).all()
    lengths = jnp.where(valid, given, plan.lengths)
    fixed_model, plan = lax.stop_gradient((model, plan._replace(lengths=lengths)))
    tables = tabulate_tree(fixed_model, plan, constants.levels)

    def one_population(key: Array) -> tuple[tuple[Array, Array], Array]:
        run = evolve_on_tree(
            fixed_model, plan, tables, key=key, schedule=constants.schedule, settings=settings
        )
        weights, log_scale = _reweighted(run, model, lengths, plan)
        reweighted = run.weights._replace(log_weights=jnp.log(lax.stop_gradient(weights)))
        return (weights.mean(), log_scale), symptoms_of(run._replace(weights=reweighted))

    (means, log_scales), symptoms = lax.map(
        one_population, jax.random.split(folded_key(key_words), populations)
    )
    top = lax.stop_gradient(log_scales.max())
    parts = means * jnp.exp(log_scales - top)
    value = jnp.log(parts.mean()) + top + constants.log_root_prior
    value -= lengths.sum() * leave_in_x(model, plan.sites).sum()
    healthy, sampled = judge(symptoms, jnp.log(lax.stop_gradient(parts)), settings.num_particles)
    healthy = jnp.where(outgrows_substeps(fixed_model, plan, constants.levels), False, healthy)
    # No jump is drawn on a branch that stays at length zero, so its slope is unknown. The square
    # root adds nothing to the value, and makes that slope NaN.
    first_segment = plan.branches.segments.first
    blind = (plan.drawn_lengths == 0) & (first_segment[1:] > first_segment[:-1])
    value += jnp.sum(0 * jnp.sqrt(jnp.where(blind.at[0].set(False), lengths, 1.0)))
    value = nan_unless(valid & healthy & (parts.sum() > 0), value, given)
    return jnp.where(valid & _is_ruled_out(plan), -jnp.inf, value), sampled


def _reweighted(
    run: PopulationRun, model: Model, lengths: Array, plan: TreePlan
) -> tuple[Float[Array, "particle"], Float[Array, ""]]:
    """The weights at the true lengths, and the log of their scale. Both carry derivatives."""
    assert run.particles is not None
    draw, drawn_terms = run.particles
    if plan.blocks.loops.fixed:
        # A fixed tally can be differentiated, so a slope in the lengths scores no path again.
        terms = known_terms(_score, model, (plan, draw), drawn_terms)
        jumps, leave = tally_branches(plan, Particles(draw, terms))
        drawn_leave = lax.stop_gradient(plan.drawn_lengths[:, None] * leave)
        change = (terms.log_rates - lax.stop_gradient(terms.log_rates)).sum(0)
        change += (drawn_leave - lengths[:, None] * leave).sum(0)
    else:
        terms = _score(model, plan._replace(lengths=lengths), draw)
        jumps, _ = tally_branches(plan, run.particles)
        change = terms.log_rates - lax.stop_gradient(terms.log_rates)
        change = (change + drawn_terms.leave - terms.leave).sum(0)
    log_weights = run.weights.log_weights
    change = jnp.where(log_weights > -jnp.inf, change, 0.0)
    # Taking out the mean keeps the Hessian from being a difference of two large numbers.
    mean = jnp.sum(jnp.nan_to_num(jax.nn.softmax(log_weights)) * change)
    factors = length_factors(lengths[:, None], plan.drawn_lengths, jumps)
    return jnp.exp(log_weights + (change - mean)) * factors, mean + run.offsets.sum()


def _score(model: Model, plan: TreePlan, draw: Draw) -> DensityTerms:
    """At the true lengths, whose factor for each jump is left to ``length_factors``."""
    lengths = jnp.asarray(plan.lengths)
    reader = branch_reader(model, plan, lengths, jnp.zeros_like(lengths))
    return score_particles(reader, plan.blocks, draw, differentiable=True)


def _is_ruled_out(plan: TreePlan) -> Bool[Array, ""]:
    """Whether zero lengths join nodes that no residue suits."""
    allowed, count = plan.branches.ancestry.allowed, len(plan.lengths)
    tops = jnp.where(plan.lengths > 0, jnp.arange(count, dtype=jnp.int32), plan.branches.parents)
    tops = lax.fori_loop(0, (count - 1).bit_length(), lambda _, tops: tops[tops], tops)
    return ~jnp.ones_like(allowed).at[tops].min(allowed).any(2).all()
