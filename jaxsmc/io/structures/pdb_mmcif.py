"""Protein chains from PDB and mmCIF files: their residues, contacts and exposure to solvent.

Biotite parses the files. Only the heavy atoms of polymers are kept, under wwPDB's names.
"""

import io
import itertools
import re
import warnings
from typing import Any, NamedTuple

import numpy as np
from Bio.Data.PDBData import protein_letters_3to1, residue_sasa_scales
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from jaxsmc.errors import InputError
from jaxsmc.io.structures.energies import import_extra
from jaxsmc.io.text import Source, read_text, source_name

CONTACT_ANGSTROMS = 6.5  # as Miyazawa and Jernigan, whose energies are the default, define it
_BACKBONE = ("N", "CA", "C", "O", "OXT")
_SPHERE_POINTS = 200  # on each atom; each stands for half a percent of its surface
_USUAL_RADIUS = 1.8  # in angstroms, about that of a carbon with its hydrogens; for unknown atoms
_FULL_AREAS = {
    protein_letters_3to1[name]: area for name, area in residue_sasa_scales["Wilke"].items()
}

# What AMBER, CHARMM and GROMACS call states of protonation, and the two terminal oxygens.
_RESIDUE_NAMES = {
    **dict.fromkeys(("HID", "HIE", "HIP", "HSD", "HSE", "HSP"), "HIS"),
    **dict.fromkeys(("CYX", "CYM"), "CYS"),
    **dict.fromkeys(("LYN", "LSN"), "LYS"),
    **{"ASH": "ASP", "GLH": "GLU", "ARN": "ARG"},
}
_ATOM_NAMES = {
    **dict.fromkeys(("OT1", "OC1", "O1"), "O"),
    **dict.fromkeys(("OT2", "OC2", "O2", "OT"), "OXT"),
}
# The fields of a PDB line.
_CHAIN = slice(21, 22)
_NUMBER = slice(22, 26)
_RESIDUE = slice(17, 27)  # its name, chain, number and insertion code


class ProteinChain(NamedTuple):
    """The residues of one chain that have coordinates."""

    name: str
    sequence: str  # X for a residue of no standard parent
    numbers: Int[np.ndarray, "residue"]  # as the authors gave them
    atoms: Any  # a biotite AtomArray, without hydrogens


def read_chains(source: Source) -> list[ProteinChain]:
    """The protein chains of the file's first model, each atom at its first location."""
    biotite = import_extra("biotite.structure")
    info = import_extra("biotite.structure.info")
    chains = []
    for atoms in _read_atoms(source):
        for name in dict.fromkeys(atoms.chain_id.tolist()):
            own = atoms[atoms.chain_id == name]
            numbers, residues = biotite.get_residues(own)
            letters = [info.one_letter_code(residue) for residue in residues]
            sequence = "".join(letter if letter in _FULL_AREAS else "X" for letter in letters)
            chains.append(ProteinChain(name, sequence, numbers, own))
    if not chains:
        raise InputError(
            f"{source_name(source)} holds no amino acids; give the structure of a protein."
        )
    return chains


def contacts(chain: ProteinChain) -> Int[np.ndarray, "contact 2"]:
    """The residues whose side chains have centres within `CONTACT_ANGSTROMS`."""
    centres = []
    for residue in import_extra("biotite.structure").residue_iter(chain.atoms):
        choices = (~np.isin(residue.atom_name, _BACKBONE), residue.atom_name == "CA")
        chosen = next((choice for choice in choices if choice.any()), slice(None))
        centres.append(residue.coord[chosen].mean(0))
    return KDTree(centres).query_pairs(CONTACT_ANGSTROMS, output_type="ndarray")


def accessibility(chain: ProteinChain) -> Float[np.ndarray, "residue"]:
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


def _read_atoms(source: Source) -> list[Any]:
    """Biotite arrays of the first model: several, if chains of one name follow each other."""
    text = read_text(source)
    if not re.search(r"^[ \t]*(ATOM|HETATM|_atom_site\.)", text, re.MULTILINE):
        raise InputError(
            f"{source_name(source)} has no ATOM records; give a PDB or mmCIF file with coordinates."
        )
    kind, read = ("mmCIF", _read_cif) if "_atom_site." in text else ("PDB", _read_pdb)
    try:
        with warnings.catch_warnings():
            # Biotite warns when it takes a second-best column, or guesses elements.
            warnings.simplefilter("ignore", UserWarning)
            parts = [_renamed(atoms) for atoms in read(text)]
        if not all(np.isfinite(atoms.coord).all() for atoms in parts):
            raise ValueError("a coordinate is not a number")
    except (InputError, MemoryError):
        raise
    except Exception as error:  # The parsers raise errors of many unrelated kinds.
        raise InputError(
            f"{source_name(source)} could not be read as {kind} ({error}); check that the file is "
            "whole, and that its columns were not changed."
        ) from None
    return [_polymers(atoms) for atoms in parts]


def _polymers(atoms: Any) -> Any:
    biotite = import_extra("biotite.structure")
    atoms = atoms[biotite.filter_amino_acids(atoms) & ~np.isin(atoms.element, ("H", "D"))]
    # Within a chain only a modified residue is a HETATM, unless the file has no other records.
    is_free = atoms.hetero & biotite.filter_canonical_amino_acids(atoms)
    return atoms if atoms.hetero.all() else atoms[~is_free]


def _read_cif(text: str) -> list[Any]:
    pdbx = import_extra("biotite.structure.io.pdbx")
    file = pdbx.CIFFile.read(io.StringIO(text))
    numbered = "label_seq_id" in file.block["atom_site"]
    atoms = pdbx.get_structure(file, model=1, extra_fields=["label_seq_id"] if numbered else [])
    if numbered:  # Only the residues of a polymer have a place in a sequence.
        atoms = atoms[~(atoms.hetero & np.isin(atoms.label_seq_id, (".", "?")))]
    return [atoms]


def _read_pdb(text: str) -> list[Any]:
    """After its chain's TER, a residue is a ligand, unless it is one of a run of ATOM records."""
    pdb = import_extra("biotite.structure.io.pdb")
    lines = itertools.takewhile(lambda line: not line.startswith("ENDMDL"), text.splitlines())
    records = (line for line in lines if line.startswith(("ATOM", "HETATM", "TER")))
    parts: list[list[str]] = [[]]
    last_numbers: dict[str, str] = {}
    for chain, group in itertools.groupby(
        records, lambda line: None if line.startswith("TER") else line[_CHAIN]
    ):
        run = list(group)
        if chain is None:
            continue
        if chain in last_numbers:
            if len({line[_RESIDUE] for line in run if line.startswith("ATOM")}) < 2:
                continue
            # Simulation programs name no chain, and number each from 1.
            if run[0][_NUMBER] <= last_numbers[chain]:
                parts.append([])
                last_numbers = {}
        parts[-1] += run
        last_numbers[chain] = run[-1][_NUMBER]
    return [pdb.PDBFile.read(io.StringIO("\n".join(part))).get_structure(model=1) for part in parts]


def _renamed(atoms: Any) -> Any:
    # In a HETATM record these residue names mean other compounds.
    for old, new in _RESIDUE_NAMES.items():
        atoms.res_name[(atoms.res_name == old) & ~atoms.hetero] = new
    for old, new in _ATOM_NAMES.items():
        atoms.atom_name[(atoms.atom_name == old) & ~atoms.hetero] = new
    atoms.atom_name[(atoms.atom_name == "CD") & (atoms.res_name == "ILE")] = "CD1"
    return atoms
