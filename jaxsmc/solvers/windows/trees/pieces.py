"""Cuts the tree into pieces for each window, and deals their steps out to lanes and turns."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsmc.solvers.windows.pairs.layout import span_of
from jaxsmc.solvers.windows.trees.branch import HAS_CHILD, IS_ROOT, PINNED_ABOVE, PINNED_BELOW, Step
from jaxsmc.solvers.windows.trees.layout import Layout

_HASH = np.random.SeedSequence(1).generate_state(32, np.uint64) | np.uint64(1)


class Pieces(NamedTuple):
    """Windows of one width on connected parts of the tree, piece after piece, each in pre-order."""

    nodes: Int[np.ndarray, "step"]
    starts: Int[np.ndarray, "step"]
    flags: Int[np.ndarray, "step"]
    ahead: Int[np.ndarray, "step"]  # steps to the next sibling in the piece, or 0

    @property
    def firsts(self) -> Int[np.ndarray, "piece"]:
        return np.flatnonzero(self.flags & (PINNED_ABOVE | IS_ROOT))

    @property
    def sizes(self) -> Int[np.ndarray, "piece"]:
        return np.diff(self.firsts, append=len(self.nodes))


def join(parts: Sequence[Pieces]) -> Pieces:
    return Pieces(*map(np.concatenate, zip(*parts, strict=True)))


def whole_trees(layout: Layout, starts: Int[np.ndarray, "window"]) -> Pieces:
    nodes = np.arange(len(layout.tips), dtype=np.int32)
    flags = (HAS_CHILD * ~layout.tips + IS_ROOT * (nodes == 0)).astype(np.int32)
    ahead = np.maximum(layout.next_sibling - nodes, 0)
    nodes, flags, ahead = (np.tile(field, len(starts)) for field in (nodes, flags, ahead))
    return Pieces(nodes, np.repeat(starts, len(layout.tips)), flags, ahead)


def grow(
    layout: Layout,
    starts: Int[np.ndarray, "window"],
    free: Bool[np.ndarray, "node window"],
    seeds: Bool[np.ndarray, "node window"],
) -> Pieces:
    """The pieces that hold the seeds' branches. They reach through free nodes only."""
    parents, count = layout.sites.parents, len(free)
    # A piece goes by its top step. Each doubling of the pointers climbs twice as far.
    own = np.arange(free.size, dtype=np.int32).reshape(free.shape)
    hangs = free[parents] & (parents >= 0)[:, None]
    tops = np.where(hangs, own[parents], own)
    while not np.array_equal(higher := tops.take(tops), tops):
        tops = higher
    chosen = np.zeros(free.size, bool)
    chosen[tops[seeds]] = True
    nodes, windows = np.nonzero(chosen.take(tops))
    order = np.argsort(tops[nodes, windows] * np.int64(count) + nodes)
    nodes, windows = nodes[order], windows[order]

    is_free, hangs, steps = free[nodes, windows], hangs[nodes, windows], np.arange(len(nodes))
    flags = np.where(hangs, 0, np.where(nodes == 0, IS_ROOT, PINNED_ABOVE))
    flags += np.where(is_free, HAS_CHILD, PINNED_BELOW) * ~layout.tips[nodes]
    own[nodes, windows], siblings = steps, layout.next_sibling[nodes]
    ahead = np.where(hangs & (siblings > 0), own[siblings, windows] - steps, 0)
    return Pieces(nodes, starts[windows], flags, ahead)


