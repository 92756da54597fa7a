"""The options that choose what is read and how, and what a run says of its choices."""

import csv
import io
from pathlib import Path

import numpy as np
import pytest

import jaxsmc
from jaxsmc.cli.formats import Delimited
from jaxsmc.inference.queries import (
    pair_query,
)

INPUTS = Path(__file__).parents[1] / "io" / "inputs"
# At T = 0 no solver runs, and yet every row is read and checked.
QUICK = "--time 0 --model jc69"


@pytest.fixture
def run(command):
    """Run a command on the made-up files, which it finds by their names."""

    def with_files(line):
        names = [word for word in line.split() if (INPUTS / word).is_file()]
        return command(line, **{name: (INPUTS / name).read_text() for name in names})

    return with_files


@pytest.fixture
def scored(monkeypatch):
    """The model and the letters of each pair that reaches the solver."""
    problems = []

    def watch(context, model, x, y, *rest):
        problems.append((model, x, y))
        return pair_query(context, jaxsmc.models.jc69(), "A", "A", *rest)

    monkeypatch.setattr("jaxsmc.cli.pairs.pair_query", watch)
    return problems


def test_a_run_states_its_columns_ancestor_and_table_once(run, scored):
    done = run("loglik airr_only_d_mask.tsv --time 0 --model kmer --rates rates_plain.tsv")
    columns, table = done.err.splitlines()
    assert columns.startswith("Note:") and "germline_alignment_d_mask" in columns
    assert "column 'rate' of rates_plain.tsv" in table
    assert "the ancestor is 'anc'" in run(f"loglik pair.fasta {QUICK}").err


def test_each_row_counts_its_sites_and_differences(run, scored):
    rows = run(f"loglik airr_junk_row.tsv {QUICK}").rows
    counts = [(int(row["compared"]), int(row["differences"])) for row in rows]
    assert counts == [(120, 5), (45, 27), (120, 4)]
    assert [*rows[0]].index("compared") > [*rows[0]].index("status")
    [row] = run(f"loglik pair.fasta {QUICK} --region 1-12").rows
    assert (row["compared"], row["differences"]) == ("12", "1")


def test_a_suspect_row_never_reaches_the_solver(run, scored):
    done = run(f"loglik airr_unaligned.tsv {QUICK}")
    assert [row["status"][:24] for row in done.rows[1:]] == [
        "The pair looks unaligned",
        "The pair looks reversed:",
    ]
    assert (done.status, len(scored)) == (1, 1)
    assert run(f"loglik airr_unaligned.tsv {QUICK} --no-screen").status == 0


def test_numbers_and_qualities_come_back_unchanged(run, scored):
    done = run(f"loglik airr_quality.tsv {QUICK} --keep-columns")
    given = csv.DictReader(io.StringIO((INPUTS / "airr_quality.tsv").read_text()), delimiter="\t")
    for before, after in zip(given, done.rows, strict=True):
        assert before.items() <= after.items()
        assert after["id"] == before["sequence_id"]
    layout = Delimited(["sequence_alignment", "quality", "note"], ",")
    assert layout.piece([["-A", "=I", "=I"], ["=A", "@ a", "-1+1"]], first=True) == (
        "-A,=I,'=I\n'=A,'@ a,'-1+1\n"
    )


def test_light_chains_get_a_warning_or_their_own_table(run, scored):
    line = "loglik airr_mixed_loci.tsv --time 0 --model s5f"
    assert "IGH, IGK, and all are scored under HH_S5F; --by-locus" in run(line).err
    scored.clear()
    assert "Warning" not in run(f"{line} --by-locus").err
    tables = {len(x): model.rates for model, x, _ in scored}
    for length, name in ((120, "HH_S5F"), (90, "HKL_S5F")):
        np.testing.assert_array_equal(tables[length], jaxsmc.io.named_s5f(name).rates)


def test_each_chain_of_a_cell_keeps_its_own_table(run, scored):
    run("loglik airr_mixed_loci.tsv --time 0 --model s5f --join-by cell_id --by-locus")
    [(model, x, _)] = scored
    assert (x.index("|"), model.starts(), model.num_sites) == (120, [0, 120], 210)
    for own, name in zip(model.models, ("HH_S5F", "HKL_S5F"), strict=True):
        np.testing.assert_array_equal(own.rates, jaxsmc.io.named_s5f(name).rates)


@pytest.mark.statistical
def test_a_cell_is_the_sum_of_its_chains_each_under_its_own_table(command):
    chains = [("IGK", "AGC-TA", "AACGTA", "HKL_S5F"), ("IGH", "TAGCT", "TGGTT", "HH_S5F")]
    table = "cell_id,locus,germline_alignment,sequence_alignment\n" + "".join(
        f"c,{locus},{x},{y}\n" for locus, x, y, _ in chains
    )
    line = "loglik table --time 0.3 --model s5f --join-by cell_id --by-locus --tolerance 0.01"
    [row] = command(line, table=table).rows
    expected = sum(
        jaxsmc.exact_log_likelihood(jaxsmc.io.named_s5f(name), x, y, 0.3)
        for _, x, y, name in chains
    )
    error = float(row["standard_error"])
    assert row["method"] == "windows" and error <= 0.01
    assert float(row["log_likelihood"]) == pytest.approx(expected, abs=4 * error + 1e-3)


def test_options_reach_the_readers(run, scored):
    run(f"loglik dots_identity.fasta {QUICK} --dots same")
    assert scored[-1][2] == "ATGGCATGTTTCGATGGAACTCAA"
    done = run(f"loglik repeated_ids.csv {QUICK} --id-column family --id-column child_name")
    assert [row["id"] for row in done.rows] == ["1:Node1", "2:Node1"]
    run(
        "loglik pair.fasta --time 0 --model kmer --rates rates_methylation.tsv --raw-rates "
        "--rate-column mu --rate-rows methylation_level=2"
    )
    assert scored[-1][0].rates[0, 1, 2, 3] == 120e-9


def test_one_id_column_is_recorded_as_it_always_was(run, scored):
    done = run(f"loglik repeated_ids.csv {QUICK} --id-column family --format json")
    assert done.document["settings"]["id_column"] == "family"
    assert not {"dots", "region", "join_by", "no_screen", "by_locus"} & {*done.document["settings"]}


def test_a_stop_codon_points_to_the_genetic_code(run):
    line = "simulate mitochondrial.fasta --ancestor anc --time 0 --model codon --kappa 2 --omega 1"
    assert "--genetic-code" in run(line).rows[0]["status"]
    assert run(f"{line} --genetic-code 2").rows[0]["child"] == "ATGTGAGCACTATGAGGC"


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--model s5f --by-locus", "needs a table with a locus"),
        ("--model s5f --light-s5f-name MK_RS5NF", "needs --by-locus"),
        ("--model kmer --rates rates_methylation.tsv --rate-rows 2", "methylation_level=2"),
        ("--model kmer --rates rates_signature.tsv", "--kmer-counts"),
        ("--model codon --kappa 2 --omega 1 --genetic-code 99", "no genetic code 99"),
        ("--model jc69 --region 5", "FIRST-LAST"),
    ],
)
def test_mistaken_options_are_refused(run, options, cause):
    done = run(f"loglik pair.fasta --time 0 {options}")
    assert done.status == 2
    assert cause in done.err
