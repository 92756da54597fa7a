"""Compares jaxsmc's methods with scalar C by their warm time to an error of 0.01 nats.

Prints a TSV row for each case and method, each measured in a new process, and then rows for how
the cost of "smc" grows. The columns:

  setup_s     the pilot run and compilation; for the baseline, cc and the search for its settings
  warm_s      the median time of one run
  error       the root mean squared error of one run, about the pooled estimate of the first method
  to_0.01_s   warm_s x (error / 0.01)^2, and no less than warm_s. A '>' marks an error so large
              that more particles may not shrink it at the usual rate. The baseline runs on one
              core, and is credited here with all of them.
  relative    to_0.01_s over that of the first method; in the rows for growth, warm_s over that
              of the first row on the same axis
  peak_MiB    of the host process, Python and JAX included
"""

import argparse
import math
import os
import sys
import warnings
from collections.abc import Callable
from time import perf_counter
from typing import NamedTuple

import baseline
import jax
import numpy as np
from benchmark_cases import GROWTH, SIMULATED, Case, add_file_options, from_file
from measuring import describe_device, in_new_process, num_cores, peak_mebibytes, timed
from scipy.special import logsumexp

import jaxsmc
from jaxsmc.data.pair import encode_pair

METHODS = ("smc", "paper", "importance", "baseline")
TARGET_ERROR = 0.01
_COLUMNS = (
    "case sites mutations time method particles runs setup_s warm_s log_likelihood error "
    "to_0.01_s relative peak_MiB device"
)
_FEWEST_RUNS, _MOST_RUNS = 4, 400
_TRUSTED_ERROR = 0.7
_TEMPERED_PARTICLES = 128  # The paper's algorithm moves each particle many times.


class Measurement(NamedTuple):
    method: str
    num_particles: int
    setup_seconds: float
    warm_seconds: float
    values: np.ndarray
    peak_mebibytes: float
    device: str
    idle_factor: int  # how much faster it could be on every core

    @property
    def pooled(self) -> float:
        return float(logsumexp(self.values) - math.log(len(self.values)))

    def error(self, reference: float) -> float:
        return max(np.sqrt(np.mean((self.values - reference) ** 2)), self.values.std(ddof=1))

    def seconds_to_target(self, reference: float) -> float:
        runs = np.maximum(1, (self.error(reference) / TARGET_ERROR) ** 2)
        return float(self.warm_seconds * runs / self.idle_factor)


