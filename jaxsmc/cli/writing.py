"""The one loop of every command: write each item's rows as it finishes, and go on after a stop."""

import contextlib
import dataclasses
import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxsmc
from jaxsmc.backend import hosts
from jaxsmc.backend.jax_internals import uses_float64
from jaxsmc.cli.destination import Destination, open_destination
from jaxsmc.cli.formats import FORMAT_VERSION, choose_format
from jaxsmc.cli.options import RunOptions
from jaxsmc.cli.run_record import Record, columns_of
from jaxsmc.cli.tasks import OK, Row

_CLOSED_PIPE = 141  # as a shell reports SIGPIPE


class Finished(NamedTuple):
    """All that is written for one item."""

    id: str
    status: str
    rows: list[Row]
    cells: Sequence[str] = ()  # of the input's own columns
    pieces: Sequence[str] = ()  # for each further file, unless the item failed
    memo: Any = None  # kept in the journal, for the conclusion


class Work(NamedTuple):
    """A command's items, pairs or trees, and where their results go."""

    command: str
    noun: str
    size: int
    digest: str  # of the input
    settings: dict[str, Any]  # what decides the output, with its format
    files: dict[str, str]
    columns: tuple[str, ...]
    results: Callable[[np.ndarray, int], Iterator[Finished]]  # from a key, after so many items
    header: tuple[str, ...] = ()  # the input's columns that are written back
    further: Mapping[Path, str] = {}  # more files to write, with their openings
    conclude: Callable[[list[Any]], None] = lambda memos: None


def write_all(work: Work, run: RunOptions) -> int:
    """Carry out the work, and return the exit status."""
    record: Record = {
        "format_version": FORMAT_VERSION,
        "version": jaxsmc.__version__,
        "command": work.command,
        "seed": run.seed,
        "settings": work.settings | {"float64": uses_float64()},
        "files": work.files,
        "input": {f"{work.noun}s": work.size, "digest": work.digest},
        "columns": work.columns,
    }
    settings = record["settings"] | {"format": None}  # Only process 0 knows its output.
    hosts.exchange(None, (settings, work.command, run.seed, record["input"], len(work.further)))
    try:
        with contextlib.ExitStack() as stack:
            table = stack.enter_context(open_destination(run, record))
            further = []
            for path in work.further:
                own = dataclasses.replace(
                    run, output=Path(os.devnull) if jax.process_index() else path
                )
                resumable = run.output is not None
                further.append(stack.enter_context(open_destination(own, record, resumable)))
            cause = _write_items(work, run, table, further)
    except BrokenPipeError:
        # The reader has seen enough. Python would complain when it flushes on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _CLOSED_PIPE
    if not jax.process_index():
        work.conclude(table.memos)
    if table.failures:
        print(
            f"{table.failures} of {work.size} {work.noun}s failed; "
            + (f"the first was {cause}" if cause else "see their status."),
            file=sys.stderr,
        )
    return int(table.failures > 0)


def wants_progress(run: RunOptions) -> bool:
    return sys.stderr.isatty() if run.progress is None else run.progress


def _write_items(
    work: Work, run: RunOptions, table: Destination, further: list[Destination]
) -> str | None:
    """Write what the destinations still lack, and return the cause of the first failure."""
    columns = columns_of(table.record, work.columns)
    layout = choose_format(work.settings["format"], work.header, columns, table.record)
    destinations = [table, *further]
    for destination, text in zip(
        destinations, [layout.opening, *work.further.values()], strict=True
    ):
        if not destination.pieces:
            destination.write(text)
    done = hosts.exchange(min(work.size, *(one.pieces - 1 for one in destinations)), "done")[0]
    key = np.array([0, run.seed], np.uint32)  # jax.random.key(seed), without compiling
    first_failure = None
    with _progress(work, run, done) as finishing:
        for number, item in enumerate(work.results(key, done), done + 1):
            shared = {"id": item.id, "status": item.status}
            cells = ([*item.cells, *map((shared | row).get, columns)] for row in item.rows)
            pieces = [layout.piece(cells, first=number == 1), *(item.pieces or [""] * len(further))]
            with finishing():
                for destination, piece in zip(destinations, pieces, strict=True):
                    if destination.pieces <= number:  # A stop may have left another file behind.
                        destination.write(piece, failed=item.status != OK, memo=item.memo)
            if item.status != OK and first_failure is None:
                first_failure = f"{item.id!r}: {item.status}"
    if table.pieces == work.size + 1:
        table.write(layout.closing)
    return first_failure


@contextlib.contextmanager
def _progress(
    work: Work, run: RunOptions, done: int
) -> Iterator[Callable[[], contextlib.AbstractContextManager[Any]]]:
    """Yield a context in which to write one item, with the bar out of its way."""
    if work.size == 1 or not wants_progress(run):  # For one item, the sampler has its own bar.
        yield contextlib.nullcontext
        return
    from tqdm import tqdm

    shares_screen = run.output is None and sys.stdout.isatty()
    with tqdm(
        total=work.size, initial=done, unit=work.noun, file=sys.stderr, smoothing=0.05
    ) as bar:

        @contextlib.contextmanager
        def finishing() -> Iterator[None]:
            with bar.external_write_mode() if shares_screen else contextlib.nullcontext():
                yield
            bar.update()

        yield finishing
