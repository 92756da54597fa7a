"""Packs pieces into calls of the pruning program, and brings their results back in float64.

A call is a grid of steps. Each lane works down its rows, through one piece after another.
"""

import copy
import functools
from collections.abc import Iterator
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.special import gammaln

from jaxsmc.backend.device import on_accelerator
from jaxsmc.backend.programs import program
from jaxsmc.backend.scheduler import Scheduler
from jaxsmc.data.sites import round_up
from jaxsmc.solvers.kmer_table import BASES
from jaxsmc.solvers.windows.generator import count_lanes
from jaxsmc.solvers.windows.series import SeriesLoop, limits_of
from jaxsmc.solvers.windows.symbols import HASH_FACTORS, find_patterns, span_of
from jaxsmc.solvers.windows.trees.layout import (
    IS_ROOT,
    PINNED_ABOVE,
    PINNED_BELOW,
    AncestralGuess,
    Pieces,
    TreeLayout,
)
from jaxsmc.solvers.windows.trees.pruning import Pruned, PruningSteps, PruningTables, prune

# Each number of rows is compiled apart, so there are few: the least, times a power of the growth.
_LEAST_ROWS_BY_WIDTH = {1: 256, 2: 128, 3: 128, 4: 128, 5: 32, 6: 64}
_LEAST_ROWS_IF_WIDER = 16
_ROWS_GROWTH = 4
_MOST_ROWS_WITH_IDLE_LANES = 4096
# In states of all steps. Less work is done before threads, or a search for repeats, could pay.
_WORTH_THREADS = 2**16
_WORTH_HASHING = 2**18
# A mutation whose speed-up is so large, or whose rate is zero, may take a detour of so many jumps.
_DETOUR_SPEEDUP = 4
_DETOUR_JUMPS = 3
_SPARE_JUMPS = 1  # Even an ancestor that seems certain may be one jump further.
_NODE_HASH, _FLAGS_HASH, _MIXING_HASH = HASH_FACTORS[-3:]


class SolvedSteps(NamedTuple):
    """What steps add to the log likelihood of the guess, and to its slopes. NaN if they failed."""

    values: Float[np.ndarray, "step"]  # only their sum over a piece has a meaning
    slopes: Float[np.ndarray, "step"]
    marginals: Float[np.ndarray, "step member base"] | None


class PieceCall(NamedTuple):
    """The steps for one run of the program."""

    grid: Int[np.ndarray, "used_row lane"]  # their numbers, and -1 where there is none
    rows: int  # with the padding


