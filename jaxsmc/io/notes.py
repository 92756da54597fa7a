"""How a reader tells of its choices: a note for the expected ones, a warning for the rest."""

import logging
import warnings

LOGGER = logging.getLogger("jaxsmc.io")


def note(message: str) -> None:
    """State a choice. The command prints it; in Python it is logged at the level INFO."""
    LOGGER.info(message)


def warn(message: str) -> None:
    """State a choice that may well be wrong, or that leaves data out."""
    warnings.warn(message, stacklevel=2)
