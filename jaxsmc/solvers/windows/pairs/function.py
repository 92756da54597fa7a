"""Windows as a differentiable function of many pairs' times and of the model."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsmc.backend.device import over_devices
from jaxsmc.backend.programs import program
from jaxsmc.errors import SamplerError
from jaxsmc.models.base import Model
from jaxsmc.solvers.autodiff import (
    NOT_SAMPLED,
    SamplerState,
    in_domain,
    nan_unless,
)
from jaxsmc.solvers.interface import PairQuery, PureFunction, Unreachable
from jaxsmc.solvers.kmer_table import RateTable, tabulate
from jaxsmc.solvers.numerics import as_float
from jaxsmc.solvers.windows.pairs.plans import Plan, choose_windows, make_plan
from jaxsmc.solvers.windows.pairs.totals import totals
from jaxsmc.solvers.windows.refinement import describe_unsettled


def plan_pairs(
    queries: Sequence[PairQuery], max_times: Sequence[float]
) -> tuple[Plan, list[float]]:
    """The windows of pairs that share a model and options, and each pair's error."""
    first, pairs = queries[0], [query.pair for query in queries]
    rates = RateTable(first.model)
    for number, pair in enumerate(pairs):
        if not rates.may_reach(pair):
            raise Unreachable(number)
    scheduler = first.scheduler._replace(num_hosts=1)
    chosen = choose_windows(rates, pairs, max_times, first.options.tolerance, scheduler)
    plan = make_plan(chosen, pairs)
    return plan, [one.error if one.num_terms <= plan.loop.num_terms else math.inf for one in chosen]


def batch_function(
    queries: Sequence[PairQuery], max_times: Sequence[float]
) -> tuple[PureFunction, list[str]]:
    """The windows are chosen once, for the queries' model and every time up to a pair's longest."""
    (plan, errors), problems = plan_pairs(queries, max_times), []
    worst, tolerance = int(np.argmax(errors)), queries[0].options.tolerance
    if errors[worst] > tolerance:
        count = sum(error > tolerance for error in errors)
        which = f" (for {count} of the pairs, and most for pair {worst})" * (len(errors) > 1)
        remedy = "lower max_time, or give num_particles"
        problems.append(f"{describe_unsettled(errors[worst], tolerance)}{which}; {remedy}.")
        if errors[worst] == math.inf:
            raise SamplerError(*problems)
    plan, limits = jax.device_put((plan, as_float(max_times)))

    def function(
        words: Array, times: Array, model: Model, index: Array
    ) -> tuple[Array, SamplerState]:
        return _of_pairs(plan, limits, times, model, index), NOT_SAMPLED

    return function, problems


@program
def _of_pairs(plan: Plan, limits: Array, times: Array, model: Model, index: Array) -> Array:
    limits = limits[index]
    valid = in_domain(model, times, limits)
    shared, usable = (plan, tabulate(model)), jnp.where(valid, times, limits)
    values = over_devices(lambda shared, *own: totals(*shared, *own), shared, usable, index)
    return nan_unless(valid, values, times)


def pair_function(query: PairQuery, max_time: float) -> tuple[PureFunction, list[str]]:
    """A batch of one."""
    batch, problems = batch_function([query], [max_time])
    only = np.zeros(1, np.int32)

    def function(words: Array, time: Array, model: Model) -> tuple[Array, SamplerState]:
        values, sampled = batch(words, time[None], model, only)
        return values[0], sampled

    return function, problems
