"""Prunes pieces of a tree, one after another in each lane, and then passes back down them.

The program sees only steps, so it serves every tree. Siblings are joined one at a time, and the
pass down is the exact reverse of the pass up: nothing is divided by a message, which may be zero.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxsmc.backend.loops import repeat
from jaxsmc.solvers.kmer_table import BASES, radius_of
from jaxsmc.solvers.numerics import lookup, row, with_row
from jaxsmc.solvers.windows.generator import add_to_table, total
from jaxsmc.solvers.windows.series import SeriesLoop, across
from jaxsmc.solvers.windows.trees.branch import (
    HAS_CHILD,
    IS_ROOT,
    PINNED_ABOVE,
    Branch,
    Step,
    Tables,
    carry_down,
    carry_up,
    flows_between,
    prepare,
)

# The pass down is scaled up by this, so that it overflows if a state that underflowed mattered.
_ALARM = 2.0**27


class Pruned(NamedTuple):
    """A piece's log likelihood is the sum of its values. A slope that is not finite voids it."""

    values: Float[Array, "turn lane"]
    slopes: Float[Array, "turn lane"]  # in the branch's length
    marginals: Float[Array, "turn member base lane"] | None  # at the branch's lower end
    gradient: Float[Array, "site column *kmer"] | None  # of the weighted sum, in the rates


class _Stack(NamedTuple):
    """A vector for each turn. XLA would copy them all if a turn read one and then wrote another."""

    vectors: Float[Array, "turn *state lane"]
    pending: Float[Array, "*state lane"]
    turn: Int[Array, ""]  # of the pending one

    def written(self) -> Float[Array, "turn *state lane"]:
        return with_row(self.vectors, self.turn, self.pending)


class _Up(NamedTuple):
    joined: _Stack  # the messages of a step and its later siblings; it sums to 1
    messages: Float[Array, "turn *state lane"]
    scales: Float[Array, "turn lane"]
    values: Float[Array, "turn lane"]


class _Down(NamedTuple):
    for_child: Float[Array, "*state lane"]
    for_sibling: _Stack  # It takes the place of the messages, as they are used.
    pruned: Pruned
    room: Float[Array, "term *state lane"] | None


def prune(
    tables: Tables,
    steps: Step,
    lengths: Float[Array, "turn lane"],
    count: Int[Array, ""],
    weights: Float[Array, "turn lane"] | None = None,
    *,
    loop: SeriesLoop,
    ancestors: bool = False,
) -> Pruned:
    """Solve the first ``count`` turns. With ``weights``, also find the gradient in the rates."""
    (turns, lanes), dtype = lengths.shape, lengths.dtype
    width = steps.symbols.shape[1] - 4 * radius_of(tables.rates)
    shape = (*(BASES,) * width, lanes)

    def read(turn: Array, joined: Array) -> tuple[Step, Branch, Array, Array]:
        step = jax.tree.map(lambda field: row(field, turn), steps)
        child = row(joined, jnp.minimum(turn + 1, turns - 1))
        child = jnp.where(step.has(HAS_CHILD, child), child, 1.0)
        later = jnp.where(across(step.ahead > 0, child), _pick(joined, turn + step.ahead), 1.0)
        return step, prepare(tables, step, row(lengths, turn), loop), child, later

    def upwards(done: Array, up: _Up) -> _Up:
        turn, stack = (count - 1 - done) % turns, up.joined.written()
        _, branch, child, later = read(turn, stack)
        message = carry_up(branch, child * branch.below, loop)
        joined = message * later * branch.above
        scale = _over_states(joined)
        value = jnp.where(branch.converges, jnp.log(scale), jnp.nan)
        new = (message, scale, value - branch.rates.fastest * branch.length)
        rest = (with_row(whole, turn, own) for whole, own in zip(up[1:], new, strict=True))
        return _Up(_Stack(stack, joined / across(scale, joined), turn), *rest)

    vectors, numbers = jnp.zeros((turns, *shape), dtype), jnp.zeros((turns, lanes), dtype)
    up = _Up(_Stack(vectors, vectors[0], jnp.int32(0)), vectors, numbers, numbers)
    up = repeat(count, turns, upwards, up, fixed=loop.fixed)
    joined = up.joined.written()

    def downwards(turn: Array, down: _Down) -> _Down:
        step, branch, child, later = read(turn, joined)
        below, room, stack = child * branch.below, down.room, down.for_sibling.written()
        earlier = _pick(stack, turn - step.behind)
        adjoint = jnp.where(across(jnp.greater(step.behind, 0), child), earlier, down.for_child)
        adjoint = jnp.where(step.has(PINNED_ABOVE | IS_ROOT, child), _ALARM, adjoint)
        adjoint *= branch.above / across(row(up.scales, turn), child)
        above = adjoint * later
        mass, change = carry_down(branch, above, loop)
        slope = _over_states(change * below) / _ALARM - branch.rates.fastest
        pruned: Any = down.pruned._replace(slopes=with_row(down.pruned.slopes, turn, slope))
        if ancestors:
            marginals = _marginals(mass * below) / _ALARM
            pruned = pruned._replace(marginals=with_row(pruned.marginals, turn, marginals))
        if weights is not None and room is not None:
            weight = across(row(weights, turn), above) / _ALARM
            flows, room = flows_between(branch, above * weight, below, room, loop)
            sites = jnp.zeros(lanes, jnp.int32)
            gradient = add_to_table(pruned.gradient, branch.cuts, *flows, sites)
            pruned = pruned._replace(gradient=gradient)
        for_sibling = _Stack(stack, adjoint * row(stack, turn), turn)
        return _Down(mass * branch.below, for_sibling, pruned, room)

    marginals = jnp.zeros((turns, width, BASES, lanes), dtype) if ancestors else None
    gradient = None if weights is None else jnp.zeros_like(tables.rates)
    room = None if weights is None else jnp.zeros((loop.num_terms, *shape), dtype)
    messages = _Stack(up.messages, up.messages[0], jnp.int32(0))
    down = _Down(vectors[0], messages, Pruned(up.values, numbers, marginals, gradient), room)
    return repeat(count, turns, downwards, down, fixed=loop.fixed).pruned


def _pick(stack: Float[Array, "turn *state lane"], turns: Int[Array, "lane"]) -> Array:
    """Each lane's vector from a turn of its own."""
    if len(turns) == 1:
        return row(stack, turns[0])
    size = stack.size // len(stack)
    entries = jnp.arange(size, dtype=jnp.int32).reshape(stack.shape[1:])
    return lookup(stack.reshape(len(stack), size), across(turns, entries), entries)


def _over_states(vector: Float[Array, "*state lane"]) -> Float[Array, "lane"]:
    """Two axes are written out, which keeps XLA from handing the terms to a slow library."""
    for _ in range(min(2, vector.ndim - 1)):
        vector = total(list(vector))
    return vector.reshape(-1, vector.shape[-1]).sum(0)


def _marginals(law: Float[Array, "*state lane"]) -> Float[Array, "member base lane"]:
    found = []
    while law.ndim > 1:
        found.append(law.reshape(BASES, -1, law.shape[-1]).sum(1))
        law = law.sum(0)
    return jnp.stack(found)
