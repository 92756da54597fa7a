"""The benchmark's entry point, and its check of a device's answers."""

import subprocess
import sys

import benchmark
import numpy as np
import pytest
from benchmarks.agreement import Answer, compare


def run(*arguments):
    command = [sys.executable, benchmark.__file__, "--quick", *arguments]
    return subprocess.run(command, capture_output=True, text=True)


@pytest.mark.distributed
def test_a_job_that_fails_gives_status_1_and_spares_the_next(tmp_path):
    finished = run("scan", "reading", "--file", str(tmp_path / "absent.fasta"), "--time", "0.1")
    _, header, failure, *rows = (line.split("\t") for line in finished.stdout.splitlines())
    assert finished.returncode == 1
    assert failure[-1].startswith("FAILED") and "absent.fasta" in failure[-1]
    assert {(row[0], len(row)) for row in rows} == {("reading", len(header))}


@pytest.mark.parametrize(
    ("values", "agrees"),
    [
        ([-1000.005, 2.03], True),
        ([-1000.1, 2.0], False),
        ([-1000.0, 2.1], False),
        ([-1000.0, np.nan], False),
        ([-1000.0], False),
    ],
    ids=["rounding and errors", "beyond rounding", "beyond errors", "NaN", "a missing row"],
)
def test_answers_agree_within_rounding_and_their_errors(values, agrees):
    expected = Answer(np.array([-1000.0, 2.0]), np.array([0, 0.01]))
    assert compare("", Answer(np.array(values), np.zeros(len(values))), expected).passed == agrees
