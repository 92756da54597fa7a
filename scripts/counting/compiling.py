"""Compiles for an A100 that need not be there. Without a GPU, set ``JAX_PLATFORMS=cpu``."""

import functools
import importlib.util
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax.experimental.topologies import get_topology_desc

from . import hlo
from .cost import Cost, cost_of

_PLUGINS = ("jax_cuda12_plugin", "jax_cuda13_plugin")


class Compilation(NamedTuple):
    cost: Cost
    memory: int  # bytes on the device: arguments, results and work arrays
    source: str  # the StableHLO that the compiler was given


def has_plugin() -> bool:
    """Whether JAX's CUDA plugin, which holds the compiler, is on the path."""
    return any(map(importlib.util.find_spec, _PLUGINS))


def compile_for_gpu(jitted: Any, *arguments: Any, **static: Any) -> Compilation:
    """Compile and count a function from ``jax.jit``. Only the arguments' types matter."""

    def on_gpu(leaf: Any) -> jax.ShapeDtypeStruct:
        kind = jax.typeof(leaf)
        return jax.ShapeDtypeStruct(
            kind.shape, kind.dtype, weak_type=kind.weak_type, sharding=_absent_gpu()
        )

    lowered = jitted.lower(*jax.tree.map(on_gpu, arguments), **static)
    compiled = lowered.compile()
    sizes = compiled.memory_analysis()
    memory = sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes
    return Compilation(cost_of(hlo.parse(compiled.as_text())), memory, lowered.as_text())


@functools.cache
def _absent_gpu() -> jax.sharding.Sharding:
    description = Path(__file__).with_name("a100.textproto").read_text()
    topology = get_topology_desc(platform="cuda", topology="1x1x1", target_config=description)
    return jax.sharding.SingleDeviceSharding(topology.devices[0])
