"""Computes the likelihood of pieces by Felsenstein's pruning, and its derivatives by a pass down.

Each lane has its own window on its own branch, along which a series carries the partial
likelihoods. The program sees only rows of such steps, so it serves every tree. Siblings are joined
one at a time, and the pass down is the exact reverse of the pass up: nothing is divided by a
message, which may be zero.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsmc.backend.loops import repeat
from jaxsmc.solvers.kmer_table import BASES, radius_of
from jaxsmc.solvers.numerics import Data, lookup, row, with_row
from jaxsmc.solvers.windows.generator import (
    Generator,
    GeneratorGradient,
    TableSlice,
    add_to_table,
    build_generator,
    find_slices,
    multiply,
    pairwise_sum,
    per_lane,
    transposed,
)
from jaxsmc.solvers.windows.series import SeriesLoop, differentiate
from jaxsmc.solvers.windows.symbols import ANY_BASE, Symbol, unpack
from jaxsmc.solvers.windows.trees.layout import HAS_CHILD, IS_ROOT, PINNED_ABOVE, PINNED_BELOW

# The pass down is scaled up by this, so that it overflows if a state that underflowed mattered.
_DOWNWARD_SCALE = 2.0**27


class PruningTables(NamedTuple):
    rates: Float[Data, "site column *kmer"]
    neighbour_factors: Float[Data, "site column *kmer"]
    root_transitions: Float[Data, "base next"]  # within the window
    border_transitions: Float[Data, "base+1 next+1"]  # between it and the guess on either side
    thresholds: Float[Data, "order"]  # the events from which a series needs each further order


class PruningSteps(NamedTuple):
    """Pieces in pre-order down each lane, so that a node's first child is in the next row."""

    symbols: Int[Data, "*row span lane"]  # the guesses at the branch's two ends
    flags: Int[Data, "*row lane"]
    to_next_sibling: Int[Data, "*row lane"]  # in rows, or 0 if the piece has none
    to_previous_sibling: Int[Data, "*row lane"]
    jumps: Int[Data, "*row lane"]  # that the series must allow for, however short the branch

    def has(self, flag: int, like: Array) -> Bool[Array, "*state lane"]:
        return per_lane((self.flags & flag) != 0, like)


class _WindowBranch(NamedTuple):
    """One row of steps, with its rates looked up."""

    slices: list[TableSlice]
    generator: Generator
    above: Float[Array, "*state lane"]  # the factor of each state at the upper end
    below: Float[Array, "*state lane"]
    length: Float[Array, "lane"]
    last_order: Int[Array, ""]  # of the series
    converges: Bool[Array, "lane"]


class Pruned(NamedTuple):
    """A piece's log likelihood is the sum of its values, unless one of its slopes is not finite."""

    values: Float[Array, "row lane"]
    slopes: Float[Array, "row lane"]  # in the branch's length
    marginals: Float[Array, "row member base lane"] | None  # at the branch's lower end
    gradient: Float[Array, "site column *kmer"] | None  # of the weighted sum, in the rates


class _RowVectors(NamedTuple):
    """A vector for each row, of which the latest is written only in the next iteration.

    XLA would copy them all if one iteration read a vector and then wrote another.
    """

    vectors: Float[Array, "row *state lane"]
    pending: Float[Array, "*state lane"]
    pending_row: Int[Array, ""]

    def written(self) -> Float[Array, "row *state lane"]:
        return with_row(self.vectors, self.pending_row, self.pending)


class _PassUp(NamedTuple):
    products: _RowVectors  # of the messages of a step and its later siblings, scaled to sum to 1
    messages: Float[Array, "row *state lane"]  # the partial likelihoods at a branch's upper end
    scales: Float[Array, "row lane"]
    values: Float[Array, "row lane"]


class _PassDown(NamedTuple):
    for_child: Float[Array, "*state lane"]
    for_sibling: _RowVectors  # These overwrite the messages, as each is used.
    pruned: Pruned
    vectors: Float[Array, "order *state lane"] | None  # a work array for the gradient