def distinct(
    pieces: Pieces, symbols: Int[np.ndarray, "node place"], span: Int[np.ndarray, "span"]
) -> tuple[Pieces, Int[np.ndarray, "step"]]:
    """One piece of each kind, by a 64-bit hash, and where each step stands among theirs."""
    firsts, sizes = pieces.firsts, pieces.sizes
    places = pieces.nodes * symbols.shape[1] + pieces.starts
    hashes = pieces.nodes.astype(np.uint64) * _HASH[-1] + pieces.flags.astype(np.uint64) * _HASH[-2]
    for offset, factor in zip(span, _HASH, strict=False):
        hashes += symbols.view(np.uint32).take(places + offset) * factor
    for _ in range(2):  # Were it linear, steps could trade symbols unnoticed.
        hashes = (hashes ^ (hashes >> np.uint64(32))) * _HASH[-3]
    _, examples, kinds = np.unique(np.add.reduceat(hashes, firsts), True, True)
    is_example = np.zeros(len(firsts), bool)
    is_example[examples] = True
    kept = np.repeat(is_example, sizes)
    shifts = (np.cumsum(kept) - 1)[firsts[examples]][kinds] - firsts
    return Pieces(*(field[kept] for field in pieces)), np.repeat(shifts, sizes) + np.arange(
        len(kept)
    )


def deal(
    pieces: Pieces, lanes: int, least_turns: int
) -> Iterator[tuple[Int[np.ndarray, "turn lane"], int]]:
    """For each call, its steps (-1 where none), and the turns that its program has room for.

    Pieces of like size go side by side, and so do those of one branch, which need as many terms.
    """
    firsts, sizes = pieces.firsts, pieces.sizes
    order = np.argsort(-sizes, kind="stable")
    firsts, sizes = firsts[order], sizes[order]
    edges = np.append(0, np.cumsum(sizes[::lanes]))
    rows, own_lanes = np.divmod(np.arange(len(firsts)), lanes)
    within = np.arange(len(pieces.nodes)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    grid = np.full(edges[-1] * lanes, -1, np.int32)
    cells = np.repeat(edges[rows] * lanes + own_lanes, sizes) + within * lanes
    grid[cells] = np.repeat(firsts, sizes) + within
    first = 0
    while first < len(edges) - 1:
        turns = least_turns
        while turns < edges[first + 1] - edges[first]:
            turns *= 4
        stop = int(np.searchsorted(edges, edges[first] + turns, "right")) - 1
        yield grid.reshape(-1, lanes)[edges[first] : edges[stop]], turns
        first = stop


def make_steps(
    layout: Layout,
    symbols: Int[np.ndarray, "node place"],
    jumps: Int[np.ndarray, "node place"],
    pieces: Pieces,
    width: int,
    grid: Int[np.ndarray, "used lane"],
    turns: int,
) -> tuple[Step, Int[np.ndarray, "turn lane"]]:
    """One call's steps, and the node of each. A spare one is the root's guess, staying as it is."""
    radius, real, (used, lanes) = layout.rates.radius, grid >= 0, grid.shape
    nodes, starts, flags, ahead, behind, needed = np.zeros((6, turns, lanes), np.int32)
    starts[:], flags[:] = pieces.starts[grid[0, 0]], PINNED_ABOVE | PINNED_BELOW
    for whole, field in zip((nodes, starts, flags, ahead), pieces, strict=True):
        np.copyto(whole[:used], field[grid], where=real)
    cells = np.flatnonzero(ahead)
    behind.ravel()[cells + lanes * ahead.ravel()[cells]] = ahead.ravel()[cells]
    span = span_of(width, radius)[:, None]
    places = (nodes[:used] * symbols.shape[1] + starts[:used])[:, None] + span
    needed[:used] = jumps.take(places[:, 2 * radius : 2 * radius + width]).sum(1)
    cut = np.empty((turns, len(span), lanes), np.int32)
    cut[:used], cut[used:] = symbols.take(places), symbols[0, pieces.starts[grid[0, 0]] + span]
    return Step(cut, flags, ahead, behind, needed), nodes


def sum_over(
    values: Float[np.ndarray, "node place"], pieces: Pieces, first: int, stop: int
) -> Float[np.ndarray, "step"]:
    """Over a stretch of places, counted from each step's start."""
    places = pieces.nodes * values.shape[1] + pieces.starts
    return sum((values.take(places + offset) for offset in range(first, stop)), np.zeros(1))
