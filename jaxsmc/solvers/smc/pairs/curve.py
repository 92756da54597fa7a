"""log p(y | x, T) as a smooth function of T, from the estimates at the anchors' nodes.

Each anchor's nodes are joined by cubics. Where several anchors reach, they count by their
precision, and each fades out towards the end of its nodes.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsmc.solvers.interface import REACH
from jaxsmc.solvers.smc.kernel.population import Run
from jaxsmc.solvers.smc.moments import Pooled, normalised

_TRUSTED = 0.9  # of the span of the nodes
_LEAST_REWEIGHTED_SHARE = 0.3  # of the effective particles; below it, a new anchor is cheaper
_NODES = np.arange(-6, 7) / 6
_TOWARDS_ZERO = np.array([14, 10, 7, 5, 3.5, 2.5, 1.8, 1.3, 0.9, 0.6, 0.35, 0.15])


def choose_nodes(run: Run, time: float, stiffness: float) -> Float[np.ndarray, "node"]:
    """As far in log T as a population can be reweighted.

    Beyond ``REACH`` there are kinds of path that its particles never showed. But where even the
    fastest rate seldom acts, shorter times hold no new kind.
    """
    weights, _ = normalised(run.weights.log_weights)
    scores = run.jumps - time * run.leave.astype(float)
    spread = math.sqrt(weights @ (scores - weights @ scores) ** 2)
    span = math.log(REACH) / _TRUSTED
    if spread * span > 2.5:  # The ESS falls as exp(-(spread * distance) ** 2).
        return _NODES * 2.5 / spread
    return np.append(-span - _TOWARDS_ZERO, span * _NODES) if stiffness < 1 else span * _NODES


class Piece(NamedTuple):
    """One anchor's part of the curve."""

    time: float
    nodes: Float[np.ndarray, "node"]
    pooled: Pooled
    jumps: float  # their mean
    num_particles: int


class Blend(NamedTuple):
    points: Pooled
    curvature: Float[np.ndarray, "time"]  # in log T
    trusted: Bool[np.ndarray, "time"]
    owners: Int[np.ndarray, "time"]  # the piece whose particles do the most there


def blend(pieces: Sequence[Piece], times: Float[np.ndarray, "time"]) -> Blend:
    found = [_evaluate(piece, np.log(times / piece.time)) for piece in pieces]
    if len(found) == 1:
        return Blend(*found[0][:3], np.zeros(len(times), int))
    each = Pooled(*np.stack([one[0] for one in found], axis=1))
    curvature, trusted, fades = np.stack([one[1:] for one in found], axis=1)
    weights, slope_weights = fades / each.standard_error**2, fades / each.slope_error**2
    owners = np.argmax(weights / [[piece.num_particles] for piece in pieces], axis=0)
    weights, slope_weights = weights / weights.sum(0), slope_weights / slope_weights.sum(0)
    variances = (weights * each.standard_error) ** 2
    points = Pooled(
        log_likelihood=np.sum(weights * each.log_likelihood, 0),
        standard_error=np.sqrt(variances.sum(0)),
        slope=np.sum(slope_weights * each.slope, 0),
        slope_error=np.linalg.norm(slope_weights * each.slope_error, axis=0),
        particles=1 / np.sum(weights**2 / each.particles, 0),
        families=1 / np.sum(weights**2 / each.families, 0),
        dominance=np.max(variances * each.dominance, 0) / variances.sum(0),
    )
    return Blend(points, np.sum(slope_weights * curvature, 0), trusted.any(0), owners)


def _evaluate(
    piece: Piece, places: Float[np.ndarray, "time"]
) -> tuple[Pooled, np.ndarray, np.ndarray, np.ndarray]:
    """The points, the curvature, their trust, and the share of weight that they keep."""
    nodes, pooled, centre = piece.nodes, piece.pooled, np.searchsorted(piece.nodes, 0)
    # The mean path's part is large but known, so only the rest is interpolated.
    leave = piece.jumps - pooled.slope[centre]
    rest = pooled.log_likelihood + leave * np.exp(nodes), pooled.slope + leave * np.exp(nodes)
    value, slope, curvature = _hermite(nodes, *rest, places) - leave * np.exp(places)
    others = (np.interp(places, nodes, field) for field in (pooled.standard_error, *pooled[3:]))
    points = Pooled(value, next(others), slope, *others)

    distance = np.abs(np.maximum(places, 0) if -nodes[0] > nodes[-1] else places)
    distance = distance / max(nodes[-1], 1e-12)
    enough = points.particles >= _LEAST_REWEIGHTED_SHARE * pooled.particles[centre]
    # Far from all anchors, the nearest gives a guess.
    fade = np.maximum(1 - distance**8, 0) + 1e-12 / (1 + distance) ** 8
    return points, curvature, enough & (distance <= _TRUSTED + 1e-9), fade


def _hermite(
    nodes: np.ndarray, values: np.ndarray, slopes: np.ndarray, places: np.ndarray
) -> Float[np.ndarray, "derivative place"]:
    """Cubics between the nodes, and straight lines beyond. SciPy's are slow to import."""
    widths = np.diff(nodes)
    chords = np.diff(values) / widths
    cubic = np.append((slopes[:-1] + slopes[1:] - 2 * chords) / widths**2, 0)
    square = np.append((3 * chords - 2 * slopes[:-1] - slopes[1:]) / widths, 0)
    index = np.searchsorted(nodes, places, "right") - 1  # -1 also finds the zeros at the end
    square, cubic, index = square[index], cubic[index], np.maximum(index, 0)
    step = places - nodes[index]
    return np.array(
        [
            values[index] + step * (slopes[index] + step * (square + step * cubic)),
            slopes[index] + step * (2 * square + 3 * step * cubic),
            2 * square + 6 * step * cubic,
        ]
    )
