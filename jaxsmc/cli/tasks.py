"""What each command computes for one pair, and the rows that report it."""

import functools
import itertools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jaxsmc
from jaxsmc.errors import Failure, InputError, attempt_each

if TYPE_CHECKING:
    from jaxsmc.io import SequencePair
    from jaxsmc.models import Model
    from jaxsmc.solvers.interface import PairQuery, RunContext

OK = "ok"

_COUNTS = ("dropped", "masked", "summed")
_VALUES = ("log_likelihood", "standard_error", "gradient", "gradient_error")
_DIAGNOSTICS = ("ess_fraction", "num_particles")
_BY_SITE = ("ancestor", "descendant", "share", "substitutions", "predicted")
_DEFAULT_GRID_SIZE = 25

Row = dict[str, Any]


class Job(NamedTuple):
    context: "RunContext"
    model: "Model"
    pair: "SequencePair"
    time: float | None

    def query(self, **settings: Any) -> "PairQuery":
        from jaxsmc.inference.queries import pair_query
        from jaxsmc.solvers.options import Options

        options = Options(**settings)
        return pair_query(self.context, self.model, self.pair.x, self.pair.y, options, self.time)


Jobs = list[Job | Failure]


class Report(NamedTuple):
    rows: list[Row]  # one at least; the loop adds id and status
    status: str = OK
    result: Any = None  # to be plotted


class Task(NamedTuple):
    name: str
    compute: Callable[..., Any]  # from a batch of jobs and the settings, to their reports
    results: Callable[[], tuple[str, ...]]
    needs_time: bool = False
    time_column: str | None = "time"  # where a failed pair still shows the time that it was given
    samples: bool = True  # whether it takes the sampler's options
    together: bool = False  # whether it gains from solving many pairs' windows together
    plot: str = ""  # a function of jaxsmc.plots
    # Columns that the first release lacked. New ones go last, so that none of the others moves.
    added: tuple[str, ...] = ()

    def columns(self) -> tuple[str, ...]:
        return ("id", *self.results(), "status", *self.added)

    def given(self, time: float | None) -> Row:
        """The row of a pair without a result."""
        return {self.time_column: time} if self.time_column else {}


def _numbers(result: Any, names: tuple[str, ...]) -> Row:
    import numpy as np

    return {name: np.asarray(getattr(result, name)).tolist() for name in names}


def _solve(jobs: Jobs, tasks: list[Any], settings: dict[str, Any]) -> list[Any]:
    from jaxsmc.solvers.dispatch import solve_pairs

    return solve_pairs(attempt_each(lambda job: job.query(**settings), jobs), tasks)


def _one_by_one(compute: Callable[..., Report]) -> Callable[..., list[Report | Failure]]:
    return lambda jobs, **settings: attempt_each(functools.partial(compute, **settings), jobs)


def _loglik(jobs: Jobs, **settings: Any) -> list[Report | Failure]:
    from jaxsmc.checks import check_time
    from jaxsmc.inference.estimation import EstimateTask

    tasks = attempt_each(lambda job: EstimateTask(check_time(job.time)), jobs)
    return attempt_each(_report_estimate, _solve(jobs, tasks, settings))


def _report_estimate(result: Any) -> Report:
    row = _numbers(result, (*_VALUES, *_DIAGNOSTICS, "method")) | _numbers(result.columns, _COUNTS)
    return Report([row | {"time": result.time}], result.status, result)


def _fit(
    jobs: Jobs, level: float = 0.95, max_time: float | None = None, **settings: Any
) -> list[Report | Failure]:
    from jaxsmc.inference.time_fitting import TimeFitTask

    tasks = attempt_each(lambda _: TimeFitTask.checked(level, max_time, None), jobs)
    return attempt_each(_report_fit, _solve(jobs, tasks, settings))


def _report_fit(result: Any) -> Report:
    row = _numbers(result, ("time", "time_error", *_VALUES[:2], "method"))
    row["time_low"], row["time_high"] = map(float, result.interval)
    return Report([row | _numbers(result.columns, _COUNTS)], result.status)


def _fitted_times(jobs: Jobs) -> list[Any]:
    from jaxsmc.inference.time_fitting import TimeFitTask

    def usable(fit: Any) -> Any:
        if fit.saturated:
            raise InputError("The pair is saturated, so no time fits it best; give --time.")
        return fit

    return attempt_each(usable, _solve(jobs, [TimeFitTask()] * len(jobs), {}))


def _given_or_fitted_time(job: Job) -> float:
    from jaxsmc.checks import check_time

    if job.time is not None:
        return check_time(job.time)
    [fit] = _fitted_times([job])
    if isinstance(fit, Failure):
        raise fit
    return float(fit.time)


def _scan(jobs: Jobs, times: list[float] | None = None, **settings: Any) -> list[Report | Failure]:
    import numpy as np

    from jaxsmc.checks import check_time
    from jaxsmc.inference.scanning import ScanTask

    grids = [times] * len(jobs) if times else _default_grids(jobs)
    tasks = attempt_each(
        lambda grid: ScanTask(np.array([check_time(time, "A time") for time in grid])), grids
    )
    return attempt_each(_report_scan, _solve(jobs, tasks, settings))


