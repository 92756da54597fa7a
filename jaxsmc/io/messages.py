"""How a reader tells of its choices: a note for the expected ones, a warning for the rest."""

import difflib
import logging
from collections.abc import Sequence

LOGGER = logging.getLogger("jaxsmc.io")

_NAMES_SHOWN = 25
_LONGEST_NAME = 120


def note(message: str) -> None:
    """State a choice. The command prints it; in Python it is logged at the level INFO."""
    LOGGER.info(message)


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
