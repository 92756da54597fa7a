"""Several processes as one: each does its share of the work, and all get every result."""

import contextlib
import hashlib
import itertools
import os
import pickle
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from time import monotonic
from typing import Any, TypeVar

import jax
import numpy as np

from jaxsmc.errors import HostError, InputError

_HEARTBEAT_SECONDS = 20
_BRIEF_ROUND_SECONDS = 2.5
_DIFFERENT = "The processes differ in their seed, settings or input; give all of them the same."
_Job = TypeVar("_Job")
_Result = TypeVar("_Result")
_joined = False


def join_hosts(
    coordinator: str | None = None,
    num_processes: int | None = None,
    process_id: int | None = None,
    **options: Any,
) -> int:
    """Start ``jax.distributed``, and from now on share populations and pairs among the processes.

    Call it first, in every process. All must then make the same jaxsmc calls with the same
    arguments, and all get the same results. The processes trust each other and are not
    authenticated, so use a private network.

    Parameters
    ----------
    coordinator, num_processes, process_id
        ``"host:port"`` of process 0, which listens only on that address; how many processes there
        are; and which this is. Leave all out under Slurm or Open MPI, where JAX finds them.
    **options
        Passed to ``jax.distributed.initialize``.

    Returns
    -------
    This process's number. Let only process 0 write results.
    """
    global _joined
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
    _joined = True
    with _output_to_standard_error():  # The CPU transport greets on first use, amid the results.
        exchange(None)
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
    return jax.process_count() if _joined else 1


def rounds(jobs: Iterable[_Job], workers: int, usual: int, most: int) -> Iterator[list[_Job]]:
    """Cut jobs into the same rounds in every process. Each round ends by waiting for the slowest.

    They start at one job for each of every process's ``workers``, so that first results come soon.
    So that the waits even out, they grow to ``usual`` jobs each, and to ``most`` while brief.
    """
    remaining, width, depth = iter(jobs), sum(exchange(workers)), 1
    while batch := list(itertools.islice(remaining, width * depth)):
        started = monotonic()
        yield batch
        brief = monotonic() - started < _BRIEF_ROUND_SECONDS
        if depth < usual or (depth < most and all(exchange(brief))):
            depth = min(4 * depth, most)


def share_out(
    jobs: Sequence[_Job], work: Callable[[Sequence[_Job]], list[_Result]], label: Any
) -> list[_Result]:
    """Do every ``count()``-th job here, and return all results in order.

    The arrays in ``label`` describe the work, and must be the same in every process.
    """
    processes = count()
    if processes == 1:
        return work(jobs)
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(label):
        digest.update(np.asarray(leaf).tobytes())
    parts = exchange((digest.digest(), work(jobs[jax.process_index() :: processes])))
    if len({digest for digest, _ in parts}) > 1:
        raise HostError(_DIFFERENT)
    return [parts[index % processes][1][index // processes] for index in range(len(jobs))]


def check_same(value: Any) -> None:
    """Results from processes that were asked different things must never be pooled."""
    if len(set(exchange(repr(value)))) > 1:
        raise HostError(_DIFFERENT)


def exchange(value: Any) -> list[Any]:
    """Every process's value, in every process."""
    if count() == 1:
        return [value]
    from jax.experimental.multihost_utils import process_allgather

    data = np.frombuffer(pickle.dumps(value), np.uint8)
    try:
        lengths = process_allgather(np.array(len(data), np.int32))
        # Each length compiles a program, so there are few.
        padded = np.zeros(2 ** max(16, int(lengths.max()).bit_length()), np.uint8)
        padded[: len(data)] = data
        rows = process_allgather(padded)
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        raise HostError(
            "Another process has stopped, so this one stops too. Finished rows are kept; "
            "start all processes again, with --resume on the command line."
        ) from error
    return [pickle.loads(row[:length].tobytes()) for row, length in zip(rows, lengths, strict=True)]
