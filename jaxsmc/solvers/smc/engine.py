"""The interface between the control and a pair or a tree, and the size of its populations.

An engine holds a plan, and runs populations by it. It never changes: to mend a run, the control
asks it for a copy with more particles, more room for jumps, or tempering. The populations that have
run at one reference time form an ``Ensemble``.
"""

import copy
import dataclasses
import functools
import math
from abc import ABC, abstractmethod
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int, UInt32

from jaxsmc.backend.device import current_device
from jaxsmc.errors import InputError, SamplerError
from jaxsmc.solvers.numerics import as_float
from jaxsmc.solvers.options import Options
from jaxsmc.solvers.smc.kernel.tempering import Schedule
from jaxsmc.solvers.smc.methods import METHODS
from jaxsmc.solvers.smc.moments import PooledEstimate, PopulationSummary, pool
from jaxsmc.solvers.smc.planning.blocks import MAX_CAPACITY, KernelSettings

# Particles in one population.
_USUAL_SIZE = 1024  # More fall out of a CPU's cache.
_SMALLEST_SIZE = 32  # Lack of memory splits a population no further.
_LARGEST_CPU_SIZE = 2**16
_LARGEST_ACCELERATOR_SIZE = 2**20
_LARGEST_FIRST_SIZE = 2**16  # on an accelerator, before anything is known of the variance
_SIZE_STEP = 4  # Each size compiles a program, so sizes lie this factor apart.
_LEAST_POPULATIONS = 4  # in a round on an accelerator, so that little is lost to rounding down
# A population that must not be split runs alone, and may take this many times the usual memory.
_UNSPLIT_ROOM_ON_CPU = 16
_UNSPLIT_ROOM_ON_ACCELERATOR = 3
# With N effective particles, paths that hold a share of this over N of the likelihood may never be
# drawn. The error allows for that. Three over N is the 95% limit for an event that was not seen.
UNSEEN = 3
_UNSEEN_WITHOUT_CONTEXT = 0.1  # The proposal is then nearly exact.
_UNSEEN_AT_HARD_PLACES = 100  # There a path may be proposed far more rarely than it occurs.
_SLOPE_ROUNDING = 4  # relative, in machine epsilons


class EngineSetup(NamedTuple):
    """The choices that a plan is made for."""

    size: int  # of a population
    tempered: bool
    least_capacity: int = 0


class PopulationJob(NamedTuple):
    """The request for one population."""

    seed: UInt32[np.ndarray, "2"]
    schedule: Schedule
    knots: Float[np.ndarray, "knot"] | None  # of the ensemble; None for its first population
    share: float  # of the ensemble's particles, once this one has joined them


