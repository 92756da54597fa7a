"""log p(y | x, T) as a smooth function of T, from weighted particles.

A path's log density is m log T - T A plus a constant, for its jump count m and its mean leaving
rate A. Particles drawn at one time, the anchor, therefore serve nearby times. Several anchors share
each path by the balance heuristic of multiple importance sampling.

The error comes from the spread over families, the descendants of one first particle. It fails when
few families hold the weight, so their effective number is reported beside it.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

_BATCH_ENTRIES = 2**15  # times by particles; so few stay in the cache
_ENOUGH_POPULATIONS = 8  # for their spread to be a second opinion on the error


class Sample(NamedTuple):
    """One population, on the host and in float64."""

    time: float
    log_weights: Float[np.ndarray, "particle"]  # their exponentials have mean Z
    founders: Int[np.ndarray, "particle"]
    jumps: Int[np.ndarray, "particle"]
    leave: Float[np.ndarray, "particle"]
    resampling_noise: float
    least_variance: float  # of log Z over the temperatures, had the moves been perfect
    rounding: float  # of log Z
    least_ess: float
    truncation: float
    temperatures: Float[np.ndarray, "step"]
    ess: Float[np.ndarray, "step"]
    tried: Float[np.ndarray, "block"]  # moves at the last temperature that had any
    accepted: Float[np.ndarray, "block"]

    @property
    def log_likelihood(self) -> float:
        return float(log_sum_exp(self.log_weights) - np.log(len(self.log_weights)))


class Points(NamedTuple):
    """The curve at some times."""

    log_likelihood: Float[np.ndarray, "time"]
    standard_error: Float[np.ndarray, "time"]
    gradient: Float[np.ndarray, "time"]
    gradient_error: Float[np.ndarray, "time"]
    particles: Float[np.ndarray, "time"]  # effective number
    families: Float[np.ndarray, "time"]  # effective number
    dominance: Float[np.ndarray, "time"]  # the largest share that one family has of the variance


def log_sum_exp(values: np.ndarray, axis: int = -1) -> Any:
    top = np.max(values, axis, keepdims=True)
    top = np.where(np.isfinite(top), top, 0.0)
    with np.errstate(divide="ignore"):
        return np.log(np.exp(values - top).sum(axis)) + top.squeeze(axis)


def _sum_of_squares(rows: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", rows, rows)


class Curve:
    """Pools populations from any number of anchors."""

    def __init__(self, samples: Sequence[Sample]) -> None:
        self.samples = sorted(samples, key=lambda sample: sample.time)
        self._sizes = np.array([len(sample.jumps) for sample in self.samples])
        self._first_particle = np.cumsum(self._sizes) - self._sizes
        self.anchors, self._first_sample, self._anchor = np.unique(
            [sample.time for sample in self.samples], return_index=True, return_inverse=True
        )
        founders = self._joined("founders") + np.repeat(self._first_particle, self._sizes)
        # Systematic resampling leaves each family together.
        in_order = (founders[:-1] <= founders[1:]).all()
        order: Any = slice(None) if in_order else np.argsort(founders, kind="stable")
        self._first_member = np.flatnonzero(np.append(True, np.diff(founders[order]) > 0))
        self._jumps, self._leave = self._joined("jumps")[order], self._joined("leave")[order]
        self._counts = np.add.reduceat(self._sizes, self._first_sample)

        log_weights = self._joined("log_weights")[order]
        parts = np.split(log_weights, self._first_particle[self._first_sample[1:]])
        log_totals = np.array([log_sum_exp(part) for part in parts])
        scales = 2 * np.log(self._counts) - log_totals  # particles over Z
        densities = (
            self._log_density(anchor) + scale
            for anchor, scale in zip(self.anchors, scales, strict=True)
        )
        self._log_base = log_weights + np.repeat(scales - np.log(self._counts), self._counts)
        self._log_base -= functools.reduce(np.logaddexp, densities)

    def value(self, time: float) -> tuple[float, float, float]:
        """log p, and its first two derivatives in log T."""
        log_weights = self._log_base + self._log_density(time)
        value = log_sum_exp(log_weights)
        weights, scores = np.exp(log_weights - value), self._jumps - time * self._leave
        slope = np.sum(weights * scores)
        return value, slope, np.sum(weights * ((scores - slope) ** 2 - time * self._leave))

    def at(self, times: Any) -> Points:
        """Values and gradients with their errors."""
        times = np.atleast_1d(times)
        pieces = min(len(times), -(-len(times) * len(self._jumps) // _BATCH_ENTRIES))
        found = [self._at(piece[:, None]) for piece in np.array_split(times, pieces)]
        return Points(*map(np.concatenate, zip(*found, strict=True)))

    def _at(self, times: Float[np.ndarray, "time 1"]) -> Points:
        weights = self._log_base + self._log_density(times)
        top = weights.max(1)
        weights -= top[:, None]
        np.exp(weights, out=weights)
        total = weights.sum(1)
        weights /= total[:, None]
        scores = weights * (self._jumps / times - self._leave)
        gradient = scores.sum(1)
        scores -= weights * gradient[:, None]

        shares = np.add.reduceat(weights, self._first_particle, axis=1)
        families = self._by_family(weights)
        spread, squares = self._spread(families)
        noise = shares**2 @ self._column("resampling_noise")
        # What is subtracted is itself uncertain, and the error must not fall below that.
        uncertain = noise * np.sqrt(2 * _sum_of_squares(squares)) / np.maximum(spread, 1e-300)
        floors = (uncertain, shares**2 @ self._column("least_variance"), self._between(shares))
        variance = np.max([spread - noise, *floors], axis=0)
        rounding = self._column("rounding").max()
        return Points(
            log_likelihood=top + np.log(total),
            standard_error=np.sqrt(variance + rounding**2),
            gradient=gradient,
            gradient_error=np.sqrt(self._spread(self._by_family(scores))[0]),
            particles=1 / _sum_of_squares(weights),
            families=1 / _sum_of_squares(families),
            dominance=squares.max(1) / np.maximum(spread, 1e-300),
        )

    def _spread(self, families: Float[np.ndarray, "time family"]) -> tuple[np.ndarray, np.ndarray]:
        """The squared deviations of the families from their anchor's mean, summed and singly."""
        starts = np.searchsorted(self._first_member, self._first_particle[self._first_sample])
        means = np.add.reduceat(families, starts, axis=1) / self._counts
        living = np.diff(starts, append=families.shape[1])
        squares = (families - np.repeat(means, living, axis=1)) ** 2
        return squares.sum(1) + means**2 @ (self._counts - living), squares

    def _between(self, shares: Float[np.ndarray, "time population"]) -> np.ndarray:
        """The variance that the scatter of whole populations implies."""
        populations = np.bincount(self._anchor)[self._anchor]
        totals = np.add.reduceat(shares, self._first_sample, axis=1) / self._counts
        squares = (shares - totals[:, self._anchor] * self._sizes) ** 2
        return squares @ (populations >= _ENOUGH_POPULATIONS)

    def _by_family(self, values: np.ndarray) -> np.ndarray:
        if len(self._first_member) == values.shape[1]:
            return values
        return np.add.reduceat(values, self._first_member, axis=1)

    def _log_density(self, time: Any) -> np.ndarray:
        return self._jumps * np.log(time) - time * self._leave

    def _joined(self, field: str) -> np.ndarray:
        return np.concatenate([getattr(sample, field) for sample in self.samples])

    def _column(self, field: str) -> np.ndarray:
        return np.array([getattr(sample, field) for sample in self.samples])
