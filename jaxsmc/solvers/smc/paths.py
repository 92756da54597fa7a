"""Turns weighted populations into equally weighted paths, for pairs and trees.

These are draws from the paper's endpoint-conditioned law pi (its Corollary 1). Each population
keeps only a few of its paths, and the final ones are chosen among those.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxsmc.errors import InputError
from jaxsmc.solvers.interface import Query
from jaxsmc.solvers.smc import health
from jaxsmc.solvers.smc.control import Control
from jaxsmc.solvers.smc.engine import Engine, PopulationJob
from jaxsmc.solvers.smc.kernel.population import PopulationRun
from jaxsmc.solvers.smc.moments import PopulationSummary, normalised, population_shares

_MOST_EVENTS = 2e8  # in the table that the user gets, which then takes about 20 GB
_BYTES_PER_EVENT = 100
# Under unequal weights the effective families are always somewhat fewer than the particles.
_FAMILIES_PER_PATH = 0.8
# A population's weight varies, so it keeps a multiple of its expected paths, and a few more.
_KEPT_PER_EXPECTED = 2
_SPARE_PATHS = 2


class KeptPaths(NamedTuple):
    """The paths that one population offers, in random order."""

    jumps: np.ndarray  # records with a field "particle", which counts from 0
    eves: Int[np.ndarray, "path"]


class DrawnPaths(NamedTuple):
    jumps: np.ndarray
    families: Int[np.ndarray, "path"]  # a label that related paths share
    log_likelihood: float
    warnings: list[str]


def draw_by_weight(query: Query, engine: Engine, num_paths: int) -> DrawnPaths:
    """Run until there are about ``num_paths`` independent paths, and draw that many.

    The engine's ``keep`` must give ``KeptPaths``. May raise ``Unreachable``.
    """
    control = Control.of(query)
    ensemble = control.reach_tolerance(engine, least_families=_FAMILIES_PER_PATH * num_paths)
    jumps, families = _merge_paths(control.random, ensemble.summaries, num_paths)
    (warnings,) = health.warnings_by_time(ensemble, ensemble.pooled)
    return DrawnPaths(jumps, families, ensemble.pooled.log_likelihood.item(), warnings)


def keep_some(
    run: PopulationRun,
    job: PopulationJob,
    *,
    num_paths: int,
    list_jumps: Callable[[np.ndarray], np.ndarray],
) -> KeptPaths:
    """Choose particles by weight, more than the population is likely to contribute."""
    random = np.random.default_rng(job.seed.tolist())
    count = min(num_paths, math.ceil(_KEPT_PER_EXPECTED * job.share * num_paths) + _SPARE_PATHS)
    chosen = random.permutation(_by_weight(random, normalised(run.weights.log_weights)[0], count))
    return KeptPaths(list_jumps(chosen), np.asarray(run.weights.eves)[chosen])


def check_room(num_paths: int, jumps_each: float) -> None:
    """Refuse histories that memory would not hold."""
    events = num_paths * (1 + jumps_each)
    if events > _MOST_EVENTS:
        raise InputError(
            f"{num_paths:,} paths would need about {events * _BYTES_PER_EVENT / 2**30:,.0f} GiB; "
            "ask for fewer at a time."
        )


def _merge_paths(
    random: np.random.Generator, summaries: Sequence[PopulationSummary], num_paths: int
) -> tuple[np.ndarray, Int[np.ndarray, "path"]]:
    """Take paths from each population in proportion to its weight."""
    sources = random.permutation(_by_weight(random, population_shares(summaries), num_paths))
    pieces = []
    families = np.empty(num_paths, np.int64)
    for source in np.unique(sources):
        jumps, eves = summaries[source].kept
        places = np.flatnonzero(sources == source)
        # A population of unusual weight gives its paths again.
        for some in np.split(places, range(len(eves), len(places), len(eves))):
            pieces.append(jumps[jumps["particle"] < len(some)])
            pieces[-1]["particle"] = some[pieces[-1]["particle"]]
            families[some] = eves[: len(some)].astype(np.int64) * len(summaries) + source
    return np.concatenate(pieces), families


def _by_weight(random: np.random.Generator, shares: np.ndarray, count: int) -> np.ndarray:
    """Systematic resampling, on the host."""
    totals = np.cumsum(shares)
    points = (np.arange(count) + random.random()) / count * totals[-1]
    return np.searchsorted(totals, points, "right")
