"""Where the rows go, and the record and journal that let a stopped run go on.

The journal's first line is the record of the run. Each later line has the size and checksum of one
piece of the output, and is written before that piece. So after a kill the output is a prefix of
what the journal describes, and anything else in it is someone's edit, which is never discarded.
What follows the last whole piece stays until that piece has been computed again.
"""

import contextlib
import json
import re
import sys
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

from jaxsmc.cli.options import PairInputs, RunOptions
from jaxsmc.errors import InputError
from jaxsmc.solvers.options import Options

Record = dict[str, Any]

_FIRST_CELL = re.compile(rb"[ ,]?[^\t,]*[\t,]")
# The fields of a record that are not compared as they stand when a run is resumed.
_MAY_DIFFER = ("settings", "files", "version", "format_version", "columns")
_LONGEST_QUOTE = 1000  # characters of a half-written piece, in a warning


class _Remnant(NamedTuple):
    """What a stopped run left after its last whole piece."""

    data: bytes
    checksum: int | None  # of the whole piece, if the journal has it
    output_end: int  # of the last whole piece
    journal_end: int  # of that piece's line
    refusal: InputError

    def begins(self, piece: bytes) -> bool:
        """Whether this is a half-written ``piece``, rather than an edit."""
        if piece.startswith(self.data) or zlib.crc32(piece) == self.checksum:
            return piece.startswith(self.data)
        # Another release or machine has other digits, so only the name and the lines can tell.
        name, found = (_FIRST_CELL.match(text) for text in (piece, self.data))
        if not (name and found and name[0] == found[0]):
            return False
        if self.data.count(b"\n") >= piece.count(b"\n"):
            return False
        delimiter = name[0][-1:]
        if self.checksum is not None and self.data.count(delimiter) >= piece.count(delimiter):
            # Only the last cell can be missing, and with it the checksum must hold.
            whole = self.data[: self.data.rindex(delimiter)] + piece[piece.rindex(delimiter) :]
            return whole.startswith(self.data) and zlib.crc32(whole) == self.checksum
        shown = self.data.decode(errors="replace")
        warnings.warn(
            f"Replacing what looks half-written: {shown[-_LONGEST_QUOTE:]!r}", stacklevel=1
        )
        return True


class Destination:
    """Takes the opening, a piece for each item, and the closing."""

    def __init__(self, record: Record, stream: IO[bytes], journal: IO[bytes] | None = None) -> None:
        self.record = record  # of the run that began the output
        self._stream, self._journal = stream, journal
        self._remnant: _Remnant | None = None
        self.pieces = 0
        self.failures = 0
        self.memos: list[Any] = []  # what a command wants to remember of its pieces

    def recover(self, path: Path) -> None:
        """Count the pieces that are whole. The journal stands after its record."""
        assert self._journal is not None
        self._stream.seek(0)
        output_end, journal_end, lines = 0, self._journal.tell(), 0
        while entry := _parse(self._journal.readline()):
            data = self._stream.read(entry["bytes"])
            if len(data) < entry["bytes"] or zlib.crc32(data) != entry["crc32"]:
                break
            output_end, journal_end = self._stream.tell(), self._journal.tell()
            lines += data.count(b"\n")
            self.pieces += 1
            self.failures += entry["failed"]
            if "memo" in entry:
                self.memos.append(entry["memo"])
        else:
            data = self._stream.readline()
        refusal = InputError(
            f"Cannot resume {path}: after line {lines} it is not what the first run wrote; cut it "
            "there and resume again, or choose another --output."
        )
        looks_whole = len(data) == entry["bytes"] if entry else data.endswith(b"\n")
        if looks_whole:
            raise refusal
        self._remnant = _Remnant(
            data=data,
            checksum=entry["crc32"] if entry else None,
            output_end=output_end,
            journal_end=journal_end,
            refusal=refusal,
        )

    def finish(self) -> None:
        """Text after the closing is an edit too."""
        if self._remnant and self._remnant.data:
            raise self._remnant.refusal

    def write(self, text: str, *, failed: bool = False, memo: Any = None) -> None:
        data = _encode(text)
        if self._remnant and self._journal:
            if not self._remnant.begins(data):
                raise self._remnant.refusal
            self._stream.truncate(self._remnant.output_end)
            self._journal.truncate(self._remnant.journal_end)
            self._remnant = None
        if self._journal is not None:
            entry = {"bytes": len(data), "crc32": zlib.crc32(data), "failed": failed}
            _append(self._journal, entry | ({"memo": memo} if memo else {}))
        self._stream.write(data)
        self._stream.flush()
        self.pieces += 1
        self.failures += failed
        if memo:
            self.memos.append(memo)


