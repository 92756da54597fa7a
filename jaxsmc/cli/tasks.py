"""What each command computes for one pair, and the rows that report it."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jaxsmc
from jaxsmc.errors import InputError

if TYPE_CHECKING:
    from jaxsmc.inference.queries import Ticket
    from jaxsmc.io import SequencePair
    from jaxsmc.models import Model

OK = "ok"

_COUNTS = ("dropped", "masked", "summed")
_VALUES = ("log_likelihood", "standard_error", "gradient", "gradient_error")
_DIAGNOSTICS = ("ess_fraction", "num_particles")
_BY_SITE = ("ancestor", "descendant", "share", "substitutions", "predicted")
_DEFAULT_GRID_SIZE = 25

Row = dict[str, Any]


class Job(NamedTuple):
    ticket: "Ticket"
    model: "Model"
    pair: "SequencePair"
    time: float | None

    @property
    def problem(self) -> tuple[Any, Any, str, str]:
        """The arguments with which every function of inference begins."""
        return self.ticket, self.model, self.pair.x, self.pair.y


class Report(NamedTuple):
    rows: list[Row]  # one at least; the loop adds id and status
    status: str = OK
    result: Any = None  # to be plotted


class Task(NamedTuple):
    name: str
    compute: Callable[..., Report]
    results: Callable[[], tuple[str, ...]]
    needs_time: bool = False
    time_column: str | None = "time"  # where a failed pair still shows the time that it was given
    samples: bool = True  # whether it takes the sampler's options
    pools: bool = False  # whether it gains from solving many pairs' windows together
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


def _loglik(job: Job, **settings: Any) -> Report:
    result = jaxsmc.estimate(*job.problem, job.time, **settings)
    row = _numbers(result, (*_VALUES, *_DIAGNOSTICS, "method")) | _numbers(result.columns, _COUNTS)
    return Report([row | {"time": job.time}], result.status, result)


def _fit(job: Job, **settings: Any) -> Report:
    result = jaxsmc.fit_time(*job.problem, **settings)
    row = _numbers(result, ("time", "time_error", *_VALUES[:2], "method"))
    row["time_low"], row["time_high"] = map(float, result.interval)
    return Report([row | _numbers(result.columns, _COUNTS)], result.status)


def _fitted_time(job: Job) -> Any:
    result = jaxsmc.fit_time(*job.problem)
    if result.saturated:
        raise InputError("The pair is saturated, so no time fits it best; give --time.")
    return result


def _scan(job: Job, times: list[float] | None = None, **settings: Any) -> Report:
    result = jaxsmc.scan(*job.problem, times or _default_grid(job), **settings)
    curve = _numbers(result, ("times", *_VALUES, "statuses"))
    shared = _numbers(result.columns, _COUNTS) | {"method": result.method}
    rows = [
        dict(zip(("time", *_VALUES, "status"), point, strict=True)) | shared
        for point in zip(*curve.values(), strict=True)
    ]
    return Report(rows, result.status, result)


def _default_grid(job: Job) -> list[float]:
    import numpy as np

    centre = job.time
    if not centre:
        fitted = _fitted_time(job)
        centre = float(fitted.time)
        if not centre:  # An unchanged pair has only an upper limit.
            return np.linspace(0, float(fitted.interval[1]), _DEFAULT_GRID_SIZE).tolist()
    return np.geomspace(centre / 2, 2 * centre, _DEFAULT_GRID_SIZE).tolist()


def _paths(job: Job, **settings: Any) -> Report:
    time = float(_fitted_time(job).time) if job.time is None else job.time
    result = jaxsmc.sample_paths(*job.problem, time, **settings)
    shared = {"total_time": time} | _numbers(result.columns, _COUNTS)
    events = (dict(zip(result.events.dtype.names, e, strict=True)) for e in result.events.tolist())
    rows = [shared | event | {"column": event["column"] + 1} for event in events]
    return Report(rows or [shared], result.status, result)


def _sites(job: Job, tolerance: float) -> Report:
    from jaxsmc.inference.site_profiles import profile_sites

    time = float(_fitted_time(job).time) if job.time is None else job.time
    if not time:
        raise InputError("The time is 0, at which no site has anything to show; give --time.")
    result = profile_sites(*job.problem, time, tolerance, job.pair.coordinates)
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
    seeds = np.random.SeedSequence([*job.ticket.key.tolist(), *name.encode()])
    shared = {"ancestor": name, "time": job.time, "parent": job.pair.x}
    rows = []
    for number, key in enumerate(seeds.generate_state(2 * replicates).reshape(-1, 2), 1):
        child = jaxsmc.simulate(key, job.model, job.pair.x, job.time)
        rows.append(shared | {"id": f"{name}_{number}", "child": child})
    return Report(rows)


def _diagnose(job: Job, tolerance: float) -> Report:
    result = jaxsmc.diagnose(*job.problem, job.time, tolerance=tolerance)
    return Report([result.summary()], result.status)


def _diagnosis_columns() -> tuple[str, ...]:
    from jaxsmc.inference.diagnosis import SUMMARY_COLUMNS

    return SUMMARY_COLUMNS[: SUMMARY_COLUMNS.index("status")]


LOGLIK = Task(
    "loglik",
    _loglik,
    lambda: ("time", *_VALUES, *_DIAGNOSTICS, *_COUNTS),
    needs_time=True,
    pools=True,
    plot="diagnostics",
    added=("method",),
)
SCAN = Task(
    "scan",
    _scan,
    lambda: ("time", *_VALUES, *_COUNTS),
    time_column=None,
    pools=True,
    plot="curve",
    added=("method",),
)
FIT = Task(
    "fit",
    _fit,
    lambda: ("time", "time_low", "time_high", "time_error", *_VALUES[:2], *_COUNTS),
    pools=True,
    added=("method",),
)
PATHS = Task(
    "paths",
    _paths,
    lambda: ("particle", "time", "column", "from", "to", "total_time", *_COUNTS),
    time_column="total_time",
    plot="histories",
)
SIMULATE = Task(
    "simulate",
    _simulate,
    lambda: ("ancestor", "time", "parent", "child"),
    needs_time=True,
    samples=False,
)
DIAGNOSE = Task(
    "diagnose",
    _diagnose,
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
    _sites,
    lambda: ("column", "source", "position", *_BY_SITE, "time"),
    samples=False,
    plot="sites",
)
