"""A user's own multiplier, on any context graph."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsmc.backend.pytrees import pytree, static
from jaxsmc.errors import InputError
from jaxsmc.models.alphabets import Alphabet
from jaxsmc.models.base import Frozen, Model, RateFunction
from jaxsmc.models.independent_sites import IndependentSites, check_base

MAX_CONTEXT = 256  # The memory that a jump takes grows as the square of the context's size.
LogMultiplier = Callable[[Any, Array, Array, Array], Array]


class GraphModel(Model):
    """A base model, with multipliers that depend on the sites listed in a graph."""

    base: IndependentSites
    graph: Frozen

    @property
    def alphabet(self) -> Alphabet:
        return self.base.alphabet

    @property
    def num_sites(self) -> int:
        return len(self.graph.array)

    def contexts(self, num_sites: int) -> Int[np.ndarray, "site context"]:
        return self.graph.array

    def base_rates(self) -> Float[Array, "#site residue new"]:
        return self.base.base_rates()


@pytree
class Custom(GraphModel):
    signed_fields = ("params",)

    base: IndependentSites
    params: Any
    graph: Frozen = static()
    log_multiplier: LogMultiplier = static()

    def rate_function(self) -> RateFunction:
        base = self.base.rate_function()
        params = jax.tree.map(jnp.asarray, self.params)

        def rates(site: Array, residue: Array, context: Array) -> Array:
            gamma = base(site, residue, context)
            log_phi = jnp.asarray(self.log_multiplier(params, site, residue, context), gamma.dtype)
            # What the function returns for a change that cannot happen must not matter.
            unused = (gamma == 0) & ~jnp.isfinite(jnp.exp(log_phi))
            return gamma * jnp.exp(jnp.where(unused, 0.0, log_phi))

        return rates


def check_contexts(contexts: Any) -> Int[np.ndarray, "site context"]:
    """Return the contexts as int32, or say which entry is wrong."""
    try:
        array = np.asarray(contexts)
    except (ValueError, jax.errors.TracerArrayConversionError):
        raise InputError(
            "contexts must be a rectangular array, padded with -1, and not an argument of jit."
        ) from None
    if array.ndim != 2 or not len(array) or (array.size and array.dtype.kind not in "iu"):
        raise InputError(
            f"contexts must be integers of shape (sites, k), not {array.dtype} of shape "
            f"{array.shape}."
        )
    if array.shape[1] > MAX_CONTEXT:
        raise InputError(
            f"contexts of {array.shape[1]} sites are above the limit of {MAX_CONTEXT}: each jump "
            f"would need {8 * array.shape[1] ** 2 / 2**20:.1f} MiB for each particle. Keep the "
            "strongest dependences."
        )
    sites = np.arange(len(array))[:, None]
    wrong = np.argwhere((array < -1) | (array >= len(array)) | (array == sites))
    if len(wrong):
        site, place = wrong[0]
        raise InputError(
            f"contexts[{site}, {place}] is {array[site, place]}, which is out of range: it must "
            f"be another site from 0 to {len(array) - 1}, or -1 for padding."
        )
    return array.astype(np.int32)


def custom(
    base: IndependentSites, contexts: Any, log_multiplier: LogMultiplier, params: Any = None
) -> Custom:
    """Rates ``gamma(new; residue) * phi(new; residue, context)`` for any function phi.

    Parameters
    ----------
    base
        A model without context: gamma, and the alphabet.
    contexts
        ``int[sites, k]``: the other sites that each site depends on, padded with -1. Dependence
        may run one way. Sites count the residues of x, without its gaps.
    log_multiplier
        ``log_multiplier(params, site, residue, context)``, in JAX, returns log phi for each new
        residue; -inf forbids a change. ``context`` holds the residue indices at
        ``contexts[site]``, with -1 for padding or a masked site.
    params
        Any pytree. The likelihood is differentiable in it.

    Examples
    --------
    Each of two sites is drawn towards the other's base:

    >>> from jaxsmc.models import jc69
    >>> def attract(pull, site, residue, context):
    ...     return pull * (jnp.arange(4) == context[0])
    >>> custom(jc69(), [[1], [0]], attract, params=1.5).num_sites
    2
    """
    base = check_base(base)
    graph = check_contexts(contexts)
    if base.num_sites not in (None, len(graph)):
        raise InputError(
            f"The base has rates for {base.num_sites} sites but contexts has {len(graph)} rows; "
            "give both one entry for each site of x."
        )
    index = jax.ShapeDtypeStruct((), jnp.int32)
    context = jax.ShapeDtypeStruct(graph.shape[1:], jnp.int32)
    shape = jax.eval_shape(
        lambda *arguments: jnp.asarray(log_multiplier(*arguments)), params, index, index, context
    ).shape
    if shape != (len(base.alphabet),):
        raise InputError(
            f"log_multiplier returned shape {shape}; it must return one value for each new "
            f"residue, shape ({len(base.alphabet)},)."
        )
    return Custom(base=base, params=params, graph=Frozen(graph), log_multiplier=log_multiplier)