class Engine(ABC):
    """A subclass sets the attributes below, the first three in ``_plan``."""

    settings: KernelSettings
    block_of_site: Int[np.ndarray, "site"]
    bytes_per_particle: int
    columns: Int[np.ndarray, "site"]  # each site's column in the user's alignment
    stiffness: float  # the fastest rate times the time
    has_context: bool
    has_hard_places = False  # see ``planning.hard_places``
    hidden_variance = 0.0  # see ``planning.blocks.SiteActivity``
    most_hidden = math.inf  # a bound on the mean number of hidden jumps

    def __init__(self, options: Options) -> None:
        self.options = options
        self.method = METHODS[options.method]
        self.device = current_device()
        asked_to_temper = (options.num_steps or 1) > 1 or options.num_moves is not None
        tempered = self.method.always_tempered or asked_to_temper
        self._replan(EngineSetup(size=self._first_size(), tempered=tempered))

    @abstractmethod
    def _plan(self, setup: EngineSetup) -> None:
        """Plan for a setup. This is called only on a new copy, before anyone else holds it."""

    @abstractmethod
    def population(self, job: PopulationJob) -> PopulationSummary:
        """Run a population, and summarise it. Several threads call this at once."""

    @abstractmethod
    def is_impossible(self) -> bool:
        """True only with proof that zero rates rule the data out."""

    @property
    def num_blocks(self) -> int:
        return int(self.block_of_site.max()) + 1

    @property
    def cautions(self) -> list[str]:
        """The warnings that hold whatever the runs show."""
        return []

    def tempered(self) -> Self | None:
        """A copy with small blocks, temperatures and moves; None if the options rule that out."""
        if self.setup.tempered or not self.method.adaptive or self.options.num_steps:
            return None
        return self._with(self.setup._replace(tempered=True))

    def with_more_particles(self, budget: float) -> Self | None:
        """A copy with larger populations, unless the user, the memory or the budget bars that."""
        size = _SIZE_STEP * self.setup.size
        if size > budget or not self._may_have(size):
            return None
        return self._with(self.setup._replace(size=size))

    def sized_for(self, num_particles: float) -> Self:
        """The engine for so many more particles. An accelerator takes them in large populations."""
        size = self.setup.size
        while self.device.accelerator:
            larger = _SIZE_STEP * size
            if _LEAST_POPULATIONS * larger > num_particles or not self._may_have(larger):
                break
            size = larger
        return self if size == self.setup.size else self._with(self.setup._replace(size=size))

    def with_more_slots(self) -> Self:
        """A copy with twice the room for jumps."""
        capacity = self.settings.capacity
        if capacity > MAX_CAPACITY:
            raise SamplerError(
                f"Paths overflow even {capacity} jumps a block; check the units of the time and "
                "the rates."
            )
        return self._with(self.setup._replace(least_capacity=2 * capacity))

    def _may_have(self, size: int) -> bool:
        largest = _LARGEST_ACCELERATOR_SIZE if self.device.accelerator else _LARGEST_CPU_SIZE
        largest = self.options.max_particles or largest
        room = self.bytes_per_particle * size <= self.device.population_bytes
        return room and size <= largest and not self.options.num_particles

    def _with(self, setup: EngineSetup) -> Self:
        engine = copy.copy(self)
        engine._replan(setup)
        return engine

    def _replan(self, setup: EngineSetup) -> None:
        """Plan for a setup, halving its population until that fits in memory."""
        self.setup = setup
        self._plan(setup)
        self.settings = dataclasses.replace(
            self.settings,
            capacity=max(self.settings.capacity, setup.least_capacity),
            resampling=self.options.resampling or "systematic",
        )
        needed = self.bytes_per_particle * setup.size
        room = self.device.population_bytes
        if self.method.one_population and self.options.num_particles:
            if self.device.accelerator:
                room *= _UNSPLIT_ROOM_ON_ACCELERATOR
            else:
                room *= _UNSPLIT_ROOM_ON_CPU
            if needed > room:
                raise InputError(
                    f"One population of {setup.size:,} particles would need {needed / 2**30:,.0f} "
                    "GiB; use fewer, or method='smc', which runs them in chunks."
                )
        elif needed > room and setup.size > _SMALLEST_SIZE:
            self._replan(setup._replace(size=-(-setup.size // 2)))

    def _first_size(self) -> int:
        options = self.options
        if options.num_particles is None:
            size = _USUAL_SIZE
            if self.device.accelerator:
                # Enough for the tolerance if the weights have a variance of about 1.
                while size < min(options.tolerance**-2, _LARGEST_FIRST_SIZE):
                    size *= _SIZE_STEP
            return min(size, options.max_particles or size)
        if self.method.one_population:
            return options.num_particles
        largest = _LARGEST_ACCELERATOR_SIZE if self.device.accelerator else _SIZE_STEP * _USUAL_SIZE
        num_populations = math.ceil(options.num_particles / largest)
        return math.ceil(options.num_particles / num_populations)


@dataclasses.dataclass(frozen=True)
class Ensemble:
    """The populations run at one reference time, with the engine and schedule that run more."""

    engine: Engine
    schedule: Schedule
    summaries: tuple[PopulationSummary, ...] = ()

    @functools.cached_property
    def pooled(self) -> PooledEstimate:
        """The estimate from all populations, with errors that allow for paths never drawn."""
        engine = self.engine
        if engine.has_hard_places:
            pooled = pool(self.summaries, unseen=_UNSEEN_AT_HARD_PLACES)
        elif engine.has_context:
            pooled = pool(self.summaries, unseen=UNSEEN, forecast=engine.hidden_variance)
        else:
            pooled = pool(self.summaries, unseen=_UNSEEN_WITHOUT_CONTEXT)
        if engine.most_hidden == math.inf:
            return pooled
        # Unseen paths move the slope by their jumps, whose mean number grows as T or T ** 2.
        knots = self.summaries[0].knots
        unseen = engine.most_hidden * np.exp(np.maximum(knots, 2 * knots))
        unseen += _SLOPE_ROUNDING * np.finfo(as_float(0).dtype).eps * np.abs(pooled.slope)
        bound = np.hypot(pool(self.summaries).slope_error, unseen)
        return pooled._replace(slope_error=np.minimum(pooled.slope_error, bound))

    @functools.cached_property
    def num_particles(self) -> int:
        return sum(summary.size for summary in self.summaries)

    def moves(self) -> Float[np.ndarray, "2 block"]:
        """The moves tried and accepted, over the populations that have the last one's blocks."""
        count = len(self.summaries[-1].tried)
        return np.sum([(s.tried, s.accepted) for s in self.summaries if len(s.tried) == count], 0)
