"""Many pairs' windows, chosen under one model and then held while the model varies.

The total is then smooth in the model, and its differences need no program of their own.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsmc.backend.programs import program
from jaxsmc.backend.pytrees import pytree
from jaxsmc.backend.scheduler import Scheduler
from jaxsmc.data.pair import Pair
from jaxsmc.models.base import Model
from jaxsmc.solvers.interface import PairQuery, Round, Shapes, Unreachable, Unsettled
from jaxsmc.solvers.kmer_table import BASES, COLUMNS, LEAVE, RateTable, Table, tabulate
from jaxsmc.solvers.numerics import as_float
from jaxsmc.solvers.windows.pairs.function import plan_pairs
from jaxsmc.solvers.windows.pairs.plans import Plan
from jaxsmc.solvers.windows.pairs.solving import join, solve_windows
from jaxsmc.solvers.windows.pairs.terms import (
    Curve,
    Demand,
    Expansion,
    clock_for,
    demand_for,
    expansions,
    round_up_time,
)
from jaxsmc.solvers.windows.pairs.totals import totals
from jaxsmc.solvers.windows.refinement import NO_NUMBER

_SITES_AT_ONCE = 100_000
_MARGIN = 1.2  # of a pair's time, up to which its error holds


class _Pool(NamedTuple):
    numbers: list[int]  # of its pairs
    expansion: Expansion  # whose kinds count through the symbols
    symbols: list[Int[np.ndarray, "span window"]]  # by width, one window of each kind

    def curves(self, rates: RateTable, scheduler: Scheduler) -> list[Curve]:
        demand = self.expansion.demand
        with jax.enable_x64(self.expansion.clock.unit.dtype == np.float64):
            if rates.table.dtype != self.expansion.clock.unit.dtype:
                rates = RateTable(jax.tree.map(np.array, rates.model))
            clock = clock_for(demand.time, rates)
            found = list(solve_windows(rates.table, self.symbols, clock, demand.tail, scheduler))
        return self.expansion._replace(polynomials=join(found), clock=clock).curves()


class FixedWindows:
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
        rates, self._inner = (
            RateTable(first.model),
            self._scheduler if len(jobs) == 1 else Scheduler(),
        )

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
        rates = RateTable(model)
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


_PAIRS_AT_ONCE = 32
_ROUNDS_MARGIN = 1.3  # of the first times, for which the windows are chosen
_MOST_RISE, _MOST_FALL = 3.0, 0.9  # of a slope over its exposure, which bounds a round's step
_ROUNDING = 0.05  # nats


@pytree
class _Counts:
    counts: Float[Array, "site new kmer"]
    shares: Float[Array, "site new kmer"]  # of the exposure
    pair_counts: Float[Array, "pair"]
    pair_exposures: Float[Array, "pair"]

    def around(self, model: Model, times: Array) -> Callable[[Model, Array], Array]:
        before, then = _changes(model), times

        def change(model: Model, times: Array) -> Array:
            ratios = jnp.where(before > 0, _changes(model) / jnp.where(before > 0, before, 1), 1)
            gain = jnp.sum(self.counts * jnp.log(ratios)) + self.pair_counts @ jnp.log(times / then)
            speed = jnp.sum(self.shares * ratios)
            return gain - self.pair_exposures @ (speed * times / then - 1)

        return change


def _changes(model: Model) -> Float[Array, "site new kmer"]:
    table = tabulate(model)
    return table.reshape(len(table), COLUMNS, -1)[:, :BASES]


class WindowRounds:
    """The windows are chosen once, since each choice compiles a program."""

    def __init__(self, queries: Sequence[PairQuery], times: Float[np.ndarray, "pair"]) -> None:
        try:
            self._plan = jax.device_put(plan_pairs(queries, (_ROUNDS_MARGIN * times).tolist())[0])
        except Unreachable:
            raise Unsettled(NO_NUMBER) from None
        self._scheduler = queries[0].scheduler._replace(num_hosts=1, devices=())
        rates = RateTable(queries[0].model)
        self._kmers = [_kmers_of(query.pair, rates) for query in queries]
        self._last, self._caution = -np.inf, 1.0

    def __call__(self, model: Model, times: Float[np.ndarray, "pair"]) -> Round:
        rates = RateTable(model)
        total, in_table, time_slopes = self._slopes(rates.table, times)
        entries, in_table = rates.entries, in_table.reshape(rates.entries.shape)
        slopes = entries[:, :BASES] * (in_table[:, :BASES] + in_table[:, LEAVE:])
        leave = entries[:, LEAVE].ravel()
        spans = np.repeat(times / 2, list(map(len, self._kmers)))
        dwell = np.bincount(np.concatenate(self._kmers), spans, len(leave))
        exposures = entries[:, :BASES] * dwell.reshape(len(entries), 1, -1)
        own = times / 2 * [leave[kmers].sum() for kmers in self._kmers]

        # Where rounds overshoot, the exposures are too small.
        self._caution *= 1.5 if total < self._last - _ROUNDING else 1
        self._last = total
        exposures, own = (
            np.maximum(
                self._caution * exposure, np.maximum(slope / _MOST_RISE, -slope / _MOST_FALL)
            )
            for exposure, slope in ((exposures, slopes), (own, time_slopes))
        )
        whole = max(exposures.sum(), own.sum())  # With one total, rates and times trade exactly.
        shares, own = exposures / exposures.sum(), own * whole / own.sum()
        return Round(_Counts(shares * whole + slopes, shares, own + time_slopes, own), total, 0, [])

    def _slopes(self, table: Table, times: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The total, and its derivatives in the table and in each log T."""
        size = min(_PAIRS_AT_ONCE, len(times))

        def of_block(first: int) -> tuple[Array, Array, Array]:
            wanted = np.arange(first, first + size, dtype=np.int32)
            index, counted = np.minimum(wanted, len(times) - 1), as_float(wanted < len(times))
            return jax.device_get(
                _derive(self._plan, table, as_float(times[index]), index, counted)
            )

        total, in_table, in_times = 0.0, np.zeros(table.shape), []
        for value, gradient, own in self._scheduler.map(of_block, range(0, len(times), size)):
            total, in_table = total + float(value), in_table + gradient
            in_times.append(own)
        if not np.isfinite(total + in_table.sum()):
            raise Unsettled(NO_NUMBER)
        return total, in_table, np.concatenate(in_times)[: len(times)] * times


@program
def _derive(plan: Plan, table: Table, times: Array, index: Array, counted: Array) -> tuple:
    def total(table: Table, times: Array) -> Array:
        return jnp.sum(totals(plan, table, times, index) * counted)

    value, gradients = jax.value_and_grad(total, (0, 1))(table, times)
    return value, *gradients


def _kmers_of(pair: Pair, rates: RateTable) -> Int[np.ndarray, "entry"]:
    """Where the table has each site of x, and then each site of y."""
    first = np.arange(len(pair.start)) * rates.entries.shape[2] * rates.by_site
    end = np.where(pair.mutated, pair.allowed.argmax(1), pair.start)
    return np.concatenate([first + rates.kmers(one, pair.contexts) for one in (pair.start, end)])
