"""A tree as compiled code sees it: arrays over nodes and segments, with padding.

A branch is named by the node at its lower end. Branch 0 is the root branch: it has no length, and
leads from the likeliest root sequence, which serves as x, to the particle's own root. A segment is
a part of a branch that is short enough for a straight line to follow the density of the next jump.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsmc.backend.loops import Loops
from jaxsmc.data.jumps import pack_branches
from jaxsmc.data.root_chain import RootChain
from jaxsmc.data.sites import Sites, is_packed, pack_words, pad, round_up
from jaxsmc.models.base import Model
from jaxsmc.solvers.numerics import Data, as_float
from jaxsmc.solvers.smc.planning.blocks import group_blocks

_LEAST_TRANSITION = 1e-30  # in place of zero, so that the root branch's terms can cancel
# Levels double from these sizes, so that similar trees share a program.
_LEAST_LEVELS = 8
_LEAST_LANES = 4
_MOST_LANES = 64  # bounds the memory


class Ancestry(NamedTuple):
    """What each node may hold, and its likeliest sequence, which serves as frozen surroundings."""

    allowed: Bool[Data, "node site residue"]
    residues: Int[Data, "node site"]
    words: Int[Data, "node site"]  # as in ``Sites``


class Segments(NamedTuple):
    """In pre-order, and within a branch in the order of time."""

    first: Int[Data, "node+1"]  # of each branch; padding has no segment
    branches: Int[Data, "segment"]  # as in ``Paths``
    beyond: Int[Data, "segment"]  # the first segment that is not below it
    end: Float[Data, "segment"]  # the share of the branch still to come at its end
    width: Float[Data, "segment"]  # as a share of the branch


class Levels(NamedTuple):
    """For fixed loops: rows of segments of one depth, from the root down, to take side by side."""

    segments: Int[Data, "level lane"]  # padded with a number that is out of range
    loops: Loops


class RootPrior(NamedTuple):
    """The Markov chain along the root's sequence. One more residue stands for an end or a break."""

    log_transitions: Float[Data, "residue+1 next+1"]
    flanks: Int[Data, "2 site"]  # the sites before and after; -1 for none


class Branches(NamedTuple):
    num_nodes: Int[Data, ""]
    parents: Int[Data, "node"]  # 0 for the root and for padding
    ancestry: Ancestry
    segments: Segments
    root: RootPrior | None  # None if the root is known


def ends_of(sites: Sites, branches: Branches, node: Any) -> Sites:
    """A branch as a pair, from the parent's likeliest sequence to the node's."""
    ancestry, parent = branches.ancestry, branches.parents[node]
    return sites._replace(
        start=ancestry.residues[parent],
        end=ancestry.residues[node],
        start_word=ancestry.words[parent],
        end_word=ancestry.words[node],
    )


def with_residues(
    model: Model, sites: Sites, branches: Branches, residues: Int[np.ndarray, "node site"]
) -> tuple[Sites, Branches]:
    """Put in new likeliest sequences. ``sites`` then holds the root's as x."""
    num_nodes, length = residues.shape
    padded = np.full(branches.ancestry.allowed.shape[:2], -1, np.int32)
    padded[:num_nodes, :length] = residues
    words = padded
    if is_packed(model):
        words = padded.copy()
        contexts = np.asarray(sites.contexts[:length])
        words[:num_nodes, :length] = [pack_words(one, contexts) for one in residues]
    return (
        sites._replace(start=padded[0], end=padded[0], start_word=words[0], end_word=words[0]),
        branches._replace(ancestry=Ancestry(branches.ancestry.allowed, padded, words)),
    )


def last_below(parents: Int[np.ndarray, "node"]) -> Int[np.ndarray, "node"]:
    """A subtree is a run of nodes in pre-order, and this is its last."""
    last = list(range(len(parents)))
    for node in range(len(parents) - 1, 0, -1):
        last[parents[node]] = max(last[parents[node]], last[node])
    return np.array(last, np.int32)


def cut_segments(
    parents: Int[np.ndarray, "node"],
    counts: Int[np.ndarray, "node"],
    *,
    padded_nodes: int,
    padded_segments: int,
) -> Segments:
    """Cut each branch into its count of equal segments."""
    first = np.append(0, np.cumsum(counts)).astype(np.int32)
    last = last_below(parents)
    node = np.repeat(np.arange(len(parents), dtype=np.int32), counts)
    later = first[node + 1] - 1 - np.arange(len(node))
    return Segments(
        first=pad(first, padded_nodes + 1, first[-1]),
        branches=pad(np.asarray(pack_branches(node, last[node])), padded_segments, 0),
        beyond=pad(first[last[node] + 1], padded_segments, 0),
        end=as_float(pad(later / counts[node], padded_segments, 0)),
        width=as_float(pad(1 / counts[node], padded_segments, 1)),
    )


def arrange_levels(branches: Branches, substeps: int) -> Levels:
    """A segment's depth is the number of those above it. A crowded depth takes several rows."""
    segments = branches.segments
    count = int(segments.first[-1])
    ended = np.cumsum(np.bincount(segments.beyond[:count]))[:count]
    depths = np.arange(count) - ended
    lanes = min(round_up(2 * count // int(depths.max() + 1), _LEAST_LANES), _MOST_LANES)
    rows = group_blocks(depths, lanes)
    rows = pad(rows, round_up(len(rows), _LEAST_LEVELS), -1)
    return Levels(
        np.where(rows < 0, len(segments.end), rows).astype(np.int32),
        Loops(fixed=True, substeps=substeps),
    )


def lay_out_root(chain: RootChain, padded_length: int) -> RootPrior:
    table = np.pad(
        np.vstack([chain.transitions, chain.stationary]),
        ((0, 0), (0, 1)),
        "constant",
        constant_values=1,
    )
    site = np.arange(len(chain.starts), dtype=np.int32)
    flanks = np.where(chain.starts, -1, site - 1), np.where(np.roll(chain.starts, -1), -1, site + 1)
    return RootPrior(
        as_float(np.log(np.maximum(table, _LEAST_TRANSITION))),
        np.stack([pad(flank, padded_length, -1) for flank in flanks]),
    )


def log_root_prior(chain: RootChain, likeliest_root: Int[np.ndarray, "site"]) -> float:
    """The log probability of a root sequence, given what is known of the root."""
    following = chain.transitions[np.roll(likeliest_root, 1), likeliest_root]
    chances = np.where(chain.starts, chain.stationary[likeliest_root], following)
    return float(np.log(np.maximum(chances, _LEAST_TRANSITION)).sum()) - chain.log_known
