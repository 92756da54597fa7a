"""Newton's method on a profile log likelihood, for the parameters of pairs and trees alike.

The full curvature costs far more than a slope, so it is measured seldom and brought up to date in
between: from each axis's own curvature where the slope brings that, and otherwise by secants. With
too many numbers for a matrix, the secants alone steer, and there are no standard errors.
"""

import math
from typing import Any, Generic, NamedTuple

import numpy as np
from tqdm import trange

from jaxsmc.optimize.objective import Information, Objective, PointT, ProfileSlope, SlopeT
from jaxsmc.optimize.parameters import Coordinates, Vector
from jaxsmc.optimize.peak import (
    LONGEST_STEP,
    MOST_FOR_ERRORS,
    NEAR_PEAK,
    NOISE_MARGIN,
    Peak,
    check_peak,
    newton_inverse,
    standard_errors,
)
from jaxsmc.optimize.secants import Secants

# Steps are in the logarithms of the parameters, and a curvature changes by about its step.
_SHORT_STEP = 0.03  # It may be taken on trust.
_LONG_STEP = 0.5  # After it, the curvature is no longer what it was.
_SMALL_GAIN = 0.05  # nats that a step on trust may promise, and that any step may lose
_LARGE_GAIN = 1.0  # nats; a step that promises more is not the last, so its times may be rough
_SLACK = 0.01  # the share of such a gain that rough times may forgo
_STEPS_PER_CURVATURE = 4  # The axes' correlations change little.
# Near the peak, and even towards a bound, each step takes over half of what is left to gain.
_MOST_STEPS_NEAR_PEAK = 6  # So more steps than this only follow noise.
# Fractions of a step. One that still fails, or still loses, has met a wall and not a maximum.
_LEAST_FRACTION_ON_FAILURE = 0.1
_LEAST_FRACTION = 0.01


class Maximum(NamedTuple, Generic[PointT]):
    """Where a fit ended."""

    point: PointT
    history: list[float]  # the log likelihood at the start of each step
    converged: bool
    standard_errors: dict[str, Any] | None = None
    problems: tuple[str, ...] = ()  # a warning for each parameter at a bound
    obstacle: Exception | None = None  # the objective's failure, if that stopped the fit


class _Curvature(NamedTuple):
    """What is known of the curvature at a point."""

    information: Information | None  # None with too many numbers
    age: int = 0  # the steps since it was measured
    secants: Secants = Secants()


class _Advance(NamedTuple, Generic[SlopeT]):
    slope: SlopeT | None  # at the new point; None if no step could be taken
    fraction: float  # the share of a step that is trusted there
    obstacle: Exception | None = None


def maximize(
    objective: Objective[PointT, SlopeT],
    coordinates: Coordinates,
    start: PointT,
    *,
    max_steps: int,
    progress: bool = False,
) -> Maximum[PointT]:
    """Climb from ``start`` to a local maximum, and give its standard errors.

    The search steps until Newton's next step promises next to nothing. That promise rests on rough
    times and an old curvature, so it is then confirmed in three stages. Any of them can send the
    search on: the times are fitted in full, the peak is checked for a clearly higher point, and the
    step is worked out again from the profile's own curvature.
    """
    slope = objective.slope(start, coordinates.live(start.vector))
    curvature = _measure(objective, slope)
    history, fraction, steps_near_peak = list[float](), 1.0, 0
    for _ in trange(max_steps, unit="round", disable=not progress):
        point = slope.point
        history.append(point.value + coordinates.cost(point.vector))
        step = _newton_step(slope, curvature)
        if curvature.information is None:
            is_last = slope.gain(step) < slope.negligible
        else:
            steps_near_peak = steps_near_peak + 1 if slope.gain(step) < NEAR_PEAK else 0
            is_last = _is_last(slope, step) or steps_near_peak > _MOST_STEPS_NEAR_PEAK

        if is_last and point.slack:  # Fit the times in full, and look again.
            slope = objective.slope(objective.move(slope, np.zeros_like(step), 0.0), slope.live)
            curvature = curvature._replace(age=curvature.age + 1)
            continue
        if is_last:
            if curvature.information is None:  # There are too many numbers to check the peak.
                return Maximum(point, history, converged=True)
            measured = objective.curvature(slope) if curvature.age else curvature.information
            peak = examine(objective, coordinates, slope, measured)
            if peak.higher is not None:
                slope = objective.slope(peak.higher, coordinates.live(peak.higher.vector))
                curvature, steps_near_peak = _measure(objective, slope), 0
                continue
            # The step from the profile's own curvature must be small too, unless it is only noise.
            is_stalled = peak.reached and steps_near_peak > _MOST_STEPS_NEAR_PEAK
            if is_stalled or _is_last(slope, peak.step, NOISE_MARGIN):
                if np.abs(peak.step).max(initial=0) < NOISE_MARGIN * _SHORT_STEP:
                    point = objective.last_move(slope, peak.step)
                errors = standard_errors(coordinates, point.vector, peak)
                return Maximum(point, history, True, errors, tuple(peak.problems))
            curvature, step = _Curvature(peak.information), peak.step

        new, fraction, obstacle = _advance(objective, coordinates, slope, step, fraction)
        if new is None:
            return Maximum(point, history, converged=False, obstacle=obstacle)
        slope, curvature = new, _carry(objective, curvature, slope, new)
    return Maximum(slope.point, history, converged=False)


