"""Builds the generator, or rate matrix, on the 4 ** width states of windows.

The sites of a window are its members. An array over the states has an axis for each member, of
length four, or one if it does not depend on that member. Windows are solved side by side in lanes,
which are the last axis. The sites outside a window are frozen: every rate is the mean of its values
in their bases at the start of the branch and at the end, so that no rate depends on T.

A member's four bases are adjacent entries on an axis of the table, so a site's rates in all the
states are one slice of it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsmc.solvers.kmer_table import BASES, LEAVE, UNKNOWN, Table
from jaxsmc.solvers.windows.symbols import unpack

# By width; wider windows go one at a time. Large powers of two would collide in the cache.
_LANES_ON_A_CPU = {1: 136, 2: 72, 3: 40, 4: 8, 5: 8}


class Generator(NamedTuple):
    """With ``fastest`` added to the diagonal, so that no entry is negative."""

    moves: list[Float[Array, "new *state lane"]]  # each member's rates of change
    stay: Float[Array, "*state lane"]  # the diagonal: ``fastest`` less the state's leaving rate
    fastest: Float[Array, "lane"]  # leaving rate, of the members and of the sites that they affect


class GeneratorGradient(NamedTuple):
    """The derivatives of log p in the entries of a generator."""

    moves: list[Float[Array, "new *state lane"]]  # times their rates, the expected jumps
    stay: Float[Array, "*state lane"]  # the expected time in each state


class TableSlice(NamedTuple):
    """Where the table has one site's rates, with the frozen sites as at each end of the branch."""

    corners: Int[Array, "end lane axis"]  # one end serves if the context lies within the window
    sizes: tuple[int, ...]
    shape: tuple[int, ...]  # of a slice among the states, without the lanes
    is_member: bool

    @property
    def axes(self) -> tuple[tuple[int, ...], ...]:
        """As gather and scatter want them: of the result, dropped from the table, and indexed."""
        dropped = tuple(axis for axis, size in enumerate(self.sizes) if size == 1)
        kept = tuple(range(2, 2 + len(self.sizes) - len(dropped)))
        return kept, dropped, tuple(range(len(self.sizes)))

    def read(self, table: Table) -> Float[Array, "end lane *shape"]:
        axes = lax.GatherDimensionNumbers(*self.axes)
        entries = lax.gather(table, self.corners, axes, self.sizes, mode="promise_in_bounds")
        return lax.reshape(entries, (*entries.shape[:2], *self.shape))


def count_lanes(width: int) -> int:
    """How many windows go side by side on a CPU."""
    return _LANES_ON_A_CPU.get(width, 1)


def find_slices(symbols: Int[Array, "span lane"], radius: int) -> list[TableSlice]:
    """A slice for each member, and for each site within the radius of one, from left to right."""
    symbol = unpack(symbols)
    width = len(symbols) - 4 * radius
    offsets = np.arange(len(symbols)) - 2 * radius
    inside = (offsets >= 0) & (offsets < width)
    # Moved up by one, a masked member's slice ends at the unknown base, where the member stays.
    shift = (symbol.start == UNKNOWN).astype(jnp.int32)
    bases = jnp.stack([jnp.where(inside[:, None], shift, at) for at in (symbol.start, symbol.end)])

    count = width + 2 * radius
    sites = symbol.site[radius:][:count]
    columns = np.where(inside, 0, LEAVE)[radius:][:count, None]
    shape = (2, count, symbols.shape[1])
    by_axis = [jnp.broadcast_to(index, shape).astype(jnp.int32) for index in (sites, columns)]
    for first in range(2 * radius + 1):
        by_axis.append(lax.slice_in_dim(bases, first, first + count, axis=1))
    corners = jnp.stack(by_axis, axis=-1)

    slices = []
    for index in range(count):
        kmer = inside[index : index + 2 * radius + 1]
        is_member = bool(inside[index + radius])
        near = np.abs(np.arange(width) - offsets[index + radius]) <= radius
        states = tuple(np.where(near, BASES, 1).tolist())
        slices.append(
            TableSlice(
                corners=lax.index_in_dim(corners[:1] if kmer.all() else corners, index, 1, False),
                sizes=(1, *np.where([is_member, *kmer], BASES, 1).tolist()),
                shape=(BASES, *states) if is_member else states,
                is_member=is_member,
            )
        )
    return slices


