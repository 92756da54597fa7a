"""A tree as compiled code sees it: arrays over nodes and segments, with padding.

A branch is named by the node at its lower end. Branch 0 is the stem: it has no length, and leads
from a reference sequence, the guess at the root, to the root itself. A segment is a piece of a
branch that is short enough for a straight line to follow the density of the next jump.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsmc.data.jumps import pack_branches
from jaxsmc.data.root_chain import RootChain
from jaxsmc.data.sites import Sites, is_packed, pack_windows, pad
from jaxsmc.models.base import Model
from jaxsmc.solvers.numerics import Data, as_float

_LEAST_TRANSITION = 1e-30  # in place of zero, so that the stem's terms can cancel


class Guess(NamedTuple):
    """What each node may hold, and the likeliest sequence, which serves as frozen surroundings."""

    allowed: Bool[Data, "node site residue"]
    residues: Int[Data, "node site"]
    windows: Int[Data, "node site"]  # as in ``Sites``


class Segments(NamedTuple):
    """In pre-order, and within a branch in the order of time."""

    first: Int[Data, "node+1"]  # of each branch; padding has no segment
    branches: Int[Data, "segment"]  # as in ``Paths``
    beyond: Int[Data, "segment"]  # the first segment that is not below it
    end: Float[Data, "segment"]  # the share of the branch still to come at its end
    width: Float[Data, "segment"]  # as a share of the branch


class Root(NamedTuple):
    """The root's chain. Beyond an end or a break stands one more residue, "none"."""

    log_transitions: Float[Data, "residue+1 next+1"]
    flanks: Int[Data, "2 site"]  # the sites before and after; -1 for none


class Branches(NamedTuple):
    num_nodes: Int[Data, ""]
    parents: Int[Data, "node"]  # 0 for the root and for padding
    guess: Guess
    segments: Segments
    root: Root | None  # None if the root is known


def ends_of(sites: Sites, branches: Branches, node: Any) -> Sites:
    """A branch as a pair, from the guess at the parent to that at the node."""
    guess, parent = branches.guess, branches.parents[node]
    return sites._replace(
        start=guess.residues[parent],
        end=guess.residues[node],
        window=guess.windows[parent],
        end_window=guess.windows[node],
    )


def with_residues(
    model: Model, sites: Sites, branches: Branches, residues: Int[np.ndarray, "node site"]
) -> tuple[Sites, Branches]:
    """Put in a new guess. The reference, which ``sites`` then holds as x, is the root's."""
    num_nodes, length = residues.shape
    padded = np.full(branches.guess.allowed.shape[:2], -1, np.int32)
    padded[:num_nodes, :length] = residues
    windows = padded
    if is_packed(model):
        windows, contexts = padded.copy(), np.asarray(sites.contexts[:length])
        windows[:num_nodes, :length] = [pack_windows(one, contexts) for one in residues]
    return (
        sites._replace(start=padded[0], end=padded[0], window=windows[0], end_window=windows[0]),
        branches._replace(guess=Guess(branches.guess.allowed, padded, windows)),
    )


def last_below(parents: Int[np.ndarray, "node"]) -> Int[np.ndarray, "node"]:
    """A subtree is a run of nodes in pre-order, and this is its last."""
    last = list(range(len(parents)))
    for node in range(len(parents) - 1, 0, -1):
        last[parents[node]] = max(last[parents[node]], last[node])
    return np.array(last, np.int32)


def cut_segments(
    parents: Int[np.ndarray, "node"], counts: Int[np.ndarray, "node"], room: tuple[int, int]
) -> Segments:
    """Cut each branch evenly, in arrays with ``room`` for so many nodes and segments."""
    first, last = np.append(0, np.cumsum(counts)).astype(np.int32), last_below(parents)
    node = np.repeat(np.arange(len(parents), dtype=np.int32), counts)
    later = first[node + 1] - 1 - np.arange(len(node))
    return Segments(
        first=pad(first, room[0] + 1, first[-1]),
        branches=pad(np.asarray(pack_branches(node, last[node])), room[1], 0),
        beyond=pad(first[last[node] + 1], room[1], 0),
        end=as_float(pad(later / counts[node], room[1], 0)),
        width=as_float(pad(1 / counts[node], room[1], 1)),
    )


def lay_out_root(chain: RootChain, padded_length: int) -> Root:
    table = np.pad(
        np.vstack([chain.transitions, chain.stationary]),
        ((0, 0), (0, 1)),
        "constant",
        constant_values=1,
    )
    site = np.arange(len(chain.starts), dtype=np.int32)
    flanks = np.where(chain.starts, -1, site - 1), np.where(np.roll(chain.starts, -1), -1, site + 1)
    return Root(
        as_float(np.log(np.maximum(table, _LEAST_TRANSITION))),
        np.stack([pad(flank, padded_length, -1) for flank in flanks]),
    )


def log_reference(chain: RootChain, reference: Int[np.ndarray, "site"]) -> float:
    """The reference's log probability, given what is known of the root."""
    following = chain.transitions[np.roll(reference, 1), reference]
    chances = np.where(chain.starts, chain.stationary[reference], following)
    return float(np.log(np.maximum(chances, _LEAST_TRANSITION)).sum()) - chain.log_known
