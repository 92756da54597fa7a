"""The options and help of ``jaxsmc tree``."""

from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxsmc.cli.options import Dots, ModelOptions, Particles, RunOptions, Tolerance, option


class Lengths(StrEnum):
    TIME = "time"
    MUTATIONS = "mutations"
    PER_CODON = "per-codon"
    IGNORE = "ignore"


class TreeMethod(StrEnum):
    AUTO = "auto"
    WINDOWS = "windows"
    SMC = "smc"
    EXACT = "exact"


def _in(metavar: str | None, text: str, *names: str) -> Any:
    return option(metavar, text, *names, rich_help_panel="Input")


def _out(text: str) -> Any:
    return option("FILE", text, rich_help_panel="Output")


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
        str | None, _in("FILE", "The trees: Newick, NEXUS, PAML, .mod, AIRR JSON or a table.")
    ] = None
    root: Annotated[str | None, _in("NAME", "Root the trees here, as at a germline.")] = None
    root_file: Annotated[str | None, _in("FILE", "The root's sequence, in its own file.")] = None
    rooted: Annotated[bool, _in(None, "A base that forks three ways is the root.", "--rooted")] = (
        False
    )
    lengths: Annotated[
        Lengths | None, _in("KIND", "The written lengths: time, mutations, per-codon or ignore.")
    ] = None
    break_after: Annotated[
        list[int] | None, _in("COLUMN", "Joined chains break after this column; may be repeated.")
    ] = None
    prune: Annotated[
        bool, _in(None, "Keep only names that tree and alignment share.", "--prune")
    ] = False
    inferred: Annotated[
        bool, _in(None, "Take the file's own reconstructed ancestors as known.", "--inferred")
    ] = False
    reference: Annotated[
        str | None, _in("NAME", "With a hidden root, the sequence whose gaps drop their columns.")
    ] = None
    tree_column: Annotated[str | None, _in("NAME", "A table's column of Newick.")] = None
    dots: Annotated[
        Dots | None, _in("MEANING", "What a dot in ALIGNMENT is: gap, missing or same.")
    ] = None
    encoding: Annotated[str | None, _in("NAME", "Of the files, if not Unicode.")] = None


@dataclass(frozen=True)
class TreeOutputs:
    output_tree: Annotated[Path | None, _out("Write the trees as Newick, fully labelled.")] = None
    ancestors: Annotated[
        list[Path] | None,
        _out("Write the ancestors as FASTA, or their probabilities as .state; may be repeated."),
    ] = None
    parent_child: Annotated[Path | None, _out("Write a row for each branch, as CSV or TSV.")] = None
    ranking: Annotated[Path | None, _out("Write each tree's difference from the best.")] = None
    plot: Annotated[Path | None, _out("Draw one tree, as .png, .pdf or .svg.")] = None


def tree(
    inputs: TreeInputs,
    model: ModelOptions,
    outputs: TreeOutputs,
    run: RunOptions,
    fit: Annotated[bool, option(None, "Fit the branch lengths.", "--fit")] = False,
    tolerance: Tolerance = 0.05,
    num_particles: Particles = None,
    method: Annotated[
        TreeMethod, option("NAME", f"One of {', '.join(TreeMethod)}.")
    ] = TreeMethod.AUTO,
) -> None:
    """Score or fit each tree, summed over its hidden ancestors.

    With several trees, standard error says which differences exceed their errors.

    \b
    Examples:
      jaxsmc tree lineage.fasta --tree outtree --root germline --model s5f --fit \\
          --ranking ranking.tsv --output-tree fitted.nwk
      jaxsmc tree genomes.maf --tree neutral.mod --prune --model cpg --strength 10 \\
          --ancestors ancestors.state
    """
    from jaxsmc.cli.tree_jobs import run_trees

    settings = {"tolerance": tolerance, "num_particles": num_particles, "method": method.value}
    raise typer.Exit(run_trees(inputs, model, outputs, run, fit, settings))
