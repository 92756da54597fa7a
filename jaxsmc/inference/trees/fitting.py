"""Maximum-likelihood branch lengths and model parameters, on one tree or many."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from tqdm import tqdm

from jaxsmc.backend.scheduler import Scheduler
from jaxsmc.checks import check_count, refuses_unknown_keywords
from jaxsmc.data.pair import Columns
from jaxsmc.data.tree import Tree, listed
from jaxsmc.display import short_repr
from jaxsmc.errors import InputError, report
from jaxsmc.inference.parameters import Coordinates
from jaxsmc.inference.queries import (
    TREE_OPTION_NAMES,
    run_context,
    tree_query,
)
from jaxsmc.inference.trees.length_fitting import (
    MOST_PER_SITE,
    LengthFitter,
    Point,
    check_possible,
)
from jaxsmc.inference.trees.parameter_fitting import MOST_FOR_ERRORS, ParameterFitter
from jaxsmc.models.base import Model
from jaxsmc.solvers.interface import TreeQuery

_NOT_CONVERGED = "The fit has not converged; raise max_steps, or free fewer parameters."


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
        cannot determine, and None with more than 64 free numbers or without convergence.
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
        Show a bar over the trees on standard error.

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
    check_count("max_steps", max_steps, 1)
    context, queries = run_context(key), []
    details, options = (free, fit_lengths, max_steps), options | {"method": method}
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
    problems = [first] if len(queries) == 1 else [query.on(Scheduler()) for query in queries]
    sources = first.random().spawn(len(problems))
    fitters = [LengthFitter(source, first.options.method, max_steps) for source in sources]
    work = LengthFitter.fit if fit_lengths else LengthFitter.evaluate
    found = threads.map(lambda job: work(*job), zip(fitters, problems, strict=True))
    points = list(tqdm(found, total=len(problems), unit="tree", disable=not progress))
    parameters, converged = {}, True
    errors: dict[str, Any] | None = {}
    if coordinates.size:
        for point in points:
            check_possible(point)
        search = ParameterFitter(coordinates, fitters, threads, fit_lengths)
        profile, converged = search.fit(points, max_steps)
        points, values = profile.points, coordinates.values(jnp.asarray(profile.vector))
        parameters = {name: np.asarray(value, float)[()] for name, value in values.items()}
        wanted = converged and coordinates.size <= MOST_FOR_ERRORS
        errors = search.standard_errors(profile) if wanted else None

    answers = [point.answer for point in points]
    trees = [point.problem.sites.tree.with_lengths(point.problem.lengths) for point in points]
    doubts = [_NOT_CONVERGED] * (not converged or not all(point.converged for point in points))
    doubts += [doubt for answer in answers for doubt in answer.problems]
    if fit_lengths:
        doubts += [
            doubt
            for point, one in zip(points, trees, strict=True)
            for doubt in _saturated(point, one)
        ]
    return TreeFit(
        tree=trees,
        model=points[0].problem.model,
        parameters=parameters,
        standard_errors=errors,
        log_likelihood=math.fsum(answer.log_likelihood for answer in answers),
        standard_error=math.hypot(*(answer.standard_error for answer in answers)),
        log_likelihoods=np.array([answer.log_likelihood for answer in answers]),
        method=" and ".join(sorted({answer.method for answer in answers})),
        num_evaluations=sum(fitter.evaluations for fitter in fitters),
        columns=Columns(*np.sum([problem.sites.columns for problem in problems], 0).tolist()),
        status=report(doubts),
    )


def _paired(trees: Sequence[Any], sequences: Any) -> list[tuple[Any, Any]]:
    alignments = [sequences] * len(trees) if isinstance(sequences, Mapping) else list(sequences)
    if not trees or len(trees) != len(alignments):
        raise InputError(
            f"There are {len(trees)} trees and {len(alignments)} sets of sequences; give one set "
            "for each tree, and at least one tree."
        )
    return list(zip(trees, alignments, strict=True))


def _saturated(point: Point, tree: Tree) -> list[str]:
    nodes = np.flatnonzero(tree.lengths > 0.9 * point.ceiling)
    if not len(nodes):
        return []
    return [
        f"The branch above {listed(tree.labels[node] for node in nodes)} is saturated, at "
        f"{MOST_PER_SITE:g} substitutions a site, so its length is only a lower limit; check the "
        "alignment."
    ]
