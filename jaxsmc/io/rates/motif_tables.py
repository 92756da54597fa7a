"""Finds the motifs, headings and numbers in a table of k-mers, whatever its layout."""

import math
import re
from typing import NamedTuple

from jaxsmc.errors import InputError
from jaxsmc.io.delimited import (
    DELIMITERS,
    Row,
    column_key,
    parse_number,
    read_rows,
    split_cells,
    trim,
)
from jaxsmc.io.text import Source, read_lines, source_name

VALUE_HEADINGS = ("mutability", "rate", "mu", "x", "value", "probability")
_MOTIF = re.compile(r"[ACGTUN]([ACGTUN]{2})*", re.IGNORECASE)
_FEWEST_MOTIF_HEADINGS = 32


class MotifTable(NamedTuple):
    file: str
    header: list[str]  # as column keys; empty strings if the file has none
    rows: list[Row]  # trimmed and padded, without the rows whose motif has an N
    motif_column: int
    transposed: bool  # whether the file has its motifs as columns

    def motif(self, row: Row, column: int | None = None) -> str:
        return row.cells[self.motif_column if column is None else column].upper().replace("U", "T")

    def number(self, row: Row, column: int) -> float:
        """A rate or a probability; NaN if the cell is missing."""
        value = parse_number(row.cells[column])
        if value is None or value < 0 or value == math.inf:
            raise self.error(row, f"has {row.cells[column]!r}; give a number of 0 or more")
        return value

    def error(self, row: Row, message: str) -> InputError:
        return InputError(f"{self.file}, line {row.line}: {self.motif(row)} {message}.")

    def number_columns(self) -> list[int]:
        """The columns of numbers, but for one that only counts the rows."""
        columns = []
        for column in range(len(self.header)):
            values = [parse_number(row.cells[column]) for row in self.rows[:64]]
            numbers = [value for value in values if value is not None and not math.isnan(value)]
            counts_rows = column < self.motif_column and all(n.is_integer() for n in numbers)
            if numbers and not counts_rows:
                columns.append(column)
        return columns

    def motif_columns(self) -> list[int]:
        return [
            column
            for column in range(len(self.header))
            if all(_MOTIF.fullmatch(row.cells[column]) for row in self.rows[:64])
        ]


def read_motif_table(source: Source) -> MotifTable:
    """Read a table whose rows, or columns, each belong to a motif."""
    file = source_name(source)
    lines = list(read_lines(source))
    start, delimiter = _first_row(file, lines)
    width = len(split_cells(lines[start], delimiter))
    above = [_trimmed(row) for row in read_rows(lines[:start], delimiter, width, 1)]
    rows = [_trimmed(row) for row in read_rows(lines[start:], delimiter, width, start + 1)]
    # A title may stand above the header, and units or a damaged row below it.
    wide = [row.cells for row in reversed(above) if len(row.cells) >= width - 1]
    header = max(wide, key=_known_headings, default=[""] * width)
    rows = [row for row in rows if row.cells != header and not row.cells[0].startswith("#")]
    if len(header) == width - 1:  # A delimiter ends each row, or R gave its row names no heading.
        header = ["", *header] if any(row.cells[-1] for row in rows) else [*header, ""]
    for row in rows:
        if any(row.cells[len(header) :]):
            raise InputError(
                f"{file}, line {row.line}, has {len(row.cells)} cells for {len(header)} columns; "
                "check its delimiters and decimal marks."
            )
    rows = [Row(line, (cells + [""] * len(header))[: len(header)]) for line, cells in rows]
    transposed = sum(map(_is_motif, header)) >= _FEWEST_MOTIF_HEADINGS
    if transposed:
        header, *columns = map(list, zip(header, *(row.cells for row in rows), strict=True))
        rows = [Row(start + 1, cells) for cells in columns]
    motif_column = max(
        range(len(header)),
        key=lambda column: (
            header[column].casefold() not in ("to", "alt"),
            len(cell := rows[0].cells[column]) * (_is_motif(cell) and cell.casefold() != "nan"),
        ),
    )
    table = MotifTable(file, [*map(column_key, header)], rows, motif_column, transposed)
    return _keep_motifs(table)


def _is_motif(cell: str) -> bool:
    return bool(_MOTIF.fullmatch(cell))


def _known_headings(cells: list[str]) -> int:
    return len({*VALUE_HEADINGS, "a", "c", "g", "t"}.intersection(map(column_key, cells)))


def _trimmed(row: Row) -> Row:
    return Row(row.line, [trim(cell) for cell in row.cells])


def _first_row(file: str, lines: list[str]) -> tuple[int, str]:
    """The first line with both a motif and a number, and the delimiter that parts them."""
    for index, line in enumerate(lines[:200]):
        for delimiter in sorted(DELIMITERS, key=",".__eq__):  # A comma may be a decimal mark.
            if delimiter == " " and re.search(r",\s|\s,", line):
                continue
            cells = [trim(cell) for cell in split_cells(line, delimiter)]
            numbers = [n for n in map(parse_number, cells) if n is not None and not math.isnan(n)]
            prose = delimiter == " " and sum(map(str.isalpha, cells)) > len(numbers) + 2
            if numbers and any(map(_is_motif, cells)) and not prose and not line.startswith("#"):
                while index and _has_one_motif(lines[index - 1], delimiter):
                    index -= 1  # A row whose numbers are missing or mistyped.
                return index, delimiter
    raise InputError(
        f"{file} is no rate table: it needs a row for each k-mer, with k odd, that holds the "
        "k-mer and its numbers."
    )


def _has_one_motif(line: str, delimiter: str) -> bool:
    cells = [trim(cell) for cell in split_cells(line, delimiter)]
    motifs = [cell for cell in cells if re.fullmatch("[ACGT]([ACGT]{2})+", cell)]
    return len(motifs) == 1 < len(cells) and not _known_headings(cells)


def _keep_motifs(table: MotifTable) -> MotifTable:
    """Drop totals, notes and motifs with N. A mistyped motif then shows as one that is missing."""
    size = len(table.motif(table.rows[0]))
    rows = [row for row in table.rows if re.fullmatch(f"[ACGT]{{{size}}}", table.motif(row))]
    if not rows:
        raise InputError(f"{table.file} has no k-mer of A, C, G and T alone; add their rows.")
    numbers = [cell for row in rows for cell in row.cells if parse_number(cell) is not None]
    with_comma = next((cell for cell in numbers if "," in cell), None)
    if with_comma and any("." in cell for cell in numbers):
        raise InputError(
            f"{table.file} has both decimal points and commas, as in {with_comma!r}; use one "
            "decimal mark, and no separator of thousands."
        )
    return table._replace(rows=rows)
