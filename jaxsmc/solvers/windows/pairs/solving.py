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
from jaxsmc.data.sites import round_up
from jaxsmc.solvers.kmer_table import BASES, RateTable, Table, radius_of
from jaxsmc.solvers.numerics import row, with_row
from jaxsmc.solvers.windows.generator import (
    build_generator,
    count_lanes,
    find_end_states,
    find_slices,
)
from jaxsmc.solvers.windows.series import (
    SeriesLoop,
    TimeScale,
    fixed_length,
    limits_of,
    uniformize,
    unrolled_loop,
)
from jaxsmc.solvers.windows.symbols import MASKED

_WORTH_THREADS = 2**17  # states; less work is done before threads could share it
# On a CPU every call is padded to its full size, so large calls would slow a lone pair.
_STATES_IN_A_CALL = 2**15
_WINDOWS_IN_A_CALL = 512
_LARGER_IN_A_BATCH = 16
# On an accelerator a call follows its work, in few sizes since each is compiled.
_LEAST_STATES = 2**13
_MOST_STATES = 2**23
_SIZE_STEP = 4
# There a series has a fixed length. It is first tried for sites that all leave at this share of the
# fastest rate, and is tried again so much longer in the windows that need more.
_USUAL_SHARE_OF_FASTEST = 0.4
_LENGTH_STEP = 4
_LEAST_LENGTH = 16  # Lengths double from here, so that like pairs share their programs.
# NumPy shares a product of more multiply-adds among threads, which is slow when the cores are busy.
_MOST_IN_A_PRODUCT = 2**18

# The rows of a series, as it comes from the device in one array.
_LENGTH_ROW, _EXPONENT_ROW, _FASTEST_ROW, _FIRST_COEFFICIENT_ROW = range(4)


class Polynomials(NamedTuple):
    """log p = offset - events s + log sum_k coefficients[k] s ** k, for each window.

    Here s is T as a share of the time that the window was solved for. The events are NaN if the
    series did not converge.
    """

    coefficients: Float[np.ndarray, "window order"]
    offset: Float[np.ndarray, "window"]
    events: Float[np.ndarray, "window"]

    def take(self, windows: Int[np.ndarray, "taken"]) -> "Polynomials":
        return Polynomials(*(field.take(windows, 0) for field in self))

    def at(self, shares: Float[np.ndarray, "time"]) -> Float[np.ndarray, "time window"]:
        powers = shares[:, None] ** np.arange(self.coefficients.shape[1])
        step = _MOST_IN_A_PRODUCT // powers.size
        firsts = range(0, len(self.coefficients), step)
        with np.errstate(divide="ignore", invalid="ignore"):
            sums = np.hstack([powers @ self.coefficients[at : at + step].T for at in firsts])
            return np.log(sums) + self.offset - shares[:, None] * self.events


def join_polynomials(parts: Sequence[Polynomials]) -> Polynomials:
    if len(parts) == 1:
        return parts[0]
    coefficients, offset, events = zip(*parts, strict=True)
    joined = np.zeros((sum(map(len, coefficients)), max(part.shape[1] for part in coefficients)))
    first = 0
    for part in coefficients:
        joined[first : first + len(part), : part.shape[1]] = part
        first += len(part)
    return Polynomials(joined, np.concatenate(offset), np.concatenate(events))


class Windows(NamedTuple):
    """A list of windows of one width."""

    symbols: Int[np.ndarray, "span window"]
    pairs: Int[np.ndarray, "window"]  # whose time and truncation each is solved for

    def take(self, windows: slice | Int[np.ndarray, "taken"]) -> "Windows":
        return Windows(self.symbols[:, windows], self.pairs[windows])


class WindowCall(NamedTuple):
    """Windows for one run of a program, which solves a chunk of lanes at a time."""

    windows: Windows
    symbols: Int[np.ndarray, "chunk span lane"]
    settings: Float[np.ndarray, "chunk 3 lane"]  # for ``read_chunk``; 0 in the chunks of padding
    loop: SeriesLoop

    @property
    def num_chunks(self) -> int:
        return math.ceil(len(self.windows.pairs) / self.symbols.shape[2])


