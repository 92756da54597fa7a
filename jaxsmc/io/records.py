"""The records that the readers of sequences and trees return, and the options that they share."""

from typing import NamedTuple

from jaxsmc.data.pair import GenomeCoordinates
from jaxsmc.data.tree import Tree
from jaxsmc.display import short_repr


class SequencePair(NamedTuple):
    """An ancestor and a descendant, as a file gives them."""

    id: str  # the descendant's name, or the row's
    x: str
    y: str
    problem: str | None = None  # why this pair cannot be used
    ancestor: str | None = None  # its name, in an alignment
    time: float | None = None  # from a table's time column
    header: tuple[str, ...] = ()  # the table's columns
    cells: tuple[str, ...] = ()  # the table's row, one cell a column
    coordinates: GenomeCoordinates = ()  # in a MAF or axt file
    loci: tuple[str, ...] = ()  # of each antibody chain, such as IGH; empty where unknown

    def __repr__(self) -> str:
        return short_repr(self)


class Alignment(NamedTuple):
    """All the sequences of a file."""

    sequences: dict[str, str]  # by name, in the file's order
    reference: str | None = None  # the species along which the blocks of a MAF were joined
    coordinates: GenomeCoordinates = ()  # in the reference

    def __repr__(self) -> str:
        return short_repr(self)


class Selection(NamedTuple):
    """Which parts of a file of sequences to read. `read_pairs` explains the options."""

    ancestor: str | None = None
    descendants: tuple[str, ...] = ()
    ancestor_columns: tuple[str, ...] = ()
    descendant_columns: tuple[str, ...] = ()
    id_columns: tuple[str, ...] = ()
    time_column: str | None = None
    ancestors_only: bool = False  # pair each ancestor with itself
    dots: str | None = None
    region: str | None = None
    join_by: tuple[str, ...] = ()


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
