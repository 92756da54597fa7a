"""Spends populations until the error is small and credible. It reads from top to bottom."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxsmc.backend.keys import new_seed
from jaxsmc.backend.scheduler import Scheduler
from jaxsmc.errors import SamplerError
from jaxsmc.models.base import NOT_FINITE
from jaxsmc.solvers.interface import Unreachable
from jaxsmc.solvers.smc import health
from jaxsmc.solvers.smc.engine import Anchor, Engine, Job
from jaxsmc.solvers.smc.kernel.tempering import Schedule
from jaxsmc.solvers.smc.methods import make_schedule

BUDGET_PARTICLES = 2**22
BUDGET_JUMPS = 2e8  # proposed at one anchor


class Control(NamedTuple):
    random: np.random.Generator
    scheduler: Scheduler

    def estimate(self, engine: Engine, least_families: float = 0) -> Anchor:
        """Reach the tolerance at the engine's own time."""

        def shortfalls(anchors: Sequence[Anchor]) -> list[float]:
            (one,) = anchors
            return [health.shortfall(one, one.pooled, one.engine.stiffness, least_families)]

        return self.refine([self.start(engine)], shortfalls)[0]

    def start(self, engine: Engine) -> Anchor:
        """A healthy first population, and as many more as the user has fixed."""
        anchor = self.first_population(engine)
        wanted = math.ceil((engine.options.num_particles or 0) / anchor.num_particles)
        return self.add(anchor, wanted - 1)

    def refine(
        self, anchors: list[Anchor], shortfalls: Callable[[Sequence[Anchor]], list[float]]
    ) -> list[Anchor]:
        """Multiply each anchor's particles by its shortfall, until that or the budget is gone."""
        while any(wanted := list(map(_affordable, anchors, shortfalls(anchors)))):
            anchors = list(map(self._add_particles, anchors, wanted))
            for index, anchor in enumerate(anchors):
                if health.has_collapsed(anchor) and (stronger := anchor.engine.tempered()):
                    anchors[index] = self.start(stronger)
        return anchors

    def _add_particles(self, anchor: Anchor, count: int) -> Anchor:
        engine = anchor.engine.sized_for(count)
        sized = anchor if engine is anchor.engine else dataclasses.replace(anchor, engine=engine)
        return self.add(sized, count // engine.setup.size)

    def first_population(self, engine: Engine) -> Anchor:
        """One that has not collapsed, with tempering or more particles if need be."""
        schedule = self.schedule(engine)
        while True:
            anchor = self.add(Anchor(engine, schedule), 1)
            if health.has_collapsed(anchor) and (stronger := anchor.engine.tempered()):
                engine, schedule = stronger, self.schedule(stronger)
            elif health.is_extinct(anchor):
                raise Unreachable if engine.is_impossible() else SamplerError(health.EXTINCT)
            elif health.is_too_small(anchor) and (larger := anchor.engine.enlarged()):
                engine = larger
            else:
                return anchor

    def schedule(self, engine: Engine) -> Schedule:
        """The temperatures and moves. A pilot run may choose them, and is thrown away."""
        if not engine.setup.tempered:
            return make_schedule([1])
        return engine.method.choose_schedule(
            lambda trial: self.add(Anchor(engine, trial), 1).samples[0],
            engine.options.num_steps,
            engine.options.num_moves,
            engine.num_blocks,
        )

    def add(self, anchor: Anchor, count: int) -> Anchor:
        """Run more populations, none of them truncated."""
        if count <= 0:
            return anchor
        engine, samples = anchor.engine, list(anchor.samples)
        nodes, total = samples[0].nodes if samples else None, len(samples) + count
        share = 1 / (count + anchor.num_particles / engine.setup.size)
        jobs = [Job(new_seed(self.random), anchor.schedule, nodes, share) for _ in range(count)]
        while missing := total - len(samples):
            found = self.scheduler.map(engine.population, jobs[-missing:], lambda job: job.seed)
            if engine.options.progress and missing > 1:
                from tqdm.auto import tqdm

                found = iter(tqdm(found, total=missing, leave=False, unit="population"))
            for sample in found:
                if health.is_truncated(sample.truncation, sample.size):
                    # The same seed runs again, so long paths are not selected against.
                    engine = engine.grown()
                    break
                if not sample.log_likelihood < math.inf:
                    raise SamplerError(NOT_FINITE)
                samples.append(sample)
        return dataclasses.replace(anchor, engine=engine, samples=tuple(samples))


def _affordable(anchor: Anchor, shortfall: float) -> int:
    """How many particles to add, in whole populations, to multiply an anchor's by ``shortfall``."""
    options, size, first = anchor.engine.options, anchor.engine.setup.size, anchor.samples[0]
    if options.num_particles or shortfall <= 1:
        return 0
    sweeps = 1 + (len(first.temperatures) - 1) * first.tried.mean() / first.size
    jumps = sweeps * (first.jumps + len(first.tried))
    budget = options.max_particles or min(BUDGET_PARTICLES, BUDGET_JUMPS / jumps)
    # A margin, so that the run does not stop just because the error looked small by luck.
    wanted = math.ceil(anchor.num_particles * (min(1.2 * shortfall, 8) - 1) / size)
    return size * max(0, min(wanted, int((budget - anchor.num_particles) // size)))
