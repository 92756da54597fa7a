"""The solutions of a batch of pairs, which are asked with arrays. A lone pair is a batch of one."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Float, Int

from jaxsmc.errors import InputError, SamplerError
from jaxsmc.solvers.interface import (
    REACH,
    UNREACHABLE,
    Points,
    Solution,
    TimeRange,
    Unreachable,
    Unsettled,
)

_Result = TypeVar("_Result")


class Solutions:
    """The methods of ``Solution``, for the pairs with some numbers, each at its own times.

    They ask one pair after another, unless a solver's subclass knows better. What a pair raises is
    kept in ``failures`` and spares the rest. Such a pair must not be asked again.
    """

    reach = REACH

    def __init__(self, each: Sequence[Solution]) -> None:
        self.each = each
        self.failures: dict[int, Exception] = {}
        self.alive = np.ones(len(each), bool)

    def attempt(self, pair: int, function: Callable[..., _Result], *arguments: Any) -> Any:
        """``function(*arguments)``, or None if that fails the pair."""
        try:
            return function(*arguments)
        except (InputError, SamplerError, Unsettled) as failure:
            self.failures[pair] = failure
        except Unreachable:
            self.failures[pair] = InputError(UNREACHABLE)
        self.alive[pair] = False
        return None

    def outcomes(self, results: dict[int, _Result]) -> list[_Result | Exception]:
        """For each pair, its failure or else its result."""
        found: dict[int, _Result | Exception] = results | self.failures
        return [found[pair] for pair in range(len(self.each))]

    def revisions(self, pairs: Int[np.ndarray, "pair"]) -> Int[np.ndarray, "pair"]:
        return np.array([self.each[pair].revision for pair in pairs.tolist()], int)

    def prepare(self, pairs: Int[np.ndarray, "pair"], ranges: Iterable[TimeRange]) -> None:
        """Solve together what the pairs are about to be asked. By default that gains nothing."""
        return

    def extend(self, pairs: Int[np.ndarray, "pair"], times: Float[np.ndarray, "pair"]) -> None:
        for pair, time in zip(pairs.tolist(), times.tolist(), strict=True):
            self.attempt(pair, self.each[pair].extend, time)

    def solve(
        self, pairs: Int[np.ndarray, "pair"], times: Float[np.ndarray, "pair time"]
    ) -> dict[int, list[str]]:
        """Reach the tolerance, and give the warnings. A pair without any may be left out."""
        problems = {}
        for pair, own in zip(pairs.tolist(), times, strict=True):
            if solved := self.attempt(pair, self.each[pair].solve, own):
                problems[pair] = [problem for verdict in solved[1] for problem in verdict]
        return problems

    def sketch(
        self, pairs: Int[np.ndarray, "pair"], times: Float[np.ndarray, "pair time"]
    ) -> Float[np.ndarray, "pair time"]:
        found = [self.each[pair].sketch(own) for pair, own in zip(pairs, times, strict=True)]
        return np.reshape(found, times.shape)

    def at(self, pairs: Int[np.ndarray, "pair"], times: Float[np.ndarray, "pair time"]) -> Points:
        found = [self.each[pair].at(own) for pair, own in zip(pairs, times, strict=True)]
        return Points(*np.reshape(found, (len(pairs), 4, times.shape[1])).swapaxes(0, 1))

    def derivatives_at(
        self, pairs: Int[np.ndarray, "pair"], times: Float[np.ndarray, "pair"]
    ) -> Float[np.ndarray, "3 pair"]:
        asked = zip(pairs.tolist(), times.tolist(), strict=True)
        return np.reshape([self.each[pair].derivatives_at(time) for pair, time in asked], (-1, 3)).T


def unless_failed(outcome: _Result | Exception) -> _Result:
    if isinstance(outcome, Exception):
        raise outcome
    return outcome
