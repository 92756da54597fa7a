"""The blocks of MAF and axt files, by UCSC's specifications."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from jaxsmc.io.sequences.syntax import Lines, malformed

AXT_SUMMARY = r"\d+ (\S+) (\d{1,18}) (\d{1,18}) (\S+) (\d{1,18}) (\d{1,18}) ([-+]) \S+"
_MAF_ROW = re.compile(r"s (\S+) (\d{1,18}) (\d{1,18}) ([-+]) (\d{1,18}) (\S+)", re.IGNORECASE)


class Segment(NamedTuple):
    """One row of a block."""

    source: str
    start: int  # from 0, on the + strand
    size: int
    reverse: bool  # whether the letters are those of the - strand
    letters: str


def maf_blocks(file: str, lines: Lines) -> Iterator[list[Segment]]:
    """One block at a time, so that species that are not wanted take no memory."""
    block: list[Segment] = []
    for number, line in lines:
        words = line.split() or ["#"]
        kind = words[0].casefold()
        if kind == "a" and block:
            yield block
            block = []
        elif kind == "s":
            block.append(_maf_segment(file, number, " ".join(words)))
            _check_width(file, "MAF", number, block)
        # Lines of any other letter annotate a block, and the specification lets a reader skip them.
        elif not re.fullmatch(r"[a-z]|track|#.*", kind):
            cause = f"{line[:20]!r} begins no line of this format; correct it"
            raise malformed(file, "MAF", cause, number)
    if block:
        yield block


def axt_blocks(file: str, lines: Lines) -> Iterator[list[Segment]]:
    """The primary assembly's row, then the aligned one's."""
    rows = ((number, " ".join(line.split())) for number, line in lines)
    rows = ((number, line) for number, line in rows if line and not line.startswith("#"))
    for number, line in rows:
        if not (summary := re.fullmatch(AXT_SUMMARY, line)):
            raise malformed(file, "axt", "a summary of nine fields was due; correct it", number)
        block = []
        for source, first, last in (summary.group(1, 2, 3), summary.group(4, 5, 6)):
            number, letters = next(rows, (number, ""))
            size = int(last) - int(first) + 1
            segment = Segment(source, int(first) - 1, size, False, letters)
            block.append(_counted(file, "axt", number, segment))
        _check_width(file, "axt", number, block)
        # The file lacks the lengths that would place a - strand. Mirrored, it keeps its order.
        if summary[7] == "-":
            block[1] = block[1]._replace(start=-int(summary[6]), reverse=True)
        yield block


def _maf_segment(file: str, number: int, line: str) -> Segment:
    if not (row := _MAF_ROW.fullmatch(line)):
        cause = (
            "a row needs s, source, start, size, strand, source size and letters; check that the "
            "file is whole"
        )
        raise malformed(file, "MAF", cause, number)
    start, size, reverse = int(row[2]), int(row[3]), row[4] == "-"
    start = int(row[5]) - start - size if reverse else start
    return _counted(file, "MAF", number, Segment(row[1], start, size, reverse, row[6]))


def _counted(file: str, kind: str, number: int, segment: Segment) -> Segment:
    letters = segment.letters
    bases = len(letters) - letters.count("-")
    if bases == segment.size:
        return segment
    if bases - letters.count(".") == segment.size:  # Then the dots stand for no base.
        return segment._replace(letters=letters.replace(".", "-"))
    cause = (
        f"{segment.source} has {bases} bases, not the {segment.size} that are stated; check that "
        "the file is whole"
    )
    raise malformed(file, kind, cause, number)


def _check_width(file: str, kind: str, number: int, block: list[Segment]) -> None:
    if len(block[-1].letters) != len(block[0].letters):
        cause = (
            f"{block[-1].source} has {len(block[-1].letters)} columns in a block of "
            f"{len(block[0].letters)}; check that the file is whole"
        )
        raise malformed(file, kind, cause, number)
