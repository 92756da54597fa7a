"""Starts a command, and hands its pairs to the loop that writes them."""

import dataclasses
import functools
import itertools
import os
import signal
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np

from jaxsmc.backend import hosts
from jaxsmc.backend.jax_internals import prefer_quick_compilation
from jaxsmc.cli.batch import Batch, read_batch
from jaxsmc.cli.cache import enable_compilation_cache
from jaxsmc.cli.model_choice import model_for_pair
from jaxsmc.cli.options import ModelName, RunOptions
from jaxsmc.cli.plotting import check_plot, save_plot
from jaxsmc.cli.request import Request
from jaxsmc.cli.tasks import SIMULATE, Job, Report
from jaxsmc.cli.writing import Finished, Work, wants_progress, write_all
from jaxsmc.errors import Failure, InputError, attempt_each
from jaxsmc.inference.batches import identify_pair, map_batches
from jaxsmc.inference.queries import (
    run_context,
)
from jaxsmc.io.records import SequencePair
from jaxsmc.io.sequences.screening import count_differences
from jaxsmc.solvers.interface import RunContext
from jaxsmc.solvers.options import Options

_BYTES_IN_MEMORY = 2**22
_SMALL_JOB_COLUMNS = 50_000
_COMPARISON = ("compared", "differences")  # From the letters alone, so a failed pair has them too.

Compute = Callable[[list[RunContext], list[SequencePair]], list[Report | Failure]]


def run(request: Request) -> int:
    """Carry out a request, and return the exit status."""
    with tempfile.SpooledTemporaryFile(_BYTES_IN_MEMORY) as spool:
        batch = read_batch(request, spool)
        options = start_up(request.run, small_job=_is_small(request, batch))
        plot = None if jax.process_index() else request.plot
        request = dataclasses.replace(request, run=options, plot=plot)
        compute = _computation(request, batch)
        if plot:
            check_plot(options, plot)
            if batch.size > 1:
                raise InputError(
                    f"--plot draws one pair, not {batch.size}; choose it with --descendant."
                )
        work = Work(
            command=request.task.name,
            noun="pair",
            size=batch.size,
            digest=batch.digest,
            settings=request.settings(),
            files=request.files(),
            columns=request.task.columns() + _COMPARISON * (request.task is not SIMULATE),
            results=functools.partial(_results, request, batch, compute),
            header=batch.header,
        )
        return write_all(work, options)


def start_up(run: RunOptions, *, small_job: bool) -> RunOptions:
    """Call before JAX is used. On several hosts every process computes, and the first writes."""
    if small_job:
        prefer_quick_compilation()
    place = (run.coordinator, run.num_processes, run.process_id)
    if run.distributed or place != (None, None, None):
        if hosts.join_hosts(*place):
            run = dataclasses.replace(run, output=Path(os.devnull), progress=False)
        signal.signal(signal.SIGTERM, signal.SIG_DFL)  # JAX would take it for a notice, and go on.
    enable_compilation_cache()
    return run


def _is_small(request: Request, batch: Batch) -> bool:
    """Whether compiling will probably take longer than sampling."""
    settings = request.task_settings
    effort = (
        (settings.get("num_particles") or 0) / 4096,
        (0.05 / settings.get("tolerance", 0.05)) ** 2,
    )
    return batch.columns * max(1, *effort) < _SMALL_JOB_COLUMNS


def _computation(request: Request, batch: Batch) -> Compute:
    model_for = model_for_pair(request.model, batch.loci)
    settings = {name: value for name, value in request.task_settings.items() if value is not None}
    # Beyond a limit, every row would fail in the same way.
    _options(request)
    if batch.size == 1 and request.task.samples and wants_progress(request.run):
        settings["progress"] = True

    def job_for(context: RunContext, pair: SequencePair) -> Job:
        if pair.problem:
            raise InputError(pair.problem)
        return Job(context, model_for(pair), pair, _time(request, pair))

    def compute(contexts: list[RunContext], pairs: list[SequencePair]) -> list[Report | Failure]:
        reports = request.task.compute(attempt_each(job_for, contexts, pairs), **settings)
        if batch.size == 1:  # Only a lone pair is plotted.
            return reports
        return attempt_each(lambda report: report._replace(result=None), reports)

    return compute


def _options(request: Request) -> Options:
    given = request.task_settings.items()
    return Options(**{name: value for name, value in given if hasattr(Options, name)})


def _time(request: Request, pair: SequencePair) -> float | None:
    return request.times.time if pair.time is None else pair.time


def _results(
    request: Request, batch: Batch, compute: Compute, key: np.ndarray, done: int
) -> Iterator[Finished]:
    if request.plot and done and not request.plot.exists():
        print(f"Warning: {request.plot} needs a new run; use --overwrite.", file=sys.stderr)
    pairs = itertools.islice(batch.pairs, done, None)
    has_codons = request.model.model in (ModelName.CODON, ModelName.STRUCTURE)
    together = request.task.together and not has_codons and _options(request).tries_windows
    outcomes = map_batches(
        compute,
        run_context(key),
        pairs,
        identify=identify_pair,
        settings=request.task.name,
        together=together,
    )
    for pair, report, status in outcomes:
        rows = report.rows if report else [request.task.given(_time(request, pair))]
        if pair.x and len(pair.x) == len(pair.y):
            counts = dict(zip(_COMPARISON, count_differences(pair.x, pair.y), strict=True))
            rows = [row | counts for row in rows]
        yield Finished(pair.id, status, rows, pair.cells)
        if request.plot and report:
            save_plot(request, request.plot, report.result)
