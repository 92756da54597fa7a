"""The profile likelihood of several trees in a model's parameters, with their lengths at the best.

There the profile's gradient is the plain one. Curvatures come from differences of gradients, over
steps long enough to stand clear of a sampler's noise.
"""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsmc.backend.keys import new_seed
from jaxsmc.backend.scheduler import Scheduler
from jaxsmc.data.tree_sites import zero_length_clash
from jaxsmc.errors import InputError, SamplerError
from jaxsmc.inference.trees.first_lengths import first_lengths, leaving_rate
from jaxsmc.models.base import Model
from jaxsmc.optimize.branch_lengths import Lengths, LengthState, maximize_lengths
from jaxsmc.optimize.objective import Information, ProfilePoint, ProfileSlope, unit_directions
from jaxsmc.optimize.parameters import Coordinates, Indices, Vector
from jaxsmc.solvers import dispatch
from jaxsmc.solvers.interface import TreeAnswer, TreeQuery
from jaxsmc.solvers.numerics import as_float

TreeState = LengthState[TreeAnswer]

_LOOSE_TOLERANCE = 0.3  # for the first steps of the lengths
_NEGLIGIBLE_IN_LENGTHS = 0.02  # a gain, as a share of the tolerance
_NEGLIGIBLE_IN_PARAMETERS = 0.1  # It is larger, since their slope rests on the fitted lengths.
_ERRORS_APART = 3 * math.sqrt(2)  # three standard errors of the difference of two values
_FIXED_DIFFERENCE = 0.1  # in the logarithm of a parameter, for the curvature at fixed lengths
_PROFILE_ERRORS = 2.0  # standard errors each way, over which the profile's curvature is taken
_PROFILE_DIFFERENCE = 0.3  # and the longest step h in a logarithm, whose error is about h ** 2 / 6
# Lengths that are not quite at their best give a flat direction up to this share of its curvature
# at fixed lengths.
_FLAT = 0.02
# Monte Carlo noise adds to that share. It scatters by about half the noise, so this many times the
# noise are three standard deviations.
_FLAT_PER_NOISE = 1.5


class TreeLikelihood:
    """One tree under any model. It counts the solver's calls, and seeds each of them afresh."""

    def __init__(self, query: TreeQuery, random: np.random.Generator, max_steps: int) -> None:
        self.query, self.num_evaluations = query, 0
        self._random, self._max_steps = random, max_steps

    def at_given_lengths(self, model: Model, after: TreeAnswer | None = None) -> TreeState:
        lengths = self.query.lengths
        return LengthState(lengths, self._evaluate(self.query.replace(model=model), lengths, after))

    def fit_lengths(self) -> TreeState:
        """From a guess, or from the tree's own lengths if those are better."""
        query, tolerance = self.query, self.query.options.tolerance
        loose = query.with_options(tolerance=max(tolerance, _LOOSE_TOLERANCE))
        guess, given = first_lengths(query.model, query.sites), query.lengths
        state = LengthState(guess, self._evaluate(loose, guess))
        is_plausible = guess.sum() / 2 < given.sum() < 2 * guess.sum()
        if is_plausible and zero_length_clash(query.sites, given) is None:
            own = LengthState(given, self._evaluate(loose, given, state.answer))
            state = max(state, own, key=lambda one: one.answer.log_likelihood)
        check_possible(state)
        state = self.climb(loose, state)
        if state.answer.standard_error > tolerance:
            # Windows get another chance: those that failed at the guess may settle at the maximum.
            state = state._replace(answer=self._evaluate(query, state.lengths))
        return self.climb(query, state)

    def refit_lengths(
        self, old_model: Model, old: TreeState, model: Model, slack: float
    ) -> TreeState:
        """Under another model, starting from as many substitutions as before."""
        query = self.query.replace(model=model)
        ratio = leaving_rate(old_model, query.sites) / leaving_rate(model, query.sites)
        lengths = old.lengths * ratio
        start = LengthState(lengths, self._evaluate(query, lengths, old.answer), old.secants)
        return self.climb(query, start, slack)

    def climb(self, query: TreeQuery, state: TreeState, slack: float = 0.0) -> TreeState:
        return maximize_lengths(
            functools.partial(self._evaluate, query),
            query.sites,
            state,
            negligible=_NEGLIGIBLE_IN_LENGTHS * query.options.tolerance + slack,
            max_steps=self._max_steps,
        )

    def function_of_model(self, model: Model, state: TreeState) -> Callable[[Model], Array]:
        """The log likelihood at these lengths, as a pure function of models near this one."""
        query = self._next_query(self.query.replace(model=model), state.lengths, state.answer)
        function, _ = dispatch.tree_function(query)
        seed, lengths = new_seed(self._random), jnp.asarray(state.lengths, float)
        return lambda model: function(seed, lengths, model)[0]

    def _evaluate(
        self, query: TreeQuery, lengths: Lengths, after: TreeAnswer | None = None
    ) -> TreeAnswer:
        self.num_evaluations += 1
        return dispatch.solve_tree(self._next_query(query, lengths, after))

    def _next_query(
        self, query: TreeQuery, lengths: Lengths, after: TreeAnswer | None
    ) -> TreeQuery:
        """After an answer by particles, windows are not tried again."""
        if after is not None and after.num_particles:
            query = query.with_options(method=after.method)
        return query.replace(lengths=lengths).with_subkey(int(self._random.integers(2**32)))


