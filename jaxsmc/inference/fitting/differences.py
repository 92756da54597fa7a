"""Newton's method for a few parameters, by differences of a likelihood that has no noise.

Every pair's time is at its best at each point, so the Hessian is the observed information with the
times profiled out. Nothing is compiled for derivatives, which would take longer than the fit.
"""

import itertools
import math
from typing import Any

import numpy as np
from jaxtyping import Float
from tqdm import trange

from jaxsmc.inference.fitting.task import NOT_CONVERGED, Found, Task, Times, Vector
from jaxsmc.solvers import dispatch
from jaxsmc.solvers.interface import Shapes, Unsettled

_PROBE = 0.05  # in the logarithm of a parameter; differences are then good to its square over 6
FLAT = 2e-3  # the share of a direction's information that must survive fitting the times
_LONGEST_STEP, _SHORT_STEP = 3.0, 0.03
_ENOUGH, _NEGLIGIBLE = 0.05, 0.002  # nats to gain, by a short step and by any
_MOST_TRIES, _MOST_HOLDS = 4, 8
_ERRORS = (1, 10)  # in tolerances: of the pairs' root mean square, and of the worst
# One substitution that needs a parameter gives its logarithm an information of about 1, and costs
# 2 nats if the parameter falls by a factor of e^3. A parameter at its bound has about 0 of both.
_WEAK, _FAR, _CLEAR_FALL = 0.25, 3.0, 0.1
_Matrix = Float[np.ndarray, "live live"]


class Point:
    """The pairs under one vector of parameters, each at its best time."""

    def __init__(self, task: Task, vector: Vector, times: Times) -> None:
        self.task, self.vector, self.times = task, vector, times
        queries = task.queries_at(vector)
        for _ in range(_MOST_HOLDS):
            self._held, given = dispatch.hold(queries, self.times), self.times
            self.error, self.problems = _judge(self._held.errors, task)
            _, self.log_likelihood, self.times = self._profile(self._held.shapes, 5)
            if np.all((self.times <= self._held.longest) & (self.times > given / 2)):
                break
        self.value = self.log_likelihood - task.cost(vector)

    def slopes(self) -> tuple[Vector, Vector, Float[np.ndarray, "live pair"]]:
        """Along each live axis: the slope, the curvature, and how each log T follows."""
        self._axes = _PROBE * self.task.coordinates.axes()
        probes = [self._probe(axis) for axis in self._axes]
        slope, self._fixed, self._curvatures = np.reshape([one[0] for one in probes], (-1, 3)).T
        drift = np.reshape([one[1] for one in probes], (-1, len(self.times)))
        return slope, self._curvatures, drift

    def information(self) -> _Matrix:
        """After ``slopes``."""
        matrix = np.diag(self._curvatures)
        for one, other in itertools.combinations(range(len(matrix)), 2):
            both = self._probe(self._axes[one] + self._axes[other])[0][2]
            mixed = (both - matrix[one, one] - matrix[other, other]) / 2
            matrix[one, other] = matrix[other, one] = mixed
        return matrix

    def units(self) -> Vector:
        """After ``slopes``: each axis's standard error if all else were known."""
        return 1 / np.sqrt(np.maximum(np.abs(self._fixed), 1e-9))

    def standard_errors(
        self, vector: Vector, information: _Matrix
    ) -> tuple[dict[str, Any], list[str]]:
        """The errors, with any parameter at a bound held there, and a warning for each such."""
        coordinates, units = self.task.coordinates, self.units()
        bounded, kept = self._at_bounds(information), np.ones(len(units), bool)
        for index in sorted(bounded, key=lambda index: not coordinates.live[index]):
            kept[np.argmax(np.abs(coordinates.in_live(index)) * kept)] = False
        shares = (information * np.outer(units, units))[np.ix_(kept, kept)]
        errors = coordinates.errors_along(vector, np.diag(units)[kept], shares, FLAT)
        for name, place in map(coordinates.entry, bounded):
            error = np.array(errors[name])
            error.flat[place] = np.inf
            errors[name] = error[()]
        return errors, [coordinates.describe_bound(vector, index) for index in bounded]

    def _at_bounds(self, information: _Matrix) -> list[int]:
        """The coordinates in which the likelihood falls away from a bound, but not towards it."""
        coordinates, bounded = self.task.coordinates, []
        sizes = coordinates.log_sizes(self.vector)
        for index in np.flatnonzero(sizes).tolist():
            step, way = coordinates.in_live(index), np.sign(sizes[index])
            if (
                step @ information @ step < _WEAK
                and self._falls(index, -way * max(abs(sizes[index]), _FAR))
                and not self._falls(index, way * _FAR)
            ):
                bounded.append(index)
        return bounded

    def _falls(self, index: int, distance: float) -> bool:
        vector = self.vector.copy()
        vector[index] += distance
        try:
            return Point(self.task, vector, self.times).value < self.value - _CLEAR_FALL
        except Unsettled:
            return True

    def _probe(self, step: Vector) -> tuple[tuple[float, float, float], Times]:
        """The slope, the curvature at fixed and at best times, and the slope of each log T."""
        sides = []
        for vector in (self.vector + step, self.vector - step):
            fixed, best, times = self._profile(self._held.under(self.task.model(vector)), 2)
            cost = self.task.cost(vector) + self.value
            sides.append((fixed - cost, best - cost, np.log(times)))
        (fixed_up, up, longer), (fixed_down, down, shorter) = sides
        curvatures = (-(fixed_up + fixed_down) / _PROBE**2, -(up + down) / _PROBE**2)
        return ((up - down) / (2 * _PROBE), *curvatures), (longer - shorter) / (2 * _PROBE)

    def _profile(self, shapes: Shapes, num_steps: int) -> tuple[float, float, Times]:
        """The total at this point's times, then at the best ones, and those."""
        times, totals, limits = self.times, [], self.task.limits
        for _ in range(num_steps):
            values, slopes, curvatures = shapes(times)
            totals.append(float(values.sum()))
            if not math.isfinite(totals[-1]):
                raise Unsettled("Windows give no number for some pair at these rates and times")
            if limits is None:
                return totals[0], totals[0], times
            # A curve is close to m log T - c T, whose peak is known.
            decays = np.maximum(-curvatures, np.maximum(np.abs(slopes), 1e-9) / 0.9)
            ceilings = np.minimum(1.25 * self._held.longest, limits) / times
            ratios = np.minimum(1 + slopes / decays, ceilings)
            gain = (slopes + decays) @ np.log(ratios) - decays @ (ratios - 1)
            times = times * ratios
        return totals[0], totals[-1] + float(gain), times


