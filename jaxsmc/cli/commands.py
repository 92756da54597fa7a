"""The commands and their help. Each gathers its options into a request."""

from typing import Annotated

from jaxsmc.cli.model_options import ModelOptions, with_starting_values
from jaxsmc.cli.options import (
    TOLERANCE,
    FitMethod,
    FitOutputs,
    MaxParticles,
    Moves,
    PairInputs,
    PairMethod,
    Particles,
    Plot,
    Resampling,
    RunOptions,
    Steps,
    TimeOptions,
    Tolerance,
    TreeInputs,
    TreeMethod,
    TreeOutputs,
    not_negative,
    option,
    parse_grid,
    positive,
)
from jaxsmc.cli.request import (
    DIAGNOSE,
    FIT,
    FIT_MODEL,
    LOGLIK,
    PATHS,
    SCAN,
    SIMULATE,
    SITES,
    TREE,
    Request,
)
from jaxsmc.errors import InputError


def loglik(
    inputs: PairInputs,
    model: ModelOptions,
    times: TimeOptions,
    run: RunOptions,
    tolerance: Tolerance = TOLERANCE,
    num_particles: Particles = None,
    method: PairMethod = "auto",
    num_steps: Steps = None,
    num_moves: Moves = None,
    resampling: Resampling = None,
    max_particles: MaxParticles = None,
    plot: Plot = None,
) -> Request:
    """Estimate log p(descendant | ancestor, T) for each pair.

    It needs --time or --time-column. The method auto tries windows and then smc; any option of the
    sampler goes straight to smc.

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
        "method": method,
        "num_steps": num_steps,
        "num_moves": num_moves,
        "resampling": resampling,
        "max_particles": max_particles,
    }
    return Request(
        LOGLIK, inputs=inputs, model=model, times=times, run=run, settings=settings, plot=plot
    )


def scan(
    inputs: PairInputs,
    model: ModelOptions,
    centre: TimeOptions,
    run: RunOptions,
    times: Annotated[
        str | None, option("LIST", "The times, as T1,T2,... or as FIRST:LAST:COUNT.")
    ] = None,
    log_spacing: Annotated[
        bool, option(None, "Space FIRST:LAST:COUNT by equal ratios.", "--log-spacing")
    ] = False,
    tolerance: Tolerance = TOLERANCE,
    num_particles: Particles = None,
    plot: Plot = None,
) -> Request:
    """Estimate the log likelihood over a grid of times.

    Without --times, the grid runs from half to twice each pair's time, which is fitted unless
    --time or --time-column gives it.

    \b
    Examples:
      jaxsmc scan --example
      jaxsmc scan pair.fasta --model s5f --times 0.05:0.2:100 --plot curve.png
    """
    if times is not None and centre != TimeOptions():
        raise InputError("--times is the whole grid; leave out --time and --time-column.")
    grid = parse_grid(times, log_spacing)
    settings = {"times": grid, "tolerance": tolerance, "num_particles": num_particles}
    return Request(
        SCAN, inputs=inputs, model=model, times=centre, run=run, settings=settings, plot=plot
    )


def fit(
    inputs: PairInputs,
    model: ModelOptions,
    run: RunOptions,
    level: Annotated[float, option("SHARE", "The confidence of the interval.")] = 0.95,
    max_time: Annotated[
        float | None, option("T", "The longest time to consider.", callback=positive)
    ] = None,
    tolerance: Tolerance = TOLERANCE,
    num_particles: Particles = None,
) -> Request:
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
    return Request(FIT, inputs=inputs, model=model, run=run, settings=settings)


def paths(
    inputs: PairInputs,
    model: ModelOptions,
    times: TimeOptions,
    run: RunOptions,
    num_paths: Annotated[int, option("N", "Histories for each pair.", min=1)] = 1000,
    plot: Plot = None,
) -> Request:
    """Draw substitution histories from the posterior.

    They always come from the sampler. Each event has a row. Without --time or --time-column, each
    pair's fitted time is used.

    \b
    Examples:
      jaxsmc paths --example --num-paths 2
      jaxsmc paths pair.fasta --time 0.1 --model s5f --output events.tsv --plot events.png
    """
    settings = {"num_paths": num_paths}
    return Request(
        PATHS, inputs=inputs, model=model, times=times, run=run, settings=settings, plot=plot
    )


def sites(
    inputs: PairInputs,
    model: ModelOptions,
    times: TimeOptions,
    run: RunOptions,
    tolerance: Tolerance = TOLERANCE,
    plot: Plot = None,
) -> Request:
    """Give each site's share of the log likelihood, and its expected substitutions.

    Each site has a row, with its genome position if the file has them. Without --time or
    --time-column, each pair's fitted time is used. It needs windows, and so a model of DNA.

    \b
    Examples:
      jaxsmc sites --example
      jaxsmc sites genomes.maf --ancestor hg18 --descendant panTro2 --model cpg --strength 10 \\
          --output sites.tsv --plot sites.png
    """
    settings = {"tolerance": tolerance}
    return Request(
        SITES, inputs=inputs, model=model, times=times, run=run, settings=settings, plot=plot
    )


def simulate(
    inputs: PairInputs,
    model: ModelOptions,
    times: TimeOptions,
    run: RunOptions,
    sequence: Annotated[str | None, option("LETTERS", "The ancestor, in place of FILE.")] = None,
    replicates: Annotated[int, option("N", "Descendants of each ancestor.", min=1)] = 1,
) -> Request:
    """Evolve descendants from each ancestor.

    It needs --time or --time-column. The commands on pairs read the table that this one writes.

    \b
    Examples:
      jaxsmc simulate --sequence ACGTTCGAAGCT --time 0.2 --model cpg --strength 10
      jaxsmc simulate germline.fasta --time 0.1 --replicates 50 --model s5f \\
          | jaxsmc fit - --model s5f
    """
    settings = {"replicates": replicates}
    return Request(
        SIMULATE,
        inputs=inputs,
        model=model,
        times=times,
        run=run,
        settings=settings,
        sequence=sequence,
    )


def diagnose(
    inputs: PairInputs,
    model: ModelOptions,
    times: TimeOptions,
    run: RunOptions,
    tolerance: Tolerance = TOLERANCE,
) -> Request:
    """Say how hard each pair is for the sampler, and whether windows agree with it.

    It needs --time or --time-column, and forecasts the cost of reaching --tolerance.

    \b
    Examples:
      jaxsmc diagnose --example
      jaxsmc diagnose pair.fasta --time 0.45 --model s5f --format json
    """
    settings = {"tolerance": tolerance}
    return Request(DIAGNOSE, inputs=inputs, model=model, times=times, run=run, settings=settings)


def fit_model(
    inputs: PairInputs,
    model: ModelOptions,
    times: TimeOptions,
    run: RunOptions,
    outputs: FitOutputs,
    free: Annotated[
        list[str] | None, option("NAMES", "What to fit, as strength,kappa; by default, all.")
    ] = None,
    kmer: Annotated[
        int | None, option("K", "Fit a whole table of K-mers, from the model's rates.", min=1)
    ] = None,
    penalty: Annotated[
        float | None,
        option("W", "Pull to the start; by default 1 for a table, else 0.", callback=not_negative),
    ] = None,
    tolerance: Tolerance = TOLERANCE,
    method: FitMethod = "auto",
    num_paths: Annotated[
        int | None, option("N", "Use the sampler, with N paths for each pair.", min=8)
    ] = None,
    max_rounds: Annotated[int, option("N", "The most rounds of the fit.", min=1)] = 20,
) -> Request:
    """Fit a model's parameters to all the pairs, with standard errors.

    The model's numbers are starting values, and may be left out. Each fitted number has a row.
    Without --time or --time-column, each pair's time is fitted too. --tolerance is for a typical
    pair. A fit that was stopped starts again from the beginning, even with --resume.

    \b
    Examples:
      jaxsmc fit-model airr.tsv.gz --model hot-spots --output-model fitted.json
      jaxsmc fit-model genomes.maf --ancestor hg18 --model cpg --free strength,kappa
      jaxsmc fit-model airr.tsv.gz --model hot-spots --kmer 5 --output-model table.json
    """
    names = [name for text in free or () for name in text.replace(",", " ").split()]
    settings = {
        "free": names or None,
        "kmer": kmer,
        "penalty": penalty,
        "tolerance": tolerance,
        "method": method,
        "num_paths": num_paths,
        "max_rounds": max_rounds,
    }
    model = with_starting_values(model, names, kmer)
    return Request(
        FIT_MODEL,
        inputs=inputs,
        model=model,
        times=times,
        run=run,
        settings=settings,
        outputs=outputs,
    )


def tree(
    inputs: TreeInputs,
    model: ModelOptions,
    outputs: TreeOutputs,
    run: RunOptions,
    fit: Annotated[bool, option(None, "Fit the branch lengths.", "--fit")] = False,
    check: Annotated[
        bool, option(None, "Also run both solvers, and say whether they agree.", "--check")
    ] = False,
    tolerance: Tolerance = TOLERANCE,
    num_particles: Particles = None,
    method: TreeMethod = "auto",
    plot: Plot = None,
) -> Request:
    """Score or fit each tree, summed over its hidden ancestors.

    With several trees, a message names the best, and says which differences exceed their errors.

    \b
    Examples:
      jaxsmc tree lineage.fasta --tree outtree --root germline --model s5f --fit \\
          --ranking ranking.tsv --output-tree fitted.nwk
      jaxsmc tree genomes.maf --tree neutral.mod --prune --model cpg --strength 10 \\
          --ancestors ancestors.state
    """
    settings = {
        "tolerance": tolerance,
        "num_particles": num_particles,
        "method": method,
        "fit": fit,
        "check": check,
    }
    return Request(
        TREE, inputs=inputs, model=model, run=run, settings=settings, outputs=outputs, plot=plot
    )
