"""What jaxsmc raises and warns. Every message names the cause and the remedy."""

import contextlib
import inspect
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar


class InputError(ValueError):
    """A sequence, model, file or option that cannot be used."""


class SamplerError(RuntimeError):
    """No solver has a number that it can stand behind."""


class SamplerWarning(UserWarning):
    """The result is less precise than was asked for, or its error bar is in doubt."""


class HostError(RuntimeError):
    """Another process of a cluster has died or gone its own way, so none can go on."""


class UnknownOption(InputError, TypeError):
    """A keyword that a function does not take, which Python's own functions call a TypeError."""


class UnsuitedMethod(InputError, SamplerError):
    """The solver that was asked for by name does not take this model."""


Failure = InputError | SamplerError
"""What stands in a batch for the result of an item that has none."""

_Result = TypeVar("_Result")


def attempt_each(
    function: Callable[..., _Result], *columns: Iterable[Any]
) -> list[_Result | Failure]:
    """Like ``map``, but an item's failure spares the rest. One that has failed before stays so."""

    def attempt(*row: Any) -> _Result | Failure:
        for earlier in row:
            if isinstance(earlier, Failure):
                return earlier
        try:
            return function(*row)
        except (InputError, SamplerError) as failure:
            return failure

    return [attempt(*row) for row in zip(*columns, strict=True)]


@contextlib.contextmanager
def naming_pair(number: int) -> Iterator[None]:
    """Say which of many pairs an error is about."""
    try:
        yield
    except (InputError, SamplerError) as error:
        raise InputError(f"Pair {number}: {error}") from None


def warn_at_call(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line of the user's code that called jaxsmc."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("jaxsmc."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def report(problems: Iterable[str]) -> str:
    """Warn of each distinct problem, and return a result's status."""
    distinct = list(dict.fromkeys(problems))
    for problem in distinct:
        warn_at_call(problem, SamplerWarning)
    return " ".join(distinct) or "ok"
