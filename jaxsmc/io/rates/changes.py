"""Tables with a row for each change, which only their headings can tell from their reverse."""

import re
from collections.abc import Mapping

import numpy as np

from jaxsmc.errors import InputError
from jaxsmc.io.delimited import Row
from jaxsmc.io.rates.motif_tables import MotifTable
from jaxsmc.io.rates.values import Values, advice, choose_rows
from jaxsmc.models.alphabets import DNA

_BEFORE = re.compile(
    r"from|ref(erence)?|old|anc(estor|estral)?|parent|orig(inal)?|before|wt|wild(type)?|source|"
    r"start|initial|germline"
)
_AFTER = re.compile(
    r"to|alt(ernat\w+)?|new|der(ived)?|desc(endant)?|child|mut(ant|ated)?|after|dest(ination)?|"
    r"end|final|var(iant)?"
)
_MOSTLY = 0.9
_NOUNS = re.compile(r"(base|allele|context|nuc|nt|seq|motif|kmer|codon|triplet)$")


def role(heading: str) -> int:
    """-1 if a column's heading says before the change, 1 if after it, and 0 if neither."""
    words = [_NOUNS.sub("", word) for word in re.findall("[a-z]+", heading)]
    return any(map(_AFTER.fullmatch, words)) - any(map(_BEFORE.fullmatch, words))


def gather_changes(table: MotifTable, value_column: int, wanted: Mapping[str, str]) -> Values:
    """Each motif's rates to the four bases."""
    before, after, copies = _direction(table)
    groups: dict[tuple[str, str], list[Row]] = {}
    for row in table.rows:
        for column in copies:
            if not _agrees(table, row, column):
                raise table.error(row, f"disagrees with {row.cells[column]!r}; correct the row")
        motif, (old, new) = table.motif(row), (_base(table, row, side) for side in (before, after))
        middle = len(motif) // 2
        if old != new:
            groups.setdefault((motif[:middle] + old + motif[middle + 1 :], new), []).append(row)
    values: Values = {}
    for (motif, new), (first, *others) in choose_rows(table, groups, wanted).items():
        rate = table.number(first, value_column)
        if np.isnan(rate):
            raise table.error(first, f"has no value for its change to {new}; fill it in")
        for row in others:
            if not np.array_equal(rate, table.number(row, value_column), equal_nan=True):
                remedy = advice(table, first, row, [value_column])
                raise table.error(row, f"has a second rate to {new}; {remedy}")
        values.setdefault(motif, np.full(len(DNA), np.nan))[DNA.index(new)] = rate
    return values


def _direction(table: MotifTable) -> tuple[int, int, list[int]]:
    """The columns before a change and after it, and those that repeat the motif or its middle."""
    main, columns = table.motif_column, table.motif_columns()
    roles = {column: role(table.header[column]) for column in columns}
    copies = [
        column
        for column in columns
        if sum(_agrees(table, row, column) for row in table.rows) > _MOSTLY * len(table.rows)
    ]
    others = [column for column in columns if column not in copies and _varies(table, column)]
    others = [column for column in others if roles[column]] or others
    sides = {roles[column] for column in copies} | {-roles[column] for column in others}
    # A context beside one lone base can be meant only one way.
    if sides == {0} and len(others) == 1 and _size(table, others[0]) < _size(table, main):
        sides = {-1}
    if not others or len(sides - {0}) != 1:
        raise InputError(
            f"{table.file} does not say which column is before a change and which is after it; "
            "head them 'from' and 'to', or 'ref' and 'alt', and give each change a row."
        )
    return (main, others[0], copies) if -1 in sides else (others[0], main, copies)


def _size(table: MotifTable, column: int) -> int:
    return max(len(row.cells[column]) for row in table.rows[:3])


def _agrees(table: MotifTable, row: Row, column: int) -> bool:
    motif = table.motif(row)
    return table.motif(row, column) in (motif, motif[len(motif) // 2])


def _varies(table: MotifTable, column: int) -> bool:
    """Whether one motif has different cells there, as a flank or its complement would not."""
    pairs = {(table.motif(row), table.motif(row, column)) for row in table.rows}
    return len(pairs) > 1.2 * len({motif for motif, _ in pairs})


def _base(table: MotifTable, row: Row, column: int) -> str:
    """The base that a cell puts in the middle of the row's motif."""
    motif, cell = table.motif(row), table.motif(row, column)
    middle = len(motif) // 2
    for base in DNA:
        if cell in (base, motif[:middle] + base + motif[middle + 1 :]):
            return base
    raise table.error(row, f"stands with {row.cells[column]!r}; give a base for its middle")
