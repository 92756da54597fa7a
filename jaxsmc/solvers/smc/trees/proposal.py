"""Draws the paths of blocks on a whole tree, one real jump a step.

A jump parts the segments that follow it in pre-order. Those below it go on from the new state, and
those beyond from the old one. Each part gets an exponential stride at once, and if the one beyond
lands, it waits on a stack. When no stride is left, another finds the block's next unit with a jump.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxsmc.data.jumps import PADDING, Paths, empty_paths, pack_jumps
from jaxsmc.solvers.numerics import lookup, with_row
from jaxsmc.solvers.smc.kernel.backward import apply_move, choose_move
from jaxsmc.solvers.smc.kernel.particles import Draw, Proposal
from jaxsmc.solvers.smc.trees.plan import TreePlan
from jaxsmc.solvers.smc.trees.tables import Stride, Tables, landing, lands


class _Cursor(NamedTuple):
    """The stride that finds each particle's next jump."""

    active: Bool[Array, "lane particle"]
    unit: Int[Array, "lane particle"]
    spent: Bool[
        Array, "lane particle"
    ]  # the unit has no more jumps, and the stride is for the next
    stride: Stride  # on a state's line
    left: Float[Array, "lane particle"]  # below 1: the jump lies in so much of the first segment


class _Stack(NamedTuple):
    """Each jump has a slot for the stride beyond it. Those that wait are linked."""

    strides: Stride
    under: Int[Array, "lane slot particle"]
    top: Int[Array, "lane particle"]  # -1 if none waits


class _Walk(NamedTuple):
    slot: Int[Array, ""]
    cursor: _Cursor
    stack: _Stack
    draw: Draw
    # Kept apart, these two get kernels of their own, and on a CPU the others then vectorise.
    passed: Float[Array, "lane particle"]  # the hazard on the way to the jumps
    uniforms: Float[Array, "4 lane particle"]  # for the next jump


def tree_proposal(plan: TreePlan, tables: Tables) -> Proposal:
    return lambda key, blocks, shape: _draw_blocks(key, plan, tables, blocks, shape)


def _draw_blocks(
    key: PRNGKeyArray, plan: TreePlan, tables: Tables, blocks: Array, shape: tuple[int, ...]
) -> Draw:
    zeros, dtype = jnp.zeros((len(blocks), shape[1]), jnp.int32), tables.moves.dtype
    blocks = blocks + zeros

    # Drawn a step ahead, they get a kernel of their own, which vectorises.
    def uniforms_for(slot: Array | int) -> Array:
        return jax.random.uniform(jax.random.fold_in(key, slot), (4, *zeros.shape), dtype)

    def add_jump(walk: _Walk) -> _Walk:
        slot, cursor, stack, draw, _, uniforms = walk
        active = cursor.active
        cursor, segment, passed = _arrive(plan, tables, blocks, cursor)
        jump, state, left, density = _jump(plan, tables, blocks, cursor, segment, uniforms[:2])
        cursor, stack, missed = _part(
            plan, tables, cursor, stack, slot, (segment, state, left), _exponential(uniforms[2:])
        )
        cursor, skipped = _look_ahead(tables, blocks, cursor)
        # Underflow can leave a state without a move. Such a path gets no weight.
        possible = density > 0
        log_density = jnp.where(possible, jnp.log(density) - missed - skipped, jnp.inf)
        jump = Paths(
            jnp.where(active, jump.remaining, 0.0),
            jnp.where(active & possible, jump.jumps, PADDING),
            jump.branches,
        )
        draw = Draw(
            jax.tree.map(lambda old, new: with_row(old, slot, new, 1), draw.paths, jump),
            draw.counts + active.astype(jnp.int32),
            draw.log_density + jnp.where(active, log_density, 0.0),
        )
        cursor = cursor._replace(active=cursor.active & possible)
        return _Walk(slot + 1, cursor, stack, draw, walk.passed + passed, uniforms_for(slot + 1))

    stride = Stride(zeros, zeros, zeros, _exponential(uniforms_for(shape[0] + 1)[0]))
    cursor = _Cursor(zeros == 0, zeros - 1, zeros == 0, stride, jnp.ones_like(stride.length))
    cursor, skipped = _look_ahead(tables, blocks, cursor)
    slots = jnp.zeros((len(blocks), *shape), jnp.int32)
    stack = _Stack(Stride(slots, slots, slots, slots.astype(dtype)), slots, zeros - 1)
    draw = Draw(empty_paths(slots.shape, branched=True), zeros, -skipped)
    walk = _Walk(jnp.int32(0), cursor, stack, draw, jnp.zeros_like(skipped), uniforms_for(0))
    if plan.blocks.loops.fixed:
        walk = lax.fori_loop(0, shape[0], lambda _, walk: add_jump(walk), walk)
    else:
        walk = lax.while_loop(
            lambda walk: (walk.slot < shape[0]) & walk.cursor.active.any(), add_jump, walk
        )
    return walk.draw._replace(log_density=walk.draw.log_density - walk.passed)


def _exponential(uniform: Array) -> Array:
    return -jnp.log(1 - uniform - jnp.finfo(uniform.dtype).eps / 2)


def _later_units(tables: Tables, blocks: Array, cursor: _Cursor) -> Stride:
    """Empty for a particle that needs no new unit."""
    first, count = cursor.unit + 1, tables.units.stop.shape[1] - 1
    limit = jnp.where(cursor.active & cursor.spent, count, first)
    return Stride(blocks, first, limit, cursor.stride.length)


