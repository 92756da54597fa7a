"""Reduces each population to a few sums, and pools many such sums into an estimate with its error.

The estimate of Z is the paper's product estimator (section 2.3), averaged over the populations. Its
error comes from the spread over families, each the descendants of one first draw. That fails when
few families hold the weight, so their effective number is reported beside it.

The sums are taken at several times near the reference time, the knots, to which the particles are
reweighted. ``pairs.curve`` interpolates between them.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsmc.solvers.numerics import Data
from jaxsmc.solvers.smc.kernel.population import PopulationRun

_ENOUGH_POPULATIONS = 8  # for their spread to be a second opinion on the error
# Of the variance, by its forecast. Under dense 5-mers the true one is typically three times that
# which a run shows, and a forecast can be far too large.
_MOST_INFLATION = 3.0
_TINY = 1e-300  # keeps a divisor positive
_LEAST_ESS = 1e-9  # the same, for a step at which every particle died
# The histogram of the weights, which is only plotted.
_NUM_BINS = 32
_LIGHTEST = 1e-6  # over the mean weight; lighter ones join the first bin
_LEAST_RANGE = 0.01  # nats, so that equal weights still have bins of some width


class Moments(NamedTuple):
    """Sums at each knot, of weights scaled to a total of 1. A score is a derivative in log T."""

    log_total: Float[np.ndarray, "knot"]  # before the scaling
    weight_squares: Float[np.ndarray, "knot"]
    # Of the families' deviations from an equal share: squares, fourth powers, and the largest.
    family_squares: Float[np.ndarray, "knot"]
    family_fourths: Float[np.ndarray, "knot"]
    family_largest: Float[np.ndarray, "knot"]
    score: Float[np.ndarray, "knot"]  # the weighted mean
    # Of the families' weighted deviations from that: squares, and products with their weights.
    score_squares: Float[np.ndarray, "knot"]
    score_products: Float[np.ndarray, "knot"]


class BranchSlopes(NamedTuple):
    """The same for a tree, whose scores are the derivatives in the branch lengths."""

    score: Float[Data, "node"]  # the weighted mean
    score_squares: Float[Data, "node"]
    score_products: Float[Data, "node"]
    weight_squares: Float[Data, "node"]  # of the families; the same for all nodes
    leaving: Float[Data, "node"]  # the sequence's mean leaving rate


class PopulationSummary(NamedTuple):
    """All that is kept of one population, in float64."""

    size: int
    knots: Float[np.ndarray, "knot"]  # log(T / reference time), rising; one of them is 0
    moments: Moments
    jumps: float  # the weighted mean
    log_weight_variance: float
    resampling_noise: float  # as in ``Weights``
    least_variance: float  # of log Z over the temperatures, had the moves been perfect
    rounding: float  # of log Z
    least_ess: float
    truncation: float
    temperatures: Float[np.ndarray, "step"]
    ess: Float[np.ndarray, "step"]
    tried: Float[np.ndarray, "block"]  # moves at the last temperature that had any
    accepted: Float[np.ndarray, "block"]
    weight_histogram: Float[np.ndarray, "3 bin"] | None = None  # as in ``Estimate``
    slopes: BranchSlopes | None = None  # on a tree, unless every particle died
    kept: Any = None  # what the engine's ``keep`` made of the paths

    @property
    def centre(self) -> int:
        """The index of the knot at the reference time."""
        return int(np.searchsorted(self.knots, 0))

    @property
    def log_likelihood(self) -> float:
        return float(self.moments.log_total[self.centre] - np.log(self.size))


class PooledEstimate(NamedTuple):
    """The estimate at each knot."""

    log_likelihood: Float[np.ndarray, "knot"]
    standard_error: Float[np.ndarray, "knot"]
    slope: Float[np.ndarray, "knot"]  # in log T
    slope_error: Float[np.ndarray, "knot"]
    particles: Float[np.ndarray, "knot"]  # effective number
    families: Float[np.ndarray, "knot"]  # effective number
    dominance: Float[np.ndarray, "knot"]  # the largest share that one family has of the variance


def reduce_run(
    run: PopulationRun, time: float, knots: np.ndarray, num_blocks: int
) -> PopulationSummary:
    """Reweight a run to each knot, and take the sums there.

    A path's log density is m log T - T A plus a constant, for its jump count m and its mean leaving
    rate A.
    """
    history = run.history
    size = len(run.jumps)
    terms = np.append(run.offsets.astype(float), -time * float(run.leave_in_x))
    log_weights = np.asarray(run.weights.log_weights, float)
    leave = time * (run.leave.astype(float) + float(run.leave_in_x))
    growth = np.expm1(knots)[:, None] * leave
    moments = _moments(
        log_weights + terms.sum() + knots[:, None] * run.jumps - growth,
        run.jumps - leave - growth,
        np.asarray(run.weights.eves),
    )
    possible = log_weights[np.isfinite(log_weights)]
    steps = slice(int(history.temperatures[0] == 0), int(history.num_steps))
    step_variances = 1 / np.maximum(history.ess[1 : steps.stop], _LEAST_ESS) - 1
    return PopulationSummary(
        size=size,
        knots=knots,
        moments=moments,
        jumps=float(normalised(log_weights)[0] @ run.jumps),
        log_weight_variance=float(possible.var()) if len(possible) else 0.0,
        resampling_noise=float(run.weights.resampling_noise),
        least_variance=float(np.sum(step_variances)) / size,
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
    width = max(np.ptp(logs), _LEAST_RANGE) / (_NUM_BINS - 1)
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
    log_weights: Float[np.ndarray, "knot particle"],
    scores: Float[np.ndarray, "knot particle"],
    eves: Int[np.ndarray, "particle"],
) -> Moments:
    weights, log_total = normalised(log_weights)
    score = np.vecdot(weights, scores)
    by_family = np.stack([weights, weights * (scores - score[:, None])])
    if (np.diff(eves) < 0).any():  # Systematic resampling leaves each family together.
        order = np.argsort(eves, kind="stable")
        eves, by_family = eves[order], by_family[..., order]
    size = len(eves)
    firsts = np.flatnonzero(np.diff(eves, prepend=-1))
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


def population_shares(summaries: Sequence[PopulationSummary]) -> Float[np.ndarray, "population"]:
    """Each population's share of the total weight, at the reference time."""
    return normalised([summary.moments.log_total[summary.centre] for summary in summaries])[0]