def _judge(errors: Float[np.ndarray, "pair"], task: Task) -> tuple[float, list[str]]:
    """The total's error. One pair a little over the tolerance need not send all to the sampler."""
    options, worst = next(iter(task.queries.values())).options, int(np.argmax(errors))
    sizes = np.array([np.sqrt(np.mean(errors**2)), errors[worst]])
    # Pairs of one kind err alike, so their errors are partly added as they are.
    error = math.hypot(*errors, 0.3 * errors.sum()) if len(errors) > 1 else float(errors[0])
    if np.all(sizes <= options.tolerance * np.array(_ERRORS)):
        return error, []
    reason = (
        f"The windows did not settle, least of all for pair {list(task.queries)[worst]}, whose "
        f"error is about {errors[worst]:.2g}"
    )
    if options.method != "windows" or not math.isfinite(error):
        raise Unsettled(reason)
    return error, [f"{reason}; use method='auto'."]


def fit_by_differences(task: Task) -> Found:
    """May raise ``Unsettled``."""
    point = Point(task, np.zeros(task.coordinates.size), task.start)
    totals, shape, reach = [], None, 1.0
    for _ in trange(task.max_rounds, unit="round", disable=not task.progress):
        totals.append(point.log_likelihood)
        slope, curvatures, drift = point.slopes()
        if shape is not None:  # The axes' correlations change little, and cost the most.
            sizes = np.sqrt(np.abs(curvatures))
            information = shape * np.outer(sizes, sizes)
            step = _newton(slope, information, point.units())
        if shape is None or _is_last(slope, step) or len(totals) % 4 == 0:
            information = point.information()
            sizes = np.sqrt(np.maximum(np.abs(curvatures), 1e-9))
            shape = (information / np.outer(sizes, sizes)).clip(-1, 1)
            step = _newton(slope, information, point.units())
            if _is_last(slope, step):
                step *= np.abs(step).max(initial=0) < 2 * _PROBE  # It is taken on trust.
                vector = point.vector + step @ task.coordinates.axes()
                total = point.value + slope @ step / 2 + task.cost(vector)
                times = point.times * np.exp(step @ drift)
                errors, bounds = point.standard_errors(vector, information)
                problems = point.problems + bounds
                return Found(vector, times, totals, total, point.error, errors, problems)
        point, reach = _advance(point, step, drift, reach)
    problems = [NOT_CONVERGED, *point.problems]
    return Found(
        point.vector, point.times, totals, point.log_likelihood, point.error, None, problems
    )


def _is_last(slope: Vector, step: Vector) -> bool:
    short = np.abs(step).max(initial=0) < _SHORT_STEP
    return bool(slope @ step / 2 < (_ENOUGH if short else _NEGLIGIBLE))


def _newton(slope: Vector, information: _Matrix, units: Vector) -> Vector:
    shares, axes = np.linalg.eigh(information * np.outer(units, units))
    directions = axes * units[:, None]
    steps = directions * (slope @ directions / np.maximum(np.abs(shares), FLAT))
    # Along a ridge the slope is only the error of the differences, unless it is very steep.
    ridge = (np.abs(shares) < FLAT) & (np.abs(steps).max(0, initial=0) < _LONGEST_STEP)
    return steps[:, ~ridge & (np.abs(slope @ directions) > 1e-3)].sum(1)


def _advance(point: Point, step: Vector, drift: np.ndarray, reach: float) -> tuple[Point, float]:
    """The next point, and the share of a step that is trusted there."""
    task, longest = point.task, np.abs(step).max()
    if longest > 0.5:  # Newton's step in a logarithm overshoots by about its exponential.
        step = step * min(math.log1p(longest), _LONGEST_STEP) / longest
    for tries_left in reversed(range(_MOST_TRIES)):
        vector = point.vector.copy()
        vector[task.coordinates.live] += reach * step
        times = point.times * np.exp(reach * step @ drift)
        try:
            new = Point(task, vector, times if task.limits is None else times.clip(0, task.limits))
            if new.value > point.value - _ENOUGH - min(new.error, point.error):
                return new, min(1.0, 2 * reach)
        except Unsettled:
            if not tries_left or reach < 0.1:
                raise
        reach /= 3
    return point, reach
