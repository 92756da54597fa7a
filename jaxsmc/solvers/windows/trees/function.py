"""Windows on a tree as a pure function of its lengths and of the model.

The pieces, the guess and the favours are fixed once. The derivatives come from the pass down the
tree.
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
from jaxsmc.solvers.windows.pairs.layout import unpack
from jaxsmc.solvers.windows.series import SeriesLoop
from jaxsmc.solvers.windows.trees.branch import Step, Tables
from jaxsmc.solvers.windows.trees.expansion import LEAST_RADIUS, expand
from jaxsmc.solvers.windows.trees.pieces import Pieces, join
from jaxsmc.solvers.windows.trees.pruning import prune
from jaxsmc.solvers.windows.trees.solving import Bench

# Room for longer branches and faster models. Only an accelerator pays for needless terms.
_STRETCH = 4.0
_LEAST_TERMS_ON_A_CPU = 96
_LEAST_TERMS_ON_AN_ACCELERATOR = 32


@pytree
class Calls:
    """Steps of one shape. The calls are padded to a power of two, so that like trees share code."""

    tables: Tables
    steps: Step
    weights: Float[Data, "call turn lane"]
    counts: Int[Data, "call"]
    loop: SeriesLoop = static()


class Baseline(NamedTuple):
    """What the guess alone gives, less what the windows repeat of it."""

    entries: Int[Data, "node place"]  # of the leaving rates, in the table
    weights: Float[Data, "node place"]
    parents: Int[Data, "node"]
    constant: Float[Data, ""]


def tree_function(query: TreeQuery) -> tuple[PureFunction, list[str]]:
    """The windows are chosen for the query's model and lengths, with room for others."""
    first, sums, problems = expand(query, function=True)
    solved, plan = sums.solved or [], []
    for width in sorted({part[0] for part in solved}):
        own = [part[1:] for part in solved if part[0] == width]
        weights = np.concatenate([np.full(len(part.nodes), weight) for weight, part in own])
        plan += _plan_calls(first.bench, join([part for _, part in own]), weights, width)
    plan, baseline = jax.device_put((plan, _plan_baseline(first.bench, solved)))

    def log_likelihood(words: Array, lengths: Array, model: Model) -> tuple[Array, SamplerState]:
        table, total = _begin(baseline, lengths, model)
        for calls, nodes in plan:
            total += _value(table, lookup(lengths, nodes), calls)
        return total, NOT_SAMPLED

    return log_likelihood, problems


def _plan_calls(
    bench: Bench, pieces: Pieces, weights: np.ndarray, width: int
) -> list[tuple[Calls, Int[np.ndarray, "call turn lane"]]]:
    by_turns: dict[int, list[Any]] = {}
    for grid, turns in bench.calls(pieces, width):
        own = pad(as_float(np.where(grid >= 0, weights[grid], 0)), turns, 0)
        call = (*bench.steps(pieces, width, grid, turns), own, np.int32(len(grid)))
        by_turns.setdefault(turns, []).append(call)
    least = _LEAST_TERMS_ON_AN_ACCELERATOR if on_accelerator() else _LEAST_TERMS_ON_A_CPU
    num_terms = max(least, 2 ** bench.terms_needed(width, _STRETCH).bit_length())
    num_terms, planned = min(num_terms, len(bench.tables.thresholds)), []
    for calls in by_turns.values():
        steps, nodes, own, _ = calls[0]
        calls += [(steps, nodes, 0 * own, np.int32(0))] * (
            -len(calls) % 2 ** (len(calls) - 1).bit_length()
        )
        steps, nodes, own, counts = jax.tree.map(lambda *fields: np.stack(fields), *calls)
        planned.append(
            (
                Calls(bench.tables, steps, own, counts, SeriesLoop(num_terms, on_accelerator())),
                nodes,
            )
        )
    return planned


def _plan_baseline(bench: Bench, solved: list[tuple[int, int, Pieces]]) -> Baseline:
    layout, around, radius = bench.layout, bench.around, bench.layout.rates.radius
    weights, constant = np.full(around.guess.shape, -1), around.bonds.sum()
    for width, weight, pieces in solved:
        constant -= weight * bench.held(pieces, width).sum()
        for offset in range(-radius, width + radius):
            weights[pieces.nodes, pieces.starts + offset] += weight
    rows = unpack(around.symbols).number * COLUMNS + LEAVE
    return Baseline(
        rows * layout.rates.entries.shape[2] + around.kmers,
        as_float(weights),
        np.maximum(layout.sites.parents, 0),
        as_float(constant - layout.sites.root.log_known),
    )


@program
def _begin(baseline: Baseline, lengths: Array, model: Model) -> tuple[Table, Float[Array, ""]]:
    baseline = lax.optimization_barrier(baseline)  # XLA would be very slow to fold such literals.
    table = tabulate(model, least_radius=LEAST_RADIUS)
    leaving = lookup(table.ravel(), baseline.entries)
    leaving = (baseline.weights * (leaving + leaving[baseline.parents])).sum(1) / 2
    value = jnp.sum(leaving * lengths) + baseline.constant
    return table, nan_unless(in_domain(model, lengths).all(), value, lengths)


@functools.partial(program, quick=True)
def _sum_calls(
    table: Table, lengths: Array, calls: Calls, *, in_table: bool, fixed: bool
) -> WithGradients:
    """The weighted sum, and its gradients in the table and in each step's length."""
    calls, loop = (
        lax.optimization_barrier(calls),
        calls.loop._replace(fixed=calls.loop.fixed or fixed),
    )
    tables = calls.tables._replace(rates=table)

    def add_call(gradient: Any, call: Any) -> tuple[Any, tuple[Array, Array]]:
        steps, lengths, count, weights = call
        pruned = prune(tables, steps, lengths, count, weights if in_table else None, loop=loop)
        values = jnp.where(jnp.isfinite(pruned.slopes), pruned.values, jnp.nan)
        values, slopes = (
            jnp.where(weights != 0, weights * one, 0) for one in (values, pruned.slopes)
        )
        return gradient + pruned.gradient if in_table else None, (values.sum(), slopes)

    each = (calls.steps, lengths, calls.counts, calls.weights)
    gradient, sums = lax.scan(add_call, jnp.zeros_like(table) if in_table else None, each)
    values, slopes = sums
    value = values.sum()
    nan_if_unsound = jnp.where(jnp.isfinite(value), 1.0, jnp.nan)
    gradient = None if gradient is None else gradient * nan_if_unsound
    return WithGradients(value, gradient, slopes * nan_if_unsound)


_value = from_own_gradients(_sum_calls)
