"""Concatenates the sites of pairs into one row of symbols, and looks up their frozen rates."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.lib.stride_tricks import sliding_window_view

from jaxsmc.data.pair import Pair
from jaxsmc.solvers.kmer_table import BASES, LEAVE, RateTable
from jaxsmc.solvers.windows.pairs.solving import Windows
from jaxsmc.solvers.windows.symbols import (
    ANY_BASE,
    HASH_FACTORS,
    MASKED,
    Symbol,
    find_patterns,
    items_by_position,
    pack,
    position_sites,
    span_of,
    unpack,
)

_BIT_OF_BASE = 1 << np.arange(BASES, dtype=np.uint8)
_FIRST_ALLOWED = np.array(
    [max((bits & -bits).bit_length() - 1, 0) for bits in range(ANY_BASE + 1)], np.int32
)
_DENSE_SPACING = 4  # positions for each window, below which one convolution beats picking them out


class PairLayout(NamedTuple):
    """The concatenated sites of one or more pairs."""

    symbols: Int[np.ndarray, "position"]
    max_width: Int[np.ndarray, "position"]  # of a window that starts here; 0 between chains
    positions: Int[np.ndarray, "site"]
    firsts: Int[np.ndarray, "pair"]  # the position of each pair's first site
    pairs: Int[np.ndarray, "position"]  # the number of each position's pair
    radius: int
    mutated: Bool[np.ndarray, "position"]
    leaving: Float[np.ndarray, "position"]  # the mean of a site's leaving rates in x and in y
    speedup: Float[np.ndarray, "position"]  # see ``RateTable.speedups``; 0 if not mutated

    def windows_at(self, starts: Int[np.ndarray, "window"], width: int) -> Windows:
        """With the symbols of all the sites that their rates depend on."""
        symbols = self.symbols.take(span_of(width, self.radius)[:, None] + starts)
        return Windows(symbols, self.pairs.take(starts))

    def patterns_of(
        self, starts: Int[np.ndarray, "window"], width: int, kinds: Int[np.ndarray, "pair"]
    ) -> tuple[Int[np.ndarray, "pattern"], Int[np.ndarray, "window"]]:
        """One of these windows for each pattern, and the pattern of each window.

        Only pairs of the same kind share patterns.
        """
        factors, corners = HASH_FACTORS[: width + 4 * self.radius], starts - 2 * self.radius
        if _DENSE_SPACING * len(starts) > len(self.symbols):
            keys = np.correlate(self.symbols.astype(np.uint64), factors).take(corners)
        else:
            spans = sliding_window_view(self.symbols.view(np.uint32), len(factors))
            keys = np.einsum("ij,j->i", spans[corners], factors)
        if kinds.any():
            keys += (kinds.astype(np.uint64) * HASH_FACTORS[-1])[self.pairs[starts]]
        return find_patterns(keys)

    def leaving_around(
        self, starts: Int[np.ndarray, "window"], width: int
    ) -> Float[np.ndarray, "window"]:
        """The total leaving rate of each window's members and of the sites that they affect."""
        radius = self.radius
        if _DENSE_SPACING * len(starts) > len(self.leaving):
            return np.convolve(self.leaving, np.ones(width + 2 * radius), "valid")[starts - radius]
        return self.leaving[np.arange(-radius, width + radius)[:, None] + starts].sum(0)


def lay_out(pairs: Sequence[Pair], rates: RateTable) -> PairLayout:
    lengths = np.array([len(pair.start) for pair in pairs])
    firsts = np.cumsum(lengths) - lengths
    start = np.concatenate([pair.start for pair in pairs])
    allowed = np.concatenate([pair.allowed for pair in pairs]).view(np.uint8) @ _BIT_OF_BASE
    allowed = allowed.astype(np.int32)
    # An ambiguous y is read as x's base wherever it allows that.
    end = np.where((allowed >> np.maximum(start, 0)) & 1, start, _FIRST_ALLOWED[allowed])
    sites = np.arange(len(start)) - np.repeat(firsts, lengths) if rates.by_site else 0

    if rates.radius:
        opens_chain = np.concatenate([pair.contexts[:, rates.radius - 1] for pair in pairs]) < 0
    else:
        opens_chain = np.zeros(len(start), bool)
    positions, max_width = position_sites(opens_chain, rates.radius)
    symbols = np.full(len(max_width), MASKED, np.int32)
    symbols[positions] = np.where(start < 0, MASKED, pack(Symbol(start, end, allowed, sites)))
    mutated, leaving, speedup = _look_up_rates(unpack(symbols), rates)
    return PairLayout(
        symbols=symbols,
        max_width=max_width,
        positions=positions,
        firsts=positions[firsts],
        pairs=items_by_position(positions[firsts], len(symbols)),
        radius=rates.radius,
        mutated=mutated,
        leaving=leaving,
        speedup=speedup,
    )


def _look_up_rates(symbol: Symbol, rates: RateTable) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each position: whether it mutated, its leaving rate, and its speed-up."""
    sites = symbol.site if rates.by_site else 0
    in_x = np.correlate(symbol.start, rates.strides, "same")
    in_y = np.correlate(symbol.end, rates.strides, "same")
    leaving = (rates.entries[sites, LEAVE, in_x] + rates.entries[sites, LEAVE, in_y]) / 2

    mutated = symbol.start != symbol.end
    at = np.flatnonzero(mutated)
    old, new = symbol.start[at], symbol.end[at]
    old_in_y = in_y[at] + (old - new) * rates.strides[rates.radius]
    speedup = np.zeros(len(leaving), np.float32)
    speedup[at] = rates.speedups(symbol.site[at], old, new, kmers=(in_x[at], old_in_y))
    return mutated, leaving, speedup
