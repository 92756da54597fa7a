"""Which of several trees is best, and which differences exceed their errors."""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from jaxsmc.data.tree import listed

_ERRORS = 2  # standard errors that a clear difference exceeds


class Score(NamedTuple):
    id: str
    data: str  # a digest: only likelihoods of the same data can be compared
    log_likelihood: float
    standard_error: float


class Place(NamedTuple):
    """A row of the ranking."""

    id: str
    rank: int
    best: str  # among the trees with the same data
    log_likelihood: float
    standard_error: float
    difference: float
    difference_error: float
    exceeds_error: bool


def rank(scores: Iterable[Score]) -> list[list[Place]]:
    """The trees of each set of data, the best first."""
    groups = defaultdict(list)
    for score in sorted(scores, key=lambda score: -score.log_likelihood):
        groups[score.data].append(score)
    return [
        [_place(score, group[0], number) for number, score in enumerate(group, 1)]
        for group in groups.values()
    ]


def describe(groups: list[list[Place]]) -> list[str]:
    """A sentence or two for each comparison."""
    lines = []
    for best, *others in (group for group in groups if len(group) > 1):
        close = [place.id for place in others if not place.exceeds_error]
        behind = [place for place in others if place.exceeds_error]
        line = f"Tree {best.id!r} is the best of {1 + len(others)}."
        if close:
            line += f" Within {_ERRORS} standard errors of it: {listed(close, 10)}."
        if behind:
            line += (
                f" The difference exceeds {_ERRORS} standard errors for {len(behind)}, of which "
                f"the nearest is {behind[0].id!r}, at {behind[0].difference:.3f} +- "
                f"{behind[0].difference_error:.3f} nats."
            )
        lines.append(line)
    if len(groups) > 1:
        lines.append(f"Trees with other sequences are not compared; there are {len(groups)} sets.")
    return lines


def _place(score: Score, best: Score, number: int) -> Place:
    difference = score.log_likelihood - best.log_likelihood if number > 1 else 0.0
    error = math.hypot(score.standard_error, best.standard_error) if number > 1 else 0.0
    clear = -difference > _ERRORS * error + 1e-6  # Exact answers still have their rounding.
    return Place(score.id, number, best.id, *score[2:], difference, error, clear)
