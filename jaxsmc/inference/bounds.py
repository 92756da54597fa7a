"""The sufficient steps, particles and moves that Mathews and Schmidler prove for Algorithm 1.

They are worst-case bounds, far above what a run needs. The constant lambda(e) is doubly
exponential in T, so every figure is carried as a logarithm. docs/bounds.md gives the formulas.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsmc.data.pair import Pair
from jaxsmc.models.base import Model, all_kmers, kmer_rates
from jaxsmc.solvers.smc.planning.islands import edge_sites

FAILURE_PROBABILITY = 0.25
_WARMTH = 2.0  # omega: resampling leaves each particle 2-warm
_LOG_L2 = math.log(2) + 3  # the squared L2 distance between successive temperatures is below 2 e^3
_LOG_10 = math.log(10)


class Bounds(NamedTuple):
    """What suffices for a given relative error, with probability 3/4. inf is past 1e308."""

    log10_temperature_step: float
    log10_steps: float
    log10_particles: float
    log10_mixing_time: float  # block updates for each particle at each step
    log10_log10_mixing_time: float  # still finite where the last has overflowed


class Extremes(NamedTuple):
    """The smallest and largest value over all sites, contexts and changes."""

    gamma: tuple[float, float]
    phi: tuple[float, float]
    rate: tuple[float, float]


def zeta(pair: Pair, time: float) -> Float[np.ndarray, "site"]:
    """Each site's share of the paper's zeta = r + r T + (n - r) T^2. A masked site has none."""
    return np.where(pair.mutated, 1 + time, np.where(pair.start >= 0, time * time, 0))


def paper_bounds(
    model: Model, pair: Pair, blocks: Int[np.ndarray, "site"], time: float, error: float
) -> Bounds | str:
    """The bounds for an island partition into ``blocks``, or the reason why there are none."""
    if model.radius is None:
        return "for a general context graph the paper proves an order of growth, but no constants"
    extremes = rate_extremes(model)
    if not extremes.rate[0] > 0:
        return "the model has zero rates, and the paper's constants divide by the smallest rate"
    others, reach = len(model.alphabet) - 1, 2 * model.radius + 1
    # The tempered rates lie between gamma and gamma phi, so these cover every temperature.
    slowest, fastest = min(*extremes.gamma, *extremes.rate), max(*extremes.gamma, *extremes.rate)
    context_spread = others * reach * (fastest - slowest)  # delta tilde
    spread = context_spread + others * (extremes.gamma[1] - extremes.gamma[0])  # plus delta
    shares = zeta(pair, time)

    with np.errstate(over="ignore", divide="ignore"):
        log_lambda = _log_lambda(others, slowest, fastest, context_spread, time)
        log_step = _log_step(extremes, others * reach, log_lambda + np.log(shares.sum()), time)
        log_steps = np.log(np.ceil(np.exp(-log_step))) if log_step > -30 else -log_step
        log_particles = _LOG_L2 + max(
            np.log(18 * (np.log(5 / FAILURE_PROBABILITY) + log_steps)),
            np.log(20 / FAILURE_PROBABILITY) - 2 * np.log(error) + 3 * log_steps,
        )
        log_distance = np.log(FAILURE_PROBABILITY / 5) - log_particles - log_steps
        log_log_mixing = _log_log_mixing_time(
            _block_loads(pair.contexts, blocks, shares),
            num_blocks=int(blocks.max()) + 1,
            log_lambda=log_lambda,
            jump_cost=np.log(extremes.phi[1] / extremes.phi[0]),
            wait_cost=time * spread,
            log_distance=log_distance,
        )
        logs = (log_step, log_steps, log_particles, np.exp(log_log_mixing))
    return Bounds(*(float(log / _LOG_10) for log in (*logs, log_log_mixing - np.log(_LOG_10))))


def rate_extremes(model: Model) -> Extremes:
    """Evaluate a model of neighbours on every k-mer."""
    size, radius = len(model.alphabet), model.radius or 0
    kmers = all_kmers(size, 2 * radius + 1)
    residues = kmers[:, radius]
    changes = np.nonzero(residues[:, None] != np.arange(size))

    @jax.jit
    def extremes(model: Model) -> tuple[Array, Array]:
        in_context, base_rates = model.rate_function(), model.base_rates()

        def at_site(site: Array) -> tuple[Array, Array]:
            rates = kmer_rates(in_context, site, kmers)
            gamma = base_rates[site][residues]
            values = jnp.stack([gamma, rates / jnp.where(gamma > 0, gamma, 1.0), rates])
            values = values[:, *changes]
            return values.min(1), values.max(1)

        low, high = jax.lax.map(at_site, jnp.arange(len(base_rates), dtype=jnp.int32))
        return low.min(0), high.max(0)

    low, high = extremes(model)
    return Extremes(*zip(low.tolist(), high.tolist(), strict=True))


def _log_lambda(others: int, slowest: float, fastest: float, spread: float, time: float) -> float:
    """log lambda(e), for which E[exp(jumps)] <= exp(lambda(e) zeta)."""
    log_speed = 1 + np.log(fastest) + time * spread
    growth = time * others * np.exp(log_speed)
    first, third = (
        2 * np.log(others) + np.logaddexp(time * others, power * log_speed + growth)
        for power in (1, 2)
    )
    return max(first, np.log(log_speed + time * spread - np.log(slowest)), third)


def _log_step(extremes: Extremes, terms: int, log_jumps: float, time: float) -> float:
    """The log of the largest safe step in beta, where ``log_jumps`` is log(lambda(e) zeta)."""
    low, high = min(1, extremes.phi[0]), max(1, extremes.phi[1])
    if low == high:
        return 0.0
    scale = 8 * np.log(high**2 / low) * (1 + time * extremes.gamma[1] * high * terms)
    # The proof needs lambda(e) zeta >= 1, which a pair without mutations may not give.
    log_step = -np.log(scale) - max(log_jumps, 0)
    return min(log_step, -np.log(np.log1p(extremes.phi[1])), 0.0)


def _block_loads(
    contexts: Int[np.ndarray, "site context"],
    blocks: Int[np.ndarray, "site"],
    shares: Float[np.ndarray, "site"],
) -> tuple[float, float]:
    """The sums of zeta that the mixing time multiplies by c1 and by c2 T."""
    edge = edge_sites(contexts, blocks)
    near_edge = (contexts >= 0) & edge[contexts] & (blocks[contexts] == blocks[:, None])
    boundary = ~edge & near_edge.any(1)

    def largest_and_total(sites: Bool[np.ndarray, "site"]) -> float:
        by_block = np.bincount(blocks, shares * sites)
        return by_block.max() + by_block.sum()

    load = 2 * np.bincount(blocks, shares).max() + largest_and_total(edge)
    return load, load + largest_and_total(boundary)


def _log_log_mixing_time(
    loads: tuple[float, float],
    *,
    num_blocks: int,
    log_lambda: float,
    jump_cost: float,
    wait_cost: float,
    log_distance: float,
) -> float:
    """log log tau(distance, 2), with c1 = 2 lambda jump_cost and c2 T = 4 lambda wait_cost."""
    log_precision = 2 * (np.log(_WARMTH) - log_distance)
    log_tau = np.log(num_blocks * (np.log(80 * _WARMTH**2) + log_precision))
    if exponent := 6 * jump_cost + 24 * wait_cost:  # c3
        log_tau += exponent * (np.log(60 * num_blocks) + log_precision)
    if load := 2 * jump_cost * loads[0] + 4 * wait_cost * loads[1]:
        return np.logaddexp(np.log(log_tau), log_lambda + np.log(load))
    return np.log(log_tau)
