"""Times whole jobs on trees, each in a new process, with its compilation and its peak memory.

large     scores a simulated lineage of 700 tips and 500 sites
megabase  scores a million simulated sites of 4 species
growth    the warm time of a score, with 4 times the branches and with 4 times the sites
command   runs `jaxsmc tree` with the arguments that follow, and no cache
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
from collections.abc import Callable
from typing import Any

import jax
from measuring import describe_device, in_new_process, peak_mebibytes, timed
from tree_cases import TreeCase, genomes, lineage

import jaxsmc

_LIMIT = 3600
_MEAN_LENGTH = 0.005  # of a lineage's branch: 2.5 substitutions in 500 sites


def _score(case: TreeCase, seed: int, options: dict[str, Any]) -> Any:
    key = jax.random.key(seed)
    return jaxsmc.trees.estimate(key, case.model, case.tree, case.observed, **options)


def _once(case: TreeCase, options: dict[str, Any]) -> str:
    result, seconds = timed(_score, case, 0, options)
    return (
        f"{seconds:.3g} s, {peak_mebibytes():.0f} MiB, by {result.method}, error "
        f"{result.standard_error:.3f}, status {result.status}"
    )


def large(options: dict[str, Any]) -> str:
    return _once(lineage(0, 700, 500, _MEAN_LENGTH), options)


def megabase(options: dict[str, Any]) -> str:
    return _once(genomes(0, 10**6), options)


def growth(options: dict[str, Any]) -> str:
    """The tolerance grows as the root of the size, so that each part is solved equally well."""

    def warm(case: TreeCase, size: int) -> float:
        scaled = options | {"tolerance": options["tolerance"] * size**0.5}
        return min(timed(_score, case, seed, scaled)[1] for seed in range(3))

    families: dict[str, Callable[[int], TreeCase]] = {
        "40 to 160 tips": lambda size: lineage(0, 40 * size, 500, _MEAN_LENGTH),
        "20 to 80 kb": lambda size: genomes(0, 20_000 * size),
    }
    times = {name: [warm(make(size), size) for size in (1, 4)] for name, make in families.items()}
    return "; ".join(
        f"{name}: {a:.3g} to {b:.3g} s, {b / a:.1f} times" for name, (a, b) in times.items()
    )


def command(arguments: list[str]) -> str:
    def run(cache: str) -> Any:
        environment = os.environ | {"XDG_CACHE_HOME": cache, "JAX_COMPILATION_CACHE_DIR": cache}
        line = [sys.executable, "-m", "jaxsmc", "tree", *arguments]
        return subprocess.run(line, env=environment, stdout=subprocess.PIPE, text=True)

    with tempfile.TemporaryDirectory() as cache:
        finished, seconds = timed(run, cache)
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    return (
        f"{len(finished.stdout.splitlines()) - 1} trees in {seconds:.3g} s, "
        f"{peak / (2**20 if sys.platform == 'darwin' else 2**10):.0f} MiB, exit status "
        f"{finished.returncode}"
    )


def main() -> None:
    jobs = {job.__name__: job for job in (large, megabase, growth)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--method", default="auto")
    parser.add_argument("--tolerance", type=float, default=0.05)
    parser.add_argument("job", choices=[*jobs, "command"])
    parser.add_argument("arguments", nargs=argparse.REMAINDER, help="for the job 'command'")
    given = parser.parse_args()
    if given.job == "command":
        found = command(given.arguments)
    else:
        options = {"method": given.method, "tolerance": given.tolerance}
        found = in_new_process(jobs[given.job], options, limit=_LIMIT)
    print(f"{given.job}: {found} ({describe_device()})")


if __name__ == "__main__":
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # The jobs need the device too.
    main()
