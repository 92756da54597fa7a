"""Whether the two solvers agree on a tree."""

import dataclasses
from typing import Any

from jaxsmc.checks import refuses_unknown_keywords
from jaxsmc.data.tree import Tree
from jaxsmc.errors import report
from jaxsmc.inference.comparison import Comparison, compare
from jaxsmc.inference.queries import run_context, tree_query
from jaxsmc.models.base import Model
from jaxsmc.solvers import dispatch
from jaxsmc.solvers.interface import TreeQuery


@dataclasses.dataclass(frozen=True)
class TreeDiagnosis:
    """A tree's log likelihood by both solvers.

    Attributes
    ----------
    comparison
        ``windows_log_likelihood``, ``windows_error``, ``smc_log_likelihood``, ``smc_error`` and
        ``agreement``, which is ``"agree"``, ``"disagree"`` or why they were not compared.
    tree
        The tree that was scored.
    status
        ``"ok"``, or a warning that they disagree.
    """

    comparison: Comparison
    tree: Tree = dataclasses.field(repr=False)
    status: str

    def summary(self) -> dict[str, float | str]:
        """One row of a table."""
        return self.comparison._asdict() | {"status": self.status}


@refuses_unknown_keywords()
def diagnose(
    key: Any,
    model: Model,
    tree: Any,
    sequences: Any,
    *,
    root_transitions: Any = None,
    reference: str | None = None,
    tolerance: float = 0.05,
) -> TreeDiagnosis:
    """Score a tree by windows and by particles, and say whether they agree within four errors.

    The solvers share no approximation, so each checks the other. The particles get some seconds of
    work, and on a large tree their error may stay above the tolerance.

    Parameters
    ----------
    key, model, tree, sequences, root_transitions, reference, tolerance
        As for ``trees.estimate``.

    Examples
    --------
    >>> import jax, jaxsmc
    >>> tree, tips = "((a:0.1,b:0.2):0.1,c:0.1);", {"a": "ACGT", "b": "ATGT", "c": "ACGA"}
    >>> model = jaxsmc.models.cpg(10.0)
    >>> found = jaxsmc.trees.diagnose(jax.random.key(0), model, tree, tips)  # doctest: +SKIP
    >>> found.comparison.agreement  # doctest: +SKIP
    'agree'
    """
    query = tree_query(
        run_context(key),
        model,
        tree,
        sequences,
        "diagnose",
        root_transitions=root_transitions,
        reference=reference,
        tolerance=tolerance,
    )
    return diagnosis_of(query)


def diagnosis_of(query: TreeQuery) -> TreeDiagnosis:
    """``diagnose``, once the arguments are checked."""

    def solve(query: TreeQuery) -> tuple[float, float]:
        answer = dispatch.solve_tree(query)
        return float(answer.log_likelihood), float(answer.standard_error)

    comparison, problems = compare(query, solve)
    return TreeDiagnosis(comparison, query.sites.tree, report(problems))
