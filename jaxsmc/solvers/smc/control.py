"""Runs populations of particles until the standard error is small and can be believed.

A population is one independent run of the SMC algorithm. If the first is unhealthy, the control
turns to tempering or to larger populations. It then adds populations until ``health`` is content or
the budget is spent.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np

from jaxsmc.backend.keys import new_seed
from jaxsmc.backend.scheduler import Scheduler
from jaxsmc.errors import SamplerError
from jaxsmc.models.base import NOT_FINITE
from jaxsmc.solvers.interface import Query, Unreachable
from jaxsmc.solvers.smc import health
from jaxsmc.solvers.smc.engine import Engine, Ensemble, PopulationJob
from jaxsmc.solvers.smc.kernel.tempering import Schedule
from jaxsmc.solvers.smc.methods import make_schedule

# The default budget at one reference time, after which the user is warned and may raise it.
_BUDGET_PARTICLES = 2**22
_BUDGET_JUMPS = 2e8  # proposed, over all particles and moves
_MARGIN = 1.2  # on the particles needed, so that a run does not stop on a lucky error estimate
_MOST_GROWTH = 8  # of the particles in one round, since a shortfall from few of them is rough


class Control(NamedTuple):
    """The source of the populations' seeds, and the scheduler that runs them."""

    random: np.random.Generator
    scheduler: Scheduler
    effort: float = 1.0  # the share of the default budget

    @classmethod
    def of(cls, query: Query) -> Self:
        return cls(query.random(), query.scheduler, query.context.effort)

    def reach_tolerance(self, engine: Engine, least_families: float = 0) -> Ensemble:
        """Reach the tolerance at the engine's time, with at least so many effective families."""

        def shortfalls(ensembles: Sequence[Ensemble]) -> list[float]:
            (one,) = ensembles
            return [health.shortfall(one, one.pooled, one.engine.stiffness, least_families)]

        return self.refine([self.start(engine)], shortfalls)[0]

    def start(self, engine: Engine) -> Ensemble:
        """Run a healthy first population, and then the rest of any fixed ``num_particles``."""
        ensemble = self.first_population(engine)
        wanted = math.ceil((engine.options.num_particles or 0) / ensemble.num_particles)
        return self.add(ensemble, wanted - 1)

    def refine(
        self, ensembles: list[Ensemble], shortfalls: Callable[[Sequence[Ensemble]], list[float]]
    ) -> list[Ensemble]:
        """Multiply each ensemble's particles by its shortfall, until none is left or affordable."""
        while any(wanted := list(map(self._affordable, ensembles, shortfalls(ensembles)))):
            ensembles = list(map(self._add_particles, ensembles, wanted))
            for index, ensemble in enumerate(ensembles):
                if health.has_collapsed(ensemble) and (stronger := ensemble.engine.tempered()):
                    ensembles[index] = self.start(stronger)
        return ensembles

    def _add_particles(self, ensemble: Ensemble, count: int) -> Ensemble:
        engine = ensemble.engine.sized_for(count)
        if engine is not ensemble.engine:
            ensemble = dataclasses.replace(ensemble, engine=engine)
        return self.add(ensemble, count // engine.setup.size)

    def first_population(self, engine: Engine) -> Ensemble:
        """Run one that has not collapsed, with tempering or more particles if need be."""
        schedule = self.schedule(engine)
        while True:
            ensemble = self.add(Ensemble(engine, schedule), 1)
            if health.has_collapsed(ensemble) and (stronger := ensemble.engine.tempered()):
                engine, schedule = stronger, self.schedule(stronger)
            elif health.is_extinct(ensemble):
                if engine.is_impossible():
                    raise Unreachable
                raise SamplerError(health.EXTINCT)
            elif health.is_too_small(ensemble) and (
                larger := ensemble.engine.with_more_particles(self._budget(ensemble))
            ):
                engine = larger
            else:
                return ensemble

    def schedule(self, engine: Engine) -> Schedule:
        """The temperatures and moves. A pilot that chooses them is discarded, so Z is unbiased."""
        if not engine.setup.tempered:
            return make_schedule([1])
        return engine.method.choose_schedule(
            lambda trial: self.add(Ensemble(engine, trial), 1).summaries[0],
            engine.options.num_steps,
            engine.options.num_moves,
            engine.num_blocks,
        )

    def add(self, ensemble: Ensemble, count: int) -> Ensemble:
        """Run ``count`` more populations. One whose paths overflow is run again with more room."""
        if count <= 0:
            return ensemble
        engine = ensemble.engine
        summaries = list(ensemble.summaries)
        knots = summaries[0].knots if summaries else None
        total = len(summaries) + count
        share = 1 / (count + ensemble.num_particles / engine.setup.size)
        jobs = [
            PopulationJob(new_seed(self.random), ensemble.schedule, knots, share)
            for _ in range(count)
        ]
        error = 0.0
        if engine.options.progress and summaries and not engine.options.num_particles:
            error = ensemble.pooled.standard_error[summaries[0].centre]
        scheduler = self.scheduler.showing(engine.options.progress_label("Particles", error))
        while missing := total - len(summaries):
            for summary in scheduler.map(engine.population, jobs[-missing:], lambda job: job.seed):
                if health.is_truncated(summary.truncation, summary.size):
                    # The same seed runs again, so long paths are not selected against.
                    engine = engine.with_more_slots()
                    break
                if not summary.log_likelihood < math.inf:
                    raise SamplerError(NOT_FINITE)
                summaries.append(summary)
        return dataclasses.replace(ensemble, engine=engine, summaries=tuple(summaries))

    def _affordable(self, ensemble: Ensemble, shortfall: float) -> int:
        """How many particles to add, in whole populations, to multiply them by a factor."""
        if ensemble.engine.options.num_particles or shortfall <= 1:
            return 0
        size = ensemble.engine.setup.size
        growth = min(_MARGIN * shortfall, _MOST_GROWTH)
        wanted = math.ceil(ensemble.num_particles * (growth - 1) / size)
        spare = int((self._budget(ensemble) - ensemble.num_particles) // size)
        return size * max(0, min(wanted, spare))

    def _budget(self, ensemble: Ensemble) -> float:
        """In particles, which cost more the more temperatures and moves they take."""
        first = ensemble.summaries[0]
        draws_per_block = 1 + (len(first.temperatures) - 1) * first.tried.mean() / first.size
        # A block costs about one jump even if it has none.
        jumps_per_particle = draws_per_block * (first.jumps + len(first.tried))
        usual = min(_BUDGET_PARTICLES, _BUDGET_JUMPS / jumps_per_particle)
        return ensemble.engine.options.max_particles or self.effort * usual
