"""Arranges a tree for windows: its sites in rows, a guess of its ancestors, and its pieces.

Each node has a row of positions, which describes the branch above it. The root's is a branch of
length zero. The sites outside a window are frozen at the guess. A piece is one window on a
connected part of the tree, which ends at tips, at the root, or at nodes pinned to the guess.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsmc.data.tree_sites import TreeSites
from jaxsmc.solvers.kmer_table import BASES, COLUMNS, LEAVE, TINY, UNKNOWN, RateTable
from jaxsmc.solvers.windows.error_model import MOST_WIDTH
from jaxsmc.solvers.windows.symbols import MASKED, Symbol, pack, position_sites

# No guess may rule out a state of the window beside it, so zeros are raised.
_RATE_FLOOR = 0.02  # of a mutation's typical rate, added to its own
_ROOT_FLOOR = 1e-4  # in place of a zero of the root's chain
_RULED_OUT = -(2**30)  # votes, which no number of children can make up for

# The flags of a step. A piece begins with a step that is pinned above, or is the root's own.
PINNED_ABOVE, PINNED_BELOW, IS_ROOT = 1, 2, 4


class TreeLayout(NamedTuple):
    """What does not depend on the guess."""

    sites: TreeSites
    rates: RateTable
    positions: Int[np.ndarray, "site"]
    max_width: Int[np.ndarray, "position"]  # of a window that starts here; 0 between chains
    allowed: Int[np.ndarray, "node position"]  # a bit for each base
    neighbour_factors: Float[np.ndarray, "site column kmer"]  # see ``_neighbour_factors``
    border_transitions: Float[np.ndarray, "base+1 next+1"]  # the root's chain, into or from a guess
    is_tip: Bool[np.ndarray, "node"]
    fastest: Float[np.ndarray, "width"]  # see ``_fastest_by_width``


def lay_out(sites: TreeSites, rates: RateTable) -> TreeLayout:
    positions, max_width = position_sites(sites.root.starts, rates.radius)
    positions = positions.astype(np.intp)  # NumPy would convert them at every look-up.
    allowed = np.zeros((len(sites.tree), len(max_width)), np.uint8)
    for base in range(BASES):
        allowed[:, positions] |= sites.allowed[..., base].view(np.uint8) << base

    # A chain of sites starts from the stationary law, and may end at any base.
    transitions = sites.root.transitions
    border_transitions = np.ones((BASES + 1, BASES + 1))
    border_transitions[:BASES, :BASES] = np.where(transitions > 0, transitions, _ROOT_FLOOR)
    border_transitions[UNKNOWN, :BASES] = sites.root.stationary
    return TreeLayout(
        sites=sites,
        rates=rates,
        positions=positions,
        max_width=max_width,
        allowed=allowed,
        neighbour_factors=_neighbour_factors(rates),
        border_transitions=border_transitions,
        is_tip=sites.tree.is_tip,
        fastest=_fastest_by_width(rates),
    )


def _fastest_by_width(rates: RateTable) -> Float[np.ndarray, "width"]:
    """The largest leaving rate, in any sequence, of a window and the sites that it affects.

    Neighbours can seldom all be at their fastest, so this is far below the sum of their maxima.
    """
    letters = BASES + 1
    leaving = rates.entries[:, LEAVE].max(0).reshape(letters, -1, letters)
    sums, found = np.zeros(leaving[0].size), [0.0]  # The sums are by the last bases so far.
    for _ in range(MOST_WIDTH + 2 * rates.radius):
        sums = (sums.reshape(letters, -1, 1) + leaving).max(0)
        found.append(sums.max())
    return np.array(found[2 * rates.radius :])


def _neighbour_factors(rates: RateTable) -> Float[np.ndarray, "site column kmer"]:
    """The square root of each mutation's rate over its typical rate, and 1 for no mutation.

    The rate of a guessed mutation beside a window depends on the window's state. Each end of the
    branch takes this factor, so that the mutation can still tell which ancestor is likelier.
    """
    middle = np.arange(rates.entries.shape[2]) // rates.strides[rates.radius] % (BASES + 1)
    typical = rates.typical.swapaxes(1, 2)[:, :, middle]
    factors = np.sqrt(rates.entries / np.where(typical > 0, typical, 1) + _RATE_FLOOR)
    return np.where(middle == np.arange(COLUMNS)[:, None], 1.0, factors)


def parsimony(sites: TreeSites) -> Int[np.ndarray, "node site"]:
    """Ancestors with the fewest changes, which come as late as they can."""
    parents = sites.parents.tolist()
    votes = np.where(sites.allowed.swapaxes(1, 2), np.int32(0), np.int32(_RULED_OUT)).copy()
    for node in range(len(parents) - 1, 0, -1):
        votes[parents[node]] += votes[node] == votes[node].max(0)
    best = votes.argmax(1).astype(np.int8)
    nearly_best = votes >= votes.max(1, keepdims=True) - 1
    bases = np.arange(BASES, dtype=np.int8)[:, None]
    for node in range(1, len(parents)):
        above = best[parents[node]]
        np.copyto(best[node], above, where=(nearly_best[node] & (bases == above)).any(0))
    return best


class AncestralGuess(NamedTuple):
    """A sequence for every node, and the rates that follow on the branch above it."""

    bases: Int[np.ndarray, "node position"]
    kmers: Int[np.ndarray, "node position"]
    symbols: Int[np.ndarray, "node position"]
    mutated: Bool[np.ndarray, "node position"]
    leaving: Float[np.ndarray, "node position"]  # the mean of the leaving rates at the two ends
    speedup: Float[np.ndarray, "node position"]  # see ``RateTable.speedups``; 0 if not mutated
    neighbour_log_rates: Float[np.ndarray, "node position"]  # of both ends' neighbour factors
    root_log_transitions: Float[np.ndarray, "position"]  # from the position before


def make_guess(layout: TreeLayout, sequences: Int[np.ndarray, "node site"]) -> AncestralGuess:
    rates = layout.rates
    parents = np.maximum(layout.sites.parents, 0)
    bases = np.full(layout.allowed.shape, UNKNOWN, np.int32)
    bases[:, layout.positions] = sequences
    kmers = np.correlate(bases.ravel(), rates.strides.astype(np.int32), "same").reshape(bases.shape)
    sites = np.zeros(len(layout.max_width), np.int32)
    if rates.by_site:
        sites[layout.positions] = np.arange(len(layout.positions))
        leaving = rates.entries[sites, LEAVE, kmers]
    else:
        leaving = rates.entries[0, LEAVE][kmers]
    symbols = pack(Symbol(bases[parents], bases, layout.allowed.astype(np.int32), sites))
    symbols[:, layout.max_width == 0] = MASKED

    mutated = bases != bases[parents]
    nodes, at = np.nonzero(mutated)
    old, new = bases[parents[nodes], at], bases[nodes, at]
    # The old base in its context at the upper end of the branch, and in that at the lower end.
    above = kmers[parents[nodes], at]
    below = kmers[nodes, at] + (old - new) * rates.strides[rates.radius]
    speedup = np.zeros(bases.shape, np.float32)
    speedup[nodes, at] = rates.speedups(sites[at], old, new, kmers=(above, below))
    log_rates = np.zeros(bases.shape, np.float32)
    log_rates[nodes, at] = np.log(layout.neighbour_factors[sites[at], new, [above, below]]).sum(0)
    root_transitions = layout.border_transitions[np.roll(bases[0], 1), bases[0]]
    return AncestralGuess(
        bases=bases,
        kmers=kmers,
        symbols=symbols,
        mutated=mutated,
        leaving=(leaving + leaving[parents]) / 2,
        speedup=speedup,
        neighbour_log_rates=log_rates,
        root_log_transitions=np.log(root_transitions.clip(TINY)),
    )


class Pieces(NamedTuple):
    """Pieces of one width, one after another, each in pre-order. A step is one of its branches."""

    nodes: Int[np.ndarray, "step"]  # at the branch's lower end
    starts: Int[np.ndarray, "step"]  # the window's first position
    flags: Int[np.ndarray, "step"]
    to_parent: Int[np.ndarray, "step"]  # so many steps back, or 0 at the top of a piece

    @property
    def firsts(self) -> Int[np.ndarray, "piece"]:
        return np.flatnonzero(self.to_parent == 0)

    @property
    def sizes(self) -> Int[np.ndarray, "piece"]:
        return np.diff(self.firsts, append=len(self.nodes))

    def sum_over(
        self, values: Float[np.ndarray, "node position"], first: int, stop: int
    ) -> Float[np.ndarray, "step"]:
        """The sum over a run of positions, which are counted from each step's start."""
        at = self.nodes * values.shape[1] + self.starts
        return sum((values.take(at + offset) for offset in range(first, stop)), np.zeros(1))


