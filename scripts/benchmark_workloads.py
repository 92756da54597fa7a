"""Times the sampler's whole jobs, on simulated pairs or the first pair of your own file.

derivatives  the value with its gradient, over the value alone
scan         100 times from half to twice T, over one estimate at the same tolerance
particles    2**20 particles, with peak memory
megabase     a million simulated genomic sites at the default tolerance, with peak memory
start        the command on one pair, cold and then with its cache
processes    two processes on one core each, over one (Linux)
"""

import argparse
import csv
import os
import socket
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from time import perf_counter
from typing import Any

import jax
import numpy as np
from benchmark_cases import Case, add_file_options, antibody, from_file, genomic
from measuring import describe_device, in_new_process, peak_mebibytes, timed

import jaxsmc

_LIMIT = 3600


def warm_seconds(*functions: Callable[[Any], Any], repeats: int = 20) -> list[float]:
    """The median of each, taken in turns so that a change in load meets all alike."""
    keys = jax.random.split(jax.random.key(0), repeats + 1)
    seconds = [[timed(function, key)[1] for function in functions] for key in list(keys)]
    return np.median(seconds[1:], axis=0).tolist()


def derivatives(case: Case) -> str:
    f = jaxsmc.log_likelihood_fn(case.model, case.x, case.y, max_time=case.time, num_particles=2048)
    value, in_time, in_model = (
        jax.jit(function)
        for function in (f, jax.value_and_grad(f, 1), jax.value_and_grad(f, (1, 2)))
    )
    seconds = warm_seconds(
        lambda key: value(key, case.time),
        lambda key: in_time(key, case.time),
        lambda key: in_model(key, case.time, case.model),
    )
    return (
        f"value {seconds[0]:.3g} s; with d/dT {seconds[1] / seconds[0]:.2f} times that; "
        f"with every parameter too {seconds[2] / seconds[0]:.2f} times"
    )


def scan(case: Case) -> str:
    pair, times = (case.model, case.x, case.y), case.time * np.linspace(0.5, 2, 100)

    def compare(tolerance: float) -> str:
        options: dict[str, Any] = {"tolerance": tolerance, "method": "smc"}
        one, many = warm_seconds(
            lambda key: jaxsmc.estimate(key, *pair, case.time, **options).log_likelihood,
            lambda key: jaxsmc.scan(key, *pair, times, **options).log_likelihood,
            repeats=9,
        )
        return f"at {tolerance} nats {many:.3g} s, {many / one:.1f} estimates"

    return "; ".join(map(compare, (0.05, 0.01)))


def large(case: Case, **options: Any) -> str:
    started = perf_counter()
    result = jaxsmc.estimate(jax.random.key(0), case.model, case.x, case.y, case.time, **options)
    return (
        f"log p = {result.log_likelihood:.4f} +- {result.standard_error:.4f} ({result.status}), "
        f"{result.num_particles:,} particles, {perf_counter() - started:.0f} s with compilation, "
        f"{peak_mebibytes():.0f} MiB"
    )


def particles(case: Case) -> str:
    return large(case, num_particles=2**20)


def megabase(_: Case) -> str:
    return large(genomic(1_000_000), method="smc")


def command_seconds(commands: list[list[str]], cache: str) -> float:
    """Run the commands all at once, with their compiled programs kept in ``cache``."""
    started, environment = perf_counter(), os.environ | {"XDG_CACHE_HOME": cache}
    running = [
        subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)
        for command in commands
    ]
    first, *_ = [process.communicate()[0] for process in running]
    rows = csv.DictReader(first.splitlines(), delimiter="\t")
    # A warning gives status 1 too, but leaves the timing good.
    statuses = {process.returncode for process in running}
    if statuses - {0, 1} or not any(row["log_likelihood"] for row in rows):
        raise SystemExit("The command failed; its message is above.")
    return perf_counter() - started


def loglik_command(case: Case, folder: str, flags: list[str]) -> list[str]:
    path = Path(folder, "pair.fasta")
    path.write_text(f">x\n{case.x}\n>y\n{case.y}\n")
    return [sys.executable, "-m", "jaxsmc", "loglik", str(path), f"--time={case.time}", *flags]


def start(case: Case, flags: list[str]) -> str:
    with tempfile.TemporaryDirectory() as folder:
        command = loglik_command(case, folder, [*flags, "--method=smc"])
        cold, *cached = (command_seconds([command], folder) for _ in range(4))
    return f"cold {cold:.1f} s, with the cache {np.median(cached):.1f} s"


def on_own_cores(command: list[str], count: int, *, joined: bool) -> list[list[str]]:
    """The commands of ``count`` processes, each held to one core."""
    cores = sorted(os.sched_getaffinity(0))[:count]
    pinned = [["taskset", "-c", str(core), *command] for core in cores]
    if not joined:
        return pinned
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        cluster = [f"--coordinator=127.0.0.1:{probe.getsockname()[1]}", f"--num-processes={count}"]
    return [[*own, *cluster, f"--process-id={number}"] for number, own in enumerate(pinned)]


def processes(case: Case, flags: list[str], num_particles: int) -> str:
    """Two unconnected processes with half the particles each show what the machine allows."""
    os.environ.setdefault("XLA_FLAGS", "")  # Small and large runs then share one program.
    with tempfile.TemporaryDirectory() as folder:

        def seconds(count: int, joined: bool, size: int) -> float:
            own = size if joined else size // count
            command = loglik_command(case, folder, [*flags, f"--num-particles={own}"])
            return command_seconds(on_own_cores(command, count, joined=joined), folder)

        layouts = [(1, False), (2, True), (2, False)]
        sizes = (2**13, 2**13, *[num_particles] * 3)  # to fill the cache, to start, and to work
        _, starting, *working = ([seconds(*layout, size) for layout in layouts] for size in sizes)
    whole = np.median(working, axis=0)
    warm = whole - starting
    return (
        f"{num_particles:,} particles in {whole[0]:.1f} s against {whole[1]:.1f} s, "
        f"{whole[0] / whole[1]:.2f} times as fast; without starting {warm[0] / warm[1]:.2f} times, "
        f"and {warm[0] / warm[2]:.2f} times if unconnected"
    )


def model_flags(options: argparse.Namespace) -> list[str]:
    """The model of the case, as the command line names it."""
    if not options.file:
        return ["--model=hot-spots"]
    if options.s5f:
        return ["--model=s5f", f"--mutability={options.s5f[0]}", f"--substitution={options.s5f[1]}"]
    base = ["--kappa=4", "--frequencies=0.3,0.2,0.2,0.3"]
    return ["--model=cpg", f"--strength={options.strength}", *base]


def main() -> None:
    in_python = {job.__name__: job for job in (derivatives, scan, particles, megabase)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("jobs", nargs="+", choices=[*in_python, "start", "processes"])
    parser.add_argument("--particles", type=int, default=2**22, help="for the job 'processes'")
    add_file_options(parser)
    options = parser.parse_args()
    case = next(from_file(options)) if options.file else antibody(0.1)
    print(f"# {case.name}, T = {case.time}, {describe_device()}", flush=True)
    for name in options.jobs:
        if name == "start":
            found = start(case, model_flags(options))
        elif name == "processes":
            found = processes(case, model_flags(options), options.particles)
        else:
            found = in_new_process(in_python[name], case, limit=_LIMIT)
        print(f"{name}: {found}", flush=True)


if __name__ == "__main__":
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # The jobs need the device too.
    try:
        main()
    except (jaxsmc.InputError, jaxsmc.SamplerError) as error:
        raise SystemExit(str(error)) from None
