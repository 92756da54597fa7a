"""Gives a pair's log p as a smooth function of T, with its error, from its cluster expansion."""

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
from jaxsmc.solvers.windows.error_model import GROWTH_POWER
from jaxsmc.solvers.windows.pairs.terms import (
    AccuracyRequest,
    CountedWindows,
    PairExpansion,
    expand,
    in_pair_order,
    request_accuracy,
    round_up_time,
)
from jaxsmc.solvers.windows.refinement import give_up_or_warn
from jaxsmc.solvers.windows.series import limits_of
from jaxsmc.solvers.windows.symbols import items_at

_SKETCH_BEYOND = 1.35  # times a curve's longest time, its series are still good for a sketch
_GUESS_MARGIN = 1.05  # A first guess of T may be a little short.
_ROUNDING_WARNING = 2  # tolerances; a total error beyond this is due to rounding
_ENTRIES_AT_ONCE = 2**20  # times by windows, which bounds the memory of a long scan
# An allowance for the arithmetic's error.
_EPSILONS_AN_EVENT = 4  # of rounding, for each event of the uniformized chain
_LOST_SHARE = 1 / 8  # of the truncation, which is about what a series really leaves out
# Row n holds each order to the power n, for the n-th derivative in log T of the longest series.
_ORDER_POWERS = np.arange(2048.0) ** np.arange(3)[:, None]


class Curve:
    """One pair's log p up to its request's time: a weighted sum of the logs of polynomials."""

    def __init__(
        self, expansion: PairExpansion, windows: CountedWindows, error: float, runs: float
    ) -> None:
        """``runs`` is the total of the terms that are too wide for a window."""
        if len(windows.patterns) > len(expansion.polynomials.decay):  # Then many must repeat.
            windows = windows.merged()
        polynomials = expansion.polynomials.take(windows.patterns)
        self.request = expansion.request
        # From the unsolved terms. It is rounded, as other pairs in the pool can move its last bits.
        self.error = float(f"{error:.3g}")
        self._coefficients = polynomials.coefficients.T
        self._weights = windows.weights.astype(float)
        self._offset = polynomials.offset @ self._weights + runs
        self._decays = polynomials.decay * self._weights
        self._decay = self._decays.sum()
        self._unit = expansion.scale.unit.item()
        self._epsilon = limits_of(expansion.scale.unit.dtype).epsilon
        self._order_powers = _ORDER_POWERS[:, : len(self._coefficients)]

    def value_and_derivatives(
        self, times: Float[np.ndarray, "time"], derivatives: int
    ) -> Float[np.ndarray, "1+derivative time"]:
        """log p and up to two derivatives in log T. They are not finite if a series failed."""
        if len(times) > 1 and len(times) * len(self._weights) > _ENTRIES_AT_ONCE:
            return np.hstack(
                [self.value_and_derivatives(half, derivatives) for half in np.array_split(times, 2)]
            )
        powers = (times[:, None] / self._unit) ** self._order_powers[1]
        # The derivatives of a polynomial's log are the mean and the variance of its orders.
        sums = (self._order_powers[: derivatives + 1, None] * powers) @ self._coefficients
        with np.errstate(divide="ignore", invalid="ignore"):
            if derivatives:
                sums[1:] /= sums[0]
            if derivatives == 2:
                sums[2] -= sums[1] * sums[1]
            np.log(sums[0], out=sums[0])
            found = sums @ self._weights - times * self._decay
        found[0] += self._offset
        return found

    def rounding_error(
        self, times: Float[np.ndarray, "time"], mutations: int
    ) -> Float[np.ndarray, "time"]:
        """The error from rounding and from truncating the series.

        Rounding grows with the events and the mutations in a window. It adds up linearly within a
        pattern, and in quadrature between patterns. Truncation errors are added linearly.
        """
        count = np.abs(self._weights).sum()
        events = times * math.sqrt(self._decays @ self._decays)
        events += math.sqrt(self._weights @ self._weights) * math.sqrt(2 * mutations / count)
        truncated = np.minimum(times * np.abs(self._decays).sum(), count)
        rounding = _EPSILONS_AN_EVENT * self._epsilon * events
        return rounding + _LOST_SHARE * self.request.truncation * truncated


def curves_of(expansion: PairExpansion) -> list[Curve]:
    """A curve for each pair."""
    windows = CountedWindows(*map(np.concatenate, zip(*expansion.counted.values(), strict=True)))
    pairs = items_at(expansion.layout.firsts, expansion.runs.starts)
    runs = np.bincount(pairs, expansion.runs.values, len(expansion.errors)).tolist()
    by_pair = (windows.split_by_pair(expansion.layout), expansion.errors.tolist(), runs)
    return [Curve(expansion, *own) for own in zip(*by_pair, strict=True)]


