"""The divergence time of a pair: its maximum likelihood, profile interval and posterior."""

import dataclasses
import math
from collections.abc import Callable
from statistics import NormalDist
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from jaxsmc.checks import check_positive, refuses_unknown_keywords
from jaxsmc.data.pair import Columns, describe_saturation
from jaxsmc.display import short_repr
from jaxsmc.errors import InputError, report
from jaxsmc.inference.frozen_times import FrozenPair, are_far, far_peaks
from jaxsmc.inference.queries import pair_query, run_context
from jaxsmc.models.base import Model
from jaxsmc.optimize.time_search import TimeSearch
from jaxsmc.solvers import dispatch
from jaxsmc.solvers.batch import Solutions, unless_failed
from jaxsmc.solvers.interface import USUAL_REACH, Points, Solution, interval_factor
from jaxsmc.solvers.options import OPTION_NAMES, Options

_POSTERIOR_DROP = 10.0  # nats below the mode, beyond which the posterior is ignored
_MOST_REVISIONS = 4  # of the interval, as the solver reaches its tolerance there
_POSTERIOR_POINTS = 1001
# A peak's curvature in log T is about the number of mutations. Below this share of that, a shallow
# valley may be all that parts it from a higher peak.
_FLAT_PEAK = 0.25
LogPrior = Callable[[np.ndarray], Any]


class Posterior(NamedTuple):
    """The density of T on a grid, its mean, and its equal-tailed credible interval."""

    times: Float[np.ndarray, "time"]
    density: Float[np.ndarray, "time"]
    mean: float
    interval: tuple[float, float]

    def __repr__(self) -> str:
        return short_repr(self)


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
        Their numerical errors, which a smaller tolerance would shrink.
    log_likelihood, standard_error
        At the fitted time, or at ``max_time`` if that is inf.
    posterior
        With a prior: ``times``, ``density``, ``mean`` and ``interval``.
    method
        The method that answered.
    profile
        Two rows for ``plots.curve``: the best time, the interval's ends and a few others, and
        their log likelihoods.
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
    method: str = "smc"  # The default is for results that were stored without it.
    profile: Float[np.ndarray, "2 time"] | None = dataclasses.field(default=None, repr=False)

    __repr__ = short_repr


@refuses_unknown_keywords(*OPTION_NAMES)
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
    ``level``, 1.92 at 95%, of the maximum. The likelihood can have several peaks, so the search
    also goes wherever a model with the contexts frozen has one.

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
    chosen, task = Options(**options), TimeFitTask.checked(level, max_time, log_prior)
    query = pair_query(run_context(key), model, x, y, chosen, task)
    return unless_failed(*dispatch.solve_batch([query], task.results))


class TimeFitTask(NamedTuple):
    """Reads a ``TimeFit`` off each of a batch's solutions. ``fit_time`` describes the fields."""

    level: float = 0.95
    max_time: float | None = None
    log_prior: LogPrior | None = None

    @classmethod
    def checked(cls, level: float, max_time: float | None, log_prior: LogPrior | None) -> Self:
        if not check_positive("level", level) < 1:
            raise InputError(f"level is {level}; give a probability below 1, such as 0.95.")
        limit = None if max_time is None else check_positive("max_time", max_time)
        return cls(float(level), limit, log_prior)

    def results(self, solutions: Solutions) -> list[TimeFit | Exception]:
        """All the pairs are searched at once."""
        drop = NormalDist().inv_cdf((1 + self.level) / 2) ** 2 / 2
        fits: dict[int, TimeFit] = {}
        frozen: dict[int, FrozenPair] = {}
        for number, solution in enumerate(solutions.each):
            if not (pair := solutions.attempt(number, FrozenPair.of, solution)):
                continue
            # Saturation ends the matter, unless the user has said how far to look.
            is_free = self.max_time is None and self.log_prior is None
            if cause := is_free and describe_saturation(solution.pair):
                fits[number] = _saturated(solution, drop, cause)
            else:
                frozen[number] = pair
        if frozen:
            search, problems = _search(solutions, frozen, drop, self.max_time)
            fits |= self._read_off(solutions, search, problems)
        return solutions.outcomes(fits)

    def _read_off(
        self, solutions: Solutions, search: TimeSearch, problems: dict[int, list[str]]
    ) -> dict[int, TimeFit]:
        posteriors = {}
        for number, own in problems.items():
            if search.marks[number, 2] == math.inf:
                own.insert(
                    0,
                    f"saturated: times up to {search.limits[number]:.3g} fit nearly as well or "
                    "better, so T has only a lower limit.",
                )
            if self.log_prior is not None:
                asked = (solutions, search, number, self.log_prior, self.level, own)
                posteriors[number] = solutions.attempt(number, _posterior, *asked)

        numbers = np.array([number for number in problems if solutions.alive[number]], int)
        found = np.hstack([search.marks[numbers], _values_and_errors(solutions, search, numbers)])
        fits = {}
        for number, row in zip(numbers.tolist(), found.tolist(), strict=True):
            low, best, high, value, value_error, low_error, best_error, high_error = row
            solution = solutions.each[number]
            fits[number] = TimeFit(
                time=best,
                interval=(low, high),
                time_error=best_error,
                interval_error=(low_error, high_error),
                log_likelihood=value,
                standard_error=value_error,
                saturated=high == math.inf,
                posterior=posteriors.get(number),
                num_particles=solution.diagnostics().num_particles,
                columns=solution.pair.columns,
                status=report(problems[number]),
                method=solution.method,
                profile=search.outlines[number],
            )
        return fits


