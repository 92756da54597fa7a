"""Runs windows and particles on one pair, and says whether they agree."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jaxsmc.errors import SamplerError
from jaxsmc.solvers.choice import brief_budget, solve, takes_windows
from jaxsmc.solvers.seam import Query, Unreachable

_DISAGREEMENT = 4.0  # standard errors


class Comparison(NamedTuple):
    """Two independent answers. The sampler has a small budget, so its error may be the larger."""

    windows_log_likelihood: float = math.nan
    windows_error: float = math.nan
    smc_log_likelihood: float = math.nan
    smc_error: float = math.nan
    agreement: str = "not compared"


def compare(query: Query, time: float) -> tuple[Comparison, list[str]]:
    """The comparison, and a warning if the methods disagree."""
    if not takes_windows(query.model, query.options):
        return Comparison(agreement="not compared: windows do not take this model"), []
    try:
        windows = _answer(query, time, method="windows")
        sampled = _answer(query, time, method="smc", max_particles=brief_budget(query.pair) // 4)
    except (Unreachable, SamplerError):
        return Comparison(agreement="not compared: y is out of reach, or nearly"), []
    if not windows[1] <= query.options.tolerance:
        return Comparison(*windows, *sampled, "not compared: the windows did not settle"), []
    gap, error = abs(windows[0] - sampled[0]), math.hypot(windows[1], sampled[1])
    if gap <= _DISAGREEMENT * error:
        return Comparison(*windows, *sampled, "agree"), []
    problem = (
        f"Windows and particles differ by {gap:.2g} nats, or {gap / error:.0f} errors, so an error "
        "is too small; run each with a smaller tolerance, and see which moves."
    )
    return Comparison(*windows, *sampled, "disagree"), [problem]


def _answer(
    query: Query, time: float, method: str, max_particles: int | None = None
) -> tuple[float, float]:
    options = dataclasses.replace(query.options, method=method, max_particles=max_particles)
    points, _ = solve(query._replace(options=options), lambda found: found.solve(np.array([time])))
    return points.log_likelihood.item(), points.standard_error.item()
