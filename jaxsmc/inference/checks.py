"""Checks of the arguments that several public functions share."""

import dataclasses
import math
import numbers
import warnings
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jaxsmc.errors import InputError, SamplerWarning
from jaxsmc.solvers.smc.kernel.resampling import SCHEMES
from jaxsmc.solvers.smc.kernel.tempering import MAX_STEPS

METHODS = ("auto", "smc", "paper", "importance")
MAX_PARTICLES = 2**26
_HOST_BYTES_PER_PARTICLE = 100


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """How to sample. ``jaxsmc.estimate`` describes each field."""

    num_particles: int | None = None
    tolerance: float = 0.05
    method: str = "auto"
    num_steps: int | None = None
    num_moves: int | None = None
    resampling: str = "systematic"
    partition: Any = None
    max_particles: int | None = None
    progress: bool = False

    def __post_init__(self) -> None:
        for name, choices in (("method", METHODS), ("resampling", SCHEMES)):
            if getattr(self, name) not in choices:
                raise InputError(f"{name} is {getattr(self, name)!r}; choose one of {choices}.")
        check_positive("tolerance", self.tolerance)
        limits = (("num_particles", 2), ("max_particles", 2), ("num_steps", 1), ("num_moves", 0))
        for name, least in limits:
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), least)
        most = max(self.num_particles or 0, self.max_particles or 0)
        if most > MAX_PARTICLES:
            raise InputError(
                f"{most:,} particles are above the limit of {MAX_PARTICLES:,} and would need "
                f"{most * _HOST_BYTES_PER_PARTICLE / 2**30:,.0f} GiB; average several runs instead."
            )
        if (self.num_steps or 0) > MAX_STEPS:
            raise InputError(f"num_steps is above the limit of {MAX_STEPS}; add moves instead.")
        if self.method == "importance" and ((self.num_steps or 1) > 1 or self.num_moves):
            raise InputError("Importance sampling has no steps or moves; use method='paper'.")


def check_count(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
        raise InputError(f"{name} is {value!r}; it must be a whole number, at least {least}.")
    return int(value)


def check_positive(name: str, value: Any) -> float:
    number = check_time(value, name)
    if number == 0:
        raise InputError(f"{name} is 0; it must be positive.")
    return number


def check_time(value: Any, name: str = "time") -> float:
    if isinstance(value, jax.core.Tracer):
        raise InputError(
            f"{name} is under jit, vmap or grad, but this function needs its value; "
            "use jaxsmc.log_likelihood_fn, which is made for them."
        )
    try:
        number = float(np.asarray(value, float).item())
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a single number, not {value!r}.") from None
    if not (math.isfinite(number) and number >= 0):
        raise InputError(f"{name} is {number}; it must be finite and not negative.")
    return number


def key_data(key: Any) -> Any:
    """The words of a JAX key, new style or old."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return jax.random.key_data(key)
    if dtype == np.uint32 and shape in ((2,), (4,)):
        return key
    raise InputError(f"key must be one JAX key, such as jax.random.key(0), not {key!r}.")


def host_random(key: Any) -> np.random.Generator:
    """The host's source of seeds for a call. Splitting keys in JAX would compile a program."""
    return np.random.default_rng(np.asarray(key_data(key)).tolist())


def report(problems: Iterable[str]) -> str:
    """Warn of each distinct problem, at the user's call, and return the status."""
    distinct = list(dict.fromkeys(problems))
    for problem in distinct:
        warnings.warn(problem, SamplerWarning, stacklevel=3)
    return " ".join(distinct) or "ok"
