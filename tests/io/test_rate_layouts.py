"""Published layouts of rates, each against its plain twin, and tables that only look like rates."""

import io
import itertools

import numpy as np
import pytest
from reading import reverse_complement, text_of

from jaxsmc import InputError
from jaxsmc.io import read_kmer

MOTIFS = ["".join(bases) for bases in itertools.product("ACGT", repeat=3)]
CHANGES = [(m, base) for m in MOTIFS for base in "ACGT" if base != m[1]]
_DRAWN = dict(zip(CHANGES, np.random.default_rng(2).integers(1, 99, 192).tolist(), strict=True))
# The same on both strands, and different from its reverse.
RATES = {
    (m, base): _DRAWN[
        (m, base) if m[1] in "CT" else (reverse_complement(m), reverse_complement(base))
    ]
    for m, base in CHANGES
}
EXPECTED = np.array([[RATES.get((m, base), 0) for base in "ACGT"] for m in MOTIFS])


def rates(text, **options):
    return read_kmer(io.StringIO(text), **{"normalize": False} | options).rates.reshape(-1, 4)


def long(header, row, middles="ACGT"):
    rows = (
        row.format(old=m, new=m[0] + b + m[2], l=m[0], m=m[1], r=m[2], b=b, rate=RATES[m, b])
        for m, b in CHANGES
        if m[1] in middles
    )
    return "\n".join([header, *rows])


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("alt_context,ref_context,rate", "{new},{old},{rate}"),
        ("Derived,Ancestral,rate", "{new},{old},{rate}"),
        ("mutantKmer,kmer,rate", "{new},{old},{rate}"),
        ("alt,ref,context,mu", "{b},{m},{old},{rate}"),
        ("alt_context,ref,rate", "{new},{m},{rate}"),
        ("left,right,context,base,rate", "{l},{r},{old},{b},{rate}"),
        ("", "{old},{b},{rate}"),
        ("type,rate", "{l}[{m}>{b}]{r},{rate}"),
        ("type,mutation_rate", "{old}->{new},{rate}"),
        ("Mutation type,Trinucleotide,rate", "{m}>{b},{old},{rate}"),
    ],
)
def test_headings_say_which_way_a_change_goes(header, row):
    np.testing.assert_array_equal(rates(long(header, row)), EXPECTED)
    if "alt_context,ref," not in header:
        np.testing.assert_array_equal(rates(long(header, row, "CT")), EXPECTED)


def test_published_layouts_equal_their_plain_twin():
    plain = rates(text_of("rates_plain.tsv"))
    assert plain[MOTIFS.index("ACG")].tolist() == [1, 0, 1, 40]
    np.testing.assert_array_equal(rates(text_of("rates_alt_first.tsv")), plain)
    np.testing.assert_allclose(rates(text_of("rates_by_class.tsv")) * 1000, plain)


def test_classes_of_change_hold_for_both_strands():
    classes = ["AT_CG", "AT_GC", "AT_TA", "GC_AT", "GC_CG", "GC_TA"]
    lines = ["\t".join(["Sequence", *classes])]
    for m in (motif for motif in MOTIFS if motif[1] in "AC"):
        cells = [RATES.get((m, c[3 + c.index(m[1])])) if m[1] in c[:2] else "NA" for c in classes]
        lines.append("\t".join([f"{m}({reverse_complement(m)})", *map(str, cells)]))
    np.testing.assert_array_equal(rates("\n".join(lines)), EXPECTED)


def test_a_targeting_matrix_has_a_column_for_each_motif():
    text = text_of("rates_targeting.csv")
    header, *rows = (line.replace('"', "").split(",") for line in text.splitlines())
    expected = [[row[header.index(m)].replace("NA", "0") for row in rows[:4]] for m in MOTIFS]
    mirrored = "\n".join(",".join(line.split(",")[::-1]) for line in text.splitlines())
    for form in (text, text.replace(",NA", ",0"), mirrored):
        np.testing.assert_array_equal(rates(form), np.array(expected, float))