def _look_ahead(tables: Tables, blocks: Array, cursor: _Cursor) -> tuple[_Cursor, Array]:
    """Retire the particles whose stride passes all later units, and return that hazard."""
    landed, passed = lands(tables.units, _later_units(tables, blocks, cursor))
    return cursor._replace(active=cursor.active & (landed | ~cursor.spent)), passed


def _arrive(
    plan: TreePlan, tables: Tables, blocks: Array, cursor: _Cursor
) -> tuple[_Cursor, Array, Array]:
    """Go to the unit and segment of the next jump, and return the hazard passed on the way."""
    fixed, enters = plan.blocks.loops.fixed, cursor.active & cursor.spent
    num_segments = plan.branches.segments.first[-1]
    unit, skipped = landing(tables.units, _later_units(tables, blocks, cursor), fixed=fixed)
    unit = jnp.where(enters, unit, jnp.maximum(cursor.unit, 0))
    state = lookup(plan.blocks.unit_states, blocks, unit)
    whole = Stride(state, jnp.zeros_like(unit), num_segments, cursor.stride.length - skipped)
    stride = _select(enters, whole, cursor.stride)
    stride = stride._replace(first=jnp.minimum(stride.first, num_segments - 1))
    searched = jnp.where(cursor.active & (cursor.left == 1), stride.limit, stride.first)
    segment, passed = landing(tables.segments, stride._replace(limit=searched), fixed=fixed)
    return cursor._replace(unit=unit, stride=stride), segment, skipped + passed


def _totals(tables: Tables, segment: Array, state: Array) -> tuple[Array, ...]:
    """The density of any jump at a segment's end and start, and the weight of none."""
    last = tables.moves.shape[2] - 1
    ends = (lookup(tables.moves, segment, end, last, state) for end in (0, 1))
    return *ends, lookup(tables.still, segment, state)


def _mass(at_end: Array, at_start: Array, left: Array) -> Array:
    """The weight of a jump in the last share ``left`` of a segment."""
    return left * (at_end + (at_start - at_end) * left / 2)


def _jump(
    plan: TreePlan, tables: Tables, blocks: Array, cursor: _Cursor, segment: Array, uniforms: Array
) -> tuple[Paths, Array, Array, Array]:
    """A jump in the segment, the new state, the segment's share after it, and its density."""
    segments, state, num_moves = plan.branches.segments, cursor.stride.line, tables.moves.shape[2]
    eps, tiny = jnp.finfo(uniforms.dtype).eps, jnp.finfo(uniforms.dtype).tiny ** 0.9
    at_end, at_start, still = _totals(tables, segment, state)
    mass = _mass(at_end, at_start, cursor.left)
    later = mass * (uniforms[0] + eps / 2)
    density = jnp.sqrt(jnp.maximum(at_end**2 + 2 * (at_start - at_end) * later, 0.0))
    left = jnp.clip(2 * later / jnp.maximum(at_end + density, tiny), tiny, cursor.left * (1 - eps))
    move, density = choose_move(
        lambda end, move: lookup(tables.moves, segment, end, move, state),
        num_moves,
        (at_end, at_start),
        left,
        uniforms[1],
        fixed=plan.blocks.loops.fixed,
    )
    member, change, offset = apply_move(plan.states, state, move, num_moves)
    width = lookup(segments.width, segment)
    jump = Paths(
        lookup(segments.end, segment) + width * left,
        pack_jumps(lookup(plan.blocks.unit_sites, blocks, cursor.unit, member), change),
        lookup(segments.branches, segment),
    )
    return jump, state + offset, left, density / (width * (mass + still))


def _part(
    plan: TreePlan,
    tables: Tables,
    cursor: _Cursor,
    stack: _Stack,
    slot: Array,
    jump: tuple[Array, Array, Array],
    lengths: Float[Array, "2 lane particle"],
) -> tuple[_Cursor, _Stack, Array]:
    """Stride below a jump and beyond it. Return also the hazard of the strides that miss."""
    segment, state, left = jump
    at_end, at_start, still = _totals(tables, segment, state)
    rest = jnp.where(still > 0, jnp.log1p(_mass(at_end, at_start, left) / still), jnp.inf)
    again, limit = lengths[0] < rest, lookup(plan.branches.segments.beyond, segment)
    below = Stride(state, segment + 1, limit, lengths[0] - rest)
    beyond = Stride(cursor.stride.line, limit, jnp.maximum(cursor.stride.limit, limit), lengths[1])
    (lands_below, missed_below), (waits, missed) = (
        lands(tables.segments, one) for one in (below, beyond)
    )
    goes_down = again | lands_below
    below = below._replace(
        first=jnp.where(again, segment, segment + 1), length=jnp.where(again, 0.0, below.length)
    )

    strides, under = jax.tree.map(
        lambda old, new: with_row(old, slot, new, 1), stack[:2], (beyond, stack.top)
    )
    top = jnp.where(waits, slot, stack.top)
    lane, particle = (lax.broadcasted_iota(jnp.int32, top.shape, axis) for axis in (0, 1))
    waiting, next_top = jax.tree.map(
        lambda field: lookup(field, lane, jnp.maximum(top, 0), particle), (strides, under)
    )
    spent = ~goes_down & (top < 0)
    # What is left of a stride that missed is as good as a fresh one.
    stride = _select(spent, beyond._replace(length=beyond.length - missed), waiting)
    cursor = cursor._replace(
        spent=spent, stride=_select(goes_down, below, stride), left=jnp.where(again, left, 1.0)
    )
    stack = _Stack(strides, under, jnp.where(goes_down | spent, top, next_top))
    return cursor, stack, missed + jnp.where(again, 0.0, rest + missed_below)


def _select(where: Array, one: Stride, other: Stride) -> Stride:
    return jax.tree.map(lambda first, second: jnp.where(where, first, second), one, other)
