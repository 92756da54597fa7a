"""The exact likelihood of short sequences on a tree, by pruning over whole sequences."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxsmc.backend.jax_internals import outside_trace
from jaxsmc.data.sites import pad
from jaxsmc.data.tree_sites import TreeSites
from jaxsmc.errors import InputError
from jaxsmc.models.base import Model
from jaxsmc.solvers.autodiff import (
    NOT_SAMPLED,
    SamplerState,
    in_domain,
    nan_unless,
)
from jaxsmc.solvers.exact.uniformization import (
    check_states,
    flow,
    propagate,
    state_rates,
    wide_rates,
)
from jaxsmc.solvers.interface import PureFunction, TreeAnswer, TreeQuery

MAX_ENTRIES = 2**26  # nodes x states
_BYTES_PER_ENTRY = 40
_NODES_ROUNDED_TO = 16


def log_likelihood(query: TreeQuery) -> float:
    """In float64."""
    with jax.enable_x64(), outside_trace():
        return _upwards(query)[0]


def traced_log_likelihood(sites: TreeSites, lengths: Array, model: Model) -> Array:
    """In JAX's precision, and differentiable."""
    _check_size(sites)
    rates = state_rates(model, np.arange(len(sites.column), dtype=np.int32), sites.contexts)
    prior = jnp.asarray(_prior(sites), float)
    value = _prune(rates, _agrees(sites), prior, sites.parents, lengths, traced=True)[0]
    return nan_unless(in_domain(model, lengths).all(), value, lengths)


def tree_function(query: TreeQuery) -> tuple[PureFunction, list[str]]:
    _check_size(query.sites)

    def function(words: Array, lengths: Array, model: Model) -> tuple[Array, SamplerState]:
        return traced_log_likelihood(query.sites, lengths, model), NOT_SAMPLED

    return function, []


def solve_tree(query: TreeQuery, *, ancestors: bool = False) -> TreeAnswer:
    """A second pass, from the root down, gives every gradient and posterior."""
    sites, tree = query.sites, query.sites.tree
    gradient, leaving = np.zeros((2, len(tree)))
    answer = TreeAnswer(-math.inf, 0.0, gradient, np.zeros(len(tree)), leaving, "exact", 0, [])
    with jax.enable_x64(), outside_trace():
        value, rates, below, messages = _upwards(query)
        if value == -math.inf:
            return answer
        above, agrees, children = np.empty_like(below), _agrees(sites), tree.children()
        above[0] = _prior(sites)
        for node in range(1, len(tree)):
            parent = tree.parents[node]
            rest = above[parent] * agrees[parent]
            for sibling in set(children[parent]) - {node}:  # No division: a message may be zero.
                rest = rest * messages[sibling]
                rest /= rest.max()
            above[node], change = _downwards(rates, rest, query.lengths[node])
            gradient[node] = np.asarray(change) @ below[node] / (above[node] @ below[node])
        leave = np.asarray(rates).sum((0, 1))
    posterior = above * below
    posterior /= posterior.sum(1, keepdims=True)
    at_nodes = posterior @ leave
    leaving[1:] = (at_nodes[1:] + at_nodes[tree.parents[1:]]) / 2
    length, size = sites.allowed.shape[1:]
    marginals = [posterior.reshape(len(tree), size**k, size, -1).sum((1, 3)) for k in range(length)]
    return answer._replace(log_likelihood=value, probabilities=np.stack(marginals, 1))


def _check_size(sites: TreeSites) -> None:
    num_nodes, length, size = sites.allowed.shape
    check_states(length, size, "jaxsmc.trees.estimate")
    if num_nodes * size**length > MAX_ENTRIES:
        raise InputError(
            f"{num_nodes} nodes of {size**length:,} states are above the limit of {MAX_ENTRIES:,} "
            f"in all, and would need {num_nodes * size**length * _BYTES_PER_ENTRY / 2**30:.0f} "
            "GiB; use jaxsmc.trees.estimate."
        )


def _agrees(sites: TreeSites) -> np.ndarray:
    """For each node, the sequences that it may hold."""
    outer = functools.partial(functools.reduce, np.logical_and.outer)
    return np.stack([outer(allowed).ravel() for allowed in sites.allowed])


def _prior(sites: TreeSites) -> Float[np.ndarray, "state"]:
    """The root's law, given what is known of it."""
    chain, law = sites.root, sites.root.stationary
    for starts in chain.starts[1:]:
        law = law[..., None] * (chain.stationary if starts else chain.transitions)
    return law.ravel() * math.exp(-chain.log_known)


def _upwards(query: TreeQuery) -> tuple[float, Array, np.ndarray, np.ndarray]:
    sites, count = query.sites, len(query.lengths)
    _check_size(sites)
    rates = wide_rates(query.model, np.arange(len(sites.column), dtype=np.int32), sites.contexts)
    # Hidden tips of length zero change nothing, and let trees of like size share a program.
    padded = count + -count % _NODES_ROUNDED_TO
    arrays = (pad(_agrees(sites), padded, 1), _prior(sites), pad(sites.parents, padded, 0))
    value, below, messages = _prune(rates, *arrays, pad(query.lengths, padded, 0), traced=False)
    if math.isnan(value):
        raise InputError("A branch is too long for these rates; check the units of the lengths.")
    return float(value), rates, np.asarray(below)[:count], np.asarray(messages)


@jax.jit(static_argnames="traced")
def _prune(
    rates: Array, agrees: Array, prior: Array, parents: Array, lengths: Array, *, traced: bool
) -> tuple[Array, Float[Array, "node state"], Float[Array, "node state"]]:
    """The value; and up to a factor, the likelihood of what is below each node, and each branch."""

    def join(below: Array, node: Array) -> tuple[Array, Any]:
        message, log_scale = propagate(rates, below[node], lengths[node], traced=traced, up=True)
        joined = below[parents[node]] * message
        scale = lax.stop_gradient(jnp.where(joined.max() > 0, joined.max(), 1.0))
        return below.at[parents[node]].set(joined / scale), (message, log_scale + jnp.log(scale))

    nodes = jnp.arange(1, len(parents), dtype=jnp.int32)
    below, found = lax.scan(join, agrees.astype(rates.dtype), nodes, reverse=True)
    messages, scales = found
    value = jnp.log(jnp.sum(prior * below[0])) + scales.sum()
    return value, below, jnp.concatenate([below[:1], messages])


@jax.jit
def _downwards(rates: Array, mass: Array, length: Array) -> tuple[Array, Array]:
    """The mass at the end of a branch, and its derivative in the length."""
    mass = propagate(rates, mass, length, traced=False)[0]
    return mass, flow(rates, mass, -rates.sum((0, 1)))
