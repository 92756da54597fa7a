"""Fits a model's parameters, and each pair's time, to many pairs."""

import dataclasses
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
from jaxsmc.inference.fitting.routes import Effort, fit
from jaxsmc.inference.fitting.task import Task
from jaxsmc.inference.parameters import Coordinates
from jaxsmc.inference.queries import (
    pair_query,
    run_context,
)
from jaxsmc.inference.time_fitting import first_guess
from jaxsmc.models.base import Model, check_model
from jaxsmc.solvers import dispatch
from jaxsmc.solvers.interface import PairQuery, RunContext
from jaxsmc.solvers.options import Options

if TYPE_CHECKING:
    import optax

_METHODS = ("auto", "windows", "smc")


@dataclasses.dataclass(frozen=True)
class ModelFit:
    """Maximum-likelihood parameters and times.

    Attributes
    ----------
    model, parameters
        The fitted model, and its free parameters by name.
    standard_errors
        By name, from the observed information with the times profiled out, and with any penalty
        as a prior. They are inf for what the data cannot determine. With more than 64 free numbers
        they are None, but a k-mer table has approximate ones, for each rate with all else known.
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
    for name, value in (("num_steps", num_steps), ("max_rounds", max_rounds)):
        check_count(name, value, 1)
    if method not in _METHODS:
        raise InputError(f"method is {method!r}; choose one of {_METHODS}.")
    if num_paths is not None:
        check_count("num_paths", num_paths, 8)
        if method == "windows":
            raise InputError("method='windows' has no paths; leave out num_paths, or use 'smc'.")
    options = Options(tolerance=tolerance, method="smc" if num_paths else method)
    context, coordinates = run_context(key), Coordinates(model, free, fit_times=times is None)
    queries, penalty = _queries(context, model, pairs, options), check_time(penalty, "penalty")
    all_times, limits = _starting_times(queries, times)
    settings = (times, coordinates.sizes, penalty, options, num_steps, max_rounds, num_paths)
    context.scheduler.agree(context.key, model, [query.pair for query in queries], settings)

    used = np.flatnonzero((all_times > 0) & (all_times < math.inf))
    if not len(used):
        raise InputError("No pair has a mutation and is not saturated, so there is nothing to fit.")
    chosen = {index: queries[index] for index in used.tolist()}
    ceilings = limits[used] if times is None else None
    task = Task(chosen, coordinates, all_times[used], ceilings, penalty, max_rounds, progress)
    found, answered = fit(task, Effort(optimizer, num_steps, num_paths))
    problems = found.problems
    if count := len(all_times) - np.count_nonzero(all_times < math.inf):
        problems.append(
            f"{count} of the pairs are saturated, and were left out; their time is inf."
        )
    if ceilings is not None and np.any(found.times > 0.999 * ceilings):
        problems.append("Some pairs are saturated, and their times are only lower limits.")
    all_times[used] = found.times
    return ModelFit(
        model=task.model(found.vector),
        parameters={
            name: np.asarray(v)[()] for name, v in coordinates.values(found.vector).items()
        },
        standard_errors=found.standard_errors if coordinates.size else None,
        times=all_times,
        log_likelihoods=np.array(found.totals),
        status=report(problems),
        log_likelihood=float(found.log_likelihood),
        standard_error=found.error,
        method=answered,
    )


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
        if describe_saturation(query.pair, errors=2):
            guesses[:, index] = math.inf
        elif query.pair.mutated.any():
            with naming_pair(index):
                guesses[:, index] = dispatch.solve_pair(query, first_guess, tables)
    return guesses[0], guesses[1]
