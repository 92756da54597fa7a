"""Packs pieces into calls of the pruning program, and brings their results back in float64."""

import copy
import functools
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.special import gammaln

from jaxsmc.backend.device import on_accelerator
from jaxsmc.backend.programs import program
from jaxsmc.backend.scheduler import Scheduler
from jaxsmc.solvers.kmer_table import BASES
from jaxsmc.solvers.windows.series import SeriesLoop, limits_of, unrolled_loop
from jaxsmc.solvers.windows.symbols import (
    ANY_BASE,
    HASH_FACTORS,
    Symbol,
    allows_several,
    find_patterns,
    pack,
    span_of,
)
from jaxsmc.solvers.windows.trees.layout import (
    IS_ROOT,
    AncestralGuess,
    Pieces,
    TreeLayout,
    join_pieces,
)
from jaxsmc.solvers.windows.trees.pruning import (
    Pruned,
    PruningSteps,
    PruningTables,
    Rows,
    prune,
)
from jaxsmc.solvers.windows.trees.schedule import (
    CallShape,
    OrderedSteps,
    order_steps,
    shape_on_a_cpu,
    shape_on_an_accelerator,
    split_into_calls,
)

# In states of all steps. Less work is done before threads, or a search for repeats, could pay.
_WORTH_THREADS = 2**16
_WORTH_HASHING = 2**16
_MOST_STEPS_KEPT = 2**15  # of one width, for later rounds; each round hashes them again
# A mutation whose speed-up is so large, or whose rate is zero, may take a detour of so many jumps.
_DETOUR_SPEEDUP = 4
_DETOUR_JUMPS = 3
_SPARE_JUMPS = 1  # Even an ancestor that seems certain may be one jump further.
_NODE_HASH, _FLAGS_HASH, _MIXING_HASH = HASH_FACTORS[-3:]
# Of joins and padding. It allows every state, and has no mutation that could favour one.
_NEUTRAL_SYMBOL = pack(Symbol(start=0, end=0, allowed=ANY_BASE, site=0))


class SolvedSteps(NamedTuple):
    """What steps add to the log likelihood of the guess, and to its slopes. NaN if they failed."""

    values: Float[np.ndarray, "step"]  # only their sum over a piece has a meaning
    slopes: Float[np.ndarray, "step"]
    marginals: Float[np.ndarray, "step member base"] | None


class PieceCall(NamedTuple):
    """The arrays for one run of the program. Joins and padding have the root's length of zero."""

    steps: PruningSteps
    rows: Rows
    nodes: Int[np.ndarray, "cell"]


