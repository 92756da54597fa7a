"""Draws the paths of blocks from the tabulated hazards, one real jump a step.

A block's units stand end to end on one line of integrated hazard. An exponential stride along it
lands on the next jump, however many unchanged sites it passes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxsmc.data.jumps import PADDING, Paths, empty_paths, pack_jumps
from jaxsmc.solvers.numerics import last_at_most, lookup, with_row
from jaxsmc.solvers.smc.kernel.backward import apply_move, choose_move
from jaxsmc.solvers.smc.kernel.particles import Draw, Proposal
from jaxsmc.solvers.smc.pairs.plan import Plan
from jaxsmc.solvers.smc.pairs.tables import Hazards


class _Line(NamedTuple):
    """What stays the same along a block's line."""

    block: Int[Array, "lane #particle"]
    required: Int[Array, "lane #particle"]
    optional: Float[Array, "lane #particle"]  # the hazard of the units that need not jump


class _Cursor(NamedTuple):
    """Where each particle stands on its block's line."""

    unit: Int[Array, "lane particle"]
    state: Int[Array, "lane particle"]
    level: Float[Array, "lane particle"]  # the state's integrated hazard at the present time
    end: Float[Array, "lane particle"]  # that at T, which is finite if the state is final
    remaining: Float[Array, "lane particle"]
    active: Bool[Array, "lane particle"]


_Carry = tuple[Array, _Cursor, Draw, Array]


def pair_proposal(plan: Plan, hazards: Hazards) -> Proposal:
    return lambda key, blocks, shape: draw_blocks(key, plan, hazards, blocks, shape)


def draw_blocks(
    key: PRNGKeyArray,
    plan: Plan,
    hazards: Hazards,
    blocks: Int[Array, "lane #particle"],
    shape: tuple[int, ...],
) -> Draw:
    """Draw paths of ``shape``, slots by particles. On a CPU the loop ends with the longest."""
    zeros, dtype = jnp.zeros((len(blocks), shape[1]), jnp.int32), hazards.moves.dtype
    line = _Line(
        blocks, lookup(plan.blocks.required, blocks), lookup(hazards.skipped[:, -1], blocks)
    )
    fewest_jumps = line.required.min()

    def uniforms(number: Array) -> Array:
        return jax.random.uniform(jax.random.fold_in(key, number), zeros.shape, dtype)

    def advance(slot: Array, cursor: _Cursor, draw: Draw) -> _Carry:
        stride = -jnp.log(1 - uniforms(2 * slot) - jnp.finfo(dtype).eps / 2)
        cursor, passed = _advance(plan, hazards, line, cursor, stride, slot >= fewest_jumps)
        # Drawn a step ahead, the move's uniforms get a kernel of their own, which vectorises.
        draw = draw._replace(log_density=draw.log_density - passed)
        return slot, cursor, draw, uniforms(2 * slot + 1)

    def add_jump(carry: _Carry) -> _Carry:
        slot, cursor, draw, uniform = carry
        cursor, jump, log_hazard = _jump(plan, hazards, blocks, cursor, uniform)
        latest = Paths(
            jnp.where(cursor.active, cursor.remaining, 0.0), jnp.where(cursor.active, jump, PADDING)
        )
        paths = jax.tree.map(lambda old, new: with_row(old, slot, new, 1), draw.paths, latest)
        counts = draw.counts + cursor.active.astype(jnp.int32)
        log_density = draw.log_density + jnp.where(cursor.active, log_hazard, 0.0)
        return advance(slot + 1, cursor, Draw(paths, counts, log_density))

    nothing = zeros.astype(dtype)
    cursor = _Cursor(zeros - 1, zeros, nothing, nothing, nothing, zeros == 0)
    start = advance(jnp.int32(0), cursor, Draw(empty_paths((len(blocks), *shape)), zeros, nothing))
    if plan.blocks.loops.fixed:
        return lax.fori_loop(0, shape[0], lambda _, carry: add_jump(carry), start)[2]
    return lax.while_loop(
        lambda carry: (carry[0] < shape[0]) & carry[1].active.any(), add_jump, start
    )[2]


def _search(
    plan: Plan, entry: Callable[[Array], Array], size: Any, most: int, value: Array
) -> Array:
    return last_at_most(entry, size, value, unrolled_for=most if plan.blocks.loops.fixed else None)


