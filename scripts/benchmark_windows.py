"""Times the windows, on simulated pairs or on those of your own file.

answer       a whole warm call of estimate, to 0.01 nats
first        the first call in a new process, with the import
scan         100 times from half to twice T, over one estimate at T
derivatives  the value with its gradient in T and in every parameter, over the value alone
kernel       the series' multiply-adds a second, beside those of a large matrix product
megabase     a million simulated genomic sites, once compiled, with peak memory
kmers        an antibody under random tables of 5-mers, 7-mers and 9-mers
"""

import argparse
import functools
import pickle
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator
from time import perf_counter
from typing import Any

import jax
import numpy as np
from benchmark_cases import SIMULATED, Case, add_file_options, from_file, genomic, simulated
from benchmark_workloads import warm_seconds
from measuring import describe_device, peak_mebibytes, timed

import jaxsmc
from jaxsmc.backend.scheduler import Scheduler
from jaxsmc.data.pair import encode_pair
from jaxsmc.solvers.kmer_table import RateTable
from jaxsmc.solvers.windows.pairs.layout import lay_out
from jaxsmc.solvers.windows.pairs.solving import scale_time, solve_windows

_MATRIX_SIZE = 2048
_STATES_TIMED = 2**20  # at each width
_FIRST_CALL = """
import jax, jaxsmc, pickle, sys
jaxsmc.estimate(jax.random.key(0), *pickle.load(sys.stdin.buffer))
"""


def problem(case: Case) -> tuple[Any, ...]:
    return case.model, case.x, case.y, case.time


def by_windows(case: Case, tolerance: float, repeats: int = 9) -> str:
    def call(key: Any) -> Any:
        return jaxsmc.estimate(key, *problem(case), tolerance=tolerance, method="windows")

    with warnings.catch_warnings(action="ignore", category=jaxsmc.SamplerWarning):
        (seconds,), result = warm_seconds(call, repeats=repeats), call(jax.random.key(0))
    settled = "" if result.status == "ok" else ", not settled"
    return f"{seconds:.3g} s, {result.log_likelihood:.4f} +- {result.standard_error:.4f}{settled}"


def answer(case: Case) -> str:
    mutations = encode_pair(case.model, case.x, case.y).mutated.sum()
    return f"{mutations} mutations, {by_windows(case, 0.01)}"


def first(case: Case) -> str:
    started = perf_counter()
    subprocess.run(
        [sys.executable, "-c", _FIRST_CALL], input=pickle.dumps(problem(case)), check=True
    )
    return f"{perf_counter() - started:.1f} s"


def scan(case: Case) -> str:
    times = case.time * np.linspace(0.5, 2, 100)

    def compare(tolerance: float) -> str:
        options: dict[str, Any] = {"tolerance": tolerance, "method": "windows"}
        one, many = warm_seconds(
            lambda key: jaxsmc.estimate(key, *problem(case), **options).log_likelihood,
            lambda key: (
                jaxsmc.scan(key, case.model, case.x, case.y, times, **options).log_likelihood
            ),
            repeats=5,
        )
        return f"at {tolerance} nats {many:.3g} s, {many / one:.1f} estimates"

    return "; ".join(map(compare, (0.05, 0.01)))


def derivatives(case: Case) -> str:
    f, model = (
        jaxsmc.log_likelihood_fn(case.model, case.x, case.y, max_time=case.time),
        jax.device_put(case.model),
    )

    def of_key(function: Callable[..., Any]) -> Callable[[Any], Any]:
        compiled = jax.jit(function)
        return lambda key: compiled(key, case.time, model)

    functions = (f, jax.value_and_grad(f, 1), jax.value_and_grad(f, (1, 2)))
    value, in_time, in_all = warm_seconds(*map(of_key, functions))
    return (
        f"value {value:.3g} s; with d/dT {in_time / value:.2f} times that; "
        f"with every parameter too {in_all / value:.2f} times"
    )


def kernel(case: Case) -> str:
    """Only the multiply-adds of rates that are not zero count, though building them is timed."""
    rates = RateTable(case.model)
    layout = lay_out([encode_pair(case.model, case.x, case.y)], rates)
    solve = functools.partial(
        solve_windows,
        rates.table,
        scale=scale_time(case.time, rates),
        truncation=1e-6,
        scheduler=Scheduler.local(),
    )
    matrix = jax.numpy.ones((_MATRIX_SIZE, _MATRIX_SIZE))
    product = jax.jit(lambda matrix: jax.numpy.matmul(matrix, matrix, precision="highest"))
    peak = _MATRIX_SIZE**3 / min(timed(product, matrix)[1] for _ in range(5))

    def share(width: int) -> str:
        starts = np.resize(np.flatnonzero(layout.max_width >= width), _STATES_TIMED // 4**width)
        symbols = layout.symbols_of(starts, width)
        runs = [timed(lambda: next(solve([symbols]))) for _ in range(4)]
        polynomials, _ = runs[0]
        work = np.count_nonzero(polynomials.coefficients) * 4**width * (3 * width + 1)
        speed = work / min(seconds for _, seconds in runs)
        return f"width {width}: {speed / 1e9:.1f} ({speed / peak:.0%})"

    return f"G a second: product {peak / 1e9:.0f}; " + "; ".join(map(share, range(3, 9)))


def megabase() -> Iterator[str]:
    yield f"{by_windows(genomic(1_000_000), 0.05, 3)}, {peak_mebibytes():.0f} MiB"


def kmers() -> Iterator[str]:
    """Each flank base multiplies the rates by a random factor, less so the further out it is."""
    random = np.random.default_rng(0)
    for radius in (2, 3, 4):
        shape = (4,) * (2 * radius + 2)
        log_rates = 0.3 * random.normal(size=shape)
        for axis in range(2 * radius + 1):
            own = [4 if place in (axis, radius) else 1 for place in range(len(shape))]
            log_rates += random.normal(size=own) * 0.7 / max(abs(axis - radius), 1)
        model = jaxsmc.models.kmer(np.exp(log_rates) / (3 * np.exp(log_rates).mean()))
        for time in (0.02, 0.1, 0.3):
            found = by_windows(simulated("", model, 360, time), 0.05, 1)
            yield f"{2 * radius + 1}-mers at T = {time}: {found}"


_ON_A_PAIR: dict[str, Callable[[Case], str]] = {
    job.__name__: job for job in (answer, first, scan, derivatives, kernel)
}
_ALONE: dict[str, Callable[[], Iterator[str]]] = {"megabase": megabase, "kmers": kmers}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("jobs", nargs="+", choices=[*_ON_A_PAIR, *_ALONE], metavar="JOB")
    parser.add_argument("--cases", nargs="+", choices=SIMULATED, default=["antibody"])
    add_file_options(parser)
    options = parser.parse_args()
    print(describe_device())
    for job in options.jobs:
        if job in _ALONE:
            for line in _ALONE[job]():
                print(f"{job}: {line}", flush=True)
            continue
        for case in (
            from_file(options) if options.file else (SIMULATED[name]() for name in options.cases)
        ):
            print(f"{job}: {case.name[:30]}: {_ON_A_PAIR[job](case)}", flush=True)


if __name__ == "__main__":
    main()