class WindowSolver:
    """Solves any windows of some pairs, each pair's for its own time and truncation."""

    def __init__(
        self,
        rates: RateTable,
        times: Float[np.ndarray, "pair"],
        truncations: Float[np.ndarray, "pair"],
        *,
        in_batch: bool = False,
    ) -> None:
        self.rates, self.times, self.truncations = rates, times, truncations
        self.in_batch = in_batch
        # As ``series.scale_times`` would find them, had its floats the range.
        ratios = np.ldexp(1.0, np.minimum(np.frexp(times * rates.fastest)[1], 0))
        self._settings = np.array([times / ratios, ratios, truncations], rates.table.dtype)
        self._longest = limits_of(rates.table.dtype).pair_length
        self._fixed = on_accelerator()

    def solve(self, lists: Sequence[Windows], scheduler: Scheduler) -> Iterator[Polynomials]:
        """Start on all the lists, and yield each one's series as it is done."""
        states = sum(len(windows.pairs) * BASES ** self._width(windows) for windows in lists)
        most_states = max(states / max(scheduler.num_threads - 1, 1), _WORTH_THREADS / 2)
        calls_by_list = [self.split_into_calls(windows, most_states) for windows in lists]
        calls = [call for own in calls_by_list for call in own]
        if states > _WORTH_THREADS and scheduler.num_threads > 1:
            parts = iter(
                list(scheduler.map(lambda one: self._finish(one, self._start(one)), calls))
            )
        else:  # All are started first, so that the device works while the host unpacks.
            parts = map(self._finish, calls, list(map(self._start, calls)))
        return (join_polynomials([next(parts) for _ in own]) for own in calls_by_list)

    def split_into_calls(
        self, windows: Windows, most_states: float = _MOST_STATES, *, length: int | None = None
    ) -> list[WindowCall]:
        """Each with about ``most_states``. ``length`` is for series that have a fixed one."""
        width, count = self._width(windows), len(windows.pairs)
        states = BASES**width
        loop = SeriesLoop(self._longest, fixed=False)
        if self._fixed:
            chunks, lanes = 1, max(1, _LEAST_STATES // states)
            while lanes < min(count, most_states / states) and lanes * states < _MOST_STATES:
                lanes *= _SIZE_STEP
            length = min(length or self._usual_length(width), self._longest)
            loop = unrolled_loop(length, self._settings.dtype)
        else:  # One shape, so that a width is compiled once.
            lanes, larger = count_lanes(width), _LARGER_IN_A_BATCH if self.in_batch else 1
            room = min(larger * _STATES_IN_A_CALL // states, larger * _WINDOWS_IN_A_CALL)
            chunks = max(1, room // lanes)
        step = lanes * min(chunks, math.ceil(most_states / states / lanes))
        return [
            self._call(windows.take(slice(first, first + step)), (chunks, lanes), loop)
            for first in range(0, count, step)
        ]

    def _width(self, windows: Windows) -> int:
        return len(windows.symbols) - 4 * self.rates.radius

    def _usual_length(self, width: int) -> int:
        leaving = _USUAL_SHARE_OF_FASTEST * self.rates.fastest * (width + 2 * self.rates.radius)
        events = min(leaving * self.times.max(), self._longest)
        return round_up(fixed_length(events, width, self.truncations.min()), _LEAST_LENGTH)

    def _call(self, windows: Windows, shape: tuple[int, int], loop: SeriesLoop) -> WindowCall:
        chunks, lanes = shape
        used = math.ceil(len(windows.pairs) / lanes)
        # The last window fills the spare lanes, so that they need no longer a series than it does.
        numbers = np.arange(used * lanes).reshape(used, lanes)
        symbols = np.zeros((chunks, len(windows.symbols), lanes), np.int32)
        symbols[:used] = windows.symbols.take(numbers, 1, mode="clip").swapaxes(0, 1)
        settings = np.zeros((chunks, len(self._settings), lanes), self._settings.dtype)
        pairs = windows.pairs.take(numbers, mode="clip")
        settings[:used] = self._settings.take(pairs, 1).swapaxes(0, 1)
        return WindowCall(windows, symbols, settings, loop)

    def _start(self, call: WindowCall) -> Array:
        return _solve_one_width(self.rates.table, call.symbols, call.settings, loop=call.loop)

    def _finish(self, call: WindowCall, on_device: Array) -> Polynomials:
        found = self._unpack(np.asarray(on_device)[: call.num_chunks], call.windows.pairs)
        if call.loop.max_length == self._longest or not np.isnan(found.events).any():
            return found
        failed = np.flatnonzero(np.isnan(found.events))
        longer = _LENGTH_STEP * call.loop.max_length
        calls = self.split_into_calls(call.windows.take(failed), length=longer)
        both = join_polynomials([found, *(self._finish(one, self._start(one)) for one in calls)])
        numbers = np.arange(len(found.events))
        numbers[failed] = len(numbers) + np.arange(len(failed))
        return both.take(numbers)

    def _unpack(
        self, packed: Float[np.ndarray, "chunk row lane"], pairs: Int[np.ndarray, "window"]
    ) -> Polynomials:
        length = int(packed[:, _LENGTH_ROW, 0].max(initial=1))
        rows = _FIRST_COEFFICIENT_ROW + length
        windows = packed[:, :rows].swapaxes(1, 2).astype(float, order="C").reshape(-1, rows)
        windows = windows[: len(pairs)]
        coefficients = windows[:, _FIRST_COEFFICIENT_ROW:]
        sums = coefficients @ np.ones(length)
        lost_digits = (sums > 0) & (sums < 2.0 ** -limits_of(packed.dtype).max_exponent)
        windows[lost_digits, _FASTEST_ROW] = np.nan
        powers = (self.times / self._settings[0])[:, None] ** np.arange(length)
        return Polynomials(
            coefficients * (powers.take(pairs, 0) if len(powers) > 1 else powers),
            offset=-math.log(2) * windows[:, _EXPONENT_ROW],
            events=windows[:, _FASTEST_ROW] * self.times.take(pairs),
        )


_compiled_ahead = set[tuple[object, ...]]()


def compile_ahead(solver: WindowSolver, widest: int) -> None:
    """Compile a CPU's programs for all widths up to ``widest`` side by side, once."""
    table = solver.rates.table
    programs = (table.shape, table.dtype, solver.in_batch, widest)
    if programs in _compiled_ahead or on_accelerator() or jax.local_device_count() > 1:
        return
    _compiled_ahead.add(programs)

    def solve_one(width: int) -> None:
        masked = np.full((width + 4 * radius_of(table), 1), MASKED, np.int32)
        next(solver.solve([Windows(masked, np.zeros(1, int))], Scheduler()))

    list(Scheduler.local().map(solve_one, range(1, widest + 1)))


def count_chunks(settings: Float[Array, "chunk 3 lane"]) -> Int[Array, ""]:
    """Those that are not padding, where every truncation is 0."""
    return jnp.sum(settings[:, -1, 0] > 0, dtype=jnp.int32)


def read_chunk(
    settings: Float[Array, "chunk 3 lane"], chunk: Array
) -> tuple[TimeScale, Float[Array, "lane"]]:
    """The times and the truncations, which travel together since each transfer takes time."""
    unit, ratio, truncation = row(settings, chunk)
    return TimeScale(unit, ratio), truncation


@functools.partial(program, quick=True)
def _solve_one_width(
    table: Table,
    symbols: Int[Array, "chunk span lane"],
    settings: Float[Array, "chunk 3 lane"],
    *,
    loop: SeriesLoop,
) -> Float[Array, "chunk row lane"]:
    radius, lanes = radius_of(table), symbols.shape[2]

    def solve_chunk(chunk: Array, packed: Array) -> Array:
        scale, truncation = read_chunk(settings, chunk)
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
    return repeat(count_chunks(settings), len(symbols), solve_chunk, packed, fixed=loop.fixed)
