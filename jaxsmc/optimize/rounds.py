"""Fitting in rounds, for large tables, a user's optimiser, and sampled paths.

Each round solves the pairs under the current values, then maximises the likelihood that those
solutions imply for nearby values. The optimiser sees a smooth, noise-free function, so any will
do. Rounds end when one barely moves.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float
from tqdm import trange

from jaxsmc.errors import InputError
from jaxsmc.models.base import Model
from jaxsmc.optimize.objective import Information, ProfilePoint, ProfileSlope
from jaxsmc.optimize.parameters import Coordinates, Vector, detached
from jaxsmc.optimize.peak import (
    MOST_FOR_ERRORS,
    NEAR_PEAK,
    NOISE_MARGIN,
    STOPPED_SHORT,
    Peak,
    check_peak,
)

Times = Float[np.ndarray, "pair"]

_NEGLIGIBLE = 0.02  # nats in a round
_NEGLIGIBLE_EACH = 5e-5  # more nats for each number: a move of a hundredth of its standard error
_LEAST_GRADIENT = 1e-3  # of the total loss, per square root of a pair: a round's optimiser stops
_FULL_STEPS = 200  # of L-BFGS, which then has all that a round offers
_FLAT = 1e-7  # The information comes from exact derivatives in float64.


class _Position(NamedTuple):
    vector: Any  # the parameters' coordinates
    log_times: Any  # each as a ratio to its start


_Loss = Callable[[_Position], Array]


class RoundsResult(NamedTuple):
    """Where the rounds ended."""

    vector: Vector
    times: Times
    history: list[float]  # the log likelihood at the start of each round
    log_likelihood: float  # at the end, as the last round implies it
    converged: bool
    problems: list[str]  # the last round's, and whether too many numbers to examine stopped short
    peak: Peak | None  # if it was asked for


def maximize_in_rounds(
    solve_round: Callable[[Model, Times], Any],
    coordinates: Coordinates,
    vector: Vector,
    times: Times,
    *,
    limits: Times | None,
    optimizer: optax.GradientTransformation | None,
    num_steps: int,
    max_rounds: int,
    examine: bool,
    progress: bool = False,
) -> RoundsResult:
    """Climb from ``vector`` and ``times``, which are known if they have no ``limits``.

    ``solve_round`` returns four things: a pytree whose ``around(model, times)`` gives the change in
    the log likelihood as a pure function of other values; the log likelihood; the nats that each
    free number can gain from noise alone; and warnings. Only if that function has the true
    curvature is it right to ``examine`` its peak.
    """
    start_times = times

    def values_at(position: _Position) -> tuple[Model, Array]:
        steps: Array | float = 0.0
        if limits is not None:
            steps = jnp.minimum(position.log_times, np.log(limits / start_times))
        return coordinates.model(position.vector), jnp.exp(steps) * start_times

    def loss_from(origin: _Position, nearby: Any) -> _Loss:
        """The fall in penalised log likelihood since the pairs were solved."""
        change, cost = nearby.around(*values_at(origin)), coordinates.cost(origin.vector)
        return lambda at: coordinates.cost(at.vector) - cost - change(*values_at(at))

    chosen = optax.with_extra_args_support(optimizer or optax.lbfgs())
    improve = jax.jit(functools.partial(_improve, coordinates, loss_from, chosen, num_steps))
    position, model = _Position(vector, np.zeros(len(times))), coordinates.model(vector)
    state, history, converged = None, [], False
    for _ in trange(max_rounds, unit="round", disable=not progress):
        nearby, total, noise, problems = solve_round(model, times)
        history.append(total)
        with jax.enable_x64():  # Line searches and Hessians need the digits.
            origin = position
            position, state, gain = improve(position, state or chosen.init(position), nearby)
            model, times, gain = detached((*values_at(position), gain))
            position = detached(position)
        if not np.isfinite(gain):
            raise InputError("The optimiser diverged; lower its learning rate, or use the default.")
        num_free = coordinates.size + len(times)
        negligible = _NEGLIGIBLE + max(noise, _NEGLIGIBLE_EACH) * num_free
        converged = bool(abs(gain) < negligible)
        if converged:
            break

    stopped_short = False
    if converged and coordinates.size > MOST_FOR_ERRORS and (optimizer or num_steps < _FULL_STEPS):
        # A timid optimiser also barely moves. L-BFGS shows what the last round had to offer.
        lbfgs = optax.with_extra_args_support(optax.lbfgs())
        in_full = jax.jit(functools.partial(_improve, coordinates, loss_from, lbfgs, _FULL_STEPS))
        with jax.enable_x64():
            *_, offered = in_full(origin, lbfgs.init(origin), nearby)
            stopped_short = float(offered) - gain > NEAR_PEAK + NOISE_MARGIN * negligible
    peak = None
    if examine:
        with jax.enable_x64():
            peak = _examine(coordinates, loss_from, (origin, nearby), position)
    if stopped_short:
        problems = [STOPPED_SHORT, *problems]
    total += float(gain + coordinates.cost(position.vector) - coordinates.cost(origin.vector))
    return RoundsResult(position.vector, times, history, total, converged, problems, peak)


def _improve(
    coordinates: Coordinates,
    loss_from: Callable[[_Position, Any], _Loss],
    optimizer: optax.GradientTransformationExtraArgs,
    num_steps: int,
    position: _Position,
    state: Any,
    nearby: Any,
) -> tuple[_Position, Any, Array]:
    """One round's optimisation: the new position, the optimiser's state, and the gain."""
    loss, num_pairs = loss_from(position, nearby), len(position.log_times)

    def in_range(position: _Position) -> _Position:
        """Towards a bound, an optimiser may run on until the model overflows."""
        return position._replace(vector=jnp.clip(position.vector, *coordinates.ranges()))

    def mean_loss(position: _Position) -> Array:
        return loss(in_range(position)) / num_pairs

    def goes_on(carry: tuple[Any, ...]) -> Array:
        count, _, _, steepness = carry
        return (count < num_steps) & (steepness > _LEAST_GRADIENT / num_pairs**0.5)

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, position, state, _ = carry
        value, gradient = jax.value_and_grad(mean_loss)(position)
        updates, state = optimizer.update(
            gradient, state, position, value=value, grad=gradient, value_fn=mean_loss
        )
        return count + 1, optax.apply_updates(position, updates), state, optax.tree.norm(gradient)

    _, position, state, _ = jax.lax.while_loop(goes_on, step, (0, position, state, jnp.inf))
    return in_range(position), state, -mean_loss(position) * num_pairs


def _examine(
    coordinates: Coordinates,
    loss_from: Callable[[_Position, Any], _Loss],
    last_round: tuple[_Position, Any],
    position: _Position,
) -> Peak:
    """The check of the peak, on the likelihood that the last round implies."""
    derive = jax.jit(lambda at, last: _profile_derivatives(loss_from(*last), at))
    loss = jax.jit(lambda at, last: loss_from(*last)(at))
    value, gradient, matrix, fixed, drift = jax.device_get(derive(position, last_round))

    def probe(step: Vector) -> ProfilePoint:
        moved = _Position(position.vector + step, position.log_times + drift @ step)
        return ProfilePoint(vector=moved.vector, value=-float(loss(moved, last_round)), noise=0.0)

    live = coordinates.live(position.vector)
    slope = ProfileSlope(
        point=ProfilePoint(vector=position.vector, value=float(value), noise=0.0),
        live=live,
        gradient=np.where(np.isin(np.arange(coordinates.size), live), gradient, 0.0),
        negligible=0.0,
    )
    information = Information(live, matrix[np.ix_(live, live)], np.diag(fixed[live]), _FLAT)
    return check_peak(coordinates, slope, information, probe)


def _profile_derivatives(loss: _Loss, position: _Position) -> tuple[Array, ...]:
    """The profile's value, gradient and information; the last's diagonal at fixed times; and the
    slope of each best log time in the parameters.

    Times do not interact, so one product gives their diagonal Hessian.
    """
    vector, log_times = position
    gradients = jax.grad(lambda *both: loss(_Position(*both)), (0, 1))
    own, mixed = jax.jacfwd(gradients)(vector, log_times)
    (slope, time_slopes), (_, diagonal) = jax.jvp(
        lambda log_times: gradients(vector, log_times), (log_times,), (jnp.ones_like(log_times),)
    )
    drift = jnp.where(diagonal[:, None] > 0, -mixed / diagonal[:, None], 0.0)
    gradient = -(slope + time_slopes @ drift)
    return -loss(position), gradient, own + mixed.T @ drift, jnp.diag(own), drift
