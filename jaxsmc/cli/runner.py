"""The one path of every command: read the input, start JAX, compute, and write as results come.

A command supplies a subclass of ``Work``, which says what it computes and in which columns.
"""

import abc
import contextlib
import dataclasses
import os
import pkgutil
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxsmc
from jaxsmc.backend import hosts
from jaxsmc.backend.jax_internals import uses_float64
from jaxsmc.cli.destination import Destination, Record, columns_of, open_destination
from jaxsmc.cli.formats import FORMAT_VERSION, choose_format
from jaxsmc.cli.inputs import CommandInput, read_input
from jaxsmc.cli.options import RunOptions, TreeInputs
from jaxsmc.cli.request import Request
from jaxsmc.cli.startup import start_jax
from jaxsmc.errors import InputError, warn_at_call
from jaxsmc.solvers.options import OPTION_NAMES, Options
from jaxsmc.tables import TableRow

OK = "ok"

_BYTES_IN_MEMORY = 2**22  # A larger input waits in a temporary file.
_SMALL_JOB_COST = 50_000  # Below this, compiling will probably take longer than solving.
_CLOSED_PIPE = 141  # as a shell reports SIGPIPE


class Finished(NamedTuple):
    """All that is written for one item."""

    id: str
    status: str
    rows: list[TableRow]  # one at least; id and status are added where a row has none
    cells: Sequence[str] = ()  # of the input's own columns
    pieces: Sequence[str] = ()  # for each side file, unless the item failed
    memo: Any = None  # kept in the journal, for the conclusion
    to_plot: Any = None  # the result, if --plot wants it


class Work(abc.ABC):
    """What a command computes. It is made once JAX has started, and before any file is opened."""

    noun: str  # for an item, which is what a stopped run can keep
    columns: tuple[str, ...]  # New ones go last, so that none of the others moves.
    plot: str  # the function of jaxsmc.plots that --plot calls

    def __init__(self, request: Request, source: CommandInput[Any], options: Options) -> None:
        self.request, self.source, self.options = request, source, options
        self.size = source.size  # how many items ``results`` yields in a whole run
        self.num_left_out = 0  # inputs that could not be used, and have no row to say so
        self.side_files: dict[Path, str] = {}  # with their openings; each item adds a piece

    @classmethod
    def check(cls, request: Request, options: Options) -> None:
        """Refuse the command's own mistakes before the input is read. By default it has none."""
        return

    @classmethod
    @abc.abstractmethod
    def cost_per_site(cls, request: Request, options: Options) -> float:
        """Roughly, relative to a site of a pair with the default options."""

    @abc.abstractmethod
    def results(self, key: np.ndarray, done: int) -> Iterator[Finished]:
        """The items in order, without the first ``done``, which an earlier run has written."""

    def conclude(self, memos: list[Any]) -> None:
        """What follows the last row, given each item's memo. By default, nothing."""
        return


def run(request: Request) -> int:
    """Carry out a checked request, and return the exit status."""
    options = _solver_options(request)
    work_class: type[Work] = pkgutil.resolve_name(request.command.work)
    work_class.check(request, options)
    with tempfile.SpooledTemporaryFile(_BYTES_IN_MEMORY) as spool:
        source = read_input(request, spool)
        cost = source.num_sites * work_class.cost_per_site(request, options)
        request = dataclasses.replace(
            request, run=start_jax(request.run, small_job=cost < _SMALL_JOB_COST)
        )
        if request.plot:
            _check_plot(request.plot, work_class.noun, source.size)
        try:
            return _write_all(work_class(request, source, options))
        except BrokenPipeError:
            # The reader has seen enough. Python would complain when it flushes on exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return _CLOSED_PIPE


def cost_of_tolerance(options: Options) -> float:
    """Relative to the default. A Monte Carlo error falls as the root of the work."""
    return (Options.tolerance / options.tolerance) ** 2


def is_first_host() -> bool:
    """Only that one writes files and conclusions."""
    return jax.process_index() == 0


def _solver_options(request: Request) -> Options:
    """A fault in them is an error of the command, since every item would fail in the same way."""
    given = {name: value for name, value in request.settings.items() if name in OPTION_NAMES}
    options = Options(**given)
    if isinstance(request.inputs, TreeInputs):
        options.check_for_trees()
    else:
        options.check_for_pairs()
    return options


