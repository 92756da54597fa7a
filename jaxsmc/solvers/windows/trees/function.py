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

from jaxsmc.backend.programs import program
from jaxsmc.backend.pytrees import pytree, static
from jaxsmc.data.sites import pad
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
from jaxsmc.solvers.windows.series import SeriesLoop, loop_for_function
from jaxsmc.solvers.windows.symbols import unpack
from jaxsmc.solvers.windows.trees.layout import join_pieces
from jaxsmc.solvers.windows.trees.pruning import PruningSteps, PruningTables, prune
from jaxsmc.solvers.windows.trees.solution import LEAST_RADIUS, expand
from jaxsmc.solvers.windows.trees.solving import PieceSolver, split_into_calls
from jaxsmc.solvers.windows.trees.terms import CountedPieces

_EVENTS_MARGIN = 4.0  # The series can hold so many times the events, for longer or faster branches.
_LEAST_LENGTH_ON_AN_ACCELERATOR = 32  # less than a CPU's, since every order is paid for
# In tolerances, the forecast of the error at which the function has outgrown its plan. That far
# out, the forecast is usually over ten times the true error.
_MOST_FORECAST = 10.0


class _WeightedCall(NamedTuple):
    steps: PruningSteps
    weights: Float[Data, "*call row lane"]
    used_rows: Int[Data, "*call"]


@pytree
class StackedCalls:
    """Calls of one shape. Their number is padded to a power of two, so like trees share code."""

    tables: PruningTables
    calls: _WeightedCall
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
) -> list[tuple[StackedCalls, Int[np.ndarray, "call row lane"]]]:
    """The calls for one width, stacked by their number of rows, and the node of each step."""
    pieces = join_pieces([part.pieces for part in counted])
    weights = np.concatenate([np.full(len(part.pieces.nodes), part.weight) for part in counted])
    by_rows: dict[int, list[tuple[_WeightedCall, np.ndarray]]] = {}
    for call in split_into_calls(pieces, width):
        steps, nodes = solver.steps_of(pieces, width, call)
        own = pad(as_float(np.where(call.grid >= 0, weights[call.grid], 0)), call.rows, 0)
        weighted = _WeightedCall(steps, own, used_rows=np.array(len(call.grid), np.int32))
        by_rows.setdefault(call.rows, []).append((weighted, nodes))
    loop = loop_for_function(
        solver.series_length(width, _EVENTS_MARGIN),
        least_on_an_accelerator=_LEAST_LENGTH_ON_AN_ACCELERATOR,
    )
    planned = []
    for calls in by_rows.values():
        first, nodes = calls[0]
        idle = first._replace(weights=0 * first.weights, used_rows=0 * first.used_rows)
        padding = [(idle, nodes)] * (2 ** (len(calls) - 1).bit_length() - len(calls))
        stacked, nodes = jax.tree.map(lambda *fields: np.stack(fields), *calls, *padding)
        planned.append((StackedCalls(solver.tables, stacked, loop), nodes))
    return planned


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
        (steps, weights, count), lengths = inputs
        pruned = prune(
            tables, steps, lengths, count, loop=loop, weights=weights if in_table else None
        )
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
