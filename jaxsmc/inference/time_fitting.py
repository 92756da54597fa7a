"""The divergence time of one pair: its maximum likelihood, profile interval and posterior."""

import dataclasses
import math
from collections.abc import Callable
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsmc.errors import InputError
from jaxsmc.inference.checks import Options, check_positive, host_random, report
from jaxsmc.inference.problems import prepare
from jaxsmc.models.base import Model
from jaxsmc.paths.pair import Columns
from jaxsmc.solvers.smc.evidence import REACH, Evidence, Unreachable
from jaxsmc.solvers.smc.planning.plan import Problem

_SATURATION = 3.0  # substitutions at a typical site
_POSTERIOR_DROP = 10.0  # nats below the mode, beyond which the posterior is ignored
_GRID_STEP = 1.25
LogPrior = Callable[[np.ndarray], Any]


class Posterior(NamedTuple):
    """The density of T on a grid, its mean, and its equal-tailed credible interval."""

    times: Float[np.ndarray, "time"]
    density: Float[np.ndarray, "time"]
    mean: float
    interval: tuple[float, float]


@dataclasses.dataclass(frozen=True)
class TimeFit:
    """A fitted divergence time.

    Attributes
    ----------
    time, interval
        The maximum-likelihood T, and its profile interval. An unchanged pair has 0 with an upper
        limit. A ``saturated`` pair has no upper limit, and its time is inf if the likelihood still
        rises at ``max_time``.
    time_error, interval_error
        Their Monte Carlo errors, which more particles would shrink.
    log_likelihood, standard_error
        At the fitted time, or at ``max_time`` if that is inf.
    posterior
        With a prior: ``times``, ``density``, ``mean`` and ``interval``.
    """

    time: float
    interval: tuple[float, float]
    time_error: float
    interval_error: tuple[float, float]
    log_likelihood: float
    standard_error: float
    saturated: bool
    posterior: Posterior | None = dataclasses.field(repr=False)
    num_particles: int
    columns: Columns
    status: str


def fit_time(
    key: Any,
    model: Model,
    x: Any,
    y: Any,
    *,
    level: float = 0.95,
    max_time: float | None = None,
    log_prior: LogPrior | None = None,
    **options: Any,
) -> TimeFit:
    """Find the T that maximises p(y | x, T), and the times that the pair cannot rule out.

    The interval holds every T whose log likelihood is within half the chi-square quantile of
    ``level``, 1.92 at 95%, of the maximum.

    Parameters
    ----------
    key, model, x, y
        As for ``estimate``.
    level
        Of the profile interval and the credible interval.
    max_time
        The search stops here; by default at 3 substitutions for the median site of x.
    log_prior
        Maps an array of times to their log prior density, up to a constant.
    **options
        Those of ``estimate``.

    Examples
    --------
    >>> import jax, jaxsmc
    >>> fit = jaxsmc.fit_time(jax.random.key(0), jaxsmc.models.cpg(10), "ACAT" * 25, "ACAT" * 25)
    >>> fit.time, round(fit.interval[1], 2)
    (0.0, 0.02)
    """
    chosen, random, problem = Options(**options), host_random(key), prepare(model, x, y)
    if not check_positive("level", level) < 1:
        raise InputError(f"level is {level}; give a probability below 1, such as 0.95.")
    drop = NormalDist().inv_cdf((1 + level) / 2) ** 2 / 2
    guess, limit = first_guess(problem)
    limit = limit if max_time is None else check_positive("max_time", max_time)
    mutations = max(int(problem.pair.mutated.sum()), 1)
    # One anchor a little above the guess usually serves the whole interval.
    anchor = min(guess * max(1, (1 + 2 / math.sqrt(mutations) + 1.4 / mutations) / 1.7), limit)
    try:
        evidence = Evidence(random, problem, min(1.3 * anchor, limit), chosen)
        evidence.add_anchor(anchor)
    except Unreachable:
        raise InputError(
            "The model cannot turn x into y at any time; check its zero rates."
        ) from None

    marks = _profile(evidence, drop, limit)
    spent, inner = evidence.num_particles, np.clip(marks[marks > 0], None, limit)
    problems = _refine(evidence, inner)
    if evidence.num_particles > spent:
        marks = _profile(evidence, drop, limit)
    low, best, high = marks.tolist()
    if high == math.inf:
        problems.insert(
            0,
            f"saturated: times up to {limit:.3g} fit nearly as well or better, so T has only a "
            "lower limit.",
        )
    posterior = None
    if log_prior is not None:
        posterior = _posterior(evidence, log_prior, level, limit, problems)

    value, value_error, errors = _errors(evidence, marks, limit)
    return TimeFit(
        time=best,
        interval=(low, high),
        time_error=errors[1],
        interval_error=(errors[0], errors[2]),
        log_likelihood=value,
        standard_error=value_error,
        saturated=high == math.inf,
        posterior=posterior,
        num_particles=evidence.num_particles,
        columns=problem.pair.columns,
        status=report(problems),
    )


