"""Computes what the fitting of a model needs from the windows of many pairs, in two ways.

``FixedWindows`` serves a few parameters. The windows are chosen under one model and stay fixed as
it varies, so the total is smooth in the model and can be differenced without a new program.

``WindowRounds`` serves large tables. Each round gives a cheap surrogate of the likelihood, with the
true gradient where it starts. If every substitution were seen, a rate would enter as a Poisson
count with its exposure. The exposures are taken from x and y, and the counts are whatever gives the
true gradient. So the rounds end at the true maximum, and poor exposures only make them slower.
"""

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
from jaxsmc.solvers.windows.pairs.curves import Curve, curves_of
from jaxsmc.solvers.windows.pairs.function import WindowPlan, plan_pairs, sum_windows
from jaxsmc.solvers.windows.pairs.solving import Windows, WindowSolver, join_polynomials
from jaxsmc.solvers.windows.pairs.terms import (
    PairExpansion,
    expand,
    in_pair_order,
    kinds_of,
    map_pools,
    request_accuracy,
    round_up_time,
)
from jaxsmc.solvers.windows.refinement import NO_NUMBER

# Times move during a fit, so the windows are chosen for times longer by these factors.
_FIXED_TIME_MARGIN = 1.2
_ROUNDS_TIME_MARGIN = 1.3
_PAIRS_AT_ONCE = 32  # in one call, each with a gradient the size of the table
# A round moves a rate or a time by at most these shares of itself, up and down.
_MOST_RISE = 3.0
_MOST_FALL = 0.9
_OVERSHOOT = 0.05  # nats; a smaller fall in the total may be rounding
_DAMPING_STEP = 1.5  # by which the exposures grow after each overshoot, to shorten the steps


class _FixedPool(NamedTuple):
    """The counted windows of an expansion, ready to be solved under other rates."""

    expansion: PairExpansion
    lists: list[Windows]  # by width, in the order of the polynomials

    def curves(self, rates: RateTable, scheduler: Scheduler) -> list[Curve]:
        old = self.expansion.solver
        with rates.in_precision(old.rates.table.dtype) as rates:
            solver = WindowSolver(rates, old.times, old.truncations, in_batch=old.in_batch)
            polynomials = join_polynomials(list(solver.solve(self.lists, scheduler)))
        return curves_of(self.expansion._replace(polynomials=polynomials, solver=solver))


def _fix_windows(expansion: PairExpansion) -> _FixedPool:
    """Keep only the counted windows, and each pattern of them once."""
    counted, lists, kept = {}, [], []
    layout, kinds = expansion.layout, kinds_of(expansion.requests)
    first = 0
    for width, windows in expansion.counted.items():
        if len(windows.starts):
            examples, patterns = layout.patterns_of(windows.starts, width, kinds)
            counted[width] = windows._replace(patterns=patterns + first)
            lists.append(layout.windows_at(windows.starts[examples], width))
            kept.append(windows.patterns[examples])
            first += len(examples)
    polynomials = expansion.polynomials.take(np.concatenate(kept))
    small = expansion._replace(counted=counted, polynomials=polynomials, terms={})
    return _FixedPool(small, lists)


class FixedWindows:
    """The windows of many pairs, each chosen for times near its own."""

    def __init__(self, queries: Sequence[PairQuery], times: Float[np.ndarray, "pair"]) -> None:
        self.longest = _FIXED_TIME_MARGIN * times
        self._scheduler = queries[0].scheduler._replace(num_hosts=1)
        pairs = [query.pair for query in queries]
        most_sites = max(len(pair.start) for pair in pairs)
        requests = [
            request_accuracy(
                round_up_time(time, all_shorter=True),  # the coarser steps, to share more windows
                all_shorter=False,
                tolerance=queries[0].options.tolerance,
                num_sites=most_sites,
            )
            for time in self.longest.tolist()
        ]
        rates = RateTable(queries[0].model)
        found = expand(rates, requests, pairs, scheduler=self._scheduler, keep=_fix_windows)
        self._numbers = [numbers for numbers, _ in found]
        self._pools = [pool for _, pool in found]

        curves = in_pair_order((numbers, curves_of(pool.expansion)) for numbers, pool in found)
        self.shapes = _shapes(curves)
        self.errors = np.array(
            [curve.error.at(time) for curve, time in zip(curves, times, strict=True)]
        )

    def under(self, model: Model) -> Shapes:
        """The same windows, solved under another model."""
        rates = RateTable(model)
        curves = map_pools(
            lambda pool, inner: pool.curves(rates, inner), self._pools, self._scheduler
        )
        return _shapes(in_pair_order(zip(self._numbers, curves, strict=True)))


def _shapes(curves: list[Curve]) -> Shapes:
    return lambda times: np.hstack(
        [
            curve.value_and_derivatives(time, 2)
            for curve, time in zip(curves, times[:, None], strict=True)
        ]
    )


