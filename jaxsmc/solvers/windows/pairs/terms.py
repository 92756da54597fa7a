"""Solves the terms of pairs to a tolerance, and gives their sum as a weighted sum of windows.

Every window inside a solved one is solved too. Most of them cancel in the sum of the terms, and
those that are left are the counted windows. A pair's result does not depend on the other pairs.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsmc.backend.device import on_accelerator
from jaxsmc.backend.scheduler import Scheduler
from jaxsmc.data.pair import Pair
from jaxsmc.solvers.kmer_table import BASES, RateTable
from jaxsmc.solvers.windows.error_model import MOST_WIDTH, ForecastInputs, TermsByWidth
from jaxsmc.solvers.windows.mutation_runs import RunTerms, solve_runs
from jaxsmc.solvers.windows.pairs.layout import PairLayout, lay_out
from jaxsmc.solvers.windows.pairs.solving import (
    Polynomials,
    WindowSolver,
    compile_ahead,
    join_polynomials,
)
from jaxsmc.solvers.windows.refinement import refine, with_inner_windows
from jaxsmc.solvers.windows.symbols import allows_several, unpack

# Times are rounded up to so many steps an octave. Fewer share more windows, but each costs more.
_STEPS_FOR_A_RANGE = 4
_STEPS_FOR_ONE_TIME = 8
# The truncation is a power of 4, so that pairs of like length share it.
_WINDOWS_A_SITE = 8  # each of which may lose that share of its series
_LEAST_TRUNCATION_POWER = 9
_MOST_TRUNCATION_POWER = 24  # 4 ** -24 is near the precision of float64.
# A range of times is checked at its longest and at a few shorter ones, each so much shorter.
_CHECK_RATIO = 3.0
_MOST_CHECKS = 5
# The work after which a pair gives way to particles, in members times states of its windows.
_BUDGET_A_PAIR = 1e8
_BUDGET_A_SITE = 2e4
_USUAL_EVENTS = 8.0  # at the fastest site; with more, series are longer and the budget shrinks
_WORTH_HASHING = 2**15  # states in windows of one width; fewer are solved without seeking repeats
# A CPU's pools stay in its cache, and let threads share a large table of pairs.
_SITES_IN_A_POOL = 2**15
_SITES_IN_A_POOL_ON_AN_ACCELERATOR = 2**19
_USUAL_WIDTH = 5  # Nearly every pair needs the widths up to this, if its context is so wide.

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


class AccuracyRequest(NamedTuple):
    """What a pair's expansion must meet."""

    time: float  # the longest
    all_shorter: bool  # whether the tolerance must hold at every shorter time too
    tolerance: float
    truncation: float  # the share of a series that may be left out
    for_other_models: bool  # whether the windows must serve models with a stronger context too
    effort: float  # the share of the usual budget


def request_accuracy(
    time: float,
    *,
    all_shorter: bool,
    tolerance: float,
    num_sites: int,
    for_other_models: bool = False,
    effort: float = 1.0,
) -> AccuracyRequest:
    """With a truncation at which all the series together stay well within the tolerance."""
    power = math.ceil(math.log(_WINDOWS_A_SITE * num_sites / tolerance, 4))
    truncation = 4.0 ** -min(max(power, _LEAST_TRUNCATION_POWER), _MOST_TRUNCATION_POWER)
    return AccuracyRequest(time, all_shorter, tolerance, truncation, for_other_models, effort)


def round_up_time(time: float, *, all_shorter: bool) -> float:
    """To a few steps an octave, so that pairs share their equal windows."""
    steps = _STEPS_FOR_A_RANGE if all_shorter else _STEPS_FOR_ONE_TIME
    return 2 ** (math.ceil(steps * math.log2(time)) / steps)


