"""Pairs from AIRR, Change-O, OAS and parent/child tables, a row at a time.

``table_layouts.py`` finds the columns. Here each row becomes a pair, each antibody chain gets its
locus, and the rows of one cell are joined if that is asked for.
"""

import functools
import itertools
import math
import re
from collections.abc import Iterable, Iterator

from jaxsmc.errors import InputError, warn_at_call
from jaxsmc.io.delimited import TableRow, is_missing, parse_number, read_rows, split_cells, trim
from jaxsmc.io.messages import note, suggest
from jaxsmc.io.records import Selection, SequencePair
from jaxsmc.io.sequences.alignments import (
    length_problem,
    looks_abbreviated,
    read_letters,
    tell_dots,
)
from jaxsmc.io.sequences.regions import (
    ANTIBODY_REGIONS,
    Fields,
    antibody_region,
    check_region_fields,
)
from jaxsmc.io.sequences.table_layouts import CELL_RANGER, ChainColumns, TableLayout, find_layout
from jaxsmc.io.text import check_columns, check_decoded
from jaxsmc.models.alphabets import BREAK

_ID_SEPARATOR = ":"
_ROWS_SAMPLED = 20  # read ahead, to recognise R's row names and Cell Ranger's tables
# These two bound the memory that a table of any length takes.
_IDS_TO_SUGGEST_FROM = 5000
_IDS_REMEMBERED = 500_000

LIGHT_LOCI = ("IGK", "IGL", "light")
_FIRST_CHAINS = ("IGH", "TRB", "TRD")
_LOCUS = re.compile(r"IG[HKL]|TR[ABDG]")
_LOCUS_WORDS = {
    **dict.fromkeys(("H", "HEAVY"), "IGH"),
    **dict.fromkeys(("K", "KAPPA"), "IGK"),
    **dict.fromkeys(("L", "LAMBDA"), "IGL"),
    "LIGHT": "light",
}


def table_pairs(
    file: str, lines: Iterable[str], selection: Selection, *, delimiter: str, first_line: int
) -> Iterator[SequencePair]:
    """Yield a pair for each row, from lines that begin with the header."""
    if selection.ancestor is not None:
        raise InputError(
            f"{file} is a table, in which each row has its own ancestor; name the column with "
            "--ancestor-column, not --ancestor."
        )
    lines = iter(lines)
    header = [trim(cell) for cell in split_cells(next(lines), delimiter)]
    rows = _data_rows(read_rows(lines, delimiter, len(header), first_line + 1), header)
    sample = list(itertools.islice(rows, _ROWS_SAMPLED))
    one_cell_more = all(len(row.cells) == len(header) + 1 for row in sample)
    if one_cell_more and any(trim(row.cells[-1]) for row in sample):
        header = ["", *header]  # R's write.table gives its row names no heading.
    layout = find_layout(file, header, selection)
    if not sample:
        raise InputError(f"{file} has a header but no rows; add some.")
    check_region_fields(file, selection.region, layout.keys, layout.chains[0].ending)
    reader = _RowReader(file, layout, selection)
    reader.refuse_cell_ranger(sample)
    pairs = itertools.starmap(reader.read, enumerate(itertools.chain(sample, rows), 1))
    chosen: Iterable[SequencePair] = pairs
    if layout.joined_by:
        chosen = _join_cells(file, ((_name(pair.cells, layout.joined_by), pair) for pair in pairs))
    if selection.descendants:
        chosen = _select(file, chosen, selection.descendants)
    yield from _watch_ids(file, chosen) if layout.ids else chosen


def _data_rows(rows: Iterable[TableRow], header: list[str]) -> Iterator[TableRow]:
    """Leave out comments, and the headers inside tables that were joined."""
    for row in rows:
        first = trim(row.cells[0])
        comment = first.startswith("#") and (first[1:2] == " " or len(row.cells) < len(header))
        if not comment and not (first == header[0] and [*map(trim, row.cells)] == header):
            yield row


