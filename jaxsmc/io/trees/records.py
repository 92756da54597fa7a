"""What every reader of trees yields."""

from typing import NamedTuple

from jaxsmc.data.tree import Tree
from jaxsmc.display import short_repr


class WrittenTree(NamedTuple):
    """A tree as its file has it, with whatever else the file says of it."""

    id: str
    tree: Tree
    sequences: dict[str, str]  # observed; most files have none
    inferred: dict[str, str]  # another program's guesses at the ancestors
    root: str | None = None  # the node that the file calls the ancestor of all


class Family(NamedTuple):
    """A tree and its sequences, ready for ``jaxsmc.trees``."""

    id: str
    tree: Tree
    sequences: dict[str, str]
    reference: str | None = None  # whose gaps drop their columns, as a MAF's first species
    problem: str | None = None  # why this family cannot be used

    def __repr__(self) -> str:
        return short_repr(self)
