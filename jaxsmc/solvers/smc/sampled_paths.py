"""Equally weighted paths from weighted populations."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from jaxsmc.data.jumps import Paths
from jaxsmc.errors import InputError
from jaxsmc.solvers.interface import JUMP, PairPaths, PairQuery, Unreachable
from jaxsmc.solvers.smc import health
from jaxsmc.solvers.smc.control import Control
from jaxsmc.solvers.smc.engine import Job
from jaxsmc.solvers.smc.kernel.population import Run
from jaxsmc.solvers.smc.moments import Sample, normalised
from jaxsmc.solvers.smc.pair_engine import PairEngine
from jaxsmc.solvers.smc.planning.plan import Problem, pose_problem

NO_HISTORY = "The model cannot turn x into y in this time, so there is no history to draw."
_MOST_EVENTS = 2e8
_BYTES_PER_EVENT = 100


def draw_paths(query: PairQuery, time: float, num_paths: int) -> PairPaths:
    """Run until there are about ``num_paths`` independent paths, and draw that many."""
    problem = pose_histories(query, time, num_paths)
    if time == 0:
        return PairPaths(np.empty(0, JUMP), np.arange(num_paths), [], 0.0)
    control = Control(query.random(), query.scheduler)
    keep = functools.partial(_keep, query.pair.start, num_paths)
    try:
        engine = PairEngine(problem, time, query.options, keep=keep)
        anchor = control.estimate(engine, least_families=0.8 * num_paths)
    except Unreachable:
        raise InputError(NO_HISTORY) from None
    (problems,) = health.verdicts(anchor, anchor.pooled)
    jumps, families = merge_paths(control.random, anchor.samples, num_paths)
    return PairPaths(jumps, families, problems, anchor.pooled.log_likelihood.item())


def pose_histories(query: PairQuery, time: float, num_paths: int) -> Problem:
    """Refuse histories that do not exist, or that memory would not hold."""
    problem = pose_problem(query.model, query.pair)
    if not np.isfinite(problem.fewest_jumps).all() or (time == 0 and problem.pair.mutated.any()):
        raise InputError(NO_HISTORY)
    check_room(num_paths, max(problem.fewest_jumps.sum(), time * problem.survey.leave.sum()))
    return problem


def check_room(num_paths: int, jumps_each: float) -> None:
    """Refuse histories that memory would not hold."""
    events = num_paths * (1 + jumps_each)
    if events > _MOST_EVENTS:
        raise InputError(
            f"{num_paths:,} paths would need about {events * _BYTES_PER_EVENT / 2**30:,.0f} GiB; "
            "ask for fewer at a time."
        )


def choose_particles(run: Run, job: Job, num_paths: int) -> Int[np.ndarray, "path"]:
    """By weight and in random order: twice the paths that a population is likely to contribute."""
    random = np.random.default_rng(job.seed.tolist())
    count = min(num_paths, math.ceil(2 * job.share * num_paths) + 2)
    return random.permutation(_by_weight(random, run.weights.log_weights, count))


def _keep(start: np.ndarray, num_paths: int, run: Run, job: Job) -> tuple[np.ndarray, Any]:
    assert run.particles is not None
    chosen = choose_particles(run, job, num_paths)
    return list_jumps(run.particles.draw.paths, chosen, start), run.weights.founders[chosen]


def merge_paths(
    random: np.random.Generator, samples: Sequence[Sample], num_paths: int
) -> tuple[np.ndarray, Int[np.ndarray, "path"]]:
    """Give each population the places that its weight earns. Each has kept (jumps, founders)."""
    totals = np.array([sample.moments.log_total[sample.centre] for sample in samples])
    sources = random.permutation(_by_weight(random, totals, num_paths))
    pieces, families = [], np.empty(num_paths, np.int64)
    for source in np.unique(sources):
        (jumps, founders), places = samples[source].kept, np.flatnonzero(sources == source)
        # A population of unusual weight gives its paths again.
        for some in np.split(places, range(len(founders), len(places), len(founders))):
            pieces.append(jumps[jumps["particle"] < len(some)])
            pieces[-1]["particle"] = some[pieces[-1]["particle"]]
            families[some] = founders[: len(some)].astype(np.int64) * len(samples) + source
    return np.concatenate(pieces), families


def _by_weight(random: np.random.Generator, log_weights: Any, count: int) -> np.ndarray:
    totals = np.cumsum(normalised(log_weights)[0])
    points = (np.arange(count) + random.random()) / count * totals[-1]
    return np.searchsorted(totals, points, "right")


def list_jumps(paths: Paths, chosen: Int[np.ndarray, "path"], start: np.ndarray) -> np.ndarray:
    """The jumps of the chosen particles, which are numbered anew, by particle and then by time."""
    paths = jax.tree.map(lambda field: field[..., chosen], jax.device_get(paths))
    real = np.nonzero(paths.jumps >= 0)
    found = jax.tree.map(lambda field: field[real], paths)
    order = np.lexsort((-found.remaining, found.sites, real[-1]))
    jumps = np.empty(len(order), JUMP)
    jumps["particle"], jumps["remaining"] = real[-1][order], found.remaining[order]
    jumps["site"], changes = found.sites[order], np.asarray(found.changes)[order]
    # A running XOR, restarted at each site of each particle, gives the residues.
    first = np.diff(jumps["site"], prepend=-1) | np.diff(jumps["particle"], prepend=-1) != 0
    earlier = np.bitwise_xor.accumulate(changes) ^ changes
    jumps["before"] = start[jumps["site"]] ^ earlier ^ earlier[first][np.cumsum(first) - 1]
    jumps["after"] = jumps["before"] ^ changes
    return jumps[np.lexsort((-jumps["remaining"], jumps["particle"]))]
