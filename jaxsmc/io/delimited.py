"""Cells and numbers of delimited text, as R, pandas and spreadsheets write them."""

import collections
import csv
import itertools
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator
from typing import NamedTuple

DELIMITERS = "\t,;| "
_MISSING = {"", "na", "nan", "n/a", "#n/a", "null", "none", "<na>", "\\n"}
_NUMBER = re.compile(r"[-+]?(\d+(?:[.,]\d*)?|[.,]\d+)(e[-+]?\d+)?", re.IGNORECASE)
_MAX_LINES_IN_A_CELL = 100  # Bounds the search for a closing quote, which may never come.
_LONGEST_CELL = 2**31 - 1  # The largest limit that the csv module takes on every platform.


class TableRow(NamedTuple):
    line: int  # from 1
    cells: list[str]  # as written, but for their quotes


def split_cells(line: str, delimiter: str) -> list[str]:
    """Split one line. A quote that is never closed is an ordinary letter."""
    if delimiter == " ":
        line = " ".join(line.split())
    return _unquote(line, delimiter) or line.split(delimiter)


def read_rows(
    lines: Iterable[str], delimiter: str, width: int, first_line: int
) -> Iterator[TableRow]:
    """Yield the rows that are not blank, for a table of ``width`` columns."""
    numbered = enumerate(lines, first_line)
    ahead: collections.deque[tuple[int, str]] = collections.deque()
    while entry := (ahead.popleft() if ahead else next(numbered, None)):
        number, line = entry
        cells = None if delimiter == " " else _unquote(line, delimiter)
        if cells is None and delimiter != " ":
            ahead.extend(itertools.islice(numbered, _MAX_LINES_IN_A_CELL - len(ahead)))
            cells = _continue_row(line, ahead, delimiter, width)
        cells = cells or split_cells(line, delimiter)
        if any(map(trim, cells)):
            yield TableRow(number, cells)


def trim(cell: str) -> str:
    """A cell without padding, and without the quotes that keep it text in a spreadsheet."""
    cell = cell.strip().strip("\u200b\ufeff")
    if wrapped := re.fullmatch(r"""=?"([^"]*)"|'([^']*)'|'([-+=@].*)""", cell):
        return wrapped[wrapped.lastindex or 0].strip()
    return cell


def column_key(name: str) -> str:
    """A column's name, whatever its case and its way of parting words."""
    return re.sub(r"[\s_.-]+", "_", trim(name).lstrip("# ")).casefold()


def is_missing(cell: str) -> bool:
    """Whether a trimmed cell is one of the usual spellings of no value."""
    return cell.casefold() in _MISSING


def parse_number(cell: str) -> float | None:
    """The value of a trimmed cell: NaN if it is missing, None if it is no number."""
    if is_missing(cell):
        return math.nan
    cell = unicodedata.normalize("NFKC", cell).replace("\N{MINUS SIGN}", "-")
    digits = cell.removesuffix("%").rstrip()
    if not _NUMBER.fullmatch(digits):
        return None
    return float(digits.replace(",", ".")) / (100 if cell.endswith("%") else 1)


def _unquote(text: str, delimiter: str) -> list[str] | None:
    """Split a row by the rules of CSV. Return None if its quotes break those rules."""
    if '"' not in text:
        return text.split(delimiter)
    if len(text) > csv.field_size_limit():
        csv.field_size_limit(_LONGEST_CELL)
    for attempt in (text, text.rstrip()):
        try:
            return next(
                csv.reader([attempt], delimiter=delimiter, skipinitialspace=True, strict=True)
            )
        except csv.Error:
            continue
    return None


def _continue_row(
    line: str, ahead: collections.deque[tuple[int, str]], delimiter: str, width: int
) -> list[str] | None:
    """Take the lines that a quoted cell runs on to, unless they are rows in their own right."""
    whole = line.count(delimiter) >= width - 1
    for count, (_, following) in enumerate(ahead, 1):
        if whole and following.count(delimiter) >= width - 1:
            break
        line = f"{line}\n{following}"
        if '"' in following and (cells := _unquote(line, delimiter)):
            for _ in range(count):
                ahead.popleft()
            return cells
    return None