class CountedWindows(NamedTuple):
    """Windows, and how often the sum of the terms counts each."""

    starts: Int[np.ndarray, "window"]
    patterns: Int[np.ndarray, "window"]  # as indices of the polynomials
    weights: np.ndarray

    def split_by_pair(self, layout: PairLayout) -> list["CountedWindows"]:
        if len(layout.firsts) == 1:
            return [self]
        order = np.argsort(self.starts, kind="stable")
        starts, patterns, weights = (field[order] for field in self)
        edges = [0, *np.searchsorted(starts, layout.firsts[1:]).tolist(), len(starts)]
        return [
            CountedWindows(starts[first:stop], patterns[first:stop], weights[first:stop])
            for first, stop in itertools.pairwise(edges)
        ]

    def merged(self) -> "CountedWindows":
        """One window of each pattern with the weight of all, unless that is zero."""
        weights = np.bincount(self.patterns, self.weights)
        starts = np.empty(len(weights), int)
        starts[self.patterns] = self.starts
        used = np.flatnonzero(weights)
        return CountedWindows(starts[used], used, weights[used])


class PairExpansion(NamedTuple):
    """The cluster expansion of a pool of pairs."""

    requests: Sequence[AccuracyRequest]
    layout: PairLayout
    solver: WindowSolver
    terms: TermsByWidth
    errors: Float[np.ndarray, "pair"]  # from the unsolved terms; inf if some series failed
    counted: dict[int, CountedWindows]  # by width
    polynomials: Polynomials
    runs: RunTerms


def expand(
    rates: RateTable,
    requests: Sequence[AccuracyRequest],
    pairs: Sequence[Pair],
    *,
    scheduler: Scheduler,
    keep: Callable[[PairExpansion], _Result],
    in_batch: bool = False,
) -> list[tuple[Sequence[int], _Result]]:
    """Expand pairs in pools, and again in float64 those whose series failed in float32.

    The result is ``keep`` of each expansion, with the numbers of its pairs. The requests may differ
    in all but the tolerance and ``for_other_models``.
    """

    def expand_pool(
        pool: list[int], inner: Scheduler, rates: RateTable = rates
    ) -> list[tuple[Sequence[int], _Result]]:
        own_requests, own_pairs = [requests[at] for at in pool], [pairs[at] for at in pool]
        expansion = PairTerms(rates, own_requests, inner, own_pairs, in_batch=in_batch).expand()
        found: list[tuple[Sequence[int], _Result]] = [(pool, keep(expansion))]
        failed = list(itertools.compress(pool, expansion.errors == math.inf))
        if failed and rates.table.dtype != np.float64:
            with rates.in_precision(np.float64) as precise:
                found += expand_pool(failed, inner, precise)
        return found

    # Pairs of like times share the most windows, and their series are as long.
    most_sites = _SITES_IN_A_POOL_ON_AN_ACCELERATOR if on_accelerator() else _SITES_IN_A_POOL
    pools, num_sites = list[list[int]](), math.inf
    for number in sorted(range(len(pairs)), key=requests.__getitem__):
        if num_sites > most_sites:
            pools.append([])
            num_sites = 0
        pools[-1].append(number)
        num_sites += len(pairs[number].start)
    return [one for found in map_pools(expand_pool, pools, scheduler) for one in found]


def map_pools(
    function: Callable[[_Item, Scheduler], _Result], pools: Sequence[_Item], scheduler: Scheduler
) -> list[_Result]:
    """A single pool may use all the threads, and several get one each."""
    inner = scheduler if len(pools) == 1 else Scheduler()
    return list(scheduler.map(lambda pool: function(pool, inner), pools))


def in_pair_order(parts: Iterable[tuple[Sequence[int], Sequence[_Result]]]) -> list[_Result]:
    """Sort results by their pairs' numbers. A later one, from float64, replaces an earlier."""
    results: dict[int, _Result] = {}
    for numbers, own in parts:
        results.update(zip(numbers, own, strict=True))
    return [results[number] for number in range(len(results))]


