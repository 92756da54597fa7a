"""Tells a file's format from its content, and hands it to the reader of that format."""

import itertools
import re
from collections.abc import Iterator, Sequence

from jaxsmc.errors import InputError
from jaxsmc.io.delimited import DELIMITERS
from jaxsmc.io.records import Alignment, Selection, SequencePair
from jaxsmc.io.sequences.alignments import alignment_pairs, all_sequences
from jaxsmc.io.sequences.layouts import header_delimiter
from jaxsmc.io.sequences.letters import check_dots
from jaxsmc.io.sequences.maf import AXT_SUMMARY
from jaxsmc.io.sequences.phylip import PHYLIP_HEADER
from jaxsmc.io.sequences.plain_formats import CLUSTAL_TITLE
from jaxsmc.io.sequences.regions import ANTIBODY_REGIONS, parse_region, within
from jaxsmc.io.sequences.screening import screened
from jaxsmc.io.sequences.syntax import Lines
from jaxsmc.io.sequences.tables import table_pairs
from jaxsmc.io.text import Source, read_lines, source_name

_SIGNATURES = {
    "FASTA": r">.*",
    "NEXUS": r"#nexus.*",
    "Stockholm": r"# ?stockholm.*",
    "MAF": r"##maf.*|a( \w+=\S+)*",
    "axt": AXT_SUMMARY,
    "Clustal": CLUSTAL_TITLE,
    "PHYLIP": PHYLIP_HEADER,
}
_LONGEST_SIGNATURE = 1000
_LONGEST_PREAMBLE = 100  # lines of titles and comments
_RAW_SEQUENCE = re.compile(r"[-.ACGTUN\s]{12,}", re.IGNORECASE)


def read_pairs(
    source: Source,
    *,
    ancestor: str | None = None,
    descendant: str | Sequence[str] | None = None,
    ancestor_column: str | Sequence[str] | None = None,
    descendant_column: str | Sequence[str] | None = None,
    id_column: str | Sequence[str] | None = None,
    time_column: str | None = None,
    encoding: str | None = None,
    dots: str | None = None,
    region: str | None = None,
    join_by: str | Sequence[str] | None = None,
    screen: bool = True,
) -> Iterator[SequencePair]:
    r"""Read the ancestor/descendant pairs of an alignment or a table.

    The format is told from the content: FASTA, PHYLIP, PAML, Clustal, NEXUS, Stockholm, MAF, axt,
    or an AIRR, Change-O, OAS or parent/child table, compressed or not. A table is read a row at a
    time. Choices that the reader makes are logged to ``jaxsmc.io``; doubtful ones give a warning.

    Parameters
    ----------
    source
        A path, ``"-"`` for standard input, or an open file.
    ancestor
        Its name in an alignment, or its species in a MAF. Of two sequences, the first by default.
    descendant
        One or more names, species or row ids. By default, all.
    ancestor_column, descendant_column
        A table's sequence columns, if it has unusual names; one of each for every chain.
    id_column, time_column
        The columns that give each pair's ``id`` and ``time``. Several ids are joined by ``:``.
    encoding
        Of a file that is neither UTF-8 nor marked as UTF-16 or UTF-32.
    dots
        What a dot means: ``"gap"``, ``"missing"``, or ``"same"`` as in the first sequence. By
        default, what the format specifies.
    region
        The columns to score, from 1, such as ``"1-90,151-"``; or, from AIRR's fields, ``"v"`` or
        ``"no-junction"``. The rest of x is masked.
    join_by
        Columns, such as ``"cell_id"``, in which the rows of one cell agree. Such rows become the
        chains of one pair, and the whole table is held in memory.
    screen
        Whether to give a ``problem`` to pairs that look unaligned, reversed or unrelated.

    Yields
    ------
    SequencePair
        With ``id``, ``x`` and ``y``. A bad row has its cause in ``problem``; a file that cannot be
        read at all raises `InputError`.

    Examples
    --------
    >>> from io import StringIO
    >>> [pair] = read_pairs(StringIO(">germline\nACGT\n>clone\nACTT\n"))
    >>> pair.id, pair.x, pair.y
    ('clone', 'ACGT', 'ACTT')
    """
    selection = Selection(
        ancestor,
        _names(descendant),
        _names(ancestor_column),
        _names(descendant_column),
        _names(id_column),
        time_column,
        dots=dots,
        region=region,
        join_by=_names(join_by),
    )
    pairs = read_selection(source, selection, encoding)
    return (screened(pair) for pair in pairs) if screen else pairs


