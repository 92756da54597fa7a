"""Prunes each site alone over the whole tree, which gives the guess and how uncertain it is.

The uncertainty decides where wider windows are pinned, and the activity which are solved. Single
sites miss an ancestor that is likely only if two sites differ from the guess together, such as the
CG above tips that are TG, CA and TA. So close sites that both vary are also pruned together.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsmc.backend.scheduler import Scheduler
from jaxsmc.solvers.interface import TreeQuery
from jaxsmc.solvers.kmer_table import BASES, RateTable
from jaxsmc.solvers.windows.mutation_runs import RunTerms, solve_runs
from jaxsmc.solvers.windows.symbols import allows_several
from jaxsmc.solvers.windows.trees.layout import lay_out, make_guess, parsimony, whole_trees
from jaxsmc.solvers.windows.trees.solving import PieceSolver

_MOST_GUESSES = 3  # Neighbours that are corrected together could flip back and forth for ever.
_MAJORITY = 0.5  # A guessed base that is so likely is the likeliest.
_LEAD_TO_REPLACE = 0.02  # that another base needs over the guess; rounding must not break ties
# Two sites together replace a guess only if it is this unlikely. Above it, a wrong guess is too
# uncertain to be pinned, and solving everything again would gain little.
_JOINTLY_REFUTED = 0.1
# With so many hits at one site, a neighbour without any is pruned with it too. It may have changed
# and changed back, which is likely if the hits come from a fast context.
_MANY_HITS = 3
# The slope on a very short branch depends on what a longer one would allow. So a branch is judged
# at no less than the length that has so many jumps in the whole sequence.
_LEAST_JUMPS = 0.3
_LEAST_TOTAL_RATE = 1e-30  # avoids a division by zero
_SOLVE_AGAIN_BEYOND = 1.5  # times a true length, a judged one needs posteriors of its own
_ROUGH_TRUNCATION = 1e-4  # enough for those, which only guide the forecasts
_WORTH_A_JUMP = 1e-3  # an uncertainty, for which the series of the adjoining branches make room
_STEPS_AT_ONCE = 2**20  # bounds the memory


class SiteTerms(NamedTuple):
    values: Float[np.ndarray, "site"]
    slopes: Float[np.ndarray, "node site"]
    marginals: Float[np.ndarray, "node site base"]


class SingleSites(NamedTuple):
    solver: PieceSolver  # with the final guess
    terms: SiteTerms
    judged_lengths: Float[np.ndarray, "node"]  # at which wider terms are forecast
    uncertainty: Float[np.ndarray, "node position"]  # the chance that a base is not the guess
    activity: Float[np.ndarray, "node position"]  # that it does not stay at one guess on a branch
    runs: RunTerms  # of the guessed mutations, with the rows of all nodes end to end


def solve_single_sites(
    query: TreeQuery, rates: RateTable, *, truncation: float, time_margin: float
) -> SingleSites:
    """The uncertainty and the activity also cover branches ``time_margin`` times as long."""
    solver, terms, guessed, joint_certainty = _guess_ancestors(query, rates, truncation)
    layout = solver.layout
    shortest = _LEAST_JUMPS / max(rates.usual * len(layout.positions), _LEAST_TOTAL_RATE)
    lengths = np.maximum(time_margin * query.lengths, shortest)
    lengths[0] = 0.0

    certainty = np.fmin(_probability_of(guessed, terms), joint_certainty)
    if (lengths > _SOLVE_AGAIN_BEYOND * query.lengths).any():
        longer = solver.with_lengths(lengths, _ROUGH_TRUNCATION)
        longer_terms = _solve_sites(longer, layout.positions, query.scheduler)
        certainty = np.fmin(certainty, _probability_of(guessed, longer_terms))
    uncertainty = _uncertainty(solver, guessed, certainty)
    in_doubt = uncertainty > _WORTH_A_JUMP
    return SingleSites(
        solver=solver.allowing_jumps(in_doubt | in_doubt[np.maximum(layout.sites.parents, 0)]),
        terms=terms,
        judged_lengths=lengths,
        uncertainty=uncertainty,
        activity=_activity(solver, uncertainty, lengths),
        runs=solve_runs(
            solver.guess.symbols.ravel(), solver.guess.mutated.ravel(), np.zeros(1, int), rates
        ),
    )


def _guess_ancestors(
    query: TreeQuery, rates: RateTable, truncation: float
) -> tuple[PieceSolver, SiteTerms, Int[np.ndarray, "node site"], Float[np.ndarray, "node site"]]:
    """Start from parsimony, and replace the bases to which the posteriors prefer others.

    The last result is the least probability that two sites together give to each guessed base.
    """
    layout = lay_out(query.sites, rates)
    guessed = parsimony(query.sites)
    solver = PieceSolver(layout, make_guess(layout, guessed), query.lengths, truncation)
    terms = _solve_sites(solver, layout.positions, query.scheduler)

    def replace(nodes: np.ndarray, sites: np.ndarray, bases: np.ndarray) -> None:
        nonlocal solver
        changed = np.unique(sites[bases != guessed[nodes, sites]])
        guessed[nodes, sites] = bases
        solver = solver.with_guess(make_guess(layout, guessed))
        reach = np.arange(-2 * rates.radius, 2 * rates.radius + 1)
        affected = np.unique((changed[:, None] + reach).clip(0, len(layout.positions) - 1))
        new = _solve_sites(solver, layout.positions[affected], query.scheduler)
        terms.values[affected] = new.values
        terms.slopes[:, affected] = new.slopes
        terms.marginals[:, affected] = new.marginals

    for _ in range(_MOST_GUESSES - 1):
        nodes, sites = np.nonzero(_probability_of(guessed, terms) < _MAJORITY)
        before = guessed[nodes, sites]
        lead = _LEAD_TO_REPLACE * (before[:, None] == np.arange(BASES))
        best = (terms.marginals[nodes, sites] + lead).argmax(1)
        if np.array_equal(best, before):
            break
        replace(nodes, sites, best)

    certainty, preferred = _solve_close_sites(solver, query.scheduler)
    for _ in range(_MOST_GUESSES - 1):
        refuted = (certainty < _JOINTLY_REFUTED).any(0)
        if not refuted.any():
            break
        nodes, sites = np.nonzero((preferred != guessed) & refuted)
        replace(nodes, sites, preferred[nodes, sites])
        certainty, preferred = _solve_close_sites(solver, query.scheduler)
    return solver, terms, guessed, certainty


def _solve_close_sites(
    solver: PieceSolver, scheduler: Scheduler
) -> tuple[Float[np.ndarray, "node site"], Int[np.ndarray, "node site"]]:
    """Prune the windows whose ends are in each other's context, and may explain each other's hits.

    For each guessed base, the result is the least probability that such a window gives to it, and
    the base which that window prefers.
    """
    layout, guess = solver.layout, solver.guess
    num_nodes = len(solver.lengths)
    certainty, preferred = np.ones(guess.bases.shape, np.float32), guess.bases.astype(np.int8)
    hits = np.count_nonzero(guess.mutated, 0) * allows_several(layout.allowed).any(0)
    solver = solver.allowing_jumps(hits[None] > 0)
    for width in range(2, layout.rates.radius + 2):
        ends = np.array([hits, np.roll(hits, 1 - width)])
        wanted = ends.all(0) | (ends.max(0) >= _MANY_HITS)
        starts = np.flatnonzero(wanted & (layout.max_width >= width))
        for part in _in_parts(starts, width * num_nodes):
            solved = solver.solve({width: whole_trees(layout, part)}, scheduler, ancestors=True)
            marginals = np.asarray(solved[width].marginals).reshape(len(part), num_nodes, width, -1)
            for member, own in enumerate(marginals.transpose(2, 1, 0, 3)):
                at = part + member
                chance = np.take_along_axis(own, guess.bases[:, at, None], 2)[..., 0]
                lower = chance < certainty[:, at]
                certainty[:, at] = np.where(lower, chance, certainty[:, at])
                preferred[:, at] = np.where(lower, own.argmax(2), preferred[:, at])
    return certainty[:, layout.positions], preferred[:, layout.positions]


def _in_parts(starts: Int[np.ndarray, "window"], steps_each: int) -> list[np.ndarray]:
    count = math.ceil(len(starts) * steps_each / _STEPS_AT_ONCE)
    return np.array_split(starts, count) if count else []


def _uncertainty(
    solver: PieceSolver,
    guessed: Int[np.ndarray, "node site"],
    certainty: Float[np.ndarray, "node site"],
) -> Float[np.ndarray, "node position"]:
    layout = solver.layout
    is_open = allows_several(layout.allowed[:, layout.positions])
    uncertainty = np.zeros(layout.allowed.shape, np.float32)
    uncertainty[:, layout.positions] = (1 - certainty).clip(0, 1) * is_open
    # If the root's chain bars two guessed neighbours, single sites cannot tell which must go.
    barred = layout.sites.root.transitions == 0
    for site in np.flatnonzero(barred[guessed[0, :-1], guessed[0, 1:]]):
        uncertainty[0, layout.positions[site : site + 2]] = 1
    return uncertainty


def _activity(
    solver: PieceSolver,
    uncertainty: Float[np.ndarray, "node position"],
    lengths: Float[np.ndarray, "node"],
) -> Float[np.ndarray, "node position"]:
    """A site is active if it mutates, differs from the guess at an end, or jumps and returns."""
    layout, guess, usual_rate = solver.layout, solver.guess, solver.layout.rates.usual
    parents = np.maximum(layout.sites.parents, 0)
    two_jumps = (lengths[:, None] ** 2 * (usual_rate / 2)) * np.maximum(guess.leaving, usual_rate)
    activity = guess.mutated + uncertainty + uncertainty[parents] + two_jumps.astype(np.float32)
    activity = np.minimum(activity, 1)
    activity[0] = 0
    activity[:, layout.max_width == 0] = 0
    return activity


def _solve_sites(
    solver: PieceSolver, positions: Int[np.ndarray, "site"], scheduler: Scheduler
) -> SiteTerms:
    nodes, parts = len(solver.lengths), []
    for part in _in_parts(positions, nodes):
        solved = solver.solve({1: whole_trees(solver.layout, part)}, scheduler, ancestors=True)[1]
        parts.append([np.asarray(field).reshape(len(part), nodes, -1) for field in solved])
    values, slopes, marginals = map(np.concatenate, zip(*parts, strict=True))
    return SiteTerms(values.sum((1, 2)), slopes[..., 0].T, marginals.swapaxes(0, 1))


def _probability_of(bases: Int[np.ndarray, "node site"], terms: SiteTerms) -> np.ndarray:
    return np.take_along_axis(terms.marginals, bases[..., None], 2)[..., 0]
