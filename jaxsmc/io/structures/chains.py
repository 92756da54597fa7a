"""Protein chains from PDB and mmCIF files: their residues, contacts and exposure to solvent."""

from typing import Any, NamedTuple

import numpy as np
from Bio.Data.PDBData import protein_letters_3to1, residue_sasa_scales
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from jaxsmc.errors import InputError
from jaxsmc.io.structures.atoms import read_atoms
from jaxsmc.io.structures.energies import import_extra
from jaxsmc.io.text import Source, source_name

CONTACT_ANGSTROMS = 6.5
_BACKBONE = ("N", "CA", "C", "O", "OXT")
_SPHERE_POINTS = 200
_USUAL_RADIUS = 1.8  # in angstroms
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
    chains = []
    for name, own in (
        (name, atoms[atoms.chain_id == name])
        for atoms in read_atoms(source)
        for name in dict.fromkeys(atoms.chain_id.tolist())
    ):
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
    radii = np.array([*map(_radius, chain.atoms.res_name, chain.atoms.atom_name)], np.float32)
    areas = biotite.sasa(chain.atoms, point_number=_SPHERE_POINTS, vdw_radii=radii)
    areas = biotite.apply_residue_wise(chain.atoms, areas, np.nansum)
    typical = np.mean(list(_FULL_AREAS.values()))
    return np.minimum(areas / [_FULL_AREAS.get(letter, typical) for letter in chain.sequence], 1)


def _radius(residue: str, atom: str) -> float:
    try:
        radius = import_extra("biotite.structure.info").vdw_radius_protor(residue, atom)
    except (KeyError, ValueError):  # An atom that wwPDB's dictionary does not know.
        radius = None
    return radius or _USUAL_RADIUS
