"""Rounds of fitting on windows: a cheap likelihood that has the true gradient where it starts.

If every substitution were seen, a rate would enter as a Poisson count with its exposure. The
exposures are taken from x and y, and the counts are whatever gives the windows' own gradient. So
the rounds end at the true maximum, and a poor exposure only makes them more.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsmc.backend.programs import program
from jaxsmc.backend.pytrees import pytree
from jaxsmc.data.pair import Pair
from jaxsmc.models.base import Model
from jaxsmc.solvers.interface import PairQuery, Round, Unreachable, Unsettled
from jaxsmc.solvers.kmer_table import BASES, COLUMNS, LEAVE, Rates, Table, tabulate
from jaxsmc.solvers.numerics import as_float
from jaxsmc.solvers.windows.function import plan_pairs
from jaxsmc.solvers.windows.plans import Plan
from jaxsmc.solvers.windows.solution import NO_NUMBER
from jaxsmc.solvers.windows.totals import totals

_PAIRS_AT_ONCE = 32
_MARGIN = 1.3  # of the first times, for which the windows are chosen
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
            self._plan = jax.device_put(plan_pairs(queries, (_MARGIN * times).tolist())[0])
        except Unreachable:
            raise Unsettled(NO_NUMBER) from None
        self._scheduler = queries[0].scheduler._replace(num_hosts=1, devices=())
        rates = Rates(queries[0].model)
        self._kmers = [_kmers_of(query.pair, rates) for query in queries]
        self._last, self._caution = -np.inf, 1.0

    def __call__(self, model: Model, times: Float[np.ndarray, "pair"]) -> Round:
        rates = Rates(model)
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


def _kmers_of(pair: Pair, rates: Rates) -> Int[np.ndarray, "entry"]:
    """Where the table has each site of x, and then each site of y."""
    first = np.arange(len(pair.start)) * rates.entries.shape[2] * rates.by_site
    end = np.where(pair.mutated, pair.allowed.argmax(1), pair.start)
    return np.concatenate([first + rates.kmers(one, pair.contexts) for one in (pair.start, end)])
