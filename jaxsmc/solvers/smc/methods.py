"""The sampler's three methods. Planning, the loop and the control are given one, and never ask
which it is."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxsmc.solvers.numerics import as_float
from jaxsmc.solvers.options import MAX_STEPS
from jaxsmc.solvers.smc.kernel.tempering import Bridge, GeometricBridge, MultiplierBridge, Schedule
from jaxsmc.solvers.smc.moments import Sample
from jaxsmc.solvers.smc.pairs.plan import Layout

_PILOT_ESS = 0.9  # of each step, when a pilot run chooses the temperatures
_LEAST_STEPS = 4
_SAFE_ESS = 0.2  # a run with fixed temperatures adds a step only to stay above this

Pilot = Callable[[Schedule], Sample]  # runs a population that is then thrown away


class Method(NamedTuple):
    name: str
    layout: Layout
    bridge: Bridge
    # From a pilot, the steps and moves that the user has fixed, and the number of blocks.
    choose_schedule: Callable[[Pilot, int | None, int | None, int], Schedule]
    adaptive: bool = False  # mends a collapse by tempering; the others run as asked
    always_tempered: bool = False
    one_population: bool = False  # num_particles is never split
    advice: str = "use method='smc'"  # when a few paths carry the weight


def make_schedule(temperatures: Any, num_moves: int = 0, least_ess: float = 0) -> Schedule:
    padded = np.ones(MAX_STEPS + 1)
    padded[: len(temperatures)] = temperatures
    return Schedule(as_float(padded), np.asarray(num_moves, np.int32), as_float(least_ess))


def _geometric_schedule(pilot: Pilot, steps: int | None, moves: int | None, _: int) -> Schedule:
    """From 0, where the sweep only drops impossible paths and whole paths are weighed after it."""
    if steps is not None:
        return make_schedule(np.arange(steps + 1) / steps, 1 if moves is None else moves)
    trial = pilot(make_schedule([0], moves or 1, _PILOT_ESS))
    if moves is None:  # enough sweeps for the slowest block to move in many particles
        slowest = np.min((trial.accepted + 1) / (trial.tried + 1))
        moves = math.ceil(1 / max(3 * slowest, 0.25))
    # A heavy tail can hide from the pilot, so it is not trusted with very long steps.
    temperatures = np.union1d([0, 1], trial.temperatures)
    if len(temperatures) <= _LEAST_STEPS:
        temperatures = np.linspace(0, 1, _LEAST_STEPS + 1)
    return make_schedule(temperatures, moves, _SAFE_ESS)


def _even_schedule(pilot: Pilot, steps: int | None, moves: int | None, blocks: int) -> Schedule:
    if steps is None:
        # The variance of the log weight grows as beta ** 2. A ninth a step is an ESS of 90%.
        spread = math.sqrt(pilot(make_schedule([1])).log_weight_variance)
        steps = int(np.clip(math.ceil(3 * spread), _LEAST_STEPS, 256))
    return make_schedule(np.arange(1, steps + 1) / steps, blocks if moves is None else moves)


SMC = Method(
    "smc",
    Layout(guided=True),
    GeometricBridge(),
    _geometric_schedule,
    adaptive=True,
    advice="use more particles",
)
PAPER = Method(
    "paper",
    Layout(guided=False, islands=True),
    MultiplierBridge(),
    _even_schedule,
    always_tempered=True,
    one_population=True,
)
IMPORTANCE = Method("importance", Layout(guided=False), GeometricBridge(), _geometric_schedule)
METHODS = {"auto": SMC, "smc": SMC, "paper": PAPER, "importance": IMPORTANCE}
