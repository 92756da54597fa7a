"""Draws posterior histories with the SMC sampler."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxsmc.errors import InputError
from jaxsmc.inference.checks import Options, check_count, check_time, host_random, report
from jaxsmc.inference.histories import JUMP, Histories, list_jumps, make_histories
from jaxsmc.inference.problems import prepare
from jaxsmc.models.base import Model
from jaxsmc.paths.pair import as_text
from jaxsmc.solvers.smc.curve import Sample, log_sum_exp
from jaxsmc.solvers.smc.evidence import Evidence, Unreachable
from jaxsmc.solvers.smc.kernel.population import Run
from jaxsmc.solvers.smc.planning.plan import Problem

_MOST_EVENTS = 2e8
_BYTES_PER_EVENT = 100
NO_HISTORY = "The model cannot turn x into y in this time, so there is no history to draw."


class SampledPaths(NamedTuple):
    jumps: np.ndarray  # of type JUMP, each path's in the order of time
    families: np.ndarray  # for each path, a label that its relatives share
    log_likelihood: float
    problems: list[str]  # what the user must be told


def sample_paths(
    key: Any, model: Model, x: Any, y: Any, time: float, *, num_paths: int = 1000, **options: Any
) -> Histories:
    """Draw substitution histories from their posterior, given x, y and T.

    Parameters
    ----------
    key, model, x, y, time
        As for ``estimate``.
    num_paths
        How many to return. Without ``num_particles``, the sampler runs until it has about as many
        independent ones.
    **options
        Those of ``estimate``.

    Examples
    --------
    Under a strong CpG effect the A becomes G first, so that the C then decays as a CpG:

    >>> import jax, jaxsmc
    >>> model = jaxsmc.models.cpg(50, jaxsmc.models.jc69(rate=1))
    >>> paths = jaxsmc.sample_paths(jax.random.key(0), model, "TTCATT", "TTTGTT", 0.001)
    >>> paths.probability_before(3, 2) > 0.95
    True
    >>> paths.sequence_at(0.001)
    'TTTGTT'
    """
    chosen, random, problem = Options(**options), host_random(key), prepare(model, x, y)
    time = check_time(time)
    check_events(problem, time, check_count("num_paths", num_paths, 1))
    paths = draw_paths(random, problem, time, num_paths, chosen)
    return make_histories(
        paths.jumps,
        paths.families,
        x=as_text("x", x, model.alphabet),
        pair=problem.pair,
        alphabet=model.alphabet,
        time=time,
        status=report(paths.problems),
    )


def check_events(problem: Problem, time: float, num_paths: int) -> None:
    """Refuse histories that do not exist, or that memory would not hold."""
    if not np.isfinite(problem.fewest_jumps).all() or (time == 0 and problem.pair.mutated.any()):
        raise InputError(NO_HISTORY)
    events = num_paths * (1 + max(problem.fewest_jumps.sum(), time * problem.survey.leave.sum()))
    if events > _MOST_EVENTS:
        raise InputError(
            f"{num_paths:,} paths would need about {events * _BYTES_PER_EVENT / 2**30:,.0f} GiB; "
            "ask for fewer at a time."
        )


def draw_paths(
    random: np.random.Generator, problem: Problem, time: float, num_paths: int, options: Options
) -> SampledPaths:
    """Draw equally weighted paths."""
    reservoir = _Reservoir(random, problem.pair.start, num_paths)
    if time == 0:
        return SampledPaths(reservoir.jumps, reservoir.families, 0.0, [])
    try:
        evidence = Evidence(random, problem, time, options, keep=reservoir.offer)
        evidence.add_anchor(time)
    except Unreachable:
        raise InputError(NO_HISTORY) from None
    times = np.array([time])
    points = evidence.refine(times, least_families=0.8 * num_paths)
    (problems,) = evidence.problems(times, points)
    return SampledPaths(reservoir.jumps, reservoir.families, points.log_likelihood.item(), problems)


class _Reservoir:
    """A sample of fixed size from all populations so far, so that memory does not grow."""

    def __init__(self, random: np.random.Generator, start: np.ndarray, size: int) -> None:
        self._random, self._start = random, start
        self.jumps, self.families = np.empty(0, JUMP), np.arange(size)
        self._log_total, self._seen = -math.inf, 0

    def offer(self, run: Run, sample: Sample, first: bool) -> None:
        """Let a population take the share of places that its weight earns."""
        assert run.particles is not None
        log_weight = log_sum_exp(sample.log_weights)
        self._log_total = log_weight if first else np.logaddexp(self._log_total, log_weight)
        size = len(self.families)
        count = int(size * np.exp(log_weight - self._log_total) + self._random.random())
        if not count:
            return
        places = self._random.permutation(size)[:count]
        totals = np.cumsum(np.exp(sample.log_weights - log_weight))
        points = (np.arange(count) + self._random.random()) / count * totals[-1]
        chosen = np.searchsorted(totals, points, "right")
        jumps = list_jumps(run.particles.draw.paths, chosen, self._start)
        jumps["particle"] = places[jumps["particle"]]
        self.jumps = np.concatenate([self.jumps[~np.isin(self.jumps["particle"], places)], jumps])
        self.families[places] = self._seen + sample.founders[chosen]
        self._seen += len(sample.founders)
