"""Exact draws under the base rates, for times so short that most blocks take the direct path.

By uniformization (Hobolth and Stone), a site has a Poisson number of events at uniform times, of
which some change nothing. On the *direct* path a site has one event if it must change, and else
none. All particles get that path first, at the cost of one uniform a jump. The few that stray from
it are then gathered, and only they pay for tables and searches.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxsmc.backend.loops import once_if
from jaxsmc.data.jumps import PADDING, Paths, empty_paths, pack_jumps
from jaxsmc.solvers.numerics import last_at_most, lookup, safe_log, with_row
from jaxsmc.solvers.smc.kernel.backward import apply_move, make_sheet
from jaxsmc.solvers.smc.kernel.particles import Draw, Proposal
from jaxsmc.solvers.smc.kernel.rates import UnitRates
from jaxsmc.solvers.smc.pairs.plan import Plan

_SPARE_EVENTS = 8  # beyond a block's capacity; a site with so many counts as an overflow
_STRAYS_AT_ONCE = 128
_SURE = 30.0  # a hazard beyond any stride


class _Tables(NamedTuple):
    """Rates are times T. ``steps`` and ``counts`` are summed over their second-last axis."""

    moves: Float[Array, "move state"]
    leave: Float[Array, "state"]
    # With so many events to follow this one, the weight of staying and then of each move.
    steps: Float[Array, "later 1+move state"]
    counts: Float[Array, "events state"]  # the weight of so many events, if that is not direct
    line: Float[Array, "block unit+1"]  # the hazard of straying, over the earlier units
    # The direct path: its jumps, and a log density that is linear in their times.
    jumps: Int[Array, "block unit"]
    log_rates: Float[Array, "block unit"]
    slopes: Float[Array, "block unit"]
    constant: Float[Array, "block"]


class _Walk(NamedTuple):
    """A stray site on its way."""

    state: Int[Array, "stray"]
    events: Int[Array, "stray"]  # still to come
    remaining: Float[Array, "stray"]
    slot: Int[Array, "stray"]  # of the direct jump that its first replaces, or -1


# A key; all paths, with the strays' own counts and densities; and their places on the line.
_Redraw = tuple[PRNGKeyArray, Draw, Float[Array, "stray"]]


def direct_proposal(plan: Plan, rates: UnitRates, time: Array, capacity: int) -> Proposal:
    """For units of one site, of which those that must change have one residue to change to."""
    return functools.partial(_draw, plan, _tabulate(plan, rates, time, capacity + _SPARE_EVENTS))


def _tabulate(plan: Plan, rates: UnitRates, time: Array, most_events: int) -> _Tables:
    moves, leave, final = (
        time * rates.moves[0],
        time * rates.leave[0],
        jnp.asarray(plan.states.final),
    )
    sheet = make_sheet(plan.states, len(moves) + 1, fixed=False)
    stay = sheet.kind_max(leave) - leave

    def add_event(ways: Array, events: Array) -> tuple[Array, tuple[Array, Array]]:
        steps = jnp.concatenate([(stay * ways)[None], moves * sheet.after_moves(ways)])
        return steps.sum(0) / (events + 1), (ways, steps)

    events = jnp.arange(most_events, dtype=time.dtype)
    by_events = lax.scan(add_event, jnp.asarray(final, time.dtype), events)[1]
    ways, steps = by_events
    direct = jnp.where(final, ways[0], ways[1])
    stray = jnp.where(events[:, None, None] > (~final[None]).astype(time.dtype), ways, 0.0)
    counts = jnp.cumsum(stray, axis=0)
    hazard = jnp.minimum(jnp.log1p(counts[-1] / direct), _SURE)
    # The log of p(y | x), less that of staying in x throughout.
    log_total = jnp.where(final, jnp.log1p(counts[-1]), safe_log(direct + counts[-1])) - stay

    states, sites = jnp.asarray(plan.blocks.unit_states), jnp.asarray(plan.blocks.unit_sites)
    required = ~lookup(final.ravel(), states)
    move = jnp.argmax(sheet.after_moves(final), axis=0).astype(jnp.int32)
    move, moves = lookup(move.ravel(), states), moves.reshape(len(moves), -1)
    _, change, offset = apply_move(plan.states, states, move, len(moves))
    rate, leave = lookup(moves, move, states), leave.ravel()
    log_rates = jnp.where(required & (rate > 0), safe_log(rate), 0.0)
    return _Tables(
        moves=moves,
        leave=leave,
        steps=jnp.cumsum(steps, axis=1).reshape(*steps.shape[:2], -1),
        counts=counts.reshape(most_events, -1),
        line=jnp.cumsum(jnp.pad(lookup(hazard.ravel(), states), ((0, 0), (1, 0))), axis=1),
        jumps=jnp.where(required, pack_jumps(sites[..., 0], change), PADDING),
        log_rates=log_rates,
        slopes=jnp.where(required, lookup(leave, states + offset) - lookup(leave, states), 0.0),
        constant=jnp.sum(log_rates - lookup(log_total.ravel(), states), axis=1),
    )


def _draw(
    plan: Plan, tables: _Tables, key: PRNGKeyArray, blocks: Array, shape: tuple[int, ...]
) -> Draw:
    direct_key, stride_key, stray_key = jax.random.split(key, 3)
    blocks = jnp.broadcast_to(blocks, (len(blocks), shape[1]))
    counts = jnp.minimum(lookup(plan.blocks.required, blocks), shape[0])

    def add_direct(slot: Array, draw: Draw) -> Draw:
        uniform = jax.random.uniform(jax.random.fold_in(direct_key, slot), blocks.shape, float)
        jump = Paths(jnp.where(slot < counts, 1 - uniform, 0.0), lookup(tables.jumps, blocks, slot))
        paths = jax.tree.map(lambda old, new: with_row(old, slot, new, 1), draw.paths, jump)
        log_density = draw.log_density - jump.remaining * lookup(tables.slopes, blocks, slot)
        return Draw(paths, counts, log_density)

    draw = Draw(empty_paths((len(blocks), *shape)), counts, lookup(tables.constant, blocks))
    draw = lax.fori_loop(jnp.int32(0), counts.max(), add_direct, draw)

    chances = -jnp.expm1(-tables.line[:, -1])
    possible = chances.max() > 0
    uniforms = once_if(possible, lambda: jax.random.uniform(stride_key, (blocks.size,), float))
    strays = once_if(possible, lambda: uniforms < lookup(chances, blocks.ravel()))
    ranks = jnp.cumsum(strays, dtype=jnp.int32)

    def add_strays(batch: Array, draw: Draw) -> Draw:
        rank = batch * _STRAYS_AT_ONCE + jnp.arange(_STRAYS_AT_ONCE, dtype=jnp.int32)
        index = last_at_most(lambda index: lookup(ranks, index - 1), len(ranks), rank)
        level = jnp.where(rank < ranks[-1], -jnp.log1p(-lookup(uniforms, index)), jnp.inf)
        where = (lookup(blocks.ravel(), index), *jnp.divmod(index, shape[1]))
        return _stray(jax.random.fold_in(stray_key, batch), plan, tables, draw, where, level)

    return lax.fori_loop(jnp.int32(0), -(-ranks[-1] // _STRAYS_AT_ONCE), add_strays, draw)


def _stray(
    key: PRNGKeyArray,
    plan: Plan,
    tables: _Tables,
    draw: Draw,
    where: tuple[Array, Array, Array],  # block, lane and particle
    level: Float[Array, "stray"],
) -> Draw:
    """Redraw each site on which exponential strides along the block's line land."""
    block, lane, particle = where
    (most_events, _), capacity = tables.counts.shape, draw.paths.jumps.shape[1]

    def is_active(level: Array) -> Bool[Array, "stray"]:
        return level < lookup(tables.line[:, -1], block)

    def redraw_site(carry: _Redraw) -> _Redraw:
        key, (paths, counts, log_density), level = carry
        key, own_key, walk_key = jax.random.split(key, 3)
        uniforms, active = jax.random.uniform(own_key, (2, *level.shape), float), is_active(level)
        unit = last_at_most(lambda at: lookup(tables.line, block, at), tables.jumps.shape[1], level)
        state = lookup(plan.blocks.unit_states, block, unit)
        site = lookup(plan.blocks.unit_sites, block, unit, 0)
        events = _pick(lambda count: lookup(tables.counts, count, state), most_events, uniforms[0])
        counts = jnp.where(active & (events == most_events - 1), capacity, counts)

        replaces = active & (unit < lookup(plan.blocks.required, block))
        remaining = lookup(paths.remaining, lane, jnp.minimum(unit, capacity - 1), particle)
        log_rate, slope = (lookup(row, block, unit) for row in (tables.log_rates, tables.slopes))
        log_density -= jnp.where(replaces, log_rate - remaining * slope, 0.0)

        def add_event(index: Array, carry: tuple[_Walk, Draw]) -> tuple[_Walk, Draw]:
            before, (paths, counts, log_density) = carry
            walk, change, term = _event(jax.random.fold_in(walk_key, index), plan, tables, before)
            slot = jnp.where(change > 0, jnp.where(before.slot < 0, counts, before.slot), capacity)
            paths = jax.tree.map(
                lambda old, new: old.at[lane, slot, particle].set(new, mode="drop"),
                paths,
                Paths(walk.remaining, pack_jumps(site, change)),
            )
            added = ((change > 0) & (before.slot < 0)).astype(jnp.int32)
            return walk, Draw(paths, jnp.minimum(counts + added, capacity), log_density + term)

        events = jnp.where(active, events, 0)
        walk = _Walk(state, events, jnp.ones_like(level), jnp.where(replaces, unit, -1))
        start = (walk, Draw(paths, counts, log_density))
        _, drawn = lax.fori_loop(jnp.int32(0), events.max(), add_event, start)
        passed = lookup(tables.line, block, unit + 1) - jnp.log1p(-uniforms[1])
        return key, drawn, jnp.where(active, passed, jnp.inf)

    start = (key, Draw(draw.paths, *(lookup(field, lane, particle) for field in draw[1:])), level)
    _, drawn, _ = lax.while_loop(lambda carry: is_active(carry[2]).any(), redraw_site, start)
    lane = jnp.where(level < jnp.inf, lane, len(draw.counts))
    fields = (
        old.at[lane, particle].set(new, mode="drop")
        for old, new in zip(draw[1:], drawn[1:], strict=True)
    )
    return Draw(drawn.paths, *fields)


