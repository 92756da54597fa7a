"""Equally weighted paths from weighted populations, for pairs and trees."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Int

from jaxsmc.errors import InputError
from jaxsmc.solvers.smc.engine import Job
from jaxsmc.solvers.smc.kernel.population import Run
from jaxsmc.solvers.smc.moments import Sample, normalised

_MOST_EVENTS = 2e8


_BYTES_PER_EVENT = 100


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
