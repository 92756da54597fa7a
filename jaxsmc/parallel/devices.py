"""Spreads independent populations over the local devices, and over the hosts of a cluster.

Populations never communicate, and each has its seed before any is placed, so the layout does not
change the result.
"""

import contextlib
import contextvars
import functools
import math
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsmc.parallel import hosts
from jaxsmc.solvers.smc.kernel.population import Run, run_population

_MOST_THREADS = 8
_MOST_PARTICLES_A_ROUND = 2**18  # for each worker
_confined = contextvars.ContextVar("confined", default=False)


@contextlib.contextmanager
def confined_to(device: Any) -> Iterator[None]:
    """Keep this thread's runs on one device, because other threads are using the rest."""
    token = _confined.set(True)
    try:
        with (
            jax.default_device(device) if jax.local_device_count() > 1 else contextlib.nullcontext()
        ):
            yield
    finally:
        _confined.reset(token)


def num_workers() -> int:
    """How many programs this process should run at once. XLA alone leaves CPU cores idle."""
    if jax.local_device_count() > 1 or jax.default_backend() != "cpu":
        return jax.local_device_count()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(_MOST_THREADS, cores or 1)


def in_this_precision(function: Callable[..., Any]) -> Callable[..., Any]:
    """A new thread would not inherit the setting of ``jax.enable_x64``."""
    wide = jax.config.values["jax_enable_x64"]

    def wrapped(*arguments: Any) -> Any:
        with jax.enable_x64(wide):
            return function(*arguments)

    return wrapped


def run_populations(jobs: Sequence[Any], shared: Sequence[Any], **static: Any) -> Iterator[Run]:
    """Run ``run_population(*job, *shared, **static)`` for each job, and bring the runs home."""
    if _confined.get():
        yield from (jax.device_get(run_population(*job, *shared, **static)) for job in jobs)
        return
    model, plan, _ = shared
    # A run's history takes room however few its particles are.
    fitting = math.ceil(_MOST_PARTICLES_A_ROUND / max(static["settings"].num_particles, 1024))
    for batch in hosts.rounds(jobs, num_workers(), 1, 1 if static["keep_paths"] else fitting):
        label = ([job[:2] for job in batch], model, plan.sites.start, plan.sites.end)
        yield from hosts.share_out(batch, lambda own: _run_here(own, shared, static), label)


def _run_here(jobs: Sequence[Any], shared: Sequence[Any], static: dict[str, Any]) -> list[Run]:
    devices, width = jax.local_devices(), num_workers()
    if 1 < len(devices) < len(jobs):
        batches = (jobs[first : first + width] for first in range(0, len(jobs), width))
        return [run for batch in batches for run in _run_here(batch, shared, static)]
    if len(devices) > 1 and jobs:
        filled = [jobs[index % len(jobs)] for index in range(len(devices))]
        mesh = Mesh(np.array(devices), ("population",))
        stacked = jax.tree.map(lambda *fields: np.stack(fields), *filled)
        copies = jax.device_put(shared, NamedSharding(mesh, PartitionSpec()))
        runs = jax.device_get(_run_sharded(stacked, copies, mesh, tuple(static.items())))
        return [jax.tree.map(lambda field, at=at: field[at], runs) for at in range(len(jobs))]

    def run(job: Any) -> Run:
        return jax.device_get(run_population(*job, *shared, **static))

    if min(len(jobs), width) < 2:
        return list(map(run, jobs))
    with ThreadPoolExecutor(width) as pool:
        return list(pool.map(in_this_precision(run), jobs))


@functools.partial(jax.jit, static_argnums=(2, 3))
def _run_sharded(jobs: Any, shared: Any, mesh: Mesh, static: tuple[tuple[str, Any], ...]) -> Run:
    def on_device(job: Any, shared: Any) -> Run:
        run = run_population(*jax.tree.map(lambda field: field[0], job), *shared, **dict(static))
        return jax.tree.map(lambda field: field[None], run)

    split = PartitionSpec("population")
    return jax.shard_map(
        on_device, mesh=mesh, in_specs=(split, PartitionSpec()), out_specs=split, check_vma=False
    )(jobs, shared)
