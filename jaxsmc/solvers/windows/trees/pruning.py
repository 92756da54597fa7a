"""Computes the likelihood of pieces by Felsenstein's pruning, and its derivatives by a pass down.

Each lane has its own window on its own branch, along which a series carries the partial
likelihoods. The program sees only rows of such steps, linked by their cells in flat arrays, so it
serves every tree. A step has at most two children, and the pass down is the exact reverse of the
pass up: nothing is divided by a message, which may be zero.

The pass up also keeps each message's derivative in the length. A slope is its product with what
comes down to the branch, so a leaf needs no second series.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsmc.backend.loops import repeat
from jaxsmc.solvers.kmer_table import BASES, radius_of
from jaxsmc.solvers.numerics import Data, last_at_most, lookup
from jaxsmc.solvers.windows.generator import (
    TableSlice,
    add_to_table,
    build_generator,
    find_slices,
    pairwise_sum,
    per_lane,
)
from jaxsmc.solvers.windows.series import SeriesLoop
from jaxsmc.solvers.windows.symbols import ANY_BASE, Symbol, unpack
from jaxsmc.solvers.windows.trees.branch_series import BranchSeries
from jaxsmc.solvers.windows.trees.layout import IS_ROOT, PINNED_ABOVE, PINNED_BELOW
from jaxsmc.solvers.windows.trees.schedule import CallShape

# The pass down is scaled up by this, so that it overflows if a state that underflowed mattered.
_DOWNWARD_SCALE = 2.0**27


class PruningTables(NamedTuple):
    rates: Float[Data, "site column *kmer"]
    neighbour_factors: Float[Data, "site column *kmer"]
    root_transitions: Float[Data, "base next"]  # within the window
    border_transitions: Float[Data, "base+1 next+1"]  # between it and the guess on either side
    thresholds: Float[Data, "order"]  # the events from which a series needs each further order


class PruningSteps(NamedTuple):
    """A step in each cell. Links are to other cells, and 0 where there is no such step."""

    symbols: Int[Data, "span cell"]  # the guesses at the branch's two ends
    flags: Int[Data, "cell"]
    jumps: Int[Data, "cell"]  # that the series must allow for, however short the branch
    parents: Int[Data, "cell"]
    siblings: Int[Data, "cell"]
    children: Int[Data, "2 cell"]


class Rows(NamedTuple):
    """Runs of cells, in the order of the pass up. Empty rows come first, as padding."""

    edges: Int[Data, "row+1"]
    count_up: Int[Data, ""]
    count_down: Int[Data, ""]  # of the last rows, which the pass down takes


class _WindowBranch(NamedTuple):
    """One row of steps, with its rates looked up."""

    slices: list[TableSlice]
    series: BranchSeries
    above: Float[Array, "*state lane"]  # the factor of each state at the upper end
    below: Float[Array, "*state lane"]
    converges: Bool[Array, "lane"]


class Pruned(NamedTuple):
    """A piece's log likelihood is the sum of its values, unless one of its slopes is not finite."""

    values: Float[Array, "cell"]
    slopes: Float[Array, "cell"]  # in the branch's length
    marginals: Float[Array, "member base cell"] | None  # at the lower end, in the rows down
    gradient: Float[Array, "site column *kmer"] | None  # of the weighted sum, in the rates
    # The last sums of each pass. As results they get memory of their own. Among the other work
    # arrays, all a multiple of a page apart, they would collide in a CPU's cache.
    last_sums: tuple[Float[Array, "*state lane"], Float[Array, "*state lane"]]


class _Call(NamedTuple):
    tables: PruningTables
    steps: PruningSteps
    lengths: Float[Array, "cell"]
    rows: Rows
    shape: CallShape
    loop: SeriesLoop

    @property
    def states(self) -> tuple[int, ...]:
        return (BASES,) * (len(self.steps.symbols) - 4 * radius_of(self.tables.rates))

    def read(self, first: Array, is_used: Array) -> tuple[PruningSteps, _WindowBranch]:
        """The lanes that begin at a cell. Only those that are used set the length of the series."""
        step, length = _cells((self.steps, self.lengths), first, self.shape.lanes)
        return step, _prepare_branch(self.tables, step, length, is_used, self.loop)

    def vectors_at(self, vectors: Float[Array, "cell *state"], cells: Data) -> Array:
        return jnp.moveaxis(_take(vectors, cells), 0, -1)


class _PassUp(NamedTuple):
    messages: Float[Array, "cell *state"]  # the scaled partial likelihoods at the upper end
    changes: Float[Array, "cell *state"]  # the generator times each, before it was scaled
    scales: Float[Array, "2 cell"]  # the factors that brought the sums near 1, at the two ends
    fastest: Float[Array, "cell"]
    converges: Bool[Array, "cell"]
    last_sums: Float[Array, "*state lane"]


class _PassDown(NamedTuple):
    masses: Float[Array, "cell *state"]  # derivatives of log p in the children's product
    marginals: Float[Array, "member base cell"] | None
    gradient: Float[Array, "site column *kmer"] | None
    vectors: Float[Array, "order *state lane"] | None  # a work array for the gradient
    last_sums: Float[Array, "*state lane"]


