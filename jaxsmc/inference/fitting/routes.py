"""Chooses how a model is fitted, and completes what each way leaves open."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from jaxsmc.backend.scheduler import Scheduler
from jaxsmc.errors import InputError, naming_pair
from jaxsmc.inference.fitting.differences import FLAT, Point, fit_by_differences
from jaxsmc.inference.fitting.task import Found, Task, Vector
from jaxsmc.inference.parameters import MOST_FOR_ERRORS
from jaxsmc.models.neighbours import Kmer
from jaxsmc.solvers import dispatch
from jaxsmc.solvers.interface import PairQuery, Rounds

_MOST_FOR_DIFFERENCES = 16  # coordinates, whose Hessian takes their square in passes
_NUM_PATHS, _SAMPLING_TOLERANCE = 128, 0.2
_MOST_PLANS = 3


class Effort(NamedTuple):
    optimizer: Any
    num_steps: int
    num_paths: int | None


def fit(task: Task, effort: Effort) -> tuple[Found, str]:
    """The maximum, and the method that found it."""
    first = next(iter(task.queries.values()))
    few = effort.optimizer is None and task.coordinates.live.sum() <= _MOST_FOR_DIFFERENCES
    found, method = dispatch.first_to_settle(
        first.model,
        first.options,
        lambda: (fit_by_differences(task) if few else _in_window_rounds(task, effort), "windows"),
        lambda: (_in_sampled_rounds(task, effort), "smc"),
    )
    if task.coordinates.size > MOST_FOR_ERRORS and isinstance(first.model, Kmer):
        found = found._replace(standard_errors={"rates": _table_errors(task, found)})
    return found, method


def _run(task: Task, rounds: Rounds, vector: Vector, effort: Effort) -> Found:
    from jaxsmc.inference.fitting.rounds import fit_in_rounds  # optax takes long to import.

    return fit_in_rounds(task, rounds, vector, effort.optimizer, effort.num_steps)


def _in_window_rounds(task: Task, effort: Effort) -> Found:
    """The rounds keep the windows that suit their start, so fresh ones must confirm the end."""
    from jaxsmc.inference.fitting.rounds import check_peak

    point, totals = Point(task, np.zeros(task.coordinates.size), task.start), list[float]()
    tolerance = next(iter(task.queries.values())).options.tolerance
    for _ in range(_MOST_PLANS):
        rounds = dispatch.window_rounds(task.queries_at(point.vector), point.times)
        found = _run(task._replace(start=point.times), rounds, point.vector, effort)
        point, totals = Point(task, found.vector, found.times), totals + found.totals
        allowed = point.error + tolerance * math.sqrt(len(point.times))
        if found.problems or abs(point.log_likelihood - found.log_likelihood) < allowed:
            break
    else:
        found.problems.append("The fit has not converged; fit again from its model.")
    errors, problems = None, found.problems
    if task.coordinates.size <= MOST_FOR_ERRORS:
        slope, information, units = point.slopes()[0], point.information(), point.units()
        errors, bounds = point.standard_errors(point.vector, information)
        problems = problems or check_peak(slope * units, information * np.outer(units, units), FLAT)
        problems = problems + bounds
    ending = (point.log_likelihood, point.error, errors, problems + point.problems)
    return Found(point.vector, point.times, totals, *ending)


def _in_sampled_rounds(task: Task, effort: Effort) -> Found:
    """The rounds' own totals are rough, so each pair is solved once more at the end."""
    first = next(iter(task.queries.values()))
    rough = dataclasses.replace(first.options, method="smc", tolerance=_SAMPLING_TOLERANCE)
    queries = {number: query.replace(options=rough) for number, query in task.queries.items()}
    rounds = dispatch.sampled_rounds(queries, effort.num_paths or _NUM_PATHS)
    found = _run(task, rounds, np.zeros(task.coordinates.size), effort)

    def finish(job: tuple[int, PairQuery, float]) -> tuple[float, float, list[str]]:
        number, query, time = job
        options = dataclasses.replace(
            query.options, max_particles=dispatch.brief_budget(query.pair)
        )
        own = query.replace(options=options).with_subkey(number).on(Scheduler())
        try:
            with naming_pair(number):
                points, _ = dispatch.solve_pair(
                    own, lambda solution: solution.solve(np.array([time]))
                )
        except InputError as error:
            return math.nan, math.nan, [f"There is no final log likelihood. {error}"]
        return points.log_likelihood.item(), points.standard_error.item(), []

    jobs = zip(task.queries, task.queries_at(found.vector), found.times.tolist(), strict=True)
    values, errors, faults = zip(
        *first.scheduler.map(finish, jobs, lambda job: job[0]), strict=True
    )
    problems = found.problems + [fault for some in faults for fault in some]
    return found._replace(log_likelihood=sum(values), error=math.hypot(*errors), problems=problems)


def _table_errors(task: Task, found: Found) -> np.ndarray:
    """A log rate's information is its expected count, less what repeated changes of a site hide."""
    table = task.coordinates.values(found.vector)["rates"]
    rates, radius = table.reshape(-1, 4), table.ndim // 2 - 1
    places, spans = 4 ** np.arange(2 * radius, -1, -1), np.zeros(len(rates))
    for query, time in zip(task.queries.values(), found.times, strict=True):
        pair = query.pair
        bases = np.insert(np.append(pair.start, -1)[pair.contexts], radius, pair.start, 1)
        kmers = bases[(bases >= 0).all(1) & (pair.allowed.sum(1) == 1)] @ places
        # A site's own changes hide its first one, and so do those that alter its context.
        events = np.maximum(time * (rates[kmers].sum(1) + 2 * radius * rates.sum(1).mean()), 1e-12)
        np.add.at(spans, kmers, time * events / np.expm1(np.minimum(events, 50)))
    information = rates * spans[:, None] + task.penalty
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(rates > 0, rates / np.sqrt(information), 0.0).reshape(table.shape)
