"""From the records of an alignment in any format to named sequences, and to pairs."""

from collections.abc import Iterator

from jaxsmc.errors import InputError
from jaxsmc.io.notes import warn
from jaxsmc.io.records import Alignment, Selection, SequencePair, choose, length_problem
from jaxsmc.io.sequences.genomes import BLOCK_PARSERS, Genomes
from jaxsmc.io.sequences.letters import looks_abbreviated, read_letters, tell_dots
from jaxsmc.io.sequences.nexus import read_nexus
from jaxsmc.io.sequences.phylip import read_phylip
from jaxsmc.io.sequences.plain_formats import read_clustal, read_fasta, read_stockholm
from jaxsmc.io.sequences.syntax import Lines
from jaxsmc.io.text import check_decoded

_PARSERS = {
    "FASTA": read_fasta,
    "PHYLIP": read_phylip,
    "Clustal": read_clustal,
    "NEXUS": read_nexus,
    "Stockholm": read_stockholm,
}


def alignment_pairs(
    file: str, kind: str, lines: Lines, selection: Selection
) -> Iterator[SequencePair]:
    """Pair the ancestor with each chosen descendant."""
    if kind in BLOCK_PARSERS:
        yield from Genomes(file, kind, lines, selection).pairs(selection)
        return
    names, titles, rows = _read(file, kind, lines, selection.dots)
    aliases = [{title.split()[0], title} for title in titles]
    chosen = choose(file, names, aliases, selection)
    if len({names[descendant] for _, descendant in chosen}) < len(chosen):
        warn(f"{file} has several sequences of one name, so ids are repeated.")
    for ancestor, descendant in chosen:
        x, y = rows[ancestor], rows[descendant]
        yield SequencePair(names[descendant], x, y, length_problem(x, y), names[ancestor])


def all_sequences(file: str, kind: str, lines: Lines, selection: Selection) -> Alignment:
    """Every sequence by its name. Blocks are joined along the selection's ancestor."""
    if kind in BLOCK_PARSERS:
        genomes = Genomes(file, kind, lines, selection)
        return genomes.join(genomes.only(selection.ancestor or genomes.names[0]), genomes.names)
    names, _, rows = _read(file, kind, lines, selection.dots)
    sequences: dict[str, str] = {}
    for name, row in zip(names, rows, strict=True):
        if sequences.setdefault(name, row) != row:
            raise InputError(f"{file} has different sequences named {name!r}; rename the others.")
    return Alignment(sequences)


def _read(
    file: str, kind: str, lines: Lines, dots: str | None
) -> tuple[list[str], list[str], list[str]]:
    """Names, whole titles and letters."""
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
