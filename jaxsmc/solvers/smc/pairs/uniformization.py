"""Exact draws from the paper's independent-site proposal mu (section 2.2), for short times.

By uniformization (Hobolth and Stone), a site has a Poisson number of events at uniform times, of
which some change nothing. On the parsimonious path a site has one event if it must change, and else
none. All particles get that path first, at the cost of one uniform a jump. The few draws that have
extra events are then gathered and redrawn, and only they pay for tables and searches.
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
from jaxsmc.solvers.smc.kernel.backward import apply_transition, just_below_one, make_state_table
from jaxsmc.solvers.smc.kernel.particles import Draw, Proposal
from jaxsmc.solvers.smc.kernel.rates import UnitRates
from jaxsmc.solvers.smc.pairs.plan import PairPlan

_SPARE_EVENTS = 8  # beyond a block's capacity; a site with so many counts as an overflow
_REDRAWS_AT_ONCE = 128  # few, so that a batch is seldom mostly padding
_SURE = 30.0  # a hazard that no exponential variate exceeds in practice


class _EventTables(NamedTuple):
    """Rates are times T. ``steps`` and ``counts`` are summed over their second-last axis."""

    transitions: Float[Array, "transition state"]
    leave: Float[Array, "state"]
    # With so many events to follow this one, the weight of staying and then of each transition.
    steps: Float[Array, "later 1+transition state"]
    counts: Float[Array, "events state"]  # the weight of so many events, if not parsimonious
    # The hazard of having extra events, summed over the earlier units.
    cumulative: Float[Array, "block unit+1"]
    # The parsimonious path: its jumps, and a log density that is linear in their times.
    jumps: Int[Array, "block unit"]
    log_rates: Float[Array, "block unit"]
    slopes: Float[Array, "block unit"]
    constant: Float[Array, "block"]


class _SiteRedraw(NamedTuple):
    """How far the redrawing of one site has come."""

    state: Int[Array, "redraw"]
    events: Int[Array, "redraw"]  # still to come
    remaining: Float[Array, "redraw"]
    slot: Int[Array, "redraw"]  # of the parsimonious jump that its first replaces, or -1


# A key; all paths, with the redraws' own counts and densities; and their cumulative hazards.
_Redraw = tuple[PRNGKeyArray, Draw, Float[Array, "redraw"]]


def uniformization_proposal(
    plan: PairPlan, rates: UnitRates, time: Array, capacity: int
) -> Proposal:
    """For units of one site, of which those that must change have one residue to change to."""
    return functools.partial(_draw, plan, _tabulate(plan, rates, time, capacity + _SPARE_EVENTS))


def _tabulate(plan: PairPlan, rates: UnitRates, time: Array, most_events: int) -> _EventTables:
    transitions = time * rates.transitions[0]
    leave = time * rates.leave[0]
    final = jnp.asarray(plan.states.final)
    state_table = make_state_table(plan.states, len(transitions) + 1, plan.blocks.loops)
    stay = state_table.unit_max(leave) - leave

    def add_event(ways: Array, events: Array) -> tuple[Array, tuple[Array, Array]]:
        steps = jnp.concatenate(
            [(stay * ways)[None], transitions * state_table.after_transitions(ways)]
        )
        return steps.sum(0) / (events + 1), (ways, steps)

    events = jnp.arange(most_events, dtype=time.dtype)
    by_events = lax.scan(add_event, jnp.asarray(final, time.dtype), events)[1]
    ways, steps = by_events
    parsimonious = jnp.where(final, ways[0], ways[1])
    extra = jnp.where(events[:, None, None] > (~final[None]).astype(time.dtype), ways, 0.0)
    counts = jnp.cumsum(extra, axis=0)
    hazard = jnp.minimum(jnp.log1p(counts[-1] / parsimonious), _SURE)
    # The log of p(y | x), less that of staying in x throughout.
    log_total = jnp.where(final, jnp.log1p(counts[-1]), safe_log(parsimonious + counts[-1])) - stay

    states, sites = jnp.asarray(plan.blocks.unit_states), jnp.asarray(plan.blocks.unit_sites)
    required = ~lookup(final.ravel(), states)
    transition = jnp.argmax(state_table.after_transitions(final), axis=0).astype(jnp.int32)
    transition = lookup(transition.ravel(), states)
    transitions = transitions.reshape(len(transitions), -1)
    _, change, offset = apply_transition(plan.states, states, transition, len(transitions))
    rate = lookup(transitions, transition, states)
    leave = leave.ravel()
    log_rates = jnp.where(required & (rate > 0), safe_log(rate), 0.0)
    return _EventTables(
        transitions=transitions,
        leave=leave,
        steps=jnp.cumsum(steps, axis=1).reshape(*steps.shape[:2], -1),
        counts=counts.reshape(most_events, -1),
        cumulative=jnp.cumsum(jnp.pad(lookup(hazard.ravel(), states), ((0, 0), (1, 0))), axis=1),
        jumps=jnp.where(required, pack_jumps(sites[..., 0], change), PADDING),
        log_rates=log_rates,
        slopes=jnp.where(required, lookup(leave, states + offset) - lookup(leave, states), 0.0),
        constant=jnp.sum(log_rates - lookup(log_total.ravel(), states), axis=1),
    )


def _draw(
    plan: PairPlan, tables: _EventTables, key: PRNGKeyArray, blocks: Array, shape: tuple[int, ...]
) -> Draw:
    times_key, choice_key, redraw_key = jax.random.split(key, 3)
    blocks = jnp.broadcast_to(blocks, (len(blocks), shape[1]))
    counts = jnp.minimum(lookup(plan.blocks.required, blocks), shape[0])

    def add_required(slot: Array, draw: Draw) -> Draw:
        uniform = jax.random.uniform(jax.random.fold_in(times_key, slot), blocks.shape, float)
        jump = Paths(jnp.where(slot < counts, 1 - uniform, 0.0), lookup(tables.jumps, blocks, slot))
        paths = jax.tree.map(lambda old, new: with_row(old, slot, new, 1), draw.paths, jump)
        log_density = draw.log_density - jump.remaining * lookup(tables.slopes, blocks, slot)
        return Draw(paths, counts, log_density)

    draw = Draw(empty_paths((len(blocks), *shape)), counts, lookup(tables.constant, blocks))
    draw = lax.fori_loop(jnp.int32(0), counts.max(), add_required, draw)

    chances = -jnp.expm1(-tables.cumulative[:, -1])
    possible = chances.max() > 0
    uniforms = once_if(possible, lambda: jax.random.uniform(choice_key, (blocks.size,), float))
    redrawn = once_if(possible, lambda: uniforms < lookup(chances, blocks.ravel()))
    ranks = jnp.cumsum(redrawn, dtype=jnp.int32)

    def redraw_batch(batch: Array, draw: Draw) -> Draw:
        rank = batch * _REDRAWS_AT_ONCE + jnp.arange(_REDRAWS_AT_ONCE, dtype=jnp.int32)
        index = last_at_most(lambda index: lookup(ranks, index - 1), len(ranks), rank)
        level = jnp.where(rank < ranks[-1], -jnp.log1p(-lookup(uniforms, index)), jnp.inf)
        where = (lookup(blocks.ravel(), index), *jnp.divmod(index, shape[1]))
        return _redraw_sites(
            jax.random.fold_in(redraw_key, batch), plan, tables, draw=draw, where=where, level=level
        )

    return lax.fori_loop(jnp.int32(0), -(-ranks[-1] // _REDRAWS_AT_ONCE), redraw_batch, draw)


def _redraw_sites(
    key: PRNGKeyArray,
    plan: PairPlan,
    tables: _EventTables,
    draw: Draw,
    where: tuple[Array, Array, Array],  # block, lane and particle
    level: Float[Array, "redraw"],
) -> Draw:
    """Redraw the sites with extra events, which exponential steps along the block's hazard find."""
    block, lane, particle = where
    most_events = len(tables.counts)
    capacity = draw.paths.jumps.shape[1]

    def is_active(level: Array) -> Bool[Array, "redraw"]:
        return level < lookup(tables.cumulative[:, -1], block)

    def redraw_site(carry: _Redraw) -> _Redraw:
        key, (paths, counts, log_density), level = carry
        key, own_key, event_key = jax.random.split(key, 3)
        uniforms = jax.random.uniform(own_key, (2, *level.shape), float)
        active = is_active(level)
        unit = last_at_most(
            lambda at: lookup(tables.cumulative, block, at), tables.jumps.shape[1], level
        )
        state = lookup(plan.blocks.unit_states, block, unit)
        site = lookup(plan.blocks.unit_sites, block, unit, 0)
        events = _pick(lambda count: lookup(tables.counts, count, state), most_events, uniforms[0])
        counts = jnp.where(active & (events == most_events - 1), capacity, counts)

        replaces = active & (unit < lookup(plan.blocks.required, block))
        remaining = lookup(paths.remaining, lane, jnp.minimum(unit, capacity - 1), particle)
        log_rate, slope = (lookup(row, block, unit) for row in (tables.log_rates, tables.slopes))
        log_density -= jnp.where(replaces, log_rate - remaining * slope, 0.0)

        def add_event(index: Array, carry: tuple[_SiteRedraw, Draw]) -> tuple[_SiteRedraw, Draw]:
            before, (paths, counts, log_density) = carry
            redraw, change, term = _event(
                jax.random.fold_in(event_key, index), plan, tables, before
            )
            slot = jnp.where(change > 0, jnp.where(before.slot < 0, counts, before.slot), capacity)
            paths = jax.tree.map(
                lambda old, new: old.at[lane, slot, particle].set(new, mode="drop"),
                paths,
                Paths(redraw.remaining, pack_jumps(site, change)),
            )
            added = ((change > 0) & (before.slot < 0)).astype(jnp.int32)
            return redraw, Draw(paths, jnp.minimum(counts + added, capacity), log_density + term)

        events = jnp.where(active, events, 0)
        redraw = _SiteRedraw(
            state, events, remaining=jnp.ones_like(level), slot=jnp.where(replaces, unit, -1)
        )
        start = (redraw, Draw(paths, counts, log_density))
        _, drawn = lax.fori_loop(jnp.int32(0), events.max(), add_event, start)
        passed = lookup(tables.cumulative, block, unit + 1) - jnp.log1p(-uniforms[1])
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
    key: PRNGKeyArray, plan: PairPlan, tables: _EventTables, redraw: _SiteRedraw
) -> tuple[_SiteRedraw, Array, Array]:
    """The next event, its change, which is 0 if there is none, and its term of the log density."""
    uniforms = jax.random.uniform(key, (2, *redraw.state.shape), float)
    later = jnp.maximum(redraw.events - 1, 0)
    # The first of n uniform times leaves the largest of n uniform remainders.
    share = (1 - uniforms[0]) ** (1 / (later + 1).astype(uniforms.dtype))
    remaining = redraw.remaining * jnp.minimum(share, just_below_one(uniforms.dtype))
    step = _pick(
        lambda step: lookup(tables.steps, later, step, redraw.state),
        len(tables.transitions) + 1,
        uniforms[1],
    )
    jumps = (redraw.events > 0) & (step > 0)
    transition = jnp.maximum(step - 1, 0)
    _, change, offset = apply_transition(
        plan.states, redraw.state, transition, len(tables.transitions)
    )
    state = redraw.state + jnp.where(jumps, offset, 0)
    shift = lookup(tables.leave, state) - lookup(tables.leave, redraw.state)
    term = jnp.log(lookup(tables.transitions, transition, redraw.state)) - remaining * shift
    redraw = _SiteRedraw(state, later, remaining, jnp.where(jumps, -1, redraw.slot))
    return redraw, jnp.where(jumps, change, 0), jnp.where(jumps, term, 0.0)


def _pick(summed: Callable[[Array], Array], size: int, uniform: Array) -> Int[Array, "redraw"]:
    """An index, with the weights whose running sums are given."""
    total = summed(jnp.full(uniform.shape, size - 1, jnp.int32))
    return last_at_most(lambda index: summed(index - 1), size, uniform * total)
