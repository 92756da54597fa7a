"""A pair's ``Solution`` by particles, and the forecast of its cost.

Populations run at as few reference times as will cover the times asked for, and ``curve`` joins
them. A single estimate has one reference time, which is T itself.
"""

import math
from collections.abc import Sequence
from time import perf_counter
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsmc.data.sites import pad
from jaxsmc.errors import SamplerError
from jaxsmc.solvers.interface import REACH, PairQuery, Points, SamplerDiagnostics, Solution
from jaxsmc.solvers.numerics import leave_in_x
from jaxsmc.solvers.smc import health
from jaxsmc.solvers.smc.control import Control
from jaxsmc.solvers.smc.engine import Ensemble
from jaxsmc.solvers.smc.methods import METHODS
from jaxsmc.solvers.smc.moments import PooledEstimate, pool
from jaxsmc.solvers.smc.pairs.curve import BlendedCurve, LocalCurve, blend
from jaxsmc.solvers.smc.pairs.engine import PairEngine
from jaxsmc.solvers.smc.pairs.plan import PreparedPair, prepare_pair

_PLAN_AHEAD = 1.3  # A search plans for this multiple of its time, so the plan serves the next too.


class SampledSolution(Solution):
    def __init__(self, query: PairQuery) -> None:
        self.pair = query.pair
        self._options = query.options
        self.method = METHODS[query.options.method].name
        self._prepared = prepare_pair(query.model, query.pair)
        self.reachable = bool(np.isfinite(self._prepared.fewest_jumps).all())
        self._control = Control.of(query)
        self._ensembles: list[Any] = []  # whose engines are pair engines

    def leaving_rates(self, into: np.ndarray | None = None) -> np.ndarray:
        sites = self._prepared.sites
        leave = self._prepared.rate_summary.leave
        if into is not None:
            leave = jax.jit(leave_in_x)(self._prepared.model, sites, pad(into, len(sites.start), 0))
        return np.asarray(leave, float)[: len(self.pair.start)]

    def solve(self, times: np.ndarray) -> tuple[Points, list[list[str]]]:
        warnings = self._cover(times)
        served = np.flatnonzero([not found for found in warnings])
        stiffness = times[served] * self._prepared.rate_summary.fastest.max()

        def shortfalls(ensembles: Sequence[Ensemble]) -> list[float]:
            shares = _by_ensemble(ensembles, _blend(ensembles, times[served]))
            return [health.shortfall(one, points, stiffness[own]) for one, own, points in shares]

        refined = self._control.refine(self._ensembles, shortfalls)
        if refined is not self._ensembles:
            self.revision += 1
        self._ensembles = refined
        curve = _blend(refined, times[served])
        for ensemble, own, points in _by_ensemble(refined, curve):
            for index, found in zip(
                served[own], health.warnings_by_time(ensemble, points), strict=True
            ):
                warnings[index] = found
        values = np.full((4, len(times)), np.nan)
        values[:, served] = _points(curve.points, times[served])
        return Points(*values), warnings

    def extend(self, time: float) -> None:
        self._add_ensemble(time, planned_time=_PLAN_AHEAD * time, wide=True)

    def sketch(self, times: np.ndarray) -> np.ndarray:
        if not self._ensembles:
            return np.full(len(times), np.nan)
        curve = _blend(self._ensembles, times)
        return np.where(curve.trusted, curve.points.log_likelihood, np.nan)

    def at(self, times: np.ndarray) -> Points:
        return _points(_blend(self._ensembles, times).points, times)

    def derivatives_at(self, time: float) -> tuple[float, float, float]:
        points, curvature, *_ = _blend(self._ensembles, np.array([time]))
        return points.log_likelihood.item(), points.slope.item(), curvature.item()

    def diagnostics(self) -> SamplerDiagnostics:
        if not self._ensembles:
            return SamplerDiagnostics(temperatures=(), step_ess=())
        ensemble = self._ensembles[0]
        tried, accepted = ensemble.moves()
        summaries = ensemble.summaries
        final_ess = ensemble.pooled.particles[summaries[0].centre] / ensemble.num_particles
        return SamplerDiagnostics(
            num_particles=sum(one.num_particles for one in self._ensembles),
            ess_fraction=float(
                min(np.mean([summary.least_ess for summary in summaries]), final_ess)
            ),
            temperatures=tuple(summaries[0].temperatures),
            step_ess=tuple(summaries[0].ess),
            acceptance=tuple(accepted / np.where(tried > 0, tried, np.nan)),
            truncation=float(np.mean([summary.truncation for summary in summaries])),
            reference_times=tuple(sorted(one.engine.time for one in self._ensembles)),
            weight_histogram=max(summaries, key=lambda summary: summary.size).weight_histogram,
        )

    def _cover(self, times: np.ndarray) -> list[list[str]]:
        """Add reference times from the shortest up. Return each time's error, if any."""
        warnings: list[list[str]] = [[] for _ in times]
        waiting = np.isnan(self.sketch(times))
        reach = REACH
        wide = bool(self._ensembles) or times.min() < times.max()
        while waiting.any():
            shortest = times[waiting].min()
            longest = times[waiting & (times <= shortest * reach**2)].max()
            try:
                middle = np.sqrt(shortest * longest) if longest > shortest else shortest
                self._add_ensemble(float(middle), planned_time=float(times.max()), wide=wide)
            except SamplerError as error:
                for index in np.flatnonzero(waiting & (times <= longest)):
                    warnings[index] = [str(error)]
                    waiting[index] = False
                if all(warnings):
                    raise
                continue
            waiting &= np.isnan(self.sketch(times))
            if waiting.any() and times[waiting].min() == shortest:
                reach = np.sqrt(reach)  # The ESS, not the distance, sets the spacing here.
        return warnings

    def _add_ensemble(self, time: float, planned_time: float, *, wide: bool) -> None:
        """Start from the last ensemble's engine, so that its tempering and room carry over."""
        last = self._ensembles[-1].engine if self._ensembles else None
        engine = last or PairEngine(self._prepared, planned_time, self._options)
        self._ensembles = [*self._ensembles, self._control.start(engine.at(time, wide=wide))]
        self.revision += 1


