"""Sets JAX up for a command: it keeps compiled programs, since compiling outlasts most pairs."""

import os
from pathlib import Path

import jax
import platformdirs

from jaxsmc.solvers.programs import open_store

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
    if not jax.config.values["jax_enable_compilation_cache"]:
        return
    if jax.config.values["jax_compilation_cache_dir"] is None:
        directory = _writable_directory()
        if directory is None:
            return
        if jax.local_device_count() == 1:
            return open_store(directory)
        jax.config.update("jax_compilation_cache_dir", str(directory))
    for name, value in _EVERY_PROGRAM.items():
        if name.upper() not in os.environ:
            jax.config.update(name, value)


def _writable_directory() -> Path | None:
    try:
        directory = platformdirs.user_cache_path("jaxsmc", appauthor=False) / "compiled"
        # Whoever can write here can have code run, so it is the user's alone.
        directory.mkdir(0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return directory if os.access(directory, os.W_OK) else None
