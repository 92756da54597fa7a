"""The commands that answer each pair by itself: what they compute, and their columns."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsmc.checks import check_time
from jaxsmc.cli.inputs import CommandInput
from jaxsmc.cli.model_choice import model_for_pair
from jaxsmc.cli.request import Request
from jaxsmc.cli.runner import OK, Finished, Work, cost_of_tolerance
from jaxsmc.errors import Failure, InputError, attempt_each
from jaxsmc.inference.batches import identify_pair, map_batches
from jaxsmc.inference.estimation import EstimateTask
from jaxsmc.inference.histories import Histories, histories_of
from jaxsmc.inference.queries import pair_query, run_context
from jaxsmc.inference.scanning import ScanTask
from jaxsmc.inference.simulation import simulate
from jaxsmc.inference.site_profiles import SiteProfile, site_profile_of
from jaxsmc.inference.time_fitting import TimeFit, TimeFitTask
from jaxsmc.io.records import SequencePair
from jaxsmc.io.sequences.screening import count_differences
from jaxsmc.models.base import Model
from jaxsmc.solvers import dispatch
from jaxsmc.solvers.interface import PairQuery, RunContext
from jaxsmc.solvers.options import Options
from jaxsmc.tables import TableRow, rows_of

_VALUE = ("log_likelihood", "standard_error")
_GRADIENT = ("gradient", "gradient_error")
_COUNTS = ("dropped", "masked", "summed")
_COMPARISON = ("compared", "differences")  # From the letters alone, so a failed pair has them too.
_TYPICAL_PARTICLES = 4096  # taken to cost as much as the default options
_DEFAULT_GRID_SIZE = 25  # odd, so that the pair's own time is on the grid


class PairJob(NamedTuple):
    """A pair that can be used, with its own model, random key and given time."""

    context: RunContext
    model: Model
    pair: SequencePair
    time: float | None

    def query(self, options: Options) -> PairQuery:
        return pair_query(self.context, self.model, self.pair.x, self.pair.y, options, self.time)


Jobs = Sequence[PairJob | Failure]


class PairWork(Work):
    """Streams the pairs in batches. A subclass overrides ``solve``, or else ``solve_batch``."""

    noun = "pair"
    together = False  # whether it gains from solving many pairs' windows together
    shows_sampler_progress = True  # for a lone pair, which has no other bar
    time_column: str | None = "time"  # where a failed pair still shows the time that it was given

    def __init__(self, request: Request, source: CommandInput[Any], options: Options) -> None:
        if self.shows_sampler_progress and source.size == 1 and request.run.wants_progress:
            options = dataclasses.replace(options, progress=True)
        super().__init__(request, source, options)
        self._model_for = model_for_pair(request.model, source.loci)

    @classmethod
    def cost_per_site(cls, request: Request, options: Options) -> float:
        return max(1, (options.num_particles or 0) / _TYPICAL_PARTICLES, cost_of_tolerance(options))

    def solve(self, job: PairJob) -> Any:
        """One pair's result."""
        raise NotImplementedError("A subclass overrides solve or solve_batch.")

    def solve_batch(self, jobs: Jobs) -> list[Any]:
        """A result or a ``Failure`` for each pair."""
        return attempt_each(self.solve, jobs)

    def rows(self, result: Any) -> list[TableRow]:
        return rows_of(result)

    def results(self, key: np.ndarray, done: int) -> Iterator[Finished]:
        may_take_windows = self.options.tries_windows and not self.request.model.has_codons
        outcomes = map_batches(
            self._finish_batch,
            run_context(key),
            itertools.islice(self.source.items, done, None),
            identify=identify_pair,
            settings=self.request.command.name,
            together=self.together and may_take_windows,
        )
        for pair, finished, status in outcomes:
            if finished is None:
                row = {self.time_column: given_time(self.request, pair)} if self.time_column else {}
                finished = Finished(pair.id, status, [row])
            rows = finished.rows
            if pair.x and len(pair.x) == len(pair.y):
                counts = dict(zip(_COMPARISON, count_differences(pair.x, pair.y), strict=True))
                rows = [row | counts for row in rows]
            # Equal pairs in a batch share one result, but not their names and cells.
            yield Finished(pair.id, status, rows, cells=pair.cells, to_plot=finished.to_plot)

    def _finish_batch(
        self, contexts: list[RunContext], pairs: list[SequencePair]
    ) -> list[Finished | Failure]:
        jobs = attempt_each(self._job, contexts, pairs)
        return attempt_each(self._finish, pairs, self.solve_batch(jobs))

    def _job(self, context: RunContext, pair: SequencePair) -> PairJob:
        if pair.problem:
            raise InputError(pair.problem)
        return PairJob(context, self._model_for(pair), pair, given_time(self.request, pair))

    def _finish(self, pair: SequencePair, result: Any) -> Finished:
        status, to_plot = getattr(result, "status", OK), result if self.request.plot else None
        return Finished(pair.id, status, self.rows(result), to_plot=to_plot)


class LoglikWork(PairWork):
    columns = (
        *("id", "time", *_VALUE, *_GRADIENT, "ess_fraction", "num_particles", *_COUNTS),
        *("status", "method", *_COMPARISON),
    )
    together = True
    plot = "diagnostics"

    def solve_batch(self, jobs: Jobs) -> list[Any]:
        tasks = attempt_each(lambda job: EstimateTask(check_time(job.time)), jobs)
        return dispatch.solve_pairs(_queries(jobs, self.options), tasks)


