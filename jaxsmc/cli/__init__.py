"""The ``jaxsmc`` command. Nothing here imports JAX until there is something to compute."""

import contextlib
import gc
import logging
import os
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NoReturn

from jaxsmc.cli.app import app
from jaxsmc.errors import HostError, InputError, SamplerError, SamplerWarning

__all__ = ["main"]

_ITEM_FAILED = 1
_CANNOT_RUN = 2


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run the command line, and exit with its status.

    Examples
    --------
    >>> try:  # doctest: +ELLIPSIS
    ...     main(["--version"])
    ... except SystemExit as stop:
    ...     assert stop.code == 0
    jaxsmc ...
    """
    if arguments is None:
        gc.set_threshold(100_000)  # Importing and tracing make many objects, and little garbage.
        # Batches already keep every core busy, and NumPy's own threads would only wait for them.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if arguments is None and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        # Python would first wait for the pairs being computed. The output is safe against a kill.
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    with warnings.catch_warnings(), _showing_notes():
        warnings.showwarning = _show_warning
        warnings.simplefilter("ignore", SamplerWarning)  # Each row has it, in its status.
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
        try:
            app(None if arguments is None else list(arguments), prog_name="jaxsmc")
        except InputError as error:
            _stop(str(error), _CANNOT_RUN)
        except (SamplerError, HostError) as error:
            _stop(str(error), _ITEM_FAILED)
        except MemoryError:
            _stop("Out of memory; use fewer particles, or split the alignment.", _CANNOT_RUN)
        except OSError as error:
            place = f"{error.filename}: " if error.filename else ""
            _stop(f"{place}{error.strerror or error}.", _CANNOT_RUN)
    sys.exit(0)


@contextlib.contextmanager
def _showing_notes() -> Iterator[None]:
    """Print the choices that the readers make."""
    logger, handler = logging.getLogger("jaxsmc.io"), logging.StreamHandler()
    handler.setFormatter(logging.Formatter("Note: %(message)s"))
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def _stop(message: str, status: int) -> NoReturn:
    print(f"Error: {message}", file=sys.stderr, flush=True)
    if "jax" in sys.modules and sys.modules["jax"].distributed.is_initialized():
        os._exit(status)  # An ordinary exit would wait for the other processes.
    sys.exit(status)


def _show_warning(message: Warning | str, *where: Any, **more: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)
