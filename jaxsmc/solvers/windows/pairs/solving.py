"""Solves lists of windows on the device, and holds their series on the host in float64."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxsmc.backend.device import on_accelerator
from jaxsmc.backend.loops import repeat
from jaxsmc.backend.programs import program
from jaxsmc.backend.scheduler import Scheduler
from jaxsmc.solvers.kmer_table import BASES, Table, radius_of
from jaxsmc.solvers.numerics import row, with_row
from jaxsmc.solvers.windows.generator import find_cuts, find_ends, generator
from jaxsmc.solvers.windows.pairs.layout import MASKED
from jaxsmc.solvers.windows.series import Clock, SeriesLoop, expand, range_of

# By width; wider windows go one at a time. Large powers of two would collide in the cache.
_LANES_IN_CACHE = {1: 136, 2: 72, 3: 40, 4: 8, 5: 8}
_NUM_TERMS = {4: 80, 8: 1200}  # by the bytes of a float; what needs more is solved again in float64
_WORTH_THREADS = 2**17  # states
_STATES_IN_A_CALL = 2**15
_STATES_ON_AN_ACCELERATOR = 2**21
_MOST_IN_A_CALL = 512


class Polynomials(NamedTuple):
    """log p(T) = offset - decay T + log sum_k terms[k] (T / unit) ** k; NaN if it is not known."""

    terms: Float[np.ndarray, "window term"]
    offset: Float[np.ndarray, "window"]
    decay: Float[np.ndarray, "window"]

    def take(self, windows: Int[np.ndarray, "chosen"]) -> "Polynomials":
        return Polynomials(*(field.take(windows, 0) for field in self))

    def at(self, times: Float[np.ndarray, "time"], unit: float) -> Float[np.ndarray, "time window"]:
        powers = (times[:, None] / unit) ** np.arange(self.terms.shape[1])
        with np.errstate(divide="ignore", invalid="ignore"):
            sums = powers @ self.terms.T
            return np.log(sums) + self.offset - times[:, None] * self.decay


def join(parts: Sequence[Polynomials]) -> Polynomials:
    if len(parts) == 1:
        return parts[0]
    terms, offset, decay = zip(*parts, strict=True)
    joined = np.zeros((sum(map(len, terms)), max(part.shape[1] for part in terms)))
    first = 0
    for part in terms:
        joined[first : first + len(part), : part.shape[1]] = part
        first += len(part)
    return Polynomials(joined, np.concatenate(offset), np.concatenate(decay))


def count_lanes(width: int) -> int:
    """Windows side by side: a CPU likes its cache, an accelerator a full load."""
    if not on_accelerator():
        return _LANES_IN_CACHE.get(width, 1)
    return max(1, min(_STATES_ON_AN_ACCELERATOR // BASES**width, 16 * _MOST_IN_A_CALL))


def solve_windows(
    table: Table,
    symbols: Sequence[Int[np.ndarray, "span window"]],
    clock: Clock,
    tail: float,
    scheduler: Scheduler,
) -> Iterator[Polynomials]:
    """Start on lists of windows of one width each, and yield each list's as it is done."""
    radius = radius_of(table)
    states = sum(windows.shape[1] * BASES ** (len(windows) - 4 * radius) for windows in symbols)
    share = max(states / max(scheduler.num_threads - 1, 1), _WORTH_THREADS / 2)
    calls = [cut_into_calls(windows, radius, share) for windows in symbols]
    jobs = [call for own in calls for call in own]

    def start(call: Call) -> Array:
        return _solve(table, call.symbols, call.settings(clock, tail), fixed=on_accelerator())

    def finish(call: Call, packed: Array) -> Polynomials:
        return _unpack(np.asarray(packed)[: call.num_chunks], call.num_windows)

    if states > _WORTH_THREADS:
        parts = iter(list(scheduler.map(lambda call: finish(call, start(call)), jobs)))
    else:  # All are started first, so that the device works while the host unpacks.
        parts = map(finish, jobs, list(map(start, jobs)))
    return (join([next(parts) for _ in own]) for own in calls)


