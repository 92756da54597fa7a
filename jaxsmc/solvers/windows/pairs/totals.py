"""The sum over a plan's windows, as a pure function of the table and of each pair's time."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxsmc.backend.loops import repeat
from jaxsmc.solvers.autodiff import WithGradients, from_own_gradients
from jaxsmc.solvers.kmer_table import BASES, Table, radius_of
from jaxsmc.solvers.numerics import lookup
from jaxsmc.solvers.windows.derivatives import clock_at, evaluate, find_flows
from jaxsmc.solvers.windows.generator import add_to_table, find_cuts, find_ends, generator
from jaxsmc.solvers.windows.pairs.layout import span_of
from jaxsmc.solvers.windows.pairs.plans import Listed, Plan
from jaxsmc.solvers.windows.pairs.solving import count_lanes
from jaxsmc.solvers.windows.series import SeriesLoop, expand

_SHORTEST = 1e-25  # events; T = 0 is solved here, where the value and slope are those at 0
_MOST_ENTRIES = 2**25  # in the pairs' gradients of the table, or in the stored vectors, at once


def totals(
    plan: Plan, table: Table, times: Float[Array, "slot"], index: Int[Array, "slot"]
) -> Float[Array, "slot"]:
    """log p of the pairs in ``index``. NaN where the rates have outgrown the plan's series."""
    block = max(1, _MOST_ENTRIES // table.size)
    if len(index) <= block:
        values = _values(table, times, (plan, index))
    else:
        spare = -len(index) % block
        blocks = [jnp.pad(one, (0, spare), "edge").reshape(-1, block) for one in (times, index)]
        of_block = jax.checkpoint(lambda part: _values(table, part[0], (plan, part[1])))
        values = lax.map(of_block, blocks).ravel()[: len(index)]
    return jnp.where((times == 0) & lookup(plan.mutated, index), -jnp.inf, values)


@jax.jit(static_argnames=("in_table", "fixed"))
def _sum_with_gradients(
    table: Table, times: Array, chosen: tuple[Plan, Array], *, in_table: bool, fixed: bool
) -> WithGradients:
    """For the pairs of a plan that are in an index."""
    plan, index = chosen
    shape = (len(index) * len(table), *table.shape[1:])
    gradients = jnp.zeros(shape, table.dtype) if in_table else None
    plan = lax.optimization_barrier(plan)  # XLA would be very slow to fold such literals.
    loop, fastest = (
        plan.loop._replace(fixed=plan.loop.fixed or fixed),
        lax.stop_gradient(table.max()),
    )
    fastest = jnp.where(fastest > 0, fastest, 1.0)
    times = times + lax.stop_gradient(jnp.maximum(_SHORTEST / fastest - times, 0))
    sums = jnp.zeros((len(index), 2), table.dtype)
    for listed in plan.lists:
        found, gradients = _sum_width(plan, listed, table, times, fastest, index, gradients, loop)
        sums += found
    return WithGradients(values=sums[:, 0], in_table=gradients, in_times=sums[:, 1])


_values = from_own_gradients(_sum_with_gradients)


def _sum_width(
    plan: Plan,
    listed: Listed,
    table: Table,
    times: Array,
    fastest: Array,
    index: Array,
    gradients: Table | None,
    loop: SeriesLoop,
) -> tuple[Float[Array, "slot 2"], Any]:
    radius, width, most = radius_of(table), listed.width, len(index) * listed.most
    lanes = max(1, min(count_lanes(width), most, _MOST_ENTRIES // loop.num_terms // BASES**width))
    firsts = lookup(listed.firsts, index)
    counts = lookup(listed.firsts, index + 1) - firsts
    stops = jnp.cumsum(counts, dtype=jnp.int32)

    def solve_chunk(chunk: Array, carry: tuple[Array, Any, Any]) -> tuple[Array, Any, Any]:
        found, room, gradients = carry
        wanted = chunk * lanes + jnp.arange(lanes, dtype=jnp.int32)
        numbers = jnp.minimum(wanted, stops[-1] - 1)  # Spare lanes repeat the last window.
        slots = jnp.sum(stops[:, None] <= numbers[None], 0, jnp.int32)
        ranks = numbers - lookup(stops - counts, slots)
        entries = jnp.clip(lookup(firsts, slots) + ranks, 0, len(listed.starts) - 1)
        starts, real = lookup(listed.starts, entries), wanted < stops[-1]
        weights = jnp.where(real, lookup(listed.weights, entries), 0.0)

        symbols = lookup(plan.symbols, span_of(width, radius)[:, None] + starts[None])
        cuts, ends = find_cuts(symbols, radius), find_ends(symbols, radius)
        rates, clock = generator(table, cuts), clock_at(lookup(times, slots), fastest)
        series, room = expand(rates, ends, clock, plan.tail, loop, room)
        value, slope, seeds = evaluate(series, rates, clock)
        both = jnp.stack([value, slope], 1) * weights[:, None]
        found = found.at[jnp.where(real, slots * listed.most + ranks, most)].set(both, mode="drop")
        if gradients is not None and room is not None:
            seeds = jnp.where(real[None], seeds * weights[None], 0.0)
            flows = find_flows(rates, ends, clock, room, seeds, series.length, loop)
            gradients = add_to_table(gradients, cuts, *flows, slots * len(table))
        return found, room, gradients

    shape = (loop.num_terms, *(BASES,) * width, lanes)
    carry = (
        jnp.zeros((most, 2), table.dtype),
        jnp.zeros(shape, table.dtype) if gradients is not None else None,
        gradients,
    )
    body = jax.checkpoint(solve_chunk) if loop.fixed else solve_chunk
    found, _, gradients = repeat(
        -(-stops[-1] // lanes), -(-most // lanes), body, carry, fixed=loop.fixed
    )
    # One sum at the end rounds far less than a running total would.
    return found.reshape(len(index), listed.most, 2).sum(1), gradients
