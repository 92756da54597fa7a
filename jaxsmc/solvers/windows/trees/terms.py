"""The terms of a stretch of sites on a tree, for ``widening.settle``.

Each branch is forecast as if it were a pair, whose sites are as active as the first pass found
them. When a window is chosen on a branch, its term is solved on the whole piece around that branch.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsmc.backend.scheduler import Scheduler
from jaxsmc.solvers.kmer_table import BASES
from jaxsmc.solvers.windows.error_model import MOST_WIDTH, Outlook, Terms
from jaxsmc.solvers.windows.pairs.solving import count_lanes
from jaxsmc.solvers.windows.refinement import combined_error, settle
from jaxsmc.solvers.windows.trees.branch import PINNED_ABOVE, PINNED_BELOW
from jaxsmc.solvers.windows.trees.pieces import Pieces, grow, join
from jaxsmc.solvers.windows.trees.single_sites import FirstPass

# About the term of two ends that both jump: in each other's context, in a third site's, and beyond.
_COUPLINGS = (0.3, 0.03, 0.01)
_MOST_DOUBT = 0.02  # at a node where a piece ends
_FOR_PINS, _FOR_NARROW = 0.15, 0.05  # shares of the tolerance
_BY_DOUBT = 4.0  # a base in doubt alters its neighbours' leaving more than a jump's moment does
_BUDGET = (5e8, 2e4)  # members times states in all steps: for a tree, and for each node and site
_MOST_STATES = 2**26  # in the steps of one piece, times the pieces beside it
_STEPS_AT_ONCE = 2**19


@dataclasses.dataclass
class Sums:
    """What the solved terms add up to."""

    value: float
    slopes: Float[np.ndarray, "node"]
    marginals: Float[np.ndarray, "node place base"] | None
    solved: list[tuple[int, int, Pieces]] | None  # the width and weight of each
    error: float = 0.0
    missed: Float[np.ndarray, "2 node"] | float = 0.0  # sums of what makes it, and of the squares


class TreeLedger:
    """Its places are the stretch's on each branch in turn, with room for the last windows."""

    def __init__(
        self, first: FirstPass, stretch: slice, sums: Sums, scheduler: Scheduler, *, cautious: bool
    ) -> None:
        self._first, self._sums, self._scheduler = first, sums, scheduler
        self._layout, around = first.bench.layout, first.bench.around
        own = np.s_[:, stretch.start : stretch.stop + MOST_WIDTH]
        self._origin, self._doubt, self._activity = (
            stretch.start,
            first.doubt[own],
            first.activity[own],
        )
        self._activity = self._activity.ravel()
        (count, self._span), rates = self._doubt.shape, self._layout.rates
        room = np.tile(self._layout.room[own[1]], (count, 1))
        room[0], room[:, stretch.stop - stretch.start :] = 0, 0
        events = np.repeat(np.float32(_BY_DOUBT * rates.fastest * first.spans), self._span)
        budget = np.array([_BUDGET[0] + _BUDGET[1] * room.size])
        mutated, gain = around.mutated[own].ravel(), around.gain[own].ravel()
        self.outlook = Outlook(
            room.ravel(),
            np.zeros(1, int),
            mutated,
            gain,
            events,
            rates.radius,
            budget,
            cautious,
            rates.roughness,
        )
        self.solved = np.zeros((MOST_WIDTH + 3, room.size), bool)
        self.terms: Terms = {1: -np.log1p(-0.999 * self._activity[None])}
        self.broken, self._spent = np.zeros(1, bool), 0.0
        self._missed, self._leak = np.zeros((2, count)), 0.0

    @property
    def solvent(self) -> Bool[np.ndarray, "problem"]:
        return (self._spent <= self.outlook.budget) & ~self.broken

    def settle(self, tolerance: float) -> None:
        """Add the stretch's terms and its error to the sums."""
        jumps = float(self._activity.sum()) + 1
        # Under a rough table, what single sites find unlikely may be likely for two together.
        careful = tolerance / self.outlook.distrust**3
        self._leak = _FOR_PINS * careful / (np.sqrt(jumps) + 0.05 * jumps)
        self._solve_narrow(_FOR_NARROW * careful)
        for _ in range(2):  # Once more, if the pins took more than their share.
            spare = (1 - _FOR_PINS) * tolerance - self._own_error()
            error, left = settle(self, max(spare, tolerance / 4))
            if not spare >= error[0] > tolerance - self._own_error():
                break
        self._sums.error += float(error[0]) + self._own_error()
        self._miss(left.starts // self._span, left.sizes)
        self._sums.missed += self._missed

    def add(self, widths: Int[np.ndarray, "window"], starts: Int[np.ndarray, "window"]) -> None:
        """Solve these windows and those inside them, if the tree can afford it."""
        fresh, wider, radius = {}, starts[:0], self.outlook.radius
        for width in range(widths.max(initial=0), radius + 1, -1):
            wanted = np.concatenate([starts[widths == width], wider, wider + 1])
            wider = np.unique(wanted[~self.solved[width, wanted] & (self.outlook.room[wanted] > 0)])
            if len(wider):
                fresh[width] = pieces = self._grow(width, wider)
                events = self._layout.rates.fastest * self._first.bench.lengths[pieces.nodes]
                self._spent += (1 + events).sum() * width * BASES**width  # Longer series cost more.
                if pieces.sizes.max() * count_lanes(width) * BASES**width > _MOST_STATES:
                    self._spent = np.inf
        if self.solvent.all():
            self._enter(fresh)

    def _own_error(self) -> float:
        return float(combined_error(*self._missed.sum(1)))

    def _miss(self, nodes: np.ndarray, sizes: np.ndarray) -> None:
        self._missed += [
            np.bincount(nodes, one, len(self._doubt)) for one in (sizes, sizes * sizes)
        ]

    def _solve_narrow(self, allowed: float) -> None:
        """Of the terms whose ends are in each other's context, leave out only the very least."""
        outlook, activity, forecasts, fresh = self.outlook, self._activity, {}, {}
        gain = np.maximum(outlook.gain, 5.0 * outlook.cautious)
        for width in range(2, outlook.radius + 2):
            left, right = slice(1 - width), slice(width - 1, None)
            ends = activity[left] * activity[right] * (outlook.room[left] >= width)
            forecasts[width] = sizes = ends * (_COUPLINGS[0] + 0.3 * (gain[left] + gain[right]))
            ranked = np.sort(sizes)
            errors = combined_error(ranked.cumsum(), (ranked * ranked).cumsum())
            spared = np.searchsorted(errors, allowed / outlook.radius)
            self.terms[width] = np.zeros((1, len(activity)), np.float32)
            if spared < len(ranked):
                fresh[width] = self._grow(width, np.flatnonzero(sizes >= ranked[spared]))
        self._enter(fresh)
        for width, sizes in forecasts.items():
            unsolved = np.flatnonzero(~self.solved[width, : len(sizes)])
            self._miss(unsolved // self._span, sizes[unsolved])

    def _coupling(self, width: int) -> float:
        return _COUPLINGS[(width > self.outlook.radius + 1) + (width > 2 * self.outlook.radius + 1)]

    def _grow(self, width: int, seeds: Int[np.ndarray, "seed"]) -> Pieces:
        nodes, places = np.divmod(seeds, self._span)
        starts, windows = np.unique(places, return_inverse=True)
        doubt = np.maximum.reduce([self._doubt[:, starts + member] for member in range(width)])
        seeded = np.zeros(doubt.shape, bool)
        seeded[nodes, windows] = True
        free = doubt > min(self._leak / self._coupling(width), _MOST_DOUBT)
        return grow(self._layout, starts + self._origin, free, seeded)

    def _enter(self, fresh: dict[int, Pieces]) -> None:
        for batch in _batches(fresh):
            for width, values in _solve_terms(
                self._first, batch, self._sums, self._scheduler
            ).items():
                self._record(width, batch[width], values)

    def _record(self, width: int, pieces: Pieces, values: Float[np.ndarray, "step"]) -> None:
        """A piece's term is put down to its branches, as far as both ends are active on them."""
        firsts, starts = pieces.firsts, pieces.starts - self._origin
        sizes, places = pieces.sizes, pieces.nodes * self._span + starts
        terms = np.repeat(np.abs(np.add.reduceat(values, firsts)), sizes)
        self.broken |= not np.isfinite(terms).all()
        left, right = self._activity[places], self._activity[places + width - 1]
        both = np.sqrt(left * right) + 1e-30
        self.solved[width, places] = True
        own = self.terms.setdefault(width, np.zeros((1, len(self._activity)), np.float32))
        shares = terms * both / np.repeat(np.maximum.reduceat(both, firsts), sizes)
        own[0, places] = shares

        effects = shares + self._coupling(width) * np.maximum(left, right)
        parents = self._layout.sites.parents[pieces.nodes]
        for flag, pins in ((PINNED_ABOVE, parents), (PINNED_BELOW, pieces.nodes)):
            at = np.flatnonzero(pieces.flags & flag)
            doubt = self._doubt[pins[at], starts[at] + np.array([[0], [width - 1]])].sum(0)
            self._miss(pieces.nodes[at], doubt * effects[at])


def _batches(fresh: dict[int, Pieces]) -> Iterator[dict[int, Pieces]]:
    """All at once, or else in parts of whole pieces."""
    if sum(len(pieces.nodes) for pieces in fresh.values()) <= _STEPS_AT_ONCE:
        yield fresh
        return
    for width, pieces in fresh.items():
        firsts = pieces.firsts
        cuts = firsts[1:][np.diff(firsts // _STEPS_AT_ONCE) > 0]
        for part in zip(*(np.split(field, cuts) for field in pieces), strict=True):
            yield {width: Pieces(*part)}


def _solve_terms(
    first: FirstPass, fresh: dict[int, Pieces], sums: Sums, scheduler: Scheduler
) -> dict[int, Float[np.ndarray, "step"]]:
    """Add each piece's term to the sums: its window, less the two within, plus their overlap."""
    parts: dict[int, list[tuple[int, int, Pieces]]] = {}
    for width, pieces in fresh.items():
        for narrower, shift, weight in ((0, 0, 1), (1, 0, -1), (1, 1, -1), (2, 1, 1)):
            if narrower < width:
                moved = pieces._replace(starts=pieces.starts + shift)
                parts.setdefault(width - narrower, []).append((width, weight, moved))
    wanted = {width: join([part[2] for part in own]) for width, own in parts.items()}
    found = first.bench.solve(wanted, scheduler, ancestors=sums.marginals is not None)
    terms = {width: np.zeros(len(pieces.nodes)) for width, pieces in fresh.items()}
    for width, solved in found.items():
        stop = 0
        for whole, weight, pieces in parts[width]:
            own = slice(stop, stop := stop + len(pieces.nodes))
            terms[whole] += weight * solved.values[own]
            sums.slopes += weight * np.bincount(pieces.nodes, solved.slopes[own], len(sums.slopes))
            if sums.marginals is not None and solved.marginals is not None:
                for member in range(width):  # No two steps of a part share a node and a start.
                    at = (pieces.nodes, pieces.starts + member)
                    sums.marginals[at] += weight * solved.marginals[own, member]
            if sums.solved is not None:
                sums.solved.append((width, weight, pieces))
    sums.value += sum(float(own.sum()) for own in terms.values())
    return terms
