"""Finds the trees in Newick, NEXUS, PAML and PHAST text. DendroPy parses each."""

import re
from collections.abc import Iterator

from jaxsmc.data.newick import ParsedTree, parse_trees
from jaxsmc.errors import InputError
from jaxsmc.io.records import WrittenTree
from jaxsmc.io.text import check_decoded

_COMMENT_OR_QUOTED = r"\[[^\]]*\]|(?<![^\s(,)])'(?:[^']|'')*'"
_START = re.compile(r"(?:^|(?<=;))[^\S\n]*(?:TREE:)?\s*?((?:\[[^\]]*\]\s*)*\()", re.MULTILINE)
_STATEMENT = re.compile(rf"(?:{_COMMENT_OR_QUOTED}|[^;])*+")
_PAML_HEADER = re.compile(r"\s*(?:\d+[ \t]+)?(\d+)[ \t]*\n")
_REMARK = re.compile(r"^\s*(#|//).*", re.MULTILINE)
_SEQUENCE = re.compile(r'\b(?:ancestral|sequence|seq|states)\s*=\s*"?([A-Za-z?*.|-]+)"?\s*(?:,|$)')


def newick_trees(file: str, text: str, lengths: bool) -> list[WrittenTree]:
    """The trees of a text, numbered from 1."""
    return [
        one_newick(f"{file}, tree {number}", str(number), statement, lengths)
        for number, statement in enumerate(_statements(file, text), 1)
    ]


def one_newick(place: str, name: str, text: str, lengths: bool) -> WrittenTree:
    """The tree in a statement, a cell or a field."""
    found = _parse(place, text.strip().removesuffix(";") + ";", nexus=False, lengths=lengths)
    if len(found) != 1:
        raise InputError(f"{place} holds {len(found)} trees; give it one.")
    return _written(place, name, found[0])


def nexus_trees(file: str, text: str, lengths: bool) -> list[WrittenTree]:
    """The trees of every TREES block, by their own names if those differ."""
    found = _parse(file, text, nexus=True, lengths=lengths)
    titles = [check_decoded(parsed.title, file) for parsed in found]
    if len(set(filter(None, titles))) < len(found):
        titles = [str(number) for number in range(1, len(found) + 1)]
    return [_written(file, title, parsed) for title, parsed in zip(titles, found, strict=True)]


def _statements(file: str, text: str) -> Iterator[str]:
    """Yield each tree's text. PAML and PHYLIP state how many follow, and allow text around them."""
    text = _REMARK.sub("", text.replace("\N{NO-BREAK SPACE}", " "))
    header = _PAML_HEADER.match(text)
    # PAML labels branches as #1 and clades as $1. Elsewhere a name may hold those signs.
    before = "" if header else r"(?<=[\s)])"
    marks = re.compile(rf"({_COMMENT_OR_QUOTED})|{before}[#$] ?[\d.]+(?=\s*[,:)]|\s*$)")
    position = 0
    count = 0
    while not header or count < int(header[1]):
        start = _START.search(text, position)
        skipped = text[position : start.start() if start else None]
        if not header and (lost := re.search(r"^.*[,)].*\)[^\s;]*;", skipped, re.MULTILINE)):
            raise InputError(
                f"{file} has text that ends like a tree but does not begin with '(': "
                f"{lost[0][:40]!r}. Give each tree a line of its own, or name a table's column of "
                "trees with --tree-column."
            )
        if not start:
            break
        statement = _STATEMENT.match(text, start.start(1))
        assert statement is not None
        position = statement.end() + 1
        count += 1
        yield marks.sub(lambda found: found[1] or "", statement[0])
    if header and 0 < count < int(header[1]):
        raise InputError(
            f"{file} announces {header[1]} trees but holds {count}; correct its first line."
        )


def _parse(place: str, text: str, *, nexus: bool, lengths: bool) -> list[ParsedTree]:
    try:
        return parse_trees(text, nexus=nexus, lengths=lengths)
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _written(place: str, name: str, parsed: ParsedTree) -> WrittenTree:
    """Sequences in comments were observed at the tips, and inferred elsewhere."""
    tree = parsed.tree
    check_decoded(next((name for name in tree.names if not name.isprintable()), ""), place)
    observed: dict[str, str] = {}
    inferred: dict[str, str] = {}
    for label, is_tip, comment in zip(tree.labels, tree.is_tip, parsed.comments, strict=True):
        if found := _SEQUENCE.search(comment):
            (observed if is_tip else inferred)[label] = found[1]
    return WrittenTree(name, tree, observed, inferred)
