"""Finds the motifs, headings and numbers in a table of k-mers, whatever its layout."""

import collections
import itertools
import math
import re
from collections.abc import Iterable
from typing import NamedTuple

from jaxsmc.errors import InputError
from jaxsmc.io.delimited import (
    DELIMITERS,
    TableRow,
    column_key,
    parse_number,
    read_rows,
    split_cells,
    trim,
)
from jaxsmc.io.text import Source, read_lines, source_name
from jaxsmc.models.alphabets import DNA
from jaxsmc.models.neighbours import MAX_KMER, kmer_table_gibibytes

VALUE_HEADINGS = ("mutability", "rate", "mu", "x", "value", "probability")
CLASS_HEADING = re.compile(r"(at|ta|gc|cg)[_>]*(?:to_?)?(at|ta|gc|cg)")
_MOTIF = re.compile(r"[ACGTUN]([ACGTUN]{2})*", re.IGNORECASE)
# A motif with its reverse complement, as in AAC(GTT); or with a change, as in A[C>T]G or ACG>ATG.
_WITH_COMPLEMENT = re.compile(r"([ACGT]+) ?\(([ACGT]+)\)")
_CHANGE = re.compile(r"([ACGT]*)[\[(]([ACGT])[>/]([ACGT])[\])]([ACGT]*)|([ACGT]+) ?-?> ?([ACGT]+)")
_COMPLEMENT = str.maketrans(DNA, DNA[::-1])
_FEWEST_MOTIF_HEADINGS = 32  # in a table with motifs as columns: the 3-mers of one strand
_ROWS_SAMPLED = 64  # to tell what a column holds: every 3-mer, and little of a larger table
_LONGEST_PREAMBLE = 200  # lines; a file that is no table is refused without being read whole
_MOST_EXTRA_WORDS = 2  # A row may have a motif and a new base beside its numbers; prose has more.
_LONGEST_MOTIF_PRICED = 99  # in a message; keeps the memory that it states within a float


class MotifTable(NamedTuple):
    """A table brought to one form, with a motif in each row."""

    file: str
    header: list[str]  # as column keys; empty strings if the file has none
    rows: list[TableRow]  # trimmed and padded, without the rows whose motif has an N
    motif_column: int
    transposed: bool  # whether the file has its motifs as columns
    spells_changes: bool  # whether cells such as A[C>T]G have been spread into columns
    skipped: TableRow | None = None  # the first row that may have been meant as a motif's

    def motif(self, row: TableRow, column: int | None = None) -> str:
        return row.cells[self.motif_column if column is None else column].upper().replace("U", "T")

    def number(self, row: TableRow, column: int) -> float:
        """A rate or a probability; NaN if the cell is missing."""
        value = parse_number(row.cells[column])
        if value is None or value < 0 or value == math.inf:
            raise self.error(row, f"has {row.cells[column]!r}; give a number of 0 or more")
        return value

    def error(self, row: TableRow, message: str) -> InputError:
        return InputError(f"{self.file}, line {row.line}: {self.motif(row)} {message}.")

    def hint(self, motif: str = "") -> str:
        """Where to look for a motif or a value that is missing."""
        if self.skipped is not None:
            text = " ".join(self.skipped.cells).strip()[:40]
            return f" On line {self.skipped.line}, {text!r} was not understood."
        lines = (row.line for row in self.rows if self.motif(row) == motif and not self.transposed)
        return next((f" See line {line}." for line in lines), "")

    def number_columns(self) -> list[int]:
        """The columns of numbers, but for one that only counts the rows."""
        columns: list[int] = []
        counters: list[int] = []
        for column in range(len(self.header)):
            if numbers := _numbers([row.cells[column] for row in self.rows[:_ROWS_SAMPLED]]):
                counts_rows = column < self.motif_column and all(n.is_integer() for n in numbers)
                (counters if counts_rows else columns).append(column)
        return columns or [column for column in counters if self.header[column]]

    def motif_columns(self) -> list[int]:
        """The columns of motifs or of bases, in spite of a few mistyped cells."""
        sample = self.rows[:_ROWS_SAMPLED]
        return [
            column
            for column in range(len(self.header))
            if sum(_is_motif(row.cells[column]) for row in sample) > len(sample) / 2
        ]


