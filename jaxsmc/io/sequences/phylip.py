"""PHYLIP and PAML. A file does not say which dialect it is in, but only one fits its first line."""

import functools
import itertools
import re
from collections.abc import Callable
from typing import NamedTuple

from jaxsmc.errors import InputError, warn_at_call
from jaxsmc.io.sequences.alignments import (
    WITHOUT_COUNTS,
    NamedRows,
    NumberedLines,
    malformed,
    several_alignments,
)
from jaxsmc.io.text import check_columns

PHYLIP_HEADER = r"(\d{1,18})\s+(\d{1,18})(\s[a-z\s]*|[gipcsm]*)"
_NUCLEOTIDES = re.compile(r"[-.?*!|ACGTUNRYSWKMBDHVX]*", re.IGNORECASE)
# Twelve such letters in a row are hardly prose.
_RUN_OF_BASES = re.compile(r"[-ACGTUN]{12}", re.IGNORECASE)
_REFUSED_OPTIONS = {
    "P": "option P marks site patterns, which have lost the order of the sites; give the alignment",
    "M": "option M marks morphological data, or mixed methods; give sequences without it",
}
_WITHOUT_SPACES = str.maketrans("", "", " \t")
_STRICT_NAME = 10  # characters, in PHYLIP's own dialect
_HEADERS_TRIED = 5  # Each try parses all the notes again, and notes may hold many pairs of numbers.
# Reading stops after a generous multiple of the alignment's stated size, which allows for names
# and counts on every line, and after some notes. An endless file then cannot fill the memory.
_SIZE_MARGIN = 4
_NAME_ALLOWANCE = 250  # characters for each sequence
_NOTES_ALLOWANCE = 100_000  # characters

Body = list[tuple[int, str]]
"""The lines below the first, each after its number."""

_Deletions = dict[int, int | None]
"""A table for ``str.translate`` that removes what is no residue."""

Split = Callable[[str], tuple[str, str]]
"""Parts a line into a name and the rest."""


class _Reading(NamedTuple):
    """What the file says, if it is in one particular dialect."""

    records: NamedRows
    used: int  # lines; the rest are notes


def read_phylip(file: str, lines: NumberedLines) -> NamedRows:
    """The sequences, if exactly one reading fits. Dots are left as they are."""
    lines = iter(lines)
    first_line, header = next(lines)
    count, length, options = _read_header(header) or (0, 0, "")
    check_columns(file, length)
    for option in options:
        if option not in "GCIS":
            unknown = f"option {option} is not understood; remove it, and any lines that it governs"
            raise malformed(file, "PHYLIP", _REFUSED_OPTIONS.get(option, unknown), first_line)
    body = _read_body(lines, count, length)
    if "G" in options and "C" not in options:
        body = _without_genes(file, body, length)
    readings = _readings(count, length, options, body)
    # Digits count the columns, unless nothing fits without taking them for residues.
    readings = readings or _readings(count, length, options, body, deletions=_WITHOUT_SPACES)
    if not readings:
        raise _unfit(file, count, length)
    # A wrong reading takes names for letters, or sequences for notes.
    readings = [reading for reading in readings if _is_dna(reading)] or readings
    readings = [each for each in readings if not _surplus(body[each.used :], length)] or readings
    if len({tuple(letters for _, letters in reading.records) for reading in readings}) > 1:
        cause = "it could be interleaved or sequential; add I or S to its first line"
        raise malformed(file, "PHYLIP", cause)
    records, used = max(readings, key=lambda reading: len(dict(reading.records)))
    _check_notes(file, body[used:], count, length)
    return records


def _read_header(line: str) -> tuple[int, int, str] | None:
    if header := re.fullmatch(PHYLIP_HEADER, line.strip(), re.IGNORECASE):
        return int(header[1]), int(header[2]), "".join(header[3].split()).upper()
    return None


def _unfit(file: str, count: int, length: int, line: int | None = None) -> InputError:
    rest = f"more follow from line {line}" if line else "the rest is not one such alignment"
    cause = f"its first line promises {count} sequences of {length} columns, but {rest}; correct it"
    return malformed(file, "PHYLIP", cause)


def _read_body(lines: NumberedLines, count: int, length: int) -> Body:
    """The lines that are not blank, as far as the alignment and the start of its notes can go."""
    body = []
    room = _SIZE_MARGIN * (count + 1) * (length + _NAME_ALLOWANCE) + _NOTES_ALLOWANCE
    for number, line in lines:
        line = line.rstrip()
        if line and not line.startswith("#"):
            body.append((number, line))
            room -= len(line) - line.count(" ")
            if room < 0:
                break
    return body