class PieceSolver:
    """Solves any pieces of one tree, for one guess and one set of branch lengths."""

    def __init__(
        self, layout: TreeLayout, guess: AncestralGuess, lengths: np.ndarray, truncation: float
    ) -> None:
        self.layout = layout
        self._accelerator = on_accelerator()
        # An accelerator's last shape and series length, by width, which all copies share.
        self._compiled: dict[int, tuple[CallShape, int]] = {}
        # Solved pieces, by their width and whether they have ancestors.
        self._kept: dict[tuple[int, bool], tuple[Pieces, SolvedSteps]] = {}
        self._set_guess(guess)
        self._set_lengths(lengths, truncation)

    def _copy(self) -> Self:
        solver = copy.copy(self)
        solver._kept = {}
        return solver

    def _set_guess(self, guess: AncestralGuess) -> None:
        self.guess = guess
        is_direct = (guess.speedup > 0) & (guess.speedup < _DETOUR_SPEEDUP)
        self._jumps = guess.mutated * np.where(is_direct, np.int8(1), np.int8(_DETOUR_JUMPS))

    def _set_lengths(self, lengths: np.ndarray, truncation: float) -> None:
        layout, table = self.layout, self.layout.rates.table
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

    def with_guess(self, guess: AncestralGuess) -> Self:
        solver = self._copy()
        solver._set_guess(guess)
        return solver

    def with_lengths(self, lengths: np.ndarray, truncation: float) -> Self:
        solver = self._copy()
        solver._set_lengths(lengths, truncation)
        return solver

    def allowing_jumps(self, possible: Bool[np.ndarray, "#node position"]) -> Self:
        """A copy whose series hold a jump at these places too, where the guess may have none.

        Otherwise a short branch's series would end before the ancestors that need several jumps.
        """
        solver = self._copy()
        solver._jumps = np.maximum(self._jumps, possible)
        return solver

    def most_events(self, width: int) -> float:
        """The fastest leaving rate of any window, times the longest branch."""
        return float(self.layout.fastest[width] * self.lengths.max())

    def series_length(self, pieces: Pieces, width: int, events: float) -> int:
        """A length that holds these steps' series at so many events."""
        jumps = self._count_jumps(pieces.nodes, pieces.starts, width).max()
        # Order 0 counts too, and one order is spare against the rounding of the events.
        return int(np.searchsorted(self.tables.thresholds, events, "right") + jumps) + 2

    def solve(
        self, wanted: dict[int, Pieces], scheduler: Scheduler, *, ancestors: bool
    ) -> dict[int, SolvedSteps]:
        """The pieces of each width. Where they are many, each pattern is solved once.

        A wider term mostly holds windows that earlier rounds have solved, so these are kept.
        """
        missing, patterns = dict(wanted), {}
        for width, pieces in wanted.items():
            if len(pieces.nodes) * BASES**width > _WORTH_HASHING:
                kept = self._kept.pop((width, ancestors), None)
                known = len(kept[0].nodes) if kept else 0
                distinct, copies = self.distinct(
                    join_pieces([kept[0], pieces]) if kept else pieces, width
                )
                missing[width] = Pieces(*(field[known:] for field in distinct))
                patterns[width] = kept, distinct, copies[known:]
        found = self._solve_each(missing, scheduler, ancestors)
        for width, (kept, distinct, copies) in patterns.items():
            solved = found[width]
            if kept:
                solved = jax.tree.map(lambda *fields: np.concatenate(fields), kept[1], solved)
            if len(distinct.nodes) <= _MOST_STEPS_KEPT:
                self._kept[width, ancestors] = distinct, solved
            found[width] = jax.tree.map(lambda field, copies=copies: field[copies], solved)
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
                marginals=self._marginals_at_guess(pieces, width) if ancestors else None,
            )

        def run(job: tuple[int, OrderedSteps, CallShape, SeriesLoop]) -> None:
            width, ordered, shape, loop = job
            pieces = wanted[width]
            steps, rows, nodes = self.call_of(pieces, width, ordered, shape)
            lengths = self.lengths[nodes].astype(dtype)
            # Narrow windows also guess the ancestors, and one program serves both uses.
            marginals = ancestors or width <= radius + 1
            pruned = _prune(
                self.tables, steps, lengths, rows, shape=shape, loop=loop, ancestors=marginals
            )
            _add_results(found[width], pruned, ordered, shape)

        jobs = [
            (width, *call)
            for width in sorted(wanted, reverse=True)
            if len(wanted[width].nodes)
            for call in self._plan_calls(wanted[width], width, ancestors)
        ]
        states = sum(len(pieces.nodes) * BASES ** max(width, 2) for width, pieces in wanted.items())
        threads = scheduler._replace(num_hosts=1) if states > _WORTH_THREADS else Scheduler()
        list(threads.map(run, jobs))
        return found

    def _plan_calls(
        self, pieces: Pieces, width: int, ancestors: bool
    ) -> list[tuple[OrderedSteps, CallShape, SeriesLoop]]:
        calls = self.order_calls(pieces, width, ancestors=ancestors)
        if not self._accelerator:
            loop = SeriesLoop(len(self.tables.thresholds), fixed=False)
            return [(ordered, shape_on_a_cpu(ordered, width), loop) for ordered in calls]
        # Later calls are mostly smaller, and their idle work costs far less than a new program.
        earlier, length = self._compiled.get(width, (None, 0))
        shape = shape_on_an_accelerator(calls, width, earlier)
        length = max(length, self.series_length(pieces, width, self.most_events(width)))
        self._compiled[width] = shape, length
        loop = unrolled_loop(length, self.tables.rates.dtype)
        return [(ordered, shape, loop) for ordered in calls]

    def _marginals_at_guess(self, pieces: Pieces, width: int) -> np.ndarray:
        bases = self._members(self.guess.bases, pieces.nodes, pieces.starts, width)
        return np.eye(BASES, dtype=self.tables.rates.dtype).take(bases.T, 0)

    def factors_at_guess(self, pieces: Pieces, width: int) -> Float[np.ndarray, "step"]:
        """The log of each step's neighbour factors and root's law, with its window at the guess."""
        radius, guess = self.layout.rates.radius, self.guess
        found = pieces.sum_over(guess.neighbour_log_rates, -radius, 0)
        found += pieces.sum_over(guess.neighbour_log_rates, width, width + radius)
        roots = np.flatnonzero(pieces.flags & IS_ROOT)
        positions = pieces.starts[roots] + np.arange(width + 1)[:, None]
        found[roots] += guess.root_log_transitions[positions].sum(0)
        return found

    def order_calls(self, pieces: Pieces, width: int, *, ancestors: bool) -> list[OrderedSteps]:
        """The steps of each call. The ancestors include the bases that a tip leaves open."""
        layout, calls = self.layout, []
        by_node = np.searchsorted(self.tables.thresholds, layout.fastest[width] * self.lengths)
        for numbers in split_into_calls(pieces, width, accelerator=self._accelerator):
            nodes, starts = pieces.nodes[numbers], pieces.starts[numbers]
            orders = by_node[nodes] + self._count_jumps(nodes, starts, width)
            is_open = np.zeros(len(numbers), bool)
            if ancestors:
                allowed = self._members(layout.allowed, nodes, starts, width)
                allows_several(allowed).any(0, out=is_open)
            calls.append(order_steps(pieces, numbers, orders=orders, is_open=is_open))
        return calls

    def call_of(
        self, pieces: Pieces, width: int, ordered: OrderedSteps, shape: CallShape
    ) -> PieceCall:
        numbers, is_step = ordered.numbers, ~ordered.is_join
        nodes, starts = pieces.nodes[numbers], pieces.starts[numbers]
        span = span_of(width, self.layout.rates.radius)[:, None]
        symbols = self.guess.symbols.take(nodes * self.guess.symbols.shape[1] + starts + span)
        symbols[:, ordered.is_join] = _NEUTRAL_SYMBOL

        def links(steps: np.ndarray) -> np.ndarray:
            return in_cells((steps + shape.first_cell) * (steps >= 0), shape)

        steps = PruningSteps(
            symbols=in_cells(symbols, shape, _NEUTRAL_SYMBOL),
            flags=in_cells(pieces.flags[numbers] * is_step, shape),
            jumps=in_cells(self._count_jumps(nodes, starts, width) * is_step, shape),
            parents=links(ordered.parents),
            siblings=links(ordered.siblings),
            children=links(ordered.children),
        )
        count, count_down = ordered.count_rows(shape.lanes)
        edges = np.full(shape.rows + 1, shape.first_cell, np.int32)
        edges[-1 - count :] += ordered.row_edges(shape.lanes)
        rows = Rows(edges, np.array(count, np.int32), np.array(count_down, np.int32))
        return PieceCall(steps, rows, in_cells(nodes * is_step, shape))

    def _count_jumps(self, nodes: np.ndarray, starts: np.ndarray, width: int) -> np.ndarray:
        return self._members(self._jumps, nodes, starts, width).sum(0, np.int8) + _SPARE_JUMPS

    @staticmethod
    def _members(
        values: np.ndarray, nodes: np.ndarray, starts: np.ndarray, width: int
    ) -> np.ndarray:
        return values.take(nodes * values.shape[1] + starts + np.arange(width)[:, None])

    def distinct(self, pieces: Pieces, width: int) -> tuple[Pieces, Int[np.ndarray, "step"]]:
        """The first piece of each pattern, and for each step its equal among theirs."""
        firsts, sizes, symbols = pieces.firsts, pieces.sizes, self.guess.symbols
        entries = pieces.nodes * symbols.shape[1] + pieces.starts
        hashes = pieces.nodes.astype(np.uint64) * _NODE_HASH
        hashes += pieces.flags.astype(np.uint64) * _FLAGS_HASH
        span = span_of(width, self.layout.rates.radius)
        for offset, factor in zip(span, HASH_FACTORS, strict=False):
            hashes += symbols.view(np.uint32).take(entries + offset) * factor
        for _ in range(2):  # Were the hash linear, a piece's steps could trade symbols unnoticed.
            hashes = (hashes ^ (hashes >> np.uint64(32))) * _MIXING_HASH
        examples, patterns = find_patterns(np.add.reduceat(hashes, firsts))
        is_example = np.zeros(len(firsts), bool)
        is_example[examples] = True
        kept = np.repeat(is_example, sizes)
        shifts = (np.cumsum(kept) - 1)[firsts[examples]][patterns] - firsts
        copies = np.repeat(shifts, sizes) + np.arange(len(kept))
        return Pieces(*(field[kept] for field in pieces)), copies


