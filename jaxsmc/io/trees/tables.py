"""Trees from tables: Newick in a column, or a row for each parent and child."""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from jaxsmc.data.tree import Tree, listed
from jaxsmc.errors import InputError
from jaxsmc.io.delimited import column_key, is_missing, parse_number, read_rows, split_cells, trim
from jaxsmc.io.text import check_decoded
from jaxsmc.io.trees.records import WrittenTree
from jaxsmc.io.trees.statements import one_newick
from jaxsmc.models.alphabets import BREAK

_TREE_COLUMNS = ("newick", "tree", "nwk", "newick_tree", "tree_newick")
_ID_COLUMNS = ("family", "tree_id", "clone_id", "clone", "id", "name")
_CHAINS = ("", "_heavy", "_light", "_h", "_l")
_LINES_ABOVE_HEADER = 20


class _Row(NamedTuple):
    place: str  # for a message
    cells: dict[str, str]  # by the column's key; a missing value is left out


def table_trees(
    file: str, lines: list[str], column: str | None, lengths: bool
) -> list[WrittenTree] | None:
    """The table's trees, or None if the lines are no such table."""
    wanted = _TREE_COLUMNS if column is None else (column_key(column),)
    for number, line in enumerate(lines[:_LINES_ABOVE_HEADER], 1):
        if "(" in line and column is None:
            continue
        for delimiter in "\t,;":
            keys = [column_key(cell) for cell in split_cells(line, delimiter)]
            found = [key for key in wanted if key in keys and (len(keys) > 1 or key != "tree")]
            if found or (column is None and {"parent_name", "child_name"} <= set(keys)):
                rows = _rows(file, lines[number:], number + 1, delimiter, keys)
                if found:
                    return _column_of_trees(rows, found[0], lengths)
                return _families(rows, lengths)
    if column is not None:
        raise InputError(f"{file} has no column {column!r}; check its header.")
    return None


def _rows(file: str, lines: list[str], first: int, delimiter: str, keys: list[str]) -> list[_Row]:
    rows = []
    for line, cells in read_rows(lines, delimiter, len(keys), first):
        if cells[0].lstrip().startswith("#") or list(map(column_key, cells)) == keys:
            continue
        if len(cells) > len(keys) and any(map(trim, cells[len(keys) :])):
            raise InputError(
                f"{file}, line {line} has {len(cells)} cells under {len(keys)} columns; put quotes "
                "around a cell that holds the delimiter."
            )
        named = zip(keys, map(trim, cells), strict=False)
        rows.append(_Row(f"{file}, line {line}", {k: v for k, v in named if not is_missing(v)}))
    return rows


def _ids(rows: list[_Row]) -> list[str | None]:
    """Each row's family. One that recurs in several samples also gets its sample's name."""
    names = [next(filter(None, map(row.cells.get, _ID_COLUMNS)), None) for row in rows]
    samples = defaultdict(set)
    for name, row in zip(names, rows, strict=True):
        samples[check_decoded(name or "", row.place)].add(row.cells.get("sample_id"))
    return [
        f"{row.cells.get('sample_id')}/{name}" if name and len(samples[name]) > 1 else name
        for name, row in zip(names, rows, strict=True)
    ]


def _column_of_trees(rows: list[_Row], column: str, lengths: bool) -> list[WrittenTree]:
    return [
        one_newick(row.place, name or str(number), _cell(row, column), lengths)
        for number, (name, row) in enumerate(zip(_ids(rows), rows, strict=True), 1)
    ]


def _families(rows: list[_Row], lengths: bool) -> list[WrittenTree]:
    families = defaultdict(list)
    for name, row in zip(_ids(rows), rows, strict=True):
        families[name or "1"].append(row)
    return [_from_branches(name, branches, lengths) for name, branches in families.items()]


def _from_branches(family: str, rows: list[_Row], keep_lengths: bool) -> WrittenTree:
    below, above, sequences = defaultdict(list), {}, {}
    for row in rows:
        parent, child = _cell(row, "parent_name"), _cell(row, "child_name")
        if child in above:
            raise InputError(f"{row.place} gives {child!r} a second parent; keep one of its rows.")
        length = parse_number(row.cells.get("branch_length", "")) if keep_lengths else math.nan
        if length is None:
            raise InputError(f"{row.place} has a branch_length that is no number; correct it.")
        above[child] = length
        below[parent].append(child)
        for end, name in (("parent", parent), ("child", child)):
            chains = [row.cells[end + chain] for chain in _CHAINS if end + chain in row.cells]
            if chains:
                sequences[name] = chains[0] if end in row.cells else BREAK.join(chains)
    roots = [name for name in below if name not in above]
    names: list[str] = []
    parents, waiting = [], [(name, -1) for name in roots[:1]]
    while waiting:
        name, index = waiting.pop()
        waiting += [(child, len(names)) for child in reversed(below.get(name, []))]
        names.append(check_decoded(name, rows[0].place))
        parents.append(index)
    if len(names) <= len(rows):
        raise InputError(
            f"{rows[0].place}: the rows of family {family!r} do not join into one tree (nodes "
            f"without a parent: {listed(roots) or 'none'}); add the missing branches."
        )
    try:
        tree = Tree(tuple(names), np.array(parents), np.array([above.get(n, 0.0) for n in names]))
    except InputError as error:
        raise InputError(f"{rows[0].place}, family {family!r}: {error}") from None
    inferred = {
        name: sequences.pop(name) for name in names[1:] if name in below and name in sequences
    }
    return WrittenTree(family, tree, sequences, inferred, names[0])


def _cell(row: _Row, column: str) -> str:
    if column not in row.cells:
        raise InputError(f"{row.place} has nothing in the column {column!r}; fill it or remove it.")
    return row.cells[column]