def prune(
    tables: PruningTables,
    steps: PruningSteps,
    lengths: Float[Array, "row lane"],
    count: Int[Array, ""],
    *,
    loop: SeriesLoop,
    weights: Float[Array, "row lane"] | None = None,
    ancestors: bool = False,
) -> Pruned:
    """Solve the first ``count`` rows. With ``weights``, also find the gradient in the rates."""
    rows, lanes = lengths.shape
    width = steps.symbols.shape[1] - 4 * radius_of(tables.rates)
    shape = (*(BASES,) * width, lanes)

    def read(index: Array, products: Array) -> tuple[PruningSteps, _WindowBranch, Array, Array]:
        """A step, its branch, and the products over its children and over its later siblings."""
        step = jax.tree.map(lambda field: row(field, index), steps)
        children = row(products, jnp.minimum(index + 1, rows - 1))
        children = jnp.where(step.has(HAS_CHILD, children), children, 1.0)
        has_later = per_lane(step.to_next_sibling > 0, children)
        later = jnp.where(has_later, _pick(products, index + step.to_next_sibling), 1.0)
        return step, _prepare_branch(tables, step, row(lengths, index), loop), children, later

    def upwards(done: Array, up: _PassUp) -> _PassUp:
        index = (count - 1 - done) % rows
        products = up.products.written()
        _, branch, children, later = read(index, products)
        message = _carry_up(branch, children * branch.below, loop)
        product = message * later * branch.above
        scale = _sum_states(product)
        value = jnp.where(branch.converges, jnp.log(scale), jnp.nan)
        return _PassUp(
            products=_RowVectors(products, product / per_lane(scale, product), index),
            messages=with_row(up.messages, index, message),
            scales=with_row(up.scales, index, scale),
            values=with_row(up.values, index, value - branch.generator.fastest * branch.length),
        )

    vectors = jnp.zeros((rows, *shape), lengths.dtype)
    numbers = jnp.zeros((rows, lanes), lengths.dtype)
    no_products = _RowVectors(vectors, vectors[0], jnp.int32(0))
    up = _PassUp(no_products, messages=vectors, scales=numbers, values=numbers)
    up = repeat(count, rows, upwards, up, fixed=loop.fixed)
    products = up.products.written()

    def downwards(index: Array, down: _PassDown) -> _PassDown:
        step, branch, children, later = read(index, products)
        below = children * branch.below
        stored = down.for_sibling.written()
        earlier = _pick(stored, index - step.to_previous_sibling)
        has_earlier = per_lane(jnp.greater(step.to_previous_sibling, 0), children)
        adjoint = jnp.where(has_earlier, earlier, down.for_child)
        adjoint = jnp.where(step.has(PINNED_ABOVE | IS_ROOT, children), _DOWNWARD_SCALE, adjoint)
        adjoint *= branch.above / per_lane(row(up.scales, index), children)
        above = adjoint * later
        mass, change = _carry_down(branch, above, loop)

        slope = _sum_states(change * below) / _DOWNWARD_SCALE - branch.generator.fastest
        pruned: Any = down.pruned._replace(slopes=with_row(down.pruned.slopes, index, slope))
        if ancestors:
            marginals = _marginals(mass * below) / _DOWNWARD_SCALE
            pruned = pruned._replace(marginals=with_row(pruned.marginals, index, marginals))
        work = down.vectors
        if weights is not None and work is not None:
            weight = per_lane(row(weights, index), above) / _DOWNWARD_SCALE
            own, work = _differentiate_branch(
                branch, above=above * weight, below=below, vectors=work, loop=loop
            )
            first_sites = jnp.zeros(lanes, jnp.int32)
            gradient = add_to_table(pruned.gradient, branch.slices, own, first_sites)
            pruned = pruned._replace(gradient=gradient)
        for_sibling = _RowVectors(stored, adjoint * row(stored, index), index)
        return _PassDown(mass * branch.below, for_sibling, pruned, work)

    pruned = Pruned(
        values=up.values,
        slopes=numbers,
        marginals=jnp.zeros((rows, width, BASES, lanes), lengths.dtype) if ancestors else None,
        gradient=None if weights is None else jnp.zeros_like(tables.rates),
    )
    down = _PassDown(
        for_child=vectors[0],
        for_sibling=_RowVectors(up.messages, up.messages[0], jnp.int32(0)),
        pruned=pruned,
        vectors=None if weights is None else jnp.zeros((loop.max_length, *shape), lengths.dtype),
    )
    return repeat(count, rows, downwards, down, fixed=loop.fixed).pruned


