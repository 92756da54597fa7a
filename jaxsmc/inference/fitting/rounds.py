"""Fitting in rounds, for any number of parameters, any solver and any optimiser.

Each round solves the pairs under the current values, then maximises the likelihood that those
solutions imply for nearby values. The optimiser sees a smooth, noise-free function, so any will
do. Rounds end when one barely moves.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array
from tqdm import trange

from jaxsmc.errors import InputError
from jaxsmc.inference.fitting.task import NOT_CONVERGED, Found, Task, Vector
from jaxsmc.inference.parameters import MOST_FOR_ERRORS, detached
from jaxsmc.models.base import Model
from jaxsmc.solvers.interface import Nearby, Rounds

_ENOUGH = (0.02, 5e-5)  # nats in a round: in all, and for each number, a hundredth of its error
_Point = tuple[Array, Array]  # the parameters' coordinates, and log(T / the starting T)
_Loss = Callable[[Any], Array]  # of a point


def fit_in_rounds(
    task: Task,
    rounds: Rounds,
    vector: Vector,
    optimizer: optax.GradientTransformation | None,
    num_steps: int,
) -> Found:
    """From ``vector``. There are standard errors only if the rounds have the true curvature."""
    coordinates = task.coordinates

    def values_at(point: _Point) -> tuple[Model, Array]:
        steps: Array | float = 0.0
        if task.limits is not None:
            steps = jnp.minimum(point[1], np.log(task.limits / task.start))
        return coordinates.model(point[0]), jnp.exp(steps) * task.start

    def loss_from(origin: _Point, nearby: Nearby) -> _Loss:
        """The fall in penalised log likelihood since the pairs were solved."""
        change, cost = nearby.around(*values_at(origin)), task.cost(origin[0])
        return lambda point: task.cost(point[0]) - cost - change(*values_at(point))

    chosen = optax.with_extra_args_support(optimizer or optax.lbfgs())
    improve = jax.jit(functools.partial(_improve, loss_from, chosen, num_steps))
    point: Any = (vector, np.zeros(len(task.start)))
    model, times, state, totals, problems = (
        task.model(vector),
        task.start,
        None,
        [],
        [NOT_CONVERGED],
    )
    for _ in trange(task.max_rounds, unit="round", disable=not task.progress):
        nearby, total, noise, doubts = rounds(model, times)
        totals.append(total)
        with jax.enable_x64():  # Line searches and Hessians need the digits.
            origin = point
            point, state, gain = improve(point, state or chosen.init(point), nearby)
            model, times, gain = detached((*values_at(point), gain))
            point = detached(point)
        if not np.isfinite(gain):
            raise InputError("The optimiser diverged; lower its learning rate, or use the default.")
        if abs(gain) < _ENOUGH[0] + max(noise, _ENOUGH[1]) * (coordinates.size + len(times)):
            problems = []
            break

    errors = None
    if noise and 0 < coordinates.size <= MOST_FOR_ERRORS:
        curvature = jax.jit(lambda at, *start: _profile_information(loss_from(*start), *at))
        with jax.enable_x64():
            information, slope = jax.device_get(curvature(point, origin, nearby))
        information = information[np.ix_(coordinates.live, coordinates.live)]
        errors = coordinates.standard_errors(point[0], information)
        problems = problems or check_peak(slope[coordinates.live], information, 1e-7)
    total += float(gain + task.cost(point[0]) - task.cost(origin[0]))
    return Found(point[0], times, totals, total, math.nan, errors, problems + doubts)


def check_peak(slope: Vector, information: np.ndarray, flat: float) -> list[str]:
    """A Newton step should gain next to nothing."""
    gain = slope @ np.linalg.pinv(information, flat) @ slope / 2
    return ["The optimiser stopped short of the maximum; raise num_steps."] * bool(abs(gain) >= 0.1)


def _improve(
    loss_from: Callable[[_Point, Nearby], _Loss],
    optimizer: optax.GradientTransformationExtraArgs,
    num_steps: int,
    point: _Point,
    state: Any,
    nearby: Nearby,
) -> tuple[_Point, Any, Array]:
    loss, num_pairs = loss_from(point, nearby), len(point[1])

    def mean_loss(point: _Point) -> Array:
        return loss(point) / num_pairs

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, point, state, _ = carry
        value, gradient = jax.value_and_grad(mean_loss)(point)
        updates, state = optimizer.update(
            gradient, state, point, value=value, grad=gradient, value_fn=mean_loss
        )
        return count + 1, optax.apply_updates(point, updates), state, optax.tree.norm(gradient)

    _, point, state, _ = jax.lax.while_loop(
        lambda carry: (carry[0] < num_steps) & (carry[3] > 1e-3 / num_pairs**0.5),
        step,
        (0, point, state, jnp.inf),
    )
    return point, state, -mean_loss(point) * num_pairs


def _profile_information(loss: _Loss, vector: Array, log_times: Array) -> tuple[Array, Array]:
    """The Hessian and gradient in the parameters, with each pair's time at its best.

    Times do not interact, so one product gives their diagonal Hessian.
    """
    gradients = jax.grad(lambda *point: loss(point), (0, 1))
    own, mixed = jax.jacfwd(gradients)(vector, log_times)
    (slope, time_slopes), (_, diagonal) = jax.jvp(
        lambda log_times: gradients(vector, log_times), (log_times,), (jnp.ones_like(log_times),)
    )
    response = jnp.where(diagonal[:, None] > 0, mixed / diagonal[:, None], 0.0)
    return own - mixed.T @ response, slope - time_slopes @ response
