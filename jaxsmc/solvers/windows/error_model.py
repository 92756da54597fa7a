"""Forecasts the size of the terms that are not solved, and adds the forecasts up to an error.

A window's term is the interaction of its two end sites. It is forecast from each end's activity,
which is the chance that it jumps at all, from the rates that both ends alter, and from the terms
inside the window. Small narrower terms alone prove nothing, because two sites share a rate across
twice the radius. The error is a forecast and not a bound.

scripts/fit_forecasts.py fits the weights of a forecast. The other constants are margins, which are
chosen and not fitted. tests/hunting.py and the tests under tests/windows try the outcome.

``mutation_runs`` has the terms that are wider still. The rest of the error is in
``pairs.curves.CurveError`` and, for trees, in ``trees.single_sites`` (activity),
``trees.terms`` (pinned nodes, narrow terms) and ``trees.solution`` (rounding, gradients).
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsmc.solvers.windows.symbols import find_patterns, items_at

MOST_WIDTH = 8  # of a window that is solved; terms are forecast up to one wider


class ForecastWeights(NamedTuple):
    """The defaults are what scripts/fit_forecasts.py prints."""

    near: float = 0.62  # if each end is in the other's context
    # For each site with both ends in its context:
    leaving: float = 0.067  # on its fastest rate times T,
    activity: float = 0.17  # on its activity,
    speedup: float = 0.15  # and on the speed-up that another context could give its mutation
    chain: float = 0.24  # for each inner site, on the product of its terms with the two ends
    neighbour: float = 0.16  # on the terms that join each end to the other end's neighbours
    far_neighbour: float = 0.01  # how much such a neighbour counts, if it lies beyond the radius


WEIGHTS = ForecastWeights()

# An inner site whose end is unknown jumps once and stays. To leading order the term is then the
# whole product, so this weight is not fitted.
_CHAIN_WEIGHT_IF_UNKNOWN = 1.0

# How solved terms correct the forecasts.
_KEPT_SHARE = 0.05  # of its forecast is added to a solved term, which may be small by chance
_OTHER_MODELS_SHARE = 0.5  # of its forecast is the least size of a term that other models may raise
_CORRECTION_MARGIN = 1.5  # on the ratio of solved terms to their forecasts, for the next width
_CORRECTION_PRIOR = 0.02  # nats added to both sides of that ratio, so that little evidence gives 1
_CORRECTION_WINDOWS = 4  # So few may be small by chance, and lower the forecasts only by the root.

# Tables whose rates span decades hide large terms behind small ones, so their forecasts are raised.
_SAFE_ROUGHNESS = 5.0  # up to which they are not; S5F has 2.3
_MOST_INFLATION = 10.0
_INFLATION_POWER = 0.4  # with which the inflation raises every forecast
_ROUGH_ACTIVITY = 3e-5  # added for each unit of inflation, since a rare jump may matter hugely

# How forecasts add up to an error.
QUADRATURE_WEIGHT = 1.5  # Most of them cancel like noise,
_LINEAR_WEIGHT = 0.1  # but a part has one sign.
# Equal windows err alike. An item of fewer positions has too few copies for that to outgrow the
# linear part, and is spared the search for them.
_LEAST_POSITIONS_FOR_COPIES = 512
_IGNORED_BITS = 8  # of a forecast in float32, when it is compared with others
# An allowance for a term that no forecast saw. It is the least of these three.
_ALLOWANCE_NATS = 0.002
_ALLOWANCE_TOLERANCES = 0.1
_ALLOWANCE_ERRORS = 30
GROWTH_POWER = 3  # Unsolved terms are taken to grow as this power of T, for the gradient's error.

_SMALLEST_FORECAST = 1e-7  # nats; a smaller one is dropped, if all such together are negligible
_LARGEST_TERM = 3.0  # nats; sizes are capped, so that their products cannot run away
_TINY_ACTIVITY = 1e-9  # avoids a division by zero

TermsByWidth = dict[int, Float[np.ndarray, "time position"]]
"""The terms at a few times, by width and first position; 0 where a window is not solved."""


def combined_error(total: Any, squares: Any) -> Any:
    """The error that forecasts make, from their sum and the sum of their squares."""
    return QUADRATURE_WEIGHT * squares**0.5 + _LINEAR_WEIGHT * total


def squares_with_copies(
    sizes: Float[np.ndarray, "term"],
    groups: Int[np.ndarray, "term"],
    is_long: Bool[np.ndarray, "#term"],
) -> Float[np.ndarray, "term"]:
    """Each size's part of a sum of squares in which the copies of one term are first added up.

    Terms are taken for copies if they are in one group and have the same size.
    """
    squares = sizes * sizes
    if len(sizes) and is_long.any():
        searched = np.flatnonzero(np.broadcast_to(is_long, sizes.shape))
        keys = np.int64(groups) << 32 | sizes.astype(np.float32).view(np.int32) >> _IGNORED_BITS
        _, patterns = find_patterns(keys[searched])
        squares[searched] *= np.bincount(patterns)[patterns]
    return squares


def largest_allowance(tolerance: float) -> float:
    return min(_ALLOWANCE_NATS, _ALLOWANCE_TOLERANCES * tolerance)


def allowance(errors: Any, tolerance: float) -> Any:
    """What is added to each error for a term that no forecast saw."""
    return np.minimum(largest_allowance(tolerance), _ALLOWANCE_ERRORS * errors)


class UnsolvedTerms(NamedTuple):
    widths: Int[np.ndarray, "window"]
    starts: Int[np.ndarray, "window"]
    sizes: Float[np.ndarray, "window"]  # as forecast


class ForecastInputs(NamedTuple):
    """What is known before any window is solved.

    An item is a run of positions with an error of its own: one pair, or all branches of a tree.
    """

    max_width: Int[np.ndarray, "position"]  # of a window that starts here
    firsts: Int[np.ndarray, "item"]  # positions
    mutated: Bool[np.ndarray, "position"]
    unknown: Bool[np.ndarray, "position"]  # y, or a tip, allows several bases here
    speedup: Float[np.ndarray, "position"]  # a mutation's typical rate over its rate here, or 0
    events: Float[np.ndarray, "position"]  # the fastest leaving rate of a site, times T
    radius: int
    roughness: float  # see ``RateTable``
    for_other_models: bool  # The windows must also serve models with a stronger context.
    wide_runs: UnsolvedTerms  # see ``mutation_runs``

    @property
    def direct_width(self) -> int:
        """The widest window whose two ends alter one rate."""
        return 2 * self.radius + 1

    @property
    def inflation(self) -> float:
        """A factor of caution, which is 1 unless the table is rough."""
        return min(max(self.roughness / _SAFE_ROUGHNESS, 1), _MOST_INFLATION)

    @property
    def lengths(self) -> Int[np.ndarray, "item"]:
        """In positions, with the gap that follows."""
        return np.concatenate([self.firsts[1:], [len(self.max_width)]]) - self.firsts

    @property
    def may_hold_copies(self) -> Bool[np.ndarray, "item"]:
        return self.lengths >= _LEAST_POSITIONS_FOR_COPIES

    def items_at(self, positions: Int[np.ndarray, "window"]) -> Int[np.ndarray, "window"]:
        return items_at(self.firsts, positions)

    def of_items(
        self, items: Int[np.ndarray, "kept"]
    ) -> tuple["ForecastInputs", Int[np.ndarray, "kept_position"]]:
        """The inputs of some items alone, and the positions that they have here."""
        lengths = self.lengths[items]
        firsts = np.cumsum(lengths) - lengths
        positions = np.repeat(self.firsts[items] - firsts, lengths) + np.arange(lengths.sum())
        runs = self.wide_runs
        kept = np.isin(self.items_at(runs.starts), items)
        starts = np.searchsorted(positions, runs.starts[kept])
        inputs = self._replace(
            max_width=self.max_width[positions],
            firsts=firsts,
            mutated=self.mutated[positions],
            unknown=self.unknown[positions],
            speedup=self.speedup[positions],
            events=self.events[positions],
            wide_runs=UnsolvedTerms(runs.widths[kept], starts, runs.sizes[kept]),
        )
        return inputs, positions

    def by_position(self, values: Float[np.ndarray, "item"]) -> Float[np.ndarray, "#position"]:
        """Each item's value, at its positions."""
        if len(values) > 1:
            values = np.repeat(values, np.diff([0, *self.firsts[1:], len(self.max_width)]))
        return values.astype(np.float32)


