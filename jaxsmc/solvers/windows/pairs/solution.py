"""The ``Solution`` of a pair by windows, and those of a batch, which are read together."""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsmc.data.pair import is_dense
from jaxsmc.errors import SamplerError
from jaxsmc.solvers.batch import Solutions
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
from jaxsmc.solvers.windows.pairs.curves import SKETCH_BEYOND, Curve, Interpolants, curves_of
from jaxsmc.solvers.windows.pairs.terms import (
    AccuracyRequest,
    expand,
    in_pair_order,
    request_accuracy,
    round_up_time,
)
from jaxsmc.solvers.windows.refinement import describe_unsettled, give_up_or_warn

# A first guess of T is short by about the share of changed sites, since hot spots are used up.
_GUESS_MARGIN = 1.01
_MOST_SHORTFALL = 0.15
_NEAR_MISS = 2  # tolerances
_ROUNDING_WARNING = 2  # tolerances; a total error beyond this is due to rounding


class WindowSolution(Solution):
    """It raises ``Unsettled`` above the tolerance, unless windows were asked for by name."""

    method = "windows"

    def __init__(self, query: PairQuery, rates: RateTable) -> None:
        self.pair = query.pair
        self.reachable = rates.may_reach(self.pair)
        self.options = query.options
        self._context = query.context
        self._rates = rates
        self.curve: Curve

    @staticmethod
    def solve_together(wanted: Iterable[tuple["WindowSolution", TimeRange]]) -> None:
        """Give new curves to the solutions that need them, in one pass for each table of rates."""
        groups: dict[tuple[RateTable, float], dict[WindowSolution, AccuracyRequest]] = {}
        for solution, times in wanted:
            if solution.reachable and not solution._holds(times):
                group = groups.setdefault((solution._rates, solution.options.tolerance), {})
                group[solution] = solution._request(times)
        for (rates, _), group in groups.items():
            context = next(iter(group))._context
            curves = expand(
                rates,
                requests=list(group.values()),
                pairs=[solution.pair for solution in group],
                scheduler=context.scheduler._replace(num_hosts=1),  # too quick to share with others
                keep=curves_of,
                in_batch=context.in_batch,
            )
            for solution, curve in zip(group, in_pair_order(curves), strict=True):
                solution.curve = curve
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
        tolerance = self.options.tolerance
        error = self.curve.error.unsolved if np.isfinite(points.log_likelihood).all() else math.inf
        problems = []
        if error > tolerance:
            problems.append(self._give_up_or_warn(error))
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
        error = self.curve.error.unsolved
        if error == math.inf or not math.isfinite(self.derivatives_at(time)[0]):
            raise SamplerError(give_up_or_warn(math.inf, self.options))
        if error > self.options.tolerance:
            self._give_up_or_warn(error)

    def sketch(self, times: Float[np.ndarray, "time"]) -> Float[np.ndarray, "time"]:
        (values,) = self.curve.value_and_derivatives(times, 0)
        return _where_it_holds(values, times, self.curve.request.time)

    def at(self, times: Float[np.ndarray, "time"]) -> Points:
        return self.curve.error.points(times, *self.curve.value_and_derivatives(times, 1))

    def derivatives_at(self, time: float) -> tuple[float, float, float]:
        return tuple(self.curve.value_and_derivatives(np.array([time]), 2)[:, 0].tolist())

    def _give_up_or_warn(self, error: float) -> str:
        """Within a row's small budget, particles would not settle a dense pair either."""
        tolerance = self.options.tolerance
        is_row = self._context.in_batch and self.options.method == "auto"
        if is_row and error <= _NEAR_MISS * tolerance and is_dense(self.pair):
            return f"{describe_unsettled(error, tolerance)}; run this pair alone."
        return give_up_or_warn(error, self.options)

    def _cover(self, times: TimeRange) -> None:
        if not self.reachable:
            raise Unreachable
        self.solve_together([(self, times)])

    def _holds(self, times: TimeRange) -> bool:
        if not self.revision:
            return False
        solved = self.curve.request
        if solved.all_shorter and solved.time >= self._longest(times):
            return True
        return not times.all_shorter and solved.time == self._request(times).time

    def _longest(self, times: TimeRange) -> float:
        if not times.with_interval:
            return times.time
        margin = _GUESS_MARGIN + min(self.num_mutations / len(self.pair.start), _MOST_SHORTFALL)
        return margin * times.time * min(interval_factor(self.num_mutations), USUAL_REACH)

    def _request(self, times: TimeRange) -> AccuracyRequest:
        return request_accuracy(
            round_up_time(self._longest(times), all_shorter=times.all_shorter),
            all_shorter=times.all_shorter,
            tolerance=self.options.tolerance,
            num_sites=len(self.pair.start),
            effort=self._context.effort,
        )


def _where_it_holds(values: np.ndarray, times: np.ndarray, longest: Any) -> np.ndarray:
    return np.where((times <= SKETCH_BEYOND * longest) & (values < math.inf), values, np.nan)


