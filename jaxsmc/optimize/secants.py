"""The memory of L-BFGS, for steps whose first guess of the curvature is the caller's own.

A library's optimiser would own the loop. Here each gradient is costly and may be noisy, so the
caller decides which secants to trust, and when noise is all that is left.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxsmc.optimize.parameters import Vector

_MEMORY = 12  # steps; L-BFGS usually keeps between 3 and 20
_RIDGE_FALL = 0.3  # of the gradient, so that the next step on a ridge is about three times as long


class Secants(NamedTuple):
    """Recent steps uphill, each with the fall of the gradient along it."""

    pairs: tuple[tuple[Vector, Vector], ...] = ()

    def adding(self, step: Vector, fall: Vector) -> "Secants":
        return Secants((*self.pairs, (step, fall))[-_MEMORY:])

    def adding_ridge(self, step: Vector, gradient: Vector) -> "Secants":
        """On a ridge the fall is lost in noise, and shows only that the step can be longer."""
        return self.adding(step, _RIDGE_FALL * gradient)

    def scale(self, default: float) -> float:
        """The inverse of the curvature that the latest step met."""
        for step, fall in reversed(self.pairs):
            if step @ fall > 0:
                return float(step @ fall / (fall @ fall))
        return default

    def direction(
        self,
        gradient: Vector,
        inverse_curvature: Callable[[Vector], Vector],
        free: Bool[np.ndarray, "coordinate"] | bool = True,
    ) -> Vector:
        """The quasi-Newton step in the free coordinates, by Nocedal's two loops."""
        pairs = [(step * free, fall * free) for step, fall in self.pairs]
        pairs = [(step, fall) for step, fall in pairs if step @ fall > 0]
        rest, shares = gradient * free, []
        for step, fall in reversed(pairs):
            shares.append(step @ rest / (step @ fall))
            rest = rest - shares[-1] * fall
        direction = inverse_curvature(rest)
        for (step, fall), share in zip(pairs, reversed(shares), strict=True):
            direction = direction + (share - fall @ direction / (step @ fall)) * step
        return direction
