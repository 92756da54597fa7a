"""Rate tables in every layout, against rates made up here."""

import io
import itertools
import sys

import numpy as np
import pytest

from jaxsmc import InputError
from jaxsmc.io import named_s5f, read_kmer, read_s5f

MOTIFS = ["".join(bases) for bases in itertools.product("ACGT", repeat=3)]
_RANDOM = np.random.default_rng(5)
TOTALS = _RANDOM.integers(1, 400, 64) / 100
SHARES = np.array(
    [np.insert(_RANDOM.permutation([0.2, 0.3, 0.5]), "ACGT".index(m[1]), 0) for m in MOTIFS]
)
RATES = TOTALS[:, None] * SHARES
EXPECTED = (RATES / TOTALS.mean()).reshape(4, 4, 4, 4)


def table(header, *columns):
    return "\n".join([header, *(",".join(map(str, row)) for row in zip(*columns, strict=True))])


def each_line(change):
    return lambda text: "\n".join(change(n, line) for n, line in enumerate(text.splitlines()))


MUTABILITY = table("Fivemer,Mutability,lower25", MOTIFS[::-1], TOTALS[::-1], TOTALS)
SUBSTITUTION = table("Fivemer,A,C,G,T", MOTIFS, *SHARES.T)
FORMS = {
    "commas": str,
    "lower case": str.lower,
    "tabs": lambda text: text.replace(",", "\t"),
    "padded": lambda text: text.replace(",", ", "),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "spaces and quotes": each_line(lambda _, line: '"' + line.replace(",", '" "') + '"'),
    "columns reversed": each_line(lambda _, line: ",".join(line.split(",")[::-1])),
    "pandas' index": each_line(lambda n, line: f"{n or ''},{line}"),
    "R's row names": lambda text: text.removeprefix("Fivemer,"),
    "trailing delimiter": each_line(lambda n, line: f"{line}," if n else line),
    "title and total": lambda text: f"A model of 3 bases\n# 2013\n\n{text}\nTotal,64\n",
    "units": lambda text: text.replace("\n", "\n-,rate,-,-,-\n", 1),
    "rows with N": lambda text: text.replace("\n", "\nNAN,NA,NA\n", 1) + "\nANA,7,NA",
    "NA for no change": lambda text: text.replace(",0.0,", ",NA,"),
}


def read(mutability=MUTABILITY, substitution=SUBSTITUTION):
    return read_s5f(io.StringIO(mutability), io.StringIO(substitution)).rates


@pytest.mark.parametrize("form", FORMS)
def test_tables_are_joined_by_motif_in_every_form(form):
    np.testing.assert_allclose(read(FORMS[form](MUTABILITY), FORMS[form](SUBSTITUTION)), EXPECTED)


def test_the_scale_of_the_table_does_not_change_the_meaning_of_time():
    rates = read(table('"","x"', MOTIFS, TOTALS / TOTALS.sum()))
    np.testing.assert_allclose(rates, EXPECTED)
    assert rates.sum(-1).mean() == pytest.approx(1)


def test_tables_without_a_header_or_with_motifs_as_columns():
    bare = table("", MOTIFS, TOTALS), table("", MOTIFS, *SHARES.T)
    np.testing.assert_allclose(read(*bare), EXPECTED)
    transposed = table(",".join(["", *MOTIFS]), "ACGT", *SHARES)
    np.testing.assert_allclose(read(substitution=transposed), EXPECTED)


def test_distances_are_refused_in_every_role():
    distances = table(",".join(["", *MOTIFS]), "ACGT", *(SHARES > 0) * 0.9)
    for attempt in (
        lambda: read(mutability=distances),
        lambda: read(substitution=distances),
        lambda: read_kmer(io.StringIO(distances)),
    ):
        with pytest.raises(InputError, match="distances are not rates"):
            attempt()


