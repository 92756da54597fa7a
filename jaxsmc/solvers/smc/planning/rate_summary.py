"""A summary of the rates around each site, from which to judge which will jump and interact.

A path has the required jumps that lead from x to y, and perhaps hidden ones, which the paper calls
extra jumps (section 2.1). The figures here are rough, and only size and shape the plan.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxsmc.backend.programs import program
from jaxsmc.data.sites import Sites
from jaxsmc.errors import InputError
from jaxsmc.models.base import Model
from jaxsmc.solvers.numerics import batch_size, residues_at

_LARGEST_RATIO = 1000.0  # of two rates, so that a zero rate makes no infinite link
_SMALLEST_SHARE = 1e-4  # of its mean, that a rate counts as, so that its log is finite
_LEAST_DIRECT_RATE = 1e-9  # A forbidden change then has a large detour, not an infinite one.
_TINY = 1e-30  # keeps a divisor positive
# Random contexts for each residue. Where sites differ, each needs its own, so they get fewer.
_SHARED_CONTEXTS = 256
_CONTEXTS_PER_SITE = 64  # over all its residues
_LEAST_CONTEXTS = 4


class RateSummary(NamedTuple):
    """Rates with the neighbours frozen, reduced to a few numbers a site. Masked sites hold 0."""

    leave: Float[np.ndarray, "site"]  # the leaving rate in x
    fastest: Float[np.ndarray, "site"]  # the largest leaving rate of any residue
    round_trip: Float[np.ndarray, "site"]  # the sum over b of rate(x, b) rate(b, x)
    detour: Float[np.ndarray, "site"]  # the sum over b of rate(x, b) rate(b, y) / rate(x, y)
    # The factor by which a neighbour's likeliest change alters the rate of the site's.
    rate_ratio: Float[np.ndarray, "site context"]
    best_ratio: Float[np.ndarray, "site context"]  # the largest, over the neighbour's changes
    # How much the neighbour's change alters the leaving rate that the site's change saves.
    leave_shift: Float[np.ndarray, "site context"]
    # Over random contexts: the mean leaving rate, and the log of a rate's arithmetic over its
    # geometric mean.
    mean_leave: Float[np.ndarray, "site"]
    rate_spread: Float[np.ndarray, "site"]


def summarise_rates(
    model: Model, sites: Sites
) -> tuple[RateSummary, Float[np.ndarray, "#site from to"]]:
    """Return the summary and the base rates, or say where the model has no finite rate."""
    rate_summary, base_rates = jax.device_get(_summarise(model, sites))
    return _checked(rate_summary), base_rates


def summarise_each(model: Model, pairs: Sequence[Sites]) -> list[RateSummary]:
    """The summaries of many pairs, for which the host waits only once."""
    return list(map(_checked, jax.device_get([_summarise(model, sites)[0] for sites in pairs])))


def _checked(rate_summary: RateSummary) -> RateSummary:
    broken = np.flatnonzero(~np.isfinite(rate_summary.fastest + rate_summary.leave_shift.sum(1)))
    if len(broken):
        site = broken[0]
        raise InputError(
            f"The model's rate or multiplier is NaN or infinite at site {site} (counted from 0); "
            "check its parameters, and that it copes with -1 in a context."
        )
    return rate_summary


def hidden_jumps(rate_summary: RateSummary, sites: Sites, time: float) -> Float[np.ndarray, "site"]:
    """About how many jumps each site makes beyond those that it must."""
    round_trips = rate_summary.round_trip.astype(float) * time**2
    detours = rate_summary.detour.astype(float) * time / 2
    # Quadratic in a short time, linear in a long one.
    hidden = round_trips / (1 + np.sqrt(round_trips) / 2) + detours / (1 + detours)
    return hidden + np.where(sites.open_ended, rate_summary.leave * time, 0)


def most_hidden_jumps(rate_summary: RateSummary, sites: Sites, time: float) -> float:
    """A generous bound on their mean number, which is known only if no site must change.

    A site then jumps only where y leaves it free to, or else it must come back in time.
    """
    if np.any(sites.start != sites.end):
        return np.inf
    returns = np.where(
        sites.open_ended, 1.0, np.minimum(time * rate_summary.fastest.astype(float), 1)
    )
    return 2 * time * float(rate_summary.leave @ returns)


@program
def _summarise(model: Model, sites: Sites) -> tuple[RateSummary, Array]:
    rates = model.rate_function()
    residues = jnp.arange(len(model.alphabet), dtype=jnp.int32)
    length, width = sites.contexts.shape
    batch = batch_size(length, (width + 1) * len(residues) * (len(residues) + width))

    def alone(site: Array) -> tuple[Array, ...]:
        """The site's likeliest change, and the first four fields of the summary."""
        start, end = jnp.maximum(sites.start[site], 0), jnp.maximum(sites.end[site], 0)
        contexts = jnp.stack(
            [residues_at(row, sites.contexts[site]) for row in (sites.start, sites.end)]
        )
        matrices = jax.vmap(jax.vmap(rates, (None, 0, None)), (None, None, 0))(
            site, residues, contexts
        )
        matrix = matrices.mean(0)
        direct_rate = jnp.maximum(matrix[start, end], _LEAST_DIRECT_RATE)
        detour = jnp.sum(matrix[start] * matrix[:, end]) / direct_rate
        return (
            jnp.where(start != end, end, matrix[start].argmax().astype(jnp.int32)),
            matrices[0, start].sum(),
            matrices.sum(2).max(),
            jnp.sum(matrix[start] * matrix[:, start]),
            jnp.where(start != end, detour, 0.0),
        )

    def linked(site: Array) -> tuple[Array, Array]:
        """The fields that say what each site of the context does to this one."""
        context = residues_at(sites.start, sites.contexts[site])
        change = likeliest[site]
        own = jnp.maximum(jnp.stack([sites.start[site], change]), 0)
        altered = jnp.eye(width, dtype=bool)[:, None, :] & (context >= 0)[None, None, :]
        contexts = jnp.where(altered, residues[None, :, None], context[None, None, :])
        by_context = jax.vmap(jax.vmap(rates, (None, None, 0)), (None, None, 0))
        table = jax.vmap(by_context, (None, 0, None))(site, own, contexts)
        rate = table[0, :, :, own[1]] + _TINY
        saved = table[0].sum(-1) - table[1].sum(-1)
        now = jnp.maximum(context, 0)
        then = jnp.maximum(residues_at(likeliest, sites.contexts[site]), 0)
        places = jnp.arange(width, dtype=jnp.int32)
        ratios = jnp.clip(rate / rate[places, now][:, None], 1 / _LARGEST_RATIO, _LARGEST_RATIO)
        shift = jnp.abs(saved[places, then] - saved[places, now])
        return jnp.stack([ratios[places, then], ratios.max(1)]), shift

    every = jnp.arange(length, dtype=jnp.int32)
    likeliest, *fields = lax.map(alone, every, batch_size=batch)
    known = sites.start >= 0
    likeliest = jnp.where(known, likeliest, -1)
    ratios, shift = jnp.zeros((length, 2, 0)), jnp.zeros((length, 0))
    if width:
        ratios, shift = lax.map(linked, every, batch_size=batch)
    fields = [jnp.where(known, field, 0.0) for field in fields]
    fields += [*jnp.where(known[None, :, None], ratios.swapaxes(0, 1), 1.0)]
    fields += [jnp.where(known[:, None], shift, 0.0)]
    fields += [jnp.where(known, field, 0.0) for field in _in_random_contexts(model, sites)]
    return RateSummary(*fields), model.base_rates()


