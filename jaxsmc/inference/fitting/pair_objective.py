"""The profile likelihood of many pairs on windows, with derivatives by differences.

Windows that are held fixed give a likelihood without noise, and every pair's time is at its best at
each point. Nothing is compiled for derivatives, which would take longer than the fit.
"""

import dataclasses
import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsmc.optimize.objective import Information, ProfilePoint, ProfileSlope
from jaxsmc.optimize.parameters import Coordinates, Indices, Vector
from jaxsmc.solvers import dispatch
from jaxsmc.solvers.interface import FixedSolutions, PairQuery, Shapes, Unsettled

Times = Float[np.ndarray, "pair"]

_DIFFERENCE = 0.05  # the step h in a parameter's logarithm; a slope's error is about h ** 2 / 6
_FLAT = 2e-3  # the share of a direction's information that differences of that size can resolve
_NEGLIGIBLE = 0.002  # nats, which is a sixteenth of a standard error
_MOST_CHOICES = 8  # choices of windows, as the best times move out of the last one's range
_TIME_STEPS = 5  # towards the best times, from a prediction
_TIME_STEPS_IN_DIFFERENCE = 2  # There the times start next to their best.
_ROUGH_RANGE = 1.25  # times the longest time of fixed windows, up to which they give a rough value
_MOST_FALL = 0.9  # of a time in one step
_WORST_ERROR = 10  # tolerances, for one pair; their root mean square may be one tolerance
_SHARED_ERROR = 0.3  # Pairs of one kind err alike, so this share of their errors adds up linearly.


@dataclasses.dataclass(frozen=True, kw_only=True)
class PairsPoint(ProfilePoint):
    """Its ``noise`` is the total's numerical error."""

    times: Times
    limits: Times | None
    windows: FixedSolutions
    problems: list[str]


@dataclasses.dataclass(frozen=True, kw_only=True)
class PairsSlope(ProfileSlope[PairsPoint]):
    drift: Float[np.ndarray, "live pair"]  # the slope of each best log time


class _BestTimes(NamedTuple):
    times: Times
    total: float  # the log likelihood there
    total_before: float  # and at the times that were given


class _Difference(NamedTuple):
    """Derivatives along one direction."""

    slope: float
    curvature: float
    fixed_curvature: float  # with the times held
    drift: Times


