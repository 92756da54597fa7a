"""log p(y | x, T) as a smooth function of T, from particles drawn at a few reference times.

Each ensemble is reweighted to knots around its reference time, which cubics join into a local
curve. Where several local curves overlap they count by their precision, and each fades out towards
its last knot.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsmc.solvers.interface import REACH
from jaxsmc.solvers.smc.kernel.population import PopulationRun
from jaxsmc.solvers.smc.moments import PooledEstimate, normalised

_TRUSTED = 0.9  # of the span of the knots; beyond it a local curve soon fades out
_LEAST_REWEIGHTED_SHARE = 0.3  # of the effective particles; below it, new populations are cheaper
_KNOTS = np.arange(-6, 7) / 6  # as shares of the span
# Further knots, in log T below the span. They thin out as the curve straightens towards T = 0.
_TOWARDS_ZERO = np.array([14, 10, 7, 5, 3.5, 2.5, 1.8, 1.3, 0.9, 0.6, 0.35, 0.15])
# Of the change in the log weights at the last knot. The ESS falls as exp(-spread ** 2).
_MOST_SPREAD = 2.5
_FADE_POWER = 8  # high, so that a local curve keeps nearly its whole weight until near its end
_TINY = 1e-12  # keeps a divisor positive
_ROUNDING = 1e-9  # A time exactly at the limit of trust is trusted.


def choose_knots(run: PopulationRun, time: float, stiffness: float) -> Float[np.ndarray, "knot"]:
    """Knots in log(T / reference time), as far as a population can be reweighted.

    Beyond ``REACH``, paths matter that the particles never showed. But where even the fastest rate
    seldom acts, shorter times hold no such paths, and the knots go on towards T = 0.
    """
    weights, _ = normalised(run.weights.log_weights)
    scores = run.jumps - time * run.leave.astype(float)
    spread = math.sqrt(weights @ (scores - weights @ scores) ** 2)
    span = math.log(REACH) / _TRUSTED
    if spread * span > _MOST_SPREAD:
        return _KNOTS * _MOST_SPREAD / spread
    if stiffness < 1:
        return np.append(-span - _TOWARDS_ZERO, span * _KNOTS)
    return span * _KNOTS


class LocalCurve(NamedTuple):
    """One ensemble's estimates, at the knots around its reference time."""

    time: float
    knots: Float[np.ndarray, "knot"]
    pooled: PooledEstimate
    jumps: float  # their mean
    num_particles: int


class BlendedCurve(NamedTuple):
    points: PooledEstimate
    curvature: Float[np.ndarray, "time"]  # in log T
    trusted: Bool[np.ndarray, "time"]
    owners: Int[np.ndarray, "time"]  # the local curve whose particles do the most there


class _Interpolated(NamedTuple):
    points: PooledEstimate
    curvature: Float[np.ndarray, "time"]
    trusted: Bool[np.ndarray, "time"]
    fade: Float[np.ndarray, "time"]  # the share of its weight that the local curve keeps


def blend(local_curves: Sequence[LocalCurve], times: Float[np.ndarray, "time"]) -> BlendedCurve:
    """The curve at some times, as a weighted mean of the local curves."""
    found = [_evaluate(local, np.log(times / local.time)) for local in local_curves]
    if len(found) == 1:
        (only,) = found
        return BlendedCurve(
            only.points, only.curvature, only.trusted, owners=np.zeros(len(times), int)
        )
    each = PooledEstimate(*np.stack([one.points for one in found], axis=1))
    curvature = np.stack([one.curvature for one in found])
    trusted = np.stack([one.trusted for one in found])
    fades = np.stack([one.fade for one in found])
    weights, slope_weights = fades / each.standard_error**2, fades / each.slope_error**2
    owners = np.argmax(weights / [[local.num_particles] for local in local_curves], axis=0)
    weights, slope_weights = weights / weights.sum(0), slope_weights / slope_weights.sum(0)
    variances = (weights * each.standard_error) ** 2
    points = PooledEstimate(
        log_likelihood=np.sum(weights * each.log_likelihood, 0),
        standard_error=np.sqrt(variances.sum(0)),
        slope=np.sum(slope_weights * each.slope, 0),
        slope_error=np.linalg.norm(slope_weights * each.slope_error, axis=0),
        particles=1 / np.sum(weights**2 / each.particles, 0),
        families=1 / np.sum(weights**2 / each.families, 0),
        dominance=np.max(variances * each.dominance, 0) / variances.sum(0),
    )
    return BlendedCurve(
        points, np.sum(slope_weights * curvature, 0), np.asarray(trusted.any(0)), owners
    )


def _evaluate(local: LocalCurve, places: Float[np.ndarray, "time"]) -> _Interpolated:
    """A local curve at ``places``, which are logs of T over its reference time."""
    knots, pooled = local.knots, local.pooled
    centre = np.searchsorted(knots, 0)
    # The mean path's term -T A is large but known, so only the rest is interpolated.
    leave = local.jumps - pooled.slope[centre]
    rest = pooled.log_likelihood + leave * np.exp(knots), pooled.slope + leave * np.exp(knots)
    value, slope, curvature = _hermite(knots, *rest, places) - leave * np.exp(places)
    linear = PooledEstimate(*(np.interp(places, knots, field) for field in pooled))
    points = linear._replace(log_likelihood=value, slope=slope)

    distance = np.abs(np.maximum(places, 0) if -knots[0] > knots[-1] else places)
    distance = distance / max(knots[-1], _TINY)
    enough = points.particles >= _LEAST_REWEIGHTED_SHARE * pooled.particles[centre]
    # The second term lets the nearest local curve give a rough value where none reaches.
    fade = np.maximum(1 - distance**_FADE_POWER, 0) + _TINY / (1 + distance) ** _FADE_POWER
    return _Interpolated(points, curvature, enough & (distance <= _TRUSTED + _ROUNDING), fade)


def _hermite(
    knots: np.ndarray, values: np.ndarray, slopes: np.ndarray, places: np.ndarray
) -> Float[np.ndarray, "derivative place"]:
    """Cubics between the knots, and straight lines beyond. SciPy's are slow to import."""
    widths = np.diff(knots)
    chords = np.diff(values) / widths
    cubic = np.append((slopes[:-1] + slopes[1:] - 2 * chords) / widths**2, 0)
    square = np.append((3 * chords - 2 * slopes[:-1] - slopes[1:]) / widths, 0)
    index = np.searchsorted(knots, places, "right") - 1  # -1 also finds the zeros at the end
    square, cubic, index = square[index], cubic[index], np.maximum(index, 0)
    step = places - knots[index]
    return np.array(
        [
            values[index] + step * (slopes[index] + step * (square + step * cubic)),
            slopes[index] + step * (2 * square + 3 * step * cubic),
            2 * square + 6 * step * cubic,
        ]
    )
