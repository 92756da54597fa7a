"""What the sampler's pure functions share, for a pair, a batch or a tree.

Nothing is differentiated through the sampler, where resampling and accept/reject would give a wrong
gradient. With the final particles held fixed,

    log p(theta) = log p(theta0) + log sum_i w_i exp(l(theta, path_i) - l(theta0, path_i)),

and the derivatives of that at theta0 are Fisher's identity, Louis's Hessian, and so on.

Compiled code can mend nothing. A pilot run on the host therefore fixes the plan and the
temperatures, and each call only judges whether they still serve.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsmc.models.base import Model
from jaxsmc.solvers.autodiff import SamplerState
from jaxsmc.solvers.numerics import Data
from jaxsmc.solvers.smc import health
from jaxsmc.solvers.smc.engine import UNSEEN, Ensemble
from jaxsmc.solvers.smc.kernel.density import DensityTerms
from jaxsmc.solvers.smc.kernel.population import PopulationRun

# The share of the likelihood that overflowing paths may hold, or else so many particles' worth.
# These are laxer than the host's limits, since the only remedy here is NaN.
_MOST_TRUNCATION = 0.05
_UNLUCKY_PARTICLES = 3
_MOST_FAR_VARIANCE = 0.05  # of log Z; more, under a model far from the pilot's, is a collapse
_LEAST_TO_JUDGE = 32  # particles; fewer are noisy by the user's choice

_Score = Callable[..., DensityTerms]  # from the model, a plan and a draw


def count_populations(pilot: Ensemble) -> int:
    """How many a call runs: enough for ``num_particles``, or else as many as the pilot needed."""
    engine = pilot.engine
    return math.ceil((engine.options.num_particles or pilot.num_particles) / engine.setup.size)


def pilot_warnings(pilot: Ensemble) -> list[str]:
    """The warnings that hold for every call of the function."""
    return pilot.engine.cautions + health.describe_stuck(pilot.engine, *pilot.moves())


def symptoms_of(run: PopulationRun) -> Float[Array, "symptom"]:
    """What ``judge`` needs of a population: its truncation, least ESS, and variance of log Z."""
    weights = run.weights
    shares = jnp.nan_to_num(jax.nn.softmax(weights.log_weights))
    families = jnp.zeros_like(shares).at[weights.eves].add(shares)
    variance = jnp.sum(families**2) - weights.resampling_noise - 1 / len(shares)
    return jnp.stack([run.truncation, weights.least_ess, jnp.maximum(variance, 0.0)])


def judge(
    symptoms: Float[Array, "population symptom"],
    log_values: Float[Array, "population"],
    num_particles: int,
    *,
    far: Data | bool = False,
) -> tuple[Bool[Array, ""], SamplerState]:
    """Whether a call may return its estimate, and that estimate's error.

    An unlucky draw is a valid estimate, however noisy. A collapse is taken for more than bad luck
    only if the model is ``far`` from the pilot's.
    """
    truncation, least_ess, _ = symptoms.mean(0)
    _, _, variances = symptoms.T
    extinct = least_ess == 0
    shares = jnp.nan_to_num(jax.nn.softmax(log_values))
    variance = jnp.sum(shares**2 * variances)
    overflowed = truncation > max(_MOST_TRUNCATION, _UNLUCKY_PARTICLES / num_particles)
    collapsed = far & (variance > _MOST_FAR_VARIANCE) & (num_particles >= _LEAST_TO_JUDGE)
    unseen = UNSEEN / (num_particles * len(log_values))
    error = jnp.sqrt(variance + truncation**2 + unseen**2)
    return ~(overflowed | collapsed | extinct), SamplerState(error, extinct & ~overflowed)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def known_terms(score: _Score, model: Model, held: Any, known: DensityTerms) -> DensityTerms:
    """The terms that the sampler found. Only a derivative in the model scores the paths again.

    ``held`` has the plan and the paths, which carry no derivative.
    """
    return known


@known_terms.defjvp
def _known_terms_jvp(
    score: _Score, primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[DensityTerms, DensityTerms]:
    model, held, _ = primals
    return jax.jvp(lambda model: score(model, *held), (model,), (tangents[0],))
