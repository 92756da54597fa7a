"""Takes the numbers from a table of k-mers: which columns and rows hold those that are wanted.

A table has a row for each motif (`gather`), a column for each class of change (`gather_classes`),
or a row for each change (`gather_changes`). In the last, only the headings can tell a change from
its reverse.
"""

import re
from collections.abc import Mapping, Sequence
from typing import TypeVar

import numpy as np
from jaxtyping import Float

from jaxsmc.errors import InputError
from jaxsmc.io.delimited import TableRow, column_key, parse_number
from jaxsmc.io.messages import list_names, note, suggest
from jaxsmc.io.rates.motif_tables import CLASS_HEADING, VALUE_HEADINGS, MotifTable
from jaxsmc.models.alphabets import DNA

MotifValues = dict[str, Float[np.ndarray, "column"]]
"""The numbers of each motif. NaN is a missing one."""

_Key = TypeVar("_Key")

BEFORE, NEITHER, AFTER = -1, 0, 1
"""The side of a change that a column holds. Negation gives the other side."""

_BEFORE_WORDS = re.compile(
    r"from|ref(erence)?|old|anc(estor|estral)?|parent|orig(inal)?|before|wt|wild(type)?|source|"
    r"start|initial|germline"
)
_AFTER_WORDS = re.compile(
    r"to|alt(ernat\w+)?|new|der(ived)?|desc(endant)?|child|mut(ant|ated)?|after|dest(ination)?|"
    r"end|final|var(iant)?"
)
# A column repeats the motif if it does so in this share of the rows. The rest are then reported
# as mistyped.
_LEAST_AGREEMENT = 0.9
# A column of new bases has up to three different cells for each motif, and a flank has one. The
# limit is a little above one, to allow for mistyped cells.
_MOST_CELLS_IN_A_FLANK = 1.2
_ROWS_MEASURED = 3  # More than one, in case a cell is cut short.
_NOUNS = re.compile(r"(base|allele|context|nuc|nt|seq|motif|kmer|codon|triplet)$")


def find_column(table: MotifTable, name: str) -> int:
    """The one column of a name."""
    count = table.header.count(column_key(name))
    if count > 1:
        raise InputError(f"{table.file} has {count} columns named {name!r}; rename the others.")
    if not count:
        raise InputError(f"{table.file} has no column {name!r}. {suggest(name, table.header)}")
    return table.header.index(column_key(name))


def value_column(table: MotifTable, remedy: str, taken: Sequence[str] = ()) -> int:
    """The column with the best-known heading, or else the only one of numbers not ``taken``."""
    named = [name for name in VALUE_HEADINGS if name in table.header]
    columns = [index for index, name in enumerate(table.header) if [name] == named[:1]]
    columns = columns or [
        column
        for column in table.number_columns()
        if table.header[column] not in map(column_key, taken)
    ]
    if len(columns) != 1:
        names = list_names([table.header[column] or "unnamed" for column in columns])
        raise InputError(
            f"{table.file} has {len(columns)} columns that could hold its values ({names}); "
            f"{remedy}."
        )
    return columns[0]


def has_base_headings(table: MotifTable) -> bool:
    return {"a", "c", "g"} <= set(table.header)


def base_columns(table: MotifTable) -> list[int]:
    """The columns of A, C, G and T, in that order."""
    header = ["t" if name == "u" else name for name in table.header]
    if all(header.count(base) == 1 for base in DNA.lower()):
        return [header.index(base) for base in DNA.lower()]
    if not any(header) and len(columns := table.number_columns()) == len(DNA):
        return columns
    raise InputError(
        f"{table.file} needs one column each for A, C, G and T; if it is a mutability table, give "
        "it together with its substitution table."
    )


def class_columns(table: MotifTable) -> dict[tuple[str, str], int]:
    """The column of each change, from headings such as GC_AT: G to A, and so C to T."""
    columns: dict[tuple[str, str], int] = {}
    for column, heading in enumerate(table.header):
        if found := CLASS_HEADING.fullmatch(heading):
            columns |= dict.fromkeys(zip(found[1].upper(), found[2].upper(), strict=True), column)
    return columns


