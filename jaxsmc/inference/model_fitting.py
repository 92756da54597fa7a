"""Fits a model's parameters, and each pair's time, to many pairs.

Each round samples paths under the current values, then maximises the likelihood that those paths
imply for nearby values (Monte Carlo maximum likelihood). The optimiser sees a smooth, noise-free
function, so any will do. Rounds end when one barely moves.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float
from tqdm import trange

from jaxsmc.errors import InputError
from jaxsmc.inference.batches import map_pairs, usable_pair
from jaxsmc.inference.checks import Options, check_count, check_positive, host_random, report
from jaxsmc.inference.parameters import Coordinates, detached, profile_information
from jaxsmc.inference.path_sampling import draw_paths
from jaxsmc.inference.problems import prepare
from jaxsmc.inference.time_fitting import first_guess
from jaxsmc.models.base import Model, check_model
from jaxsmc.solvers.smc.engine import new_seed
from jaxsmc.solvers.smc.path_statistics import Statistics, log_densities, pool, summarise

_MOST_FOR_ERRORS = 64  # parameters
_Point = tuple[Array, Array]  # the parameters' coordinates, and log(T / the starting T)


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


class _Pair(NamedTuple):
    x: Any
    y: Any
    time: float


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
    random, coordinates = host_random(key), Coordinates(model, free, fit_times=times is None)
    sequences = [usable_pair(pair) for pair in pairs]
    all_times, limits = _starting_times(model, sequences, times)
    used = np.flatnonzero(all_times)
    start, ceilings = all_times[used], np.log(limits[used] / all_times[used])

    def values_at(point: _Point) -> tuple[Model, Array]:
        steps = jnp.minimum(point[1], ceilings) if times is None else 0.0
        return coordinates.model(point[0]), jnp.exp(steps) * start

    def densities(point: _Point, statistics: Statistics) -> Array:
        return log_densities(*values_at(point), statistics, num_paths)

    optimizer = optax.with_extra_args_support(optimizer or optax.lbfgs())
    improve = jax.jit(functools.partial(_improve, densities, optimizer, num_steps))
    point: Any = (np.zeros(coordinates.size), np.zeros(len(used)))
    state, fitted, totals = None, start, []
    problems = ["The fit has not converged; raise max_rounds."]
    # What sampling noise alone lets a round gain, in nats.
    noise = 0.02 + (coordinates.size + len(used)) / num_paths
    for _ in trange(max_rounds, unit="round", disable=not progress):
        current = [_Pair(*sequences[i], time) for i, time in zip(used, fitted, strict=True)]
        statistics, total, doubts = _sample(new_seed(random), model, current, used, num_paths)
        totals.append(total)
        with jax.enable_x64():  # Line searches and Hessians need the digits.
            origin = point
            point, state, gain = improve(point, state or optimizer.init(point), statistics)
            model, fitted, gain = detached((*values_at(point), gain))
        if not np.isfinite(gain):
            raise InputError("The optimiser diverged; lower its learning rate, or use the default.")
        if abs(gain) < noise:
            problems = []
            break

    with jax.enable_x64():
        errors = None
        if 0 < coordinates.size <= _MOST_FOR_ERRORS:
            errors, settled = _errors(coordinates, densities, point, origin, statistics)
            if not settled and not problems:
                problems.append("The optimiser stopped short of the maximum; raise num_steps.")
        parameters = {name: np.asarray(v)[()] for name, v in coordinates.values(point[0]).items()}
    if times is None and np.any(fitted > 0.999 * limits[used]):
        problems.append("Some pairs are saturated, and their times are only lower limits.")
    all_times[used] = fitted
    return ModelFit(
        model, parameters, errors, all_times, np.array(totals), report(problems + doubts)
    )


def _starting_times(
    model: Model, sequences: list[tuple[Any, Any]], times: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Each pair's time, and the longest that it may get."""
    if not sequences:
        raise InputError("pairs is empty; give at least one (x, y).")
    if times is not None:
        if np.shape(times) not in ((), (len(sequences),)):
            raise InputError(
                f"times must be one number, or one for each of {len(sequences)} pairs."
            )
        given = np.broadcast_to(times, len(sequences))
        known = np.array([check_positive("A time", time) for time in given])
        return known, known
    guesses = np.empty((2, len(sequences)))
    for index, (x, y) in enumerate(sequences):
        try:
            problem = prepare(model, x, y)
            guesses[:, index] = first_guess(problem)
        except InputError as error:
            raise InputError(f"Pair {index}: {error}") from None
        guesses[0, index] *= problem.pair.mutated.any()
    if not guesses[0].any():
        raise InputError("No pair has a mutation, so there is nothing to fit.")
    return guesses[0], guesses[1]


