"""K-mer models from one table of rates, and the steps that S5F's two tables share.

Two kinds of table look like rates and are not. Change-O's distances are refused, and a mutational
signature is taken only with the k-mers' counts, which turn its shares into rates.
"""

import itertools
import re
from collections.abc import Callable, Mapping

import numpy as np
from jaxtyping import Float

from jaxsmc.errors import InputError
from jaxsmc.io.delimited import parse_number
from jaxsmc.io.messages import note
from jaxsmc.io.rates.motif_tables import MotifTable, read_motif_table, reverse_complement
from jaxsmc.io.rates.values import (
    AFTER,
    MotifValues,
    base_columns,
    class_columns,
    find_column,
    gather,
    gather_changes,
    gather_classes,
    has_base_headings,
    side_of_change,
    value_column,
)
from jaxsmc.io.text import Source
from jaxsmc.models.alphabets import DNA
from jaxsmc.models.neighbours import Kmer, kmer

# Change-O scales its distances to a mean of 1. Three probabilities have a mean of a third.
_SMALLEST_MEAN_DISTANCE = 0.4
_RATE_HEADING = re.compile(r"(?<![a-z])(rates?|mu|mutability)(?![a-z])")
_SHARE_HEADING = re.compile(r"sbs|signature|share|proportion|fraction|percent|count")
# The classes of change in a signature: of 3-mers on one strand or on both, and of 5-mers on one.
_SIGNATURE_SIZES = (96, 192, 1536)
_SIGNATURE_ROUNDING = 0.01  # Rounded shares miss their sum, of 1 or of 100 percent, by a little.


