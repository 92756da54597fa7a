"""What the public functions ask of a solver, and what it gives back. ``dispatch`` chooses one.

A query is a checked question about a pair or a tree. For a pair, a solver gives a ``Solution``: log
p as a function of T. For a tree it gives a ``TreeAnswer`` at the query's branch lengths.
"""

import dataclasses
import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from jaxsmc.backend.scheduler import Scheduler
from jaxsmc.data.pair import Pair
from jaxsmc.data.tree_sites import TreeSites
from jaxsmc.models.base import Model
from jaxsmc.solvers.autodiff import SamplerState
from jaxsmc.solvers.options import Options

# Once a curve is extended to a time, it holds at most this factor to either side of that time,
REACH = 2.05
# and usually at least this factor beyond it.
USUAL_REACH = 1.7

BRIEF_EFFORT = 1 / 64  # for work that is likely in vain, or holds up other work: about a second

UNREACHABLE = "The model cannot turn x into y at any time; check its zero rates."

_Result = TypeVar("_Result", covariant=True)


class RunContext(NamedTuple):
    """The random key of one piece of work, and the threads, devices and hosts that it may use."""

    key: UInt32[np.ndarray, "word"]
    scheduler: Scheduler
    in_batch: bool = False  # Then other items wait for this one.
    effort: float = 1.0  # the share of its usual budget that a solver may spend


@dataclasses.dataclass(frozen=True)
class Query:
    """A checked model, with how and where to solve it."""

    model: Model
    options: Options
    context: RunContext

    @property
    def scheduler(self) -> Scheduler:
        return self.context.scheduler

    def random(self) -> np.random.Generator:
        """A source of seeds, the same at each call. Splitting keys in JAX would compile."""
        return np.random.default_rng(self.context.key.tolist())

    def replace(self, **fields: Any) -> Self:
        return dataclasses.replace(self, **fields)

    def with_options(self, **changes: Any) -> Self:
        return self.replace(options=dataclasses.replace(self.options, **changes))

    def with_subkey(self, *numbers: int) -> Self:
        """With random numbers of its own, for each choice of ``numbers``."""
        key = np.append(self.context.key, numbers)
        return self.replace(context=self.context._replace(key=key))

    def with_effort(self, effort: float) -> Self:
        return self.replace(context=self.context._replace(effort=effort))

    def on(self, scheduler: Scheduler) -> Self:
        return self.replace(context=self.context._replace(scheduler=scheduler))


@dataclasses.dataclass(frozen=True)
class PairQuery(Query):
    pair: Pair


@dataclasses.dataclass(frozen=True)
class TreeQuery(Query):
    """A solver needs finite lengths, of which no zero joins different sequences."""

    sites: TreeSites
    lengths: Float[np.ndarray, "node"]


class TimeRange(NamedTuple):
    """The times at which a pair's curve is needed."""

    time: float
    all_shorter: bool = False
    with_interval: bool = False  # ``time`` is a guess of the best, whose interval is needed too

    @classmethod
    def covering(cls, times: Float[np.ndarray, "time"]) -> Self:
        return cls(times.max(), all_shorter=times.min() < times.max())

    @classmethod
    def around(cls, guess: float) -> Self:
        return cls(guess, all_shorter=True, with_interval=True)


def interval_factor(num_mutations: int) -> float:
    """About the upper end of T's 95% interval, over the best T, as for a Poisson count."""
    count = max(num_mutations, 1)
    return 1 + 2 / math.sqrt(count) + 1.4 / count


class Points(NamedTuple):
    """The curve at some times."""

    log_likelihood: Float[np.ndarray, "time"]
    standard_error: Float[np.ndarray, "time"]
    gradient: Float[np.ndarray, "time"]  # in T
    gradient_error: Float[np.ndarray, "time"]


class SamplerDiagnostics(NamedTuple):
    """What results report of the work done. The defaults suit a solver that does not sample."""

    num_particles: int = 0
    ess_fraction: float = 1.0
    temperatures: tuple[float, ...] = (1.0,)
    step_ess: tuple[float, ...] = (1.0,)
    acceptance: tuple[float, ...] = ()
    truncation: float = 0.0
    reference_times: tuple[float, ...] = ()
    weight_histogram: Float[np.ndarray, "3 bin"] | None = None


class SiteValues(NamedTuple):
    shares: Float[np.ndarray, "site"]  # of log p
    jumps: Float[np.ndarray, "site"]  # expected, given y
    exposure: Float[np.ndarray, "site"]  # the expected integral of the leaving rate, given y
    error: float  # of log p