def _without_genes(file: str, body: Body, length: int) -> Body:
    """Skip the lines of PAML's option G: ``G n``, then n lengths or a mark for each site."""
    body = list(itertools.dropwhile(lambda row: re.fullmatch(r"\s*\[.*\]", row[1]), body))
    genes = re.fullmatch(r"\s*G\s*(\d{1,9})(\s[\s\d]*)?", body[0][1] if body else "", re.IGNORECASE)
    if not genes:
        cause = "option G needs a line such as 'G 2 300 600' below it; add that, or remove the G"
        raise malformed(file, "PHYLIP", cause)
    count = int(genes[1])
    lengths = (genes[2] or "").split()
    digits = itertools.takewhile(lambda row: "".join(row[1].split()).isdigit(), body[1:])
    # The marks of up to nine genes are single digits, and need no spaces between them.
    sizes = [
        len(line.split() if lengths or count > 9 else "".join(line.split())) for _, line in digits
    ]
    totals = list(itertools.accumulate(sizes, initial=len(lengths)))
    for wanted in [count] if lengths else [length, length // 3]:  # A mark may stand for a codon.
        if wanted and wanted in totals:
            return body[1 + totals.index(wanted) :]
    cause = "option G needs a length for each gene, or a mark for each site; correct them"
    raise malformed(file, "PHYLIP", cause, body[0][0])


def _readings(
    count: int, length: int, options: str, body: Body, deletions: _Deletions = WITHOUT_COUNTS
) -> list[_Reading]:
    """Try every dialect that the options allow, and keep those that give the stated size."""
    if not (0 < count <= len(body) and length):
        return []
    layouts: list[Callable[..., _Reading]] = []
    if "S" not in options:
        layouts += [_interleaved, functools.partial(_interleaved, names_repeat=True)]
    if "I" not in options:
        layouts.append(_sequential)
    lines = [line for _, line in body]
    readings = [
        layout(count, length, lines, split=split, deletions=deletions)
        for layout in layouts
        for split in (_split_paml, _split_relaxed, _split_strict)
    ]
    return [
        reading
        for reading in readings
        if [len(letters) for _, letters in reading.records] == [length] * count
    ]


def _split_paml(line: str) -> tuple[str, str]:
    name, _, rest = line.strip().lstrip(">=").replace("\t", "  ").partition("  ")
    return name, rest


def _split_relaxed(line: str) -> tuple[str, str]:
    name, *rest = line.split(None, 1)
    return name, "".join(rest)


def _split_strict(line: str) -> tuple[str, str]:
    return line[:_STRICT_NAME].strip(), line[_STRICT_NAME:]


def _sequential(
    count: int, length: int, lines: list[str], split: Split, deletions: _Deletions
) -> _Reading:
    records: NamedRows = []
    used = 0
    while len(records) < count and used < len(lines):
        name, rest = split(lines[used])
        pieces = [rest.translate(deletions)]
        size = len(pieces[0])
        used += 1
        while size < length and used < len(lines):
            pieces.append(lines[used].translate(deletions))
            size += len(pieces[-1])
            used += 1
        records.append((name, "".join(pieces)))
        if size != length:
            break
    return _Reading(records, used)


def _interleaved(
    count: int,
    length: int,
    lines: list[str],
    split: Split,
    deletions: _Deletions,
    names_repeat: bool = False,
) -> _Reading:
    names, rests = zip(*map(split, lines[:count]), strict=True)
    pieces = [[rest.translate(deletions)] for rest in rests]
    missing = count * length - sum(len(row[0]) for row in pieces)
    used = count
    row = 0
    while missing > 0 and used < len(lines):
        line = lines[used]
        used += 1
        if not (letters := line.translate(deletions)):
            continue  # PAML numbers its blocks.
        if names_repeat:
            name, rest = split(line)
            if name != names[row]:
                break
            letters = rest.translate(deletions)
        pieces[row].append(letters)
        missing -= len(letters)
        row = (row + 1) % count
    return _Reading(list(zip(names, map("".join, pieces), strict=True)), used)


def _is_dna(reading: _Reading) -> bool:
    return all(_NUCLEOTIDES.fullmatch(letters) for _, letters in reading.records)


def _surplus(notes: Body, length: int) -> int | None:
    """The first line of the notes that looks like a sequence."""
    for number, line in notes:
        if line.lstrip().startswith("//"):
            break
        letters = _split_relaxed(line)[1].translate(WITHOUT_COUNTS)
        run = _RUN_OF_BASES.search(line.translate(WITHOUT_COUNTS)) and line.strip("- ")
        if run or len(letters) == length:
            return number
    return None


def _check_notes(file: str, notes: Body, count: int, length: int) -> None:
    """PAML lets anything follow the alignment. What could be meant as data must not pass unseen."""
    headers = (
        (index, header) for index, (_, line) in enumerate(notes) if (header := _read_header(line))
    )
    for index, (next_count, next_length, options) in itertools.islice(headers, _HEADERS_TRIED):
        rest = notes[index + 1 :]
        if _surplus(rest, next_length) or _readings(next_count, next_length, options, rest):
            raise several_alignments(file, notes[index][0])
    if line := _surplus(notes, length):
        if not any(text.lstrip().startswith("//") for _, text in notes):
            raise _unfit(file, count, length, line)
        warn_at_call(
            f"{file}: as its first line says, {count} sequences are read; line {line} has more."
        )