def check_possible(state: TreeState) -> None:
    if state.answer.log_likelihood == -math.inf:
        raise InputError(
            "The model cannot produce these sequences at any lengths; check its zero rates."
        )


@dataclasses.dataclass(frozen=True, kw_only=True)
class TreesPoint(ProfilePoint):
    states: list[TreeState]  # one for each tree


@dataclasses.dataclass(frozen=True, kw_only=True)
class TreesSlope(ProfileSlope[TreesPoint]):
    gradient_at: Callable[[Vector], Vector]  # at other parameters, but these lengths


@dataclasses.dataclass(frozen=True)
class TreesObjective:
    """The ``Objective`` of trees that share a model."""

    trees: list[TreeLikelihood]
    coordinates: Coordinates
    threads: Scheduler  # for the trees
    fit_lengths: bool

    failure = SamplerError

    def point(self, vector: Vector, states: list[TreeState], slack: float = 0.0) -> TreesPoint:
        return TreesPoint(
            vector=vector,
            value=sum(state.answer.log_likelihood for state in states),
            noise=_ERRORS_APART * math.hypot(*(state.answer.standard_error for state in states)),
            slack=slack if self.fit_lengths else 0.0,
            states=states,
        )

    def move(self, origin: TreesSlope, step: Vector, slack: float) -> TreesPoint:
        vector = origin.point.vector + step
        old_model, model = map(self.coordinates.model, (origin.point.vector, vector))

        def refit(number: int) -> TreeState:
            tree, old = self.trees[number], origin.point.states[number]
            if self.fit_lengths:
                return tree.refit_lengths(old_model, old, model, slack / len(self.trees))
            return tree.at_given_lengths(model, old.answer)

        return self.point(vector, list(self.threads.map(refit, range(len(self.trees)))), slack)

    def last_move(self, origin: TreesSlope, step: Vector) -> TreesPoint:
        """Each tree's own total is reported, so the step is taken in full or not at all."""
        if origin.gain(step) < origin.negligible:
            return origin.point
        return self.move(origin, step, slack=0.0)

    def slope(self, point: TreesPoint, live: Indices) -> TreesSlope:
        model = self.coordinates.model(point.vector)

        def gradient_function(number: int) -> Callable[[dict[str, Array]], dict[str, Array]]:
            function = self.trees[number].function_of_model(model, point.states[number])
            return jax.grad(lambda values: function(self.coordinates.model_with(values)))

        functions = list(self.threads.map(gradient_function, range(len(self.trees))))

        def gradient_at(vector: Vector) -> Vector:
            values = jax.tree.map(as_float, self.coordinates.values(vector))
            gradient = np.zeros(len(vector))
            for part in self.threads.map(lambda of: jax.device_get(of(values)), functions):
                gradient[live] += self.coordinates.gradient(vector, part)[live]
            if not np.isfinite(gradient).all():
                raise SamplerError(
                    "The gradient in the model's parameters is not finite; start them nearer "
                    "their likely values, or free fewer."
                )
            return gradient

        tolerance = self.trees[0].query.options.tolerance
        return TreesSlope(
            point=point,
            live=live,
            gradient=gradient_at(point.vector),
            negligible=_NEGLIGIBLE_IN_PARAMETERS * tolerance + 2 * len(live) * _noise(point) ** 2,
            gradient_at=gradient_at,
        )

    def curvature(self, slope: TreesSlope) -> Information:
        """At fixed lengths."""
        steps = _FIXED_DIFFERENCE * np.eye(self.coordinates.size)[slope.live]
        falls = [slope.gradient - slope.gradient_at(slope.point.vector + step) for step in steps]
        matrix = np.reshape(falls, steps.shape)[:, slope.live] / _FIXED_DIFFERENCE
        matrix = (matrix + matrix.T) / 2
        return Information(slope.live, matrix=matrix, fixed=matrix, flat=_FLAT)

    def profile_information(self, slope: TreesSlope, curvature: Information) -> Information:
        """From gradients on both sides of the point, at each of which the lengths are refitted."""
        live, directions = slope.live, unit_directions(curvature.fixed)
        falls = np.zeros_like(directions)
        for column, direction in enumerate(directions.T):
            size = min(_PROFILE_ERRORS, _PROFILE_DIFFERENCE / np.abs(direction).max())
            step = np.zeros(self.coordinates.size)
            step[live] = size * direction
            before, after = (self.slope(self.move(slope, way * step, 0.0), live) for way in (-1, 1))
            falls[:, column] = (before.gradient - after.gradient)[live] / (2 * size)
        matrix = falls @ np.linalg.inv(directions)
        flat = _FLAT + _FLAT_PER_NOISE * _noise(slope.point)
        return curvature._replace(matrix=(matrix + matrix.T) / 2, flat=flat)


def _noise(point: TreesPoint) -> float:
    """A sampled gradient's noise, in units of its curvature, is about the worst tree's error."""
    sampled = [state.answer for state in point.states if state.answer.num_particles]
    return max((answer.standard_error for answer in sampled), default=0.0)
