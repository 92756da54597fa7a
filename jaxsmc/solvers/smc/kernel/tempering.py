"""The loop of the paper's Algorithm 1 (section 2.3): resample, move, and reweigh.

A bridge is the sequence of laws pi_v from the proposal to the model, one for each temperature. As
is usual in SMC, "temperature" means the paper's inverse temperature beta, which rises from 0 to 1.
"""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxsmc.backend.loops import repeat
from jaxsmc.data.sites import Sites
from jaxsmc.models.base import Model
from jaxsmc.solvers.numerics import Data, centre, ess_fraction
from jaxsmc.solvers.options import MAX_STEPS
from jaxsmc.solvers.smc.kernel.density import jump_reader
from jaxsmc.solvers.smc.kernel.moves import (
    MoveCounts,
    Mover,
    Target,
    no_moves,
    scan_at_random,
    scan_systematically,
    score_islands,
)
from jaxsmc.solvers.smc.kernel.particles import (
    Particles,
    Proposal,
    gather,
    log_ratio,
    reorder,
    temper_ratio,
)
from jaxsmc.solvers.smc.kernel.resampling import Population, note_ess, resample, reweigh
from jaxsmc.solvers.smc.planning.blocks import Blocks, KernelSettings

_BISECTIONS = 14  # They place a temperature to within 1e-4 of the step.


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Turns:
    """The lengths of a schedule's loops, which an accelerator's program is compiled for."""

    steps: int | None  # after the first temperature; None for a pilot, which chooses its own
    moves: int
    from_zero: bool  # whether the first step starts from fresh draws, which need no moves


class Schedule(NamedTuple):
    temperatures: Float[Data, "step"]  # rising to 1, and padded with 1
    num_moves: Int[Data, ""]
    # The geometric bridge adds a step wherever the ESS fraction would fall below this, if given.
    least_ess: Float[Data, ""] | None
    turns: Turns | None = None  # None on a CPU, where loops stop on the data


class TemperingHistory(NamedTuple):
    """The temperatures that were taken, and how each step went."""

    num_steps: Int[Array, ""]
    temperatures: Float[Array, "step"]
    ess: Float[Array, "step"]
    moves: MoveCounts  # at the last temperature that had moves
    overflow_rate: Float[Array, ""]  # the largest over the steps, in proposals for a whole path


Targets = Callable[[Array], Target]  # by temperature
_Carry = tuple[Population, TemperingHistory]


class BridgeStep(NamedTuple):
    """The next temperature, and the incremental weights w_v that lead there."""

    temperature: Float[Array, ""]
    particles: Particles  # with their terms at that temperature
    increments: Float[Array, "particle"]  # of the log weights, less the constants
    constants: Float[Array, "block"]


class Bridge(ABC):
    @abstractmethod
    def mover(self) -> Mover:
        """The mutation kernel: a random or a systematic scan."""

    @abstractmethod
    def targets(self, model: Model, sites: Sites, time: Array) -> Targets:
        """The law at each temperature."""

    @abstractmethod
    def step(
        self,
        targets: Targets,
        blocks: Blocks,
        particles: Particles,
        interval: tuple[Array, Array],
        least_ess: Data | None,
    ) -> BridgeStep:
        """Go from the first temperature of ``interval`` to the second, or to one in between."""


def first_history(
    blocks: Blocks, *, temperature: Array, ess: Array, overflow_rate: Array
) -> TemperingHistory:
    steps = jnp.ones(MAX_STEPS + 1, float)
    return TemperingHistory(
        num_steps=jnp.int32(1),
        temperatures=steps.at[0].set(temperature),
        ess=steps.at[0].set(ess),
        moves=no_moves(blocks),
        overflow_rate=overflow_rate,
    )