def gather_classes(table: MotifTable, wanted: Mapping[str, str]) -> MotifValues:
    """Read a column for each class of change, as Carlson et al. (2018) give their 7-mers."""
    columns = class_columns(table)
    used = sorted({*columns.values()})
    values = {}
    for motif, numbers in gather(table, used, wanted).items():
        old = motif[len(motif) // 2]
        by_column = dict(zip(used, numbers, strict=True))
        values[motif] = np.array([by_column.pop(columns.get((old, b), -1), np.nan) for b in DNA])
        if misplaced := [table.header[column] for column, rate in by_column.items() if rate > 0]:
            raise InputError(
                f"{table.file} gives {motif} a rate under {misplaced[0].upper()}, which is no "
                f"change of its middle base; check the order of the columns."
            )
    return values


def gather(
    table: MotifTable, columns: Sequence[int], wanted: Mapping[str, str] | None = None
) -> MotifValues:
    """Read these columns from a table with a row for each motif."""
    groups: dict[str, list[TableRow]] = {}
    for row in table.rows:
        groups.setdefault(table.motif(row), []).append(row)
    values: MotifValues = {}
    for motif, (first, *others) in _choose_rows(table, groups, wanted or {}).items():
        values[motif] = np.array([table.number(first, column) for column in columns])
        for row in others:
            numbers = [table.number(row, column) for column in columns]
            if not np.array_equal(values[motif], numbers, equal_nan=True):
                remedy = (
                    "keep one row" if wanted is None else _how_to_choose(table, first, row, columns)
                )
                raise table.error(row, f"stands twice, with different values; {remedy}")
    return values


def _choose_rows(
    table: MotifTable, groups: dict[_Key, list[TableRow]], wanted: Mapping[str, str]
) -> dict[_Key, list[TableRow]]:
    """Of the rows that give one rate, those that are wanted.

    A lone row holds for every choice, since tables give levels of methylation only at CpG.
    """
    for name, value in wanted.items():
        column = find_column(table, name)
        matches = {
            key: [row for row in rows if _same(row.cells[column], str(value))]
            for key, rows in groups.items()
        }
        lone = sum(not rows for rows in matches.values())
        for key, rows in groups.items():
            if not matches[key] and (len(rows) > 1 or lone == len(groups)):
                choices = list_names([*dict.fromkeys(row.cells[column] for row in table.rows)])
                raise table.error(rows[0], f"has no row with {name}={value}; there are {choices}")
        note(
            f"{table.file}: the rows with {name}={value} are used"
            + (f", and {lone:,} others that have no alternative." if lone else ".")
        )
        groups = {key: matches[key] or rows for key, rows in groups.items()}
    return groups


def _how_to_choose(
    table: MotifTable, first: TableRow, second: TableRow, value_columns: Sequence[int]
) -> str:
    """How to choose between two rows for one rate."""
    for column, heading in enumerate(table.header):
        if heading and column not in value_columns and first.cells[column] != second.cells[column]:
            return f"keep one row, or choose as with --rate-rows {heading}={first.cells[column]}"
    return "keep one row"


def _same(cell: str, value: str) -> bool:
    number = parse_number(cell)
    return cell.casefold() == value.casefold() or (
        number is not None and number == parse_number(value)
    )


def side_of_change(heading: str) -> int:
    """Whether a column's heading says `BEFORE` the change, `AFTER` it, or `NEITHER`."""
    words = [_NOUNS.sub("", word) for word in re.findall("[a-z]+", heading)]
    says_before = any(map(_BEFORE_WORDS.fullmatch, words))
    says_after = any(map(_AFTER_WORDS.fullmatch, words))
    if says_before == says_after:
        return NEITHER
    return BEFORE if says_before else AFTER


def gather_changes(table: MotifTable, value_column: int, wanted: Mapping[str, str]) -> MotifValues:
    """Read each motif's rates to the four bases from a table with a row for each change."""
    before, after, copies = _direction(table)
    groups: dict[tuple[str, str], list[TableRow]] = {}
    for row in table.rows:
        for column in copies:
            if not _agrees(table, row, column):
                raise table.error(row, f"disagrees with {row.cells[column]!r}; correct the row")
        motif = table.motif(row)
        old, new = _base(table, row, before), _base(table, row, after)
        middle = len(motif) // 2
        if old != new:
            groups.setdefault((motif[:middle] + old + motif[middle + 1 :], new), []).append(row)
    values: MotifValues = {}
    for (motif, new), (first, *others) in _choose_rows(table, groups, wanted).items():
        rate = table.number(first, value_column)
        if np.isnan(rate):
            raise table.error(first, f"has no value for its change to {new}; fill it in")
        for row in others:
            if not np.array_equal(rate, table.number(row, value_column), equal_nan=True):
                remedy = _how_to_choose(table, first, row, [value_column])
                raise table.error(row, f"has a second rate to {new}; {remedy}")
        values.setdefault(motif, np.full(len(DNA), np.nan))[DNA.index(new)] = rate
    return values


def _direction(table: MotifTable) -> tuple[int, int, list[int]]:
    """The columns before a change and after it, and those that repeat the motif or its middle."""
    main = table.motif_column
    columns = table.motif_columns()
    stated = {column: side_of_change(table.header[column]) for column in columns}
    copies = [
        column
        for column in columns
        if sum(_agrees(table, row, column) for row in table.rows)
        > _LEAST_AGREEMENT * len(table.rows)
    ]
    others = [column for column in columns if column not in copies and _varies(table, column)]
    others = [column for column in others if stated[column] != NEITHER] or others
    # What each heading implies for the side of the main column.
    sides = {stated[column] for column in copies} | {-stated[column] for column in others}
    # A context beside one lone base can be meant only one way.
    if sides == {NEITHER} and len(others) == 1 and _size(table, others[0]) < _size(table, main):
        sides = {BEFORE}
    if not others or len(sides - {NEITHER}) != 1:
        raise InputError(
            f"{table.file} does not say which column is before a change and which is after it; "
            "head them 'from' and 'to', or 'ref' and 'alt', and give each change a row."
        )
    return (main, others[0], copies) if BEFORE in sides else (others[0], main, copies)


def _size(table: MotifTable, column: int) -> int:
    return max(len(row.cells[column]) for row in table.rows[:_ROWS_MEASURED])


def _agrees(table: MotifTable, row: TableRow, column: int) -> bool:
    motif = table.motif(row)
    return table.motif(row, column) in (motif, motif[len(motif) // 2])


def _varies(table: MotifTable, column: int) -> bool:
    """Whether one motif has different cells there, as a flank or its complement would not."""
    pairs = {(table.motif(row), table.motif(row, column)) for row in table.rows}
    return len(pairs) > _MOST_CELLS_IN_A_FLANK * len({motif for motif, _ in pairs})


def _base(table: MotifTable, row: TableRow, column: int) -> str:
    """The base that a cell puts in the middle of the row's motif."""
    motif, cell = table.motif(row), table.motif(row, column)
    middle = len(motif) // 2
    for base in DNA:
        if cell in (base, motif[:middle] + base + motif[middle + 1 :]):
            return base
    raise table.error(row, f"stands with {row.cells[column]!r}; give a base for its middle")
