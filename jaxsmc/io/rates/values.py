"""Which columns and rows of a table hold the numbers that are wanted."""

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
    """Those of A, C, G and T."""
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
    """From a column for each class of change, as Carlson et al. (2018) give their 7-mers."""
    columns = class_columns(table)
    used = sorted({*columns.values()})
    values = {}
    for motif, numbers in gather(table, used, wanted).items():
        old, by_column = motif[len(motif) // 2], dict(zip(used, numbers, strict=True))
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
    """From a row for each motif."""
    groups: dict[str, list[TableRow]] = {}
    for row in table.rows:
        groups.setdefault(table.motif(row), []).append(row)
    values: MotifValues = {}
    for motif, (first, *others) in choose_rows(table, groups, wanted or {}).items():
        values[motif] = np.array([table.number(first, column) for column in columns])
        for row in others:
            numbers = [table.number(row, column) for column in columns]
            if not np.array_equal(values[motif], numbers, equal_nan=True):
                remedy = "keep one row" if wanted is None else advice(table, first, row, columns)
                raise table.error(row, f"stands twice, with different values; {remedy}")
    return values


def choose_rows(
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


def advice(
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


def role(heading: str) -> int:
    """-1 if a column's heading says before the change, 1 if after it, and 0 if neither."""
    words = [_NOUNS.sub("", word) for word in re.findall("[a-z]+", heading)]
    return any(map(_AFTER.fullmatch, words)) - any(map(_BEFORE.fullmatch, words))


def gather_changes(table: MotifTable, value_column: int, wanted: Mapping[str, str]) -> MotifValues:
    """Each motif's rates to the four bases."""
    before, after, copies = _direction(table)
    groups: dict[tuple[str, str], list[TableRow]] = {}
    for row in table.rows:
        for column in copies:
            if not _agrees(table, row, column):
                raise table.error(row, f"disagrees with {row.cells[column]!r}; correct the row")
        motif, (old, new) = table.motif(row), (_base(table, row, side) for side in (before, after))
        middle = len(motif) // 2
        if old != new:
            groups.setdefault((motif[:middle] + old + motif[middle + 1 :], new), []).append(row)
    values: MotifValues = {}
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


def _agrees(table: MotifTable, row: TableRow, column: int) -> bool:
    motif = table.motif(row)
    return table.motif(row, column) in (motif, motif[len(motif) // 2])


def _varies(table: MotifTable, column: int) -> bool:
    """Whether one motif has different cells there, as a flank or its complement would not."""
    pairs = {(table.motif(row), table.motif(row, column)) for row in table.rows}
    return len(pairs) > 1.2 * len({motif for motif, _ in pairs})


def _base(table: MotifTable, row: TableRow, column: int) -> str:
    """The base that a cell puts in the middle of the row's motif."""
    motif, cell = table.motif(row), table.motif(row, column)
    middle = len(motif) // 2
    for base in DNA:
        if cell in (base, motif[:middle] + base + motif[middle + 1 :]):
            return base
    raise table.error(row, f"stands with {row.cells[column]!r}; give a base for its middle")