class _RowReader:
    """Makes a pair of each row, and states each choice the first time that it is made."""

    def __init__(self, file: str, layout: TableLayout, selection: Selection) -> None:
        self._file = file
        self._layout = layout
        self._selection = selection
        self._holds_antibodies = layout.holds_antibodies
        self._ancestors_used: dict[int, set[int]] = {}
        self._doubts_told: set[str | None] = set()

    def refuse_cell_ranger(self, sample: list[TableRow]) -> None:
        """Its table has AIRR's columns, but a whole contig and whole genes stand in them."""
        chain = self._layout.chains[0]
        rows = [self._cells(row) for row in sample]
        names = [self._field(cells, "", "sequence_id") for cells in rows]
        if "is_cell" in self._layout.keys or all("_contig_" in name for name in names):
            sizes = [
                [len(_letters(cells[column])) for column in (chain.ancestors[0], chain.descendant)]
                for cells in rows
            ]
            if sum(x != y and min(x, y) > 2 for x, y in sizes) > len(rows) / 2:
                raise InputError(f"{self._file} {CELL_RANGER}")

    def read(self, number: int, row: TableRow) -> SequencePair:
        layout = self._layout
        cells = self._cells(row)
        width = len(cells)
        name = _ID_SEPARATOR.join(trim(cells[column]) for column in layout.ids)
        name = check_decoded(name, f"{self._file}, line {row.line},") or str(number)
        pair = SequencePair(name, "", "", header=layout.header, cells=tuple(cells))
        if any(map(trim, row.cells[width:])):
            cells[-1] = " ".join(row.cells[width - 1 :])
            return pair._replace(
                cells=tuple(cells),
                problem=f"Line {row.line} has {len(row.cells)} cells for {width} columns; put "
                "quotes around any cell that holds the delimiter.",
            )
        # A chain that is missing on both sides is left out, as for a cell without a light chain.
        present = [
            chain
            for chain in layout.chains
            if any(_letters(cells[column]) for column in (*chain.ancestors, chain.descendant))
        ]
        try:
            time = None if layout.time is None else _read_time(layout.header, cells, layout.time)
            chains = [self._read_chain(chain, cells) for chain in present or layout.chains]
        except InputError as error:
            return pair._replace(problem=f"Line {row.line}: {error}")
        x, y = map(BREAK.join, zip(*chains, strict=True))
        check_columns(self._file, max(len(x), len(y)))
        problem = next(filter(None, itertools.starmap(length_problem, chains)), None)
        loci = tuple(
            _locus_of(functools.partial(self._field, cells, chain.ending), chain.ending)
            for chain in present
        )
        loci = loci if self._holds_antibodies or any(loci) else ()
        return pair._replace(x=x, y=y, time=time, problem=problem, loci=loci)

    def _cells(self, row: TableRow) -> list[str]:
        width = len(self._layout.header)
        return row.cells[:width] + [""] * (width - len(row.cells))

    def _field(self, cells: list[str], ending: str, name: str) -> str:
        column = self._layout.keys.get(name + ending)
        return "" if column is None else _letters(cells[column])

    def _read_chain(self, chain: ChainColumns, cells: list[str]) -> tuple[str, str]:
        selection = self._selection
        filled = (column for column in chain.ancestors if _letters(cells[column]))
        ancestor = next(filled, chain.ancestors[0])
        columns = ancestor, ancestor if selection.ancestors_only else chain.descendant
        x, y = (_letters(cells[column]) for column in columns)
        for column, letters in zip(columns, (x, y), strict=True):
            name = self._layout.header[column]
            if not letters:
                raise InputError(f"{name} is empty; fill it in, or remove the row.")
            if not letters.isascii():
                raise InputError(f"{name} has a character that is no residue; correct it.")
        self._tell_columns(chain, ancestor)
        if "." in x or "." in y:
            doubt = "same" if not selection.dots and looks_abbreviated(x, y) else None
            if doubt not in self._doubts_told:
                self._doubts_told.add(doubt)
                tell_dots(self._file, selection.dots or "gap", doubt)
        if selection.dots == "same":  # Before any letter of x is masked.
            x, y = read_letters([x, y], "same")
        if selection.region in ANTIBODY_REGIONS and len(x) == len(y):
            fields = functools.partial(self._field, cells, chain.ending)
            x = antibody_region(selection.region, x, y, fields)
        x, y = read_letters([x, y], selection.dots or "gap")
        return x, y

    def _tell_columns(self, chain: ChainColumns, ancestor: int) -> None:
        used = self._ancestors_used.setdefault(chain.descendant, set())
        if ancestor in used:
            return
        header = self._layout.header
        if used:
            warn_at_call(
                f"{self._file}: in some rows the ancestor is {header[ancestor]}, being the first "
                "column that is filled; choose one for all with --ancestor-column."
            )
        elif not self._selection.ancestors_only:
            note(
                f"{self._file}: the ancestor is {header[ancestor]}, and the descendant is "
                f"{header[chain.descendant]}."
            )
        elif self._holds_antibodies:  # Otherwise the simulated rows show what was read.
            note(f"{self._file}: the ancestor is {header[ancestor]}.")
        used.add(ancestor)


