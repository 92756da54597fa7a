"""Workloads on one pair: scans, derivatives, wide contexts, structures and large runs."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import jaxsmc

from . import cases
from .inputs import Inputs
from .measuring import Row, describe_estimate, timed, warm

_SCANNED_TIMES = np.linspace(0.5, 2, 100)  # over T
_DERIVATIVE_PARTICLES = 2048
_STRUCTURE_RUNS = 8


def scan(inputs: Inputs) -> Iterator[Row]:
    """A scan of 100 times from T/2 to 2T, beside one estimate at T, by each solver."""
    case = inputs.pair()

    def curve(key: Any, **options: Any) -> Any:
        return jaxsmc.scan(key, case.model, case.x, case.y, case.time * _SCANNED_TIMES, **options)

    for method in ("windows", "smc"):
        for tolerance in inputs.size((0.05, 0.01), (0.05,)):
            options = {"method": method, "tolerance": tolerance}
            calls = (functools.partial(call, **options) for call in (case.estimate, curve))
            (_, one), (_, many) = warm(*calls, repeats=inputs.repeats)
            yield Row(
                f"{case.name}, {method}, {tolerance} nats", many, f"{many / one:.1f} estimates"
            )


def derivatives(inputs: Inputs) -> Iterator[Row]:
    """The value with its gradient in T, and in every parameter too, beside the value alone."""
    case = inputs.pair()
    model = jax.device_put(case.model)

    def of_key(function: Callable[..., Any]) -> Callable[[Any], Any]:
        compiled = jax.jit(function)
        return lambda key: compiled(key, case.time, model)

    for method, count in [("windows", None), ("smc", _DERIVATIVE_PARTICLES)]:
        f, _ = case.function(num_particles=count)
        calls = map(of_key, (f, jax.value_and_grad(f, 1), jax.value_and_grad(f, (1, 2))))
        value, in_time, in_all = (seconds for _, seconds in warm(*calls, repeats=inputs.repeats))
        result = f"with d/dT {in_time / value:.2f} times; with every parameter {in_all / value:.2f}"
        yield Row(f"{case.name}, {method}", value, result)


def kmers(inputs: Inputs) -> Iterator[Row]:
    """Windows under random tables of 5-mers, 7-mers and 9-mers."""
    random = np.random.default_rng(0)
    for radius in inputs.size((2, 3, 4), (2,)):
        shape = (4,) * (2 * radius + 2)
        log_rates = 0.3 * random.normal(size=shape)
        # Each flank base multiplies the rates by a random factor, less so the further out it is.
        for axis in range(2 * radius + 1):
            own = [4 if place in (axis, radius) else 1 for place in range(len(shape))]
            log_rates += random.normal(size=own) * 0.7 / max(abs(axis - radius), 1)
        model = jaxsmc.models.kmer(np.exp(log_rates) / (3 * np.exp(log_rates).mean()))
        for time in inputs.size((0.02, 0.1, 0.3), (0.02,)):
            case = cases.simulated(model, inputs.antibody_sites, time)
            ((result, seconds),) = warm(
                functools.partial(case.estimate, method="windows"), repeats=1
            )
            yield Row(f"{2 * radius + 1}-mers, {case.name}", seconds, describe_estimate(result))


def structure(inputs: Inputs) -> Iterator[Row]:
    """A protein's log p under the structure model, with its gradients for T, s and p."""
    if inputs.structure:
        case = inputs.pair()._replace(num_particles=256)
        case = case._replace(model=jaxsmc.io.read_structure_model(inputs.structure, case.x))
    else:
        case = cases.protein(inputs.size(130, 6), 0.08)
    (f, time), planning = timed(case.function, num_particles=case.num_particles)
    with_gradients = jax.jit(jax.value_and_grad(f, (1, 2)))
    keys = jax.random.split(jax.random.key(0), _STRUCTURE_RUNS)
    runs, seconds = zip(
        *(timed(with_gradients, key, time, case.model) for key in keys), strict=True
    )
    table = np.array([(v, t, m.solvent_weight, m.pair_weight) for v, (t, m) in runs], float)
    names, errors = ("log p", "d/dT", "d/ds", "d/dp"), table.std(0, ddof=1) / np.sqrt(len(table))
    figures = ", ".join(map("{} {:.4f} +- {:.2g}".format, names, table.mean(0), errors))
    result = f"{planning + sum(seconds):.3g} s for {len(runs)} runs with compilation; {figures}"
    yield Row(f"{case.name}, {case.num_particles} particles", float(np.median(seconds)), result)


def cold_and_warm(case: cases.PairCase | cases.TreeCase, **options: Any) -> Iterator[Row]:
    """Two calls of estimate, of which the first compiles."""
    for seed, state in enumerate(("with compilation", "warm")):
        result, seconds = timed(case.estimate, jax.random.key(seed), **options)
        yield Row(case.name, seconds, f"{state}; {describe_estimate(result)}")


def million_particles(inputs: Inputs) -> Iterator[Row]:
    """An estimate from 2^20 particles."""
    return cold_and_warm(inputs.pair(), num_particles=inputs.size(2**20, 2**10))


def megabase_windows(inputs: Inputs) -> Iterator[Row]:
    """A million simulated genomic sites, by windows."""
    return cold_and_warm(cases.genomic(inputs.size(10**6, 200)), method="windows")


def megabase_particles(inputs: Inputs) -> Iterator[Row]:
    """The same by particles."""
    return cold_and_warm(cases.genomic(inputs.size(10**6, 200)), method="smc")
