"""Turns the sequences on a tree into sites, by the conventions of docs/trees.md."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsmc.data.pair import (
    Columns,
    as_text,
    codon_meanings,
    contexts_within_chains,
    internal_stop,
    is_residue,
    letter_codes,
    warn_of_terminal_stop,
    written_letters,
)
from jaxsmc.data.root_chain import RootChain, root_chain
from jaxsmc.data.tree import NAMES_LISTED, Tree, listed
from jaxsmc.errors import InputError
from jaxsmc.models.alphabets import BREAK, letter_meanings
from jaxsmc.models.base import Model, check_model

MAX_ENTRIES = 2**28  # nodes x sites x residues; 10 GiB, at the rate below
_BYTES_PER_ENTRY = 40  # roughly what solving takes; used only in the message
# Beyond so many jumps a site on the median branch, the tips say nothing of each other, and lengths
# are nearly always in the wrong unit. With few jumps in all, the sampler can still try.
_SATURATED = 5.0
_AFFORDABLE_JUMPS = 500


class TreeSites(NamedTuple):
    """A tree and what is known at its nodes. No site is masked: whatever is unknown evolves.

    Solvers take the lengths apart from this, since fitting changes them.
    """

    tree: Tree
    allowed: Bool[np.ndarray, "node site residue"]  # all True at a hidden node
    contexts: Int[np.ndarray, "site context"]  # -1 beyond an end or across a break
    root: RootChain
    observed: Bool[np.ndarray, "node"]  # has a sequence
    column: Int[np.ndarray, "site"]  # in the user's alignment, from 0; a codon's first
    columns: Columns  # ``summed``: unknown or ambiguous in some sequence
    blank: str  # an alignment row with its breaks, "?" at the sites and "-" elsewhere

    @property
    def parents(self) -> Int[np.ndarray, "node"]:
        return self.tree.parents


def encode_tree(
    model: Model,
    tree: Tree,
    sequences: Any,
    *,
    root_transitions: Any = None,
    reference: str | None = None,
) -> TreeSites:
    """Check a model, a tree and its sequences against each other, once, and encode them."""
    check_model(model)
    alphabet = model.alphabet
    width = len(alphabet[0])
    letters = written_letters(alphabet)
    texts = _match_names(tree, sequences, model)
    if reference is not None and reference not in texts:
        raise InputError(f"The reference {reference!r} has no sequence; choose {listed(texts)}.")
    _check_size(len(tree), len(next(iter(texts.values()))) // width, len(alphabet))
    codes = {name: letter_codes(repr(name), text, letters) for name, text in texts.items()}
    breaks = _common_breaks(codes)
    # The reference's gaps drop their columns. A root with a sequence is always the reference.
    if tree.names[0] in codes:
        reference = tree.names[0]
    is_site = np.zeros(len(breaks), bool)
    for name in codes if reference is None else [reference]:
        is_site |= is_residue(codes[name])
    bases = np.flatnonzero(is_site)
    if not len(bases) or len(bases) % width:
        whose = "The alignment" if reference is None else f"The sequence {reference!r}"
        remedy = "trim it to whole codons" if len(bases) else "give at least one"
        raise InputError(f"{whose} has {len(bases)} residues, not counting gaps; {remedy}.")

    column = bases[::width]
    allowed = np.ones((len(tree), len(column), len(alphabet)), bool)
    observed = np.array([name in codes for name in tree.names])
    for node in np.flatnonzero(observed):
        meanings = letter_meanings(letters)[codes[tree.names[node]][bases]]
        allowed[node] = (
            meanings if isinstance(alphabet, str) else codon_meanings(alphabet, meanings)
        )
    if width > 1:
        allowed = _without_stops(model, tree, allowed, column, trim=not observed[0])
        column = column[: allowed.shape[1]]
    if model.num_sites not in (None, len(column)):
        raise InputError(
            f"The model has {model.num_sites} sites but the alignment has {len(column)}, not "
            "counting gaps; build the model for the root, or name its sequence as the reference."
        )

    unsure = np.zeros(len(column), bool)
    for node in np.flatnonzero(observed):
        unsure |= allowed[node].sum(1) > 1
    blank = np.where(breaks, ord(BREAK), ord("-")).astype(np.uint8)
    blank[bases[: width * len(column)]] = ord("?")
    starts = np.diff(np.cumsum(breaks)[column], prepend=-1) > 0
    return TreeSites(
        tree=tree,
        allowed=allowed,
        contexts=contexts_within_chains(model, breaks, column),
        root=root_chain(root_transitions, allowed, starts),
        observed=observed,
        column=column,
        columns=Columns(
            dropped=int((~breaks).sum()) - width * len(column),
            masked=0,
            summed=width * int(unsure.sum()),
        ),
        blank=blank.tobytes().decode(),
    )


def zero_length_clash(
    sites: TreeSites, lengths: Float[np.ndarray, "node"]
) -> tuple[Int[np.ndarray, "member"], int] | None:
    """Nodes that zero lengths join though no residue suits them all, and the site; or None."""
    top = np.arange(len(lengths))
    for node in np.flatnonzero(lengths[1:] == 0) + 1:
        top[node] = top[sites.parents[node]]
    for group in np.flatnonzero(np.bincount(top[sites.observed]) > 1):
        members = np.flatnonzero(top == group)
        clashes = np.flatnonzero(~np.asarray(sites.allowed[members].all(0)).any(1))
        if len(clashes):
            return members, int(clashes[0])
    return None


def check_lengths(sites: TreeSites) -> Float[np.ndarray, "node"]:
    """The tree's own lengths, unless some are missing or rule the sequences out."""
    tree = sites.tree
    check_complete(tree)
    clash = zero_length_clash(sites, tree.lengths)
    if clash is not None:
        members, site = clash
        left = np.logical_and.accumulate(sites.allowed[members, site]).any(1)
        last = members[left.argmin()]
        shared = (sites.allowed[members, site] & sites.allowed[last, site]).sum(1)
        other = members[np.where(sites.observed[members], shared, np.inf).argmin()]
        raise InputError(
            f"{tree.describe(other)} and {tree.describe(last)} differ at position "
            f"{sites.column[site] + 1}, but the branches between them have length zero; give one "
            "a positive length, or fit the lengths (trees.fit, or --fit)."
        )
    return tree.lengths