def read_kmer(
    path: Source,
    *,
    normalize: bool = True,
    column: str | None = None,
    rows: Mapping[str, str] | None = None,
    counts: Source | None = None,
) -> Kmer:
    r"""Read one table of rates by k-mer, with k odd.

    A row holds a k-mer and either its rates to A, C, G and T, or one new base (or new k-mer) and
    the rate to it; docs/files.md has the other layouts. A table with only one of each
    complementary pair of middle bases is taken to hold for both strands.

    Parameters
    ----------
    path
        The table.
    normalize
        Whether to scale the rates to a mean total of 1 over the k-mers, as `read_s5f` does.
    column
        The heading of the values, in a table with a row for each change.
    rows
        Where several rows give one rate, the cells of the one to use, such as
        ``{"methylation_level": "2"}``.
    counts
        A table of how often each k-mer occurs, by which the values are divided. A mutational
        signature needs it, because it holds shares of mutations and not rates.

    Examples
    --------
    >>> from io import StringIO
    >>> table = StringIO("kmer A C G T\nC 1 0 1 6\nT 1 2 1 0")
    >>> read_kmer(table, normalize=False).rates[2].tolist()
    [6.0, 1.0, 0.0, 1.0]
    """
    table = read_motif_table(path)
    refuse_distances(table)
    values, used = _gather_rates(table, column, rows or {})
    middles = "".join(sorted({motif[len(motif) // 2] for motif in values}))
    both_strands = middles in ("CT", "AC", "AG", "GT")
    if counts is not None:
        values = _shares_per_site(values, read_motif_table(counts), both_strands)
    elif used is not None and _holds_shares(table, used, values):
        raise InputError(
            f"{table.file} looks like a signature, which holds shares of mutations and not rates; "
            "give the genome's trinucleotide counts with --kmer-counts, or if these are rates, "
            "head them 'rate'."
        )
    if both_strands:
        values |= {reverse_complement(motif): row[::-1] for motif, row in values.items()}
    motifs = all_motifs(motif_size(values))
    check_complete(table, motifs, values)
    rates = np.array([values[motif] for motif in motifs])
    rates = only_changes(table.file, motifs, rates, strict=False, hint=table.hint)
    model = scaled_model(table.file, motifs, rates, normalize)
    strands = ", for both strands" if both_strands else ""
    scaling = "scaled to a mean of 1" if normalize else "not scaled"
    note(f"The rates are {describe_origin(table, used)}{strands}, {scaling}.")
    return model


def describe_origin(table: MotifTable, column: int | None) -> str:
    heading = "" if column is None else table.header[column]
    return f"column {heading!r} of {table.file}" if heading else f"those of {table.file}"


def _gather_rates(
    table: MotifTable, column: str | None, rows: Mapping[str, str]
) -> tuple[MotifValues, int | None]:
    """Each motif's rates to the four bases, and their column if they stand in one."""
    by_class = bool(class_columns(table))
    if len(table.motif_columns()) > 1 and not (has_base_headings(table) or by_class):
        used = (
            value_column(table, "choose one with --rate-column", list(rows))
            if column is None
            else find_column(table, column)
        )
        return gather_changes(table, used, rows), used
    if column is not None:
        raise InputError(
            f"{table.file} has no row for each change, so no one column holds its rates; leave "
            "out --rate-column."
        )
    if by_class:
        return gather_classes(table, rows), None
    heading = table.header[table.motif_column]
    if side_of_change(heading) == AFTER and not table.transposed:
        raise InputError(
            f"{table.file} heads its k-mers {heading!r}, as if they were the results of changes; "
            "give a row for each k-mer before its change, and head it 'from'."
        )
    return gather(table, base_columns(table), rows), None


def motif_size(values: MotifValues) -> int:
    """The k of the k-mers, or 1 if there are none."""
    return len(next(iter(values), "A"))


def all_motifs(size: int) -> list[str]:
    """Every k-mer of this size, in alphabetical order."""
    return ["".join(bases) for bases in itertools.product(DNA, repeat=size)]


def check_complete(table: MotifTable, motifs: list[str], values: MotifValues) -> None:
    if absent := [motif for motif in motifs if motif not in values]:
        raise InputError(
            f"{table.file} lacks {len(absent)} of the {len(motifs)} {len(motifs[0])}-mers, such as "
            f"{absent[0]}; it needs a row for each.{table.hint()}"
        )


def only_changes(
    file: str,
    motifs: list[str],
    table: Float[np.ndarray, "motif 4"],
    *,
    strict: bool,
    hint: Callable[[str], str] | None = None,
) -> Float[np.ndarray, "motif 4"]:
    """Zero the entries for no change. If ``strict``, they must be zero or missing already."""
    unchanged = np.array([[base == motif[len(motif) // 2] for base in DNA] for motif in motifs])
    if len(missing := np.argwhere(np.isnan(table) & ~unchanged)):
        motif, base = missing[0]
        place = hint(motifs[motif]) if hint else ""
        raise InputError(
            f"{file} has no value for {motifs[motif]} to {DNA[base]}; fill it in.{place}"
        )
    if strict and len(own := np.argwhere(unchanged & (table > 0))):
        motif, base = own[0]
        raise InputError(
            f"{file} lets {motifs[motif]} change to {DNA[base]}, its own middle base; check the "
            "order of the columns."
        )
    return np.where(unchanged, 0.0, table)


def scaled_model(
    file: str, motifs: list[str], rates: Float[np.ndarray, "motif 4"], normalize: bool
) -> Kmer:
    if not rates.any():
        raise InputError(f"{file} has only zeros; some rate must be positive.")
    scale = rates.sum(1).mean() if normalize else 1.0
    return kmer((rates / scale).reshape((len(DNA),) * (len(motifs[0]) + 1)))


def refuse_distances(table: MotifTable) -> None:
    """Distances are 0 from a base to itself, and to N or a gap, where rates have NA or nothing."""
    if not has_base_headings(table):
        return
    own: list[float] = []
    changes: list[float] = []
    unknown: list[float | None] = []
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


def _holds_shares(table: MotifTable, column: int, values: MotifValues) -> bool:
    """Whether a column tells how mutations are divided, which depends on how common k-mers are."""
    heading = table.header[column]
    if _RATE_HEADING.search(heading):
        return False
    total = np.nansum([*values.values()])
    sums_to_one = (
        3 * len(values) in _SIGNATURE_SIZES
        and np.isclose(total, [1, 100], rtol=_SIGNATURE_ROUNDING).any()
    )
    return bool(table.spells_changes or sums_to_one or _SHARE_HEADING.search(heading))


def _shares_per_site(values: MotifValues, table: MotifTable, both_strands: bool) -> MotifValues:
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