def _pick(vectors: Float[Array, "row *state lane"], rows: Int[Array, "lane"]) -> Array:
    """Each lane's vector from a row of its own."""
    if len(rows) == 1:
        return row(vectors, rows[0])
    size = vectors.size // len(vectors)
    entries = jnp.arange(size, dtype=jnp.int32).reshape(vectors.shape[1:])
    return lookup(vectors.reshape(len(vectors), size), per_lane(rows, entries), entries)


def _sum_states(vector: Float[Array, "*state lane"]) -> Float[Array, "lane"]:
    """Two axes are written out, which keeps XLA from handing the sum to a slow library."""
    for _ in range(min(2, vector.ndim - 1)):
        vector = pairwise_sum(list(vector))
    return vector.reshape(-1, vector.shape[-1]).sum(0)


def _marginals(law: Float[Array, "*state lane"]) -> Float[Array, "member base lane"]:
    found = []
    while law.ndim > 1:
        found.append(law.reshape(BASES, -1, law.shape[-1]).sum(1))
        law = law.sum(0)
    return jnp.stack(found)


def _prepare_branch(
    tables: PruningTables, step: PruningSteps, length: Float[Array, "lane"], loop: SeriesLoop
) -> _WindowBranch:
    radius = radius_of(tables.rates)
    symbols = jnp.asarray(step.symbols)
    slices = find_slices(symbols, radius)
    generator = build_generator(jnp.asarray(tables.rates), slices)

    symbol = unpack(symbols)
    members = Symbol(*(field[2 * radius : len(symbols) - 2 * radius] for field in symbol))
    pinned_above = (step.flags[None] & PINNED_ABOVE) != 0
    pinned_below = (step.flags[None] & PINNED_BELOW) != 0
    allowed_above = _allowed_states(jnp.where(pinned_above, 1 << members.start, ANY_BASE))
    allowed_below = _allowed_states(jnp.where(pinned_below, 1 << members.end, members.allowed))
    above, below = _neighbour_factors(tables, slices, symbol, radius)
    is_root = step.has(IS_ROOT, allowed_above)
    above *= jnp.where(is_root, _root_law(tables, symbol.start, radius), 1.0)

    events = lax.stop_gradient(generator.fastest * length)
    most = min(loop.max_length, len(tables.thresholds)) - 1
    converges = events < lookup(tables.thresholds, most - 1 - step.jumps)
    needed = jnp.sum(jnp.where(converges, events, 0).max() > tables.thresholds, dtype=jnp.int32)
    return _WindowBranch(
        slices=slices,
        generator=generator,
        above=jnp.where(allowed_above, above, 0.0),
        below=jnp.where(allowed_below, below, 0.0),
        length=length,
        last_order=jnp.minimum(needed + step.jumps.max(), most),
        converges=converges,
    )


def _carry_up(branch: _WindowBranch, vector: Array, loop: SeriesLoop) -> Array:
    """The partial likelihoods at the branch's upper end, times exp(fastest * length)."""

    def add_order(done: Array, sums: Array) -> Array:
        return _horner(branch, branch.generator.moves, vector, done, sums)

    return repeat(branch.last_order, loop.max_length, add_order, vector, fixed=loop.fixed)


