"""What a differentiable function can say of its value, besides NaN."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxsmc.models.base import Model, named_parameters
from jaxsmc.solvers.numerics import Data


class Sampled(NamedTuple):
    """What only the sampler knows."""

    standard_error: Float[Data, ""]
    extinct: Bool[Data, ""]


NOT_SAMPLED = Sampled(np.zeros((), np.float32), np.zeros((), bool))


class Validity(NamedTuple):
    """The value is NaN just if one of the flags is set."""

    standard_error: Float[Array, ""]  # from this call's particles alone; 0 for windows
    bad_time: Bool[Array, ""]  # outside 0 to max_time
    bad_parameters: Bool[Array, ""]  # negative or not finite
    outgrown: Bool[Array, ""]  # so far from the first model that the function must be built again
    extinct: Bool[Array, ""]  # zero rates ruled out every sampled path


def explain(value: Array, sampled: Sampled, time: Array, max_time: float, model: Model) -> Validity:
    """Name the causes of a NaN, the simplest first."""
    failed, usable = jnp.isnan(value), jnp.asarray(True)
    for _, leaf, signed in named_parameters(model):
        usable &= jnp.all(jnp.isfinite(leaf)) & (signed | jnp.all(leaf >= 0))
    bad_time, bad_parameters = failed & ~((time >= 0) & (time <= max_time)), failed & ~usable
    otherwise = failed & ~bad_time & ~bad_parameters
    error = lax.stop_gradient(jnp.where(failed, jnp.nan, sampled.standard_error))
    extinct = otherwise & sampled.extinct
    return Validity(
        error.astype(value.dtype), bad_time, bad_parameters, otherwise & ~extinct, extinct
    )
