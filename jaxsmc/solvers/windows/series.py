"""Computes a window's likelihood by uniformization, as a power series in T, and its derivatives.

With the fastest leaving rate added to its diagonal, the generator has no negative entry. So nothing
in the series cancels, and tiny probabilities keep their digits. One series serves all shorter
times. A series has a coefficient for each order, and their number is its length.

The derivatives in the rates take one pass back through the series, and are exact for the orders
that were summed. Automatic differentiation would need a loop of fixed length, and store far more.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsmc.backend.loops import repeat
from jaxsmc.solvers.kmer_table import TINY
from jaxsmc.solvers.numerics import Data, lookup, row, with_row
from jaxsmc.solvers.windows.generator import (
    EndStates,
    Generator,
    GeneratorGradient,
    multiply,
    pairwise_sum,
    per_lane,
    transposed,
)

_LEAST_EXTRA_ORDERS = 3  # beyond the mutations, since the first orders may be small by chance
_MOST_JUMPS = 4  # for each member; if y is not reached in so many, it counts as unreachable
_ORDERS_AT_ONCE = 4  # whose products the backward pass adds up in one pass over memory


class FloatLimits(NamedTuple):
    """What a series can do in one type of float."""

    epsilon: float
    max_exponent: int  # coefficients lose digits beyond this power of two, up or down
    max_events: float  # the fastest leaving rate times T, whose exponential must fit between
    max_length: int  # enough for so many events
    pair_length: int  # compiled for a pair's estimate; in float32, what needs more goes to float64


_FLOAT32 = FloatLimits(2.0**-23, max_exponent=100, max_events=110, max_length=176, pair_length=80)
_FLOAT64 = FloatLimits(
    2.0**-52, max_exponent=990, max_events=1000, max_length=1200, pair_length=1200
)


def limits_of(dtype: Any) -> FloatLimits:
    return _FLOAT32 if dtype.itemsize == 4 else _FLOAT64


class SeriesLoop(NamedTuple):
    """How compiled code goes through the orders of a series."""

    max_length: int  # a multiple of ``_ORDERS_AT_ONCE``
    fixed: bool  # whether it takes them all, as an accelerator and a second derivative do
    # Whether a turn of a fixed loop holds several orders, which spares an accelerator launches.
    unrolled: bool = False


def fixed_length(events: float, jumps: int, truncation: float) -> int:
    """The length of a series with so many events and required jumps, in whole blocks of orders."""

    def log_poisson(order: int) -> float:
        return order * math.log(events + TINY) - math.lgamma(order + 1) - events

    order = max(math.ceil(events), _LEAST_EXTRA_ORDERS)
    while log_poisson(order) > math.log(truncation):
        order += 1
    return _ORDERS_AT_ONCE * math.ceil((order + jumps + 1) / _ORDERS_AT_ONCE)


def unrolled_loop(length: int, dtype: Any) -> SeriesLoop:
    """An accelerator's loop for series of this length, as far as its floats allow."""
    length = min(_ORDERS_AT_ONCE * math.ceil(length / _ORDERS_AT_ONCE), limits_of(dtype).max_length)
    return SeriesLoop(length, fixed=True, unrolled=True)


class TimeScale(NamedTuple):
    """A time as ``unit * ratio``.

    T ** k would underflow for a short time, so a series counts in a unit of about one event.
    """

    unit: Float[Array, "#lane"]
    ratio: Float[Array, "#lane"]  # a power of two, at most 1


def scale_times(times: Float[Array, "lane"], fastest: Float[Array, ""]) -> TimeScale:
    doublings = jnp.maximum(-jnp.frexp(lax.stop_gradient(times * fastest))[1], 0)
    ratio = _power_of_two(-doublings, times)
    return TimeScale(times / ratio, ratio)


class Series(NamedTuple):
    """p(T) = exp(-fastest T) 2 ** -exponent sum_k coefficients[k] (T / unit) ** k."""

    coefficients: Float[Array, "order lane"]  # zero from ``length`` on
    length: Int[Array, ""]
    exponent: Int[Array, "lane"]
    converged: Bool[Array, "lane"]


class _PartialSeries(NamedTuple):
    vector: Float[Array, "*state lane"]
    coefficients: Float[Array, "order lane"]
    length: Int[Array, ""]
    total: Float[Array, "lane"]  # at the longest time, in the scale of the last coefficient
    going: Bool[Array, "lane"]
    vectors: Float[Array, "order *state lane"] | None


