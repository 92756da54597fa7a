"""Made-up structures: a hairpin whose residue i faces residue n - 1 - i."""

import numpy as np
from Bio.Data.IUPACData import protein_letters_1to3

from jaxsmc.models.alphabets import CODONS, GENETIC_CODE

PROTEIN = "MKVLAAAAAWDEFHIRSTYC"
_CIF_FIELDS = (
    "group_PDB id type_symbol label_atom_id label_alt_id label_comp_id label_asym_id label_seq_id "
    "pdbx_PDB_ins_code Cartn_x Cartn_y Cartn_z auth_seq_id auth_comp_id auth_asym_id auth_atom_id "
    "pdbx_PDB_model_num"
)


def coding(protein):
    codon_of = {GENETIC_CODE[codon]: codon for codon in CODONS}
    return "".join(codon_of[letter] for letter in protein)


def hairpin(protein=PROTEIN, chain="A", first=1, without=(), height=0.0):
    """Atoms, as (name, residue, chain, number, position). Facing side chains are 6 A apart."""
    atoms = []
    for index, letter in enumerate(protein):
        back = index >= len(protein) / 2
        along = 3.8 * (len(protein) - 1 - index if back else index)
        residue = protein_letters_1to3[letter].upper()
        for name, across in (("CA", 4.5), ("CB", 3.0)):
            position = np.array([along, across if back else -across, height])
            if index not in without:
                atoms.append((name, residue, chain, first + index, position))
    return atoms


def facing(length=20, without=()):
    """The hairpin's contacts; the two residues at its turn are neighbours along the chain."""
    pairs = {(site, length - 1 - site) for site in range(length // 2 - 1)}
    return {pair for pair in pairs if not set(pair) & set(without)}


def as_pdb(atoms):
    return "".join(
        f"ATOM  {serial:5}  {name:3} {residue} {chain}{number:4}    {x:8.3f}{y:8.3f}{z:8.3f}"
        "  1.00  0.00           C\n"
        for serial, (name, residue, chain, number, (x, y, z)) in enumerate(atoms, 1)
    )


def as_cif(atoms):
    header = "".join(f"_atom_site.{field}\n" for field in _CIF_FIELDS.split())
    rows = "".join(
        f"ATOM {serial} C {name} . {residue} {chain} {number} ? {x:.3f} {y:.3f} {z:.3f} "
        f"{number} {residue} {chain} {name} 1\n"
        for serial, (name, residue, chain, number, (x, y, z)) in enumerate(atoms, 1)
    )
    return f"data_hairpin\n#\nloop_\n{header}{rows}#\n"
