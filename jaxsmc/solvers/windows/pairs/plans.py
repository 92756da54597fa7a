"""The windows that a differentiable function sums, chosen once on the host."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsmc.backend.device import on_accelerator
from jaxsmc.backend.pytrees import pytree, static
from jaxsmc.backend.scheduler import Scheduler
from jaxsmc.data.pair import Pair
from jaxsmc.solvers.kmer_table import RateTable
from jaxsmc.solvers.numerics import Data, as_float
from jaxsmc.solvers.windows.pairs.terms import (
    Expansion,
    demand_for,
    expansions,
    merge,
    round_up_time,
)
from jaxsmc.solvers.windows.series import SeriesLoop, range_of

_SITES_AT_ONCE = 100_000
# Room for the series of faster models. Only an accelerator pays for terms that are not needed.
_LEAST_TERMS_ON_A_CPU = 96
_LEAST_TERMS_ON_AN_ACCELERATOR = 48


@pytree
class Listed:
    """The windows of one width, pair after pair."""

    starts: Int[Data, "window"]
    weights: Float[Data, "window"]
    firsts: Int[Data, "pair+1"]
    width: int = static()
    most: int = static()  # of one pair


@pytree
class Plan:
    symbols: Int[Data, "place"]
    lists: list[Listed]
    mutated: Bool[Data, "pair"]
    tail: Float[Data, ""]
    loop: SeriesLoop = static()


class Chosen(NamedTuple):
    """One pair's part of a plan."""

    symbols: Int[np.ndarray, "place"]
    windows: dict[int, tuple[np.ndarray, np.ndarray]]  # by width: starts and weights
    error: float
    num_terms: int
    tail: float


def choose_windows(
    rates: RateTable,
    pairs: Sequence[Pair],
    max_times: Sequence[float],
    tolerance: float,
    scheduler: Scheduler,
) -> list[Chosen]:
    """For each pair, windows that serve every time up to its own longest."""
    groups: dict[object, list[list[int]]] = {}
    for number, (pair, time) in enumerate(zip(pairs, max_times, strict=True)):
        time = round_up_time(time, all_shorter=True) if len(pairs) > 1 else time
        demand = demand_for(time, True, tolerance, len(pair.start))._replace(other_models=True)
        pools = groups.setdefault(demand, [[]])
        if len(pools[-1]) * len(pair.start) > _SITES_AT_ONCE:
            pools.append([])
        pools[-1].append(number)
    jobs = [(demand, pool) for demand, pools in groups.items() for pool in pools]
    inner = scheduler if len(jobs) == 1 else Scheduler()

    def choose(job: tuple) -> dict[int, Chosen]:
        (demand, pool), found = job, dict[int, Chosen]()
        for numbers, expansion in expansions(
            rates, demand, inner, [pairs[index] for index in pool]
        ):
            found.update(zip((pool[number] for number in numbers), _split(expansion), strict=True))
        return found

    chosen = {number: one for found in scheduler.map(choose, jobs) for number, one in found.items()}
    return [chosen[number] for number in range(len(pairs))]


def _split(expansion: Expansion) -> list[Chosen]:
    """One window of a pair stands for all of its kind."""
    strip, shared = expansion.strip, (expansion.polynomials.terms.shape[1], expansion.demand.tail)
    edges = np.append(strip.firsts, len(strip.symbols))
    chosen = [
        Chosen(strip.symbols[first - 2 * strip.radius : stop], {}, error, *shared)
        for first, stop, error in zip(edges, edges[1:], expansion.widened.error, strict=False)
    ]
    for width, counted in expansion.counted.items():
        order = np.argsort(counted.starts, kind="stable")
        starts, kinds, weights = (field[order] for field in counted)
        bounds = np.searchsorted(starts, edges)
        for one, origin, first, stop in zip(chosen, edges, bounds, bounds[1:], strict=False):
            own, own_weights = starts[first:stop] - origin + 2 * strip.radius, weights[first:stop]
            if first < stop:
                _, examples, inverse = np.unique(kinds[first:stop], True, True)
                used, own_weights = merge(inverse, own_weights)
                own = own[examples[used]]
            one.windows[width] = (own, own_weights)
    return chosen


def make_plan(chosen: Sequence[Chosen], pairs: Sequence[Pair]) -> Plan:
    """Lay the pairs' windows out for the device."""
    origins = np.cumsum([0, *(len(one.symbols) for one in chosen)])
    lists, none = [], (np.empty(0, int), np.empty(0))
    for width in sorted({width for one in chosen for width in one.windows}):
        starts, weights = zip(*(one.windows.get(width, none) for one in chosen), strict=True)
        counts = list(map(len, starts))
        if any(counts):
            lists.append(
                Listed(
                    (np.concatenate(starts) + np.repeat(origins[:-1], counts)).astype(np.int32),
                    as_float(np.concatenate(weights)),
                    np.cumsum([0, *counts], dtype=np.int32),
                    width,
                    max(counts),
                )
            )
    least = _LEAST_TERMS_ON_AN_ACCELERATOR if on_accelerator() else _LEAST_TERMS_ON_A_CPU
    wanted = max(least, 16 * math.ceil(max(one.num_terms for one in chosen) / 8))
    return Plan(
        symbols=np.concatenate([one.symbols for one in chosen]),
        lists=lists,
        mutated=np.array([pair.mutated.any() for pair in pairs]),
        tail=as_float(min(one.tail for one in chosen)),
        loop=SeriesLoop(min(wanted, range_of(as_float(0).dtype).num_terms), on_accelerator()),
    )
