"""A series' value on the device, and its derivatives in T and in every rate.

The derivatives in the rates take one pass back through the series, and are exact for the terms
that were summed. Automatic differentiation would need a loop of fixed length, and keep far more.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxsmc.backend.loops import repeat
from jaxsmc.solvers.numerics import row
from jaxsmc.solvers.windows.generator import Ends, Generator, flow, total, transposed
from jaxsmc.solvers.windows.series import Clock, Series, SeriesLoop, across, power_of_two, range_of

_BLOCK = 4  # terms whose products are added in one pass over memory


class Evaluated(NamedTuple):
    """At the clock's own time. All is NaN for a series that did not converge."""

    value: Float[Array, "lane"]
    slope: Float[Array, "lane"]
    seeds: Float[Array, "term lane"]  # the derivative of the value in each term


class Flows(NamedTuple):
    """Derivatives of log p in the generator's entries, on all the states."""

    moves: list[Float[Array, "new *state lane"]]  # times their rates, the expected jumps
    stay: Float[Array, "*state lane"]  # the expected time in each state


def clock_at(time: Float[Array, "lane"], fastest: Float[Array, ""]) -> Clock:
    doublings = jnp.maximum(-jnp.frexp(lax.stop_gradient(time * fastest))[1], 0)
    ratio = power_of_two(-doublings, time)
    return Clock(time / ratio, ratio)


def evaluate(series: Series, rates: Generator, clock: Clock) -> Evaluated:
    """Powers of two are kept apart as integers, so that no digit of a small value is lost."""
    terms, time = series.terms, clock.unit * clock.ratio
    orders = lax.broadcasted_iota(jnp.int32, terms.shape, 0)
    first = jnp.where(terms > 0, orders, len(terms)).min(0)
    last = jnp.where(terms > 0, orders, 0).max(0)
    doublings = 1 - jnp.frexp(clock.ratio)[1]
    powers = power_of_two(-doublings[None] * (orders - first[None]), terms)
    powers = jnp.where((orders >= first[None]) & (orders <= last[None]), powers, 0.0)
    whole, moment = ((terms * powers * factor).sum(0) for factor in (1, orders.astype(time.dtype)))
    twos = jnp.frexp(lax.stop_gradient(whole))[1]
    sound = series.converged & (whole > 2.0 ** -range_of(time.dtype).headroom)
    # Brought near 1 first, as the derivative of a quotient squares the divisor.
    scale = jnp.where(sound, power_of_two(-twos, whole), jnp.nan)
    whole = whole * scale
    value = jnp.log(whole) - rates.fastest * time
    value += (twos - series.exponent - doublings * first).astype(time.dtype) * math.log(2)
    slope = moment * scale / whole / time - rates.fastest
    return Evaluated(value, slope, powers * (scale / whole)[None])


def find_flows(
    rates: Generator,
    ends: Ends | Float[Array, "*state lane"],
    clock: Clock,
    vectors: Float[Array, "term *state lane"],
    seeds: Float[Array, "term lane"],
    length: Int[Array, ""],
    loop: SeriesLoop,
) -> Flows:
    """Run the series backwards from the ``seeds``, and pair each step with its forward vector.

    On a tree no one state starts a branch, and ``ends`` is the weight of each.
    """
    stay, backward = rates.stay, transposed(rates.moves)
    lanes, states = stay.shape[-1], jnp.arange(stay.size, dtype=jnp.int32).reshape(stay.shape)
    origin = states == across(ends.start, stay) if isinstance(ends, Ends) else ends
    seeds = jnp.concatenate([seeds[1:], jnp.zeros((1, lanes), seeds.dtype)])
    count = lax.div(length + (_BLOCK - 2), jnp.int32(_BLOCK))

    def adjoint_at(index: Array, later: Array | float) -> Array:
        """It is 0 before the first term, where a loop of fixed length goes on."""
        seed = origin.astype(stay.dtype) * across(row(seeds, jnp.maximum(index, 0)), stay)
        scale = jnp.where(index < 0, 0.0, clock.unit / jnp.maximum(index + 1, 1).astype(stay.dtype))
        return (later + seed) * across(scale, stay)

    def step(adjoint: Array, index: Array) -> tuple[Array, Array]:
        # XLA would compute a new vector twice to keep it, so the old one is kept.
        return adjoint_at(index - 1, flow(backward, stay, adjoint)), adjoint

    def add_block(turn: Array, carry: tuple[Array, Flows]) -> tuple[Array, Flows]:
        indices = (count - turn) * _BLOCK - 1 - jnp.arange(_BLOCK, dtype=jnp.int32)
        (adjoint, adjoints), flows = lax.scan(step, carry[0], indices), carry[1]
        forward = [row(vectors, jnp.clip(index, 0, length - 1)) for index in indices]

        def products(member: int) -> Array:
            after_move = (jnp.swapaxes(vector[None], 0, member + 1) for vector in forward)
            return total(
                [one[None] * other for one, other in zip(adjoints, after_move, strict=True)]
            )

        return adjoint, Flows(
            [before + products(member) for member, before in enumerate(flows.moves)],
            flows.stay + total(list(map(lax.mul, adjoints, forward))),
        )

    nothing = jnp.zeros_like(stay)
    flows = Flows([jnp.zeros((len(moves), *stay.shape), stay.dtype) for moves in backward], nothing)
    last = adjoint_at(count * _BLOCK - 1, 0.0)
    return repeat(count, loop.num_terms // _BLOCK, add_block, (last, flows), fixed=loop.fixed)[1]
