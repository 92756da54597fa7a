"""Forecasts the size of a window's term before it is solved.

The term is what the window's two ends owe to each other. It follows from how likely each end is to
jump, from the rates that both of them alter, and from the terms inside the window. Small narrower
terms alone prove nothing, because two sites interact across twice the radius.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.lib.stride_tricks import sliding_window_view

MOST_WIDTH = 8
_SMALLEST = 1e-7  # nats; a smaller forecast is dropped, if all such together are negligible
_LARGEST_TERM = 3.0  # nats; beyond this, size says no more

# A forecast is a sum with these weights. They come from the terms of 1,350 random problems and six
# antibodies, and lean to the large side. The calibration suite tries them on other problems.
_NEAR = 0.3  # each end is in the other's context
_BY_LEAVING = 0.005  # for each site that has both ends in its context, times its fastest rate and T
_BY_SHARED = 0.05  # for that site's activity
_BY_GAIN = 0.015  # for what its context can do to the rate of its mutation
_BY_CHAIN = 0.15  # for each inner site, times the terms that join it to the two ends
_BY_REACH = 0.04  # for the terms that join each end to the other's neighbours
_MARGIN, _EVIDENCE = 1.5, 0.02  # over the terms of the last width; the nats that outweigh no terms
_FAR = 0.15  # a neighbour's weight in that, if it lies beyond the radius
_ASSUMED = 0.5  # of its forecast, for a term that another model could make larger
_TAME, _MOST_DISTRUST = 5.0, 10.0  # Distrust is a table's roughness over this; S5F's is 2.3.
_DISTRUST_POWER = 0.4  # with which it raises every forecast
_ROUGH_ACTIVITY = (
    3e-5  # that each unit of it adds to a site, whose rare jump may gain a millionfold
)
_REMEMBERED = 0.05  # of its forecast stays with a solved term, which may be small by chance

Terms = dict[int, Float[np.ndarray, "probe place"]]
"""By width and first place, at a few times; 0 where a window is not solved."""


class Outlook(NamedTuple):
    """What is known of each place before any window is solved. A problem is a run of places."""

    room: Int[np.ndarray, "place"]  # the width of the widest window that starts here
    firsts: Int[np.ndarray, "problem"]  # places
    mutated: Bool[np.ndarray, "place"]
    gain: Float[np.ndarray, "place"]  # a mutation's rate in a typical context, over that in its own
    events: float | Float[np.ndarray, "place"]  # the fastest leaving rate of one site, times T
    radius: int
    budget: Float[np.ndarray, "problem"]  # in members times states
    cautious: bool = False  # the windows must serve other models too, whose context may be stronger
    roughness: float = 1.0  # of the table, as ``RateTable`` has it

    @property
    def distrust(self) -> float:
        """Where rates span decades, a small term says little about the next."""
        return min(max(self.roughness / _TAME, 1), _MOST_DISTRUST)

    @property
    def lengths(self) -> Int[np.ndarray, "problem"]:
        """In places, with the gap that follows."""
        return np.append(self.firsts[1:], len(self.room)) - self.firsts

    def owners(self, places: Int[np.ndarray, "chosen"]) -> Int[np.ndarray, "chosen"]:
        if len(self.firsts) == 1:
            return np.zeros(len(places), int)
        return np.searchsorted(self.firsts, places, "right") - 1

    def spread(self, values: Float[np.ndarray, "problem"]) -> Float[np.ndarray, "#place"]:
        """Each problem's value, at its places."""
        if len(values) > 1:
            values = np.repeat(values, np.diff([0, *self.firsts[1:], len(self.room)]))
        return values.astype(np.float32)


class Unsolved(NamedTuple):
    widths: Int[np.ndarray, "window"]
    starts: Int[np.ndarray, "window"]
    sizes: Float[np.ndarray, "window"]