def prune(
    tables: PruningTables,
    steps: PruningSteps,
    lengths: Float[Array, "cell"],
    rows: Rows,
    *,
    shape: CallShape,
    loop: SeriesLoop,
    weights: Float[Array, "cell"] | None = None,
    ancestors: bool = False,
) -> Pruned:
    """Solve the steps in these rows. With ``weights``, also find the gradient in the rates."""
    if weights is not None:  # The rates matter on the leaves' branches too.
        rows, shape = rows._replace(count_down=rows.count_up), shape._replace(rows_down=shape.rows)
    call = _Call(tables, steps, lengths, rows, shape, loop)
    up = _pass_up(call)
    down = _pass_down(call, up, weights, ancestors)
    values = -jnp.log(up.scales[0]) - (jnp.log(up.scales[1]) + up.fastest * lengths)
    return Pruned(
        values=jnp.where(up.converges, values, jnp.nan),
        slopes=_slopes(call, up, down.masses),
        marginals=down.marginals,
        gradient=down.gradient,
        last_sums=(up.last_sums, down.last_sums),
    )


def _pass_up(call: _Call) -> _PassUp:
    """A row's idle lanes write into the cells after it, which later rows write again."""
    rows, shape, loop = call.rows, call.shape, call.loop
    skipped = 0 if loop.fixed else shape.rows - rows.count_up

    def add_row(done: Array, up: _PassUp) -> _PassUp:
        first, stop = _cells(rows.edges, skipped + done, 2)
        step, branch = call.read(first, jnp.arange(shape.lanes) < stop - first)
        below = _children_product(call, up, step) * branch.below
        lower_scale = 1 / _nearest_power_of_two(_sum_states(below))
        message, change = branch.series.carry_up(below * per_lane(lower_scale, below))
        message *= branch.above
        total = _sum_states(message)
        # Powers of two add no rounding. Only at the top of a piece must the sum be just 1.
        upper_scale = 1 / jnp.where(step.parents == 0, total, _nearest_power_of_two(total))
        return _PassUp(
            messages=_with_vectors(up.messages, first, message * per_lane(upper_scale, message)),
            changes=_with_vectors(up.changes, first, change * branch.above),
            scales=_with_cells(up.scales, first, jnp.stack([lower_scale, upper_scale])),
            fastest=_with_cells(up.fastest, first, branch.series.generator.fastest),
            converges=_with_cells(up.converges, first, branch.converges),
            last_sums=change,
        )

    dtype = call.lengths.dtype
    vectors = jnp.ones((shape.cells, *call.states), dtype)
    up = _PassUp(
        messages=vectors,
        changes=jnp.zeros_like(vectors),
        scales=jnp.ones((2, shape.cells), dtype),
        fastest=jnp.zeros(shape.cells, dtype),
        converges=jnp.ones(shape.cells, bool),
        last_sums=jnp.zeros((*call.states, shape.lanes), dtype),
    )
    return repeat(rows.count_up, shape.rows, add_row, up, fixed=loop.fixed)


def _pass_down(call: _Call, up: _PassUp, weights: Array | None, ancestors: bool) -> _PassDown:
    """Here the idle lanes lie before the row, so that later rows again write over them."""
    rows, shape, loop, lanes = call.rows, call.shape, call.loop, call.shape.lanes

    def add_row(done: Array, down: _PassDown) -> _PassDown:
        edge, stop = _cells(rows.edges, shape.rows - 1 - done, 2)
        first = stop - lanes
        is_used = jnp.arange(lanes) >= edge - first
        step, branch = call.read(first, is_used)
        lower_scale, upper_scale = (
            per_lane(scale, branch.below) for scale in _cells(up.scales, first, lanes)
        )
        above = call.vectors_at(down.masses, step.parents)
        above *= call.vectors_at(up.messages, step.siblings)
        above = jnp.where(per_lane(is_used, above), above * upper_scale * branch.above, 0.0)
        mass = branch.series.carry_down(above)
        masses = _with_vectors(down.masses, first, mass * branch.below * lower_scale)
        below = _children_product(call, up, step) * branch.below * lower_scale
        marginals, gradient, vectors = down.marginals, down.gradient, down.vectors
        if marginals is not None:
            marginals = _with_cells(marginals, first, _marginals(mass * below) / _DOWNWARD_SCALE)
        if gradient is not None and vectors is not None:
            weight = per_lane(_cells(weights, first, lanes), above) / _DOWNWARD_SCALE
            own, vectors = branch.series.differentiate(
                above=above * weight, below=below, vectors=vectors
            )
            gradient = add_to_table(gradient, branch.slices, own, jnp.zeros(lanes, jnp.int32))
        return _PassDown(masses, marginals, gradient, vectors, last_sums=mass)

    zeros = functools.partial(jnp.zeros, dtype=call.lengths.dtype)
    down = _PassDown(
        masses=jnp.full_like(up.messages, _DOWNWARD_SCALE),
        marginals=zeros((len(call.states), BASES, shape.cells)) if ancestors else None,
        gradient=None if weights is None else zeros(call.tables.rates.shape),
        vectors=None if weights is None else zeros((loop.max_length, *call.states, lanes)),
        last_sums=zeros((*call.states, lanes)),
    )
    return repeat(rows.count_down, shape.rows_down, add_row, down, fixed=loop.fixed)


