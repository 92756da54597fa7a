"""Solves the terms of a tree that are wider than one site, and adds up what they leave out.

Each branch is forecast as if it were a pair, whose sites are as active as ``single_sites`` found
them. When a window is chosen on a branch, its term is solved on the whole piece around that branch.
The error has three parts: the unsolved terms of ``refinement``, the narrow terms that are skipped,
and what the pinned nodes may hide.

The constants of the error are chosen, not fitted, and tests/hunting.py tries the outcome.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsmc.solvers.interface import TreeQuery
from jaxsmc.solvers.kmer_table import BASES
from jaxsmc.solvers.windows.error_model import (
    MOST_WIDTH,
    WEIGHTS,
    ForecastInputs,
    TermsByWidth,
    UnsolvedTerms,
    allowance,
    combined_error,
    squares_with_copies,
)
from jaxsmc.solvers.windows.refinement import refine, with_inner_windows
from jaxsmc.solvers.windows.symbols import allows_several
from jaxsmc.solvers.windows.trees.layout import (
    PINNED_ABOVE,
    PINNED_BELOW,
    Pieces,
    join_pieces,
    pieces_around,
)
from jaxsmc.solvers.windows.trees.schedule import MOST_STATES
from jaxsmc.solvers.windows.trees.single_sites import SingleSites

# About the term of two ends that both jump. In each other's context, it is ``WEIGHTS.near``.
_DIRECT_COUPLING = 0.03  # if both are in a third site's context
_INDIRECT_COUPLING = 0.01  # if they are further apart
_NARROW_SPEEDUP_WEIGHT = 0.3  # added to ``WEIGHTS.near`` for each unit of speed-up at either end
_OTHER_MODELS_SPEEDUP = 5.0  # is assumed at every site, if the windows must serve other models
_EVENTS_FACTOR = 4.0  # An uncertain base alters its neighbours' rates for longer than a jump does.
_MOST_ACTIVITY = 0.999  # keeps the log of its complement finite
_TINY_ACTIVITY = 1e-30  # avoids a division by zero

# How the tolerance is shared out.
_SHARE_FOR_PINS = 0.15
_SHARE_FOR_NARROW = 0.05
_LEAST_SHARE_FOR_WIDE = 0.25  # even if the other two have overrun theirs
_ALIGNED_PINS = 0.05  # of the pins are taken to err with one sign, and the rest in quadrature
# Under a rough table, what single sites find unlikely may be likely for two together.
_INFLATION_POWER = 3  # of the inflation, by which the first two shares shrink
_MOST_UNCERTAINTY = 0.02  # at a pinned node, however loose the tolerance
_MOST_REFINEMENTS = 2  # the second for when new pins have taken more than their share

# The work after which a tree gives way to particles, in members times states of all steps.
_BUDGET_A_TREE = 5e8
_BUDGET_A_POSITION = 2e4  # on each branch
_STEPS_AT_ONCE = 2**19  # bounds the host's memory

# A term is its window, less the two that are one narrower, plus their overlap.
# Each part is so much narrower, starts so much later, and has this weight.
_INCLUSION_EXCLUSION = ((0, 0, 1), (1, 0, -1), (1, 1, -1), (2, 1, 1))


class CountedPieces(NamedTuple):
    """Pieces, and how often the sum of the terms counts them."""

    pieces: Pieces
    width: int
    weight: int


@dataclasses.dataclass
class TreeSums:
    """What the solved terms add up to, and what they leave out."""

    value: float
    slopes: Float[np.ndarray, "node"]
    omitted: Float[np.ndarray, "2 node"]  # the sum of the forecasts on each branch, and of squares
    error: float = 0.0
    marginals: Float[np.ndarray, "node position base"] | None = None  # kept only for ancestors
    counted: list[CountedPieces] | None = None  # kept only for a pure function


class TreeTerms:
    """The ``SolvedTerms`` of a stretch of positions, which adds what it solves to the ``sums``.

    It is one item, whose positions are those of the stretch on each branch in turn. Each copy
    has a margin, into which its last windows reach.
    """

    def __init__(
        self,
        sites: SingleSites,
        stretch: slice,
        sums: TreeSums,
        query: TreeQuery,
        *,
        for_other_models: bool,
    ) -> None:
        self._solver = sites.solver
        self._sums = sums
        self._options = query.options
        self._scheduler = query.scheduler.showing(self._options.progress_label("Narrow windows"))
        self._origin = stretch.start
        layout, guess, rates = self._solver.layout, self._solver.guess, self._solver.layout.rates
        with_margin = slice(stretch.start, stretch.stop + MOST_WIDTH)
        self._uncertainty = sites.uncertainty[:, with_margin]
        self._activity = sites.activity[:, with_margin].ravel()
        nodes, self._row_size = self._uncertainty.shape

        max_width = np.tile(layout.max_width[with_margin], (nodes, 1))
        max_width[0] = 0  # The root has no branch.
        max_width[:, stretch.stop - stretch.start :] = 0
        self._may_start = max_width.ravel() > 0
        events = np.float32(_EVENTS_FACTOR * rates.fastest * sites.judged_lengths)
        is_tip = layout.sites.tree.is_tip
        self.inputs = ForecastInputs(
            max_width=max_width.ravel(),
            firsts=np.zeros(1, int),
            mutated=guess.mutated[:, with_margin].ravel(),
            unknown=(allows_several(layout.allowed[:, with_margin]) & is_tip[:, None]).ravel(),
            speedup=guess.speedup[:, with_margin].ravel(),
            events=np.repeat(events, self._row_size),
            radius=rates.radius,
            roughness=rates.roughness,
            for_other_models=for_other_models,
            wide_runs=self._within(sites.runs.as_unsolved(added=not for_other_models), stretch),
        )
        self.solved = np.zeros((MOST_WIDTH + 2, max_width.size), bool)
        # The forecaster reads a site's activity off its term, as minus the log of its complement.
        self.by_width: TermsByWidth = {1: -np.log1p(-_MOST_ACTIVITY * self._activity[None])}
        self.failed = np.zeros(1, bool)
        self._budget = query.context.effort * (_BUDGET_A_TREE + _BUDGET_A_POSITION * max_width.size)
        self._spent = 0.0
        self._omitted = np.zeros((2, nodes))
        self._error_a_pin = 0.0

    def solve(self, tolerance: float) -> None:
        """Add the stretch's terms and its error to the sums."""
        jumps = float(self._activity.sum()) + 1
        strict = tolerance / self.inputs.inflation**_INFLATION_POWER
        self._error_a_pin = _SHARE_FOR_PINS * strict / (np.sqrt(jumps) + _ALIGNED_PINS * jumps)
        self._solve_narrow(_SHARE_FOR_NARROW * strict)

        def report(error: float) -> None:
            # Other stretches are taken to miss their shares of the tolerance by the same factor.
            whole = (error + self._omitted_error()) * self._options.tolerance / tolerance
            label = self._options.progress_label("Wide windows", whole)
            self._scheduler = self._scheduler.showing(label)

        for _ in range(_MOST_REFINEMENTS):
            spare = (1 - _SHARE_FOR_PINS) * tolerance - self._omitted_error()
            (error,), unsolved = refine(self, max(spare, _LEAST_SHARE_FOR_WIDE * tolerance), report)
            pins_overran = spare >= error > tolerance - self._omitted_error()
            if not pins_overran:
                break
        omitted = self._omitted_error()
        # The error of the wide terms holds an allowance, unless all of them are solved.
        self._sums.error += omitted + float(max(error, allowance(omitted, tolerance)))
        self._omit(unsolved.starts // self._row_size, unsolved.sizes)
        self._sums.omitted += self._omitted

    @property
    def may_continue(self) -> Bool[np.ndarray, "item"]:
        return (self._spent <= self._budget) & ~self.failed

    def add(self, widths: Int[np.ndarray, "window"], starts: Int[np.ndarray, "window"]) -> None:
        wanted = {}
        for width, own in with_inner_windows(self, widths, starts, usable=self._may_start):
            wanted[width] = pieces = self._pieces_for(width, own)
            events = self._solver.layout.rates.fastest * self._solver.lengths[pieces.nodes]
            self._spent += (1 + events).sum() * width * BASES**width  # Longer series cost more.
            if pieces.sizes.max() * BASES**width > MOST_STATES:
                self._spent = np.inf
        if self.may_continue.all():
            self._solve_terms(wanted)

    def _within(self, runs: UnsolvedTerms, stretch: slice) -> UnsolvedTerms:
        """The runs that start in the stretch, at its own positions."""
        nodes, starts = np.divmod(runs.starts, len(self._solver.layout.max_width))
        own = (starts >= stretch.start) & (starts < stretch.stop)
        starts = nodes * self._row_size + starts - stretch.start
        return UnsolvedTerms(runs.widths[own], starts[own], runs.sizes[own])

    def _omit(self, nodes: Int[np.ndarray, "term"], sizes: Float[np.ndarray, "term"]) -> None:
        """Count something of these sizes as left out, on these branches."""
        count = len(self._uncertainty)
        squares = squares_with_copies(sizes, nodes, self.inputs.may_hold_copies)
        self._omitted += [np.bincount(nodes, one, count) for one in (sizes, squares)]

    def _omitted_error(self) -> float:
        return float(combined_error(*self._omitted.sum(1)))

    def _solve_narrow(self, allowed_error: float) -> None:
        """Solve the terms whose ends are in each other's context, except for the very smallest."""
        inputs, activity = self.inputs, self._activity
        least_speedup = _OTHER_MODELS_SPEEDUP if inputs.for_other_models else 0.0
        speedup = np.maximum(inputs.speedup, least_speedup)
        forecasts, wanted = {}, {}
        for width in range(2, inputs.radius + 2):
            left, right = slice(1 - width), slice(width - 1, None)
            ends = activity[left] * activity[right] * (inputs.max_width[left] >= width)
            coupling = WEIGHTS.near + _NARROW_SPEEDUP_WEIGHT * (speedup[left] + speedup[right])
            forecasts[width] = sizes = ends * coupling
            ranked = np.sort(sizes)
            errors = combined_error(ranked.cumsum(), (ranked * ranked).cumsum())
            skipped = np.searchsorted(errors, allowed_error / inputs.radius)
            self.by_width[width] = np.zeros((1, len(activity)), np.float32)
            if skipped < len(ranked):
                wanted[width] = self._pieces_for(width, np.flatnonzero(sizes >= ranked[skipped]))
        self._solve_terms(wanted)
        for width, sizes in forecasts.items():
            unsolved = np.flatnonzero(~self.solved[width, : len(sizes)])
            self._omit(unsolved // self._row_size, sizes[unsolved])

    def _coupling(self, width: int) -> float:
        if width <= self.inputs.radius + 1:
            return WEIGHTS.near
        return _DIRECT_COUPLING if width <= self.inputs.direct_width else _INDIRECT_COUPLING

    def _pieces_for(self, width: int, positions: Int[np.ndarray, "window"]) -> Pieces:
        """The pieces around these windows, pinned where all their bases are certain enough."""
        nodes, starts = np.divmod(positions, self._row_size)
        starts, windows = np.unique(starts, return_inverse=True)
        uncertainty = np.maximum.reduce([self._uncertainty[:, starts + at] for at in range(width)])
        wanted = np.zeros(uncertainty.shape, bool)
        wanted[nodes, windows] = True
        free = uncertainty > min(self._error_a_pin / self._coupling(width), _MOST_UNCERTAINTY)
        return pieces_around(self._solver.layout, starts + self._origin, wanted=wanted, free=free)

    def _solve_terms(self, wanted: dict[int, Pieces]) -> None:
        for batch in _batches(wanted):
            for width, values in self._add_to_sums(batch).items():
                effects = self._record(width, batch[width], values)
                self._omit_pins(width, batch[width], effects)

    def _add_to_sums(self, wanted: dict[int, Pieces]) -> dict[int, Float[np.ndarray, "step"]]:
        """Solve the term of each piece, and add it to the sums. The result is each step's part."""
        parts: dict[int, list[tuple[int, CountedPieces]]] = {}
        for width, pieces in wanted.items():
            for narrower, later, weight in _INCLUSION_EXCLUSION:
                if narrower < width:
                    moved = pieces._replace(starts=pieces.starts + later)
                    part = CountedPieces(moved, width - narrower, weight)
                    parts.setdefault(part.width, []).append((width, part))
        sums = self._sums
        found = self._solver.solve(
            {width: join_pieces([part.pieces for _, part in own]) for width, own in parts.items()},
            self._scheduler,
            ancestors=sums.marginals is not None,
        )
        terms = {width: np.zeros(len(pieces.nodes)) for width, pieces in wanted.items()}
        for width, solved in found.items():
            own = slice(0, 0)
            for term_width, part in parts[width]:
                nodes, starts, weight = part.pieces.nodes, part.pieces.starts, part.weight
                own = slice(own.stop, own.stop + len(nodes))
                terms[term_width] += weight * solved.values[own]
                sums.slopes += weight * np.bincount(nodes, solved.slopes[own], len(sums.slopes))
                if sums.marginals is not None and solved.marginals is not None:
                    for at in range(width):  # No two steps of a part share a node and a start.
                        sums.marginals[nodes, starts + at] += weight * solved.marginals[own, at]
                if sums.counted is not None:
                    sums.counted.append(part)
        sums.value += sum(float(values.sum()) for values in terms.values())
        return terms

    def _record(
        self, width: int, pieces: Pieces, values: Float[np.ndarray, "step"]
    ) -> Float[np.ndarray, "step"]:
        """Put the size of each piece's term down to its branches, as far as both ends are active.

        The result is how much the term might change on each branch, were a pinned base wrong.
        """
        firsts, sizes = pieces.firsts, pieces.sizes
        positions = pieces.nodes * self._row_size + (pieces.starts - self._origin)
        terms = np.repeat(np.abs(np.add.reduceat(values, firsts)), sizes)
        self.failed |= not np.isfinite(terms).all()
        left, right = self._activity[positions], self._activity[positions + width - 1]
        both = np.sqrt(left * right) + _TINY_ACTIVITY
        shares = terms * both / np.repeat(np.maximum.reduceat(both, firsts), sizes)
        if width not in self.by_width:
            self.by_width[width] = np.zeros((1, len(self._activity)), np.float32)
        self.by_width[width][0, positions] = shares
        self.solved[width, positions] = True
        return shares + self._coupling(width) * np.maximum(left, right)

    def _omit_pins(self, width: int, pieces: Pieces, effects: Float[np.ndarray, "step"]) -> None:
        """A pin leaves out its effect, times the chance that either end of the window is wrong."""
        parents = self._solver.layout.sites.parents[pieces.nodes]
        ends = np.array([[0], [width - 1]]) - self._origin
        for flag, pinned_nodes in ((PINNED_ABOVE, parents), (PINNED_BELOW, pieces.nodes)):
            at = np.flatnonzero(pieces.flags & flag)
            uncertainty = self._uncertainty[pinned_nodes[at], pieces.starts[at] + ends].sum(0)
            self._omit(pieces.nodes[at], uncertainty * effects[at])


def _batches(wanted: dict[int, Pieces]) -> Iterator[dict[int, Pieces]]:
    """All at once, or else in parts of whole pieces."""
    if sum(len(pieces.nodes) for pieces in wanted.values()) <= _STEPS_AT_ONCE:
        yield wanted
        return
    for width, pieces in wanted.items():
        firsts = pieces.firsts
        edges = firsts[1:][np.diff(firsts // _STEPS_AT_ONCE) > 0]
        for part in zip(*(np.split(field, edges) for field in pieces), strict=True):
            yield {width: Pieces(*part)}