def _in_random_contexts(model: Model, sites: Sites) -> tuple[Array, Array]:
    """The mean leaving rate and the rate spread: of each site, or once if all are alike."""
    rates = model.rate_function()
    size = len(model.alphabet)
    length, width = sites.contexts.shape
    alike = model.num_sites is None
    count = _SHARED_CONTEXTS if alike else max(_LEAST_CONTEXTS, _CONTEXTS_PER_SITE // size)
    contexts = np.random.default_rng(0).integers(size, size=(size, count, width), dtype=np.int32)

    def of_site(site: Array) -> tuple[Array, Array]:
        missing = (residues_at(sites.start, sites.contexts[site]) < 0) & (not alike)
        found = jax.vmap(jax.vmap(rates, (None, None, 0)), (None, 0, 0))(
            site, jnp.arange(size, dtype=jnp.int32), jnp.where(missing[None, None], -1, contexts)
        )
        found = jnp.nan_to_num(found, posinf=0.0)  # The engine reports those that a path meets.
        mean = found.mean(1)
        shares = jnp.maximum(found / jnp.where(mean > 0, mean, 1.0)[:, None], _SMALLEST_SHARE)
        spreads = jnp.where(mean > 0, -jnp.log(shares).mean(1), 0.0)
        return mean.sum() / size, spreads.sum() / jnp.maximum(jnp.sum(mean > 0, dtype=float), 1)

    if alike:
        return of_site(jnp.int32(0))
    batch = batch_size(length, size * count * (size + width))
    return lax.map(of_site, jnp.arange(length, dtype=jnp.int32), batch_size=batch)