def check_complete(tree: Tree) -> None:
    """Refuse a tree with a branch that has no length."""
    missing = np.flatnonzero(np.isnan(tree.lengths))
    if len(missing):
        raise InputError(
            f"The branch above {tree.describe(missing[0])} has no length ({len(missing)} missing "
            "in all); give the lengths, or fit them (trees.fit, or --fit)."
        )


def write_row(sites: TreeSites, alphabet: Any, residues: Int[np.ndarray, "site"]) -> str:
    """A sequence as a row of the user's alignment, with gaps in the dropped columns."""
    row = np.frombuffer(sites.blank.encode(), np.uint8).copy()
    spelled = np.array([list(residue.encode()) for residue in alphabet], np.uint8)
    row[row == ord("?")] = spelled[residues].ravel()
    return row.tobytes().decode()


def _match_names(tree: Tree, sequences: Any, model: Model) -> dict[str, str]:
    if not isinstance(sequences, Mapping) or not sequences:
        raise InputError(
            "sequences must map the names of nodes to their aligned sequences, such as "
            f"{{'a': 'ACGT', 'b': 'ACGA'}}, not {str(sequences)[:60]!r}."
        )
    names = set(filter(None, tree.names))
    strangers = [name for name in sequences if name not in names]
    bare = [node for node in np.flatnonzero(tree.is_tip) if tree.names[node] not in sequences]
    faults = []
    if strangers:
        faults.append(f"The alignment has {listed(strangers)}, which the tree lacks.")
    if bare:
        tips = listed(tree.labels[node] for node in bare[:NAMES_LISTED])
        if len(bare) > NAMES_LISTED:
            tips += " and more"
        faults.append(f"The tree has the tip {tips}, which the alignment lacks.")
    if faults:
        raise InputError(
            f"{' '.join(faults)} Correct the names, or keep only those in both: Tree.without "
            "removes tips, and the command line has --prune."
        )
    texts = {name: as_text(repr(name), row, model.alphabet) for name, row in sequences.items()}
    first = next(iter(texts))
    for name, text in texts.items():
        if len(text) != len(texts[first]):
            raise InputError(
                f"{first!r} has {len(texts[first])} columns and {name!r} has {len(text)}; align "
                "them to equal lengths."
            )
    return texts


def describe_saturated_lengths(jumps: Float[np.ndarray, "node"], sites: TreeSites) -> str | None:
    """The cause and the remedy, if a site has too many ``jumps`` on most branches."""
    jumps = jumps[1:][jumps[1:] > 0]
    if jumps.sum() * len(sites.column) <= _AFFORDABLE_JUMPS or np.median(jumps) <= _SATURATED:
        return None
    return (
        f"The lengths are saturated: a site changes about {np.median(jumps):.0f} times on the "
        "median branch. If they are years or counts, convert them to substitutions per site, or "
        "fit them; method='smc' tries them as they are."
    )


def _check_size(num_nodes: int, num_sites: int, size: int) -> None:
    entries = num_nodes * num_sites * size
    if entries > MAX_ENTRIES:
        raise InputError(
            f"{num_nodes:,} nodes x {num_sites:,} sites are above the limit of "
            f"{MAX_ENTRIES // size:,} and would need about "
            f"{entries * _BYTES_PER_ENTRY / 2**30:,.0f} GiB; split the alignment into regions."
        )


def _common_breaks(codes: dict[str, np.ndarray]) -> Bool[np.ndarray, "column"]:
    first = next(iter(codes))
    breaks = codes[first] == ord(BREAK)
    for name, row in codes.items():
        odd = np.flatnonzero(breaks != (row == ord(BREAK)))
        if len(odd):
            raise InputError(
                f"The break '|' at position {odd[0] + 1} must stand in every sequence, but "
                f"{first!r} and {name!r} differ there."
            )
    return breaks


def _without_stops(
    model: Model, tree: Tree, allowed: np.ndarray, column: np.ndarray, *, trim: bool
) -> np.ndarray:
    """Refuse an internal stop codon, and leave a terminal one unscored."""
    stops = np.asarray(~allowed.any(2))
    inner = np.argwhere(stops[:, :-1] if len(column) > 1 else stops)
    if len(inner):
        node, site = inner[0]
        raise internal_stop(tree.describe(node), model.alphabet, column, site)
    if stops.any():
        warn_of_terminal_stop(model.alphabet)
        if stops[0, -1] or (trim and model.num_sites != len(column)):
            return allowed[:, :-1]
        allowed[stops[:, -1], -1] = True  # This keeps the sites of a model built for the root.
    return allowed
