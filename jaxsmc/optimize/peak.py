"""The end of every fit of parameters: the check of the peak, its bounds, and standard errors.

A positive parameter that runs to zero or infinity leaves a curvature that is only rounding. So the
curvature merely names suspects, and long steps towards the bound and away from it decide.
"""

import math
from collections.abc import Callable
from typing import Any, Generic, NamedTuple

import numpy as np

from jaxsmc.optimize.objective import (
    WEAK_INFORMATION,
    Information,
    Matrix,
    PointT,
    ProfileSlope,
)
from jaxsmc.optimize.parameters import Coordinates, Vector

MOST_FOR_ERRORS = 64  # free numbers, whose information costs their square
LONGEST_STEP = 3.0  # in the logarithm of a parameter: a factor of 20
NEAR_PEAK = 0.1  # nats left to gain, which is under half a standard error
NOISE_MARGIN = 3.0  # times a negligible gain, which noise seldom exceeds
STOPPED_SHORT = "The optimiser stopped short of the maximum; raise num_steps or its learning rate."

_SUSPECT_SIZE = 2.0  # in the logarithm: a number within this of 1 has not run to a bound
# In nats. If a single substitution needs a parameter, the longest step towards zero costs 2.
_CLEAR_CHANGE = 0.25
_LEAST_INFORMATION = WEAK_INFORMATION / 5  # added on the diagonal, to outweigh the rounding
# Numerical error tilts the flat directions, so every number has some small part of its variance on
# them. The part that is overlooked is the information's own ``flat``, within these limits.
_LEAST_FLAT_PART, _MOST_FLAT_PART = 1e-4, 0.02


class Peak(NamedTuple, Generic[PointT]):
    """What was found around a supposed maximum."""

    reached: bool  # whether next to nothing is left to gain
    step: Vector  # Newton's, with the parameters at bounds held
    information: Information  # with those held too
    undetermined: list[int]  # the coordinates in which the likelihood does not fall both ways
    problems: list[str]  # a warning for each of them that is at a bound
    higher: PointT | None = None  # a clearly better point, if one was met


def check_peak(
    coordinates: Coordinates,
    slope: ProfileSlope[PointT],
    information: Information,
    probe: Callable[[Vector], PointT | None],
) -> Peak[PointT]:
    """``probe`` gives the point after a long step, or None where there is no number."""
    sizes, live = coordinates.log_sizes(slope.point.vector), information.live
    covariance = _bounded_covariance(information)
    kept, undetermined, problems = np.ones(len(live), bool), [], []
    for place, index in enumerate(live.tolist()):
        if abs(sizes[index]) < _SUSPECT_SIZE or not _is_weak(covariance, place):
            continue
        outwards = np.zeros(coordinates.size)  # The other coordinates follow, at their best.
        outwards[live] = np.sign(sizes[index]) * covariance[place] / covariance[place, place]
        change, met = _first_change(slope.point, probe, outwards, LONGEST_STEP)
        if change < 0:
            continue
        if change == 0:
            change, met = _first_change(slope.point, probe, -outwards, abs(sizes[index]))
        if change > 0:
            return Peak(False, np.zeros(coordinates.size), information, [], [], met)
        undetermined.append(index)
        if change < 0:
            problems.append(_describe_bound(coordinates, index, sizes[index]))
        # Of two numbers that run together, holding one is enough, and leaves their product free.
        if _is_weak(_bounded_covariance(information.only(kept)), int(kept[:place].sum())):
            kept[place] = False
    information = information.only(kept)
    step = newton_inverse(slope, information)(slope.gradient)
    reached = slope.gain(step) < NEAR_PEAK + NOISE_MARGIN * slope.negligible
    return Peak(reached, step, information, undetermined, problems)


def standard_errors(coordinates: Coordinates, vector: Vector, peak: Peak) -> dict[str, Any]:
    """By the delta method; inf for a number at a bound, or one that moves in a flat direction."""
    shares, directions = peak.information.spectrum()
    is_flat = shares < peak.information.flat
    squares = (coordinates.jacobian(vector, peak.information.live) @ directions) ** 2
    errors = np.sqrt(squares[:, ~is_flat] @ (1 / shares[~is_flat]))
    overlooked = np.clip(peak.information.flat, _LEAST_FLAT_PART, _MOST_FLAT_PART)
    errors[squares[:, is_flat].sum(1) > overlooked * squares.sum(1)] = np.inf
    errors[peak.undetermined] = np.inf
    return coordinates.by_name(errors)


def newton_inverse(slope: ProfileSlope, information: Information) -> Callable[[Vector], Vector]:
    """Multiplies by the inverse of the information, amended so that the step goes uphill."""
    shares, directions = information.spectrum()
    slopes = np.abs(slope.gradient[information.live] @ directions)
    spans = slopes * np.abs(directions).max(0, initial=0)  # each one's step, if its share were 1
    # Along a flat direction the slope is only numerical error, unless it is very steep.
    is_steep = spans > LONGEST_STEP * information.flat
    is_steep &= slopes**2 / 2 > NOISE_MARGIN * slope.negligible
    is_used = is_steep | (np.abs(shares) >= information.flat)
    # A nearly flat direction gets a bounded step of its own, and leaves the others theirs.
    least = np.maximum(information.flat, spans / math.expm1(LONGEST_STEP))
    inverse = directions * (is_used / np.maximum(np.abs(shares), least)) @ directions.T

    def multiply(gradient: Vector) -> Vector:
        step = np.zeros(len(gradient))
        step[information.live] = inverse @ gradient[information.live]
        return step

    return multiply


def _bounded_covariance(information: Information) -> Matrix:
    """The inverse of the information, kept finite where that is flat."""
    shares, directions = information.spectrum()
    duals = np.linalg.inv(directions)
    trusted = duals.T * np.where(shares < information.flat, 0.0, shares) @ duals
    return np.linalg.inv(trusted + _LEAST_INFORMATION * np.eye(len(shares)))


def _is_weak(covariance: Matrix, place: int) -> bool:
    return bool(1 / covariance[place, place] < WEAK_INFORMATION + _LEAST_INFORMATION)


def _first_change(
    origin: PointT, probe: Callable[[Vector], PointT | None], direction: Vector, distance: float
) -> tuple[float, PointT | None]:
    """The first clear rise or fall in long steps that cover a distance, and where; or 0."""
    for count in range(1, math.ceil(distance / LONGEST_STEP) + 1):
        point = probe(count * LONGEST_STEP * direction)
        if point is None:
            break
        change = point.value - origin.value
        if abs(change) > _CLEAR_CHANGE + min(point.noise, origin.noise):
            return change, point
    return 0.0, None


def _describe_bound(coordinates: Coordinates, index: int, log_size: float) -> str:
    parameter, entry = coordinates.describe(index)
    return (
        f"{entry} ran to its bound, {'zero' if log_size < 0 else 'infinity'}, so it has no "
        f"standard error; add data, or leave {parameter!r} out of free."
    )
