import numpy as np
import pytest
from Bio.Seq import Seq
from Bio.SeqRecord import SeqRecord
from plain import cpg_model, graph_model

from jaxsmc import InputError, models
from jaxsmc.data.pair import encode_pair

MODEL = cpg_model()


def test_gaps_masks_and_ambiguity_are_counted():
    pair = encode_pair(MODEL, "ac-gNu.AC", "ATAR?*C-c")
    assert pair.start.tolist() == [0, 1, 2, -1, 3, 0, 1]
    assert pair.column.tolist() == [0, 1, 3, 4, 5, 7, 8]
    assert pair.allowed[2].tolist() == [True, False, True, False]
    assert pair.mutated.tolist() == [False, True] + [False] * 5
    assert pair.columns._asdict() == {"dropped": 2, "masked": 1, "summed": 3}


def test_no_context_crosses_a_break():
    pair = encode_pair(MODEL, "AC|GT", "AC|GT")
    assert pair.contexts.tolist() == [[-1, 1], [0, -1], [-1, 3], [2, -1]]
    assert pair.columns.dropped == 0


@pytest.mark.parametrize("x", [Seq("ACNT"), SeqRecord(Seq("ACNT")), np.array([0, 1, -1, 3])])
def test_other_kinds_of_sequence(x):
    assert encode_pair(MODEL, x, "ACGT").start.tolist() == [0, 1, -1, 3]


def test_n_is_a_residue_in_proteins():
    model = models.independent(np.ones((20, 20)), models.AMINO_ACIDS)
    assert encode_pair(model, "NXA", "NAB").columns == (0, 1, 1)


@pytest.mark.parametrize(
    ("model", "x", "y", "message"),
    [
        (MODEL, "ACG", "AC", "x has 3 columns and y has 2"),
        (MODEL, "ACG", "AJG", "y has 'J' at position 2"),
        (MODEL, "AéG", "ACG", "x has 'é' at position 2"),
        (MODEL, "", "", "empty"),
        (MODEL, "--", "AC", "only gaps"),
        (MODEL, "A|C", "AAC", "break"),
        (MODEL, [0, 4], [0, 1], "x has 4 at position 2"),
        (MODEL, [0.5, 1], [0, 1], "vector of integers"),
        (graph_model(), "ACG", "ACG", "model has 6 sites but x has 3"),
        ("cpg", "A", "A", "Expected a model"),
    ],
)
def test_bad_pairs_are_refused_with_the_cause(model, x, y, message):
    with pytest.raises(InputError, match=message):
        encode_pair(model, x, y)
