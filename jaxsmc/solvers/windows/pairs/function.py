"""Gives the log p of pairs as a pure, differentiable function of their times and of the model.

The windows are chosen once, on the host. The function solves those same windows at every call, and
is NaN beyond their ``reach``.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsmc.backend.device import on_accelerator, over_devices
from jaxsmc.backend.jax_internals import is_traced
from jaxsmc.backend.loops import repeat
from jaxsmc.backend.programs import program
from jaxsmc.backend.pytrees import pytree, static
from jaxsmc.errors import SamplerError
from jaxsmc.models.base import Model
from jaxsmc.solvers.autodiff import (
    NOT_SAMPLED,
    SamplerState,
    WithGradients,
    from_own_gradients,
    in_domain,
    nan_unless,
)
from jaxsmc.solvers.interface import PairQuery, PureFunction, Unreachable
from jaxsmc.solvers.kmer_table import BASES, RateTable, Table, radius_of, tabulate
from jaxsmc.solvers.numerics import Data, as_float, lookup
from jaxsmc.solvers.windows.generator import (
    add_to_table,
    build_generator,
    count_lanes,
    find_end_states,
    find_slices,
)
from jaxsmc.solvers.windows.pairs.terms import (
    CountedWindows,
    PairExpansion,
    expand,
    in_pair_order,
    request_accuracy,
    round_up_time,
)
from jaxsmc.solvers.windows.reach import Reach, growth, plan_reach
from jaxsmc.solvers.windows.refinement import describe_unsettled
from jaxsmc.solvers.windows.series import (
    SeriesLoop,
    differentiate,
    evaluate,
    fixed_length,
    limits_of,
    scale_times,
    uniformize,
    unrolled_loop,
)
from jaxsmc.solvers.windows.symbols import span_of

# Series may grow under faster models. Their length is rounded, so that like plans share a program.
_LENGTH_MARGIN = 2
_LENGTH_STEP = 16
_LEAST_LENGTH = 96  # A CPU skips the orders that it does not need.
# An accelerator pays for every order, so each width has room for so many times its own events,
_EVENTS_MARGIN = 3.0
_LEAST_JUMPS = 2
_LEAST_EVENTS = 6.0  # and for so many at least, which lets a weak context become a strong one.
_FEWEST_EVENTS = 1e-25  # T = 0 is solved at this, where the value and slope are those at 0
_PLANNED_JUMPS = 0.15  # at a site; windows chosen for other models suit so many, whatever the time
_MOST_FORECAST = 5.0  # in tolerances, at which the function has outgrown its plan
_MOST_ENTRIES = 2**25  # at once, in the pairs' gradients of the table or in the stored vectors
_MOST_ENTRIES_ON_AN_ACCELERATOR = 2**28  # in the stored vectors


@pytree
class WindowsOfWidth:
    """The windows of one width, pair after pair."""

    starts: Int[Data, "window"]
    weights: Float[Data, "window"]
    firsts: Int[Data, "pair+1"]  # where each pair's windows begin
    width: int = static()
    most: int = static()  # windows of one pair
    loop: SeriesLoop = static()


@pytree
class WindowPlan:
    symbols: Int[Data, "position"]
    windows: list[WindowsOfWidth]
    mutated: Bool[Data, "pair"]
    truncation: Float[Data, ""]
    distinct: bool = static(default=False)  # whether a call is known to name no pair twice


class _Limits(NamedTuple):
    max_times: Float[Data, "pair"]
    errors: Float[Data, "pair"]  # as forecast for the plan's own model
    reach: Reach


class _SeriesNeeds(NamedTuple):
    """The most that any of some windows had, when they were chosen."""

    length: int
    events: float


class _WindowsOfPair(NamedTuple):
    symbols: Int[np.ndarray, "position"]
    by_width: dict[int, CountedWindows]  # which start at positions of these symbols
    error: float
    needs: dict[int, _SeriesNeeds]  # by width


def batch_function(
    queries: Sequence[PairQuery], max_times: Sequence[float]
) -> tuple[PureFunction, list[str]]:
    """The function and its warnings. It suits the queries' model, and times up to the longest."""
    plan, errors = plan_pairs(queries, max_times)
    tolerance = queries[0].options.tolerance
    worst = int(np.argmax(errors))
    problems = []
    if errors[worst] > tolerance:
        problem = describe_unsettled(errors[worst], tolerance)
        if len(errors) > 1:
            count = sum(error > tolerance for error in errors)
            problem += f" (for {count} of the pairs, and most for pair {worst})"
        problems.append(f"{problem}; lower max_time, or give num_particles.")
        if errors[worst] == math.inf:
            raise SamplerError(*problems)
    most_errors = _MOST_FORECAST * np.maximum(errors, tolerance)
    reach = plan_reach(tabulate(queries[0].model), np.array(max_times), most_errors, _PLANNED_JUMPS)
    plan, limits = jax.device_put((plan, _Limits(as_float(max_times), as_float(errors), reach)))

    def function(
        words: Array, times: Array, model: Model, index: Array
    ) -> tuple[Array, SamplerState]:
        distinct = not is_traced(index) and len(np.unique(index)) == len(index) == len(queries)
        return _guarded(plan, limits, times, model, index, distinct=distinct), NOT_SAMPLED

    return function, problems


