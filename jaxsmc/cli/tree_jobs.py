"""What ``jaxsmc tree`` computes for each tree, handed to the one loop."""

import dataclasses
import functools
import hashlib
import json
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsmc import io, plots
from jaxsmc.cli import tree_files
from jaxsmc.cli.formats import Delimited
from jaxsmc.cli.loop import start_up
from jaxsmc.cli.model_choice import check_model_options, model_for_ancestor
from jaxsmc.cli.options import FormatName, ModelName, ModelOptions, RunOptions
from jaxsmc.cli.plotting import check_plot
from jaxsmc.cli.request import check_targets, deciding, output_format
from jaxsmc.cli.tree_command import TreeInputs, TreeOutputs
from jaxsmc.cli.tree_ranking import Place, Score, describe, rank
from jaxsmc.cli.writing import Finished, Work, wants_progress, write_all
from jaxsmc.errors import InputError, attempt_each
from jaxsmc.inference.batches import Identity, map_batches
from jaxsmc.inference.queries import (
    UNROOTED,
    run_context,
    tree_query,
)
from jaxsmc.inference.trees.ancestors import ancestors_of
from jaxsmc.inference.trees.estimation import estimate_of
from jaxsmc.inference.trees.fitting import fit_of
from jaxsmc.models.alphabets import BREAK
from jaxsmc.models.base import Model
from jaxsmc.solvers.interface import RunContext
from jaxsmc.solvers.options import Options

_VALUES = ("log_likelihood", "standard_error", "method")
_COLUMNS = ("id", *_VALUES, "tree_length", "sequences", "dropped", "summed", "status")
_FILES = ("alignment", "tree", "root_file")
_SMALL_JOB_ENTRIES = 50_000  # nodes x columns, below which compiling takes longer than solving


class _Job(NamedTuple):
    """A tree's seed follows from its text and its data, as a pair's does from its letters."""

    newick: str
    digest: str  # of the data
    family: io.Family


def run_trees(
    inputs: TreeInputs,
    model: ModelOptions,
    outputs: TreeOutputs,
    run: RunOptions,
    fit: bool,
    settings: dict[str, Any],
) -> int:
    """Carry out the command, and return the exit status."""
    files = {name: path for name in _FILES if (path := getattr(inputs, name))}
    files |= {name: str(path) for name, path in vars(model).items() if isinstance(path, Path)}
    check_model_options(model)
    _check(inputs, outputs, run, files, settings)
    codons = model.model in (ModelName.CODON, ModelName.STRUCTURE)
    jobs = _read(inputs, codons, fit)
    entries = sum(len(job.family.tree) * len(_ruler(job.family)) for job in jobs)
    effort = (5 if fit else 1) * (0.05 / settings["tolerance"]) ** 2
    run = start_up(run, small_job=entries * effort < _SMALL_JOB_ENTRIES)
    if outputs.plot:
        check_plot(run, outputs.plot)
        if len(jobs) > 1:
            raise InputError(f"--plot draws one tree, not {len(jobs)}; give it a file of its own.")
    model_for = model_for_ancestor(model)
    further = _further_files(inputs, outputs, jobs, model_for)
    wants_ancestors = outputs.ancestors or outputs.parent_child or outputs.plot
    options = settings | {"progress": len(jobs) == 1 and not fit and wants_progress(run)}

    def compute(context: RunContext, job: _Job) -> Finished:
        family = job.family
        if family.problem:
            raise InputError(family.problem)
        own: dict[str, Any] = options | {"reference": family.reference}
        rates = model_for(_ruler(family))
        query = tree_query(context, rates, family.tree, family.sequences, fitting=fit, **own)
        result = fit_of([query]) if fit else estimate_of(query)
        family, found = (
            family._replace(tree=result.tree[0] if isinstance(result.tree, list) else result.tree),
            None,
        )
        if wants_ancestors:
            found = ancestors_of(tree_query(context, rates, family.tree, family.sequences, **own))
            if outputs.plot and not jax.process_index():
                plots.tree(found).savefig(outputs.plot)
        solved = tree_files.Solved(family, found, f"{family.id}/" * (len(jobs) > 1))
        row = {name: getattr(result, name) for name in _VALUES} | result.columns._asdict()
        row |= {"tree_length": float(family.tree.lengths.sum()), "sequences": len(family.sequences)}
        status = found.status if found and result.status == "ok" else result.status
        score = Score(family.id, job.digest, result.log_likelihood, result.standard_error)
        pieces = [file.piece(solved) for file in further.values()]
        return Finished(family.id, status, [row], pieces=pieces, memo=score)

    def results(key: np.ndarray, done: int) -> Iterator[Finished]:
        outcomes = map_batches(
            functools.partial(attempt_each, compute),
            run_context(key),
            jobs[done:],
            identify=lambda job: Identity((job.newick, job.digest)),
            settings="tree",
        )
        for job, finished, status in outcomes:
            yield finished or Finished(job.family.id, status, [{}])

    given = vars(model) | vars(inputs) | dict.fromkeys(_FILES) | settings
    work = Work(
        command="tree",
        noun="tree",
        size=len(jobs),
        digest="sha256:" + _digest([(job.family.id, job.newick, job.digest) for job in jobs]),
        settings=deciding(given | {"fit": fit, "format": output_format(run)}),
        files=files,
        columns=_COLUMNS,
        results=results,
        further={path: file.opening for path, file in further.items()},
        conclude=lambda memos: _compare([Score(*memo) for memo in memos], outputs.ranking),
    )
    return write_all(work, run)