def _check_plot(path: Path, noun: str, size: int) -> None:
    """Refuse now what would otherwise fail after the computation."""
    if size > 1:
        remedy = "choose it with --descendant" if noun == "pair" else "give it a file of its own"
        raise InputError(f"--plot draws one {noun}, not {size}; {remedy}.")
    if not is_first_host():
        return
    try:
        from matplotlib.backend_bases import FigureCanvasBase
    except ImportError:
        raise InputError("--plot needs matplotlib; run pip install 'jaxsmc[plot]'.") from None
    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"Cannot tell how to draw {path}; end its name in .png, .pdf or .svg.")


def _record_of(work: Work) -> Record:
    request = work.request
    return {
        "format_version": FORMAT_VERSION,
        "version": jaxsmc.__version__,
        "command": request.command.name,
        "seed": request.run.seed,
        "settings": request.recorded_settings() | {"float64": uses_float64()},
        "files": request.files(),
        "input": {f"{work.noun}s": work.size, "digest": work.source.digest},
        "columns": work.columns,
    }


def _write_all(work: Work) -> int:
    """Carry out the work, and return the exit status."""
    run, record = work.request.run, _record_of(work)
    settings = record["settings"] | {"format": None}  # Only the first host knows its output.
    asked = (settings, record["command"], run.seed, record["input"], len(work.side_files))
    hosts.exchange(None, asked)  # It stops hosts that were asked different things.
    with contextlib.ExitStack() as stack:
        table = stack.enter_context(open_destination(run, record))
        side_files = []
        for path in work.side_files:
            own = dataclasses.replace(run, output=path if is_first_host() else Path(os.devnull))
            opened = open_destination(own, record, resumable=run.output is not None)
            side_files.append(stack.enter_context(opened))
        done = _items_done(work, [table, *side_files])
        first_failure = _write_items(work, done, table, side_files)
    if is_first_host():
        work.conclude(table.memos)
        for flag, path in work.request.targets():
            if done and not path.exists():
                warn_at_call(f"{flag} {path} needs a new run; use --overwrite.")
    if table.failures:
        cause = f"the first was {first_failure}" if first_failure else "see their status."
        print(f"{table.failures} of {work.size} {work.noun}s failed; {cause}", file=sys.stderr)
    return 1 if table.failures or work.num_left_out else 0


def _items_done(work: Work, destinations: list[Destination]) -> int:
    """How many items every file has already, after its opening. The first host knows."""
    done = min(work.size, *(max(one.pieces - 1, 0) for one in destinations))
    return int(hosts.exchange(done, "done")[0])


def _write_items(
    work: Work, done: int, table: Destination, side_files: list[Destination]
) -> str | None:
    """Write what the destinations still lack, and return the cause of the first failure."""
    run, plot = work.request.run, work.request.plot
    columns = columns_of(table.record, work.columns)
    layout = choose_format(run.output_format, work.source.header, columns, table.record)
    destinations, openings = [table, *side_files], [layout.opening, *work.side_files.values()]
    for destination, opening in zip(destinations, openings, strict=True):
        if not destination.pieces:
            destination.write(opening)
    key = np.array([0, run.seed], np.uint32)  # jax.random.key(seed), without compiling
    first_failure = None
    with _progress(work, run, done) as finishing:
        for number, item in enumerate(work.results(key, done), done + 1):
            shared = {"id": item.id, "status": item.status}
            cells = ([*item.cells, *map((shared | row).get, columns)] for row in item.rows)
            pieces = [layout.piece(cells, first=number == 1)]
            pieces += item.pieces or ["" for _ in side_files]
            with finishing():
                for destination, piece in zip(destinations, pieces, strict=True):
                    if destination.pieces <= number:  # A stop may have left another file behind.
                        destination.write(piece, failed=item.status != OK, memo=item.memo)
            if item.status != OK and first_failure is None:
                first_failure = f"{item.id!r}: {item.status}"
            if plot and item.to_plot is not None and is_first_host():
                getattr(jaxsmc.plots, work.plot)(item.to_plot).savefig(plot)
    if table.pieces == work.size + 1:
        table.write(layout.closing)
    return first_failure


@contextlib.contextmanager
def _progress(
    work: Work, run: RunOptions, done: int
) -> Iterator[Callable[[], contextlib.AbstractContextManager[Any]]]:
    """Yield a context in which to write one item, with the bar out of its way."""
    if work.size == 1 or not run.wants_progress:  # For one item, the sampler has its own bar.
        yield contextlib.nullcontext
        return
    from tqdm import tqdm  # Most runs show no bar, and should not wait for its import.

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
