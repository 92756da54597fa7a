"""Records the calls that reach the device through ``jaxsmc.backend.programs.program``."""

import contextlib
import math
from collections.abc import Callable, Hashable, Iterator
from time import perf_counter
from typing import Any, NamedTuple
from unittest import mock

import jax

from jaxsmc.backend import programs


class Call(NamedTuple):
    jitted: Any
    arguments: Any
    static: dict[str, Any]
    started: float
    finished: float

    @property
    def signature(self) -> Hashable:
        """Calls with the same signature share a compiled program."""
        leaves, structure = jax.tree.flatten(self.arguments)
        return self.jitted, structure, *map(jax.typeof, leaves), *self.static.items()


class _Recorder:
    """Stands in for the store of compiled programs, which is asked before every call."""

    def __init__(self) -> None:
        self.calls: list[Call] = []

    def find(self, jitted: Any, _: Any, static: dict[str, Any], quick: bool) -> Callable[..., Any]:
        def run(*arguments: Any) -> Any:
            started = perf_counter()
            result = jax.block_until_ready(jitted(*arguments, **static))
            self.calls.append(Call(jitted, arguments, static, started, perf_counter()))
            return result

        return run


@contextlib.contextmanager
def recorded_calls() -> Iterator[list[Call]]:
    """A list that gains each call, from any thread, as it ends. It keeps their arguments alive."""
    with mock.patch.object(programs, "_store", _Recorder()) as recorder:
        yield recorder.calls


def busy_seconds(calls: list[Call]) -> float:
    """The time in which at least one of the calls was running."""
    total, covered = 0.0, -math.inf
    for call in sorted(calls, key=lambda call: call.started):
        total += max(call.finished - max(call.started, covered), 0)
        covered = max(covered, call.finished)
    return total
