"""log p(y | x, T) over a grid of times."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxsmc.errors import InputError, SamplerError
from jaxsmc.inference.checks import Options, check_time, host_random, report
from jaxsmc.inference.problems import at_time_zero, prepare
from jaxsmc.models.base import Model
from jaxsmc.paths.pair import Columns
from jaxsmc.solvers.smc.evidence import REACH, Evidence, Unreachable

_PROBES = 9


@dataclasses.dataclass(frozen=True)
class Scan:
    """The curve at each time, in the order given.

    Attributes
    ----------
    times, log_likelihood, standard_error, gradient, gradient_error
        Arrays over the times. Neighbouring times share particles, so their errors are correlated.
    anchors
        The times at which the sampler ran.
    statuses, status
        ``"ok"`` or the cause, for each time and for all. A time that failed has NaN.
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


def scan(key: Any, model: Model, x: Any, y: Any, times: Any, **options: Any) -> Scan:
    """Estimate a smooth curve of log p(y | x, T), with its gradient and their errors.

    The sampler runs at as few times as the ESS allows, and its particles are reweighted to the
    others by (T / T0) ** m * exp(-(T - T0) * A), for m jumps and a mean leaving rate A.

    Parameters
    ----------
    key, model, x, y
        As for ``estimate``.
    times
        Any times, in any order.
    **options
        Those of ``estimate``. ``tolerance`` holds at each time; ``num_particles`` and
        ``max_particles`` count for each anchor.

    Examples
    --------
    >>> import jax, jaxsmc
    >>> model = jaxsmc.models.cpg(50, jaxsmc.models.jc69(rate=1))
    >>> curve = jaxsmc.scan(jax.random.key(0), model, "TTCATT", "TTTGTT", [0.001, 0.002])
    >>> curve.log_likelihood.round(1).tolist(), len(curve.anchors)
    ([-10.7, -9.4], 1)
    """
    chosen, random, problem = Options(**options), host_random(key), prepare(model, x, y)
    if np.ndim(times) != 1 or not len(times):
        raise InputError("times must be a list of one or more numbers; for one, use estimate.")
    times = np.array([check_time(time, "A time") for time in np.asarray(times)])
    values = np.zeros((4, len(times)))
    problems: list[list[str]] = [[] for _ in times]
    anchors, num_particles = np.empty(0), 0
    if not times.all():
        values[0, times == 0], values[2, times == 0] = at_time_zero(problem)
    if times.any():
        try:
            evidence = Evidence(random, problem, times.max(), chosen)
            served = np.flatnonzero(_place_anchors(evidence, times, problems))
        except Unreachable:
            values[0] = -np.inf
        else:
            if len(served) > _PROBES:  # Each round weighs every particle at every time it is given.
                evidence.refine(
                    np.quantile(times[served], np.linspace(0, 1, _PROBES), method="nearest")
                )
            points = evidence.refine(times[served])
            values[:, times > 0] = np.nan
            values[:, served] = points[:4]
            for index, found in zip(served, evidence.problems(times[served], points), strict=True):
                problems[index] = found
            anchors, num_particles = evidence.curve.anchors, evidence.num_particles
    return Scan(
        times=times,
        log_likelihood=values[0],
        standard_error=values[1],
        gradient=values[2],
        gradient_error=values[3],
        anchors=anchors,
        num_particles=num_particles,
        columns=problem.pair.columns,
        statuses=tuple(" ".join(found) or "ok" for found in problems),
        status=report(problem for found in problems for problem in found),
    )


def _place_anchors(
    evidence: Evidence, times: np.ndarray, problems: list[list[str]]
) -> Bool[np.ndarray, "time"]:
    """Cover the positive times from the shortest up, and note those where the sampler fails."""
    served = times > 0
    waiting = served.copy()
    reach = REACH
    while waiting.any():
        shortest = times[waiting].min()
        within = times[waiting & (times <= shortest * reach**2)]
        anchor = float(np.sqrt(shortest * within.max())) if within.max() > shortest else shortest
        try:
            evidence.add_anchor(anchor)
        except SamplerError as error:
            failed = waiting & (times <= within.max())
            served, waiting = served & ~failed, waiting & ~failed
            if not served.any():
                raise
            for index in np.flatnonzero(failed):
                problems[index] = [str(error)]
            continue
        waiting[waiting] = ~evidence.covers(times[waiting], evidence.at(times[waiting]))
        if waiting.any() and times[waiting].min() == shortest:
            reach = np.sqrt(reach)  # The ESS, not the distance, sets the spacing here.
    return served
