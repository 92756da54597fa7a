"""The delicate arithmetic, and the array idioms and look-ups of rates that the kernels share."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxsmc.data.sites import Sites
from jaxsmc.models.base import Model

_MOST_ROWS_WRITTEN_OUT = 16  # Longer sums would make the program large.
_MOST_ENTRIES_AT_ONCE = 2**22  # 16 MiB of float32

Data = Array | np.ndarray  # A plan is made on the host, and read in compiled code.


def lookup(table: Any, *indices: Any) -> Array:
    """``table[indices]`` for indices known to be in range, without the cost of checking them."""
    flat = indices[0]
    for size, index in zip(table.shape[1:], indices[1:], strict=True):
        flat = flat * size + index
    dimensions = lax.GatherDimensionNumbers((), (0,), (0,))
    return lax.gather(
        lax.reshape(table, (table.size,)),
        lax.expand_dims(flat, (flat.ndim,)),
        dimensions,
        (1,),
        mode=lax.GatherScatterMode.PROMISE_IN_BOUNDS,
    )


def residues_at(residues: Data, sites: Data) -> Array:
    """The residue at each site, and -1 where the site is -1."""
    return jnp.where(sites < 0, -1, lookup(residues, jnp.maximum(sites, 0)))


def last_at_most(
    entry: Callable[[Array], Array], size: Any, value: Array, *, unrolled_for: int | None = None
) -> Int[Array, "..."]:
    """The last index below ``size`` whose entry is at most ``value``. Entry 0 never counts.

    ``unrolled_for``, the largest that ``size`` can be, writes the search out as one kernel.
    """

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        index, size = bracket
        half = size >> 1
        return index + half * (entry(index + half) <= value).astype(jnp.int32), size - half

    whole = (jnp.zeros(value.shape, jnp.int32), jnp.int32(size))
    # As a loop, each step is one branch-free kernel, and XLA cannot repeat the search for each use.
    if unrolled_for is None and not isinstance(size, int):
        return lax.while_loop(lambda bracket: bracket[1] > 1, halve, whole)[0]
    turns = ((unrolled_for or size) - 1).bit_length()
    unroll = unrolled_for is not None
    return lax.fori_loop(0, turns, lambda _, bracket: halve(bracket), whole, unroll=unroll)[0]


def row(array: Data, index: Data, axis: int = 0) -> Array:
    """One entry along an axis, for an index known to be in range."""
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def with_row(array: Array, index: Data, values: Array, axis: int = 0) -> Array:
    """The array with one entry along an axis replaced."""
    return lax.dynamic_update_index_in_dim(array, values, index, axis, allow_negative_indices=False)


def sum_rows(values: Array) -> Array:
    """Written out, a short sum fuses with its terms, which a reduction does not."""
    return sum(values[1:], values[0]) if len(values) <= _MOST_ROWS_WRITTEN_OUT else values.sum(0)


def running_sum(values: Array) -> Array:
    """Of terms that are not negative, along the first axis and in parallel.

    In spite of rounding it never falls, and a term of 0 leaves it as it is. A search needs both.
    """
    return lax.cummax(jnp.where(values == 0, 0.0, jnp.cumsum(values, axis=0)), axis=0)


def safe_log(rate: Array) -> Array:
    """The logarithm, whose derivative at 0 is 0 rather than NaN. NaN stays NaN."""
    return jnp.where(rate == 0, -jnp.inf, jnp.log(jnp.where(rate == 0, 1.0, rate)))


def centre(log_weights: Float[Array, "... particle"]) -> tuple[Array, Float[Array, "..."]]:
    """Subtract the largest, and return it too. Where all are -inf, they stay so."""
    top = jnp.max(log_weights, axis=-1)
    top = jnp.where(top == -jnp.inf, 0.0, top)
    return log_weights - top[..., None], top


def ess_fraction(log_weights: Float[Array, "particle"]) -> Float[Array, ""]:
    """The effective share of the particles; 0 if none has weight."""
    weights = jnp.exp(centre(log_weights)[0])
    return jnp.sum(weights) ** 2 / (len(weights) * jnp.maximum(jnp.sum(weights**2), 1.0))


def vmap_all(function: Callable[..., Array], num_axes: int) -> Callable[..., Array]:
    """Map a function over the first ``num_axes`` axes of all its arguments."""
    for _ in range(num_axes):
        function = jax.vmap(function)
    return function


def batch_size(length: int, entries_each: int) -> int:
    """A batch of bounded memory that divides ``length``, so that no remainder is compiled."""
    small = np.arange(1, math.isqrt(length) + 1)
    small = small[length % small == 0]
    divisors = np.append(small, length // small)
    return int(divisors[divisors * entries_each <= _MOST_ENTRIES_AT_ONCE].max(initial=1))


def round_up_finely(count: int) -> int:
    """To 1, 2, 3, 4, 6, 8, 12, 16 and so on: few programs, and less padding than doubling has."""
    unit = 1 << max(count.bit_length() - 2, 0)
    return -(-count // unit) * unit


def as_float(value: Any) -> np.ndarray:
    """In the precision that JAX is set to, so that a Python float compiles nothing new."""
    return np.asarray(value, jnp.result_type(float))


def leave_in_x(
    model: Model, sites: Sites, into: Array | np.ndarray | None = None
) -> Float[Array, "site"]:
    """Each site's leaving rate in x, to all residues or to those marked in ``into[site]``."""
    rates = model.rate_function()

    def leave(site: Array) -> Array:
        start, context = sites.start[site], residues_at(sites.start, sites.contexts[site])
        counted = start >= 0 if into is None else (start >= 0) & into[site]
        return jnp.where(counted, rates(site, jnp.maximum(start, 0), context), 0.0).sum()

    length, width = sites.contexts.shape
    batch = batch_size(length, (width + 1) * len(model.alphabet))
    return lax.map(leave, jnp.arange(length, dtype=jnp.int32), batch_size=batch)