def far_peak(solution: Solution, frozen: FrozenPair, time: float) -> float | None:
    """The best time, if it is far from this one. Nothing is solved unless such a peak is likely."""
    limits, only = np.array([max(time, frozen.limit)]), np.zeros(1, int)
    _, rivals = far_peaks([frozen], np.array([time]), limits)
    if not len(rivals):
        return None
    solutions = Solutions([solution])
    search = TimeSearch(solutions, np.ones(1, bool), limits)
    search.extend(np.zeros(1 + len(rivals), int), np.append(time, rivals))
    search.profile(only, drop=1.0)
    best = unless_failed(*solutions.outcomes({0: min(search.marks[0, 1], limits[0])}))
    return float(best) if are_far(best, np.array(time)) else None


def _search(
    solutions: Solutions, frozen: dict[int, FrozenPair], drop: float, max_time: float | None
) -> tuple[TimeSearch, dict[int, list[str]]]:
    """Find the marks of the ``frozen`` pairs to the tolerance, and each one's warnings."""
    numbers = np.array(list(frozen))
    mutations = np.array([solution.num_mutations for solution in solutions.each])
    limits = np.full(len(mutations), max_time or np.nan)
    limits[numbers] = max_time or [pair.limit for pair in frozen.values()]
    search = TimeSearch(solutions, mutations > 0, limits)
    # A curve that holds around a time a little above the guess usually spans the interval.
    above = [max(1, interval_factor(count) / USUAL_REACH) for count in mutations[numbers].tolist()]
    search.extend(numbers, np.multiply(above, [pair.guess for pair in frozen.values()]))
    search.profile(numbers, drop)

    # Nothing beats the log p of 0 that an unchanged pair has at T = 0.
    changed = numbers[solutions.alive[numbers] & (mutations[numbers] > 0)]
    if len(changed):
        best = np.minimum(search.marks[changed, 1], limits[changed])
        places, rivals = far_peaks([frozen[at] for at in changed.tolist()], best, limits[changed])
        is_flat = -search.curvatures[changed] < _FLAT_PEAK * mutations[changed]
        flat = changed[is_flat & (best < limits[changed])]
        doubtful = np.append(changed[places], flat)
        search.extend(doubtful, np.append(rivals, limits[flat]))
        search.profile(np.unique(doubtful), drop)

    problems: dict[int, list[str]] = {}
    moved = numbers
    for turn in range(_MOST_REVISIONS):  # Reaching the tolerance at the marks can move them.
        if turn:
            search.profile(moved, drop)
        moved = moved[solutions.alive[moved]]
        marks = np.minimum(search.marks[moved], limits[moved, None])
        revisions = solutions.revisions(moved)
        found = solutions.solve(moved, np.where(marks > 0, marks, marks[:, 2:]))
        problems |= {number: found.get(number, []) for number in moved.tolist()}
        moved = moved[solutions.revisions(moved) != revisions]
        if not len(moved):
            break
    return search, {number: own for number, own in problems.items() if solutions.alive[number]}


