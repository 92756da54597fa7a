"""Lineages from an AIRR JSON file: its clones' trees, with their nodes' sequences."""

import json
from typing import Any

from jaxsmc.errors import InputError
from jaxsmc.io.trees.records import WrittenTree
from jaxsmc.io.trees.statements import one_newick


def airr_trees(file: str, text: str, lengths: bool) -> list[WrittenTree]:
    """Schema 2.0 keeps a tree in each ``Clone``. Earlier ones have a list of ``Tree`` objects."""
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
    nodes, tree, root = clone.get("nodes") or [], written.tree, clone.get("inferred_ancestor")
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
