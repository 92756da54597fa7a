"""Encodes sites as integers in one row, and finds the windows that are equal.

A symbol says what is known of one site at the two ends of a branch. The chains of a sequence stand
in one row, with masked symbols between them so that no context reaches from one to the next. A
position is an index into that row. Windows with equal symbols are one pattern, solved only once.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxsmc.solvers.kmer_table import UNKNOWN

ANY_BASE = 0b1111
_BASE_MASK = 0b111
_END_SHIFT = 3
_ALLOWED_SHIFT = 6
_SITE_SHIFT = 10

# Odd random numbers. Two of a million patterns share a 64-bit hash in under one run in a million.
HASH_FACTORS = np.random.SeedSequence(0).generate_state(64, np.uint64) | np.uint64(1)


class Symbol(NamedTuple):
    """The fields of a symbol, or of an array of them."""

    start: Any  # the base at the start of the branch, or UNKNOWN
    end: Any  # one of the bases allowed at its end
    allowed: Any  # a bit for each base that is allowed there
    site: Any  # the site's number if the rates differ by site, and otherwise 0


def pack(symbol: Symbol) -> Any:
    start, end, allowed, site = symbol
    return start | (end << _END_SHIFT) | (allowed << _ALLOWED_SHIFT) | (site << _SITE_SHIFT)


def unpack(symbols: Any) -> Symbol:
    return Symbol(
        start=symbols & _BASE_MASK,
        end=(symbols >> _END_SHIFT) & _BASE_MASK,
        allowed=(symbols >> _ALLOWED_SHIFT) & ANY_BASE,
        site=symbols >> _SITE_SHIFT,
    )


MASKED = pack(Symbol(start=UNKNOWN, end=UNKNOWN, allowed=ANY_BASE, site=0))


def allows_several(allowed: Int[np.ndarray, "..."]) -> Bool[np.ndarray, "..."]:
    """Whether the bits allow more than one base."""
    return allowed & (allowed - np.uint8(1)) != 0


def span_of(width: int, radius: int) -> Int[np.ndarray, "span"]:
    """The positions that a window's rates depend on, counted from its start.

    A window alters the rates of the sites within the radius, whose contexts reach as far again.
    """
    return np.arange(-2 * radius, width + 2 * radius, dtype=np.int32)


def position_sites(
    opens_chain: Bool[np.ndarray, "site"], radius: int
) -> tuple[Int[np.ndarray, "site"], Int[np.ndarray, "position"]]:
    """Each site's position, and the width of the widest window that starts at each position.

    Twice the radius is left free around every chain, and there the width is 0.
    """
    sites = np.arange(len(opens_chain), dtype=np.int32)
    chains = np.cumsum(opens_chain, dtype=np.int32)
    positions = sites + 2 * radius * chains
    max_width = np.zeros(positions[-1] + 1 + 2 * radius, np.int32)
    if radius:
        chain_ends = np.append(np.flatnonzero(opens_chain), len(sites))
        max_width[positions] = chain_ends[chains] - sites
    else:  # Without context, only single sites have a term.
        max_width[positions] = 1
    return positions, max_width


def items_at(
    firsts: Int[np.ndarray, "item"], positions: Int[np.ndarray, "window"]
) -> Int[np.ndarray, "window"]:
    """The item that each position lies in, from the items' first positions."""
    if len(firsts) == 1:
        return np.zeros(len(positions), int)
    return np.searchsorted(firsts, positions, "right") - 1


def items_by_position(firsts: Int[np.ndarray, "item"], count: int) -> Int[np.ndarray, "position"]:
    """The same for all ``count`` positions, as a table in which to look many up."""
    if len(firsts) == 1:
        return np.zeros(count, int)
    return np.repeat(np.arange(len(firsts)), np.diff(firsts[1:], prepend=0, append=count))


def find_patterns(
    keys: Int[np.ndarray, "item"],
) -> tuple[Int[np.ndarray, "pattern"], Int[np.ndarray, "item"]]:
    """The first item with each key, in the order of the keys, and the pattern of every item.

    ``np.unique`` gives the same, but by a stable sort, which is slower.
    """
    order = np.argsort(keys)
    keys = keys[order]
    opens_pattern = np.append(True, keys[1:] != keys[:-1])
    patterns = np.empty(len(keys), int)
    patterns[order] = np.cumsum(opens_pattern) - 1
    return np.minimum.reduceat(order, np.flatnonzero(opens_pattern)), patterns
