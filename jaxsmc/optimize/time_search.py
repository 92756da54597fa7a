"""Finds the peaks of curves over T, and the times that lie within some nats of them.

All the curves of a batch are searched at once. Each takes just the steps that it would take alone.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Float, Int

_GRID_STEP = 1.25  # between the times at which a curve is sketched
_STEP_BEYOND = 1.2  # times the grid's end, where the curve is extended if it is still high there
_STEP_BELOW = 8  # by which the grid's start is lowered, likewise
_SHORTEST_SHARE = 1e-6  # of the first time; the search goes no lower
_JUST_INSIDE = 0.001  # as a share, so that rounding cannot put a time beyond an edge
# Newton's method, in log T. After a step this short, what is left is about its square.
_LAST_STEP = 1e-4
_NARROWEST_BRACKET = 1e-7
_MOST_STEPS = 60

Numbers = Int[np.ndarray, "curve"]
Times = Float[np.ndarray, "curve"]
Grid = Float[np.ndarray, "curve point"]


class TimeCurves(Protocol):
    """log p as functions of T, worked out where asked for, as a solver's ``Solutions`` are."""

    reach: float  # the factor around an extended time within which a curve may hold
    alive: Bool[np.ndarray, "curve"]  # until extending it fails

    def extend(self, pairs: Numbers, times: Times) -> None: ...

    def sketch(self, pairs: Numbers, times: Grid) -> Grid: ...

    def derivatives_at(self, pairs: Numbers, times: Times) -> Float[np.ndarray, "3 curve"]: ...


class Sketches(NamedTuple):
    """Rising times and the values there. A row with fewer points than others repeats its last."""

    numbers: Numbers
    times: Grid
    values: Grid
    counts: Int[np.ndarray, "curve"]  # of points