def _report_scan(result: Any) -> Report:
    curve = _numbers(result, ("times", *_VALUES, "statuses"))
    shared = _numbers(result.columns, _COUNTS) | {"method": result.method}
    rows = [
        dict(zip(("time", *_VALUES, "status"), point, strict=True)) | shared
        for point in zip(*curve.values(), strict=True)
    ]
    return Report(rows, result.status, result)


def _default_grids(jobs: Jobs) -> list[list[float] | Failure]:
    """Around each pair's time, which is fitted if it has none."""
    import numpy as np

    untimed = [isinstance(job, Job) and not job.time for job in jobs]
    fits = iter(_fitted_times(list(itertools.compress(jobs, untimed))))

    def grid(job: Job, fit: Any) -> list[float]:
        centre = job.time or float(fit.time)
        if not centre:  # An unchanged pair has only an upper limit.
            return np.linspace(0, float(fit.interval[1]), _DEFAULT_GRID_SIZE).tolist()
        return np.geomspace(centre / 2, 2 * centre, _DEFAULT_GRID_SIZE).tolist()

    return attempt_each(grid, jobs, [next(fits) if needed else None for needed in untimed])


def _paths(job: Job, num_paths: int, **settings: Any) -> Report:
    from jaxsmc.inference.histories import histories_of

    time = _given_or_fitted_time(job)
    result = histories_of(job.query(**settings), job.pair.x, time, num_paths)
    shared = {"total_time": time} | _numbers(result.columns, _COUNTS)
    events = (
        dict(zip(result.events.dtype.names or (), e, strict=True)) for e in result.events.tolist()
    )
    rows = [shared | event | {"column": event["column"] + 1} for event in events]
    return Report(rows or [shared], result.status, result)


def _sites(job: Job, tolerance: float) -> Report:
    from jaxsmc.inference.site_profiles import site_profile_of

    time = _given_or_fitted_time(job)
    if not time:
        raise InputError("The time is 0, at which no site has anything to show; give --time.")
    query, pair = job.query(tolerance=tolerance), job.pair
    result = site_profile_of(query, pair.x, pair.y, time, pair.coordinates)
    fields = _numbers(result, _BY_SITE) | {"column": (result.column + 1).tolist()}
    if result.source is not None and result.position is not None:
        fields |= {"source": result.source.tolist(), "position": (result.position + 1).tolist()}
    rows = [
        dict(zip(fields, site, strict=True), time=time)
        for site in zip(*fields.values(), strict=True)
    ]
    return Report(rows, result.status, result)


def _simulate(job: Job, replicates: int) -> Report:
    import numpy as np

    name = job.pair.id
    # Rows that share a germline must not share their descendants.
    seeds = np.random.SeedSequence([*job.context.key.tolist(), *name.encode()])
    shared = {"ancestor": name, "time": job.time, "parent": job.pair.x}
    rows = []
    for number, key in enumerate(seeds.generate_state(2 * replicates).reshape(-1, 2), 1):
        child = jaxsmc.simulate(key, job.model, job.pair.x, job.time)
        rows.append(shared | {"id": f"{name}_{number}", "child": child})
    return Report(rows)


def _diagnose(job: Job, tolerance: float) -> Report:
    from jaxsmc.checks import check_time
    from jaxsmc.inference.diagnosis import diagnosis_of

    result = diagnosis_of(job.query(tolerance=tolerance), check_time(job.time))
    return Report([result.summary()], result.status)


def _diagnosis_columns() -> tuple[str, ...]:
    from jaxsmc.inference.diagnosis import SUMMARY_COLUMNS

    return SUMMARY_COLUMNS[: SUMMARY_COLUMNS.index("status")]


LOGLIK = Task(
    "loglik",
    _loglik,
    lambda: ("time", *_VALUES, *_DIAGNOSTICS, *_COUNTS),
    needs_time=True,
    together=True,
    plot="diagnostics",
    added=("method",),
)
SCAN = Task(
    "scan",
    _scan,
    lambda: ("time", *_VALUES, *_COUNTS),
    time_column=None,
    together=True,
    plot="curve",
    added=("method",),
)
FIT = Task(
    "fit",
    _fit,
    lambda: ("time", "time_low", "time_high", "time_error", *_VALUES[:2], *_COUNTS),
    together=True,
    added=("method",),
)
PATHS = Task(
    "paths",
    _one_by_one(_paths),
    lambda: ("particle", "time", "column", "from", "to", "total_time", *_COUNTS),
    time_column="total_time",
    plot="histories",
)
SIMULATE = Task(
    "simulate",
    _one_by_one(_simulate),
    lambda: ("ancestor", "time", "parent", "child"),
    needs_time=True,
    samples=False,
)
DIAGNOSE = Task(
    "diagnose",
    _one_by_one(_diagnose),
    _diagnosis_columns,
    needs_time=True,
    samples=False,
    added=(
        "windows_log_likelihood",
        "windows_error",
        "smc_log_likelihood",
        "smc_error",
        "agreement",
    ),
)
SITES = Task(
    "sites",
    _one_by_one(_sites),
    lambda: ("column", "source", "position", *_BY_SITE, "time"),
    samples=False,
    plot="sites",
)
