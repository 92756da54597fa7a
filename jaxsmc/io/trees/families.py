"""`read_families`, which matches trees with their sequences, roots them and converts lengths."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from jaxsmc.data.tree import Tree, listed
from jaxsmc.errors import InputError, warn_at_call
from jaxsmc.io.messages import note
from jaxsmc.io.records import Family, WrittenTree
from jaxsmc.io.sequences.reading import read_alignment
from jaxsmc.io.text import Source, source_name
from jaxsmc.io.trees.reading import with_named_base, with_root, written_trees
from jaxsmc.models.alphabets import BREAK, GAPS

LENGTHS = ("time", "mutations", "per-codon", "ignore")


@dataclasses.dataclass(frozen=True)
class _FamilyOptions:
    """The options of `read_families` that apply to each family, and the notes that they earn."""

    root: str | None
    root_sequence: str | None
    lengths: str | None
    site_width: int
    breaks: Sequence[int]
    prune: bool
    inferred: bool
    notes: list[str] = dataclasses.field(default_factory=list)


def read_families(
    source: Source,
    alignment: Any = None,
    *,
    root: str | None = None,
    root_file: Source | None = None,
    lengths: str | None = None,
    codons: bool = False,
    breaks: Sequence[int] = (),
    prune: bool = False,
    inferred: bool = False,
    reference: str | None = None,
    column: str | None = None,
    dots: str | None = None,
    encoding: str | None = None,
) -> list[Family]:
    """Read trees with their sequences. A family that cannot be used has a ``problem``.

    Parameters
    ----------
    source, root, column, encoding
        As for ``read_trees``. A ``root`` that only the alignment has names a rooted tree's base.
    alignment
        A file of aligned sequences, a parent/child table, or a mapping from names. None takes the
        sequences in the trees' own file. PAML's numbered tips follow the alignment's order.
    root_file
        A file that holds the root's sequence.
    lengths
        What the written lengths are: ``"time"``, counts of ``"mutations"``, substitutions
        ``"per-codon"``, or to ``"ignore"``. By default time, unless they are all whole numbers.
    codons
        The model's sites are codons, so converted lengths are per codon rather than per base.
    breaks
        Joined chains break after these columns, counted from 1.
    prune
        Keep only the names that both the tree and the alignment have.
    inferred
        Take as known the ancestors that the trees' file has from another program.
    reference, dots
        As for ``read_alignment``.

    Examples
    --------
    >>> rows = {"naive": "ACGTAC", "a": "ATGTAC", "b": "ACGTTT"}
    >>> (family,) = read_families("(a:3,b:6)naive;", rows, lengths="mutations", breaks=[3])
    >>> family.tree.newick(), family.sequences["a"]
    ('(a:0.5,b:1)naive;', 'ATG|TAC')
    """
    if lengths not in (None, *LENGTHS):
        raise InputError(f"lengths is {lengths!r}; choose one of {LENGTHS}.")
    trees = written_trees(source, lengths=lengths != "ignore", column=column, encoding=encoding)
    shared: Mapping[str, Any] | None = alignment if isinstance(alignment, Mapping) else None
    by_id = {written.id: written for written in trees}
    if shared is None and alignment is not None and alignment != source:
        try:
            found = read_alignment(alignment, reference=reference, dots=dots, encoding=encoding)
            shared = found.sequences
            reference = reference or found.reference
        except InputError as error:
            by_id = _families_in(alignment, encoding, error)
    elif shared is None and not any(written.sequences for written in trees):
        if alignment is None:
            raise InputError(f"{source_name(source)} holds no sequences; give an alignment too.")
        shared = read_alignment(alignment, dots=dots, encoding=encoding).sequences
    root_sequence = None
    if root_file is not None:
        root, root_sequence = _read_root(root_file, root, encoding)
    options = _FamilyOptions(
        root=root,
        root_sequence=root_sequence,
        lengths=lengths,
        site_width=3 if codons else 1,
        breaks=breaks,
        prune=prune,
        inferred=inferred,
    )

    families = []
    for written in trees:
        try:
            if shared is not None:
                written = written._replace(sequences=dict(shared))
            elif alignment is not None and alignment != source:
                written = _with_sequences_of(written, by_id)
            tree, sequences = _match(written, options)
            families.append(Family(written.id, tree, sequences, reference=reference))
        except InputError as error:
            families.append(
                Family(written.id, written.tree, {}, reference=reference, problem=str(error))
            )
    for text in dict.fromkeys(options.notes):  # Each is stated once, not for every family.
        note(text)
    return families


def _families_in(source: Source, encoding: str | None, error: InputError) -> dict[str, WrittenTree]:
    """A file that is no alignment may hold each family's own sequences."""
    try:
        found = [] if source == "-" else written_trees(source, lengths=False, encoding=encoding)
    except InputError:
        raise error from None
    if not any(written.sequences for written in found):
        raise error
    return {written.id: written for written in found}


