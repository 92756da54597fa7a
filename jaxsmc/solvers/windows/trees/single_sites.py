"""Prunes each site alone over the whole tree, which gives the guess and how uncertain it is.

The uncertainty decides where wider windows are pinned, and the activity which are solved. Both come
from single sites, so they miss an ancestor that is likely only if two sites change together.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsmc.backend.scheduler import Scheduler
from jaxsmc.solvers.interface import TreeQuery
from jaxsmc.solvers.kmer_table import BASES, RateTable
from jaxsmc.solvers.windows.trees.layout import lay_out, make_guess, parsimony, whole_trees
from jaxsmc.solvers.windows.trees.solving import PieceSolver

_MOST_GUESSES = 3  # Neighbours that are corrected together could flip back and forth for ever.
_MAJORITY = 0.5  # A guessed base that is so likely is the likeliest.
_LEAD_TO_REPLACE = 0.02  # that another base needs over the guess; rounding must not break ties
# The slope on a very short branch depends on what a longer one would allow. So a branch is judged
# at no less than the length that has so many jumps in the whole sequence.
_LEAST_JUMPS = 0.3
_LEAST_TOTAL_RATE = 1e-30  # avoids a division by zero
_SOLVE_AGAIN_BEYOND = 1.5  # times a true length, a judged one needs posteriors of its own
_ROUGH_TRUNCATION = 1e-4  # enough for those, which only guide the forecasts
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


def solve_single_sites(
    query: TreeQuery, rates: RateTable, *, truncation: float, time_margin: float
) -> SingleSites:
    """The uncertainty and the activity also cover branches ``time_margin`` times as long."""
    solver, terms, guessed = _guess_ancestors(query, rates, truncation)
    layout = solver.layout
    usual_rate = rates.typical[:, :BASES, :BASES].sum(2).mean()
    shortest = _LEAST_JUMPS / max(usual_rate * len(layout.positions), _LEAST_TOTAL_RATE)
    lengths = np.maximum(time_margin * query.lengths, shortest)
    lengths[0] = 0.0

    certainty = _probability_of(guessed, terms)
    if (lengths > _SOLVE_AGAIN_BEYOND * query.lengths).any():
        longer = PieceSolver(layout, solver.guess, lengths, _ROUGH_TRUNCATION)
        longer_terms = _solve_sites(longer, layout.positions, query.scheduler)
        certainty = np.fmin(certainty, _probability_of(guessed, longer_terms))
    uncertainty = _uncertainty(solver, guessed, certainty)
    return SingleSites(
        solver=solver,
        terms=terms,
        judged_lengths=lengths,
        uncertainty=uncertainty,
        activity=_activity(solver, uncertainty, lengths, usual_rate),
    )


def _guess_ancestors(
    query: TreeQuery, rates: RateTable, truncation: float
) -> tuple[PieceSolver, SiteTerms, Int[np.ndarray, "node site"]]:
    """Start from parsimony, and replace each base to which its site's posterior prefers another."""
    layout = lay_out(query.sites, rates)
    guessed = parsimony(query.sites)
    solver = PieceSolver(layout, make_guess(layout, guessed), query.lengths, truncation)
    terms = _solve_sites(solver, layout.positions, query.scheduler)
    for _ in range(_MOST_GUESSES - 1):
        nodes, sites = np.nonzero(_probability_of(guessed, terms) < _MAJORITY)
        before = guessed[nodes, sites]
        lead = _LEAD_TO_REPLACE * (before[:, None] == np.arange(BASES))
        best = (terms.marginals[nodes, sites] + lead).argmax(1)
        changed = np.unique(sites[best != before])
        if not len(changed):
            break
        guessed[nodes, sites] = best
        solver = PieceSolver(layout, make_guess(layout, guessed), query.lengths, truncation)
        reach = np.arange(-2 * rates.radius, 2 * rates.radius + 1)
        affected = np.unique((changed[:, None] + reach).clip(0, len(layout.positions) - 1))
        new = _solve_sites(solver, layout.positions[affected], query.scheduler)
        terms.values[affected] = new.values
        terms.slopes[:, affected] = new.slopes
        terms.marginals[:, affected] = new.marginals
    return solver, terms, guessed


def _uncertainty(
    solver: PieceSolver,
    guessed: Int[np.ndarray, "node site"],
    certainty: Float[np.ndarray, "node site"],
) -> Float[np.ndarray, "node position"]:
    layout = solver.layout
    allowed = layout.allowed[:, layout.positions]
    is_open = allowed & (allowed - np.uint8(1)) != 0  # More than one base is allowed.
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
    usual_rate: float,
) -> Float[np.ndarray, "node position"]:
    """A site is active if it mutates, differs from the guess at an end, or jumps and returns."""
    layout, guess = solver.layout, solver.guess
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
    for part in np.array_split(positions, -(-len(positions) * nodes // _STEPS_AT_ONCE)):
        solved = solver.solve({1: whole_trees(solver.layout, part)}, scheduler, ancestors=True)[1]
        parts.append([np.asarray(field).reshape(len(part), nodes, -1) for field in solved])
    values, slopes, marginals = map(np.concatenate, zip(*parts, strict=True))
    return SiteTerms(values.sum((1, 2)), slopes[..., 0].T, marginals.swapaxes(0, 1))


def _probability_of(bases: Int[np.ndarray, "node site"], terms: SiteTerms) -> np.ndarray:
    return np.take_along_axis(terms.marginals, bases[..., None], 2)[..., 0]
