"""The ways to fit a model to pairs: Newton's method, rounds on windows, and rounds on paths."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxsmc.backend.scheduler import Scheduler
from jaxsmc.errors import InputError, naming_pair
from jaxsmc.inference.fitting.pair_objective import PairsObjective, PairsPoint, Times
from jaxsmc.models.neighbours import Kmer
from jaxsmc.optimize.parameters import Coordinates, Vector
from jaxsmc.optimize.peak import MOST_FOR_ERRORS, STOPPED_SHORT, Peak, standard_errors
from jaxsmc.optimize.profile_newton import examine, maximize
from jaxsmc.solvers import dispatch
from jaxsmc.solvers.interface import BRIEF_EFFORT, PairQuery, Rounds

if TYPE_CHECKING:
    import optax

    from jaxsmc.optimize.rounds import RoundsResult

_MOST_FOR_NEWTON = 16  # coordinates, whose Hessian takes their square in passes
_NUM_PATHS = 128  # for each pair; their noise is then about a tenth of a standard error
_SAMPLING_TOLERANCE = 0.2  # The rounds need the paths, and only a rough total.
_MOST_PLANS = 3  # choices of windows for the rounds, each of which compiles a program
_MOST_EVENTS = 50  # at a site; with more, its first change is hidden for certain
_NOT_CONVERGED = "The fit has not converged; raise max_rounds."


class FitSettings(NamedTuple):
    """The arguments of ``fit_model`` that have these names."""

    optimizer: "optax.GradientTransformation | None"
    num_steps: int
    max_rounds: int
    num_paths: int | None
    progress: bool


class FittedPairs(NamedTuple):
    vector: Vector
    times: Times
    history: list[float]  # the log likelihood at the start of each round
    log_likelihood: float  # at the end
    error: float  # of that
    standard_errors: dict[str, Any] | None
    problems: list[str]
    method: str


def fit_pairs(objective: PairsObjective, times: Times, settings: FitSettings) -> FittedPairs:
    """The maximum, from the starting model and these times."""
    first, coordinates = objective.first_query, objective.coordinates
    origin = np.zeros(coordinates.size)

    def by_windows() -> FittedPairs:
        start = objective.point(origin, times)
        if settings.optimizer is None and len(coordinates.live(origin)) <= _MOST_FOR_NEWTON:
            return _by_newton(objective, start, settings)
        return _in_window_rounds(objective, start, settings)

    def by_particles() -> FittedPairs:
        return _in_sampled_rounds(objective, times, settings)

    fitted = dispatch.first_to_settle(first.model, first.options, by_windows, by_particles)
    if coordinates.size > MOST_FOR_ERRORS and isinstance(first.model, Kmer):
        return fitted._replace(standard_errors={"rates": _table_errors(objective, fitted)})
    return fitted


def _by_newton(objective: PairsObjective, start: PairsPoint, settings: FitSettings) -> FittedPairs:
    found = maximize(
        objective,
        objective.coordinates,
        start,
        max_steps=settings.max_rounds,
        progress=settings.progress,
    )
    if found.obstacle is not None:
        raise found.obstacle
    problems = list(found.problems) if found.converged else [_NOT_CONVERGED]
    return _on_windows(objective, found.point, found.history, found.standard_errors, problems)


def _in_window_rounds(
    objective: PairsObjective, point: PairsPoint, settings: FitSettings
) -> FittedPairs:
    """The rounds keep the windows that suit their start, so fresh ones must confirm the end."""
    coordinates, history, problems = objective.coordinates, list[float](), []
    allowance = objective.first_query.options.tolerance * math.sqrt(len(point.times))
    for _ in range(_MOST_PLANS):
        rounds = dispatch.window_rounds(objective.queries_at(point.vector), point.times)
        found = _run_rounds(objective, rounds, point.vector, point.times, settings, examine=False)
        point, history = objective.point(found.vector, found.times), history + found.history
        problems = found.problems if found.converged else [_NOT_CONVERGED]
        if problems:
            break
        total = point.value + coordinates.cost(point.vector)
        if abs(total - found.log_likelihood) < point.noise + allowance:
            break
    else:
        problems.append("The fit has not converged; fit again from its model.")
    errors = None
    if coordinates.size <= MOST_FOR_ERRORS:
        slope = objective.slope(point, coordinates.live(point.vector))
        peak = examine(objective, coordinates, slope, objective.curvature(slope))
        errors, problems = _conclude(coordinates, point.vector, peak, problems)
    return _on_windows(objective, point, history, errors, problems)


def _in_sampled_rounds(
    objective: PairsObjective, times: Times, settings: FitSettings
) -> FittedPairs:
    coordinates = objective.coordinates
    queries = {
        number: query.with_options(method="smc", tolerance=_SAMPLING_TOLERANCE)
        for number, query in objective.queries.items()
    }
    rounds = dispatch.sampled_rounds(queries, settings.num_paths or _NUM_PATHS)
    has_errors = 0 < coordinates.size <= MOST_FOR_ERRORS
    origin = np.zeros(coordinates.size)
    found = _run_rounds(objective, rounds, origin, times, settings, examine=has_errors)
    errors, problems = None, [] if found.converged else [_NOT_CONVERGED]
    if found.peak is not None:
        errors, problems = _conclude(coordinates, found.vector, found.peak, problems)

    # The rounds' own totals are rough, so each pair is solved once more.
    jobs = zip(queries, objective.queries_at(found.vector), found.times.tolist(), strict=True)
    solved = objective.first_query.scheduler.map(_solve_at_time, jobs, lambda job: job[0])
    values, value_errors, faults = zip(*solved, strict=True)
    return FittedPairs(
        vector=found.vector,
        times=found.times,
        history=found.history,
        log_likelihood=sum(values),
        error=math.hypot(*value_errors),
        standard_errors=errors,
        problems=problems + found.problems + [fault for some in faults for fault in some],
        method="smc",
    )


def _run_rounds(
    objective: PairsObjective,
    rounds: Rounds,
    vector: Vector,
    times: Times,
    settings: FitSettings,
    *,
    examine: bool,
) -> "RoundsResult":
    from jaxsmc.optimize.rounds import maximize_in_rounds  # optax takes long to import.

    return maximize_in_rounds(
        rounds,
        objective.coordinates,
        vector,
        times,
        limits=objective.limits,
        optimizer=settings.optimizer,
        num_steps=settings.num_steps,
        max_rounds=settings.max_rounds,
        examine=examine,
        progress=settings.progress,
    )


def _conclude(
    coordinates: Coordinates, vector: Vector, peak: Peak, problems: list[str]
) -> tuple[dict[str, Any], list[str]]:
    """The standard errors after rounds, and their problems with those of the peak."""
    if not (problems or peak.reached):
        problems = [STOPPED_SHORT]
    return standard_errors(coordinates, vector, peak), problems + peak.problems


def _on_windows(
    objective: PairsObjective,
    point: PairsPoint,
    history: list[float],
    errors: dict[str, Any] | None,
    problems: list[str],
) -> FittedPairs:
    return FittedPairs(
        vector=point.vector,
        times=point.times,
        history=history,
        log_likelihood=point.value + objective.coordinates.cost(point.vector),
        error=point.noise,
        standard_errors=errors,
        problems=problems + point.problems,
        method="windows",
    )


def _solve_at_time(job: tuple[int, PairQuery, float]) -> tuple[float, float, list[str]]:
    """One pair's log likelihood and its error, or why it has none."""
    number, query, time = job
    query = query.with_options(method="smc").with_effort(BRIEF_EFFORT)
    query = query.with_subkey(number).on(Scheduler())
    try:
        with naming_pair(number):
            points, _ = dispatch.solve_pair(query, lambda curve: curve.solve(np.array([time])))
    except InputError as error:
        return math.nan, math.nan, [f"There is no final log likelihood. {error}"]
    return points.log_likelihood.item(), points.standard_error.item(), []


def _table_errors(objective: PairsObjective, fitted: FittedPairs) -> np.ndarray:
    """A log rate's information is its expected count, less what repeated changes of a site hide."""
    table = objective.coordinates.values(fitted.vector)["rates"]
    rates, radius = table.reshape(-1, 4), table.ndim // 2 - 1
    places, spans = 4 ** np.arange(2 * radius, -1, -1), np.zeros(len(rates))
    for query, time in zip(objective.queries.values(), fitted.times, strict=True):
        pair = query.pair
        bases = np.insert(np.append(pair.start, -1)[pair.contexts], radius, pair.start, 1)
        kmers = bases[(bases >= 0).all(1) & (pair.allowed.sum(1) == 1)] @ places
        # A site's own changes hide its first one, and so do those that alter its context.
        events = np.maximum(time * (rates[kmers].sum(1) + 2 * radius * rates.sum(1).mean()), 1e-12)
        np.add.at(spans, kmers, time * events / np.expm1(np.minimum(events, _MOST_EVENTS)))
    information = rates * spans[:, None] + objective.coordinates.penalty
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(rates > 0, rates / np.sqrt(information), 0.0).reshape(table.shape)
