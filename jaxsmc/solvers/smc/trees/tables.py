"""Tables of each unit's next jump on each segment, given the sequences below.

If h(s, t) is the partial likelihood of state s at time t, the next jump leads to s' at t with a
density proportional to (the weight of staying in s until t) rate(s, s') h(s', t). Unlike a hazard,
that is smooth whether the jump is rare, likely or certain, and at a hidden node it may be anything
between. It is tabulated at a segment's two ends and joined by a straight line. The proposal is
*defined* by these lines, so its density is known exactly whatever the segments.

Cumulative hazards, over the segments and over a block's units, let one exponential variate find the
next segment or unit with a jump.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsmc.backend.loops import Loops
from jaxsmc.backend.programs import program
from jaxsmc.models.base import Model
from jaxsmc.solvers.numerics import last_at_most, lookup, row, with_row
from jaxsmc.solvers.smc.kernel.backward import (
    StateTable,
    count_substeps,
    is_outgrown,
    make_state_table,
)
from jaxsmc.solvers.smc.trees.branches import Levels, arrange_levels
from jaxsmc.solvers.smc.trees.plan import TreePlan
from jaxsmc.solvers.smc.trees.pruning import Pruning, SegmentSolution, longest_series, prune

_CERTAIN = 17.0  # a hazard that no exponential variate in float32 reaches
# Limits on a log weight of staying. However stiff a segment is, a state can outlast it, and
# neither exponential leaves float32.
_LEAST_LOG_KEPT = -30.0
_MOST_LOG_KEPT = 60.0
_RESOLVED = 1e-3  # A smaller chance of a jump is lost in the rounding of 1 less that of none.


class CumulativeHazards(NamedTuple):
    """Running sums of hazards over places, which are segments or units.

    Where a jump is certain a search stops, and the sum starts afresh after it, which keeps its
    precision.
    """

    behind: Float[Array, "series place+1"]  # the hazard since the last stop
    stop: Int[Array, "series place+1"]  # the first from here on where a jump is certain

    @property
    def totals(self) -> Float[Array, "series"]:
        """The hazard over all the places of each series."""
        return jnp.where(self.stop[:, 0] < self.stop[:, -1], jnp.inf, self.behind[:, -1])


class HazardSearch(NamedTuple):
    """The search for the place, from ``first`` to before ``limit``, that has the next jump."""

    series: Int[Array, "lane particle"]  # a state, or a block
    first: Int[Array, "lane particle"]
    limit: Int[Array, "lane particle"]
    hazard: Float[Array, "lane particle"]  # an exponential variate: how much passes until then


class TreeTables(NamedTuple):
    """Densities are for each share of a segment, on the scale of their state's ``no_jump``."""

    # At the segment's end and start, as running sums over the transitions.
    transitions: Float[Array, "segment 2 transition state"]
    no_jump: Float[Array, "segment state"]  # the weight of no jump
    segments: CumulativeHazards  # a series for each state
    units: CumulativeHazards  # a series for each block, with its units in their states in x


def plan_levels(model: Model, plan: TreePlan) -> Levels | None:
    """How fixed loops go through the tree; None on a CPU."""
    if not plan.blocks.loops.fixed:
        return None
    return arrange_levels(plan.branches, count_substeps(float(_longest_series(model, plan))))


def outgrows_substeps(model: Model, plan: TreePlan, levels: Levels | None) -> Array | bool:
    """Whether these rates and lengths are too large for the substeps that were planned."""
    return levels is not None and is_outgrown(_longest_series(model, plan), levels.loops)


@program
def _longest_series(model: Model, plan: TreePlan) -> Float[Array, ""]:
    return longest_series(_pruning(model, plan, plan.blocks.loops))


def _pruning(model: Model, plan: TreePlan, loops: Loops) -> Pruning:
    drawn = plan.drawn_lengths
    return Pruning(
        model=model,
        sites=plan.sites,
        branches=plan.branches,
        states=plan.states,
        state_table=make_state_table(plan.states, len(model.alphabet), loops),
        lengths=jnp.where(drawn > 0, jnp.maximum(drawn, plan.shortest), 0.0),
        boost=True,
    )


