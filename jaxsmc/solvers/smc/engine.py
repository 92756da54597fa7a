"""Runs populations for one pair, and mends what a run shows to be too small or too weak."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxsmc.errors import InputError, SamplerError
from jaxsmc.inference.checks import Options
from jaxsmc.models.base import NOT_FINITE
from jaxsmc.parallel.devices import run_populations
from jaxsmc.solvers.numerics import as_float
from jaxsmc.solvers.smc.curve import Sample
from jaxsmc.solvers.smc.kernel.population import Run
from jaxsmc.solvers.smc.kernel.tempering import Schedule
from jaxsmc.solvers.smc.kernel.unit_rates import unit_rates
from jaxsmc.solvers.smc.methods import METHODS, Method, make_schedule
from jaxsmc.solvers.smc.planning.arrangement import MAX_CAPACITY
from jaxsmc.solvers.smc.planning.plan import Problem, make_plan

_MOST_POPULATION_BYTES = 2**30
_MOST_SINGLE_POPULATION_BYTES = 16 * 2**30


class Engine:
    """A plan with the choices that have been made for it so far."""

    def __init__(
        self, problem: Problem, max_time: float, options: Options, *, shared: bool = True
    ) -> None:
        self.problem, self.options, self.max_time, self._shared = problem, options, max_time, shared
        self.method = METHODS[options.method]
        asked_to_temper = (options.num_steps or 1) > 1 or options.num_moves is not None
        self._tempered = self.method.always_tempered or asked_to_temper
        self._schedules: dict[float, Schedule] = {}
        self._least_capacity = 0
        self._size = _population_size(self.method, options)
        self._replan()

    @property
    def num_blocks(self) -> int:
        return int(self.blocks.max()) + 1

    def runs(
        self, random: np.random.Generator, times: Sequence[float], *, keep_paths: bool = False
    ) -> Iterator[Run]:
        """An independent population for each time, none of them truncated."""
        schedules = {time: self.schedule(random, time) for time in dict.fromkeys(times)}
        jobs = [(new_seed(random), as_float(time), schedules[time]) for time in times]
        return self._run(jobs, keep_paths)

    def schedule(self, random: np.random.Generator, time: float) -> Schedule:
        """The temperatures and moves for a time. A pilot run chooses them and is thrown away."""
        if time > 2 * self.max_time:  # A plan is valid at any time, but slow far beyond its own.
            self.max_time = time
            self._replan()
        if time not in self._schedules:
            self._schedules[time] = self._choose_schedule(random, time)
        return self._schedules[time]

    def temper(self) -> bool:
        """Change to small blocks with temperatures and moves; False if that is not possible."""
        if self._tempered or not self.method.adaptive or self.options.num_steps:
            return False
        self._tempered = True
        self._schedules.clear()
        self._replan()
        return True

    def enlarge(self) -> bool:
        """Change to larger populations; False if the user fixed them or memory is short."""
        size = self.settings.num_particles
        room = self._bytes_per_particle() * 4 * size <= _MOST_POPULATION_BYTES
        if (
            self.options.num_particles
            or not room
            or 4 * size > (self.options.max_particles or 2**16)
        ):
            return False
        self._size = 4 * size
        self._replan()
        return True

    def sample(self, run: Run, time: float) -> Sample:
        """A run's results in float64."""
        weights, history = run.weights, run.history
        terms = np.append(run.offsets.astype(float), -time * float(run.leave_in_x))
        log_weights = weights.log_weights.astype(float) + terms.sum()
        if np.isnan(log_weights).any() or np.isposinf(log_weights).any():
            raise SamplerError(NOT_FINITE)
        steps = slice(int(history.temperatures[0] == 0), int(history.num_steps))
        blocks = slice(self.num_blocks)
        return Sample(
            time=time,
            log_weights=log_weights,
            founders=np.asarray(weights.founders),
            jumps=np.asarray(run.jumps),
            leave=np.asarray(run.leave, float) + float(run.leave_in_x),
            resampling_noise=float(weights.resampling_noise),
            least_variance=float(np.sum(1 / np.maximum(history.ess[1 : steps.stop], 1e-9) - 1))
            / len(log_weights),
            rounding=float(np.finfo(run.offsets.dtype).eps * (np.abs(terms).sum() + 1)),
            least_ess=float(weights.least_ess),
            truncation=float(run.truncation),
            temperatures=np.asarray(history.temperatures[steps], float),
            ess=np.asarray(history.ess[steps], float),
            tried=np.asarray(history.moves.tried[blocks], float),
            accepted=np.asarray(history.moves.accepted[blocks], float),
        )

    def grow(self) -> None:
        """Double the room for jumps."""
        self._least_capacity = 2 * self.settings.capacity
        if self._least_capacity > 2 * MAX_CAPACITY:
            raise SamplerError(
                f"Paths overflow even {self.settings.capacity} jumps a block; check the units of "
                "the time and the rates."
            )
        self._replan()

    def _run(self, jobs: list[Any], keep_paths: bool) -> Iterator[Run]:
        done = 0
        while done < len(jobs):
            shared = (self.problem.model, self.plan, self.rates)
            for run in run_populations(
                jobs[done:],
                shared,
                settings=self.settings,
                bridge=self.method.bridge,
                keep_paths=keep_paths,
            ):
                if run.truncation > tolerable_truncation(self.settings.num_particles):
                    self.grow()  # The same seed runs again, so long paths are not selected against.
                    break
                done += 1
                yield run

    def _pilot(self, random: np.random.Generator, time: float, schedule: Schedule) -> Sample:
        (run,) = self._run([(new_seed(random), as_float(time), schedule)], keep_paths=False)
        return self.sample(run, time)

    def _choose_schedule(self, random: np.random.Generator, time: float) -> Schedule:
        if not self._tempered:
            return make_schedule([1])
        return self.method.choose_schedule(
            lambda schedule: self._pilot(random, time, schedule),
            self.options.num_steps,
            self.options.num_moves,
            self.num_blocks,
        )

    def _replan(self) -> None:
        options, model = self.options, self.problem.model
        plan, settings, self.blocks = make_plan(
            self.problem,
            self.max_time,
            layout=self.method.layout,
            num_particles=self._size,
            tempered=self._tempered,
            partition=options.partition,
            shared=self._shared,
        )
        # A small plan travels faster with each call than on its own.
        self.plan = jax.device_put(plan) if len(plan.sites.start) > 4096 else plan
        self.settings = dataclasses.replace(
            settings,
            capacity=max(settings.capacity, self._least_capacity),
            resampling=options.resampling,
        )
        needed = self._bytes_per_particle() * self._size
        if self.method.one_population and options.num_particles:
            if needed > _MOST_SINGLE_POPULATION_BYTES:
                raise InputError(
                    f"One population of {self._size:,} particles would need {needed / 2**30:,.0f} "
                    "GiB; use fewer, or method='smc', which runs them in chunks."
                )
        elif needed > _MOST_POPULATION_BYTES and self._size > 32:
            self._size = -(-self._size // 2)
            return self._replan()
        self.rates = unit_rates(
            model, self.plan.sites, self.plan.states, with_context=self.method.layout.guided
        )
        if not np.isfinite(np.asarray(self.rates.leave)[:2]).all():
            raise InputError(NOT_FINITE)

    def _bytes_per_particle(self) -> int:
        sites, blocks = self.plan.sites, self.plan.blocks
        word = as_float(0).itemsize
        lists = 2 * (word + 4) * (self.settings.capacity + 3)
        window = sites.affected.shape[1] * (
            sites.contexts.shape[1] + len(self.problem.model.alphabet)
        )
        return lists * (len(blocks.required) + blocks.neighbours.shape[1]) + 16 * word * window


def tolerable_truncation(num_particles: int) -> float:
    """A share of the likelihood that may be lost, above what one unlucky particle would show."""
    return max(1e-4, 1.5 / num_particles)


def new_seed(random: np.random.Generator) -> np.ndarray:
    return random.integers(2**32, size=2, dtype=np.uint32)


def _population_size(method: Method, options: Options) -> int:
    usual = 1024 if jax.default_backend() == "cpu" else 2**16
    if options.num_particles is None:
        return min(usual, options.max_particles or usual)
    if method.one_population:
        return options.num_particles
    return math.ceil(options.num_particles / math.ceil(options.num_particles / (4 * usual)))