def _rows_ahead(padded: Float[np.ndarray, "padded"]) -> Float[np.ndarray, "step position"]:
    """Row k holds the values k positions further on. NumPy's sliding view is slow to set up."""
    shape = (MOST_WIDTH + 1, len(padded) - MOST_WIDTH)
    return np.ndarray(shape, padded.dtype, padded, strides=2 * padded.strides)


class Forecaster:
    """Holds the size of every term, solved or forecast, and works from narrow ones to wide ones.

    It starts from the terms of up to ``radius + 1`` sites, which it takes as solved.
    """

    def __init__(
        self, inputs: ForecastInputs, terms: TermsByWidth, weights: ForecastWeights = WEIGHTS
    ) -> None:
        self._inputs, self._weights = inputs, weights
        self._count = count = len(inputs.max_width)
        self._inflation = inputs.inflation
        padded = count + MOST_WIDTH  # so that the last windows can read past the end
        self._sizes_by_start = np.zeros((MOST_WIDTH + 2, count), np.float32)
        self._sizes_by_end = np.zeros((MOST_WIDTH + 2, padded), np.float32)

        # An unchanged site's own term is minus the log of the chance that it never jumps.
        self._activity = np.zeros(padded, np.float32)
        self._activity[:count] = np.where(inputs.mutated, 1, -np.expm1(-terms[1].max(0).clip(0)))
        self._activity[:count] += _ROUGH_ACTIVITY * (self._inflation - 1) * (inputs.max_width > 0)
        self._activity_ahead = _rows_ahead(self._activity)  # A view, so it follows every update.

        chain_weights = np.full(padded, weights.chain, np.float32)
        chain_weights[:count][inputs.unknown] = _CHAIN_WEIGHT_IF_UNKNOWN
        self._chain_weights_ahead = _rows_ahead(chain_weights)

        # How much a site's rates can matter to two others in its context.
        events = np.maximum(inputs.events, 1.0 if inputs.for_other_models else 0.0)
        self._sensitivity = np.zeros(padded, np.float32)
        self._sensitivity[:count] = weights.leaving * events + weights.speedup * inputs.speedup
        is_far = np.arange(2 * inputs.radius, 0, -1) > inputs.radius
        self._nearness = np.where(is_far, weights.far_neighbour, 1).astype(np.float32)

        for width in range(2, min(inputs.radius + 1, max(terms)) + 1):
            forecast = weights.near * self._both_ends_active(width)
            self._record_sizes(width, forecast, solved=True, terms=terms[width])
        self._initial_activity = self._activity.copy()

    def unsolved(
        self,
        solved: Bool[np.ndarray, "width position"],
        terms: TermsByWidth,
        *,
        widest: int,
        negligible: float,
    ) -> UnsolvedTerms:
        """Forecast the unsolved terms up to a width, or until an item's become ``negligible``."""
        inputs = self._inputs
        direct = inputs.direct_width
        self._activity[:] = self._initial_activity
        corrections = np.ones(len(inputs.firsts))
        smallest = inputs.by_position(np.minimum(negligible / inputs.lengths, _SMALLEST_FORECAST))
        found = [inputs.wide_runs]
        for width in range(inputs.radius + 2, widest + 1):
            forecast = self._forecast(width)
            if width > direct:
                forecast *= inputs.by_position(corrections)
            sizes = self._record_sizes(width, forecast, solved[width], terms.get(width))
            starts = np.flatnonzero((forecast > smallest) & ~solved[width])
            found.append(UnsolvedTerms(np.full(len(starts), width), starts, forecast[starts]))
            if width > direct and width in terms:
                corrections *= self._correction(sizes, forecast, solved[width])
            if width >= direct:
                corrections *= self._sum_of_last_widths(width) > negligible
                if not corrections.any():
                    break
        return UnsolvedTerms(*map(np.concatenate, zip(*found, strict=True)))

    def _both_ends_active(self, width: int) -> Float[np.ndarray, "position"]:
        fits = self._inputs.max_width >= width
        return self._activity_ahead[0] * self._activity_ahead[width - 1] * fits

    def _forecast(self, width: int) -> Float[np.ndarray, "position"]:
        """The terms of one width, from the sizes of all narrower ones."""
        radius, count = self._inputs.radius, self._count
        ends = self._both_ends_active(width)
        # The terms inside the window that hold its left end, or its right end, narrowest first.
        left = self._sizes_by_start[2:width]
        right = self._sizes_by_end[2:width, width - 1 : width - 1 + count]

        # The ends interact through an inner site. Both terms hold its activity, which counts once.
        inner = slice(1, width - 1)
        weights = self._chain_weights_ahead[inner] / (self._activity_ahead[inner] + _TINY_ACTIVITY)
        chains = np.einsum("ij,ij,ij->j", weights, left, right[::-1])

        # Each end interacts with the neighbours of the other, and so probably with that one too.
        nearness = self._nearness[max(len(self._nearness) - len(left), 0) :]
        nearest = slice(len(left) - len(nearness), None)
        neighbours = ends * (nearness @ left[nearest]) * (nearness @ right[nearest])
        forecast = chains * (ends > 0) + self._weights.neighbour * np.sqrt(neighbours)

        # Both ends alter the rates of the sites that have them both in their context.
        for offset in range(width - 1 - radius, radius + 1):
            sensitivity = self._sensitivity[offset : offset + count]
            forecast += ends * (self._weights.activity * self._activity_ahead[offset] + sensitivity)
        return np.minimum(forecast * self._inflation**_INFLATION_POWER, _LARGEST_TERM)

    def _record_sizes(
        self,
        width: int,
        forecast: Float[np.ndarray, "position"],
        solved: Bool[np.ndarray, "position"] | bool,
        terms: Float[np.ndarray, "time position"] | None,
    ) -> Float[np.ndarray, "position"]:
        """Store a width's sizes: from the terms where they are solved, and else as forecast."""
        sizes = forecast
        right_ends = slice(width - 1, width - 1 + self._count)
        if terms is not None:
            found = np.fmin(np.abs(terms).max(0), _LARGEST_TERM).astype(np.float32) * (forecast > 0)
            sizes = np.where(solved, found + _KEPT_SHARE * self._inflation * forecast, forecast)
            if self._inputs.for_other_models and width <= self._inputs.direct_width:
                sizes = np.maximum(sizes, _OTHER_MODELS_SHARE * forecast)
            # A hidden jump that speeds a mutation is likelier than its own rates say.
            self._activity[: self._count] += found
            self._activity[right_ends] += found
            np.minimum(self._activity, 1, out=self._activity)
        self._sizes_by_start[width] = sizes
        self._sizes_by_end[width, right_ends] = sizes
        return sizes

    def _correction(
        self, sizes: np.ndarray, forecast: np.ndarray, solved: np.ndarray
    ) -> Float[np.ndarray, "item"]:
        """A factor for wider forecasts, since those of one item err alike at every width."""
        sums = np.add.reduceat([sizes, forecast, forecast > 0] * solved, self._inputs.firsts, 1)
        found, expected, count = sums
        found -= _KEPT_SHARE * expected
        ratio = (_CORRECTION_MARGIN * found + _CORRECTION_PRIOR) / (expected + _CORRECTION_PRIOR)
        ratio = np.maximum(ratio, np.abs(ratio) ** (count / (count + _CORRECTION_WINDOWS)))
        return np.where(expected > 0, ratio, 1)

    def _sum_of_last_widths(self, width: int) -> Float[np.ndarray, "item"]:
        """Over twice the radius, since a chain of mutations can skip all but one of so many."""
        sizes = self._sizes_by_start[width - 2 * self._inputs.radius + 1 : width + 1].sum(0)
        return np.add.reduceat(sizes, self._inputs.firsts)