class WindowSolutions(Solutions):
    """Reads the usual pairs as arrays. The few that have something to report are asked in turn."""

    def __init__(self, each: Sequence[Solution], chains: Sequence[list[WindowSolution]]) -> None:
        """A pair's solution is the sum of its ``chains``, of which most pairs have one."""
        super().__init__(each)
        self._chains = [chain for own in chains for chain in own]
        self._counts = np.array([len(own) for own in chains], int)
        self._firsts = np.cumsum(self._counts) - self._counts
        self._tolerances = np.array([chain.options.tolerance for chain in self._chains])
        self._interpolants = Interpolants(len(self._chains))

    def revisions(self, pairs: Int[np.ndarray, "pair"]) -> Int[np.ndarray, "pair"]:
        numbers, owners = self._chains_of(pairs)
        return np.bincount(owners, [self._chains[at].revision for at in numbers], len(pairs))

    def prepare(self, pairs: Int[np.ndarray, "pair"], ranges: Iterable[TimeRange]) -> None:
        numbers, owners = self._chains_of(pairs)
        listed = list(ranges)
        WindowSolution.solve_together(
            (self._chains[number], listed[owner])
            for number, owner in zip(numbers.tolist(), owners.tolist(), strict=True)
        )

    def extend(self, pairs: Int[np.ndarray, "pair"], times: Float[np.ndarray, "pair"]) -> None:
        self.prepare(pairs, map(TimeRange.around, times.tolist()))
        unusual = ~self._are_settled(pairs, times[:, None])
        super().extend(pairs[unusual], times[unusual])

    def solve(
        self, pairs: Int[np.ndarray, "pair"], times: Float[np.ndarray, "pair time"]
    ) -> dict[int, list[str]]:
        spans = zip(times.max(1).tolist(), (times.min(1) < times.max(1)).tolist(), strict=True)
        self.prepare(pairs, (TimeRange(longest, all_shorter) for longest, all_shorter in spans))
        unusual = ~self._are_settled(pairs, times)
        return super().solve(pairs[unusual], times[unusual])

    def sketch(
        self, pairs: Int[np.ndarray, "pair"], times: Float[np.ndarray, "pair time"]
    ) -> Float[np.ndarray, "pair time"]:
        numbers, owners = self._chains_of(pairs)
        longest = self._interpolants.longest[numbers, None]
        usable = np.minimum(times[owners], SKETCH_BEYOND * longest)
        (values,) = self._interpolants.value_and_derivatives(numbers, usable, 0)
        return _add_chains(_where_it_holds(values, times[owners], longest)[None], owners)[0]

    def at(self, pairs: Int[np.ndarray, "pair"], times: Float[np.ndarray, "pair time"]) -> Points:
        numbers, owners = self._chains_of(pairs)
        return Points(*_add_chains(np.array(self._points(numbers, times[owners])), owners))

    def derivatives_at(
        self, pairs: Int[np.ndarray, "pair"], times: Float[np.ndarray, "pair"]
    ) -> Float[np.ndarray, "3 pair"]:
        numbers, owners = self._chains_of(pairs)
        found = self._interpolants.value_and_derivatives(numbers, times[owners, None], 2)
        return _add_chains(found, owners)[..., 0]

    def _chains_of(self, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The numbers of these pairs' chains, and for each the place of its pair among them."""
        if len(self._chains) == len(self.each):
            return pairs, np.arange(len(pairs))
        counts = self._counts[pairs]
        owners = np.repeat(np.arange(len(pairs)), counts)
        ranks = np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]
        return self._firsts[pairs][owners] + ranks, owners

    def _points(self, numbers: np.ndarray, times: np.ndarray) -> Points:
        found = self._interpolants.value_and_derivatives(numbers, times, 1)
        return self._interpolants.errors(numbers).points(times, *found)

    def _are_settled(self, pairs: np.ndarray, times: np.ndarray) -> Bool[np.ndarray, "pair"]:
        """Take in the pairs' new curves, and say which of them have nothing to report."""
        numbers, owners = self._chains_of(pairs)
        settled = np.array([self._chains[number].reachable for number in numbers.tolist()], bool)
        numbers = numbers[settled]
        self._interpolants.update({at: self._chains[at].curve for at in numbers.tolist()})
        points = self._points(numbers, times[owners[settled]])
        within = points.standard_error <= self._tolerances[numbers, None]
        settled[settled] = (np.isfinite(points.log_likelihood) & within).all(1)
        return np.bincount(owners, ~settled, len(pairs)) == 0


def _add_chains(
    values: Float[np.ndarray, "field chain time"], owners: Int[np.ndarray, "chain"]
) -> Float[np.ndarray, "field pair time"]:
    if not len(owners) or owners[-1] == len(owners) - 1:
        return values
    return np.add.reduceat(values, np.flatnonzero(np.diff(owners, prepend=-1)), axis=1)
