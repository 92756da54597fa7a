"""The first pass: each site alone on the whole tree. It makes the guess, and its doubts."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsmc.backend.scheduler import Scheduler
from jaxsmc.solvers.interface import TreeQuery
from jaxsmc.solvers.kmer_table import BASES, RateTable
from jaxsmc.solvers.windows.trees.layout import lay_out, parsimony, surround
from jaxsmc.solvers.windows.trees.pieces import whole_trees
from jaxsmc.solvers.windows.trees.solving import Bench

_MOST_GUESSES = 3
_SURER = 0.02  # than the guess, for a base to replace it; rounding must not break ties
_SHORT = 0.3  # jumps in the whole sequence; a slope below it is about what longer branches allow
_STEPS_AT_ONCE = 2**20


class Alone(NamedTuple):
    values: Float[np.ndarray, "site"]
    slopes: Float[np.ndarray, "node site"]
    marginals: Float[np.ndarray, "node site base"]


class FirstPass(NamedTuple):
    bench: Bench
    alone: Alone
    spans: Float[np.ndarray, "node"]  # the lengths at which the rest is judged; none is very short
    doubt: Float[np.ndarray, "node place"]  # the chance that a base is not the guess
    activity: Float[np.ndarray, "node place"]  # the chance that a site does not just stay at it


def first_pass(query: TreeQuery, rates: RateTable, tail: float, stretch: float) -> FirstPass:
    """Doubt and activity also cover lengths that are ``stretch`` times as long."""
    layout, guess = lay_out(query.sites, rates), parsimony(query.sites)
    bench = Bench(layout, surround(layout, guess), query.lengths, tail)
    every = np.arange(len(layout.places))
    alone = _solve(bench, every, query.scheduler)
    for _ in range(_MOST_GUESSES - 1):
        doubtful = np.nonzero(_at(alone.marginals, guess) < 0.5)
        laws = alone.marginals[doubtful] + _SURER * (guess[doubtful][:, None] == np.arange(BASES))
        changed = doubtful[1][laws.argmax(1) != guess[doubtful]]
        if not len(changed):
            break
        guess[doubtful], reach = laws.argmax(1), np.arange(-2 * rates.radius, 2 * rates.radius + 1)
        bench = Bench(layout, surround(layout, guess), query.lengths, tail)
        again = np.unique((np.unique(changed)[:, None] + reach).clip(0, len(every) - 1))
        new = _solve(bench, again, query.scheduler)
        alone.values[again], alone.slopes[:, again], alone.marginals[:, again] = new

    around, parents = bench.around, np.maximum(query.sites.parents, 0)
    usual = rates.typical[:, :BASES, :BASES].sum(2).mean()
    spans = np.maximum(stretch * query.lengths, _SHORT / max(usual * len(every), 1e-30))
    spans[0], sure = 0.0, _at(alone.marginals, guess)
    if (spans > 1.5 * query.lengths).any():
        longer = _solve(Bench(layout, around, spans, 1e-4), every, query.scheduler)
        sure = np.fmin(sure, _at(longer.marginals, guess))
    doubt = np.zeros(around.guess.shape, np.float32)
    doubt[:, layout.places] = (1 - sure).clip(0, 1) * ~_is_single(layout.allowed[:, layout.places])
    # Single sites cannot tell which of two bases must go, if the root's chain bars the pair.
    barred = layout.outer_bonds[:BASES, :BASES] != query.sites.root.transitions
    for site in np.flatnonzero(barred[guess[0, :-1], guess[0, 1:]]):
        doubt[0, layout.places[site : site + 2]] = 1
    unseen = (spans[:, None] ** 2 * (usual / 2)) * np.maximum(around.frozen, usual)
    activity = np.minimum(around.mutated + doubt + doubt[parents] + unseen.astype(np.float32), 1)
    activity[0], activity[:, layout.room == 0] = 0, 0
    return FirstPass(bench, alone, spans, doubt, activity)


def _solve(bench: Bench, sites: Int[np.ndarray, "chosen"], scheduler: Scheduler) -> Alone:
    count, parts = len(bench.lengths), []
    for part in np.array_split(sites, -(-len(sites) * count // _STEPS_AT_ONCE)):
        pieces = whole_trees(bench.layout, bench.layout.places[part])
        solved = bench.solve({1: pieces}, scheduler, ancestors=True)[1]
        parts.append([np.asarray(field).reshape(len(part), count, -1) for field in solved])
    values, slopes, marginals = map(np.concatenate, zip(*parts, strict=True))
    return Alone(values.sum((1, 2)), slopes[..., 0].T, marginals.swapaxes(0, 1))


def _at(marginals: np.ndarray, guess: np.ndarray) -> Float[np.ndarray, "node site"]:
    return np.take_along_axis(marginals, guess[..., None], 2)[..., 0]


def _is_single(bits: np.ndarray) -> np.ndarray:
    return bits & (bits - np.uint8(1)) == 0