def uniformize(
    generator: Generator,
    ends: EndStates,
    scale: TimeScale,
    *,
    truncation: Data,
    loop: SeriesLoop,
    vectors: Float[Array, "order *state lane"] | None = None,
) -> tuple[Series, Float[Array, "order *state lane"] | None]:
    """The series from y back to x, until an order adds less than ``truncation`` of the sum.

    Given an array of ``vectors`` to write into, it also returns the vector of every order.
    """
    stay = generator.stay
    limits = limits_of(stay.dtype)
    events = generator.fastest * lax.stop_gradient(scale.unit)
    feasible = events <= limits.max_events
    events = jnp.minimum(events, limits.max_events)
    exponent = limits.max_exponent - (events / math.log(2)).astype(jnp.int32)
    # A small order ends the series only after the peak of the Poisson law of the events.
    least_order = jnp.maximum(
        ends.mutations + _LEAST_EXTRA_ORDERS, (events * scale.ratio).astype(jnp.int32)
    )

    first = jnp.where(ends.final, per_lane(_power_of_two(exponent, stay), stay), 0.0)
    if loop.unrolled:
        coefficients, every = _all_orders(
            generator, first, ends.start, unit=scale.unit, length=loop.max_length
        )
        terms = lax.stop_gradient(coefficients * _powers(coefficients, scale.ratio)[0])
        total = terms.sum(0)
        unreachable = (total == 0) & (loop.max_length > _MOST_JUMPS * stay.ndim)
        ended = (least_order < loop.max_length) & (terms[-1] < truncation * total) | unreachable
        series = Series(coefficients, jnp.int32(loop.max_length), exponent, feasible & ended)
        return series, None if vectors is None else every

    def add_order(order: Array, sums: _PartialSeries) -> _PartialSeries:
        # A lane stops by itself, so that its neighbours cannot change its digits.
        coefficient = jnp.where(sums.going, lookup(sums.vector.ravel(), ends.start), 0.0)
        total = sums.total / scale.ratio + coefficient
        unreachable = (total == 0) & (order > _MOST_JUMPS * stay.ndim)
        factor = per_lane(scale.unit / (order + 1).astype(stay.dtype), stay)
        needs_more = (order < least_order) | (coefficient >= truncation * total)
        return _PartialSeries(
            vector=multiply(generator.moves, stay, sums.vector) * factor,
            coefficients=with_row(sums.coefficients, order, coefficient),
            length=order + 1,
            total=total,
            going=sums.going & ~unreachable & needs_more,
            vectors=None if sums.vectors is None else with_row(sums.vectors, order, sums.vector),
        )

    sums = _PartialSeries(
        vector=first,
        coefficients=jnp.zeros((loop.max_length, len(events)), stay.dtype),
        length=jnp.int32(0),
        total=jnp.zeros_like(events),
        going=feasible,
        vectors=vectors,
    )
    most = loop.max_length
    sums = repeat(most, most, add_order, sums, fixed=loop.fixed, going=lambda at: at.going.any())
    return Series(sums.coefficients, sums.length, exponent, feasible & ~sums.going), sums.vectors


def _all_orders(
    generator: Generator, first: Array, start: Array, *, unit: Float[Array, "#lane"], length: int
) -> tuple[Float[Array, "order lane"], Float[Array, "order *state lane"]]:
    """The coefficients and the vectors of an unrolled loop."""

    def add_block(vector: Array, factors: Array) -> tuple[Array, tuple[Array, Array]]:
        vectors = [vector]
        for factor in factors:
            product = multiply(generator.moves, generator.stay, vectors[-1])
            # Without a barrier, XLA could compute one order again for each entry of the next.
            vectors.append(lax.optimization_barrier(product * per_lane(factor, first)))
        coefficients = [lookup(one.ravel(), start) for one in vectors[:-1]]
        return vectors[-1], (jnp.stack(coefficients), jnp.stack(vectors[:-1]))

    orders = jnp.arange(1, length + 1, dtype=unit.dtype).reshape(-1, _ORDERS_AT_ONCE, 1)
    _, by_block = lax.scan(add_block, first, unit[None, None] / orders)
    coefficients, vectors = by_block
    return coefficients.reshape(length, -1), vectors.reshape(length, *first.shape)


class SeriesValue(NamedTuple):
    """log p and its derivatives. All are NaN for a series that did not converge."""

    value: Float[Array, "lane"]
    slope: Float[Array, "lane"]  # in T
    in_coefficients: Float[Array, "order lane"]


def evaluate(series: Series, generator: Generator, scale: TimeScale) -> SeriesValue:
    """At the scale's own time. Powers of two stay apart as integers, so that no digit is lost."""
    coefficients = series.coefficients
    time = scale.unit * scale.ratio
    orders = lax.broadcasted_iota(jnp.int32, coefficients.shape, 0)
    powers, halvings = _powers(coefficients, scale.ratio)
    total = (coefficients * powers).sum(0)
    moment = (coefficients * powers * orders.astype(time.dtype)).sum(0)

    # The total is brought near 1 first, as the derivative of a quotient squares the divisor.
    exponent = jnp.frexp(lax.stop_gradient(total))[1]
    sound = series.converged & (total > 2.0 ** -limits_of(time.dtype).max_exponent)
    factor = jnp.where(sound, _power_of_two(-exponent, total), jnp.nan)
    total = total * factor
    value = jnp.log(total) - generator.fastest * time
    value += (exponent - series.exponent - halvings).astype(time.dtype) * math.log(2)
    slope = moment * factor / total / time - generator.fastest
    return SeriesValue(value, slope, in_coefficients=powers * (factor / total)[None])


