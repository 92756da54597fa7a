"""The one switch between the programs of a CPU and of an accelerator, and the local devices."""

import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsmc.backend.jax_internals import shard
from jaxsmc.errors import InputError

# The room for one population's paths, on a CPU and on an accelerator.
_HOST_BYTES = 2**30  # Several populations run at once, beside whatever else the host does.
_SHARE_OF_MEMORY = 4  # The rest is for work arrays, tables and derivatives.


class Device(NamedTuple):
    accelerator: bool
    population_bytes: int  # the most that the paths of one population may take


def on_accelerator() -> bool:
    """Whether to plan for an accelerator. ``JAXSMC_LOOPS`` gives any device either kind's programs.

    A CPU likes arrays that fit its cache, and loops that stop as soon as they are done. An
    accelerator likes large arrays, and loops of a fixed length: at each turn of any other it waits
    for the host. Ask while planning, and hand compiled code the answer as a static argument.
    """
    chosen = os.environ.get("JAXSMC_LOOPS", "")
    if chosen not in ("", "cpu", "accelerator"):
        raise InputError(f"JAXSMC_LOOPS is {chosen!r}; set it to cpu or accelerator, or unset it.")
    return chosen == "accelerator" if chosen else jax.default_backend() != "cpu"


def current_device() -> Device:
    memory = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    return Device(on_accelerator(), memory // _SHARE_OF_MEMORY if memory else _HOST_BYTES)


def over_devices(function: Callable[..., Any], shared: Any, *arrays: Array) -> Any:
    """``function(shared, *arrays)``, where each device takes a part of the arrays' one axis."""
    count, devices = len(arrays[0]), jax.local_devices()
    if len(devices) == 1 or count < len(devices):
        return function(shared, *arrays)
    padded = [jnp.pad(one, (0, -count % len(devices)), "edge") for one in arrays]
    results = shard(function, devices, len(arrays))(shared, *padded)
    return jax.tree.map(lambda result: result[:count], results)