class PieceSolver:
    """Solves any pieces of one tree, for one guess and one set of branch lengths."""

    def __init__(
        self, layout: TreeLayout, guess: AncestralGuess, lengths: np.ndarray, truncation: float
    ) -> None:
        table = layout.rates.table
        self.layout = layout
        self.guess = guess
        self.truncation = truncation
        # The host must take off just what the device puts on, so it uses the same rounded lengths.
        self.lengths = lengths.astype(table.dtype).astype(float)
        # Order k is needed once events ** k / k! exceeds the truncation.
        orders = np.arange(1, limits_of(table.dtype).max_length + 1)
        thresholds = np.exp((np.log(truncation) + gammaln(orders + 1)) / orders)
        self.tables = PruningTables(
            rates=table,
            neighbour_factors=np.asarray(layout.neighbour_factors, table.dtype).reshape(
                table.shape
            ),
            root_transitions=np.asarray(layout.sites.root.transitions, table.dtype),
            border_transitions=np.asarray(layout.border_transitions, table.dtype),
            thresholds=np.asarray(thresholds, table.dtype),
        )
        is_direct = (guess.speedup > 0) & (guess.speedup < _DETOUR_SPEEDUP)
        self._jumps = guess.mutated * np.where(is_direct, np.int8(1), np.int8(_DETOUR_JUMPS))

    def allowing_jumps(self, possible: Bool[np.ndarray, "#node position"]) -> Self:
        """A copy whose series hold a jump at these places too, where the guess may have none.

        Otherwise a short branch's series would end before the ancestors that need several jumps.
        """
        solver = copy.copy(self)
        solver._jumps = np.maximum(self._jumps, possible)
        return solver

    def series_length(self, width: int, time_margin: float = 1.0) -> int:
        """A power of two that holds every series, even with ``time_margin`` times the events."""
        rates = self.layout.rates
        events = time_margin * self.lengths.max() * rates.fastest * (width + 2 * rates.radius)
        last_order = int(np.searchsorted(self.tables.thresholds, events))
        last_order += _DETOUR_JUMPS * width + _SPARE_JUMPS
        return 2 ** (last_order + 1).bit_length()

    def solve(
        self, wanted: dict[int, Pieces], scheduler: Scheduler, *, ancestors: bool
    ) -> dict[int, SolvedSteps]:
        """The pieces of each width. Where they are many, each pattern is solved once."""
        distinct, copies = dict(wanted), {}
        for width, pieces in wanted.items():
            if len(pieces.nodes) * BASES**width > _WORTH_HASHING:
                span = span_of(width, self.layout.rates.radius)
                distinct[width], copies[width] = _distinct(pieces, self.guess.symbols, span)
        found = self._solve_each(distinct, scheduler, ancestors)
        for width, steps in copies.items():
            found[width] = jax.tree.map(lambda field, steps=steps: field[steps], found[width])
        return found

    def _solve_each(
        self, wanted: dict[int, Pieces], scheduler: Scheduler, ancestors: bool
    ) -> dict[int, SolvedSteps]:
        dtype, radius = self.tables.rates.dtype, self.layout.rates.radius
        found = {}
        for width, pieces in wanted.items():
            # Each step starts at minus what the guess already counts for its sites.
            leaving = pieces.sum_over(self.guess.leaving, -radius, width + radius)
            found[width] = SolvedSteps(
                values=leaving * self.lengths[pieces.nodes] - self.factors_at_guess(pieces, width),
                slopes=leaving,
                marginals=np.empty((len(leaving), width, BASES), dtype) if ancestors else None,
            )

        def run(job: tuple[int, PieceCall]) -> None:
            width, call = job
            steps, nodes = self.steps_of(wanted[width], width, call)
            loop = SeriesLoop(len(self.tables.thresholds), fixed=on_accelerator())
            if loop.fixed:  # Then every order is paid for.
                loop = loop._replace(max_length=min(loop.max_length, self.series_length(width)))
            lengths = self.lengths[nodes].astype(dtype)
            count = np.int32(len(call.grid))
            pruned = _prune(self.tables, steps, lengths, count, loop=loop, ancestors=ancestors)
            _add_results(found[width], pruned, call.grid)

        jobs = [
            (width, call)
            for width in sorted(wanted, reverse=True)
            for call in split_into_calls(wanted[width], width)
        ]
        states = sum(len(pieces.nodes) * BASES ** max(width, 2) for width, pieces in wanted.items())
        threads = scheduler._replace(num_hosts=1) if states > _WORTH_THREADS else Scheduler()
        list(threads.map(run, jobs))
        return found

    def factors_at_guess(self, pieces: Pieces, width: int) -> Float[np.ndarray, "step"]:
        """The log of each step's neighbour factors and root's law, with its window at the guess."""
        radius, guess = self.layout.rates.radius, self.guess
        found = pieces.sum_over(guess.neighbour_log_rates, -radius, 0)
        found += pieces.sum_over(guess.neighbour_log_rates, width, width + radius)
        roots = np.flatnonzero(pieces.flags & IS_ROOT)
        positions = pieces.starts[roots] + np.arange(width + 1)[:, None]
        found[roots] += guess.root_log_transitions[positions].sum(0)
        return found

    def steps_of(
        self, pieces: Pieces, width: int, call: PieceCall
    ) -> tuple[PruningSteps, Int[np.ndarray, "row lane"]]:
        """A call's arrays, and the node of each step. Padding is the root, pinned to its guess."""
        radius, symbols = self.layout.rates.radius, self.guess.symbols
        used, lanes = call.grid.shape
        any_start = pieces.starts[call.grid[0, 0]]
        nodes, starts, flags, to_next, to_previous, jumps = np.zeros(
            (6, call.rows, lanes), np.int32
        )
        starts[:] = any_start
        flags[:] = PINNED_ABOVE | PINNED_BELOW
        is_step = call.grid >= 0
        for padded, field in zip((nodes, starts, flags, to_next), pieces, strict=True):
            np.copyto(padded[:used], field[call.grid], where=is_step)
        cells = np.flatnonzero(to_next)
        distances = to_next.ravel()[cells]
        to_previous.ravel()[cells + lanes * distances] = distances

        span = span_of(width, radius)[:, None]
        entries = (nodes[:used] * symbols.shape[1] + starts[:used])[:, None] + span
        jumps[:used] = self._jumps.take(entries[:, 2 * radius : 2 * radius + width]).sum(1)
        own_symbols = np.empty((call.rows, len(span), lanes), np.int32)
        own_symbols[:used] = symbols.take(entries)
        own_symbols[used:] = symbols[0, any_start + span]
        steps = PruningSteps(
            symbols=own_symbols,
            flags=flags,
            to_next_sibling=to_next,
            to_previous_sibling=to_previous,
            jumps=jumps + _SPARE_JUMPS,
        )
        return steps, nodes


