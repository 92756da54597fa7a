"""All that the public functions ask of a solver of pairs."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from jaxsmc.backend.scheduler import Scheduler
from jaxsmc.models.base import Model
from jaxsmc.paths.pair import Pair
from jaxsmc.solvers.options import Options
from jaxsmc.solvers.pooling import Seat
from jaxsmc.solvers.validity import Sampled

REACH = 2.05  # the most, as a factor, by which a curve is expected to hold around a time


class Query(NamedTuple):
    """A checked model and pair, with how and where to solve them."""

    model: Model
    pair: Pair
    options: Options
    key: UInt32[np.ndarray, "word"]
    scheduler: Scheduler
    seat: Seat = Seat()

    def random(self) -> np.random.Generator:
        """A source of seeds, the same at each call. Splitting keys in JAX would compile."""
        return np.random.default_rng(self.key.tolist())


class Points(NamedTuple):
    """The curve at some times."""

    log_likelihood: Float[np.ndarray, "time"]
    standard_error: Float[np.ndarray, "time"]
    gradient: Float[np.ndarray, "time"]  # in T
    gradient_error: Float[np.ndarray, "time"]


class Effort(NamedTuple):
    """What results report of the work done. The defaults suit a solver that does not sample."""

    num_particles: int = 0
    ess_fraction: float = 1.0
    temperatures: tuple[float, ...] = (1.0,)
    step_ess: tuple[float, ...] = (1.0,)
    acceptance: tuple[float, ...] = ()
    truncation: float = 0.0
    anchors: tuple[float, ...] = ()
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
    reachable: bool = True  # whether the base rates lead from x to y
    revision: int = 0  # rises whenever the curve changes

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
    def shape_at(self, time: float) -> tuple[float, float, float]:
        """log p as it stands, and its first two derivatives in log T."""

    def effort(self) -> Effort:
        return Effort()

    def at_zero(self) -> tuple[float, float]:
        """log p at T = 0, and its derivative from the right."""
        if self.pair.mutated.any():
            return -math.inf, math.inf if self.reachable else 0.0
        return 0.0, -float(self.leaving_rates(~self.pair.allowed).sum())


Function = Callable[
    [UInt32[Array, "word"], Float[Array, ""], Model], tuple[Float[Array, ""], Sampled]
]
"""A key's words, a time and a model to log p: pure, and differentiable in the last two."""

BatchFunction = Callable[
    [UInt32[Array, "word"], Float[Array, "slot"], Model, Int[Array, "slot"]], Float[Array, "slot"]
]
"""The same for the pairs in an index, each with its own time."""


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


class Held(Protocol):
    """Many pairs solved without noise, in a way that is smooth in the model."""

    shapes: Shapes  # under the model that they were solved for
    errors: Float[np.ndarray, "pair"]  # of log p
    longest: Float[np.ndarray, "pair"]  # times; a quarter more still gives a rough value

    def under(self, model: Model) -> Shapes:
        """The same under a model near that one."""
