"""Tables of each unit's hazard of jumping, given that it must end in y.

If h(s, t) is the weight of reaching y from state s at time t, the conditioned chain jumps from s
to s' with hazard rate(s, s') h(s', t) / h(s, t) (Doob's transform). It has no virtual jumps. The
hazards are tabulated at nodes that crowd towards T, and joined by straight lines. A state that
disagrees with y has a hazard that grows as 1 / (T - t), so its clock is -log(1 - t / T), on which
the hazard is bounded and a jump before T is certain.

The proposal is *defined* by these lines, so its density is known exactly whatever the grid.
A wary plan adds a share of the hazards of a second, bolder chain.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxsmc.backend.loops import repeat
from jaxsmc.solvers.numerics import lookup, row, sum_rows, with_row
from jaxsmc.solvers.smc.kernel.backward import (
    Sheet,
    embolden,
    glide,
    glide_rates,
    make_gauge,
    make_sheet,
    propagate,
    soften,
)
from jaxsmc.solvers.smc.kernel.rates import UnitRates
from jaxsmc.solvers.smc.pairs.plan import Plan

# With fewer expected jumps to go, the hazards have reached their limit, and h could underflow.
_SHORTEST = 1e-5
# Below 1, because a neighbour gains only if it jumps later, and the other order needs draws too.
_FAVOUR = 0.7
_BOLD_SHARE = 0.25  # of a wary plan's hazards, from the rates averaged over its probes
_RESTLESS = 0.25  # the least rate times T, in that share, of each move of a restless site


class Hazards(NamedTuple):
    """Per unit of each state's own clock. Node 0 is time 0, and node ``num_bins`` is T."""

    moves: Float[Array, "node move state"]  # summed over this and the earlier moves
    total: Float[Array, "node state"]  # the last of those, in a table small enough for the cache
    integrated: Float[Array, "node state"]  # from time 0; from T on, inf if a jump is certain
    skipped: Float[Array, "block unit+1"]  # integrated over the earlier units that may not jump


def tabulate_hazards(plan: Plan, rates: UnitRates, time: Array) -> Hazards:
    """Solve the backward equation from T to 0, and turn it into hazards."""
    grid, states, num_moves = plan.grid, plan.states, rates.moves.shape[1]
    sheet = make_sheet(states, num_moves // len(states.sites) + 1, fixed=plan.blocks.loops.fixed)
    num_nodes, final = grid.widths.shape[1] + 1, states.final.ravel()

    table = jnp.zeros((num_nodes * num_moves, *states.final.shape), time.dtype)
    frozen = embolden(plan.sites, states, soften(sheet, rates, time), sheet)
    if states.probes is None:
        table = _add_hazards(table, plan, sheet, frozen, time, jnp.ones_like(time))
    else:
        # Hazards are mixed, not draws, so a path that needs one bold jump pays for only that one.
        both = jax.tree.map(lambda *two: jnp.stack(two), frozen, _bold(plan, sheet, rates, time))
        table, _ = lax.scan(
            lambda table, part: (_add_hazards(table, plan, sheet, part[0], time, part[1]), None),
            table,
            (both, jnp.array([1 - _BOLD_SHARE, _BOLD_SHARE], time.dtype)),
        )

    moves = table.reshape(num_nodes, num_moves, -1)
    totals = moves[:, -1]
    widths = jnp.where(final[None], grid.widths[1][:, None], grid.widths[0][:, None])
    areas = jnp.where(widths < jnp.inf, (totals[:-1] + totals[1:]) / 2 * widths, jnp.inf)
    integrated = _running_sum(areas)
    optional = lookup(jnp.where(final, integrated[-1], 0.0), plan.blocks.unit_states)
    return Hazards(moves, totals, integrated, _exact_running_sum(optional))


def _bold(plan: Plan, sheet: Sheet, rates: UnitRates, time: Array) -> UnitRates:
    """The rates averaged over the probes, with those of the restless sites raised to a floor."""
    states = plan.states
    averaged = embolden(plan.sites, states, UnitRates(*(field[3:] for field in rates)), sheet)
    restless = jnp.repeat(jnp.asarray(states.restless), len(rates.moves[3]) // len(states.sites), 0)
    moves = jnp.maximum(averaged.moves, jnp.where(restless[None], _RESTLESS / time, 0.0))
    return UnitRates(*(jnp.concatenate([field] * 2) for field in averaged._replace(moves=moves)))


def _add_hazards(
    table: Array, plan: Plan, sheet: Sheet, rates: UnitRates, time: Array, share: Array
) -> Float[Array, "node*move row column"]:
    """Add a share of the conditioned hazards, each summed with those of the earlier moves."""
    grid, final, num_moves = plan.grid, plan.states.final, rates.moves.shape[1]
    num_nodes, nothing = grid.widths.shape[1] + 1, jnp.zeros(final.shape, time.dtype)
    roots = [jnp.sqrt(moves) for moves in rates.moves]
    if plan.states.probes is None:
        fastest = sheet.kind_max(jnp.maximum(*(sum_rows(moves) for moves in rates.moves)))
        gauge, shortest = None, _SHORTEST / jnp.where(fastest > 0, fastest, 1.0)
    else:
        gauge, shortest = make_gauge(sheet, glide_rates(roots, 0 * time) * time, final), nothing

    def step_back(step: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        reach, covered, table = carry
        node = (num_nodes - 1 if sheet.fixed else grid.num_bins) - step
        remaining, later = row(grid.remaining, node), row(grid.remaining, node + 1)
        middle = (remaining + later) / 2
        to_go = jnp.where(remaining > 0, jnp.maximum(time * remaining, shortest), 0.0)
        cost = glide(rates.leave, middle) * (to_go - covered)
        cost -= _FAVOUR * glide(rates.favour, middle) * (remaining - later)
        moves = glide_rates(roots, middle) * (to_go - covered)[None]
        reach, _ = propagate(sheet, moves, cost, reach, gauge)
        scale = jnp.where(reach > 0, share * jnp.where(final, time, to_go), 0.0)
        after, divisor = sheet.after_move(reach), jnp.where(reach > 0, reach, 1.0)

        def add_move(move: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            rate = glide_rates([row(root, move) for root in roots], remaining) * scale
            rate = rate if gauge is None else rate * row(gauge, move)
            total, place = carry[0] + rate * after(move) / divisor, node * num_moves + move
            summed = total if gauge is None else total + row(carry[1], place)
            return total, with_row(carry[1], place, summed)

        return reach, to_go, sheet.fold(add_move, (nothing, table))[1]

    start: tuple[Array, ...] = (jnp.asarray(final, time.dtype), nothing, table)
    return repeat(grid.num_bins + 1, num_nodes, step_back, start, fixed=sheet.fixed)[2]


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
