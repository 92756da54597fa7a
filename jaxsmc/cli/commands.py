"""The commands and their help. Each gathers its options and hands them to the one loop."""

import math
from typing import Annotated, Any

import typer

import jaxsmc
from jaxsmc.cli import fit_model_command, tasks, tree_command
from jaxsmc.cli.groups import SectionedCommand, spread_groups
from jaxsmc.cli.options import (
    InputOptions,
    Method,
    ModelOptions,
    Particles,
    Plot,
    Resampling,
    RunOptions,
    TimeOptions,
    Tolerance,
    option,
    parse_numbers,
    positive,
)
from jaxsmc.cli.request import Request
from jaxsmc.errors import InputError

_MAX_TIMES = 100_000

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["--help", "-h"], "max_content_width": 100},
)


def _command(function: Any) -> Any:
    return app.command(cls=SectionedCommand, no_args_is_help=True)(spread_groups(function))


def _run(request: Request) -> None:
    request = request.checked()
    from jaxsmc.cli.loop import run

    raise typer.Exit(run(request))


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxsmc {jaxsmc.__version__}")
        raise typer.Exit


@app.callback()
def _jaxsmc(
    version: Annotated[
        bool, option(None, "Show the version.", "--version", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    """Sequence likelihoods under context-dependent evolution, by sequential Monte Carlo.

    Results go to standard output as TSV. The exit status is 1 if any pair failed.

    \b
    Examples:
      jaxsmc loglik --example
      jaxsmc loglik pair.fasta --time 0.015 --model cpg --strength 10
      jaxsmc fit repertoire.tsv.gz --model s5f --output times.tsv --resume
    """


@_command
def loglik(
    inputs: InputOptions,
    model: ModelOptions,
    times: TimeOptions,
    run: RunOptions,
    tolerance: Tolerance = 0.05,
    num_particles: Particles = None,
    method: Annotated[Method, option("NAME", f"One of {', '.join(Method)}.")] = Method.AUTO,
    num_steps: Annotated[int | None, option("V", "The number of temperatures.", min=1)] = None,
    num_moves: Annotated[int | None, option("N", "Moves at each temperature.", min=0)] = None,
    resampling: Annotated[
        Resampling | None, option("NAME", f"One of {', '.join(Resampling)}; the first by default.")
    ] = None,
    max_particles: Annotated[
        int | None, option("N", "The most particles to spend on --tolerance.", min=2)
    ] = None,
    plot: Plot = None,
) -> None:
    """Estimate log p(descendant | ancestor, T) for each pair.

    \b
    Examples:
      jaxsmc loglik --example
      jaxsmc loglik genomes.maf --ancestor hg18 --descendant panTro2 --time 0.015 \\
          --model cpg --strength 10 --kappa 4 --frequencies 0.3,0.2,0.2,0.3
      jaxsmc loglik branches.csv --time-column branch_length --model hot-spots
    """
    settings = {
        "tolerance": tolerance,
        "num_particles": num_particles,
        "method": method.value,
        "num_steps": num_steps,
        "num_moves": num_moves,
        "resampling": resampling and resampling.value,
        "max_particles": max_particles,
    }
    _run(Request(tasks.LOGLIK, settings, inputs, model, times, run, plot))


@_command
def scan(
    inputs: InputOptions,
    model: ModelOptions,
    centre: TimeOptions,
    run: RunOptions,
    times: Annotated[
        str | None, option("LIST", "The times, as T1,T2,... or as FIRST:LAST:COUNT.")
    ] = None,
    log_spacing: Annotated[
        bool, option(None, "Space FIRST:LAST:COUNT by equal ratios.", "--log-spacing")
    ] = False,
    tolerance: Tolerance = 0.05,
    num_particles: Particles = None,
    plot: Plot = None,
) -> None:
    """Estimate the log likelihood over a grid of times.

    Without --times, the grid runs from half to twice --time, or else the fitted time.

    \b
    Examples:
      jaxsmc scan --example
      jaxsmc scan pair.fasta --model s5f --times 0.05:0.2:100 --plot curve.png
    """
    if times is not None and centre != TimeOptions():
        raise InputError("--times is the whole grid; leave out --time and --time-column.")
    grid = _grid(times, log_spacing)
    settings = {"times": grid, "tolerance": tolerance, "num_particles": num_particles}
    _run(Request(tasks.SCAN, settings, inputs, model, centre, run, plot))


@_command
def fit(
    inputs: InputOptions,
    model: ModelOptions,
    run: RunOptions,
    level: Annotated[float, option("SHARE", "The confidence of the interval.")] = 0.95,
    max_time: Annotated[
        float | None, option("T", "The longest time to consider.", callback=positive)
    ] = None,
    tolerance: Tolerance = 0.05,
    num_particles: Particles = None,
) -> None:
    """Fit each pair's time by maximum likelihood, with an interval.

    \b
    Examples:
      jaxsmc fit lineage.phy --ancestor germline --model hot-spots
      jaxsmc fit airr.tsv.gz --model s5f --mutability mut.csv --substitution sub.csv \\
          --keep-columns --output airr-times.tsv --resume
    """
    if not 0 < level < 1:
        raise InputError(f"--level is {level}; give a share between 0 and 1, such as 0.95.")
    settings = {
        "level": level,
        "max_time": max_time,
        "tolerance": tolerance,
        "num_particles": num_particles,
    }
    _run(Request(tasks.FIT, settings, inputs, model, TimeOptions(), run))


@_command
def paths(
    inputs: InputOptions,
    model: ModelOptions,
    times: TimeOptions,
    run: RunOptions,
    num_paths: Annotated[int, option("N", "Histories for each pair.", min=1)] = 1000,
    plot: Plot = None,
) -> None:
    """Draw substitution histories from the posterior.

    Each event has a row. Without --time, each pair's fitted time is used.

    \b
    Examples:
      jaxsmc paths --example --num-paths 2
      jaxsmc paths pair.fasta --time 0.1 --model s5f --output events.tsv --plot events.png
    """
    _run(Request(tasks.PATHS, {"num_paths": num_paths}, inputs, model, times, run, plot))


@_command
def sites(
    inputs: InputOptions,
    model: ModelOptions,
    times: TimeOptions,
    run: RunOptions,
    tolerance: Tolerance = 0.05,
    plot: Plot = None,
) -> None:
    """Give each site's share of the log likelihood, and its expected substitutions.

    Each site has a row, with its genome position if the file has them. Without --time, each
    pair's fitted time is used.

    \b
    Examples:
      jaxsmc sites --example
      jaxsmc sites genomes.maf --ancestor hg18 --descendant panTro2 --model cpg --strength 10 \\
          --output sites.tsv --plot sites.png
    """
    _run(Request(tasks.SITES, {"tolerance": tolerance}, inputs, model, times, run, plot))


@_command
def simulate(
    inputs: InputOptions,
    model: ModelOptions,
    times: TimeOptions,
    run: RunOptions,
    sequence: Annotated[str | None, option("LETTERS", "The ancestor, in place of FILE.")] = None,
    replicates: Annotated[int, option("N", "Descendants of each ancestor.", min=1)] = 1,
) -> None:
    """Evolve descendants from each ancestor.

    The other commands read the table that this one writes.

    \b
    Examples:
      jaxsmc simulate --sequence ACGTTCGAAGCT --time 0.2 --model cpg --strength 10
      jaxsmc simulate germline.fasta --time 0.1 --replicates 50 --model s5f \\
          | jaxsmc fit - --model s5f
    """
    settings = {"replicates": replicates}
    _run(Request(tasks.SIMULATE, settings, inputs, model, times, run, sequence=sequence))


@_command
def diagnose(
    inputs: InputOptions,
    model: ModelOptions,
    times: TimeOptions,
    run: RunOptions,
    tolerance: Tolerance = 0.05,
) -> None:
    """Say how hard each pair is for the sampler, and whether windows agree with it.

    \b
    Examples:
      jaxsmc diagnose --example
      jaxsmc diagnose pair.fasta --time 0.45 --model s5f --format json
    """
    _run(Request(tasks.DIAGNOSE, {"tolerance": tolerance}, inputs, model, times, run))


_command(fit_model_command.fit_model)
_command(tree_command.tree)


def _grid(text: str | None, log_spacing: bool) -> list[float] | None:
    spaced = text is not None and ":" in text
    if log_spacing and not spaced:
        raise InputError("--log-spacing needs --times FIRST:LAST:COUNT.")
    if text is None:
        return None
    numbers = parse_numbers("--times", text, ":" if spaced else ",")
    if not numbers or not all(0 <= number < math.inf for number in numbers):
        raise InputError(f"--times is {text!r}; give finite times of 0 or more.")
    if not spaced:
        return numbers
    if len(numbers) != 3 or not numbers[2].is_integer() or not 2 <= numbers[2] <= _MAX_TIMES:
        raise InputError(
            f"--times is {text!r}; give FIRST:LAST:COUNT, such as 0.01:0.2:20, with a count from "
            f"2 to {_MAX_TIMES:,}."
        )
    first, last, count = numbers
    if log_spacing and not (first and last):
        raise InputError("--log-spacing cannot reach 0; give times above it.")
    import numpy as np

    return (np.geomspace if log_spacing else np.linspace)(first, last, int(count)).tolist()
