import csv
from pathlib import Path

import jax
import numpy as np
import pytest
from plain import FREQUENCIES, cpg_model

from jaxsmc import io, models, trees

ROWS = {"g": "ACG", "a": "ATG", "b": "ATA", "c": "ACG"}
FILES = {
    "rows.fa": "".join(f">{name}\n{row}\n" for name, row in ROWS.items()),
    "one.nwk": "(g:0.1,(a:0.1,b:0.2):0.1,c:0.1);",
    "three.nwk": "(g,(a,c),b);\n(g,(a,b),c);\n(g,(a,b),x);\n(g,c,(b,a));\n",
}
TREE = "tree rows.fa --model cpg --strength 6 --kappa 2 --method exact"
MODEL = models.cpg(6, models.hky(2, [0.25] * 4))
EVERYTHING = (
    f"{TREE} --tree three.nwk --root g --fit -o rows.tsv --output-tree fit.nwk --ancestors up.fa "
    "--ancestors up.state --parent-child pairs.csv --ranking rank.tsv"
)
WRITTEN = ("rows.tsv", "fit.nwk", "up.fa", "up.state", "pairs.csv", "rank.tsv")
# Long enough for windows to leave terms out, and short enough for the exact solver.
LONGER_ROWS = {"g": "ACGTC", "a": "ATGCC", "b": "ATATC", "c": "ACGTT"}
LONGER_FILES = FILES | {
    "rows.fa": "".join(f">{name}\n{row}\n" for name, row in LONGER_ROWS.items())
}
BY_DEFAULT = (
    "tree rows.fa --tree one.nwk --rooted --model cpg --strength 6 --kappa 2.5 "
    f"--frequencies {','.join(map(str, FREQUENCIES))}"
)


def table(name, delimiter="\t"):
    lines = [line for line in Path(name).read_text().splitlines() if line[0] != "#"]
    return list(csv.DictReader(lines, delimiter=delimiter))


def test_a_tree_has_the_library_s_value_and_ancestors(command):
    done = command(f"{TREE} --tree one.nwk --root g --ancestors up.state --plot up.png", **FILES)
    tree = io.read_tree("one.nwk", root="g")
    found = trees.ancestors(jax.random.key(0), MODEL, tree, ROWS, method="exact")
    [row] = done.rows
    assert (done.status, row["id"], row["status"]) == (0, "1", "ok")
    assert float(row["log_likelihood"]) == pytest.approx(found.log_likelihood)
    written = [[float(row[f"p_{base}"]) for base in "ACGT"] for row in table("up.state")]
    np.testing.assert_allclose(written, found.probabilities[:3].reshape(-1, 4), atol=1e-5)
    assert Path("up.png").stat().st_size and not list(Path().glob("*.jsonl"))


def assert_windows_gave(done, exact):
    [row] = done.rows
    assert (done.status, row["method"], row["status"]) == (0, "windows", "ok")
    assert abs(float(row["log_likelihood"]) - exact) < 2 * float(row["standard_error"]) < 0.1


def test_by_default_windows_give_the_exact_value(command):
    done = command(BY_DEFAULT, **LONGER_FILES)
    tree = f"[&R] {FILES['one.nwk']}"
    assert_windows_gave(done, trees.exact_log_likelihood(cpg_model(), tree, LONGER_ROWS))


@pytest.mark.statistical
def test_by_default_windows_give_the_exact_ancestors(command):
    done = command(f"{BY_DEFAULT} --ancestors up.state", **LONGER_FILES)
    tree = f"[&R] {FILES['one.nwk']}"
    exact = trees.ancestors(jax.random.key(0), cpg_model(), tree, LONGER_ROWS, method="exact")
    assert_windows_gave(done, exact.log_likelihood)
    written = [[float(row[f"p_{base}"]) for base in "ACGT"] for row in table("up.state")]
    wanted = exact.probabilities[~exact.tree.is_tip].reshape(-1, 4)
    np.testing.assert_allclose(written, wanted, atol=0.01)


@pytest.mark.statistical
def test_by_default_windows_fit_the_exact_lengths(command):
    line = BY_DEFAULT.replace("--rooted", "--root g")
    done = command(f"{line} --fit --output-tree fit.nwk", **LONGER_FILES)
    fitted = io.read_tree("fit.nwk")
    assert_windows_gave(done, trees.exact_log_likelihood(cpg_model(), fitted, LONGER_ROWS))
    best = trees.fit(jax.random.key(0), cpg_model(), fitted, LONGER_ROWS, method="exact")
    assert float(done.rows[0]["log_likelihood"]) == pytest.approx(best.log_likelihood, abs=0.02)
    assert float(done.rows[0]["tree_length"]) == pytest.approx(best.tree.lengths.sum(), rel=0.05)