class Forecaster:
    """The sizes of the terms, solved or forecast. It starts from those up to a site's reach."""

    def __init__(self, outlook: Outlook, terms: Terms) -> None:
        self._outlook, count = outlook, len(outlook.room)
        self._by_start = np.zeros((MOST_WIDTH + 2, count), np.float32)
        self._by_end = np.zeros((MOST_WIDTH + 2, count + MOST_WIDTH), np.float32)
        # The chance that a site jumps at all, which is what lets it matter to another.
        self._activity = np.zeros(count + MOST_WIDTH, np.float32)
        self._activity[:count] = np.where(outlook.mutated, 1, -np.expm1(-terms[1].max(0).clip(0)))
        self._ahead = sliding_window_view(self._activity, count)  # row k: of the site k further on
        events = np.maximum(outlook.events, outlook.cautious)
        self._shared = np.zeros(count + MOST_WIDTH, np.float32)
        self._distrust = outlook.distrust
        self._remembered = _REMEMBERED * self._distrust
        self._activity[:count] += _ROUGH_ACTIVITY * (self._distrust - 1) * (outlook.room > 0)
        self._shared[:count] = _BY_LEAVING * events + _BY_GAIN * outlook.gain
        distances = np.arange(2 * outlook.radius, 0, -1)
        self._nearness = np.where(distances > outlook.radius, _FAR, 1).astype(np.float32)
        for width in range(2, min(outlook.radius + 1, max(terms)) + 1):
            self._learn(width, _NEAR * self._ends(width), True, terms[width])
        self._first_activity = self._activity.copy()

    def unsolved(
        self, solved: Bool[np.ndarray, "width place"], terms: Terms, widest: int, negligible: float
    ) -> Unsolved:
        """The forecasts of all windows that are not solved, as far as they are not negligible."""
        outlook, reach = self._outlook, 2 * self._outlook.radius + 1
        self._activity[:] = self._first_activity
        factors, none = np.ones(len(outlook.firsts)), np.empty(0, int)
        smallest = outlook.spread(np.minimum(negligible / outlook.lengths, _SMALLEST))
        found = [Unsolved(none, none, np.empty(0, np.float32))]
        for width in range(outlook.radius + 2, widest + 1):
            forecast = self._forecast(width)
            if width > reach:
                forecast *= outlook.spread(factors)
            sizes = self._learn(width, forecast, solved[width], terms.get(width))
            starts = np.flatnonzero((forecast > smallest) & ~solved[width])
            found.append(Unsolved(np.full(len(starts), width), starts, forecast[starts]))
            if width > reach and width in terms:  # A problem's forecasts err alike at each width.
                real, expected = np.add.reduceat(
                    [sizes, forecast] * solved[width], outlook.firsts, 1
                )
                real -= _REMEMBERED * expected
                factors *= np.where(
                    expected > 0, (_MARGIN * real + _EVIDENCE) / (expected + _EVIDENCE), 1
                )
            if width >= reach:  # A chain of mutations can skip all but one of so many widths.
                latest = self._by_start[width - 2 * outlook.radius + 1 : width + 1].sum(0)
                factors *= np.add.reduceat(latest, outlook.firsts) > negligible
                if not factors.any():
                    break
        return Unsolved(*map(np.concatenate, zip(*found, strict=True)))

    def _ends(self, width: int) -> Float[np.ndarray, "place"]:
        return self._ahead[0] * self._ahead[width - 1] * (self._outlook.room >= width)

    def _forecast(self, width: int) -> Float[np.ndarray, "place"]:
        radius, count, ends = self._outlook.radius, len(self._outlook.room), self._ends(width)
        left, right = self._by_start[2:width], self._by_end[2:width, width - 1 : width - 1 + count]
        chains = np.einsum("ij,ij->j", left / (self._ahead[1 : width - 1] + 1e-9), right[::-1])
        near = self._nearness[max(len(self._nearness) - len(left), 0) :]
        reach = (
            ends * (near @ left[len(left) - len(near) :]) * (near @ right[len(left) - len(near) :])
        )
        forecast = _BY_CHAIN * chains * (ends > 0) + _BY_REACH * np.sqrt(reach)
        for shared in range(width - 1 - radius, radius + 1):
            forecast += ends * (
                _BY_SHARED * self._ahead[shared] + self._shared[shared : shared + count]
            )
        return np.minimum(forecast * self._distrust**_DISTRUST_POWER, _LARGEST_TERM)

    def _learn(
        self, width: int, forecast: np.ndarray, solved: Any, terms: np.ndarray | None
    ) -> np.ndarray:
        sizes, count = forecast, len(forecast)
        if terms is not None:
            found = np.fmin(np.abs(terms).max(0), _LARGEST_TERM).astype(np.float32) * (forecast > 0)
            assumed = self._outlook.cautious and width <= 2 * self._outlook.radius + 1
            sizes = np.where(solved, found + self._remembered * forecast, forecast)
            sizes = np.maximum(sizes, _ASSUMED * forecast) if assumed else sizes
            # A hidden jump that speeds a mutation is likelier than its own rates say.
            self._activity[:count] += found
            self._activity[width - 1 : width - 1 + count] += found
            np.minimum(self._activity, 1, out=self._activity)
        self._by_start[width] = self._by_end[width, width - 1 : width - 1 + count] = sizes
        return sizes