def _saturated(solution: Solution, drop: float, cause: str) -> TimeFit:
    """No likelihood is computed. T must at least leave room for the substitutions that are seen."""
    pair = solution.pair
    seen = int(pair.mutated.sum())
    low = (seen - math.sqrt(2 * drop * seen)) / float(
        solution.leaving_rates()[~pair.allowed.all(1)].sum()
    )
    problem = f"{cause}, so T has only a rough lower limit; give max_time to search all the same."
    return TimeFit(
        time=math.inf,
        interval=(max(low, 0.0), math.inf),
        time_error=0.0,
        interval_error=(math.nan, 0.0),
        log_likelihood=math.nan,
        standard_error=math.nan,
        saturated=True,
        posterior=None,
        num_particles=0,
        columns=pair.columns,
        status=report([problem]),
        method=solution.method,
    )


def _values_and_errors(
    solutions: Solutions, search: TimeSearch, numbers: Int[np.ndarray, "pair"]
) -> Float[np.ndarray, "pair 5"]:
    """The log likelihood at the peak with its error, and the error of each mark."""
    marks, limits = search.marks[numbers], search.limits[numbers, None]
    peaks, ends = np.minimum(marks[:, 1:2], limits), marks[:, ::2]
    # An unchanged pair's peak is at T = 0, where no curve is read.
    near_peaks = np.where(peaks > 0, peaks, np.minimum(marks[:, 2:], limits))
    exist = (ends > 0) & (ends < math.inf)
    ends = np.where(exist, ends, near_peaks)
    points = solutions.at(numbers, np.hstack([ends, (ends + peaks) / 2, near_peaks]))
    at_end, halfway, at_peak = (
        Points(*(field[:, own] for field in points)) for own in np.s_[:2, 2:4, 4:]
    )
    # The fall from the peak is the integral of the gradient, and a difference of two values.
    fall_errors = np.minimum(
        halfway.gradient_error * np.abs(ends - peaks),
        at_end.standard_error + at_peak.standard_error,
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        end_errors = np.where(exist, fall_errors / np.abs(at_end.gradient), 0)
        peak_errors = at_peak.gradient_error * peaks**2 / np.abs(search.curvatures[numbers, None])
    peak_errors = np.where((peaks > 0) & (marks[:, 1:2] < math.inf), peak_errors, 0)
    values = np.where(peaks > 0, np.hstack([at_peak.log_likelihood, at_peak.standard_error]), 0)
    return np.hstack([values, end_errors[:, :1], peak_errors, end_errors[:, 1:]])


def _posterior(
    solutions: Solutions,
    search: TimeSearch,
    number: int,
    log_prior: LogPrior,
    level: float,
    problems: list[str],
) -> Posterior:
    solution, limit = solutions.each[number], search.limits[number]

    def log_mass(times: np.ndarray, log_likelihood: np.ndarray) -> np.ndarray:
        """The posterior density of log T."""
        if not times.all():
            return np.full(1, -np.inf)
        prior = np.broadcast_to(np.asarray(log_prior(times.ravel()), float), times.size)
        if not np.all(prior < np.inf):
            raise InputError("log_prior gave NaN or inf; return -inf where the prior is zero.")
        return log_likelihood + prior.reshape(times.shape) + np.log(times)

    sketches = search.explore(np.array([number]), log_mass, _POSTERIOR_DROP)
    problems += solutions.solve(sketches.numbers, sketches.times).get(number, [])
    if not solutions.alive[number]:
        raise solutions.failures[number]
    (coarse,), (values,) = sketches.times, sketches.values
    times = np.geomspace(coarse[0], coarse[-1], _POSTERIOR_POINTS)
    log_density = log_mass(times, solution.at(times).log_likelihood) - np.log(times)
    if log_density.max() == -np.inf:
        raise InputError(f"The prior is zero at every time up to {limit:.3g}; raise max_time.")
    if coarse[-1] >= limit and values[-1] > values.max() - _POSTERIOR_DROP / 2:
        problems.append(f"The posterior is cut off at T = {limit:.3g}; raise max_time.")
    density = np.exp(log_density - log_density.max())
    mass = np.append(0, np.cumsum(np.diff(times) * (density[1:] + density[:-1]) / 2))
    density /= mass[-1]
    low, high = np.interp([(1 - level) / 2, (1 + level) / 2], mass / mass[-1], times).tolist()
    return Posterior(times, density, float(np.trapezoid(times * density, times)), (low, high))
