"""``jax.jit``, with an optional store of finished programs that spares the tracing too.

JAX's persistent cache finds a program by its text, so a new process must still trace and lower it,
which takes longer than a typical pair. Only the command line opens the store.
"""

import functools
import hashlib
import os
import pickle
import platform
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib

from jaxsmc.models.base import is_traced

# On a CPU, XLA splits any kernel that reads a large table among threads, at several times the
# cost of the kernel. Whole populations and pairs share the cores far better.
_COMPILER_OPTIONS = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}


class _Store:
    def __init__(self, directory: Path) -> None:
        self._directory, self._lock = directory, threading.Lock()
        self._loaded: dict[Any, Callable[..., Any]] = {}
        sources = sorted(Path(__file__).parents[1].rglob("*.py"))
        self._origin = (
            hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest(),
            (jax.__version__, jaxlib.__version__, platform.python_version(), platform.node()),
            sorted(item for item in os.environ.items() if item[0].startswith(("XLA_", "JAX_"))),
        )

    def find(self, jitted: Any, arguments: Any, static: dict[str, Any]) -> Callable[..., Any]:
        leaves, structure = jax.tree.flatten(arguments)
        types = tuple(map(jax.typeof, leaves))
        key = (jitted.__name__, structure, types, tuple(static.items()))
        if key not in self._loaded:
            with self._lock:
                if key not in self._loaded:
                    self._loaded[key] = self._load(key, lambda: jitted.lower(*arguments, **static))
        return self._loaded[key]

    def _load(self, key: Any, lower: Callable[[], Any]) -> Callable[..., Any]:
        from jax.experimental.serialize_executable import deserialize_and_load, serialize

        (device,) = jax.local_devices()
        name = repr((self._origin, device.device_kind, device.id, key)).encode()
        path = self._directory / f"{key[0]}-{hashlib.sha256(name).hexdigest()}.program"
        try:
            code, inputs, outputs = pickle.loads(path.read_bytes())
            return deserialize_and_load(code, inputs, outputs, execution_devices=[device])
        except Exception:  # Missing or damaged: whatever the reason, compiling mends it.
            compiled = lower().compile()
        try:
            with tempfile.NamedTemporaryFile(dir=self._directory, delete=False) as file:
                pickle.dump(serialize(compiled), file)
            os.replace(file.name, path)
        except OSError:
            pass  # A full disk only makes the next start slower.
        return compiled


_store: _Store | None = None


def open_store(directory: Path) -> None:
    """Keep programs in a folder that only the user can write to. Needs a single local device."""
    global _store
    _store = _Store(directory)


def program(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function whose positional arguments are arrays and whose keywords are static."""
    code = function.__code__
    keywords = code.co_varnames[code.co_argcount : code.co_argcount + code.co_kwonlyargcount]
    nested = jax.jit(function, static_argnames=keywords)
    outermost = jax.jit(function, static_argnames=keywords, compiler_options=_COMPILER_OPTIONS)

    @functools.wraps(function)
    def call(*arguments: Any, **static: Any) -> Any:
        if is_traced(arguments):
            return nested(*arguments, **static)
        if _store is None:
            return outermost(*arguments, **static)
        return _store.find(outermost, arguments, static)(*arguments)

    return call
