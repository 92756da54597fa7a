"""Fits a model's parameters, and each pair's time, to many pairs.

Each round solves the pairs under the current values, then maximises the likelihood that those
solutions imply for nearby values. The optimiser sees a smooth, noise-free function, so any will
do. Rounds end when one barely moves.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float
from tqdm import trange

from jaxsmc.checks import check_count, check_positive, report
from jaxsmc.errors import InputError, naming_pair
from jaxsmc.inference.batches import usable_pair
from jaxsmc.inference.parameters import Coordinates, detached, profile_information
from jaxsmc.inference.queries import Ticket, as_ticket, ask
from jaxsmc.inference.time_search import first_guess
from jaxsmc.models.base import Model, check_model
from jaxsmc.parallel.scheduler import Scheduler
from jaxsmc.solvers.choice import fitting_round, solve
from jaxsmc.solvers.options import Options
from jaxsmc.solvers.seam import Nearby, Query

_MOST_FOR_ERRORS = 64  # parameters
_Point = tuple[Array, Array]  # the parameters' coordinates, and log(T / the starting T)
_Loss = Callable[[Any], Array]  # of a point


@dataclasses.dataclass(frozen=True)
class ModelFit:
    """Maximum-likelihood parameters and times.

    Attributes
    ----------
    model, parameters
        The fitted model, and its free parameters by name.
    standard_errors
        By name, from the observed information with the times profiled out. They are inf for what
        the data cannot determine, and None with more than 64 free numbers.
    times
        One for each pair. A fitted time is 0 for an unchanged pair.
    log_likelihoods
        The total at the start of each round.
    status
        ``"ok"``, or the text of the warnings.
    """

    model: Model = dataclasses.field(repr=False)
    parameters: dict[str, Any]
    standard_errors: dict[str, Any] | None
    times: Float[np.ndarray, "pair"] = dataclasses.field(repr=False)
    log_likelihoods: Float[np.ndarray, "round"]
    status: str


def fit_model(
    key: Any,
    model: Model,
    pairs: Iterable[Any],
    *,
    times: Any = None,
    free: Sequence[str] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    num_steps: int = 200,
    max_rounds: int = 20,
    num_paths: int = 128,
    progress: bool = False,
) -> ModelFit:
    """Maximise the sum of log p(y | x, T) over pairs, in the model's parameters and the times.

    Parameters
    ----------
    key, model
        As for ``estimate``. The model gives the starting values.
    pairs
        Tuples ``(x, y)``, or objects with ``.x`` and ``.y``.
    times
        Known times, one for all or one for each pair. By default each pair's time is fitted.
    free
        Names of the parameters to fit, such as ``["strength", "kappa"]``. By default all, except
        ``jc69``'s rate when the times are fitted.
    optimizer
        Any optax optimiser; L-BFGS by default. It works on the logarithms of times and of
        positive parameters, and on the mean loss for a pair.
    num_steps, max_rounds
        The most optimiser steps in a round, and the most rounds.
    num_paths
        Sampled for each pair in each round. More make the Monte Carlo error smaller.
    progress
        Show a bar on standard error.

    Examples
    --------
    >>> import jax, jaxsmc
    >>> x, keys = "ACGTTCGA" * 30, jax.random.split(jax.random.key(0), 8)
    >>> pairs = [(x, jaxsmc.simulate(key, jaxsmc.models.cpg(8), x, 0.05)) for key in keys]
    >>> fit = jaxsmc.fit_model(jax.random.key(1), jaxsmc.models.cpg(2), pairs)
    >>> bool(abs(fit.parameters["strength"] - 8) < 3 * fit.standard_errors["strength"])
    True
    """
    check_model(model)
    for name, value in (("num_steps", num_steps), ("max_rounds", max_rounds)):
        check_count(name, value, 1)
    check_count("num_paths", num_paths, 8)
    ticket, coordinates = as_ticket(key), Coordinates(model, free, fit_times=times is None)
    queries = _queries(ticket, model, pairs)
    all_times, limits = _starting_times(list(queries.values()), times)
    settings = (times, coordinates.sizes, num_steps, max_rounds, num_paths)
    ticket.scheduler.agree(ticket.key, model, [query.pair for query in queries.values()], settings)
    used = np.flatnonzero(all_times)
    start, ceilings = all_times[used], np.log(limits[used] / all_times[used])

    def values_at(point: _Point) -> tuple[Model, Array]:
        steps = jnp.minimum(point[1], ceilings) if times is None else 0.0
        return coordinates.model(point[0]), jnp.exp(steps) * start

    def loss_from(origin: _Point, nearby: Nearby) -> _Loss:
        """The fall in log likelihood since the pairs were solved."""
        change = nearby.around(*values_at(origin))
        return lambda point: -change(*values_at(point))

    optimizer = optax.with_extra_args_support(optimizer or optax.lbfgs())
    improve = jax.jit(functools.partial(_improve, loss_from, optimizer, num_steps))
    point: Any = (np.zeros(coordinates.size), np.zeros(len(used)))
    state, fitted, totals = None, start, []
    problems = ["The fit has not converged; raise max_rounds."]
    for number in trange(max_rounds, unit="round", disable=not progress):
        current = {
            index: queries[index]._replace(model=model, key=np.append(ticket.key, (number, index)))
            for index in used.tolist()
        }
        nearby, total, noise, doubts = fitting_round(current, fitted.tolist(), num_paths)
        totals.append(total)
        with jax.enable_x64():  # Line searches and Hessians need the digits.
            origin = point
            point, state, gain = improve(point, state or optimizer.init(point), nearby)
            model, fitted, gain = detached((*values_at(point), gain))
        if not np.isfinite(gain):
            raise InputError("The optimiser diverged; lower its learning rate, or use the default.")
        if abs(gain) < 0.02 + noise * (coordinates.size + len(used)):
            problems = []
            break

    with jax.enable_x64():
        errors = None
        if 0 < coordinates.size <= _MOST_FOR_ERRORS:
            errors, settled = _errors(coordinates, loss_from, point, origin, nearby)
            if not settled and not problems:
                problems.append("The optimiser stopped short of the maximum; raise num_steps.")
        parameters = {name: np.asarray(v)[()] for name, v in coordinates.values(point[0]).items()}
    if times is None and np.any(fitted > 0.999 * limits[used]):
        problems.append("Some pairs are saturated, and their times are only lower limits.")
    all_times[used] = fitted
    return ModelFit(
        model, parameters, errors, all_times, np.array(totals), report(problems + doubts)
    )


def _queries(ticket: Ticket, model: Model, pairs: Iterable[Any]) -> dict[int, Query]:
    queries, own, options = {}, ticket._replace(scheduler=Scheduler()), Options(tolerance=0.2)
    for index, pair in enumerate(pairs):
        with naming_pair(index):
            query = ask(own, model, *usable_pair(pair), options)
        queries[index] = query._replace(scheduler=ticket.scheduler)
    if not queries:
        raise InputError("pairs is empty; give at least one (x, y).")
    return queries


def _starting_times(queries: list[Query], times: Any) -> tuple[np.ndarray, np.ndarray]:
    """Each pair's time, and the longest that it may get."""
    if times is not None:
        if np.shape(times) not in ((), (len(queries),)):
            raise InputError(f"times must be one number, or one for each of {len(queries)} pairs.")
        given = np.broadcast_to(times, len(queries))
        known = np.array([check_positive("A time", time) for time in given])
        return known, known
    guesses = np.empty((2, len(queries)))
    for index, query in enumerate(queries):
        with naming_pair(index):
            guesses[:, index] = solve(query, first_guess)
        guesses[0, index] *= query.pair.mutated.any()
    if not guesses[0].any():
        raise InputError("No pair has a mutation, so there is nothing to fit.")
    return guesses[0], guesses[1]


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


def _errors(
    coordinates: Coordinates,
    loss_from: Callable[[_Point, Nearby], _Loss],
    point: _Point,
    origin: _Point,
    nearby: Nearby,
) -> tuple[dict[str, Any], bool]:
    """The standard errors, and whether a Newton step would gain next to nothing."""

    @jax.jit
    def curvature(point: _Point, origin: _Point, nearby: Nearby) -> tuple[Array, Array]:
        loss = loss_from(origin, nearby)
        return profile_information(lambda *at: loss(at), *point)

    information, slope = jax.device_get(curvature(point, origin, nearby))
    gain = slope @ np.linalg.pinv(information, 1e-7) @ slope / 2
    return coordinates.standard_errors(point[0], information), bool(abs(gain) < 0.1)
