"""A unit's backward equation, for a pair or for one branch of a tree: its rates, and one step."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsmc.paths.sites import Sites
from jaxsmc.solvers.numerics import Data, repeat, residues_at, row, sum_rows
from jaxsmc.solvers.smc.kernel.unit_rates import UnitRates
from jaxsmc.solvers.smc.planning.units import States

_BOLDEST = 3.5  # nats by which the surroundings may set a state back, over all of T
_ORDINARY_GAIN = 0.5  # nats
_BOOST = 0.5
_LONGEST_STEP = 4.0
_MOST_STEPS = 4096
_MOST_TERMS = 15  # of the series for one step


class Sheet(NamedTuple):
    """How moves connect the rows of ``States``."""

    destination: Int[np.ndarray, "move row"]
    has_member: Bool[Data, "member row column"]
    fixed: bool  # as in ``Loops``

    def after_moves(self, values: Float[Array, "row column"]) -> Float[Array, "move row column"]:
        """A missing member's move lands in another kind, but its rate is 0."""
        return take_rows(values, self.destination)

    def kind_max(self, values: Float[Array, "row column"]) -> Float[Array, "row column"]:
        """Shifts by 1, 2, 4 and so on carry the largest value round each member's residues."""
        moves = np.arange(len(self.destination), dtype=np.int32)
        members, shifts = np.divmod(moves, len(moves) // len(self.has_member))
        doubling = np.bitwise_count(shifts + 1) == 1  # Entry 0 shifts by 1.
        members, destination = members[doubling], self.destination[doubling]

        def spread(step: Array, values: Array) -> Array:
            larger = jnp.maximum(values, take_rows(values, row(destination, step)))
            return jnp.where(row(self.has_member, row(members, step)), larger, values)

        return lax.fori_loop(0, len(members), spread, values, unroll=self.fixed)


def make_sheet(states: States, size: int, *, fixed: bool) -> Sheet:
    """The moves of units whose members have ``size`` residues."""
    num_members = len(states.sites)
    member, shift = np.divmod(np.arange(num_members * (size - 1))[:, None], size - 1)
    rows, place = np.arange(size**num_members), size**member
    residue = rows // place % size
    destination = rows + ((residue + shift + 1) % size - residue) * place
    return Sheet(destination.astype(np.int32), states.sites >= 0, fixed)


def soften(sheet: Sheet, rates: UnitRates, time: Array) -> UnitRates:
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


def embolden(sites: Sites, states: States, rates: UnitRates, sheet: Sheet) -> UnitRates:
    """Propose more often the hidden jumps that would speed a mutation outside the unit.

    Their weight is about that speed-up, and at their natural rate a run could miss them all.
    """
    astray = (states.residues != residues_at(sites.end, states.sites)) & (states.sites >= 0)
    astray = sum_rows(astray.astype(jnp.int32))
    hidden = sheet.after_moves(astray) >= astray[None]
    gain = jnp.maximum(*(sheet.after_moves(favour) - favour[None] for favour in rates.favour))
    boost = jnp.exp(jnp.clip(gain - _ORDINARY_GAIN, 0, 12) * _BOOST)
    return rates._replace(moves=rates.moves * jnp.where(hidden, boost, 1.0)[None])


def glide(values: Array | list[Array], remaining: Array) -> Array:
    """A neighbour that must change has done so with about the probability t / T."""
    return remaining * values[0] + (1 - remaining) * values[1]


def glide_rates(square_roots: list[Array], remaining: Array) -> Array:
    """Between the geometric mean, best on average, and the arithmetic, safest in the tails."""
    return glide(square_roots, 0.02 + 0.96 * remaining) ** 2


def propagate(sheet: Sheet, moves: Array, cost: Array, reach: Array) -> tuple[Array, Array]:
    """Multiply by exp(moves - cost), up to a factor for each kind, with positive terms only.

    Return also the log of what a state that never moves is multiplied by, that factor included.
    """
    stay = sheet.kind_max(cost) - cost
    norm = jnp.max(stay + sum_rows(moves))
    num_steps = jnp.clip(jnp.ceil(norm / _LONGEST_STEP), 1, _MOST_STEPS)
    needed = jnp.minimum(jnp.ceil(2.5 * norm / num_steps).astype(jnp.int32) + 5, _MOST_TERMS)
    num_terms = jnp.int32(_MOST_TERMS) if sheet.fixed else needed

    def step(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        reach, log_kept = carry

        def add_term(index: Array, total: Array) -> Array:
            flow = stay * total + sum_rows(moves * sheet.after_moves(total))
            return reach + flow / (num_steps * (num_terms - index).astype(reach.dtype))

        total = repeat(num_terms, _MOST_TERMS, add_term, reach, fixed=sheet.fixed)
        largest = jnp.maximum(sheet.kind_max(total), 1e-30)
        return total / largest, log_kept - jnp.log(largest)

    return lax.fori_loop(jnp.int32(0), num_steps.astype(jnp.int32), step, (reach, stay))


def take_rows(values: Array, rows: Data) -> Array:
    return values.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)
