"""The rates of a packed model, looked up by the bits of a window."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from jaxsmc.data.words import code_at, first_places, placed
from jaxsmc.models.base import RateFunction, all_kmers, kmer_rates
from jaxsmc.solvers.numerics import lookup, safe_log


class WindowRates(NamedTuple):
    """Each method reads the k-mer in the lowest bits. One with an unknown middle has no rates."""

    width: int
    table: Float[Array, "kmer base"]
    log_table: Float[Array, "kmer base"]
    kmer_of: Int[np.ndarray, "code"]
    leaving: Float[Array, "code"]

    def rate(self, window: Array, new: Array) -> Array:
        return lookup(self.table, lookup(self.kmer_of, first_places(window, self.width)), new)

    def log_rate(self, window: Array, new: Array) -> Array:
        return self._replace(table=self.log_table).rate(window, new)

    def leave(self, window: Array) -> Array:
        return lookup(self.leaving, first_places(window, self.width))


def tabulate_windows(rates: RateFunction, size: int, radius: int) -> WindowRates:
    """Evaluate the model once for every k-mer of its ``size`` bases and the unknown one."""
    width = 2 * radius + 1
    table = kmer_rates(rates, 0, all_kmers(size + 1, width) - 1)
    codes = code_at(np.arange(placed(1, width))[:, None], np.arange(width))
    kmer_of = np.ravel_multi_index(np.where(codes < size, codes + 1, 0).T, (size + 1,) * width)
    kmer_of = kmer_of.astype(np.int32)
    return WindowRates(width, table, safe_log(table), kmer_of, lookup(table.sum(1), kmer_of))