def read_alignment(
    source: Source,
    *,
    reference: str | None = None,
    dots: str | None = None,
    encoding: str | None = None,
) -> Alignment:
    r"""Read all the sequences of an alignment, in any format that `read_pairs` takes.

    Parameters
    ----------
    source, dots, encoding
        As in `read_pairs`.
    reference
        The species along which the blocks of a MAF or axt file are joined; by default, the first.
        A species that a block lacks has gaps there. Other formats need none.

    Returns
    -------
    Alignment
        Its ``sequences`` map names to letters. ``reference`` is None unless blocks were joined.

    Examples
    --------
    >>> from io import StringIO
    >>> read_alignment(StringIO(">a\nACGT\n>b\nAC-T\n")).sequences
    {'a': 'ACGT', 'b': 'AC-T'}
    """
    selection = Selection(reference, dots=dots)
    file, (kind, first_line, lines) = source_name(source), _open(source, selection, encoding)
    if kind not in _SIGNATURES:
        raise InputError(f"{file} is a table; give an alignment, such as a FASTA file.")
    return all_sequences(file, kind, _numbered(lines, first_line), selection)


def read_selection(
    source: Source, selection: Selection, encoding: str | None = None
) -> Iterator[SequencePair]:
    """Yield the chosen pairs of a file in any format."""
    ranges = parse_region(selection.region)
    file, (kind, first_line, lines) = source_name(source), _open(source, selection, encoding)
    columns = (
        *selection.ancestor_columns,
        *selection.descendant_columns,
        *selection.id_columns,
        *selection.join_by,
    )
    if kind not in _SIGNATURES:
        pairs = table_pairs(file, lines, kind, first_line, selection)
    elif columns or selection.time_column or selection.region in ANTIBODY_REGIONS:
        raise InputError(
            f"{file} is a {kind} alignment, and has no named columns; use --ancestor, "
            "--descendant, --time and --region FIRST-LAST."
        )
    else:
        pairs = alignment_pairs(file, kind, _numbered(lines, first_line), selection)
    for pair in pairs:
        yield within(pair, ranges)


def _names(names: str | Sequence[str] | None) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names or ())


def _numbered(lines: Iterator[str], first_line: int) -> Lines:
    return enumerate((line.replace("\N{NO-BREAK SPACE}", " ") for line in lines), first_line)


def _open(
    source: Source, selection: Selection, encoding: str | None
) -> tuple[str, int, Iterator[str]]:
    """The alignment's format or the table's delimiter, the line where it starts, and its lines."""
    check_dots(selection.dots)
    file, lines = source_name(source), read_lines(source, encoding)
    head: list[str] = []
    for line in itertools.islice(lines, _LONGEST_PREAMBLE):
        head.append(line)
        if kind := _alignment_kind(line):
            _check_preamble(file, head[:-1])
            return kind, len(head), itertools.chain([line], lines)
        if (delimiter := header_delimiter(line, selection)) and delimiter != " ":
            return delimiter, len(head), itertools.chain([line], lines)
    start, delimiter = _unfamiliar_header(file, head, selection)
    return delimiter, start + 1, itertools.chain(head[start:], lines)


def _alignment_kind(line: str) -> str | None:
    line = " ".join(line[:_LONGEST_SIGNATURE].split())
    for kind, signature in _SIGNATURES.items():
        if re.fullmatch(signature, line, re.IGNORECASE):
            return kind
    return None


def _check_preamble(file: str, lines: list[str]) -> None:
    for number, line in enumerate(lines, 1):
        if _RAW_SEQUENCE.fullmatch(line.strip()) and line.strip("-. \t"):
            raise InputError(f"{file} has a sequence without a name on line {number}; name it.")


def _unfamiliar_header(file: str, head: list[str], selection: Selection) -> tuple[int, str]:
    """A header parted by spaces, which a title can resemble, or one without known columns."""
    if not any(map(str.strip, head)):
        raise InputError(f"{file} is empty; give an alignment or a table of pairs.")
    for line in reversed(head):
        if header_delimiter(line, selection):
            return head.index(line), " "
    filled = [index for index, line in enumerate(head) if line.strip() and line[0] != "#"]
    for delimiter in DELIMITERS.strip(" "):
        parted = [index for index in filled if delimiter in head[index]]
        if len(parted) > max(1, len(filled) / 2):
            return parted[0], delimiter
    first = next(line for line in head if line.strip())
    raise InputError(
        f"{file} begins with {first[:40]!r} and is in no known format; give FASTA, PHYLIP, "
        "Clustal, NEXUS, Stockholm, MAF, axt, or a table with a header."
    )
