"""Recognises, from the letters alone, a pair on which any solver would labour in vain."""

import math

import numpy as np

from jaxsmc.paths.pair import Pair

_FEWEST_SITES = 50  # A shorter pair is quick to solve, however it looks.
_LEAST_SHARE = 0.75  # of the differences that unrelated sequences have


def describe_saturation(pair: Pair, errors: float) -> str | None:
    """The cause, if x and y differ within so many standard errors of unrelated sequences."""
    size, differences = pair.allowed.shape[1], int(np.count_nonzero(pair.mutated))
    if differences < _FEWEST_SITES / 4 or not pair.contexts.size:
        return None
    known = (pair.start >= 0) & (pair.allowed.sum(1) == 1)
    count, differences = int(known.sum()), int(pair.mutated[known].sum())
    if count < _FEWEST_SITES:
        return None
    alike = 1 / size
    expected, spread = count * (1 - alike), math.sqrt(count * alike * (1 - alike))
    if differences <= max(expected - errors * spread, _LEAST_SHARE * expected):
        return None
    return (
        f"saturated: x and y differ at {differences} of {count} sites, nearly as unrelated "
        f"sequences do ({expected:.0f})"
    )
