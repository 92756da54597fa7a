"""The windows' answer on a tree: its value and slopes with their errors, and its ancestors."""

import numpy as np

from jaxsmc.solvers.interface import TreeAnswer, TreeQuery
from jaxsmc.solvers.windows.refinement import combined_error
from jaxsmc.solvers.windows.trees.expansion import expand

_STEEPEST = 3  # the power of a length with which the missing terms grow


def solve_tree(query: TreeQuery, *, ancestors: bool = False) -> TreeAnswer:
    first, sums, problems = expand(query, ancestors=ancestors)
    parents, leaving = query.sites.parents[1:], first.bench.around.frozen.sum(1)
    # What is missed on a branch also depends on the lengths of those that meet it.
    at_nodes = np.array(sums.missed)
    np.add.at(at_nodes.T, parents, at_nodes.T[1:].copy())
    nearby = combined_error(*(at_nodes[:, 1:] + at_nodes[:, parents]))
    precision = max(np.finfo(first.bench.tables.rates.dtype).eps, first.bench.tail)
    rounding = 100 * precision * (np.abs(sums.slopes) + leaving)
    gradient_error = np.append(0.0, _STEEPEST * nearby / first.spans[1:] + rounding[1:])
    sums.slopes[0] = leaving[0] = 0.0
    probabilities = None
    if sums.marginals is not None:
        probabilities = sums.marginals[:, first.bench.layout.places].clip(0) * query.sites.allowed
        probabilities /= probabilities.sum(2, keepdims=True)
    return TreeAnswer(
        sums.value, sums.error, sums.slopes, gradient_error, leaving, "windows", 0, problems,
        probabilities,
    )  # fmt: skip