@functools.cache
def compile_ahead(shape: tuple[int, ...], dtype: np.dtype, widest: int) -> None:
    """Nearly every pair needs the widths up to ``widest``, so they are compiled side by side."""
    table, clock = jnp.asarray(np.zeros(shape, dtype)), Clock(*np.ones((2, 1), dtype))

    def solve_one(width: int) -> None:
        masked = np.full((width + 4 * radius_of(table), 1), MASKED, np.int32)
        next(solve_windows(table, [masked], clock, 1.0, Scheduler()))

    if jax.local_device_count() == 1:
        list(Scheduler.local().map(solve_one, range(1, widest + 1)))


class Call(NamedTuple):
    """Windows of one width, for one run of a program."""

    symbols: Int[np.ndarray, "chunk span lane"]
    num_chunks: int
    num_windows: int

    def settings(self, clock: Clock, tail: float) -> Float[np.ndarray, "4"]:
        """In one array, since each transfer to the device takes time."""
        return np.concatenate([[self.num_chunks], *clock, [tail]], dtype=clock.unit.dtype)


def read_settings(
    settings: Float[Array, "4"], fixed: bool
) -> tuple[Array, Clock, Array, SeriesLoop]:
    """The number of chunks, the clock, the tail, and the loop over the terms."""
    count, clock = settings[0].astype(jnp.int32), Clock(settings[1:2], settings[2:3])
    return count, clock, settings[3], SeriesLoop(_NUM_TERMS[settings.dtype.itemsize], fixed)


def cut_into_calls(
    symbols: Int[np.ndarray, "span window"], radius: int, share: float = _STATES_ON_AN_ACCELERATOR
) -> list[Call]:
    """Calls of one shape, so that a width is compiled once. None has over a share of the states."""
    span, states = len(symbols), BASES ** (len(symbols) - 4 * radius)
    lanes = count_lanes(span - 4 * radius)
    room = max(1, min(_STATES_IN_A_CALL // states, _MOST_IN_A_CALL) // lanes)
    calls, step = [], lanes * min(room, math.ceil(share / states / lanes))
    for first in range(0, symbols.shape[1], step):
        own = symbols[:, first : first + step]
        # The last window fills the spare lanes, so that they need no more terms than it does.
        padded = own.take(np.arange(room * lanes), 1, mode="clip").reshape(span, room, lanes)
        count = own.shape[1]
        calls.append(Call(padded.swapaxes(0, 1).copy(), -(-count // lanes), count))
    return calls


@functools.partial(program, quick=True)
def _solve(
    table: Table,
    symbols: Int[Array, "chunk span lane"],
    settings: Float[Array, "4"],
    *,
    fixed: bool,
) -> Float[Array, "chunk 3+term lane"]:
    """Each series as one column: its length, exponent and fastest rate, then its terms."""
    radius, (count, clock, tail, loop) = radius_of(table), read_settings(settings, fixed)

    def solve_chunk(chunk: Array, packed: Array) -> Array:
        rates = generator(table, find_cuts(row(symbols, chunk), radius))
        series, _ = expand(rates, find_ends(row(symbols, chunk), radius), clock, tail, loop)
        head = [series.length, series.exponent, jnp.where(series.converged, rates.fastest, jnp.nan)]
        head = [
            jnp.broadcast_to(field, (1, symbols.shape[2])).astype(table.dtype) for field in head
        ]
        return with_row(packed, chunk, lax.concatenate([*head, series.terms], 0))

    packed = jnp.zeros((len(symbols), 3 + loop.num_terms, symbols.shape[2]), table.dtype)
    return repeat(count, len(symbols), solve_chunk, packed, fixed=loop.fixed)


def _unpack(packed: Float[np.ndarray, "chunk 3+term lane"], count: int) -> Polynomials:
    rows = 3 + int(packed[:, 0, 0].max(initial=1))
    columns = packed[:, :rows].swapaxes(1, 2).astype(float, order="C").reshape(-1, rows)[:count]
    sums = columns[:, 3:] @ np.ones(rows - 3)
    columns[(sums > 0) & (sums < 2.0 ** -range_of(packed.dtype).headroom), 2] = np.nan
    return Polynomials(columns[:, 3:], -math.log(2) * columns[:, 1], columns[:, 2])
