"""A tree's likelihood as that of the guess, plus single sites, plus the wider terms that matter."""

import math
from typing import NamedTuple

import jax
import numpy as np

from jaxsmc.solvers.interface import TreeQuery, Unsettled
from jaxsmc.solvers.kmer_table import BASES, RateTable
from jaxsmc.solvers.windows.refinement import NO_NUMBER, give_up_or_warn
from jaxsmc.solvers.windows.trees.pieces import whole_trees
from jaxsmc.solvers.windows.trees.single_sites import FirstPass, first_pass
from jaxsmc.solvers.windows.trees.terms import Sums, TreeLedger

LEAST_RADIUS = 1  # The root's chain joins neighbours even if the rates do not.
_PLACES_AT_ONCE = 2**20  # on all branches
_OTHER_LENGTHS = 2.0  # times as long, which a function must serve too
_HOPELESS = 3.0  # times the tolerance that the sites so far may use
_FOR_ROUNDING = 0.3  # of the tolerance; if float32 needs more, float64 serves


class Expansion(NamedTuple):
    first: FirstPass
    sums: Sums
    problems: list[str]


def expand(query: TreeQuery, *, ancestors: bool = False, function: bool = False) -> Expansion:
    """In JAX's precision if that will do, else in float64. A ``function`` gets a list of pieces."""
    rates, found = RateTable(query.model, LEAST_RADIUS), None
    is_wide = rates.table.dtype == np.float64
    if is_wide or function or _rounding(query, rates) < _FOR_ROUNDING * query.options.tolerance:
        found = _expand(query, rates, ancestors, function)
    if found is None and not is_wide and not function:
        with jax.enable_x64():
            rates = RateTable(jax.tree.map(np.array, query.model), LEAST_RADIUS)
            found = _expand(query, rates, ancestors, function)
    if found is None:
        raise Unsettled(NO_NUMBER)
    first, sums = found
    problems = []
    if sums.error > query.options.tolerance:
        problems.append(give_up_or_warn(sums.error, query.options))
    tails = first.bench.tail * query.sites.allowed.size / BASES
    sums.error = math.hypot(sums.error, _rounding(query, rates), tails)
    return Expansion(first, sums, problems)


def _rounding(query: TreeQuery, rates: RateTable) -> float:
    """Windows repeat, and their errors with them."""
    steps = query.sites.allowed.size / BASES
    events = rates.fastest * float(query.lengths.sum()) * len(query.sites.column)
    scattered, aligned = 8 * math.sqrt(steps), steps / 24 + 2.5 * events
    return float(np.finfo(rates.table.dtype).eps) * (scattered + aligned)


def _expand(
    query: TreeQuery, rates: RateTable, ancestors: bool, function: bool
) -> tuple[FirstPass, Sums] | None:
    """None if some series was too long, or some window impossible."""
    sites, tolerance = query.sites, query.options.tolerance
    tail = min(max(0.01 * tolerance * BASES / sites.allowed.size, 1e-14), 1e-6)
    with np.errstate(invalid="ignore"):
        first = first_pass(query, rates, tail, _OTHER_LENGTHS if function else 1.0)
    layout, around, alone = first.bench.layout, first.bench.around, first.alone
    leaving = around.frozen.sum(1)
    value = (
        alone.values.sum()
        - leaving @ first.bench.lengths
        + around.bonds.sum()
        - sites.root.log_known
    )
    if not math.isfinite(value):
        return None
    sums = Sums(float(value), alone.slopes.sum(1) - leaving, None, None)
    if ancestors:
        sums.marginals = np.zeros((*around.guess.shape, BASES))
        sums.marginals[:, layout.places] = alone.marginals
    if function:
        sums.solved = [(1, 1, whole_trees(layout, layout.places))]

    count = -(-around.guess.size // _PLACES_AT_ONCE)
    edges = np.linspace(0, len(layout.room), count + 1).astype(int).tolist()
    for done, stretch in enumerate(map(slice, edges, edges[1:])):
        share = max((tolerance - sums.error) / (count - done), tolerance / count / 2)
        with np.errstate(invalid="ignore"):
            TreeLedger(first, stretch, sums, query.scheduler, cautious=function).settle(share)
        if not math.isfinite(sums.error + sums.value):
            return None
        if (
            sums.error > _HOPELESS * tolerance * (done + 1) / count
            and query.options.method == "auto"
        ):
            sums.error *= count / (done + 1)
            break
    return first, sums