class PairTerms:
    """The ``SolvedTerms`` of pairs. Each pair is an item, with an error and a budget."""

    def __init__(
        self,
        rates: RateTable,
        requests: Sequence[AccuracyRequest],
        scheduler: Scheduler,
        pairs: Sequence[Pair],
        *,
        in_batch: bool = False,
    ) -> None:
        self._requests, self._scheduler = requests, scheduler
        self._layout = layout = lay_out(pairs, rates)
        times, all_shorter, _, truncations, _, efforts = np.array(requests, float).T
        self._solver = WindowSolver(rates, times, truncations, in_batch=in_batch)
        self._kinds = kinds_of(requests)
        events = times * rates.fastest
        self._num_checks = np.where(all_shorter, _count_checks(events), 1)
        self._shares = _CHECK_RATIO ** -np.arange(self._num_checks.max())
        self._runs = solve_runs(layout.symbols, layout.mutated, layout.firsts, rates)
        for_other_models = requests[0].for_other_models
        self.inputs = ForecastInputs(
            max_width=layout.max_width,
            firsts=layout.firsts,
            mutated=layout.mutated,
            unknown=allows_several(unpack(layout.symbols).allowed) & ~layout.mutated,
            speedup=layout.speedup,
            events=events.astype(np.float32).take(layout.pairs),
            radius=rates.radius,
            roughness=rates.roughness,
            for_other_models=for_other_models,
            wide_runs=self._runs.as_unsolved(added=not for_other_models),
        )
        sizes = np.array([len(pair.start) for pair in pairs])
        budget = efforts * (_BUDGET_A_PAIR + _BUDGET_A_SITE * sizes)
        self._budget = budget / np.maximum(1, events / _USUAL_EVENTS)
        self._spent = np.zeros(len(pairs))
        self.failed = np.zeros(len(pairs), bool)
        # A window's weight depends on the two widths above it.
        self.solved = np.zeros((MOST_WIDTH + 3, len(layout.symbols)), bool)
        self.by_width: TermsByWidth = {}
        self._values: dict[int, Float[np.ndarray, "time position"]] = {}
        self._polynomials: list[Polynomials] = []
        self._starts_and_patterns: dict[int, list[tuple[np.ndarray, np.ndarray]]] = {}

    def expand(self) -> PairExpansion:
        """Solve every window up to ``radius + 1`` wide, and then refine."""
        max_width = self._layout.max_width
        compile_ahead(self._solver, min(self.inputs.direct_width, _USUAL_WIDTH, max_width.max()))
        narrow = range(1, self.inputs.radius + 2)
        self._solve({width: np.flatnonzero(max_width >= width) for width in narrow})
        errors, _ = refine(self, self._requests[0].tolerance)
        return PairExpansion(
            requests=self._requests,
            layout=self._layout,
            solver=self._solver,
            terms=self.by_width,
            errors=errors,
            counted={width: self._counted(width) for width in sorted(self.by_width)},
            polynomials=join_polynomials(self._polynomials),
            runs=self._runs,
        )

    @property
    def may_continue(self) -> Bool[np.ndarray, "pair"]:
        return (self._spent <= self._budget) & ~self.failed

    def add(self, widths: Int[np.ndarray, "window"], starts: Int[np.ndarray, "window"]) -> None:
        wanted = dict(with_inner_windows(self, widths, starts))
        for width, own in wanted.items():
            counts = np.bincount(self._layout.pairs[own], minlength=len(self._spent))
            self._spent += counts * width * BASES**width
        allowed = self.may_continue
        if not allowed.all():
            for width, own in wanted.items():
                wanted[width] = own[allowed[self._layout.pairs[own]]]
        self._solve(wanted)

    def _solve(self, wanted: dict[int, Int[np.ndarray, "window"]]) -> None:
        """Solve the windows with these widths and starts, and record their terms."""
        layout = self._layout
        wanted = {width: wanted[width] for width in sorted(wanted) if len(wanted[width])}
        patterns, lists = {}, []
        for width, starts in wanted.items():
            # A single site costs about as much as a window of two.
            if len(starts) * BASES ** max(width, 2) > _WORTH_HASHING:
                examples, patterns[width] = layout.patterns_of(starts, width, self._kinds)
                lists.append(layout.windows_at(starts[examples], width))
            else:
                patterns[width] = np.arange(len(starts))
                lists.append(layout.windows_at(starts, width))
        found = self._solver.solve(lists, self._scheduler)
        for (width, starts), polynomials in zip(wanted.items(), found, strict=True):
            first = sum(len(earlier.events) for earlier in self._polynomials)
            self._polynomials.append(polynomials)
            entry = (starts, patterns[width] + first)
            self._starts_and_patterns.setdefault(width, []).append(entry)
            # Taken relative to no jump at all, a single site's value tells its activity.
            times = self._solver.times.take(layout.pairs.take(starts))
            values = polynomials.at(self._shares).take(patterns[width], 1)
            values += self._shares[:, None] * (times * layout.leaving_around(starts, width))
            self._record(width, starts, values)

    def _record(
        self,
        width: int,
        starts: Int[np.ndarray, "window"],
        values: Float[np.ndarray, "time window"],
    ) -> None:
        """Turn windows' log p, relative to no jump at all, into terms by inclusion and exclusion.

        These terms guide the forecasts. The answer is summed from the counted windows. Of a term
        that is checked at several times, the largest size is kept.
        """
        if width not in self.by_width:
            self._values[width] = np.zeros((len(values), len(self._layout.symbols)))
            self.by_width[width] = np.zeros((1, len(self._layout.symbols)))
        pairs = self._layout.pairs.take(starts)
        self.solved[width, starts] = True
        for stored, own in zip(self._values[width], values, strict=True):
            stored[starts] = own
        self.failed[pairs[np.isnan(values[0])]] = True
        with np.errstate(invalid="ignore"):  # Its frozen neighbours can make a window impossible.
            if width > 1:
                inner = self._values[width - 1]
                values = values - inner.take(starts, 1) - inner.take(starts + 1, 1)
            if width > 2:
                values += self._values[width - 2].take(starts + 1, 1)
        if len(values) > 1:
            checked = np.arange(len(values))[:, None] < self._num_checks.take(pairs)
            sizes = np.where(checked, np.abs(values) if width > 1 else values, -np.inf)
            values = sizes.max(0, keepdims=True)
        self.by_width[width][0, starts] = values[0]

    def _counted(self, width: int) -> CountedWindows:
        """How often the sum of the solved terms holds each window's log p.

        That is +1 for its own term, -1 for each solved window that is one site wider, and +1 for
        the solved window that is one site wider at both ends.
        """
        own, wider, around = self.solved[width : width + 3].view(np.int8)
        weights = own - wider
        weights[1:] += around[:-1] - wider[:-1]
        starts, patterns = map(np.concatenate, zip(*self._starts_and_patterns[width], strict=True))
        weights = weights[starts]
        used = np.flatnonzero(weights)
        return CountedWindows(starts[used], patterns[used], weights[used])


def kinds_of(requests: Sequence[AccuracyRequest]) -> Int[np.ndarray, "pair"]:
    """A number for each pair, which it shares with those whose equal windows have equal series."""
    numbers: dict[tuple[float, float], int] = {}
    kinds = [numbers.setdefault((one.time, one.truncation), len(numbers)) for one in requests]
    return np.array(kinds)


def _count_checks(events: Float[np.ndarray, "pair"]) -> Int[np.ndarray, "pair"]:
    """Once even the fastest rate seldom acts, shorter times hold no larger term."""
    counts = np.ceil(np.log(np.maximum(events, 1)) / math.log(_CHECK_RATIO)) + 1
    return np.minimum(counts, _MOST_CHECKS).astype(int)
