"""What the control asks of a planned problem, be it a pair or a tree.

An engine never changes. To mend a run, the control takes a larger or stronger one in its place.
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
from jaxsmc.solvers.smc.moments import Pooled, Sample, pool
from jaxsmc.solvers.smc.planning.blocks import MAX_CAPACITY, Settings

_USUAL_SIZE = 1024  # of a population; more fall out of a CPU's cache
_LARGEST_SIZE = {False: 2**16, True: 2**20}  # by whether the device is an accelerator
_ROOM_OF_A_SINGLE_POPULATION = {False: 16, True: 3}  # the same, in units of the usual room


class Setup(NamedTuple):
    """The choices that a plan is made for."""

    size: int  # of a population
    tempered: bool
    least_capacity: int = 0


class Job(NamedTuple):
    """One population."""

    seed: UInt32[np.ndarray, "2"]
    schedule: Schedule
    nodes: Float[np.ndarray, "node"] | None  # those of the anchor's first population
    share: float  # of the anchor's particles, once this one has joined them


class Engine(ABC):
    # Set by a subclass, the first three in ``_plan``.
    settings: Settings
    blocks: Int[np.ndarray, "site"]  # each site's
    bytes_per_particle: int
    columns: Int[np.ndarray, "site"]  # in the user's alignment
    stiffness: float  # the fastest rate times the time
    has_context: bool
    is_wary = False  # whether the plan has hard places
    most_hidden = math.inf  # a bound on the mean number of jumps that need not happen

    def __init__(self, options: Options) -> None:
        self.options, self.method = options, METHODS[options.method]
        self.device = current_device()
        asked_to_temper = (options.num_steps or 1) > 1 or options.num_moves is not None
        self._settle(Setup(self._first_size(), self.method.always_tempered or asked_to_temper))

    @abstractmethod
    def _plan(self, setup: Setup) -> None:
        """Plan for a setup. This is called only on an engine that nobody has seen yet."""

    @abstractmethod
    def population(self, job: Job) -> Sample:
        """Run a population, and reduce it. Several threads call this at once."""

    @abstractmethod
    def is_impossible(self) -> bool:
        """True only with proof that zero rates rule the data out."""

    @property
    def num_blocks(self) -> int:
        return int(self.blocks.max()) + 1

    def tempered(self) -> Self | None:
        """With small blocks, temperatures and moves; None if that is not possible."""
        if self.setup.tempered or not self.method.adaptive or self.options.num_steps:
            return None
        return self._with(self.setup._replace(tempered=True))

    def enlarged(self) -> Self | None:
        """With larger populations; None if the user fixed them or memory is short."""
        size = 4 * self.setup.size
        return self._with(self.setup._replace(size=size)) if self._may_have(size) else None

    def sized_for(self, num_particles: float) -> Self:
        """For so many more particles, which an accelerator takes in a few large populations."""
        size = self.setup.size
        while self.device.accelerator and 16 * size <= num_particles and self._may_have(4 * size):
            size *= 4
        return self if size == self.setup.size else self._with(self.setup._replace(size=size))

    def grown(self) -> Self:
        """With twice the room for jumps."""
        capacity = self.settings.capacity
        if capacity > MAX_CAPACITY:
            raise SamplerError(
                f"Paths overflow even {capacity} jumps a block; check the units of the time and "
                "the rates."
            )
        return self._with(self.setup._replace(least_capacity=2 * capacity))

    def _may_have(self, size: int) -> bool:
        largest = self.options.max_particles or _LARGEST_SIZE[self.device.accelerator]
        room = self.bytes_per_particle * size <= self.device.population_bytes
        return room and size <= largest and not self.options.num_particles

    def _with(self, setup: Setup) -> Self:
        engine = copy.copy(self)
        engine._settle(setup)
        return engine

    def _settle(self, setup: Setup) -> None:
        """Plan, with a population that fits in memory."""
        self.setup = setup
        self._plan(setup)
        self.settings = dataclasses.replace(
            self.settings,
            capacity=max(self.settings.capacity, setup.least_capacity),
            resampling=self.options.resampling or "systematic",
        )
        needed, room = self.bytes_per_particle * setup.size, self.device.population_bytes
        if self.method.one_population and self.options.num_particles:
            if needed > room * _ROOM_OF_A_SINGLE_POPULATION[self.device.accelerator]:
                raise InputError(
                    f"One population of {setup.size:,} particles would need {needed / 2**30:,.0f} "
                    "GiB; use fewer, or method='smc', which runs them in chunks."
                )
        elif needed > room and setup.size > 32:
            self._settle(setup._replace(size=-(-setup.size // 2)))

    def _first_size(self) -> int:
        options, accelerator, size = self.options, self.device.accelerator, _USUAL_SIZE
        if (fixed := options.num_particles) is None:
            # Enough for the tolerance if the weights have a variance of about 1.
            while accelerator and size < min(options.tolerance**-2, _LARGEST_SIZE[False]):
                size *= 4
            return min(size, options.max_particles or size)
        if self.method.one_population:
            return fixed
        return math.ceil(
            fixed / math.ceil(fixed / (_LARGEST_SIZE[True] if accelerator else 4 * size))
        )


@dataclasses.dataclass(frozen=True)
class Anchor:
    """The populations that have run at one time, with the engine and schedule that run more."""

    engine: Engine
    schedule: Schedule
    samples: tuple[Sample, ...] = ()

    @functools.cached_property
    def pooled(self) -> Pooled:
        # Without a context the weights hardly vary, and no kind of path can hide. At a hard place
        # one may be proposed far more rarely than it occurs.
        engine, nodes = self.engine, self.samples[0].nodes
        pooled = pool(self.samples, 100 if engine.is_wary else 3 if engine.has_context else 0.1)
        if engine.most_hidden == math.inf:
            return pooled
        # Unseen paths move the slope by their jumps, and in a short time there are few of those.
        unseen = engine.most_hidden * np.exp(np.maximum(nodes, 2 * nodes))
        unseen += 4 * np.finfo(as_float(0).dtype).eps * np.abs(pooled.slope)
        bound = np.hypot(pool(self.samples).slope_error, unseen)
        return pooled._replace(slope_error=np.minimum(pooled.slope_error, bound))

    @functools.cached_property
    def num_particles(self) -> int:
        return sum(sample.size for sample in self.samples)

    def moves(self) -> Float[np.ndarray, "2 block"]:
        """Tried and accepted, over the populations that share the last one's blocks."""
        count = len(self.samples[-1].tried)
        return np.sum([(s.tried, s.accepted) for s in self.samples if len(s.tried) == count], 0)
