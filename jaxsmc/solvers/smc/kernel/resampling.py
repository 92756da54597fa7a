"""Weights and resampling, with the record of descent from which the standard error follows.

A particle's Eve is the first draw that it descends from, and a family is all the descendants of one
Eve. The variance of Z is estimated from the families' final weights (Chan and Lai), less the part
of their spread that the resampling itself made.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxsmc.solvers.numerics import centre, ess_fraction, last_at_most, lookup
from jaxsmc.solvers.smc.kernel.particles import Particles

_TINY = 1e-30  # keeps a divisor positive when every particle has died


class Weights(NamedTuple):
    log_weights: Float[Array, "particle"]  # since the last resampling, which kept their mean
    eves: Int[Array, "particle"]  # the first particle that each descends from
    resampling_noise: Float[Array, ""]  # the squared changes that it made to the families' shares
    least_ess: Float[Array, ""]  # the lowest ESS fraction so far; 0 if every particle has died


class Population(NamedTuple):
    particles: Particles
    weights: Weights
    # Constants taken out of the log weights. Float32 could not hold their sum for a genome.
    offsets: Float[Array, "block"]


def equal_weights(num_particles: int) -> Weights:
    zero = jnp.zeros((), float)
    return Weights(
        log_weights=jnp.zeros(num_particles, float),
        eves=jnp.arange(num_particles, dtype=jnp.int32),
        resampling_noise=zero,
        least_ess=zero + 1,
    )


def reweigh(weights: Weights, increments: Float[Array, "particle"]) -> tuple[Weights, Array, Array]:
    """Return the new weights, the constant taken out of their logs, and their ESS fraction."""
    log_weights, offset = centre(weights.log_weights + increments)
    return weights._replace(log_weights=log_weights), offset, ess_fraction(log_weights)


def note_ess(weights: Weights, ess: Array) -> Weights:
    return weights._replace(least_ess=jnp.minimum(weights.least_ess, ess))


def choose_ancestors(
    key: PRNGKeyArray, shares: Float[Array, "particle"], scheme: str, *, fixed: bool = False
) -> Int[Array, "particle"]:
    """Each particle is chosen, on average, in proportion to its share."""
    count = len(shares)
    if scheme == "systematic":
        offset = jax.random.uniform(key, (), shares.dtype)
        points = (jnp.arange(count, dtype=shares.dtype) + offset) / count
    else:
        points = jax.random.uniform(key, (count,), shares.dtype)
    totals = jnp.cumsum(shares)
    chosen = last_at_most(
        lambda index: lookup(totals, index - 1),
        count,
        points * totals[-1],
        unrolled_for=count if fixed else None,
    )
    # Rounding in the sums must never revive an impossible path.
    return jnp.where(lookup(shares, chosen) > 0, chosen, jnp.argmax(shares).astype(jnp.int32))


def resample(
    key: PRNGKeyArray, weights: Weights, scheme: str, *, fixed: bool
) -> tuple[Weights, Array]:
    """Return equal weights of the same mean, and each new particle's ancestor."""
    count = len(weights.eves)
    raw = jnp.exp(weights.log_weights)
    shares = raw / jnp.maximum(raw.sum(), _TINY)
    ancestors = choose_ancestors(key, shares, scheme, fixed=fixed)
    eves = lookup(weights.eves, ancestors)
    surprise = jnp.zeros_like(shares).at[weights.eves].add(shares).at[eves].add(-1 / count)
    resampled = Weights(
        log_weights=jnp.full_like(raw, jnp.log(raw.mean())),
        eves=eves,
        resampling_noise=weights.resampling_noise + jnp.sum(surprise**2),
        least_ess=weights.least_ess,
    )
    return resampled, ancestors
