"""log p(y | x, T) over a grid of times."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsmc.checks import check_time, refuses_unknown_keywords
from jaxsmc.data.pair import Columns
from jaxsmc.display import short_repr
from jaxsmc.errors import InputError, report
from jaxsmc.inference.queries import pair_query, run_context
from jaxsmc.models.base import Model
from jaxsmc.solvers import dispatch
from jaxsmc.solvers.interface import Solution, TimeRange, Unreachable
from jaxsmc.solvers.options import OPTION_NAMES, Options


@dataclasses.dataclass(frozen=True)
class Scan:
    """The curve at each time, in the order given.

    Attributes
    ----------
    times, log_likelihood, standard_error, gradient, gradient_error
        Arrays over the times. Neighbouring times share windows or particles, and so their errors.
    anchors
        The times at which the sampler ran; empty for windows.
    statuses, status
        ``"ok"`` or the cause, for each time and for all. A time that failed has NaN.
    method
        The method that answered.
    """

    times: Float[np.ndarray, "time"]
    log_likelihood: Float[np.ndarray, "time"]
    standard_error: Float[np.ndarray, "time"]
    gradient: Float[np.ndarray, "time"]
    gradient_error: Float[np.ndarray, "time"]
    anchors: Float[np.ndarray, "anchor"]
    num_particles: int
    columns: Columns
    statuses: tuple[str, ...] = dataclasses.field(repr=False)
    status: str
    method: str = "smc"  # The default is for results that were stored without it.

    __repr__ = short_repr


@refuses_unknown_keywords(*OPTION_NAMES)
def scan(key: Any, model: Model, x: Any, y: Any, times: Any, **options: Any) -> Scan:
    """Estimate a smooth curve of log p(y | x, T), with its gradient and their errors.

    Windows give every time from one power series. The sampler runs at as few times as the ESS
    allows, and its particles are reweighted to the others by (T / T0) ** m * exp(-(T - T0) * A),
    for m jumps and a mean leaving rate A.

    Parameters
    ----------
    key, model, x, y
        As for ``estimate``.
    times
        Any times, in any order.
    **options
        Those of ``estimate``. ``tolerance`` holds at each time; ``num_particles`` and
        ``max_particles`` count for each time at which the sampler runs.

    Examples
    --------
    >>> import jax, jaxsmc
    >>> model = jaxsmc.models.cpg(50, jaxsmc.models.jc69(rate=1))
    >>> curve = jaxsmc.scan(jax.random.key(0), model, "TTCATT", "TTTGTT", [0.001, 0.002])
    >>> curve.log_likelihood.round(1).tolist(), curve.method
    ([-10.7, -9.4], 'windows')
    """
    if np.ndim(times) != 1 or not len(times):
        raise InputError("times must be a list of one or more numbers; for one, use estimate.")
    times = np.array([check_time(time, "A time") for time in np.asarray(times)])
    query = pair_query(run_context(key), model, x, y, Options(**options), times)
    return dispatch.solve_pair(query, ScanTask(times).result)


class ScanTask(NamedTuple):
    """Reads a ``Scan`` off a solution, at checked times."""

    times: Float[np.ndarray, "time"]

    def first_range(self) -> TimeRange | None:
        return TimeRange.covering(self.times[self.times > 0]) if self.times.any() else None

    def result(self, solution: Solution) -> Scan:
        times = self.times
        values, positive = np.zeros((4, len(times))), np.flatnonzero(times)
        problems: dict[int, list[str]] = {}
        if not times.all():
            values[0, times == 0], values[2, times == 0] = solution.at_zero()
        if times.any():
            try:
                values[:, positive], verdicts = solution.solve(times[positive])
                problems = dict(zip(positive.tolist(), verdicts, strict=True))
            except Unreachable:
                values[0] = -np.inf
        diagnostics = solution.diagnostics()
        return Scan(
            times=times,
            log_likelihood=values[0],
            standard_error=values[1],
            gradient=values[2],
            gradient_error=values[3],
            anchors=np.array(diagnostics.reference_times),
            num_particles=diagnostics.num_particles,
            columns=solution.pair.columns,
            statuses=tuple(
                " ".join(problems.get(index, ())) or "ok" for index in range(len(times))
            ),
            status=report(problem for found in problems.values() for problem in found),
            method=solution.method,
        )
