"""Solves pieces on the device, and adds up what they give in float64."""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.special import gammaln

from jaxsmc.backend.device import on_accelerator
from jaxsmc.backend.programs import program
from jaxsmc.backend.scheduler import Scheduler
from jaxsmc.solvers.kmer_table import BASES
from jaxsmc.solvers.windows.pairs.layout import span_of
from jaxsmc.solvers.windows.pairs.solving import count_lanes
from jaxsmc.solvers.windows.series import SeriesLoop, range_of
from jaxsmc.solvers.windows.trees.branch import IS_ROOT, Step, Tables
from jaxsmc.solvers.windows.trees.layout import Layout, Surroundings
from jaxsmc.solvers.windows.trees.pieces import Pieces, deal, distinct, make_steps, sum_over
from jaxsmc.solvers.windows.trees.pruning import Pruned, prune

_LEAST_TURNS = {1: 256, 2: 128, 3: 128, 4: 128, 5: 32, 6: 64}  # by width; 16 for wider ones
_WORTH_THREADS, _WORTH_SORTING = 2**16, 2**18  # states in all steps
_WIDE_ENOUGH = 4  # times a mutation's own rate; a typical one beyond this favours a detour


class Solved(NamedTuple):
    """What steps add to the likelihood of the guess, and to its derivatives. NaN if unsound."""

    values: Float[np.ndarray, "step"]  # only a piece's sum has a meaning
    slopes: Float[np.ndarray, "step"]
    marginals: Float[np.ndarray, "step member base"] | None


class Bench:
    """Solves any pieces of one tree, at given lengths and in given surroundings."""

    def __init__(
        self, layout: Layout, around: Surroundings, lengths: np.ndarray, tail: float
    ) -> None:
        table, chain = layout.rates.table, layout.sites.root
        # The host must take off just what the device puts on, so it uses the same rounded lengths.
        self.layout, self.around, self.tail = layout, around, tail
        self.lengths = lengths.astype(table.dtype).astype(float)
        orders = np.arange(1, range_of(table.dtype).num_terms + 1)
        thresholds = np.exp((np.log(tail) + gammaln(orders + 1)) / orders)
        rest = (layout.favours.reshape(table.shape), chain.transitions, layout.outer_bonds)
        self.tables = Tables(table, *(np.asarray(one, table.dtype) for one in (*rest, thresholds)))
        # The shortest way may take three jumps where the direct one is slow or barred.
        direct = (around.gain > 0) & (around.gain < _WIDE_ENOUGH)
        self.jumps = around.mutated * np.where(direct, np.int8(1), np.int8(3))

    def terms_needed(self, width: int, stretch: float = 1.0) -> int:
        """At most, if the rates times the lengths were ``stretch`` times as large."""
        rates = self.layout.rates
        events = stretch * self.lengths.max() * rates.fastest * (width + 2 * rates.radius)
        return int(np.searchsorted(self.tables.thresholds, events)) + 3 * width + 2

    def calls(self, pieces: Pieces, width: int) -> list[tuple[np.ndarray, int]]:
        return list(deal(pieces, count_lanes(width), _LEAST_TURNS.get(width, 16)))

    def steps(
        self, pieces: Pieces, width: int, grid: np.ndarray, turns: int
    ) -> tuple[Step, np.ndarray]:
        steps, nodes = make_steps(
            self.layout, self.around.symbols, self.jumps, pieces, width, grid, turns
        )
        # An ancestor other than the guess may be one jump further.
        return steps._replace(jumps=steps.jumps + 1), nodes

    def solve(
        self, wanted: dict[int, Pieces], scheduler: Scheduler, *, ancestors: bool
    ) -> dict[int, Solved]:
        """The pieces of each width. Where they are many, each kind is solved once."""
        kinds, copies = dict(wanted), {}
        for width, pieces in wanted.items():
            if len(pieces.nodes) * BASES**width > _WORTH_SORTING:
                span = span_of(width, self.layout.rates.radius)
                kinds[width], copies[width] = distinct(pieces, self.around.symbols, span)
        found = self._solve_all(kinds, scheduler, ancestors)
        for width, steps in copies.items():
            found[width] = jax.tree.map(lambda field, steps=steps: field[steps], found[width])
        return found

    def _solve_all(
        self, wanted: dict[int, Pieces], scheduler: Scheduler, ancestors: bool
    ) -> dict[int, Solved]:
        dtype, found = self.tables.rates.dtype, {}
        for width, pieces in wanted.items():
            count = len(pieces.nodes)
            marginals = np.empty((count, width, BASES), dtype) if ancestors else None
            found[width] = Solved(*self.baseline(pieces, width), marginals)

        def run(job: tuple[int, np.ndarray, int]) -> None:
            width, grid, turns = job
            steps, nodes = self.steps(wanted[width], width, grid, turns)
            num_terms = len(self.tables.thresholds)
            if on_accelerator():  # There, every term is paid for.
                num_terms = min(num_terms, 2 ** self.terms_needed(width).bit_length())
            arrays = (self.tables, steps, self.lengths[nodes].astype(dtype), np.int32(len(grid)))
            pruned = _prune(
                *arrays, loop=SeriesLoop(num_terms, on_accelerator()), ancestors=ancestors
            )
            cells, own = np.flatnonzero(grid >= 0), found[width]
            numbers, slopes = grid.take(cells), np.asarray(pruned.slopes).take(cells)
            values = np.asarray(pruned.values).take(cells)
            own.values[numbers] += np.where(np.isfinite(slopes), values, np.nan)
            own.slopes[numbers] += slopes
            if own.marginals is not None:
                turn, lane = np.divmod(cells, grid.shape[1])
                own.marginals[numbers] = np.asarray(pruned.marginals)[turn, :, :, lane]

        widths = sorted(wanted, reverse=True)
        jobs = [(width, *call) for width in widths for call in self.calls(wanted[width], width)]
        states = sum(len(pieces.nodes) * BASES ** max(width, 2) for width, pieces in wanted.items())
        threads = scheduler._replace(num_hosts=1) if states > _WORTH_THREADS else Scheduler()
        list(threads.map(run, jobs))
        return found

    def baseline(self, pieces: Pieces, width: int) -> tuple[np.ndarray, np.ndarray]:
        """Takes from values and slopes what the guess alone would give them, but for its jumps."""
        radius = self.layout.rates.radius
        slopes = sum_over(self.around.frozen, pieces, -radius, width + radius)
        return slopes * self.lengths[pieces.nodes] - self.held(pieces, width), slopes

    def held(self, pieces: Pieces, width: int) -> Float[np.ndarray, "step"]:
        """The logs of the favours and of the root's bonds, at the guess."""
        radius, around = self.layout.rates.radius, self.around
        held = sum_over(around.favour, pieces, -radius, 0)
        held += sum_over(around.favour, pieces, width, width + radius)
        roots = np.flatnonzero(pieces.flags & IS_ROOT)
        held[roots] += around.bonds[pieces.starts[roots] + np.arange(width + 1)[:, None]].sum(0)
        return held


@functools.partial(program, quick=True)
def _prune(
    tables: Tables,
    steps: Step,
    lengths: Float[Array, "turn lane"],
    count: Int[Array, ""],
    *,
    loop: SeriesLoop,
    ancestors: bool,
) -> Pruned:
    return prune(tables, steps, lengths, count, loop=loop, ancestors=ancestors)
