"""Turns two aligned sequences into sites, by the conventions of docs/input.md.

``tree_sites.py`` uses the same steps for the sequences on a tree. The way back is here too: from
sites to a row of the alignment, and from columns to places in a genome.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsmc.errors import InputError, warn_at_call
from jaxsmc.models.alphabets import BREAK, DNA, GAPS, Alphabet, lacks_only_stops, letter_meanings
from jaxsmc.models.base import Model, check_model

MAX_COLUMNS = 20_000_000  # about 13 GiB, at the rate below
_BYTES_PER_COLUMN = 700  # roughly what solving takes; used only in the message
_FEWEST_SITES = 50  # to be called saturated; a shorter pair is quick to solve, however it looks
_LEAST_SHARE = 0.75  # of the differences of unrelated sequences, to be called saturated
_SATURATED_ERRORS = 2  # within which the differences lie of those of unrelated sequences, likewise
_CROWDED_SHARE = 0.35  # of the sites; the most mutated antibodies have a little less
_DENSE_SHARE = 0.25  # of the sites, from which particles need far more than their usual number
_FEWEST_CROWDED = 12  # differences; fewer are quick to solve, however close they lie
_IS_RESIDUE = ~np.isin(np.arange(256), list((GAPS + BREAK).encode()))

GenomeCoordinates = tuple[tuple[int, str, int], ...]
"""Runs of columns along the ancestor's + strand: first column, source and start, all from 0."""


class Columns(NamedTuple):
    """How many columns of the alignment were not scored as they stand."""

    dropped: int  # a gap in x, or a terminal stop codon
    masked: int  # ambiguous in x
    summed: int  # ambiguous or a gap in y


class Pair(NamedTuple):
    """An ancestor and what is known of its descendant. -1 is a masked site, or padding."""

    start: Int[np.ndarray, "site"]
    allowed: Bool[np.ndarray, "site residue"]  # what y may be
    contexts: Int[np.ndarray, "site context"]  # -1 also across a break
    column: Int[np.ndarray, "site"]  # in the user's alignment, from 0; a codon's first
    columns: Columns

    @property
    def mutated(self) -> Bool[np.ndarray, "site"]:
        """The sites that must change."""
        entries = np.arange(0, self.allowed.size, self.allowed.shape[1]) + self.start
        return (self.start >= 0) & ~self.allowed.take(entries)


def encode_pair(model: Model, x: Any, y: Any, *, quiet: bool = False) -> Pair:
    """Check a model and a pair against each other, once, and encode the pair."""
    check_model(model)
    alphabet = model.alphabet
    x_text, y_text = as_text("x", x, alphabet), as_text("y", y, alphabet)
    if len(x_text) != len(y_text):
        raise InputError(
            f"x has {len(x_text)} columns and y has {len(y_text)}; align them to equal lengths."
        )
    if len(x_text) > MAX_COLUMNS:
        raise InputError(
            f"{len(x_text):,} columns are above the limit of {MAX_COLUMNS:,} and would need about "
            f"{len(x_text) * _BYTES_PER_COLUMN / 2**30:.0f} GiB; split the alignment into regions."
        )
    letters = written_letters(alphabet)
    x_codes, y_codes = letter_codes("x", x_text, letters), letter_codes("y", y_text, letters)
    breaks = x_codes == ord(BREAK)
    unmatched = np.flatnonzero(breaks != (y_codes == ord(BREAK)))
    if len(unmatched):
        raise InputError(
            f"The break '|' at position {unmatched[0] + 1} must stand in both x and y."
        )
    column = np.flatnonzero(is_residue(x_codes))
    meanings = letter_meanings(letters)
    before, after = (meanings.take(codes.take(column), 0) for codes in (x_codes, y_codes))
    if not isinstance(alphabet, str):
        before, after, column = _as_codons(alphabet, before, after, column, quiet=quiet)
    if not len(column):
        raise InputError("x is empty, or holds only gaps; give at least one residue.")
    if model.num_sites not in (None, len(column)):
        raise InputError(
            f"The model has {model.num_sites} sites but x has {len(column)}, not counting gaps; "
            "build the model for this x."
        )

    masked = count_true(before) > 1
    width = len(alphabet[0])
    columns = Columns(
        dropped=len(breaks) - int(np.count_nonzero(breaks)) - width * len(column),
        masked=width * int(np.count_nonzero(masked)),
        summed=width * int(np.count_nonzero(~masked & (count_true(after) > 1))),
    )
    contexts = contexts_within_chains(model, breaks, column)
    start = before.argmax(1).astype(np.int32)
    start[masked] = -1
    after[masked] = True
    return Pair(start=start, allowed=after, contexts=contexts, column=column, columns=columns)


