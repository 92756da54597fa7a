"""Draws paths on a whole tree from the tables, a block at a time and one jump a step.

A jump splits the segments that follow it in pre-order. Those below it go on from the new state, and
those beyond from the old one. Each part is searched at once for its next jump, with an exponential
variate of its own. If the part beyond has one, its search waits on a stack. When no search is left,
another finds the block's next unit with a jump.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxsmc.data.jumps import PADDING, Paths, empty_paths, pack_jumps
from jaxsmc.solvers.numerics import lookup, with_row
from jaxsmc.solvers.smc.kernel.backward import (
    apply_transition,
    choose_transition,
    exponential_from,
    safely_tiny,
)
from jaxsmc.solvers.smc.kernel.particles import Draw, Proposal
from jaxsmc.solvers.smc.trees.plan import TreePlan
from jaxsmc.solvers.smc.trees.tables import HazardSearch, TreeTables, finds_jump, locate_jump


class _TreeCursor(NamedTuple):
    """The search that finds each particle's next jump."""

    active: Bool[Array, "lane particle"]
    unit: Int[Array, "lane particle"]
    spent: Bool[Array, "lane particle"]  # The unit has no more jumps, so the next unit is sought.
    search: HazardSearch  # over a state's segments
    left: Float[Array, "lane particle"]  # if below 1, the jump lies in this last share of a segment


class _WaitingSearches(NamedTuple):
    """Each jump has a slot for the search beyond it. Those that wait form a linked list."""

    searches: HazardSearch
    under: Int[Array, "lane slot particle"]
    top: Int[Array, "lane particle"]  # -1 if none waits


class _TreeDraw(NamedTuple):
    slot: Int[Array, ""]
    cursor: _TreeCursor
    stack: _WaitingSearches
    draw: Draw
    # Kept apart, these two get kernels of their own, and on a CPU the others then vectorise.
    passed: Float[Array, "lane particle"]  # the hazard on the way to the jumps
    uniforms: Float[Array, "4 lane particle"]  # for the next jump


def tree_proposal(plan: TreePlan, tables: TreeTables) -> Proposal:
    return functools.partial(_draw_blocks, plan, tables)


def _draw_blocks(
    plan: TreePlan, tables: TreeTables, key: PRNGKeyArray, blocks: Array, shape: tuple[int, ...]
) -> Draw:
    zeros = jnp.zeros((len(blocks), shape[1]), jnp.int32)
    dtype = tables.transitions.dtype
    blocks = blocks + zeros

    # Drawn a step ahead, they get a kernel of their own, which vectorises.
    def uniforms_for(slot: Array | int) -> Array:
        return jax.random.uniform(jax.random.fold_in(key, slot), (4, *zeros.shape), dtype)

    def add_jump(progress: _TreeDraw) -> _TreeDraw:
        slot, cursor, stack, draw, _, uniforms = progress
        active = cursor.active
        cursor, segment, passed = _arrive(plan, tables, blocks, cursor)
        jump, state, left, density = _jump(
            plan, tables, blocks, cursor, segment=segment, uniforms=uniforms[:2]
        )
        cursor, stack, missed = _split(
            plan,
            tables,
            cursor,
            stack,
            slot=slot,
            segment=segment,
            state=state,
            left=left,
            variates=exponential_from(uniforms[2:]),
        )
        cursor, skipped = _look_ahead(tables, blocks, cursor)
        # Underflow can leave a state without a transition. Such a path gets no weight.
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
        return _TreeDraw(
            slot=slot + 1,
            cursor=cursor,
            stack=stack,
            draw=draw,
            passed=progress.passed + passed,
            uniforms=uniforms_for(slot + 1),
        )

    search = HazardSearch(zeros, zeros, zeros, exponential_from(uniforms_for(shape[0] + 1)[0]))
    cursor = _TreeCursor(
        active=zeros == 0,
        unit=zeros - 1,
        spent=zeros == 0,
        search=search,
        left=jnp.ones_like(search.hazard),
    )
    cursor, skipped = _look_ahead(tables, blocks, cursor)
    slots = jnp.zeros((len(blocks), *shape), jnp.int32)
    stack = _WaitingSearches(
        HazardSearch(slots, slots, slots, slots.astype(dtype)), under=slots, top=zeros - 1
    )
    draw = Draw(empty_paths(slots.shape, branched=True), zeros, -skipped)
    progress = _TreeDraw(
        slot=jnp.int32(0),
        cursor=cursor,
        stack=stack,
        draw=draw,
        passed=jnp.zeros_like(skipped),
        uniforms=uniforms_for(0),
    )
    if plan.blocks.loops.fixed:
        progress = lax.fori_loop(0, shape[0], lambda _, progress: add_jump(progress), progress)
    else:
        progress = lax.while_loop(
            lambda progress: (progress.slot < shape[0]) & progress.cursor.active.any(),
            add_jump,
            progress,
        )
    return progress.draw._replace(log_density=progress.draw.log_density - progress.passed)


def _later_units(tables: TreeTables, blocks: Array, cursor: _TreeCursor) -> HazardSearch:
    """The search over the block's later units, which is empty if the unit has more jumps."""
    first = cursor.unit + 1
    count = tables.units.stop.shape[1] - 1
    limit = jnp.where(cursor.active & cursor.spent, count, first)
    return HazardSearch(blocks, first, limit, cursor.search.hazard)


def _look_ahead(
    tables: TreeTables, blocks: Array, cursor: _TreeCursor
) -> tuple[_TreeCursor, Array]:
    """Retire the particles whose search passes all later units, and return that hazard."""
    found, passed = finds_jump(tables.units, _later_units(tables, blocks, cursor))
    return cursor._replace(active=cursor.active & (found | ~cursor.spent)), passed


