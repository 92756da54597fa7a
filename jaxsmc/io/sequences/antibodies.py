"""What AIRR's other fields say of a chain: its locus, its regions, and the cell that it is from."""

import re
from collections.abc import Callable, Iterable, Iterator

from jaxsmc.errors import InputError
from jaxsmc.io.notes import note
from jaxsmc.io.records import SequencePair
from jaxsmc.io.sequences.regions import keep_columns
from jaxsmc.models.alphabets import BREAK, GAPS

LIGHT_LOCI = ("IGK", "IGL", "light")
_FIRST_CHAINS = ("IGH", "TRB", "TRD")
_LOCUS = re.compile(r"IG[HKL]|TR[ABDG]")
_LOCUS_WORDS = {
    **dict.fromkeys(("H", "HEAVY"), "IGH"),
    **dict.fromkeys(("K", "KAPPA"), "IGK"),
    **dict.fromkeys(("L", "LAMBDA"), "IGL"),
    "LIGHT": "light",
}
_IMGT_JUNCTION = 309  # The column, from 0, of the cysteine at IMGT's position 104.
_REGION_FIELDS = {
    "v": ("v_alignment_end", "v_germline_end", "v_germ_length_imgt", "v_sequence_end"),
    "no-junction": ("junction", "cdr3", "junction_length"),
}

Fields = Callable[[str], str]
"""A chain's cell under an AIRR name; empty if there is none."""


def locus_of(fields: Fields, ending: str) -> str:
    """From the locus, or else from the V gene's name, or else from the columns' own names."""
    stated = fields("locus").upper()
    if stated in _LOCUS_WORDS:
        return _LOCUS_WORDS[stated]
    if found := _LOCUS.search(f"{stated} {fields('v_call')} {fields('v_gene')}".upper()):
        return found[0]
    return {"_h": "IGH", "_l": "light"}.get(ending[:2], "")


def check_region_fields(file: str, region: str | None, keys: Iterable[str], ending: str) -> None:
    """A region that no row could have is a fault of the whole table."""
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


def join_cells(file: str, rows: Iterable[tuple[str, SequencePair]]) -> Iterator[SequencePair]:
    """One pair for each cell, heavy chain first. A row without a cell stays alone."""
    cells: dict[str | int, list[SequencePair]] = {}
    for number, (cell, pair) in enumerate(rows):
        cells.setdefault(cell or number, []).append(pair._replace(id=cell or pair.id))
    alone = sum(len(chains) == 1 for chains in cells.values())
    note(f"{file}: rows are joined into {len(cells):,} cells, of which {alone:,} have one row.")
    for chains in cells.values():
        chains.sort(key=lambda chain: not {*chain.loci} & {*_FIRST_CHAINS})
        loci = tuple(locus for chain in chains for locus in chain.loci)
        problems = [chain.problem for chain in chains]
        if sum(locus in _FIRST_CHAINS for locus in loci) > 1:
            problems.append(
                "The cell has several heavy chains; remove the others, or if samples share cell "
                "ids, add --join-by sample_id."
            )
        if len({chain.time for chain in chains}) > 1:
            problems.append("The cell's rows have different times; give them one.")
        yield chains[0]._replace(
            x=BREAK.join(chain.x for chain in chains),
            y=BREAK.join(chain.y for chain in chains),
            problem=next(filter(None, problems), None),
            loci=loci,
        )