def _slopes(call: _Call, up: _PassUp, masses: Float[Array, "cell *state"]) -> Float[Array, "cell"]:
    """No step waits for another here, so a fixed loop takes them all in one turn."""
    shape = call.shape
    size = shape.steps if call.loop.fixed else shape.lanes

    def add_run(done: Array, slopes: Array) -> Array:
        first = shape.first_cell + done * size
        step, scales, fastest = _cells((call.steps, up.scales, up.fastest), first, size)
        above = _take(masses, step.parents) * _take(up.messages, step.siblings)
        changes = lax.dynamic_slice_in_dim(up.changes, first, size)
        terms = above.reshape(size, -1) * scales[1, :, None] * changes.reshape(size, -1)
        return _with_cells(slopes, first, terms.sum(1) / _DOWNWARD_SCALE - fastest)

    count = (call.rows.edges[-1] - shape.first_cell + size - 1) // size
    return repeat(count, 1, add_run, jnp.zeros_like(up.fastest), fixed=call.loop.fixed)


def _nearest_power_of_two(values: Array) -> Array:
    info = jnp.finfo(values.dtype)
    bits = lax.bitcast_convert_type(lax.stop_gradient(values) * math.sqrt(2), f"int{info.bits}")
    return lax.bitcast_convert_type(bits >> info.nmant << info.nmant, values.dtype)


def _children_product(call: _Call, up: _PassUp, step: PruningSteps) -> Float[Array, "*state lane"]:
    one, other = (call.vectors_at(up.messages, cells) for cells in step.children)
    return one * other


def _cells(arrays: Any, first: Array, count: int) -> Any:
    """A run of the last axis of each array."""

    def run_of(array: Array) -> Array:
        return lax.dynamic_slice_in_dim(array, first, count, -1, allow_negative_indices=False)

    return jax.tree.map(run_of, arrays)


def _with_cells(array: Array, first: Array, values: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(array, values, first, -1, allow_negative_indices=False)


def _take(vectors: Float[Array, "cell *state"], cells: Data) -> Float[Array, "lane *state"]:
    return vectors.at[cells].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _with_vectors(
    vectors: Float[Array, "cell *state"], first: Array, values: Float[Array, "*state lane"]
) -> Array:
    by_lane = jnp.moveaxis(values, -1, 0)
    return lax.dynamic_update_slice_in_dim(vectors, by_lane, first, 0, allow_negative_indices=False)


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
    tables: PruningTables,
    step: PruningSteps,
    length: Float[Array, "lane"],
    is_used: Bool[Array, "lane"],
    loop: SeriesLoop,
) -> _WindowBranch:
    radius = radius_of(tables.rates)
    symbols = jnp.asarray(step.symbols)
    slices = find_slices(symbols, radius)
    generator = build_generator(jnp.asarray(tables.rates), _shared_by_lanes(slices, tables))

    symbol = unpack(symbols)
    members = Symbol(*(field[2 * radius : len(symbols) - 2 * radius] for field in symbol))
    pinned_above = (step.flags[None] & PINNED_ABOVE) != 0
    pinned_below = (step.flags[None] & PINNED_BELOW) != 0
    allowed_above = _allowed_states(jnp.where(pinned_above, 1 << members.start, ANY_BASE))
    allowed_below = _allowed_states(jnp.where(pinned_below, 1 << members.end, members.allowed))
    above, below = _neighbour_factors(tables, slices, symbol, radius)
    is_root = per_lane((step.flags & IS_ROOT) != 0, allowed_above)
    above *= jnp.where(is_root, _root_law(tables, symbol.start, radius), 1.0)

    events = lax.stop_gradient(generator.fastest * length)
    most = min(loop.max_length, len(tables.thresholds)) - 1
    converges = events < lookup(tables.thresholds, most - 1 - step.jumps)
    needed = last_at_most(
        lambda order: lookup(tables.thresholds, order - 1), most, events, unrolled_for=most
    )
    needed = jnp.where(converges & is_used, needed + step.jumps, 0).max()
    last_order = jnp.int32(most) if loop.fixed else jnp.minimum(needed, most)
    return _WindowBranch(
        slices=slices,
        series=BranchSeries(generator, length, last_order, loop),
        above=jnp.where(allowed_above, above, 0.0),
        below=jnp.where(allowed_below, below, 0.0),
        converges=converges,
    )


def _shared_by_lanes(slices: list[TableSlice], tables: PruningTables) -> list[TableSlice]:
    """A member whose context lies within the window has the same rates in every lane."""
    if len(tables.rates) > 1:
        return slices
    return [
        one._replace(corners=jnp.zeros_like(one.corners[:, :1])) if len(one.corners) == 1 else one
        for one in slices
    ]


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
