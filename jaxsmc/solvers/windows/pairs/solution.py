"""A pair's solution by windows, and many such solved together."""

import functools
import math
from collections.abc import Iterable

import numpy as np
from jaxtyping import Bool, Float

from jaxsmc.backend.scheduler import Scheduler
from jaxsmc.errors import SamplerError
from jaxsmc.solvers.interface import (
    USUAL_REACH,
    PairQuery,
    Points,
    Solution,
    TimeRange,
    Unreachable,
    interval_factor,
)
from jaxsmc.solvers.kmer_table import RateTable
from jaxsmc.solvers.windows.pairs.terms import (
    Curve,
    Demand,
    demand_for,
    round_up_time,
    solve_curves,
)
from jaxsmc.solvers.windows.refinement import give_up_or_warn

_SKETCH_BEYOND = 1.35  # times a curve's longest, its series are still good for a sketch
_STEEPEST = 3  # the power of T with which the missing terms grow
_GUESS_MARGIN = 1.05  # A first guess of T may be a little short.


class WindowSolution(Solution):
    """Gives up if it does not settle, unless it was asked for by name."""

    method = "windows"

    def __init__(self, query: PairQuery, rates: RateTable) -> None:
        self.pair, self._options = query.pair, query.options
        self._scheduler = query.scheduler._replace(num_hosts=1)  # Too quick to share with others.
        self._rates, self.reachable = rates, rates.may_reach(self.pair)
        self._mutations = int(np.count_nonzero(self.pair.mutated))
        self._curve: Curve

    @staticmethod
    def solve_together(wanted: Iterable[tuple["WindowSolution", TimeRange]]) -> None:
        """Give new solutions their curves, in one pass for all that ask the same of one table."""
        groups: dict[tuple[RateTable, Demand, Scheduler], list[WindowSolution]] = {}
        for solution, times in wanted:
            if solution.reachable:
                shared = (solution._rates, solution._demand(times), solution._scheduler)
                groups.setdefault(shared, []).append(solution)
        for shared, solutions in groups.items():
            curves = solve_curves(*shared, [solution.pair for solution in solutions])
            for solution, curve in zip(solutions, curves, strict=True):
                solution._curve = curve
                solution.revision += 1

    @functools.cached_property
    def _rates_in_x(self) -> Float[np.ndarray, "site new"]:
        return self._rates.in_x(self.pair)

    def leaving_rates(
        self, into: Bool[np.ndarray, "site residue"] | None = None
    ) -> Float[np.ndarray, "site"]:
        rates = self._rates_in_x
        return (rates if into is None else rates * into) @ np.ones(rates.shape[1])

    def solve(self, times: Float[np.ndarray, "time"]) -> tuple[Points, list[list[str]]]:
        self._reach(TimeRange.covering(times))
        points, tolerance = self.at(times), self._options.tolerance
        error = self._curve.error if np.isfinite(points.log_likelihood).all() else math.inf
        problems = []
        if error > tolerance:
            problems.append(give_up_or_warn(error, self._options))
        elif points.standard_error.max() > 2 * tolerance:
            problems.append(
                f"Rounding keeps the error above {tolerance:g}; raise tolerance, or set "
                "JAX_ENABLE_X64=1."
            )
        if error == math.inf:
            points = Points(*np.outer([np.nan, np.inf] * 2, np.ones(len(times))))
        return points, [problems] * len(times)

    def extend(self, time: float) -> None:
        self._reach(TimeRange.around(time))
        if self._curve.error == math.inf or not math.isfinite(self.shape_at(time)[0]):
            raise SamplerError(give_up_or_warn(math.inf, self._options))
        if self._curve.error > self._options.tolerance:
            give_up_or_warn(self._curve.error, self._options)

    def sketch(self, times: Float[np.ndarray, "time"]) -> Float[np.ndarray, "time"]:
        holds = times <= _SKETCH_BEYOND * self._curve.demand.time
        return np.where(holds, self._curve.shape(times, 0)[0], np.nan)

    def at(self, times: Float[np.ndarray, "time"]) -> Points:
        values, slopes = self._curve.shape(times, 1)
        errors = np.hypot(self._curve.error, self._curve.rounding(times, self._mutations))
        return Points(values, errors, slopes / times, _STEEPEST * errors / times)

    def shape_at(self, time: float) -> tuple[float, float, float]:
        return tuple(self._curve.shape(np.array([time]), 2)[:, 0].tolist())

    def _reach(self, times: TimeRange) -> None:
        if not self.reachable:
            raise Unreachable
        if not self._holds(times):
            self.solve_together([(self, times)])

    def _holds(self, times: TimeRange) -> bool:
        if not self.revision:
            return False
        solved = self._curve.demand
        if solved.all_shorter and solved.time >= self._longest(times):
            return True
        return not times.all_shorter and solved.time == self._demand(times).time

    def _longest(self, times: TimeRange) -> float:
        if not times.with_interval:
            return times.time
        return _GUESS_MARGIN * times.time * min(interval_factor(self._mutations), USUAL_REACH)

    def _demand(self, times: TimeRange) -> Demand:
        longest = round_up_time(self._longest(times), all_shorter=times.all_shorter)
        return demand_for(longest, times.all_shorter, self._options.tolerance, len(self.pair.start))
