"""Letters whose meaning depends on the program that wrote the file."""

import re

from jaxsmc.errors import InputError
from jaxsmc.io.notes import note, warn

DOTS = {"gap": "gaps", "missing": "missing data", "same": "the first sequence's letters"}
"""What a dot may mean, and how a note words it."""

_ONLY_IN_PROTEINS = re.compile(r"[EFIJLPQZ]", re.IGNORECASE)
_FRAMESHIFT = "!"  # MACSE pads a broken codon with it.


def check_dots(dots: str | None) -> None:
    if dots is not None and dots not in DOTS:
        raise InputError(f"dots is {dots!r}; choose {', '.join(DOTS)}.")


def unknown_letter(letters: str) -> str:
    """In a protein, N would be asparagine."""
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
    for symbol in _FRAMESHIFT + "." * (dots == "missing"):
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
        warn(f"{told}, but they seem to repeat the first sequence; if so, use --dots same.")
    elif doubt == "missing":
        warn(f"{told}, which drop columns of an ancestor; for unknown bases use --dots missing.")
    else:
        note(f"{told} (--dots {dots}).")
