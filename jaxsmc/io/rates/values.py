"""Which columns and rows of a table hold the numbers that are wanted."""

from collections.abc import Mapping, Sequence
from typing import TypeVar

import numpy as np
from jaxtyping import Float

from jaxsmc.errors import InputError
from jaxsmc.io.delimited import Row, column_key, parse_number
from jaxsmc.io.notes import note
from jaxsmc.io.rates.motif_tables import CLASS_HEADING, VALUE_HEADINGS, MotifTable
from jaxsmc.io.records import list_names, suggest
from jaxsmc.models.alphabets import DNA

Values = dict[str, Float[np.ndarray, "column"]]
"""The numbers of each motif. NaN is a missing one."""

_Key = TypeVar("_Key")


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


def gather_classes(table: MotifTable, wanted: Mapping[str, str]) -> Values:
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
) -> Values:
    """From a row for each motif."""
    groups: dict[str, list[Row]] = {}
    for row in table.rows:
        groups.setdefault(table.motif(row), []).append(row)
    values: Values = {}
    for motif, (first, *others) in choose_rows(table, groups, wanted or {}).items():
        values[motif] = np.array([table.number(first, column) for column in columns])
        for row in others:
            numbers = [table.number(row, column) for column in columns]
            if not np.array_equal(values[motif], numbers, equal_nan=True):
                remedy = "keep one row" if wanted is None else advice(table, first, row, columns)
                raise table.error(row, f"stands twice, with different values; {remedy}")
    return values


def choose_rows(
    table: MotifTable, groups: dict[_Key, list[Row]], wanted: Mapping[str, str]
) -> dict[_Key, list[Row]]:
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


def advice(table: MotifTable, first: Row, second: Row, value_columns: Sequence[int]) -> str:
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
