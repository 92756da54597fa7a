import csv
import dataclasses
import io
import json
import pickle

import jax
import numpy as np
import pytest
from fuzzing import fuzz

from jaxsmc import InputError, models
from jaxsmc.io import read_model, read_s5f, write_model, write_s5f

RANDOM = np.random.default_rng(0)
HKY = models.hky(3.1, [0.1, 0.2, 0.3, 0.4])
CODON = models.goldman_yang(2.5, 0.3, RANDOM.dirichlet(np.ones(60)), genetic_code=2)
ENERGIES = RANDOM.normal(size=(20, 20))
SMALL = [
    models.jc69(0.7),
    HKY,
    models.cpg(1 / 3, models.gtr([1, 2, 3, 4, 5, 6], [0.4, 0.3, 0.2, 0.1])),
    models.independent(RANDOM.random((3, 2, 2)), "RY"),
    models.independent(RANDOM.random((2, 2)), ["AAA", "AAC"]),
    models.kmer(RANDOM.random((4, 4))),
    models.hot_spots(4, 3, 0.1, 1.5),
    models.goldman_yang(2, 0.5, [0.1, 0.2, 0.3, 0.4]),
    models.by_chain([models.cpg(2), models.cpg(5, HKY)], "AC-G|TT"),
]
LARGE = [
    models.kmer(RANDOM.random((4,) * 6)),
    models.structure(CODON, [(2, 0), (1, 2)], ENERGIES[:4], ENERGIES + ENERGIES.T, -0.5, 0.1),
    models.structure(CODON, [], ENERGIES[:2], ENERGIES + ENERGIES.T, 0.5, 0.1),
]


def text_of(model, **options):
    write_model(model, stream := io.StringIO(), **options)
    return stream.getvalue()


@pytest.mark.parametrize("model", SMALL + LARGE, ids=lambda model: type(model).__name__)
def test_every_built_in_model_comes_back_with_every_digit(model, tmp_path):
    write_model(model, tmp_path / "model.json.gz", notes={"error": np.array([0.1, np.inf])})
    back = read_model(tmp_path / "model.json.gz")
    assert jax.tree.structure(back) == jax.tree.structure(model)
    assert all(map(np.array_equal, jax.tree.leaves(back), jax.tree.leaves(model)))
    assert len(repr(model)) < 450


def test_the_file_is_strict_json_with_a_line_for_each_kmer():
    text = text_of(LARGE[0], notes={"error": np.inf})
    assert json.loads(text, parse_constant=pytest.fail)["notes"] == {"error": None}
    assert f'"ACGTA": {LARGE[0].rates[0, 1, 2, 3, 0].tolist()},\n' in text


def test_a_trained_model_is_kept_although_its_frequencies_have_drifted():
    drifted = jax.tree.map(lambda leaf: np.float32(2) * leaf.astype(np.float32), HKY)
    back = read_model(io.StringIO(text_of(drifted)))
    np.testing.assert_allclose(back.frequencies, HKY.frequencies, rtol=1e-6)


def test_what_cannot_be_written_leaves_the_old_file(tmp_path):
    path = tmp_path / "model.json"
    path.write_text("old")
    custom = models.custom(HKY, [[1], [0]], lambda *_: np.zeros(4))
    with pytest.raises(InputError, match="holds no code"):
        write_model(custom, path)
    with pytest.raises(InputError, match="kappa"):
        write_model(dataclasses.replace(HKY, kappa=np.nan), path)
    with pytest.raises(InputError, match="Cannot write"):
        write_model(HKY, tmp_path / "missing" / "model.json")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("number", "old", "new", "message"),
    [
        (1, '"version": 1', '"version": 2', "upgrade jaxsmc"),
        (1, '"hky"', '"os.system"', "one of jc69"),
        (1, '"kappa"', '"kapa"', "no use for 'kapa'"),
        (1, "3.1", '"3.1"', "model.kappa has"),
        (1, "3.1", "NaN", "finite number"),
        (1, "3.1", "true", "finite number"),
        (1, "3.1", "-3.1", "not negative"),
        (1, "3.1", "3,1", "line 6"),
        (1, "3.1", '3.1, "kappa": 2', "stands twice"),
        (1, "3.1", "[" * 100_000, "endless"),
        (6, '"wa": 3.0,', "", "lacks 'wa'"),
        (5, '"G"', '"N"', "no 1-mer"),
        (5, "[0.0,", "[0.5,", "own middle base"),
        (8, "[3, 2]", "[3, 2000000000]", "number of sites"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_fault_is_named(number, old, new, message):
    with pytest.raises(InputError, match=message):
        read_model(io.StringIO(text_of(SMALL[number]).replace(old, new)))


@pytest.mark.parametrize("data", [pickle.dumps(HKY), b"kmer A C G T\nC 1 0 1 6\n", b"", b"{}"])
def test_other_files_are_refused(data):
    with pytest.raises(InputError, match=r"no model file|not a text file"):
        read_model(io.BytesIO(data))


def test_damaged_text_gives_a_model_or_a_clear_error():
    texts = list(map(text_of, SMALL))
    assert 0 < fuzz(texts, lambda text, _: read_model(io.StringIO(text)), 3000) < 1500


def test_any_value_in_any_place_gives_a_model_or_a_clear_error():
    strangers = [None, "A", -1, 0, 10**400, 2.5, [], [[]], [1, [2]], {}, {"A": 1}, [{}], ["A", 1]]
    for model in SMALL + LARGE[1:2]:
        document, refused = json.loads(text_of(model)), 0
        for name in document["model"]:
            for stranger in strangers:
                changed = document | {"model": document["model"] | {name: stranger}}
                try:
                    assert isinstance(read_model(io.StringIO(json.dumps(changed))), models.Model)
                except InputError:
                    refused += 1
        assert refused > len(strangers)


@pytest.mark.parametrize(("tool", "delimiter"), [("gctree", " "), ("shazam", ",")])
def test_s5f_tables_have_the_tools_layout_and_are_read_back(tool, delimiter, tmp_path):
    rates = LARGE[0].rates.copy()
    rates[0, 1, 2, 3, 0] = 0
    paths = tmp_path / "mutability.csv", tmp_path / "substitution.csv"
    write_s5f(models.kmer(rates), *paths, tool=tool)
    totals, shares = (
        list(csv.reader(path.read_text().splitlines(), delimiter=delimiter)) for path in paths
    )
    assert (totals[0], shares[0]) == (["Fivemer", "Mutability"], ["Fivemer", *"ACGT"])
    assert totals[2] == ["AAAAC", repr(float(rates[0, 0, 0, 0, 1].sum()))]
    assert all(abs(sum(map(float, row[1:])) - 1) < 1e-12 for row in shares[1:])
    np.testing.assert_allclose(read_s5f(*paths).rates, rates / rates.sum(-1).mean(), rtol=1e-12)


def test_a_narrower_context_is_written_as_fivemers():
    tables = io.StringIO(), io.StringIO()
    write_s5f(models.cpg(10, HKY), *tables)
    totals = dict(line.split() for line in tables[0].getvalue().splitlines())
    assert float(totals["TACGA"]) == pytest.approx(10 * float(totals["TACAG"]))
    with pytest.raises(InputError, match="adjacent bases"):
        write_s5f(CODON, *tables)
