"""Solves pairs together, and gives each its log p as a smooth function of T."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxsmc.backend.scheduler import Scheduler
from jaxsmc.data.pair import Pair
from jaxsmc.solvers.kmer_table import BASES, LEAVE, RateTable
from jaxsmc.solvers.windows.error_model import Outlook
from jaxsmc.solvers.windows.pairs.layout import Strip, lay_out, unpack
from jaxsmc.solvers.windows.pairs.solving import Polynomials, compile_ahead, join, solve_windows
from jaxsmc.solvers.windows.refinement import Wanted, Widened, widen
from jaxsmc.solvers.windows.series import Clock

_PROBE_STEP, _MOST_PROBES = 3.0, 5
_WORTH_SORTING = 2**15  # states in windows of one width, before repeats are sought
_BUDGET = (1e8, 2e4)  # members times states, for a pair and for each of its sites
_USUAL_EVENTS = 8.0  # at the fastest site; with more, series are longer and the budget shrinks
_ENTRIES_AT_ONCE = 2**20
_PRECISION = {4: 2.0**-23, 8: 2.0**-52}  # by the bytes of a float
_MOMENTS = np.arange(2048.0) ** np.arange(3)[:, None]  # of the degree of a term


class Demand(NamedTuple):
    """Pairs with equal demands can be solved together."""

    time: float  # the longest
    all_shorter: bool  # whether the tolerance must hold at every shorter time too
    tolerance: float
    tail: float  # the share of a series that may be left out
    other_models: bool = False  # whether the windows are chosen for them too


def round_up_time(time: float, *, all_shorter: bool) -> float:
    """To a few steps an octave, so that pairs share their demands."""
    steps = 4 if all_shorter else 8
    return 2 ** (math.ceil(steps * math.log2(time)) / steps)


def demand_for(time: float, all_shorter: bool, tolerance: float, num_sites: int) -> Demand:
    """The tails of all windows together stay far below the tolerance."""
    quarterings = min(max(math.ceil(math.log(8 * num_sites / tolerance, 4)), 9), 24)
    return Demand(time, all_shorter, tolerance, 4.0**-quarterings)


class Curve:
    """A weighted sum of the logs of polynomials, which holds up to its demand's time."""

    def __init__(
        self,
        demand: Demand,
        error: float,
        polynomials: Polynomials,
        weights: np.ndarray,
        clock: Clock,
    ) -> None:
        self.demand = demand
        self.error = error  # from the windows that were not solved; inf if some could not be
        self._terms, self._weights, self._unit = polynomials.terms.T, weights, clock.unit.item()
        self._offset, self._decays = polynomials.offset @ weights, polynomials.decay * weights
        self._decay, self._precision = self._decays.sum(), _PRECISION[clock.unit.itemsize]
        self._moments = _MOMENTS[:, : len(self._terms)]

    def shape(
        self, times: Float[np.ndarray, "time"], order: int
    ) -> Float[np.ndarray, "order time"]:
        """log p and its derivatives in log T, up to the second; not finite if there is none."""
        if len(times) > 1 and len(times) * len(self._weights) > _ENTRIES_AT_ONCE:
            return np.hstack([self.shape(half, order) for half in np.array_split(times, 2)])
        powers = (
            self._moments[: order + 1, None] * (times[:, None] / self._unit) ** self._moments[1]
        )
        sums = powers @ self._terms
        with np.errstate(divide="ignore", invalid="ignore"):
            if order:
                sums[1:] /= sums[0]
            if order == 2:
                sums[2] -= sums[1] * sums[1]
            np.log(sums[0], out=sums[0])
            found = sums @ self._weights - times * self._decay
        found[0] += self._offset
        return found

    def rounding(
        self, times: Float[np.ndarray, "time"], mutations: int
    ) -> Float[np.ndarray, "time"]:
        """The error of the arithmetic, which repeats with a window, and of the series' tails."""
        count, repeats = np.abs(self._weights).sum(), math.sqrt(self._weights @ self._weights)
        scattered = times * math.sqrt(self._decays @ self._decays)
        scattered += repeats * math.sqrt(2 * mutations / count)
        tails = np.minimum(times * np.abs(self._decays).sum(), count)
        return 4 * self._precision * scattered + self.demand.tail / 8 * tails


class Counted(NamedTuple):
    """The windows of one width that a sum counts."""

    starts: Int[np.ndarray, "window"]
    kinds: Int[np.ndarray, "window"]  # among the polynomials
    weights: Int[np.ndarray, "window"]


class Expansion(NamedTuple):
    """Pairs widened to a demand."""

    rates: RateTable
    demand: Demand
    strip: Strip
    widened: Widened
    frozen: Float[np.ndarray, "place"]  # leaving rates, the mean of x's and y's
    counted: dict[int, Counted]
    polynomials: Polynomials
    clock: Clock

    def curves(self) -> list[Curve]:
        """One for each pair."""
        starts, kinds, weights = map(np.concatenate, zip(*self.counted.values(), strict=True))
        errors = self.widened.error.tolist()
        if len(errors) > 1:
            order = np.argsort(starts, kind="stable")
            starts, kinds, weights = starts[order], kinds[order], weights[order]
        edges = [0, *np.searchsorted(starts, self.strip.firsts[1:]).tolist(), len(starts)]
        curves = []
        for error, first, stop in zip(errors, edges, edges[1:], strict=False):
            own, own_weights = kinds[first:stop], weights[first:stop].astype(float)
            if stop - first > len(self.polynomials.decay):
                own, own_weights = merge(own, own_weights)
            # Rounded, the error ignores the last bits, which the pair's neighbours can move.
            rounded, polynomials = float(f"{error:.3g}"), self.polynomials.take(own)
            curves.append(Curve(self.demand, rounded, polynomials, own_weights, self.clock))
        return curves


