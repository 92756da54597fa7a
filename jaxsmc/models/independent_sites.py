"""Models without context. They stand alone, or are the base of a model with context."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsmc.backend.jax_internals import is_traced
from jaxsmc.backend.pytrees import pytree, static
from jaxsmc.errors import InputError
from jaxsmc.models.alphabets import DNA, Alphabet, check_alphabet
from jaxsmc.models.base import Model, RateFunction, as_numbers, parameter

# Where AC, AG, AT, CG, CT and GT stand in a symmetric 4 x 4 matrix.
_PAIR_INDEX = np.array([[0, 0, 1, 2], [0, 0, 3, 4], [1, 3, 0, 5], [2, 4, 5, 0]], np.int32)
IS_TRANSITION = np.isin(_PAIR_INDEX, (1, 4))  # AG and CT
_FREQUENCY_ROUNDING = 0.02  # Four frequencies that are rounded to two digits sum to 1 within this.


class IndependentSites(Model):
    """A model whose rates are its base rates."""

    @property
    def alphabet(self) -> Alphabet:
        return DNA

    @property
    def radius(self) -> int:
        return 0

    def rate_function(self) -> RateFunction:
        rates = self.base_rates()
        return lambda site, residue, context: rates[site if len(rates) > 1 else 0, residue]


@pytree
class JukesCantor(IndependentSites):
    rate: Float[Array, ""]

    def base_rates(self) -> Float[Array, "1 4 4"]:
        return self.rate * (1 - jnp.eye(4))[None]


@pytree
class HKY(IndependentSites):
    kappa: Float[Array, ""]
    frequencies: Float[Array, "4"]

    def base_rates(self) -> Float[Array, "1 4 4"]:
        return reversible_rates(jnp.where(IS_TRANSITION, self.kappa, 1.0), self.frequencies)


@pytree
class GTR(IndependentSites):
    exchangeabilities: Float[Array, "6"]
    frequencies: Float[Array, "4"]

    def base_rates(self) -> Float[Array, "1 4 4"]:
        return reversible_rates(jnp.asarray(self.exchangeabilities)[_PAIR_INDEX], self.frequencies)


@pytree
class RateMatrix(IndependentSites):
    rates: Float[Array, "*site residue new"]
    residues: Alphabet = static()

    @property
    def alphabet(self) -> Alphabet:
        return self.residues

    @property
    def num_sites(self) -> int | None:
        return len(self.rates) if self.rates.ndim == 3 else None

    def base_rates(self) -> Float[Array, "#site residue new"]:
        size = len(self.residues)
        return jnp.reshape(self.rates, (-1, size, size)) * (1 - jnp.eye(size))[None]


def reversible_rates(
    exchangeabilities: Float[Array, "residue new"], frequencies: Float[Array, "residue"]
) -> Float[Array, "1 residue new"]:
    """Rates with one substitution per site per unit time at equilibrium."""
    frequencies = jnp.asarray(frequencies) / jnp.sum(frequencies)
    rates = exchangeabilities * frequencies[None, :] * (1 - jnp.eye(len(frequencies)))
    return (rates / jnp.sum(frequencies[:, None] * rates))[None]


def check_frequencies(frequencies: Any, size: int = 4) -> Any:
    """Frequencies may be rounded, but not counts or percentages."""
    frequencies = parameter("frequencies", frequencies, (size,))
    if is_traced(frequencies):
        return frequencies
    if abs(frequencies.sum() - 1) > _FREQUENCY_ROUNDING:
        raise InputError(f"frequencies sum to {frequencies.sum():g}; divide them by their sum.")
    if np.count_nonzero(frequencies) < 2:
        raise InputError("Nothing can change with only one positive frequency; give at least two.")
    return frequencies


def check_base(base: Any) -> IndependentSites:
    """Only a model without context can be the base of another."""
    if not isinstance(base, IndependentSites):
        raise InputError(
            "base must be a model without context, such as models.hky or models.independent, "
            f"not {type(base).__name__}."
        )
    return base


def jc69(rate: Any = 1 / 3) -> JukesCantor:
    """Jukes and Cantor's model: every change of base has the same rate.

    Parameters
    ----------
    rate
        The rate of each change. The default gives one substitution per site per unit time;
        ``rate=1`` is the paper's gamma = 1.

    Examples
    --------
    >>> jc69(rate=1).base_rates()[0, 0].tolist()
    [0.0, 1.0, 1.0, 1.0]
    """
    return JukesCantor(parameter("rate", rate))


def hky(kappa: Any, frequencies: Any) -> HKY:
    """Hasegawa, Kishino and Yano's model, with one substitution per site per unit time.

    The rate to base b is proportional to its frequency, times ``kappa`` for a transition.

    Parameters
    ----------
    kappa
        The transition/transversion rate ratio.
    frequencies
        Of A, C, G and T.

    Examples
    --------
    >>> hky(2, [0.25] * 4).base_rates()[0, 0].tolist()
    [0.0, 0.25, 0.5, 0.25]
    """
    return HKY(parameter("kappa", kappa), check_frequencies(frequencies))


def gtr(exchangeabilities: Any, frequencies: Any) -> GTR:
    """The general time-reversible model, with one substitution per site per unit time.

    The rate from a to b is proportional to their exchangeability times the frequency of b.

    Parameters
    ----------
    exchangeabilities
        Six numbers, for AC, AG, AT, CG, CT and GT, or a symmetric 4 x 4 matrix.
    frequencies
        Of A, C, G and T.

    Examples
    --------
    >>> gtr([1, 2, 1, 1, 2, 1], [0.25] * 4).base_rates()[0, 0].tolist()
    [0.0, 0.25, 0.5, 0.25]
    """
    values = as_numbers("exchangeabilities", exchangeabilities)
    if values.shape == (4, 4):
        if not is_traced(values) and not np.allclose(values, values.T, equal_nan=True):
            raise InputError("exchangeabilities must be symmetric; else use models.independent.")
        values = values[np.triu_indices(4, 1)]
    values = parameter("exchangeabilities", values, (6,))
    if not is_traced(values) and not values.any():
        raise InputError("exchangeabilities are all zero; at least one must be positive.")
    return GTR(values, check_frequencies(frequencies))


def independent(rates: Any, alphabet: Sequence[str] = DNA) -> RateMatrix:
    """Any rates on any alphabet, used as given.

    Parameters
    ----------
    rates
        ``rates[from, to]``, or ``rates[site, from, to]`` for rates that differ by site. Sites
        count the residues of x, without its gaps. The diagonal is ignored.
    alphabet
        A string of letters, such as ``models.AMINO_ACIDS``, or ``models.CODONS``.

    Examples
    --------
    >>> independent([[-2, 2], [1, -1]], alphabet="RY").base_rates()[0].tolist()
    [[0.0, 2.0], [1.0, 0.0]]
    """
    residues = check_alphabet(alphabet)
    size = len(residues)
    rates = as_numbers("rates", rates)
    if rates.ndim not in (2, 3) or rates.shape[-2:] != (size, size):
        raise InputError(
            f"rates has shape {rates.shape}; an alphabet of {size} needs ({size}, {size}), "
            f"or (sites, {size}, {size})."
        )
    diagonal = np.broadcast_to(np.eye(size, dtype=bool), rates.shape)
    rates = (jnp if is_traced(rates) else np).where(diagonal, 0.0, rates)
    return RateMatrix(parameter("rates", rates, None), residues)
