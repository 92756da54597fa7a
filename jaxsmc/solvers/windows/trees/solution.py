"""Gives a tree's log likelihood and its slopes, with their errors, and its ancestors.

The log likelihood is that of the guess, plus the terms of single sites, plus the wider terms.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsmc.data.tree_sites import describe_saturated_lengths
from jaxsmc.errors import InputError
from jaxsmc.solvers.interface import BRIEF_EFFORT, TreeAnswer, TreeQuery, Unsettled
from jaxsmc.solvers.kmer_table import BASES, TINY, RateTable
from jaxsmc.solvers.windows.error_model import GROWTH_POWER, allowance, combined_error
from jaxsmc.solvers.windows.refinement import NO_NUMBER, give_up_or_warn
from jaxsmc.solvers.windows.trees.layout import whole_trees
from jaxsmc.solvers.windows.trees.single_sites import SingleSites, solve_single_sites
from jaxsmc.solvers.windows.trees.terms import CountedPieces, TreeSums, TreeTerms

LEAST_RADIUS = 1  # The root's chain joins neighbours even if the rates do not.
_FUNCTION_TIME_MARGIN = 2.0  # A pure function's windows suit branches so many times as long.
_POSITIONS_AT_ONCE = 2**20  # on all branches together, which bounds the memory
_LEAST_STRETCH_SHARE = 0.5  # of an even share of the tolerance, whatever earlier stretches used
_HOPELESS = 3.0  # times the tolerance of the stretches so far, at which particles take over

_SHARE_FOR_ROUNDING = 0.3  # of the tolerance; if float32 would need more, float64 serves
_SHARE_FOR_TRUNCATION = 0.01
_LEAST_TRUNCATION = 1e-14  # near the precision of float64
_MOST_TRUNCATION = 1e-6  # near that of float32
# A generous allowance for rounding, in epsilons.
_RANDOM_ROUNDING = 8  # for each site on each branch, in quadrature
_STEPS_AN_EPSILON = 24  # and linearly, since windows repeat and their errors with them
_ROUNDING_AN_EVENT = 2.5  # linearly too
_SLOPE_ROUNDING = 100  # relative to a slope's two parts, the jumps and the leaving rate
_UNFORESEEN_JUMPS = 0.05  # the share by which a branch's expected jumps may be off, however few


class TreeExpansion(NamedTuple):
    single_sites: SingleSites
    sums: TreeSums
    problems: list[str]


def solve_tree(query: TreeQuery, *, ancestors: bool = False) -> TreeAnswer:
    single_sites, sums, problems = expand(query, ancestors=ancestors)
    solver = single_sites.solver
    leaving = solver.guess.leaving.sum(1)
    gradient_error = _gradient_error(single_sites, sums, leaving, query.options.tolerance)
    sums.slopes[0] = leaving[0] = 0.0
    probabilities = None
    if sums.marginals is not None:
        probabilities = sums.marginals[:, solver.layout.positions].clip(0) * query.sites.allowed
        probabilities /= probabilities.sum(2, keepdims=True)
    return TreeAnswer(
        log_likelihood=sums.value,
        standard_error=sums.error,
        gradient=sums.slopes,
        gradient_error=gradient_error,
        leaving=leaving,
        method="windows",
        num_particles=0,
        problems=problems,
        probabilities=probabilities,
    )


def expand(
    query: TreeQuery, *, ancestors: bool = False, for_function: bool = False
) -> TreeExpansion:
    """The cluster expansion, in JAX's precision if that will do, and otherwise in float64.

    A pure function has no such choice. For it, the sums also list the pieces that they count.
    """
    tolerance = query.options.tolerance
    rates = RateTable(query.model, LEAST_RADIUS)
    may_retry = rates.table.dtype != np.float64 and not for_function
    if saturation := _saturation(query, rates):  # Under a weak context windows still settle.
        query = query.with_effort(BRIEF_EFFORT)
    found = None
    if not may_retry or _rounding_error(query, rates) < _SHARE_FOR_ROUNDING * tolerance:
        found = _sum_terms(query, rates, ancestors=ancestors, for_function=for_function)
    if found is None and may_retry:
        with rates.in_precision(np.float64) as rates:
            found = _sum_terms(query, rates, ancestors=ancestors, for_function=for_function)
    if saturation and (found is None or found[1].error > tolerance):
        raise InputError(saturation)
    if found is None:
        raise Unsettled(NO_NUMBER)
    single_sites, sums = found
    problems = []
    if sums.error > tolerance:
        problems.append(give_up_or_warn(sums.error, query.options))
    truncated = single_sites.solver.truncation * query.sites.allowed.size / BASES
    sums.error = math.hypot(sums.error, _rounding_error(query, rates), truncated)
    return TreeExpansion(single_sites, sums, problems)


def _saturation(query: TreeQuery, rates: RateTable) -> str | None:
    """Why the tree is not to be handed to particles, should windows not settle."""
    if query.options.method != "auto" or not query.sites.contexts.size:
        return None
    if not describe_saturated_lengths(query.lengths * rates.fastest, query.sites):
        return None  # This spares the usual tree the median.
    return describe_saturated_lengths(query.lengths * rates.median(), query.sites)


def _sum_terms(
    query: TreeQuery, rates: RateTable, *, ancestors: bool, for_function: bool
) -> tuple[SingleSites, TreeSums] | None:
    """Single sites, then wider terms a stretch at a time. None if a series or a window failed."""
    tolerance = query.options.tolerance
    truncation = _SHARE_FOR_TRUNCATION * tolerance * BASES / query.sites.allowed.size
    with np.errstate(invalid="ignore"):
        single_sites = solve_single_sites(
            query.on(query.scheduler.showing(query.options.progress_label("Single sites"))),
            rates,
            truncation=min(max(truncation, _LEAST_TRUNCATION), _MOST_TRUNCATION),
            time_margin=_FUNCTION_TIME_MARGIN if for_function else 1.0,
        )
        sums = _sum_single_sites(single_sites, ancestors=ancestors, for_function=for_function)
    if not math.isfinite(sums.value):
        return None

    nodes, positions = single_sites.activity.shape
    count = math.ceil(nodes * positions / _POSITIONS_AT_ONCE)
    edges = np.linspace(0, positions, count + 1).astype(int).tolist()
    for done, (first, stop) in enumerate(itertools.pairwise(edges)):
        left = (tolerance - sums.error) / (count - done)
        share = max(left, _LEAST_STRETCH_SHARE * tolerance / count)
        stretch = slice(first, stop)
        with np.errstate(invalid="ignore"):
            terms = TreeTerms(single_sites, stretch, sums, query, for_other_models=for_function)
            terms.solve(share)
            del terms  # Its arrays would stay while the next stretch builds its own.
        if not math.isfinite(sums.error + sums.value):
            return None
        hopeless = sums.error > _HOPELESS * tolerance * (done + 1) / count
        if hopeless and query.options.method == "auto":
            sums.error *= count / (done + 1)
            break
    return single_sites, sums


def _sum_single_sites(sites: SingleSites, *, ancestors: bool, for_function: bool) -> TreeSums:
    """The likelihood of the guess, with the terms of single sites."""
    layout, guess = sites.solver.layout, sites.solver.guess
    leaving = guess.leaving.sum(1)
    value = sites.terms.values.sum() - leaving @ sites.solver.lengths
    value = value + guess.root_log_transitions.sum() - layout.sites.root.log_known
    if not for_function:
        value += sites.runs.values.sum()
    sums = TreeSums(
        value=float(value),
        slopes=sites.terms.slopes.sum(1) - leaving,
        omitted=np.zeros((2, len(leaving))),
    )
    if ancestors:
        sums.marginals = np.zeros((*guess.bases.shape, BASES))
        sums.marginals[:, layout.positions] = sites.terms.marginals
    if for_function:
        sums.counted = [CountedPieces(whole_trees(layout, layout.positions), width=1, weight=1)]
    return sums


def _rounding_error(query: TreeQuery, rates: RateTable) -> float:
    steps = query.sites.allowed.size / BASES
    events = rates.fastest * float(query.lengths.sum()) * len(query.sites.column)
    random = _RANDOM_ROUNDING * math.sqrt(steps)
    aligned = steps / _STEPS_AN_EPSILON + _ROUNDING_AN_EVENT * events
    return float(np.finfo(rates.table.dtype).eps) * (random + aligned)


def _gradient_error(
    sites: SingleSites, sums: TreeSums, leaving: Float[np.ndarray, "node"], tolerance: float
) -> Float[np.ndarray, "node"]:
    """What is left out on a branch also depends on the lengths of the branches that meet it."""
    solver = sites.solver
    parents = solver.layout.sites.parents[1:]
    at_nodes = sums.omitted.copy()
    np.add.at(at_nodes.T, parents, sums.omitted.T[1:])
    nearby = combined_error(*(at_nodes[:, 1:] + at_nodes[:, parents]))
    precision = max(np.finfo(solver.tables.rates.dtype).eps, solver.truncation)
    rounding = _SLOPE_ROUNDING * precision * (np.abs(sums.slopes) + leaving)
    # A term that no forecast saw may need a jump on any branch, and then grows in proportion to
    # it. On a very short branch, its slope is bounded by the rate of that jump.
    size = allowance(sums.error, tolerance)
    rate = solver.layout.rates.usual + _UNFORESEEN_JUMPS * np.abs(sums.slopes + leaving)
    unforeseen = size * rate / (size + rate * solver.lengths + TINY)
    forecast = GROWTH_POWER * nearby / sites.judged_lengths[1:]
    return np.append(0.0, forecast + (unforeseen + rounding)[1:])
