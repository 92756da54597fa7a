"""Compares the solvers, and scalar C, by their warm time to an error of 0.01 nats.

For a sampler that is the time of a run, times (error / 0.01)^2 if that is above 1. The baseline
runs on one core, and is credited with all of them.
"""

import functools
from collections.abc import Callable, Iterator
from time import perf_counter
from typing import NamedTuple

import baseline
import jax
import numpy as np
from scipy.special import logsumexp

from jaxsmc import InputError

from . import cases
from .cases import PairCase
from .inputs import Inputs
from .measuring import Row, describe_estimate, num_cores, timed, warm

TARGET_ERROR = 0.01
_SECONDS_OF_RUNS = 4.0  # for each method, and again for the baseline's search for its settings
_FEWEST_RUNS, _MOST_RUNS = 4, 400
_TRUSTED_ERROR = 0.7  # Above this, more particles may not shrink it at the usual rate.
_TEMPERED_PARTICLES = 128  # The paper's algorithm moves each particle many times.
_BASELINE_PARTICLE_STEPS = 4096
_UNUSED_SEEDS = 2**32  # The baseline's search chose the settings that were lucky with small ones.


class Runs(NamedTuple):
    setting: str
    values: np.ndarray
    seconds: float  # of one
    idle_factor: int = 1  # how much faster it could be on every core

    @property
    def pooled(self) -> float:
        return float(logsumexp(self.values) - np.log(len(self.values)))

    def row(self, name: str, reference: float) -> tuple[Row, float]:
        """With the time to the target. The error is that of one run, about ``reference``."""
        error = max(np.sqrt(np.mean((self.values - reference) ** 2)), self.values.std(ddof=1))
        needed = self.seconds * max(1, (error / TARGET_ERROR) ** 2) / self.idle_factor
        result = (
            f"{self.pooled:.4f} from {len(self.values)} runs with errors of {error:.2g}; "
            f"{'over ' if error > _TRUSTED_ERROR else ''}{needed:.3g} s to {TARGET_ERROR} nats"
        )
        return Row(f"{name}, {self.setting}", self.seconds, result), needed


def _repeat(run: Callable[[int], float], seconds: float) -> tuple[np.ndarray, float]:
    run(0)
    runs, deadline = list[tuple[float, float]](), perf_counter() + seconds
    while len(runs) < (_MOST_RUNS if perf_counter() < deadline else _FEWEST_RUNS):
        runs.append(timed(run, len(runs) + 1))
    values, durations = np.transpose(runs)
    return values, float(np.median(durations))


def _sample(case: PairCase, method: str, seconds: float) -> Runs:
    count = _TEMPERED_PARTICLES if method == "paper" else case.num_particles
    f, time = case.function(num_particles=count, method=method)
    run = jax.jit(lambda seed: f(jax.random.key(seed), time))
    return Runs(f"{method}, {count} particles", *_repeat(lambda seed: float(run(seed)), seconds))


def _sample_in_c(case: PairCase, seconds: float) -> Runs:
    problem = (case.model, case.x, case.y, case.time)
    settings = baseline.best_settings(*problem, seconds=seconds)
    run = baseline.runner(*problem, settings)
    count = max(_TEMPERED_PARTICLES, _BASELINE_PARTICLE_STEPS // settings.num_steps)
    found = _repeat(lambda seed: run(_UNUSED_SEEDS + seed, count), seconds)
    setting = f"baseline, {settings.num_steps} steps, blocks of {settings.mutations_per_block}"
    return Runs(setting, *found, idle_factor=num_cores())


def _compare(case: PairCase, names: list[str], inputs: Inputs) -> Iterator[Row]:
    """The sampler, the named methods and the baseline, with errors about the sampler's value."""
    seconds = inputs.size(_SECONDS_OF_RUNS, 0)
    guided = _sample(case, "smc", seconds)
    rows = [guided.row(case.name, guided.pooled)]
    for method in names:
        if method == "windows":
            call = functools.partial(case.estimate, tolerance=TARGET_ERROR, method=method)
            ((result, spent),) = warm(call, repeats=inputs.repeats)
            rows.append((Row(f"{case.name}, windows", spent, describe_estimate(result)), spent))
        else:
            rows.append(_sample(case, method, seconds).row(case.name, guided.pooled))
    try:
        last, to_beat = _sample_in_c(case, seconds).row(case.name, guided.pooled)
    except InputError as error:  # It needs a C compiler, and does not take every model.
        yield from (row for row, _ in rows)
        yield Row(f"{case.name}, baseline", None, f"skipped: {error}")
        return
    for row, needed in rows:
        yield row._replace(result=f"{row.result}; {to_beat / needed:.3g} times the baseline")
    yield last


def answer(inputs: Inputs) -> Iterator[Row]:
    """Time to 0.01 nats by particles and by windows, beside the paper's algorithm in scalar C."""
    chosen = inputs.own_pairs() or [inputs.antibody()]
    if not (inputs.file or inputs.quick):
        chosen += [cases.islands(20), cases.genomic(16_000), inputs.antibody(0.4)]
    for case in chosen:
        yield from _compare(case, ["windows"], inputs)


def methods(inputs: Inputs) -> Iterator[Row]:
    """The same for "paper" and "importance", on the paper's islands or your pairs."""
    for case in inputs.own_pairs() or [cases.islands(inputs.size(20, 2))]:
        yield from _compare(case, ["paper", "importance"], inputs)


def growth(inputs: Inputs) -> Iterator[Row]:
    """The sampler's time with ten times the length, the mutations, T and the particles."""
    antibody, scale = inputs.antibody(), inputs.size(8, 1)
    axes: dict[str, Callable[[int], PairCase]] = {
        "length": lambda factor: cases.genomic(inputs.size(10_000, 60) * factor),
        "mutations": lambda factor: cases.with_mutations(inputs.antibody(0.2), scale * factor),
        "T": lambda factor: antibody._replace(time=0.04 * factor),
        "particles": lambda factor: antibody._replace(num_particles=500 * scale * factor),
    }
    for axis, build in list(axes.items())[: inputs.size(None, 1)]:
        small, large = (_sample(build(k), "smc", inputs.size(_SECONDS_OF_RUNS, 0)) for k in (1, 10))
        (first, before), (row, after) = (
            runs.row(f"{factor} x {axis}", runs.pooled)
            for factor, runs in [(1, small), (10, large)]
        )
        ratios = (
            f"{large.seconds / small.seconds:.3g} times a run, {after / before:.3g} to 0.01 nats"
        )
        yield from (first, row._replace(result=f"{row.result}; {ratios}"))
