"""Runs windows and particles on one pair or tree, and says whether they agree."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from jaxsmc.errors import SamplerError
from jaxsmc.solvers import dispatch
from jaxsmc.solvers.interface import BRIEF_EFFORT, Query, Unreachable
from jaxsmc.solvers.options import Options

_Query = TypeVar("_Query", bound=Query)

_DISAGREEMENT = 4.0  # standard errors, which chance exceeds once in 16,000 comparisons


class Comparison(NamedTuple):
    """Two independent answers. The sampler has a small budget, so its error may be the larger."""

    windows_log_likelihood: float = math.nan
    windows_error: float = math.nan
    smc_log_likelihood: float = math.nan
    smc_error: float = math.nan
    agreement: str = "not compared"


def compare(
    query: _Query, solve: Callable[[_Query], tuple[float, float]]
) -> tuple[Comparison, list[str]]:
    """The comparison, and a warning if they disagree. ``solve`` gives a value and its error."""
    tolerance = query.options.tolerance
    if not dispatch.takes_windows(query.model, Options()):
        return Comparison(agreement="not compared: windows do not take this model"), []
    try:
        windows = solve(query.replace(options=Options(tolerance=tolerance, method="windows")))
        brief = query.with_effort(BRIEF_EFFORT)
        sampled = solve(brief.replace(options=Options(tolerance=tolerance, method="smc")))
    except (Unreachable, SamplerError):
        return Comparison(agreement="not compared: the data are out of reach, or nearly"), []
    found = Comparison(*windows, *sampled)
    if not found.windows_error <= tolerance:
        return found._replace(agreement="not compared: the windows did not settle"), []
    gap = abs(found.windows_log_likelihood - found.smc_log_likelihood)
    error = math.hypot(found.windows_error, found.smc_error)
    if gap <= _DISAGREEMENT * error:
        return found._replace(agreement="agree"), []
    problem = (
        f"Windows and particles differ by {gap:.2g} nats, or {gap / error:.0f} errors, so an error "
        "is too small; run each with a smaller tolerance, and see which moves."
    )
    return found._replace(agreement="disagree"), [problem]