def _sample(
    key: Any, model: Model, pairs: list[_Pair], numbers: np.ndarray, num_paths: int
) -> tuple[Statistics, float, list[str]]:
    """All pairs' statistics, their total log likelihood, and any doubts about them."""
    options = Options(tolerance=0.2)

    def of_pair(key: Any, pair: _Pair) -> tuple[Statistics, float, list[str]]:
        problem = prepare(model, pair.x, pair.y)
        paths = draw_paths(host_random(key), problem, float(pair.time), num_paths, options)
        return summarise(problem, paths.jumps), paths.log_likelihood, paths.problems

    results = []
    for number, outcome in zip(numbers, map_pairs(of_pair, key, pairs), strict=True):
        if outcome.result is None:
            raise InputError(f"Pair {number}: {outcome.status}")
        results.append(outcome.result)
    parts, values, doubts = zip(*results, strict=True)
    statistics = pool(parts, num_paths, len(model.alphabet))
    return statistics, sum(values), [doubt for found in doubts for doubt in found]


def _loss(densities: Float[Array, "pair path"], sampled_at: Float[Array, "pair path"]) -> Array:
    """The fall in log likelihood since the paths were drawn."""
    return -jnp.sum(jax.nn.logsumexp(densities - sampled_at, axis=1) - np.log(densities.shape[1]))


def _improve(
    densities: Callable[[_Point, Statistics], Array],
    optimizer: optax.GradientTransformationExtraArgs,
    num_steps: int,
    point: _Point,
    state: Any,
    statistics: Statistics,
) -> tuple[_Point, Any, Array]:
    sampled_at = densities(point, statistics)

    def mean_loss(point: _Point) -> Array:
        return _loss(densities(point, statistics), sampled_at) / len(sampled_at)

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, point, state, _ = carry
        value, gradient = jax.value_and_grad(mean_loss)(point)
        updates, state = optimizer.update(
            gradient, state, point, value=value, grad=gradient, value_fn=mean_loss
        )
        return count + 1, optax.apply_updates(point, updates), state, optax.tree.norm(gradient)

    _, point, state, _ = jax.lax.while_loop(
        lambda carry: (carry[0] < num_steps) & (carry[3] > 1e-3 / len(sampled_at) ** 0.5),
        step,
        (0, point, state, jnp.inf),
    )
    return point, state, -mean_loss(point) * len(sampled_at)


def _errors(
    coordinates: Coordinates,
    densities: Callable[[_Point, Statistics], Array],
    point: _Point,
    origin: _Point,
    statistics: Statistics,
) -> tuple[dict[str, Any], bool]:
    """The standard errors, and whether a Newton step would gain next to nothing."""

    @jax.jit
    def curvature(point: _Point, origin: _Point, statistics: Statistics) -> tuple[Array, Array]:
        sampled_at = densities(origin, statistics)
        return profile_information(lambda *at: _loss(densities(at, statistics), sampled_at), *point)

    information, slope = jax.device_get(curvature(point, origin, statistics))
    gain = slope @ np.linalg.pinv(information, 1e-7) @ slope / 2
    return coordinates.standard_errors(point[0], information), bool(abs(gain) < 0.1)
