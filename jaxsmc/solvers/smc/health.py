"""Judges a run on the host: whether it needs mending or more particles, and what to warn of.

A good effective sample size (ESS) proves little, because rare paths of great weight hide from it.
The families, the acceptance of moves and the stiffness are therefore judged too.
"""

from typing import Any

import numpy as np
from jaxtyping import Bool

from jaxsmc.solvers.smc.engine import Engine, Ensemble
from jaxsmc.solvers.smc.moments import PooledEstimate, pool

_STUCK_BELOW = 0.005  # a block's acceptance rate; below it, most particles never move there
_COLLAPSED_BELOW = 0.05  # a step's ESS fraction; below it, the sampler turns to tempering
# At a hard place the moves, which come from the same proposal, do less than more particles.
_HARD_PLACE_COLLAPSED_BELOW = 0.004
_COLLAPSED_QUANTILE = 0.25  # of the populations, so that one unlucky run among many decides nothing
_LEAST_HARD_PLACE_PARTICLES = 2**16  # to give its rare chains of jumps a chance to show
# Where fast rates have time to act, rare paths weigh more and take more particles to show.
_PARTICLES_PER_STIFFNESS = 1024
_MOST_STIFFNESS_COUNTED = 8
_MOST_POPULATION_VARIANCE = 0.15  # of log Z; above it, the estimate of the variance is unreliable
# The error is the spread over families, so it needs many. A small run is held to a share instead.
_LEAST_FAMILIES = 40
_LEAST_FAMILIES_PER_PARTICLE = 0.25
# One family that makes much of the variance is the sign of a heavy tail, unless its part of the
# error is too small to matter or the run is so small that chance explains it.
_MOST_DOMINANCE = 0.25
_NEGLIGIBLE_ERROR = 0.01  # nats
_LEAST_PARTICLES_FOR_DOMINANCE = 200
_GROWTH_IF_DOUBTFUL = 2.0  # of the particles; the error itself cannot say how many are needed
_NEGLIGIBLE_TRUNCATION = 1e-4  # a share of the likelihood, far below the usual tolerances
_UNLUCKY_PARTICLES = 1.5  # One particle may overflow by chance, but not two.
EXTINCT = (
    "No sampled path had a positive probability. Zero rates may make y unreachable or nearly so; "
    "use more particles with method='smc', or give those rates a small value."
)


def is_truncated(share: Any, num_particles: int) -> Any:
    """Whether paths that overflow their lists hold too large a share of the likelihood."""
    return share > max(_NEGLIGIBLE_TRUNCATION, _UNLUCKY_PARTICLES / num_particles)


def has_collapsed(ensemble: Ensemble) -> bool:
    """Whether too many of the populations had a step that left few useful particles."""
    ess = sorted(summary.least_ess for summary in ensemble.summaries)
    low_ess = ess[int(_COLLAPSED_QUANTILE * len(ess))]
    if ensemble.engine.has_hard_places and ensemble.engine.settings.bandwidth > 0:
        return low_ess < _HARD_PLACE_COLLAPSED_BELOW
    return low_ess < _COLLAPSED_BELOW


def is_extinct(ensemble: Ensemble) -> bool:
    """Whether every particle of every population has weight zero."""
    return not any(summary.least_ess for summary in ensemble.summaries)


def is_too_small(ensemble: Ensemble) -> bool:
    """Whether the first population is too noisy for its own error to be believed."""
    first = ensemble.summaries[0]
    return not pool([first]).standard_error[first.centre] ** 2 < _MOST_POPULATION_VARIANCE


def shortfall(
    ensemble: Ensemble, points: PooledEstimate, stiffness: Any, least_families: float = 0
) -> float:
    """The factor by which the particles must grow, for the times that an ensemble answers for."""
    stiffness = np.minimum(np.floor(stiffness), _MOST_STIFFNESS_COUNTED)
    least_particles = _PARTICLES_PER_STIFFNESS * stiffness
    least_for_hard_places = _LEAST_HARD_PLACE_PARTICLES if ensemble.engine.has_hard_places else 0
    factors = (
        (points.standard_error / ensemble.engine.options.tolerance) ** 2,
        np.where(_is_doubtful(ensemble, points), _GROWTH_IF_DOUBTFUL, 0.0),
        least_families / points.families,
        least_particles / ensemble.num_particles,
        least_for_hard_places / ensemble.num_particles,
    )
    return max(float(np.max(factor, initial=0)) for factor in factors)


def warnings_by_time(
    ensemble: Ensemble, points: PooledEstimate, *, final: bool = True
) -> list[list[str]]:
    """The warnings for the user at each time. Only a ``final`` result must meet the tolerance."""
    options = ensemble.engine.options
    stuck = describe_stuck(ensemble.engine, *ensemble.moves())
    heavy = (
        "A few paths carry much of the weight, so the standard error may be too small; "
        f"{ensemble.engine.method.advice}."
    )
    spent = (
        f"The budget ran out at {ensemble.num_particles:,} particles before the standard error "
        f"reached {options.tolerance:g}; raise max_particles or tolerance."
    )
    must_meet_tolerance = final and not options.num_particles
    by_time = []
    for doubtful, error in zip(_is_doubtful(ensemble, points), points.standard_error, strict=True):
        warnings = list(stuck)
        if doubtful:
            warnings.append(heavy)
        if must_meet_tolerance and error > options.tolerance:
            warnings.append(spent)
        by_time.append(warnings + ensemble.engine.cautions)
    return by_time


def describe_stuck(engine: Engine, tried: np.ndarray, accepted: np.ndarray) -> list[str]:
    """A warning if some block almost never moves, which no ESS would show."""
    stuck = np.flatnonzero((accepted < _STUCK_BELOW * tried) & (tried >= 1 / _STUCK_BELOW))
    if not len(stuck):
        return []
    positions = engine.columns[engine.block_of_site == min(stuck[0], engine.num_blocks - 1)] + 1
    return [
        f"Moves are stuck in {len(stuck)} block(s), the first at positions {positions.min()} to "
        f"{positions.max()}, so the result may be off by more than its error; use smaller blocks, "
        "as method='smc' does, or more moves."
    ]


def _is_doubtful(ensemble: Ensemble, points: PooledEstimate) -> Bool[np.ndarray, "point"]:
    """Whether the standard error itself may be too small."""
    least_families = min(_LEAST_FAMILIES, _LEAST_FAMILIES_PER_PARTICLE * ensemble.num_particles)
    few = points.families < least_families
    if ensemble.num_particles <= _LEAST_PARTICLES_FOR_DOMINANCE:
        return few
    sizeable = points.standard_error * np.sqrt(points.dominance) > _NEGLIGIBLE_ERROR
    return few | (sizeable & (points.dominance > _MOST_DOMINANCE))
