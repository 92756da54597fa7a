"""Chooses the terms to solve, round after round, until the error meets the tolerance or cannot.

A term's priority is its forecast size over its cost. Each round solves the terms of the highest
priority, as many as the tolerance calls for. The forecasts of the rest make up the error.

The constants trade work against caution. They are chosen, not fitted, and tests/hunting.py tries
the outcome.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsmc.solvers.interface import Unsettled
from jaxsmc.solvers.options import Options
from jaxsmc.solvers.windows.error_model import (
    MOST_WIDTH,
    Forecaster,
    ForecastInputs,
    TermsByWidth,
    UnsolvedTerms,
    allowance,
    combined_error,
    largest_allowance,
    squares_with_copies,
)

# About the cost of a window to the power 0.7. The last width is forecast, but never solved.
_COST_BY_WIDTH = np.array([1, 1, 0.2, 0.5, 1, 2.2, 5.5, 16, 80, np.inf], np.float32)
# Priorities are binned into levels, which is quicker than sorting them within each item.
_LEVELS = 64
_LEVELS_AN_OCTAVE = 2
_LEAST_PRIORITY = 1e-30  # avoids the log of zero

# A forecast can be far too small, so terms above a priority are solved whatever the error.
_DIRECT_TOLERANCES = 0.05  # That priority, where the ends alter one rate,
_DIRECT_NATS = 0.0008  # or so many nats if that is less.
_INDIRECT_TOLERANCES = 0.015  # The same where they do not,
_INDIRECT_NATS = 0.0005  # or so many nats if that is more.
_SHORT_ITEM = 200  # positions; a shorter item can afford to lower these limits in proportion,
_LEAST_LIMIT_FACTOR = 0.1  # down to this factor.

_TARGET = 0.8  # of the tolerance, so that one more round is seldom needed
_TARGET_OVER_UNSOLVABLE = 1.1  # Little is gained by aiming closer to the error that must remain.
_HOPELESS = 10  # tolerances of error in terms that are too wide to solve, at which an item stops
_NEGLIGIBLE = 0.02  # of the tolerance; widths whose terms sum to less end the forecasts
# The largest terms of a costly width are solved first, and show whether the rest are needed.
_COSTLY_WIDTH = 7
_DEFERRED_LEVELS = 3
_WORTH_NARROWING = 0.6  # the share of the items that must be left, at most
_MOST_ROUNDS = 10  # enough to reach the widest windows and return to them

NO_NUMBER = (
    "Windows give no number here: the fastest rate times T is too large, or zero rates bar the "
    "way unless many sites move together"
)


class SolvedTerms(Protocol):
    """The terms solved so far, of pairs or of a tree. At first, those up to ``radius + 1`` wide."""

    inputs: ForecastInputs
    solved: Bool[np.ndarray, "width position"]
    by_width: TermsByWidth
    failed: Bool[np.ndarray, "item"]  # A series did not converge.

    @property
    def may_continue(self) -> Bool[np.ndarray, "item"]:
        """Whether an item is within its budget of work, and has not failed."""

    def add(self, widths: Int[np.ndarray, "window"], starts: Int[np.ndarray, "window"]) -> None:
        """Solve these windows and those inside them, for the items that can afford it."""


def refine(
    terms: SolvedTerms, tolerance: float, report: Callable[[float], None] = lambda error: None
) -> tuple[Float[np.ndarray, "item"], UnsolvedTerms]:
    """Add to the terms. The result is each item's error, and a lone item's last forecasts.

    Each round allows windows one wider than the last, since narrower terms improve the forecasts.
    ``report`` is told the largest error before each.
    """
    errors = np.zeros(len(terms.inputs.firsts))
    hopeful = np.ones(len(errors), bool)
    part = _Part(terms, np.arange(len(errors)))
    for number in range(_MOST_ROUNDS + 1):
        inputs, widest = part.inputs, part.inputs.direct_width + number
        unsolved = part.forecast(MOST_WIDTH + 1 if number else widest, _NEGLIGIBLE * tolerance)
        ranking = _rank(unsolved, inputs, tolerance)
        errors[part.items] = ranking.error
        needed, due = _needed_for_tolerance(unsolved, ranking, tolerance, widest)
        due |= _worth_solving_anyway(unsolved, ranking, inputs, tolerance)

        if widest > MOST_WIDTH:
            hopeful[part.items] &= ranking.unsolvable_error < _HOPELESS * tolerance
        allowed = (hopeful & terms.may_continue)[part.items][ranking.items]
        unfinished = ranking.items[allowed & (due | needed)]
        # The first round has not forecast the wider terms, so it is never the last.
        if number == _MOST_ROUNDS or (number > 0 and not len(unfinished)):
            break
        due &= allowed & (unsolved.widths <= min(widest, MOST_WIDTH))
        report(errors.max())
        terms.add(unsolved.widths[due], part.positions_of(unsolved.starts[due]))
        if number > 0:
            part = part.narrowed_to(np.unique(unfinished))
    return np.where(terms.failed, np.inf, errors), unsolved


class _Part:
    """Some of the items. Most of a batch are finished long before the last, and are left out."""

    def __init__(self, terms: SolvedTerms, items: Int[np.ndarray, "item"]) -> None:
        self._terms, self.items = terms, items
        self.inputs, self._positions = terms.inputs, None
        if len(items) < len(terms.inputs.firsts):
            self.inputs, self._positions = terms.inputs.of_items(items)
        self._forecaster: Forecaster | None = None

    def forecast(self, widest: int, negligible: float) -> UnsolvedTerms:
        solved, by_width = self._terms.solved, self._terms.by_width
        if self._positions is not None:
            solved = solved.take(self._positions, 1)
            by_width = {width: own.take(self._positions, 1) for width, own in by_width.items()}
        self._forecaster = self._forecaster or Forecaster(self.inputs, by_width)
        return self._forecaster.unsolved(solved, by_width, widest=widest, negligible=negligible)

    def positions_of(self, own: Int[np.ndarray, "window"]) -> Int[np.ndarray, "window"]:
        """Among those of all the items."""
        return own if self._positions is None else self._positions[own]

    def narrowed_to(self, own: Int[np.ndarray, "kept"]) -> "_Part":
        if len(own) > _WORTH_NARROWING * len(self.items):
            return self
        return _Part(self._terms, self.items[own])


class _TermRanking(NamedTuple):
    items: Int[np.ndarray, "window"]
    priorities: Float[np.ndarray, "window"]
    levels: Int[np.ndarray, "window"]
    error_up_to: Float[np.ndarray, "item level"]  # what is left if all higher levels are solved
    error: Float[np.ndarray, "item"]  # as it stands

    @property
    def unsolvable_error(self) -> Float[np.ndarray, "item"]:
        """That of the lowest level, which holds the terms that are too wide to solve."""
        return self.error_up_to[:, 0]


def _rank(unsolved: UnsolvedTerms, inputs: ForecastInputs, tolerance: float) -> _TermRanking:
    sizes = unsolved.sizes
    items = inputs.items_at(unsolved.starts)
    priorities = sizes / (_COST_BY_WIDTH[unsolved.widths] * tolerance)
    levels = _LEVELS_AN_OCTAVE * np.log2(np.maximum(priorities, _LEAST_PRIORITY)) + _LEVELS
    levels = levels.clip(0, _LEVELS - 1).astype(int)
    bins = items * _LEVELS + levels
    squares = squares_with_copies(sizes, bins, inputs.may_hold_copies[items])
    total, squares = (
        np.bincount(bins, values, len(inputs.firsts) * _LEVELS).reshape(-1, _LEVELS).cumsum(1)
        for values in (sizes, squares)
    )
    errors = combined_error(total, squares)
    return _TermRanking(
        items=items,
        priorities=priorities,
        levels=levels,
        error_up_to=errors,
        error=errors[:, -1] + allowance(errors[:, -1], tolerance),
    )


def _needed_for_tolerance(
    unsolved: UnsolvedTerms, ranking: _TermRanking, tolerance: float, widest: int
) -> tuple[Bool[np.ndarray, "window"], Bool[np.ndarray, "window"]]:
    """The terms that would bring the error within the tolerance, and those of them due now."""
    target = np.maximum(
        _TARGET * tolerance - largest_allowance(tolerance),
        _TARGET_OVER_UNSOLVABLE * ranking.unsolvable_error,
    )
    lowest_level = np.count_nonzero(ranking.error_up_to <= target[:, None], 1)[ranking.items]
    needed = (ranking.levels >= lowest_level) & (ranking.error > tolerance)[ranking.items]
    if widest < _COSTLY_WIDTH:
        return needed, needed.copy()
    deferred = (unsolved.widths == widest) & (ranking.levels < lowest_level + _DEFERRED_LEVELS)
    return needed, needed & ~deferred


def _worth_solving_anyway(
    unsolved: UnsolvedTerms, ranking: _TermRanking, inputs: ForecastInputs, tolerance: float
) -> Bool[np.ndarray, "window"]:
    limit_factors = np.clip(inputs.lengths / _SHORT_ITEM, _LEAST_LIMIT_FACTOR, 1)
    direct = min(_DIRECT_TOLERANCES, _DIRECT_NATS / tolerance)
    indirect = max(_INDIRECT_TOLERANCES, _INDIRECT_NATS / tolerance)
    limits = np.where(unsolved.widths > inputs.direct_width, indirect, direct)
    return ranking.priorities > limits * limit_factors[ranking.items]


def with_inner_windows(
    terms: SolvedTerms,
    widths: Int[np.ndarray, "window"],
    starts: Int[np.ndarray, "window"],
    *,
    usable: Bool[np.ndarray, "position"] | None = None,
) -> Iterator[tuple[int, Int[np.ndarray, "window"]]]:
    """Width by width, from the widest: the starts of these windows and of all inside them.

    It leaves out those that are solved, or start where it is not ``usable``.
    """
    missing = starts[:0]
    for width in range(widths.max(initial=0), terms.inputs.radius + 1, -1):
        wanted = np.unique(np.concatenate([starts[widths == width], missing, missing + 1]))
        missing = wanted[~terms.solved[width, wanted]]
        if usable is not None:
            missing = missing[usable[missing]]
        if len(missing):
            yield width, missing


def describe_unsettled(error: float, tolerance: float) -> str:
    if error == math.inf:
        return NO_NUMBER
    return (
        f"The windows did not settle: their error is about {error:.2g}, above the tolerance of "
        f"{tolerance:g}, and is itself in doubt"
    )


def give_up_or_warn(error: float, options: Options) -> str:
    """For windows above their tolerance: make way for particles or, if asked for by name, warn."""
    reason = describe_unsettled(error, options.tolerance)
    if options.method != "windows":
        raise Unsettled(reason)
    return f"{reason}; use method='auto'."
