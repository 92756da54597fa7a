"""Counts of what would hold a GPU back. They need no GPU, and none of them is a timing."""

import os
from collections.abc import Iterator
from typing import Any

import counting
import jax

from . import cases
from .inputs import Inputs
from .measuring import Row

_NO_PLUGIN = (
    "skipped: it needs JAX's CUDA plugin; install jaxsmc[cuda12], or run make test-gpu and set "
    "PYTHONPATH=.venv/cuda JAX_PLATFORMS=cpu"
)


def device_calls(inputs: Inputs) -> Iterator[Row]:
    """How many calls a whole call makes to the device, with an accelerator's programs."""
    os.environ.setdefault("JAXSMC_LOOPS", "accelerator")
    pair, tree, batch = inputs.pair(), inputs.lineage(), inputs.batch(inputs.size(1000, 8))
    for name, call, method in [
        (f"estimate, {pair.name}", pair.estimate, "windows"),
        (f"estimate, {pair.name}", pair.estimate, "smc"),
        (f"trees.estimate, {tree.name}", tree.estimate, "windows"),
        (f"trees.estimate, {tree.name}", tree.estimate, "smc"),
        (f"fit_time_many, {batch.name}", batch.fit_times, "auto"),
    ]:
        with counting.recorded_calls() as calls:
            call(jax.random.key(0), method=method)
        programs = len({one.signature for one in calls})
        yield Row(
            f"{name}, {method}", None, f"counted: {len(calls):,} calls of {programs} programs"
        )


def _count(name: str, case: Any, *, in_model: bool = False, **options: Any) -> Row:
    f, times = case.function(**options)

    def total(key: Any, times: Any, model: Any = case.model) -> Any:
        return f(key, times, model).sum()

    arguments = (times, case.model) if in_model else (times,)
    jitted = jax.jit(jax.value_and_grad(total, (1, 2) if in_model else 1))
    cost, memory, _ = counting.compile_for_gpu(jitted, jax.random.key(0), *arguments)
    modelled = f"{'over ' if cost.waits else ''}{cost.seconds:.3g} s"
    return Row(
        f"{case.name}, {name}",
        None,
        f"counted: {cost.launches:,} launches, {cost.bytes_moved / 1e9:.3g} GB moved, "
        f"{cost.waits:,} waits for the host, {memory / 2**20:,.1f} MiB; modelled: {modelled}",
    )


def gpu_counts(inputs: Inputs) -> Iterator[Row]:
    """Values with gradients, compiled for an A100: counts and a model, not timings."""
    if not counting.has_plugin():
        yield Row("", None, _NO_PLUGIN)
        return
    # Plans are made on the CPU, so that the counts are the same with a GPU and without one.
    jax.config.update("jax_platforms", "cpu")
    os.environ["JAXSMC_LOOPS"] = "accelerator"
    pair, tree, islands = inputs.pair(), inputs.lineage(), cases.islands(inputs.size(20, 2))
    batch = inputs.batch(inputs.size(64, 4))
    few, many, million = inputs.size((2**14, 2**16, 2**20), (2**8, 2**8, 2**10))
    paper: dict[str, Any] = {"method": "paper", "num_steps": 20, "num_moves": 20}
    yield _count("windows", pair)
    yield _count("windows, with the model's gradient", batch, in_model=True)
    yield _count("windows", tree)
    yield _count(f"{many:,} particles", pair, num_particles=many)
    yield _count(f"{million:,} particles", pair, num_particles=million)
    yield _count(f"Algorithm 1, {many:,} particles", islands, num_particles=many, **paper)
    yield _count(f"{few:,} particles", tree, num_particles=few)