def count_true(rows: Bool[np.ndarray, "site residue"]) -> Float[np.ndarray, "site"]:
    """Count each row's True entries. A product is far quicker than a sum along a short axis."""
    return rows.astype(np.float32) @ np.ones(rows.shape[1], np.float32)


def as_text(name: str, sequence: Any, alphabet: Alphabet) -> str:
    """The letters of a string, a Biopython sequence or record, or indices with -1 for unknown."""
    sequence = getattr(sequence, "seq", sequence)
    if isinstance(sequence, bytes):
        return sequence.decode("latin-1")
    if isinstance(sequence, str) or hasattr(sequence, "reverse_complement"):
        return str(sequence)
    indices = np.asarray(sequence)
    if indices.ndim != 1 or (indices.size and indices.dtype.kind not in "iu"):
        raise InputError(
            f"{name} must be a string, a Biopython sequence or a vector of integers, not "
            f"{type(sequence).__name__} with shape {indices.shape} and type {indices.dtype}."
        )
    outside = np.flatnonzero((indices < -1) | (indices >= len(alphabet)))
    if len(outside):
        position = outside[0]
        raise InputError(
            f"{name} has {indices[position]} at position {position + 1}; use 0 to "
            f"{len(alphabet) - 1}, or -1 for an unknown residue."
        )
    return "".join(np.array([*alphabet, "?" * len(alphabet[0])])[indices.astype(int)])


def write_sites(
    text: str, pair: Pair, alphabet: Alphabet, residues: Int[np.ndarray, "site"]
) -> str:
    """The alignment row ``text`` with new residues at its sites. Gaps and masked sites stay."""
    letters = np.array(list(text.upper()))
    width = len(alphabet[0])
    written = np.flatnonzero(~np.isin(letters, list(GAPS + BREAK)))
    known = pair.start >= 0
    places = np.searchsorted(written, pair.column[known])[:, None] + np.arange(width)
    letters[written[places]] = np.array([list(residue) for residue in alphabet])[residues[known]]
    return "".join(letters)


def contexts_within_chains(
    model: Model, breaks: Bool[np.ndarray, "column"], column: Int[np.ndarray, "site"]
) -> Int[np.ndarray, "site context"]:
    """The model's contexts, with -1 for a site across a break."""
    contexts = model.contexts(len(column))
    if not breaks.any():
        return contexts
    chain = np.cumsum(breaks)[column]
    return np.where(chain[contexts] == chain[:, None], contexts, -1)


def codon_meanings(
    codons: tuple[str, ...], meanings: Bool[np.ndarray, "base 4"]
) -> Bool[np.ndarray, "site codon"]:
    """Group bases in threes. A codon may be any that its three letters allow."""
    bases = np.array([[DNA.index(base) for base in codon] for codon in codons])
    return np.asarray(meanings.reshape(-1, 3, 4)[:, np.arange(3), bases].all(2))


def internal_stop(
    whose: str, codons: Alphabet, column: Int[np.ndarray, "site"], site: int
) -> InputError:
    """The error for a sequence that has a stop codon at this site, before its end."""
    return InputError(
        f"{whose} has an internal {_foreign_codon(codons)} at position {column[site] + 1} (codon "
        f"{site + 1}); check the reading frame, mask it with NNN, or choose another of NCBI's "
        "codes with --genetic-code (genetic_code=), such as 2 for the mitochondria of vertebrates."
    )


def warn_of_terminal_stop(codons: Alphabet) -> None:
    warn_at_call(f"The terminal {_foreign_codon(codons)} was trimmed.")


def _foreign_codon(codons: Alphabet) -> str:
    """What a message calls a codon that the alphabet lacks."""
    return "stop codon" if lacks_only_stops(codons) else "codon outside the alphabet"


def written_letters(alphabet: Alphabet) -> str:
    """The letters in which an alphabet's residues are written. Those of codons are DNA's."""
    return alphabet if isinstance(alphabet, str) else DNA


