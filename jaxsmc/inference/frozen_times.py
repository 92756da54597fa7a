"""Where to look for a pair's time, by a model in which every site keeps its leaving rate in x."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsmc.data.pair import count_true
from jaxsmc.errors import InputError
from jaxsmc.solvers.interface import REACH, Solution

_SATURATION = 3.0  # substitutions at a typical site, beyond which the data say next to nothing
_MOST_SHARE_CHANGED = 0.9  # of the differences at saturation; it keeps a first guess finite
# The look for other peaks. It needs only their places to within a third, so its grids are coarse.
_LEVELS_AN_OCTAVE = 8  # of the sites' rates
_TIMES_AN_OCTAVE = 4


class FrozenPair(NamedTuple):
    """The sites that can change, and at which y rules something out."""

    leaving: Float[np.ndarray, "site"]
    mutated: Bool[np.ndarray, "site"]
    saturated: float  # the share of such sites that differ after a very long time
    guess: float  # of T, from the share of changed sites
    limit: float  # the time of saturation

    @classmethod
    def of(cls, solution: Solution) -> Self:
        pair, leaving = solution.pair, solution.leaving_rates()
        informative = count_true(pair.allowed) < pair.allowed.shape[1]
        used = informative & (leaving > 0)
        rates = np.sort(leaving[used])
        if not len(rates):
            raise InputError(
                "No site that can change is known in both x and y, so T has no estimate."
            )
        limit = 2 * _SATURATION / float(rates[len(rates) // 2] + rates[(len(rates) - 1) // 2])
        # Jukes and Cantor's correction for repeated changes of a site.
        changed, saturated = max(solution.num_mutations, 1), 1 - 1 / pair.allowed.shape[1]
        share = min(changed / np.count_nonzero(informative) / saturated, _MOST_SHARE_CHANGED)
        guess = changed / float(rates.sum()) * -math.log1p(-share) / share
        return cls(leaving[used], pair.mutated[used], saturated, min(guess, limit), limit)


def far_peaks(
    pairs: Sequence[FrozenPair], times: Float[np.ndarray, "pair"], limits: Float[np.ndarray, "pair"]
) -> tuple[Int[np.ndarray, "peak"], Float[np.ndarray, "peak"]]:
    """The local maxima up to the limits that are far from these times: their pairs, and times.

    Each site is taken for a Jukes-Cantor chain. Fast sites that did not change ask for a short
    time, and slow ones that did for a long one. A long time can win, since fast sites then have
    time to change back.
    """
    rates, num_sites, num_changed = _by_level(pairs)
    # A curve still rises where fewer jumps are expected than are seen.
    seen = num_changed.sum(1)
    shortest = np.minimum(np.maximum(seen, 1) / (num_sites @ rates), limits) / 2
    first, last = np.floor(_TIMES_AN_OCTAVE * np.log2([shortest.min(), limits.max()]))
    grid = 2 ** (np.arange(first, last + 1) / _TIMES_AN_OCTAVE)
    changes = -pairs[0].saturated * np.expm1(rates[:, None] * grid / -pairs[0].saturated)
    values = num_changed @ np.log(changes) + (num_sites - num_changed) @ np.log1p(-changes)

    within = (grid >= shortest[:, None]) & (grid <= limits[:, None]) & (seen > 0)[:, None]
    padded = np.pad(np.where(within, values, -np.inf), ((0, 0), (1, 1)), constant_values=-np.inf)
    rising = padded[:, 1:] > padded[:, :-1]
    numbers, points = np.nonzero(rising[:, :-1] & ~rising[:, 1:])
    is_last = padded[numbers, points + 2] == -np.inf
    peaks = np.where(is_last, limits[numbers], grid[points])
    far = are_far(peaks, times[numbers])
    return numbers[far], peaks[far]


def are_far(one: np.ndarray, other: np.ndarray) -> Bool[np.ndarray, "..."]:
    """Whether a curve that is extended to the one time need not hold at the other."""
    return np.abs(np.log(one / other)) > math.log(REACH)


def _by_level(pairs: Sequence[FrozenPair]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Levels of rates, and each pair's sites and changes at each. A genome costs no more so."""
    leaving = np.concatenate([pair.leaving for pair in pairs])
    levels = np.rint(_LEVELS_AN_OCTAVE * np.log2(leaving)).astype(int)
    lowest, count = levels.min(), np.ptp(levels) + 1
    firsts = np.repeat(np.arange(len(pairs)) * count, [len(pair.leaving) for pair in pairs])
    cells = firsts + (levels - lowest)
    changed = cells[np.concatenate([pair.mutated for pair in pairs])]
    num_sites, num_changed = (
        np.bincount(one, minlength=len(pairs) * count).reshape(-1, count).astype(float)
        for one in (cells, changed)
    )
    return 2 ** ((lowest + np.arange(count)) / _LEVELS_AN_OCTAVE), num_sites, num_changed
