"""All that the public functions ask of a solver of trees."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Array, Float, Int

from jaxsmc.backend.scheduler import Scheduler
from jaxsmc.models.base import Model
from jaxsmc.paths.tree_sites import TreeSites

TreeFunction = Callable[[Array, Float[Array, "node"], Model], Float[Array, ""]]
"""``(key, lengths, model)`` to the log likelihood: pure, and differentiable in the last two."""

BRANCH_JUMP = np.dtype(
    [
        ("particle", "i4"),
        ("node", "i4"),  # the branch's lower end
        ("remaining", "f8"),  # the share of the branch still to come
        ("site", "i4"),
        ("before", "i1"),
        ("after", "i1"),
    ]
)


class TreeProblem(NamedTuple):
    """One question. The lengths are finite, and no zero among them joins different sequences."""

    model: Model
    sites: TreeSites
    lengths: Float[np.ndarray, "node"]
    tolerance: float = 0.05
    num_particles: int | None = None
    max_particles: int | None = None
    progress: bool = False
    scheduler: Scheduler = Scheduler()  # the threads, devices and hosts that the solver may use
    by_name: bool = False  # then a solver that does not settle warns, and gives its best answer


class TreeAnswer(NamedTuple):
    """Arrays have an entry for each node's branch, and 0 for the root.

    A branch's gradient is (expected jumps) / length - ``leaving``. At length zero it is the
    derivative from the right, or NaN if the solver cannot tell.
    """

    log_likelihood: float  # conditional on what is known of the root; -inf if impossible
    standard_error: float
    gradient: Float[np.ndarray, "node"]
    gradient_error: Float[np.ndarray, "node"]
    leaving: Float[np.ndarray, "node"]  # the sequence's mean leaving rate; it only scales steps
    method: str
    num_particles: int
    problems: list[str]  # what the user must be told
    probabilities: Float[np.ndarray, "node site residue"] | None = None


class TreePaths(NamedTuple):
    """Equally weighted histories. The root and the jumps determine every ancestor."""

    roots: Int[np.ndarray, "path site"]
    jumps: np.ndarray  # of type BRANCH_JUMP, in any order
    families: Int[np.ndarray, "path"]  # a label that related paths share
    problems: list[str]


class TreeSolver(Protocol):
    """A module with these functions. They keep no state but compiled programs and caches."""

    def solve(
        self, random: np.random.Generator, problem: TreeProblem, *, ancestors: bool = False
    ) -> TreeAnswer:
        """The answer, with ``probabilities`` if ``ancestors``. May raise ``Unsettled``."""

    def function(self, random: np.random.Generator, problem: TreeProblem) -> TreeFunction:
        """A function planned for lengths and models near the problem's. May raise ``Unsettled``."""


class TreeSampler(TreeSolver, Protocol):
    def sample(
        self, random: np.random.Generator, problem: TreeProblem, num_paths: int
    ) -> TreePaths:
        """Histories on every branch, about as good as that many independent ones."""