def is_residue(codes: Int[np.ndarray, "column"]) -> Bool[np.ndarray, "column"]:
    """Which of these `letter_codes` are neither a gap nor a break."""
    return _IS_RESIDUE.take(codes)


def letter_codes(name: str, text: str, letters: str) -> Int[np.ndarray, "column"]:
    """The upper-case ASCII code of each letter, which must be one that the alphabet explains."""
    points = np.frombuffer(text.encode("utf-32-le", "replace"), np.uint32)
    codes = _upper_case(letters).take(points, mode="clip")
    if not codes.all():
        position = int(codes.argmin())
        raise InputError(
            f"{name} has {text[position]!r} at position {position + 1}, which is not in the "
            f"alphabet {letters}; correct it, or write '?' if the residue is unknown."
        )
    return codes


@functools.cache
def _upper_case(letters: str) -> Int[np.ndarray, "129"]:
    """Each code point's upper case, or 0 if it is foreign. The last stands for all beyond ASCII."""
    codes = np.frombuffer(bytes(range(128)).upper() + b"\0", np.uint8)
    return codes * (letter_meanings(letters)[codes].any(1) | (codes == ord(BREAK)))


def _as_codons(
    codons: tuple[str, ...],
    before: np.ndarray,
    after: np.ndarray,
    column: np.ndarray,
    *,
    quiet: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if len(column) % 3:
        raise InputError(
            f"x has {len(column)} bases, which is no multiple of 3; trim it to whole codons."
        )
    before, after = codon_meanings(codons, before), codon_meanings(codons, after)
    column = column[::3]
    stop = np.asarray(~before.any(1) | ~after.any(1))
    if stop[:-1].any():
        site = int(stop.argmax())
        raise internal_stop("y" if before[site].any() else "x", codons, column, site)
    if stop.any():
        if not quiet:
            warn_of_terminal_stop(codons)
        if not before[-1].any():
            return before[:-1], after[:-1], column[:-1]
        before[-1] = True  # Only y stops. Masking keeps the sites of a model built for x.
    return before, after, column


def describe_saturation(pair: Pair) -> str | None:
    """The cause, if x and y look unrelated. On such a pair any solver would labour in vain."""
    # A quick way out for the usual pair, which has too few differences to pass the tests below.
    if np.count_nonzero(pair.mutated) < _FEWEST_SITES / 4 or not pair.contexts.size:
        return None
    differences, count = _count_differences(pair)
    if count < _FEWEST_SITES:
        return None
    alike = 1 / pair.allowed.shape[1]
    expected = count * (1 - alike)
    spread = math.sqrt(count * alike * (1 - alike))
    if differences <= max(expected - _SATURATED_ERRORS * spread, _LEAST_SHARE * expected):
        return None
    return (
        f"saturated: x and y differ at {differences} of {count} sites, nearly as unrelated "
        f"sequences do ({expected:.0f})"
    )


def describe_crowding(pair: Pair) -> str | None:
    """The cause, if so many sites differ that a solver may need minutes."""
    if np.count_nonzero(pair.mutated) < _FEWEST_CROWDED or not pair.contexts.size:
        return None
    differences, count = _count_differences(pair)
    if differences < max(_CROWDED_SHARE * count, _FEWEST_CROWDED):
        return None
    return f"x and y differ at {differences} of {count} sites, too many to solve among other pairs"


def is_dense(pair: Pair) -> bool:
    differences, count = _count_differences(pair)
    return differences >= max(_DENSE_SHARE * count, _FEWEST_CROWDED)


def _count_differences(pair: Pair) -> tuple[int, int]:
    """Among the sites that are known in both x and y, and the number of those."""
    known = (pair.start >= 0) & (count_true(pair.allowed) == 1)
    return int(np.count_nonzero(pair.mutated & known)), int(np.count_nonzero(known))


def genome_positions(
    x: str, coordinates: GenomeCoordinates, columns: Sequence[int] | np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The source and the position, from 0, of x's base in each of the columns."""
    is_base = np.frombuffer(x.encode("ascii", "replace"), np.uint8) != ord("-")
    before = np.cumsum(is_base) - is_base
    firsts, sources, starts = map(np.array, zip(*coordinates, strict=True))
    runs = np.searchsorted(firsts, columns, "right") - 1
    return sources[runs], starts[runs] + before[columns] - before[firsts[runs]]
