"""A model as S5F's two tables, for the programs that read them."""

import numpy as np

from jaxsmc.errors import InputError
from jaxsmc.io.notes import note
from jaxsmc.io.rates.kmers import all_motifs
from jaxsmc.io.saving import write_text
from jaxsmc.io.text import Source
from jaxsmc.models.alphabets import DNA
from jaxsmc.models.base import Model, check_model
from jaxsmc.models.neighbours import as_kmer

DELIMITERS = {"gctree": " ", "shazam": ","}
_SIZE = 5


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
    if tool not in DELIMITERS:
        raise InputError(f"tool is {tool!r}; choose {' or '.join(map(repr, DELIMITERS))}.")
    if mutability_path == substitution_path:
        raise InputError("The two tables need a file each; give two paths.")
    size = max(_SIZE, 2 * (model.radius or 0) + 1)
    if size > _SIZE and tool == "shazam":
        raise InputError(f"shazam has only 5-mers, and this model {size}-mers; use write_model.")
    rates = as_kmer(model, size).rates.reshape(-1, len(DNA))
    motifs, totals = all_motifs(["A" * size]), rates.sum(1, keepdims=True)
    # gctree wants probabilities that sum to 1 even for a motif that never mutates.
    changes = [[base != motif[size // 2] for base in DNA] for motif in motifs]
    shares = np.where(totals > 0, rates, changes)
    for path, headings, table in (
        (mutability_path, ["Mutability"], totals),
        (substitution_path, DNA, shares / shares.sum(1, keepdims=True)),
    ):
        rows = [[motif, *map(repr, row)] for motif, row in zip(motifs, table.tolist(), strict=True)]
        lines = (DELIMITERS[tool].join(row) + "\n" for row in [["Fivemer", *headings], *rows])
        write_text(path, "".join(lines))
    if abs(totals.mean() - 1) > 1e-4:
        note(f"The mean mutability is {totals.mean():.4g}; readers of the tables scale it to 1.")