class TimeSearch:
    """Extends curves as far as the questions need, but never beyond their limits.

    A curve that fails is left out from then on. ``profile`` writes into the last three attributes.
    """

    def __init__(
        self, curves: TimeCurves, mutated: Bool[np.ndarray, "curve"], limits: Times
    ) -> None:
        self._curves, self._mutated, self.limits = curves, mutated, limits
        self._centres = np.empty((len(limits), 0))  # NaN where only other curves were extended
        self.marks = np.full((len(limits), 3), np.nan)  # the lower end, the peak and the upper end
        self.curvatures = np.full(len(limits), np.nan)  # at the peak, in log T
        self.outlines: dict[int, Float[np.ndarray, "2 point"]] = {}  # times and values

    def extend(self, numbers: Numbers, times: Times) -> None:
        """Take in the times around these. A curve that is named twice is extended twice."""
        while (waiting := self._curves.alive[numbers]).any():
            numbers, times = numbers[waiting], times[waiting]
            now, firsts = np.unique(numbers, return_index=True)
            centres = np.full(len(self.limits), np.nan)
            centres[now] = np.minimum(times[firsts], self.limits[now])
            self._centres = np.column_stack([self._centres, centres])
            self._curves.extend(now, centres[now])
            numbers, times = np.delete(numbers, firsts), np.delete(times, firsts)

    def explore(
        self, numbers: Numbers, objective: Callable[[Grid, Grid], Grid], drop: float
    ) -> Sketches:
        """Times that span all within ``drop`` of the objective's best, and its values there."""
        numbers = numbers[self._curves.alive[numbers]]
        at_zero = np.full(len(numbers), -np.inf)
        if not self._mutated[numbers].all():
            at_zero[~self._mutated[numbers]] = objective(*np.zeros((2, 1, 1))).item()
        shortest = _SHORTEST_SHARE * np.fmin.reduce(self._centres[numbers], 1, initial=np.inf)
        low, found = np.full(len(numbers), np.inf), []
        while len(numbers):
            centres, limits = self._centres[numbers], self.limits[numbers]
            reach = self._curves.reach
            low = np.minimum(low, np.fmin.reduce(centres, 1) / reach * (1 + _JUST_INSIDE))
            high = np.minimum(np.fmax.reduce(centres, 1) * reach, limits)
            times, counts = _grids(low, high, centres)
            sketch = self._curves.sketch(numbers, times)
            unknown = np.isnan(sketch)
            values = np.where(unknown, -np.inf, objective(times, sketch))

            floor = np.maximum(values.max(1), at_zero) - drop
            first, last = _span(values >= floor[:, None], counts)
            rows, points = np.arange(len(numbers)), np.arange(times.shape[1])
            missing = np.cumsum(unknown & (points >= first[:, None]) & (points <= last[:, None]), 1)
            has_gap = missing[:, -1] > 0
            goes_up = ~has_gap & (values[rows, last] >= floor) & (high < limits)
            goes_down = ((values[rows, first] >= floor) != (at_zero >= floor)) & (low > shortest)
            goes_down &= ~has_gap & ~goes_up
            going = has_gap | goes_up | goes_down

            kept = rows[:, None], np.minimum(first[:, None] + points, last[:, None])
            whole = Sketches(numbers, times[kept], values[kept], last - first + 1)
            found.append(Sketches(*(field[~going] for field in whole)))
            mid_gap = times[rows, np.argmax(missing > missing[:, -1:] // 2, 1)]
            further = np.where(has_gap, mid_gap, high * _STEP_BEYOND)
            self.extend(numbers[has_gap | goes_up], further[has_gap | goes_up])
            low[goes_down] /= _STEP_BELOW
            going &= self._curves.alive[numbers]
            numbers, low, shortest, at_zero = (a[going] for a in (numbers, low, shortest, at_zero))
        return _joined(found)

    def profile(self, numbers: Numbers, drop: float) -> None:
        """Find each curve's peak, and the ends of the interval within ``drop`` of it."""
        sketches = self.explore(numbers, lambda times, values: values, drop)
        numbers, times, values, counts = sketches
        if not len(numbers):
            return
        best, top, curvature = self._peaks(sketches)
        low, high = self._ends(sketches, best, top - drop, curvature, drop)
        marked = np.array([[best, low, high], [top, top - drop, top - drop]]).transpose(2, 0, 1)
        outlines = np.concatenate([marked, np.stack([times, values], 1)], 2)
        shown = np.column_stack(
            [counts > 0, low > 0, high < math.inf, np.arange(times.shape[1]) < counts[:, None]]
        )
        for number, outline, own in zip(numbers.tolist(), outlines, shown, strict=True):
            self.outlines[number] = outline[:, own]
        still_rising = (high == math.inf) & (best > (1 - _JUST_INSIDE) * self.limits[numbers])
        self.marks[numbers] = np.column_stack([low, np.where(still_rising, math.inf, best), high])
        self.curvatures[numbers] = curvature

    def _peaks(self, sketches: Sketches) -> Float[np.ndarray, "3 curve"]:
        """The time, the value and the curvature. An unchanged pair's peak is log p = 0 at T = 0."""
        found, rows = np.zeros((3, len(sketches.numbers))), self._mutated[sketches.numbers]
        numbers, times, values, counts = (field[rows] for field in sketches)
        highest = values.argmax(1)
        left, right = (
            times[np.arange(len(times)), np.clip(highest + step, 0, counts - 1)] for step in (-1, 1)
        )
        best = _roots(
            lambda own, at: self._curves.derivatives_at(numbers[own], at)[1:],
            bracket=(left, right),
            start=np.sqrt(left * right),
            rising=np.zeros(len(numbers), bool),
        )
        top, _, curvature = self._curves.derivatives_at(numbers, best)
        found[:, rows] = best, top, curvature
        return found

    def _ends(
        self, sketches: Sketches, best: Times, floor: np.ndarray, curvature: np.ndarray, drop: float
    ) -> Float[np.ndarray, "2 curve"]:
        """An interval spans any other peak that comes within the drop, and the valley between."""
        numbers, times, values, _ = sketches
        outside = values < floor[:, None]
        lowest = np.minimum(best, times.min(1, where=~outside, initial=np.inf))
        highest = np.maximum(best, times.max(1, where=~outside, initial=0))
        below = times.max(1, where=outside & (times < lowest[:, None]), initial=0)
        above = times.min(1, where=outside & (times > highest[:, None]), initial=np.inf)
        below, above = np.maximum(below, times[:, 0]), np.minimum(above, times[:, -1])

        def has_valley(start: Times, stop: Times) -> Bool[np.ndarray, "curve"]:
            return np.any(outside & (times > start[:, None]) & (times < stop[:, None]), axis=1)

        inner_low = np.where(has_valley(below, best), lowest, best)
        inner_high = np.where(has_valley(best, above), highest, best)
        half_width = np.sqrt(2 * drop / np.maximum(-curvature, drop / 2))  # of a parabola, in log T
        starts = _as_if_poisson(best, np.outer([-1, 1], half_width))
        if_unchanged = times[:, -1] * drop / np.maximum(-values[:, -1], drop)
        starts[1] = np.where(best > 0, starts[1], if_unchanged)

        exists = np.array([best > 0, (times[:, -1] < self.limits[numbers]) | outside[:, -1]])
        sides, rows = np.nonzero(exists)

        def excess(own: np.ndarray, at: Times) -> tuple[np.ndarray, np.ndarray]:
            value, slope, _ = self._curves.derivatives_at(numbers[rows[own]], at)
            return value - floor[rows[own]], slope

        lefts = np.array([below, np.where(inner_high > 0, inner_high, times[:, 0])])
        bracket = lefts[exists], np.array([inner_low, above])[exists]
        ends = np.repeat([[0], [math.inf]], len(numbers), 1)
        ends[exists] = _roots(excess, bracket=bracket, start=starts[exists], rising=sides == 0)
        return ends


def _grids(low: Times, high: Times, centres: Grid) -> tuple[Grid, Int[np.ndarray, "curve"]]:
    """Even steps in log T together with the centres, and the number of distinct times in a row."""
    steps = np.ceil(np.log(high / low) / math.log(_GRID_STEP))[:, None]
    shares = np.minimum(np.arange(steps.max() + 1), steps) / steps
    times = np.sort(np.hstack([high[:, None] * (low / high)[:, None] ** shares, centres]))
    times[:, 1:][times[:, 1:] == times[:, :-1]] = np.nan
    counts = np.count_nonzero(~np.isnan(times), 1)
    return np.fmin(np.sort(times)[:, : counts.max()], high[:, None]), counts


def _span(
    high_enough: Bool[np.ndarray, "curve point"], counts: Int[np.ndarray, "curve"]
) -> tuple[np.ndarray, np.ndarray]:
    """The points just before and after those that are high enough.

    If there are none, the maximum is at T = 0 and the fall lies before the grid.
    """
    first = np.maximum(high_enough.argmax(1) - 1, 0)
    last = np.minimum(high_enough.shape[1] - high_enough[:, ::-1].argmax(1), counts - 1)
    return first, np.where(high_enough.any(1), last, 0)


def _joined(parts: list[Sketches]) -> Sketches:
    if not parts:
        return Sketches(np.empty(0, int), np.empty((0, 1)), np.empty((0, 1)), np.empty(0, int))
    points = np.arange(max(part.times.shape[1] for part in parts))
    widened = [
        (numbers, times.take(points, 1, mode="clip"), values.take(points, 1, mode="clip"), counts)
        for numbers, times, values, counts in parts
    ]
    return Sketches(*map(np.concatenate, zip(*widened, strict=True)))


def _as_if_poisson(best: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Where a count's likelihood would have fallen as far as a parabola at a step in log T."""
    return best * np.exp(step - step**2 / 6 + step**3 / 36)


def _roots(
    function: Callable[[np.ndarray, Times], np.ndarray | tuple[np.ndarray, np.ndarray]],
    *,
    bracket: tuple[Times, Times],
    start: Times,
    rising: Bool[np.ndarray, "curve"],
) -> Times:
    """Newton's method in log T, kept in a bracket. Without a root it ends at the nearer end.

    ``function`` takes the places of the searches that go on, and their times.
    """
    low, high = np.log(bracket)
    here = np.minimum(np.maximum(np.log(start), low), high)
    found, going = here.copy(), np.arange(len(here))
    for _ in range(_MOST_STEPS):
        if not len(going):
            break
        value, slope = function(going, np.exp(here))
        is_below = (value < 0) == rising
        low, high = np.where(is_below, here, low), np.where(is_below, high, here)
        with np.errstate(divide="ignore", invalid="ignore"):
            step = -value / slope
        inside = (low <= here + step) & (here + step <= high)
        found[going] = here = np.where(inside, here + step, (low + high) / 2)
        on = ~(inside & (np.abs(step) < _LAST_STEP)) & (high - low >= _NARROWEST_BRACKET)
        going, here, low, high, rising = (field[on] for field in (going, here, low, high, rising))
    return np.exp(found)