@dataclasses.dataclass(frozen=True)
class PairsObjective:
    """The ``Objective`` of the pairs that bear on the parameters."""

    queries: dict[int, PairQuery]  # by the user's numbers
    coordinates: Coordinates
    limits: Times | None  # the longest times; None if the times are known

    failure = Unsettled

    @property
    def first_query(self) -> PairQuery:
        """All share its model, options and scheduler."""
        return next(iter(self.queries.values()))

    def queries_at(self, vector: Vector) -> list[PairQuery]:
        model = self.coordinates.model(vector)
        return [query.replace(model=model) for query in self.queries.values()]

    def point(self, vector: Vector, times: Times, slowing: float = 1.0) -> PairsPoint:
        """From times near the best. The limits grow by the ``slowing`` of the model."""
        limits = None if self.limits is None else slowing * self.limits
        times = times if limits is None else np.minimum(times, limits)
        queries = self.queries_at(vector)
        for _ in range(_MOST_CHOICES):
            windows, given = dispatch.fixed_windows(queries, times), times
            error, problems = self._total_error(windows.errors)
            times, total, _ = _best_times(
                windows.shapes, times, _ceilings(windows, limits), _TIME_STEPS
            )
            if np.all((times <= windows.longest) & (times > given / 2)):
                break
        return PairsPoint(
            vector=vector,
            value=total - self.coordinates.cost(vector),
            noise=error,
            times=times,
            limits=limits,
            windows=windows,
            problems=problems,
        )

    def move(self, origin: PairsSlope, step: Vector, slack: float) -> PairsPoint:
        ratios = np.exp(step[origin.live] @ origin.drift)
        slowing = max(1.0, float(np.median(ratios)))
        return self.point(origin.point.vector + step, origin.point.times * ratios, slowing)

    def last_move(self, origin: PairsSlope, step: Vector) -> PairsPoint:
        return dataclasses.replace(
            origin.point,
            vector=origin.point.vector + step,
            value=origin.point.value + origin.gain(step),
            times=origin.point.times * np.exp(step[origin.live] @ origin.drift),
        )

    def slope(self, point: PairsPoint, live: Indices) -> PairsSlope:
        axes = [self._difference(point, [index]) for index in live.tolist()]
        gradient = np.zeros(self.coordinates.size)
        gradient[live] = [axis.slope for axis in axes]
        diagonal = Information(
            live,
            matrix=np.diag([axis.curvature for axis in axes]),
            fixed=np.diag([axis.fixed_curvature for axis in axes]),
            flat=_FLAT,
        )
        return PairsSlope(
            point=point,
            live=live,
            gradient=gradient,
            negligible=_NEGLIGIBLE,
            diagonal=diagonal,
            drift=np.reshape([axis.drift for axis in axes], (len(live), len(point.times))),
        )

    def curvature(self, slope: PairsSlope) -> Information:
        assert slope.diagonal is not None
        matrix = slope.diagonal.matrix.copy()
        for one, other in itertools.combinations(range(len(matrix)), 2):
            both = self._difference(slope.point, slope.live[[one, other]].tolist()).curvature
            mixed = (both - matrix[one, one] - matrix[other, other]) / 2
            matrix[one, other] = matrix[other, one] = mixed
        return slope.diagonal._replace(matrix=matrix)

    def profile_information(self, slope: PairsSlope, curvature: Information) -> Information:
        return curvature

    def _difference(self, point: PairsPoint, moved: list[int]) -> _Difference:
        """Central differences, in which these coordinates move together."""

        def side(distance: float) -> _BestTimes:
            """Its totals are penalised, and counted from the point's."""
            vector = point.vector.copy()
            vector[moved] += distance
            shapes = point.windows.under(self.coordinates.model(vector))
            ceilings = _ceilings(point.windows, point.limits)
            best = _best_times(shapes, point.times, ceilings, _TIME_STEPS_IN_DIFFERENCE)
            level = point.value + self.coordinates.cost(vector)
            return _BestTimes(best.times, best.total - level, best.total_before - level)

        up, down = side(_DIFFERENCE), side(-_DIFFERENCE)
        return _Difference(
            slope=(up.total - down.total) / (2 * _DIFFERENCE),
            curvature=-(up.total + down.total) / _DIFFERENCE**2,
            fixed_curvature=-(up.total_before + down.total_before) / _DIFFERENCE**2,
            drift=np.log(up.times / down.times) / (2 * _DIFFERENCE),
        )

    def _total_error(self, errors: Float[np.ndarray, "pair"]) -> tuple[float, list[str]]:
        """And warnings. One pair a little over the tolerance need not send all to the sampler."""
        options, worst = self.first_query.options, int(np.argmax(errors))
        shared = _SHARED_ERROR * errors.sum() if len(errors) > 1 else 0.0
        error = math.hypot(*errors, shared)
        typical = np.sqrt(np.mean(errors**2))
        if typical <= options.tolerance and errors[worst] <= _WORST_ERROR * options.tolerance:
            return error, []
        reason = (
            f"The windows did not settle, least of all for pair {list(self.queries)[worst]}, whose "
            f"error is about {errors[worst]:.2g}"
        )
        if options.method != "windows" or not math.isfinite(error):
            raise Unsettled(reason)
        return error, [f"{reason}; use method='auto'."]


def _ceilings(windows: FixedSolutions, limits: Times | None) -> Times | None:
    return None if limits is None else np.minimum(_ROUGH_RANGE * windows.longest, limits)


def _best_times(shapes: Shapes, times: Times, ceilings: Times | None, num_steps: int) -> _BestTimes:
    """Steps of every time at once. Known times have no ``ceilings``, and stay as they are."""
    totals = []
    for _ in range(num_steps):
        values, slopes, curvatures = shapes(times)
        totals.append(float(values.sum()))
        if not math.isfinite(totals[-1]):
            raise Unsettled("Windows give no number for some pair at these rates and times")
        if ceilings is None:
            return _BestTimes(times, totals[0], totals[0])
        # A curve is close to m log T - c T, whose peak is known.
        decays = np.maximum(-curvatures, np.maximum(np.abs(slopes), 1e-9) / _MOST_FALL)
        ratios = np.minimum(1 + slopes / decays, ceilings / times)
        gain = (slopes + decays) @ np.log(ratios) - decays @ (ratios - 1)
        times = times * ratios
    return _BestTimes(times, totals[-1] + float(gain), totals[0])
