"""A command's pairs or trees, read whole before any work so that a late fault costs nothing."""

import dataclasses
import hashlib
import json
from collections.abc import Collection, Iterable, Iterator
from typing import IO, Any, Generic, NamedTuple, TypeVar

from jaxsmc.cli.options import PairInputs, TreeInputs
from jaxsmc.cli.request import SIMULATE, Request
from jaxsmc.errors import InputError
from jaxsmc.inference.queries import UNROOTED
from jaxsmc.io import Family, read_families
from jaxsmc.io.records import Selection, SequencePair
from jaxsmc.io.sequences.reading import read_selection
from jaxsmc.io.sequences.screening import screened, screened_family

_PAPER_ISLANDS = 20
# With the later fields in the digest, runs from before they were added could not be resumed.
_DIGESTED_FIELDS = SequencePair._fields.index("coordinates")

_Item = TypeVar("_Item")


class CommandInput(NamedTuple, Generic[_Item]):
    """The items, which may be good for one pass only, and what is known of them all."""

    items: Iterable[_Item]
    size: int
    num_sites: int  # the columns of all pairs, or those of all trees at each of their nodes
    digest: str  # of the items, so the same whether or not the file is compressed
    header: tuple[str, ...] = ()  # the input's columns that are written back
    loci: Collection[str] = ()  # of all antibody chains


class TreeItem(NamedTuple):
    """A tree's random key follows from its text and its data, as a pair's does from its letters."""

    family: Family
    newick: str
    data_digest: str


def read_input(request: Request, spool: IO[bytes]) -> CommandInput[Any]:
    """The pairs or the trees. They may wait in ``spool``, which must stay open."""
    if isinstance(request.inputs, TreeInputs):
        return _read_trees(request, request.inputs)
    return _read_pairs(request, request.inputs, spool)


def _read_pairs(
    request: Request, inputs: PairInputs, spool: IO[bytes]
) -> CommandInput[SequencePair]:
    """Park the pairs in ``spool``, which lets a pipe be counted and recognised in little memory."""
    digest = hashlib.sha256()
    header: tuple[str, ...] = ()
    loci: set[str] = set()
    size = num_sites = 0
    for pair in _selected_pairs(request, inputs):
        if not request.run.keep_columns:
            pair = pair._replace(header=(), cells=())
        elif not pair.header:
            raise InputError("--keep-columns needs a table as input; leave it out.")
        if not size:
            header = pair.header
            digest.update(json.dumps(header).encode())
        pair = pair._replace(header=())
        spool.write(json.dumps(pair).encode() + b"\n")
        digest.update(json.dumps(pair[:_DIGESTED_FIELDS]).encode() + b"\n")
        loci.update(pair.loci)
        size += 1
        num_sites += len(pair.x)
    spool.seek(0)
    pairs: Iterator[SequencePair] = (SequencePair(*json.loads(line)) for line in spool)
    if inputs.file and not inputs.no_screen:
        pairs = map(screened, pairs)  # After the digest, which is of what the file says.
    return CommandInput(
        items=pairs,
        size=size,
        num_sites=num_sites,
        digest=f"sha256:{digest.hexdigest()}",
        header=header,
        loci=loci,
    )


def _selected_pairs(request: Request, inputs: PairInputs) -> Iterator[SequencePair]:
    if request.sequence is not None:
        yield SequencePair("sequence", request.sequence, request.sequence)
    elif inputs.file is None:
        x, y = (f"T{island * _PAPER_ISLANDS}T" for island in ("TCAT", "TTGT"))
        yield SequencePair("islands", x, y)
    else:
        selection = Selection(
            ancestor=inputs.ancestor,
            descendants=tuple(inputs.descendant or ()),
            ancestor_columns=tuple(inputs.ancestor_column or ()),
            descendant_columns=tuple(inputs.descendant_column or ()),
            id_columns=tuple(inputs.id_column or ()),
            time_column=request.times.time_column,
            ancestors_only=request.command is SIMULATE,
            dots=inputs.dots and inputs.dots.value,
            region=inputs.region,
            join_by=tuple(inputs.join_by or ()),
        )
        yield from read_selection(inputs.file, selection, inputs.encoding)


def _read_trees(request: Request, inputs: TreeInputs) -> CommandInput[TreeItem]:
    fits_lengths = request.settings.get("fit")
    try:
        families = read_families(
            inputs.tree or inputs.alignment or "",
            inputs.alignment,
            root=inputs.root,
            root_file=inputs.root_file,
            lengths=inputs.lengths or ("time" if fits_lengths else None),  # Any unit will do.
            codons=request.model.has_codons,
            breaks=inputs.break_after or (),
            prune=inputs.prune,
            inferred=inputs.inferred,
            reference=inputs.reference,
            column=inputs.tree_column,
            dots=inputs.dots,
            encoding=inputs.encoding,
        )
    except InputError as error:
        if inputs.tree:
            raise
        raise InputError(f"{error} Name the trees with --tree FILE.") from None
    if not inputs.no_screen:
        families = list(map(screened_family, families))
    items = [_tree_item(family, rooted=inputs.rooted) for family in families]
    digest = _digest([(item.family.id, item.newick, item.data_digest) for item in items])
    return CommandInput(
        items=items,
        size=len(items),
        num_sites=sum(len(family.tree) * len(leading_sequence(family)) for family in families),
        digest=f"sha256:{digest}",
    )


def _tree_item(family: Family, *, rooted: bool) -> TreeItem:
    tree, sequences = family.tree, family.sequences
    observed_root = tree.names[0] if tree.names[0] in sequences else None
    if rooted:
        family = family._replace(tree=dataclasses.replace(tree, rooted=True))
    elif not (tree.rooted or observed_root or family.problem):
        remedy = "Choose it with --root NAME, or add --rooted if the base is the root."
        family = family._replace(problem=f"{UNROOTED} {remedy}")
    data_digest = _digest((observed_root, family.reference, sorted(sequences.items())))
    return TreeItem(family, newick=tree.newick(), data_digest=data_digest)


def leading_sequence(family: Family) -> str:
    """The root's sequence, else the reference's, else the first. A structure is laid on it."""
    for name in (family.tree.names[0], family.reference):
        if name in family.sequences:
            return family.sequences[name]
    return next(iter(family.sequences.values()), "")


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()
