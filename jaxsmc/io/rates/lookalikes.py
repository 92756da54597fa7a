"""Tables that look like rates and are not: Change-O's distances, and mutational signatures."""

import re

import numpy as np

from jaxsmc.errors import InputError
from jaxsmc.io.delimited import parse_number
from jaxsmc.io.notes import note
from jaxsmc.io.rates.motif_tables import MotifTable, reverse_complement
from jaxsmc.io.rates.values import Values, gather, has_base_headings, value_column

# Change-O scales its distances to a mean of 1. Three probabilities have a mean of a third.
_SMALLEST_MEAN_DISTANCE = 0.4
_RATE_HEADING = re.compile(r"(?<![a-z])(rates?|mu|mutability)(?![a-z])")
_SHARE_HEADING = re.compile(r"sbs|signature|share|proportion|fraction|percent|count")
_SIGNATURE_SIZES = (96, 192, 1536)


def refuse_distances(table: MotifTable) -> None:
    """Distances are 0 from a base to itself, and to N or a gap, where rates have NA or nothing."""
    if not has_base_headings(table):
        return
    own, changes, unknown = list[float](), list[float](), list[float | None]()
    for row in table.rows:
        middle = table.motif(row)[len(table.motif(row)) // 2].lower()
        for heading, cell in zip(table.header, row.cells, strict=True):
            if heading in ("a", "c", "g", "t"):
                (own if heading == middle else changes).append(parse_number(cell) or 0)
            elif heading in ("n", "_"):  # A dash or a dot has become an underscore.
                unknown.append(parse_number(cell))
    marked = table.transposed or (unknown and all(value == 0 for value in unknown))
    if marked and not any(own) and np.mean(changes) > _SMALLEST_MEAN_DISTANCE:
        raise InputError(
            f"{table.file} is laid out like Change-O's tables of distances, and distances are not "
            "rates; give the model's mutability and substitution tables, or rates with a row for "
            "each k-mer and no column for N or gaps."
        )


def holds_shares(table: MotifTable, column: int, values: Values) -> bool:
    """Whether a column tells how mutations are divided, which depends on how common k-mers are."""
    heading = table.header[column]
    if _RATE_HEADING.search(heading):
        return False
    total = np.nansum([*values.values()])
    sums_to_one = 3 * len(values) in _SIGNATURE_SIZES and np.isclose(total, [1, 100], 0.01).any()
    return bool(table.spells_changes or sums_to_one or _SHARE_HEADING.search(heading))


def per_site(values: Values, table: MotifTable, both_strands: bool) -> Values:
    """Divide each motif's share of the mutations by the number of its sites."""
    column = value_column(table, "keep only the counts")
    for row in table.rows:
        if re.fullmatch(r"[1-9]\d{0,2},\d{3}", row.cells[column]):
            raise table.error(row, f"has {row.cells[column]!r}; write counts without separators")
    counts = {motif: count for motif, [count] in gather(table, [column]).items()}
    is_folded = not any(reverse_complement(motif) in counts for motif in counts)
    rates = {}
    for motif, shares in values.items():
        # A share that is given for one strand stands for the sites of both.
        strands = [motif, reverse_complement(motif)] if both_strands or is_folded else [motif]
        found = [counts[each] for each in strands if each in counts]
        if len(found) < (1 if is_folded else len(strands)) or not sum(found) > 0:
            raise InputError(
                f"{table.file} needs a count above 0 for {' and '.join(strands)}.{table.hint()}"
            )
        rates[motif] = shares / sum(found)
    note(f"Each share is divided by its k-mer's count in {table.file}.")
    return rates
