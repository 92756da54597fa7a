"""What jaxsmc raises and warns. Every message names the cause and the remedy."""

import contextlib
from collections.abc import Iterator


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
