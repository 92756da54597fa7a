"""Adds a pair's windows up to log p as a smooth function of T, with its error.

A ``Curve`` takes the log of a polynomial for each of its windows at every time. A search over the
curves of a table would spend most of its time on that, so ``Interpolants`` stand in for them.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.polynomial import chebyshev

from jaxsmc.solvers.interface import Points
from jaxsmc.solvers.windows.error_model import GROWTH_POWER
from jaxsmc.solvers.windows.pairs.terms import CountedWindows, PairExpansion
from jaxsmc.solvers.windows.series import limits_of

SKETCH_BEYOND = 1.35  # times a curve's longest time, its series are still good for a sketch
_ENTRIES_AT_ONCE = 2**20  # times by windows, which bounds the memory of a long scan
# An allowance for the arithmetic's error.
_EPSILONS_AN_EVENT = 4  # of rounding, for each event of the uniformized chain
_LOST_SHARE = 1 / 8  # of the truncation, which is about what a series really leaves out
# Row n holds each order to the power n, for the n-th derivative in log T of the longest series.
_ORDER_POWERS = np.arange(2048.0) ** np.arange(3)[:, None]

# The interpolants are Chebyshev series in log T, over the times of nearly every interval.
_SHORTEST_SHARE = 1 / 16  # of the curve's longest time
_HALF_WIDTH = math.log(SKETCH_BEYOND / _SHORTEST_SHARE) / 2
_NODES = chebyshev.chebpts1(20)
_NODE_SHARES = _SHORTEST_SHARE * np.exp(_HALF_WIDTH * (_NODES + 1))
_FROM_NODES = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
_DIFFERENTIATION = np.pad(chebyshev.chebder(np.eye(len(_NODES))), ((0, 1), (0, 0))) / _HALF_WIDTH
_MOST_LAST_TERMS = 1e-7  # nats in the last two terms; with more, the curve itself is read


class CurveError(NamedTuple):
    """The parts of the error of a curve, or of an array of them.

    Rounding grows with the events and the mutations in a window. It adds up linearly within a
    pattern, and in quadrature between patterns. Truncation errors are added linearly.
    """

    unsolved: Any  # from the terms that are left out
    rounding: Any
    rounding_rate: Any  # its growth with T
    truncation_rate: Any
    most_truncation: Any

    def at(self, times: Any) -> Any:
        truncation = np.minimum(times * self.truncation_rate, self.most_truncation)
        return np.hypot(self.unsolved, self.rounding + times * self.rounding_rate + truncation)

    def points(self, times: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> Points:
        """From log p and its slope in log T."""
        errors = self.at(times)
        return Points(
            log_likelihood=values,
            standard_error=errors,
            gradient=slopes / times,
            gradient_error=GROWTH_POWER * errors / times,
        )


class Curve:
    """One pair's log p up to its request's time: a weighted sum of the logs of polynomials."""

    def __init__(
        self,
        expansion: PairExpansion,
        number: int,
        windows: CountedWindows,
        *,
        runs: float,
        mutations: int,
    ) -> None:
        """For a pair of the expansion. ``runs`` is the total of its terms that are too wide."""
        if len(windows.patterns) > len(expansion.polynomials.events):  # Then many must repeat.
            windows = windows.merged()
        polynomials = expansion.polynomials.take(windows.patterns)
        self.request = request = expansion.requests[number]
        self._coefficients = polynomials.coefficients.T
        self._weights = weights = windows.weights.astype(float)
        self._offset = polynomials.offset @ weights + runs
        events = polynomials.events * weights
        self._events = events.sum()

        count = np.abs(weights).sum()
        epsilon = _EPSILONS_AN_EVENT * limits_of(expansion.solver.rates.table.dtype).epsilon
        lost = _LOST_SHARE * request.truncation
        self.error = CurveError(
            # It is rounded, as other pairs in the pool can move its last bits.
            unsolved=float(f"{expansion.errors[number]:.3g}"),
            rounding=epsilon * math.sqrt(weights @ weights * 2 * mutations / count),
            rounding_rate=epsilon * math.sqrt(events @ events) / request.time,
            truncation_rate=lost * np.abs(events).sum() / request.time,
            most_truncation=lost * count,
        )

    def value_and_derivatives(
        self, times: Float[np.ndarray, "time"], derivatives: int
    ) -> Float[np.ndarray, "1+derivative time"]:
        """log p and up to two derivatives in log T. They are not finite if a series failed."""
        if len(times) > 1 and len(times) * len(self._weights) > _ENTRIES_AT_ONCE:
            return np.hstack(
                [self.value_and_derivatives(half, derivatives) for half in np.array_split(times, 2)]
            )
        shares, order_powers = (
            times / self.request.time,
            _ORDER_POWERS[:, : len(self._coefficients)],
        )
        with np.errstate(all="ignore"):  # A long series may also overflow just beyond its time.
            powers = shares[:, None] ** order_powers[1]
            # The derivatives of a polynomial's log are the mean and the variance of its orders.
            sums = (order_powers[: derivatives + 1, None] * powers) @ self._coefficients
            if derivatives:
                sums[1:] /= sums[0]
            if derivatives == 2:
                sums[2] -= sums[1] * sums[1]
            np.log(sums[0], out=sums[0])
            found = sums @ self._weights - shares * self._events
        found[0] += self._offset
        return found


def curves_of(expansion: PairExpansion) -> list[Curve]:
    """A curve for each pair."""
    layout, count = expansion.layout, len(expansion.errors)
    windows = CountedWindows(*map(np.concatenate, zip(*expansion.counted.values(), strict=True)))
    runs = np.bincount(layout.pairs[expansion.runs.starts], expansion.runs.values, count).tolist()
    mutations = np.bincount(layout.pairs[layout.mutated], minlength=count).tolist()
    return [
        Curve(expansion, number, own, runs=runs[number], mutations=mutations[number])
        for number, own in enumerate(windows.split_by_pair(layout))
    ]


class Interpolants:
    """Many curves, as arrays. Where an interpolant does not hold, its curve is read instead."""

    def __init__(self, count: int) -> None:
        self._curves: dict[int, Curve] = {}
        self._series = np.zeros((3, count, len(_NODES)))  # of log p and its two derivatives
        self._exact_enough = np.zeros(count, bool)
        self._errors = np.zeros((count, len(CurveError._fields)))
        self.longest = np.zeros(count)

    def update(self, curves: dict[int, Curve]) -> None:
        """Take in those of these curves that are new."""
        new = {at: curve for at, curve in curves.items() if self._curves.get(at) is not curve}
        if not new:
            return
        self._curves |= new
        numbers = list(new)
        self.longest[numbers] = [curve.request.time for curve in new.values()]
        self._errors[numbers] = [curve.error for curve in new.values()]
        values = np.vstack(
            [one.value_and_derivatives(one.request.time * _NODE_SHARES, 0) for one in new.values()]
        )
        with np.errstate(invalid="ignore"):
            # Unlike a matrix product, this rounds each row in the same way in a batch of any size.
            series = np.einsum("cn,tn->ct", values, _FROM_NODES)
            self._exact_enough[numbers] = np.abs(series[:, -2:]).sum(1) < _MOST_LAST_TERMS
            self._series[0, numbers] = series
            for derivative in (1, 2):
                series = np.einsum("cn,tn->ct", series, _DIFFERENTIATION)
                self._series[derivative, numbers] = series

    def errors(self, numbers: Int[np.ndarray, "curve"]) -> CurveError:
        """As columns, with a row for each of these curves."""
        return CurveError(*self._errors[numbers].T[..., None])

    def value_and_derivatives(
        self,
        numbers: Int[np.ndarray, "curve"],
        times: Float[np.ndarray, "curve time"],
        derivatives: int,
    ) -> Float[np.ndarray, "1+derivative curve time"]:
        """As ``Curve`` gives them."""
        places = np.log(times / (_SHORTEST_SHARE * self.longest[numbers, None])) / _HALF_WIDTH - 1
        terms = np.cos(np.arccos(places.clip(-1, 1))[..., None] * np.arange(len(_NODES)))
        found = np.einsum("dcn,ctn->dct", self._series[: derivatives + 1, numbers], terms)
        holds = self._exact_enough[numbers] & (abs(places) <= 1).all(1)
        for at in np.flatnonzero(~holds).tolist():
            found[:, at] = self._curves[numbers[at]].value_and_derivatives(times[at], derivatives)
        return found
