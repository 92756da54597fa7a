"""The parts of JAX that may change between its versions. Look here first after an upgrade.

The tests have passed on JAX 0.10 to 0.12. What only saves time is switched off where a version may
not have it: the compiler's options outside 0.10, and stored programs if their module is gone.
"""

import contextlib
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.random import define_prng_impl
from jax.sharding import Mesh, PartitionSpec

# On a CPU, XLA splits any kernel that reads a large table among threads, at several times the
# cost of the kernel. Whole populations and pairs share the cores far better.
_ONE_THREAD_A_KERNEL = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
_QUICK_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": 2,
}
# These halve the time to compile, and double that to run.
_QUICK_FLAGS = (
    "--xla_cpu_use_fusion_emitters=false --xla_llvm_disable_expensive_passes=true "
    "--xla_backend_optimization_level=1"
)


def _knows_quick_options() -> bool:
    """XLA aborts on an option that it does not know, so only the series that has them is asked."""
    return jax.__version_info__[:2] == (0, 10)


def compiler_options(*, quick: bool) -> dict[str, Any]:
    """For one program. A ``quick`` one compiles sooner and runs more slowly."""
    if quick and _knows_quick_options():
        return _ONE_THREAD_A_KERNEL | _QUICK_OPTIONS
    return _ONE_THREAD_A_KERNEL


def prefer_quick_compilation() -> None:
    """For the whole process, unless the user has set flags. Call before JAX touches a device."""
    if _knows_quick_options():
        os.environ.setdefault("XLA_FLAGS", _QUICK_FLAGS)


def setting(name: str) -> Any:
    """One of JAX's settings, as the calling thread sees it."""
    return jax.config.values[name]


def uses_float64() -> bool:
    return bool(setting("jax_enable_x64"))


def is_traced(tree: Any) -> bool:
    """Whether any leaf is under a JAX transformation, so that its value cannot be read."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def known_values(tree: Any) -> Any:
    """The tree with the values of its traced leaves, which they still have under grad alone."""

    def value_of(leaf: Any) -> Any:
        value = leaf.to_concrete_value() if isinstance(leaf, jax.core.Tracer) else None
        return leaf if value is None else value

    return jax.tree.map(value_of, tree)


@contextlib.contextmanager
def outside_trace() -> Iterator[None]:
    """Compute at once, even if the caller is being traced."""
    with jax.core.eval_context():
        yield


def is_symbolic_zero(tangent: Any) -> bool:
    """Whether a derivative rule is told that an argument does not vary."""
    return isinstance(tangent, jax.custom_derivatives.SymbolicZero)


def words_of_key(key: Any) -> Any:
    """``jax.random.key_data``, which takes a twentieth of a close pair's time, or a shortcut."""
    words = None if isinstance(key, jax.core.Tracer) else getattr(key, "_base_array", None)
    return jax.random.key_data(key) if words is None else words


def define_keys(name: str, **functions: Any) -> Any:
    """A kind of two-word key, from its ``seed``, ``split``, ``random_bits`` and ``fold_in``."""
    return define_prng_impl(key_shape=(2,), name=name, **functions)


def serialize_program(compiled: Any) -> Any | None:
    """A compiled program as something to pickle, or None if this JAX cannot give that."""
    try:
        from jax.experimental.serialize_executable import serialize
    except ImportError:
        return None
    return serialize(compiled)


def load_program(serialized: Any, device: Any) -> Callable[..., Any]:
    from jax.experimental.serialize_executable import deserialize_and_load

    code, inputs, outputs = serialized
    return deserialize_and_load(code, inputs, outputs, execution_devices=[device])


def gather_from_hosts(array: np.ndarray) -> np.ndarray:
    """Every process's array, stacked."""
    from jax.experimental.multihost_utils import process_allgather

    return process_allgather(array)


def shard(function: Callable[..., Any], devices: list[Any], num_arrays: int) -> Callable[..., Any]:
    """Give each device the whole first argument, and a part of each of the arrays that follow."""
    whole, parts = PartitionSpec(), PartitionSpec("pair")
    return jax.shard_map(
        function,
        mesh=Mesh(np.array(devices), ("pair",)),
        in_specs=(whole, *[parts] * num_arrays),
        out_specs=parts,
        check_vma=False,
    )
