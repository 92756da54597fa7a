"""Blocks: the sites that share a jump list and a Metropolis move, and which blocks interact."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsmc.backend.loops import Loops
from jaxsmc.data.sites import ragged
from jaxsmc.errors import InputError
from jaxsmc.solvers.numerics import Data
from jaxsmc.solvers.smc.planning.islands import edge_sites
from jaxsmc.solvers.smc.planning.units import Links


class Blocks(NamedTuple):
    """The last block is always empty, and stands for padding in every list of blocks."""

    num_blocks: Int[Data, ""]
    unit_sites: Int[Data, "block unit member"]  # -1 for none
    unit_states: Int[Data, "block unit"]  # in x; state 0 is padding
    required: Int[Data, "block"]  # so many units, listed first, must jump
    neighbours: Int[Data, "block neighbour"]  # those sharing a rate term, and itself
    reach: Int[Data, "block"]  # the last neighbour of it or of any earlier block
    groups: Int[Data, "group lane"]  # blocks that can be updated at once
    num_groups: Int[Data, ""]
    loops: Loops = Loops()
    # For the paper's moves: two blocks' jumps meet only if one of them lies at such a site.
    exposed: Bool[Data, "site"] | None = None


def cut_blocks(
    order: Int[np.ndarray, "site"],
    units: Int[np.ndarray, "unit member"],
    links: Links,
    jumps: Float[np.ndarray, "site"],
    *,
    jumps_per_block: float,
    lengths: tuple[int, int],
) -> Int[np.ndarray, "site"]:
    """Cut the ordered sites at weak links, never through a unit, into blocks of similar load."""
    length, (shortest, longest) = len(order), lengths
    position = np.empty(length, int)
    position[order] = np.arange(length)

    def crossing(first: np.ndarray, second: np.ndarray, weights: Any) -> np.ndarray:
        low, high = np.sort([position[first], position[second]], axis=0) + 1
        steps = np.bincount(low, weights, length + 1) - np.bincount(high, weights, length + 1)
        return np.cumsum(steps)

    cuts = np.flatnonzero(crossing(units[:, 0], units.max(1), None) == 0)
    cost = crossing(*links)[cuts]
    load = np.append(0, np.cumsum(jumps[order]))[cuts]
    chosen, here = [0], 0
    while here < len(cuts) - 1:
        nearest, furthest = np.searchsorted(cuts, [cuts[here] + shortest, cuts[here] + longest + 1])
        low, high = np.searchsorted(load, load[here] + jumps_per_block * np.array([0.6, 1.4]))
        high = min(max(min(high, furthest), nearest + 1), len(cuts))
        low = min(max(low, nearest), high - 1)
        # Among equally weak links, the middle one keeps a mutation away from both ends.
        weakest = np.flatnonzero(cost[low:high] <= cost[low:high].min() + 1e-9)
        here = high - 1 if high == len(cuts) else low + weakest[len(weakest) // 2]
        chosen.append(cuts[here])
    return np.searchsorted(chosen, position, "right") - 1


def check_partition(partition: Any, num_sites: int) -> Int[np.ndarray, "site"]:
    """Number a user's blocks from 0."""
    try:
        labels = np.asarray(partition)
    except ValueError:
        labels = np.asarray(None)
    if labels.shape != (num_sites,) or labels.dtype.kind not in "iu":
        raise InputError(
            f"partition must give an integer block label to each of the {num_sites} sites of x, "
            "not counting gaps."
        )
    return np.unique(labels, return_inverse=True)[1]


def find_neighbours(
    contexts: Int[np.ndarray, "site context"], blocks: Int[np.ndarray, "site"]
) -> Int[np.ndarray, "block neighbour"]:
    """For each block, itself and the blocks with which it shares a rate term, padded with -1.

    Two blocks share a term even if they only meet in the context of a third block's site.
    """
    count = np.int64(blocks.max() + 1)
    edges = np.flatnonzero(edge_sites(contexts, blocks))
    own = blocks[edges, None]
    members = np.hstack([own, np.where(contexts[edges] < 0, own, blocks[contexts[edges]])])
    pairs = [np.unique(column[:, None] * count + members) for column in members.T]
    block, other = np.divmod(np.unique(np.hstack([np.arange(count) * (count + 1), *pairs])), count)
    return ragged(block, other, int(count), 3)


def colour_blocks(neighbours: Int[np.ndarray, "block neighbour"]) -> Int[np.ndarray, "block"]:
    """Blocks of one colour have no neighbour in common, so their moves rescore different jumps."""
    taken: list[set[int]] = [set() for _ in neighbours]
    colours = []
    for row in neighbours.tolist():
        near = [taken[block] for block in row if block >= 0]
        forbidden = set().union(*near)
        colours.append(next(colour for colour in itertools.count() if colour not in forbidden))
        for seen in near:
            seen.add(colours[-1])
    return np.array(colours)


def group_blocks(colours: Int[np.ndarray, "block"], width: int) -> Int[np.ndarray, "group lane"]:
    """Split each colour into rows of ``width`` blocks, padded with -1."""
    order = np.argsort(colours, kind="stable")
    rank = np.arange(len(order)) - np.searchsorted(colours[order], colours[order])
    rows = np.cumsum(rank % width == 0) - 1
    return ragged(rows, order, rows[-1] + 1, width)
