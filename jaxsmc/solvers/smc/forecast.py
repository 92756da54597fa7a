"""What the sampler will cost, from a pilot run."""

import math
from time import perf_counter
from typing import NamedTuple

from jaxsmc.solvers.interface import PairQuery
from jaxsmc.solvers.smc import health
from jaxsmc.solvers.smc.control import Control
from jaxsmc.solvers.smc.moments import pool
from jaxsmc.solvers.smc.pair_engine import PairEngine
from jaxsmc.solvers.smc.planning.plan import Problem


class Forecast(NamedTuple):
    """A pilot run, and the cost of the tolerance. All costs are 0 where the answer is exact."""

    pilot_particles: int = 0
    pilot_steps: int = 0
    pilot_error: float = 0.0
    forecast_particles: int = 0
    forecast_seconds: float = 0.0  # once compiled
    setup_seconds: float = 0.0  # to compile, and to choose the temperatures


def run_pilot(query: PairQuery, problem: Problem, time: float) -> tuple[Forecast, list[str]]:
    """Start as ``estimate`` does, then time one more population, which compiles nothing."""
    control, started = Control(query.random(), query.scheduler), perf_counter()
    anchor, engine = control.start(PairEngine(problem, time, query.options)), None
    while engine is not anchor.engine:  # A population that overflows changes it, and compiles.
        compiled, engine = perf_counter(), anchor.engine
        anchor = control.add(anchor, 1)
    seconds = perf_counter() - compiled

    size, error = anchor.engine.setup.size, pool(anchor.samples).standard_error.item()
    count = max(1, math.ceil(anchor.num_particles / size * (error / query.options.tolerance) ** 2))
    forecast = Forecast(
        pilot_particles=anchor.num_particles,
        pilot_steps=len(anchor.samples[-1].ess),
        pilot_error=error,
        forecast_particles=count * size,
        forecast_seconds=count * seconds,
        setup_seconds=max(compiled - started - seconds, 0.0),
    )
    return forecast, health.verdicts(anchor, anchor.pooled, final=False)[0]