def merge(kinds: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, Float[np.ndarray, "kind"]]:
    """Add up the weights of the windows of each kind."""
    totals = np.bincount(kinds, weights)
    used = np.flatnonzero(totals)
    return used, totals[used]


def solve_curves(
    rates: RateTable, demand: Demand, scheduler: Scheduler, pairs: Sequence[Pair]
) -> list[Curve]:
    """A curve for each pair, which does not depend on the other pairs."""
    curves: dict[int, Curve] = {}
    for numbers, expansion in expansions(rates, demand, scheduler, pairs):
        curves.update(zip(numbers, expansion.curves(), strict=True))
    return list(curves.values())


def expansions(
    rates: RateTable, demand: Demand, scheduler: Scheduler, pairs: Sequence[Pair]
) -> Iterator[tuple[Sequence[int], Expansion]]:
    """That of all the pairs; then, if some series were too long, that of their pairs in float64."""
    expansion = _expand(rates, demand, scheduler, pairs)
    yield range(len(pairs)), expansion
    broken = np.flatnonzero(expansion.widened.error == math.inf).tolist()
    if broken and rates.table.dtype != np.float64:
        with jax.enable_x64():
            wide = RateTable(jax.tree.map(np.array, rates.model))
            expansion = _expand(wide, demand, scheduler, [pairs[index] for index in broken])
        yield broken, expansion


def clock_for(time: float, rates: RateTable) -> Clock:
    ratio = 2.0 ** min(math.frexp(time * rates.fastest)[1], 0)
    return Clock(*np.array([[time / ratio], [ratio]], rates.table.dtype))


def _expand(
    rates: RateTable, demand: Demand, scheduler: Scheduler, pairs: Sequence[Pair]
) -> Expansion:
    """Widen the windows of all the pairs, solving each kind of window once."""
    strip, events = lay_out(pairs, rates.radius, by_site=rates.by_site), demand.time * rates.fastest
    # Once even the fastest rate seldom acts, shorter times hold no larger term.
    count = math.ceil(math.log(max(events, 1), _PROBE_STEP)) + 1 if demand.all_shorter else 1
    probes = demand.time / _PROBE_STEP ** np.arange(min(count, _MOST_PROBES))
    clock, (frozen, gain) = clock_for(demand.time, rates), _look_around(rates, strip)
    compile_ahead(
        rates.table.shape, rates.table.dtype, min(2 * rates.radius + 1, 5, strip.room.max())
    )
    parts: list[Polynomials] = []
    solved: dict[int, list[tuple[np.ndarray, np.ndarray]]] = {}

    def solve(wanted: Wanted) -> Iterator[np.ndarray]:
        kinds, symbols = {}, []
        for width, starts in wanted.items():
            repeats = len(starts) * BASES ** max(width, 2) > _WORTH_SORTING
            chosen, kinds[width] = (
                strip.distinct(starts, width) if repeats else (starts, np.arange(len(starts)))
            )
            symbols.append(strip.cut(chosen, width))
        found = solve_windows(rates.table, symbols, clock, demand.tail, scheduler)
        for (width, starts), part in zip(wanted.items(), found, strict=True):
            first = sum(len(earlier.decay) for earlier in parts)
            parts.append(part)
            solved.setdefault(width, []).append((starts, kinds[width] + first))
            still = probes[:, None] * sum_around(frozen, starts, width, rates.radius)
            yield part.at(probes, clock.unit.item()).take(kinds[width], 1) + still

    sizes = np.array([len(pair.start) for pair in pairs])
    budget = (_BUDGET[0] + _BUDGET[1] * sizes) / max(1, events / _USUAL_EVENTS)
    outlook = Outlook(
        strip.room,
        strip.firsts,
        strip.mutated,
        gain,
        events,
        rates.radius,
        budget,
        demand.other_models,
        rates.roughness,
    )
    widened, counted = widen(outlook, solve, demand.tolerance), {}
    for width, batches in sorted(solved.items()):
        starts, kinds = map(np.concatenate, zip(*batches, strict=True))
        weights = widened.weights(width)[starts]
        used = np.flatnonzero(weights)
        counted[width] = Counted(starts[used], kinds[used], weights[used])
    return Expansion(rates, demand, strip, widened, frozen, counted, join(parts), clock)


def sum_around(values: np.ndarray, starts: np.ndarray, width: int, radius: int) -> np.ndarray:
    """Over the places that windows affect."""
    if 4 * len(starts) > len(values):
        return np.convolve(values, np.ones(width + 2 * radius), "valid")[starts - radius]
    return values[np.arange(-radius, width + radius)[:, None] + starts].sum(0)


def _look_around(rates: RateTable, strip: Strip) -> tuple[np.ndarray, np.ndarray]:
    """Each place's leaving rate, and the gain of its mutation, between x's and y's surroundings."""
    site, radius = unpack(strip.symbols), rates.radius
    number = site.number if rates.by_site else 0
    in_x, in_y = (np.correlate(bases, rates.places, "same") for bases in (site.start, site.end))
    frozen = (rates.entries[number, LEAVE, in_x] + rates.entries[number, LEAVE, in_y]) / 2

    at, gain = np.flatnonzero(site.start != site.end), np.zeros(len(frozen), np.float32)
    number, start, end = site.number[at], site.start[at], site.end[at]
    before = in_y[at] + (start - end) * rates.places[radius]
    own = (rates.entries[number, end, in_x[at]] + rates.entries[number, end, before]) / 2
    typical = rates.typical[number, start, end]
    gain[at] = typical / np.maximum(own, 1e-9 * typical + 1e-300)
    return frozen, gain