def _letters(cell: str) -> str:
    """A cell without spaces; empty if it is missing."""
    letters = "".join(trim(cell).split())
    return "" if is_missing(letters) else letters


def _name(cells: tuple[str, ...], columns: list[int]) -> str:
    """Several cells as one name; empty if any is missing."""
    parts = [trim(cells[column]) for column in columns]
    return "" if any(map(is_missing, parts)) else check_decoded(_ID_SEPARATOR.join(parts), "A cell")


def _read_time(header: tuple[str, ...], cells: list[str], column: int) -> float:
    time = parse_number(trim(cells[column]))
    if time is None or not 0 <= time < math.inf:
        raise InputError(f"{header[column]} is {cells[column]!r}; give a time of 0 or more.")
    return time


def _watch_ids(file: str, pairs: Iterable[SequencePair]) -> Iterator[SequencePair]:
    """Warn of the first id that is repeated."""
    pairs = iter(pairs)
    seen: set[int] = set()
    for pair in pairs:
        repeated = hash(pair.id) in seen
        if repeated:
            warn_at_call(
                f"{file} has repeated ids, such as {pair.id!r}; repeat --id-column to join several "
                "columns into one id."
            )
        elif len(seen) < _IDS_REMEMBERED:
            seen.add(hash(pair.id))
        yield pair
        if repeated:
            break
    yield from pairs


def _select(
    file: str, pairs: Iterable[SequencePair], wanted: tuple[str, ...]
) -> Iterator[SequencePair]:
    absent = dict.fromkeys(wanted)
    others: list[str] = []
    for pair in pairs:
        if pair.id in wanted:
            absent.pop(pair.id, None)
            yield pair
        elif len(others) < _IDS_TO_SUGGEST_FROM:
            others.append(pair.id)
    if absent:
        name = next(iter(absent))
        raise InputError(f"{file} has no row named {name!r}. {suggest(name, others)}")


def _locus_of(fields: Fields, ending: str) -> str:
    """A chain's locus, from its own field, the V gene's name or the ending of its columns."""
    stated = fields("locus").upper()
    if stated in _LOCUS_WORDS:
        return _LOCUS_WORDS[stated]
    if found := _LOCUS.search(f"{stated} {fields('v_call')} {fields('v_gene')}".upper()):
        return found[0]
    return {"_h": "IGH", "_l": "light"}.get(ending[:2], "")


def _join_cells(file: str, rows: Iterable[tuple[str, SequencePair]]) -> Iterator[SequencePair]:
    """One pair for each cell, heavy chain first. A row without a cell stays alone."""
    cells: dict[str | int, list[SequencePair]] = {}
    for number, (cell, pair) in enumerate(rows):
        cells.setdefault(cell or number, []).append(pair._replace(id=cell or pair.id))
    alone = sum(len(chains) == 1 for chains in cells.values())
    note(f"{file}: rows are joined into {len(cells):,} cells, of which {alone:,} have one row.")
    for chains in cells.values():
        chains.sort(key=lambda chain: not {*chain.loci} & {*_FIRST_CHAINS})
        loci = tuple(locus for chain in chains for locus in chain.loci)
        problems = [chain.problem for chain in chains]
        if sum(locus in _FIRST_CHAINS for locus in loci) > 1:
            problems.append(
                "The cell has several heavy chains; remove the others, or if samples share cell "
                "ids, add --join-by sample_id."
            )
        if len({chain.time for chain in chains}) > 1:
            problems.append("The cell's rows have different times; give them one.")
        yield chains[0]._replace(
            x=BREAK.join(chain.x for chain in chains),
            y=BREAK.join(chain.y for chain in chains),
            problem=next(filter(None, problems), None),
            loci=loci,
        )
