"""Every judgement of a run: for the control, for the user's status, and in compiled code."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsmc.solvers.autodiff import SamplerState
from jaxsmc.solvers.numerics import Data
from jaxsmc.solvers.smc.engine import Anchor, Engine
from jaxsmc.solvers.smc.kernel.population import Run
from jaxsmc.solvers.smc.moments import Pooled, pool

_STUCK_BELOW = 0.005  # acceptance rate
_COLLAPSED_BELOW = 0.05  # ESS fraction
_WARY_COLLAPSED_BELOW = 0.004
_LEAST_FAMILIES = 40
_LEAST_WARY_PARTICLES = 2**16
_PARTICLES_PER_STIFFNESS = 1024
_MOST_DOMINANCE = 0.25
_MOST_POPULATION_VARIANCE = 0.15
_MOST_LOST = 0.05  # the share of the likelihood in overflowing paths that compiled code allows
_MOST_FAR_VARIANCE = 0.05
_LEAST_TO_JUDGE = 32  # particles; fewer are noisy by the user's choice
UNTREATED = (
    "Rates swing by decades with the context where several sites may jump, so the estimate may be "
    "too low; jaxsmc.log_likelihood_fn, for this pair alone, has the remedy for such places."
)
EXTINCT = (
    "No sampled path had a positive probability. Zero rates may make y unreachable or nearly so; "
    "use more particles with method='smc', or give those rates a small value."
)


def is_truncated(share: Any, num_particles: int) -> Any:
    """Whether more of the likelihood is lost than one unlucky particle would show."""
    return share > max(1e-4, 1.5 / num_particles)


def has_collapsed(anchor: Anchor) -> bool:
    """Whether a quarter of the populations had a step that left few useful particles."""
    ess = sorted(sample.least_ess for sample in anchor.samples)
    # At a hard place the moves, which come from the same proposal, do less than more particles.
    swept = anchor.engine.is_wary and anchor.engine.settings.band > 0
    return ess[len(ess) // 4] < (_WARY_COLLAPSED_BELOW if swept else _COLLAPSED_BELOW)


def is_extinct(anchor: Anchor) -> bool:
    return not any(sample.least_ess for sample in anchor.samples)


def is_too_small(anchor: Anchor) -> bool:
    """Whether the first population is too noisy for its own error to be believed."""
    first = anchor.samples[0]
    return not pool([first]).standard_error[first.centre] ** 2 < _MOST_POPULATION_VARIANCE


def shortfall(anchor: Anchor, points: Pooled, stiffness: Any, least_families: float = 0) -> float:
    """The factor by which the particles must grow, for the points that an anchor serves."""
    # Where fast rates have time to act, rare paths weigh more and take longer to show.
    least_particles = _PARTICLES_PER_STIFFNESS * np.minimum(np.floor(stiffness), 8)
    factors = (
        (points.standard_error / anchor.engine.options.tolerance) ** 2,
        2.0 * _is_doubtful(anchor, points),
        least_families / points.families,
        least_particles / anchor.num_particles,
        _LEAST_WARY_PARTICLES * anchor.engine.is_wary / anchor.num_particles,
    )
    return max(float(np.max(factor, initial=0)) for factor in factors)


def verdicts(anchor: Anchor, points: Pooled, *, final: bool = True) -> list[list[str]]:
    """What the user must know at each point. Only a ``final`` one must meet the tolerance."""
    options, stuck = anchor.engine.options, describe_stuck(anchor.engine, *anchor.moves())
    heavy = (
        "A few paths carry much of the weight, so the standard error may be too small; "
        f"{anchor.engine.method.advice}."
    )
    spent = (
        f"The budget ran out at {anchor.num_particles:,} particles before the standard error "
        f"reached {options.tolerance:g}; raise max_particles or tolerance."
    )
    short = (points.standard_error > options.tolerance) & (final and not options.num_particles)
    flags = zip(_is_doubtful(anchor, points).tolist(), short.tolist(), strict=True)
    return [stuck + [heavy] * doubtful + [spent] * imprecise for doubtful, imprecise in flags]


def describe_stuck(engine: Engine, tried: np.ndarray, accepted: np.ndarray) -> list[str]:
    """A warning if some block almost never moves, which no ESS would show."""
    stuck = np.flatnonzero((accepted < _STUCK_BELOW * tried) & (tried >= 1 / _STUCK_BELOW))
    if not len(stuck):
        return []
    positions = engine.columns[engine.blocks == min(stuck[0], engine.num_blocks - 1)] + 1
    return [
        f"Moves are stuck in {len(stuck)} block(s), the first at positions {positions.min()} to "
        f"{positions.max()}, so the result may be off by more than its error; use smaller blocks, "
        "as method='smc' does, or more moves."
    ]


def _is_doubtful(anchor: Anchor, points: Pooled) -> Bool[np.ndarray, "point"]:
    few = points.families < min(_LEAST_FAMILIES, anchor.num_particles / 4)
    # One family that makes much of a sizeable variance is the sign of a heavy tail.
    sizeable = points.standard_error * np.sqrt(points.dominance) > 0.01
    return few | (sizeable & (points.dominance > _MOST_DOMINANCE) & (anchor.num_particles > 200))


def symptoms(run: Run) -> Float[Array, "symptom"]:
    """What ``judge`` needs of one population, in compiled code."""
    weights = run.weights
    shares = jnp.nan_to_num(jax.nn.softmax(weights.log_weights))
    families = jnp.zeros_like(shares).at[weights.founders].add(shares)
    variance = jnp.sum(families**2) - weights.resampling_noise - 1 / len(shares)
    return jnp.stack([run.truncation, weights.least_ess, jnp.maximum(variance, 0.0)])


def judge(
    found: Float[Array, "population symptom"],
    values: Float[Array, "population"],
    num_particles: int,
    *,
    far: Data | bool = False,
) -> tuple[Bool[Array, ""], SamplerState]:
    """Whether compiled code, which can mend nothing, may return its estimate; and its error.

    An unlucky draw is a valid estimate, however noisy. A collapse is taken for more than bad luck
    only if the model is ``far`` from the pilot's.
    """
    truncation, ess, _ = found.mean(0)
    shares = jnp.nan_to_num(jax.nn.softmax(values))
    variance = jnp.sum(shares**2 * found[:, 2])
    overflowed = truncation > max(_MOST_LOST, 3 / num_particles)
    collapsed = far & (variance > _MOST_FAR_VARIANCE) & (num_particles >= _LEAST_TO_JUDGE)
    unseen = 3 / (num_particles * len(values))
    error = jnp.sqrt(variance + truncation**2 + unseen**2)
    return ~(overflowed | collapsed | (ess == 0)), SamplerState(error, (ess == 0) & ~overflowed)
