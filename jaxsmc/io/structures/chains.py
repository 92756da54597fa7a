"""Protein chains from PDB and mmCIF files: their residues, contacts and exposure to solvent."""

import io
import re
from typing import Any, NamedTuple

import numpy as np
from Bio.Data.PDBData import protein_letters_3to1, residue_sasa_scales
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from jaxsmc.errors import InputError
from jaxsmc.io.structures.energies import import_extra
from jaxsmc.io.text import Source, read_text, source_name

CONTACT_ANGSTROMS = 6.5
_BACKBONE = ("N", "CA", "C", "O", "OXT")
_SPHERE_POINTS = 200
_FULL_AREAS = {
    protein_letters_3to1[name]: area for name, area in residue_sasa_scales["Wilke"].items()
}


class Chain(NamedTuple):
    """The residues of one chain that have coordinates."""

    name: str
    sequence: str  # X for a residue of no standard parent
    numbers: Int[np.ndarray, "residue"]  # as the authors gave them
    atoms: Any  # a biotite AtomArray, without hydrogens


def read_chains(source: Source) -> list[Chain]:
    """The protein chains of the file's first model, each atom at its first location."""
    biotite = import_extra("biotite.structure")
    info = import_extra("biotite.structure.info")
    atoms = _read_atoms(source)
    atoms = atoms[biotite.filter_amino_acids(atoms) & ~np.isin(atoms.element, ("H", "D"))]
    chains = []
    for name in dict.fromkeys(atoms.chain_id.tolist()):
        own = atoms[atoms.chain_id == name]
        numbers, residues = biotite.get_residues(own)
        letters = [info.one_letter_code(residue) for residue in residues]
        sequence = "".join(letter if letter in _FULL_AREAS else "X" for letter in letters)
        chains.append(Chain(name, sequence, numbers, own))
    if not chains:
        raise InputError(
            f"{source_name(source)} holds no amino acids; give the structure of a protein."
        )
    return chains


def contacts(chain: Chain) -> Int[np.ndarray, "contact 2"]:
    """The residues whose side chains have centres within `CONTACT_ANGSTROMS`."""
    centres = []
    for residue in import_extra("biotite.structure").residue_iter(chain.atoms):
        choices = (~np.isin(residue.atom_name, _BACKBONE), residue.atom_name == "CA")
        chosen = next((choice for choice in choices if choice.any()), slice(None))
        centres.append(residue.coord[chosen].mean(0))
    return KDTree(centres).query_pairs(CONTACT_ANGSTROMS, output_type="ndarray")


def accessibility(chain: Chain) -> Float[np.ndarray, "residue"]:
    """Each residue's exposed area in the chain alone, from 0 for buried to 1 for fully exposed."""
    if np.isin(chain.atoms.atom_name, _BACKBONE).all() and set(chain.sequence) != {"G"}:
        raise InputError(
            f"Chain {chain.name!r} has no side chains, so its exposure to solvent cannot be "
            "measured; give a structure with all heavy atoms."
        )
    biotite = import_extra("biotite.structure")
    areas = biotite.sasa(chain.atoms, point_number=_SPHERE_POINTS)
    areas = biotite.apply_residue_wise(chain.atoms, areas, np.nansum)
    typical = np.mean(list(_FULL_AREAS.values()))
    return np.minimum(areas / [_FULL_AREAS.get(letter, typical) for letter in chain.sequence], 1)


def _read_atoms(source: Source) -> Any:
    pdb, pdbx = import_extra("biotite.structure.io.pdb"), import_extra("biotite.structure.io.pdbx")
    text = read_text(source)
    if not re.search(r"^\s*(ATOM|HETATM|_atom_site\.)", text, re.MULTILINE):
        raise InputError(
            f"{source_name(source)} has no ATOM records; give a PDB or mmCIF file with coordinates."
        )
    is_cif = "_atom_site." in text
    try:
        if is_cif:
            return pdbx.get_structure(pdbx.CIFFile.read(io.StringIO(text)), model=1)
        return pdb.PDBFile.read(io.StringIO(text)).get_structure(model=1)
    except Exception as error:  # The parsers raise errors of many unrelated kinds.
        raise InputError(
            f"{source_name(source)} could not be read as {'mmCIF' if is_cif else 'PDB'} "
            f"({error}); check that the file is whole, and that its columns were not changed."
        ) from None
