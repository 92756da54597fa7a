"""K-mer models from one table of rates, and the steps that S5F's two tables share."""

import itertools
from collections.abc import Callable, Iterable, Mapping

import numpy as np
from jaxtyping import Float

from jaxsmc.errors import InputError
from jaxsmc.io.notes import note
from jaxsmc.io.rates.changes import gather_changes, role
from jaxsmc.io.rates.lookalikes import holds_shares, per_site, refuse_distances
from jaxsmc.io.rates.motif_tables import MotifTable, read_motif_table, reverse_complement
from jaxsmc.io.rates.values import (
    Values,
    base_columns,
    class_columns,
    find_column,
    gather,
    gather_classes,
    has_base_headings,
    value_column,
)
from jaxsmc.io.text import Source
from jaxsmc.models.alphabets import DNA
from jaxsmc.models.neighbours import Kmer, kmer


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
        values = per_site(values, read_motif_table(counts), both_strands)
    elif used is not None and holds_shares(table, used, values):
        raise InputError(
            f"{table.file} looks like a signature, which holds shares of mutations and not rates; "
            "give the genome's trinucleotide counts with --kmer-counts, or if these are rates, "
            "head them 'rate'."
        )
    if both_strands:
        values |= {reverse_complement(motif): row[::-1] for motif, row in values.items()}
    motifs = all_motifs(values)
    check_complete(table, motifs, values)
    rates = np.array([values[motif] for motif in motifs])
    rates = only_changes(table.file, motifs, rates, strict=False, hint=table.hint)
    model = scaled_model(table.file, motifs, rates, normalize)
    note(
        f"The rates are {describe(table, used)}{', for both strands' * both_strands}, "
        f"{'scaled to a mean of 1' if normalize else 'not scaled'}."
    )
    return model


def describe(table: MotifTable, column: int | None) -> str:
    heading = "" if column is None else table.header[column]
    return f"column {heading!r} of {table.file}" if heading else f"those of {table.file}"


def _gather_rates(
    table: MotifTable, column: str | None, rows: Mapping[str, str]
) -> tuple[Values, int | None]:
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
    if role(heading) > 0 and not table.transposed:
        raise InputError(
            f"{table.file} heads its k-mers {heading!r}, as if they were the results of changes; "
            "give a row for each k-mer before its change, and head it 'from'."
        )
    return gather(table, base_columns(table), rows), None


def all_motifs(present: Iterable[str]) -> list[str]:
    size = len(next(iter(present), "A"))
    return ["".join(bases) for bases in itertools.product(DNA, repeat=size)]


def check_complete(table: MotifTable, motifs: list[str], values: Values) -> None:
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
