"""The exact likelihood of a short pair, by uniformization on all its sequences."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsmc.backend.jax_internals import is_traced, outside_trace
from jaxsmc.errors import InputError
from jaxsmc.models.base import Model
from jaxsmc.paths.pair import Pair
from jaxsmc.solvers.autodiff import (
    in_domain,
    nan_unless,
)
from jaxsmc.solvers.whole_sequences import Rates, check_states, propagate, state_rates, wide_rates


def solve_exactly(model: Model, pair: Pair, time: Any) -> Any:
    """A float in float64, or under a JAX transformation an array."""
    free = np.flatnonzero(pair.start >= 0).astype(np.int32)
    check_states(len(free), len(model.alphabet), "jaxsmc.estimate")
    if not len(free):
        return 0.0 * time
    rank = np.append(np.where(pair.start >= 0, np.cumsum(pair.start >= 0) - 1, -1), -1)
    arrays = (free, rank[pair.contexts[free]].astype(np.int32))
    ends = (pair.start[free], pair.allowed[free])
    if is_traced((model, time)):
        time = jnp.asarray(time, float)
        value = _solve(state_rates(model, *arrays), *ends, time, traced=True)
        return nan_unless(in_domain(model, time), value, time)
    with jax.enable_x64(), outside_trace():
        value = float(_solve(wide_rates(model, *arrays), *ends, np.float64(time), traced=False))
    if math.isnan(value):
        raise InputError(f"time = {time:g} is too long for these rates; check its units.")
    return value


@jax.jit(static_argnames="traced")
def _solve(rates: Rates, start: Array, allowed: Array, time: Array, *, traced: bool) -> Array:
    length, size, num_states = rates.shape
    places = size ** np.arange(length - 1, -1, -1, dtype=np.int32)
    digits = jnp.arange(num_states, dtype=jnp.int32)[None] // places[:, None] % size
    mass = jnp.all(digits == start[:, None], 0).astype(rates.dtype)
    mass, log_scale = propagate(rates, mass, time, traced=traced)
    agrees = jnp.take_along_axis(allowed, digits, 1).all(0)
    return jnp.log(jnp.sum(jnp.where(agrees, mass, 0.0))) + log_scale
