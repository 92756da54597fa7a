"""The sampler's three methods, each as a kind of plan, a bridge and a choice of temperatures.

"paper" is the paper's Algorithm 1, and "importance" the importance sampler that it improves on.
Both propose from the independent-site model. "smc" proposes in context, and tempers only if it
must. No other module asks which method is running.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxsmc.backend.device import on_accelerator
from jaxsmc.solvers.numerics import as_float, round_up_finely
from jaxsmc.solvers.options import MAX_STEPS
from jaxsmc.solvers.smc.kernel.tempering import (
    Bridge,
    GeometricBridge,
    MultiplierBridge,
    Schedule,
    Turns,
)
from jaxsmc.solvers.smc.moments import PopulationSummary
from jaxsmc.solvers.smc.pairs.plan import PlanOptions

_PILOT_ESS = 0.9  # the ESS fraction of each step, when a pilot run chooses the temperatures
_SAFE_ESS = 0.2  # A run with fixed temperatures adds a step only to stay above this.
_LEAST_STEPS = 4  # A heavy tail can hide from the pilot, so it is not trusted with long steps.
# Blocks are scanned until the slowest has moved in about one particle of so many, within a limit.
_PARTICLES_PER_MOVE = 3
_MOST_SCANS = 4
# For each nat of spread in the log weights. A step then has a variance of 1/9, or an ESS of 90%.
_STEPS_PER_NAT = 3
_MOST_EVEN_STEPS = 256  # bounds the cost when the pilot's weights are wild


Pilot = Callable[[Schedule], PopulationSummary]  # runs a population that is then thrown away


class SamplerMethod(NamedTuple):
    name: str
    plan_options: PlanOptions
    bridge: Bridge
    # It takes a pilot, the user's num_steps and num_moves if any, and the number of blocks.
    choose_schedule: Callable[[Pilot, int | None, int | None, int], Schedule]
    adaptive: bool = False  # mends a collapse by tempering; the others run as asked
    always_tempered: bool = False
    one_population: bool = False  # num_particles is never split
    advice: str = "use method='smc'"  # when a few paths carry the weight


def make_schedule(temperatures: Any, num_moves: int = 0, least_ess: float = 0) -> Schedule:
    """A schedule whose temperatures are padded to the one length that is compiled.

    An accelerator adds no step to temperatures that reach 1, so that it never waits for the host.
    """
    padded = np.ones(MAX_STEPS + 1)
    padded[: len(temperatures)] = temperatures
    schedule = Schedule(as_float(padded), np.asarray(num_moves, np.int32), as_float(least_ess))
    if not on_accelerator():
        return schedule
    turns = Turns(steps=None, moves=int(num_moves), from_zero=bool(temperatures[0] == 0))
    if temperatures[-1] < 1:
        return schedule._replace(turns=turns)
    turns = dataclasses.replace(turns, steps=len(temperatures) - 1)
    return schedule._replace(least_ess=None, turns=turns)


def _shared_steps(steps: int) -> int:
    """An accelerator compiles a program for each count of steps, so a pilot's is rounded up."""
    return round_up_finely(steps) if on_accelerator() else steps


def _geometric_schedule(pilot: Pilot, steps: int | None, moves: int | None, _: int) -> Schedule:
    """Start at temperature 0, where the sweep only drops impossible paths."""
    if steps is not None:
        return make_schedule(np.arange(steps + 1) / steps, 1 if moves is None else moves)
    trial = pilot(make_schedule([0], num_moves=moves or 1, least_ess=_PILOT_ESS))
    if moves is None:
        slowest = np.min((trial.accepted + 1) / (trial.tried + 1))
        moves = math.ceil(1 / max(_PARTICLES_PER_MOVE * slowest, 1 / _MOST_SCANS))
    temperatures = np.union1d([0, 1], trial.temperatures)
    if len(temperatures) <= _LEAST_STEPS:
        temperatures = np.linspace(0, 1, _LEAST_STEPS + 1)
    steps = len(temperatures) - 1
    places = np.linspace(0, steps, _shared_steps(steps) + 1)
    temperatures = np.interp(places, np.arange(steps + 1), temperatures)
    return make_schedule(temperatures, num_moves=moves, least_ess=_SAFE_ESS)


def _even_schedule(pilot: Pilot, steps: int | None, moves: int | None, blocks: int) -> Schedule:
    """The paper's V even steps with s moves at each. By default s is the number of blocks."""
    if steps is None:
        spread = math.sqrt(pilot(make_schedule([1])).log_weight_variance)
        steps = int(np.clip(math.ceil(_STEPS_PER_NAT * spread), _LEAST_STEPS, _MOST_EVEN_STEPS))
        steps = _shared_steps(steps)
    return make_schedule(np.arange(1, steps + 1) / steps, blocks if moves is None else moves)


SMC = SamplerMethod(
    name="smc",
    plan_options=PlanOptions(guided=True),
    bridge=GeometricBridge(),
    choose_schedule=_geometric_schedule,
    adaptive=True,
    advice="use more particles",
)
PAPER = SamplerMethod(
    name="paper",
    plan_options=PlanOptions(guided=False, islands=True),
    bridge=MultiplierBridge(),
    choose_schedule=_even_schedule,
    always_tempered=True,
    one_population=True,
)
IMPORTANCE = SamplerMethod(
    name="importance",
    plan_options=PlanOptions(guided=False),
    bridge=GeometricBridge(),
    choose_schedule=_geometric_schedule,
)
METHODS = {"auto": SMC, "smc": SMC, "paper": PAPER, "importance": IMPORTANCE}
