"""The sampler's side of the seam: anchors at as few times as will cover those asked for."""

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
from jaxsmc.solvers.smc.engine import Anchor
from jaxsmc.solvers.smc.methods import METHODS
from jaxsmc.solvers.smc.moments import Pooled, pool
from jaxsmc.solvers.smc.pairs.curve import Blend, Piece, blend
from jaxsmc.solvers.smc.pairs.engine import PairEngine
from jaxsmc.solvers.smc.pairs.plan import Problem, pose_problem


class SampledSolution(Solution):
    def __init__(self, query: PairQuery) -> None:
        self.pair, self._options = query.pair, query.options
        self.method = METHODS[query.options.method].name
        self._problem = pose_problem(query.model, query.pair)
        self.reachable = bool(np.isfinite(self._problem.fewest_jumps).all())
        self._control = Control(query.random(), query.scheduler)
        self._anchors: list[Any] = []  # whose engines are pair engines

    def leaving_rates(self, into: np.ndarray | None = None) -> np.ndarray:
        model, sites, leave = self._problem.model, self._problem.sites, self._problem.survey.leave
        if into is not None:
            leave = jax.jit(leave_in_x)(model, sites, pad(into, len(sites.start), 0))
        return np.asarray(leave, float)[: len(self.pair.start)]

    def solve(self, times: np.ndarray) -> tuple[Points, list[list[str]]]:
        problems = self._cover(times)
        served = np.flatnonzero([not found for found in problems])
        stiffness = times[served] * self._problem.survey.fastest.max()

        def shortfalls(anchors: Sequence[Anchor]) -> list[float]:
            shares = _by_anchor(anchors, _blend(anchors, times[served]))
            return [health.shortfall(one, points, stiffness[own]) for one, own, points in shares]

        refined = self._control.refine(self._anchors, shortfalls)
        self.revision += refined is not self._anchors
        self._anchors, curve = refined, _blend(refined, times[served])
        for anchor, own, points in _by_anchor(refined, curve):
            for index, found in zip(served[own], health.verdicts(anchor, points), strict=True):
                problems[index] = found
        values = np.full((4, len(times)), np.nan)
        values[:, served] = _points(curve.points, times[served])
        return Points(*values), problems

    def extend(self, time: float) -> None:
        self._add_anchor(time, 1.3 * time, wide=True)  # The plan then serves the next one too.

    def sketch(self, times: np.ndarray) -> np.ndarray:
        if not self._anchors:
            return np.full(len(times), np.nan)
        curve = _blend(self._anchors, times)
        return np.where(curve.trusted, curve.points.log_likelihood, np.nan)

    def at(self, times: np.ndarray) -> Points:
        return _points(_blend(self._anchors, times).points, times)

    def shape_at(self, time: float) -> tuple[float, float, float]:
        points, curvature, *_ = _blend(self._anchors, np.array([time]))
        return points.log_likelihood.item(), points.slope.item(), curvature.item()

    def diagnostics(self) -> SamplerDiagnostics:
        if not self._anchors:
            return SamplerDiagnostics(temperatures=(), step_ess=())
        anchor = self._anchors[0]
        (tried, accepted), samples = anchor.moves(), anchor.samples
        final_ess = anchor.pooled.particles[samples[0].centre] / anchor.num_particles
        return SamplerDiagnostics(
            num_particles=sum(one.num_particles for one in self._anchors),
            ess_fraction=float(min(np.mean([sample.least_ess for sample in samples]), final_ess)),
            temperatures=tuple(samples[0].temperatures),
            step_ess=tuple(samples[0].ess),
            acceptance=tuple(accepted / np.where(tried > 0, tried, np.nan)),
            truncation=float(np.mean([sample.truncation for sample in samples])),
            anchors=tuple(sorted(one.engine.time for one in self._anchors)),
            weight_histogram=max(samples, key=lambda sample: sample.size).weight_histogram,
        )

    def _cover(self, times: np.ndarray) -> list[list[str]]:
        """Place anchors from the shortest time up, and note the times where the sampler fails."""
        problems: list[list[str]] = [[] for _ in times]
        waiting, reach = np.isnan(self.sketch(times)), REACH
        wide = bool(self._anchors) or times.min() < times.max()
        while waiting.any():
            shortest = times[waiting].min()
            longest = times[waiting & (times <= shortest * reach**2)].max()
            try:
                middle = np.sqrt(shortest * longest) if longest > shortest else shortest
                self._add_anchor(float(middle), float(times.max()), wide=wide)
            except SamplerError as error:
                for index in np.flatnonzero(waiting & (times <= longest)):
                    problems[index], waiting[index] = [str(error)], False
                if all(problems):
                    raise
                continue
            waiting &= np.isnan(self.sketch(times))
            if waiting.any() and times[waiting].min() == shortest:
                reach = np.sqrt(reach)  # The ESS, not the distance, sets the spacing here.
        return problems

    def _add_anchor(self, time: float, planned_time: float, *, wide: bool) -> None:
        """Each anchor starts from the engine that the one before it came to need."""
        last = self._anchors[-1].engine if self._anchors else None
        engine = last or PairEngine(self._problem, planned_time, self._options)
        self._anchors = [*self._anchors, self._control.start(engine.at(time, wide=wide))]
        self.revision += 1


def _blend(anchors: Sequence[Any], times: np.ndarray) -> Blend:
    pieces = [
        Piece(one.engine.time, first.nodes, one.pooled, first.jumps, one.num_particles)
        for one in anchors
        for first in one.samples[:1]
    ]
    return blend(pieces, times)


def _by_anchor(anchors: Sequence[Anchor], curve: Blend) -> list[tuple[Anchor, np.ndarray, Pooled]]:
    """Each anchor, with which of the points it answers for, and those points."""
    owned = [curve.owners == index for index in range(len(anchors))]
    return [
        (anchor, own, Pooled(*(field[own] for field in curve.points)))
        for anchor, own in zip(anchors, owned, strict=True)
    ]


def _points(pooled: Pooled, times: np.ndarray) -> Points:
    return Points(*pooled[:2], pooled.slope / times, pooled.slope_error / times)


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
