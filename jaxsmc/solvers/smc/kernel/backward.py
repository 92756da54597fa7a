"""A unit's Markov chain: its transitions, its rates in the proposal, and its backward equation.

The backward (Kolmogorov) equation gives each state's partial likelihood, the probability of the
data that are still to come. ``pairs.tables`` and ``trees.pruning`` solve it with ``propagate``, to
condition the proposal on the data. A transition changes one member of the unit to another residue.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsmc.backend.loops import Loops, over_rows, repeat
from jaxsmc.data.sites import Sites
from jaxsmc.solvers.numerics import (
    Data,
    last_at_most,
    residues_at,
    row,
    running_sum,
    sum_rows,
    with_row,
)
from jaxsmc.solvers.smc.kernel.rates import UNKNOWN_SURROUNDINGS, UnitRates
from jaxsmc.solvers.smc.planning.units import USUAL_STATES, States

# These shape the proposal, so they change the variance but never the mean.
_MOST_PENALTY = 3.5  # nats over all of T, by which frozen surroundings may set a state back
_ORDINARY_GAIN = 0.5  # nats of neighbour log rate that a hidden jump may gain without a boost
_MOST_GAIN = 12  # nats beyond those; the limit keeps boosted jumps from flooding the paths
_BOOST_POWER = 0.5  # The boost lies halfway, in logs, between none and the whole speed-up.
_OTHER_END = 0.02  # the least share of either end's rates, so that one end's zero forbids nothing
# The Taylor series of one step of the equation, whose length is a rate times a time.
_LONGEST_STEP = 4.0
_MOST_TERMS = 15  # enough for the longest step
_LEAST_TERMS = 5
_TERMS_PER_LENGTH = 2.5
_LONGEST_SCALED_STEP = 32.0  # Large units take longer steps, which need fewer terms in all.
_MOST_SCALED_TERMS = 48  # beyond the least
_LENGTH_PER_TERM = 0.6  # A series of fixed length misses about 2% of a step this long.
_LEAST_COVERED = 0.5  # of the time; with a fifth, estimates fall short and seem precise
_MOST_STEPS = 4096  # bounds the work under absurd rates
_TINY = 1e-30  # keeps a divisor positive
_TINY_POWER = 0.9  # of the smallest float, which leaves a few decades below it
# The diagonal scaling.
_UNREACHED = -1e4  # stands for log 0, without giving NaN in a difference
_JUMPS_PER_MEMBER = 3  # A base reaches any other in so many, if at all.
_MOST_LOG_SCALING = 60.0  # Its exponential fits in float32.

_State = TypeVar("_State")


class StateTable(NamedTuple):
    """How transitions connect the rows of ``States``."""

    destination: Int[np.ndarray, "transition row"]
    has_member: Bool[Data, "member row column"]
    loops: Loops
    residues: Int[Data, "member row column"]

    @property
    def size(self) -> int:
        """Of the alphabet."""
        return len(self.destination) // len(self.residues) + 1

    @property
    def is_tall(self) -> bool:
        """Large units leave few columns, and then reading whole rows no longer vectorises."""
        return self.destination.shape[1] > USUAL_STATES and not self.loops.fixed

    def after_transitions(
        self, values: Float[Array, "row column"]
    ) -> Float[Array, "transition row column"]:
        """The value after each transition. A missing member's is arbitrary, but its rate is 0."""
        return take_rows(values, self.destination)

    def after_transition(self, values: Float[Array, "row column"]) -> Callable[[Array], Array]:
        """The same as a function of one transition, for a loop over them."""
        if not self.is_tall:
            return lambda transition: take_rows(values, row(self.destination, transition))
        # A transition goes a fixed number of rows down, or up if the residue wraps round.
        size = self.size
        members, shifts = np.divmod(np.arange(len(self.destination), dtype=np.int32), size - 1)
        offsets = values.shape[1] * size**members
        padded = jnp.pad(values.ravel(), values.size)

        def after(transition: Array) -> Array:
            shift = row(shifts, transition) + 1
            down, up = (
                lax.dynamic_slice_in_dim(
                    padded, values.size + way * row(offsets, transition), values.size
                )
                for way in (shift, shift - size)
            )
            wraps = row(self.residues, row(members, transition)).ravel() + shift >= size
            return jnp.where(wraps, up, down).reshape(values.shape)

        return after

    def flow(
        self, transitions: Array, values: Float[Array, "row column"]
    ) -> Float[Array, "row column"]:
        """The sum over transitions of their rate times the value after them."""
        if self.loops.fixed:  # XLA repeats no reduction, so a series written out stays small.
            return jnp.sum(transitions * self.after_transitions(values), axis=0)
        if not self.is_tall:
            return sum_rows(transitions * self.after_transitions(values))
        after = self.after_transition(values)
        return self.fold(
            lambda transition, sum_: sum_ + row(transitions, transition) * after(transition),
            0 * values,
        )

    def fold(self, body: Callable[[Array, _State], _State], state: _State) -> _State:
        """Run ``body`` for every transition."""
        count = len(self.destination)
        return repeat(count, count, body, state, fixed=True)

    def of_each(self, term: Callable[[Array], Array]) -> Float[Array, "transition row column"]:
        """A function of a transition, for all of them in one kernel."""
        return jax.vmap(term)(jnp.arange(len(self.destination), dtype=jnp.int32))

    def write_running_sum(
        self, table: Array, first: Array, term: Callable[[Array], Array], *, adding: bool = False
    ) -> tuple[Float[Array, "row column"], Array]:
        """Write a running sum over the transitions from row ``first`` on, or add it to those rows.

        Return its last entry, and the table.
        """
        if self.loops.fixed:
            sums = running_sum(self.of_each(term))
            rows = sums + lax.dynamic_slice_in_dim(table, first, len(sums)) if adding else sums
            return sums[-1], lax.dynamic_update_slice_in_dim(table, rows, first, 0)

        def add_term(transition: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            total, table = carry[0] + term(transition), carry[1]
            place = first + transition
            return total, with_row(table, place, total + row(table, place) if adding else total)

        return self.fold(add_term, (jnp.zeros_like(table[0]), table))

    def unit_max(self, values: Float[Array, "row column"]) -> Float[Array, "row column"]:
        """For each state, the largest value among the states of its unit."""
        if self.loops.fixed:
            # A unit's first state is the one whose members all have the residue 0.
            rows = sum(self.size**member * own for member, own in enumerate(self.residues))
            states = jnp.arange(values.size, dtype=jnp.int32).reshape(values.shape)
            first = states - values.shape[1] * rows
            return jax.ops.segment_max(values.ravel(), first.ravel(), values.size)[first]
        # Shifts by 1, 2, 4 and so on carry the largest value round each member's residues.
        transitions = np.arange(len(self.destination), dtype=np.int32)
        members, shifts = np.divmod(transitions, len(transitions) // len(self.has_member))
        doubling = np.bitwise_count(shifts + 1) == 1  # Entry 0 shifts by 1.
        members, transitions = members[doubling], transitions[doubling]

        def spread(step: Array, values: Array) -> Array:
            larger = jnp.maximum(values, self.after_transition(values)(row(transitions, step)))
            return jnp.where(row(self.has_member, row(members, step)), larger, values)

        # Unrolled, the steps fuse into one expression that doubles with each, and never compiles.
        return lax.fori_loop(0, len(members), spread, values)


def make_state_table(states: States, size: int, loops: Loops) -> StateTable:
    """The transitions of units whose members have ``size`` residues."""
    num_members = len(states.sites)
    member, shift = np.divmod(np.arange(num_members * (size - 1))[:, None], size - 1)
    rows = np.arange(size**num_members)
    place = size**member
    residue = rows // place % size
    destination = rows + ((residue + shift + 1) % size - residue) * place
    return StateTable(
        destination.astype(np.int32),
        has_member=states.sites >= 0,
        loops=loops,
        residues=states.residues,
    )


def limit_penalties(state_table: StateTable, rates: UnitRates, time: Array) -> UnitRates:
    """Limit how far frozen surroundings may rule a state out. Return the rates in x's and y's.

    A state that makes a CpG with an outside site pays that site's high leaving rate for all of T,
    although the site could jump away. Such paths would be proposed so rarely that their weight went
    missing, with no sign in the error. Beyond a limit, the rates therefore blend into those of
    unknown surroundings.
    """
    frozen = UnitRates(*(field[:UNKNOWN_SURROUNDINGS] for field in rates))
    unknown = slice(UNKNOWN_SURROUNDINGS, UNKNOWN_SURROUNDINGS + 1)
    induced = frozen.leave - rates.leave[unknown]
    excess = induced + over_rows(state_table.unit_max, -induced, fixed=state_table.loops.fixed)
    # A comparison with NaN is false, so a model that cannot take -1 keeps its frozen rates.
    unknown_share = jnp.where(
        time * excess > _MOST_PENALTY, 1 - _MOST_PENALTY / (time * excess), 0.0
    )
    difference = rates.transitions[unknown] - frozen.transitions
    blended = frozen.transitions + unknown_share[:, None] * difference
    return UnitRates(
        jnp.where(unknown_share[:, None] > 0, blended, frozen.transitions),
        frozen.leave - jnp.where(unknown_share > 0, unknown_share * excess, 0.0),
        frozen.neighbour_log_rate,
    )


def boost_hidden_jumps(
    sites: Sites, states: States, rates: UnitRates, state_table: StateTable
) -> UnitRates:
    """Propose more often the hidden jumps that would speed a mutation outside the unit.

    Their weight is about that speed-up, and at their natural rate a run could miss them all.
    """
    mismatches = (states.residues != residues_at(sites.end, states.sites)) & (states.sites >= 0)
    mismatches = sum_rows(mismatches.astype(jnp.int32))
    hidden = state_table.after_transitions(mismatches) >= mismatches[None]
    gains = (state_table.after_transitions(one) - one[None] for one in rates.neighbour_log_rate)
    gain = functools.reduce(jnp.maximum, gains)
    boost = jnp.exp(jnp.clip(gain - _ORDINARY_GAIN, 0, _MOST_GAIN) * _BOOST_POWER)
    return rates._replace(transitions=rates.transitions * jnp.where(hidden, boost, 1.0)[None])


def interpolate_context(values: Array | list[Array], remaining: Array) -> Array:
    """From the values in x's surroundings at time 0 to those in y's at T.

    A neighbour that must change has done so by the time t with a probability of about t / T.
    """
    return remaining * values[0] + (1 - remaining) * values[1]


def interpolate_rates(square_roots: list[Array], remaining: Array) -> Array:
    """The same for rates, which are given and interpolated as square roots.

    That lies between the geometric mean, best on average, and the arithmetic, safest in the tails.
    """
    return interpolate_context(square_roots, _OTHER_END + (1 - 2 * _OTHER_END) * remaining) ** 2


def diagonal_scaling(
    state_table: StateTable, events: Array, final: Data
) -> Float[Array, "transition row column"]:
    """A factor for each transition that keeps a large unit's partial likelihoods within float32.

    Seven slow jumps have a probability that underflows. Each state is therefore scaled by the
    probability of its likeliest way to a final state. The hazards are ratios, and stay the same.
    """
    log_events = jnp.log(jnp.minimum(events, 1.0))

    def relax(_: Array, best: Array) -> Array:
        after = state_table.after_transition(best)

        def by_way_of(transition: Array) -> Array:
            return row(log_events, transition) + after(transition)

        if state_table.loops.fixed:
            return jnp.maximum(best, state_table.of_each(by_way_of).max(0))
        return state_table.fold(lambda way, top: jnp.maximum(top, by_way_of(way)), best)

    best = jnp.where(final, 0.0, _UNREACHED).astype(events.dtype)
    best = lax.fori_loop(0, _JUMPS_PER_MEMBER * len(state_table.has_member), relax, best)
    return jnp.exp(jnp.minimum(state_table.after_transitions(best) - best[None], _MOST_LOG_SCALING))


def propagate(
    state_table: StateTable,
    transitions: Array,
    cost: Array,
    partials: Array,
    *,
    scaling: Array | None = None,
) -> tuple[Array, Array]:
    """Take partial likelihoods back in time: multiply them by exp(transitions - diag(cost)).

    The series is that of uniformization, whose terms are all positive. The result is right up to a
    factor for each unit. Return also the log of what a state that never jumps is multiplied by,
    that factor included.

    Fixed loops take the planned substeps. Where the rates have outgrown those, they cover only a
    part of the time, which makes a worse proposal; see ``is_outgrown``.
    """
    stay = state_table.unit_max(cost) - cost
    lengths = stay + sum_rows(transitions)
    if scaling is None:
        longest = _LONGEST_STEP
        least_terms = _LEAST_TERMS
        most_terms = _MOST_TERMS
    else:
        transitions = transitions * scaling
        longest = _LONGEST_SCALED_STEP
        # y may be a jump of each member away, and a term of the series adds one jump.
        least_terms = _LEAST_TERMS + len(state_table.has_member)
        most_terms = _MOST_SCALED_TERMS + least_terms
    loops = state_table.loops
    num_steps: Array | int
    num_terms: Array | int
    if loops.fixed:
        num_steps, num_terms = loops.substeps, most_terms
        parts = jnp.maximum(num_steps, lengths.max(0)[None] / (_LENGTH_PER_TERM * most_terms))
        log_kept = stay * (num_steps / parts)
    else:
        parts = jnp.clip(jnp.ceil(lengths.max() / longest), 1, _MOST_STEPS)
        needed = jnp.ceil(_TERMS_PER_LENGTH * lengths.max() / parts).astype(jnp.int32) + least_terms
        num_steps, num_terms = parts.astype(jnp.int32), jnp.minimum(needed, most_terms)
        log_kept = stay

    def step(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        partials, log_kept = carry

        def add_term(index: Array, total: Array) -> Array:
            flow = stay * total + state_table.flow(transitions, total)
            return partials + flow / (parts * (num_terms - index).astype(partials.dtype))

        # Written out, a term is one launch.
        unroll = _MOST_TERMS if loops.fixed else None
        total = lax.fori_loop(0, num_terms, add_term, partials, unroll=unroll)
        largest = jnp.maximum(state_table.unit_max(total), _TINY)
        return total / largest, log_kept - jnp.log(largest)

    return lax.fori_loop(0, num_steps, step, (partials, log_kept))


def series_length(
    state_table: StateTable,
    transitions: Float[Array, "surroundings transition row column"],
    cost: Float[Array, "surroundings row column"],
) -> Float[Array, ""]:
    """The length of what ``propagate`` has to cover, in any of the surroundings or between them."""
    return jnp.max(jax.vmap(state_table.unit_max)(cost) - cost + transitions.sum(1))


def count_substeps(length: float, *, scaled: bool = False) -> int:
    """For fixed loops. It is a power of 2, so that few programs are compiled."""
    needed = np.nan_to_num(length / (_LONGEST_SCALED_STEP if scaled else _LONGEST_STEP))
    return 2 ** math.ceil(math.log2(np.clip(needed, 1, _MOST_STEPS)))


def is_outgrown(length: Array, loops: Loops, *, scaled: bool = False) -> Bool[Array, ""]:
    """Whether fixed loops cover so little of a series that the proposal could miss likely paths."""
    terms = _MOST_SCALED_TERMS if scaled else _MOST_TERMS
    return _LEAST_COVERED * length > _LENGTH_PER_TERM * terms * loops.substeps


def take_rows(values: Array, rows: Data) -> Array:
    return values.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def choose_transition(
    summed: Callable[[Any, Array], Array],
    num_transitions: int,
    *,
    totals: tuple[Array, Array],
    share: Array,
    uniform: Array,
    fixed: bool,
) -> tuple[Array, Array]:
    """Draw a transition, at a ``share`` of the way between grid points. Return also its weight.

    ``summed(0 or 1, transition)`` is a point's weight of the transitions up to that one. The
    weights in between are a mixture of the two points', so one uniform chooses a point and then a
    transition.
    """
    first, second = totals
    mass = uniform * (first + share * (second - first)) - share * second
    mass /= jnp.where(mass < 0, share, 1 - share)
    point = (mass < 0).astype(jnp.int32)
    mass = jnp.minimum(
        jnp.abs(mass), jnp.where(point, second, first) * just_below_one(uniform.dtype)
    )
    transition = last_at_most(
        lambda transition: summed(point, transition - 1),
        num_transitions,
        mass,
        unrolled_for=num_transitions if fixed else None,
    )

    def weight(point: int) -> Array:
        before = jnp.where(transition > 0, summed(point, jnp.maximum(transition - 1, 0)), 0.0)
        return summed(point, transition) - before

    return transition, (1 - share) * weight(0) + share * weight(1)


def apply_transition(
    states: States, state: Array, transition: Array, num_transitions: int
) -> tuple[Array, Array, Array]:
    """The member that jumps, the XOR of its residues, and what is added to the state's number."""
    num_members, _, num_columns = states.sites.shape
    size = num_transitions // num_members + 1
    member = lax.div(transition, jnp.int32(size - 1))
    place, digits = jnp.zeros_like(state), state
    for index in range(num_members):  # Division by a constant is much the quickest.
        own_place = jnp.int32(num_columns * size**index)
        place = jnp.where(member == index, own_place, place)
        digits = jnp.where(member == index, lax.div(state, own_place), digits)
    residue = lax.rem(digits, jnp.int32(size))
    new = residue + 1 + transition - member * (size - 1)
    new = jnp.where(new >= size, new - size, new)
    return member, residue ^ new, (new - residue) * place


def exponential_from(uniform: Array) -> Array:
    """A standard exponential variate, which is never 0."""
    return -jnp.log(1 - uniform - jnp.finfo(uniform.dtype).eps / 2)


def just_below_one(dtype: Any) -> Any:
    """A factor that makes any positive number smaller, in spite of rounding."""
    return 1 - 2 * jnp.finfo(dtype).eps


def safely_tiny(dtype: Any) -> Any:
    """A positive number far enough above the smallest that it is not flushed to zero in use."""
    return jnp.finfo(dtype).tiny ** _TINY_POWER
