"""Checks of the arguments that several public functions share."""

import difflib
import functools
import inspect
import math
import numbers
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from jaxsmc.backend.jax_internals import is_traced
from jaxsmc.errors import InputError, UnknownOption

_Function = TypeVar("_Function", bound=Callable[..., Any])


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


def refuses_unknown_keywords(*passed_on: str) -> Callable[[_Function], _Function]:
    """Make a public function name a mistyped keyword. Its ``**options`` are ``passed_on``."""

    def decorate(function: Any) -> Any:
        parameters = inspect.signature(function).parameters.values()
        known = {one.name for one in parameters if one.kind != one.VAR_KEYWORD} | set(passed_on)

        @functools.wraps(function)
        def checked(*arguments: Any, **keywords: Any) -> Any:
            if unknown := keywords.keys() - known:
                name = min(unknown)
                close = difflib.get_close_matches(name, known, 1)
                remedy = f"did you mean {close[0]!r}?" if close else "see the function's help."
                raise UnknownOption(f"There is no option {name!r}; {remedy}")
            return function(*arguments, **keywords)

        return checked

    return decorate
