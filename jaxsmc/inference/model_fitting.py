"""Fits a model's parameters, and each pair's time, to many pairs."""

import dataclasses
import functools
import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from jaxsmc.backend.scheduler import Scheduler
from jaxsmc.checks import check_count, check_positive, check_time, refuses_unknown_keywords
from jaxsmc.data.pair import describe_saturation
from jaxsmc.display import short_repr
from jaxsmc.errors import InputError, naming_pair, report
from jaxsmc.inference.batches import usable_pair
from jaxsmc.inference.fitting.pair_methods import FitSettings, fit_pairs
from jaxsmc.inference.fitting.pair_objective import PairsObjective
from jaxsmc.inference.frozen_times import FrozenPair
from jaxsmc.inference.queries import pair_query, run_context
from jaxsmc.inference.time_fitting import far_peak
from jaxsmc.models.base import Model, check_model
from jaxsmc.optimize.parameters import Coordinates
from jaxsmc.solvers import dispatch
from jaxsmc.solvers.interface import PairQuery, RunContext, Solution
from jaxsmc.solvers.options import Options

if TYPE_CHECKING:
    import optax

_METHODS = ("auto", "windows", "smc")
_AT_LIMIT = 0.999  # of the longest time, which a time at that limit misses only by rounding


@dataclasses.dataclass(frozen=True)
class ModelFit:
    """Maximum-likelihood parameters and times.

    Attributes
    ----------
    model, parameters
        The fitted model, and its free parameters by name.
    standard_errors
        By name, from the observed information with the times profiled out, and with any penalty
        as a prior. They are inf for what the data cannot determine, and for a parameter at a
        bound, which the status names. With more than 64 free numbers they are None, but a k-mer
        table has approximate ones, for each rate with all else known.
    times
        One for each pair. A fitted time is 0 for an unchanged pair, and inf for a saturated one,
        which is left out.
    log_likelihoods
        The total at the start of each round.
    status
        ``"ok"``, or the text of the warnings.
    log_likelihood, standard_error
        The total at the end, without the penalty, and its numerical error.
    method
        ``"windows"`` or ``"smc"``.
    """

    model: Model = dataclasses.field(repr=False)
    parameters: dict[str, Any]
    standard_errors: dict[str, Any] | None
    times: Float[np.ndarray, "pair"] = dataclasses.field(repr=False)
    log_likelihoods: Float[np.ndarray, "round"] = dataclasses.field(repr=False)
    status: str
    # The defaults are for results that were stored without these.
    log_likelihood: float = math.nan
    standard_error: float = math.nan
    method: str = "smc"

    __repr__ = short_repr


