"""Finds the peak of a curve over T, and the times that lie within some nats of it."""

import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

_GRID_STEP = 1.25  # between the times at which the curve is sketched
_STEP_BEYOND = 1.2  # times the grid's end, where the curve is extended if it is still high there
_STEP_BELOW = 8  # by which the grid's start is lowered, likewise
_SHORTEST_SHARE = 1e-6  # of the first time; the search goes no lower
_JUST_INSIDE = 0.001  # as a share, so that rounding cannot put a time beyond an edge
# Newton's method, in log T. After a step this short, what is left is about its square.
_LAST_STEP = 1e-4
_NARROWEST_BRACKET = 1e-7
_MOST_STEPS = 60


class TimeCurve(Protocol):
    """log p as a function of T, worked out where it is asked for, as a solver's ``Solution`` is."""

    reach: float  # the factor around an extended time within which the curve may hold

    def extend(self, time: float) -> None: ...

    def sketch(self, times: np.ndarray) -> np.ndarray: ...

    def derivatives_at(self, time: float) -> tuple[float, float, float]: ...


class TimeSearch:
    """Extends a curve, from a first time and never beyond a limit, as far as the questions need."""

    def __init__(
        self, curve: TimeCurve, num_mutations: int, first_time: float, limit: float
    ) -> None:
        self._curve, self._mutations, self.limit = curve, num_mutations, limit
        self.first_time = min(first_time, limit)
        self._centres: list[float] = []
        self.outline = np.empty((2, 0))  # the times and values that the last profile found

    def extend(self, time: float) -> None:
        """Take in the times around this one."""
        self._centres.append(min(time, self.limit))
        self._curve.extend(self._centres[-1])

    def explore(
        self, objective: Callable[[Any, Any], Any], drop: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Times that span all within ``drop`` of the objective's best, and its values there."""
        shortest, low = _SHORTEST_SHARE * min(self._centres), math.inf
        at_zero = -np.inf if self._mutations else objective(*np.zeros((2, 1)))[0]
        while True:
            low = min(low, min(self._centres) / self._curve.reach * (1 + _JUST_INSIDE))
            high = min(max(self._centres) * self._curve.reach, self.limit)
            count = math.ceil(math.log(high / low, _GRID_STEP))
            grid = high * (low / high) ** (np.arange(count + 1) / count)
            times = np.array(sorted({*grid.tolist(), *self._centres}))
            sketch = self._curve.sketch(times)
            unknown = np.isnan(sketch)
            values = np.where(unknown, -np.inf, objective(times, sketch))
            floor = max(values.max(), at_zero) - drop
            high_enough = np.flatnonzero(values >= floor)
            if len(high_enough):
                first, last = max(high_enough[0] - 1, 0), min(high_enough[-1] + 1, len(times) - 1)
            else:  # The maximum is at 0, and the fall lies before the grid.
                first = last = 0
            missing = first + np.flatnonzero(unknown[first : last + 1])
            if len(missing):
                self.extend(float(times[missing[len(missing) // 2]]))
            elif values[last] >= floor and high < self.limit:
                self.extend(high * _STEP_BEYOND)
            elif (values[first] >= floor) != (at_zero >= floor) and low > shortest:
                low /= _STEP_BELOW
            else:
                return times[first : last + 1], values[first : last + 1]

    def profile(self, drop: float) -> tuple[float, float, float]:
        """The lower end, the maximum and the upper end."""
        times, values = self.explore(lambda times, values: values, drop)
        derivatives_at = self._curve.derivatives_at
        low = best = top = 0.0  # An unchanged pair has its maximum, log p = 0, at T = 0.
        half_width = 0.0  # in log T, to the ends of a parabola
        if self._mutations:
            peak = int(values.argmax())
            around = times[max(peak - 1, 0)], times[min(peak + 1, len(times) - 1)]
            best = _root(lambda time: derivatives_at(time)[1:], *around, rising=False)
            top, _, curvature = derivatives_at(best)
            half_width = math.sqrt(2 * drop / max(-curvature, drop / 2))

        def excess(time: float) -> tuple[float, float]:
            value, slope, _ = derivatives_at(time)
            return value - top + drop, slope

        # The interval spans any other peak that comes within the drop, and the valley between.
        outside = times[values < top - drop].tolist()
        inside = [best, *times[values >= top - drop].tolist()]
        if best:
            below = max((time for time in outside if time < min(inside)), default=times[0])
            inner = min(inside) if any(below < time < best for time in outside) else best
            low = _root(excess, below, inner, rising=True, start=_as_if_poisson(best, -half_width))
        high = math.inf
        if times[-1] < self.limit or values[-1] < top - drop:
            above = min((time for time in outside if time > max(inside)), default=times[-1])
            inner = max(inside) if any(best < time < above for time in outside) else best
            start = _as_if_poisson(best, half_width) or times[-1] * drop / max(-values[-1], drop)
            high = _root(excess, inner or times[0], above, rising=False, start=start)
        marks = [(best, top), *((end, top - drop) for end in (low, high) if 0 < end < math.inf)]
        self.outline = np.hstack([np.transpose(marks), [times, values]])
        if high == math.inf and best > (1 - _JUST_INSIDE) * self.limit:
            best = math.inf
        return low, best, high


def _as_if_poisson(best: float, step: float) -> float:
    """Where a count's likelihood would have fallen as far as a parabola at a step in log T."""
    return best * math.exp(step - step**2 / 6 + step**3 / 36)


def _root(
    function: Callable[[float], tuple[float, ...]],
    low: float,
    high: float,
    *,
    rising: bool,
    start: float | None = None,
) -> float:
    """Newton's method in log T, kept in a bracket. Without a root it ends at the nearer end."""
    low, high = math.log(low), math.log(high)
    here = (low + high) / 2 if start is None else min(max(math.log(start), low), high)
    for _ in range(_MOST_STEPS):
        value, slope = function(math.exp(here))
        low, high = (here, high) if (value < 0) == rising else (low, here)
        step = -value / slope if slope else math.inf
        if not low <= here + step <= high:
            here = (low + high) / 2
        elif abs(step) < _LAST_STEP:
            return math.exp(here + step)
        else:
            here += step
        if high - low < _NARROWEST_BRACKET:
            break
    return math.exp(here)
