"""``jaxsmc tree``: what it computes for each tree, and how several trees are ranked."""

import dataclasses
import functools
import itertools
import math
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxsmc.cli import tree_files
from jaxsmc.cli.formats import Delimited
from jaxsmc.cli.inputs import CommandInput, TreeItem, leading_sequence
from jaxsmc.cli.model_choice import model_for_ancestor
from jaxsmc.cli.options import TreeInputs, TreeOutputs
from jaxsmc.cli.request import Request
from jaxsmc.cli.runner import OK, Finished, Work, cost_of_tolerance
from jaxsmc.data.tree import listed
from jaxsmc.errors import InputError, attempt_each
from jaxsmc.inference.batches import Identity, map_batches
from jaxsmc.inference.comparison import Comparison
from jaxsmc.inference.queries import run_context, tree_query
from jaxsmc.inference.trees.ancestors import ancestors_of
from jaxsmc.inference.trees.diagnosis import diagnosis_of
from jaxsmc.inference.trees.estimation import TreeEstimate, estimate_of
from jaxsmc.inference.trees.fitting import TreeFit, fit_of
from jaxsmc.io import Family
from jaxsmc.models.alphabets import BREAK
from jaxsmc.solvers.interface import RunContext, TreeQuery
from jaxsmc.solvers.options import Options
from jaxsmc.tables import rows_of

_COST_OF_FIT = 5  # A fit solves its tree several times.
_CLEAR_ERRORS = 2  # standard errors that a clear difference exceeds
_ROUNDING = 1e-6  # nats; exact answers have no standard error, but they are rounded
_MOST_NAMED = 10  # trees in one sentence


class TreeWork(Work):
    """Each tree is an item, with a row in the table and a piece in each side file."""

    noun = "tree"
    columns: tuple[str, ...] = (
        *("id", "log_likelihood", "standard_error", "method", "tree_length", "sequences"),
        *("dropped", "summed", "status"),
    )
    plot = "tree"

    def __init__(self, request: Request, source: CommandInput[Any], options: Options) -> None:
        self._fits = request.settings["fit"]
        if request.run.wants_progress:
            options = dataclasses.replace(options, progress=True)
        super().__init__(request, source, options)
        assert isinstance(request.inputs, TreeInputs) and isinstance(request.outputs, TreeOutputs)
        self._outputs = request.outputs
        if request.settings["check"]:
            self.columns += Comparison._fields
        self._model_for = model_for_ancestor(request.model)
        self._files = self._side_files(request.inputs, request.outputs)
        self.side_files = {path: file.opening for path, file in self._files.items()}

    @classmethod
    def cost_per_site(cls, request: Request, options: Options) -> float:
        return (_COST_OF_FIT if request.settings["fit"] else 1) * cost_of_tolerance(options)

    def results(self, key: np.ndarray, done: int) -> Iterator[Finished]:
        outcomes = map_batches(
            functools.partial(attempt_each, self._finish),
            run_context(key),
            itertools.islice(self.source.items, done, None),
            identify=lambda item: Identity((item.newick, item.data_digest)),
            settings=self.request.command.name,
        )
        for item, finished, status in outcomes:
            yield finished or Finished(item.family.id, status, [{}])

    def conclude(self, memos: list[Any]) -> None:
        groups = _rank(TreeScore(*memo) for memo in memos)
        for line in _describe(groups):
            print(line, file=sys.stderr)
        if path := self._outputs.ranking:
            table = Delimited(RankedTree._fields, "," if path.suffix.lower() == ".csv" else "\t")
            text = table.opening + "".join(table.piece(group, first=False) for group in groups)
            path.write_text(text, "utf-8")

    def _finish(self, context: RunContext, item: TreeItem) -> Finished:
        family = item.family
        if family.problem:
            raise InputError(family.problem)
        result: TreeFit | TreeEstimate
        if self._fits:
            result = fit_of([self._query(context, family, fitting=True)])
            family = family._replace(tree=result.tree[0])
        else:
            result = estimate_of(self._query(context, family))
            family = family._replace(tree=result.tree)

        ancestors, status = None, result.status
        if self._outputs.ancestors or self._outputs.parent_child or self.request.plot:
            ancestors = ancestors_of(self._query(context, family))
            if status == OK:
                status = ancestors.status

        [row] = rows_of(result)
        if self.request.settings["check"]:
            diagnosis = diagnosis_of(self._query(context, family))
            row |= diagnosis.comparison._asdict()
            if diagnosis.status != OK:
                status = diagnosis.status if status == OK else f"{status} {diagnosis.status}"
        row |= result.columns._asdict() | {"status": status}
        row |= {"tree_length": float(family.tree.lengths.sum()), "sequences": len(family.sequences)}
        prefix = f"{family.id}/" if self.size > 1 else ""
        solved = tree_files.SolvedTree(family, ancestors, prefix)
        return Finished(
            family.id,
            status,
            [row],
            pieces=[file.piece(solved) for file in self._files.values()],
            memo=TreeScore(
                family.id, item.data_digest, result.log_likelihood, result.standard_error
            ),
            to_plot=ancestors if self.request.plot else None,
        )

    def _query(self, context: RunContext, family: Family, *, fitting: bool = False) -> TreeQuery:
        return tree_query(
            context,
            self._model_for(leading_sequence(family)),
            family.tree,
            family.sequences,
            reference=family.reference,
            fitting=fitting,
            **vars(self.options),
        )

    def _side_files(
        self, inputs: TreeInputs, outputs: TreeOutputs
    ) -> dict[Path, tree_files.TreeFile]:
        sound = [item.family for item in self.source.items if not item.family.problem]
        files = {}
        if outputs.output_tree:
            files[outputs.output_tree] = tree_files.newick_file()
        for path in outputs.ancestors or ():
            if path.suffix.lower() in (".state", ".tsv"):
                alphabet = self._model_for(leading_sequence(sound[0])).alphabet if sound else ()
                files[path] = tree_files.state_file(alphabet)
            else:
                files[path] = tree_files.fasta_file(keep_breaks=not inputs.break_after)
        if table := outputs.parent_child:
            paired = all(
                leading_sequence(one).count(BREAK) == 1 and not one.reference for one in sound
            )
            sample = Path(inputs.alignment or inputs.tree or "").stem.strip("-") or "input"
            files[table] = tree_files.parent_child_file(table, sample, paired=paired)
        return files


