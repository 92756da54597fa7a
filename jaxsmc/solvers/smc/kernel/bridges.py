"""Bridges: the laws through which the loop of temperatures goes from the proposal to the model."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxsmc.data.sites import Sites
from jaxsmc.models.base import Model
from jaxsmc.solvers.numerics import Data, centre, ess_fraction
from jaxsmc.solvers.smc.kernel.density import jump_reader
from jaxsmc.solvers.smc.kernel.moves import Mover, Target, sweep_blocks
from jaxsmc.solvers.smc.kernel.particles import Particles, flatten, log_ratio
from jaxsmc.solvers.smc.kernel.random_scan import scan_at_random, score_islands
from jaxsmc.solvers.smc.planning.blocks import Blocks

Targets = Callable[[Array], Target]  # by temperature


class Step(NamedTuple):
    """The way to the next temperature."""

    temperature: Float[Array, ""]
    particles: Particles  # with their terms at that temperature
    increments: Float[Array, "particle"]  # of the log weights, less the constants
    constants: Float[Array, "block"]


class Bridge(ABC):
    @abstractmethod
    def mover(self) -> Mover:
        """The moves: of one random block each, or sweeps over all."""

    @abstractmethod
    def targets(self, model: Model, sites: Sites, time: Array) -> Targets:
        """The law at each temperature."""

    @abstractmethod
    def step(
        self,
        targets: Targets,
        blocks: Blocks,
        particles: Particles,
        span: tuple[Array, Array],
        least_ess: Data,
    ) -> Step:
        """Go from the first temperature of ``span`` to the second, or to one in between."""


@dataclasses.dataclass(frozen=True)
class GeometricBridge(Bridge):
    """proposal ** (1 - beta) * model ** beta. Its log weight is linear in beta, so it can stop
    short wherever the ESS fraction would fall below ``least_ess``."""

    def mover(self) -> Mover:
        return sweep_blocks

    def targets(self, model: Model, sites: Sites, time: Array) -> Targets:
        reader = jump_reader(model, sites)
        return lambda temperature: Target(reader, time, temperature)

    def step(
        self,
        targets: Targets,
        blocks: Blocks,
        particles: Particles,
        span: tuple[Array, Array],
        least_ess: Data,
    ) -> Step:
        now, ceiling = span
        ratio, constants = centre(log_ratio(particles, targets(now).time))
        following = _next_temperature(ratio.sum(0), now, ceiling, least_ess)
        rise = following - now
        return Step(following, particles, flatten(ratio.sum(0), rise), constants * rise)


@dataclasses.dataclass(frozen=True)
class MultiplierBridge(Bridge):
    """The paper's rates gamma * phi ** beta. Each step scores the paths again."""

    def mover(self) -> Mover:
        return scan_at_random

    def targets(self, model: Model, sites: Sites, time: Array) -> Targets:
        return lambda power: Target(jump_reader(model, sites, power), time, jnp.ones_like(power))

    def step(
        self,
        targets: Targets,
        blocks: Blocks,
        particles: Particles,
        span: tuple[Array, Array],
        least_ess: Data,
    ) -> Step:
        reader, time, _ = targets(span[1])
        before = log_ratio(particles, time)
        particles = particles._replace(terms=score_islands(reader, blocks, particles.draw))
        gain = jnp.where(before == -jnp.inf, before, log_ratio(particles, time) - before)
        gain, constants = centre(gain)
        return Step(span[1], particles, gain.sum(0), constants)


def _next_temperature(
    ratio: Float[Array, "particle"], now: Array, ceiling: Array, least_ess: Data
) -> Array:
    """The ceiling if the ESS there is high enough, else the temperature where it just is."""

    def holds(temperature: Array) -> Array:
        return ess_fraction(flatten(ratio, temperature - now)) >= least_ess

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        good = holds(middle)
        return jnp.where(good, middle, low), jnp.where(good, high, middle)

    return lax.fori_loop(0, jnp.where(holds(ceiling), 0, 14), halve, (now, ceiling))[1]
