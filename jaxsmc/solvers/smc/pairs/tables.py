"""Tables of each unit's hazard of jumping, given that it must end in y.

If h(s, t) is the probability of reaching y from state s at time t, the conditioned chain jumps from
s to s' with hazard rate(s, s') h(s', t) / h(s, t) (Doob's transform). It has no virtual jumps. The
hazards are tabulated at grid points that crowd towards T, and joined by straight lines. A state
that disagrees with y has a hazard that grows as 1 / (T - t). Its time is therefore measured as
-log(1 - t / T), in which the hazard is bounded and a jump before T is certain.

The proposal is *defined* by these lines, so its density is known exactly whatever the grid. The
defensive proposal mixes in the hazards of a second chain; see ``planning.hard_places``.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxsmc.backend.loops import repeat
from jaxsmc.backend.programs import program
from jaxsmc.solvers.numerics import lookup, row, running_sum, sum_rows
from jaxsmc.solvers.smc.kernel.backward import (
    StateTable,
    boost_hidden_jumps,
    count_substeps,
    diagonal_scaling,
    interpolate_context,
    interpolate_rates,
    is_outgrown,
    limit_penalties,
    make_state_table,
    propagate,
    series_length,
)
from jaxsmc.solvers.smc.kernel.rates import RANDOM_SURROUNDINGS, UnitRates
from jaxsmc.solvers.smc.pairs.plan import PairPlan

# With fewer expected jumps to go, the hazards have reached their limit, and h could underflow.
_SHORTEST = 1e-5
# The weight of the neighbour log rate. It is below 1 because a neighbour gains only if it jumps
# later, and the other order needs draws too.
_NEIGHBOUR_WEIGHT = 0.7
_DEFENSIVE_SHARE = 0.25  # of the hazards; the usual chain keeps most, so usual paths lose little
_RATE_FLOOR = 0.25  # times 1 / T, so that jumps are tried there however slow the model makes them
_SUM_MARGIN = 1.01  # Rounding the terms must not carry their total past a power of 2.
_LEAST_SUM = 1e-20  # keeps the unit of rounding a normal number


class Hazards(NamedTuple):
    """Per unit of each state's own measure of time. Point 0 is time 0, and ``num_bins`` is T."""

    transitions: Float[Array, "point transition state"]  # as running sums over the transitions
    total: Float[Array, "point state"]  # the last of those, in a table small enough for the cache
    integrated: Float[Array, "point state"]  # from time 0; from T on, inf if a jump is certain
    skipped: Float[Array, "block unit+1"]  # summed over earlier units that need not jump


def tabulate_hazards(plan: PairPlan, rates: UnitRates, time: Array) -> Hazards:
    """Solve the backward equation from T to 0, and turn it into hazards."""
    grid, states = plan.grid, plan.states
    num_transitions = rates.transitions.shape[1]
    state_table = _state_table(plan, rates)
    num_points = grid.widths.shape[1] + 1
    final = states.final.ravel()

    table = jnp.zeros((num_points * num_transitions, *states.final.shape), time.dtype)
    frozen = _frozen_rates(plan, state_table, rates, time)
    if states.random_surroundings is None:
        table = _add_hazards(
            table, plan, state_table, rates=frozen, time=time, share=jnp.ones_like(time)
        )
    else:
        # Hazards are mixed, not whole draws, so a path with one unusual jump pays for only that.
        def add_chain(table: Array, chain: tuple[UnitRates, Array]) -> tuple[Array, None]:
            rates, share = chain
            return _add_hazards(table, plan, state_table, rates=rates, time=time, share=share), None

        defensive = _defensive_rates(plan, state_table, rates, time)
        both = jax.tree.map(lambda *two: jnp.stack(two), frozen, defensive)
        shares = jnp.array([1 - _DEFENSIVE_SHARE, _DEFENSIVE_SHARE], time.dtype)
        table, _ = lax.scan(add_chain, table, (both, shares))

    transitions = table.reshape(num_points, num_transitions, -1)
    totals = transitions[:, -1]
    widths = jnp.where(final[None], grid.widths[1][:, None], grid.widths[0][:, None])
    areas = jnp.where(widths < jnp.inf, (totals[:-1] + totals[1:]) / 2 * widths, jnp.inf)
    integrated = _running_sum(areas, fixed=state_table.loops.fixed)
    optional = lookup(jnp.where(final, integrated[-1], 0.0), plan.blocks.unit_states)
    return Hazards(transitions, totals, integrated, _exact_running_sum(optional))


def plan_substeps(plan: PairPlan, rates: UnitRates, time: Array | np.ndarray) -> int:
    """The substeps that fixed loops need for times up to this one."""
    scaled = plan.states.random_surroundings is not None
    length = _longest_series(plan.with_substeps(1), rates, time)  # One program serves all.
    return count_substeps(float(length), scaled=scaled)


def outgrows_substeps(plan: PairPlan, rates: UnitRates, time: Array) -> Array | bool:
    """Whether these rates are too fast for the substeps that were planned."""
    loops, scaled = plan.blocks.loops, plan.states.random_surroundings is not None
    return loops.fixed and is_outgrown(_longest_series(plan, rates, time), loops, scaled=scaled)


