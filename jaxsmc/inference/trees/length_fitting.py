"""Maximises one tree's likelihood in its branch lengths, in few calls of a solver.

A branch's gradient is jumps / length - leaving, so the step ``length * gradient / leaving`` is
EM's. It is nearly Newton's where the data fix the jumps, and secants supply the rest. EM cannot
reach zero or leave it, so a branch with less than half a jump steps as if it had a half.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from jaxsmc.data.tree_sites import zero_length_clash
from jaxsmc.errors import InputError
from jaxsmc.inference.trees.first_lengths import first_lengths
from jaxsmc.inference.trees.secants import Secants, Vector
from jaxsmc.solvers import dispatch
from jaxsmc.solvers.interface import TreeAnswer, TreeQuery

MOST_PER_SITE = 3.0  # expected substitutions on a branch; beyond it the data say next to nothing
LEAST_REACH = 0.02  # of a step; one that must be cut further has met a wall, not a maximum
_LOOSE = 0.3  # the tolerance of the first steps
_GAIN_LEFT = 0.02  # as a share of the tolerance
_LONGEST_STRETCH = 4.0  # of a length in one step


class Point(NamedTuple):
    """A problem at some lengths, and its answer."""

    problem: TreeQuery
    answer: TreeAnswer
    converged: bool = True

    @property
    def gradient(self) -> Vector:
        """A derivative too steep for the solver to tell gets a step of most of a jump."""
        return np.where(np.isfinite(self.answer.gradient), self.answer.gradient, 10 * self.leaving)

    @property
    def leaving(self) -> Vector:
        return np.maximum(self.answer.leaving, 0.1 * self.answer.leaving.max() or 1.0)

    @property
    def ceiling(self) -> Vector:
        return MOST_PER_SITE * len(self.problem.sites.column) / self.leaving


class LengthFitter:
    """Counts the solver's calls, and stays with particles once windows have failed."""

    def __init__(self, random: np.random.Generator, method: str, max_steps: int) -> None:
        self.random, self.method, self.max_steps, self.evaluations = random, method, max_steps, 0
        self._secants = Secants()  # They serve on when the model changes a little.

    def next_query(self, problem: TreeQuery) -> TreeQuery:
        """With fresh random numbers."""
        return problem.with_options(method=self.method).with_subkey(
            int(self.random.integers(2**32))
        )

    def evaluate(self, problem: TreeQuery) -> Point:
        answer = dispatch.solve_tree(self.next_query(problem))
        self.evaluations += 1
        if answer.num_particles:
            self.method = answer.method
        return Point(problem, answer)

    def fit(self, problem: TreeQuery) -> Point:
        """From a guess, or from the problem's own lengths if those are better."""
        method, loose = (
            self.method,
            problem.with_options(tolerance=max(problem.options.tolerance, _LOOSE)),
        )
        guess, given = first_lengths(problem.model, problem.sites), problem.lengths
        point = self.evaluate(loose.replace(lengths=guess))
        plausible = 0.5 * guess.sum() < given.sum() < 2 * guess.sum()
        if plausible and zero_length_clash(problem.sites, given) is None:
            point = max(point, self.evaluate(loose), key=lambda at: at.answer.log_likelihood)
        check_possible(point)
        point = self.climb(point)
        final = point.problem.with_options(tolerance=problem.options.tolerance)
        if point.answer.standard_error <= problem.options.tolerance:
            return self.climb(point._replace(problem=final))
        self.method = method  # Windows that failed at the guess may settle at the maximum.
        return self.climb(self.evaluate(final))

    def climb(self, point: Point, slack: float = 0.0) -> Point:
        """Step until what is left to gain is small beside the tolerance, the noise or the slack."""
        reach, secants = 1.0, self._secants
        for _ in range(self.max_steps):
            lengths, gradient, scale = point.problem.lengths, point.gradient, _scale(point)
            free = ((lengths > 0) | (gradient > 0)) & ((lengths < point.ceiling) | (gradient < 0))
            free[0] = False
            plain = _bounded(point, scale * gradient * free) - lengths
            step = secants.direction(gradient, functools.partial(np.multiply, scale), free)
            step = _bounded(point, np.where(lengths + plain == 0, plain, step)) - lengths
            if gradient @ step < 0.5 * (gradient @ plain):
                step = plain
            noise = np.nansum(scale * free * point.answer.gradient_error**2)
            sampled = noise if point.answer.num_particles else 0.0
            enough = _GAIN_LEFT * point.problem.options.tolerance + sampled + slack
            if reach * (gradient @ step) / 2 <= enough:
                return point._replace(converged=reach > LEAST_REACH)
            new = self.evaluate(point.problem.replace(lengths=_bounded(point, reach * step)))
            if not is_no_worse(new.answer, point.answer):
                reach = reach / 3
                secants.pairs.clear()
                continue
            moved, fall = new.problem.lengths - lengths, gradient - new.gradient
            # Curvature changes with the lengths, so a long step's secant would mislead.
            short = np.all(np.abs(moved) <= np.maximum(lengths, 1 / point.leaving))
            if short and scale * free @ fall**2 > 10 * sampled:
                secants.pairs.append((moved, fall))
            elif short and moved @ fall < 0.5 * (moved @ gradient):
                # On a ridge the fall is lost in noise, and shows only that the step can be longer.
                secants.pairs.append((moved, 0.3 * gradient))
            point, reach = new, min(1.0, 2 * reach)
        return point._replace(converged=False)


def check_possible(point: Point) -> None:
    if point.answer.log_likelihood == -math.inf:
        raise InputError(
            "The model cannot produce these sequences at any lengths; check its zero rates."
        )


def is_no_worse(new: TreeAnswer, old: TreeAnswer) -> bool:
    """Whether a step may stand, given the errors of both values."""
    slack = 3 * math.hypot(new.standard_error, old.standard_error) + 1e-9
    return bool(new.log_likelihood > old.log_likelihood - slack)


def _scale(point: Point) -> Vector:
    """About the inverse of each length's curvature."""
    jumps_per_length = np.maximum(point.gradient + point.leaving, 0.1 * point.leaving)
    return np.maximum(point.problem.lengths, 0.5 / jumps_per_length) / point.leaving


def _bounded(point: Point, step: Vector) -> Vector:
    """The lengths after a step. Only a branch that can do without jumps goes to zero."""
    old, leaving = point.problem.lengths, point.leaving
    spare = old * (point.gradient + leaving) < 0.5
    least = np.where(spare, 0.0, old / _LONGEST_STRETCH)
    most = np.minimum(_LONGEST_STRETCH * np.maximum(old, 1 / leaving), point.ceiling)
    lengths = np.clip(old + step, least, np.maximum(most, old))
    while (clash := zero_length_clash(point.problem.sites, lengths)) is not None:
        joined = clash[0][1:]
        lengths[joined] = old[joined] / _LONGEST_STRETCH
    return lengths
