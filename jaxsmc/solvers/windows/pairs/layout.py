"""Pairs laid end to end as one row of symbols, from which windows are cut."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int
from numpy.lib.stride_tricks import sliding_window_view

from jaxsmc.data.pair import Pair
from jaxsmc.solvers.kmer_table import BASES, UNKNOWN

_BASE_MASK, _ALLOWED_MASK = 0b111, 0b1111
_END_SHIFT, _ALLOWED_SHIFT, _SITE_SHIFT = 3, 6, 10
_BIT_OF_BASE = 1 << np.arange(BASES, dtype=np.uint8)
_FIRST_ALLOWED = np.array([max((bits & -bits).bit_length() - 1, 0) for bits in range(16)], np.int32)
_HASH = np.random.SeedSequence(0).generate_state(64, np.uint64) | np.uint64(1)


class Site(NamedTuple):
    """What a symbol holds."""

    start: Any  # x's base, or UNKNOWN
    end: Any  # one reading of y: x's base wherever y allows it
    allowed: Any  # a bit for each base that y may be
    number: Any  # in the pair, if the rates differ by site; else 0


def pack(site: Site) -> Any:
    start, end, allowed, number = site
    return start | (end << _END_SHIFT) | (allowed << _ALLOWED_SHIFT) | (number << _SITE_SHIFT)


def unpack(symbols: Any) -> Site:
    return Site(
        symbols & _BASE_MASK,
        (symbols >> _END_SHIFT) & _BASE_MASK,
        (symbols >> _ALLOWED_SHIFT) & _ALLOWED_MASK,
        symbols >> _SITE_SHIFT,
    )


MASKED = pack(Site(UNKNOWN, UNKNOWN, _ALLOWED_MASK, 0))


class Strip(NamedTuple):
    """Masked places part the chains, so that no context reaches from one to the next."""

    symbols: Int[np.ndarray, "place"]
    room: Int[np.ndarray, "place"]  # the width of the widest window that starts here; 0 in a gap
    places: Int[np.ndarray, "site"]  # of all pairs' sites
    firsts: Int[np.ndarray, "pair"]  # the place of each pair's first site
    radius: int

    @property
    def mutated(self) -> Bool[np.ndarray, "place"]:
        site = unpack(self.symbols)
        return site.start != site.end

    def cut(self, starts: Int[np.ndarray, "window"], width: int) -> Int[np.ndarray, "span window"]:
        """The symbols of windows, with all that their rates depend on."""
        return self.symbols[span_of(width, self.radius)[:, None] + starts]

    def distinct(
        self, starts: Int[np.ndarray, "window"], width: int
    ) -> tuple[Int[np.ndarray, "kind"], Int[np.ndarray, "window"]]:
        """Where one window of each kind starts, and the kind of each."""
        # With 64 bits, two of a million kinds share a hash in about one such run in a million.
        spans = sliding_window_view(self.symbols.view(np.uint32), width + 4 * self.radius)
        hashes = np.einsum("ij,j->i", spans[starts - 2 * self.radius], _HASH[: spans.shape[1]])
        order = np.argsort(hashes)
        hashes = hashes[order]
        opens_kind = np.append(True, hashes[1:] != hashes[:-1])
        kinds = np.empty(len(starts), int)
        kinds[order] = np.cumsum(opens_kind) - 1
        return starts[order[opens_kind]], kinds


def span_of(width: int, radius: int) -> Int[np.ndarray, "span"]:
    """A window alters the rates of the sites within the radius, which read as far again."""
    return np.arange(-2 * radius, width + 2 * radius, dtype=np.int32)


def lay_out(pairs: Sequence[Pair], radius: int, *, by_site: bool) -> Strip:
    """Join the pairs. ``by_site`` says whether the model's rates differ by site."""
    lengths = np.array([len(pair.start) for pair in pairs])
    firsts = np.cumsum(lengths) - lengths
    start = np.concatenate([pair.start for pair in pairs])
    allowed = np.concatenate([pair.allowed for pair in pairs]).view(np.uint8) @ _BIT_OF_BASE
    allowed = allowed.astype(np.int32)
    end = np.where((allowed >> np.maximum(start, 0)) & 1, start, _FIRST_ALLOWED[allowed])
    sites = np.arange(len(start), dtype=np.int32)
    numbers = sites - np.repeat(firsts, lengths) if by_site else 0

    opens_chain = np.zeros(len(start), bool)
    if radius:
        opens_chain = np.concatenate([pair.contexts[:, radius - 1] for pair in pairs]) < 0
    chains = np.cumsum(opens_chain, dtype=np.int32)
    places = sites + 2 * radius * chains
    symbols = np.full(places[-1] + 1 + 2 * radius, MASKED, np.int32)
    symbols[places] = np.where(start < 0, MASKED, pack(Site(start, end, allowed, numbers)))
    room = np.zeros(len(symbols), np.int32)
    room[places] = (
        np.append(np.flatnonzero(opens_chain), len(start))[chains] - sites if radius else 1
    )
    return Strip(symbols, room, places, places[firsts], radius)
