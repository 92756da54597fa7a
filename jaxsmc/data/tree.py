"""A rooted tree as arrays in pre-order."""

import dataclasses
import itertools
import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsmc.errors import InputError

NAMES_LISTED = 5  # in a message, which should fit a line or two
_NEEDS_QUOTES = re.compile(r"""[\s()\[\]{}':;,="\\]""")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Tree:
    """A tree whose nodes stand in pre-order, so that the root is node 0.

    Attributes
    ----------
    names
        Each node's name, or ``""``.
    parents
        Each node's parent; -1 for the root.
    lengths
        Of the branch above each node: 0 for the root, and NaN where the source gave none.
    rooted
        False if the source marks the tree as unrooted, or forks three ways at an unmarked base.
    """

    names: tuple[str, ...]
    parents: Int[np.ndarray, "node"]
    lengths: Float[np.ndarray, "node"]
    rooted: bool = True

    def __post_init__(self) -> None:
        parents = np.array(self.parents, np.int32)
        lengths = np.array(self.lengths, float)
        if not len(self.names) or not parents.shape == lengths.shape == (len(self.names),):
            raise InputError(
                f"The tree has {len(self.names)} nodes, {parents.size} parents and {lengths.size} "
                "lengths; give one of each for every node, the root first."
            )
        _check_pre_order(parents.tolist())
        lengths[0] = 0.0
        parents.flags.writeable = lengths.flags.writeable = False
        object.__setattr__(self, "names", tuple(self.names))
        object.__setattr__(self, "parents", parents)
        object.__setattr__(self, "lengths", lengths)
        repeated = [name for name, count in Counter(self.names).items() if name and count > 1]
        if repeated:
            raise InputError(
                f"The tree repeats the name {listed(repeated)}; give each node a name of its own."
            )
        bad = np.flatnonzero((lengths < 0) | np.isinf(lengths))
        if len(bad):
            length = lengths[bad[0]]
            kind = "negative length" if length < 0 else "length"
            raise InputError(
                f"The branch above {self.describe(bad[0])} has the {kind} {length:g}; set it to 0 "
                "or more, or fit the lengths after lengths=False or --lengths ignore."
            )

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        root = f"root={self.labels[0]!r}" if self.rooted else "unrooted"
        return (
            f"Tree({self.is_tip.sum()} tips, {len(self)} nodes, {root}, "
            f"length={self.lengths.sum():.4g})"
        )

    @property
    def is_tip(self) -> Bool[np.ndarray, "node"]:
        """The nodes without children."""
        return np.bincount(self.parents[1:], minlength=len(self)) == 0

    @property
    def labels(self) -> tuple[str, ...]:
        """The names, with ``Node1``, ``Node2`` and so on for the nodes that have none."""
        taken = set(self.names)
        fresh = (f"Node{k}" for k in itertools.count(1) if f"Node{k}" not in taken)
        return tuple(name or next(fresh) for name in self.names)

    def children(self) -> list[list[int]]:
        """Each node's children, as they are written."""
        children: list[list[int]] = [[] for _ in self.names]
        for node, parent in enumerate(self.parents.tolist()[1:], 1):
            children[parent].append(node)
        return children

    def index(self, name: str) -> int:
        """The node with this name or label."""
        labels = self.labels
        if name not in labels:
            raise InputError(
                f"The tree has no node {name!r}; choose from {listed(filter(None, self.names))}."
            )
        return labels.index(name)

    def describe(self, node: Any) -> str:
        """A node in a message: its name, or else a named descendant."""
        if self.names[node]:
            return repr(self.names[node])
        below = next(filter(None, self.names[node:]), None)
        if below is None or self.is_tip[node]:
            return f"the unnamed node {node}"
        return f"the unnamed node {node} (an ancestor of {below!r})"

    def with_lengths(self, lengths: Any) -> "Tree":
        """The same tree with a new length for each node's branch."""
        return dataclasses.replace(self, lengths=lengths)

    def rooted_at(self, name: str) -> "Tree":
        """The tree with a node, such as a germline written as a tip, as its root.

        The old base goes if it has no name and no longer forks.
        """
        root = self.index(name)
        children = self.children()
        lengths = self.lengths.copy()
        node = root
        while node:
            parent = self.parents[node]
            children[parent].remove(node)
            children[node].append(parent)
            lengths[parent] = self.lengths[node]
            node = parent
        needless = {0} if root and not self.names[0] else set()
        return self._rebuilt(root, children, lengths, needless=needless, rooted=True)

    def without(self, tips: Iterable[str]) -> "Tree":
        """The tree without these tips, and without unnamed nodes that then no longer fork."""
        needless = {node for node, name in enumerate(self.names) if not name}
        nodes = {label: node for node, label in enumerate(self.labels)}
        needless |= {nodes[name] if name in nodes else self.index(name) for name in tips}
        return self._rebuilt(
            0, self.children(), self.lengths.copy(), needless=needless, rooted=self.rooted
        )

    def labelled(self) -> "Tree":
        """The same tree with its labels as names, so that every node has one."""
        return dataclasses.replace(self, names=self.labels)

    def newick(self) -> str:
        """The tree as Newick, with every digit of its lengths."""
        children = self.children()
        pieces: list[str] = []
        waiting: list[int | str] = [0]  # nodes to write, and the text between them
        while waiting:
            node = waiting.pop()
            if isinstance(node, str):
                pieces.append(node)
                continue
            waiting.append(self._name_and_length(node))
            if children[node]:
                waiting.append(")")
                for child in reversed(children[node]):
                    waiting += [child, ","]
                waiting[-1] = "("
        text = "".join(pieces)
        # A mark is written only where the shape of the base would suggest the opposite.
        forks = len(children[0])
        if self.rooted and forks > 2 and not self.names[0]:
            return f"[&R] {text};"
        if not self.rooted and forks <= 2:
            return f"[&U] {text};"
        return f"{text};"

    def _name_and_length(self, node: int) -> str:
        name, length = self.names[node], float(self.lengths[node])
        if _NEEDS_QUOTES.search(name):
            name = "'" + name.replace("'", "''") + "'"
        if node and not np.isnan(length):
            return f"{name}:{np.format_float_positional(length, trim='-')}"
        return name

    def _rebuilt(
        self,
        root: int,
        children: list[list[int]],
        lengths: np.ndarray,
        *,
        needless: set[int],
        rooted: bool,
    ) -> "Tree":
        """Number the nodes anew. A needless node stays only if it forks, or is the root."""
        order = [root]
        for node in order:
            order += children[node]
        for node in reversed(order):
            kept = []
            for child in children[node]:
                if child not in needless or len(children[child]) > 1:
                    kept.append(child)
                elif children[child]:
                    lengths[children[child][0]] += lengths[child]
                    kept += children[child]
            children[node] = kept
        nodes: list[int] = []
        parents = []
        waiting = [(root, -1)]
        while waiting:
            node, parent = waiting.pop()
            waiting += [(child, len(nodes)) for child in reversed(children[node])]
            nodes.append(node)
            parents.append(parent)
        names = tuple(self.names[node] for node in nodes)
        return Tree(names, np.array(parents), lengths[nodes], rooted)


def listed(names: Iterable[Any], most: int = NAMES_LISTED) -> str:
    """A few names for a message."""
    quoted = [repr(name) for name in names]
    text = ", ".join(quoted[:most])
    if len(quoted) > most:
        text += f" and {len(quoted) - most} more"
    return text


def _check_pre_order(parents: list[int]) -> None:
    line = [-1]
    for node, parent in enumerate(parents):
        while line and line[-1] != parent:
            line.pop()
        if not line or (parent < 0) != (node == 0):
            raise InputError(
                f"Node {node} has the parent {parent}; list the nodes in pre-order, with -1 for "
                "the root's parent."
            )
        line.append(node)
