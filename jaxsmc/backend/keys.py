"""Random keys: the user's, and the sampler's own, which are Threefry-2x32 of Salmon et al.

That is JAX's default hash, which JAX runs as a loop on a CPU. Written out here as one fused kernel
it costs a third as much. JAX's Philox is as fast, but cannot be sharded.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray, UInt32

from jaxsmc.backend.jax_internals import define_keys, words_of_key
from jaxsmc.errors import InputError

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
_BITS, _SPLIT, _FOLD_IN = np.arange(3, dtype=np.uint32)  # Each use has its own counters.


@jax.jit
def threefry(key: UInt32[Array, "2"], left: Array, right: Array) -> tuple[Array, Array]:
    """Hash two words of counter."""
    words = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    left, right = jnp.broadcast_arrays(left + words[0], right + words[1])
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            left = lax.add(left, right)
            high = lax.shift_left(right, np.uint32(bits))
            low = lax.shift_right_logical(right, np.uint32(32 - bits))
            right = lax.bitwise_xor(lax.bitwise_or(high, low), left)
        left = left + words[group % 3]
        right = right + words[(group + 1) % 3] + np.uint32(group)
    return left, right


def _counters(shape: tuple[int, ...]) -> Array:
    return lax.iota(np.uint32, math.prod(shape)).reshape(shape)


def _random_bits(key: Array, width: int, shape: tuple[int, ...]) -> Array:
    left, right = threefry(key, _counters(shape), _BITS)
    if width == 64:
        return (left.astype(jnp.uint64) << 32) | right.astype(jnp.uint64)
    return left.astype(f"uint{width}")


_THREEFRY = define_keys(
    "fused_threefry2x32",
    seed=lambda seed: jnp.stack([jnp.uint32(0), seed.astype(jnp.uint32)]),
    split=lambda key, shape: jnp.stack(threefry(key, _counters(shape), _SPLIT), axis=-1),
    random_bits=_random_bits,
    fold_in=lambda key, data: jnp.stack(threefry(key, jnp.asarray(data, jnp.uint32), _FOLD_IN)),
)


def as_key(seed: UInt32[Array, "2"]) -> PRNGKeyArray:
    return jax.random.wrap_key_data(seed, impl=_THREEFRY)


def folded_key(words: UInt32[Array, "word"]) -> PRNGKeyArray:
    """From all the words of a user's key, of which there are one, two or four."""
    return functools.reduce(jax.random.fold_in, words, as_key(jnp.zeros(2, jnp.uint32)))


def new_seed(random: np.random.Generator) -> UInt32[np.ndarray, "2"]:
    return random.integers(2**32, size=2, dtype=np.uint32)


def key_data(key: Any) -> Any:
    """The words of a JAX key, of any kind, new style or old."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return words_of_key(key)
    if dtype == np.uint32 and shape in ((1,), (2,), (4,)):
        return key
    raise InputError(f"key must be one JAX key, such as jax.random.key(0), not {key!r}.")


def host_random(key: Any) -> np.random.Generator:
    """The host's source of seeds for a call. Splitting keys in JAX would compile a program."""
    return np.random.default_rng(np.asarray(key_data(key)).tolist())