def _arrive(
    plan: TreePlan, tables: TreeTables, blocks: Array, cursor: _TreeCursor
) -> tuple[_TreeCursor, Array, Array]:
    """Go to the unit and segment of the next jump, and return the hazard passed on the way."""
    fixed = plan.blocks.loops.fixed
    enters = cursor.active & cursor.spent
    num_segments = plan.branches.segments.first[-1]
    unit, skipped = locate_jump(tables.units, _later_units(tables, blocks, cursor), fixed=fixed)
    unit = jnp.where(enters, unit, jnp.maximum(cursor.unit, 0))
    state = lookup(plan.blocks.unit_states, blocks, unit)
    whole = HazardSearch(state, jnp.zeros_like(unit), num_segments, cursor.search.hazard - skipped)
    search = _select(enters, whole, cursor.search)
    search = search._replace(first=jnp.minimum(search.first, num_segments - 1))
    searched = jnp.where(cursor.active & (cursor.left == 1), search.limit, search.first)
    segment, passed = locate_jump(tables.segments, search._replace(limit=searched), fixed=fixed)
    return cursor._replace(unit=unit, search=search), segment, skipped + passed


def _totals(tables: TreeTables, segment: Array, state: Array) -> tuple[Array, ...]:
    """The density of any jump at a segment's end and start, and the weight of none."""
    last = tables.transitions.shape[2] - 1
    ends = (lookup(tables.transitions, segment, end, last, state) for end in (0, 1))
    return *ends, lookup(tables.no_jump, segment, state)


def _mass(at_end: Array, at_start: Array, left: Array) -> Array:
    """The weight of a jump in the last share ``left`` of a segment."""
    return left * (at_end + (at_start - at_end) * left / 2)


def _jump(
    plan: TreePlan,
    tables: TreeTables,
    blocks: Array,
    cursor: _TreeCursor,
    segment: Array,
    uniforms: Array,
) -> tuple[Paths, Array, Array, Array]:
    """A jump in the segment, the new state, the segment's share after it, and its density."""
    segments = plan.branches.segments
    state = cursor.search.series
    num_transitions = tables.transitions.shape[2]
    eps = jnp.finfo(uniforms.dtype).eps
    tiny = safely_tiny(uniforms.dtype)
    at_end, at_start, no_jump = _totals(tables, segment, state)
    mass = _mass(at_end, at_start, cursor.left)
    later = mass * (uniforms[0] + eps / 2)
    density = jnp.sqrt(jnp.maximum(at_end**2 + 2 * (at_start - at_end) * later, 0.0))
    left = jnp.clip(2 * later / jnp.maximum(at_end + density, tiny), tiny, cursor.left * (1 - eps))
    transition, density = choose_transition(
        lambda end, transition: lookup(tables.transitions, segment, end, transition, state),
        num_transitions,
        totals=(at_end, at_start),
        share=left,
        uniform=uniforms[1],
        fixed=plan.blocks.loops.fixed,
    )
    member, change, offset = apply_transition(plan.states, state, transition, num_transitions)
    width = lookup(segments.width, segment)
    jump = Paths(
        lookup(segments.end, segment) + width * left,
        pack_jumps(lookup(plan.blocks.unit_sites, blocks, cursor.unit, member), change),
        lookup(segments.branches, segment),
    )
    return jump, state + offset, left, density / (width * (mass + no_jump))


def _split(
    plan: TreePlan,
    tables: TreeTables,
    cursor: _TreeCursor,
    stack: _WaitingSearches,
    *,
    slot: Array,
    segment: Array,
    state: Array,
    left: Array,
    variates: Float[Array, "2 lane particle"],
) -> tuple[_TreeCursor, _WaitingSearches, Array]:
    """Search below a jump and beyond it. Return also the hazard of the searches that fail."""
    at_end, at_start, no_jump = _totals(tables, segment, state)
    rest = jnp.where(no_jump > 0, jnp.log1p(_mass(at_end, at_start, left) / no_jump), jnp.inf)
    again = variates[0] < rest  # The next jump lies in the same segment.
    limit = lookup(plan.branches.segments.beyond, segment)
    below = HazardSearch(state, segment + 1, limit, variates[0] - rest)
    beyond = HazardSearch(
        cursor.search.series, limit, jnp.maximum(cursor.search.limit, limit), variates[1]
    )
    found_below, missed_below = finds_jump(tables.segments, below)
    waits, missed = finds_jump(tables.segments, beyond)
    goes_down = again | found_below
    below = below._replace(
        first=jnp.where(again, segment, segment + 1), hazard=jnp.where(again, 0.0, below.hazard)
    )

    searches, under = jax.tree.map(
        lambda old, new: with_row(old, slot, new, 1),
        (stack.searches, stack.under),
        (beyond, stack.top),
    )
    top = jnp.where(waits, slot, stack.top)
    lane, particle = (lax.broadcasted_iota(jnp.int32, top.shape, axis) for axis in (0, 1))
    waiting, next_top = jax.tree.map(
        lambda field: lookup(field, lane, jnp.maximum(top, 0), particle), (searches, under)
    )
    spent = ~goes_down & (top < 0)
    # The exponential law has no memory, so what is left of a failed search's variate is fresh.
    search = _select(spent, beyond._replace(hazard=beyond.hazard - missed), waiting)
    cursor = cursor._replace(
        spent=spent, search=_select(goes_down, below, search), left=jnp.where(again, left, 1.0)
    )
    stack = _WaitingSearches(searches, under, jnp.where(goes_down | spent, top, next_top))
    return cursor, stack, missed + jnp.where(again, 0.0, rest + missed_below)


def _select(where: Array, one: HazardSearch, other: HazardSearch) -> HazardSearch:
    return jax.tree.map(lambda first, second: jnp.where(where, first, second), one, other)
