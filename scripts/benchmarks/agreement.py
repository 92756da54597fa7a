"""Checks the device's answers against those of a CPU that runs a CPU's programs."""

import os
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from .cases import BatchCase, PairCase, TreeCase
from .inputs import Inputs
from .measuring import Row, in_new_process

_ERRORS_APART = 5  # Thousands of numbers are compared, so 3 or 4 would raise false alarms.
_ROUNDING = 1e-5  # relative, after long sums in float32
_TOLERANCE = 0.01
_NUM_PARTICLES = 1024
_NUM_KEYS = 16


class Answer(NamedTuple):
    values: np.ndarray
    errors: np.ndarray


def compare(name: str, found: Answer, expected: Answer) -> Row:
    """By the largest difference, in units of both errors and the rounding. A NaN never agrees."""
    count = len(expected.values)
    if len(found.values) != count:
        return Row(name, None, f"MISMATCH: {len(found.values)} numbers for a CPU's {count}", False)
    rounding = _ROUNDING * np.maximum(np.abs(expected.values), 1)
    errors = np.sqrt(found.errors**2 + expected.errors**2 + rounding**2)
    apart = float(np.max(np.abs(found.values - expected.values) / errors))
    agrees = apart <= _ERRORS_APART
    result = f"{count} numbers, at most {apart:.2g} errors from a CPU's"
    return Row(name, None, f"{'agrees' if agrees else 'MISMATCH'}: {result}", agrees)


def _whole_call(case: PairCase | BatchCase | TreeCase, method: str) -> Answer:
    """Estimates with their slopes, or fitted times with their likelihoods."""
    key = jax.random.key(0)
    if isinstance(case, BatchCase):
        fits = [row.result for row in case.fit_times(key, method=method) if row.result]
        found = [(f.log_likelihood, f.standard_error) for f in fits]
        found += [(f.time, f.time_error) for f in fits if not f.saturated]
    else:
        result = case.estimate(key, method=method)
        found = [(result.log_likelihood, result.standard_error)]
        found += zip(np.ravel(result.gradient), np.ravel(result.gradient_error), strict=True)
    return Answer(*np.transpose(found))


def _pure_function(case: PairCase | BatchCase | TreeCase, method: str) -> Answer:
    """Values, and gradients in the logs of the times and parameters, so that all are in nats."""
    sampled = method == "smc"
    f, times = (
        case.function(num_particles=_NUM_PARTICLES)
        if sampled
        else case.function(tolerance=_TOLERANCE)
    )

    def total(point: Any, key: Any) -> Any:
        values = f(key, *point)
        return values.sum(), values

    @jax.jit
    def run(point: Any, key: Any) -> Any:
        gradient, values = jax.grad(total, has_aux=True)(point, key)
        return ravel_pytree((values, jax.tree.map(lambda x, slope: x * slope, point, gradient)))[0]

    keys = jax.random.split(jax.random.key(0), _NUM_KEYS if sampled else 1)
    runs = np.array([run((np.nan_to_num(times), case.model), key) for key in keys], float)
    # The tolerance is the error of windows, and covers what is too rare to show in a few runs.
    return Answer(runs.mean(0), np.sqrt(runs.var(0) / max(len(runs) - 1, 1) + _TOLERANCE**2))


def _answers(cases: list[Any]) -> dict[str, Answer]:
    kinds = {"whole call": _whole_call, "function with gradients": _pure_function}
    return {
        f"{case.name}, {method}, {kind}": compute(case, method)
        for case in cases
        for method in ("windows", "smc")
        for kind, compute in kinds.items()
    }


def _answers_of_a_cpu(cases: list[Any]) -> dict[str, Answer]:
    os.environ["JAXSMC_LOOPS"] = "cpu"
    return _answers(cases)


def check(inputs: Inputs) -> Iterator[Row]:
    """The device's answers against a CPU's: pairs, batches and trees by both solvers.

    Where the device is itself a CPU, it runs an accelerator's programs.
    """
    os.environ.setdefault("JAXSMC_LOOPS", "accelerator")
    cases = [inputs.pair(), inputs.batch(inputs.size(8, 2)), inputs.lineage()]
    found = _answers(cases)
    os.environ["JAX_PLATFORMS"] = "cpu"  # for the new process
    for name, expected in in_new_process(_answers_of_a_cpu, cases).items():
        yield compare(name, found[name], expected)
