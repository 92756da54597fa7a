"""Spreads a traced function of many pairs over the local devices."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array


def over_devices(function: Callable[..., Array], shared: Any, *arrays: Array) -> Array:
    """``function(shared, *arrays)``, where each device takes a part of the arrays' one axis."""
    count = len(arrays[0])
    devices = jax.local_devices()
    if len(devices) == 1 or count < len(devices):
        return function(shared, *arrays)
    whole, parts = PartitionSpec(), PartitionSpec("pair")
    sharded = jax.shard_map(
        function,
        mesh=Mesh(np.array(devices), ("pair",)),
        in_specs=(whole, *(parts for _ in arrays)),
        out_specs=parts,
        check_vma=False,
    )
    return sharded(shared, *(jnp.pad(one, (0, -count % len(devices)), "edge") for one in arrays))[
        :count
    ]
