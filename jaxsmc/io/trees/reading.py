"""`read_tree` and `read_trees`, which tell a file's format and call the parser for it."""

import dataclasses
import io
import os
import re
from typing import Any

from jaxsmc.data.tree import Tree
from jaxsmc.errors import InputError
from jaxsmc.io.records import WrittenTree
from jaxsmc.io.text import Source, read_lines, source_name
from jaxsmc.io.trees.airr_and_tables import airr_trees, table_trees
from jaxsmc.io.trees.newick_nexus import newick_trees, nexus_trees

_CHARACTERS_BEFORE_NEXUS = 2000  # Allows for titles and comments above the signature.


def read_trees(
    source: Source,
    root: str | None = None,
    *,
    lengths: bool = True,
    column: str | None = None,
    encoding: str | None = None,
) -> list[Tree]:
    """Read every tree in a file. ``read_families`` also matches them with their sequences.

    Parameters
    ----------
    source
        A path, an open file or Newick text. The file may be Newick, NEXUS, PAML's, PHAST's
        ``.mod``, AIRR JSON, a table with a column of Newick, or a parent/child table.
    root
        The node to reroot at, such as a germline that is written as a tip.
    lengths
        False ignores the written lengths, negative ones included, for ``trees.fit``.
    column
        A table's column of trees, if it is not called ``newick`` or ``tree``.
    encoding
        Needed only for a legacy code page.

    Examples
    --------
    >>> [tree.newick() for tree in read_trees("(g:1,(a:2,b:3):4); (a:1,(g:2,b:3):4);", root="g")]
    ['((a:2,b:3):5)g;', '((b:3,a:5):2)g;']
    """
    trees = []
    for written in written_trees(source, lengths=lengths, column=column, encoding=encoding):
        try:
            trees.append(written.tree if root is None else with_root(written.tree, str(root)))
        except InputError as error:
            raise InputError(f"{_describe(source)}, tree {written.id}: {error}") from None
    return trees


def read_tree(source: Source, root: str | None = None, **options: Any) -> Tree:
    """Read the one tree in a file.

    Parameters
    ----------
    source, root, **options
        As for ``read_trees``.

    Examples
    --------
    >>> tree = read_tree("(germline:0.1,(a:0.2,b:0.3):0.1);", root="germline")
    >>> tree.names, tree.parents.tolist()
    (('germline', '', 'a', 'b'), [-1, 0, 1, 1])
    """
    trees = read_trees(source, root, **options)
    if len(trees) > 1:
        raise InputError(f"{_describe(source)} holds {len(trees)} trees; use io.read_trees.")
    return trees[0]


def written_trees(
    source: Source, *, lengths: bool = True, column: str | None = None, encoding: str | None = None
) -> list[WrittenTree]:
    """Read a file's trees as they are written. A file without any is refused."""
    file = _describe(source)
    lines = list(read_lines(io.StringIO(str(source)) if _is_text(source) else source, encoding))
    text = "\n".join(lines).strip() + "\n"
    if nexus := re.search(
        r"^\s*#NEXUS", text[:_CHARACTERS_BEFORE_NEXUS], re.IGNORECASE | re.MULTILINE
    ):
        found: list[WrittenTree] | None = nexus_trees(file, text[nexus.start() :], lengths)
    elif text.startswith("{"):
        found = airr_trees(file, text, lengths)
    elif (found := table_trees(file, lines, column, lengths)) is None:
        found = newick_trees(file, text, lengths)
    if not found:
        raise InputError(
            f"{file} holds no tree; give Newick, NEXUS, a .mod file, AIRR JSON with clones, or a "
            "table with a column of Newick."
        )
    return found


def with_root(tree: Tree, name: str) -> Tree:
    """Reroot at a node. gctree leaves its root unnamed, above a single branch."""
    if name not in tree.labels and not tree.names[0] and (tree.parents == 0).sum() == 1:
        return with_named_base(tree, name)
    return tree.rooted_at(name)


def with_named_base(tree: Tree, name: str) -> Tree:
    return dataclasses.replace(tree, names=(name, *tree.names[1:]), rooted=True)


def _is_text(source: Source) -> bool:
    if not isinstance(source, str) or os.path.exists(source):
        return False
    return source.lstrip().startswith(("(", "[&", "#NEXUS"))


def _describe(source: Source) -> str:
    return "The text" if _is_text(source) else source_name(source)