def test_one_table_of_rates_may_be_wide_or_long():
    wide = table("kmer,T,G,C,A", MOTIFS, *RATES.T[::-1])
    np.testing.assert_allclose(read_kmer(io.StringIO(wide)).rates, EXPECTED)
    changes = [(m, b) for m in MOTIFS for b in "ACGT" if b != m[1]]
    old, bases = zip(*changes, strict=True)
    motifs = [m[0] + b + m[2] for m, b in changes]
    rates = RATES[RATES > 0]
    for long in (
        table("context,ref,alt,rate", old, [motif[1] for motif in old], bases, rates),
        table("to,from,rate", motifs, old, rates),
    ):
        model = read_kmer(io.StringIO(long), normalize=False)
        np.testing.assert_allclose(model.rates.reshape(64, 4), RATES)


def test_a_table_of_pyrimidines_holds_for_both_strands():
    kept = [index for index, motif in enumerate(MOTIFS) if motif[1] in "CT"]
    text = table("kmer,A,C,G,T", np.array(MOTIFS)[kept], *RATES[kept].T)
    rates = read_kmer(io.StringIO(text), normalize=False).rates
    np.testing.assert_allclose(rates.reshape(64, 4)[kept], RATES[kept])
    np.testing.assert_allclose(rates, np.flip(rates).transpose(2, 1, 0, 3))


def with_first_row(text, row):
    header, _, *rest = text.splitlines()
    return "\n".join([header, row, *rest])


@pytest.mark.parametrize(
    ("mutability", "substitution", "cause"),
    [
        (SUBSTITUTION, MUTABILITY, "mutability table first"),
        (MUTABILITY, MUTABILITY, "one column each for A, C, G and T"),
        (with_first_row(MUTABILITY, ""), SUBSTITUTION, "lacks 1 of the 64 3-mers, such as TTT"),
        (with_first_row(MUTABILITY, "TTT,NA,NA"), SUBSTITUTION, "no mutability for TTT"),
        (with_first_row(MUTABILITY, "TTT,about 1,"), SUBSTITUTION, "line 2: TTT has 'about 1'"),
        (with_first_row(MUTABILITY, "TTT,-1,1"), SUBSTITUTION, "0 or more"),
        (with_first_row(MUTABILITY, 'TTT,"1,234",1'), SUBSTITUTION, "points and commas"),
        (MUTABILITY + "\nAAA,9,9", SUBSTITUTION, "AAA stands twice"),
        (MUTABILITY + "\nAAA,0,5,0,5", SUBSTITUTION, "5 cells for 3 columns"),
        (MUTABILITY.replace("Mutability", "value1"), SUBSTITUTION, "2 columns that could"),
        (MUTABILITY, with_first_row(SUBSTITUTION, "typo,0,1,0,0"), "such as AAA"),
        (MUTABILITY, with_first_row(SUBSTITUTION, "AAA,0,1,1,0"), "sum to 2"),
        (MUTABILITY, with_first_row(SUBSTITUTION, "AAA,0,1,,0"), "no value for AAA to G"),
        (MUTABILITY, SUBSTITUTION.replace("A,C,G,T", "T,G,C,A"), "its own middle base"),
        (table("motif,x", MOTIFS, 0 * TOTALS), SUBSTITUTION, "only zeros"),
        ("motif,x\nAAAAAAAAAAA,1", SUBSTITUTION, "above the limit of 9.*GiB"),
        (">a\nACGT\n", SUBSTITUTION, "no rate table"),
    ],
    ids=range(17),
)
def test_faults_are_refused_with_the_cause(mutability, substitution, cause):
    with pytest.raises(InputError, match=cause):
        read(mutability, substitution)


@pytest.mark.parametrize("name", ["HH_S5F", "HKL_S5F", "mk_rs5nf"])
def test_published_models_load_without_importing_their_package(name):
    rates = named_s5f(name).rates
    assert rates.shape == (4,) * 6
    assert rates.sum() == pytest.approx(1024)
    assert "pyshazam" not in sys.modules


def test_a_published_model_names_its_extra(monkeypatch):
    with pytest.raises(InputError, match="choose HH_S5F"):
        named_s5f("S5F")
    monkeypatch.setitem(sys.modules, "pyshazam", None)
    with pytest.raises(InputError, match=r"jaxsmc\[s5f\]"):
        named_s5f()
