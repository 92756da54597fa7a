"""Tables of each unit's hazard of jumping, given that it must end in y.

If h(s, t) is the weight of reaching y from state s at time t, the conditioned chain jumps from s
to s' with hazard rate(s, s') h(s', t) / h(s, t) (Doob's transform). It has no virtual jumps. The
hazards are tabulated at nodes that crowd towards T, and joined by straight lines. A state that
disagrees with y has a hazard that grows as 1 / (T - t), so its clock is -log(1 - t / T), on which
the hazard is bounded and a jump before T is certain.

The proposal is *defined* by these lines, so its density is known exactly whatever the grid.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxsmc.solvers.numerics import lookup, repeat, row, sum_rows, with_row
from jaxsmc.solvers.smc.kernel.backward import (
    embolden,
    glide,
    glide_rates,
    make_sheet,
    propagate,
    soften,
    take_rows,
)
from jaxsmc.solvers.smc.kernel.unit_rates import UnitRates
from jaxsmc.solvers.smc.planning.plan import Plan

# With fewer expected jumps to go, the hazards have reached their limit, and h could underflow.
_SHORTEST = 1e-5
# Below 1, because a neighbour gains only if it jumps later, and the other order needs draws too.
_FAVOUR = 0.7


class Hazards(NamedTuple):
    """Per unit of each state's own clock. Node 0 is time 0, and node ``num_bins`` is T."""

    moves: Float[Array, "node move state"]  # summed over this and the earlier moves
    total: Float[Array, "node state"]  # the last of those, in a table small enough for the cache
    integrated: Float[Array, "node state"]  # from time 0; from T on, inf if a jump is certain
    skipped: Float[Array, "block unit+1"]  # integrated over the earlier units that may not jump


def tabulate_hazards(plan: Plan, rates: UnitRates, time: Array) -> Hazards:
    """Solve the backward equation from T to 0, and turn it into hazards."""
    grid, final, num_moves = plan.grid, plan.states.final, rates.moves.shape[1]
    fixed, num_nodes = plan.blocks.loops.fixed, grid.widths.shape[1] + 1
    sheet = make_sheet(plan.states, num_moves // len(plan.states.sites) + 1, fixed=fixed)
    rates = embolden(plan.sites, plan.states, soften(sheet, rates, time), sheet)
    fastest = sheet.kind_max(jnp.maximum(*(sum_rows(moves) for moves in rates.moves)))
    shortest = _SHORTEST / jnp.where(fastest > 0, fastest, 1.0)
    roots = [jnp.sqrt(moves) for moves in rates.moves]

    def step_back(step: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        reach, covered, table, totals = carry
        node = (num_nodes - 1 if fixed else grid.num_bins) - step
        remaining, later = row(grid.remaining, node), row(grid.remaining, node + 1)
        middle = (remaining + later) / 2
        to_go = jnp.where(remaining > 0, jnp.maximum(time * remaining, shortest), 0.0)
        cost = glide(rates.leave, middle) * (to_go - covered)
        cost -= _FAVOUR * glide(rates.favour, middle) * (remaining - later)
        reach, _ = propagate(
            sheet, glide_rates(roots, middle) * (to_go - covered)[None], cost, reach
        )
        scale = jnp.where(reach > 0, jnp.where(final, time, to_go) / reach, 0.0)

        def add_move(move: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            rate = glide_rates([row(root, move) for root in roots], remaining)
            total = carry[0] + rate * take_rows(reach, row(sheet.destination, move)) * scale
            return total, with_row(carry[1], node * num_moves + move, total)

        total, table = lax.fori_loop(jnp.int32(0), jnp.int32(num_moves), add_move, (nothing, table))
        return reach, to_go, table, with_row(totals, node, total)

    nothing = jnp.zeros(final.shape, time.dtype)
    tables = (jnp.zeros((count * num_nodes, *final.shape), time.dtype) for count in (num_moves, 1))
    start = (final.astype(time.dtype), nothing, *tables)
    *_, table, totals = repeat(grid.num_bins + 1, num_nodes, step_back, start, fixed=fixed)
    totals, final = totals.reshape(num_nodes, -1), final.ravel()
    widths = jnp.where(final[None], grid.widths[1][:, None], grid.widths[0][:, None])
    areas = jnp.where(widths < jnp.inf, (totals[:-1] + totals[1:]) / 2 * widths, jnp.inf)
    integrated = _running_sum(areas)
    optional = lookup(jnp.where(final, integrated[-1], 0.0), plan.blocks.unit_states)
    moves = table.reshape(num_nodes, num_moves, -1)
    return Hazards(moves, totals, integrated, _exact_running_sum(optional))


def _exact_running_sum(values: Float[Array, "block unit"]) -> Float[Array, "block unit+1"]:
    """From 0. Rounded to the precision of their total, the terms add up exactly in any order."""
    _, exponent = jnp.frexp(jnp.maximum(values.sum(1, keepdims=True), 1e-20) * 1.01)
    quantum = jnp.ldexp(jnp.finfo(values.dtype).eps / 2, exponent).astype(values.dtype)
    return jnp.cumsum(jnp.pad(jnp.round(values / quantum), ((0, 0), (1, 0))), axis=1) * quantum


def _running_sum(values: Array) -> Array:
    """From 0. Unlike a tree of sums, it never decreases by rounding, which a search relies on."""
    values = jnp.concatenate([jnp.zeros_like(values[:1]), values])
    _, sums = lax.scan(lambda total, row: (total + row,) * 2, values[0], values)
    return sums
