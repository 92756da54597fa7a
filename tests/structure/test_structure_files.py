import gzip
import os
import sys
from io import StringIO
from pathlib import Path

import numpy as np
import pytest
from fuzzing import fuzz
from structure_files import PROTEIN, as_cif, as_pdb, coding, facing, hairpin

from jaxsmc import InputError, io
from jaxsmc.io.structures.pdb_mmcif import read_chains
from jaxsmc.io.text import read_lines
from jaxsmc.models import AMINO_ACIDS

pytest.importorskip("biotite")
pytest.importorskip("aaindex")

X = coding(PROTEIN)
EXPOSURE = np.tile([0.0, 1.0], (20, 1))  # a table whose energy is the exposure itself


def read(atoms, x=X, **options):
    return io.read_structure_model(StringIO(as_pdb(atoms)), x, **options)


def contacts(model):
    graph = model.contexts(model.num_sites).tolist()
    return {(site, other) for site, row in enumerate(graph) for other in row if other > site}


@pytest.mark.parametrize("write", [as_pdb, as_cif])
@pytest.mark.parametrize(
    "encode",
    [
        str.encode,
        lambda text: gzip.compress(text.encode()),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    ],
)
def test_the_format_is_told_from_the_content(tmp_path, write, encode):
    (tmp_path / "download").write_bytes(encode(write(hairpin())))
    model = io.read_structure_model(tmp_path / "download", X)
    assert contacts(model) == facing()
    assert model.solvent_energies == read(hairpin()).solvent_energies


@pytest.mark.parametrize("without", [(0, 1), (4,), (6, 7), (8,), (12, 13, 14), (19,)])
def test_missing_residues_get_no_energy_even_within_a_repeat(without):
    with pytest.warns(UserWarning, match=f"lacks {len(without)}"):
        model = read(hairpin(first=101, without=without), solvent_energies=np.ones((20, 2)))
    assert contacts(model) == facing(without=without)
    assert tuple(np.flatnonzero(model.solvent_energies.array[:, 0] == 0)) == without


def test_residues_that_x_lacks_are_left_out():
    model = read(hairpin(), X[6:])
    assert contacts(model) == {(i - 2, j - 2) for i, j in facing(without=(0, 1))}


def test_sites_are_those_that_scoring_uses():
    x = X[:4] + "--" + X[4:30] + "..." + "NNN" + X[33:] + "TAA"
    model = read(hairpin(), x.lower())
    assert model.num_sites == len(PROTEIN)
    assert contacts(model) == facing()


def test_a_mutant_structure_is_used_with_a_note():
    with pytest.warns(UserWarning, match="differs from x at 1 of"):
        assert contacts(read(hairpin(PROTEIN.replace("W", "F")))) == facing()


def test_the_chain_is_found_or_named():
    atoms = hairpin("PGNQ" * 5, "A", height=5) + hairpin(chain="B")
    assert contacts(read(atoms)) == contacts(read(atoms, chain="B")) == facing()
    with pytest.raises(InputError, match="does not match x: chain 'A'"):
        read(atoms, chain="A")
    with pytest.raises(InputError, match="no protein chain 'Z'; choose one of 'A', 'B'"):
        read(atoms, chain="Z")


def test_only_the_first_model_and_no_water_is_read():
    water = "HETATM   99  O   HOH A 900       0.000   0.000   0.000  1.00  0.00           O\n"
    stretched = [(*atom[:4], 3 * atom[4]) for atom in hairpin()]
    text = "".join(
        f"MODEL        {number}\n{as_pdb(atoms)}{water}ENDMDL\n"
        for number, atoms in enumerate([hairpin(), stretched], 1)
    )
    model = io.read_structure_model(StringIO(text), X)
    assert contacts(model) == facing()
    assert model.solvent_energies == read(hairpin()).solvent_energies


def test_selenomethionine_is_methionine():
    [chain] = read_chains(StringIO(as_pdb(hairpin()).replace("MET", "MSE")))
    assert chain.sequence == PROTEIN


def test_a_residue_inside_a_shell_is_buried():
    directions = np.random.default_rng(0).normal(size=(60, 3))
    shell = 4.5 * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    atoms = [("CB", "ALA", "A", i + 1, place) for i, place in enumerate([np.zeros(3), *shell])]
    atoms.append(("CB", "ALA", "A", 62, np.full(3, 50.0)))
    energies = read(atoms, "GCT" * 62, solvent_energies=EXPOSURE).solvent_energies.array
    assert energies[0, 0] == 0
    # A lone methyl group and the probe make a sphere of 1.88 + 1.4 A; alanine exposes 129 A^2.
    assert energies[-1, 0] == pytest.approx(min(1, 4 * np.pi * 3.28**2 / 129))


@pytest.mark.parametrize(
    ("text", "x", "message"),
    [
        (as_pdb(hairpin()), X[:-1], "no multiple of 3"),
        (as_pdb(hairpin()), X[:6] + "TGA" + X[9:], "internal stop codon at position 7"),
        (as_pdb(hairpin()), coding("PGNQ" * 5), "does not match x"),
        (as_pdb(hairpin("WD")), X, "does not match x"),
        (as_pdb(hairpin()), "NNN" * 20, "does not match x"),
        (as_pdb(hairpin()[::2]), X, "no side chains"),
        (as_pdb(hairpin()).replace("4.500", "4.x00"), X, "could not be read as PDB"),
        (as_cif(hairpin())[:-30], X, "could not be read as mmCIF"),
        (as_pdb(hairpin("AA")).replace("ALA", " DA"), X, "no amino acids"),
        (">x\nACGT\n", X, "no ATOM records"),
        ("", X, "no ATOM records"),
    ],
    ids=lambda value: value[:24],
)
def test_errors_name_their_cause(text, x, message):
    with pytest.raises(InputError, match=message):
        io.read_structure_model(StringIO(text), x)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "biotite.structure", None)
    with pytest.raises(InputError, match=r"needs biotite .*jaxsmc\[structure\]"):
        read(hairpin())


