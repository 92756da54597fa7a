"""What all formats of alignments share.

That is the errors for a damaged file, the letters whose meaning depends on the program that wrote
them, and the choice of the ancestor and its descendants by name.
"""

import re
from collections.abc import Iterable, Sequence

from jaxsmc.errors import InputError, warn_at_call
from jaxsmc.io.messages import list_names, note, suggest
from jaxsmc.io.records import Selection

NumberedLines = Iterable[tuple[int, str]]
"""Each line of a file, after its number."""

NamedRows = list[tuple[str, str]]
"""Each sequence's title and letters."""

WITHOUT_COUNTS = str.maketrans("", "", "0123456789 \t")
"""Removes the spaces from a row, and the numbers with which some programs count its columns."""

DOTS = {"gap": "gaps", "missing": "missing data", "same": "the first sequence's letters"}
"""What a dot may mean, and how a note words it."""
_ONLY_IN_PROTEINS = re.compile(r"[EFIJLPQZ]", re.IGNORECASE)
_FRAMESHIFT = "!"  # MACSE pads a broken codon with it.
_ANCESTRAL_NAME = re.compile(
    r"germ|na[iï]ve|ancest|unmutated|IG[HKL]V\d|(?<![a-z])(anc|root|uca|mrca|gl|parent)(?![a-z])",
    re.IGNORECASE,
)


def malformed(file: str, kind: str, cause: str, line: int | None = None) -> InputError:
    place = f"on line {line}, " if line else ""
    return InputError(f"{file} cannot be read as {kind}: {place}{cause}.")


def several_alignments(file: str, line: int) -> InputError:
    return InputError(
        f"{file} holds several alignments, and is not one such alignment as its start promises. "
        f"More than one cannot be read; split the file before line {line}."
    )


def check_lengths(file: str, kind: str, records: NamedRows) -> NamedRows:
    """Refuse rows of unequal lengths, in the formats where they mean a damaged file."""
    for name, letters in records:
        if len(letters) != len(records[0][1]):
            raise malformed(
                file,
                kind,
                f"{name} has {len(letters)} columns and {records[0][0]} has "
                f"{len(records[0][1])}; check that the file is whole",
            )
    return records


def check_dots(dots: str | None) -> None:
    if dots is not None and dots not in DOTS:
        raise InputError(f"dots is {dots!r}; choose {', '.join(DOTS)}.")


def unknown_letter(letters: str) -> str:
    """N for DNA, and X for a protein, in which N would be asparagine."""
    return "X" if _ONLY_IN_PROTEINS.search(letters) else "N"


def read_letters(rows: list[str], dots: str) -> list[str]:
    """The rows of an alignment in the letters of docs/input.md, where a dot is a gap."""
    if dots == "same":
        if "." in rows[0]:
            raise InputError(
                "A dot cannot repeat the first sequence, which has dots itself; use --dots gap "
                "or --dots missing."
            )
        rows = [repeat_letters(rows[0], row, ".") for row in rows]
    unknown_symbols = (_FRAMESHIFT, ".") if dots == "missing" else (_FRAMESHIFT,)
    for symbol in unknown_symbols:
        rows = [row.replace(symbol, unknown_letter(row)) if symbol in row else row for row in rows]
    return rows


def repeat_letters(first: str, row: str, symbol: str) -> str:
    """Put the letters of the first row where another has the symbol for "as above"."""
    return re.sub(
        f"{re.escape(symbol)}+",
        lambda run: first[run.start() : run.end()].ljust(len(run[0]), symbol),
        row,
    )


def looks_abbreviated(first: str, row: str) -> bool:
    """Whether a row spells out only its differences from the first."""
    if "." in first or "." not in row:
        return False
    return not any(a == b and a.isalpha() for a, b in zip(first.upper(), row.upper(), strict=False))


def tell_dots(file: str, dots: str, doubt: str | None = None) -> None:
    """Say how dots were read; with a warning, if the file suggests another meaning."""
    told = f"{file}: dots are read as {DOTS[dots]}"
    if doubt == "same":
        warn_at_call(f"{told}, but they seem to repeat the first sequence; if so, use --dots same.")
    elif doubt == "missing":
        warn_at_call(
            f"{told}, which drop columns of an ancestor; for unknown bases use --dots missing."
        )
    else:
        note(f"{told} (--dots {dots}).")


def length_problem(x: str, y: str) -> str | None:
    """Why two rows are no alignment, if they are not."""
    if len(x) == len(y):
        return None
    return (
        f"Unequal lengths: the ancestor has {len(x)} columns and the descendant {len(y)}; "
        "align them."
    )


def choose_pairs(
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
        warn_at_call(
            f"{file}: {names[0]!r} comes first and so is taken as the ancestor, though "
            f"{names[1]!r} is named like one; choose with --ancestor."
        )
    else:
        note(f"{file}: the ancestor is {names[ancestor]!r}.")
    descendants = descendants or [index for index in everything if index != ancestor]
    return [(ancestor, descendant) for descendant in descendants]
