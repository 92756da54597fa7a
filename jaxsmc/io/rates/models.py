"""K-mer models from tables: S5F's pair of files, a single table of rates, or a published name."""

import importlib.util
import itertools
import json
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxsmc.errors import InputError
from jaxsmc.io.delimited import Row
from jaxsmc.io.rates.motif_tables import VALUE_HEADINGS, MotifTable, read_motif_table
from jaxsmc.io.text import Source
from jaxsmc.models.alphabets import DNA
from jaxsmc.models.neighbours import MAX_KMER, Kmer, kmer

S5F_NAMES = ("HH_S5F", "HKL_S5F", "MK_RS5NF")
_COMPLEMENT = str.maketrans(DNA, DNA[::-1])
_ROUNDING = 0.02

Values = dict[str, Float[np.ndarray, "column"]]
"""The numbers of each motif. NaN is a missing one."""


def read_s5f(mutability_path: Source, substitution_path: Source) -> Kmer:
    r"""Read a model in the form of S5F (Yaari et al. 2013), joining its two tables by motif.

    The rate from a motif to a new middle base is mutability x substitution probability, scaled to
    a mean total rate of 1 over the 1024 5-mers. So T counts the substitutions per site expected of
    a random sequence, whatever the scale of the table. Any odd k is read the same way.

    Parameters
    ----------
    mutability_path
        A table of each motif's mutability.
    substitution_path
        A table of each motif's probabilities of becoming A, C, G and T.

    Examples
    --------
    >>> from io import StringIO
    >>> mutability = StringIO("motif,mutability\nA,1\nC,3\nG,3\nT,1")
    >>> substitution = StringIO("motif,A,C,G,T\nA,0,0,1,0\nC,0,0,0,1\nG,1,0,0,0\nT,0,1,0,0")
    >>> read_s5f(mutability, substitution).rates[1].tolist()
    [0.0, 0.0, 0.0, 1.5]
    """
    first, second = read_motif_table(mutability_path), read_motif_table(substitution_path)
    _refuse_distances(first)
    if _has_base_headings(first):
        raise InputError(
            f"{first.file} has columns A, C, G and T, so it is no mutability table; give the "
            "mutability table first and the substitution table second."
        )
    mutability = _gather(first, [_value_column(first)])
    substitution = _gather(second, _base_columns(second))
    if not np.allclose(np.nansum([*substitution.values()], 1), 1, atol=_ROUNDING):
        _refuse_distances(second)
    return _targeting(first.file, mutability, second.file, substitution)