def _check(
    inputs: TreeInputs,
    outputs: TreeOutputs,
    run: RunOptions,
    files: dict[str, str],
    settings: dict[str, Any],
) -> None:
    """What can be refused before any file is read or made."""
    if not (inputs.tree or inputs.alignment):
        raise InputError("Give the sequences as ALIGNMENT, and their trees with --tree FILE.")
    if list(files.values()).count("-") > 1:
        raise InputError("Only one file can be standard input; save the other.")
    if run.keep_columns or output_format(run) is FormatName.FASTA:
        raise InputError("The rows of trees keep no columns and are no FASTA; see --ancestors.")
    Options(tolerance=settings["tolerance"], num_particles=settings["num_particles"])
    if settings["num_particles"] and settings["method"] in ("windows", "exact"):
        raise InputError(f"--method {settings['method']} has no particles; drop --num-particles.")
    named = [(f"--{name.replace('_', '-')}", path) for name, path in vars(outputs).items()]
    targets = [(flag, one) for flag, path in named for one in np.ravel(path or [])]
    check_targets(run, targets, files.values())
    for flag, path in targets:
        if path.is_file() and path.stat().st_size and not (run.overwrite or run.resume):
            raise InputError(f"{path} exists; add --overwrite, or choose another {flag}.")


def _read(inputs: TreeInputs, codons: bool, fit: bool) -> list[_Job]:
    try:
        families = io.read_families(
            inputs.tree or inputs.alignment or "",
            inputs.alignment,
            root=inputs.root,
            root_file=inputs.root_file,
            lengths=inputs.lengths or ("time" if fit else None),  # A fit takes any unit.
            codons=codons,
            breaks=inputs.break_after or (),
            prune=inputs.prune,
            inferred=inputs.inferred,
            reference=inputs.reference,
            column=inputs.tree_column,
            dots=inputs.dots,
            encoding=inputs.encoding,
        )
    except InputError as error:
        raise InputError(
            f"{error}{' Name the trees with --tree FILE.' * (not inputs.tree)}"
        ) from None
    jobs = []
    for family in families:
        tree, rows = family.tree, family.sequences
        root = tree.names[0] if tree.names[0] in rows else None
        if inputs.rooted:
            family = family._replace(tree=dataclasses.replace(tree, rooted=True))
        elif not (tree.rooted or root or family.problem):
            remedy = "Choose it with --root NAME, or add --rooted if the base is the root."
            family = family._replace(problem=f"{UNROOTED} {remedy}")
        data = _digest((root, family.reference, sorted(rows.items())))
        jobs.append(_Job(tree.newick(), data, family))
    return jobs


def _further_files(
    inputs: TreeInputs, outputs: TreeOutputs, jobs: list[_Job], model_for: Callable[[str], Model]
) -> dict[Path, tree_files.TreeFile]:
    sound = [job.family for job in jobs if not job.family.problem]
    files = {outputs.output_tree: tree_files.newick_file()} if outputs.output_tree else {}
    for path in outputs.ancestors or ():
        if path.suffix.lower() in (".state", ".tsv"):
            files[path] = tree_files.state_file(
                model_for(_ruler(sound[0])).alphabet if sound else ()
            )
        else:
            files[path] = tree_files.fasta_file(keep_breaks=not inputs.break_after)
    if table := outputs.parent_child:
        paired = all(_ruler(one).count(BREAK) == 1 and not one.reference for one in sound)
        sample = Path(inputs.alignment or inputs.tree or "").stem.strip("-") or "input"
        files[table] = tree_files.parent_child_file(table, sample, paired=paired)
    return files


def _compare(scores: list[Score], path: Path | None) -> None:
    groups = rank(scores)
    for line in describe(groups):
        print(line, file=sys.stderr)
    if path:
        table = Delimited(Place._fields, "," if path.suffix.lower() == ".csv" else "\t")
        text = table.opening + "".join(table.piece(group, first=False) for group in groups)
        path.write_text(text, "utf-8")


def _ruler(family: io.Family) -> str:
    """The sequence that a structure is laid on."""
    rows = family.sequences
    named = (rows[name] for name in (family.tree.names[0], family.reference) if name in rows)
    return next(named, next(iter(rows.values()), ""))


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()
