"""The step from a user's arguments to a problem on a tree."""

import warnings
from typing import Any

import numpy as np

from jaxsmc.backend.jax_internals import is_traced
from jaxsmc.errors import InputError
from jaxsmc.inference.queries import as_ticket
from jaxsmc.models.base import Model
from jaxsmc.paths.newick import as_tree
from jaxsmc.paths.tree_sites import check_lengths, encode_tree
from jaxsmc.solvers.options import Options
from jaxsmc.solvers.trees.seam import TreeProblem

UNROOTED = (
    "The tree is unrooted, and the likelihood depends on the root, since these models are not "
    "reversible."
)
_SOLVER_OPTIONS = {"tolerance", "num_particles", "max_particles", "progress"}


def pose(
    model: Model,
    tree: Any,
    sequences: Any,
    *,
    root_transitions: Any = None,
    reference: str | None = None,
    fitting: bool = False,
    **options: Any,
) -> TreeProblem:
    """Check everything once. Lengths that are to be fitted may be missing, or impossible."""
    if is_traced(model):
        raise InputError(
            "The model is under jit, vmap or grad, but its values are needed to size the arrays. "
            "Build f = jaxsmc.trees.log_likelihood_fn(...) outside, and pass the model to f."
        )
    unknown = sorted(options.keys() - _SOLVER_OPTIONS)
    if unknown:
        raise InputError(
            f"There is no option {unknown[0]!r} on a tree; see those of jaxsmc.trees.estimate."
        )
    Options(**options)
    sites = encode_tree(
        model, as_tree(tree), sequences, root_transitions=root_transitions, reference=reference
    )
    if len(sites.tree) < 2:
        raise InputError("The tree has no branch; give it at least a root and one descendant.")
    lengths = sites.tree.lengths if fitting else check_lengths(sites)
    if not (sites.tree.rooted or sites.observed[0]):
        warnings.warn(
            f"{UNROOTED} Its base was taken as the root. Choose one with io.read_tree(..., "
            "root=NAME), or begin the Newick text with [&R] if the base is the root.",
            stacklevel=3,
        )
    return TreeProblem(model, sites, lengths, **options)


def begin(key: Any, problem: TreeProblem, *details: Any) -> tuple[np.random.Generator, TreeProblem]:
    """A call's source of seeds, and its problem with a place to run. Hosts must agree on both."""
    ticket = as_ticket(key)
    words, scheduler = ticket.key, ticket.scheduler
    scheduler.agree(words, problem._replace(progress=False), details)
    return np.random.default_rng(words.tolist()), problem._replace(scheduler=scheduler)
