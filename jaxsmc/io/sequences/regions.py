"""Scoring only a part of a pair. The rest is masked, so columns and codons keep their places."""

import re

from jaxsmc.data.pair import MAX_COLUMNS
from jaxsmc.errors import InputError
from jaxsmc.io.records import SequencePair
from jaxsmc.io.sequences.letters import unknown_letter

ANTIBODY_REGIONS = ("v", "no-junction")

Ranges = list[tuple[int, int]]
"""The first column of each, from 0, and the one after its last."""


def parse_region(region: str | None) -> Ranges:
    """The ranges that a text such as ``1-100,201-`` names. A named region has none."""
    if region is None or region in ANTIBODY_REGIONS:
        return []
    ranges = []
    for part in region.split(","):
        bounds = re.fullmatch(r"\s*([1-9][0-9]{0,17})\s*[-:]\s*([0-9]{0,18})\s*", part)
        # 1,000-2,000 fails here, since no number may begin with 0 or lack its partner.
        if not bounds or int(bounds[1]) > int(bounds[2] or MAX_COLUMNS):
            raise InputError(
                f"The region is {region!r}; give columns from 1 as FIRST-LAST, such as "
                f"1-312 or 1-90,151-, or for antibodies {' or '.join(ANTIBODY_REGIONS)}."
            )
        ranges.append((int(bounds[1]) - 1, int(bounds[2] or MAX_COLUMNS)))
    return ranges


def keep_columns(x: str, ranges: Ranges) -> str:
    """x, with an unknown letter for each residue outside the ranges."""
    unknown = unknown_letter(x)
    pieces: list[str] = []
    done = 0
    for start, end in [*sorted(ranges), (len(x), len(x))]:
        pieces += re.sub(r"[^-.|]", unknown, x[done:start]), x[max(start, done) : end]
        done = max(done, end)
    return "".join(pieces)


def within(pair: SequencePair, ranges: Ranges) -> SequencePair:
    """The pair, to be scored in the ranges alone."""
    if pair.problem or not ranges:
        return pair
    if min(ranges)[0] >= len(pair.x):
        return pair._replace(
            problem=f"The region starts after the last of {len(pair.x):,} columns; correct it."
        )
    return pair._replace(x=keep_columns(pair.x, ranges))