class WindowSolution(Solution):
    """It raises ``Unsettled`` above the tolerance, unless windows were asked for by name."""

    method = "windows"

    def __init__(self, query: PairQuery, rates: RateTable) -> None:
        self.pair = query.pair
        self.reachable = rates.may_reach(self.pair)
        self._options = query.options
        self._effort = query.context.effort
        self._rates = rates
        self._scheduler = query.scheduler._replace(num_hosts=1)  # Too quick to share with others.
        self._mutations = int(np.count_nonzero(self.pair.mutated))
        self._curve: Curve

    @staticmethod
    def solve_together(wanted: Iterable[tuple["WindowSolution", TimeRange]]) -> None:
        """Give solutions new curves, in one pass for all that ask the same of one table."""
        groups: dict[tuple[RateTable, AccuracyRequest, Scheduler], list[WindowSolution]] = {}
        for solution, times in wanted:
            if solution.reachable:
                shared = (solution._rates, solution._request(times), solution._scheduler)
                groups.setdefault(shared, []).append(solution)
        for (rates, request, scheduler), solutions in groups.items():
            found = expand(rates, request, scheduler, [solution.pair for solution in solutions])
            curves = in_pair_order((numbers, curves_of(expansion)) for numbers, expansion in found)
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
        self._cover(TimeRange.covering(times))
        points = self.at(times)
        tolerance = self._options.tolerance
        error = self._curve.error if np.isfinite(points.log_likelihood).all() else math.inf
        problems = []
        if error > tolerance:
            problems.append(give_up_or_warn(error, self._options))
        elif points.standard_error.max() > _ROUNDING_WARNING * tolerance:
            problems.append(
                f"Rounding keeps the error above {tolerance:g}; raise tolerance, or set "
                "JAX_ENABLE_X64=1."
            )
        if error == math.inf:
            points = Points(*np.outer([np.nan, np.inf, np.nan, np.inf], np.ones(len(times))))
        return points, [problems] * len(times)

    def extend(self, time: float) -> None:
        self._cover(TimeRange.around(time))
        if self._curve.error == math.inf or not math.isfinite(self.derivatives_at(time)[0]):
            raise SamplerError(give_up_or_warn(math.inf, self._options))
        if self._curve.error > self._options.tolerance:
            give_up_or_warn(self._curve.error, self._options)

    def sketch(self, times: Float[np.ndarray, "time"]) -> Float[np.ndarray, "time"]:
        with np.errstate(over="ignore"):  # A long series may overflow just beyond its time.
            (values,) = self._curve.value_and_derivatives(times, 0)
        holds = (times <= _SKETCH_BEYOND * self._curve.request.time) & (values < math.inf)
        return np.where(holds, values, np.nan)

    def at(self, times: Float[np.ndarray, "time"]) -> Points:
        values, slopes = self._curve.value_and_derivatives(times, 1)
        errors = np.hypot(self._curve.error, self._curve.rounding_error(times, self._mutations))
        return Points(
            log_likelihood=values,
            standard_error=errors,
            gradient=slopes / times,
            gradient_error=GROWTH_POWER * errors / times,
        )

    def derivatives_at(self, time: float) -> tuple[float, float, float]:
        return tuple(self._curve.value_and_derivatives(np.array([time]), 2)[:, 0].tolist())

    def _cover(self, times: TimeRange) -> None:
        """Solve the pair again, unless its curve already holds at these times."""
        if not self.reachable:
            raise Unreachable
        if not self._holds(times):
            self.solve_together([(self, times)])

    def _holds(self, times: TimeRange) -> bool:
        if not self.revision:
            return False
        solved = self._curve.request
        if solved.all_shorter and solved.time >= self._longest(times):
            return True
        return not times.all_shorter and solved.time == self._request(times).time

    def _longest(self, times: TimeRange) -> float:
        if not times.with_interval:
            return times.time
        return _GUESS_MARGIN * times.time * min(interval_factor(self._mutations), USUAL_REACH)

    def _request(self, times: TimeRange) -> AccuracyRequest:
        return request_accuracy(
            round_up_time(self._longest(times), all_shorter=times.all_shorter),
            all_shorter=times.all_shorter,
            tolerance=self._options.tolerance,
            num_sites=len(self.pair.start),
            effort=self._effort,
        )