@pytree
class _PoissonSurrogate:
    counts: Float[Array, "site new kmer"]
    exposure_shares: Float[Array, "site new kmer"]
    pair_counts: Float[Array, "pair"]
    pair_exposures: Float[Array, "pair"]

    def around(self, model: Model, times: Array) -> Callable[[Model, Array], Array]:
        old_rates, old_times = _rates_of_change(model), times

        def change(model: Model, times: Array) -> Array:
            positive = old_rates > 0
            ratios = _rates_of_change(model) / jnp.where(positive, old_rates, 1)
            ratios = jnp.where(positive, ratios, 1)
            gain = jnp.sum(self.counts * jnp.log(ratios))
            gain += self.pair_counts @ jnp.log(times / old_times)
            speed = jnp.sum(self.exposure_shares * ratios)
            return gain - self.pair_exposures @ (speed * times / old_times - 1)

        return change


def _rates_of_change(model: Model) -> Float[Array, "site new kmer"]:
    table = tabulate(model)
    return table.reshape(len(table), COLUMNS, -1)[:, :BASES]


class WindowRounds:
    """Gives each round its surrogate. The windows are chosen once, as each choice compiles."""

    def __init__(self, queries: Sequence[PairQuery], times: Float[np.ndarray, "pair"]) -> None:
        try:
            plan, _ = plan_pairs(queries, (_ROUNDS_TIME_MARGIN * times).tolist())
        except Unreachable:
            raise Unsettled(NO_NUMBER) from None
        self._plan = jax.device_put(plan)
        self._scheduler = queries[0].scheduler._replace(num_hosts=1, devices=())
        rates = RateTable(queries[0].model)
        self._kmers = [_kmers_of(query.pair, rates) for query in queries]
        self._last_total = -np.inf
        self._damping = 1.0

    def __call__(self, model: Model, times: Float[np.ndarray, "pair"]) -> Round:
        rates = RateTable(model)
        total, in_table, in_log_times = self._differentiate(rates.table, times)
        in_table = in_table.reshape(rates.entries.shape)
        in_log_rates = rates.entries[:, :BASES] * (in_table[:, :BASES] + in_table[:, LEAVE:])
        if total < self._last_total - _OVERSHOOT:
            self._damping *= _DAMPING_STEP
        self._last_total = total

        by_rate, by_pair = self._exposures(rates, times)
        by_rate = self._limit_step(by_rate, in_log_rates)
        by_pair = self._limit_step(by_pair, in_log_times)
        # With one total for both, faster rates and shorter times trade exactly.
        whole = max(by_rate.sum(), by_pair.sum())
        shares = by_rate / by_rate.sum()
        by_pair = by_pair * whole / by_pair.sum()
        surrogate = _PoissonSurrogate(
            counts=shares * whole + in_log_rates,
            exposure_shares=shares,
            pair_counts=by_pair + in_log_times,
            pair_exposures=by_pair,
        )
        return Round(surrogate, total, noise=0, problems=[])

    def _exposures(self, rates: RateTable, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The expected jumps by rate and by pair, if half of each time is spent in x and in y."""
        entries = rates.entries
        leaving = entries[:, LEAVE].ravel()
        halves = np.repeat(times / 2, list(map(len, self._kmers)))
        dwell_times = np.bincount(np.concatenate(self._kmers), halves, len(leaving))
        by_rate = entries[:, :BASES] * dwell_times.reshape(len(entries), 1, -1)
        return by_rate, times / 2 * [leaving[kmers].sum() for kmers in self._kmers]

    def _limit_step(self, exposures: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """A round changes a value by the share slope / exposure, so a larger exposure limits it."""
        least = np.maximum(slopes / _MOST_RISE, -slopes / _MOST_FALL)
        return np.maximum(self._damping * exposures, least)

    def _differentiate(
        self, table: Table, times: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """The total log p, and its derivatives in the table and in each log T."""
        size = min(_PAIRS_AT_ONCE, len(times))

        def of_block(first: int) -> tuple[Array, Array, Array]:
            wanted = np.arange(first, first + size, dtype=np.int32)
            index = np.minimum(wanted, len(times) - 1)
            weights = as_float(wanted < len(times))
            found = _total_with_gradients(self._plan, table, as_float(times[index]), index, weights)
            return jax.device_get(found)

        total = 0.0
        in_table = np.zeros(table.shape)
        in_times = []
        for value, gradient, own in self._scheduler.map(of_block, range(0, len(times), size)):
            total += float(value)
            in_table += gradient
            in_times.append(own)
        if not np.isfinite(total + in_table.sum()):
            raise Unsettled(NO_NUMBER)
        return total, in_table, np.concatenate(in_times)[: len(times)] * times


@program
def _total_with_gradients(
    plan: WindowPlan, table: Table, times: Array, index: Array, weights: Array
) -> tuple[Array, ...]:
    def total(table: Table, times: Array) -> Array:
        return jnp.sum(sum_windows(plan, table, times, index) * weights)

    value, gradients = jax.value_and_grad(total, (0, 1))(table, times)
    return value, *gradients


def _kmers_of(pair: Pair, rates: RateTable) -> Int[np.ndarray, "entry"]:
    """Where a flattened column of the table has each site of x, and then each site of y."""
    firsts = np.arange(len(pair.start)) * rates.entries.shape[2] if rates.by_site else 0
    end = np.where(pair.mutated, pair.allowed.argmax(1), pair.start)
    return np.concatenate([firsts + rates.kmers(one, pair.contexts) for one in (pair.start, end)])
