"""Sets JAX up for a command: its compiler, its hosts, and the store of compiled programs."""

import dataclasses
import os
import signal
import warnings
from pathlib import Path

import jax
import platformdirs

from jaxsmc.backend import hosts
from jaxsmc.backend.jax_internals import prefer_quick_compilation, setting
from jaxsmc.backend.programs import is_private, open_store
from jaxsmc.cli.options import RunOptions

_MOST_BYTES = 2**28  # of stored programs, unless JAX's own variable sets a cap
# By default JAX keeps only programs that were slow to compile, but ours are many and small.
_EVERY_PROGRAM = {
    "jax_persistent_cache_min_compile_time_secs": 0.0,
    "jax_persistent_cache_min_entry_size_bytes": -1,
}


def start_jax(run: RunOptions, *, small_job: bool) -> RunOptions:
    """Call before JAX touches a device. It returns the options that this process goes on with.

    On several hosts every process computes, and only the first writes.
    """
    if small_job:
        prefer_quick_compilation()
    place = (run.coordinator, run.num_processes, run.process_id)
    if run.distributed or place != (None, None, None):
        if hosts.join_hosts(*place):
            run = dataclasses.replace(run, output=Path(os.devnull), progress=False)
        signal.signal(signal.SIGTERM, signal.SIG_DFL)  # JAX would take it for a notice, and go on.
    enable_compilation_cache()
    return run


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
