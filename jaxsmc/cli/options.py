"""The options that the commands share."""

import math
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxsmc.errors import InputError


class ModelName(StrEnum):
    JC69 = "jc69"
    HKY = "hky"
    GTR = "gtr"
    CPG = "cpg"
    S5F = "s5f"
    KMER = "kmer"
    HOT_SPOTS = "hot-spots"
    CODON = "codon"
    STRUCTURE = "structure"


class FormatName(StrEnum):
    TSV = "tsv"
    CSV = "csv"
    JSON = "json"
    FASTA = "fasta"


class Dots(StrEnum):
    GAP = "gap"
    MISSING = "missing"
    SAME = "same"


class Method(StrEnum):
    AUTO = "auto"
    WINDOWS = "windows"
    SMC = "smc"
    PAPER = "paper"
    IMPORTANCE = "importance"


class Resampling(StrEnum):
    SYSTEMATIC = "systematic"
    MULTINOMIAL = "multinomial"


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


def _input(metavar: str | None, text: str, *names: str) -> Any:
    return option(metavar, text, *names, rich_help_panel="Input")


def _model(metavar: str | None, text: str, *names: str, **settings: Any) -> Any:
    return option(metavar, text, *names, rich_help_panel="Model", **settings)


def _model_file(text: str) -> Any:
    return _model("FILE", text, exists=True, dir_okay=False)


def _output(metavar: str | None, text: str, *names: str, **settings: Any) -> Any:
    return option(metavar, text, *names, rich_help_panel="Output", **settings)


def _hosts(metavar: str | None, text: str, *names: str, **settings: Any) -> Any:
    return option(metavar, text, *names, rich_help_panel="Several hosts", **settings)


@dataclass(frozen=True)
class InputOptions:
    file: Annotated[
        str | None,
        typer.Argument(
            metavar="FILE",
            help="An alignment or a table of pairs, compressed or not; - is standard input.",
            rich_help_panel="Input",
        ),
    ] = None
    example: Annotated[
        bool, _input(None, "Use the paper's 20 islands, with its model and time.", "--example")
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
class ModelOptions:
    model: Annotated[
        ModelName | None, _model("NAME", f"One of {', '.join(ModelName)}.", case_sensitive=False)
    ] = None
    model_file: Annotated[
        Path | None, _model_file("In place of --model: a file from fit-model or io.write_model.")
    ] = None
    strength: Annotated[
        float | None, _model("L", "cpg: how many times faster the bases of a CG change.")
    ] = None
    rate: Annotated[
        float | None, _model("R", "jc69, cpg: the rate of each change; 1/3 by default.")
    ] = None
    kappa: Annotated[
        float | None,
        _model("K", "hky, cpg, hot-spots, codon, structure: transition/transversion rate ratio."),
    ] = None
    frequencies: Annotated[
        str | None,
        _model("A,C,G,T", "hky, gtr, cpg, codon, structure: base frequencies; equal by default."),
    ] = None
    exchangeabilities: Annotated[
        str | None, _model("AC,AG,AT,CG,CT,GT", "gtr, cpg: the six exchangeabilities.")
    ] = None
    mutability: Annotated[Path | None, _model_file("s5f: the table of mutabilities.")] = None
    substitution: Annotated[
        Path | None, _model_file("s5f: the table of substitution probabilities.")
    ] = None
    s5f_name: Annotated[
        str | None,
        _model("NAME", "s5f without files: HH_S5F (the default), HKL_S5F or MK_RS5NF."),
    ] = None
    by_locus: Annotated[
        bool, _model(None, "s5f: give light chains their own table, by locus.", "--by-locus")
    ] = False
    light_s5f_name: Annotated[
        str | None, _model("NAME", "--by-locus: HKL_S5F (the default) or MK_RS5NF.")
    ] = None
    light_mutability: Annotated[
        Path | None, _model_file("--by-locus: the light chains' mutabilities.")
    ] = None
    light_substitution: Annotated[
        Path | None, _model_file("--by-locus: the light chains' substitution probabilities.")
    ] = None
    rates: Annotated[Path | None, _model_file("kmer: the table of rates.")] = None
    rate_column: Annotated[str | None, _model("NAME", "kmer: the column of values.")] = None
    rate_rows: Annotated[
        list[str] | None,
        _model("NAME=VALUE", "kmer: which of several rows for one rate to use; may be repeated."),
    ] = None
    kmer_counts: Annotated[
        Path | None, _model_file("kmer: trinucleotide counts, to turn a signature into rates.")
    ] = None
    raw_rates: Annotated[
        bool, _model(None, "kmer: do not scale the table to a mean rate of 1.", "--raw-rates")
    ] = False
    wrc: Annotated[float | None, _model("M", "hot-spots: the multiplier of WRC and GYW.")] = None
    wa: Annotated[float | None, _model("M", "hot-spots: the multiplier of WA and TW.")] = None
    syc: Annotated[float | None, _model("M", "hot-spots: the multiplier of SYC and GRS.")] = None
    omega: Annotated[
        float | None, _model("W", "codon, structure: nonsynonymous/synonymous rate ratio.")
    ] = None
    genetic_code: Annotated[
        int | None,
        _model("N", "codon, structure: NCBI's code; 1 by default, 2 for vertebrate mitochondria."),
    ] = None
    structure: Annotated[Path | None, _model_file("structure: a PDB or mmCIF file.")] = None
    chain: Annotated[
        str | None, _model("NAME", "structure: the chain; by default, the best match.")
    ] = None
    solvent_weight: Annotated[
        float | None, _model("S", "structure: s, the weight of the solvent energy.")
    ] = None
    pair_weight: Annotated[
        float | None, _model("P", "structure: p, the weight of the pairwise energy.")
    ] = None
    solvent_energies: Annotated[
        Path | None, _model_file("structure: your own table of solvent energies.")
    ] = None
    pair_energies: Annotated[
        Path | None, _model_file("structure: your own table of pairwise energies.")
    ] = None
    min_identity: Annotated[
        float | None, _model("SHARE", "structure: how closely the chain must match the ancestor.")
    ] = None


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
        int, option("S", "With the pair, this fixes each result.", min=0, max=2**32 - 1)
    ] = 0
    output: Annotated[
        Path | None,
        _output("FILE", "Write here, with a record in FILE.run.jsonl.", "--output", "-o"),
    ] = None
    format: Annotated[
        FormatName | None,
        _output(
            "NAME",
            "tsv, csv, json, or fasta for simulate; by default, tsv or the ending of --output.",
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


Tolerance = Annotated[
    float, option("NATS", "The standard error of log p to reach.", callback=positive)
]
Particles = Annotated[
    int | None,
    option("N", "A fixed number of particles, in place of --tolerance.", "--num-particles", min=2),
]
Plot = Annotated[Path | None, _output("FILE", "Draw one pair's result, as .png, .pdf or .svg.")]
