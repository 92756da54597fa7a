"""``jax.jit``, with an optional store of finished programs that spares the tracing too.

JAX's persistent cache finds a program by its text, so a new process must still trace and lower it,
which takes longer than a typical pair. Only the command line opens the store.
"""

import contextlib
import contextvars
import functools
import hashlib
import os
import pickle
import platform
import stat
import tempfile
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jaxlib

from jaxsmc.backend.jax_internals import (
    compiler_options,
    is_traced,
    load_program,
    serialize_program,
    setting,
    uses_float64,
)


def is_private(status: os.stat_result) -> bool:
    """Whether only this user can write there. Whoever can write a program can have code run."""
    if not hasattr(os, "geteuid"):  # On Windows the cache lies in the user's own profile.
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


class _Store:
    def __init__(self, directory: Path, most_bytes: int) -> None:
        self._directory, self._most_bytes = directory, most_bytes
        self._loaded: dict[Any, Callable[..., Any]] = {}
        self._locks: dict[Any, threading.Lock] = {}
        sources = sorted(Path(__file__).parents[1].rglob("*.py"))
        self._origin = (
            hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest(),
            (jax.__version__, jaxlib.__version__, platform.python_version(), platform.node()),
            sorted(item for item in os.environ.items() if item[0].startswith(("XLA_", "JAX_"))),
        )

    def find(
        self, jitted: Any, arguments: Any, static: dict[str, Any], quick: bool
    ) -> Callable[..., Any]:
        leaves, structure = jax.tree.flatten(arguments)
        if jax.local_device_count() > 1 and any(getattr(one, "committed", 0) for one in leaves):
            return functools.partial(jitted, **static)  # The arrays decide where it runs.
        device = setting("jax_default_device") or jax.local_devices()[0]
        place = (device.device_kind, device.id, uses_float64(), quick)
        types = tuple(map(jax.typeof, leaves))
        key = (jitted.__name__, jitted.__module__, place, structure, types, tuple(static.items()))
        if key not in self._loaded:
            with self._locks.setdefault(key, threading.Lock()):
                if key not in self._loaded:
                    digest = hashlib.sha256(repr((self._origin, key)).encode()).hexdigest()
                    path = self._directory / f"{key[0]}-{digest}.program"
                    found = _read(path, device)
                    self._loaded[key] = found or jitted.lower(*arguments, **static).compile()
                    if not found:
                        self._write(path, self._loaded[key])
        return self._loaded[key]

    def _write(self, path: Path, compiled: Any) -> None:
        """Then drop the programs that have gone unused the longest, down to the cap."""
        serialized = serialize_program(compiled)
        if serialized is None:
            return
        with contextlib.suppress(OSError):  # A full disk only makes the next start slower.
            with tempfile.NamedTemporaryFile(
                suffix=".program", dir=path.parent, delete=False
            ) as file:
                pickle.dump(serialized, file)
            os.replace(file.name, path)
        with contextlib.suppress(OSError):
            files, total = {file: file.stat() for file in path.parent.glob("*.program")}, 0
            for stored in sorted(files, key=lambda file: -files[file].st_mtime):
                total += files[stored].st_size
                if total > self._most_bytes:
                    stored.unlink()


def _read(path: Path, device: Any) -> Callable[..., Any] | None:
    # Missing or damaged: whatever the reason, compiling mends it.
    with contextlib.suppress(Exception), path.open("rb") as file:
        if is_private(os.fstat(file.fileno())) and not path.is_symlink():
            with contextlib.suppress(OSError):
                path.touch()
            return load_program(pickle.load(file), device)
    return None


_store: _Store | None = None


def open_store(directory: Path, most_bytes: int) -> None:
    """Keep programs in a folder that ``is_private``."""
    global _store
    _store = _Store(directory, most_bytes)


_hurried = contextvars.ContextVar("hurried", default=False)


@contextlib.contextmanager
def compiling_quickly() -> Iterator[None]:
    """Make every program of this thread ``quick``, for work that is brief beside its compiling."""
    token = _hurried.set(True)
    try:
        yield
    finally:
        _hurried.reset(token)


def program(function: Callable[..., Any], *, quick: bool = False) -> Callable[..., Any]:
    """Compile a function whose positional arguments are arrays and whose keywords are static.

    A ``quick`` program takes the compiler that starts sooner, where XLA has one.
    """
    code = function.__code__
    keywords = code.co_varnames[code.co_argcount : code.co_argcount + code.co_kwonlyargcount]
    nested = jax.jit(function, static_argnames=keywords)
    outermost = {
        own: jax.jit(
            function, static_argnames=keywords, compiler_options=compiler_options(quick=own)
        )
        for own in (False, True)
    }

    @functools.wraps(function)
    def call(*arguments: Any, **static: Any) -> Any:
        if is_traced(arguments):
            return nested(*arguments, **static)
        is_quick = quick or _hurried.get()
        if _store is None:
            return outermost[is_quick](*arguments, **static)
        return _store.find(outermost[is_quick], arguments, static, is_quick)(*arguments)

    return call
