"""Scoring only a part of a pair: ranges of columns, or an antibody's regions from AIRR's fields.

The rest is masked, so columns and codons keep their places.
"""

import re
from collections.abc import Callable, Iterable

from jaxsmc.data.pair import MAX_COLUMNS
from jaxsmc.errors import InputError
from jaxsmc.io.records import SequencePair
from jaxsmc.io.sequences.alignments import unknown_letter
from jaxsmc.models.alphabets import GAPS

ANTIBODY_REGIONS = ("v", "no-junction")

Ranges = list[tuple[int, int]]
"""The first column of each, from 0, and the one after its last."""

_IMGT_JUNCTION = 309  # The column, from 0, of the cysteine at IMGT's position 104.
_REGION_FIELDS = {
    "v": ("v_alignment_end", "v_germline_end", "v_germ_length_imgt", "v_sequence_end"),
    "no-junction": ("junction", "cdr3", "junction_length"),
}
Fields = Callable[[str], str]
"""A chain's cell under an AIRR name; empty if there is none."""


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


def restrict_to_ranges(pair: SequencePair, ranges: Ranges) -> SequencePair:
    """The pair, to be scored in the ranges alone."""
    if pair.problem or not ranges:
        return pair
    if min(ranges)[0] >= len(pair.x):
        return pair._replace(
            problem=f"The region starts after the last of {len(pair.x):,} columns; correct it."
        )
    return pair._replace(x=keep_columns(pair.x, ranges))


def check_region_fields(file: str, region: str | None, keys: Iterable[str], ending: str) -> None:
    """Refuse a whole table that has none of the columns from which a region could be found."""
    names = [name + ending for name in _REGION_FIELDS.get(region or "", ())]
    if names and not {*names} & {*keys}:
        raise InputError(
            f"{file} has none of the columns {', '.join(names)}, which --region {region} needs; "
            "give a range of columns, such as --region 1-312 for IMGT's numbering of V."
        )


def antibody_region(region: str, x: str, y: str, fields: Fields) -> str:
    """x, masked outside its V segment or inside its junction."""
    if region == "v":
        return keep_columns(x, [(0, _v_end(x, y, fields))])
    start, end = _junction(y, fields)
    return keep_columns(x, [(0, start), (end, len(x))])


def _whole(fields: Fields, name: str) -> int:
    """A position or a length; 0 if there is none. pandas writes them as floats."""
    whole = re.fullmatch(r"(-?[0-9]{1,18})(\.0)?", fields(name) or "0")
    if not whole:
        raise InputError(f"{name} is {fields(name)!r}; give a whole number, in digits alone.")
    return max(int(whole[1]), 0)


def _columns_without(row: str, skipped: str) -> list[int]:
    return [column for column, letter in enumerate(row) if letter not in skipped]


def _v_end(x: str, y: str, fields: Fields) -> int:
    if end := _whole(fields, "v_alignment_end"):
        return end
    # The germline's positions come before the read's, from which Change-O removes insertions.
    if end := _whole(fields, "v_germline_end") or _whole(fields, "v_germ_length_imgt"):
        padded = y.startswith(".")
        size = end if padded else end - max(_whole(fields, "v_germline_start"), 1) + 1
        columns = _columns_without(x, "-")
    else:
        size = _whole(fields, "v_sequence_end") - max(_whole(fields, "v_sequence_start"), 1) + 1
        columns = _columns_without(y, GAPS)
    if size <= 0 or not columns:
        raise InputError(
            "--region v needs v_alignment_end, v_germline_end or v_sequence_end; fill one in."
        )
    return columns[min(size, len(columns)) - 1] + 1


def _junction(y: str, fields: Fields) -> tuple[int, int]:
    """The columns from the conserved cysteine to the conserved tryptophan or phenylalanine."""
    columns = _columns_without(y, GAPS)
    read = "".join(y[column] for column in columns).upper()
    # The junction is CDR3 and one codon to each side.
    for name, margin in (("junction", 0), ("cdr3", 3)):
        letters = re.sub(r"[-.]", "", fields(name)).upper()
        if letters and read.count(letters) == 1:
            start = read.index(letters)
            end = min(start + len(letters) + margin, len(read))
            return columns[max(start - margin, 0)], columns[end - 1] + 1
    length = _whole(fields, "junction_length") or len(fields("junction"))
    if length and len(y) > _IMGT_JUNCTION and "..." in y[:_IMGT_JUNCTION]:
        return _IMGT_JUNCTION, _IMGT_JUNCTION + length
    raise InputError(
        "--region no-junction needs a junction or cdr3 that stands once in the aligned sequence; "
        "fill it in, or give columns, such as --region 1-285,340-."
    )
