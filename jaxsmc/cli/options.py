"""The options that are not the model's, in groups that the commands share."""

import math
import sys
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxsmc.errors import InputError

TOLERANCE = 0.05  # the default of solvers.options, which cannot be imported without JAX
_MAX_TIMES = 100_000  # A larger grid is more likely a slip than a wish.


class FormatName(StrEnum):
    TSV = "tsv"
    CSV = "csv"
    JSON = "json"
    FASTA = "fasta"


class Dots(StrEnum):
    GAP = "gap"
    MISSING = "missing"
    SAME = "same"


class LengthUnit(StrEnum):
    TIME = "time"
    MUTATIONS = "mutations"
    PER_CODON = "per-codon"
    IGNORE = "ignore"


class TableTool(StrEnum):
    GCTREE = "gctree"
    SHAZAM = "shazam"


def option(metavar: str | None, text: str, *names: str, **settings: Any) -> Any:
    """An option, with the name of its value and its help."""
    return typer.Option(*names, metavar=metavar, help=text, **settings)


def not_negative(value: float | None) -> float | None:
    if value is not None and not 0 <= value < math.inf:
        raise typer.BadParameter(f"{value} is not a finite number of 0 or more.")
    return value


def positive(value: float | None) -> float | None:
    if value is not None and not 0 < value < math.inf:
        raise typer.BadParameter(f"{value} is not a finite number above 0.")
    return value


def parse_numbers(flag: str, text: str, separator: str = ",") -> list[float]:
    """The numbers in the value of an option."""
    try:
        return [float(word) for word in text.replace(separator, " ").split()]
    except ValueError:
        raise InputError(f"{flag} is {text!r}; give numbers parted by '{separator}'.") from None


def parse_grid(text: str | None, log_spacing: bool) -> list[float] | None:
    """The times that ``--times`` stands for."""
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
    import numpy as np  # Too slow for --help.

    return (np.geomspace if log_spacing else np.linspace)(first, last, int(count)).tolist()


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def _input(metavar: str | None, text: str, *names: str) -> Any:
    return option(metavar, text, *names, rich_help_panel="Input")


def _output(metavar: str | None, text: str, *names: str, **settings: Any) -> Any:
    return option(metavar, text, *names, rich_help_panel="Output", **settings)


def _hosts(metavar: str | None, text: str, *names: str, **settings: Any) -> Any:
    return option(metavar, text, *names, rich_help_panel="Several hosts", **settings)


@dataclass(frozen=True)
class PairInputs:
    file: Annotated[
        str | None,
        typer.Argument(
            metavar="FILE",
            help="An alignment or a table of pairs, compressed or not; - is standard input.",
            rich_help_panel="Input",
        ),
    ] = None
    example: Annotated[
        bool, _input(None, "In place of FILE: the paper's 20 islands, and its model.", "--example")
    ] = False
    ancestor: Annotated[
        str | None,
        _input("NAME", "The ancestor's name, or its species in a MAF. Of two, the first."),
    ] = None
    descendant: Annotated[
        list[str] | None,
        _input("NAME", "A sequence, species or row to use; may be repeated. By default, all."),
    ] = None
    ancestor_column: Annotated[
        list[str] | None, _input("NAME", "A table's column of ancestors; once for each chain.")
    ] = None
    descendant_column: Annotated[
        list[str] | None, _input("NAME", "A table's column of descendants; once for each chain.")
    ] = None
    id_column: Annotated[
        list[str] | None, _input("NAME", "A table's column of names; several are joined.")
    ] = None
    encoding: Annotated[
        str | None, _input("NAME", "The encoding of FILE, such as cp1252, if not Unicode.")
    ] = None
    dots: Annotated[
        Dots | None,
        _input("MEANING", "What a dot is: gap, missing, or same as in the first sequence."),
    ] = None
    region: Annotated[
        str | None,
        _input(
            "RANGES", "Score only these columns, as 1-90,151-; or an antibody's v or no-junction."
        ),
    ] = None
    join_by: Annotated[
        list[str] | None,
        _input(
            "NAME", "Join a table's rows that agree in this column, such as cell_id, as chains."
        ),
    ] = None
    no_screen: Annotated[
        bool, _input(None, "Score even pairs that look unaligned or unrelated.", "--no-screen")
    ] = False


@dataclass(frozen=True)
class TreeInputs:
    alignment: Annotated[
        str | None,
        typer.Argument(
            metavar="ALIGNMENT",
            help="The sequences; not needed if the file of trees holds them.",
            rich_help_panel="Input",
        ),
    ] = None
    tree: Annotated[
        str | None, _input("FILE", "The trees: Newick, NEXUS, PAML, .mod, AIRR JSON or a table.")
    ] = None
    root: Annotated[str | None, _input("NAME", "Root the trees here, as at a germline.")] = None
    root_file: Annotated[str | None, _input("FILE", "The root's sequence, in its own file.")] = None
    rooted: Annotated[
        bool, _input(None, "Take a base that forks three ways as the root.", "--rooted")
    ] = False
    lengths: Annotated[
        LengthUnit | None,
        _input("KIND", "The written lengths: time, mutations, per-codon or ignore."),
    ] = None
    break_after: Annotated[
        list[int] | None,
        _input("COLUMN", "Joined chains break after this column; may be repeated."),
    ] = None
    prune: Annotated[
        bool, _input(None, "Keep only names that tree and alignment share.", "--prune")
    ] = False
    inferred: Annotated[
        bool, _input(None, "Take the file's own reconstructed ancestors as known.", "--inferred")
    ] = False
    reference: Annotated[
        str | None,
        _input("NAME", "With a hidden root, the sequence whose gaps drop their columns."),
    ] = None
    tree_column: Annotated[str | None, _input("NAME", "A table's column of Newick.")] = None
    dots: Annotated[
        Dots | None, _input("MEANING", "What a dot in ALIGNMENT is: gap, missing or same.")
    ] = None
    encoding: Annotated[str | None, _input("NAME", "The files' encoding, if not Unicode.")] = None
    no_screen: Annotated[
        bool, _input(None, "Score even trees with a sequence that looks unaligned.", "--no-screen")
    ] = False