def _advance(
    plan: Plan, hazards: Hazards, line: _Line, cursor: _Cursor, stride: Array, searching: Array
) -> tuple[_Cursor, Array]:
    """Go to the unit and level of the next jump, and return the hazard passed on the way."""
    ahead = jnp.maximum(cursor.end - cursor.level, 0.0)
    stays, following = stride < ahead, cursor.unit + 1
    required = following < line.required

    def skipped(unit: Array) -> Array:
        return lookup(hazards.skipped, line.block, unit)

    behind = skipped(following)
    target = behind + stride - ahead
    num_units = hazards.skipped.shape[1] - 1
    found = _search(plan, skipped, jnp.where(searching, num_units, 1), num_units, target)
    active = cursor.active & (stays | required | (target < line.optional))

    moves_on = active & ~stays
    unit = jnp.where(moves_on, jnp.where(required, following, found), cursor.unit)
    listed = jnp.maximum(unit, 0)
    advanced = _Cursor(
        unit=unit,
        state=jnp.where(
            moves_on, lookup(plan.blocks.unit_states, line.block, listed), cursor.state
        ),
        level=jnp.where(stays, cursor.level + stride, target - skipped(listed)),
        end=jnp.where(moves_on, jnp.where(required, jnp.inf, target), cursor.end),
        remaining=jnp.where(stays, cursor.remaining, 1.0),
        active=active,
    )
    to_the_end = jnp.where(cursor.active, ahead + line.optional - behind, 0)
    return advanced, jnp.where(active, stride, to_the_end)


def _jump(
    plan: Plan, hazards: Hazards, blocks: Array, cursor: _Cursor, uniform: Array
) -> tuple[_Cursor, Array, Array]:
    """Turn the level into a time, choose the move, and return it with its log hazard."""
    grid, num_moves = plan.grid, hazards.moves.shape[1]
    state, dtype = cursor.state, uniform.dtype
    tiny, below_one = jnp.finfo(dtype).tiny ** 0.9, 1 - 2 * jnp.finfo(dtype).eps
    node = _search(
        plan,
        lambda node: lookup(hazards.integrated, node, state),
        grid.num_bins,
        grid.widths.shape[1],
        cursor.level,
    )
    # These are grid.remaining at the two nodes, which is quicker to compute than to look up.
    at_node, after_node = (
        ((grid.num_bins - node).astype(dtype) / grid.num_bins.astype(dtype)) ** 2
        for node in (node, node + 1)
    )
    per_widths = 1 / (at_node - after_node), lookup(1 / grid.widths[0], node)

    def bin_of(state: Array, final: Array) -> tuple[Array, ...]:
        return (
            lookup(hazards.integrated, node, state),
            lookup(hazards.total, node, state),
            lookup(hazards.total, node + 1, state),
            jnp.where(final, *per_widths),
        )

    final = cursor.end < jnp.inf
    integrated, left, right, per_width = bin_of(state, final)
    excess = jnp.maximum(cursor.level - integrated, 0.0)
    hazard = jnp.sqrt(jnp.maximum(left**2 + 2 * (right - left) * per_width * excess, 0.0))
    elapsed = 2 * excess / jnp.maximum(left + hazard, tiny)
    remaining = jnp.where(final, at_node - elapsed, at_node * jnp.exp(-elapsed))
    remaining = jnp.maximum(jnp.minimum(remaining, cursor.remaining * below_one), tiny)

    move, hazard = choose_move(
        lambda later, move: lookup(hazards.moves, node + later, move, state),
        num_moves,
        (left, right),
        # The endless last bin of a state that is not final has only the earlier node.
        jnp.where(per_width > 0, jnp.clip(elapsed * per_width, 1e-6, 1 - 1e-6), 0.0),
        uniform,
        fixed=plan.blocks.loops.fixed,
    )
    log_hazard = jnp.log(hazard / jnp.where(final, 1.0, remaining))

    member, change, offset = apply_move(plan.states, state, move, num_moves)
    site = lookup(plan.blocks.unit_sites, blocks, jnp.maximum(cursor.unit, 0), member)
    # Only a state that cannot reach y has no move. It stays, and so overflows its block.
    state = state + jnp.where(cursor.active & (log_hazard > -jnp.inf), offset, 0)

    end = lookup(hazards.integrated, grid.num_bins, state)
    final = end < jnp.inf
    integrated, left, right, per_width = bin_of(state, final)
    elapsed = jnp.where(final, at_node - remaining, jnp.log(at_node / remaining))
    level = integrated + elapsed * (left + (right - left) * per_width * elapsed / 2)
    cursor = cursor._replace(state=state, level=level, end=end, remaining=remaining)
    return cursor, pack_jumps(site, change), log_hazard
