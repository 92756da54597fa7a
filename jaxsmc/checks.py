"""Checks of the arguments that several public functions share."""

import math
import numbers
from typing import Any

import numpy as np

from jaxsmc.backend.jax_internals import is_traced
from jaxsmc.errors import InputError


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
    if is_traced(value):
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
