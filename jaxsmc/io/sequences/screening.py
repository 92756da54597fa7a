"""A cheap look at a pair's letters, for the mistakes that a solver would take for a long time.

A pair is suspect if much of what differs lies in one stretch, and that stretch matches far better
than chance once the descendant is shifted or turned round. Each sequence of a tree is paired with
the consensus of them all.
"""

import math

import numpy as np
from jaxtyping import Int

from jaxsmc.io.records import Family, SequencePair
from jaxsmc.io.sequences.alignments import unknown_letter
from jaxsmc.models.alphabets import AMINO_ACIDS, BREAK

_REMEDY = "or score it as it is with --no-screen."
# The code of each byte, or -1.
_BASES = np.full(256, -1, np.int8)
_BASES[list(b"ACGTUacgtu")] = [0, 1, 2, 3, 3] * 2
_AMINO_ACIDS = np.full(256, -1, np.int8)
_AMINO_ACIDS[list((AMINO_ACIDS + AMINO_ACIDS.lower()).encode())] = [*range(len(AMINO_ACIDS))] * 2

_FEWEST_DIFFERENCES = 10  # Mending fewer could hardly reach the score that a shift needs.
_SMALLEST_SHARE = 0.1  # of the differences, in the worst stretch; genomes have small bad patches
_LONGEST_STRETCH = 1000  # columns searched, and to each side; bounds the cost on a long pair
_SEED_LENGTH = 8  # Shared 8-mers propose the shifts. There are 65,536, so few agree by chance.
_SHIFTS_TRIED = 3  # Those with the most seeds. A stretch with several slips has several shifts.
_MARGIN = 5  # above the score that chance reaches; each point is about four times less likely
_FEWEST_SITES = 20  # to be called unrelated; half of a shorter chain may differ by chance

Codes = Int[np.ndarray, "column"]
"""The index of each residue, and -1 for anything else."""


def screened(pair: SequencePair) -> SequencePair:
    """The pair, with a problem if it looks unaligned, reversed or unrelated."""
    if pair.problem or pair.coordinates:  # Blocks come from an aligner, and state their strands.
        return pair
    if suspicion := _first_suspicion(pair.x, pair.y, is_antibody=bool(pair.loci)):
        return pair._replace(problem=f"The pair {suspicion}, {_REMEDY}")
    return pair


def screened_family(family: Family) -> Family:
    """The family, with a problem if a sequence looks unaligned with the others, or reversed."""
    sequences = family.sequences
    if family.problem or family.reference or len(set(map(len, sequences.values()))) != 1:
        return family  # A reference comes from an aligner's blocks, and lengths are checked later.
    consensus = _consensus(list(sequences.values()))
    for name, letters in sequences.items():
        if suspicion := _first_suspicion(consensus, letters, is_antibody=False):
            problem = f"Beside the other sequences, {name} {suspicion}, {_REMEDY}"
            return family._replace(problem=problem)
    return family


def _consensus(rows: list[str]) -> str:
    """Each column's commonest base, or the first row's letter if it has none."""
    counts = np.zeros((4, len(rows[0])), np.int32)
    for row in rows:
        counts += _encode(row) == np.arange(4)[:, None]
    first = np.frombuffer(rows[0].encode("ascii", "replace"), np.uint8)
    commonest = np.frombuffer(b"ACGT", np.uint8)[counts.argmax(0)]
    return np.where(counts.any(0), commonest, first).tobytes().decode()


def _first_suspicion(x_text: str, y_text: str, *, is_antibody: bool) -> str | None:
    """Of any chain, as the rest of a sentence about y."""
    first_column = 0
    for x, y in zip(x_text.split(BREAK), y_text.split(BREAK), strict=False):
        if len(x) == len(y) and (suspicion := _suspicion(x, y, first_column, is_antibody)):
            return suspicion
        first_column += len(x) + 1
    return None


def count_differences(x: str, y: str) -> tuple[int, int]:
    """The columns with a known residue in both sequences, and how many of them differ."""
    codes = _BASES if unknown_letter(x) == "N" else _AMINO_ACIDS
    signs = _agreement(_encode(x, codes), _encode(y, codes))
    return int(np.count_nonzero(signs)), int(np.count_nonzero(signs < 0))