def _with_sequences_of(written: WrittenTree, by_id: dict[str, WrittenTree]) -> WrittenTree:
    if written.id not in by_id and len(by_id) > 1:
        raise InputError(f"No sequences have the id {written.id!r}; theirs are {listed(by_id)}.")
    own = by_id.get(written.id) or next(iter(by_id.values()))
    root = own.root if own.root in written.tree.names else None
    return own._replace(id=written.id, tree=written.tree, root=written.root or root)


def _read_root(source: Source, name: str | None, encoding: str | None) -> tuple[str, str]:
    rows = read_alignment(source, encoding=encoding).sequences
    if name not in rows and len(rows) > 1:
        raise InputError(
            f"{source_name(source)} has the sequences {listed(rows)}; choose one with --root NAME."
        )
    own = name if name in rows else next(iter(rows))
    return name or own, rows[own]


def _match(written: WrittenTree, options: _FamilyOptions) -> tuple[Tree, dict[str, str]]:
    tree = written.tree
    sequences = dict(written.sequences)
    if written.inferred and options.inferred:
        tree = tree.labelled()
        sequences = written.inferred | sequences
    elif written.inferred:
        options.notes.append("The file's own ancestors were left hidden; --inferred takes them.")
    tree = _with_alignment_names(tree, list(sequences), options)
    root = options.root or written.root
    if root is not None:
        if options.root_sequence is not None:
            sequences[root] = options.root_sequence
        tree = _rooted(tree, root, sequences, options)
    if options.prune:
        tree, sequences = _pruned(tree, sequences)
    tree = _in_time(tree, sequences, options)
    return tree, {name: _with_breaks(row, options.breaks) for name, row in sequences.items()}


def _pruned(tree: Tree, sequences: dict[str, str]) -> tuple[Tree, dict[str, str]]:
    """Without the nodes that have no sequence at or below them, nor sequences without a node."""
    has_sequence = [name in sequences for name in tree.names]
    if not any(has_sequence[1:]):
        raise InputError("The tree and the alignment share no tip's name; correct them.")
    for node, parent in reversed(list(enumerate(tree.parents.tolist()))[1:]):
        has_sequence[parent] |= has_sequence[node]
    if bare := [label for label, has in zip(tree.labels, has_sequence, strict=True) if not has]:
        tree = tree.without(bare)
    names = set(tree.names)
    return tree, {name: row for name, row in sequences.items() if name in names}


def _with_alignment_names(tree: Tree, names: list[str], options: _FamilyOptions) -> Tree:
    """PAML numbers its tips, and Newick writes a name's spaces as underscores."""
    tips = {name for name, is_tip in zip(tree.names, tree.is_tip, strict=True) if is_tip}
    others = {name.replace(" ", "_"): name for name in names}
    numbers = {str(number): name for number, name in enumerate(names, 1)}
    if tips == numbers.keys() and not tips & set(names):
        others = numbers
        options.notes.append("The tips are numbered, and follow the order of the alignment.")
    known = set(names)
    renamed = (name if name in known else others.get(name, name) for name in tree.names)
    return dataclasses.replace(tree, names=tuple(renamed))


def _rooted(tree: Tree, root: str, sequences: dict[str, str], options: _FamilyOptions) -> Tree:
    if root not in tree.labels and root in sequences and not tree.names[0]:
        has_ancestors = any(tree.names[node] in sequences for node in tree.parents[1:])
        if tree.rooted or has_ancestors:
            options.notes.append(f"The tree has no node {root!r}, so its base was given that name.")
            return with_named_base(tree, root)
    if root in tree.names and root not in sequences and tree.is_tip[tree.index(root)]:
        warn_at_call(
            f"The root {root!r} has no sequence, so it is hidden; --root-file can give it one."
        )
    return with_root(tree, root)


def _in_time(tree: Tree, sequences: dict[str, str], options: _FamilyOptions) -> Tree:
    lengths = tree.lengths
    if options.lengths is None and lengths.max() > 1 and not (lengths % 1).any():
        raise InputError(
            "The lengths are all whole numbers, as counts of mutations are; say which they are "
            "with --lengths mutations or --lengths time."
        )
    if options.lengths == "per-codon":
        return tree.with_lengths(lengths * options.site_width / 3)
    if options.lengths != "mutations":
        return tree
    rows = [sequences[tree.names[0]]] if tree.names[0] in sequences else sequences.values()
    bases = sum(bool(set(letters) - set(GAPS + BREAK)) for letters in zip(*rows, strict=False))
    return tree.with_lengths(lengths * options.site_width / max(bases, 1))


def _with_breaks(row: str, breaks: Sequence[int]) -> str:
    for column in sorted(set(breaks), reverse=True):
        if not 0 < column < len(row):
            raise InputError(
                f"A break after column {column} is not inside the {len(row)} columns; give the "
                "length of the first chain."
            )
        row = row[:column] + BREAK + row[column:]
    return row
