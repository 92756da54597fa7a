"""Genome alignments in MAF and axt, by UCSC's specifications.

A file's blocks are parsed, their rows are assigned to species, which the formats leave to custom,
and `GenomeAlignment` joins them along one species, with a break between distant blocks.
"""

import collections
import functools
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from jaxsmc.errors import InputError, warn_at_call
from jaxsmc.io.messages import list_names, suggest
from jaxsmc.io.records import Alignment, Selection, SequencePair
from jaxsmc.io.sequences.alignments import (
    NumberedLines,
    choose_pairs,
    malformed,
    read_letters,
    tell_dots,
)
from jaxsmc.io.text import check_columns, check_decoded
from jaxsmc.models.alphabets import BREAK

AXT_SUMMARY = r"\d+ (\S+) (\d{1,18}) (\d{1,18}) (\S+) (\d{1,18}) (\d{1,18}) ([-+]) \S+"
_MAF_ROW = re.compile(r"s (\S+) (\d{1,18}) (\d{1,18}) ([-+]) (\d{1,18}) (\S+)", re.IGNORECASE)

# Chromosomes, scaffolds and accession numbers.
_CONTIG = re.compile(
    r"(?i:chr|chromosome|scaffold|scaf|(?:super|ultra)?contig|super|ctg|tig|node|lg)"
    r"[-_]?(?:[\dXYZWMIV]|Un)\S*"
    r"|[A-Z]{1,6}_?[A-Z]{0,6}\d{5,}|\d+[LR]?|[XYZW]|MT?|[IVX]+"
)
_ASSEMBLY = re.compile(r"GC[AF]_\d+")
_COMPLEMENT = str.maketrans(
    "ACGTURYKMBVDHacgturykmbvdh",
    "TGCAAYRMKVBHDtgcaayrmkvbhd",
)
_ROLES = ("target", "query")  # What pairwise aligners call the first row and the second.
_SOURCES_CACHED = 2**16  # Sources recur in block after block, but a draft genome has very many.
# A number after a dot is a version only if what it follows is as long as an accession, such as
# KI270728. After a species' name a shorter contig will do, since that cannot be the species.
_SHORTEST_ACCESSION = 8
_SHORTEST_CONTIG = 3


class BlockRow(NamedTuple):
    """One row of a block."""

    source: str
    start: int  # from 0, on the + strand
    size: int
    reverse: bool  # whether the letters are those of the - strand
    letters: str


def maf_blocks(file: str, lines: NumberedLines) -> Iterator[list[BlockRow]]:
    """Yield one block at a time, so that species that are not wanted take no memory."""
    block: list[BlockRow] = []
    for number, line in lines:
        words = line.split() or ["#"]
        kind = words[0].casefold()
        if kind == "a" and block:
            yield block
            block = []
        elif kind == "s":
            block.append(_maf_row(file, number, " ".join(words)))
            _check_width(file, "MAF", number, block)
        # Lines of any other letter annotate a block, and the specification lets a reader skip them.
        elif not re.fullmatch(r"[a-z]|track|#.*", kind):
            cause = f"{line[:20]!r} begins no line of this format; correct it"
            raise malformed(file, "MAF", cause, number)
    if block:
        yield block


def axt_blocks(file: str, lines: NumberedLines) -> Iterator[list[BlockRow]]:
    """Yield each block as the primary assembly's row and then the aligned assembly's."""
    rows = ((number, " ".join(line.split())) for number, line in lines)
    rows = ((number, line) for number, line in rows if line and not line.startswith("#"))
    for number, line in rows:
        if not (summary := re.fullmatch(AXT_SUMMARY, line)):
            raise malformed(file, "axt", "a summary of nine fields was due; correct it", number)
        block = []
        for source, first, last in (summary.group(1, 2, 3), summary.group(4, 5, 6)):
            number, letters = next(rows, (number, ""))
            size = int(last) - int(first) + 1
            row = BlockRow(source, start=int(first) - 1, size=size, reverse=False, letters=letters)
            block.append(_counted(file, "axt", number, row))
        _check_width(file, "axt", number, block)
        # The file lacks the lengths that would place a - strand. Mirrored, it keeps its order.
        if summary[7] == "-":
            block[1] = block[1]._replace(start=-int(summary[6]), reverse=True)
        yield block


def _maf_row(file: str, number: int, line: str) -> BlockRow:
    if not (fields := _MAF_ROW.fullmatch(line)):
        cause = (
            "a row needs s, source, start, size, strand, source size and letters; check that the "
            "file is whole"
        )
        raise malformed(file, "MAF", cause, number)
    source, start, size, strand, source_size, letters = fields.groups()
    reverse = strand == "-"
    forward_start = int(source_size) - int(start) - int(size) if reverse else int(start)
    row = BlockRow(source, forward_start, int(size), reverse, letters)
    return _counted(file, "MAF", number, row)