def _carry_down(branch: _WindowBranch, vector: Array, loop: SeriesLoop) -> tuple[Array, Array]:
    """The mass at the lower end, in the same scale, and its product with the generator."""
    moves = transposed(branch.generator.moves)

    def add_order(done: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        previous, latest = carry
        sums = jnp.where(done <= branch.last_order, latest, previous)
        return sums, _horner(branch, moves, vector, done, sums, once_more=True)

    count = branch.last_order + 1
    return repeat(count, loop.max_length, add_order, (vector, vector), fixed=loop.fixed)


def _horner(
    branch: _WindowBranch,
    moves: list[Array],
    vector: Array,
    done: Array,
    sums: Array,
    *,
    once_more: bool = False,
) -> Array:
    """One step of Horner's rule. After the last, the sums stay, or are multiplied ``once_more``."""
    order = branch.last_order - done
    product = multiply(moves, branch.generator.stay, sums)
    factor = per_lane(branch.length / jnp.maximum(order, 1).astype(sums.dtype), sums)
    return jnp.where(order > 0, vector + product * factor, product if once_more else sums)


def _differentiate_branch(
    branch: _WindowBranch, *, above: Array, below: Array, vectors: Array, loop: SeriesLoop
) -> tuple[GeneratorGradient, Array]:
    """The gradient of ``above . _carry_up(below)``, and the work array ``vectors`` for reuse."""
    generator = branch.generator
    length = branch.last_order + 1

    def keep(order: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        vector, vectors = carry
        factor = per_lane(branch.length / (order + 1).astype(vector.dtype), vector)
        following = multiply(generator.moves, generator.stay, vector) * factor
        return following, with_row(vectors, order, vector)

    _, vectors = repeat(length, loop.max_length, keep, (below, vectors), fixed=loop.fixed)
    orders = lax.broadcasted_iota(jnp.int32, (loop.max_length, len(branch.length)), 0)
    gradient = differentiate(
        generator,
        above,
        unit=branch.length,
        vectors=vectors,
        in_coefficients=(orders < length).astype(vectors.dtype),
        length=length,
        loop=loop,
    )
    return gradient, vectors


def _along(values: Float[Array, "base lane"], member: int, width: int) -> Array:
    """Values by one member's base, shaped to broadcast over the states."""
    return lax.expand_dims(values, [axis for axis in range(width) if axis != member])


def _allowed_states(bits: Int[Array, "member lane"]) -> Bool[Array, "*state lane"]:
    bases = jnp.arange(BASES, dtype=jnp.int32)[:, None]
    by_member = (
        _along((own[None] >> bases) & 1 == 1, member, len(bits)) for member, own in enumerate(bits)
    )
    return functools.reduce(jnp.logical_and, by_member)


def _neighbour_factors(
    tables: PruningTables, slices: list[TableSlice], symbol: Symbol, radius: int
) -> tuple[Array, Array]:
    """The factors of the guessed mutations beside the window, at the upper and the lower end."""
    column_axis, middle_axis = 1, 2 + radius
    factors = []
    for position, one in enumerate(slices, radius):
        if not one.is_member:
            axis = jnp.arange(one.corners.shape[-1], dtype=jnp.int32)[None, None]
            old, new = symbol.start[position][None, :, None], symbol.end[position][None, :, None]
            corners = jnp.where(axis == middle_axis, old, one.corners)
            corners = jnp.where(axis == column_axis, new, corners)
            at_ends = one._replace(corners=corners).read(jnp.asarray(tables.neighbour_factors))
            factors.append(jnp.moveaxis(at_ends, 1, -1))
    above, below = functools.reduce(lax.mul, factors)
    return above, below


def _root_law(tables: PruningTables, bases: Int[Array, "span lane"], radius: int) -> Array:
    """The root's chain through the window, between the guesses on its two sides."""
    width = len(bases) - 4 * radius
    own = jnp.arange(BASES, dtype=jnp.int32)[:, None]
    left = lookup(tables.border_transitions, bases[2 * radius - 1][None], own)
    right = lookup(tables.border_transitions, own, bases[2 * radius + width][None])
    law = _along(left, 0, width) * _along(right, width - 1, width)
    for member in range(width - 1):
        others = [axis for axis in range(width + 1) if axis not in (member, member + 1)]
        law *= lax.expand_dims(tables.root_transitions, others)
    return law
