"""A window's likelihood as a power series in T with positive terms, and its derivatives.

With the fastest leaving rate added to its diagonal, the generator has no negative entry, so no term
cancels another and tiny probabilities keep their digits. One series serves every shorter time.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsmc.backend.loops import repeat
from jaxsmc.solvers.numerics import Data, lookup, with_row
from jaxsmc.solvers.windows.generator import Ends, Generator, flow

_LEAST_TERMS = 3  # beyond the mutations
_MOST_JUMPS = 4  # for each member, on the shortest way to y


class Range(NamedTuple):
    """What a type of float can span."""

    headroom: int  # terms stay within this power of two, up and down, or lose digits
    events: float  # the fastest leaving rate times T, whose exponential they must hold
    num_terms: int  # enough for that


def range_of(dtype: Any) -> Range:
    return Range(100, 110, 176) if dtype.itemsize == 4 else Range(990, 1000, 1200)


class SeriesLoop(NamedTuple):
    """How compiled code goes through the terms of a series."""

    num_terms: int  # a multiple of 4
    fixed: bool  # whether it takes them all, as an accelerator and a second derivative do


class Clock(NamedTuple):
    """T ** k would underflow for a short time, so a series counts in a unit of about one event."""

    unit: Float[Array, "#lane"]
    ratio: Float[Array, "#lane"]  # of the longest time to the unit: a power of two, at most 1


class Series(NamedTuple):
    """p(T) = exp(-fastest T) 2 ** -exponent sum_k terms[k] (T / unit) ** k."""

    terms: Float[Array, "term lane"]  # zero from ``length`` on
    length: Int[Array, ""]
    exponent: Int[Array, "lane"]
    converged: Bool[Array, "lane"]


class _Sum(NamedTuple):
    vector: Float[Array, "*state lane"]
    terms: Float[Array, "term lane"]
    length: Int[Array, ""]
    total: Float[Array, "lane"]  # at the longest time, in the scale of the last term
    going: Bool[Array, "lane"]
    vectors: Float[Array, "term *state lane"] | None


def expand(
    rates: Generator,
    ends: Ends,
    clock: Clock,
    tail: Data,
    loop: SeriesLoop,
    room: Float[Array, "term *state lane"] | None = None,
) -> tuple[Series, Float[Array, "term *state lane"] | None]:
    """Sum until a term is below ``tail`` of the sum. The vectors are kept only in a given room."""
    stay, events = rates.stay, rates.fastest * lax.stop_gradient(clock.unit)
    span = range_of(stay.dtype)
    feasible, events = events <= span.events, jnp.minimum(events, span.events)
    exponent = span.headroom - (events / math.log(2)).astype(jnp.int32)
    # Only past the peak of the fastest-growing terms does a small one end the series.
    fewest = jnp.maximum(ends.mutations + _LEAST_TERMS, (events * clock.ratio).astype(jnp.int32))

    def add_term(index: Array, sums: _Sum) -> _Sum:
        # A lane stops by itself, so that its neighbours cannot change its digits.
        term = jnp.where(sums.going, lookup(sums.vector.ravel(), ends.start), 0.0)
        total = sums.total / clock.ratio + term
        unreachable = (total == 0) & (index > _MOST_JUMPS * stay.ndim)
        step = across(clock.unit / (index + 1).astype(stay.dtype), stay)
        return _Sum(
            vector=flow(rates.moves, stay, sums.vector) * step,
            terms=with_row(sums.terms, index, term),
            length=index + 1,
            total=total,
            going=sums.going & ~unreachable & ((index < fewest) | (term >= tail * total)),
            vectors=None if sums.vectors is None else with_row(sums.vectors, index, sums.vector),
        )

    first = jnp.where(ends.final, across(power_of_two(exponent, stay), stay), 0.0)
    terms = jnp.zeros((loop.num_terms, len(events)), stay.dtype)
    sums = _Sum(first, terms, jnp.int32(0), jnp.zeros_like(events), feasible, room)
    sums = repeat(
        len(terms),
        len(terms),
        add_term,
        sums,
        fixed=loop.fixed,
        going=lambda sums: sums.going.any(),
    )
    return Series(sums.terms, sums.length, exponent, feasible & ~sums.going), sums.vectors


def across(values: Float[Array, "lane"], like: Array) -> Array:
    """The same for all the states of a lane."""
    return lax.expand_dims(values, range(like.ndim - 1))


def power_of_two(exponent: Array, like: Array) -> Array:
    """Exact, which ``exp2`` is not; 0 where it would underflow."""
    info = jnp.finfo(like.dtype)
    biased = jnp.clip(exponent + info.maxexp - 1, 0, 2 * info.maxexp - 2)
    return lax.bitcast_convert_type(biased.astype(f"int{info.bits}") << info.nmant, like.dtype)