def temper(
    key: PRNGKeyArray,
    start: _Carry,
    *,
    bridge: Bridge,
    targets: Targets,
    proposal: Proposal,
    blocks: Blocks,
    schedule: Schedule,
    settings: KernelSettings,
) -> _Carry:
    """Carry a weighted population from its temperature to 1."""

    turns = schedule.turns

    def step(carry: _Carry, *, moving: bool = True) -> _Carry:
        (particles, weights, offsets), history = carry
        index = history.num_steps
        now = history.temperatures[index - 1]
        resample_key, move_key = jax.random.split(jax.random.fold_in(key, index))
        weights, ancestors = resample(
            resample_key, weights, settings.resampling, fixed=blocks.loops.fixed
        )
        if turns is None:
            rows = jnp.arange(len(blocks.required), dtype=jnp.int32)[:, None]
            particles = gather(particles, rows, ancestors[None])
            # Fresh draws need no moves.
            num_moves: Array | int = jnp.where(now > 0, schedule.num_moves, 0)
        else:
            particles, num_moves = reorder(particles, ancestors), turns.moves
        moves = no_moves(blocks)
        if moving:
            particles, moves = bridge.mover()(
                move_key, proposal, blocks, targets(now), particles, num_moves
            )

        ceiling = jnp.min(jnp.where(schedule.temperatures > now, schedule.temperatures, 1.0))
        # The last step that the history has room for must reach 1.
        ceiling = jnp.where(index < MAX_STEPS, ceiling, 1.0)
        least_ess = jax.tree.map(
            lambda ess: jnp.where(index < MAX_STEPS, ess, 0.0), schedule.least_ess
        )
        following, particles, increments, constants = bridge.step(
            targets, blocks, particles, interval=(now, ceiling), least_ess=least_ess
        )
        weights, offset, ess = reweigh(weights, increments)
        weights = note_ess(weights, ess)

        overflow_rate = jnp.sum(moves.overflowed / jnp.maximum(moves.tried, 1.0))
        history = TemperingHistory(
            num_steps=index + 1,
            temperatures=history.temperatures.at[index].set(following),
            ess=history.ess.at[index].set(ess),
            moves=moves,
            overflow_rate=jnp.maximum(history.overflow_rate, overflow_rate),
        )
        return Population(particles, weights, (offsets + constants).at[-1].add(offset)), history

    def unfinished(carry: _Carry) -> Array:
        population, history = carry
        alive = population.weights.least_ess > 0
        return (history.temperatures[history.num_steps - 1] < 1) & alive

    taken = 0
    if turns is not None and turns.from_zero:
        start, taken = step(start, moving=False), 1
    if turns is None or turns.steps is None:
        return lax.while_loop(unfinished, step, start)
    return lax.fori_loop(taken, turns.steps, lambda _, carry: step(carry), start)


@dataclasses.dataclass(frozen=True)
class GeometricBridge(Bridge):
    """The laws proposal ** (1 - beta) * model ** beta.

    The log weight is linear in beta, so a step can stop short where the ESS fraction would fall
    below ``least_ess``.
    """

    def mover(self) -> Mover:
        return scan_systematically

    def targets(self, model: Model, sites: Sites, time: Array) -> Targets:
        reader = jump_reader(model, sites)
        return lambda temperature: Target(reader, time, temperature)

    def step(
        self,
        targets: Targets,
        blocks: Blocks,
        particles: Particles,
        interval: tuple[Array, Array],
        least_ess: Data | None,
    ) -> BridgeStep:
        now, ceiling = interval
        ratio, constants = centre(log_ratio(particles, targets(now).time))
        following = ceiling
        if least_ess is not None:
            following = _next_temperature(
                ratio.sum(0), now, ceiling, least_ess, fixed=blocks.loops.fixed
            )
        rise = following - now
        return BridgeStep(following, particles, temper_ratio(ratio.sum(0), rise), constants * rise)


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
        interval: tuple[Array, Array],
        least_ess: Data | None,
    ) -> BridgeStep:
        reader, time, _ = targets(interval[1])
        before = log_ratio(particles, time)
        particles = particles._replace(terms=score_islands(reader, blocks, particles.draw))
        gain = jnp.where(before == -jnp.inf, before, log_ratio(particles, time) - before)
        gain, constants = centre(gain)
        return BridgeStep(interval[1], particles, gain.sum(0), constants)


def _next_temperature(
    ratio: Float[Array, "particle"], now: Array, ceiling: Array, least_ess: Data, *, fixed: bool
) -> Array:
    """The ceiling if the ESS there is high enough, else the temperature where it just is."""

    def holds(temperature: Array) -> Array:
        return ess_fraction(temper_ratio(ratio, temperature - now)) >= least_ess

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        good = holds(middle)
        return jnp.where(good, middle, low), jnp.where(good, high, middle)

    count = jnp.where(holds(ceiling), 0, _BISECTIONS)
    return repeat(count, _BISECTIONS, halve, (now, ceiling), fixed=fixed)[1]
