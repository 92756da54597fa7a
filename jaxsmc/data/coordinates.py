"""Where the columns of a genome alignment lie in the ancestor's genome."""

from collections.abc import Sequence

import numpy as np

Coordinates = tuple[tuple[int, str, int], ...]
"""Runs of columns along the ancestor's + strand: first column, source and start, all from 0."""


def genome_positions(
    x: str, coordinates: Coordinates, columns: Sequence[int] | np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The source and the position, from 0, of x's base in each of the columns."""
    is_base = np.frombuffer(x.encode("ascii", "replace"), np.uint8) != ord("-")
    before = np.cumsum(is_base) - is_base
    firsts, sources, starts = map(np.array, zip(*coordinates, strict=True))
    runs = np.searchsorted(firsts, columns, "right") - 1
    return sources[runs], starts[runs] + before[columns] - before[firsts[runs]]