def first_guess(problem: Problem) -> tuple[float, float]:
    """A time from the share of changed sites with the context frozen, and that of saturation."""
    pair = problem.pair
    leave = problem.survey.leave[: len(pair.start)][~pair.allowed.all(1)].astype(float)
    if not leave.any():
        raise InputError("No site that can change is known in both x and y, so T has no estimate.")
    limit = _SATURATION / float(np.median(leave[leave > 0]))
    changed = max(int(pair.mutated.sum()), 1)
    correction = min(changed / len(leave) / (1 - 1 / pair.allowed.shape[1]), 0.9)
    return min(changed / leave.sum() * -math.log1p(-correction) / correction, limit), limit


def _refine(evidence: Evidence, times: np.ndarray) -> list[str]:
    found = evidence.problems(times, evidence.refine(times))
    return [problem for problems in found for problem in problems]


def _explore(
    evidence: Evidence, objective: Callable[[Any, Any], Any], drop: float, limit: float
) -> tuple[np.ndarray, np.ndarray]:
    """Trusted times that span all within ``drop`` of the objective's best, and its values."""
    shortest = 1e-6 * min(evidence.samples)
    at_zero = -np.inf if evidence.problem.pair.mutated.any() else objective(*np.zeros((2, 1)))[0]
    low = min(evidence.samples) / REACH
    while True:
        anchors = evidence.curve.anchors
        low, high = min(low, anchors[0] / REACH), min(anchors[-1] * REACH, limit)
        count = math.ceil(math.log(high / low, _GRID_STEP)) + 1
        times = np.union1d(np.geomspace(low * 1.001, high, count), anchors)
        points = evidence.curve.at(times)
        trusted = evidence.covers(times, points)
        values = np.where(trusted, objective(times, points.log_likelihood), -np.inf)
        floor = max(values.max(), at_zero) - drop
        high_enough = np.flatnonzero(values >= floor)
        if len(high_enough):
            first, last = max(high_enough[0] - 1, 0), min(high_enough[-1] + 1, len(times) - 1)
        else:  # The maximum is at 0, and the fall lies before the grid.
            first = last = 0
        missing = first + np.flatnonzero(~trusted[first : last + 1])
        if len(missing):
            evidence.add_anchor(float(times[missing[len(missing) // 2]]))
        elif values[last] >= floor and high < limit:
            evidence.add_anchor(min(high * 1.2, limit))
        elif (values[first] >= floor) != (at_zero >= floor) and low > shortest:
            low /= 8
        else:
            return times[first : last + 1], values[first : last + 1]


def _profile(evidence: Evidence, drop: float, limit: float) -> np.ndarray:
    """The lower end, the maximum and the upper end."""
    times, values = _explore(evidence, lambda times, values: values, drop, limit)
    curve = evidence.curve
    if not evidence.problem.pair.mutated.any():
        low = best = top = 0.0
    else:
        peak = int(values.argmax())
        around = times[max(peak - 1, 0)], times[min(peak + 1, len(times) - 1)]
        best = _root(lambda time: curve.value(time)[1:], *around, rising=False)
        top = curve.value(best)[0]

    def excess(time: float) -> tuple[float, float]:
        value, slope, _ = curve.value(time)
        return value - top + drop, slope

    if best:
        low = _root(excess, times[0], best, rising=True)
    if times[-1] >= limit and values[-1] >= top - drop:
        return np.array([low, math.inf if best > 0.999 * limit else best, math.inf])
    return np.array([low, best, _root(excess, best or times[0], times[-1], rising=False)])


def _root(
    function: Callable[[float], tuple[float, ...]], low: float, high: float, *, rising: bool
) -> float:
    """Newton's method in log T, kept in a bracket. Without a root it ends at the nearer end."""
    low, high = math.log(low), math.log(high)
    here = (low + high) / 2
    for _ in range(60):
        value, slope = function(math.exp(here))
        low, high = (here, high) if (value < 0) == rising else (low, here)
        following = here - value / slope if slope else math.inf
        following = following if low <= following <= high else (low + high) / 2
        if abs(following - here) < 1e-7:
            break
        here = following
    return math.exp(here)


def _errors(
    evidence: Evidence, marks: np.ndarray, limit: float
) -> tuple[float, float, list[float]]:
    """The log likelihood at the maximum with its error, and the error of each mark."""
    peak = min(marks[1], limit)
    errors = [0.0, 0.0, 0.0]
    for index in (0, 2):
        if 0 < marks[index] < math.inf:
            # The fall from the peak is the integral of the gradient, and has its error.
            points = evidence.at([marks[index], (marks[index] + peak) / 2])
            fall_error = points.gradient_error[1] * abs(marks[index] - peak)
            errors[index] = float(fall_error / abs(points.gradient[0]))
    if peak == 0:
        return 0.0, 0.0, errors
    points = evidence.at(peak)
    if marks[1] < math.inf:
        errors[1] = float(points.gradient_error[0] * peak**2 / abs(evidence.curve.value(peak)[2]))
    return points.log_likelihood.item(), points.standard_error.item(), errors


def _posterior(
    evidence: Evidence, log_prior: LogPrior, level: float, limit: float, problems: list[str]
) -> Posterior:
    def log_mass(times: np.ndarray, log_likelihood: np.ndarray) -> np.ndarray:
        """The posterior density of log T."""
        if not times.all():
            return np.full(1, -np.inf)
        prior = np.broadcast_to(np.asarray(log_prior(times), float), times.shape)
        if not np.all(prior < np.inf):
            raise InputError("log_prior gave NaN or inf; return -inf where the prior is zero.")
        return log_likelihood + prior + np.log(times)

    coarse, values = _explore(evidence, log_mass, _POSTERIOR_DROP, limit)
    problems += _refine(evidence, coarse)
    times = np.geomspace(coarse[0], coarse[-1], 1001)
    log_density = log_mass(times, evidence.curve.at(times).log_likelihood) - np.log(times)
    if log_density.max() == -np.inf:
        raise InputError(f"The prior is zero at every time up to {limit:.3g}; raise max_time.")
    if coarse[-1] >= limit and values[-1] > values.max() - _POSTERIOR_DROP / 2:
        problems.append(f"The posterior is cut off at T = {limit:.3g}; raise max_time.")
    density = np.exp(log_density - log_density.max())
    mass = np.append(0, np.cumsum(np.diff(times) * (density[1:] + density[:-1]) / 2))
    density /= mass[-1]
    low, high = np.interp([(1 - level) / 2, (1 + level) / 2], mass / mass[-1], times).tolist()
    return Posterior(times, density, float(np.trapezoid(times * density, times)), (low, high))