@contextlib.contextmanager
def open_destination(
    options: RunOptions, record: Record, *, resumable: bool = True
) -> Iterator[Destination]:
    """Open standard output or ``--output``. A resumed file has some ``pieces`` already."""
    path = options.output
    if path is None or str(path) == "-":
        yield Destination(record, sys.stdout.buffer)
        return
    is_device = path.exists() and not path.is_file()
    with path.open("ab" if is_device else "a+b") as stream:
        if is_device or path.parent == Path("/dev"):
            yield Destination(record, stream)
            return
        _lock(stream, path)
        journal_path = path.with_name(f"{path.name}.run.jsonl")
        keep = path.stat().st_size > 0 and not options.overwrite
        if keep and not options.resume:
            raise InputError(
                f"{path} exists; add --resume to complete it or --overwrite to replace it, or "
                "choose another --output."
            )
        if not resumable:
            stream.truncate(0)
            yield Destination(record, stream)
            return
        if keep and not journal_path.is_file():
            raise InputError(
                f"Cannot resume {path} without its record, {journal_path.name}; put that back "
                "beside it, or choose another --output."
            )
        with journal_path.open("a+b") as journal:
            destination = Destination(record, stream, journal)
            if keep:
                journal.seek(0)
                destination.record = _resumed_record(path, _parse(journal.readline()), record)
                destination.recover(path)
            else:
                stream.truncate(0)
                journal.truncate(0)
                _append(journal, record)
            yield destination
            destination.finish()


def _resumed_record(path: Path, earlier: Record | None, record: Record) -> Record:
    """The first run's record, if the two runs were asked the same."""
    remedy = "repeat the first run exactly, or start again with --overwrite or another --output."
    if earlier is None or not isinstance(earlier.get("settings"), dict):
        raise InputError(f"Cannot resume {path}: its record is damaged; choose another --output.")
    before, now = (
        {name: value for name, value in whole.items() if name not in _MAY_DIFFER}
        | whole["settings"]
        for whole in (earlier, json.loads(json.dumps(record)))
    )
    # An option that the first run's release lacked has done nothing if it is at its default.
    defaults = vars(Options()) | vars(PairInputs())
    changed = [
        name
        for name in before | now
        if before.get(name, defaults.get(name)) != now.get(name, defaults.get(name))
    ]
    if changed == ["input"]:
        raise InputError(f"Cannot resume {path}: the input has changed; {remedy}")
    if changed:
        changes = ", ".join(
            f"{name} was {_show(before.get(name))} and is now {_show(now.get(name))}"
            for name in changed
            if name != "input"
        )
        raise InputError(f"Cannot resume {path}: the settings have changed ({changes}); {remedy}")

    unknown = set(earlier.get("columns", ())) - set(record["columns"])
    if unknown or earlier.get("format_version") != record["format_version"]:
        raise InputError(
            f"Cannot resume {path}: jaxsmc {earlier.get('version')} began it in a format that this "
            "version lacks; complete it with that one, or choose another --output."
        )
    return earlier


def columns_of(record: Record, current: tuple[str, ...]) -> tuple[str, ...]:
    """The first release did not list its columns, which ended with the status."""
    return tuple(record.get("columns") or current[: current.index("status") + 1])


def _show(value: Any) -> str:
    text = "not given" if value is None else str(value)
    return text if len(text) <= 24 else f"{text[:20]}..."


def _encode(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")


def _append(journal: IO[bytes], entry: dict[str, Any]) -> None:
    journal.write(json.dumps(entry).encode() + b"\n")
    journal.flush()


def _lock(stream: IO[bytes], path: Path) -> None:
    """A requeued job can start while its first run is still alive."""
    if sys.platform == "win32":
        return
    import fcntl

    try:
        fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise InputError(f"Another run is writing {path}; wait for it, or stop it.") from None
    except OSError:
        return  # Some network file systems have no locks.


def _parse(line: bytes) -> dict[str, Any] | None:
    with contextlib.suppress(ValueError):
        if line.endswith(b"\n") and isinstance(entry := json.loads(line), dict):
            return entry
    return None