class Unreachable(Exception):
    """x cannot become y at any time. Of many pairs, the argument is that one's number."""


class Unsettled(Exception):
    """A solver gives up, and another may start again. The message says why."""


class Solution(ABC):
    """One pair's log p(y | x, T) as a function of T, which is worked out where it is asked for.

    Times are positive. ``solve`` and ``extend`` may raise ``Unreachable`` or ``Unsettled``.
    """

    method: str
    pair: Pair
    reach: float = REACH
    reachable: bool = True  # whether the base rates lead from x to y
    revision: int = 0  # rises whenever the curve changes

    @functools.cached_property
    def num_mutations(self) -> int:
        return int(np.count_nonzero(self.pair.mutated))

    @abstractmethod
    def leaving_rates(
        self, into: Bool[np.ndarray, "site residue"] | None = None
    ) -> Float[np.ndarray, "site"]:
        """Each site's rate of change in x, to any residue or to those marked; 0 if masked."""

    @abstractmethod
    def solve(self, times: Float[np.ndarray, "time"]) -> tuple[Points, list[list[str]]]:
        """The curve to the tolerance, and the verdict: what the user must know at each time."""

    @abstractmethod
    def extend(self, time: float) -> None:
        """Make the curve hold at a time and around it, if not yet to the tolerance."""

    @abstractmethod
    def sketch(self, times: Float[np.ndarray, "time"]) -> Float[np.ndarray, "time"]:
        """log p as it stands, and NaN where the curve does not hold yet."""

    @abstractmethod
    def at(self, times: Float[np.ndarray, "time"]) -> Points:
        """The curve as it stands."""

    @abstractmethod
    def derivatives_at(self, time: float) -> tuple[float, float, float]:
        """log p as it stands, and its first two derivatives in log T."""

    def diagnostics(self) -> SamplerDiagnostics:
        return SamplerDiagnostics()

    def at_zero(self) -> tuple[float, float]:
        """log p at T = 0, and its derivative from the right."""
        if self.num_mutations:
            return -math.inf, math.inf if self.reachable else 0.0
        return 0.0, -float(self.leaving_rates(~self.pair.allowed).sum())


class PairTask(Protocol[_Result]):
    """What is to be read off a pair's solution, such as an estimate or a scan."""

    def first_range(self) -> TimeRange | None:
        """What ``result`` will first ask of the curve, so that a batch can solve that together."""

    def result(self, solution: Solution) -> _Result: ...


PureFunction = Callable[..., tuple[Float[Array, "..."], SamplerState]]
"""``(a key's words, times, model)`` to log p, differentiable in the last two.

The times are a pair's T, or a tree's branch lengths. A batch's function also takes an index of
pairs, with a time for each, and gives a value for each.
"""


class Nearby(Protocol):
    """Many pairs solved under one model, as a pytree that also serves models and times near it."""

    def around(self, model: Model, times: Float[Array, "pair"]) -> Callable[[Model, Array], Array]:
        """From the values solved at, a pure and smooth function: the change in total log p."""


class Round(NamedTuple):
    """What one round of fitting a model starts from."""

    nearby: Nearby
    log_likelihood: float  # in total
    noise: float  # the nats that each free number can gain from the solver's noise alone
    problems: list[str]


Rounds = Callable[[Model, Float[np.ndarray, "pair"]], Round]
"""Solves the same pairs again, under a model and each at its time."""

Shapes = Callable[[Float[np.ndarray, "pair"]], Float[np.ndarray, "3 pair"]]
"""From each pair's time: its log p, and two derivatives in log T."""


class FixedSolutions(Protocol):
    """Many pairs solved without noise, in a way that is smooth in the model."""

    shapes: Shapes  # under the model that they were solved for
    errors: Float[np.ndarray, "pair"]  # of log p
    longest: Float[np.ndarray, "pair"]  # times; a quarter more still gives a rough value

    def under(self, model: Model) -> Shapes:
        """The same under a model near that one."""


JUMP = np.dtype(
    [("particle", "i4"), ("remaining", "f8"), ("site", "i4"), ("before", "i1"), ("after", "i1")]
)


class PairPaths(NamedTuple):
    """Equally weighted histories from x to y."""

    jumps: np.ndarray  # of type JUMP, each path's in the order of time
    families: Int[np.ndarray, "path"]  # a label that relatives share
    problems: list[str]  # what the user must be told
    log_likelihood: float = math.nan
    acceptance: Float[np.ndarray, "block"] | None = None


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