def _powers(
    coefficients: Float[Array, "order lane"], ratio: Float[Array, "#lane"]
) -> tuple[Float[Array, "order lane"], Int[Array, "lane"]]:
    """The ratio's powers over that of the first order in use, and the halvings in that one."""
    orders = lax.broadcasted_iota(jnp.int32, coefficients.shape, 0)
    first = jnp.where(coefficients > 0, orders, len(coefficients)).min(0)
    last = jnp.where(coefficients > 0, orders, 0).max(0)
    doublings = 1 - jnp.frexp(ratio)[1]
    powers = _power_of_two(-doublings[None] * (orders - first[None]), coefficients)
    in_use = (orders >= first[None]) & (orders <= last[None])
    return jnp.where(in_use, powers, 0.0), doublings * first


def differentiate(
    generator: Generator,
    start: EndStates | Float[Array, "*state lane"],
    *,
    unit: Float[Array, "#lane"],
    vectors: Float[Array, "order *state lane"],
    in_coefficients: Float[Array, "order lane"],
    length: Int[Array, ""],
    loop: SeriesLoop,
) -> GeneratorGradient:
    """Turn derivatives in a series' coefficients into those in the generator, by its adjoint.

    ``vectors`` are those of the forward pass. On a tree no one state starts a branch, and ``start``
    is the weight of each.
    """
    stay = generator.stay
    backward = transposed(generator.moves)
    if isinstance(start, EndStates):
        states = jnp.arange(stay.size, dtype=jnp.int32).reshape(stay.shape)
        start = states == per_lane(start.start, stay)
    start_weights = start
    in_next = jnp.concatenate([in_coefficients[1:], jnp.zeros((1, stay.shape[-1]), stay.dtype)])
    num_blocks = lax.div(length + (_ORDERS_AT_ONCE - 2), jnp.int32(_ORDERS_AT_ONCE))

    def adjoint_at(order: Array, later: Array | float) -> Array:
        """It is 0 below order 0, where a loop of fixed length goes on."""
        own = start_weights.astype(stay.dtype) * per_lane(row(in_next, jnp.maximum(order, 0)), stay)
        factor = jnp.where(order < 0, 0.0, unit / jnp.maximum(order + 1, 1).astype(stay.dtype))
        return (later + own) * per_lane(factor, stay)

    def step_back(adjoint: Array, order: Array) -> tuple[Array, Array]:
        # XLA would compute a new vector twice to keep it, so the old one is kept.
        earlier = adjoint_at(order - 1, multiply(backward, stay, adjoint))
        return lax.optimization_barrier(earlier) if loop.unrolled else earlier, adjoint

    def add_block(
        done: Array, carry: tuple[Array, GeneratorGradient]
    ) -> tuple[Array, GeneratorGradient]:
        adjoint, gradient = carry
        highest = (num_blocks - done) * _ORDERS_AT_ONCE - 1
        orders = highest - jnp.arange(_ORDERS_AT_ONCE, dtype=jnp.int32)
        if loop.unrolled:
            adjoints = []
            for order in orders:
                adjoint, later = step_back(adjoint, order)
                adjoints.append(later)
        else:
            adjoint, stacked = lax.scan(step_back, adjoint, orders)
            adjoints = list(stacked)
        forward = [row(vectors, jnp.clip(order, 0, length - 1)) for order in orders]
        return adjoint, jax.tree.map(lax.add, gradient, _products(adjoints, forward))

    zero = GeneratorGradient(
        moves=[jnp.zeros((len(moves), *stay.shape), stay.dtype) for moves in backward],
        stay=jnp.zeros_like(stay),
    )
    last = adjoint_at(num_blocks * _ORDERS_AT_ONCE - 1, 0.0)
    most_blocks = loop.max_length // _ORDERS_AT_ONCE
    return repeat(num_blocks, most_blocks, add_block, (last, zero), fixed=loop.fixed)[1]


def _products(adjoints: list[Array], vectors: list[Array]) -> GeneratorGradient:
    """The part of the gradient that comes from some orders."""
    pairs = list(zip(adjoints, vectors, strict=True))
    moves = [
        pairwise_sum([one[None] * jnp.swapaxes(other[None], 0, axis) for one, other in pairs])
        for axis in range(1, vectors[0].ndim)
    ]
    return GeneratorGradient(moves, stay=pairwise_sum(list(map(lax.mul, adjoints, vectors))))


def _power_of_two(exponent: Array, like: Array) -> Array:
    """Exact, which ``exp2`` is not; 0 where it would underflow."""
    info = jnp.finfo(like.dtype)
    biased = jnp.clip(exponent + info.maxexp - 1, 0, 2 * info.maxexp - 2)
    return lax.bitcast_convert_type(biased.astype(f"int{info.bits}") << info.nmant, like.dtype)
