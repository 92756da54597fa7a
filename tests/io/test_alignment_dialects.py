"""PAML, PHYLIP, NEXUS and their neighbours, held to what their specifications allow."""

import io
import logging

import pytest
from reading import ANCESTOR, TIP, letters, read, text_of

from jaxsmc import InputError
from jaxsmc.io import read_alignment

X, Y = ANCESTOR, TIP
ROWS = f"anc  {X}\ntip  {Y}\n"
BLOCKS = f"anc {X[:12]}\ntip {Y[:12]}\n\nanc {X[12:]}\ntip {Y[12:]}\n"


def nexus(matrix=ROWS, form="", before="", after=""):
    return (
        f"#NEXUS\nbegin data; dimensions ntax=2 nchar=24; format datatype=dna {form};\n"
        f"{before}\nmatrix\n{matrix};\nend;\n{after}"
    )


SAME_PAIR = {
    "marks of genes": f"2 24 G\nG 3\n{'123' * 4}\n{'123' * 4}\n{ROWS}",
    "marks of codons": f"2 24 G\n[two genes]\nG 2\n11112222\n{ROWS}",
    "lengths on two lines": f"2 24 GS\nG 3 8\n8 8\n{ROWS}",
    "numbers as names": f"2 24 G\nG 2 12 12\n1\n{X}\n2\n{Y}\n",
    "names with spaces": f"2 24\nan old one  {X}\ns monkey\n{Y}   24\n",
    "a spare header in the notes": f"2 24\n{ROWS}____\n 2 24 G\nG 2\n{'12' * 12}\n",
    "a tree in the notes": f"2 24\n{ROWS}\n2 1\n(anc,tip);\n// end of file\n",
    "names in every block": f"2 24\n{BLOCKS}",
    "nexus, interleaved": nexus(BLOCKS, "interleave"),
    "nexus, wrapped": nexus(f"anc\n{X[:9]}\n{X[9:]} tip {Y[:5]}\n{Y[5:]}", "interleave=no"),
    "nexus, comments": nexus(f"[1 [nested; end;]\n]anc {X[:4]}[5]{X[4:]}\n'it''s [a] tip' {Y}"),
    "nexus, match": nexus(f"anc {X}\ntip {':' * 6}T{':' * 7}T{':' * 9}", "matchchar = :"),
    "nexus, equate": nexus(ROWS.replace("G", "z"), 'equate="Z=G"'),
    "nexus, taxa": "#NEXUS begin taxa; dimensions ntax=2; taxlabels anc tip; end;\n"
    f"BEGIN CHARACTERS; DIMENSIONS NCHAR=24; MATRIX {ROWS}; ENDBLOCK",
    "nexus, other blocks": nexus(
        after="begin assumptions; exset * none = ; exset spare = 1-3; end;\n"
        "begin trees; tree t = [&R] (anc:1,tip:1); end; begin distances; matrix anc 0; end;"
    ),
    "clustal without blank lines": "CLUSTAL W\n" + BLOCKS.replace("\n\n", "\n"),
    "stockholm in blocks": f"# STOCKHOLM 1.0\n{BLOCKS}#=GC RF xx\n//\n",
}
FILES = (
    "paml_line_counts.nuc paml_genes.nuc paml_interleaved.nuc nexus_hyphens.nex nexus_charset.nex "
    "maf_other_lines.maf pair.axt"
)


@pytest.mark.parametrize("form", [*SAME_PAIR, *FILES.split()])
def test_every_dialect_gives_the_same_pair(form):
    assert letters(SAME_PAIR.get(form) or text_of(form)) == (X, Y)


def test_digits_are_residues_where_nothing_else_fits():
    assert letters("2 4\nanc  0101\ntip  0111\n") == ("0101", "0111")


def test_names_are_kept_whole():
    assert read(SAME_PAIR["names with spaces"])[0].id == "s monkey"
    assert read(SAME_PAIR["nexus, comments"])[0].id == "it's [a] tip"
    assert read(text_of("nexus_hyphens.nex"))[0].id == "tip-2"


def test_clustal_rows_whose_names_were_cut_to_the_same_stay_apart():
    assert letters("CLUSTAL W\n\n" + BLOCKS.replace("tip", "anc")) == (X, Y)


