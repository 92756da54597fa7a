"""What the tests of readers share. The files in inputs/ are made up, each after a real one."""

import io
from pathlib import Path

from jaxsmc.io import read_pairs

INPUTS = Path(__file__).parent / "inputs"
ANCESTOR, TIP = "ATGGCACGTTTCGACGGAACTCAA", "ATGGCATGTTTCGATGGAACTCAA"  # those of pair.fasta


def text_of(name):
    return (INPUTS / name).read_text()


def read(text, **options):
    return list(read_pairs(io.StringIO(text), **options))


def letters(text, **options):
    """The x and y of a file's only pair."""
    [pair] = read(text, **options)
    assert pair.problem is None
    return pair.x, pair.y


def reverse_complement(row):
    return row[::-1].translate(str.maketrans("ACGT", "TGCA"))
