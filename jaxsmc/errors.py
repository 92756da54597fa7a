"""What jaxsmc raises and warns. Every message names the cause and the remedy."""

import contextlib
import inspect
import warnings
from collections.abc import Iterable, Iterator


class InputError(ValueError):
    """A sequence, model, file or option that cannot be used."""


class SamplerError(RuntimeError):
    """The sampler has no number that it can stand behind."""


class SamplerWarning(UserWarning):
    """The result is less precise than was asked for, or its error bar is in doubt."""


class HostError(RuntimeError):
    """Another process of a cluster has died or gone its own way, so none can go on."""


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