def test_options_choose_the_column_and_the_rows():
    text, cpg = text_of("rates_methylation.tsv"), MOTIFS.index("ACG")
    for level, rate in enumerate([40, 80, 120]):
        found = rates(text, column="mu", rows={"methylation_level": level})
        np.testing.assert_allclose(found[cpg] * 1e9, [1, 0, 1, rate])
    two = long("from,to,rate,mine", "{old},{b},1,{rate}")
    np.testing.assert_array_equal(rates(two, column="Mine"), EXPECTED)


def test_a_signature_is_divided_by_the_sites_of_both_strands():
    counts = dict(zip(MOTIFS, range(100, 164), strict=True))
    sites = {m: counts[m] + counts[reverse_complement(m)] for m in MOTIFS if m[1] in "CT"}
    mutations = {(m, b): RATES[m, b] * sites[m] for m, b in CHANGES if m in sites}
    total = sum(mutations.values())
    signature = "Type\tSBS1\tSBS2\n" + "".join(
        f"{m[0]}[{m[1]}>{b}]{m[2]}\t0.5\t{count / total}\n" for (m, b), count in mutations.items()
    )
    for table in (counts, sites):
        file = io.StringIO("".join(f"{motif}\t{count}\n" for motif, count in table.items()))
        np.testing.assert_allclose(rates(signature, column="SBS2", counts=file) * total, EXPECTED)


def test_a_symmetric_matrix_alone_is_not_taken_for_distances():
    text = ",A,C,G,T\nA,0,1,2,1\nC,1,0,1,2\nG,2,1,0,1\nT,1,2,1,0"
    assert rates(text)[0].tolist() == [0, 1, 2, 1]


PLAIN = long("from,to,rate", "{old},{b},{rate}")


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        (long("kmer1,kmer2,rate", "{new},{old},{rate}"), {}, "does not say which column"),
        (long("", "{old},{new},{rate}"), {}, "does not say which column"),
        (long("ref,from,rate", "{old},{new},{rate}"), {}, "does not say which column"),
        ("to,A,C,G,T\nA,0,1,2,1\nC,1,0,1,2\nG,3,1,0,1\nT,1,2,1,0", {}, "results of changes"),
        (text_of("rates_distances.tsv"), {}, "distances are not rates"),
        (text_of("rates_methylation.tsv"), {}, "line 23.*--rate-rows methylation_level="),
        (text_of("rates_methylation.tsv"), {"rows": {"methylation_level": 3}}, "are 0, 1, 2"),
        (long("from,to,a1,a2", "{old},{b},1,2"), {}, "--rate-column"),
        (text_of("rates_signature.tsv"), {}, "shares.*trinucleotide counts"),
        (text_of("rates_signature.tsv"), {"counts": io.StringIO("ACA,5")}, "above 0 for ACC"),
        (text_of("rates_typo.tsv"), {}, "line 2, 'ACA. A 1'"),
        (PLAIN.replace("CCA,G", "CC,G"), {}, "line 63"),
        (PLAIN.replace("AAA,C,", "AAA,C,about "), {}, "line 2"),
        (text_of("rates_by_class.tsv").replace("0.004", "NA", 1), {}, "AAA to G.*line 2"),
        (text_of("rates_signature.tsv"), {"counts": io.StringIO("ACA\t1,234")}, "separators"),
        (PLAIN.replace("CCA,G", "CCA,Q"), {}, "line 63"),
        (
            text_of("rates_by_class.tsv").replace("0\t0\t0\n", "0\t0\t1\n"),
            {},
            "no change of its middle",
        ),
    ],
    ids=range(17),
)
def test_what_cannot_be_told_is_refused(text, options, cause):
    with pytest.raises(InputError, match=cause):
        rates(text, **options)
