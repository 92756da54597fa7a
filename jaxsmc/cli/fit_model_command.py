"""The options and help of ``jaxsmc fit-model``."""

import dataclasses
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxsmc.cli.options import (
    InputOptions,
    ModelName,
    ModelOptions,
    RunOptions,
    TimeOptions,
    Tolerance,
    not_negative,
    option,
)
from jaxsmc.cli.request import Request, check_targets
from jaxsmc.cli.tasks import Task
from jaxsmc.errors import InputError

_COLUMNS = ("parameter", "value", "standard_error", "log_likelihood", "log_likelihood_error")
_STARTS = {"strength": 2.0, "kappa": 2.0, "omega": 0.5, "exchangeabilities": "1,2,1,1,2,1"}
_NEEDS_START = {
    ModelName.CPG: ["strength"],
    ModelName.HKY: ["kappa"],
    ModelName.GTR: ["exchangeabilities"],
    ModelName.CODON: ["kappa", "omega"],
}


class FitMethod(StrEnum):
    AUTO = "auto"
    WINDOWS = "windows"
    SMC = "smc"


class Tool(StrEnum):
    GCTREE = "gctree"
    SHAZAM = "shazam"


def _out(metavar: str, text: str) -> Any:
    return option(metavar, text, rich_help_panel="Output")


@dataclass(frozen=True)
class FitOutputs:
    output_model: Annotated[Path | None, _out("FILE", "The fitted model, for --model-file.")] = None
    output_times: Annotated[Path | None, _out("FILE", "Each pair's time, as TSV.")] = None
    output_mutability: Annotated[Path | None, _out("FILE", "The model's table in S5F's form.")] = (
        None
    )
    output_substitution: Annotated[Path | None, _out("FILE", "That form's other table.")] = None
    tables_for: Annotated[
        Tool | None, _out("TOOL", "Who reads those two: gctree (the default) or shazam.")
    ] = None

    def targets(self) -> list[tuple[str, Path]]:
        """Each file, with its flag."""
        given = ((name, path) for name, path in vars(self).items() if isinstance(path, Path))
        return [(f"--{name.replace('_', '-')}", path) for name, path in given]


def fit_model(
    inputs: InputOptions,
    model: ModelOptions,
    times: TimeOptions,
    run: RunOptions,
    outputs: FitOutputs,
    free: Annotated[
        list[str] | None, option("NAMES", "The parameters to fit, as strength,kappa; else all.")
    ] = None,
    kmer: Annotated[
        int | None, option("K", "Fit a whole table of K-mers, from the model's rates.", min=1)
    ] = None,
    penalty: Annotated[
        float | None,
        option("W", "Holds the fit near its start; 1 for a table, else 0.", callback=not_negative),
    ] = None,
    tolerance: Tolerance = 0.05,
    method: Annotated[FitMethod, option("NAME", "auto, windows or smc.")] = FitMethod.AUTO,
    num_paths: Annotated[
        int | None, option("N", "Use the sampler, with N paths for each pair.", min=8)
    ] = None,
    max_rounds: Annotated[int, option("N", "The most rounds of the fit.", min=1)] = 20,
) -> None:
    """Fit a model's parameters to all the pairs, with standard errors.

    The model's options are starting values, and may be left out. Each parameter has a row. Without
    --time or --time-column, each pair's time is fitted too.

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
        "method": method.value,
        "num_paths": num_paths,
        "max_rounds": max_rounds,
    }
    task = Task("fit-model", _report, lambda: (*_COLUMNS, "num_pairs", "method"))
    start = _with_starting_values(model, names, kmer)
    request = Request(task, settings, inputs, start, times, run).checked()
    _check(request, outputs)
    from jaxsmc.cli.fit_model_job import run_fit

    raise typer.Exit(run_fit(request, outputs))


def _report(job: Any, **settings: Any) -> Any:
    from jaxsmc.cli.fit_model_job import report_fit

    return report_fit(job, **settings)


def _with_starting_values(model: ModelOptions, free: list[str], kmer: int | None) -> ModelOptions:
    if model.model is None:
        from_flat = kmer and model == ModelOptions()
        return dataclasses.replace(model, model=ModelName.JC69) if from_flat else model
    wanted = _NEEDS_START.get(model.model, [])
    if model.model is ModelName.CPG:  # What is to be fitted chooses the base.
        named = {name.split(".")[-1] for name in free}
        wanted = [*wanted, *named & {"kappa", "exchangeabilities"}]
    starts: Any = {name: _STARTS[name] for name in wanted if getattr(model, name) is None}
    return dataclasses.replace(model, **starts)


def _check(request: Request, outputs: FitOutputs) -> None:
    run = request.run
    if run.keep_columns or request.model.by_locus:
        raise InputError(
            "fit-model fits one model to all rows; leave out --keep-columns and --by-locus, and "
            "fit each locus from a table of its own."
        )
    if request.task_settings["num_paths"] and request.task_settings["method"] == FitMethod.WINDOWS:
        raise InputError("--method windows has no paths; leave out --num-paths.")
    if (outputs.output_mutability is None) != (outputs.output_substitution is None):
        raise InputError("Give both --output-mutability and --output-substitution, or neither.")
    if outputs.tables_for and not outputs.output_mutability:
        raise InputError("--tables-for needs --output-mutability and --output-substitution.")
    check_targets(run, outputs.targets(), request.files().values())
    for flag, path in outputs.targets():
        if path.is_file() and not (run.overwrite or run.resume):
            raise InputError(f"{path} exists; add --overwrite to replace it, or change {flag}.")