def examine(
    objective: Objective[PointT, SlopeT],
    coordinates: Coordinates,
    slope: SlopeT,
    curvature: Information,
) -> Peak[PointT]:
    """The check of the peak, from the objective's curvature at that point."""

    def probe(step: Vector) -> PointT | None:
        try:
            return objective.move(slope, step, _SMALL_GAIN)
        except objective.failure:
            return None

    return check_peak(coordinates, slope, objective.profile_information(slope, curvature), probe)


def _is_last(slope: ProfileSlope, step: Vector, margin: float = 1.0) -> bool:
    is_short = np.abs(step).max(initial=0) < margin * _SHORT_STEP
    return slope.gain(step) < max(margin * slope.negligible, _SMALL_GAIN if is_short else 0.0)


def _newton_step(slope: ProfileSlope, curvature: _Curvature) -> Vector:
    if curvature.information is not None:
        inverse = newton_inverse(slope, curvature.information)
        return curvature.secants.direction(slope.gradient, inverse)
    scale = curvature.secants.scale(default=1 / max(1.0, np.abs(slope.gradient).max()))
    return curvature.secants.direction(slope.gradient, lambda gradient: scale * gradient)


def _advance(
    objective: Objective[PointT, SlopeT],
    coordinates: Coordinates,
    slope: SlopeT,
    step: Vector,
    fraction: float,
) -> _Advance[SlopeT]:
    """Take as much of a step as is no worse, and within what the objective can do."""
    old, step = slope.point, _damped(slope, step)
    while True:
        gain, obstacle = slope.gain(fraction * step), None
        try:
            new = objective.move(
                slope, fraction * step, _SLACK * gain if gain > _LARGE_GAIN else 0.0
            )
            if new.value > old.value - _SMALL_GAIN - min(new.noise, old.noise):
                live = coordinates.live(new.vector)
                return _Advance(objective.slope(new, live), min(1.0, 2 * fraction))
        except objective.failure as error:
            obstacle = error
        if fraction < (_LEAST_FRACTION_ON_FAILURE if obstacle else _LEAST_FRACTION):
            return _Advance(None, fraction, obstacle)
        fraction /= 3


def _damped(slope: ProfileSlope, step: Vector) -> Vector:
    """Newton's step in a logarithm overshoots by about its exponential."""
    longest = np.abs(step).max()
    if longest <= _LONG_STEP:
        return step
    wanted = math.log1p(longest)
    if slope.gain(step) < NEAR_PEAK:  # It is on the way to a bound, where it falls short.
        wanted = longest
    elif slope.diagonal is None:  # The curvature at fixed times is too large, which damps already.
        wanted = max(wanted, min(longest, 1.0))
    return step * min(wanted, LONGEST_STEP) / longest


def _measure(objective: Objective[PointT, SlopeT], slope: SlopeT) -> _Curvature:
    if len(slope.gradient) > MOST_FOR_ERRORS:
        return _Curvature(None)
    return _Curvature(objective.curvature(slope))


def _carry(
    objective: Objective[PointT, SlopeT], curvature: _Curvature, old: SlopeT, new: SlopeT
) -> _Curvature:
    """The curvature at a new point, from that at the old one where it can be."""
    information, age, secants = curvature.information, curvature.age + 1, curvature.secants
    step, fall = new.point.vector - old.point.vector, old.gradient - new.gradient
    if not np.array_equal(new.live, old.live if information is None else information.live):
        return _measure(objective, new)
    if information is None:
        return _Curvature(None, age, secants.adding(step, fall))
    if new.diagonal is not None:
        if age >= _STEPS_PER_CURVATURE:
            return _measure(objective, new)
        return _Curvature(_rescaled(information, new.diagonal), age)
    if np.abs(step).max() > _LONG_STEP:
        information, age, secants = objective.curvature(new), 0, Secants()
    moved = step[new.live]
    if step @ fall > information.flat * (moved @ information.fixed @ moved):
        secants = secants.adding(step, fall)
    elif old.gain(step) > _LARGE_GAIN:  # A smaller slope may be noise, on a ridge that is level.
        secants = secants.adding_ridge(step, old.gradient)
    return _Curvature(information, age, secants)


def _rescaled(information: Information, diagonal: Information) -> Information:
    """The old correlations between the axes, with each axis's new curvature."""
    old, new = (np.sqrt(np.abs(np.diag(one.matrix))) for one in (information, diagonal))
    products = np.outer(old, old)
    correlations = (information.matrix / np.where(products > 0, products, np.inf)).clip(-1, 1)
    np.fill_diagonal(correlations, 1.0)
    return diagonal._replace(matrix=correlations * np.outer(new, new))