@pytest.fixture
def protein_data():
    if not (root := os.environ.get("JAXSMC_TEST_DATA")):
        pytest.skip("JAXSMC_TEST_DATA does not name a folder of real files")
    folder = Path(root) / "protein"
    return folder if folder.is_dir() else Path(root) / "data" / "protein"


def human_lysozyme(folder):
    pairs = io.read_pairs(folder / "lysozymeSmall.nuc", ancestor="Hsa_Human")
    return next(iter(pairs)).x


@pytest.mark.filterwarnings("error::UserWarning")
def test_human_lysozyme_has_its_disulfides_and_a_hydrophobic_core(protein_data):
    path = protein_data / "1lz1.pdb.gz"
    model = io.read_structure_model(path, human_lysozyme(protein_data), solvent_energies=EXPOSURE)
    bonds = [line for line in read_lines(path) if line.startswith("SSBOND")]
    bridges = {(int(line[17:21]) - 1, int(line[31:35]) - 1) for line in bonds}
    assert model.num_sites == 130
    assert len(bridges) == 4 and bridges <= contacts(model)
    letters = np.array(list(read_chains(path)[0].sequence))
    exposure = model.solvent_energies.array[:, AMINO_ACIDS.index("A")]
    oily, charged = (exposure[np.isin(letters, list(kind))].mean() for kind in ("ILFC", "KRDE"))
    assert oily < 0.15 and charged > 0.3


def test_hen_lysozyme_serves_for_human_only_on_request(protein_data):
    path, x = protein_data / "1aki.cif", human_lysozyme(protein_data)
    with pytest.raises(InputError, match="does not match x"):
        io.read_structure_model(path, x)
    with pytest.warns(UserWarning, match="lacks 1"):
        hen = contacts(io.read_structure_model(path, x, min_identity=0.5))
    human = contacts(io.read_structure_model(protein_data / "1lz1.pdb.gz", x))
    assert len(hen & human) > 0.75 * len(human)  # They share a fold.


def side_chains(names):
    """The hairpin, with more atoms on the residues that ``names`` gives by their place."""
    atoms = []
    for atom in hairpin():
        extra = names.get(atom[3] - 1, ()) if atom[0] == "CB" else ()
        atoms += [atom, *((n, *atom[1:4], atom[4] + [0, 0, k + 1]) for k, n in enumerate(extra))]
    return atoms


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("oxygens", [("OT1", "OT2"), ("OC1", "OC2"), ("O1", "O2")])
def test_the_names_of_simulation_programs_mean_the_same_atoms(oxygens):
    isoleucine = PROTEIN.index("I")
    expected = read(side_chains({isoleucine: ["CD1"], 19: ["O", "OXT"]}))
    text = as_pdb(side_chains({isoleucine: ["CD", "HD1"], 19: oxygens}))
    text = text.replace("HIS", "HSE").replace("CYS", "CYX").replace("           C\n", "\n")
    model = io.read_structure_model(StringIO(text), X)
    assert (model.solvent_energies, model.graph) == (expected.solvent_energies, expected.graph)
    assert read(side_chains({3: ["CQ7"]})).num_sites == 20  # a name that no dictionary has


@pytest.mark.parametrize(("end", "record"), [("TER", "ATOM  "), ("TER", "HETATM"), ("", "HETATM")])
def test_a_free_amino_acid_is_no_residue(end, record):
    free = hairpin("E", first=21, height=4)
    text = f"{as_pdb(hairpin())}{end}\n{as_pdb(free).replace('ATOM  ', record)}"
    assert [chain.sequence for chain in read_chains(StringIO(text))] == [PROTEIN]


def test_a_ligand_of_an_mmcif_file_is_no_residue():
    ligand = "HETATM 99 C CA . GLU B . ? 0.0 0.0 4.0 21 GLU A CA 1\n"
    text = as_cif(hairpin()).removesuffix("#\n") + ligand
    assert [chain.sequence for chain in read_chains(StringIO(text))] == [PROTEIN]


def test_a_chain_goes_on_after_ter_unless_its_numbers_start_again():
    atoms = hairpin(chain=" ")
    text = "TER\n".join(map(as_pdb, (atoms[:20], atoms[20:], hairpin("PGNQ", " ", height=9))))
    assert [chain.sequence for chain in read_chains(StringIO(text))] == [PROTEIN, "PGNQ"]


@pytest.mark.filterwarnings("error::UserWarning")
def test_an_mmcif_file_without_the_authors_names_is_read_quietly():
    text = as_cif(hairpin()).replace("auth_atom_id", "other_1").replace("auth_comp_id", "other_2")
    assert contacts(io.read_structure_model(StringIO(text), X)) == facing()


@pytest.mark.filterwarnings("ignore:Chain .* differs", "error::UserWarning:biotite")
@pytest.mark.parametrize("write", [as_pdb, as_cif])
def test_a_damaged_structure_gives_no_traceback(write):
    def reader(text, draw):
        io.read_structure_model(StringIO(text), X)

    assert 0 < fuzz([write(hairpin())], reader, 40) < 40