def _counted(file: str, kind: str, number: int, row: BlockRow) -> BlockRow:
    """Check that a row has as many bases as it states."""
    letters = row.letters
    bases = len(letters) - letters.count("-")
    if bases == row.size:
        return row
    if bases - letters.count(".") == row.size:  # Then the dots stand for no base.
        return row._replace(letters=letters.replace(".", "-"))
    cause = (
        f"{row.source} has {bases} bases, not the {row.size} that are stated; check that "
        "the file is whole"
    )
    raise malformed(file, kind, cause, number)


def _check_width(file: str, kind: str, number: int, block: list[BlockRow]) -> None:
    if len(block[-1].letters) != len(block[0].letters):
        cause = (
            f"{block[-1].source} has {len(block[-1].letters)} columns in a block of "
            f"{len(block[0].letters)}; check that the file is whole"
        )
        raise malformed(file, kind, cause, number)


@functools.lru_cache(_SOURCES_CACHED)
def species_of(source: str) -> str:
    """A source without its chromosome: ``hg38`` of ``hg38.KI270728.1``, ``L.alba`` of ``L.alba.1``.

    A source that names no species is its own.
    """
    parts = source.split(".")
    if len(parts) > 1 and parts[-1].isdigit() and _has_version(parts[-2], len(parts) == 2):
        parts[-2:] = [".".join(parts[-2:])]
    is_binomial = re.fullmatch(r"[A-Z]\.(?!chr\b)[a-z]{3,}", source)
    return source if len(parts) == 1 or is_binomial else ".".join(parts[:-1])


def is_contig(source: str) -> bool:
    """Whether a source names only a chromosome, as those of pairwise aligners do."""
    first = source.partition(".")[0]
    bare = species_of(source) == source and not _ASSEMBLY.fullmatch(first)
    return bare and bool(_CONTIG.fullmatch(first))


def has_prefix(source: str, prefix: str) -> bool:
    return source == prefix or source.startswith(f"{prefix}.")


def _has_version(part: str, is_first: bool) -> bool:
    """Whether a number after this part is its version, and not a chromosome."""
    shortest = _SHORTEST_ACCESSION if is_first else _SHORTEST_CONTIG
    return len(part) >= shortest and not part.isdigit() and bool(_CONTIG.fullmatch(part))


BLOCK_PARSERS = {"MAF": maf_blocks, "axt": axt_blocks}

SpeciesRows = dict[int, BlockRow]
"""One species' row in each block that has one."""


