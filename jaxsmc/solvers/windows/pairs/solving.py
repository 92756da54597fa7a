"""Computes the series of lists of windows on the device, and brings them back in float64."""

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
from jaxsmc.solvers.kmer_table import BASES, RateTable, Table, radius_of
from jaxsmc.solvers.numerics import row, with_row
from jaxsmc.solvers.windows.generator import (
    STATES_ON_AN_ACCELERATOR,
    build_generator,
    count_lanes,
    find_end_states,
    find_slices,
)
from jaxsmc.solvers.windows.series import SeriesLoop, TimeScale, limits_of, uniformize
from jaxsmc.solvers.windows.symbols import MASKED

_WORTH_THREADS = 2**17  # states; less work is done before threads could share it
# Every call is padded to its full size, so large calls would slow short pairs.
_STATES_IN_A_CALL = 2**15
_WINDOWS_IN_A_CALL = 512

# The rows of a series, as it comes from the device in one array.
_LENGTH_ROW, _EXPONENT_ROW, _FASTEST_ROW, _FIRST_COEFFICIENT_ROW = range(4)


class Polynomials(NamedTuple):
    """log p(T) = offset - decay T + log sum_k coefficients[k] (T / unit) ** k, for each window.

    The decay is NaN if the series did not converge.
    """

    coefficients: Float[np.ndarray, "window order"]
    offset: Float[np.ndarray, "window"]
    decay: Float[np.ndarray, "window"]

    def take(self, windows: Int[np.ndarray, "taken"]) -> "Polynomials":
        return Polynomials(*(field.take(windows, 0) for field in self))

    def at(self, times: Float[np.ndarray, "time"], unit: float) -> Float[np.ndarray, "time window"]:
        powers = (times[:, None] / unit) ** np.arange(self.coefficients.shape[1])
        with np.errstate(divide="ignore", invalid="ignore"):
            sums = powers @ self.coefficients.T
            return np.log(sums) + self.offset - times[:, None] * self.decay


def join_polynomials(parts: Sequence[Polynomials]) -> Polynomials:
    if len(parts) == 1:
        return parts[0]
    coefficients, offset, decay = zip(*parts, strict=True)
    joined = np.zeros((sum(map(len, coefficients)), max(part.shape[1] for part in coefficients)))
    first = 0
    for part in coefficients:
        joined[first : first + len(part), : part.shape[1]] = part
        first += len(part)
    return Polynomials(joined, np.concatenate(offset), np.concatenate(decay))


def scale_time(time: float, rates: RateTable) -> TimeScale:
    """What ``series.scale_times`` gives, for one time on the host."""
    ratio = 2.0 ** min(math.frexp(time * rates.fastest)[1], 0)
    return TimeScale(*np.array([[time / ratio], [ratio]], rates.table.dtype))


def solve_windows(
    table: Table,
    symbols: Sequence[Int[np.ndarray, "span window"]],
    *,
    scale: TimeScale,
    truncation: float,
    scheduler: Scheduler,
) -> Iterator[Polynomials]:
    """Start on lists of windows of one width each, and yield each list's series as it is done."""
    radius = radius_of(table)
    states = sum(windows.shape[1] * BASES ** (len(windows) - 4 * radius) for windows in symbols)
    most_states = max(states / max(scheduler.num_threads - 1, 1), _WORTH_THREADS / 2)
    calls_by_list = [split_into_calls(windows, radius, most_states) for windows in symbols]
    calls = [call for own in calls_by_list for call in own]

    def start(call: WindowCall) -> Array:
        return _solve_one_width(
            table, call.symbols, call.settings(scale, truncation), fixed=on_accelerator()
        )

    def finish(call: WindowCall, packed: Array) -> Polynomials:
        return _unpack(np.asarray(packed)[: call.num_chunks], call.num_windows)

    if states > _WORTH_THREADS:
        parts = iter(list(scheduler.map(lambda call: finish(call, start(call)), calls)))
    else:  # All are started first, so that the device works while the host unpacks.
        parts = map(finish, calls, list(map(start, calls)))
    return (join_polynomials([next(parts) for _ in own]) for own in calls_by_list)


