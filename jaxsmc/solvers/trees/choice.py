"""The one place that chooses a solver for a tree."""

import importlib
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from jaxsmc.errors import InputError, SamplerError
from jaxsmc.solvers.seam import Unsettled
from jaxsmc.solvers.trees.seam import (
    TreeAnswer,
    TreeFunction,
    TreePaths,
    TreeProblem,
    TreeSolver,
)

_MODULES = {
    "exact": "jaxsmc.solvers.trees.exact",
    "smc": "jaxsmc.solvers.smc.trees.solution",
    "windows": "jaxsmc.solvers.windows.trees.solution",
}
_Result = TypeVar("_Result")


def solve(
    random: np.random.Generator, problem: TreeProblem, method: str, *, ancestors: bool = False
) -> TreeAnswer:
    """The answer of the first solver that settles."""
    problem = problem._replace(by_name=method != "auto")
    return _first(problem, method, lambda side: side.solve(random, problem, ancestors=ancestors))


def function(random: np.random.Generator, problem: TreeProblem, method: str) -> TreeFunction:
    """The differentiable function of the first solver that settles."""
    problem = problem._replace(by_name=method != "auto")
    return _first(problem, method, lambda side: side.function(random, problem))


def sample(random: np.random.Generator, problem: TreeProblem, num_paths: int) -> TreePaths:
    """Histories, which only particles have."""
    return _solver("smc").sample(random, problem, num_paths)


def _first(problem: TreeProblem, method: str, ask: Callable[[TreeSolver], _Result]) -> _Result:
    for name in _candidates(problem, method):
        try:
            return ask(_solver(name))
        except Unsettled as error:
            reason = str(error)
    raise SamplerError(f"{reason} Use method='smc'.")


def _candidates(problem: TreeProblem, method: str) -> list[str]:
    """Windows where they apply and settle, else particles, which a sampler's option selects."""
    if method not in ("auto", *_MODULES):
        raise InputError(f"method is {method!r}; on a tree, choose one of {('auto', *_MODULES)}.")
    samples = problem.num_particles is not None or problem.max_particles is not None
    if samples and method not in ("auto", "smc"):
        raise InputError(f"method={method!r} has no particles; leave their number out.")
    if method != "auto":
        return [method]
    return ["smc"] if samples else ["windows", "smc"]


def _solver(name: str) -> Any:
    return importlib.import_module(_MODULES[name])
