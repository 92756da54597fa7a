"""`read_pairs` and `read_alignment`, which tell a file's format and call the parser for it."""

import itertools
import re
from collections.abc import Iterator, Sequence

from jaxsmc.errors import InputError, warn_at_call
from jaxsmc.io.delimited import DELIMITERS
from jaxsmc.io.records import Alignment, Selection, SequencePair
from jaxsmc.io.sequences.alignments import (
    NumberedLines,
    check_dots,
    choose_pairs,
    length_problem,
    looks_abbreviated,
    read_letters,
    tell_dots,
)
from jaxsmc.io.sequences.fasta_clustal_stockholm import (
    CLUSTAL_TITLE,
    read_clustal,
    read_fasta,
    read_stockholm,
)
from jaxsmc.io.sequences.maf_axt import AXT_SUMMARY, BLOCK_PARSERS, GenomeAlignment
from jaxsmc.io.sequences.nexus import read_nexus
from jaxsmc.io.sequences.phylip import PHYLIP_HEADER, read_phylip
from jaxsmc.io.sequences.regions import ANTIBODY_REGIONS, parse_region, restrict_to_ranges
from jaxsmc.io.sequences.screening import screened
from jaxsmc.io.sequences.table_layouts import header_delimiter
from jaxsmc.io.sequences.tables import table_pairs
from jaxsmc.io.text import Source, check_decoded, read_lines, source_name

_SIGNATURES = {
    "FASTA": r">.*",
    "NEXUS": r"#nexus.*",
    "Stockholm": r"# ?stockholm.*",
    "MAF": r"##maf.*|a( \w+=\S+)*",
    "axt": AXT_SUMMARY,
    "Clustal": CLUSTAL_TITLE,
    "PHYLIP": PHYLIP_HEADER,
}
_LONGEST_SIGNATURE = 1000  # characters; spares the patterns a line that holds a whole sequence
_LONGEST_PREAMBLE = 100  # lines of titles and comments; an unknown format is refused after them
# Twelve such letters in a line of their own are hardly a title.
_RAW_SEQUENCE = re.compile(r"[-.ACGTUN\s]{12,}", re.IGNORECASE)

_PARSERS = {
    "FASTA": read_fasta,
    "PHYLIP": read_phylip,
    "Clustal": read_clustal,
    "NEXUS": read_nexus,
    "Stockholm": read_stockholm,
}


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
        ancestor=ancestor,
        descendants=_names(descendant),
        ancestor_columns=_names(ancestor_column),
        descendant_columns=_names(descendant_column),
        id_columns=_names(id_column),
        time_column=time_column,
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
    selection = Selection(ancestor=reference, dots=dots)
    file = source_name(source)
    kind, first_line, lines = _open(source, selection, encoding)
    if kind not in _SIGNATURES:
        raise InputError(f"{file} is a table; give an alignment, such as a FASTA file.")
    return _all_sequences(file, kind, _numbered(lines, first_line), selection)


def read_selection(
    source: Source, selection: Selection, encoding: str | None = None
) -> Iterator[SequencePair]:
    """Yield the chosen pairs of a file in any format."""
    ranges = parse_region(selection.region)
    file = source_name(source)
    kind, first_line, lines = _open(source, selection, encoding)
    columns = (
        *selection.ancestor_columns,
        *selection.descendant_columns,
        *selection.id_columns,
        *selection.join_by,
    )
    if kind not in _SIGNATURES:
        pairs = table_pairs(file, lines, selection, delimiter=kind, first_line=first_line)
    elif columns or selection.time_column or selection.region in ANTIBODY_REGIONS:
        raise InputError(
            f"{file} is a {kind} alignment, and has no named columns; use --ancestor, "
            "--descendant, --time and --region FIRST-LAST."
        )
    else:
        pairs = _alignment_pairs(file, kind, _numbered(lines, first_line), selection)
    for pair in pairs:
        yield restrict_to_ranges(pair, ranges)


def _names(names: str | Sequence[str] | None) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names or ())


def _numbered(lines: Iterator[str], first_line: int) -> NumberedLines:
    return enumerate((line.replace("\N{NO-BREAK SPACE}", " ") for line in lines), first_line)


def _open(
    source: Source, selection: Selection, encoding: str | None
) -> tuple[str, int, Iterator[str]]:
    """The alignment's format or the table's delimiter, the line where it starts, and its lines."""
    check_dots(selection.dots)
    file = source_name(source)
    lines = read_lines(source, encoding)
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
    """The index and delimiter of a header that is parted by spaces, or has no known column.

    These are tried last, because a title can resemble them.
    """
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


def _alignment_pairs(
    file: str, kind: str, lines: NumberedLines, selection: Selection
) -> Iterator[SequencePair]:
    """Pair the ancestor with each chosen descendant."""
    if kind in BLOCK_PARSERS:
        yield from GenomeAlignment(file, kind, lines, selection).pairs(selection)
        return
    names, titles, rows = _parse(file, kind, lines, selection.dots)
    aliases = [{title.split()[0], title} for title in titles]
    chosen = choose_pairs(file, names, aliases, selection)
    if len({names[descendant] for _, descendant in chosen}) < len(chosen):
        warn_at_call(f"{file} has several sequences of one name, so ids are repeated.")
    for ancestor, descendant in chosen:
        x, y = rows[ancestor], rows[descendant]
        yield SequencePair(
            names[descendant], x, y, problem=length_problem(x, y), ancestor=names[ancestor]
        )


def _all_sequences(file: str, kind: str, lines: NumberedLines, selection: Selection) -> Alignment:
    """Every sequence by its name. Blocks are joined along the selection's ancestor."""
    if kind in BLOCK_PARSERS:
        genomes = GenomeAlignment(file, kind, lines, selection)
        return genomes.join(genomes.only(selection.ancestor or genomes.names[0]), genomes.names)
    names, _, rows = _parse(file, kind, lines, selection.dots)
    sequences: dict[str, str] = {}
    for name, row in zip(names, rows, strict=True):
        if sequences.setdefault(name, row) != row:
            raise InputError(f"{file} has different sequences named {name!r}; rename the others.")
    return Alignment(sequences)


def _parse(
    file: str, kind: str, lines: NumberedLines, dots: str | None
) -> tuple[list[str], list[str], list[str]]:
    """Parse an alignment, and return its sequences' names, their whole titles and their letters."""
    records = _PARSERS[kind](file, lines)
    if not records:
        raise InputError(f"{file} is a {kind} file without sequences; add some.")
    titles = [title.strip() or str(number) for number, (title, _) in enumerate(records, 1)]
    words = [title.split()[0] for title in titles]
    # By custom a FASTA name is the first word, but that would confuse two species of one genus.
    names = words if kind == "FASTA" and len(set(words)) == len(set(titles)) else titles
    rows = [letters for _, letters in records]
    rows = read_letters(rows, _meaning_of_dots(file, kind, rows, dots))
    return [check_decoded(name, file) for name in names], titles, rows


def _meaning_of_dots(file: str, kind: str, rows: list[str], dots: str | None) -> str:
    dotted = [row for row in rows if "." in row]
    doubt = None
    if dots is None and kind == "PHYLIP" and "." not in rows[0]:
        dots = "same"  # So PAML specifies. With dots in the first row too, they are IMGT's gaps.
    elif dots is None and any(looks_abbreviated(rows[0], row) for row in dotted):
        doubt = "same"
    elif dots is None and len(dotted) < len(rows):  # IMGT's gaps stand in every row.
        doubt = "missing"
    if dotted:
        tell_dots(file, dots or "gap", doubt)
    return dots or "gap"
