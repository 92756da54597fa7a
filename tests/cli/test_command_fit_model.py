import csv
from pathlib import Path

import numpy as np
import pytest

from jaxsmc.io import read_model, read_s5f
from jaxsmc.models.neighbours import as_kmer

X = "ACGTTCGAAGCTTACATG" * 4
YS = [X.replace("CGT", "TGT", 2).replace("AGC", "ATC", 1), X.replace("CGA", "CAA", 3)[:-1] + "A"]
TABLE = "id\tx\ty\tt\n" + "".join(f"p{k}\t{X}\t{y}\t0.05\n" for k, y in enumerate(YS))


def test_a_fitted_model_is_kept_and_gives_its_likelihood_again(command):
    outputs = (
        "--output-model m.json --output-times t.tsv --output-mutability a --output-substitution b"
    )
    fit = command(f"fit-model in --model cpg --free strength,kappa {outputs}", **{"in": TABLE})
    assert fit.status == 0, fit.err
    assert [row["parameter"] for row in fit.rows] == ["strength", "base.kappa"]
    model = read_model("m.json")
    assert float(fit.rows[0]["value"]) == pytest.approx(model.strength)
    again = command("fit in --model-file m.json").rows
    total = sum(float(row["log_likelihood"]) for row in again)
    assert total == pytest.approx(float(fit.rows[0]["log_likelihood"]), abs=0.02)
    times = csv.DictReader(Path("t.tsv").read_text().splitlines(), delimiter="\t")
    np.testing.assert_allclose(*([float(r["time"]) for r in rows] for rows in (times, again)), 0.01)
    rates = as_kmer(model, 5).rates
    np.testing.assert_allclose(read_s5f("a", "b").rates, rates / rates.sum(-1).mean(), 1e-6)


def test_a_bad_row_is_left_out_and_named(command):
    line = "fit-model in --model cpg --time-column t --output-times t.tsv --overwrite"
    whole = command(line, **{"in": TABLE})
    fit = command(line, **{"in": TABLE + f"short\t{X}\tACG\t0.05\n"})
    assert (whole.status, fit.status, fit.rows) == (0, 1, whole.rows)
    assert "'short' is left out" in fit.err
    assert Path("t.tsv").read_text().splitlines()[-1].startswith("short\t\t")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--model cpg --output-model old", "add --overwrite"),
        ("--model cpg --output-model in --overwrite", "also an input"),
        ("--model cpg --free lambda", "no parameter 'lambda'"),
        ("--model cpg --kmer 4", "odd k"),
        ("--model cpg --output-mutability a", "Give both"),
        ("--model codon --output-mutability a --output-substitution b", "adjacent bases"),
        ("--model-file old --kappa 2", "leave out --kappa"),
        ("--model-file old", "no model file"),
    ],
)
def test_what_cannot_work_is_refused_before_anything_is_written(command, options, message):
    finished = command(f"fit-model in {options}", **{"in": TABLE, "old": "kept"})
    assert finished.status == 2 and message in finished.err
    assert {path.name: path.read_text() for path in Path().iterdir()} == {
        "in": TABLE,
        "old": "kept",
    }
