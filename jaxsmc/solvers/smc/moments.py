"""A population reduced to a few sums where it ran, and the estimate that many such sums give.

The error comes from the spread over families, the descendants of one first particle. It fails when
few families hold the weight, so their effective number is reported beside it.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsmc.solvers.smc.kernel.population import Run

_ENOUGH_POPULATIONS = 8  # for their spread to be a second opinion on the error
_TINY = 1e-300
_NUM_BINS, _LIGHTEST = 32, 1e-6  # of the weights' histogram; lighter ones join the first bin


class Moments(NamedTuple):
    """At each node, of weights scaled to a total of 1. A score is a derivative in log T."""

    log_total: Float[np.ndarray, "node"]  # before the scaling
    weight_squares: Float[np.ndarray, "node"]
    # Of the families' deviations from an equal share: squares, fourth powers, and the largest.
    family_squares: Float[np.ndarray, "node"]
    family_fourths: Float[np.ndarray, "node"]
    family_largest: Float[np.ndarray, "node"]
    score: Float[np.ndarray, "node"]  # the weighted mean
    # Of the families' weighted deviations from that: squares, and products with their weights.
    score_squares: Float[np.ndarray, "node"]
    score_products: Float[np.ndarray, "node"]


class Sample(NamedTuple):
    """All that is kept of one population, in float64."""

    size: int
    nodes: Float[np.ndarray, "node"]  # log(T / the time of the run), rising; one of them is 0
    moments: Moments
    jumps: float  # the weighted mean
    log_weight_variance: float
    resampling_noise: float
    least_variance: float  # of log Z over the temperatures, had the moves been perfect
    rounding: float  # of log Z
    least_ess: float
    truncation: float
    temperatures: Float[np.ndarray, "step"]
    ess: Float[np.ndarray, "step"]
    tried: Float[np.ndarray, "block"]  # moves at the last temperature that had any
    accepted: Float[np.ndarray, "block"]
    weight_histogram: Float[np.ndarray, "3 bin"] | None = None  # as in ``Estimate``
    kept: Any = None  # whatever else the engine brings home, such as some paths

    @property
    def centre(self) -> int:
        """The node at the time of the run."""
        return int(np.searchsorted(self.nodes, 0))

    @property
    def log_likelihood(self) -> float:
        return float(self.moments.log_total[self.centre] - np.log(self.size))


class Pooled(NamedTuple):
    """The estimate at each node."""

    log_likelihood: Float[np.ndarray, "node"]
    standard_error: Float[np.ndarray, "node"]
    slope: Float[np.ndarray, "node"]  # in log T
    slope_error: Float[np.ndarray, "node"]
    particles: Float[np.ndarray, "node"]  # effective number
    families: Float[np.ndarray, "node"]  # effective number
    dominance: Float[np.ndarray, "node"]  # the largest share that one family has of the variance


def reduce_run(run: Run, time: float, nodes: np.ndarray, num_blocks: int) -> Sample:
    """Reweigh a run to the nodes, and sum. A path's log density is m log T - T A plus a constant,
    for its jump count m and its mean leaving rate A."""
    history, size = run.history, len(run.jumps)
    terms = np.append(run.offsets.astype(float), -time * float(run.leave_in_x))
    log_weights = np.asarray(run.weights.log_weights, float)
    leave = time * (run.leave.astype(float) + float(run.leave_in_x))
    growth = np.expm1(nodes)[:, None] * leave
    moments = _moments(
        log_weights + terms.sum() + nodes[:, None] * run.jumps - growth,
        run.jumps - leave - growth,
        np.asarray(run.weights.founders),
    )
    possible = log_weights[np.isfinite(log_weights)]
    steps = slice(int(history.temperatures[0] == 0), int(history.num_steps))
    return Sample(
        size=size,
        nodes=nodes,
        moments=moments,
        jumps=float(normalised(log_weights)[0] @ run.jumps),
        log_weight_variance=float(possible.var()) if len(possible) else 0.0,
        resampling_noise=float(run.weights.resampling_noise),
        least_variance=float(np.sum(1 / np.maximum(history.ess[1 : steps.stop], 1e-9) - 1)) / size,
        rounding=float(np.finfo(run.offsets.dtype).eps * (np.abs(terms).sum() + 1)),
        least_ess=float(run.weights.least_ess),
        truncation=float(run.truncation),
        temperatures=np.array(history.temperatures[steps], float),
        ess=np.array(history.ess[steps], float),
        tried=np.array(history.moves.tried[:num_blocks], float),
        accepted=np.array(history.moves.accepted[:num_blocks], float),
        weight_histogram=_histogram(log_weights),
    )


def _histogram(log_weights: Float[np.ndarray, "particle"]) -> Float[np.ndarray, "3 bin"]:
    weights = np.nan_to_num(normalised(log_weights)[0])
    logs = np.log(np.maximum(weights * len(weights), _LIGHTEST))
    width = max(np.ptp(logs), 0.01) / (_NUM_BINS - 1)
    bins = np.rint((logs - logs.min()) / width).astype(int)
    shares = np.bincount(bins, None, _NUM_BINS) / len(bins), np.bincount(bins, weights, _NUM_BINS)
    return np.array([logs.min() + width * np.arange(_NUM_BINS), *shares])


def normalised(log_weights: Any, axis: int = -1) -> tuple[np.ndarray, np.ndarray]:
    """Weights that sum to 1, or are all 0, and the log of their total."""
    log_weights = np.asarray(log_weights, float)
    top = np.max(log_weights, axis, keepdims=True)
    with np.errstate(divide="ignore", invalid="ignore"):
        weights = np.exp(log_weights - np.where(top == -np.inf, 0.0, top))
        total = weights.sum(axis, keepdims=True)
        return weights / np.maximum(total, 1), (top + np.log(total)).squeeze(axis)


def _moments(
    log_weights: Float[np.ndarray, "node particle"],
    scores: Float[np.ndarray, "node particle"],
    founders: Int[np.ndarray, "particle"],
) -> Moments:
    weights, log_total = normalised(log_weights)
    score = np.vecdot(weights, scores)
    by_family = np.stack([weights, weights * (scores - score[:, None])])
    if (np.diff(founders) < 0).any():  # Systematic resampling leaves each family together.
        order = np.argsort(founders, kind="stable")
        founders, by_family = founders[order], by_family[..., order]
    size, firsts = len(founders), np.flatnonzero(np.diff(founders, prepend=-1))
    families, scores = np.add.reduceat(by_family, firsts, -1) if len(firsts) < size else by_family
    squares = (families - 1 / size) ** 2
    return Moments(
        log_total=log_total,
        weight_squares=np.vecdot(weights, weights),
        family_squares=squares.sum(1) + (size - len(firsts)) / size**2,
        family_fourths=np.vecdot(squares, squares),
        family_largest=families.max(1) - 1 / size,
        score=score,
        score_squares=np.vecdot(scores, scores),
        score_products=np.vecdot(scores, families),
    )


def pool(samples: Sequence[Sample], unseen: float = 0.0) -> Pooled:
    """Pool populations with the same nodes.

    A kind of path that is rarer than ``unseen`` in N may be missing without a trace, so the errors
    hold that share too, with the truncation and the rounding.
    """
    moments = Moments(*np.stack([sample.moments for sample in samples], axis=1))
    sizes, noise, least_variance, rounding, truncation = np.array(
        [(s.size, s.resampling_noise, s.least_variance, s.rounding, s.truncation) for s in samples]
    ).T[..., None]
    shares, log_total = normalised(moments.log_total, axis=0)
    surplus, squares = shares - sizes / sizes.sum(), shares**2

    spread = np.sum(squares * moments.family_squares + surplus**2 / sizes, axis=0) + _TINY
    noise = np.sum(squares * noise, axis=0)
    floors = (
        # What is subtracted is itself uncertain, and the error must not fall below that.
        noise * np.sqrt(2 * np.sum(squares**2 * moments.family_fourths, axis=0)) / spread,
        np.sum(squares * least_variance, axis=0),
        np.sum(surplus**2, axis=0) * (len(samples) >= _ENOUGH_POPULATIONS),
    )
    variance = np.max([spread - noise, *floors], axis=0)

    slope = np.sum(shares * moments.score, axis=0)
    offset, family_squares = moments.score - slope, moments.family_squares + 1 / sizes
    scatter = moments.score_squares + offset * (
        2 * moments.score_products + offset * family_squares
    )
    missing = np.sum(squares * moments.weight_squares, axis=0) + _TINY
    fixed = rounding.max() ** 2 + truncation.mean() ** 2
    return Pooled(
        log_likelihood=log_total - np.log(sizes.sum()),
        standard_error=np.sqrt(variance + (unseen * missing) ** 2 + fixed),
        slope=slope,
        slope_error=np.sqrt(np.abs(np.sum(squares * scatter, axis=0)) + (unseen * missing) ** 2),
        particles=1 / missing,
        families=1 / (spread + 1 / sizes.sum()),
        dominance=np.max(shares * moments.family_largest + surplus / sizes, axis=0) ** 2 / spread,
    )
