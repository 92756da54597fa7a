"""The one place that chooses a solver for pairs. The sampler is imported only when it runs."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from jaxsmc.errors import InputError, SamplerError
from jaxsmc.models.base import Model
from jaxsmc.paths.pair import Pair
from jaxsmc.solvers.chains import SumOfChains, separate_models
from jaxsmc.solvers.options import Options
from jaxsmc.solvers.saturation import describe_saturation
from jaxsmc.solvers.seam import (
    BatchFunction,
    Function,
    Held,
    Query,
    Round,
    Rounds,
    SiteValues,
    Solution,
    Unsettled,
)
from jaxsmc.solvers.validity import NOT_SAMPLED
from jaxsmc.solvers.windows.solution import WindowSolution, describe_unsettled
from jaxsmc.solvers.windows.table import why_not

_BRIEF_JUMPS = 2e7
_BRIEF_PARTICLES = (2**11, 2**17)
_Result = TypeVar("_Result")


def takes_windows(model: Model, options: Options) -> bool:
    """Whether windows go first. Asked for by name, they must apply."""
    if not options.tries_windows:
        return False
    reason = why_not(model)
    if reason and options.method == "windows":
        raise InputError(f"{reason}; use method='auto' or 'smc' for this model.")
    return reason is None


def solve(query: Query, task: Callable[[Solution], _Result]) -> _Result:
    """Give ``task`` a solution. If that gives up midway, the task is run again on another."""
    models = separate_models(query.model, query.pair)
    if takes_windows(models[0] if models else query.model, query.options):
        try:
            return task(SumOfChains(query, WindowSolution) if models else WindowSolution(query))
        except Unsettled:
            query = _bounded(query)
    from jaxsmc.solvers.smc.solution import SampledSolution

    return task(SampledSolution(query))


def _bounded(query: Query) -> Query:
    """One pair of many must not hold up the rest."""
    if query.seat.shared is None:
        return query
    if cause := describe_saturation(query.pair, errors=6):
        raise SamplerError(f"{cause}; check the alignment, or run it alone.")
    options = dataclasses.replace(query.options, max_particles=brief_budget(query.pair))
    return query._replace(options=options)


def brief_budget(pair: Pair) -> int:
    """Particles for some seconds of work."""
    affordable = int(_BRIEF_JUMPS / (1 + pair.mutated.sum()))
    return min(max(affordable, _BRIEF_PARTICLES[0]), _BRIEF_PARTICLES[1])


def by_site(query: Query, time: float) -> tuple[SiteValues, list[str]]:
    """Each site's values, which only windows give, and warnings. May raise ``Unreachable``."""
    if reason := why_not(query.model):
        raise InputError(f"{reason}; for this model, count the events of sample_paths.")
    from jaxsmc.solvers.windows.sites import site_values

    values, tolerance = site_values(query, time), query.options.tolerance
    if values.error <= tolerance:
        return values, []
    problem = f"{describe_unsettled(values.error, tolerance)}; count the events of sample_paths."
    if values.error == np.inf:
        raise SamplerError(problem)
    return values, [problem]


def function(query: Query, max_time: float) -> tuple[Function, list[str]]:
    """A differentiable function up to ``max_time``, and warnings. May raise ``Unreachable``."""
    if query.options.num_particles is None:
        batch, problems = batch_function([query], [max_time])
        only: Any = np.zeros(1, np.int32)

        def of_windows(words: Any, time: Any, model: Model) -> Any:
            return batch(words, time[None], model, only)[0], NOT_SAMPLED

        return of_windows, problems
    from jaxsmc.solvers.smc.differentiable import sampled_function

    return sampled_function(query, max_time)


def batch_function(
    queries: Sequence[Query], max_times: Sequence[float]
) -> tuple[BatchFunction, list[str]]:
    """The same for pairs that share a model and options: windows, unless particles are counted."""
    model, options = queries[0].model, queries[0].options
    if options.num_particles is not None:
        from jaxsmc.solvers.smc.batch import sampled_batch_function

        return sampled_batch_function(queries, max_times)
    if not takes_windows(model, options):
        cause = why_not(model) if options.tries_windows else "These options are the sampler's"
        raise InputError(f"{cause}; give num_particles.")
    from jaxsmc.solvers.windows.function import window_function

    return window_function(queries, max_times)


def hold(queries: Sequence[Query], times: np.ndarray) -> Held:
    """Windows for pairs that share a model, each near its time."""
    from jaxsmc.solvers.windows.held import HeldWindows

    return HeldWindows(queries, times)


def window_rounds(queries: Sequence[Query], times: np.ndarray) -> Rounds:
    """On the windows that suit these times. They may raise ``Unsettled``."""
    from jaxsmc.solvers.windows.rounds import WindowRounds

    return WindowRounds(queries, times)


def sampled_rounds(queries: dict[int, Query], num_paths: int) -> Rounds:
    """Each draws new paths. An error names a pair by its number."""
    from jaxsmc.solvers.smc.path_statistics import sampled_round

    turns = itertools.count()

    def next_round(model: Model, times: np.ndarray) -> Round:
        turn = next(turns)
        current = {
            number: query._replace(model=model, key=np.append(query.key, (turn, number)))
            for number, query in queries.items()
        }
        return sampled_round(current, times.tolist(), num_paths)

    return next_round
