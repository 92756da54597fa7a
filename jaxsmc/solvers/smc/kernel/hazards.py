"""Tables of each unit's hazard of jumping, given that it must end in y.

If h(s, t) is the weight of reaching y from state s at time t, the conditioned chain jumps from s
to s' with hazard rate(s, s') h(s', t) / h(s, t) (Doob's transform). It has no virtual jumps. The
hazards are tabulated at nodes that crowd towards T, and joined by straight lines. A state that
disagrees with y has a hazard that grows as 1 / (T - t), so its clock is -log(1 - t / T), on which
the hazard is bounded and a jump before T is certain.

The proposal is *defined* by these lines, so its density is known exactly whatever the grid.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsmc.solvers.numerics import Data, lookup, repeat, residues_at, row, sum_rows, with_row
from jaxsmc.solvers.smc.kernel.unit_rates import UnitRates
from jaxsmc.solvers.smc.planning.plan import Plan

# With fewer expected jumps to go, the hazards have reached their limit, and h could underflow.
_SHORTEST = 1e-5
# Below 1, because a neighbour gains only if it jumps later, and the other order needs draws too.
_FAVOUR = 0.7
_BOLDEST = 3.5  # nats by which the surroundings may set a state back, over all of T
_ORDINARY_GAIN = 0.5  # nats
_BOOST = 0.5
_LONGEST_STEP = 4.0
_MOST_STEPS = 4096
_MOST_TERMS = 15  # of the series for one step


class Hazards(NamedTuple):
    """Per unit of each state's own clock. Node 0 is time 0, and node ``num_bins`` is T."""

    moves: Float[Array, "node move state"]  # summed over this and the earlier moves
    total: Float[Array, "node state"]  # the last of those, in a table small enough for the cache
    integrated: Float[Array, "node state"]  # from time 0; from T on, inf if a jump is certain
    skipped: Float[Array, "block unit+1"]  # integrated over the earlier units that may not jump


