"""Each command's rows, against the exact solver. One model and small pairs share compilations."""

import io
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxsmc
from jaxsmc import exact_log_likelihood, models
from jaxsmc.io import read_pairs

MODEL = "--model cpg --strength 5"
X, Y = "ACGTCA", "ATGTCA"
PAIR = f">old\nA-{X[1:]}\n>young\nAC{Y[1:]}\n"
TABLE = f"id,parent,child,length\na,{X},{Y},0.1\nb,{X},AT,0.1\nc,{X},ACGTCJ,0.1\nd,{X},{Y},0.12\n"


def exact(time):
    return float(exact_log_likelihood(models.cpg(5), X, Y, time))


def assert_right(row):
    error = float(row["log_likelihood"]) - exact(float(row["time"]))
    assert row["status"] == "ok"
    assert abs(error) < 4 * float(row["standard_error"]) + 0.01 < 0.3


def test_loglik_reports_the_likelihood_and_the_columns(command):
    done = command(f"loglik pair --time 0.1 {MODEL}", pair=PAIR)
    [row] = done.rows
    assert (done.status, done.err) == (0, "Note: pair: the ancestor is 'old'.\n")
    assert (row["id"], row["dropped"], row["masked"], row["summed"]) == ("young", "1", "0", "0")
    assert_right(row)


def test_bad_rows_are_marked_and_spare_the_rest(command):
    done = command(f"loglik table --time-column length {MODEL}", table=TABLE)
    first, short, foreign, last = done.rows
    assert done.status == 1
    assert "2 of 4 pairs failed; the first was 'b': Unequal" in done.err
    assert (short["time"], short["log_likelihood"]) == ("0.1", "")
    assert "'J' at position 6" in foreign["status"]
    assert last["time"] == "0.12"
    assert_right(first)
    assert_right(last)


def test_a_result_follows_from_the_seed_and_the_pair(command, monkeypatch):
    line = f"--time 0.1 {MODEL} --method smc --seed"
    among = command(f"loglik table {line} 3", table=TABLE).rows[-1]
    monkeypatch.setattr("sys.stdin", io.StringIO(f">old\n{X}\n>d\n{Y}\n"))
    assert command(f"loglik - {line} 3").rows == [among]
    assert command(f"loglik table {line} 4").rows[-1] != among


def test_scan_has_a_row_for_each_time(command):
    rows = command(f"scan pair --times 0.08:0.12:3 {MODEL}", pair=PAIR).rows
    assert [row["time"] for row in rows] == ["0.08", "0.1", "0.12"]
    for row in rows:
        assert_right(row)


def test_plot_saves_the_figure_of_the_result_and_replaces_no_file(command, monkeypatch, tmp_path):
    drawn = []
    plots = SimpleNamespace(curve=lambda result: drawn.append(result) or Figure())
    monkeypatch.setitem(vars(jaxsmc), "plots", plots)
    line = f"scan pair --times 0.08,0.12 {MODEL} --plot curve.svg"
    assert command(line, pair=PAIR).status == 0
    assert "<svg" in (tmp_path / "curve.svg").read_text()
    assert "curve.svg exists" in command(line).err
    assert [result.times.tolist() for result in drawn] == [[0.08, 0.12]]


def test_fit_finds_the_maximum_and_scan_surrounds_it(command):
    [row] = command(f"fit pair {MODEL}", pair=PAIR).rows
    low, time, high = (float(row[name]) for name in ("time_low", "time", "time_high"))
    assert low < time < high
    assert exact(time) > max(map(exact, np.geomspace(0.03, 0.3, 7))) - 0.02
    assert_right(row)
    grid = [float(row["time"]) for row in command(f"scan pair {MODEL}").rows]
    assert (grid[0], grid[-1]) == pytest.approx((time / 2, 2 * time))


def test_paths_lead_from_the_ancestor_to_the_descendant(command):
    histories = {}
    for row in command(f"paths pair --time 0.1 --num-paths 20 {MODEL}", pair=PAIR).rows:
        histories.setdefault(row["particle"], []).append(row)
    assert len(histories) == 20
    for events in histories.values():
        letters = dict(enumerate(f"A-{X[1:]}", 1))
        for event in sorted(events, key=lambda event: float(event["time"])):
            assert letters[int(event["column"])] == event["from"]
            letters[int(event["column"])] = event["to"]
        assert "".join(letters.values()) == f"A-{Y[1:]}"


def test_a_pair_without_events_still_has_a_row(command):
    [row] = command(f"paths same --time 0 {MODEL}", same=f">a\n{X}\n>b\n{X}\n").rows
    assert (row["id"], row["column"], row["total_time"], row["status"]) == ("b", "", "0", "ok")


def test_diagnose_gives_a_row_even_to_a_bad_pair(command):
    bad, good = command(
        f"diagnose table --time 0.1 {MODEL} --descendant b --descendant d", table=TABLE
    ).rows
    assert bad["status"].startswith("Unequal")
    assert good["status"] == "ok"
    assert (good["num_mutations"], bad["num_mutations"]) == ("1", "")
    assert good["agreement"] == "agree"
    for method in ("windows", "smc"):
        miss = float(good[f"{method}_log_likelihood"]) - exact(0.1)
        assert abs(miss) < 4 * float(good[f"{method}_error"]) < 0.2


def test_sites_add_up_and_have_their_places_in_the_genome(command, tmp_path):
    maf = f"##maf\na\ns old.7 40 6 + 99 AC-{X[2:]}\ns young.2 0 7 + 99 ATT{Y[2:]}\n"
    rows = command(f"sites maf --time 0.1 {MODEL} --plot sites.png", maf=maf).rows
    assert [row["column"] for row in rows] == list("124567")
    assert [(row["source"], int(row["position"])) for row in rows] == [
        ("old.7", at) for at in range(41, 47)
    ]
    assert sum(float(row["share"]) for row in rows) == pytest.approx(exact(0.1), abs=0.005)
    assert [round(float(row["substitutions"])) for row in rows] == [0, 1, 0, 0, 0, 0]
    assert (tmp_path / "sites.png").stat().st_size


def test_simulated_pairs_differ_and_can_be_read_back(command):
    germlines = f">first\n{X * 5}\n>second\n{X * 5}\n"
    line = f"simulate germlines --time 0.5 --replicates 2 {MODEL}"
    pairs = list(read_pairs(io.StringIO(command(line, germlines=germlines).out)))
    assert [pair.id for pair in pairs] == ["first_1", "first_2", "second_1", "second_2"]
    assert {pair.x for pair in pairs} == {X * 5}
    assert len({pair.y for pair in pairs}) == 4
    fasta = command(f"{line} --ancestor second --format fasta").out
    again = read_pairs(io.StringIO(fasta), ancestor="second")
    assert [pair[:3] for pair in again] == [pair[:3] for pair in pairs[2:]]


def test_the_example_is_the_paper_s_islands(command):
    [row] = command("loglik --example").rows
    assert float(row["log_likelihood"]) == pytest.approx(-213.6275, abs=0.2)
