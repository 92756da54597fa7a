"""A unit's backward equation, for a pair or for one branch of a tree: its rates, and one step."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsmc.backend.loops import repeat
from jaxsmc.data.sites import Sites
from jaxsmc.solvers.numerics import Data, last_at_most, residues_at, row, sum_rows
from jaxsmc.solvers.smc.kernel.rates import UnitRates
from jaxsmc.solvers.smc.planning.units import USUAL_STATES, States

_BOLDEST = 3.5  # nats by which the surroundings may set a state back, over all of T
_ORDINARY_GAIN = 0.5  # nats
_BOOST = 0.5
_LONGEST_STEP = 4.0
_MOST_STEPS = 4096
_MOST_TERMS = 15  # of the series for one step
_HOPELESS = -1e4  # as a log weight
_State = TypeVar("_State")


class Sheet(NamedTuple):
    """How moves connect the rows of ``States``."""

    destination: Int[np.ndarray, "move row"]
    has_member: Bool[Data, "member row column"]
    fixed: bool  # as in ``Loops``
    residues: Int[Data, "member row column"]

    @property
    def is_tall(self) -> bool:
        """Large units leave few columns, and then reading whole rows no longer vectorises."""
        return self.destination.shape[1] > USUAL_STATES and not self.fixed

    def after_moves(self, values: Float[Array, "row column"]) -> Float[Array, "move row column"]:
        """A missing member's move lands in another kind, but its rate is 0."""
        return take_rows(values, self.destination)

    def after_move(self, values: Float[Array, "row column"]) -> Callable[[Array], Array]:
        """The same as a function of one move, for a loop over them."""
        if not self.is_tall:
            return lambda move: take_rows(values, row(self.destination, move))
        # A move goes a fixed way down the sheet, or up it if the member's residue wraps round.
        size = len(self.destination) // len(self.residues) + 1
        members, shifts = np.divmod(np.arange(len(self.destination), dtype=np.int32), size - 1)
        strides, padded = values.shape[1] * size**members, jnp.pad(values.ravel(), values.size)

        def after(move: Array) -> Array:
            shift = row(shifts, move) + 1
            down, up = (
                lax.dynamic_slice_in_dim(
                    padded, values.size + way * row(strides, move), values.size
                )
                for way in (shift, shift - size)
            )
            wraps = row(self.residues, row(members, move)).ravel() + shift >= size
            return jnp.where(wraps, up, down).reshape(values.shape)

        return after

    def flow(self, moves: Array, values: Float[Array, "row column"]) -> Float[Array, "row column"]:
        """The sum over moves of their rate times the value after them."""
        if not self.is_tall:
            return sum_rows(moves * self.after_moves(values))
        after = self.after_move(values)
        return self.fold(lambda move, sum_: sum_ + row(moves, move) * after(move), 0 * values)

    def fold(self, body: Callable[[Array, _State], _State], state: _State) -> _State:
        count = len(self.destination)
        return repeat(count, count, body, state, fixed=True)

    def kind_max(self, values: Float[Array, "row column"]) -> Float[Array, "row column"]:
        """Shifts by 1, 2, 4 and so on carry the largest value round each member's residues."""
        moves = np.arange(len(self.destination), dtype=np.int32)
        members, shifts = np.divmod(moves, len(moves) // len(self.has_member))
        doubling = np.bitwise_count(shifts + 1) == 1  # Entry 0 shifts by 1.
        members, moves = members[doubling], moves[doubling]

        def spread(step: Array, values: Array) -> Array:
            larger = jnp.maximum(values, self.after_move(values)(row(moves, step)))
            return jnp.where(row(self.has_member, row(members, step)), larger, values)

        # Unrolled, the steps fuse into one expression that doubles with each, and never compiles.
        return lax.fori_loop(0, len(members), spread, values)


def make_sheet(states: States, size: int, *, fixed: bool) -> Sheet:
    """The moves of units whose members have ``size`` residues."""
    num_members = len(states.sites)
    member, shift = np.divmod(np.arange(num_members * (size - 1))[:, None], size - 1)
    rows, place = np.arange(size**num_members), size**member
    residue = rows // place % size
    destination = rows + ((residue + shift + 1) % size - residue) * place
    return Sheet(destination.astype(np.int32), states.sites >= 0, fixed, states.residues)


def soften(sheet: Sheet, rates: UnitRates, time: Array) -> UnitRates:
    """Limit how far frozen surroundings may rule a state out, and drop the unknown ones.

    A state that makes a CpG with an outside site looks doomed, but that site can jump away. Such
    paths would be proposed so rarely that their weight went missing, with no sign in the error.
    """
    frozen = UnitRates(*(field[:2] for field in rates))
    induced = frozen.leave - rates.leave[2:3]
    excess = induced + lax.map(sheet.kind_max, -induced)
    # A comparison with NaN is false, so a model that cannot take -1 keeps its frozen rates.
    retreat = jnp.where(time * excess > _BOLDEST, 1 - _BOLDEST / (time * excess), 0.0)
    softened = frozen.moves + retreat[:, None] * (rates.moves[2:3] - frozen.moves)
    return UnitRates(
        jnp.where(retreat[:, None] > 0, softened, frozen.moves),
        frozen.leave - jnp.where(retreat > 0, retreat * excess, 0.0),
        frozen.favour,
    )


def embolden(sites: Sites, states: States, rates: UnitRates, sheet: Sheet) -> UnitRates:
    """Propose more often the hidden jumps that would speed a mutation outside the unit.

    Their weight is about that speed-up, and at their natural rate a run could miss them all.
    """
    astray = (states.residues != residues_at(sites.end, states.sites)) & (states.sites >= 0)
    astray = sum_rows(astray.astype(jnp.int32))
    hidden = sheet.after_moves(astray) >= astray[None]
    gain = functools.reduce(
        jnp.maximum, (sheet.after_moves(favour) - favour[None] for favour in rates.favour)
    )
    boost = jnp.exp(jnp.clip(gain - _ORDINARY_GAIN, 0, 12) * _BOOST)
    return rates._replace(moves=rates.moves * jnp.where(hidden, boost, 1.0)[None])


def glide(values: Array | list[Array], remaining: Array) -> Array:
    """A neighbour that must change has done so with about the probability t / T."""
    return remaining * values[0] + (1 - remaining) * values[1]


def glide_rates(square_roots: list[Array], remaining: Array) -> Array:
    """Between the geometric mean, best on average, and the arithmetic, safest in the tails."""
    return glide(square_roots, 0.02 + 0.96 * remaining) ** 2


def make_gauge(sheet: Sheet, events: Array, final: Data) -> Float[Array, "move row column"]:
    """The factor by which each move raises the weight of the best way to a final state.

    Seven slow jumps have a weight that no float32 holds. Measured against that of the best way,
    the weights stay near 1, and the hazards, which are their ratios, are the same.
    """
    log_events = jnp.log(jnp.minimum(events, 1.0))

    def relax(_: Array, best: Array) -> Array:
        after = sheet.after_move(best)
        return sheet.fold(
            lambda move, top: jnp.maximum(top, row(log_events, move) + after(move)), best
        )

    best = jnp.where(final, 0.0, _HOPELESS).astype(events.dtype)
    best = lax.fori_loop(0, 3 * len(sheet.has_member), relax, best)
    return jnp.exp(jnp.minimum(sheet.after_moves(best) - best[None], 60.0))


def propagate(
    sheet: Sheet, moves: Array, cost: Array, reach: Array, gauge: Array | None = None
) -> tuple[Array, Array]:
    """Multiply by exp(moves - cost), up to a factor for each kind, with positive terms only.

    Return also the log of what a state that never moves is multiplied by, that factor included.
    """
    stay = sheet.kind_max(cost) - cost
    norm = jnp.max(stay + sum_rows(moves))
    longest, most_terms, least_terms = _LONGEST_STEP, _MOST_TERMS, 5
    if gauge is not None:  # Longer steps take fewer terms in all, and y may be many jumps away.
        moves, longest, least_terms = moves * gauge, 8 * longest, 5 + len(sheet.has_member)
        most_terms = int(1.5 * longest) + least_terms
    num_steps = jnp.clip(jnp.ceil(norm / longest), 1, _MOST_STEPS)
    needed = jnp.ceil(2.5 * norm / num_steps).astype(jnp.int32) + least_terms
    num_terms = jnp.int32(most_terms) if sheet.fixed else jnp.minimum(needed, most_terms)

    def step(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        reach, log_kept = carry

        def add_term(index: Array, total: Array) -> Array:
            flow = stay * total + sheet.flow(moves, total)
            return reach + flow / (num_steps * (num_terms - index).astype(reach.dtype))

        total = repeat(num_terms, most_terms, add_term, reach, fixed=sheet.fixed)
        largest = jnp.maximum(sheet.kind_max(total), 1e-30)
        return total / largest, log_kept - jnp.log(largest)

    return lax.fori_loop(jnp.int32(0), num_steps.astype(jnp.int32), step, (reach, stay))


def take_rows(values: Array, rows: Data) -> Array:
    return values.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def choose_move(
    summed: Callable[[Any, Array], Array],
    num_moves: int,
    totals: tuple[Array, Array],
    share: Array,
    uniform: Array,
    *,
    fixed: bool,
) -> tuple[Array, Array]:
    """A move and its weight, at a ``share`` of the way between two nodes of a table.

    ``summed(0 or 1, move)`` is a node's weight of the moves up to that one. The weights in between
    are a mixture of the two nodes': choose one of those, then a move.
    """
    first, second = totals
    mass = uniform * (first + share * (second - first)) - share * second
    mass /= jnp.where(mass < 0, share, 1 - share)
    node, below_one = (mass < 0).astype(jnp.int32), 1 - 2 * jnp.finfo(uniform.dtype).eps
    mass = jnp.minimum(jnp.abs(mass), jnp.where(node, second, first) * below_one)
    move = last_at_most(
        lambda move: summed(node, move - 1),
        num_moves,
        mass,
        unrolled_for=num_moves if fixed else None,
    )

    def weight(node: int) -> Array:
        return summed(node, move) - jnp.where(move > 0, summed(node, jnp.maximum(move - 1, 0)), 0.0)

    return move, (1 - share) * weight(0) + share * weight(1)


def apply_move(
    states: States, state: Array, move: Array, num_moves: int
) -> tuple[Array, Array, Array]:
    """The member that jumps, the XOR of its residues, and what the move adds to the state."""
    num_members, _, num_columns = states.sites.shape
    size = num_moves // num_members + 1
    member = lax.div(move, jnp.int32(size - 1))
    place, digits = jnp.zeros_like(state), state
    for index in range(num_members):  # Division by a constant is much the quickest.
        own_place = jnp.int32(num_columns * size**index)
        place = jnp.where(member == index, own_place, place)
        digits = jnp.where(member == index, lax.div(state, own_place), digits)
    residue = lax.rem(digits, jnp.int32(size))
    new = residue + 1 + move - member * (size - 1)
    new = jnp.where(new >= size, new - size, new)
    return member, residue ^ new, (new - residue) * place
