"""From a user's arguments to a query that a solver takes, for pairs and for trees."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxsmc.backend.jax_internals import is_traced
from jaxsmc.backend.keys import key_data
from jaxsmc.backend.scheduler import Scheduler
from jaxsmc.data.newick import as_tree
from jaxsmc.data.pair import encode_pair
from jaxsmc.data.tree_sites import check_lengths, encode_tree
from jaxsmc.errors import InputError, warn_at_call
from jaxsmc.models.base import Model
from jaxsmc.solvers.interface import PairQuery, RunContext, TreeQuery
from jaxsmc.solvers.options import OPTION_NAMES, Options

TREE_OPTION_NAMES = ("root_transitions", "reference", *OPTION_NAMES)
UNROOTED = (
    "The tree is unrooted, and the likelihood depends on the root, since these models are not "
    "reversible."
)


def run_context(key: Any) -> RunContext:
    """For a user's call, which may use all cores and devices, and the hosts that have joined."""
    return RunContext(np.asarray(key_data(key)), Scheduler.whole())


def local_context() -> RunContext:
    """For a call without a key. It belongs to this host, since others may have other data."""
    return RunContext(np.zeros(1, np.uint32), Scheduler.local())


def pair_query(
    context: RunContext, model: Model, x: Any, y: Any, options: Options, *details: Any
) -> PairQuery:
    """Check a model and a pair. Hosts must agree on them, and on the call's other ``details``."""
    with _checking(context, model, "jaxsmc.log_likelihood_fn"):
        options.check_for_pairs()
        pair = encode_pair(model, x, y)
    _agree(context, options, model, pair, details)
    return PairQuery(model, options, context, pair)


def tree_query(
    context: RunContext,
    model: Model,
    tree: Any,
    sequences: Any,
    *details: Any,
    root_transitions: Any = None,
    reference: str | None = None,
    fitting: bool = False,
    **given: Any,
) -> TreeQuery:
    """The same for a tree. Lengths that are for ``fitting`` may be missing, or impossible."""
    options = Options(**given)
    with _checking(context, model, "jaxsmc.trees.log_likelihood_fn"):
        options.check_for_trees()
        sites = encode_tree(
            model, as_tree(tree), sequences, root_transitions=root_transitions, reference=reference
        )
        if len(sites.tree) < 2:
            raise InputError("The tree has no branch; give it at least a root and one descendant.")
        lengths = sites.tree.lengths if fitting else check_lengths(sites)
    if not (sites.tree.rooted or sites.observed[0]):
        warn_at_call(
            f"{UNROOTED} Its base was taken as the root. Choose one with io.read_tree(..., "
            "root=NAME), or begin the Newick text with [&R] if the base is the root."
        )
    _agree(context, options, model, sites, details)
    return TreeQuery(model, options, context, sites, lengths)


@contextlib.contextmanager
def _checking(context: RunContext, model: Model, pure_function: str) -> Iterator[None]:
    if is_traced(model):
        raise InputError(
            "The model is under jit, vmap or grad, but its values are needed to size the arrays. "
            f"Build f = {pure_function}(...) outside, and pass the model to f."
        )
    try:
        yield
    except InputError as error:
        context.scheduler.agree(str(error))  # A host with sound input must not wait for this one.
        raise


def _agree(context: RunContext, options: Options, *rest: Any) -> None:
    if context.scheduler.num_hosts > 1:  # Only the first host shows its progress.
        context.scheduler.agree(context.key, dataclasses.replace(options, progress=False), rest)
