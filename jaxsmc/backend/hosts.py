"""Several processes as one: each does its share of the work, and all get every result."""

import contextlib
import os
import sys
import threading
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jaxsmc
from jaxsmc.backend import wire
from jaxsmc.backend.jax_internals import gather_from_hosts, uses_float64
from jaxsmc.errors import HostError, InputError

_HEARTBEAT_SECONDS = 20  # of silence, after which a process counts as dead
_DIFFERENT = (
    "The processes differ in their model, pairs, times, options, seed or precision; give all of "
    "them the same."
)
# A program may use jax.distributed for its own ends, and then its processes do not share our work.
_joined = threading.Event()


def join_hosts(
    coordinator: str | None = None,
    num_processes: int | None = None,
    process_id: int | None = None,
    **options: Any,
) -> int:
    """Start ``jax.distributed``, and from now on share populations and pairs among the processes.

    Call it first, in every process. All must then make the same jaxsmc calls with the same
    arguments, and all get the same results; one that differs raises ``HostError`` in all. The
    ports that this opens (docs/scaling.md) have no authentication, so use a private network.

    Parameters
    ----------
    coordinator, num_processes, process_id
        ``"host:port"`` of process 0, where its coordinator listens; how many processes there
        are; and which this is. Leave all out under Slurm or Open MPI, where JAX finds them.
    **options
        Passed to ``jax.distributed.initialize``.

    Returns
    -------
    This process's number. Let only process 0 write results.
    """
    given = [value is not None for value in (coordinator, num_processes, process_id)]
    if any(given):
        if num_processes is None or process_id not in range(num_processes) or not given[0]:
            raise InputError(
                "Give the coordinator as host:port, the number of processes, and a process id "
                "from 0 to one below that number; or give none of them under Slurm."
            )
        options = {
            "coordinator_bind_address": coordinator,
            "cluster_detection_method": "deactivate",
        } | options
    options = {"heartbeat_timeout_seconds": _HEARTBEAT_SECONDS} | options
    if not jax.distributed.is_initialized():
        try:
            jax.distributed.initialize(coordinator, num_processes, process_id, **options)
        except ValueError as error:
            raise InputError(
                f"Cannot join the other hosts ({error}); outside Slurm or Open MPI, give the "
                "coordinator, the number of processes and this process's id."
            ) from None
    _joined.set()
    with _output_to_standard_error():  # The CPU transport greets on first use, amid the results.
        exchange(None, jaxsmc.__version__)
    return jax.process_index()


@contextlib.contextmanager
def _output_to_standard_error() -> Iterator[None]:
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)


def count() -> int:
    """How many processes share the work."""
    return jax.process_count() if _joined.is_set() else 1


def exchange(value: Any, label: Any) -> list[Any]:
    """Every process's value, in every process. All must give the same ``label``: results from
    processes that were asked different things must never be pooled."""
    if count() == 1:
        return [value]
    data = np.frombuffer(b"" if value is None else wire.encode(value), np.uint8)
    digest = wire.fingerprint((label, uses_float64()))
    headers = _gather(np.append(np.int32(len(data)), np.frombuffer(digest, np.int32)))
    if (headers[:, 1:] != headers[0, 1:]).any():
        raise HostError(_DIFFERENT)
    lengths = headers[:, 0].tolist()
    if not any(lengths):
        return [None] * len(lengths)
    # Each length compiles a program, so there are few.
    rows = _gather(np.pad(data, (0, 2 ** max(16, max(lengths).bit_length()) - len(data))))
    return [
        wire.decode(row[:length].tobytes()) if length else None
        for row, length in zip(rows, lengths, strict=True)
    ]


def _gather(array: np.ndarray) -> np.ndarray:
    try:
        return gather_from_hosts(array)
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        raise HostError(
            "Another process has stopped, so this one stops too. Finished rows are kept; "
            "start all processes again, with --resume on the command line."
        ) from error
