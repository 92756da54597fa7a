"""Lets tasks that are each written for one pair have their pairs solved in one batch.

A task that needs what is not solved yet is broken off. When all have asked, the pairs with equal
requests are solved together, and their tasks start again. Tasks must have no effect before their
last request.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

from jaxsmc.paths.pair import Pair

_MOST_ROUNDS = 3  # A task that keeps asking is then left to itself.
_Result = TypeVar("_Result")


class Seat(NamedTuple):
    """A task's place in a pool. ``Seat()`` is outside any, and does everything at once."""

    shared: dict[Hashable, Any] | None = None
    own: dict[Hashable, Any] | None = None
    waits: bool = False

    def share(self, make: Callable[..., _Result], *arguments: Any) -> _Result:
        """``make(*arguments)``, made once for the whole pool from these very objects."""
        if self.shared is None:
            return make(*arguments)
        name = (make, *map(id, arguments))
        if name not in self.shared:  # Kept alive, the arguments keep their ids to themselves.
            self.shared[name] = (make(*arguments), arguments)
        return self.shared[name][0]

    def solve(
        self, solve_all: Callable[..., Sequence[_Result]], request: tuple[Hashable, ...], pair: Pair
    ) -> _Result:
        """This pair's part of ``solve_all(*request, pairs)``."""
        name = (solve_all, *request)
        if self.own is not None and (name, id(pair)) in self.own:
            return self.own[name, id(pair)][0]
        if self.waits:
            raise _Postponed(name, pair)
        return solve_all(*request, [pair])[0]


class _Postponed(Exception):
    """Its arguments are the request and the pair."""


def run_pooled(tasks: Sequence[Callable[[Seat], _Result]]) -> list[_Result]:
    """The result of each task."""
    shared: dict[Hashable, Any] = {}
    waiting: dict[int, dict[Hashable, Any]] = {number: {} for number in range(len(tasks))}
    results = {}
    for turn in range(_MOST_ROUNDS + 1):
        requests: dict[Any, list[tuple[int, Pair]]] = {}
        waits = len(waiting) > 1 and turn < _MOST_ROUNDS
        for number, own in list(waiting.items()):
            try:
                results[number] = tasks[number](Seat(shared, own, waits))
                del waiting[number]
            except _Postponed as postponed:
                requests.setdefault(postponed.args[0], []).append((number, postponed.args[1]))
        for name, askers in requests.items():
            answers = name[0](*name[1:], [pair for _, pair in askers])
            for (number, pair), answer in zip(askers, answers, strict=True):
                waiting[number][name, id(pair)] = (answer, pair)
    return [results[number] for number in range(len(tasks))]
