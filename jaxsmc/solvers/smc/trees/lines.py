"""Lines of hazards, along which one exponential stride finds the next place with a jump.

A place is a segment for a state that stays as it is, or a unit of a block. Where a jump is certain
the stride stops, and the sum starts afresh behind it, which keeps its precision.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsmc.solvers.numerics import last_at_most, lookup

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
