"""Says whether a pure function's fixed windows still serve the times and the model of a call.

The terms that a plan leaves out grow with the expected jumps, and with how much the context
matters. Their forecast is raised by both, and the function is NaN once it is far above the
tolerance. tests/windows/test_window_reach.py checks the true error up to that point.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxsmc.backend.programs import program
from jaxsmc.solvers.kmer_table import BASES, LEAVE, Table, radius_of
from jaxsmc.solvers.numerics import Data, as_float
from jaxsmc.solvers.windows.error_model import GROWTH_POWER

_ROUGHNESS_POWER = 2
_PLANNED_ROUGHNESS = 2.5  # Every plan suits tables as rough as S5F, even if its own is flat.
# Of its typical value, the least that a rate counts as. Training drives the rates of changes that
# are never seen to zero, which does no harm.
_LEAST_SHARE = 0.05
_MOST_GROWTH = 1e4  # of the jumps, so that its powers stay finite in float32
_TINY = 1e-30  # avoids a division by zero


class Reach(NamedTuple):
    """What the plan was made for."""

    jumps: Float[Data, "item"]  # at a site, on each pair or branch
    roughness: Float[Data, ""]
    most_error: Float[Data, "..."]  # the forecast at which the function has outgrown it


def plan_reach(
    table: Table, times: np.ndarray, most_error: Data | float, least_jumps: float = 0
) -> Reach:
    """For a plan at these times, which also holds for at least ``least_jumps`` at a site."""
    rate, roughness = map(float, _rate_and_roughness(table))
    return Reach(
        jumps=as_float(np.maximum(times * rate, least_jumps + _TINY)),
        roughness=as_float(max(roughness, _PLANNED_ROUGHNESS)),
        most_error=as_float(most_error),
    )


def growth(reach: Reach, table: Table, times: Float[Array, "item"]) -> Float[Array, "item"]:
    """The factor on each forecast. It is 1 for shorter times and weaker contexts."""
    rate, roughness = _rate_and_roughness(lax.stop_gradient(table))
    longer = jnp.clip(lax.stop_gradient(times) * rate / reach.jumps, 1, _MOST_GROWTH)
    return longer**GROWTH_POWER * jnp.maximum(roughness / reach.roughness, 1) ** _ROUGHNESS_POWER


@program
def _rate_and_roughness(table: Table) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The mean leaving rate, and ``RateTable.roughness`` with a floor on the rates."""
    radius = radius_of(table)
    known = table[(slice(None), slice(None), *[slice(BASES)] * (2 * radius + 1))]
    rates = known[:, :BASES].reshape(-1, BASES**radius, BASES, BASES**radius)
    typical = jnp.sqrt(jnp.mean(rates**2, (1, 3), keepdims=True))
    shares = jnp.where(typical > 0, rates / jnp.maximum(typical, _TINY), 1)
    logs = jnp.log(jnp.maximum(shares, _LEAST_SHARE)).mean((1, 3))
    return known[:, LEAVE].mean(), jnp.exp(-logs.sum() / jnp.maximum(jnp.sum(typical > 0), 1))
