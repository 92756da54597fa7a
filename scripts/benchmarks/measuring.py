"""Clocks, memory and processes for the benchmarks, and a row of their table."""

import multiprocessing
import os
import resource
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from time import perf_counter
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

_Result = TypeVar("_Result")


class Row(NamedTuple):
    case: str
    seconds: float | None  # None unless it was measured
    result: str
    passed: bool = True


def timed(function: Callable[..., _Result], *arguments: Any, **more: Any) -> tuple[_Result, float]:
    """A call's result and its seconds on the wall clock."""
    started = perf_counter()
    result = jax.block_until_ready(function(*arguments, **more))
    return result, perf_counter() - started


def warm(*functions: Callable[[Any], Any], repeats: int) -> list[tuple[Any, float]]:
    """Each function of a key: its last result, and its median seconds once it is compiled.

    They take turns, so that a change in the machine's load meets all alike.
    """
    keys = list(jax.random.split(jax.random.key(0), repeats + 1))
    rounds = [[timed(function, key) for function in functions] for key in keys]
    return [
        (runs[-1][0], float(np.median([seconds for _, seconds in runs])))
        for runs in zip(*rounds[1:], strict=True)
    ]


def describe_estimate(result: Any) -> str:
    status = "" if result.status == "ok" else f"; {result.status}"
    return f"{result.log_likelihood:.4f} +- {result.standard_error:.2g} by {result.method}{status}"


def in_new_process(function: Callable[..., _Result], *arguments: Any) -> _Result:
    """Call a function where nothing is compiled yet, and the peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_mebibytes() -> float:
    """The most memory that this process, or any one that it has waited for, has held."""
    unit = 1 if sys.platform == "darwin" else 2**10
    owners = (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    return max(resource.getrusage(owner).ru_maxrss for owner in owners) * unit / 2**20


def num_cores() -> int:
    """The processor cores that this process may use."""
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def describe_device() -> str:
    devices = jax.local_devices()
    return f"{len(devices)} x {devices[0].device_kind}, {num_cores()} cores, JAX {jax.__version__}"
