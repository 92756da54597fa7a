"""Every alignment format, and choosing sequences by name."""

import io

import pytest

from jaxsmc import InputError
from jaxsmc.io import read_pairs

X, Y = "ACGTACGTAC-TACGA", "ACTTACGTACGTAC?A"
CLUSTAL = f"""CLUSTAL O(1.2.4) multiple sequence alignment

old      {X[:10]} 10
young    {Y[:10]} 10
         ** *******

old      {X[10:]} 15
young    {Y[10:]} 16
          *** *
"""
NEXUS = f"""#nexus
[written by Müller]
begin data; dimensions ntax=2 nchar=16; format datatype=dna missing=? gap=- matchchar=.;
matrix
old {X}
young {Y}
;
end;
"""
FORMS = {
    "fasta": f">old first\n{X[:10]}\n{X[10:]}\n\n> young\n{Y}\n",
    "fasta with notes": f"Two clones\n; comment\n  >old\n{X[:4]} {X[4:]}\t\n;more\n>young\n{Y}",
    "strict phylip": f" 2 16\nold       {X}\nyoung     {Y}\n",
    "relaxed phylip": f"2 16\nold\t{X}\nyoung {Y}\n",
    "interleaved": f"2 16 I\nold {X[:10]}\nyoung {Y[:10]}\n\n{X[10:]}\n{Y[10:]}\n",
    "sequential": f"2 16\nold       {X[:10]}\n{X[10:]}\nyoung     {Y[:10]}\n{Y[10:]}\n",
    "no-break spaces": f"2 16\nold\xa0{X}\nyoung\xa0{Y[:8]}\xa0{Y[8:]}\n",
    "paml": f" 2 16\n\nold\n{X[:9]}\n{X[9:]}\t\n\nyoung\n{Y}\n\nFrom a thesis.\n",
    "paml with dots": f"2 16\nold  {X}\nyoung  ..T.......G...?.\n",
    "clustal": CLUSTAL,
    "clustal retyped": CLUSTAL.replace("    ", "\t").replace("CLUSTAL O", "MUSCLE "),
    "nexus": NEXUS,
    "nexus with dots": NEXUS.replace(Y, "..T.......G...?."),
    "nexus with symbols": NEXUS.replace("-", "~").replace("?", "x"),
    "stockholm": f"# STOCKHOLM 1.0\n#=GF ID test\nold {X}\nyoung\t{Y}\n//\n",
    "maf": f"track name=t\n##maf\na score=1\ns old.1 0 15 + 99 {X}\ns young.1 0 16 + 99 {Y}",
}
FAMILY = ">one\nAAAA\n>two\nAAAC\n>germline\nAAGG\n"
MAF = """##maf version=1
a score=1
s man.chr1 10 3 + 99 AC-G
s ape.chr7 50 4 - 99 ACTG
i ape.chr7 N 0 C 0
a score=2
s ape.chr2  0 2 + 99 ca
s man.chr1 13 2 + 99 cg

a score=3
s man.chr1 15 2 + 99 TT
s rat.chr1  0 2 + 99 TA

a score=4
s man.chr1 17 1 + 99 C
s ape.chr2  2 1 + 99 T

a score=5
s man.chr2 18 1 + 99 G
s ape.chr2  3 1 + 99 G
"""


def read(text, **options):
    return list(read_pairs(io.StringIO(text), **options))


@pytest.mark.parametrize("form", FORMS)
def test_the_format_is_told_from_the_content(form):
    [pair] = read(FORMS[form])
    assert (pair.ancestor, pair.id, pair.x, pair.y, pair.problem) == ("old", "young", X, Y, None)


def test_strict_phylip_names_may_hold_spaces_and_touch_the_letters():
    [pair] = read(f"2 16\nH. sapiens{X}\nP. troglod{Y}\n")
    assert (pair.id, pair.x, pair.y) == ("P. troglod", X, Y)


def test_sequential_phylip_is_not_taken_for_interleaved():
    # Read as interleaved, these lines have the right lengths too.
    [pair] = read(f"2 22\nancestress{X[:6]}\n{X}\ndescendant{Y[:6]}\n{Y}\n")
    assert (pair.x, pair.y) == (X[:6] + X, Y[:6] + Y)


def test_imgt_dots_in_phylip_stay_gaps():
    assert read("2 6\nold AC..GT\nyoung .C..GA\n")[0].y == ".C..GA"


def test_an_ancestor_is_paired_with_every_other_sequence():
    pairs = read(FAMILY, ancestor="germline")
    assert [pair[:3] for pair in pairs] == [("one", "AAGG", "AAAA"), ("two", "AAGG", "AAAC")]
    assert [pair.id for pair in read(FAMILY, ancestor="one", descendant="two")] == ["two"]


def test_naming_the_descendant_of_two_makes_the_other_the_ancestor():
    [pair] = read(FORMS["fasta"], descendant="old")
    assert (pair.x, pair.y) == (Y, X)


def test_whole_titles_are_the_names_when_first_words_collide():
    text = ">Homo sapiens\nAC\n>Homo erectus\nAT\n"
    assert read(text, ancestor="Homo erectus")[0][:3] == ("Homo sapiens", "AT", "AC")


def test_a_short_sequence_spares_the_others():
    good, bad = read(FAMILY.replace("AAAC", "AAC"), ancestor="germline")
    assert good.problem is None
    assert "ancestor has 4 columns and the descendant 3" in bad.problem


def test_maf_blocks_break_only_where_the_ancestor_is_not_adjacent():
    ape, rat = read(MAF, ancestor="man")
    assert ape[:3] == ("ape", "AC-Gcg|C|G", "ACTGca|T|G")
    assert rat[:3] == ("rat", "TT", "TA")
    assert read(MAF, ancestor="ape", descendant="man")[0].x == "CAGT|caTG"
    assert "No block" in read(MAF, ancestor="ape", descendant="rat")[0].problem


def test_a_paralogue_in_a_maf_block_is_noted():
    with pytest.warns(UserWarning, match="several rows for ape"):
        [pair] = read(MAF + "s ape.chr9 0 1 + 99 A\n", ancestor="man", descendant="ape")
    assert pair.y.endswith("G")


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        (FAMILY, {}, "choose the ancestor with --ancestor NAME. The names are one, two, germline"),
        (FAMILY, {"ancestor": "Germline"}, "Did you mean 'germline'"),
        (FAMILY + ">one\nCCCC\n", {"ancestor": "one"}, "2 sequences named 'one'"),
        (FAMILY, {"id_column": "name"}, "has no named columns"),
        (">alone\nACGT\n", {}, "only one sequence"),
        (f"{X}\n>a\n{X}\n>b\n{X}\n", {}, "without a name on line 1"),
        (f"2 17\nold {X}\nyoung {Y}\n", {}, "promises 2 sequences of 17"),
        (f"2 16\nold {X}\nyoung {Y}\nthird {Y}\n", {}, "promises 2 sequences"),
        (FORMS["strict phylip"] * 2, {}, "not one such alignment"),
        (CLUSTAL[:-40], {}, "cannot be read as Clustal"),
        (NEXUS.replace("nchar=16", "nchar=17"), {}, "cannot be read as NEXUS"),
        (FORMS["stockholm"] * 2, {}, "More than one"),
        (MAF[:-3], {"ancestor": "man"}, "cannot be read as MAF"),
    ],
)
def test_mistakes_are_refused_with_the_cause(text, options, cause):
    with pytest.raises(InputError, match=cause):
        read(text, **options)
