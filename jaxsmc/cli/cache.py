"""Sets JAX up for a command: it keeps compiled programs, since compiling outlasts most pairs."""

import os
import warnings
from pathlib import Path

import jax
import platformdirs

from jaxsmc.backend.jax_internals import setting
from jaxsmc.backend.programs import is_private, open_store

_MOST_BYTES = 2**28
_EVERY_PROGRAM = {
    "jax_persistent_cache_min_compile_time_secs": 0.0,
    "jax_persistent_cache_min_entry_size_bytes": -1,
}


def enable_compilation_cache() -> None:
    """Keep programs in the user's cache folder, or where JAX's own variable says."""
    if not setting("jax_enable_compilation_cache"):
        return
    if setting("jax_compilation_cache_dir") is not None:
        for name, value in _EVERY_PROGRAM.items():
            if name.upper() not in os.environ:
                jax.config.update(name, value)
    elif directory := _private_directory():
        asked = setting("jax_compilation_cache_max_size")
        open_store(directory, _MOST_BYTES if asked < 0 else asked)


def _private_directory() -> Path | None:
    try:
        directory = platformdirs.user_cache_path("jaxsmc", appauthor=False) / "compiled"
        directory.mkdir(0o700, parents=True, exist_ok=True)
        if is_private(directory.stat()):
            return directory
    except (OSError, RuntimeError):
        return None
    warnings.warn(
        f"Others can write to {directory}, so no compiled programs are kept; delete that folder, "
        "or set XDG_CACHE_HOME.",
        stacklevel=1,
    )
    return None
