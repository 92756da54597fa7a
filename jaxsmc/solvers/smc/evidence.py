"""Spends particles on one pair until the times asked for have a small and credible error."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxsmc.errors import SamplerError
from jaxsmc.inference.checks import Options
from jaxsmc.solvers.smc.curve import Curve, Points, Sample
from jaxsmc.solvers.smc.engine import Engine
from jaxsmc.solvers.smc.kernel.population import Run
from jaxsmc.solvers.smc.planning.plan import Problem
from jaxsmc.solvers.smc.planning.reachability import is_blocked_by_context

BUDGET_PARTICLES = 2**22
BUDGET_JUMPS = 2e8  # proposed at one anchor
REACH = 2.05  # longer times have kinds of path that an anchor's particles never showed
STUCK_BELOW = 0.005  # acceptance rate
_COLLAPSED_BELOW = 0.05  # ESS fraction
_LEAST_FAMILIES = 40
_PARTICLES_PER_STIFFNESS = 1024
_LEAST_REWEIGHTED_SHARE = 0.15
_MOST_DOMINANCE = 0.25
_MOST_POPULATION_VARIANCE = 0.15


class Unreachable(Exception):
    """x cannot become y at any time."""


class Evidence:
    """The populations drawn so far, by anchor time."""

    def __init__(
        self,
        random: np.random.Generator,
        problem: Problem,
        max_time: float,
        options: Options,
        *,
        shared: bool = True,
        keep: Callable[[Run, Sample, bool], None] | None = None,
    ) -> None:
        """``keep`` sees each population's paths, and whether it replaces those before it."""
        if not np.isfinite(problem.fewest_jumps).all():
            raise Unreachable
        self.random, self.problem, self.options = random, problem, options
        self.engine = Engine(problem, max_time, options, shared=shared)
        self.samples: dict[float, list[Sample]] = {}
        self._curve: Curve | None = None
        self._keep = keep

    @property
    def curve(self) -> Curve:
        if self._curve is None:
            self._curve = Curve([sample for group in self.samples.values() for sample in group])
        return self._curve

    @property
    def num_particles(self) -> int:
        return sum(map(self._count, self.samples))

    def first_population(self, time: float) -> Sample:
        """A population that has not collapsed, with tempering or more particles if need be."""
        engine = self.engine
        while True:
            (sample,) = self._draw([time], first=True)
            if sample.least_ess < _COLLAPSED_BELOW and engine.temper():
                continue
            if sample.least_ess == 0:
                self._explain_extinction()
            variance = Curve([sample]).at(time).standard_error[0] ** 2
            if variance < _MOST_POPULATION_VARIANCE or not engine.enlarge():
                return sample

    def add_anchor(self, time: float) -> None:
        """Start sampling at a time, and spend there the particles that the user has fixed."""
        sample = self.first_population(time)
        self.samples[time], self._curve = [sample], None
        if self.options.num_particles:
            self._extend([time] * (math.ceil(self.options.num_particles / len(sample.jumps)) - 1))

    def at(self, times: Any) -> Points:
        """The curve, with the errors that the particles cannot show."""
        times = np.atleast_1d(times)
        points = self.curve.at(times)
        # A kind of path that is rarer than 3 in N may be missing without a trace.
        unseen = (3 if self.problem.pair.contexts.size else 0.1) / points.particles
        lost = np.mean([sample.truncation for sample in self.curve.samples])
        return points._replace(
            standard_error=np.sqrt(points.standard_error**2 + unseen**2 + lost**2),
            gradient_error=np.hypot(points.gradient_error, unseen / times),
        )

    def covers(self, times: Float[np.ndarray, "time"], points: Points) -> Bool[np.ndarray, "time"]:
        """Whether reweighting the particles to each time can be trusted."""
        anchors = self.curve.anchors
        # Where even the fastest rate seldom acts, shorter times hold no new kind of path.
        gentle = anchors * self.problem.survey.fastest.max() < 1
        near = (times[:, None] <= REACH * anchors) & ((times[:, None] >= anchors / REACH) | gentle)
        nearest = anchors[self._nearest(times)]
        own = np.array([_effective_size(self.samples[anchor]) for anchor in anchors])
        enough = points.particles >= _LEAST_REWEIGHTED_SHARE * own[self._nearest(times)]
        return (times == nearest) | (near.any(1) & enough)

    def refine(self, times: Float[np.ndarray, "time"], least_families: float = 0) -> Points:
        """Add populations at the nearest anchors until the tolerance or the budget is reached."""
        while True:
            points = self.at(times)
            if self.options.num_particles:
                return points
            shortfall = np.maximum(
                (points.standard_error / self.options.tolerance) ** 2,
                np.where(self._is_doubtful(points), 2.0, 0.0),
            )
            shortfall = np.maximum(shortfall, least_families / points.families)
            shortfall = np.maximum(shortfall, self._least_particles(times) / self.num_particles)
            anchors, nearest = self.curve.anchors.tolist(), self._nearest(times)
            wanted = {
                anchor: self._affordable(anchor, shortfall[nearest == index].max(initial=0))
                for index, anchor in enumerate(anchors)
            }
            if not any(wanted.values()):
                return points
            self._extend([anchor for anchor, count in wanted.items() for _ in range(count)])
            for anchor in anchors:
                ess = np.quantile([sample.least_ess for sample in self.samples[anchor]], 0.25)
                if ess < _COLLAPSED_BELOW and self.engine.temper():
                    self.add_anchor(anchor)

    def problems(self, times: Float[np.ndarray, "time"], points: Points) -> list[list[str]]:
        """What the user must know about the result at each time."""
        stuck = [
            describe_stuck(self.engine, *move_totals(self.samples[anchor]))
            for anchor in self.curve.anchors
        ]
        found = []
        for anchor, doubtful, error in zip(
            self._nearest(times), self._is_doubtful(points), points.standard_error, strict=True
        ):
            problems = list(stuck[anchor])
            if doubtful:
                problems.append(
                    "A few paths carry much of the weight, so the standard error may be too "
                    f"small; {self.engine.method.advice}."
                )
            if self.options.num_particles is None and error > self.options.tolerance:
                problems.append(
                    f"The budget ran out at {self.num_particles:,} particles before the standard "
                    f"error reached {self.options.tolerance:g}; raise max_particles or tolerance."
                )
            found.append(problems)
        return found

    def _extend(self, anchors: list[float]) -> None:
        for sample in self._draw(anchors, first=False):
            self.samples[sample.time].append(sample)
            self._curve = None

    def _draw(self, times: list[float], *, first: bool) -> list[Sample]:
        runs = self.engine.runs(self.random, times, keep_paths=self._keep is not None)
        if self.options.progress and len(times) > 1:
            from tqdm.auto import tqdm

            runs = iter(tqdm(runs, total=len(times), leave=False, unit="population"))
        samples = []
        for run, time in zip(runs, times, strict=True):
            samples.append(self.engine.sample(run, time))
            if self._keep and samples[-1].least_ess > 0:
                self._keep(run, samples[-1], first)
        return samples

    def _count(self, anchor: float) -> int:
        return sum(len(sample.jumps) for sample in self.samples[anchor])

    def _least_particles(self, times: np.ndarray) -> np.ndarray:
        """Where fast rates have time to act, rare paths weigh more and take longer to show."""
        stiffness = np.floor(times * self.problem.survey.fastest.max())
        return _PARTICLES_PER_STIFFNESS * np.minimum(stiffness, 8)

    def _nearest(self, times: np.ndarray) -> np.ndarray:
        return np.abs(np.log(times[:, None] / self.curve.anchors)).argmin(1)

    def _affordable(self, anchor: float, shortfall: float) -> int:
        """How many populations to add, to multiply an anchor's particles by ``shortfall``."""
        if shortfall <= 1:
            return 0
        first, size = self.samples[anchor][0], self.engine.settings.num_particles
        sweeps = 1 + (len(first.temperatures) - 1) * first.tried.mean() / len(first.jumps)
        jumps = sweeps * (first.jumps.mean() + len(first.tried))
        budget = self.options.max_particles or min(BUDGET_PARTICLES, BUDGET_JUMPS / jumps)
        spent = self._count(anchor)
        # A margin, so that the run does not stop just because the error looked small by luck.
        wanted = math.ceil(spent * (min(1.2 * shortfall, 8) - 1) / size)
        return max(0, min(wanted, int((budget - spent) // size)))

    def _is_doubtful(self, points: Points) -> Bool[np.ndarray, "time"]:
        few = points.families < min(_LEAST_FAMILIES, self.num_particles / 4)
        # One family that makes much of a sizeable variance is the sign of a heavy tail.
        sizeable = points.standard_error * np.sqrt(points.dominance) > 0.01
        heavy = sizeable & (points.dominance > _MOST_DOMINANCE) & (self.num_particles > 200)
        return few | heavy

    def _explain_extinction(self) -> None:
        if is_blocked_by_context(self.problem.model, self.problem.pair):
            raise Unreachable
        raise SamplerError(
            "No sampled path had a positive probability. Zero rates may make y unreachable or "
            "nearly so; use more particles with method='smc', or give those rates a small value."
        )


def describe_stuck(engine: Engine, tried: np.ndarray, accepted: np.ndarray) -> list[str]:
    """A warning if some block almost never moves, which no ESS would show."""
    stuck = np.flatnonzero((accepted < STUCK_BELOW * tried) & (tried >= 1 / STUCK_BELOW))
    if not len(stuck):
        return []
    block = min(stuck[0], engine.num_blocks - 1)
    column = engine.problem.pair.column[engine.blocks == block] + 1
    return [
        f"Moves are stuck in {len(stuck)} block(s), the first at positions {column.min()} to "
        f"{column.max()}, so the result may be off by more than its error; use smaller blocks, "
        "as method='smc' does, or more moves."
    ]


def move_totals(samples: list[Sample]) -> tuple[np.ndarray, np.ndarray]:
    """Moves tried and accepted in each block, over the populations that share the last's blocks."""
    alike = [sample for sample in samples if len(sample.tried) == len(samples[-1].tried)]
    tried, accepted = np.sum([(sample.tried, sample.accepted) for sample in alike], axis=0)
    return tried, accepted


def _effective_size(samples: list[Sample]) -> float:
    log_weights = np.concatenate([sample.log_weights for sample in samples])
    weights = np.exp(log_weights - log_weights.max())
    return weights.sum() ** 2 / np.sum(weights**2)