class TreeScore(NamedTuple):
    """What the journal keeps of a tree, so that a resumed run can rank it."""

    id: str
    data_digest: str  # only likelihoods of the same data can be compared
    log_likelihood: float
    standard_error: float


class RankedTree(NamedTuple):
    """A row of the ranking."""

    id: str
    rank: int
    best: str  # among the trees with the same data
    log_likelihood: float
    standard_error: float
    difference: float
    difference_error: float
    exceeds_error: bool


def _rank(scores: Iterable[TreeScore]) -> list[list[RankedTree]]:
    """The trees of each set of data, the best first."""
    groups = defaultdict(list)
    for score in sorted(scores, key=lambda score: -score.log_likelihood):
        groups[score.data_digest].append(score)
    return [
        [_ranked(score, group[0], number) for number, score in enumerate(group, 1)]
        for group in groups.values()
    ]


def _describe(groups: list[list[RankedTree]]) -> list[str]:
    """A sentence or two for each comparison."""
    lines = []
    for best, *others in (group for group in groups if len(group) > 1):
        close = [tree.id for tree in others if not tree.exceeds_error]
        behind = [tree for tree in others if tree.exceeds_error]
        line = f"Tree {best.id!r} is the best of {1 + len(others)}."
        if close:
            line += f" Within {_CLEAR_ERRORS} standard errors of it: {listed(close, _MOST_NAMED)}."
        if behind:
            line += (
                f" The difference exceeds {_CLEAR_ERRORS} standard errors for {len(behind)}, "
                f"of which the nearest is {behind[0].id!r}, at {behind[0].difference:.3f} +- "
                f"{behind[0].difference_error:.3f} nats."
            )
        lines.append(line)
    if len(groups) > 1:
        lines.append(f"Trees with other sequences are not compared; there are {len(groups)} sets.")
    return lines


def _ranked(score: TreeScore, best: TreeScore, rank: int) -> RankedTree:
    difference = error = 0.0
    if rank > 1:
        difference = score.log_likelihood - best.log_likelihood
        error = math.hypot(score.standard_error, best.standard_error)
    return RankedTree(
        id=score.id,
        rank=rank,
        best=best.id,
        log_likelihood=score.log_likelihood,
        standard_error=score.standard_error,
        difference=difference,
        difference_error=error,
        exceeds_error=-difference > _CLEAR_ERRORS * error + _ROUNDING,
    )
