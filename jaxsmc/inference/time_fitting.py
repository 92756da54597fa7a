"""The divergence time of one pair: its maximum likelihood, profile interval and posterior."""

import dataclasses
import math
from collections.abc import Callable
from statistics import NormalDist
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

from jaxsmc.checks import check_positive, refuses_unknown_keywords
from jaxsmc.data.pair import Columns, Pair, count_true, describe_saturation
from jaxsmc.display import short_repr
from jaxsmc.errors import InputError, report
from jaxsmc.inference.queries import pair_query, run_context
from jaxsmc.models.base import Model
from jaxsmc.optimize.time_search import TimeSearch
from jaxsmc.solvers import dispatch
from jaxsmc.solvers.interface import (
    REACH,
    UNREACHABLE,
    USUAL_REACH,
    Solution,
    TimeRange,
    Unreachable,
    interval_factor,
)
from jaxsmc.solvers.options import OPTION_NAMES, Options

_POSTERIOR_DROP = 10.0  # nats below the mode, beyond which the posterior is ignored
_SATURATION = 3.0  # substitutions at a typical site, beyond which the data say next to nothing
_MOST_SHARE_CHANGED = 0.9  # of the differences at saturation; it keeps a first guess finite
_MOST_REVISIONS = 4  # of the interval, as the solver reaches its tolerance there
_POSTERIOR_POINTS = 1001
# The look for other peaks. It needs only their places to within a third, so its grids are coarse.
_LEVELS_AN_OCTAVE = 8  # of the sites' rates
_TIMES_AN_OCTAVE = 4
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
    return dispatch.solve_pair(pair_query(run_context(key), model, x, y, chosen, task), task.result)


class TimeFitTask(NamedTuple):
    """Reads a ``TimeFit`` off a solution. ``fit_time`` describes the fields."""

    level: float = 0.95
    max_time: float | None = None
    log_prior: LogPrior | None = None

    @classmethod
    def checked(cls, level: float, max_time: float | None, log_prior: LogPrior | None) -> Self:
        if not check_positive("level", level) < 1:
            raise InputError(f"level is {level}; give a probability below 1, such as 0.95.")
        limit = None if max_time is None else check_positive("max_time", max_time)
        return cls(float(level), limit, log_prior)

    def first_range(self, solution: Solution) -> TimeRange | None:
        if self._reason_not_to_search(solution):
            return None
        return TimeRange.around(self._search_for(solution).first_time)

    def result(self, solution: Solution) -> TimeFit:
        search = self._search_for(solution)
        drop = NormalDist().inv_cdf((1 + self.level) / 2) ** 2 / 2
        if cause := self._reason_not_to_search(solution):
            return _saturated(solution, drop, cause)
        try:
            search.extend(search.first_time)
        except Unreachable:
            raise InputError(UNREACHABLE) from None
        return _fit(solution, search, drop, self)

    def _search_for(self, solution: Solution) -> TimeSearch:
        guess, limit = first_guess(solution)
        num_mutations = int(np.count_nonzero(solution.pair.mutated))
        # A curve that holds around a time a little above the guess usually spans the interval.
        above = max(1, interval_factor(num_mutations) / USUAL_REACH)
        return TimeSearch(solution, num_mutations, guess * above, self.max_time or limit)

    def _reason_not_to_search(self, solution: Solution) -> str | None:
        """Saturation, unless the user has said how far to look."""
        if self.max_time is None and self.log_prior is None:
            return describe_saturation(solution.pair)
        return None


