"""Tables of each unit's next jump on each segment, given the sequences below.

If h(s, t) is the weight of those sequences from state s at time t, the next jump leads to s' at t
with a density proportional to (the weight of staying in s until t) rate(s, s') h(s', t). Unlike a
hazard, that is smooth whether the jump is rare, likely or certain, and at a hidden node it may be
anything between. It is tabulated at a segment's two ends and joined by a straight line.

The proposal is *defined* by these lines, so its density is known exactly whatever the segments.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsmc.backend.programs import program
from jaxsmc.models.base import Model
from jaxsmc.solvers.numerics import last_at_most, lookup, row, with_row
from jaxsmc.solvers.smc.kernel.backward import Sheet, make_sheet
from jaxsmc.solvers.smc.trees.plan import TreePlan
from jaxsmc.solvers.smc.trees.pruning import Step, prune

_LOG_KEPT = (-30.0, 60.0)  # however stiff a segment is, a state can outlast it
_RESOLVED = 1e-3  # a smaller chance of a jump is lost in the rounding of 1 less that of none


_CERTAIN = 17.0  # nats; no stride of float32 is as long


class Lines(NamedTuple):
    behind: Float[Array, "line place+1"]  # the hazard since the last stop
    stop: Int[Array, "line place+1"]  # the first from here on where a jump is certain

    @property
    def totals(self) -> Float[Array, "line"]:
        """The hazard of each whole line."""
        return jnp.where(self.stop[:, 0] < self.stop[:, -1], jnp.inf, self.behind[:, -1])


class Stride(NamedTuple):
    """From the start of a place, through those before ``limit``."""

    line: Int[Array, "lane particle"]
    first: Int[Array, "lane particle"]
    limit: Int[Array, "lane particle"]
    length: Float[Array, "lane particle"]


class Tables(NamedTuple):
    """Densities are for each share of a segment, on the scale of their state's ``still``."""

    # At the segment's end and start, each summed with the earlier moves.
    moves: Float[Array, "segment 2 move state"]
    still: Float[Array, "segment state"]  # the weight of no jump
    segments: Lines  # a line for each state
    units: Lines  # a line for each block, with its units as the reference has them


@program
def tabulate_tree(model: Model, plan: TreePlan) -> Tables:
    states, size = plan.states, len(model.alphabet)
    sheet = make_sheet(states, size, fixed=plan.blocks.loops.fixed)
    num_moves, room = len(sheet.destination), len(plan.branches.segments.end)

    def visit(tables: tuple[Array, ...], segment: Array, step: Step) -> tuple[Array, ...]:
        table, stills, hazards = tables
        (later, earlier), kept = step.reach, jnp.exp(jnp.clip(step.log_kept, *_LOG_KEPT))
        per_reach = jnp.where(earlier > 0, 1 / earlier, 0.0)
        ends = ((step.moves[0], later, kept * per_reach), (step.moves[2], earlier, per_reach))
        moved = jnp.zeros_like(kept)
        for end, (moves, reach, scale) in enumerate(ends):
            first = (2 * segment + end) * num_moves
            total, table = _add_moves(table, first, sheet, moves, reach, scale)
            moved += total / 2
        # The equation knows the odds of a jump better than the line does.
        still = kept * later * per_reach
        still *= jnp.where((still < 1 - _RESOLVED) & (moved > 0), moved / (1 - still), 1.0)
        hazard = jnp.where(still > 0, jnp.log1p(moved / still), jnp.inf)
        still += 0 * moved  # The host looks here for a rate that is not finite.
        return table, with_row(stills, segment, still), with_row(hazards, segment, hazard)

    empty = tuple(
        jnp.zeros((count * room, *states.final.shape), float) for count in (2 * num_moves, 1, 1)
    )
    drawn = plan.drawn_lengths
    lengths = jnp.where(drawn > 0, jnp.maximum(drawn, plan.shortest), 0.0)
    table, still, hazards = prune(
        model, plan.sites, plan.branches, states, sheet, lengths, visit, empty, bold=True
    )
    segments = make_lines(hazards.reshape(room, -1))
    units = make_lines(lookup(segments.totals, plan.blocks.unit_states).T)
    return Tables(table.reshape(room, 2, num_moves, -1), still.reshape(room, -1), segments, units)


def _add_moves(
    table: Array, first: Array, sheet: Sheet, moves: Array, reach: Array, scale: Array
) -> tuple[Float[Array, "row column"], Array]:
    """Write the running sum of the moves' densities from row ``first`` on, and return its last."""
    after = sheet.after_move(reach)

    def add_move(move: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        total = carry[0] + row(moves, move) * after(move) * scale
        return total, with_row(carry[1], first + move, total)

    return sheet.fold(add_move, (jnp.zeros_like(reach), table))


def make_lines(hazards: Float[Array, "place line"]) -> Lines:
    hazards = jnp.pad(hazards, ((0, 1), (0, 0)), constant_values=jnp.inf)
    certain, places = hazards >= _CERTAIN, jnp.arange(len(hazards), dtype=jnp.int32)

    def add(total: Array, hazard: Array) -> tuple[Array, Array]:
        return jnp.where(hazard >= _CERTAIN, 0.0, total + hazard), total

    def nearest(stop: Array, place: tuple[Array, Array]) -> tuple[Array, Array]:
        return (jnp.where(*place, stop),) * 2

    _, behind = lax.scan(add, jnp.zeros_like(hazards[0]), hazards)
    _, stop = lax.scan(
        nearest, jnp.zeros(hazards.shape[1], jnp.int32), (certain, places), reverse=True
    )
    return Lines(behind.T, stop.T)


def lands(lines: Lines, stride: Stride) -> tuple[Bool[Array, "lane particle"], Array]:
    """Whether the stride ends before its limit, and if it does not, the hazard that it passes."""
    start, last = _bounds(lines, stride)
    end = lookup(lines.behind, stride.line, last)
    landed = (last < stride.limit) | (start + stride.length < end)
    return landed, jnp.where(landed, 0.0, end - start)


def landing(lines: Lines, stride: Stride, *, fixed: bool) -> tuple[Array, Array]:
    """The place where a stride that lands does so, and the hazard of the places before it."""
    start, last = _bounds(lines, stride)
    last = jnp.maximum(jnp.minimum(last, stride.limit - 1), stride.first)

    def behind(offset: Array) -> Array:
        return lookup(lines.behind, stride.line, jnp.minimum(stride.first + offset, last))

    most = lines.behind.shape[1] if fixed else None
    size = jnp.max(last - stride.first) + 1
    offset = last_at_most(behind, size, start + stride.length, unrolled_for=most)
    return jnp.minimum(stride.first + offset, last), behind(offset) - start


def _bounds(lines: Lines, stride: Stride) -> tuple[Array, Array]:
    stop = lookup(lines.stop, stride.line, stride.first)
    return lookup(lines.behind, stride.line, stride.first), jnp.minimum(stop, stride.limit)
