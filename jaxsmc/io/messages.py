"""What the readers tell the user: notes on their choices, and lists of names to choose from.

A choice that is expected gets a `note`. One that may well be wrong, or that leaves data out, gets a
warning from ``errors.warn_at_call``.
"""

import difflib
import logging
from collections.abc import Sequence

LOGGER = logging.getLogger("jaxsmc.io")

# These keep a message to a few lines, whatever the file holds.
_NAMES_SHOWN = 25
_LAST_NAMES_SHOWN = 4  # Lineage files often put the germline last.
_NAMES_SUGGESTED = 3
_LONGEST_NAME = 120


def note(message: str) -> None:
    """State a choice. The command prints it; in Python it is logged at the level INFO."""
    LOGGER.info(message)


def suggest(wanted: str, names: Sequence[str]) -> str:
    """Return a sentence that helps to mend a misspelt name."""
    close = [name for name in names if wanted.casefold() in name.casefold()]
    close = close or difflib.get_close_matches(wanted, names)
    if close:
        return f"Did you mean {' or '.join(map(repr, close[:_NAMES_SUGGESTED]))}?"
    return f"Choose from {list_names(names)}."


def list_names(names: Sequence[str]) -> str:
    """Join names for a message. Of a long list, only the start and the end are shown."""
    if len(names) > _NAMES_SHOWN:
        ending = ["...", *names[-_LAST_NAMES_SHOWN:]]
        names = [*names[: _NAMES_SHOWN - len(ending)], *ending]
    return ", ".join(name if len(name) <= _LONGEST_NAME else f"{name[:20]}..." for name in names)