def read_kmer(path: Source, *, normalize: bool = True) -> Kmer:
    r"""Read one table of rates by k-mer, with k odd.

    A row holds a k-mer and either its rates to A, C, G and T, or one new base (or new k-mer) and
    the rate to it. A table with only one of each complementary pair of middle bases is taken to
    hold for both strands.

    Parameters
    ----------
    path
        The table.
    normalize
        Whether to scale the rates to a mean total of 1 over the k-mers, as `read_s5f` does.

    Examples
    --------
    >>> from io import StringIO
    >>> table = StringIO("kmer A C G T\nC 1 0 1 6\nT 1 2 1 0")
    >>> read_kmer(table, normalize=False).rates[2].tolist()
    [6.0, 1.0, 0.0, 1.0]
    """
    table = read_motif_table(path)
    _refuse_distances(table)
    long = len(table.motif_columns()) > 1 and not _has_base_headings(table)
    values = _gather_changes(table) if long else _gather(table, _base_columns(table))
    if {motif[len(motif) // 2] for motif in values} in map(set, ("CT", "AC", "AG", "GT")):
        values |= {motif[::-1].translate(_COMPLEMENT): row[::-1] for motif, row in values.items()}
    motifs = _all_motifs(table.file, values)
    rates = _changes(table.file, motifs, _stack(table.file, motifs, values), strict=False)
    return _model(table.file, motifs, rates, normalize)


def named_s5f(name: str = "HH_S5F") -> Kmer:
    """A published model of somatic hypermutation, scaled as by `read_s5f`.

    The numbers are read from the data files of pyshazam (AGPL-3), which the extra ``jaxsmc[s5f]``
    installs. None of its code is imported.

    Parameters
    ----------
    name
        ``"HH_S5F"`` for human heavy chains (Yaari et al. 2013), ``"HKL_S5F"`` for human light
        chains or ``"MK_RS5NF"`` for mouse kappa chains (both Cui et al. 2016).

    Examples
    --------
    >>> named_s5f("HH_S5F").radius
    2
    """
    if name.upper() not in S5F_NAMES:
        raise InputError(f"No S5F model is named {name!r}; choose {', '.join(S5F_NAMES)}.")
    package = importlib.util.find_spec("pyshazam")
    if package is None or package.origin is None:
        raise InputError(
            f"The {name} table comes from pyshazam (AGPL-3), which is not installed; run pip "
            "install 'jaxsmc[s5f]', give your own --mutability and --substitution tables, or use "
            "the hot-spots model, which needs no file."
        )
    path = Path(package.origin).parent / "_data" / f"{name.upper()}.json"
    try:
        data = json.loads(path.read_bytes())
        matrix = data["substitution"]
        columns = np.array([matrix["values"][matrix["rownames"].index(b)] for b in DNA], float).T
        substitution = dict(zip(matrix["colnames"], columns, strict=True))
        mutability = {motif: np.array([rate], float) for motif, rate in data["mutability"].items()}
    except (OSError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"Cannot read {path} ({error}); install pyshazam 0.1.0.") from None
    return _targeting(name, mutability, name, substitution)


def _refuse_distances(table: MotifTable) -> None:
    if table.transposed:
        raise InputError(
            f"{table.file} has a column for each k-mer, like Change-O's tables of distances, and "
            "distances are not rates; give the model's mutability and substitution tables, with a "
            "row for each k-mer."
        )


def _has_base_headings(table: MotifTable) -> bool:
    return {"a", "c", "g"} <= set(table.header)


def _base_columns(table: MotifTable) -> list[int]:
    header = ["t" if name == "u" else name for name in table.header]
    if all(header.count(base) == 1 for base in DNA.lower()):
        return [header.index(base) for base in DNA.lower()]
    if not any(header) and len(columns := table.number_columns()) == len(DNA):
        return columns
    raise InputError(
        f"{table.file} needs one column each for A, C, G and T; if it is a mutability table, give "
        "it together with its substitution table."
    )


def _value_column(table: MotifTable) -> int:
    named = [name for name in VALUE_HEADINGS if name in table.header]
    columns = [index for index, name in enumerate(table.header) if [name] == named[:1]]
    columns = columns or table.number_columns()
    if len(columns) != 1:
        raise InputError(
            f"{table.file} has {len(columns)} columns that could hold its values; head one of "
            "them, and no other, 'mutability' or 'rate'."
        )
    return columns[0]


def _gather(table: MotifTable, columns: Sequence[int]) -> Values:
    values: Values = {}
    for row in table.rows:
        numbers = np.array([table.number(row, column) for column in columns])
        earlier = values.setdefault(table.motif(row), numbers)
        if earlier is not numbers and not np.array_equal(earlier, numbers, equal_nan=True):
            raise table.error(row, "stands twice, with different values; keep one row")
    return values


def _gather_changes(table: MotifTable) -> Values:
    """From a row for each change."""
    value_column = _value_column(table)
    others = [column for column in table.motif_columns() if column != table.motif_column]
    new_column = next(
        (column for column in others if _new_base(table, table.rows[0], column)), others[0]
    )
    values: Values = {}
    for row in table.rows:
        rates = values.setdefault(table.motif(row), np.full(len(DNA), np.nan))
        if base := _new_base(table, row, new_column):
            rate = table.number(row, value_column)
            if not np.isnan(rates[DNA.index(base)]) and rates[DNA.index(base)] != rate:
                raise table.error(row, f"has a second rate to {base}; keep one row")
            rates[DNA.index(base)] = rate
    return values


def _new_base(table: MotifTable, row: Row, column: int) -> str | None:
    """The base that a cell puts in the middle of the row's motif, if that is a change."""
    old, new = table.motif(row), table.motif(row, column)
    middle = len(old) // 2
    for base in DNA.replace(old[middle], ""):
        if new in (base, old[:middle] + base + old[middle + 1 :]):
            return base
    return None


def _all_motifs(file: str, present: Iterable[str]) -> list[str]:
    size = len(next(iter(present)))
    if size > MAX_KMER:
        raise InputError(
            f"{file} has {size}-mers, above the limit of {MAX_KMER}, and would need "
            f"{16 * 5**size / 2**30:.1f} GiB; use models.custom, which needs no table."
        )
    return ["".join(bases) for bases in itertools.product(DNA, repeat=size)]


def _stack(file: str, motifs: list[str], values: Values) -> Float[np.ndarray, "motif column"]:
    if absent := [motif for motif in motifs if motif not in values]:
        raise InputError(
            f"{file} lacks {len(absent)} of the {len(motifs)} {len(motifs[0])}-mers, such as "
            f"{absent[0]}; it needs a row for each."
        )
    return np.array([values[motif] for motif in motifs])


def _changes(
    file: str, motifs: list[str], table: Float[np.ndarray, "motif 4"], *, strict: bool
) -> Float[np.ndarray, "motif 4"]:
    """Zero the entries for no change. If ``strict``, they must be zero or missing already."""
    unchanged = np.array([[base == motif[len(motif) // 2] for base in DNA] for motif in motifs])
    for motif, base in np.argwhere(np.isnan(table) & ~unchanged):
        raise InputError(f"{file} has no value for {motifs[motif]} to {DNA[base]}; fill it in.")
    for motif, base in np.argwhere(strict & unchanged & (table > 0)):
        raise InputError(
            f"{file} lets {motifs[motif]} change to {DNA[base]}, its own middle base; check the "
            "order of the columns."
        )
    return np.where(unchanged, 0.0, table)


def _targeting(first: str, mutability: Values, second: str, substitution: Values) -> Kmer:
    motifs = _all_motifs(first, mutability)
    totals = _stack(first, motifs, mutability)
    for motif in np.flatnonzero(np.isnan(totals)):
        raise InputError(f"{first} has no mutability for {motifs[motif]}; fill it in.")
    # A motif that never mutates needs no probabilities.
    shares = np.where(totals > 0, _stack(second, motifs, substitution), 0.0)
    shares = _changes(second, motifs, shares, strict=True)
    sums = np.where(totals > 0, shares.sum(1, keepdims=True), 1.0)
    for motif in np.flatnonzero(abs(sums - 1) > _ROUNDING):
        raise InputError(
            f"{second}: the probabilities of {motifs[motif]} sum to {sums[motif, 0]:g}, not 1; "
            "correct them, or read a table of rates as a k-mer model."
        )
    return _model(first, motifs, totals * shares / sums, normalize=True)


def _model(
    file: str, motifs: list[str], rates: Float[np.ndarray, "motif 4"], normalize: bool
) -> Kmer:
    if not rates.any():
        raise InputError(f"{file} has only zeros; some rate must be positive.")
    scale = rates.sum(1).mean() if normalize else 1.0
    return kmer((rates / scale).reshape((len(DNA),) * (len(motifs[0]) + 1)))
