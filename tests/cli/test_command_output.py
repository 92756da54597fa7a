"""Formats, files and resuming. At T = 0 simulate copies its input, so every byte is known."""

import csv
import fcntl
import json
import math
import zlib
from itertools import product
from pathlib import Path

import pytest

import jaxsmc
from jaxsmc.cli.formats import Delimited, Json

LINE = "simulate table --time 0 --model cpg --strength 5 --replicates 2"
TABLE = 'id,parent,note\na,ACGT,-1.5\nb,,"two\nlines"\nc,-CGT,=1+1\n'


def test_json_has_the_version_the_seed_and_the_settings(command):
    document = command(f"{LINE} --format json --seed 7", table=TABLE).document
    assert (document["format_version"], document["version"]) == (1, jaxsmc.__version__)
    assert (document["command"], document["seed"]) == ("simulate", 7)
    assert document["settings"].items() >= {"model": "cpg", "time": 0, "replicates": 2}.items()
    assert [row["child"] for row in document["rows"]] == ["ACGT", "ACGT", None, "-CGT", "-CGT"]


def test_numbers_that_json_lacks_stay_valid():
    row = [[-math.inf, math.nan, None]]
    layout = Json(["a", "b", "c"], {})
    text = layout.opening + layout.piece(row, first=True) + layout.closing
    assert json.loads(text) == {"rows": [{"a": "-inf", "b": None, "c": None}]}
    assert Delimited(["a", "b", "c"], "\t").piece(row, first=True) == "-inf\t\t\n"


@pytest.mark.parametrize(
    ("name", "written"),
    [
        ("=SUM(A1)", "'=SUM(A1)"),
        ("-ACGT", "'-ACGT"),
        ("+1", "'+1"),
        ("@home", "'@home"),
        ("a\tb", "a\tb"),
        ('"quoted" clône', '"quoted" clône'),
        ("two\nlines", "two\nlines"),
    ],
)
def test_a_name_stays_text(command, name, written):
    cell = name.replace('"', '""')
    done = command(LINE, table=f'id,parent\n"{cell}",ACGT\n')
    assert [row["id"] for row in done.rows] == [f"{written}_1", f"{written}_2"]


def test_the_input_table_is_written_back(command):
    command(f"{LINE} --keep-columns --output out.csv", table=TABLE)
    with open("out.csv", newline="") as stream:
        header, *rows = csv.reader(stream)
    assert header[:4] == ["id", "parent", "note", "jaxsmc_id"]
    assert [row[:3] for row in rows[1:4]] == [
        ["a", "ACGT", "-1.5"],
        ["b", "", "two\nlines"],
        ["c", "-CGT", "'=1+1"],
    ]


def test_progress_is_shown_on_request(command):
    assert "3/3" in command(f"{LINE} --progress", table=TABLE).err
    assert "3/3" not in command(LINE).err


