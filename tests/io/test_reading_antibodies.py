"""AIRR's other fields, regions, cells, and the screen for pairs that are not aligned."""

import logging
import random

import pytest
from reading import ANCESTOR, TIP, letters, read, reverse_complement, text_of

from jaxsmc import InputError
from jaxsmc.io.sequences.screening import count_differences

# V is the first 12 columns, with IMGT's dots; the junction runs from TGT to TGG.
GERMLINE, READ = "CAG...GCCTGTNNNTGGGGC", "CAA...GCCTGTGATTGGGGA"


def airr(x=GERMLINE, y=READ, **fields):
    fields = {"germline_alignment": x, "sequence_alignment": y} | fields
    return "\t".join(fields) + "\n" + "\t".join(map(str, fields.values())) + "\n"


def test_the_germline_that_is_filled_is_used_and_named(caplog):
    caplog.set_level(logging.INFO)
    text = text_of("airr_only_d_mask.tsv")
    assert all("NNNN" in pair.x and not pair.problem for pair in read(text))
    [told] = caplog.messages
    assert "ancestor is germline_alignment_d_mask" in told
    with pytest.warns(UserWarning, match="in some rows the ancestor is germline_alignment,"):
        assert read(text + "s3\tAC\tAT\tNN\n")[2].x == "AT"
    assert "empty" in read(text, ancestor_column="germline_alignment")[0].problem


def test_the_paired_columns_of_oas_are_two_chains():
    first, _ = read(text_of("airr_paired.csv"))
    cells = dict(zip(first.header, first.cells, strict=True))
    assert first.x == f"{cells['germline_alignment_heavy']}|{cells['germline_alignment_light']}"
    assert first.y == f"{cells['sequence_alignment_heavy']}|{cells['sequence_alignment_light']}"
    assert (first.id, first.loci) == ("cell1_contig_1", ("IGH", "IGK"))


def test_cell_rangers_tables_are_refused_with_the_remedy():
    for text in (text_of("airr_cell_ranger.tsv"), "barcode,is_cell,contig_id\nA,true,A_contig_1\n"):
        with pytest.raises(InputError, match=r"Cell Ranger.*not aligned.*IgBLAST"):
            read(text)
    assert letters(airr(is_cell="T", sequence_id="A_contig_1")) == (GERMLINE, READ)


@pytest.mark.filterwarnings("error")
def test_ids_are_joined_and_repeats_noted():
    text = text_of("repeated_ids.csv")
    with pytest.warns(UserWarning, match="repeated ids.*--id-column"):
        assert len(read(text)) == 2
    assert [p.id for p in read(text, id_column=["family", "child_name"])] == ["1:Node1", "2:Node1"]


def test_dots_in_a_table_follow_the_option():
    text = "x,y\nACGT,..A.\n"
    with pytest.warns(UserWarning, match="--dots same"):
        read(text)
    assert letters(text, dots="same") == ("ACGT", "ACAT")
    assert letters(airr(), dots="missing")[0].startswith("CAGNNN")


@pytest.mark.parametrize(
    ("region", "fields", "expected"),
    [
        ("v", {"v_alignment_end": "12.0", "v_sequence_end": 50}, "CAG...GCCTGTNNNNNNNNN"),
        ("v", {"v_germline_start": 4, "v_germline_end": 15}, "CAG...GCCTGTNNNNNNNNN"),
        ("v", {"v_sequence_start": 61, "v_sequence_end": 69}, "CAG...GCCTGTNNNNNNNNN"),
        ("no-junction", {"junction": "tgtgattgg"}, "CAG...GCCNNNNNNNNNGGC"),
        ("no-junction", {"junction": "", "cdr3": "GAT"}, "CAG...GCCNNNNNNNNNGGC"),
        ("2-8,19-", {}, "NAG...GCNNNNNNNNNNGGC"),
    ],
)
def test_a_region_masks_the_rest_of_the_ancestor(region, fields, expected):
    assert letters(airr(**fields), region=region) == (expected, READ)


def test_a_range_counts_the_columns_of_any_format():
    x, y = letters(text_of("pair.fasta"), region="4-9,7-12")
    assert (x, y) == ("NNN" + ANCESTOR[3:12] + "N" * 12, TIP)
    assert letters("x,y\nAC|GT,AC|GT\n", region="5-99")[0] == "NN|NT"


def test_a_region_that_cannot_be_found_is_reported():
    assert "needs a junction" in read(airr(junction="CCCCC"), region="no-junction")[0].problem
    assert "starts after" in read(airr(), region="22-30")[0].problem
    for text, region, cause in [
        (airr(), "v", "none of the columns v_alignment_end"),
        (text_of("pair.fasta"), "v", "no named columns"),
        *((airr(), region, "FIRST-LAST") for region in ("0-5", "9-3", "1,000-2,000", "cdr")),
    ]:
        with pytest.raises(InputError, match=cause):
            read(text, region=region)


def test_the_rows_of_a_cell_become_its_chains():
    text = (
        "sequence_id,cell_id,v_call,germline_alignment,sequence_alignment\n"
        "a,1,IGKV1,GG,GA\nb,2,IGHV1,TT,TC\nc,1,IGHV3,AC,AT\nd,NA,IGLV1,C,C\ne,,IGHV1,A,A\n"
        "f,2,IGHV1,TT,TT\n"
    )
    cell, doublet, *alone = read(text, join_by="cell_id")
    assert (*cell[:4], cell.loci) == ("1", "AC|GG", "AT|GA", None, ("IGH", "IGK"))
    assert "several heavy chains" in doublet.problem
    assert [pair.id for pair in alone] == ["d", "e"]


def test_rows_that_are_unaligned_reversed_or_unrelated_are_marked():
    aligned, shifted, turned = read(text_of("airr_unaligned.tsv"))
    assert aligned.problem is None
    assert "looks unaligned: near column 83" in shifted.problem
    assert "looks reversed" in turned.problem
    first, junk, last = read(text_of("airr_junk_row.tsv"))
    assert "looks unrelated" in junk.problem and not (first.problem or last.problem)
    assert not any(pair.problem for pair in read(text_of("airr_unaligned.tsv"), screen=False))


@pytest.mark.parametrize(("length", "share"), [(120, 0.05), (360, 0.15), (5000, 0.02)])
def test_the_screen_finds_shifts_and_spares_mutations(length, share):
    draw = random.Random(length)

    def mutated(row, share):
        return "".join(
            draw.choice("ACGT".replace(b, "")) if draw.random() < share else b for b in row
        )

    def problem(x, y):
        return read(f">a\n{x}\n>b\n{y}\n")[0].problem

    for _ in range(20):
        x = "".join(draw.choices("ACGT", k=length))
        y, place, size = mutated(x, share), draw.randrange(length // 2), draw.randint(1, 20)
        assert "unaligned" in problem(x, y[:place] + y[place + size :] + y[:size])
        assert "unaligned" in problem(x, (y[:place] + y[:size] + y[place:])[:length])
        assert "reversed" in problem(x, reverse_complement(y))
        # Saturation is the solver's to judge, in any sequence but an antibody.
        assert not any(problem(x, mutated(x, heavy)) for heavy in (share, 0.35, 0.75))


def test_only_known_residues_are_compared():
    assert count_differences("MNLX", "MKLL") == (3, 1)
    assert count_differences("ACGTN-R.|u", "aTG-AAAC|C") == (4, 2)