def first_guess(solution: Solution) -> tuple[float, float]:
    """A time from the share of changed sites with the context frozen, and that of saturation."""
    pair = solution.pair
    leave = solution.leaving_rates()[_is_informative(pair)]
    rates = np.sort(leave[leave > 0])
    if not len(rates):
        raise InputError("No site that can change is known in both x and y, so T has no estimate.")
    limit = 2 * _SATURATION / float(rates[len(rates) // 2] + rates[(len(rates) - 1) // 2])
    # Jukes and Cantor's correction for repeated changes of a site.
    changed = max(int(np.count_nonzero(pair.mutated)), 1)
    correction = min(changed / len(leave) / (1 - 1 / pair.allowed.shape[1]), _MOST_SHARE_CHANGED)
    return min(changed / float(rates.sum()) * -math.log1p(-correction) / correction, limit), limit


def _is_informative(pair: Pair) -> Bool[np.ndarray, "site"]:
    """The sites at which y rules something out."""
    return count_true(pair.allowed) < pair.allowed.shape[1]


def _rival_times(solution: Solution, best: float, limit: float) -> list[float]:
    """Where the likelihood may have another peak than the one at ``best``.

    Fast sites that did not change ask for a short time, and slow ones that did for a long one. A
    long time can win, since fast sites then have time to change back.
    """
    if not best:  # Nothing beats the log p of 0 that an unchanged pair has at T = 0.
        return []
    num_mutations = np.count_nonzero(solution.pair.mutated)
    best = min(best, limit)
    rivals = [one for one in _peaks_with_frozen_context(solution, limit) if _are_far(one, best)]
    if best < limit and -solution.derivatives_at(best)[2] < _FLAT_PEAK * num_mutations:
        rivals.append(limit)
    return rivals


def far_peak(solution: Solution, time: float, limit: float) -> float | None:
    """The best time, if it is far from this one. Nothing is solved unless such a peak is likely."""
    rivals = [one for one in _peaks_with_frozen_context(solution, limit) if _are_far(one, time)]
    if not rivals:
        return None
    search = TimeSearch(solution, int(np.count_nonzero(solution.pair.mutated)), time, limit)
    for one in (time, *rivals):
        search.extend(one)
    best = min(search.profile(drop=1.0)[1], limit)
    return best if _are_far(best, time) else None


def _are_far(one: float, other: float) -> bool:
    return abs(math.log(one / other)) > math.log(REACH)


def _peaks_with_frozen_context(solution: Solution, limit: float) -> list[float]:
    """The local maxima up to the limit, were each site a Jukes-Cantor chain at its rate in x."""
    pair, leave = solution.pair, solution.leaving_rates()
    used = _is_informative(pair) & (leave > 0)
    mutated = pair.mutated[used]
    if not mutated.any():
        return []
    # Sites of like rates are taken together, so that a genome costs no more than a gene.
    levels = np.rint(_LEVELS_AN_OCTAVE * np.log2(leave[used])).astype(int)
    lowest = levels.min()
    num_sites, num_changed = np.bincount(levels - lowest), np.bincount(levels - lowest, mutated)
    rates = 2 ** ((lowest + np.arange(len(num_sites))) / _LEVELS_AN_OCTAVE)

    # The curve still rises where fewer jumps are expected than are seen.
    shortest = min(num_changed.sum() / (num_sites @ rates), limit) / 2
    count = math.ceil(_TIMES_AN_OCTAVE * math.log2(limit / shortest))
    times = limit / 2 ** (np.arange(count, -1, -1) / _TIMES_AN_OCTAVE)
    saturated = 1 - 1 / pair.allowed.shape[1]
    changes = -saturated * np.expm1(times[:, None] * rates / -saturated)
    values = np.log(changes) @ num_changed + np.log1p(-changes) @ (num_sites - num_changed)
    rising = np.diff(values, prepend=-np.inf, append=-np.inf) > 0
    return times[rising[:-1] & ~rising[1:]].tolist()


def _fit(solution: Solution, search: TimeSearch, drop: float, task: TimeFitTask) -> TimeFit:
    limit = search.limit
    marks = search.profile(drop)
    rivals = _rival_times(solution, marks[1], limit)
    for time in rivals:
        search.extend(time)
    for turn in range(_MOST_REVISIONS):  # Reaching the tolerance at the marks can move them.
        if turn or rivals:
            marks = search.profile(drop)
        low, best, high = marks
        revision = solution.revision
        problems = _solve(solution, np.array([min(mark, limit) for mark in marks if mark]))
        if solution.revision == revision:
            break
    if high == math.inf:
        problems.insert(
            0,
            f"saturated: times up to {limit:.3g} fit nearly as well or better, so T has only a "
            "lower limit.",
        )
    posterior = None
    if task.log_prior is not None:
        posterior = _posterior(solution, search, task.log_prior, task.level, problems)

    value, value_error, errors = _errors(solution, marks, limit)
    return TimeFit(
        time=best,
        interval=(low, high),
        time_error=errors[1],
        interval_error=(errors[0], errors[2]),
        log_likelihood=value,
        standard_error=value_error,
        saturated=high == math.inf,
        posterior=posterior,
        num_particles=solution.diagnostics().num_particles,
        columns=solution.pair.columns,
        status=report(problems),
        method=solution.method,
        profile=search.outline,
    )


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


def _solve(solution: Solution, times: np.ndarray) -> list[str]:
    return [problem for problems in solution.solve(times)[1] for problem in problems]


def _errors(
    solution: Solution, marks: tuple[float, float, float], limit: float
) -> tuple[float, float, list[float]]:
    """The log likelihood at the maximum with its error, and the error of each mark."""
    peak, errors = min(marks[1], limit), [0.0, 0.0, 0.0]
    ends = [index for index in (0, 2) if 0 < marks[index] < math.inf]
    times = [time for index in ends for time in (marks[index], (marks[index] + peak) / 2)]
    points = solution.at(np.array([*times, peak or min(marks[2], limit)]))
    for place, index in enumerate(ends):
        # The fall from the peak is the integral of the gradient, and a difference of two values.
        fall_error = points.gradient_error[2 * place + 1] * abs(marks[index] - peak)
        fall_error = min(fall_error, points.standard_error[[2 * place, -1]].sum())
        errors[index] = float(fall_error / abs(points.gradient[2 * place]))
    if peak == 0:
        return 0.0, 0.0, errors
    if marks[1] < math.inf:
        errors[1] = float(
            points.gradient_error[-1] * peak**2 / abs(solution.derivatives_at(peak)[2])
        )
    return float(points.log_likelihood[-1]), float(points.standard_error[-1]), errors


def _posterior(
    solution: Solution, search: TimeSearch, log_prior: LogPrior, level: float, problems: list[str]
) -> Posterior:
    limit = search.limit

    def log_mass(times: np.ndarray, log_likelihood: np.ndarray) -> np.ndarray:
        """The posterior density of log T."""
        if not times.all():
            return np.full(1, -np.inf)
        prior = np.broadcast_to(np.asarray(log_prior(times), float), times.shape)
        if not np.all(prior < np.inf):
            raise InputError("log_prior gave NaN or inf; return -inf where the prior is zero.")
        return log_likelihood + prior + np.log(times)

    coarse, values = search.explore(log_mass, _POSTERIOR_DROP)
    problems += _solve(solution, coarse)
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