def test_a_set_of_states_is_its_iupac_letter():
    assert letters(text_of("nexus_braces.nex"))[1] == "ATGR" + Y[4:]
    assert letters(nexus(f"anc {X}\ntip (C, T){{a c g}}{{RY}}{{G}}{Y[4:]}"))[1] == "YVNG" + Y[4:]


def test_a_frameshift_is_unknown():
    assert letters(text_of("macse.fasta"))[1] == "ATGGCATNN" + Y[9:]
    assert letters(">a\nMK!LE\n>b\nMKNLE\n")[0] == "MKXLE"


def test_paml_may_keep_spare_sequences_but_not_unseen():
    with pytest.warns(UserWarning, match="line 4 has more"):
        assert letters(f"2 24\n{ROWS}spare  {X}\n// end of file\n") == (X, Y)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (text_of("paml_patterns.nuc"), "patterns, which have lost the order"),
        (f"2 24 W\n{ROWS}", "option W"),
        (f"2 24 G\n{ROWS}", "option G needs"),
        (f"2 24 G\nG 2\n1212\n{ROWS}", "line 2, option G needs"),
        (text_of("phylip_two_sets.phy"), "several alignments.*line 4"),
        (f"2 24\n{ROWS}\n2 3\na  MKL\nb  MKI\n", "several alignments"),
        (nexus(form="transpose"), "'transpose'"),
        (nexus(form="nolabels"), "'nolabels'"),
        (nexus(form="datatype=continuous"), "continuous"),
        (nexus(form="reversed=yes"), "reversed"),
        (nexus(before="eliminate 1-3;"), "line 3, ELIMINATE"),
        (nexus(after="begin assumptions; exset * bad = 1-3; end;"), "EXSET"),
        (nexus(BLOCKS), "line 5, anc runs past"),
        (nexus(ROWS + f"third {X}"), "3 sequences for NTAX=2"),
        (nexus(ROWS.replace("TTTC", "{TTC")), "never closed"),
        (nexus(before="[open"), "line 3, a comment"),
        (nexus()[:-9], "no closing"),
        (nexus() + nexus()[6:], "several alignments"),
        (f"CLUSTAL W multiple sequence alignment\n\n{BLOCKS}\n" * 2, "several alignments"),
    ],
    ids=lambda value: value[:12],
)
def test_what_could_change_the_meaning_is_refused_by_name(text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


def test_an_option_says_what_a_dot_means(caplog):
    caplog.set_level(logging.INFO)
    uncovered, abbreviated = text_of("dots_no_coverage.fasta"), text_of("dots_identity.fasta")
    with pytest.warns(UserWarning, match="read as gaps.*--dots missing"):
        assert letters(uncovered)[0].startswith("ATGGCAC...G")
    with pytest.warns(UserWarning, match="read as gaps.*--dots same"):
        read(abbreviated)
    assert letters(uncovered, dots="missing")[0].startswith("ATGGCACNNNG")
    assert "dots are read as missing data" in caplog.text
    assert letters(abbreviated, dots="same") == (X, Y)
    assert letters(text_of("paml_interleaved.nuc"), dots="gap")[1].startswith("......T")
    with pytest.raises(InputError, match="has dots itself"):
        read(uncovered, dots="same")


@pytest.mark.filterwarnings("error")
def test_an_ancestor_that_seems_to_come_last_gets_a_warning(caplog):
    caplog.set_level(logging.INFO)
    with pytest.warns(UserWarning, match="'Germline' is named like one.*--ancestor"):
        read(text_of("germline_last.fasta"))
    assert read(text_of("germline_last.fasta"), ancestor="Germline")[0].id == "read1"
    assert caplog.messages == ["The input: the ancestor is 'Germline'."]
    read(">pancreas\nAC\n>glial_cell\nAT\n")


def test_all_the_sequences_of_a_file_can_be_had():
    alignment = read_alignment(io.StringIO(text_of("paml_interleaved.nuc")))
    assert (alignment.sequences, alignment.reference) == ({"anc": X, "tip": Y}, None)
    for text, cause in ((">a\nAC\n>a\nAT\n", "named 'a'"), ("x,y\nA,C\n", "is a table")):
        with pytest.raises(InputError, match=cause):
            read_alignment(io.StringIO(text))