def reverse_complement(motif: str) -> str:
    return motif[::-1].translate(_COMPLEMENT)


def read_motif_table(source: Source) -> MotifTable:
    """Read a table whose rows, or columns, each belong to a motif."""
    file = source_name(source)
    lines = read_lines(source)
    head = list(itertools.islice(lines, _LONGEST_PREAMBLE))
    start, delimiter = _first_row(file, head)
    first = [_plain(trim(cell)) for cell in split_cells(head[start], delimiter)]
    _check_size(file, max((len(cell) for cell in first if _is_motif(cell)), default=0))
    width = len(first)
    above = [_trimmed(row) for row in read_rows(head[:start], delimiter, width, 1)]
    below = read_rows(itertools.chain(head[start:], lines), delimiter, width, start + 1)
    # A title may stand above the header, and units or a damaged row below it.
    wide = [row for row in reversed(above) if len(row.cells) >= width - 1]
    top = max(wide, key=_fitness_as_header, default=TableRow(0, [""] * width))
    rows = [row for row in map(_trimmed, below) if row.cells != top.cells]
    header, rows = _padded(file, top.cells, width, rows)
    transposed = sum(map(_is_motif, header)) >= _FEWEST_MOTIF_HEADINGS
    if transposed:
        columns = [list(cells) for cells in zip(header, *(row.cells for row in rows), strict=True)]
        header = columns.pop(next((i for i, name in enumerate(header) if not _is_motif(name)), 0))
        rows = [TableRow(start + 1, cells) for cells in columns]
    header, rows, spells_changes = _spread_changes(header, rows)
    table = MotifTable(
        file=file,
        header=[*map(column_key, header)],
        rows=rows,
        motif_column=_motif_column(rows),
        transposed=transposed,
        spells_changes=spells_changes,
    )
    return _keep_motifs(table, [row for row in above if row.line > top.line])


def _check_size(file: str, size: int) -> None:
    if size > MAX_KMER:
        gibibytes = kmer_table_gibibytes(min(size, _LONGEST_MOTIF_PRICED))
        raise InputError(
            f"{file} has {size}-mers, above the limit of {MAX_KMER}, and would need "
            f"{gibibytes:.3g} GiB; use models.custom, which needs no table."
        )


def _padded(
    file: str, header: list[str], width: int, rows: list[TableRow]
) -> tuple[list[str], list[TableRow]]:
    """A header and rows of one width, without comments."""
    rows = [row for row in rows if not row.cells[0].startswith("#")]
    if len(header) == width - 1:  # A delimiter ends each row, or R gave its row names no heading.
        header = ["", *header] if any(row.cells[-1] for row in rows) else [*header, ""]
    for row in rows:
        if any(row.cells[len(header) :]):
            raise InputError(
                f"{file}, line {row.line}, has {len(row.cells)} cells for {len(header)} columns; "
                "check its delimiters and decimal marks."
            )
    return header, [
        TableRow(line, (cells + [""] * len(header))[: len(header)]) for line, cells in rows
    ]


def _is_motif(cell: str) -> bool:
    return bool(_MOTIF.fullmatch(cell)) and cell not in ("nan", "NaN")


def _parts(cell: str) -> list[str] | None:
    """What stands before and after a change."""
    if not (change := _CHANGE.fullmatch(cell.upper())):
        return None
    left, old, new, right, before, after = change.groups()
    return [before, after] if before else [left + old + right, left + new + right]


def _plain(cell: str) -> str:
    """The motif of a cell, without its reverse complement or its change."""
    both = _WITH_COMPLEMENT.fullmatch(cell.upper())
    if both and both[2] == reverse_complement(both[1]):
        return both[1]
    return (_parts(cell) or [cell])[0]


def _spread_changes(
    header: list[str], rows: list[TableRow]
) -> tuple[list[str], list[TableRow], bool]:
    """Turn a column of changes into one of motifs and one of what they become."""
    sample = rows[:_ROWS_SAMPLED]
    spread = False
    for column in range(len(header)):
        if sum(_plain(row.cells[column]) != row.cells[column] for row in sample) > len(sample) / 2:
            is_change = any(_parts(row.cells[column]) for row in sample)
            for _, cells in rows:
                if is_change:
                    _, after = _parts(cells[column]) or ["", ""]
                    cells.append(after)
                cells[column] = _plain(cells[column])
            if is_change:
                header = [*header[:column], "from", *header[column + 1 :], "to"]
                spread = True
    return header, rows, spread


