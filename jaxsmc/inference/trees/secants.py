"""The memory of L-BFGS, for steps whose first guess of the curvature is the caller's own.

A library's optimiser would own the loop. Here each gradient is costly and may be noisy, so the
caller decides which secants to trust, and when noise is all that is left.
"""

from collections import deque
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

Vector = Float[np.ndarray, "coordinate"]
_MEMORY = 12


class Secants:
    """Recent steps uphill, each with the fall of the gradient along it."""

    def __init__(self) -> None:
        self.pairs: deque[tuple[Vector, Vector]] = deque(maxlen=_MEMORY)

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
