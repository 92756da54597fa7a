"""DNA models whose rates depend on the adjacent bases."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsmc.backend.jax_internals import is_traced
from jaxsmc.backend.pytrees import pytree
from jaxsmc.errors import InputError
from jaxsmc.models.alphabets import DNA
from jaxsmc.models.base import Model, RateFunction, all_kmers, as_numbers, kmer_rates, parameter
from jaxsmc.models.independent_sites import IndependentSites, check_base, jc69

MAX_KMER = 9  # The table of rates takes 30 MiB at this size, and 745 MiB at the next.
_C, _G = DNA.index("C"), DNA.index("G")


@pytree
class CpG(Model):
    strength: Float[Array, ""]
    base: IndependentSites

    @property
    def alphabet(self) -> str:
        return DNA

    @property
    def num_sites(self) -> int | None:
        return self.base.num_sites

    @property
    def radius(self) -> int:
        return 1

    def base_rates(self) -> Float[Array, "#site 4 4"]:
        return self.base.base_rates()

    def rate_function(self) -> RateFunction:
        base = self.base.rate_function()

        def rates(site: Array, residue: Array, context: Array) -> Array:
            in_cpg = (context[0] == _C) & (residue == _G) | (residue == _C) & (context[1] == _G)
            return base(site, residue, context) * jnp.where(in_cpg, self.strength, 1.0)

        return rates


@pytree
class Kmer(Model):
    rates: Float[Array, "*kmer 4"]

    @property
    def alphabet(self) -> str:
        return DNA

    @property
    def radius(self) -> int:
        return self.rates.ndim // 2 - 1

    def base_rates(self) -> Float[Array, "1 4 4"]:
        flank = 4**self.radius
        mean = jnp.reshape(self.rates, (flank, 4, flank, 4)).mean((0, 2))
        return (mean * (1 - jnp.eye(4)))[None]

    def rate_function(self) -> RateFunction:
        radius = self.radius
        table = jnp.where(_no_change(radius), 0.0, self.rates)
        for axis in range(2 * radius + 1):  # A fifth base, the unknown one, has the mean rates.
            table = jnp.concatenate([table, table.mean(axis, keepdims=True)], axis)
        rows = table.reshape(-1, 4)
        places = 5 ** np.arange(2 * radius, -1, -1, dtype=np.int32)

        def rates(site: Array, residue: Array, context: Array) -> Array:
            window = jnp.concatenate([context[:radius], residue[None], context[radius:]])
            return rows[jnp.sum(jnp.where(window < 0, 4, window) * places)]

        return rates


def kmer_table_gibibytes(size: int) -> float:
    """The memory of `Kmer`'s table: four float32 rates for each k-mer, unknown bases included."""
    return 16 * 5**size / 2**30


def _no_change(radius: int) -> np.ndarray:
    return np.eye(4, dtype=bool).reshape((1,) * radius + (4,) + (1,) * radius + (4,))


def cpg(strength: Any, base: IndependentSites | None = None) -> CpG:
    """The paper's CpG model: both bases of a CG change ``strength`` times faster.

    Parameters
    ----------
    strength
        The paper's lambda. Below 1, a CpG is protected.
    base
        A DNA model without context; ``jc69()`` by default. It is not rescaled.

    Examples
    --------
    >>> float(cpg(10).strength)
    10.0
    """
    base = jc69() if base is None else check_base(base)
    if base.alphabet != DNA:
        raise InputError(f"A CpG model needs a base on the alphabet {DNA}; else use models.custom.")
    return CpG(parameter("strength", strength), base)


def kmer(rates: Any) -> Kmer:
    """A table of rates by k-mer, used as given.

    An unknown neighbour gives the mean of the rates over the four bases.

    Parameters
    ----------
    rates
        Of shape ``(4,) * k + (4,)`` with k odd: the rate at which the middle base of each k-mer
        becomes each base, in the order A, C, G, T. Entries for no change are ignored.

    Examples
    --------
    >>> kmer(np.ones((4, 4, 4, 4))).radius
    1
    """
    rates = as_numbers("rates", rates)
    if rates.ndim < 2 or rates.ndim % 2 or set(rates.shape) != {4}:
        raise InputError(
            f"rates has shape {rates.shape}; a k-mer table needs (4,) * k + (4,) with k odd, "
            "such as (4, 4, 4, 4) for 3-mers."
        )
    if rates.ndim - 1 > MAX_KMER:
        raise InputError(
            f"A {rates.ndim - 1}-mer table is above the limit of {MAX_KMER}, and would need "
            f"{kmer_table_gibibytes(rates.ndim - 1):.1f} GiB; models.custom needs no table."
        )
    rates = (jnp if is_traced(rates) else np).where(_no_change(rates.ndim // 2 - 1), 0.0, rates)
    return Kmer(parameter("rates", rates, None))


def as_kmer(model: Model, size: int) -> Kmer:
    """A model's rates as a table of k-mers that are at least as wide as its context."""
    radius = model.radius
    if model.alphabet != DNA or radius is None or model.num_sites is not None:
        raise InputError(
            "Only a model of DNA whose rates depend on nothing but the adjacent bases can become "
            "a table of k-mers; choose such a model."
        )
    width = 2 * radius + 1
    if size % 2 == 0 or not width <= size <= MAX_KMER:
        raise InputError(f"This model needs an odd k from {width} to {MAX_KMER}, not {size}.")
    if isinstance(model, Kmer):
        rates = np.asarray(model.rates)
    else:
        kmers = all_kmers(len(DNA), width)
        rates = jax.jit(lambda model, kmers: kmer_rates(model.rate_function(), 0, kmers))(
            model, kmers
        )
    flank = (1,) * (size // 2 - radius)
    rates = np.reshape(rates, (*flank, *(len(DNA),) * width, *flank, len(DNA)))
    return kmer(np.broadcast_to(rates, (len(DNA),) * (size + 1)))
