"""Trees that come as records: AIRR JSON's clones, a column of Newick, or parent/child rows."""

import json
import math
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from jaxsmc.data.tree import Tree, listed
from jaxsmc.errors import InputError
from jaxsmc.io.delimited import column_key, is_missing, parse_number, read_rows, split_cells, trim
from jaxsmc.io.records import WrittenTree
from jaxsmc.io.text import check_decoded
from jaxsmc.io.trees.newick_nexus import one_newick
from jaxsmc.models.alphabets import BREAK

_TREE_COLUMNS = ("newick", "tree", "nwk", "newick_tree", "tree_newick")
_ID_COLUMNS = ("family", "tree_id", "clone_id", "clone", "id", "name")
_CHAINS = ("", "_heavy", "_light", "_h", "_l")
_LINES_ABOVE_HEADER = 20  # Allows for titles, and spares a long file of Newick the search.


class _KeyedRow(NamedTuple):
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
                rows = _rows(file, lines[number:], first=number + 1, delimiter=delimiter, keys=keys)
                if found:
                    return _column_of_trees(rows, found[0], lengths)
                return _families(rows, lengths)
    if column is not None:
        raise InputError(f"{file} has no column {column!r}; check its header.")
    return None


def _rows(
    file: str, lines: list[str], first: int, delimiter: str, keys: list[str]
) -> list[_KeyedRow]:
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
        rows.append(
            _KeyedRow(f"{file}, line {line}", {k: v for k, v in named if not is_missing(v)})
        )
    return rows


def _ids(rows: list[_KeyedRow]) -> list[str | None]:
    """Each row's family. One that recurs in several samples also gets its sample's name."""
    names = [next(filter(None, map(row.cells.get, _ID_COLUMNS)), None) for row in rows]
    samples = defaultdict(set)
    for name, row in zip(names, rows, strict=True):
        samples[check_decoded(name or "", row.place)].add(row.cells.get("sample_id"))
    return [
        f"{row.cells.get('sample_id')}/{name}" if name and len(samples[name]) > 1 else name
        for name, row in zip(names, rows, strict=True)
    ]


def _column_of_trees(rows: list[_KeyedRow], column: str, lengths: bool) -> list[WrittenTree]:
    return [
        one_newick(row.place, name or str(number), _cell(row, column), lengths)
        for number, (name, row) in enumerate(zip(_ids(rows), rows, strict=True), 1)
    ]


def _families(rows: list[_KeyedRow], lengths: bool) -> list[WrittenTree]:
    families = defaultdict(list)
    for name, row in zip(_ids(rows), rows, strict=True):
        families[name or "1"].append(row)
    return [_from_branches(name, branches, lengths) for name, branches in families.items()]


def _from_branches(family: str, rows: list[_KeyedRow], keep_lengths: bool) -> WrittenTree:
    """Build one family's tree from a row for each of its branches."""
    children: dict[str, list[str]] = defaultdict(list)
    lengths: dict[str, float] = {}  # of the branch above each child
    sequences: dict[str, str] = {}
    for row in rows:
        parent, child = _cell(row, "parent_name"), _cell(row, "child_name")
        if child in lengths:
            raise InputError(f"{row.place} gives {child!r} a second parent; keep one of its rows.")
        length = parse_number(row.cells.get("branch_length", "")) if keep_lengths else math.nan
        if length is None:
            raise InputError(f"{row.place} has a branch_length that is no number; correct it.")
        lengths[child] = length
        children[parent].append(child)
        for end, name in (("parent", parent), ("child", child)):
            chains = [row.cells[end + chain] for chain in _CHAINS if end + chain in row.cells]
            if chains:
                sequences[name] = chains[0] if end in row.cells else BREAK.join(chains)
    roots = [name for name in children if name not in lengths]
    names: list[str] = []
    parents = []
    waiting = [(name, -1) for name in roots[:1]]
    while waiting:
        name, index = waiting.pop()
        waiting += [(child, len(names)) for child in reversed(children.get(name, []))]
        names.append(check_decoded(name, rows[0].place))
        parents.append(index)
    if len(names) <= len(rows):
        raise InputError(
            f"{rows[0].place}: the rows of family {family!r} do not join into one tree (nodes "
            f"without a parent: {listed(roots) or 'none'}); add the missing branches."
        )
    try:
        tree = Tree(tuple(names), np.array(parents), np.array([lengths.get(n, 0.0) for n in names]))
    except InputError as error:
        raise InputError(f"{rows[0].place}, family {family!r}: {error}") from None
    inferred = {
        name: sequences.pop(name) for name in names[1:] if name in children and name in sequences
    }
    return WrittenTree(family, tree, sequences=sequences, inferred=inferred, root=names[0])


def _cell(row: _KeyedRow, column: str) -> str:
    if column not in row.cells:
        raise InputError(f"{row.place} has nothing in the column {column!r}; fill it or remove it.")
    return row.cells[column]


def airr_trees(file: str, text: str, lengths: bool) -> list[WrittenTree]:
    """Read the clones' trees, with their nodes' sequences, from AIRR JSON.

    Schema 2.0 keeps a tree in each ``Clone``. Earlier ones have a list of ``Tree`` objects.
    """
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{file} is not valid JSON ({error}); export it again.") from None
    try:
        rows = {str(row["sequence_id"]): row for row in document.get("Rearrangement") or []}
        clones = [*(document.get("Clone") or []), *(document.get("Tree") or [])]
        return [
            _lineage(file, clone, rows, lengths)
            for clone in clones
            if clone.get("tree") or clone.get("newick")
        ]
    except (AttributeError, KeyError, TypeError) as error:
        raise InputError(
            f"{file} does not follow the AIRR schema for clones ({error!r}); export it again, or "
            "give the tree as Newick."
        ) from None


def _lineage(file: str, clone: Any, rows: dict[str, Any], lengths: bool) -> WrittenTree:
    name = str(clone.get("tree_id") or clone["clone_id"])
    written = one_newick(
        f"{file}, clone {name}", name, clone.get("tree") or clone["newick"], lengths
    )
    tree = written.tree
    root = clone.get("inferred_ancestor")
    nodes = clone.get("nodes") or []
    if isinstance(nodes, dict):
        nodes = [{"node_id": label, **node} for label, node in nodes.items()]
    tips = {label for label, is_tip in zip(tree.names, tree.is_tip, strict=True) if is_tip}
    for node in nodes or [{"node_id": label} for label in tree.names]:
        label = str(node["node_id"])
        row = rows.get(str(node.get("sequence_id") or label), node)
        sequence = row.get("sequence_alignment") or row.get("sequence")
        if sequence and label in tree.names:
            seen = label in tips or label == root or node.get("node_type") == "observed"
            (written.sequences if seen else written.inferred)[label] = sequence.strip()
    return written._replace(root=root if root and root in tree.names else None)