def scatter_about(
    pooled_score: np.ndarray, sums: Moments | BranchSlopes, weight_squares: Any
) -> Float[np.ndarray, "population ..."]:
    """Each population's ``score_squares``, taken about the pooled score in place of its own."""
    offset = sums.score - pooled_score
    return sums.score_squares + offset * (2 * sums.score_products + offset * weight_squares)


def pool(
    summaries: Sequence[PopulationSummary], unseen: float = 0.0, forecast: float = 0.0
) -> PooledEstimate:
    """Pool populations that have the same knots.

    Paths rarer than ``unseen`` in N effective particles may be missing without a trace. The errors
    hold that share too, with the truncation and the rounding. Most runs also lack the rare, heavy
    paths that make most of the variance, so the errors are raised towards a ``forecast`` of the
    variance of one log weight.
    """
    moments = Moments(*np.stack([summary.moments for summary in summaries], axis=1))
    sizes, noise, least_variance, rounding, truncation = np.array(
        [
            (s.size, s.resampling_noise, s.least_variance, s.rounding, s.truncation)
            for s in summaries
        ]
    ).T[..., None]
    shares, log_total = normalised(moments.log_total, axis=0)
    surplus = shares - sizes / sizes.sum()  # of each population's weight, over its particles' share
    squares = shares**2

    spread = np.sum(squares * moments.family_squares + surplus**2 / sizes, axis=0) + _TINY
    noise = np.sum(squares * noise, axis=0)
    # The noise that is subtracted is itself uncertain, and the error must not fall below that.
    uncertainty = noise * np.sqrt(2 * np.sum(squares**2 * moments.family_fourths, axis=0)) / spread
    variances = [spread - noise, uncertainty, np.sum(squares * least_variance, axis=0)]
    if len(summaries) >= _ENOUGH_POPULATIONS:
        variances.append(np.sum(surplus**2, axis=0))
    variance = np.max(variances, axis=0)
    inflation = np.clip(forecast / (sizes.sum() * variance + _TINY), 1, _MOST_INFLATION)

    slope = np.sum(shares * moments.score, axis=0)
    scatter = scatter_about(slope, moments, moments.family_squares + 1 / sizes)
    slope_variance = np.abs(np.sum(squares * scatter, axis=0))
    missing = np.sum(squares * moments.weight_squares, axis=0) + _TINY
    fixed = rounding.max() ** 2 + truncation.mean() ** 2
    return PooledEstimate(
        log_likelihood=log_total - np.log(sizes.sum()),
        standard_error=np.sqrt(inflation * variance + (unseen * missing) ** 2 + fixed),
        slope=slope,
        slope_error=np.sqrt(inflation * slope_variance + (unseen * missing) ** 2),
        particles=1 / missing,
        families=1 / (spread + 1 / sizes.sum()),
        dominance=np.max(shares * moments.family_largest + surplus / sizes, axis=0) ** 2 / spread,
    )
