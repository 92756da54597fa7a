"""Draws a pair's paths from the tabulated hazards, a block at a time and one jump a step.

The cumulative hazards of a block's units are laid end to end, with the units that must jump first.
Adding an exponential variate and inverting that sum finds the next jump, however many unchanged
sites lie before it. So the cost follows the jumps, not the sites.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxsmc.data.jumps import PADDING, Paths, empty_paths, pack_jumps
from jaxsmc.solvers.numerics import last_at_most, lookup, with_row
from jaxsmc.solvers.smc.kernel.backward import (
    apply_transition,
    choose_transition,
    exponential_from,
    just_below_one,
    safely_tiny,
)
from jaxsmc.solvers.smc.kernel.particles import Draw, Proposal
from jaxsmc.solvers.smc.pairs.plan import PairPlan
from jaxsmc.solvers.smc.pairs.tables import Hazards

_LEAST_SHARE = 1e-6  # of either point in a bin, so that choosing between them never divides by 0


class _BlockTotals(NamedTuple):
    """What stays the same while a block is drawn."""

    block: Int[Array, "lane #particle"]
    required: Int[Array, "lane #particle"]  # the number of units that must jump
    optional: Float[Array, "lane #particle"]  # the hazard of the units that need not jump


class _PairCursor(NamedTuple):
    """How far each particle has come through its block."""

    unit: Int[Array, "lane particle"]
    state: Int[Array, "lane particle"]
    level: Float[Array, "lane particle"]  # the state's integrated hazard at the present time
    end: Float[Array, "lane particle"]  # that at T, which is finite if the state is final
    remaining: Float[Array, "lane particle"]
    active: Bool[Array, "lane particle"]


# With the next slot first, and the next jump's uniform last.
_Carry = tuple[Array, _PairCursor, Draw, Array]


def pair_proposal(plan: PairPlan, hazards: Hazards) -> Proposal:
    return functools.partial(_draw_blocks, plan, hazards)


def _draw_blocks(
    plan: PairPlan,
    hazards: Hazards,
    key: PRNGKeyArray,
    blocks: Int[Array, "lane #particle"],
    shape: tuple[int, ...],
) -> Draw:
    """Draw paths of ``shape``, slots by particles. On a CPU the loop ends with the longest."""
    zeros = jnp.zeros((len(blocks), shape[1]), jnp.int32)
    dtype = hazards.transitions.dtype
    of_block = _BlockTotals(
        blocks,
        required=lookup(plan.blocks.required, blocks),
        optional=lookup(hazards.skipped[:, -1], blocks),
    )
    fewest_jumps = of_block.required.min()

    def uniforms(number: Array) -> Array:
        return jax.random.uniform(jax.random.fold_in(key, number), zeros.shape, dtype)

    def advance(slot: Array, cursor: _PairCursor, draw: Draw) -> _Carry:
        variate = exponential_from(uniforms(2 * slot))
        cursor, passed = _advance(
            plan, hazards, of_block, cursor, variate=variate, searching=slot >= fewest_jumps
        )
        # Drawn a step ahead, the jump's uniforms get a kernel of their own, which vectorises.
        draw = draw._replace(log_density=draw.log_density - passed)
        return slot, cursor, draw, uniforms(2 * slot + 1)

    def add_jump(carry: _Carry) -> _Carry:
        slot, cursor, draw, uniform = carry
        cursor, jump, log_hazard = _jump(plan, hazards, blocks, cursor, uniform=uniform)
        latest = Paths(
            jnp.where(cursor.active, cursor.remaining, 0.0), jnp.where(cursor.active, jump, PADDING)
        )
        paths = jax.tree.map(lambda old, new: with_row(old, slot, new, 1), draw.paths, latest)
        counts = draw.counts + cursor.active.astype(jnp.int32)
        log_density = draw.log_density + jnp.where(cursor.active, log_hazard, 0.0)
        return advance(slot + 1, cursor, Draw(paths, counts, log_density))

    nothing = zeros.astype(dtype)
    cursor = _PairCursor(
        unit=zeros - 1,
        state=zeros,
        level=nothing,
        end=nothing,
        remaining=nothing,
        active=zeros == 0,
    )
    start = advance(jnp.int32(0), cursor, Draw(empty_paths((len(blocks), *shape)), zeros, nothing))
    if plan.blocks.loops.fixed:
        return lax.fori_loop(0, shape[0], lambda _, carry: add_jump(carry), start)[2]
    return lax.while_loop(
        lambda carry: (carry[0] < shape[0]) & carry[1].active.any(), add_jump, start
    )[2]


def _search(
    plan: PairPlan, entry: Callable[[Array], Array], size: Any, most: int, value: Array
) -> Array:
    return last_at_most(entry, size, value, unrolled_for=most if plan.blocks.loops.fixed else None)


def _advance(
    plan: PairPlan,
    hazards: Hazards,
    of_block: _BlockTotals,
    cursor: _PairCursor,
    variate: Array,
    searching: Array,
) -> tuple[_PairCursor, Array]:
    """Go to the unit and level of the next jump, and return the hazard passed on the way."""
    ahead = jnp.maximum(cursor.end - cursor.level, 0.0)
    stays = variate < ahead
    following = cursor.unit + 1
    required = following < of_block.required

    def skipped(unit: Array) -> Array:
        return lookup(hazards.skipped, of_block.block, unit)

    behind = skipped(following)
    target = behind + variate - ahead
    num_units = hazards.skipped.shape[1] - 1
    found = _search(plan, skipped, jnp.where(searching, num_units, 1), num_units, target)
    active = cursor.active & (stays | required | (target < of_block.optional))

    moves_on = active & ~stays
    unit = jnp.where(moves_on, jnp.where(required, following, found), cursor.unit)
    listed = jnp.maximum(unit, 0)
    advanced = _PairCursor(
        unit=unit,
        state=jnp.where(
            moves_on, lookup(plan.blocks.unit_states, of_block.block, listed), cursor.state
        ),
        level=jnp.where(stays, cursor.level + variate, target - skipped(listed)),
        end=jnp.where(moves_on, jnp.where(required, jnp.inf, target), cursor.end),
        remaining=jnp.where(stays, cursor.remaining, 1.0),
        active=active,
    )
    to_the_end = jnp.where(cursor.active, ahead + of_block.optional - behind, 0)
    return advanced, jnp.where(active, variate, to_the_end)


def _jump(
    plan: PairPlan, hazards: Hazards, blocks: Array, cursor: _PairCursor, uniform: Array
) -> tuple[_PairCursor, Array, Array]:
    """Turn the level into a time, choose the transition, and return the jump and its log hazard."""
    grid, state = plan.grid, cursor.state
    num_transitions = hazards.transitions.shape[1]
    dtype = uniform.dtype
    tiny = safely_tiny(dtype)
    point = _search(
        plan,
        lambda point: lookup(hazards.integrated, point, state),
        grid.num_bins,
        grid.widths.shape[1],
        cursor.level,
    )
    # These are grid.remaining at the two points, which is quicker to compute than to look up.
    at_point, after_point = (
        ((grid.num_bins - point).astype(dtype) / grid.num_bins.astype(dtype)) ** 2
        for point in (point, point + 1)
    )
    per_widths = 1 / (at_point - after_point), lookup(1 / grid.widths[0], point)

    def bin_of(state: Array, final: Array) -> tuple[Array, ...]:
        return (
            lookup(hazards.integrated, point, state),
            lookup(hazards.total, point, state),
            lookup(hazards.total, point + 1, state),
            jnp.where(final, *per_widths),
        )

    final = cursor.end < jnp.inf
    # Within a bin the hazard is linear, so the time solves a quadratic.
    integrated, left, right, per_width = bin_of(state, final)
    excess = jnp.maximum(cursor.level - integrated, 0.0)
    hazard = jnp.sqrt(jnp.maximum(left**2 + 2 * (right - left) * per_width * excess, 0.0))
    elapsed = 2 * excess / jnp.maximum(left + hazard, tiny)
    remaining = jnp.where(final, at_point - elapsed, at_point * jnp.exp(-elapsed))
    remaining = jnp.maximum(jnp.minimum(remaining, cursor.remaining * just_below_one(dtype)), tiny)

    transition, hazard = choose_transition(
        lambda later, transition: lookup(hazards.transitions, point + later, transition, state),
        num_transitions,
        totals=(left, right),
        # The endless last bin of a state that is not final has only the earlier point.
        share=jnp.where(
            per_width > 0, jnp.clip(elapsed * per_width, _LEAST_SHARE, 1 - _LEAST_SHARE), 0.0
        ),
        uniform=uniform,
        fixed=plan.blocks.loops.fixed,
    )
    log_hazard = jnp.log(hazard / jnp.where(final, 1.0, remaining))

    member, change, offset = apply_transition(plan.states, state, transition, num_transitions)
    site = lookup(plan.blocks.unit_sites, blocks, jnp.maximum(cursor.unit, 0), member)
    # Only a state that cannot reach y has no transition. It stays, and so overflows its block.
    state = state + jnp.where(cursor.active & (log_hazard > -jnp.inf), offset, 0)

    end = lookup(hazards.integrated, grid.num_bins, state)
    final = end < jnp.inf
    integrated, left, right, per_width = bin_of(state, final)
    elapsed = jnp.where(final, at_point - remaining, jnp.log(at_point / remaining))
    level = integrated + elapsed * (left + (right - left) * per_width * elapsed / 2)
    cursor = cursor._replace(state=state, level=level, end=end, remaining=remaining)
    return cursor, pack_jumps(site, change), log_hazard
