"""Maximum-likelihood branch lengths and model parameters, on one tree or many."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from tqdm import tqdm

from jaxsmc.backend.scheduler import Scheduler
from jaxsmc.checks import check_count, refuses_unknown_keywords
from jaxsmc.data.pair import Columns
from jaxsmc.data.tree import listed
from jaxsmc.data.tree_sites import TreeSites
from jaxsmc.display import short_repr
from jaxsmc.errors import InputError, report
from jaxsmc.inference.fitting.tree_objective import (
    TreeLikelihood,
    TreesObjective,
    TreeState,
    check_possible,
)
from jaxsmc.inference.queries import TREE_OPTION_NAMES, run_context, tree_query
from jaxsmc.models.base import Model, check_model
from jaxsmc.optimize.branch_lengths import MOST_PER_SITE
from jaxsmc.optimize.parameters import Coordinates
from jaxsmc.optimize.profile_newton import maximize
from jaxsmc.solvers.interface import TreeQuery
from jaxsmc.solvers.options import OPTION_NAMES, Options

_NOT_CONVERGED = "The fit has not converged; raise max_steps, or free fewer parameters."
_AT_CEILING = 0.9  # of the longest length; the ceiling moves a little from step to step


@dataclasses.dataclass(frozen=True)
class TreeFit:
    """Maximum-likelihood lengths and parameters.

    Attributes
    ----------
    tree
        The tree with its fitted lengths; a list, if a list was given.
    model, parameters
        The fitted model, and its free parameters by name.
    standard_errors
        Of the parameters, by name, with the lengths profiled out. They are inf for what the data
        cannot determine, and for a parameter at a bound, which the status names. They are None
        with more than 64 free numbers, or without convergence.
    log_likelihood, standard_error
        The total at the maximum, and its numerical error.
    log_likelihoods
        Each tree's part of the total.
    method, num_evaluations, columns, status
        The solvers that gave the total, how often they ran, and as from ``trees.estimate``.
    """

    tree: Any
    model: Model = dataclasses.field(repr=False)
    parameters: dict[str, Any]
    standard_errors: dict[str, Any] | None
    log_likelihood: float
    standard_error: float
    log_likelihoods: Float[np.ndarray, "tree"] = dataclasses.field(repr=False)
    method: str
    num_evaluations: int = dataclasses.field(repr=False)
    columns: Columns = dataclasses.field(repr=False)
    status: str

    __repr__ = short_repr


@refuses_unknown_keywords(*TREE_OPTION_NAMES)
def fit(
    key: Any,
    model: Model,
    tree: Any,
    sequences: Any,
    *,
    free: Sequence[str] = (),
    fit_lengths: bool = True,
    max_steps: int = 100,
    method: str = "auto",
    progress: bool = False,
    **options: Any,
) -> TreeFit:
    """Maximise the likelihood in the branch lengths, and in the named parameters.

    Parameters
    ----------
    key, model, method, **options
        As for ``trees.estimate``. The model gives the parameters' starting values, and
        ``tolerance`` holds for each tree.
    tree, sequences
        As for ``trees.estimate``, or a list of each for trees that share the model. The lengths
        may be missing or in any unit: the fit starts from them only if they beat its own guess.
    free
        Names of the parameters to fit, such as ``["strength", "kappa"]``.
    fit_lengths
        False holds the lengths as they are.
    max_steps
        The most steps for one tree's lengths, and for the parameters.
    progress
        Show bars on standard error, over the trees and within a slow one.

    Examples
    --------
    >>> import jax, jaxsmc
    >>> rows = {"root": "ACGT", "a": "ACGT", "b": "ATGT"}
    >>> model = jaxsmc.models.cpg(10.0)
    >>> fit = jaxsmc.trees.fit(jax.random.key(0), model, "(a,b)root;", rows, method="exact")
    >>> fit.tree.lengths.round(2).tolist()
    [0.0, 0.0, 0.1]
    """
    many = isinstance(tree, list | tuple)
    check_model(model)
    check_count("max_steps", max_steps, 1)
    context, queries = run_context(key), []
    details = (free, fit_lengths, max_steps)
    options = options | {"method": method, "progress": progress}
    # A mistake in the options is no fault of the first tree.
    Options(**{name: options[name] for name in OPTION_NAMES if name in options}).check_for_trees()
    for number, (one, rows) in enumerate(_paired(tree, sequences) if many else [(tree, sequences)]):
        try:
            queries.append(
                tree_query(context, model, one, rows, details, fitting=fit_lengths, **options)
            )
        except InputError as error:
            raise InputError(f"Tree {number}: {error}" if many else str(error)) from None
    result = fit_of(
        queries, free=free, fit_lengths=fit_lengths, max_steps=max_steps, progress=progress
    )
    return result if many else dataclasses.replace(result, tree=result.tree[0])


def fit_of(
    queries: Sequence[TreeQuery],
    *,
    free: Sequence[str] = (),
    fit_lengths: bool = True,
    max_steps: int = 100,
    progress: bool = False,
) -> TreeFit:
    """``fit``, once the arguments are checked. Its ``tree`` is a list."""
    first = queries[0]
    coordinates = Coordinates(first.model, free, fit_times=fit_lengths)
    # Several trees take a thread each, and a lone tree takes everything.
    threads = Scheduler() if len(queries) == 1 else first.scheduler._replace(num_hosts=1)
    if len(queries) > 1:
        queries = [query.on(Scheduler()) for query in queries]
    sources = first.random().spawn(len(queries))
    trees = [TreeLikelihood(*both, max_steps) for both in zip(queries, sources, strict=True)]

    def begin(tree: TreeLikelihood) -> TreeState:
        return tree.fit_lengths() if fit_lengths else tree.at_given_lengths(first.model)

    begun = threads.map(begin, trees)
    states = list(tqdm(begun, total=len(trees), unit="tree", disable=not progress))
    model, vector, converged = first.model, np.zeros(coordinates.size), True
    problems: list[str] = []
    errors: dict[str, Any] | None = {}
    if coordinates.size:
        for state in states:
            check_possible(state)
        objective = TreesObjective(trees, coordinates, threads, fit_lengths)
        start = objective.point(vector, states)
        found = maximize(objective, coordinates, start, max_steps=max_steps)
        vector, states, errors = found.point.vector, found.point.states, found.standard_errors
        model, converged = coordinates.model(vector), found.converged
        problems += found.problems

    if not (converged and all(state.converged for state in states)):
        problems.append(_NOT_CONVERGED)
    answers = [state.answer for state in states]
    problems += [problem for answer in answers for problem in answer.problems]
    fitted_trees = []
    for query, state in zip(queries, states, strict=True):
        fitted_trees.append(query.sites.tree.with_lengths(state.lengths))
        if fit_lengths:
            problems += _describe_saturated(query.sites, state)
    return TreeFit(
        tree=fitted_trees,
        model=model,
        parameters=coordinates.values(vector),
        standard_errors=errors,
        log_likelihood=math.fsum(answer.log_likelihood for answer in answers),
        standard_error=math.hypot(*(answer.standard_error for answer in answers)),
        log_likelihoods=np.array([answer.log_likelihood for answer in answers]),
        method=" and ".join(sorted({answer.method for answer in answers})),
        num_evaluations=sum(tree.num_evaluations for tree in trees),
        columns=Columns(*np.sum([query.sites.columns for query in queries], 0).tolist()),
        status=report(problems),
    )


def _paired(trees: Sequence[Any], sequences: Any) -> list[tuple[Any, Any]]:
    alignments = [sequences] * len(trees) if isinstance(sequences, Mapping) else list(sequences)
    if not trees or len(trees) != len(alignments):
        raise InputError(
            f"There are {len(trees)} trees and {len(alignments)} sets of sequences; give one set "
            "for each tree, and at least one tree."
        )
    return list(zip(trees, alignments, strict=True))


def _describe_saturated(sites: TreeSites, state: TreeState) -> list[str]:
    nodes = np.flatnonzero(state.lengths > _AT_CEILING * state.ceiling(sites))
    if not len(nodes):
        return []
    return [
        f"The branch above {listed(sites.tree.labels[node] for node in nodes)} is saturated, at "
        f"{MOST_PER_SITE:g} substitutions a site, so its length is only a lower limit; check the "
        "alignment."
    ]