@program
def tabulate_tree(model: Model, plan: TreePlan, levels: Levels | None) -> TreeTables:
    """Prune the tree, and turn each segment's partial likelihoods into the tables."""
    pruning = _pruning(model, plan, Loops() if levels is None else levels.loops)
    states, state_table = plan.states, pruning.state_table
    num_transitions = len(state_table.destination)
    room = len(plan.branches.segments.end)

    def visit(
        tables: tuple[Array, ...], segment: Array, step: SegmentSolution
    ) -> tuple[Array, ...]:
        table, no_jumps, hazards = tables
        later, earlier = step.partials
        kept = jnp.exp(jnp.clip(step.log_kept, _LEAST_LOG_KEPT, _MOST_LOG_KEPT))
        per_partial = jnp.where(earlier > 0, 1 / earlier, 0.0)
        ends = (
            (step.transitions[0], later, kept * per_partial),
            (step.transitions[2], earlier, per_partial),
        )
        jumped = jnp.zeros_like(kept)
        for end, (transitions, partials, scale) in enumerate(ends):
            first = (2 * segment + end) * num_transitions
            density = _densities(state_table, transitions, partials, scale)
            total, table = state_table.write_running_sum(table, first, density)
            jumped += total / 2
        # The equation knows the odds of a jump better than the straight line does.
        no_jump = kept * later * per_partial
        no_jump *= jnp.where((no_jump < 1 - _RESOLVED) & (jumped > 0), jumped / (1 - no_jump), 1.0)
        hazard = jnp.where(no_jump > 0, jnp.log1p(jumped / no_jump), jnp.inf)
        no_jump += 0 * jumped  # The host looks here for a rate that is not finite.
        return table, with_row(no_jumps, segment, no_jump), with_row(hazards, segment, hazard)

    empty = tuple(
        jnp.zeros((count * room, *states.final.shape), float)
        for count in (2 * num_transitions, 1, 1)
    )
    table, no_jump, hazards = prune(pruning, levels, visit, empty)
    fixed = state_table.loops.fixed
    segments = accumulate(hazards.reshape(room, -1), fixed=fixed)
    units = accumulate(lookup(segments.totals, plan.blocks.unit_states).T, fixed=fixed)
    return TreeTables(
        table.reshape(room, 2, num_transitions, -1), no_jump.reshape(room, -1), segments, units
    )


def _densities(
    state_table: StateTable, transitions: Array, partials: Array, scale: Array
) -> Callable[[Array], Float[Array, "row column"]]:
    """As a function of the transition."""
    after = state_table.after_transition(partials)
    return lambda transition: row(transitions, transition) * after(transition) * scale


def accumulate(hazards: Float[Array, "place series"], *, fixed: bool) -> CumulativeHazards:
    hazards = jnp.pad(hazards, ((0, 1), (0, 0)), constant_values=jnp.inf)
    certain = hazards >= _CERTAIN
    places = jnp.arange(len(hazards), dtype=jnp.int32)
    if fixed:
        stop = lax.cummin(jnp.where(certain, places[:, None], places[-1]), reverse=True)
        # The last place is certain, so the roll brings a 0 to the first.
        passed = jnp.roll(jnp.where(certain, 0.0, hazards), 1, axis=0)
        sums = _within_runs(jnp.add, passed, runs=stop)
        # As in ``running_sum``, rounding must not make it fall, or rise where the hazard is 0.
        behind = _within_runs(jnp.maximum, jnp.where(passed == 0, 0.0, sums), runs=stop)
        return CumulativeHazards(behind.T, stop.T)

    def add(total: Array, hazard: Array) -> tuple[Array, Array]:
        return jnp.where(hazard >= _CERTAIN, 0.0, total + hazard), total

    def nearest(stop: Array, place: tuple[Array, Array]) -> tuple[Array, Array]:
        return (jnp.where(*place, stop),) * 2

    _, behind = lax.scan(add, jnp.zeros_like(hazards[0]), hazards)
    _, stop = lax.scan(
        nearest, jnp.zeros(hazards.shape[1], jnp.int32), (certain, places), reverse=True
    )
    return CumulativeHazards(behind.T, stop.T)


def _within_runs(combine: Callable[[Array, Array], Array], values: Array, runs: Array) -> Array:
    """Combine each value with all earlier ones of its run, in steps that double the reach."""
    places = jnp.arange(len(values), dtype=jnp.int32)

    def double(step: Array, values: Array) -> Array:
        back = places - (1 << step).astype(jnp.int32)
        joined = (back >= 0)[:, None] & (runs[back] == runs)
        return jnp.where(joined, combine(values, values[back]), values)

    return lax.fori_loop(0, len(values).bit_length(), double, values)


def finds_jump(
    cumulative: CumulativeHazards, search: HazardSearch
) -> tuple[Bool[Array, "lane particle"], Array]:
    """Whether a search finds a jump before its limit, and if not, the hazard that it passes."""
    start, last = _bounds(cumulative, search)
    end = lookup(cumulative.behind, search.series, last)
    found = (last < search.limit) | (start + search.hazard < end)
    return found, jnp.where(found, 0.0, end - start)


def locate_jump(
    cumulative: CumulativeHazards, search: HazardSearch, *, fixed: bool
) -> tuple[Array, Array]:
    """The place that a successful search finds, and the hazard of the places before it."""
    start, last = _bounds(cumulative, search)
    last = jnp.maximum(jnp.minimum(last, search.limit - 1), search.first)

    def behind(offset: Array) -> Array:
        return lookup(cumulative.behind, search.series, jnp.minimum(search.first + offset, last))

    most = cumulative.behind.shape[1] if fixed else None
    size = jnp.max(last - search.first) + 1
    offset = last_at_most(behind, size, start + search.hazard, unrolled_for=most)
    return jnp.minimum(search.first + offset, last), behind(offset) - start


def _bounds(cumulative: CumulativeHazards, search: HazardSearch) -> tuple[Array, Array]:
    stop = lookup(cumulative.stop, search.series, search.first)
    return lookup(cumulative.behind, search.series, search.first), jnp.minimum(stop, search.limit)
