"""What a fit of parameters asks of a likelihood.

The likelihood is a profile: under each vector of parameters, the times of the pairs or the lengths
of the branches are at their best. An objective extends ``ProfilePoint`` and ``ProfileSlope`` with
whatever it needs to go on from them.
"""

import dataclasses
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from jaxtyping import Bool, Float

from jaxsmc.optimize.parameters import Indices, Vector

Matrix = Float[np.ndarray, "live live"]

# One substitution that needs a parameter gives its logarithm an information of about 1. With less
# than this, the standard error is more than a factor of e^2.
WEAK_INFORMATION = 0.25


class Information(NamedTuple):
    """Minus the Hessian in the live coordinates.

    Its numerical error is in proportion to ``fixed``, the information if the times were known. So a
    direction counts as flat if it keeps less than the share ``flat`` of that.
    """

    live: Indices
    matrix: Matrix
    fixed: Matrix  # or only its diagonal, with zeros elsewhere
    flat: float

    def spectrum(self) -> tuple[Float[np.ndarray, "direction"], Matrix]:
        """The shares that independent directions keep, and those directions as columns."""
        units = unit_directions(self.fixed)
        shares, axes = np.linalg.eigh(units.T @ self.matrix @ units)
        return shares, units @ axes

    def only(self, kept: Bool[np.ndarray, "live"]) -> "Information":
        """With the other coordinates held."""
        block = np.ix_(kept, kept)
        return Information(self.live[kept], self.matrix[block], self.fixed[block], self.flat)


def unit_directions(matrix: Matrix) -> Matrix:
    """Independent directions as columns, each one standard error long unless it is weak."""
    curvatures, axes = np.linalg.eigh(matrix)
    return axes / np.sqrt(np.maximum(np.abs(curvatures), WEAK_INFORMATION))


@dataclasses.dataclass(frozen=True, kw_only=True)
class ProfilePoint:
    """The profile at one vector of coordinates."""

    vector: Vector
    value: float  # the log likelihood, less any penalty
    noise: float  # the nats by which numerical error alone may set it apart from another value
    slack: float = 0.0  # the nats that better times may still gain


PointT = TypeVar("PointT", bound=ProfilePoint)


@dataclasses.dataclass(frozen=True, kw_only=True)
class ProfileSlope(Generic[PointT]):
    """The profile's gradient at a point."""

    point: PointT
    live: Indices
    gradient: Vector  # 0 outside the live coordinates
    negligible: float  # a gain in nats that is not worth a step, or that noise alone may promise
    diagonal: Information | None = None  # each axis's own curvature, if that came at no cost

    def gain(self, step: Vector) -> float:
        """What a step of Newton's method promises."""
        return float(self.gradient @ step) / 2


SlopeT = TypeVar("SlopeT", bound=ProfileSlope)


class Objective(Protocol[PointT, SlopeT]):
    """A profile log likelihood. Any method may raise ``failure`` where it has no number."""

    @property
    def failure(self) -> type[Exception]: ...

    def move(self, origin: SlopeT, step: Vector, slack: float) -> PointT:
        """The point after a step. Its times may fall short of their best by ``slack`` nats."""

    def last_move(self, origin: SlopeT, step: Vector) -> PointT:
        """The point after a step that is short enough to extrapolate."""

    def slope(self, point: PointT, live: Indices) -> SlopeT: ...

    def curvature(self, slope: SlopeT) -> Information:
        """Good enough to steer by. It may be that at fixed times."""

    def profile_information(self, slope: SlopeT, curvature: Information) -> Information:
        """The profile's own, given the ``curvature`` at the same point."""
