"""Many pairs' windows, chosen under one model and then held while the model varies.

The total is then smooth in the model, and its differences need no program of their own.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxsmc.backend.scheduler import Scheduler
from jaxsmc.models.base import Model
from jaxsmc.solvers.interface import PairQuery, Shapes
from jaxsmc.solvers.kmer_table import Rates
from jaxsmc.solvers.windows.curves import (
    Curve,
    Demand,
    Expansion,
    clock_for,
    demand_for,
    expansions,
    round_up_time,
)
from jaxsmc.solvers.windows.solving import join, solve_windows

_SITES_AT_ONCE = 100_000
_MARGIN = 1.2  # of a pair's time, up to which its error holds


class _Pool(NamedTuple):
    numbers: list[int]  # of its pairs
    expansion: Expansion  # whose kinds count through the symbols
    symbols: list[Int[np.ndarray, "span window"]]  # by width, one window of each kind

    def curves(self, rates: Rates, scheduler: Scheduler) -> list[Curve]:
        demand = self.expansion.demand
        with jax.enable_x64(self.expansion.clock.unit.dtype == np.float64):
            if rates.table.dtype != self.expansion.clock.unit.dtype:
                rates = Rates(jax.tree.map(np.array, rates.model))
            clock = clock_for(demand.time, rates)
            found = list(solve_windows(rates.table, self.symbols, clock, demand.tail, scheduler))
        return self.expansion._replace(polynomials=join(found), clock=clock).curves()


class HeldWindows:
    """The seam's ``Held``."""

    def __init__(self, queries: Sequence[PairQuery], times: Float[np.ndarray, "pair"]) -> None:
        first = queries[0]
        self.longest, self._scheduler = _MARGIN * times, first.scheduler._replace(num_hosts=1)
        groups: dict[Demand, list[list[int]]] = {}
        size = max(len(query.pair.start) for query in queries)
        for number, time in enumerate(self.longest.tolist()):
            time = round_up_time(time, all_shorter=True)
            pools = groups.setdefault(demand_for(time, False, first.options.tolerance, size), [[]])
            if len(pools[-1]) * len(queries[number].pair.start) > _SITES_AT_ONCE:
                pools.append([])
            pools[-1].append(number)
        jobs = [(demand, pool) for demand, pools in groups.items() for pool in pools]
        rates, self._inner = Rates(first.model), self._scheduler if len(jobs) == 1 else Scheduler()

        def choose(job: tuple[Demand, list[int]]) -> list[_Pool]:
            demand, pool = job
            found = expansions(rates, demand, self._inner, [queries[k].pair for k in pool])
            return [_hold([pool[k] for k in numbers], expansion) for numbers, expansion in found]

        self._pools = [pool for pools in self._scheduler.map(choose, jobs) for pool in pools]
        curves = self._by_pair([pool.expansion.curves() for pool in self._pools])
        self.shapes = _shapes(curves)
        self.errors = np.array(
            [
                math.hypot(curve.error, curve.rounding(time, int(query.pair.mutated.sum())).item())
                for curve, query, time in zip(curves, queries, times[:, None], strict=True)
            ]
        )

    def under(self, model: Model) -> Shapes:
        rates = Rates(model)
        found = self._scheduler.map(lambda pool: pool.curves(rates, self._inner), self._pools)
        return _shapes(self._by_pair(list(found)))

    def _by_pair(self, found: list[list[Curve]]) -> list[Curve]:
        """A pair that was solved again in float64 comes twice, and the later curve counts."""
        curves: dict[int, Curve] = {}
        for pool, own in zip(self._pools, found, strict=True):
            curves.update(zip(pool.numbers, own, strict=True))
        return [curves[number] for number in range(len(curves))]


def _hold(numbers: list[int], expansion: Expansion) -> _Pool:
    """Keep only the windows that the sum counts, and each kind of them once."""
    counted, symbols, examples, first = {}, [], [], 0
    for width, windows in expansion.counted.items():
        if len(windows.starts):
            chosen, kinds = expansion.strip.distinct(windows.starts, width)
            counted[width] = windows._replace(kinds=kinds + first)
            symbols.append(expansion.strip.cut(chosen, width))
            examples.append(np.empty(len(chosen), int))
            examples[-1][kinds] = windows.kinds
            first += len(chosen)
    polynomials = expansion.polynomials.take(np.concatenate(examples))
    widened = expansion.widened._replace(solved=np.empty((0, 0), bool), terms={})  # They are large.
    lean = expansion._replace(counted=counted, polynomials=polynomials, widened=widened)
    return _Pool(numbers, lean, symbols)


def _shapes(curves: list[Curve]) -> Shapes:
    return lambda times: np.hstack(
        [curve.shape(time, 2) for curve, time in zip(curves, times[:, None], strict=True)]
    )
