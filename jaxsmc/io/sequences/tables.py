"""Pairs from AIRR, Change-O and parent/child tables, a row at a time."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from jaxsmc.errors import InputError
from jaxsmc.io.delimited import (
    DELIMITERS,
    Row,
    column_key,
    is_missing,
    parse_number,
    read_rows,
    split_cells,
    trim,
)
from jaxsmc.io.records import Selection, SequencePair, length_problem, list_names, suggest
from jaxsmc.io.text import check_decoded
from jaxsmc.models.alphabets import BREAK

# In order of preference: the ancestor's possible columns, and the descendant's column.
_LAYOUTS = (
    (("germline_alignment", "germline_alignment_d_mask"), "sequence_alignment"),
    (("germline_imgt_d_mask", "germline_imgt"), "sequence_imgt"),
    (("parent_heavy",), "child_heavy"),
    (("parent_h",), "child_h"),
    (("parent_light",), "child_light"),
    (("parent_l",), "child_l"),
    (("parent",), "child"),
    (("ancestor",), "descendant"),
    (("x",), "y"),
)
_LIGHT_CHAINS = {
    "child_heavy": ("parent_light", "child_light"),
    "child_h": ("parent_l", "child_l"),
}
_ID_COLUMNS = ("sequence_id", "id", "name", "child_name")
_KNOWN = {name for ancestors, descendant in _LAYOUTS for name in (*ancestors, descendant)}
_ROWS_SAMPLED = 20
_NAMES_REMEMBERED = 5000


class _Layout(NamedTuple):
    header: tuple[str, ...]
    chains: list[tuple[int, int]]  # the ancestor's column and the descendant's
    id: int | None
    time: int | None


def header_delimiter(line: str, selection: Selection) -> str | None:
    """The delimiter under which a line is the header of a table of pairs, if there is one."""
    named = {*map(column_key, selection.ancestor_columns + selection.descendant_columns)}
    known = named | _KNOWN | {"sequence_id"}
    needed = 1 if selection.ancestors_only and not line.startswith("#") else 2
    for delimiter in DELIMITERS:
        found = known.intersection(map(column_key, split_cells(line, delimiter)))
        # A title may well speak of a parent and a child.
        if len(found) >= needed and (delimiter != " " or not line.startswith("#")):
            return delimiter
    return None


def table_pairs(
    file: str, lines: Iterable[str], delimiter: str, first_line: int, selection: Selection
) -> Iterator[SequencePair]:
    """Yield a pair for each row, from lines that begin with the header."""
    if selection.ancestor is not None:
        raise InputError(
            f"{file} is a table, in which each row has its own ancestor; name the column with "
            "--ancestor-column, not --ancestor."
        )
    lines = iter(lines)
    header = [trim(cell) for cell in split_cells(next(lines), delimiter)]
    rows = _data_rows(read_rows(lines, delimiter, len(header), first_line + 1), header)
    sample = list(itertools.islice(rows, _ROWS_SAMPLED))
    if sample and all(len(row.cells) == len(header) + 1 for row in sample):
        # R's write.table gives its row names no heading.
        header = [""] * any(trim(row.cells[-1]) for row in sample) + header
    layout = _find_layout(file, header, selection)
    if not sample:
        raise InputError(f"{file} has a header but no rows; add some.")
    pairs = (
        _read_pair(file, layout, number, row)
        for number, row in enumerate(itertools.chain(sample, rows), 1)
    )
    yield from _select(file, pairs, selection.descendants) if selection.descendants else pairs


def _data_rows(rows: Iterable[Row], header: list[str]) -> Iterator[Row]:
    """Leave out comments, and the headers inside tables that were joined."""
    for row in rows:
        first = trim(row.cells[0])
        comment = first.startswith("#") and (first[1:2] == " " or len(row.cells) < len(header))
        if not comment and not (first == header[0] and [*map(trim, row.cells)] == header):
            yield row


def _find_layout(file: str, header: list[str], selection: Selection) -> _Layout:
    keys = [column_key(name) for name in header]

    def find(name: str) -> int:
        found = [index for index, key in enumerate(keys) if key == column_key(name)]
        if not found:
            raise InputError(f"{file} has no column {name!r}. {suggest(name, header)}")
        found = [index for index in found if header[index] == name] or found
        if len(found) > 1:
            raise InputError(f"{file} has {len(found)} columns named {name!r}; rename the others.")
        return found[0]

    for name in selection.ancestor_columns + selection.descendant_columns:
        find(name)
    ancestors, descendants = _sequence_columns(file, header, keys, selection)
    if len(ancestors) != len(descendants):
        raise InputError(
            f"The ancestor's columns ({list_names(ancestors)}) and the descendant's "
            f"({list_names(descendants)}) differ in number; give --ancestor-column and "
            "--descendant-column once for each chain."
        )
    id_column = selection.id_column or next((name for name in _ID_COLUMNS if name in keys), None)
    return _Layout(
        tuple(header),
        [(find(x), find(y)) for x, y in zip(ancestors, descendants, strict=True)],
        None if id_column is None else find(id_column),
        None if selection.time_column is None else find(selection.time_column),
    )


def _sequence_columns(
    file: str, header: list[str], keys: list[str], selection: Selection
) -> tuple[Sequence[str], Sequence[str]]:
    """The columns that were named, completed from the first layout that fits them."""
    ancestors, descendants = selection.ancestor_columns, selection.descendant_columns
    if ancestors and (descendants or selection.ancestors_only):
        return ancestors, descendants or ancestors
    named = {*map(column_key, ancestors + descendants)}
    for options, descendant in sorted(_LAYOUTS, key=lambda pair: not named & {*pair[0], pair[1]}):
        x = [*ancestors] or [name for name in options if name in keys][:1]
        y = [*descendants] or [descendant] * (descendant in keys)
        if x and (y or selection.ancestors_only):
            light = _LIGHT_CHAINS.get(descendant)
            if light and not named and set(light) & set(keys):
                x, y = [*x, light[0]], [*y, light[1]]
            return x, x if selection.ancestors_only else y
    for options, descendant in _LAYOUTS:
        if descendant in keys:
            spell = str.upper if header[keys.index(descendant)].isupper() else str
            raise InputError(
                f"{file} has {spell(descendant)} but no germline or parent column "
                f"({' or '.join(map(spell, options))}); add one, as Change-O's CreateGermlines "
                "does, or name it with --ancestor-column."
            )
    raise InputError(
        f"{file} has no known pair of sequence columns; name them with --ancestor-column and "
        f"--descendant-column. Its columns are {list_names(header)}."
    )


def _read_pair(file: str, layout: _Layout, number: int, row: Row) -> SequencePair:
    width = len(layout.header)
    cells = row.cells[:width] + [""] * (width - len(row.cells))
    name = "" if layout.id is None else trim(cells[layout.id])
    name = check_decoded(name, f"{file}, line {row.line},") or str(number)
    pair = SequencePair(name, "", "", header=layout.header, cells=tuple(cells))
    if any(map(trim, row.cells[width:])):
        cells[-1] = " ".join(row.cells[width - 1 :])
        return pair._replace(
            cells=tuple(cells),
            problem=f"Line {row.line} has {len(row.cells)} cells for {width} columns; put quotes "
            "around any cell that holds the delimiter.",
        )
    try:
        time = None if layout.time is None else _read_time(layout.header, cells, layout.time)
        chains = _read_chains(layout, cells)
    except InputError as error:
        return pair._replace(problem=f"Line {row.line}: {error}")
    x, y = map(BREAK.join, zip(*chains, strict=True))
    problem = next(filter(None, itertools.starmap(length_problem, chains)), None)
    return pair._replace(x=x, y=y, time=time, problem=problem)


def _read_chains(layout: _Layout, cells: list[str]) -> list[tuple[str, str]]:
    """A chain that is missing on both sides is left out, as for a cell without a light chain."""
    letters = {
        column: "".join(trim(cells[column]).split()) for column in itertools.chain(*layout.chains)
    }
    present = [
        chain for chain in layout.chains if not all(is_missing(letters[side]) for side in chain)
    ]
    for column in itertools.chain(*present or layout.chains):
        if is_missing(letters[column]):
            raise InputError(f"{layout.header[column]} is empty; fill it in, or remove the row.")
    return [(letters[x], letters[y]) for x, y in present]


def _read_time(header: tuple[str, ...], cells: list[str], column: int) -> float:
    time = parse_number(trim(cells[column]))
    if time is None or not 0 <= time < math.inf:
        raise InputError(f"{header[column]} is {cells[column]!r}; give a time of 0 or more.")
    return time


def _select(
    file: str, pairs: Iterable[SequencePair], wanted: tuple[str, ...]
) -> Iterator[SequencePair]:
    absent = dict.fromkeys(wanted)
    others: list[str] = []
    for pair in pairs:
        if pair.id in wanted:
            absent.pop(pair.id, None)
            yield pair
        elif len(others) < _NAMES_REMEMBERED:
            others.append(pair.id)
    for name in absent:
        raise InputError(f"{file} has no row named {name!r}. {suggest(name, others)}")
