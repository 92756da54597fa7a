"""Prints the figures of docs/performance.md for the device that JAX finds, and checks its answers.

Each job runs in a new process, on simulated inputs unless you give files. The output is TSV:

  seconds   on the wall clock: the median of warm runs, unless the result says otherwise
  peak_MiB  the most host memory that the job, or a command that it ran, has held so far

The exit status is 1 if a job fails, or if the device's answers differ from a CPU's.
"""

import argparse
import os
import sys
import traceback
import warnings

from benchmarks import agreement, commands, counts, kernel, learning, pairs, reading, solvers, trees
from benchmarks.inputs import Inputs, add_options
from benchmarks.measuring import Row, describe_device, in_new_process, peak_mebibytes

import jaxsmc

JOBS = {
    job.__name__.replace("_", "-"): job
    for job in (
        agreement.check,
        *(solvers.answer, solvers.methods, solvers.growth),
        *(pairs.scan, pairs.derivatives, pairs.kmers, pairs.structure, kernel.kernel),
        *(pairs.million_particles, pairs.megabase_windows, pairs.megabase_particles),
        *(learning.fit_model, learning.fit_kmers, learning.train),
        *(trees.tree, trees.tree_large, trees.tree_megabase, trees.tree_growth),
        *(commands.first_call, commands.start, commands.table, commands.host_share),
        *(commands.tree_fit, commands.processes, reading.reading),
        *(counts.device_calls, counts.gpu_counts),
    )
}


def print_row(name: str, row: Row, peak: str = "") -> None:
    seconds = "" if row.seconds is None else f"{row.seconds:.3g}"
    print(name, row.case, seconds, peak, " ".join(row.result.split()), sep="\t", flush=True)


def run_job(name: str, inputs: Inputs) -> bool:
    """Print a job's rows as they come, and say whether all passed."""
    warnings.simplefilter("ignore", jaxsmc.SamplerWarning)  # The rows give errors and statuses.
    passed = True
    for row in JOBS[name](inputs):
        print_row(name, row, f"{peak_mebibytes():.0f}")
        passed &= row.passed
    return passed


def attempt(name: str, inputs: Inputs) -> bool:
    """A job that fails, as by running out of memory, spares the others."""
    try:
        return in_new_process(run_job, name, inputs)
    except Exception as error:
        if not isinstance(error, jaxsmc.InputError | jaxsmc.SamplerError | OSError):
            traceback.print_exc()
        print_row(name, Row("", None, f"FAILED: {error}"))
        return False


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("jobs", nargs="*", metavar="JOB", help="by default, all of them")
    parser.add_argument("--list", action="store_true", help="say what each job does, and stop")
    add_options(parser)
    options = vars(parser.parse_args())
    names, listing = options.pop("jobs") or list(JOBS), options.pop("list")
    if unknown := [name for name in names if name not in JOBS]:
        parser.error(f"no job is named {unknown[0]}; see --list")
    if listing:
        for name in names:
            print(f"{name:20}{str(JOBS[name].__doc__).splitlines()[0]}")
        return
    try:
        inputs = Inputs(**options)
    except jaxsmc.InputError as error:
        parser.error(str(error))

    # A job shares the device with the commands that it runs, and must compile for itself.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    sizes = "; quick sizes, whose figures mean little" if inputs.quick else ""
    print(f"# jaxsmc {jaxsmc.__version__} on {in_new_process(describe_device)}{sizes}")
    print("job", "case", "seconds", "peak_MiB", "result", sep="\t", flush=True)
    if failed := [name for name in names if not attempt(name, inputs)]:
        sys.exit(f"These jobs failed: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