def build_generator(table: Table, slices: Sequence[TableSlice]) -> Generator:
    # Slices arrive with the lanes first, and on a CPU are far quicker to add up in that order.
    moves, leaving = [], []
    for one in slices:
        at_ends = one.read(table)
        rates = pairwise_sum(_unstack(at_ends, 0)) * (1 / len(at_ends))
        if one.is_member:
            leaving += _unstack(rates, 1)
            moves.append(_lanes_last(rates))
        else:
            leaving.append(rates)
    leave = pairwise_sum(leaving)
    fastest = lax.stop_gradient(leave).reshape(len(leave), -1).max(1)
    stay = lax.expand_dims(fastest, range(1, leave.ndim)) - leave
    return Generator(moves, _lanes_last(stay), fastest)


def add_to_table(
    table: Table,
    slices: Sequence[TableSlice],
    gradient: GeneratorGradient,
    first_sites: Int[Array, "lane"],
) -> Table:
    """Add a generator's gradient to a table's, by the transpose of ``build_generator``.

    Several tables may be stacked on the axis of sites. A lane's own begins at ``first_sites``.
    """
    in_moves, in_stay = iter(gradient.moves), gradient.stay
    for one in slices:
        whole = next(in_moves) - in_stay[None] if one.is_member else -in_stay
        out_of_context = [axis for axis, size in enumerate(one.shape) if size == 1]
        at_each_end = jnp.moveaxis(whole.sum(out_of_context), -1, 0) * (1 / len(one.corners))
        table = lax.scatter_add(
            table,
            one.corners.at[..., 0].add(first_sites[None]),
            lax.broadcast(at_each_end, one.corners.shape[:1]),
            lax.ScatterDimensionNumbers(*one.axes),
            mode="promise_in_bounds",
        )
    return table


class EndStates(NamedTuple):
    """Where the windows of a pair start and end."""

    start: Int[Array, "lane"]  # the index of x's state in a flattened vector of all lanes
    final: Bool[Array, "*state lane"]  # the states that y allows
    mutations: Int[Array, "lane"]


def find_end_states(symbols: Int[Array, "span lane"], radius: int) -> EndStates:
    members = unpack(symbols[2 * radius : len(symbols) - 2 * radius])
    width, lanes = members.start.shape
    numbers = np.arange(width, dtype=np.int32)[:, None]
    state = pairwise_sum(
        _unstack(jnp.minimum(members.start, BASES - 1) * BASES ** numbers[::-1], 0)
    )
    # With a bit for each base of each member, a state is final if all its bits are allowed.
    allowed = pairwise_sum(_unstack(members.allowed << (BASES * numbers), 0))
    bases = np.indices((BASES,) * width, np.int32)
    bits = np.bitwise_or.reduce([1 << (BASES * member + own) for member, own in enumerate(bases)])
    allowed_bits = lax.bitwise_and(lax.expand_dims(allowed, range(width)), bits[..., None])
    return EndStates(
        start=state * lanes + jnp.arange(lanes, dtype=jnp.int32),
        final=allowed_bits == bits[..., None],
        mutations=pairwise_sum(_unstack((members.start != members.end).astype(jnp.int32), 0)),
    )


def multiply(moves: Sequence[Array], stay: Array, vector: Array) -> Float[Array, "*state lane"]:
    """The product of a generator and a vector over the states."""
    result = lax.mul(stay, vector)
    for member, rates in enumerate(moves):
        by_new_base = _unstack(rates, 0)
        targets = [lax.slice_in_dim(vector, base, base + 1, axis=member) for base in range(BASES)]
        result = lax.add(result, pairwise_sum(list(map(lax.mul, by_new_base, targets))))
    return result


def transposed(moves: Sequence[Array]) -> list[Array]:
    """The rates into each state, in place of those out of it."""
    return [jnp.swapaxes(rates, 0, member + 1) for member, rates in enumerate(moves)]


def per_lane(values: Float[Array, "lane"], like: Array) -> Array:
    """Each lane's value, shaped to broadcast over its states."""
    return lax.expand_dims(values, range(like.ndim - 1))


def pairwise_sum(arrays: Sequence[Array]) -> Array:
    """Summed in halves, so that the additions need not wait for each other."""
    half = len(arrays) // 2
    if not half:
        return arrays[0]
    return lax.add(pairwise_sum(arrays[:half]), pairwise_sum(arrays[half:]))


def _unstack(values: Array, axis: int) -> list[Array]:
    return [lax.index_in_dim(values, index, axis, False) for index in range(values.shape[axis])]


def _lanes_last(values: Array) -> Array:
    return lax.transpose(values, (*range(1, values.ndim), 0))
