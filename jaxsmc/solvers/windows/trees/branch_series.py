"""Carries vectors along branches, by Horner's rule on the series of uniformization.

The results are times exp(fastest * length).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxsmc.solvers.numerics import with_row
from jaxsmc.solvers.windows.generator import (
    Generator,
    GeneratorGradient,
    multiply,
    per_lane,
    transposed,
)
from jaxsmc.solvers.windows.series import SeriesLoop, differentiate

_ORDERS_A_TURN = 4  # of an unrolled loop, each of whose turns costs a launch of its own


class BranchSeries(NamedTuple):
    """A branch in each lane. A fixed loop takes all the orders that it can hold."""

    generator: Generator
    length: Float[Array, "lane"]
    last_order: Int[Array, ""]
    loop: SeriesLoop

    def carry_up(self, vector: Float[Array, "*state lane"]) -> tuple[Array, Array]:
        """The partial likelihoods at the upper end, and their product with the generator."""
        moves = self._for_loop(self.generator.moves)

        def add_order(done: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            sums = carry[1]
            return sums, self._horner(moves, vector, self.last_order - done, sums)

        return self._repeat(self.last_order + 1, add_order, (vector, vector))

    def carry_down(self, vector: Float[Array, "*state lane"]) -> Array:
        """The mass at the lower end."""
        moves = self._for_loop(transposed(self.generator.moves))
        count = self.last_order + self.loop.fixed  # A fixed loop has a turn to spare.

        def add_order(done: Array, sums: Array) -> Array:
            return self._horner(moves, vector, count - done, sums)

        return self._repeat(count, add_order, vector)

    def differentiate(
        self, *, above: Array, below: Array, vectors: Float[Array, "order *state lane"]
    ) -> tuple[GeneratorGradient, Array]:
        """The gradient of ``above . carry_up(below)``, and the work array ``vectors`` for reuse."""
        generator, count = self.generator, self.last_order + 1
        moves = self._for_loop(generator.moves)

        def keep(order: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            vector, vectors = carry
            factor = per_lane(self.length / (order + 1).astype(vector.dtype), vector)
            following = self._multiply(moves, vector) * factor
            return following, with_row(vectors, order, vector)

        _, vectors = self._repeat(count, keep, (below, vectors))
        orders = lax.broadcasted_iota(jnp.int32, (self.loop.max_length, len(self.length)), 0)
        gradient = differentiate(
            generator,
            above,
            unit=self.length,
            vectors=vectors,
            in_coefficients=(orders < count).astype(vectors.dtype),
            length=count,
            loop=self.loop,
        )
        return gradient, vectors

    def _for_loop(self, moves: list[Array]) -> list[Any]:
        """An unrolled loop takes them apart by new base, or XLA copies the parts in each turn."""
        return [list(rates) for rates in moves] if self.loop.unrolled else moves

    def _multiply(self, moves: list[Any], vector: Array) -> Array:
        return multiply([jnp.asarray(rates) for rates in moves], self.generator.stay, vector)

    def _horner(self, moves: list[Any], vector: Array, order: Array, sums: Array) -> Array:
        """One step of Horner's rule. At order 0, after the last, it only multiplies."""
        factor = jnp.where(order > 0, self.length / jnp.maximum(order, 1).astype(sums.dtype), 1.0)
        product = self._multiply(moves, sums) * per_lane(factor, sums)
        return vector * (order > 0).astype(sums.dtype) + product

    def _repeat(self, count: Array, body: Callable[[Array, Any], Any], state: Any) -> Any:
        if self.loop.fixed:
            stop = np.int32(self.loop.max_length)
            unroll = _ORDERS_A_TURN if self.loop.unrolled else 1
            return lax.fori_loop(np.int32(0), stop, body, state, unroll=unroll)
        return lax.fori_loop(jnp.int32(0), count, body, state)
