"""The rates among the states of windows.

Arrays have an axis of four digits for each member of the window, or of one where they do not depend
on that member, and the windows side by side on the last axis. Outside the window, every rate is the
mean of those in x's surroundings and in y's, so nothing depends on T.

A member's digits are four adjacent entries on an axis of the table, so its rates are one slice.
For a masked member the slice is moved up by one: it starts at the unknown base, and stays there.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsmc.solvers.kmer_table import BASES, LEAVE, UNKNOWN, Table
from jaxsmc.solvers.windows.pairs.layout import unpack


class Generator(NamedTuple):
    moves: list[Float[Array, "new *state lane"]]  # for each member
    stay: Float[Array, "*state lane"]  # ``fastest`` less the state's leaving rate
    fastest: Float[Array, "lane"]  # leaving rate, of the members and of the sites that they affect


class Ends(NamedTuple):
    start: Int[Array, "lane"]  # where x's state stands in a flattened vector
    final: Bool[Array, "*state lane"]  # the states that y allows
    mutations: Int[Array, "lane"]


class Cut(NamedTuple):
    """A site's slices of the table, one for each lane and surroundings."""

    corners: Int[Array, "surroundings lane axis"]
    sizes: tuple[int, ...]
    shape: tuple[int, ...]  # of a slice among the states, without the lanes
    is_member: bool

    @property
    def axes(self) -> tuple[tuple[int, ...], ...]:
        """As gather and scatter want them: of the result, dropped from the table, and indexed."""
        dropped = tuple(axis for axis, size in enumerate(self.sizes) if size == 1)
        kept = tuple(range(2, 2 + len(self.sizes) - len(dropped)))
        return kept, dropped, tuple(range(len(self.sizes)))


def find_cuts(symbols: Int[Array, "span lane"], radius: int) -> list[Cut]:
    """For windows given with twice the radius on each side, a cut for every site they affect."""
    site, width = unpack(symbols), len(symbols) - 4 * radius
    places = np.arange(len(symbols)) - 2 * radius
    inside = (places >= 0) & (places < width)
    shifted = (site.start == UNKNOWN).astype(jnp.int32)
    codes = jnp.stack([jnp.where(inside[:, None], shifted, row) for row in (site.start, site.end)])
    count = width + 2 * radius
    shared = [site.number[radius:][:count], np.where(inside, 0, LEAVE)[radius:][:count, None]]
    corners = jnp.stack(
        [jnp.broadcast_to(row, codes[:, :count].shape).astype(jnp.int32) for row in shared]
        + [
            lax.slice_in_dim(codes, first, first + count, axis=1) for first in range(2 * radius + 1)
        ],
        axis=-1,
    )
    cuts = []
    for index in range(count):
        kmer, is_member = inside[index : index + 2 * radius + 1], bool(inside[index + radius])
        near = np.abs(np.arange(width) - places[index + radius]) <= radius
        cuts.append(
            Cut(
                lax.index_in_dim(corners[:1] if kmer.all() else corners, index, 1, False),
                (1, *np.where([is_member, *kmer], BASES, 1).tolist()),
                (BASES,) * is_member + tuple(np.where(near, BASES, 1).tolist()),
                is_member,
            )
        )
    return cuts


def generator(table: Table, cuts: Sequence[Cut]) -> Generator:
    """Look up the rates of windows."""
    # Slices arrive with the lanes first, and on a CPU are far quicker to add up in that order.
    moves, leaving = [], []
    for cut in cuts:
        axes = lax.GatherDimensionNumbers(*cut.axes)
        slices = lax.gather(table, cut.corners, axes, cut.sizes, mode="promise_in_bounds")
        slices = lax.reshape(slices, (*slices.shape[:2], *cut.shape))
        rates = total(_rows(slices, 0)) * (1 / len(slices))
        leaving += _rows(rates, 1) if cut.is_member else [rates]
        if cut.is_member:
            moves.append(_lanes_last(rates))
    leave = total(leaving)
    fastest = lax.stop_gradient(leave).reshape(len(leave), -1).max(1)
    stay = lax.expand_dims(fastest, range(1, leave.ndim)) - leave
    return Generator(moves, _lanes_last(stay), fastest)


def add_to_table(
    table: Table,
    cuts: Sequence[Cut],
    moves: Sequence[Array],
    stay: Array,
    sites: Int[Array, "lane"],
) -> Table:
    """The transpose of ``generator``. A lane's derivatives go to the table's ``sites`` and on."""
    members, every_axis = iter(moves), range(stay.ndim - 1)
    for cut in cuts:
        whole = next(members) - stay[None] if cut.is_member else -stay
        far = [axis + cut.is_member for axis in every_axis if cut.shape[axis + cut.is_member] == 1]
        slices = jnp.moveaxis(whole.sum(far), -1, 0) * (1 / len(cut.corners))
        table = lax.scatter_add(
            table,
            cut.corners.at[..., 0].add(sites[None]),
            lax.broadcast(slices, cut.corners.shape[:1]),
            lax.ScatterDimensionNumbers(*cut.axes),
            mode="promise_in_bounds",
        )
    return table


def find_ends(symbols: Int[Array, "span lane"], radius: int) -> Ends:
    site = unpack(symbols[2 * radius : len(symbols) - 2 * radius])
    width, lanes = site.start.shape
    members = np.arange(width, dtype=np.int32)[:, None]
    state = total(_rows(jnp.minimum(site.start, BASES - 1) * BASES ** members[::-1], 0))
    # With a bit for each base of each member, a state is final if all its bits are allowed.
    allowed = total(_rows(site.allowed << (BASES * members), 0))
    digits = np.indices((BASES,) * width, np.int32)
    needed = np.bitwise_or.reduce(
        [1 << (BASES * member + row) for member, row in enumerate(digits)]
    )
    final = lax.bitwise_and(lax.expand_dims(allowed, range(width)), needed[..., None])
    return Ends(
        start=state * lanes + jnp.arange(lanes, dtype=jnp.int32),
        final=final == needed[..., None],
        mutations=total(_rows((site.start != site.end).astype(jnp.int32), 0)),
    )


def flow(moves: Sequence[Array], stay: Array, values: Array) -> Float[Array, "*state lane"]:
    """The product of the rates, with ``stay`` on their diagonal, and a vector over the states."""
    result = lax.mul(stay, values)
    for member, rates in enumerate(moves):
        products = map(lax.mul, _rows(rates, 0), digits_of(values, member))
        result = lax.add(result, total(list(products)))
    return result


def transposed(moves: Sequence[Array]) -> list[Array]:
    """Rates into each state, in place of those out of it."""
    return [jnp.swapaxes(rates, 0, member + 1) for member, rates in enumerate(moves)]


def digits_of(values: Array, axis: int) -> list[Array]:
    return [lax.slice_in_dim(values, digit, digit + 1, axis=axis) for digit in range(BASES)]


def total(terms: Sequence[Array]) -> Array:
    """Summed in halves, so that the additions need not wait for each other."""
    half = len(terms) // 2
    return lax.add(total(terms[:half]), total(terms[half:])) if half else terms[0]


def _rows(values: Array, axis: int) -> list[Array]:
    return [lax.index_in_dim(values, index, axis, False) for index in range(values.shape[axis])]


def _lanes_last(values: Array) -> Array:
    return lax.transpose(values, (*range(1, values.ndim), 0))
