"""FASTA, Clustal and Stockholm, which hold little but names and letters."""

import collections
import re

from jaxsmc.io.sequences.alignments import (
    WITHOUT_COUNTS,
    NamedRows,
    NumberedLines,
    check_lengths,
    malformed,
    several_alignments,
)
from jaxsmc.io.text import check_columns

CLUSTAL_TITLE = r"clustal.*|(muscle|probcons|msaprobs|kalign|biopython) .*alignment.*"
_STOCKHOLM_GAPS = str.maketrans("._~", "---")


def read_fasta(file: str, lines: NumberedLines) -> NamedRows:
    records: list[tuple[str, list[str]]] = []
    columns = 0
    for _, line in lines:
        line = line.strip()
        if line.startswith(">"):
            records.append((line[1:], []))
            columns = 0
        elif line and not line.startswith((";", "#")):
            letters = "".join(line.split())
            columns += len(letters)
            check_columns(file, columns)
            records[-1][1].append(letters)
    return [(title, "".join(pieces)) for title, pieces in records]


def read_clustal(file: str, lines: NumberedLines) -> NamedRows:
    """Match rows by their place in a block, because Clustal cuts long names short."""
    rows: list[tuple[int, str, str]] = []
    columns: collections.Counter[str] = collections.Counter()
    first_block = 0
    lines = iter(lines)
    next(lines)
    for number, line in lines:
        if re.fullmatch(r"[\s*:.]*", line) or line.startswith("#"):
            first_block = first_block or len(rows)
            continue
        if re.fullmatch(CLUSTAL_TITLE, line, re.IGNORECASE) and "alignment" in line:
            raise several_alignments(file, number)
        name, *pieces = line.split()
        rows.append((number, name, "".join(pieces).translate(WITHOUT_COUNTS)))
        columns[name] += len(rows[-1][2])
        check_columns(file, columns[name])
    names = [name for _, name, _ in rows]
    # Blank lines may have been lost, or put between all rows.
    size = first_block if len(set(names[:first_block])) == len(columns) else len(columns)
    for index, (number, name, _) in enumerate(rows):
        if name != names[index % size]:
            cause = f"{name[:40]} stands where {names[index % size]} was due; correct the block"
            raise malformed(file, "Clustal", cause, number)
    records = [(names[row], "".join(piece for *_, piece in rows[row::size])) for row in range(size)]
    return check_lengths(file, "Clustal", records)


def read_stockholm(file: str, lines: NumberedLines) -> NamedRows:
    pieces: dict[str, list[str]] = {}
    columns: collections.Counter[str] = collections.Counter()
    ended = False
    for number, line in lines:
        name, *words = line.split() or ["#"]
        if (ended or pieces) and re.match(r"# ?stockholm", line, re.IGNORECASE):
            raise several_alignments(file, number)
        if name == "//":
            ended = True
        elif not name.startswith("#"):
            if ended or len(words) != 1:
                cause = "there should be a name and its letters, before the closing //; correct it"
                raise malformed(file, "Stockholm", cause, number)
            pieces.setdefault(name, []).append(words[0])
            columns[name] += len(words[0])
            check_columns(file, columns[name])
    records = [(name, "".join(row).translate(_STOCKHOLM_GAPS)) for name, row in pieces.items()]
    return check_lengths(file, "Stockholm", records)