@dataclass(frozen=True)
class TimeOptions:
    time: Annotated[
        float | None,
        option("T", "The time from ancestor to descendant.", callback=not_negative),
    ] = None
    time_column: Annotated[
        str | None, option("NAME", "A table's column that gives each row's time.")
    ] = None


@dataclass(frozen=True)
class RunOptions:
    seed: Annotated[
        int, option("S", "With the data, this fixes each result.", min=0, max=2**32 - 1)
    ] = 0
    output: Annotated[
        Path | None,
        _output("FILE", "Write here, with a record in FILE.run.jsonl.", "--output", "-o"),
    ] = None
    format: Annotated[
        FormatName | None,
        _output(
            "NAME",
            "tsv, csv, json, or fasta for simulate; by default as --output ends, or else tsv.",
            case_sensitive=False,
        ),
    ] = None
    keep_columns: Annotated[
        bool, _output(None, "Write the input table back, with the results.", "--keep-columns")
    ] = False
    resume: Annotated[
        bool, _output(None, "Complete the --output of a run that was stopped.", "--resume")
    ] = False
    overwrite: Annotated[bool, _output(None, "Replace files that exist.", "--overwrite")] = False
    progress: Annotated[
        bool | None,
        _output(None, "Show a progress bar; by default, on a terminal.", show_default=False),
    ] = None
    distributed: Annotated[
        bool, _hosts(None, "Share the work among the tasks of a Slurm or MPI job.", "--distributed")
    ] = False
    coordinator: Annotated[
        str | None, _hosts("HOST:PORT", "Without a scheduler: where process 0 listens.")
    ] = None
    num_processes: Annotated[int | None, _hosts("N", "How many processes share.", min=1)] = None
    process_id: Annotated[int | None, _hosts("I", "This process; 0 writes the rows.", min=0)] = None

    @property
    def output_format(self) -> FormatName:
        ending = self.output.suffix.lower() if self.output else ""
        by_ending = {f".{name}": name for name in FormatName} | {".fa": FormatName.FASTA}
        return self.format or by_ending.get(ending, FormatName.TSV)

    @property
    def wants_progress(self) -> bool:
        return sys.stderr.isatty() if self.progress is None else self.progress


@dataclass(frozen=True)
class FitOutputs:
    output_model: Annotated[
        Path | None, _output("FILE", "Write the fitted model, for --model-file.")
    ] = None
    output_times: Annotated[Path | None, _output("FILE", "Write each pair's time, as TSV.")] = None
    output_mutability: Annotated[
        Path | None, _output("FILE", "Write the model's mutabilities, in S5F's form.")
    ] = None
    output_substitution: Annotated[
        Path | None, _output("FILE", "Write its substitution probabilities, in that form.")
    ] = None
    tables_for: Annotated[
        TableTool | None, _output("TOOL", "Who reads those two: gctree (the default) or shazam.")
    ] = None


@dataclass(frozen=True)
class TreeOutputs:
    output_tree: Annotated[Path | None, _output("FILE", "Write the trees as labelled Newick.")] = (
        None
    )
    ancestors: Annotated[
        list[Path] | None,
        _output(
            "FILE",
            "Write the ancestors as FASTA, or to a .state or .tsv their probabilities; may be "
            "repeated.",
        ),
    ] = None
    parent_child: Annotated[
        Path | None, _output("FILE", "Write a row for each branch, as CSV or TSV.")
    ] = None
    ranking: Annotated[
        Path | None, _output("FILE", "Write each tree's difference from the best.")
    ] = None


Plot = Annotated[Path | None, _output("FILE", "Draw a single result, as .png, .pdf or .svg.")]

# The solver's options. Their values are checked by solvers.options, as they are in Python.
Tolerance = Annotated[float, option("NATS", "The error of log p to reach.")]
PairMethod = Annotated[str, option("NAME", "One of auto, windows, smc, paper, importance.")]
TreeMethod = Annotated[str, option("NAME", "One of auto, windows, smc, exact.")]
FitMethod = Annotated[str, option("NAME", "One of auto, windows, smc.")]
Particles = Annotated[int | None, option("N", "Use the sampler, with a fixed number of particles.")]
MaxParticles = Annotated[int | None, option("N", "The sampler's budget for reaching --tolerance.")]
Steps = Annotated[int | None, option("V", "The sampler's number of temperatures.")]
Moves = Annotated[int | None, option("N", "The sampler's moves at each temperature.")]
Resampling = Annotated[
    str | None, option("NAME", "The sampler's: systematic (the default) or multinomial.")
]
