"""A pair as compiled code sees it: arrays over sites, padded with masked sites."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Int

from jaxsmc.data.pair import Pair
from jaxsmc.data.words import BASE_BITS, UNKNOWN_BASE, placed
from jaxsmc.models.base import Model

# Each size compiles a program, so sizes double while padding is cheap. A larger size is a multiple
# of a power of 2, up to so many times it.
_DOUBLING_UP_TO = 2**13
_LARGE_SIZE_IN_STEPS = 8


class Sites(NamedTuple):
    """-1 stands for a masked site among residues, and for no site among sites."""

    start: Int[Array | np.ndarray, "site"]
    end: Int[Array | np.ndarray, "site"]  # one reading of y: x's residue wherever y allows it
    open_ended: Bool[Array | np.ndarray, "site"]  # y allows several residues
    contexts: Int[Array | np.ndarray, "site context"]
    affected: Int[Array | np.ndarray, "site reader"]  # itself, then sites whose context holds it
    # For a packed model, the bases of ``start`` and ``end`` around each site, as one word. For any
    # other model, the residue alone.
    start_word: Int[Array | np.ndarray, "site"]
    end_word: Int[Array | np.ndarray, "site"]

    def entries_per_jump(self, num_residues: int) -> int:
        """The context residues and the rates that are read to score one jump."""
        return self.affected.shape[1] * (self.contexts.shape[1] + num_residues)


def is_packed(model: Model) -> bool:
    """Whether all that a jump's rate terms depend on fits in one 32-bit word."""
    return (
        len(model.alphabet) <= UNKNOWN_BASE
        and model.num_sites is None
        and model.radius is not None
        and (4 * model.radius + 1) * BASE_BITS < 32
    )


def make_sites(model: Model, pair: Pair, padded_length: int) -> Sites:
    """Arrange a pair for compiled code."""
    end = np.where(pair.mutated, pair.allowed.argmax(1), pair.start).astype(np.int32)
    sites = Sites(
        start=pair.start,
        end=end,
        open_ended=(pair.allowed.sum(1) > 1) & (pair.start >= 0),
        contexts=pair.contexts,
        affected=affected_sites(pair.contexts, symmetric=model.radius is not None),
        start_word=pack_words(pair.start, pair.contexts) if is_packed(model) else pair.start,
        end_word=pack_words(end, pair.contexts) if is_packed(model) else end,
    )
    return Sites(*(pad(field, padded_length, -1 if field.dtype != bool else 0) for field in sites))


def affected_sites(
    contexts: Int[np.ndarray, "site context"], *, symmetric: bool = False
) -> Int[np.ndarray, "site reader"]:
    """For each site: itself, then the sites whose rates depend on it, padded with -1."""
    length = len(contexts)
    own = np.arange(length, dtype=np.int32)[:, None]
    if symmetric:
        return np.hstack([own, contexts])
    reader, place = np.nonzero(contexts >= 0)
    read, reader = np.divmod(np.unique(contexts[reader, place] * np.int64(length) + reader), length)
    return np.hstack([own, ragged(read, reader, length)])


def pack_words(
    residues: Int[np.ndarray, "site"], contexts: Int[np.ndarray, "site context"]
) -> Int[np.ndarray, "site"]:
    """The bases within twice the radius of each site, leftmost in the lowest bits."""
    radius = contexts.shape[1] // 2
    codes = np.append(np.where(residues < 0, UNKNOWN_BASE, residues), UNKNOWN_BASE)
    word = placed(codes[:-1], 2 * radius)
    if radius == 0:
        return word.astype(np.int32)
    for direction, place in ((-1, radius - 1), (1, radius)):
        # Walking the contexts, rather than the indices, stops at an end or a break.
        following = np.append(contexts[:, place], -1)
        sites = np.arange(len(residues))
        for distance in range(1, 2 * radius + 1):
            sites = following[sites]
            word |= placed(codes[sites], 2 * radius + direction * distance)
    return word.astype(np.int32)


def pad(array: Array | np.ndarray, length: int, fill: int) -> np.ndarray:
    """Lengthen the first axis."""
    padded = np.full((length, *array.shape[1:]), fill, array.dtype)
    padded[: len(array)] = array
    return padded


def round_up(size: int, least: int) -> int:
    """Double ``least`` until it holds ``size``; large sizes take finer steps."""
    step = least
    while step * (1 if step < _DOUBLING_UP_TO else _LARGE_SIZE_IN_STEPS) < size:
        step *= 2
    return step * max(1, -(-size // step))


def ragged(
    rows: Int[np.ndarray, "entry"], values: Int[np.ndarray, "entry"], num_rows: int, width: int = 0
) -> Int[np.ndarray, "row column"]:
    """Lay out values by their row, which must be sorted, in ``width`` or more columns of -1."""
    columns = np.arange(len(rows)) - np.searchsorted(rows, rows)
    table = np.full((num_rows, max(width, columns.max(initial=-1) + 1)), -1, np.int32)
    table[rows, columns] = values
    return table
