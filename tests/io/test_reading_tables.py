"""Tables of pairs: their layouts, the ways that people save them, and bad rows."""

import io
import tracemalloc

import pytest

from jaxsmc import InputError
from jaxsmc.io import read_pairs

AIRR = "sequence_id\tsequence_alignment\tgermline_alignment\na\t-CGA\tACGT\nb\tGG.C\tGG.T\n"
CSV = AIRR.replace("\t", ",")
HEADER, FIRST, SECOND = CSV.splitlines()
FORMS = {
    "airr": AIRR,
    "commas": CSV,
    "semicolons": "sep=;\n" + AIRR.replace("\t", ";"),
    "padded": AIRR.replace("\t", " , "),
    "spaces": "The parent and the child\n" + AIRR.replace("\t", "   "),
    "quoted": "".join('"' + line.replace(",", '","') + '"\n' for line in CSV.splitlines()),
    "titled": "Donor 3, day 7\n# parent child\n\n" + CSV,
    "blank rows": f"{HEADER}\n\n{FIRST}\n,,\n# a note\n{SECOND}\n\n",
    "trailing delimiter": f"{HEADER}\n{FIRST},\n{SECOND},\n",
    "R's row names": f'{HEADER}\n"1",{FIRST}\n"2",{SECOND}\n',
    "pandas' index": f",{HEADER}\n0,{FIRST}\n1,{SECOND}\n",
    "joined": f"{HEADER}\n{FIRST}\n{HEADER}\n{SECOND}\n",
    "joined, with spaces": f"{HEADER}\n{FIRST}\n{HEADER}\n{SECOND}\n".replace(",", " "),
    "retyped header": f"Sequence ID,Sequence Alignment,GERMLINE-ALIGNMENT\n{FIRST}\n{SECOND}\n",
    "kept as text": CSV.replace("-CGA", "'-CGA"),
    "cell of two lines": f'{HEADER},note\n{FIRST},"one\ntwo"\n{SECOND},\n',
    "stray quotes": f'{HEADER},note\n{FIRST},"one\n{SECOND},5"\n',
    "change-o": f"SEQUENCE_ID,SEQUENCE_IMGT,GERMLINE_IMGT_D_MASK\n{FIRST}\n{SECOND}\n",
    "parent and child": f"child_name,child_heavy,parent_heavy\n{FIRST}\n{SECOND}\n",
}
PAIRED = "parent_heavy,child_heavy,parent_light,child_light\n"


def read(text, **options):
    return list(read_pairs(io.StringIO(text), **options))


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_pairs(form):
    expected = [("a", "ACGT", "-CGA", None), ("b", "GG.T", "GG.C", None)]
    assert [pair[:4] for pair in read(FORMS[form])] == expected


def test_heavy_and_light_chains_are_joined_by_a_break():
    both, heavy, half, shifted = read(PAIRED + "AC,AT,GGG,GGA\nAC,AT,NA,\nAC,AT,G,\nAC,A,G,GG\n")
    assert both[:4] == ("1", "AC|GGG", "AT|GGA", None)
    assert heavy[:4] == ("2", "AC", "AT", None)
    assert "child_light is empty" in half.problem
    assert "Unequal lengths" in shifted.problem


def test_other_columns_can_be_named():
    text = "clone;naive;mature;days\nc1;AC;AT;0,25\nc2;AC;AT;\uff11\nc3;AC;AT;soon\n"
    columns = {"ancestor_column": "naive", "descendant_column": "mature", "id_column": "clone"}
    first, second, third = read(text, **columns, time_column="days")
    assert (first.id, first.x, first.y, first.time, second.time) == ("c1", "AC", "AT", 0.25, 1)
    assert "days is 'soon'" in third.problem


def test_one_named_column_is_completed_from_its_layout():
    [pair] = read(f"{HEADER},mine\n{FIRST},TTTT\n", ancestor_column="mine")
    assert (pair.x, pair.y) == ("TTTT", "-CGA")
    [pair] = read(PAIRED + "AC,AT,GGG,GGA\n", ancestor_column="parent_light")
    assert (pair.x, pair.y) == ("GGG", "GGA")


def test_rows_can_be_chosen_by_name():
    assert [pair.y for pair in read(AIRR, descendant="b")] == ["GG.C"]


def test_a_bad_row_has_its_cause_and_spares_the_rest():
    pairs = read(f"{HEADER}\nshort,AC,ACG\nempty,NA,AC\nc,d,AC,AC\nTotal\n{SECOND}\n")
    causes = ["Unequal", "Line 3: sequence_alignment is empty", "4 cells for 3", "is empty"]
    assert all(cause in pair.problem for cause, pair in zip(causes, pairs, strict=False))
    assert pairs[4][:4] == ("b", "GG.T", "GG.C", None)


def test_a_quoted_cell_may_be_longer_than_the_csv_module_allows():
    assert len(read(f'x,y\n"{"A" * 200_000}","{"C" * 200_000}"\n')[0].y) == 200_000


def test_memory_does_not_grow_with_the_table(tmp_path):
    path = tmp_path / "large.csv"
    path.write_text("x,y\n" + f"{'A' * 1000},{'A' * 999}C\n" * 2000)
    tracemalloc.start()
    try:
        assert sum(1 for _ in read_pairs(path)) == 2000
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < path.stat().st_size / 10


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        (HEADER, {}, "no rows"),
        ("SEQUENCE_ID\tSEQUENCE_IMGT\na\tAC\n", {}, "no germline.*GERMLINE_IMGT_D_MASK"),
        ("clone,naive,mature\nc,AC,AT\n", {}, "--ancestor-column.*clone, naive, mature"),
        (f"{HEADER},germline_alignment\n{FIRST},AAAA\n", {}, "2 columns named"),
        (AIRR, {"ancestor_column": "germline"}, "Did you mean 'germline_alignment'"),
        (AIRR, {"ancestor": "a"}, "--ancestor-column"),
        (AIRR, {"descendant": "c"}, "no row named 'c'"),
        (PAIRED + "A,A,A,A", {"ancestor_column": ["parent_heavy", "parent_light"]}, "each chain"),
    ],
)
def test_mistakes_are_refused_with_the_cause(text, options, cause):
    with pytest.raises(InputError, match=cause):
        read(text, **options)
