"""Text files, read as lines and written whole: compression, encodings and line ends."""

import bz2
import codecs
import contextlib
import gzip
import io
import lzma
import os
import re
import shutil
import sys
import uuid
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from jaxsmc.data.pair import MAX_COLUMNS
from jaxsmc.errors import InputError

Source = str | os.PathLike[str] | IO[Any]
"""A path, ``"-"`` for standard input, or an open file."""

_HEAD_BYTES = 512  # Enough for any magic number, and for UTF-16's zero bytes to show.
_LONGEST_LINE = 4 * MAX_COLUMNS  # A table's row holds both sequences, and often a third.
_DECOMPRESSORS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_BYTE_ORDER_MARKS = {  # UTF-32 first, because its mark begins with that of UTF-16.
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a ZIP archive or an Excel workbook; unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel or Word file; save it as CSV or plain text",
    b"{\\rtf": "rich text (RTF); save it as plain text",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; pipe it in through zstdcat",
}
_UNDECODED = re.compile("[\udc80-\udcff]")


def source_name(source: Source) -> str:
    """What to call a source in a message."""
    name = source if isinstance(source, str | os.PathLike) else getattr(source, "name", None)
    if name in ("-", "<stdin>") or not isinstance(name, str | os.PathLike):
        return "The input"
    return os.fspath(name)


@contextlib.contextmanager
def open_bytes(source: Source) -> Iterator[IO[Any]]:
    """Open a source. One that was open already stays so."""
    if source == "-":
        yield getattr(sys.stdin, "buffer", sys.stdin)
    elif isinstance(source, str | os.PathLike):
        with contextlib.ExitStack() as stack:
            try:
                stream = stack.enter_context(open(os.path.expanduser(source), "rb"))
            except OSError as error:
                raise InputError(
                    f"Cannot read {source_name(source)}: {error.strerror}; check the path."
                ) from None
            yield stream
    elif hasattr(source, "read"):
        yield source
    else:
        raise InputError(f"Expected a path or an open file, got {type(source).__name__}.")


def read_lines(source: Source, encoding: str | None = None) -> Iterator[str]:
    """Yield the lines of a file, without their ends, in bounded memory.

    Bytes that are not UTF-8 are kept as escapes, so that a stray accent in a comment or in an
    unused column stops nothing. Pass any text that is shown to the user through `check_decoded`.
    """
    name = source_name(source)
    with open_bytes(source) as stream:
        try:
            text = stream if isinstance(stream.read(0), str) else _decode(name, stream, encoding)
            while line := text.readline(_LONGEST_LINE):
                if len(line) == _LONGEST_LINE:
                    raise too_long(name)
                # Joined files have a byte-order mark at each join; DOS ends a file with Ctrl-Z;
                # text pasted from Markdown keeps its fences.
                line = line.rstrip("\r\n\x1a\0").lstrip("\ufeff")
                yield "" if line.startswith("```") else line
        except (EOFError, OSError, zlib.error, lzma.LZMAError, UnicodeError) as error:
            raise InputError(f"{name} is damaged or cut short ({error}); copy it again.") from None


def read_text(source: Source, encoding: str | None = None) -> str:
    """A whole file, with Unix line ends."""
    return "".join(f"{line}\n" for line in read_lines(source, encoding))


def too_long(file: str) -> InputError:
    """The error with which a reader stops, as soon as it has passed the limit."""
    return InputError(
        f"{file} goes past the limit of {MAX_COLUMNS:,} columns; split it into regions."
    )


def check_columns(file: str, columns: int) -> None:
    """Stop at the limit, however much of the file is still to come."""
    if columns > MAX_COLUMNS:
        raise too_long(file)


def check_decoded(text: str, place: str) -> str:
    """Refuse to guess the code page of a name."""
    if _UNDECODED.search(text):
        raise InputError(
            f"{place} has the name {_UNDECODED.sub('?', text)!r}, which is not UTF-8; save the "
            "file as UTF-8, or give its encoding, such as --encoding cp1252."
        )
    return text


class _Rewound(io.RawIOBase):
    """A stream whose first bytes have been looked at. A pipe can neither seek nor peek far."""

    def __init__(self, stream: IO[bytes]) -> None:
        self.head = stream.read(_HEAD_BYTES)
        self._unread = io.BytesIO(self.head)
        self._read_some = getattr(stream, "read1", stream.read)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._unread.read(len(buffer)) or self._read_some(len(buffer))
        buffer[: len(data)] = data
        return len(data)


def _decode(name: str, stream: IO[bytes], encoding: str | None) -> IO[str]:
    raw = _Rewound(stream)
    for magic, decompress in _DECOMPRESSORS.items():
        if raw.head.startswith(magic):
            return _decode(name, decompress(io.BufferedReader(raw)), encoding)
    for magic, description in _NOT_TEXT.items():
        if raw.head.startswith(magic):
            raise InputError(f"{name} is {description}.")
    encoding = _encoding(name, raw.head, encoding)
    try:
        return io.TextIOWrapper(io.BufferedReader(raw), encoding, "surrogateescape")
    except LookupError:
        raise InputError(f"{encoding!r} is no text encoding; try utf-8 or cp1252.") from None


def _encoding(name: str, head: bytes, stated: str | None) -> str:
    """A byte-order mark decides, and then the user. Unmarked UTF-16 shows by its zero bytes."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    if stated or head.rstrip(b"\0").count(0) <= 1:
        return stated or "utf-8"
    for encoding, high, low in (("utf-16-le", 1, 0), ("utf-16-be", 0, 1)):
        if head[high::2].count(0) > len(head) / 3 and 0 not in head[low::2]:
            return encoding
    raise InputError(f"{name} is not a text file; export it as FASTA, TSV or CSV.")


def write_text(target: Source, text: str) -> None:
    """Write to a path, an open text file, or with "-" to standard output.

    A path that ends in .gz is compressed. A failure leaves a regular file as it was.
    """
    target = sys.stdout if target == "-" else target
    if not isinstance(target, str | os.PathLike):
        if not hasattr(target, "write"):
            raise InputError(f"Expected a path or an open file, got {type(target).__name__}.")
        target.write(text)
        return
    path = Path(target).expanduser()
    data = text.encode()
    if path.suffix == ".gz":
        data = gzip.compress(data, mtime=0)
    try:
        if path.exists() and not path.is_file():  # A pipe or a device must stay what it is.
            path.write_bytes(data)
        else:
            _replace(path.resolve(), data)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}; check the path.") from None


def _replace(path: Path, data: bytes) -> None:
    draft = path.with_name(f".{uuid.uuid4().hex}.draft")
    try:
        draft.write_bytes(data)
        with contextlib.suppress(FileNotFoundError):
            shutil.copymode(path, draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
