"""Gives a tree's log likelihood as a pure, differentiable function of its lengths and the model.

The guess, the pieces and the neighbour factors are fixed once, on the host. The function prunes
those same pieces at every call, and its derivatives come from the pass down the tree. Beyond the
``reach`` of those pieces it is NaN.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxsmc.backend.device import on_accelerator
from jaxsmc.backend.programs import program
from jaxsmc.backend.pytrees import pytree, static
from jaxsmc.data.sites import round_up
from jaxsmc.models.base import Model
from jaxsmc.solvers.autodiff import (
    NOT_SAMPLED,
    SamplerState,
    WithGradients,
    from_own_gradients,
    in_domain,
    nan_unless,
)
from jaxsmc.solvers.interface import PureFunction, TreeQuery
from jaxsmc.solvers.kmer_table import COLUMNS, LEAVE, Table, tabulate
from jaxsmc.solvers.numerics import Data, as_float, lookup
from jaxsmc.solvers.windows.error_model import combined_error
from jaxsmc.solvers.windows.reach import Reach, growth, plan_reach
from jaxsmc.solvers.windows.series import SeriesLoop, unrolled_loop
from jaxsmc.solvers.windows.symbols import unpack
from jaxsmc.solvers.windows.trees.layout import Pieces, join_pieces
from jaxsmc.solvers.windows.trees.pruning import PruningSteps, PruningTables, Rows, prune
from jaxsmc.solvers.windows.trees.schedule import CallShape, shape_on_a_cpu, shape_on_an_accelerator
from jaxsmc.solvers.windows.trees.solution import LEAST_RADIUS, expand
from jaxsmc.solvers.windows.trees.solving import PieceSolver, in_cells
from jaxsmc.solvers.windows.trees.terms import CountedPieces

# The series can hold so many times the events of the longest branch, for longer or faster ones.
_EVENTS_MARGIN = 4.0
_LEAST_EVENTS = 6.0  # The windows of a short tree reach much further than that margin.
# A CPU skips the orders that it does not need, and so can afford more room.
_EVENTS_MARGIN_ON_A_CPU = 16.0
_LEAST_LENGTH_ON_A_CPU = 96
# In tolerances, the forecast of the error at which the function has outgrown its plan. That far
# out, the forecast is usually over ten times the true error.
_MOST_FORECAST = 10.0


class _WeightedCall(NamedTuple):
    steps: PruningSteps
    rows: Rows
    weights: Int[Data, "*call cell"]


@pytree
class StackedCalls:
    """Calls of one shape. Their number is padded to a power of two, so like trees share code."""

    tables: PruningTables
    calls: _WeightedCall
    shape: CallShape = static()
    loop: SeriesLoop = static()


class GuessBaseline(NamedTuple):
    """The log likelihood of the guess, less all that the pieces count of it again."""

    entries: Int[Data, "node position"]  # of the leaving rates, in the flattened table
    weights: Float[Data, "node position"]  # of those rates
    parents: Int[Data, "node"]
    constant: Float[Data, ""]


def tree_function(query: TreeQuery) -> tuple[PureFunction, list[str]]:
    """The function and its warnings. It suits models and lengths near those of the query."""
    single_sites, sums, problems = expand(query, for_function=True)
    counted = sums.counted or []
    plan = []
    for width in sorted({part.width for part in counted}):
        own = [part for part in counted if part.width == width]
        plan += _plan_calls(single_sites.solver, own, width)
    baseline = _plan_baseline(single_sites.solver, counted)
    table = single_sites.solver.layout.rates.table
    most_error = _MOST_FORECAST * max(query.options.tolerance, sums.error)
    reach = plan_reach(table, single_sites.judged_lengths, most_error)
    plan, baseline, reach, omitted = jax.device_put((plan, baseline, reach, as_float(sums.omitted)))

    def log_likelihood(words: Array, lengths: Array, model: Model) -> tuple[Array, SamplerState]:
        table, total = _table_and_baseline(baseline, reach, omitted, lengths, model)
        for calls, nodes in plan:
            total += _sum(table, lookup(lengths, nodes), calls)
        return total, NOT_SAMPLED

    return log_likelihood, problems


def _plan_calls(
    solver: PieceSolver, counted: list[CountedPieces], width: int
) -> list[tuple[StackedCalls, Int[np.ndarray, "call cell"]]]:
    """The calls for one width, stacked by their shape, and the node of each step."""
    pieces, weights = _net_pieces(solver, counted, width)
    if not len(weights):
        return []
    calls = solver.order_calls(pieces, width, ancestors=False)
    if on_accelerator():
        shapes = [shape_on_an_accelerator(calls, width)] * len(calls)
        events = max(_EVENTS_MARGIN * solver.most_events(width), _LEAST_EVENTS)
        loop = unrolled_loop(solver.series_length(pieces, width, events), solver.tables.rates.dtype)
    else:
        shapes = [shape_on_a_cpu(ordered, width) for ordered in calls]
        events = _EVENTS_MARGIN_ON_A_CPU * solver.most_events(width)
        length = round_up(solver.series_length(pieces, width, events), _LEAST_LENGTH_ON_A_CPU)
        loop = SeriesLoop(min(length, len(solver.tables.thresholds)), fixed=False)

    by_shape: dict[CallShape, list[tuple[_WeightedCall, np.ndarray]]] = {}
    for ordered, shape in zip(calls, shapes, strict=True):
        steps, rows, nodes = solver.call_of(pieces, width, ordered, shape)
        call = _WeightedCall(steps, rows, in_cells(weights[ordered.numbers], shape))
        by_shape.setdefault(shape, []).append((call, nodes))
    planned = []
    for shape, own in by_shape.items():
        first, nodes = own[0]
        no_rows = np.zeros((), np.int32)
        idle = _WeightedCall(
            first.steps, Rows(first.rows.edges, no_rows, no_rows), 0 * first.weights
        )
        padding = [(idle, nodes)] * (2 ** (len(own) - 1).bit_length() - len(own))
        stacked, nodes = jax.tree.map(lambda *fields: np.stack(fields), *own, *padding)
        planned.append((StackedCalls(solver.tables, stacked, shape, loop), nodes))
    return planned


def _net_pieces(
    solver: PieceSolver, counted: list[CountedPieces], width: int
) -> tuple[Pieces, Int[np.ndarray, "step"]]:
    """Each pattern once, with the sum of its weights. Many cancel, and are left out."""
    pieces, copies = solver.distinct(join_pieces([part.pieces for part in counted]), width)
    weights = np.concatenate([np.full(len(part.pieces.nodes), part.weight) for part in counted])
    weights = np.bincount(copies, weights).astype(int)
    return Pieces(*(field[weights != 0] for field in pieces)), weights[weights != 0]


def _plan_baseline(solver: PieceSolver, counted: list[CountedPieces]) -> GuessBaseline:
    layout, guess, radius = solver.layout, solver.guess, solver.layout.rates.radius
    weights = np.full(guess.bases.shape, -1)
    constant = guess.root_log_transitions.sum()
    for pieces, width, weight in counted:
        constant -= weight * solver.factors_at_guess(pieces, width).sum()
        for offset in range(-radius, width + radius):
            weights[pieces.nodes, pieces.starts + offset] += weight
    columns = unpack(guess.symbols).site * COLUMNS + LEAVE
    return GuessBaseline(
        entries=columns * layout.rates.entries.shape[2] + guess.kmers,
        weights=as_float(weights),
        parents=np.maximum(layout.sites.parents, 0),
        constant=as_float(constant - layout.sites.root.log_known),
    )


@program
def _table_and_baseline(
    baseline: GuessBaseline, reach: Reach, omitted: Array, lengths: Array, model: Model
) -> tuple[Table, Float[Array, ""]]:
    """``omitted`` is as in ``TreeSums``."""
    baseline = lax.optimization_barrier(baseline)  # XLA would be very slow to fold such literals.
    table = tabulate(model, least_radius=LEAST_RADIUS)
    leaving = lookup(table.ravel(), baseline.entries)
    leaving = (baseline.weights * (leaving + leaving[baseline.parents])).sum(1) / 2
    value = jnp.sum(leaving * lengths) + baseline.constant
    factors = growth(reach, table, lengths)
    error = combined_error(jnp.sum(omitted[0] * factors), jnp.sum(omitted[1] * factors * factors))
    valid = in_domain(model, lengths).all() & (error <= reach.most_error)
    return table, nan_unless(valid, value, lengths)


@functools.partial(program, quick=True)
def _sum_with_gradients(
    table: Table, lengths: Array, stacked: StackedCalls, *, in_table: bool, fixed: bool
) -> WithGradients:
    """The weighted sum, and its gradients in the table and in each step's length."""
    stacked = lax.optimization_barrier(stacked)
    loop = stacked.loop._replace(fixed=stacked.loop.fixed or fixed)
    tables = stacked.tables._replace(rates=table)

    def add_call(gradient: Any, inputs: Any) -> tuple[Any, Any]:
        (steps, rows, counts), lengths = inputs
        weights = counts.astype(lengths.dtype)
        own = weights if in_table else None
        pruned = prune(tables, steps, lengths, rows, shape=stacked.shape, loop=loop, weights=own)
        values = jnp.where(jnp.isfinite(pruned.slopes), pruned.values, jnp.nan)
        values = jnp.where(weights != 0, weights * values, 0)
        slopes = jnp.where(weights != 0, weights * pruned.slopes, 0)
        if in_table:
            gradient += pruned.gradient
        return gradient, (values.sum(), slopes)

    zero = jnp.zeros_like(table) if in_table else None
    gradient, (values, slopes) = lax.scan(add_call, zero, (stacked.calls, lengths))
    value = values.sum()
    nan_if_failed = jnp.where(jnp.isfinite(value), 1.0, jnp.nan)
    return WithGradients(
        values=value,
        in_table=None if gradient is None else gradient * nan_if_failed,
        in_times=slopes * nan_if_failed,
    )


_sum = from_own_gradients(_sum_with_gradients)
