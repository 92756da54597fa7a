"""The log likelihood of the sequences on a tree: at its lengths, as a function, and exactly."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsmc.backend.jax_internals import is_traced, known_values, outside_trace
from jaxsmc.checks import refuses_unknown_keywords
from jaxsmc.data.newick import as_tree
from jaxsmc.data.pair import Columns
from jaxsmc.data.tree import Tree
from jaxsmc.errors import InputError, report
from jaxsmc.inference.differentiable import PlannedFunction
from jaxsmc.inference.queries import (
    TREE_OPTION_NAMES,
    local_context,
    run_context,
    tree_query,
)
from jaxsmc.models.base import Model
from jaxsmc.solvers import dispatch
from jaxsmc.solvers.exact import trees as exact
from jaxsmc.solvers.interface import TreeQuery


@dataclasses.dataclass(frozen=True)
class TreeEstimate:
    """A log likelihood in nats, conditional on what is known of the root.

    Attributes
    ----------
    log_likelihood, standard_error
        The value and its error.
    gradient, gradient_error
        The derivative in the length of each node's branch, in pre-order; 0 for the root. At a
        length of zero it is the derivative from the right.
    method, num_particles
        The solver that answered, and how many particles it used, if any.
    tree
        The tree that was scored.
    columns
        How many columns were ``dropped``, and ``summed`` over in some sequence.
    status
        ``"ok"``, or the text of the warnings.
    """

    log_likelihood: float
    standard_error: float
    gradient: Float[np.ndarray, "node"] = dataclasses.field(repr=False)
    gradient_error: Float[np.ndarray, "node"] = dataclasses.field(repr=False)
    method: str
    num_particles: int
    tree: Tree = dataclasses.field(repr=False)
    columns: Columns = dataclasses.field(repr=False)
    status: str


@refuses_unknown_keywords()
def estimate(
    key: Any,
    model: Model,
    tree: Any,
    sequences: Any,
    *,
    root_transitions: Any = None,
    reference: str | None = None,
    tolerance: float = 0.05,
    method: str = "auto",
    num_particles: int | None = None,
    num_steps: int | None = None,
    num_moves: int | None = None,
    resampling: str | None = None,
    max_particles: int | None = None,
    progress: bool = False,
) -> TreeEstimate:
    """Estimate the log probability of the sequences on a tree, summed over its hidden ancestors.

    Parameters
    ----------
    key, model
        As for ``jaxsmc.estimate``.
    tree
        A Newick string, or a ``Tree`` from ``io.read_tree``. Its lengths are times.
    sequences
        Aligned sequences by name: one for each tip, and for any inner node that is known.
    root_transitions
        The root's law: ``[a, b]`` is the probability that residue b follows a. By default it is
        counted from the sequences. It has no effect if the root is wholly known.
    reference
        If the root has no sequence, the sequence whose gaps drop their columns.
    tolerance
        The standard error to reach, in nats.
    method
        ``"windows"``, ``"smc"`` or ``"exact"``. ``"auto"`` takes windows where they apply and
        settle, and otherwise particles.
    num_particles, num_steps, num_moves, resampling, max_particles, progress
        As for ``jaxsmc.estimate``. Any of them but ``progress`` selects particles.

    Examples
    --------
    >>> import jax, jaxsmc
    >>> tree, tips = "((a:0.1,b:0.2):0.1,c:0.1);", {"a": "ACGT", "b": "ATGT", "c": "ACGA"}
    >>> model = jaxsmc.models.cpg(10.0)
    >>> result = jaxsmc.trees.estimate(jax.random.key(0), model, tree, tips, method="exact")
    >>> round(result.log_likelihood, 3), result.gradient.shape
    (-15.018, (5,))
    """
    query = tree_query(
        run_context(key),
        model,
        tree,
        sequences,
        root_transitions=root_transitions,
        reference=reference,
        tolerance=tolerance,
        method=method,
        num_particles=num_particles,
        num_steps=num_steps,
        num_moves=num_moves,
        resampling=resampling,
        max_particles=max_particles,
        progress=progress,
    )
    return estimate_of(query)


def estimate_of(query: TreeQuery) -> TreeEstimate:
    """``estimate``, once the arguments are checked."""
    answer = dispatch.solve_tree(query)
    return TreeEstimate(
        log_likelihood=float(answer.log_likelihood),
        standard_error=float(answer.standard_error),
        gradient=answer.gradient,
        gradient_error=answer.gradient_error,
        method=answer.method,
        num_particles=answer.num_particles,
        tree=query.sites.tree,
        columns=query.sites.columns,
        status=report(answer.problems),
    )


@refuses_unknown_keywords(*TREE_OPTION_NAMES)
def log_likelihood_fn(
    model: Model,
    tree: Any,
    sequences: Any,
    *,
    method: str = "auto",
    has_aux: bool = False,
    **options: Any,
) -> Callable[..., Any]:
    """Return a pure ``f(key, lengths, model=model)`` for ``jit``, ``vmap`` and ``grad``.

    ``lengths`` has an entry for each node, as ``tree.lengths`` has; the root's is ignored. The
    arrays are sized for the tree's own lengths and for ``model``, so ``f`` keeps its tolerance
    near them, and is NaN where they do not suffice: with windows, typically beyond eight times the
    lengths or the mean rate, or under a far stronger context. For more room, build ``f`` from the
    longest branches and the strongest model that it will get.

    Parameters
    ----------
    model, tree, sequences, method, **options
        As for ``trees.estimate``. With windows, ``f`` is smooth and ignores its key.
    has_aux
        As for ``jaxsmc.log_likelihood_fn``. ``bad_time`` means a negative or infinite length.

    Examples
    --------
    >>> import jax, jaxsmc
    >>> tree, tips = "((a:0.1,b:0.2):0.1,c:0.1);", {"a": "ACGT", "b": "ATGT", "c": "ACGA"}
    >>> f = jaxsmc.trees.log_likelihood_fn(jaxsmc.models.cpg(10.0), tree, tips, method="exact")
    >>> round(float(f(jax.random.key(0), [0, 0.1, 0.1, 0.2, 0.1])), 3)
    -15.018
    """
    with outside_trace():
        values = known_values(model)
        query = tree_query(local_context(), values, tree, sequences, method=method, **options)
        function, problems = dispatch.tree_function(query)
    report(problems)
    planned = PlannedFunction(function, model, values, has_aux)

    def log_likelihood(key: Any, lengths: Any, model: Model = model) -> Any:
        return planned.call(key, _as_lengths(query.sites.tree, lengths), model)

    return log_likelihood


@refuses_unknown_keywords("root_transitions", "reference")
def exact_log_likelihood(
    model: Model, tree: Any, sequences: Any, lengths: Any = None, **conventions: Any
) -> Any:
    """Compute the log likelihood by pruning over whole sequences, for up to 10 bases.

    The result is a float, computed in float64. Under a JAX transformation it is an array in JAX's
    precision, differentiable in the lengths and the model.

    Parameters
    ----------
    model, tree, sequences
        As for ``trees.estimate``.
    lengths
        One for each node, in place of the tree's own.
    **conventions
        ``root_transitions`` and ``reference`` of ``trees.estimate``.

    Examples
    --------
    One branch below a known root is a pair:

    >>> import jaxsmc
    >>> model = jaxsmc.models.cpg(50, jaxsmc.models.jc69(rate=1))
    >>> ends = {"x": "TTCATT", "y": "TTTGTT"}
    >>> round(jaxsmc.trees.exact_log_likelihood(model, "(y:0.001)x;", ends), 6)
    -10.687073
    """
    tree = as_tree(tree)
    if lengths is not None and not is_traced(lengths):
        tree, lengths = tree.with_lengths(lengths), None
    # Only the model's structure matters to the sites.
    shape = jax.tree.map(lambda leaf: np.ones(leaf.shape) if is_traced(leaf) else leaf, model)
    query = tree_query(
        local_context(), shape, tree, sequences, fitting=lengths is not None, **conventions
    )
    if not is_traced((model, lengths)):
        return exact.log_likelihood(query)
    lengths = _as_lengths(tree, tree.lengths if lengths is None else lengths)
    return exact.traced_log_likelihood(query.sites, lengths, model)


def _as_lengths(tree: Tree, lengths: Any) -> Array:
    if not is_traced(lengths):
        return jnp.asarray(tree.with_lengths(lengths).lengths, float)
    lengths = jnp.asarray(lengths, float)
    if lengths.shape != (len(tree),):
        raise InputError(
            f"lengths has shape {lengths.shape}; give one for each of the {len(tree)} nodes, the "
            "root included, and use jax.vmap for several sets."
        )
    return lengths.at[0].set(0.0)
