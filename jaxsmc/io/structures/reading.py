"""`read_structure_model`, which aligns a protein chain to x and builds the model from it."""

from typing import Any, NamedTuple

import numpy as np
from Bio.Align import PairwiseAligner, substitution_matrices
from jaxtyping import Int

from jaxsmc.data.pair import encode_pair
from jaxsmc.errors import InputError, warn_at_call
from jaxsmc.io.structures.energies import pair_table, solvent_table
from jaxsmc.io.structures.pdb_mmcif import ProteinChain, accessibility, contacts, read_chains
from jaxsmc.io.text import Source, source_name
from jaxsmc.models.alphabets import AMINO_ACIDS
from jaxsmc.models.codons import goldman_yang
from jaxsmc.models.protein_structure import Structure, structure, translations

# A short peptide matches some stretch of almost any protein.
_CONVINCING_MATCHES = 20
# BLAST's usual penalties with BLOSUM62.
_GAP_OPENING = -11
_GAP_EXTENSION = -1


class AlignedChain(NamedTuple):
    """How a chain lies on the sites of x."""

    chain: ProteinChain
    sites: Int[np.ndarray, "residue"]  # -1 for a residue that x lacks
    matches: int
    mismatches: int


def read_structure_model(
    path: Source,
    x: Any,
    *,
    chain: str | None = None,
    kappa: Any = 2.0,
    omega: Any = 1.0,
    frequencies: Any = (0.25, 0.25, 0.25, 0.25),
    solvent_weight: Any = 0.5,
    pair_weight: Any = 0.05,
    solvent_energies: Any = None,
    pair_energies: Any = None,
    min_identity: float = 0.7,
    genetic_code: int = 1,
) -> Structure:
    r"""``models.structure`` on ``models.goldman_yang``, for the protein that x encodes.

    A codon of x that has no residue in the structure has no energy and no contact. Needs
    ``pip install 'jaxsmc[structure]'``.

    Parameters
    ----------
    path
        A PDB or mmCIF file, which may be compressed with gzip. Its first model is used.
    x
        The ancestor's coding sequence, as it stands in the alignment.
    chain
        The chain's name; by default, the first that matches x best.
    kappa, omega, frequencies, genetic_code
        As in ``models.goldman_yang``.
    solvent_weight, pair_weight
        s and p. The defaults are a place to start a fit, not estimates.
    solvent_energies
        A file or an array, ``[20, levels]``: each amino acid's energy at evenly spaced levels of
        exposure, from buried to exposed. By default, AAindex's EISD860101 is gained on burial.
    pair_energies
        A file or an array, ``[20, 20]``. By default, AAindex's MIYS960101.
    min_identity
        The share of x, or of the chain if that is shorter, that must be identical in the other.

    Examples
    --------
    Three alanines, each reduced to one atom, of which the first and the third touch:

    >>> from io import StringIO
    >>> atom = "ATOM  {0:5}  CB  ALA A{0:4}    {1:8.3f}   0.000   0.000  1.00  0.00           C"
    >>> lines = [atom.format(number, x) for number, x in [(1, 0), (2, 20), (3, 5)]]
    >>> read_structure_model(StringIO("\n".join(lines)), "GCTGCAGCC").contexts(3).tolist()
    [[2], [-1], [0]]
    """
    if not 0 < min_identity <= 1:
        raise InputError(f"min_identity is {min_identity}; it must be above 0 and at most 1.")
    base = goldman_yang(kappa, omega, frequencies, genetic_code=genetic_code)
    solvent_energies = solvent_table(solvent_energies)
    pair_energies = pair_table(pair_energies)
    codons = encode_pair(base, x, x, quiet=True).start  # A stop is noted when x is scored.
    amino_acids = np.array(list(AMINO_ACIDS))[translations(base)]
    protein = "".join(np.where(codons < 0, "X", amino_acids[codons]))
    aligned = _best_chain(path, protein, chain, min_identity)

    mapped = aligned.sites >= 0
    exposure = accessibility(aligned.chain)[mapped]
    levels = np.linspace(0, 1, solvent_energies.shape[1])
    by_site = np.zeros((len(protein), len(AMINO_ACIDS)))
    by_site[aligned.sites[mapped]] = np.transpose(
        [np.interp(exposure, levels, energies) for energies in solvent_energies]
    )
    pairs = aligned.sites[contacts(aligned.chain)]
    # Neighbours along the chain touch whatever the fold.
    pairs = pairs[(pairs >= 0).all(1) & (abs(pairs[:, 0] - pairs[:, 1]) > 1)]
    return structure(
        base,
        contacts=pairs,
        solvent_energies=by_site,
        pair_energies=pair_energies,
        solvent_weight=solvent_weight,
        pair_weight=pair_weight,
    )


def _best_chain(path: Source, protein: str, name: str | None, min_identity: float) -> AlignedChain:
    file = source_name(path)
    chains = read_chains(path)
    candidates = [_align_chain(chain, protein) for chain in chains if name in (None, chain.name)]
    if not candidates:
        names = ", ".join(repr(chain.name) for chain in chains)
        raise InputError(f"{file} has no protein chain {name!r}; choose one of {names}.")
    best = max(candidates, key=lambda aligned: aligned.matches)
    known, resolved = (len(text.replace("X", "")) for text in (protein, best.chain.sequence))
    needed = max(min_identity * min(known, resolved), min(_CONVINCING_MATCHES, known / 2), 1)
    if best.matches < needed:
        raise InputError(
            f"The structure in {file} does not match x: chain {best.chain.name!r} "
            f"({best.chain.sequence[:10]}..., {resolved} residues) shares {best.matches} with the "
            f"translation of x ({protein[:10]}..., {known} residues). Check the file, the chain "
            "and the reading frame, or lower min_identity to use a distant homologue."
        )
    missing = len(protein) - int((best.sites >= 0).sum())
    if missing or best.mismatches:
        warn_at_call(
            f"Chain {best.chain.name!r} of {file} differs from x at {best.mismatches} of its "
            f"{len(protein)} codons, and lacks {missing}, which get no energy and no contact."
        )
    return best


def _align_chain(chain: ProteinChain, protein: str) -> AlignedChain:
    # Skipped numbers say where residues are missing, which an alignment cannot within a repeat.
    steps = np.clip(np.diff(chain.numbers), 1, len(protein))
    places = np.concatenate([[0], np.cumsum(steps)])
    spaced = np.full(places[-1] + 1, "X")
    spaced[places] = list(chain.sequence)
    aligner = PairwiseAligner(
        substitution_matrix=substitution_matrices.load("BLOSUM62"),
        open_gap_score=_GAP_OPENING,
        extend_gap_score=_GAP_EXTENSION,
        end_gap_score=0,
    )
    in_x, in_chain = aligner.align(protein, "".join(spaced))[0].indices
    sites = in_x[in_chain >= 0][places]
    agree = [
        protein[site] == letter
        for site, letter in zip(sites, chain.sequence, strict=True)
        if site >= 0 and "X" not in (protein[site], letter)
    ]
    return AlignedChain(chain, sites, matches=sum(agree), mismatches=len(agree) - sum(agree))