def pair_function(query: PairQuery, max_time: float) -> tuple[PureFunction, list[str]]:
    """A batch of one."""
    batch, problems = batch_function([query], [max_time])
    only = np.zeros(1, np.int32)

    def function(words: Array, time: Array, model: Model) -> tuple[Array, SamplerState]:
        values, sampled = batch(words, time[None], model, only)
        return values[0], sampled

    return function, problems


def plan_pairs(
    queries: Sequence[PairQuery], max_times: Sequence[float]
) -> tuple[WindowPlan, list[float]]:
    """Choose the windows of pairs that share a model and options, and give each pair's error."""
    pairs = [query.pair for query in queries]
    rates = RateTable(queries[0].model)
    for number, pair in enumerate(pairs):
        if not rates.may_reach(pair):
            raise Unreachable(number)
    requests = [
        request_accuracy(
            round_up_time(time, all_shorter=True) if len(pairs) > 1 else time,
            all_shorter=True,
            tolerance=queries[0].options.tolerance,
            num_sites=len(pair.start),
            for_other_models=True,
        )
        for pair, time in zip(pairs, max_times, strict=True)
    ]
    scheduler = queries[0].scheduler._replace(num_hosts=1)
    found = in_pair_order(expand(rates, requests, pairs, scheduler=scheduler, keep=_split_by_pair))

    truncation = min(request.truncation for request in requests)
    plan = WindowPlan(
        symbols=np.concatenate([one.symbols for one in found]),
        windows=_group_by_width(found, truncation),
        mutated=np.array([pair.mutated.any() for pair in pairs]),
        truncation=as_float(truncation),
    )
    room = limits_of(plan.truncation.dtype).max_length
    fits = [all(needs.length <= room for needs in one.needs.values()) for one in found]
    return plan, [one.error if fit else math.inf for one, fit in zip(found, fits, strict=True)]


def _split_by_pair(expansion: PairExpansion) -> list[_WindowsOfPair]:
    """Each pair's symbols, and one of its windows for each pattern."""
    layout = expansion.layout
    origins = layout.firsts - 2 * layout.radius
    stops = np.append(layout.firsts[1:], len(layout.symbols))
    coefficients, _, events = expansion.polynomials
    lengths = coefficients.shape[1] - np.argmax(coefficients[:, ::-1] > 0, axis=1)
    found = [
        _WindowsOfPair(layout.symbols[origin:stop], by_width={}, error=error, needs={})
        for origin, stop, error in zip(origins, stops, expansion.errors, strict=True)
    ]
    for width, counted in expansion.counted.items():
        for pair, origin, own in zip(found, origins, counted.split_by_pair(layout), strict=True):
            # Numbered afresh, since merging takes time in proportion to the highest number.
            _, patterns = np.unique(own.patterns, return_inverse=True)
            if len(patterns):
                merged = CountedWindows(own.starts - origin, patterns, own.weights).merged()
                pair.by_width[width] = merged
                pair.needs[width] = _SeriesNeeds(
                    int(lengths[own.patterns].max()), np.nan_to_num(events[own.patterns]).max()
                )
    return found