class TimeFitWork(PairWork):
    columns = (
        *("id", "time", "time_low", "time_high", "time_error", *_VALUE, *_COUNTS),
        *("status", "method", *_COMPARISON),
    )
    together = True

    def solve_batch(self, jobs: Jobs) -> list[Any]:
        settings = self.request.settings
        task = TimeFitTask.checked(settings["level"], settings["max_time"], log_prior=None)
        return dispatch.solve_batch(_queries(jobs, self.options), task.results)


class ScanWork(PairWork):
    columns = ("id", "time", *_VALUE, *_GRADIENT, *_COUNTS, "status", "method", *_COMPARISON)
    together = True
    time_column = None
    plot = "curve"

    def solve_batch(self, jobs: Jobs) -> list[Any]:
        def task(grid: list[float]) -> ScanTask:
            return ScanTask(np.array([check_time(time, "A time") for time in grid]))

        times = self.request.settings["times"]
        grids = [times for _ in jobs] if times else _default_grids(jobs)
        return dispatch.solve_pairs(_queries(jobs, self.options), attempt_each(task, grids))


class PathsWork(PairWork):
    columns = (
        *("id", "particle", "time", "column", "from", "to", "total_time", *_COUNTS),
        *("status", *_COMPARISON),
    )
    time_column = "total_time"
    plot = "histories"

    def solve(self, job: PairJob) -> Histories:
        time, num_paths = _given_or_fitted_time(job), self.request.settings["num_paths"]
        return histories_of(job.query(self.options), job.pair.x, time, num_paths)

    def rows(self, result: Histories) -> list[TableRow]:
        shared = {"total_time": result.time} | result.columns._asdict()
        return [_counted_from_one(row) | shared for row in rows_of(result)]


class SitesWork(PairWork):
    columns = (
        *("id", "column", "source", "position", "ancestor", "descendant", "share"),
        *("substitutions", "predicted", "time", "status", *_COMPARISON),
    )
    shows_sampler_progress = False
    plot = "sites"

    def solve(self, job: PairJob) -> SiteProfile:
        time, pair = _given_or_fitted_time(job), job.pair
        if not time:
            raise InputError("The time is 0, at which no site has anything to show; give --time.")
        return site_profile_of(job.query(self.options), pair.x, pair.y, time, pair.coordinates)

    def rows(self, result: SiteProfile) -> list[TableRow]:
        return [_counted_from_one(row) for row in rows_of(result)]


class SimulateWork(PairWork):
    columns = ("id", "ancestor", "time", "parent", "child", "status")

    def solve(self, job: PairJob) -> list[TableRow]:
        name, replicates = job.pair.id, self.request.settings["replicates"]
        # Rows that share a germline must not share their descendants.
        seeds = np.random.SeedSequence([*job.context.key.tolist(), *name.encode()])
        shared = {"ancestor": name, "time": job.time, "parent": job.pair.x}
        rows = []
        for number, key in enumerate(seeds.generate_state(2 * replicates).reshape(-1, 2), 1):
            child = simulate(key, job.model, job.pair.x, job.time)
            rows.append(shared | {"id": f"{name}_{number}", "child": child})
        return rows

    def rows(self, result: list[TableRow]) -> list[TableRow]:
        return result


class DiagnoseWork(PairWork):
    shows_sampler_progress = False

    def __init__(self, request: Request, source: CommandInput[Any], options: Options) -> None:
        from jaxsmc.inference import diagnosis  # It imports the sampler, which takes long.

        super().__init__(request, source, options)
        self.columns = ("id", *diagnosis.SUMMARY_COLUMNS, *_COMPARISON)
        self._diagnosis_of = diagnosis.diagnosis_of

    def solve(self, job: PairJob) -> Any:
        return self._diagnosis_of(job.query(self.options), check_time(job.time))


def given_time(request: Request, pair: SequencePair) -> float | None:
    """From the pair's row, or else from ``--time``."""
    return request.times.time if pair.time is None else pair.time


def _queries(jobs: Jobs, options: Options) -> list[PairQuery | Failure]:
    return attempt_each(lambda job: job.query(options), jobs)


def _fitted_times(jobs: Jobs) -> list[TimeFit | Failure]:
    """With the default options, since the command's own are for what is computed at that time."""

    def usable(fit: TimeFit) -> TimeFit:
        if fit.saturated:
            raise InputError("The pair is saturated, so no time fits it best; give --time.")
        return fit

    fits = dispatch.solve_batch(_queries(jobs, Options()), TimeFitTask().results)
    return attempt_each(usable, fits)


def _given_or_fitted_time(job: PairJob) -> float:
    if job.time is not None:
        return check_time(job.time)
    [fit] = _fitted_times([job])
    if isinstance(fit, Failure):
        raise fit
    return float(fit.time)


def _default_grids(jobs: Jobs) -> list[list[float] | Failure]:
    """Around each pair's time, which is fitted if it has none."""
    untimed = [isinstance(job, PairJob) and not job.time for job in jobs]
    fits = iter(_fitted_times(list(itertools.compress(jobs, untimed))))

    def grid(job: PairJob, fit: Any) -> list[float]:
        centre = job.time or float(fit.time)
        if not centre:  # An unchanged pair has only an upper limit.
            return np.linspace(0, float(fit.interval[1]), _DEFAULT_GRID_SIZE).tolist()
        return np.geomspace(centre / 2, 2 * centre, _DEFAULT_GRID_SIZE).tolist()

    return attempt_each(grid, jobs, [next(fits) if needed else None for needed in untimed])


def _counted_from_one(row: TableRow) -> TableRow:
    """Python counts columns and genome positions from 0, and the commands from 1."""
    return row | {name: row[name] + 1 for name in ("column", "position") if name in row}