def measure(case: Case, method: str, seconds: float) -> Measurement:
    """Set one method up, then repeat it for about ``seconds``."""
    warnings.simplefilter("ignore", jaxsmc.SamplerWarning)  # The error column tells the same.
    started, on_one_core = perf_counter(), method == "baseline"
    if on_one_core:
        settings = baseline.best_settings(case.model, case.x, case.y, case.time, seconds=seconds)
        case = case._replace(num_particles=max(_TEMPERED_PARTICLES, 4096 // settings.num_steps))
        method = f"baseline(steps={settings.num_steps},block={settings.mutations_per_block})"
        run = _baseline_runner(case, settings)
    else:
        case = case._replace(num_particles=_TEMPERED_PARTICLES) if method == "paper" else case
        run = _jaxsmc_runner(case, method)
    run(0)
    first_finished = perf_counter()
    runs: list[tuple[float, float]] = []
    while len(runs) < (_MOST_RUNS if perf_counter() < first_finished + seconds else _FEWEST_RUNS):
        runs.append(timed(run, len(runs) + 1))
    values, durations = np.transpose(runs)
    warm = float(np.median(durations))
    return Measurement(
        method,
        case.num_particles,
        max(first_finished - started - warm, 0),
        warm,
        values,
        peak_mebibytes(),
        "cpu, 1 core" if on_one_core else describe_device(),
        num_cores() if on_one_core else 1,
    )


def _baseline_runner(case: Case, settings: baseline.Settings) -> Callable[[int], float]:
    run = baseline.runner(case.model, case.x, case.y, case.time, settings)
    # The search has used the small seeds, and chose the settings that were lucky with them.
    return lambda seed: run(2**32 + seed, case.num_particles)


def _jaxsmc_runner(case: Case, method: str) -> Callable[[int], float]:
    log_likelihood = jaxsmc.log_likelihood_fn(
        case.model,
        case.x,
        case.y,
        max_time=case.time,
        num_particles=case.num_particles,
        method=method,
    )
    run = jax.jit(lambda seed: log_likelihood(jax.random.key(seed), case.time))
    return lambda seed: float(run(seed))


def print_row(case: Case, result: Measurement, reference: float, relative: float) -> None:
    pair, error = encode_pair(case.model, case.x, case.y), result.error(reference)
    at_least = ">" if error > _TRUSTED_ERROR else ""
    cells = (
        *(case.name, len(pair.start), pair.mutated.sum(), case.time, result.method),
        *(result.num_particles, len(result.values), f"{result.setup_seconds:.1f}"),
        *(f"{result.warm_seconds:.3g}", f"{result.pooled:.3f}", f"{error:.2g}"),
        *(f"{at_least}{result.seconds_to_target(reference):.3g}", f"{relative:.3g}"),
        *(f"{result.peak_mebibytes:.0f}", result.device),
    )
    print(*cells, sep="\t", flush=True)


def attempt(case: Case, method: str, seconds: float, limit: float) -> Measurement | None:
    """Measure in a new process, or print why that failed in place of the row."""
    try:
        return in_new_process(measure, case, method, seconds, limit=limit)
    except (jaxsmc.SamplerError, TimeoutError) as error:
        print(f"# {case.name}, {method}: {error}", flush=True)
        return None


def compare(case: Case, options: argparse.Namespace) -> None:
    first = None
    for method in options.methods:
        if result := attempt(case, method, options.seconds, options.limit):
            first = first or result
            costs = [one.seconds_to_target(first.pooled) for one in (result, first)]
            print_row(case, result, first.pooled, costs[0] / costs[1])


def grow(axis: str, options: argparse.Namespace) -> None:
    first = None
    for factor in np.geomspace(1, 10, options.points).tolist():
        case = GROWTH[axis](factor)._replace(name=f"growth with {axis}")
        if result := attempt(case, "smc", options.seconds / 2, options.limit):
            first = first or result
            print_row(case, result, result.pooled, result.warm_seconds / first.warm_seconds)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--cases", nargs="*", choices=SIMULATED, help="default: islands antibody")
    parser.add_argument(
        "--growth", nargs="*", choices=GROWTH, help="default: all, unless cases are named"
    )
    parser.add_argument(
        "--points", type=int, default=2, help="on each axis of growth, over 1x to 10x"
    )
    parser.add_argument("--limit", type=float, default=60, help="seconds for a row (default: 60)")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seconds", type=float, help="of warm runs for each row (default: 2)")
    parser.add_argument(
        "--quick", action="store_true", help="few runs, and by default only one case"
    )
    add_file_options(parser)
    options = parser.parse_args()
    whole = options.cases is None and options.growth is None and not options.file
    if whole:
        options.cases = ["antibody"] if options.quick else ["islands", "antibody"]
        options.growth = [] if options.quick else GROWTH
    if options.seconds is None:
        options.seconds = 0.3 if options.quick else 2.0
    return options


def main(options: argparse.Namespace) -> None:
    # The measuring processes share an accelerator with this one, and must compile for themselves.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    if "baseline" in options.methods and not baseline.has_compiler():
        print("The baseline is left out: it needs a C compiler named cc.", file=sys.stderr)
        options.methods.remove("baseline")
    own = list(from_file(options)) if options.file else []
    print(*_COLUMNS.split(), sep="\t", flush=True)
    for case in own + [SIMULATED[name]() for name in options.cases or ()]:
        compare(case, options)
    for axis in options.growth or ():
        grow(axis, options)


if __name__ == "__main__":
    try:
        main(parse_arguments())
    except (jaxsmc.InputError, jaxsmc.SamplerError) as error:
        raise SystemExit(str(error)) from None
