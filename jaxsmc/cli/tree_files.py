"""The files that ``jaxsmc tree`` writes beside its table: an opening, and a piece for each tree."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxsmc.cli.formats import Delimited
from jaxsmc.inference.trees.ancestors import Ancestors
from jaxsmc.io import Family
from jaxsmc.models.alphabets import BREAK, GAPS, Alphabet


class SolvedTree(NamedTuple):
    family: Family  # with its fitted tree
    ancestors: Ancestors | None
    prefix: str  # of a node's name, which tells several trees apart


class TreeFile(NamedTuple):
    opening: str
    piece: Callable[[SolvedTree], str]


def newick_file() -> TreeFile:
    """Every node has its label, so that the other files can name it."""

    def piece(solved: SolvedTree) -> str:
        tree = solved.family.tree
        # Some readers choke on the mark, so it stands only where the root would be in doubt.
        in_doubt = (tree.parents == 0).sum() > 2 and tree.names[0] not in solved.family.sequences
        text = tree.labelled().newick().removeprefix("[&U] ")
        return f"[&R] {text}\n" if in_doubt else f"{text}\n"

    return TreeFile("", piece)


def fasta_file(*, keep_breaks: bool) -> TreeFile:
    """The most probable sequence of each inner node."""

    def piece(solved: SolvedTree) -> str:
        assert solved.ancestors is not None
        rows = zip(solved.ancestors.sequences().items(), solved.family.tree.is_tip, strict=True)
        return "".join(
            f">{_word(solved.prefix + label)}\n{row if keep_breaks else row.replace(BREAK, '')}\n"
            for (label, row), is_tip in rows
            if not is_tip
        )

    return TreeFile("", piece)


def state_file(alphabet: Alphabet) -> TreeFile:
    """IQ-TREE's layout: a row for each inner node and site. A break is not counted as a site."""
    numbers = "\t%.5f" * len(alphabet) + "\n"

    def piece(solved: SolvedTree) -> str:
        found, tree, lines = solved.ancestors, solved.family.tree, []
        assert found is not None
        is_break = _letters(next(iter(solved.family.sequences.values()))) == BREAK
        sites = (found.column - np.cumsum(is_break)[found.column]) // len(alphabet[0]) + 1
        labels = tree.labels
        for node in np.flatnonzero(~tree.is_tip):
            name, table = _word(solved.prefix + labels[node]), found.probabilities[node]
            rows = zip(sites.tolist(), table.argmax(1).tolist(), table.tolist(), strict=True)
            lines += [f"{name}\t{k}\t{alphabet[best]}{numbers % tuple(p)}" for k, best, p in rows]
        return "".join(lines)

    header = "\t".join(["Node", "Site", "State", *(f"p_{residue}" for residue in alphabet)])
    return TreeFile(f"# Posterior probabilities of the ancestors, from jaxsmc\n{header}\n", piece)


def parent_child_file(path: Path, sample: str, *, paired: bool) -> TreeFile:
    """A row for each branch, under netam's names. Two chains are heavy and light."""
    chains = ("_heavy", "_light") if paired else ("",)
    columns = [
        *("", "sample_id", "family", "parent_name", "child_name"),
        *(end + chain for chain in chains for end in ("parent", "child")),
        *("v_gene" + chain for chain in chains),  # netam insists on these
        *("branch_length", "depth", "distance", "parent_is_naive", "child_is_leaf"),
    ]
    genes = ["unknown" for _ in chains]
    table = Delimited(columns, "\t" if path.suffix.lower() in (".tsv", ".tab") else ",")

    def piece(solved: SolvedTree) -> str:
        tree, rows = solved.family.tree, []
        parts = [row.split(BREAK) if paired else [row] for row in _known_or_inferred(solved)]
        labels, is_tip, depths, distances = tree.labels, tree.is_tip, [0], [0.0]
        for node, parent in enumerate(tree.parents.tolist()[1:], 1):
            length = float(tree.lengths[node])
            depths.append(depths[parent] + 1)
            distances.append(distances[parent] + length)
            ends = [part for both in zip(parts[parent], parts[node], strict=True) for part in both]
            place = (length, depths[node], distances[node], parent == 0, bool(is_tip[node]))
            names = (node, sample, solved.family.id, labels[parent], labels[node])
            rows.append([*names, *ends, *genes, *place])
        return table.piece(rows, first=False)

    return TreeFile(table.opening, piece)


def _known_or_inferred(solved: SolvedTree) -> list[str]:
    """Each node's sites, without gaps. What an observed sequence leaves open stays open."""
    assert solved.ancestors is not None
    alphabet, rows = solved.ancestors.alphabet, []
    unknown = "N" if set("".join(alphabet)) <= set("ACGTU") else "?"
    for name, row in zip(
        solved.family.tree.names, solved.ancestors.sequences().values(), strict=True
    ):
        letters = _letters(solved.family.sequences.get(name, row).upper())[_letters(row) != "-"]
        rows.append("".join(np.where(np.isin(letters, list(GAPS)), unknown, letters)))
    return rows


def _letters(row: str) -> np.ndarray:
    return np.array([row]).view("U1")


def _word(name: str) -> str:
    return "_".join(name.split())
