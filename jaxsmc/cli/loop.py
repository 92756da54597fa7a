"""The one loop of every command: compute each pair, and write its rows as it finishes."""

import contextlib
import dataclasses
import itertools
import os
import signal
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxsmc
from jaxsmc.cli.batch import Batch, read_batch
from jaxsmc.cli.cache import enable_compilation_cache, tune_compiler
from jaxsmc.cli.destination import Destination, open_destination
from jaxsmc.cli.formats import FORMAT_VERSION, choose_format
from jaxsmc.cli.model_choice import model_for_ancestor
from jaxsmc.cli.plotting import check_plot, save_plot
from jaxsmc.cli.request import Request
from jaxsmc.cli.run_record import columns_of
from jaxsmc.cli.tasks import OK, Job, Report
from jaxsmc.errors import InputError
from jaxsmc.inference.batches import map_pairs
from jaxsmc.inference.queries import Ticket
from jaxsmc.io.records import SequencePair
from jaxsmc.parallel import hosts
from jaxsmc.solvers.options import Options

_BYTES_IN_MEMORY = 2**22
_SMALL_JOB_COLUMNS = 50_000
_CLOSED_PIPE = 141  # as a shell reports SIGPIPE

Compute = Callable[[Ticket, SequencePair], Report]


def run(request: Request) -> int:
    """Carry out a request, and return the exit status."""
    with tempfile.SpooledTemporaryFile(_BYTES_IN_MEMORY) as spool:
        batch = read_batch(request, spool)
        tune_compiler(small_job=_is_small(request, batch))
        request = _join_hosts(request)
        enable_compilation_cache()
        compute = _computation(request, batch.size)
        if request.plot:
            check_plot(request, request.plot, batch.size)
        record = _record(request, batch)
        settings = record["settings"] | {"format": None}  # Only process 0 knows its output.
        hosts.exchange(None, (settings, record["command"], record["seed"], record["input"]))
        try:
            with open_destination(request.run, record) as destination:
                cause = _write_pairs(request, batch, compute, destination)
        except BrokenPipeError:
            # The reader has seen enough. Python would complain when it flushes on exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return _CLOSED_PIPE
    if destination.failures:
        print(
            f"{destination.failures} of {batch.size} pairs failed; "
            + (f"the first was {cause}" if cause else "see their status."),
            file=sys.stderr,
        )
    return int(destination.failures > 0)


def _is_small(request: Request, batch: Batch) -> bool:
    """Whether compiling will probably take longer than sampling."""
    settings = request.task_settings
    effort = (
        (settings.get("num_particles") or 0) / 4096,
        (0.05 / settings.get("tolerance", 0.05)) ** 2,
    )
    return batch.columns * max(1, *effort) < _SMALL_JOB_COLUMNS


def _join_hosts(request: Request) -> Request:
    """On several hosts every process computes, and only the first writes."""
    place = (request.run.coordinator, request.run.num_processes, request.run.process_id)
    if not request.run.distributed and place == (None, None, None):
        return request
    number = hosts.join_hosts(*place)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)  # JAX would take it for a notice, and go on.
    if number:
        silent = dataclasses.replace(request.run, output=Path(os.devnull), progress=False)
        return dataclasses.replace(request, run=silent, plot=None)
    return request


def _computation(request: Request, num_pairs: int) -> Compute:
    model_for = model_for_ancestor(request.model)
    settings = {name: value for name, value in request.task_settings.items() if value is not None}
    # Beyond a limit, every row would fail in the same way.
    Options(**{name: value for name, value in settings.items() if hasattr(Options, name)})
    if num_pairs == 1 and request.task.samples and _wants_progress(request):
        settings["progress"] = True

    def compute(key: Ticket, pair: SequencePair) -> Report:
        if pair.problem:
            raise InputError(pair.problem)
        job = Job(key, model_for(pair.x), pair, _time(request, pair))
        report = request.task.compute(job, **settings)
        return report if num_pairs == 1 else report._replace(result=None)  # Only one is plotted.

    return compute


def _time(request: Request, pair: SequencePair) -> float | None:
    return request.times.time if pair.time is None else pair.time


def _record(request: Request, batch: Batch) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "version": jaxsmc.__version__,
        "command": request.task.name,
        "seed": request.run.seed,
        "settings": request.settings() | {"float64": jax.config.values["jax_enable_x64"]},
        "files": request.files(),
        "input": {"pairs": batch.size, "digest": batch.digest},
        "columns": request.task.columns(),
    }


def _write_pairs(
    request: Request, batch: Batch, compute: Compute, destination: Destination
) -> str | None:
    """Write what the destination still lacks, and return the cause of the first failure."""
    columns = columns_of(destination.record, request.task.columns())
    layout = choose_format(request.format, batch.header, columns, destination.record)
    if not destination.pieces:
        destination.write(layout.opening)
    done = hosts.exchange(min(destination.pieces - 1, batch.size), "done")[0]
    if request.plot and done and not request.plot.exists():
        print(f"Warning: {request.plot} needs a new run; use --overwrite.", file=sys.stderr)
    key = np.array([0, request.run.seed], np.uint32)  # jax.random.key(seed), without compiling
    first_failure = None
    pairs = itertools.islice(batch.pairs, done, None)
    with _progress(request, batch.size, done) as finishing:
        for pair, report, status in map_pairs(compute, key, pairs, request.task.name):
            shared = {"id": pair.id, "status": status}
            rows = report.rows if report else [request.task.given(_time(request, pair))]
            cells = ([*pair.cells, *map((shared | row).get, columns)] for row in rows)
            piece = layout.piece(cells, first=destination.pieces == 1)
            with finishing():
                destination.write(piece, failed=status != OK)
            if status != OK and first_failure is None:
                first_failure = f"{pair.id!r}: {status}"
            if request.plot and report:
                save_plot(request, request.plot, report.result)
    if destination.pieces == batch.size + 1:
        destination.write(layout.closing)
    return first_failure


def _wants_progress(request: Request) -> bool:
    return sys.stderr.isatty() if request.run.progress is None else request.run.progress


@contextlib.contextmanager
def _progress(
    request: Request, total: int, done: int
) -> Iterator[Callable[[], contextlib.AbstractContextManager[Any]]]:
    """Yield a context in which to write one pair, with the bar out of its way."""
    if total == 1 or not _wants_progress(request):  # For one pair, the sampler has its own bar.
        yield contextlib.nullcontext
        return
    from tqdm import tqdm

    shares_screen = request.run.output is None and sys.stdout.isatty()
    with tqdm(total=total, initial=done, unit="pair", file=sys.stderr, smoothing=0.05) as bar:

        @contextlib.contextmanager
        def finishing() -> Iterator[None]:
            with bar.external_write_mode() if shares_screen else contextlib.nullcontext():
                yield
            bar.update()

        yield finishing