@program
def _longest_series(plan: PairPlan, rates: UnitRates, time: Array) -> Float[Array, ""]:
    state_table = _state_table(plan, rates)
    chains = [_frozen_rates(plan, state_table, rates, time)]
    if plan.states.random_surroundings is not None:
        chains.append(_defensive_rates(plan, state_table, rates, time))
    transitions, leave, neighbours = map(jnp.concatenate, zip(*chains, strict=True))
    cost = time * leave - _NEIGHBOUR_WEIGHT * neighbours
    return series_length(state_table, time * transitions, cost) * plan.grid.widths[1].max()


def _state_table(plan: PairPlan, rates: UnitRates) -> StateTable:
    size = rates.transitions.shape[1] // len(plan.states.sites) + 1
    return make_state_table(plan.states, size, plan.blocks.loops)


def _frozen_rates(
    plan: PairPlan, state_table: StateTable, rates: UnitRates, time: Array
) -> UnitRates:
    """The usual chain's rates, in x's surroundings and in y's."""
    limited = limit_penalties(state_table, rates, time)
    return boost_hidden_jumps(plan.sites, plan.states, limited, state_table)


def _defensive_rates(
    plan: PairPlan, state_table: StateTable, rates: UnitRates, time: Array
) -> UnitRates:
    """The rates averaged over random surroundings, with the rate floor where the plan asks."""
    states = plan.states
    averaged = UnitRates(*(field[RANDOM_SURROUNDINGS:] for field in rates))
    averaged = boost_hidden_jumps(plan.sites, states, averaged, state_table)
    per_member = rates.transitions.shape[1] // len(states.sites)
    floored = jnp.repeat(jnp.asarray(states.has_rate_floor), per_member, 0)
    transitions = jnp.maximum(
        averaged.transitions, jnp.where(floored[None], _RATE_FLOOR / time, 0.0)
    )
    return UnitRates(
        *(jnp.concatenate([field] * 2) for field in averaged._replace(transitions=transitions))
    )


def _add_hazards(
    table: Array,
    plan: PairPlan,
    state_table: StateTable,
    *,
    rates: UnitRates,
    time: Array,
    share: Array,
) -> Float[Array, "point*transition row column"]:
    """Add a share of the conditioned hazards, as running sums over the transitions."""
    grid, final, fixed = plan.grid, plan.states.final, state_table.loops.fixed
    num_transitions = rates.transitions.shape[1]
    num_points = grid.widths.shape[1] + 1
    nothing = jnp.zeros(final.shape, time.dtype)
    square_roots = [jnp.sqrt(transitions) for transitions in rates.transitions]
    if plan.states.random_surroundings is None:
        leaving = jnp.maximum(*(sum_rows(one) for one in rates.transitions))
        fastest = state_table.unit_max(leaving)
        scaling = None
        shortest = _SHORTEST / jnp.where(fastest > 0, fastest, 1.0)
    else:
        scaling = diagonal_scaling(
            state_table, interpolate_rates(square_roots, 0 * time) * time, final
        )
        shortest = nothing

    def step_back(step: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        partials, covered, table = carry
        point = (num_points - 1 if fixed else grid.num_bins) - step
        remaining, later = row(grid.remaining, point), row(grid.remaining, point + 1)
        middle = (remaining + later) / 2
        to_go = jnp.where(remaining > 0, jnp.maximum(time * remaining, shortest), 0.0)
        cost = interpolate_context(rates.leave, middle) * (to_go - covered)
        neighbours = interpolate_context(rates.neighbour_log_rate, middle)
        cost -= _NEIGHBOUR_WEIGHT * neighbours * (remaining - later)
        transitions = interpolate_rates(square_roots, middle) * (to_go - covered)[None]
        partials, _ = propagate(state_table, transitions, cost, partials, scaling=scaling)
        scale = jnp.where(partials > 0, share * jnp.where(final, time, to_go), 0.0)
        after = state_table.after_transition(partials)
        divisor = jnp.where(partials > 0, partials, 1.0)

        def hazard(transition: Array) -> Array:
            rate = (
                interpolate_rates([row(one, transition) for one in square_roots], remaining) * scale
            )
            if scaling is not None:
                rate *= row(scaling, transition)
            return rate * after(transition) / divisor

        # Only the defensive proposal, which is scaled, has a second chain to add to.
        _, table = state_table.write_running_sum(
            table, point * num_transitions, hazard, adding=scaling is not None
        )
        return partials, to_go, table

    start: tuple[Array, ...] = (jnp.asarray(final, time.dtype), nothing, table)
    return repeat(grid.num_bins + 1, num_points, step_back, start, fixed=fixed)[2]


def _exact_running_sum(values: Float[Array, "block unit"]) -> Float[Array, "block unit+1"]:
    """From 0. Rounded to the precision of their total, the terms add up exactly in any order."""
    _, exponent = jnp.frexp(jnp.maximum(values.sum(1, keepdims=True), _LEAST_SUM) * _SUM_MARGIN)
    quantum = jnp.ldexp(jnp.finfo(values.dtype).eps / 2, exponent).astype(values.dtype)
    return jnp.cumsum(jnp.pad(jnp.round(values / quantum), ((0, 0), (1, 0))), axis=1) * quantum


def _running_sum(values: Array, *, fixed: bool) -> Array:
    """From 0. Unlike a tree of sums, it never decreases by rounding, which a search relies on."""
    values = jnp.concatenate([jnp.zeros_like(values[:1]), values])
    if fixed:
        return running_sum(values)
    _, sums = lax.scan(lambda total, row: (total + row,) * 2, values[0], values)
    return sums