def _group_by_width(pairs: Sequence[_WindowsOfPair], truncation: float) -> list[WindowsOfWidth]:
    origins = np.cumsum([0, *(len(pair.symbols) for pair in pairs[:-1])])
    none = CountedWindows(*np.empty((3, 0), int))
    found = []
    for width in sorted({width for pair in pairs for width in pair.by_width}):
        starts, _, weights = zip(*(pair.by_width.get(width, none) for pair in pairs), strict=True)
        counts = list(map(len, starts))
        if any(counts):
            needs = np.max([pair.needs[width] for pair in pairs if width in pair.needs], axis=0)
            windows = WindowsOfWidth(
                starts=(np.concatenate(starts) + np.repeat(origins, counts)).astype(np.int32),
                weights=as_float(np.concatenate(weights)),
                firsts=np.cumsum([0, *counts], dtype=np.int32),
                width=width,
                most=max(counts),
                loop=_loop_for(_SeriesNeeds(*needs), truncation),
            )
            found.append(windows)
    return found


def _loop_for(needs: _SeriesNeeds, truncation: float) -> SeriesLoop:
    """With room for faster models, as far as JAX's floats allow."""
    dtype = as_float(0).dtype
    if on_accelerator():
        events = min(max(_EVENTS_MARGIN * needs.events, _LEAST_EVENTS), limits_of(dtype).max_events)
        # What the series needed beyond its events is for the required jumps and their detours.
        jumps = max(int(needs.length) - fixed_length(needs.events, 0, truncation), _LEAST_JUMPS)
        return unrolled_loop(fixed_length(events, jumps, truncation), dtype)
    length = _LENGTH_STEP * math.ceil(_LENGTH_MARGIN * needs.length / _LENGTH_STEP)
    length = max(length, _LEAST_LENGTH)
    return SeriesLoop(min(length, limits_of(dtype).max_length), fixed=False)


@program
def _guarded(
    plan: WindowPlan, limits: _Limits, times: Array, model: Model, index: Array, *, distinct: bool
) -> Array:
    max_times, errors, reach = jax.tree.map(lambda one: one[index] if one.ndim else one, limits)
    table = tabulate(model)
    valid = in_domain(model, times, max_times)
    usable = jnp.where(valid, times, max_times)
    valid &= errors * growth(reach, table, usable) <= reach.most_error
    shared = (dataclasses.replace(plan, distinct=distinct), table)
    values = over_devices(lambda shared, *own: sum_windows(*shared, *own), shared, usable, index)
    return nan_unless(valid, values, times)


