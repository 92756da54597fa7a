"""What a plan must know of the device: how it likes its loops, and how much memory it has."""

import dataclasses
import os
from typing import NamedTuple

import jax

from jaxsmc.errors import InputError

_HOST_BYTES = 2**30  # Several populations run at once, beside whatever else the host does.
_SHARE_OF_MEMORY = 4  # The rest is for work arrays, tables and derivatives.


class Device(NamedTuple):
    accelerator: bool
    population_bytes: int  # the most that the paths of one population may take


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Loops:
    """How compiled code goes through blocks and slots. The defaults suit a CPU."""

    # Whether loops run through their padding too. An accelerator waits for the host at each turn
    # of a loop that stops on the data, which costs it more than the idle turns do.
    fixed: bool = False
    lanes: int = 1  # blocks drawn or scored in one kernel
    span: int = 1  # blocks that the sweep weighs side by side, before it may resample
    direct: bool = False  # whether to draw all paths as direct ones, and then mend the few others


def current_device() -> Device:
    """JAX's default device. ``JAXSMC_LOOPS`` gives any device the other kind's programs."""
    chosen = os.environ.get("JAXSMC_LOOPS", "")
    if chosen not in ("", "cpu", "accelerator"):
        raise InputError(f"JAXSMC_LOOPS is {chosen!r}; set it to cpu or accelerator, or unset it.")
    device = jax.local_devices()[0]
    memory = (device.memory_stats() or {}).get("bytes_limit")
    return Device(
        accelerator=chosen == "accelerator" if chosen else device.platform != "cpu",
        population_bytes=memory // _SHARE_OF_MEMORY if memory else _HOST_BYTES,
    )
