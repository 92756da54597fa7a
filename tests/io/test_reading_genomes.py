"""MAF and axt: species, strands, overlaps and coordinates."""

import io
import random

import pytest
from reading import ANCESTOR, TIP, letters, read, reverse_complement, text_of

from jaxsmc import InputError
from jaxsmc.data.pair import genome_positions
from jaxsmc.io import read_alignment
from jaxsmc.io.sequences.maf_axt import species_of

SIZE = 1000


def block(*rows, reverse=False):
    """Rows are (source, start on the + strand, letters)."""
    lines = ["a"]
    for source, start, row in rows:
        size = len(row.replace("-", ""))
        if reverse:
            start, row = SIZE - start - size, reverse_complement(row)
        lines.append(f"s {source} {start} {size} {'+-'[reverse]} {SIZE} {row}")
    return "\n".join(lines) + "\n\n"


@pytest.mark.parametrize(
    ("source", "species"),
    [
        ("hg38.chr1", "hg38"),
        ("homo_sapiens.12", "homo_sapiens"),
        ("hg38.KI270728.1", "hg38"),
        ("ornAna1.Contig12.3", "ornAna1"),
        ("L.alba.chr1", "L.alba"),
        ("L.alba.1", "L.alba"),
        ("L.alba", "L.alba"),
        ("HG002.1.chr1", "HG002.1"),
        ("GCF_000001405.39.NC_000001.11", "GCF_000001405.39"),
        ("chrysemys_picta.1", "chrysemys_picta"),
        ("NC_000001.11", "NC_000001.11"),
    ],
)
def test_a_species_is_a_source_without_its_chromosome(source, species):
    assert species_of(source) == species


def test_two_species_are_never_joined():
    text = text_of("maf_dotted_species.maf")
    for descendant in (None, "L", ["L.alba", "L.nigra"]):
        pairs = read(text, ancestor="Anc0", descendant=descendant)
        assert [(p.id, p.y) for p in pairs] == [("L.alba", TIP[:12]), ("L.nigra", "GACGGTACTCAG")]
    with pytest.raises(InputError, match="several species under 'L'"):
        read(text, ancestor="L")
    bare = block(("man", 0, "AC"), ("ape", 0, "AT")) + block(("man", 2, "G"), ("rat", 0, "A"))
    assert [pair.id for pair in read(bare, ancestor="man")] == ["ape", "rat"]


@pytest.mark.filterwarnings("error")
def test_a_row_can_be_chosen_by_its_full_name():
    text, prefix = text_of("maf_ancestors.maf"), "ancestral_sequences"
    chosen = letters(text, ancestor=f"{prefix}.Ancestor_1_1", descendant="sp_b")
    assert chosen == ("ATGGCGCGTTTC", TIP[:12])
    with pytest.warns(UserWarning, match=f"full name: .*{prefix}.Ancestor_1_1"):
        read(text, ancestor=prefix, descendant="sp_b")


def test_rows_without_species_go_by_their_order():
    assert letters(text_of("maf_no_species.maf")) == (ANCESTOR[:12], TIP[:12])
    text = block(("chr1", 0, "AC"), ("chr2", 0, "AT")) + block(("chr2", 5, "G"), ("chr1", 9, "A"))
    assert letters(text) == ("AC|G", "AT|A")
    assert letters(text, ancestor="query") == ("A|AT", "G|AC")


def test_dots_are_missing_data():
    assert letters(text_of("maf_dots.maf")) == ("ACGTACGT", "AC....GA")
    assert letters(text_of("maf_dots.maf"), ancestor="tip") == ("ACNNNNGA", "ACGTACGT")


def test_blocks_are_turned_to_the_ancestors_plus_strand():
    assert letters(text_of("maf_minus.maf")) == tuple(map(reverse_complement, (ANCESTOR, TIP)))


def test_overlapping_bases_are_used_once():
    with pytest.warns(UserWarning, match="overlap by 12 bases of anc"):
        assert letters(text_of("maf_overlap.maf")) == (ANCESTOR[:20], TIP[:16] + "GTAC")


@pytest.mark.filterwarnings("ignore:.*overlap")
@pytest.mark.parametrize("seed", range(5))
def test_any_order_strand_and_overlap_give_each_covered_base_at_its_position(seed):
    draw = random.Random(seed)
    genome, mutant = ("".join(draw.choices("ACGT", k=SIZE)) for _ in range(2))
    text, covered = "", set()
    for _ in range(30):
        start = draw.randrange(SIZE - 60)
        gap, end = sorted(draw.sample(range(start, start + 60), 2))
        x, y = (
            row[start:gap] + more + row[gap:end] for row, more in ((genome, "--"), (mutant, "AA"))
        )
        text += block(("old.1", start, x), ("new.1", 0, y), reverse=draw.random() < 0.5)
        covered.update(range(start, end))
    [pair] = read(text)
    columns = [column for column, letter in enumerate(pair.x) if letter in "ACGT"]
    positions = sorted(covered)
    sources, found = genome_positions(pair.x, pair.coordinates, list(columns))
    assert (set(sources), found.tolist()) == ({"old.1"}, list(positions))
    assert [pair.x[c] + pair.y[c] for c in columns] == [genome[p] + mutant[p] for p in positions]
    assert pair.x.count("|") == sum(position - 1 not in covered for position in positions) - 1


def test_axt_blocks_are_joined_like_those_of_a_maf():
    text = "##matrix=x\n0 2L 1 3 tig_a 7 10 - 9\nAC-G\nACTG\n\n1 2L 4 5 b 1 2 + 9\nTT\nTA\n\n"
    [pair] = read(text + "2 3R 11 11 b 5 5 + 9\nC\nC\n")
    assert (pair.x, pair.y) == ("AC-GTT|C", "ACTGTA|C")
    assert pair.coordinates == ((0, "2L", 0), (7, "3R", 10))


def test_all_species_are_joined_along_a_reference():
    text = block(("a.1", 0, "A-C"), ("b.1", 0, "ATC")) + block(("c.1", 0, "GT"), ("a.1", 5, "GG"))
    alignment = read_alignment(io.StringIO(text))
    assert alignment.sequences == {"a": "A-C|GG", "b": "ATC|--", "c": "---|GT"}
    assert alignment.reference == "a"
    assert read_alignment(io.StringIO(text), reference="c").sequences["a"] == "GG"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (text_of("maf_cut_short.maf"), "line 8"),
        (text_of("maf_minus.maf")[:-5], "line 4, tip.c has 21 bases"),
        (block(("a.1", 0, "AC"), ("b.1", 0, "ACG")), "line 3, b.1 has 3 columns"),
        (block(("a.1", 0, "AC")) + "b.1 0 2 + 9 AC", "line 4"),
        (text_of("pair.axt")[:-8], "line 3"),
    ],
    ids=range(5),
)
def test_a_damaged_file_is_refused_with_the_line(text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)
