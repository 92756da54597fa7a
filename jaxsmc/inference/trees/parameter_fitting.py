"""Maximises the likelihood of several trees in a model's parameters, with their lengths profiled.

Where the lengths are at their best, the profile's gradient is the plain one. Curvatures come from
differences of gradients, over steps long enough to stand clear of a sampler's noise.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsmc.backend.keys import new_seed
from jaxsmc.backend.scheduler import Scheduler
from jaxsmc.errors import SamplerError
from jaxsmc.inference.parameters import MOST_FOR_ERRORS, Coordinates, detached
from jaxsmc.inference.trees.first_lengths import leaving_rate
from jaxsmc.inference.trees.length_fitting import LEAST_REACH, LengthFitter, Point
from jaxsmc.inference.trees.secants import Secants, Vector
from jaxsmc.solvers import dispatch

_PROBE = 0.1  # in the logarithm of a parameter
_LONGEST_STEP = 1.0
_FLAT = 0.02  # the share of a direction's information that must survive fitting the lengths


class Profile(NamedTuple):
    """All trees under the parameters at one vector of coordinates."""

    vector: Vector
    points: list[Point]
    slope: Vector
    slope_at: Callable[[Vector], Vector]  # at other parameters, but these lengths

    @property
    def log_likelihood(self) -> float:
        return sum(point.answer.log_likelihood for point in self.points)

    @property
    def standard_error(self) -> float:
        return math.hypot(*(point.answer.standard_error for point in self.points))


@dataclasses.dataclass(frozen=True)
class ParameterFitter:
    _coordinates: Coordinates
    _fitters: list[LengthFitter]  # one for each tree
    _threads: Scheduler
    _fit_lengths: bool

    def fit(self, points: list[Point], max_steps: int) -> tuple[Profile, bool]:
        """The best profile from the starting model's points, and whether it is the maximum."""
        profile, secants = self._with_slope(np.zeros(self._coordinates.size), points), Secants()
        inverse, reach, slack = None, 1.0, 0.0
        for _ in range(max_steps):
            inverse = inverse or self._inverse_curvature(profile, secants)
            step = secants.direction(profile.slope, inverse)
            sampled = any(point.answer.num_particles for point in profile.points)
            # The gradient's noise, in units of its curvature, is about the worst tree's error.
            error = max(point.answer.standard_error for point in profile.points) * sampled
            enough = 0.1 * points[0].problem.options.tolerance + 2 * len(step) * error**2
            if reach * (profile.slope @ step) / 2 <= enough:
                if not slack:
                    return profile, reach > LEAST_REACH
                profile, slack = self._moved(profile, 0 * step), 0.0
                continue
            step *= reach * min(1.0, _LONGEST_STEP / np.abs(step).max())
            # Far from the maximum, the lengths need not be at their very best.
            gain = profile.slope @ step / 2
            loose = 0.01 * gain / len(points) if gain > 1 and self._fit_lengths else 0.0
            new = self._try(profile, step, loose, enough)
            if new is None:
                reach = reach / 3
                secants.pairs.clear()
                continue
            if np.abs(step).max() > _LONGEST_STEP / 2:  # The curvature is no longer what it was.
                inverse = None
                secants.pairs.clear()
            secants.pairs.append((step, profile.slope - new.slope))
            profile, reach, slack = new, min(1.0, 2 * reach), loose
        return profile, False

    def standard_errors(self, profile: Profile) -> dict[str, Any]:
        """From the profile's information; inf for what the data cannot determine."""
        live = self._coordinates.live
        basis = np.eye(len(live))[live]
        curvatures, axes = np.linalg.eigh(basis @ _information(profile) @ basis.T)
        # At fixed lengths, each of these directions is one standard error long.
        directions = (basis.T @ axes / np.sqrt(np.maximum(curvatures, 1e-6))).T
        falls = []
        for direction in directions:
            size = min(2.0, 3 * _PROBE / np.abs(direction).max())
            before, after = (self._moved(profile, way * size * direction) for way in (-1, 1))
            falls.append(directions @ (before.slope - after.slope) / (2 * size))
        shares = (np.array(falls) + np.array(falls).T) / 2
        return self._coordinates.errors_along(profile.vector, directions[:, live], shares, _FLAT)

    def _try(self, profile: Profile, step: Vector, slack: float, loss: float) -> Profile | None:
        """The profile after a step, unless that is worse, or beyond what the solver can do."""
        try:
            new = self._moved(profile, step, slack)
        except SamplerError:
            return None
        loss += 3 * math.hypot(new.standard_error, profile.standard_error)
        return new if new.log_likelihood > profile.log_likelihood - loss else None

    def _moved(self, profile: Profile, step: Vector, slack: float = 0.0) -> Profile:
        vector = profile.vector + step
        model = detached(self._coordinates.model(jnp.asarray(vector)))

        def refit(number: int) -> Point:
            fitter, old = self._fitters[number], profile.points[number].problem
            if not self._fit_lengths:
                return fitter.evaluate(old.replace(model=model))
            # Start from as many substitutions as before.
            ratio = leaving_rate(old.model, old.sites) / leaving_rate(model, old.sites)
            start = fitter.evaluate(old.replace(model=model, lengths=old.lengths * ratio))
            return fitter.climb(start, slack)

        return self._with_slope(vector, list(self._threads.map(refit, range(len(self._fitters)))))

    def _with_slope(self, vector: Vector, points: list[Point]) -> Profile:
        def slope_function(number: int) -> Callable[[Array], Array]:
            fitter, problem = self._fitters[number], points[number].problem
            function, _ = dispatch.tree_function(fitter.next_query(problem))
            key = new_seed(fitter.random)
            lengths = jnp.asarray(problem.lengths, float)
            return jax.grad(lambda at: function(key, lengths, self._coordinates.model(at))[0])

        slopes = list(self._threads.map(slope_function, range(len(points))))

        def slope_at(vector: Vector) -> Vector:
            parts = self._threads.map(lambda of: np.asarray(of(jnp.asarray(vector, float))), slopes)
            slope = np.sum(list(parts), 0, float)
            if not np.isfinite(slope).all():
                raise SamplerError(
                    "The gradient in the model's parameters is not finite; start them nearer "
                    "their likely values, or free fewer."
                )
            return slope

        return Profile(vector, points, slope_at(vector), slope_at)

    def _inverse_curvature(self, profile: Profile, secants: Secants) -> Callable[[Vector], Vector]:
        if len(profile.vector) <= MOST_FOR_ERRORS:
            curvatures, axes = np.linalg.eigh(_information(profile))
            # A flat direction gets a bounded step of its own, and leaves the others theirs.
            least = np.maximum(np.abs(profile.slope @ axes) / _LONGEST_STEP, 0.1)
            inverse = axes / np.maximum(np.abs(curvatures), least) @ axes.T
            return lambda slope: inverse @ slope

        def scaled(slope: Vector) -> Vector:
            for step, fall in reversed(secants.pairs):
                if step @ fall > 0:
                    return slope * (step @ fall) / (fall @ fall)
            return slope / max(1.0, np.abs(profile.slope).max())

        return scaled


def _information(profile: Profile) -> Float[np.ndarray, "free free"]:
    """At fixed lengths."""
    probes = profile.vector + _PROBE * np.eye(len(profile.vector))
    falls = np.array([profile.slope - profile.slope_at(probe) for probe in probes]) / _PROBE
    return (falls + falls.T) / 2
