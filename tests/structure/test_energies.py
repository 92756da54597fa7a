from io import StringIO

import numpy as np
import pytest
from Bio.Data.IUPACData import protein_letters_1to3

from jaxsmc import InputError
from jaxsmc.io.structures.energies import pair_table, solvent_table
from jaxsmc.models import AMINO_ACIDS

HALF = np.random.default_rng(1).integers(-99, 99, (20, 20))
ENERGIES = (HALF + HALF.T) / 100
ROWS, COLUMNS = "ARNDCQEGHILKMFPSTWYV", "CMFILVWYAGTSNQDEHRKP"


def table(rows=ROWS, columns=COLUMNS, delimiter=",", header=True, spell=str, triangle=False):
    lines = [["", *map(spell, columns)]] if header else []
    for count, row in enumerate(rows, 1):
        values = [ENERGIES[AMINO_ACIDS.index(row), AMINO_ACIDS.index(one)] for one in columns]
        lines.append([spell(row), *map(str, values[: count if triangle else None])])
    return "".join(delimiter.join(line) + "\n" for line in lines)


@pytest.mark.parametrize(
    "text",
    [
        table(),
        "A table of energies\n\n" + table(columns=ROWS, delimiter="  "),
        table(delimiter=";").replace(".", ","),
        table(delimiter="\t", spell=lambda letter: f'"{protein_letters_1to3[letter]}"'),
        table(columns=ROWS, header=False),
        table(columns=ROWS, delimiter=" ", triangle=True),
    ],
    ids=["csv", "title", "decimal commas", "three letters", "no header", "triangle"],
)
def test_pair_energies_are_matched_by_name(text):
    np.testing.assert_array_equal(pair_table(StringIO(text)), ENERGIES)


def test_solvent_energies_run_from_buried_to_exposed():
    text = "residue,buried,half,exposed\n" + table(columns="ACD", header=False)
    np.testing.assert_array_equal(solvent_table(StringIO(text)), ENERGIES[:, :3])
    burial = solvent_table(StringIO(table(columns="A", header=False)))
    np.testing.assert_array_equal(burial, np.column_stack([ENERGIES[:, 0], np.zeros(20)]))


def test_the_defaults_favour_oily_residues_in_the_core():
    pytest.importorskip("aaindex")
    leucine, lysine = AMINO_ACIDS.index("L"), AMINO_ACIDS.index("K")
    solvent, pairs = solvent_table(), pair_table()
    assert solvent[leucine, 0] < 0 < solvent[lysine, 0] and not solvent[:, 1].any()
    assert pairs[leucine, leucine] == pairs.min() and pairs[lysine, lysine] == pairs.max()
    np.testing.assert_array_equal(pairs, pairs.T)


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (pair_table, table(rows=ROWS[:-1]), "no energies for V"),
        (pair_table, table(rows=ROWS + "A"), "line 22, repeats A"),
        (pair_table, table(columns=COLUMNS[:-1] + "C"), "line 1, must name each"),
        (pair_table, table(columns="ACD", header=False), "3 columns of numbers"),
        (pair_table, table(triangle=True), "no energy for . with ."),
        (pair_table, table()[:-1] + "x", "line 21, has '.*x', which is no number"),
        (solvent_table, table(columns="ACD", header=False, triangle=True), "for A at level 2"),
        (solvent_table, "", "no energies for A, C"),
    ],
    ids=lambda value: getattr(value, "__name__", None) or value[:20],
)
def test_errors_name_their_cause(read, text, message):
    with pytest.raises(InputError, match=message):
        read(StringIO(text))


def test_energies_by_site_are_sent_to_the_model():
    with pytest.raises(InputError, match=r"use models\.structure"):
        solvent_table(np.zeros((130, 20)))