@pytest.mark.statistical
def test_a_check_adds_both_solvers_values_after_the_other_columns(command):
    [plain] = command(BY_DEFAULT, **LONGER_FILES).rows
    done = command(f"{BY_DEFAULT} --check")
    [row] = done.rows
    assert list(row.items())[: len(plain)] == list(plain.items())
    assert (done.status, row["agreement"]) == (0, "agree")
    exact = trees.exact_log_likelihood(cpg_model(), f"[&R] {FILES['one.nwk']}", LONGER_ROWS)
    assert abs(float(row["smc_log_likelihood"]) - exact) < 4 * float(row["smc_error"]) <= 0.2


@pytest.mark.parametrize("slipped", "ag")
def test_a_sequence_that_lacks_a_base_is_named(command, slipped):
    whole = "".join(np.random.default_rng(0).choice(list("ACGT"), 90))
    rows = dict.fromkeys("gabc", whole) | {slipped: f"{whole[:50]}{whole[51:]}N"}
    files = FILES | {"rows.fa": "".join(f">{name}\n{row}\n" for name, row in rows.items())}
    line = "tree rows.fa --tree one.nwk --root g --model jc69"
    done = command(line, **files)
    assert done.status == 1
    assert f"{slipped} looks unaligned: near column 5" in done.rows[0]["status"]
    assert command(f"{line} --no-screen").rows[0]["status"] == "ok"


def test_a_hidden_root_stays_the_root_in_the_tree_that_is_written(command):
    first = command(f"{TREE} --tree one.nwk --rooted --output-tree again.nwk", **FILES)
    assert first.status == 0 and command(f"{TREE} --tree again.nwk").rows == first.rows


def test_trees_are_fitted_and_ranked_and_a_bad_one_spares_the_rest(command):
    done = command(EVERYTHING, **FILES)
    assert done.status == 1 and "is the best of 3" in done.err
    assert "the tip 'x'" in table("rows.tsv")[2]["status"]
    ranking = {row["id"]: row["exceeds_error"] for row in table("rank.tsv")}
    assert ranking == {"2": "False", "4": "False", "1": "True"}
    fitted = io.read_trees("fit.nwk")[1]
    assert io.read_alignment("up.fa").sequences["2/Node2"] == "ATG"
    family = io.read_families("pairs.csv")[1]
    assert (family.tree.names, family.sequences) == (fitted.names, ROWS)
    np.testing.assert_allclose(family.tree.lengths, fitted.lengths)
    pairs = [
        (pair.x, pair.y) for pair in io.read_pairs("pairs.csv", id_column=["family", "child_name"])
    ]
    assert len(pairs) == 15 and ("ATG", "ATA") in pairs


@pytest.mark.parametrize("cut", ["rows.tsv", "up.state"])
def test_every_file_is_completed_after_a_stop(command, cut):
    command(EVERYTHING, **FILES)
    whole = [Path(name).read_bytes() for name in WRITTEN]
    Path(cut).write_bytes(Path(cut).read_bytes()[: Path(cut).stat().st_size // 3])
    Path("rank.tsv").unlink()
    assert command(f"{EVERYTHING} --resume").status == 1
    assert [Path(name).read_bytes() for name in WRITTEN] == whole
    assert "settings have changed" in command(f"{EVERYTHING} --resume --tolerance 0.1").err


@pytest.mark.parametrize(
    ("options", "status", "message"),
    [
        ("--tree one.nwk", 1, "unrooted"),
        ("--tree one.nwk --root G", 1, "no node 'G'"),
        ("--tree three.nwk --root g", 1, "--fit"),
        ("--tree three.nwk --plot up.png", 2, "one tree"),
        ("--tree one.nwk --output-tree one.nwk --overwrite", 2, "also an input"),
        ("--tree one.nwk --output-tree three.nwk", 2, "exists"),
        ("--tree one.nwk --ancestors x --ranking x", 2, "same file"),
        ("", 2, "--tree FILE"),
    ],
)
def test_a_refusal_names_the_remedy_and_loses_nothing(command, options, status, message):
    done = command(f"{TREE} {options}", **FILES)
    assert done.status == status and message in done.err
    assert all(Path(name).read_text() == text for name, text in FILES.items())