def join_pieces(parts: Sequence[Pieces]) -> Pieces:
    return Pieces(*map(np.concatenate, zip(*parts, strict=True)))


def whole_trees(layout: TreeLayout, starts: Int[np.ndarray, "window"]) -> Pieces:
    """For each window, the piece that is the whole tree."""
    nodes = np.arange(len(layout.is_tip), dtype=np.int32)
    return Pieces(
        nodes=np.tile(nodes, len(starts)),
        starts=np.repeat(starts, len(nodes)),
        flags=np.tile(np.where(nodes == 0, IS_ROOT, 0), len(starts)),
        to_parent=np.tile(nodes - np.maximum(layout.sites.parents, 0), len(starts)),
    )


def pieces_around(
    layout: TreeLayout,
    starts: Int[np.ndarray, "window"],
    *,
    wanted: Bool[np.ndarray, "node window"],
    free: Bool[np.ndarray, "node window"],
) -> Pieces:
    """The pieces that hold the ``wanted`` branches. Any node that is not ``free`` is pinned."""
    parents = layout.sites.parents
    parent_is_free = free[parents] & (parents >= 0)[:, None]
    # A piece is known by its top branch. Each doubling of the pointers climbs twice as far.
    numbers = np.arange(free.size, dtype=np.int32).reshape(free.shape)
    tops = np.where(parent_is_free, numbers[parents], numbers)
    while not np.array_equal(higher := tops.take(tops), tops):
        tops = higher
    is_wanted_top = np.zeros(free.size, bool)
    is_wanted_top[tops[wanted]] = True
    nodes, windows = np.nonzero(is_wanted_top.take(tops))
    order = np.argsort(tops[nodes, windows] * np.int64(len(parents)) + nodes)
    nodes, windows = nodes[order], windows[order]

    is_inner = parent_is_free[nodes, windows]
    flags = np.where(is_inner, 0, np.where(nodes == 0, IS_ROOT, PINNED_ABOVE))
    flags += PINNED_BELOW * ~(free[nodes, windows] | layout.is_tip[nodes])
    steps = np.arange(len(nodes))
    step_at = np.empty(free.shape, np.int32)
    step_at[nodes, windows] = steps
    to_parent = np.where(is_inner, steps - step_at[parents[nodes], windows], 0)
    return Pieces(nodes, starts[windows], flags, to_parent)
