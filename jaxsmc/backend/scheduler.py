"""Spreads independent jobs, pairs or populations, over threads, devices and hosts.

Jobs never communicate, and each has its seed before it is placed, so the layout does not change a
result.
"""

import collections
import contextlib
import itertools
import os
import queue
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import Future, ThreadPoolExecutor
from time import monotonic
from typing import Any, NamedTuple, Self, TypeVar

import jax

from jaxsmc.backend import hosts
from jaxsmc.backend.device import on_accelerator
from jaxsmc.backend.jax_internals import uses_float64

_MOST_CORES = 8  # Threads also run Python, and more would mostly wait for its lock.
# Hosts exchange their results in rounds. These count a round's jobs for each thread.
_USUAL_JOBS_A_ROUND = 16
_MOST_JOBS_A_ROUND = 1024
_BRIEF_ROUND_SECONDS = 2.5  # The next is four times as long, so rounds end up near 10 seconds.
_SECONDS_BEFORE_A_BAR = 1.0

_Job = TypeVar("_Job")
_Result = TypeVar("_Result")


class Scheduler(NamedTuple):
    """What a piece of work may use. ``Scheduler()`` is the calling thread, and nothing more."""

    num_threads: int = 1
    devices: tuple[Any, ...] = ()  # to take in turn; if none, JAX's default
    num_hosts: int = 1
    ahead: int = 32  # jobs in flight for each thread, so that a slow one does not idle the others
    label: str | None = None  # of a progress bar over the jobs, if they are to have one

    @classmethod
    def local(cls) -> Self:
        """This process's cores or devices. XLA alone would leave CPU cores idle."""
        devices = tuple(jax.local_devices())
        # There is one thread more, as each also waits for the GIL.
        if len(devices) > 1 or on_accelerator():
            return cls(len(devices) + 1, devices if len(devices) > 1 else ())
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        return cls(min(_MOST_CORES, cores) + 1 if cores and cores > 1 else 1)

    @classmethod
    def whole(cls) -> Self:
        """Those, and the hosts that have joined."""
        return cls.local()._replace(num_hosts=hosts.count())

    def showing(self, label: str | None) -> Self:
        return self._replace(label=label)

    def agree(self, *values: Any) -> None:
        """Refuse to go on unless every host has the same values."""
        if self.num_hosts > 1:
            hosts.exchange(None, values)

    def map(
        self,
        work: Callable[[_Job], _Result],
        jobs: Iterable[_Job],
        describe: Callable[[_Job], Any] = lambda job: job,
    ) -> Iterator[_Result]:
        """Yield ``work(job)`` for each job, in order, in bounded memory, and on every host.

        ``work`` must keep to its own thread, and return arrays and plain data. Hosts whose jobs
        differ, as ``describe`` gives them, refuse to go on.
        """
        results = self._map_on_hosts(work, jobs, describe)
        if self.label is None:
            return results
        from tqdm.auto import tqdm  # Most runs show no bar, and should not wait for its import.

        total = len(jobs) if isinstance(jobs, Sized) else None
        return iter(tqdm(results, self.label, total, leave=False, delay=_SECONDS_BEFORE_A_BAR))

    def _map_on_hosts(
        self, work: Callable[[_Job], _Result], jobs: Iterable[_Job], describe: Callable[[_Job], Any]
    ) -> Iterator[_Result]:
        if self.num_hosts == 1:
            yield from self._map_here(work, iter(jobs))
            return
        for batch in rounds(jobs, self.num_threads, _USUAL_JOBS_A_ROUND, _MOST_JOBS_A_ROUND):
            self.agree(*map(describe, batch))
            own = iter(batch[jax.process_index() :: self.num_hosts])
            parts = hosts.exchange(list(self._map_here(work, own)), "results")
            places = (divmod(index, self.num_hosts) for index in range(len(batch)))
            yield from (parts[host][turn] for turn, host in places)
        self.agree("no more jobs")

    def _map_here(self, work: Callable[[_Job], _Result], jobs: Iterator[_Job]) -> Iterator[_Result]:
        first = list(itertools.islice(jobs, 2))
        if len(first) < 2 or self.num_threads == 1:
            yield from map(work, itertools.chain(first, jobs))
            return
        wide = uses_float64()  # A new thread would not inherit it.
        free: queue.SimpleQueue[Any] = queue.SimpleQueue()
        for device in itertools.islice(itertools.cycle(self.devices or [None]), self.num_threads):
            free.put(device)

        def place(job: _Job) -> _Result:
            device = free.get()
            try:
                there = jax.default_device(device) if device else contextlib.nullcontext()
                with jax.enable_x64(wide), there:
                    return work(job)
            finally:
                free.put(device)

        pool, pending = ThreadPoolExecutor(self.num_threads), collections.deque[Future[_Result]]()
        try:
            for job in itertools.chain(first, jobs):
                pending.append(pool.submit(place, job))
                while pending and (
                    pending[0].done() or len(pending) >= self.ahead * self.num_threads
                ):
                    yield pending.popleft().result()
            yield from (future.result() for future in pending)
        finally:
            pool.shutdown(cancel_futures=True)


def rounds(jobs: Iterable[_Job], workers: int, usual: int, most: int) -> Iterator[list[_Job]]:
    """Cut jobs into the same rounds in every process. Each round ends by waiting for the slowest.

    They start at one job for each of every process's ``workers``, so that first results come soon.
    So that the waits even out, they grow to ``usual`` jobs each, and to ``most`` while brief.
    """
    remaining, width, depth = iter(jobs), sum(hosts.exchange(workers, "workers")), 1
    while batch := list(itertools.islice(remaining, width * depth)):
        started = monotonic()
        yield batch
        brief = monotonic() - started < _BRIEF_ROUND_SECONDS
        if depth < usual or (depth < most and all(hosts.exchange(brief, "brief"))):
            depth = min(4 * depth, most)