def lanes_for(sizes: Int[np.ndarray, "piece"], width: int) -> int:
    """Fewer than usual for a few very large pieces, whose idle lanes would fill the memory."""
    if sizes.max(initial=0) <= _MOST_ROWS_WITH_IDLE_LANES:
        return count_lanes(width)
    return min(count_lanes(width), round_up(len(sizes), 1))


def split_into_calls(pieces: Pieces, width: int) -> Iterator[PieceCall]:
    """Pieces of like size go side by side, in a band of as many rows as the largest needs.

    The sort is stable, which keeps together the pieces of one branch, whose series are as long.
    """
    sizes = pieces.sizes
    lanes = lanes_for(sizes, width)
    order = np.argsort(-sizes, kind="stable")
    firsts, sizes = pieces.firsts[order], sizes[order]
    band_edges = np.append(0, np.cumsum(sizes[::lanes]))
    bands, own_lanes = np.divmod(np.arange(len(firsts)), lanes)
    within_piece = np.arange(len(pieces.nodes)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    grid = np.full(band_edges[-1] * lanes, -1, np.int32)
    cells = np.repeat(band_edges[bands] * lanes + own_lanes, sizes) + within_piece * lanes
    grid[cells] = np.repeat(firsts, sizes) + within_piece
    first = 0
    while first < len(band_edges) - 1:
        rows = _LEAST_ROWS_BY_WIDTH.get(width, _LEAST_ROWS_IF_WIDER)
        while rows < band_edges[first + 1] - band_edges[first]:
            rows *= _ROWS_GROWTH
        stop = int(np.searchsorted(band_edges, band_edges[first] + rows, "right")) - 1
        yield PieceCall(grid.reshape(-1, lanes)[band_edges[first] : band_edges[stop]], rows)
        first = stop


def _add_results(solved: SolvedSteps, pruned: Pruned, grid: Int[np.ndarray, "row lane"]) -> None:
    cells = np.flatnonzero(grid >= 0)
    steps = grid.take(cells)
    slopes = np.asarray(pruned.slopes).take(cells)
    values = np.asarray(pruned.values).take(cells)
    solved.values[steps] += np.where(np.isfinite(slopes), values, np.nan)
    solved.slopes[steps] += slopes
    if solved.marginals is not None:
        rows, lanes = np.divmod(cells, grid.shape[1])
        solved.marginals[steps] = np.asarray(pruned.marginals)[rows, :, :, lanes]


def _distinct(
    pieces: Pieces, symbols: Int[np.ndarray, "node position"], span: Int[np.ndarray, "span"]
) -> tuple[Pieces, Int[np.ndarray, "step"]]:
    """One piece of each pattern, and for each step the one among theirs that equals it."""
    firsts, sizes = pieces.firsts, pieces.sizes
    entries = pieces.nodes * symbols.shape[1] + pieces.starts
    hashes = pieces.nodes.astype(np.uint64) * _NODE_HASH
    hashes += pieces.flags.astype(np.uint64) * _FLAGS_HASH
    for offset, factor in zip(span, HASH_FACTORS, strict=False):
        hashes += symbols.view(np.uint32).take(entries + offset) * factor
    for _ in range(2):  # Were the hash linear, the steps of a piece could trade symbols unnoticed.
        hashes = (hashes ^ (hashes >> np.uint64(32))) * _MIXING_HASH
    examples, patterns = find_patterns(np.add.reduceat(hashes, firsts))
    is_example = np.zeros(len(firsts), bool)
    is_example[examples] = True
    kept = np.repeat(is_example, sizes)
    shifts = (np.cumsum(kept) - 1)[firsts[examples]][patterns] - firsts
    copies = np.repeat(shifts, sizes) + np.arange(len(kept))
    return Pieces(*(field[kept] for field in pieces)), copies


@functools.partial(program, quick=True)
def _prune(
    tables: PruningTables,
    steps: PruningSteps,
    lengths: Float[Array, "row lane"],
    count: Int[Array, ""],
    *,
    loop: SeriesLoop,
    ancestors: bool,
) -> Pruned:
    return prune(tables, steps, lengths, count, loop=loop, ancestors=ancestors)
