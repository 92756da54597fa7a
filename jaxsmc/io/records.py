"""What every reader of sequences yields, and how sequences are chosen by name."""

import difflib
import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxsmc.data.coordinates import Coordinates
from jaxsmc.display import short_repr
from jaxsmc.errors import InputError
from jaxsmc.io.notes import note, warn

_NAMES_SHOWN = 25
_LONGEST_NAME = 120
_ANCESTRAL_NAME = re.compile(
    r"germ|na[iï]ve|ancest|unmutated|IG[HKL]V\d|(?<![a-z])(anc|root|uca|mrca|gl|parent)(?![a-z])",
    re.IGNORECASE,
)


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
    coordinates: Coordinates = ()  # in a MAF or axt file
    loci: tuple[str, ...] = ()  # of each antibody chain, such as IGH; empty where unknown

    def __repr__(self) -> str:
        return short_repr(self)


class Alignment(NamedTuple):
    """All the sequences of a file."""

    sequences: dict[str, str]  # by name, in the file's order
    reference: str | None = None  # the species along which the blocks of a MAF were joined
    coordinates: Coordinates = ()  # in the reference

    def __repr__(self) -> str:
        return short_repr(self)


class Selection(NamedTuple):
    """Which parts of a file to read. See `read_pairs`."""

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


def length_problem(x: str, y: str) -> str | None:
    """Why two rows are no alignment, if they are not."""
    if len(x) == len(y):
        return None
    return (
        f"Unequal lengths: the ancestor has {len(x)} columns and the descendant {len(y)}; "
        "align them."
    )


def choose(
    file: str, names: Sequence[str], aliases: Sequence[set[str]], selection: Selection
) -> list[tuple[int, int]]:
    """The index of the ancestor and of the descendant in each pair, in the file's order."""

    def find(wanted: str) -> list[int]:
        found = [index for index, name in enumerate(names) if name == wanted]
        found = found or [index for index, others in enumerate(aliases) if wanted in others]
        if not found:
            raise InputError(f"{file} has no sequence named {wanted!r}. {suggest(wanted, names)}")
        return found

    everything = range(len(names))
    descendants = sorted({index for name in selection.descendants for index in find(name)})
    if selection.ancestor is not None:
        ancestor, *namesakes = find(selection.ancestor)
        if namesakes:
            raise InputError(
                f"{file} has {len(namesakes) + 1} sequences named {selection.ancestor!r}; "
                "give the ancestor a name of its own."
            )
    elif selection.ancestors_only:
        return [(index, index) for index in everything]
    elif len(names) <= 2:
        ancestor = len(names) - 1 if descendants == [0] else 0
    else:
        # The first is a poor guess: lineage files often put the germline last.
        raise InputError(
            f"{file} has {len(names)} sequences; choose the ancestor with --ancestor NAME. "
            f"The names are {list_names(names)}."
        )
    if selection.ancestors_only:
        return [(ancestor, ancestor)]
    if len(names) < 2:
        raise InputError(f"{file} has only one sequence; it needs an ancestor and a descendant.")
    guessed = selection.ancestor is None and not descendants
    if guessed and _ANCESTRAL_NAME.search(names[1]) and not _ANCESTRAL_NAME.search(names[0]):
        warn(
            f"{file}: {names[0]!r} comes first and so is taken as the ancestor, though "
            f"{names[1]!r} is named like one; choose with --ancestor."
        )
    else:
        note(f"{file}: the ancestor is {names[ancestor]!r}.")
    descendants = descendants or [index for index in everything if index != ancestor]
    return [(ancestor, descendant) for descendant in descendants]


def suggest(wanted: str, names: Sequence[str]) -> str:
    """A sentence that helps to mend a misspelt name."""
    close = [name for name in names if wanted.casefold() in name.casefold()]
    close = close or difflib.get_close_matches(wanted, names)
    if close:
        return f"Did you mean {' or '.join(map(repr, close[:3]))}?"
    return f"Choose from {list_names(names)}."


def list_names(names: Sequence[str]) -> str:
    """Names for a message. Of many, the first and the last."""
    if len(names) > _NAMES_SHOWN:
        names = [*names[: _NAMES_SHOWN - 5], "...", *names[-4:]]
    return ", ".join(name if len(name) <= _LONGEST_NAME else f"{name[:20]}..." for name in names)
