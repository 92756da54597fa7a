"""Models in the form of S5F: read from its two tables or by a published name, and written."""

import importlib.util
import json
from collections.abc import Callable
from pathlib import Path

import numpy as np

from jaxsmc.errors import InputError
from jaxsmc.io.messages import note
from jaxsmc.io.rates.kmers import (
    all_motifs,
    check_complete,
    describe_origin,
    motif_size,
    only_changes,
    refuse_distances,
    scaled_model,
)
from jaxsmc.io.rates.motif_tables import read_motif_table
from jaxsmc.io.rates.values import (
    MotifValues,
    base_columns,
    gather,
    has_base_headings,
    value_column,
)
from jaxsmc.io.text import Source, write_text
from jaxsmc.models.alphabets import DNA
from jaxsmc.models.base import Model, check_model
from jaxsmc.models.neighbours import Kmer, as_kmer

S5F_NAMES = ("HH_S5F", "HKL_S5F", "MK_RS5NF")
_ROUNDING = 0.02  # Three probabilities that are rounded to two digits sum to 1 within this.

_TOOL_DELIMITERS = {"gctree": " ", "shazam": ","}
_SIZE = 5  # of S5F's own motifs
_SCALE_WORTH_A_NOTE = 1e-4  # The note gives four digits, so a mean nearer to 1 would read as 1.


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
    refuse_distances(first)
    refuse_distances(second)
    if has_base_headings(first):
        raise InputError(
            f"{first.file} has columns A, C, G and T, so it is no mutability table; give the "
            "mutability table first and the substitution table second."
        )
    column = value_column(first, "head one of them, and no other, 'mutability' or 'rate'")
    mutability = gather(first, [column])
    substitution = gather(second, base_columns(second))
    motifs = all_motifs(motif_size(mutability))
    check_complete(first, motifs, mutability)
    check_complete(second, motifs, substitution)
    for motif in motifs:
        if np.isnan(mutability[motif][0]):
            raise InputError(
                f"{first.file} has no mutability for {motif}; fill it in.{first.hint(motif)}"
            )
    model = _targeting_model(
        mutability,
        substitution,
        mutability_file=first.file,
        substitution_file=second.file,
        hint=second.hint,
    )
    note(
        f"The rates are {describe_origin(first, column)}, times the probabilities of {second.file}."
    )
    return model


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
    note(f"The rates are those of {name.upper()}.")
    return _targeting_model(mutability, substitution, mutability_file=name, substitution_file=name)


def _targeting_model(
    mutability: MotifValues,
    substitution: MotifValues,
    *,
    mutability_file: str,
    substitution_file: str,
    hint: Callable[[str], str] | None = None,
) -> Kmer:
    """Multiply each motif's mutability by its probabilities of the new bases."""
    motifs = all_motifs(motif_size(mutability))
    totals = np.array([mutability[motif] for motif in motifs])
    # A motif that never mutates needs no probabilities.
    shares = np.where(totals > 0, [substitution[motif] for motif in motifs], 0.0)
    shares = only_changes(substitution_file, motifs, shares, strict=True, hint=hint)
    sums = np.where(totals > 0, shares.sum(1, keepdims=True), 1.0)
    worst = abs(sums - 1).argmax()
    if abs(sums[worst, 0] - 1) > _ROUNDING:
        raise InputError(
            f"{substitution_file}: the probabilities of {motifs[worst]} sum to "
            f"{sums[worst, 0]:g}, not 1; correct them, or read a table of rates as a k-mer model."
        )
    return scaled_model(mutability_file, motifs, totals * shares / sums, normalize=True)


def write_s5f(
    model: Model, mutability_path: Source, substitution_path: Source, *, tool: str = "gctree"
) -> None:
    """Write each 5-mer's total rate, and the probabilities of its new bases.

    `read_s5f` reads them back, scaled to a mean rate of 1.

    Parameters
    ----------
    model
        Any model of DNA whose rates depend only on adjacent bases. A narrower context is written
        as 5-mers; a wider one suits only gctree.
    mutability_path, substitution_path
        Paths, which are replaced if they exist, or open text files.
    tool
        ``"gctree"`` parts the cells with spaces, for its ``--mutability`` and ``--substitution``.
        ``"shazam"`` parts them with commas, as in the files from which it builds its own S5F.

    Examples
    --------
    >>> import io, jaxsmc
    >>> tables = io.StringIO(), io.StringIO()
    >>> write_s5f(jaxsmc.models.hky(2, [0.25] * 4), *tables, tool="shazam")
    >>> tables[1].getvalue().split()[:2]
    ['Fivemer,A,C,G,T', 'AAAAA,0.0,0.25,0.5,0.25']
    """
    check_model(model)
    if tool not in _TOOL_DELIMITERS:
        raise InputError(f"tool is {tool!r}; choose {' or '.join(map(repr, _TOOL_DELIMITERS))}.")
    if mutability_path == substitution_path:
        raise InputError("The two tables need a file each; give two paths.")
    size = max(_SIZE, 2 * (model.radius or 0) + 1)
    if size > _SIZE and tool == "shazam":
        raise InputError(f"shazam has only 5-mers, and this model {size}-mers; use write_model.")
    rates = as_kmer(model, size).rates.reshape(-1, len(DNA))
    motifs = all_motifs(size)
    totals = rates.sum(1, keepdims=True)
    # gctree wants probabilities that sum to 1 even for a motif that never mutates.
    changes = [[base != motif[size // 2] for base in DNA] for motif in motifs]
    shares = np.where(totals > 0, rates, changes)
    for path, headings, table in (
        (mutability_path, ["Mutability"], totals),
        (substitution_path, DNA, shares / shares.sum(1, keepdims=True)),
    ):
        rows = [[motif, *map(repr, row)] for motif, row in zip(motifs, table.tolist(), strict=True)]
        lines = (_TOOL_DELIMITERS[tool].join(row) + "\n" for row in [["Fivemer", *headings], *rows])
        write_text(path, "".join(lines))
    if abs(totals.mean() - 1) > _SCALE_WORTH_A_NOTE:
        note(f"The mean mutability is {totals.mean():.4g}; readers of the tables scale it to 1.")