def in_cells(values: Int[np.ndarray, "... step"], shape: CallShape, fill: int = 0) -> np.ndarray:
    """Pad the values of a call's steps."""
    cells = np.full((*values.shape[:-1], shape.cells), fill, np.int32)
    cells[..., shape.first_cell :][..., : values.shape[-1]] = values
    return cells


def _add_results(
    solved: SolvedSteps, pruned: Pruned, ordered: OrderedSteps, shape: CallShape
) -> None:
    numbers, is_step = ordered.numbers, ~ordered.is_join
    used = slice(shape.first_cell, shape.first_cell + len(numbers))
    values, slopes = np.asarray(pruned.values)[used], np.asarray(pruned.slopes)[used]
    np.add.at(solved.values, numbers, np.where(np.isfinite(slopes), values, np.nan).astype(float))
    solved.slopes[numbers[is_step]] += slopes[is_step]
    if solved.marginals is not None:
        is_step[: ordered.certain_leaves] = False  # They keep the guess.
        marginals = np.asarray(pruned.marginals)[..., used]
        solved.marginals[numbers[is_step]] = marginals.transpose(2, 0, 1)[is_step]


@functools.partial(program, quick=True)
def _prune(
    tables: PruningTables,
    steps: PruningSteps,
    lengths: Float[Array, "cell"],
    rows: Rows,
    *,
    shape: CallShape,
    loop: SeriesLoop,
    ancestors: bool,
) -> Pruned:
    return prune(tables, steps, lengths, rows, shape=shape, loop=loop, ancestors=ancestors)
