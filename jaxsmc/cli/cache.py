"""Sets JAX up for a command: it keeps compiled programs, since compiling outlasts most pairs."""

import os
import warnings
from pathlib import Path

import jax
import platformdirs

from jaxsmc.solvers.programs import is_private, open_store

_MOST_BYTES = 2**28
_EVERY_PROGRAM = {
    "jax_persistent_cache_min_compile_time_secs": 0.0,
    "jax_persistent_cache_min_entry_size_bytes": -1,
}
# Halves the time to compile, and doubles that to run.
_QUICK_COMPILER = (
    "--xla_cpu_use_fusion_emitters=false --xla_llvm_disable_expensive_passes=true "
    "--xla_backend_optimization_level=1"
)


def tune_compiler(*, small_job: bool) -> None:
    """Call before JAX first touches a device. The user's own settings come first."""
    # XLA aborts on a flag that it does not know, so only the tested series gets them.
    if small_job and jax.__version_info__[:2] == (0, 10):
        os.environ.setdefault("XLA_FLAGS", _QUICK_COMPILER)


def enable_compilation_cache() -> None:
    """Keep programs in the user's cache folder, or where JAX's own variable says."""
    settings = jax.config.values
    if not settings["jax_enable_compilation_cache"]:
        return
    if settings["jax_compilation_cache_dir"] is not None:
        for name, value in _EVERY_PROGRAM.items():
            if name.upper() not in os.environ:
                jax.config.update(name, value)
    elif directory := _private_directory():
        asked = settings["jax_compilation_cache_max_size"]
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
