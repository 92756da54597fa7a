"""Newick and NEXUS text as trees, through DendroPy. ``io.read_trees`` finds the text in files."""

import contextlib
import functools
import math
import re
import sys
import threading
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxsmc.data.tree import Tree
from jaxsmc.errors import InputError

_SUPPORT = re.compile(r"[\d.]+(e-?\d+)?(/[\d.]+)*")
_RECURSION_LIMIT_LOCK = threading.Lock()  # All threads share the limit.
_TREES_CACHED = 8  # A loop often passes the same few strings again, and parsing is slow.
_LONGEST_REASON = 240  # characters of DendroPy's message, which may quote the text at length


class ParsedTree(NamedTuple):
    tree: Tree
    title: str  # as NEXUS gives it, or ""
    comments: list[str]  # each node's, without the brackets


def as_tree(tree: Any) -> Tree:
    """A ``Tree`` as it is, or the one tree in a Newick string."""
    if isinstance(tree, Tree):
        return tree
    if not isinstance(tree, str) or "(" not in tree:
        raise InputError(
            f"tree must be a Newick string or a Tree, not {str(tree)[:60]!r}; read a file with "
            "jaxsmc.io.read_tree."
        )
    return _only_tree(tree)


@functools.lru_cache(maxsize=_TREES_CACHED)
def _only_tree(text: str) -> Tree:
    found = parse_trees(text.strip().removesuffix(";") + ";")
    if len(found) != 1:
        raise InputError(f"The text holds {len(found)} trees; give one, or use io.read_trees.")
    return found[0].tree


def parse_trees(text: str, *, nexus: bool = False, lengths: bool = True) -> list[ParsedTree]:
    """Every tree in the text. Without ``lengths``, those that are written are ignored."""
    import dendropy

    try:
        with _room_to_recurse(text):
            found = dendropy.TreeList.get(
                data=text,
                schema="nexus" if nexus else "newick",
                taxon_namespace=dendropy.TaxonNamespace(is_case_sensitive=True),
                case_sensitive_taxon_labels=True,
                preserve_underscores=True,
                suppress_leaf_node_taxa=not nexus,  # NEXUS needs taxa for its TRANSLATE table.
                extract_comment_metadata=False,
            )
    except Exception as error:  # On broken text DendroPy also raises Python's own errors.
        reason = " ".join(str(error).split())[:_LONGEST_REASON].rstrip(".") or "it ends too soon"
        raise InputError(
            f"The tree is not valid {'NEXUS' if nexus else 'Newick'}: {reason}. Check its "
            "brackets and its final ';', and put names with spaces or punctuation in quotes."
        ) from None
    return [_convert(tree, lengths) for tree in found]


@contextlib.contextmanager
def _room_to_recurse(text: str) -> Iterator[None]:
    """DendroPy recurses at each bracket, which a long ladder would take past Python's limit."""
    with _RECURSION_LIMIT_LOCK:
        limit = sys.getrecursionlimit()
        sys.setrecursionlimit(limit + 2 * text.count("("))
        try:
            yield
        finally:
            sys.setrecursionlimit(limit)


def _convert(source: Any, keep_lengths: bool) -> ParsedTree:
    nodes = list(source.preorder_node_iter())
    place = {id(node): index for index, node in enumerate(nodes)}
    parents = np.array([place.get(id(node.parent_node), -1) for node in nodes])
    names = [(node.taxon.label if node.taxon else node.label) or "" for node in nodes]
    lengths = [
        node.edge.length if keep_lengths and node.edge.length is not None else math.nan
        for node in nodes
    ]
    # Numbers on inner nodes are names, as gctree's are, unless they repeat or are not whole.
    counts = Counter(names)
    numbered = {k for k in parents[1:].tolist() if _SUPPORT.fullmatch(names[k])}
    if any(counts[names[k]] > 1 or not names[k].isdigit() for k in numbered):
        names = ["" if k in numbered else name for k, name in enumerate(names)]
    rooted = (parents == 0).sum() < 3 if source.is_rooted is None else source.is_rooted
    tree = Tree(tuple(names), parents, np.array(lengths), bool(rooted))
    comments = [",".join([*node.comments, *node.edge.comments]) for node in nodes]
    return ParsedTree(tree, source.label or "", comments)