def _blend(ensembles: Sequence[Any], times: np.ndarray) -> BlendedCurve:
    local_curves = [
        LocalCurve(
            time=one.engine.time,
            knots=one.summaries[0].knots,
            pooled=one.pooled,
            jumps=one.summaries[0].jumps,
            num_particles=one.num_particles,
        )
        for one in ensembles
    ]
    return blend(local_curves, times)


def _by_ensemble(
    ensembles: Sequence[Ensemble], curve: BlendedCurve
) -> list[tuple[Ensemble, np.ndarray, PooledEstimate]]:
    """Each ensemble, with a mask of the times that it answers for, and the curve at those."""
    owned = [curve.owners == index for index in range(len(ensembles))]
    return [
        (ensemble, own, PooledEstimate(*(field[own] for field in curve.points)))
        for ensemble, own in zip(ensembles, owned, strict=True)
    ]


def _points(pooled: PooledEstimate, times: np.ndarray) -> Points:
    return Points(
        log_likelihood=pooled.log_likelihood,
        standard_error=pooled.standard_error,
        gradient=pooled.slope / times,
        gradient_error=pooled.slope_error / times,
    )


class Forecast(NamedTuple):
    """A pilot run, and the cost of the tolerance. All costs are 0 where the answer is exact."""

    pilot_particles: int = 0
    pilot_steps: int = 0
    pilot_error: float = 0.0
    forecast_particles: int = 0
    forecast_seconds: float = 0.0  # once compiled
    setup_seconds: float = 0.0  # to compile, and to choose the temperatures


def run_pilot(query: PairQuery, prepared: PreparedPair, time: float) -> tuple[Forecast, list[str]]:
    """Start as ``estimate`` does, then time one more population, which compiles nothing."""
    control = Control.of(query)
    started = perf_counter()
    ensemble = control.start(PairEngine(prepared, time, query.options))
    engine = None
    while engine is not ensemble.engine:  # A population that overflows changes it, and compiles.
        compiled = perf_counter()
        engine = ensemble.engine
        ensemble = control.add(ensemble, 1)
    seconds = perf_counter() - compiled

    size = ensemble.engine.setup.size
    error = pool(ensemble.summaries).standard_error.item()
    count = max(
        1, math.ceil(ensemble.num_particles / size * (error / query.options.tolerance) ** 2)
    )
    forecast = Forecast(
        pilot_particles=ensemble.num_particles,
        pilot_steps=len(ensemble.summaries[-1].ess),
        pilot_error=error,
        forecast_particles=count * size,
        forecast_seconds=count * seconds,
        setup_seconds=max(compiled - started - seconds, 0.0),
    )
    return forecast, health.warnings_by_time(ensemble, ensemble.pooled, final=False)[0]