def _encode(letters: str, codes: Codes = _BASES) -> Codes:
    return codes[np.frombuffer(letters.encode("ascii", "replace"), np.uint8)]


def _agreement(x: Codes, y: Codes) -> Codes:
    """1 for a match, -1 for a difference, and 0 where either is no base."""
    return ((x >= 0) & (y >= 0)) * (2 * (x == y).astype(np.int8) - 1)


def _suspicion(x_text: str, y_text: str, first_column: int, is_antibody: bool) -> str | None:
    x, y = _encode(x_text), _encode(y_text)
    signs = _agreement(x, y)
    compared = np.count_nonzero(signs)
    differences = np.count_nonzero(signs < 0)
    if differences < _FEWEST_DIFFERENCES:
        return None
    # IMGT's gaps, which both have, would change the shift along the sequence.
    columns = np.flatnonzero((x >= 0) | (y >= 0))
    x, y, signs = x[columns], y[columns], signs[columns]
    _, start, end = _best_stretch(-signs)
    if np.count_nonzero(signs[start:end] < 0) >= max(
        _FEWEST_DIFFERENCES, _SMALLEST_SHARE * differences
    ):
        end = min(end, start + _LONGEST_STRETCH)
        complement = np.where(y < 0, y, 3 - y)
        if found := _better_match(x, y, signs, start=start, end=end):
            shift, place = found
            return (
                f"looks unaligned: near column {first_column + columns[place] + 1} it matches far "
                f"better when shifted by {abs(shift)}; align it with gaps"
            )
        for turned, name in (
            (complement[::-1], "reverse complement"),
            (y[::-1], "reverse"),
            (complement, "complement"),
        ):
            if _better_match(x, turned, signs, start=start, end=end):
                return (
                    f"looks reversed: the descendant's {name} matches far better; turn it round "
                    "and align it"
                )
    # Other sequences may really be saturated. The most mutated antibodies keep two thirds.
    if is_antibody and compared >= _FEWEST_SITES and differences > compared / 2:
        return (
            f"looks unrelated or unaligned: {differences} of {compared} sites differ, which is too "
            "many for an antibody; remove the row"
        )
    return None


def _best_stretch(scores: Int[np.ndarray, "column"]) -> tuple[int, int, int]:
    """The greatest sum of adjacent scores, and where they start and end."""
    sums = np.concatenate([[0], np.cumsum(scores, dtype=np.int32)])
    end = int((sums - np.minimum.accumulate(sums)).argmax())
    start = end - int(sums[end::-1].argmin())
    return int(sums[end] - sums[start]), start, end


def _better_match(
    x: Codes, y: Codes, signs: Codes, *, start: int, end: int
) -> tuple[int, int] | None:
    """A shift of y that mends the stretch of x, and the column from which it does."""
    low = max(start - _LONGEST_STRETCH, 0)
    near = y[low : end + _LONGEST_STRETCH]
    places, seeds = _seeds(near)
    own_places, own_seeds = _seeds(x[start:end])
    _, found, own = np.intersect1d(seeds, own_seeds, return_indices=True)
    shifts, votes = np.unique(low + places[found] - start - own_places[own], return_counts=True)
    needed = _MARGIN + math.log(len(near) * (end - start), 4)
    for shift in shifts[np.argsort(-votes, kind="stable")[:_SHIFTS_TRIED]].tolist():
        first, last = max(start, -shift), min(end, len(y) - shift)
        shifted = _agreement(x[first:last], y[first + shift : last + shift])
        # A point for each difference mended; one off for each that stays, and two for a new one.
        score, offset, _ = _best_stretch(shifted - (signs[first:last] >= 0) * abs(shifted))
        if score >= needed:
            return shift, first + offset
    return None


def _seeds(codes: Codes) -> tuple[Int[np.ndarray, "seed"], Int[np.ndarray, "seed"]]:
    """The place of each run of `_SEED_LENGTH` known bases, and a number for its letters."""
    digits = np.where(codes < 0, -(4.0**_SEED_LENGTH), codes)  # One unknown makes a run negative.
    numbers = np.convolve(digits, 4 ** np.arange(_SEED_LENGTH), "valid")
    places = np.flatnonzero(numbers >= 0)
    return places, numbers[places]