@refuses_unknown_keywords()
def fit_model(
    key: Any,
    model: Model,
    pairs: Iterable[Any],
    *,
    times: Any = None,
    free: Sequence[str] | None = None,
    penalty: float = 0.0,
    tolerance: float = 0.05,
    method: str = "auto",
    optimizer: "optax.GradientTransformation | None" = None,
    num_steps: int = 200,
    max_rounds: int = 20,
    num_paths: int | None = None,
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
    penalty
        Half of this is taken off for the square of each free number's distance from its start, in
        logarithms for positive ones. A whole k-mer table needs about 1: a prior that holds each
        rate within a factor of e.
    tolerance
        The error of a typical pair's log likelihood, in nats.
    method
        ``"auto"`` takes ``"windows"`` where they apply and settle, and else ``"smc"``.
    optimizer
        Any optax optimiser, in place of Newton's method or L-BFGS. It works on the logarithms of
        times and of positive parameters, and on the mean loss for a pair.
    num_steps, max_rounds
        The most optimiser steps in a round, and the most rounds.
    num_paths
        Asks for the sampler, with so many paths for each pair in each round; it has 128 by default.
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
    check_count("num_steps", num_steps, 1)
    check_count("max_rounds", max_rounds, 1)
    penalty = check_time(penalty, "penalty")
    options, context = _options(tolerance, method, num_paths), run_context(key)
    queries = _queries(context, model, pairs, options)
    coordinates = Coordinates(model, free, fit_times=times is None, penalty=penalty)
    all_times, all_limits = _starting_times(queries, times)
    details = (times, coordinates.names, penalty, options, num_steps, max_rounds, num_paths)
    context.scheduler.agree(context.key, model, [query.pair for query in queries], details)

    used = np.flatnonzero((all_times > 0) & (all_times < math.inf))
    if not len(used):
        raise InputError("No pair has a mutation and is not saturated, so there is nothing to fit.")
    limits = all_limits[used] if times is None else None
    chosen = {index: queries[index] for index in used.tolist()}
    settings = FitSettings(optimizer, num_steps, max_rounds, num_paths, progress)
    objective = PairsObjective(chosen, coordinates, limits)
    fitted = fit_pairs(objective, all_times[used], settings)
    problems = fitted.problems
    if limits is not None:
        problems += _describe_far_peaks(objective.queries_at(fitted.vector), fitted.times)
    if count := np.count_nonzero(all_times == math.inf):
        problems.append(
            f"{count} of the pairs are saturated, and were left out; their time is inf."
        )
    if limits is not None and np.any(fitted.times > _AT_LIMIT * limits):
        problems.append("Some pairs are saturated, and their times are only lower limits.")
    all_times[used] = fitted.times
    return ModelFit(
        model=coordinates.model(fitted.vector),
        parameters=coordinates.values(fitted.vector),
        standard_errors=fitted.standard_errors if coordinates.size else None,
        times=all_times,
        log_likelihoods=np.array(fitted.history),
        status=report(problems),
        log_likelihood=float(fitted.log_likelihood),
        standard_error=fitted.error,
        method=fitted.method,
    )


def _options(tolerance: float, method: str, num_paths: int | None) -> Options:
    options = Options(tolerance=tolerance, method=method)
    if method not in _METHODS:
        raise InputError(f"method={method!r} cannot fit a model; choose one of {_METHODS}.")
    if num_paths is None:
        return options
    check_count("num_paths", num_paths, 8)
    if method == "windows":
        raise InputError("method='windows' has no paths; leave out num_paths, or use 'smc'.")
    return dataclasses.replace(options, method="smc")


def _queries(
    context: RunContext, model: Model, pairs: Iterable[Any], options: Options
) -> list[PairQuery]:
    queries, own = [], context._replace(scheduler=Scheduler())
    for index, pair in enumerate(pairs):
        with naming_pair(index):
            query = pair_query(own, model, *usable_pair(pair), options)
        queries.append(query.on(context.scheduler))
    if not queries:
        raise InputError("pairs is empty; give at least one (x, y).")
    return queries


def _starting_times(queries: list[PairQuery], times: Any) -> tuple[np.ndarray, np.ndarray]:
    """Each pair's time, and the longest that it may get."""
    if times is not None:
        if np.shape(times) not in ((), (len(queries),)):
            raise InputError(f"times must be one number, or one for each of {len(queries)} pairs.")
        given = np.broadcast_to(times, len(queries))
        known = np.array([check_positive("A time", time) for time in given])
        return known, known
    guesses, tables = np.zeros((2, len(queries))), dispatch.RateTableCache()
    for index, query in enumerate(queries):
        if describe_saturation(query.pair):
            guesses[:, index] = math.inf
        elif query.pair.mutated.any():
            with naming_pair(index):
                guesses[:, index] = dispatch.solve_pair(query, _guess_and_limit, tables)
    return guesses[0], guesses[1]


def _guess_and_limit(solution: Solution) -> tuple[float, float]:
    frozen = FrozenPair.of(solution)
    return far_peak(solution, frozen, frozen.guess) or frozen.guess, frozen.limit


def _describe_far_peaks(queries: list[PairQuery], times: np.ndarray) -> list[str]:
    """The times only climb their nearest peaks, and the fitted model may have raised others."""

    def is_elsewhere(time: float, solution: Solution) -> bool:
        return far_peak(solution, FrozenPair.of(solution), time) is not None

    tables = dispatch.RateTableCache()
    count = sum(
        dispatch.solve_pair(query, functools.partial(is_elsewhere, time), tables)
        for query, time in zip(queries, times.tolist(), strict=True)
    )
    if not count:
        return []
    return [f"{count} of the pairs fit better at quite another time; fit again from this model."]