class _Sheet(NamedTuple):
    """How moves connect the rows of ``States``."""

    destination: Int[np.ndarray, "move row"]
    has_member: Bool[Data, "member row column"]
    fixed: bool  # as in ``Loops``

    def after_moves(self, values: Float[Array, "row column"]) -> Float[Array, "move row column"]:
        """A missing member's move lands in another kind, but its rate is 0."""
        return _rows(values, self.destination)

    def kind_max(self, values: Float[Array, "row column"]) -> Float[Array, "row column"]:
        """Shifts by 1, 2, 4 and so on carry the largest value round each member's residues."""
        moves = np.arange(len(self.destination), dtype=np.int32)
        members, shifts = np.divmod(moves, len(moves) // len(self.has_member))
        doubling = np.bitwise_count(shifts + 1) == 1  # Entry 0 shifts by 1.
        members, destination = members[doubling], self.destination[doubling]

        def spread(step: Array, values: Array) -> Array:
            larger = jnp.maximum(values, _rows(values, row(destination, step)))
            return jnp.where(row(self.has_member, row(members, step)), larger, values)

        return lax.fori_loop(0, len(members), spread, values, unroll=self.fixed)


def tabulate_hazards(plan: Plan, rates: UnitRates, time: Array) -> Hazards:
    """Solve the backward equation from T to 0, and turn it into hazards."""
    grid, final, num_moves = plan.grid, plan.states.final, rates.moves.shape[1]
    fixed, num_nodes = plan.blocks.loops.fixed, grid.widths.shape[1] + 1
    sheet = _Sheet(_destinations(num_moves, len(plan.states.sites)), plan.states.sites >= 0, fixed)
    rates = _embolden(plan, _soften(sheet, rates, time), sheet)
    fastest = sheet.kind_max(jnp.maximum(*(sum_rows(moves) for moves in rates.moves)))
    shortest = _SHORTEST / jnp.where(fastest > 0, fastest, 1.0)
    roots = [jnp.sqrt(moves) for moves in rates.moves]

    def step_back(step: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        reach, covered, table, totals = carry
        node = (num_nodes - 1 if fixed else grid.num_bins) - step
        remaining, later = row(grid.remaining, node), row(grid.remaining, node + 1)
        middle = (remaining + later) / 2
        to_go = jnp.where(remaining > 0, jnp.maximum(time * remaining, shortest), 0.0)
        cost = _glide(rates.leave, middle) * (to_go - covered)
        cost -= _FAVOUR * _glide(rates.favour, middle) * (remaining - later)
        reach = _propagate(
            sheet, _glide_rates(roots, middle) * (to_go - covered)[None], cost, reach
        )
        scale = jnp.where(reach > 0, jnp.where(final, time, to_go) / reach, 0.0)

        def add_move(move: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            rate = _glide_rates([row(root, move) for root in roots], remaining)
            total = carry[0] + rate * _rows(reach, row(sheet.destination, move)) * scale
            return total, with_row(carry[1], node * num_moves + move, total)

        total, table = lax.fori_loop(jnp.int32(0), jnp.int32(num_moves), add_move, (nothing, table))
        return reach, to_go, table, with_row(totals, node, total)

    nothing = jnp.zeros(final.shape, time.dtype)
    tables = (jnp.zeros((count * num_nodes, *final.shape), time.dtype) for count in (num_moves, 1))
    start = (final.astype(time.dtype), nothing, *tables)
    *_, table, totals = repeat(grid.num_bins + 1, num_nodes, step_back, start, fixed=fixed)
    totals, final = totals.reshape(num_nodes, -1), final.ravel()
    widths = jnp.where(final[None], grid.widths[1][:, None], grid.widths[0][:, None])
    areas = jnp.where(widths < jnp.inf, (totals[:-1] + totals[1:]) / 2 * widths, jnp.inf)
    integrated = _running_sum(areas)
    optional = lookup(jnp.where(final, integrated[-1], 0.0), plan.blocks.unit_states)
    moves = table.reshape(num_nodes, num_moves, -1)
    return Hazards(moves, totals, integrated, _exact_running_sum(optional))


def _soften(sheet: _Sheet, rates: UnitRates, time: Array) -> UnitRates:
    """Limit how far frozen surroundings may rule a state out, and drop the unknown ones.

    A state that makes a CpG with an outside site looks doomed, but that site can jump away. Such
    paths would be proposed so rarely that their weight went missing, with no sign in the error.
    """
    frozen = UnitRates(*(field[:2] for field in rates))
    induced = frozen.leave - rates.leave[2:]
    excess = induced + lax.map(sheet.kind_max, -induced)
    # A comparison with NaN is false, so a model that cannot take -1 keeps its frozen rates.
    retreat = jnp.where(time * excess > _BOLDEST, 1 - _BOLDEST / (time * excess), 0.0)
    softened = frozen.moves + retreat[:, None] * (rates.moves[2:] - frozen.moves)
    return UnitRates(
        jnp.where(retreat[:, None] > 0, softened, frozen.moves),
        frozen.leave - jnp.where(retreat > 0, retreat * excess, 0.0),
        frozen.favour,
    )


def _embolden(plan: Plan, rates: UnitRates, sheet: _Sheet) -> UnitRates:
    """Propose more often the hidden jumps that would speed a mutation outside the unit.

    Their weight is about that speed-up, and at their natural rate a run could miss them all.
    """
    states = plan.states
    astray = (states.residues != residues_at(plan.sites.end, states.sites)) & (states.sites >= 0)
    astray = sum_rows(astray.astype(jnp.int32))
    hidden = sheet.after_moves(astray) >= astray[None]
    gain = jnp.maximum(*(sheet.after_moves(favour) - favour[None] for favour in rates.favour))
    boost = jnp.exp(jnp.clip(gain - _ORDINARY_GAIN, 0, 12) * _BOOST)
    return rates._replace(moves=rates.moves * jnp.where(hidden, boost, 1.0)[None])


def _glide(values: Array | list[Array], remaining: Array) -> Array:
    """A neighbour that must change has done so with about the probability t / T."""
    return remaining * values[0] + (1 - remaining) * values[1]


def _glide_rates(square_roots: list[Array], remaining: Array) -> Array:
    """Between the geometric mean, best on average, and the arithmetic, safest in the tails."""
    return _glide(square_roots, 0.02 + 0.96 * remaining) ** 2


def _destinations(num_moves: int, num_members: int) -> Int[np.ndarray, "move row"]:
    size = num_moves // num_members + 1
    member, shift = np.divmod(np.arange(num_moves)[:, None], size - 1)
    rows, place = np.arange(size**num_members), size**member
    residue = rows // place % size
    return (rows + ((residue + shift + 1) % size - residue) * place).astype(np.int32)


def _propagate(sheet: _Sheet, moves: Array, cost: Array, reach: Array) -> Array:
    """Multiply by exp(moves - cost), up to a factor for each kind, with positive terms only."""
    stay = sheet.kind_max(cost) - cost
    norm = jnp.max(stay + sum_rows(moves))
    num_steps = jnp.clip(jnp.ceil(norm / _LONGEST_STEP), 1, _MOST_STEPS)
    needed = jnp.minimum(jnp.ceil(2.5 * norm / num_steps).astype(jnp.int32) + 5, _MOST_TERMS)
    num_terms = jnp.int32(_MOST_TERMS) if sheet.fixed else needed

    def step(_: Array, reach: Array) -> Array:
        def add_term(index: Array, total: Array) -> Array:
            flow = stay * total + sum_rows(moves * sheet.after_moves(total))
            return reach + flow / (num_steps * (num_terms - index).astype(reach.dtype))

        total = repeat(num_terms, _MOST_TERMS, add_term, reach, fixed=sheet.fixed)
        return total / jnp.maximum(sheet.kind_max(total), 1e-30)

    return lax.fori_loop(jnp.int32(0), num_steps.astype(jnp.int32), step, reach)


def _rows(values: Array, rows: Data) -> Array:
    return values.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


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