class GenomeAlignment:
    """The blocks of a file, by species."""

    def __init__(self, file: str, kind: str, lines: NumberedLines, selection: Selection) -> None:
        self.file = file
        self._dots = selection.dots
        self._is_pairwise = kind == "axt"
        self._blocks: list[list[BlockRow]] = []
        self._sources: dict[str, int] = {}  # each with its place in the file
        self._read(BLOCK_PARSERS[kind](file, lines), selection)
        if not self._sources:
            raise InputError(f"{file} has no blocks; add some.")
        self._repeated: set[str] = set()
        self._rows = self._by_position(selection) or self._by_name(selection)
        self.names = [check_decoded(name, file) for name in self._rows]
        if any("." in row.letters for block in self._blocks for row in block):
            tell_dots(file, self._dots or "missing")

    def pairs(self, selection: Selection) -> Iterator[SequencePair]:
        """Yield the chosen pairs, each from the blocks that hold both of its species."""
        ancestor = selection.ancestor and self.only(selection.ancestor)
        descendants = [each for name in selection.descendants for each in self._matches(name)]
        selection = selection._replace(ancestor=ancestor, descendants=tuple(descendants))
        for first, second in choose_pairs(self.file, self.names, [], selection):
            names = self.names[first], self.names[second]
            shared = [block for block in self._rows[names[1]] if block in self._rows[names[0]]]
            sequences, _, coordinates = self.join(names[0], names[1:], shared)
            x, y = (sequences[name] for name in names)
            problem = None if x else f"No block holds both {' and '.join(names)}; choose others."
            yield SequencePair(
                names[1], x, y, problem=problem, ancestor=names[0], coordinates=coordinates
            )

    def only(self, prefix: str) -> str:
        """The one species that a name stands for."""
        name, *others = self._matches(prefix)
        if others:
            raise InputError(
                f"{self.file} has several species under {prefix!r}; choose one of "
                f"{list_names([name, *others])}."
            )
        return name

    def join(
        self, reference: str, others: Iterable[str], blocks: list[int] | None = None
    ) -> Alignment:
        """Join blocks in the order of the reference's + strand, with each of its bases once."""
        reference_rows = self._rows[reference]
        blocks = list(reference_rows) if blocks is None else blocks
        blocks.sort(key=lambda block: self._place(reference_rows[block]))
        pieces: dict[str, list[str]] = {name: [] for name in (reference, *others)}
        coordinates: list[tuple[int, str, int]] = []
        source, end = None, 0  # where the last block stopped in the reference
        columns = 0
        twice = 0  # bases of the reference that an earlier block has given
        for block in blocks:
            row = reference_rows[block]
            adjacent = row.source == source and row.start <= end
            seen = min(end - row.start, row.size) if adjacent else 0
            twice += seen
            if seen and seen == row.size:
                continue
            separator = BREAK if coordinates and not adjacent else ""
            if not adjacent:
                coordinates.append((columns + len(separator), row.source, row.start))
            cut = _columns_of(_forward(row.letters, row.reverse), seen)
            for name, written in pieces.items():
                own = self._rows[name].get(block)
                letters = own.letters if own else "-" * len(row.letters)
                written += separator, _forward(letters, row.reverse)[cut:]
            columns += len(separator) + len(row.letters) - cut
            source, end = row.source, row.start + row.size
        self._warn_of_repeats(reference, pieces, twice)
        rows = ["".join(row) for row in pieces.values()]
        if self._dots:
            rows = read_letters(rows, self._dots)
        else:  # In the others a dot is unknown as it stands.
            rows[:1] = read_letters(rows[:1], "missing")
        if any(start < 0 for *_, start in coordinates):  # The - strand of an axt file.
            coordinates = []
        return Alignment(dict(zip(pieces, rows, strict=True)), reference, tuple(coordinates))

    def _place(self, row: BlockRow) -> tuple[int, int]:
        """Sorts rows by their source, in the file's order, and then along it."""
        return self._sources[row.source], row.start

    def _read(self, blocks: Iterable[list[BlockRow]], selection: Selection) -> None:
        """Keep the rows that the selection may need."""
        wanted = [selection.ancestor, *selection.descendants] if selection.ancestor else []
        keep_all = len({*wanted}) < 2 or selection.ancestors_only or bool({*wanted} & {*_ROLES})
        columns: collections.Counter[str] = collections.Counter()
        for block in blocks:
            for row in block:
                self._sources.setdefault(row.source, len(self._sources))
            if not keep_all:
                block = [row for row in block if any(has_prefix(row.source, n) for n in wanted)]
            if keep_all or len(block) > 1:
                self._blocks.append(block)
                for name in {"" if is_contig(r.source) else species_of(r.source) for r in block}:
                    columns[name] += len(block[0].letters)
                    check_columns(self.file, columns[name])

    def _by_position(self, selection: Selection) -> dict[str, SpeciesRows] | None:
        """Pairwise aligners, and axt, tell the two genomes apart only by the order of the rows."""
        if not self._blocks or any(len(block) != 2 for block in self._blocks):
            return None
        sides = list(zip(*self._blocks, strict=True))
        species = [{species_of(row.source) for row in side} for side in sides]
        shared = all(species_of(a.source) == species_of(b.source) for a, b in self._blocks)
        if not (self._is_pairwise or shared or all(is_contig(source) for source in self._sources)):
            return None
        named = {selection.ancestor, *selection.descendants} - {None}
        own = [min(side) for side in species]
        is_unique = len(species[0]) == len(species[1]) == 1 and own[0] != own[1]
        namings = [own, list(_ROLES)] if is_unique else [list(_ROLES)]
        for names in namings:
            if named <= set(names):
                return {
                    name: dict(enumerate(side)) for name, side in zip(names, sides, strict=True)
                }
        return None

    def _by_name(self, selection: Selection) -> dict[str, SpeciesRows]:
        """A chosen name that goes beyond a species, such as one chromosome's, takes its rows."""
        chosen = sorted(filter(None, (selection.ancestor, *selection.descendants)), key=len)
        owners = {}
        for source in self._sources:
            species = species_of(source)
            longer = [n for n in chosen if has_prefix(source, n) and len(n) > len(species)]
            owners[source] = longer[-1] if longer else species
        rows: dict[str, SpeciesRows] = {name: {} for name in owners.values()}
        for index, block in enumerate(self._blocks):
            for row in block:
                if rows[owners[row.source]].setdefault(index, row) is not row:
                    self._repeated.add(owners[row.source])
        return rows

    def _matches(self, prefix: str) -> list[str]:
        if prefix in self._rows:
            return [prefix]
        if found := [name for name in self.names if has_prefix(name, prefix)]:
            return found
        raise InputError(
            f"{self.file} has no sequence named {prefix!r}. {suggest(prefix, self.names)}"
        )

    def _warn_of_repeats(self, reference: str, used: Iterable[str], twice: int) -> None:
        for name in sorted(self._repeated.intersection(used)):
            self._repeated.remove(name)
            sources = [source for source in self._sources if has_prefix(source, name)]
            warn_at_call(
                f"{self.file} has blocks with several rows for {name}; the first of each is used. "
                f"A row can be chosen by its full name: {list_names(sources)}."
            )
        if twice:
            warn_at_call(
                f"{self.file} has blocks that overlap by {twice:,} bases of {reference}; each base "
                "is used once, from the block that starts first."
            )


def _forward(letters: str, reverse: bool) -> str:
    return letters[::-1].translate(_COMPLEMENT) if reverse else letters


def _columns_of(letters: str, bases: int) -> int:
    """How many columns the first bases of a row take."""
    if not bases:
        return 0
    return next(itertools.islice(re.finditer(r"[^-]", letters), bases - 1, None)).end()