@pytest.mark.parametrize("name", ["out.tsv", "out.json"])
def test_resuming_from_any_cut_gives_the_whole_output(command, name):
    line = f"{LINE} --keep-columns --output {name} --resume"
    output, journal = Path(name), Path(f"{name}.run.jsonl")
    command(line, table=TABLE)
    whole, entries = output.read_bytes(), journal.read_bytes()
    for size in [*range(0, len(whole), len(whole) // 12), len(whole) - 1, len(whole)]:
        output.write_bytes(whole[:size])
        assert command(line).status == 1  # The bad row counts, whichever run met it.
        assert (output.read_bytes(), journal.read_bytes()) == (whole, entries)


def test_resuming_after_a_cut_in_the_journal_repeats_no_work(command, monkeypatch):
    line = f"{LINE} --output out --resume"
    command(line, table=TABLE)
    whole = Path("out").read_text()
    entries = Path("out.run.jsonl").read_text().splitlines(keepends=True)
    Path("out").write_text(whole[: whole.index("c_1") + 2])
    Path("out.run.jsonl").write_text("".join(entries[:4]) + entries[4][:5])
    seen = []
    monkeypatch.setattr(
        "jaxsmc.cli.pairs.simulate", lambda key, model, x, time: seen.append(x) or x
    )
    command(line)
    assert (Path("out").read_text(), seen) == (whole, ["-CGT", "-CGT"])


@pytest.mark.parametrize(
    ("options", "files", "cause"),
    [
        ("", {}, "out exists; add --resume"),
        ("--resume --seed 1", {}, "seed was 0 and is now 1"),
        ("--resume --rate 1", {}, "rate was not given and is now 1.0"),
        ("--resume --format json", {}, "format was tsv"),
        ("--resume", {"table": TABLE.replace("ACGT", "ACGA")}, "the input has changed"),
        ("--resume", {"out": "my notes\n"}, "not what the first run wrote"),
        ("--resume", {"out.run.jsonl": "{"}, "record is damaged"),
        ("--resume --output notes", {"notes": "mine\n"}, "without its record"),
        ("--overwrite --output ./table", {}, "also an input"),
        ("--overwrite", {"table": "nothing"}, "no known format"),
    ],
)
def test_a_refusal_changes_no_file(command, tmp_path, options, files, cause):
    command(f"{LINE} --output out", table=TABLE)
    before = {path.name: path.read_text() for path in tmp_path.iterdir()} | files
    done = command(f"{LINE} --output out {options}", **files)
    assert done.status == 2
    assert cause in done.err
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize("edit", [lambda text: text.replace("a_1", "A_1"), "{}a note\n".format])
def test_an_edited_output_is_kept(command, edit):
    command(f"{LINE} --output out", table=TABLE)
    edited = edit(Path("out").read_text())
    assert "not what the first run wrote" in command(f"{LINE} -o out --resume", out=edited).err
    assert Path("out").read_text() == edited
    command(f"{LINE} --output out --overwrite")
    assert Path("out").read_text() == command(LINE).out


def test_a_changed_rate_table_is_noticed(command):
    line = "simulate --sequence ACGT --time 0 --model kmer --rates rates --output out --resume"
    rates = "kmer A C G T\n" + "".join(f"{''.join(m)} 1 2 3 4\n" for m in product("ACGT", repeat=3))
    assert command(line, rates=rates).status == 0
    assert "rates was sha256" in command(line, rates=rates.replace("4", "5")).err


def test_two_runs_cannot_share_an_output(command):
    with open("out", "w") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        assert "Another run" in command(f"{LINE} --output out --resume", table=TABLE).err


@pytest.mark.parametrize(
    "edit",
    [
        lambda text: text.removesuffix("ok\n") + "x\n",
        lambda text: text.removesuffix("ok\n") + "x",
        lambda text: text.replace("c_1", "c"),
        lambda text: text + "a note",
    ],
    ids=["shorter", "no line end", "within the last pair", "appended"],
)
def test_an_edit_at_the_end_is_not_taken_for_a_half_written_line(command, edit):
    command(f"{LINE} --output out", table=TABLE)
    edited, journal = edit(Path("out").read_text()), Path("out.run.jsonl").read_text()
    assert "not what the first run wrote" in command(f"{LINE} -o out --resume", out=edited).err
    assert (Path("out").read_text(), Path("out.run.jsonl").read_text()) == (edited, journal)


@pytest.mark.parametrize(
    ("last", "status"), [("", 0), ("b\t0\t-0.1", 0), ("b\tmine\n", 2), ("b" + "\t" * 11 + "ok", 2)]
)
def test_a_run_of_the_first_release_is_completed_in_its_columns(command, last, status):
    line, table = "loglik table --time 0 --model cpg --strength 5", "id,x,y\na,AC,AC\nb,CG,CG\n"
    lines = command(line, table=table).out.splitlines()
    width = lines[0].split("\t").index("status") + 1
    assert lines[0].split("\t")[width] == "method"
    old = ["\t".join(row.split("\t")[:width]) + "\n" for row in lines]
    record = command(f"{line} --format json").document | {"version": "0.0.1"}
    record["settings"]["format"] = "tsv"
    del record["rows"], record["columns"], record["settings"]["method"]
    entries = [
        {"bytes": len(piece), "crc32": zlib.crc32(piece.encode()), "failed": False}
        for piece in (*old[:2], "b\t0\t-0.123\tin other digits\n")
    ]
    journal = "".join(json.dumps(entry) + "\n" for entry in (record, *entries))
    begun = "".join(old[:2]) + last
    done = command(f"{line} -o out --resume", **{"out": begun, "out.run.jsonl": journal})
    assert done.status == status
    assert Path("out").read_text() == (begun if status else "".join(old))
