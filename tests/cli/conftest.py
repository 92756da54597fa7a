import csv
import io
import json
from typing import NamedTuple

import pytest

from jaxsmc.cli import main


class Finished(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def rows(self):
        return list(csv.DictReader(io.StringIO(self.out, newline=""), delimiter="\t"))

    @property
    def document(self):
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture
def command(capsys, monkeypatch, tmp_path):
    """Run the command line in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    # The cache is a setting of the whole process, and would outlive the test.
    monkeypatch.setattr("jaxsmc.cli.startup.enable_compilation_cache", lambda: None)

    def run(line, **files):
        for name, text in files.items():
            (tmp_path / name).write_text(text, "utf-8")
        with pytest.raises(SystemExit) as stop:
            main(line.split())
        return Finished(stop.value.code, *capsys.readouterr())

    return run
