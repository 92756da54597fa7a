"""The store of compiled programs: it hits, it is the user's alone, and it stays under its cap."""

import os

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from jaxsmc.backend import programs
from jaxsmc.cli import startup


@pytest.fixture
def folder(monkeypatch, tmp_path):
    """Where the command keeps programs, whatever JAX's own variables say."""
    monkeypatch.setattr(programs, "_store", None)
    monkeypatch.setattr(startup.platformdirs, "user_cache_path", lambda *_, **__: tmp_path)
    before = jax.config.values["jax_compilation_cache_dir"]
    jax.config.update("jax_compilation_cache_dir", None)
    reset_cache()  # Once JAX has opened its own cache, it ignores that setting.
    yield tmp_path / "compiled"
    jax.config.update("jax_compilation_cache_dir", before)
    reset_cache()


def is_traced_in_a_new_run(size=3):
    traces = []

    @programs.program
    def double(values):
        traces.append(size)
        return 2 * values

    startup.enable_compilation_cache()
    assert double(np.arange(size)).tolist() == list(range(0, 2 * size, 2))
    return bool(traces)


def test_a_second_run_traces_nothing_and_a_damaged_program_is_replaced(folder):
    assert [is_traced_in_a_new_run() for _ in range(2)] == [True, False]
    (stored,) = folder.iterdir()
    stored.write_bytes(stored.read_bytes()[:100])
    assert [is_traced_in_a_new_run() for _ in range(2)] == [True, False]


@pytest.mark.parametrize("mode", [0o770, 0o707])
def test_a_folder_that_others_can_write_to_is_not_used(folder, mode):
    is_traced_in_a_new_run()
    programs._store = None
    folder.chmod(mode)
    with pytest.warns(UserWarning, match="Others can write"):
        assert is_traced_in_a_new_run()
        assert is_traced_in_a_new_run(4)
    assert len(list(folder.iterdir())) == 1


def test_neither_is_a_file_that_they_can_write_to_or_another_users_folder(folder, monkeypatch):
    is_traced_in_a_new_run()
    next(folder.iterdir()).chmod(0o666)
    assert is_traced_in_a_new_run()
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    programs._store = None
    with pytest.warns(UserWarning, match="Others can write"):
        assert is_traced_in_a_new_run()


def test_the_programs_unused_for_longest_make_room(folder, monkeypatch):
    for size in (3, 4):
        is_traced_in_a_new_run(size)
    for stored in folder.iterdir():
        os.utime(stored, (0, 0))
    room = 1.25 * sum(stored.stat().st_size for stored in folder.iterdir())
    monkeypatch.setattr(startup, "_MOST_BYTES", room)
    assert [is_traced_in_a_new_run(size) for size in (3, 5, 3, 4)] == [False, True, False, True]
    assert sum(stored.stat().st_size for stored in folder.iterdir()) <= room