def sum_windows(
    plan: WindowPlan, table: Table, times: Float[Array, "slot"], index: Int[Array, "slot"]
) -> Float[Array, "slot"]:
    """log p of the pairs in ``index``. NaN where the rates have outgrown the plan's series."""
    block = max(1, _MOST_ENTRIES // table.size)
    if len(index) <= block:
        values = _sum(table, times, (plan, index))
    else:
        spare = -len(index) % block
        blocks = [jnp.pad(one, (0, spare), "edge").reshape(-1, block) for one in (times, index)]
        of_block = jax.checkpoint(lambda times, index: _sum(table, times, (plan, index)))
        values = lax.map(lambda own: of_block(*own), blocks).ravel()[: len(index)]
    return jnp.where((times == 0) & lookup(plan.mutated, index), -jnp.inf, values)


@jax.jit(static_argnames=("in_table", "fixed"))
def _sum_with_gradients(
    table: Table, times: Array, selection: tuple[WindowPlan, Array], *, in_table: bool, fixed: bool
) -> WithGradients:
    plan, index = selection
    # Each slot has its own gradient in the table, and these are stacked on the axis of sites.
    shape = (len(index) * len(table), *table.shape[1:])
    gradients = jnp.zeros(shape, table.dtype) if in_table else None
    plan = lax.optimization_barrier(plan)  # XLA would be very slow to fold such literals.
    fastest = lax.stop_gradient(table.max())
    fastest = jnp.where(fastest > 0, fastest, 1.0)
    times = times + lax.stop_gradient(jnp.maximum(_FEWEST_EVENTS / fastest - times, 0))
    sums = jnp.zeros((len(index), 2), table.dtype)
    for windows in plan.windows:
        loop = windows.loop._replace(fixed=True) if fixed else windows.loop
        found, gradients = _sum_width(
            plan, windows, table, gradients, times=times, index=index, fastest=fastest, loop=loop
        )
        sums += found
    return WithGradients(values=sums[:, 0], in_table=gradients, in_times=sums[:, 1])


_sum = from_own_gradients(_sum_with_gradients)


def _sum_width(
    plan: WindowPlan,
    windows: WindowsOfWidth,
    table: Table,
    gradients: Table | None,
    *,
    times: Float[Array, "slot"],
    index: Int[Array, "slot"],
    fastest: Float[Array, ""],
    loop: SeriesLoop,
) -> tuple[Float[Array, "slot 2"], Any]:
    """Each slot's value and slope from one width, and the ``gradients`` with that width's added."""
    radius, width = radius_of(table), windows.width
    most = len(index) * windows.most
    # Padding for devices and blocks repeats pairs, but leaves each call fewer than all.
    is_whole = plan.distinct and len(index) == len(plan.mutated)
    room = len(windows.starts) if is_whole else most
    if windows.loop.fixed:
        chunks = math.ceil(room * loop.max_length * BASES**width / _MOST_ENTRIES_ON_AN_ACCELERATOR)
        lanes = math.ceil(room / chunks)
    else:
        lanes = min(count_lanes(width), room, _MOST_ENTRIES // loop.max_length // BASES**width) or 1
    firsts = lookup(windows.firsts, index)
    counts = lookup(windows.firsts, index + 1) - firsts
    stops = jnp.cumsum(counts, dtype=jnp.int32)

    def solve_chunk(chunk: Array, carry: tuple[Array, Any, Any]) -> tuple[Array, Any, Any]:
        found, vectors, gradients = carry
        # The windows of all slots fill the lanes in turn. Spare lanes repeat the last window.
        wanted = chunk * lanes + jnp.arange(lanes, dtype=jnp.int32)
        real = wanted < stops[-1]
        numbers = jnp.minimum(wanted, stops[-1] - 1)
        slots = jnp.sum(stops[:, None] <= numbers[None], 0, jnp.int32)
        ranks = numbers - lookup(stops - counts, slots)
        entries = jnp.clip(lookup(firsts, slots) + ranks, 0, len(windows.starts) - 1)
        starts = lookup(windows.starts, entries)
        weights = jnp.where(real, lookup(windows.weights, entries), 0.0)

        symbols = lookup(plan.symbols, span_of(width, radius)[:, None] + starts[None])
        slices = find_slices(symbols, radius)
        ends = find_end_states(symbols, radius)
        generator = build_generator(table, slices)
        scale = scale_times(lookup(times, slots), fastest)
        series, vectors = uniformize(
            generator, ends, scale, truncation=plan.truncation, loop=loop, vectors=vectors
        )
        value, slope, in_coefficients = evaluate(series, generator, scale)
        both = jnp.stack([value, slope], 1) * weights[:, None]
        found = found.at[jnp.where(real, slots * windows.most + ranks, most)].set(both, mode="drop")
        if gradients is not None and vectors is not None:
            gradient = differentiate(
                generator,
                ends,
                unit=scale.unit,
                vectors=vectors,
                in_coefficients=jnp.where(real[None], in_coefficients * weights[None], 0.0),
                length=series.length,
                loop=loop,
            )
            gradients = add_to_table(gradients, slices, gradient, first_sites=slots * len(table))
        return found, vectors, gradients

    shape = (loop.max_length, *(BASES,) * width, lanes)
    vectors = None if gradients is None else jnp.zeros(shape, table.dtype)
    carry = (jnp.zeros((most, 2), table.dtype), vectors, gradients)
    body = jax.checkpoint(solve_chunk) if loop.fixed else solve_chunk
    num_chunks = -(-stops[-1] // lanes)
    found, _, gradients = repeat(num_chunks, math.ceil(room / lanes), body, carry, fixed=loop.fixed)
    # One sum at the end rounds far less than a running total would.
    return found.reshape(len(index), windows.most, 2).sum(1), gradients