def _event(
    key: PRNGKeyArray, plan: Plan, tables: _Tables, walk: _Walk
) -> tuple[_Walk, Array, Array]:
    """The next event, its change, which is 0 if there is none, and its term of the log density."""
    uniforms = jax.random.uniform(key, (2, *walk.state.shape), float)
    later, below_one = jnp.maximum(walk.events - 1, 0), 1 - 2 * jnp.finfo(uniforms.dtype).eps
    # The first of n uniform times leaves the largest of n uniform remainders.
    share = (1 - uniforms[0]) ** (1 / (later + 1).astype(uniforms.dtype))
    remaining = walk.remaining * jnp.minimum(share, below_one)
    step = _pick(
        lambda step: lookup(tables.steps, later, step, walk.state),
        len(tables.moves) + 1,
        uniforms[1],
    )
    jumps, move = (walk.events > 0) & (step > 0), jnp.maximum(step - 1, 0)
    _, change, offset = apply_move(plan.states, walk.state, move, len(tables.moves))
    state = walk.state + jnp.where(jumps, offset, 0)
    shift = lookup(tables.leave, state) - lookup(tables.leave, walk.state)
    term = jnp.log(lookup(tables.moves, move, walk.state)) - remaining * shift
    walk = _Walk(state, later, remaining, jnp.where(jumps, -1, walk.slot))
    return walk, jnp.where(jumps, change, 0), jnp.where(jumps, term, 0.0)


def _pick(summed: Callable[[Array], Array], size: int, uniform: Array) -> Int[Array, "stray"]:
    """An index, with the weights whose running sums are given."""
    total = summed(jnp.full(uniform.shape, size - 1, jnp.int32))
    return last_at_most(lambda index: summed(index - 1), size, uniform * total)
