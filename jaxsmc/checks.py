"""Checks of the arguments that several public functions share."""

import inspect
import math
import numbers
import warnings
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jaxsmc.errors import InputError, SamplerWarning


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
    """The words of a JAX key, of any kind, new style or old."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return jax.random.key_data(key)
    if dtype == np.uint32 and shape in ((1,), (2,), (4,)):
        return key
    raise InputError(f"key must be one JAX key, such as jax.random.key(0), not {key!r}.")


def host_random(key: Any) -> np.random.Generator:
    """The host's source of seeds for a call. Splitting keys in JAX would compile a program."""
    return np.random.default_rng(np.asarray(key_data(key)).tolist())


def report(problems: Iterable[str]) -> str:
    """Warn of each distinct problem, at the user's call, and return the status."""
    distinct = list(dict.fromkeys(problems))
    frame, level = inspect.currentframe(), 1
    while distinct and frame and frame.f_globals.get("__name__", "").startswith("jaxsmc."):
        frame, level = frame.f_back, level + 1
    for problem in distinct:
        warnings.warn(problem, SamplerWarning, stacklevel=level)
    return " ".join(distinct) or "ok"