@functools.cache
def compile_ahead(shape: tuple[int, ...], dtype: np.dtype, widest: int) -> None:
    """Compile the programs of all widths up to ``widest`` side by side, for a table's shape."""
    table = jnp.asarray(np.zeros(shape, dtype))
    scale = TimeScale(*np.ones((2, 1), dtype))

    def solve_one(width: int) -> None:
        masked = np.full((width + 4 * radius_of(table), 1), MASKED, np.int32)
        next(solve_windows(table, [masked], scale=scale, truncation=1.0, scheduler=Scheduler()))

    if jax.local_device_count() == 1:
        list(Scheduler.local().map(solve_one, range(1, widest + 1)))


class WindowCall(NamedTuple):
    """Windows of one width for one run of a program, which solves a chunk of lanes at a time."""

    symbols: Int[np.ndarray, "chunk span lane"]
    num_chunks: int  # the rest is padding
    num_windows: int

    def settings(self, scale: TimeScale, truncation: float) -> Float[np.ndarray, "4"]:
        """In one array for ``read_settings``, since each transfer to the device takes time."""
        return np.concatenate([[self.num_chunks], *scale, [truncation]], dtype=scale.unit.dtype)


def read_settings(
    settings: Float[Array, "4"], fixed: bool
) -> tuple[Array, TimeScale, Array, SeriesLoop]:
    """The number of chunks, the time, the truncation, and the loop over the orders."""
    num_chunks, unit, ratio, truncation = settings
    loop = SeriesLoop(limits_of(settings.dtype).pair_length, fixed)
    return num_chunks.astype(jnp.int32), TimeScale(unit[None], ratio[None]), truncation, loop


def split_into_calls(
    symbols: Int[np.ndarray, "span window"],
    radius: int,
    most_states: float = STATES_ON_AN_ACCELERATOR,
) -> list[WindowCall]:
    """Calls of one shape, so that a width is compiled once, each with about ``most_states``."""
    span = len(symbols)
    width = span - 4 * radius
    states, lanes = BASES**width, count_lanes(width)
    chunks = max(1, min(_STATES_IN_A_CALL // states, _WINDOWS_IN_A_CALL) // lanes)
    step = lanes * min(chunks, math.ceil(most_states / states / lanes))
    calls = []
    for first in range(0, symbols.shape[1], step):
        own = symbols[:, first : first + step]
        # The last window fills the spare lanes, so that they need no longer a series than it does.
        padded = own.take(np.arange(chunks * lanes), 1, mode="clip").reshape(span, chunks, lanes)
        count = own.shape[1]
        calls.append(WindowCall(padded.swapaxes(0, 1).copy(), math.ceil(count / lanes), count))
    return calls


@functools.partial(program, quick=True)
def _solve_one_width(
    table: Table,
    symbols: Int[Array, "chunk span lane"],
    settings: Float[Array, "4"],
    *,
    fixed: bool,
) -> Float[Array, "chunk row lane"]:
    radius, lanes = radius_of(table), symbols.shape[2]
    num_chunks, scale, truncation, loop = read_settings(settings, fixed)

    def solve_chunk(chunk: Array, packed: Array) -> Array:
        generator = build_generator(table, find_slices(row(symbols, chunk), radius))
        ends = find_end_states(row(symbols, chunk), radius)
        series, _ = uniformize(generator, ends, scale, truncation=truncation, loop=loop)
        fastest = jnp.where(series.converged, generator.fastest, jnp.nan)
        head = [
            jnp.broadcast_to(field, (1, lanes)).astype(table.dtype)
            for field in (series.length, series.exponent, fastest)
        ]
        return with_row(packed, chunk, lax.concatenate([*head, series.coefficients], 0))

    packed = jnp.zeros((len(symbols), _FIRST_COEFFICIENT_ROW + loop.max_length, lanes), table.dtype)
    return repeat(num_chunks, len(symbols), solve_chunk, packed, fixed=loop.fixed)


def _unpack(packed: Float[np.ndarray, "chunk row lane"], count: int) -> Polynomials:
    length = int(packed[:, _LENGTH_ROW, 0].max(initial=1))
    rows = _FIRST_COEFFICIENT_ROW + length
    windows = packed[:, :rows].swapaxes(1, 2).astype(float, order="C").reshape(-1, rows)[:count]
    coefficients = windows[:, _FIRST_COEFFICIENT_ROW:]
    sums = coefficients @ np.ones(length)
    lost_digits = (sums > 0) & (sums < 2.0 ** -limits_of(packed.dtype).max_exponent)
    windows[lost_digits, _FASTEST_ROW] = np.nan
    return Polynomials(
        coefficients,
        offset=-math.log(2) * windows[:, _EXPONENT_ROW],
        decay=windows[:, _FASTEST_ROW],
    )
