"""The one place that chooses a solver for pairs. A solver is imported only when it runs."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from jaxsmc.solvers.seam import Function, Query, Round, Solution

_Result = TypeVar("_Result")


def solve(query: Query, task: Callable[[Solution], _Result]) -> _Result:
    """Give ``task`` a solution. If that gives up midway, the task may be run again on another."""
    from jaxsmc.solvers.smc.solution import SampledSolution

    return task(SampledSolution(query))


def function(query: Query, max_time: float) -> tuple[Function, list[str]]:
    """A differentiable function up to ``max_time``, and warnings. May raise ``Unreachable``."""
    from jaxsmc.solvers.smc.differentiable import sampled_function

    return sampled_function(query, max_time)


def fitting_round(queries: dict[int, Query], times: Sequence[float], num_paths: int) -> Round:
    """Solve pairs that share a model, each at its time. An error names a pair by its number."""
    from jaxsmc.solvers.smc.path_statistics import sampled_round

    return sampled_round(queries, times, num_paths)