def _usual_size(cells: Iterable[str]) -> int:
    sizes = collections.Counter(len(cell) if _is_motif(cell) else 0 for cell in cells)
    return max(sizes, key=lambda size: (sizes[size], size), default=0)


def _motif_column(rows: list[TableRow]) -> int:
    """The first of the columns with the longest motifs."""
    columns = zip(*(row.cells for row in rows[:_ROWS_SAMPLED]), strict=True)
    sizes = [_usual_size(cells) for cells in columns] or [0]
    return sizes.index(max(sizes))


def _fitness_as_header(row: TableRow) -> tuple[int, bool]:
    return _known_headings(row.cells), not _numbers(row.cells)


def _numbers(cells: list[str]) -> list[float]:
    return [n for n in map(parse_number, cells) if n is not None and not math.isnan(n)]


def _known_headings(cells: list[str]) -> int:
    known = {*VALUE_HEADINGS, "a", "c", "g", "t"}
    return sum(
        key in known or bool(CLASS_HEADING.fullmatch(key)) for key in {*map(column_key, cells)}
    )


def _trimmed(row: TableRow) -> TableRow:
    return TableRow(row.line, [trim(cell) for cell in row.cells])


def _first_row(file: str, lines: list[str]) -> tuple[int, str]:
    """The first line with both a motif and a number, and the delimiter that parts them."""
    for index, line in enumerate(lines):
        for delimiter in sorted(DELIMITERS, key=",".__eq__):  # A comma may be a decimal mark.
            if delimiter == " " and re.search(r",\s|\s,", line):
                continue
            cells = [_plain(trim(cell)) for cell in split_cells(line, delimiter)]
            numbers = _numbers(cells)
            words = sum(map(str.isalpha, cells))
            prose = delimiter == " " and words > len(numbers) + _MOST_EXTRA_WORDS
            if numbers and any(map(_is_motif, cells)) and not prose and not line.startswith("#"):
                while index and _has_motif(lines[index - 1], delimiter):
                    index -= 1  # A row whose numbers are missing or mistyped.
                return index, delimiter
    raise InputError(
        f"{file} is no rate table: it needs a row for each k-mer, with k odd, that holds the "
        "k-mer and its numbers."
    )


def _has_motif(line: str, delimiter: str) -> bool:
    cells = [_plain(trim(cell)) for cell in split_cells(line, delimiter)]
    motifs = [cell for cell in cells if re.fullmatch("[ACGT]([ACGT]{2})+", cell)]
    words = [cell for cell in cells if cell not in tuple(DNA)]  # A lone base may be the new one.
    return len(motifs) in (1, 2) and len(cells) > len(motifs) and not _known_headings(words)


def _keep_motifs(table: MotifTable, above: list[TableRow]) -> MotifTable:
    """Drop totals, notes and motifs with N. A mistyped motif then shows as one that is missing."""
    size = _usual_size(map(table.motif, table.rows[:_ROWS_SAMPLED]))
    _check_size(table.file, size)
    whole, with_n = (re.compile(f"[ACGT{extra}]{{{size}}}") for extra in ("", "N"))
    rows = [row for row in table.rows if whole.fullmatch(table.motif(row))]
    if not (size and rows):
        raise InputError(f"{table.file} has no k-mer of A, C, G and T alone; add their rows.")
    strange = above + [row for row in table.rows if not with_n.fullmatch(table.motif(row))]
    skipped = next((row for row in strange if _numbers(row.cells)), None)
    numbers = [cell for row in rows for cell in row.cells if parse_number(cell) is not None]
    with_comma = next((cell for cell in numbers if "," in cell), None)
    if with_comma and any("." in cell for cell in numbers):
        raise InputError(
            f"{table.file} has both decimal points and commas, as in {with_comma!r}; use one "
            "decimal mark, and no separator of thousands."
        )
    return table._replace(rows=rows, skipped=skipped)
