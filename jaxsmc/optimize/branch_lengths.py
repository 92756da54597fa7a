"""Maximises one tree's likelihood in its branch lengths, in few evaluations.

A branch's gradient is jumps / length - leaving, so the step ``length * gradient / leaving`` is
EM's. It is nearly Newton's where the data fix the jumps, and secants supply the rest. EM cannot
reach zero or leave it, so a branch with less than half a jump steps as if it had a half.
"""

import functools
import math
from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from jaxtyping import Float

from jaxsmc.data.tree_sites import TreeSites, zero_length_clash
from jaxsmc.optimize.secants import Secants

Lengths = Float[np.ndarray, "node"]

MOST_PER_SITE = 3.0  # expected substitutions on a branch; beyond it the data say next to nothing
_LEAST_FRACTION = 0.02  # of a step; one that must be cut further has met a wall, not a maximum
_LONGEST_STRETCH = 4.0  # of a length in one step
_FEWEST_JUMPS = 0.5  # expected on a branch that cannot do without any
_LEAST_RATE = 0.1  # as a share of a typical one; a smaller rate would make a step too long
_CLEAR_FALL = 10.0  # times the noise, in the square of a gradient's fall: about three errors


class Evaluation(Protocol):
    """The likelihood at some lengths. Arrays have an entry for each node's branch."""

    @property
    def log_likelihood(self) -> float: ...
    @property
    def standard_error(self) -> float: ...
    @property
    def gradient(self) -> Lengths: ...
    @property
    def gradient_error(self) -> Lengths: ...
    @property
    def leaving(self) -> Lengths: ...  # the sequence's mean leaving rate
    @property
    def num_particles(self) -> int: ...  # 0 if the errors are not random


EvaluationT = TypeVar("EvaluationT", bound=Evaluation)


class LengthState(NamedTuple, Generic[EvaluationT]):
    """Where a search stands."""

    lengths: Lengths
    answer: EvaluationT
    secants: Secants = Secants()  # They serve on when the model changes a little.
    converged: bool = True

    @property
    def gradient(self) -> Lengths:
        """A derivative too steep for the solver to tell gets a step of most of a jump."""
        steep = self.leaving / _LEAST_RATE
        return np.where(np.isfinite(self.answer.gradient), self.answer.gradient, steep)

    @property
    def leaving(self) -> Lengths:
        return np.maximum(self.answer.leaving, _LEAST_RATE * self.answer.leaving.max() or 1.0)

    def ceiling(self, sites: TreeSites) -> Lengths:
        return MOST_PER_SITE * len(sites.column) / self.leaving


def maximize_lengths(
    evaluate: Callable[[Lengths, EvaluationT], EvaluationT],
    sites: TreeSites,
    state: LengthState[EvaluationT],
    *,
    negligible: float,
    max_steps: int,
) -> LengthState[EvaluationT]:
    """Step until no more is left to gain than ``negligible`` nats, and what noise would promise.

    ``evaluate`` takes new lengths, and the answer that the step starts from.
    """
    fraction = 1.0
    for _ in range(max_steps):
        lengths, gradient, scale = state.lengths, state.gradient, _scale(state)
        free = (lengths > 0) | (gradient > 0)
        free &= (lengths < state.ceiling(sites)) | (gradient < 0)
        free[0] = False
        plain = _bounded(sites, state, scale * gradient * free) - lengths
        step = state.secants.direction(gradient, functools.partial(np.multiply, scale), free)
        step = _bounded(sites, state, np.where(lengths + plain == 0, plain, step)) - lengths
        if gradient @ step < (gradient @ plain) / 2:
            step = plain
        noise = 0.0
        if state.answer.num_particles:
            noise = np.nansum(scale * free * state.answer.gradient_error**2)
        if fraction * (gradient @ step) / 2 <= negligible + noise:
            return state._replace(converged=fraction > _LEAST_FRACTION)

        trial = _bounded(sites, state, fraction * step)
        new = LengthState(trial, evaluate(trial, state.answer), state.secants)
        if _is_no_worse(new.answer, state.answer):
            state = new._replace(secants=_learn(state, new, scale * free, noise))
            fraction = min(1.0, 2 * fraction)
        else:
            state, fraction = state._replace(secants=Secants()), fraction / 3
    return state._replace(converged=False)


def _learn(old: LengthState, new: LengthState, weights: Lengths, noise: float) -> Secants:
    """The secants, with this step's if it can be trusted."""
    moved, fall = new.lengths - old.lengths, old.gradient - new.gradient
    # Curvature changes with the lengths, so a long step's secant would mislead.
    if np.any(np.abs(moved) > np.maximum(old.lengths, 1 / old.leaving)):
        return old.secants
    if weights @ fall**2 > _CLEAR_FALL * noise:
        return old.secants.adding(moved, fall)
    if moved @ fall < (moved @ old.gradient) / 2:
        return old.secants.adding_ridge(moved, old.gradient)
    return old.secants


def _is_no_worse(new: Evaluation, old: Evaluation) -> bool:
    """Whether a step may stand, given the errors of both values."""
    slack = 3 * math.hypot(new.standard_error, old.standard_error) + 1e-9
    return bool(new.log_likelihood > old.log_likelihood - slack)


def _scale(state: LengthState) -> Lengths:
    """About the inverse of each length's curvature."""
    jumps_per_length = np.maximum(state.gradient + state.leaving, _LEAST_RATE * state.leaving)
    return np.maximum(state.lengths, _FEWEST_JUMPS / jumps_per_length) / state.leaving


def _bounded(sites: TreeSites, state: LengthState, step: Lengths) -> Lengths:
    """The lengths after a step. Only a branch that can do without jumps goes to zero."""
    old, leaving = state.lengths, state.leaving
    spare = old * (state.gradient + leaving) < _FEWEST_JUMPS
    least = np.where(spare, 0.0, old / _LONGEST_STRETCH)
    most = np.minimum(_LONGEST_STRETCH * np.maximum(old, 1 / leaving), state.ceiling(sites))
    lengths = np.clip(old + step, least, np.maximum(most, old))
    while (clash := zero_length_clash(sites, lengths)) is not None:
        joined = clash[0][1:]
        lengths[joined] = old[joined] / _LONGEST_STRETCH
    return lengths
