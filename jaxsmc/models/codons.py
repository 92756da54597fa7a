"""A codon model without context, on the sense codons of one of NCBI's genetic codes."""

import functools
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsmc.backend.jax_internals import is_traced
from jaxsmc.backend.pytrees import pytree, static
from jaxsmc.errors import InputError
from jaxsmc.models import alphabets
from jaxsmc.models.alphabets import DNA, Alphabet
from jaxsmc.models.base import as_numbers, parameter
from jaxsmc.models.independent_sites import IS_TRANSITION, IndependentSites, check_frequencies


class _CodonChanges(NamedTuple):
    """How each sense codon differs from each other one."""

    bases: Int[np.ndarray, "codon 3"]
    one_step: Bool[np.ndarray, "codon new"]
    new_base: Int[np.ndarray, "codon new"]
    synonymous: Bool[np.ndarray, "codon new"]


@functools.cache
def _changes(genetic_code: int) -> _CodonChanges:
    code = alphabets.genetic_code(genetic_code)
    bases = np.array([[DNA.index(base) for base in codon] for codon in code], np.int32)
    amino_acids = np.array(list(code.values()))
    differs = bases[:, None] != bases[None, :]
    return _CodonChanges(
        bases=bases,
        one_step=differs.sum(2) == 1,
        new_base=(differs * bases[None, :]).max(2),
        synonymous=amino_acids[:, None] == amino_acids[None, :],
    )


@pytree
class GoldmanYang(IndependentSites):
    kappa: Float[Array, ""]
    omega: Float[Array, ""]
    frequencies: Float[Array, "4"] | Float[Array, "codon"]
    genetic_code: int = static(default=1)

    @property
    def alphabet(self) -> Alphabet:
        return tuple(alphabets.genetic_code(self.genetic_code))

    def base_rates(self) -> Float[Array, "1 codon new"]:
        rates, mean_rate = self.unscaled_rates(jnp)
        return (rates / mean_rate)[None]

    def unscaled_rates(
        self, numpy: ModuleType
    ) -> tuple[Float[Array, "codon new"], Float[Array, ""]]:
        """The rates and their mean at equilibrium, in NumPy or in JAX."""
        bases, one_step, new_base, synonymous = _changes(self.genetic_code)
        frequencies = numpy.asarray(self.frequencies)
        if len(frequencies) == len(DNA):
            target_frequency = frequencies[new_base]
            equilibrium = frequencies[bases].prod(1)
        else:
            target_frequency = frequencies[None, :]
            equilibrium = frequencies
        rates = (
            numpy.where(one_step, target_frequency, 0.0)
            * numpy.where(IS_TRANSITION[new_base.T, new_base], self.kappa, 1.0)
            * numpy.where(synonymous, 1.0, self.omega)
        )
        return rates, (equilibrium[:, None] * rates).sum() / equilibrium.sum()


def goldman_yang(kappa: Any, omega: Any, frequencies: Any, *, genetic_code: int = 1) -> GoldmanYang:
    """A codon model, with one nucleotide substitution per codon per unit time at equilibrium.

    One base changes at a time, and never to a stop codon. The rate is proportional to a
    frequency, times ``kappa`` for a transition, times ``omega`` if the amino acid changes.

    Parameters
    ----------
    kappa
        The transition/transversion rate ratio.
    omega
        The nonsynonymous/synonymous rate ratio.
    frequencies
        Of A, C, G and T, for rates proportional to the frequency of the new base (Muse and
        Gaut's form); or of the sense codons in alphabetical order (``models.CODONS`` under the
        standard code), for that of the new codon (Goldman and Yang's).
    genetic_code
        NCBI's number for it, such as 2 for the mitochondria of vertebrates.

    Examples
    --------
    >>> from jaxsmc.models import CODONS
    >>> rates = goldman_yang(2, 0.5, [0.25] * 4).base_rates()[0, CODONS.index("AAA")]
    >>> float(rates[CODONS.index("AAG")] / rates[CODONS.index("AAC")])
    4.0
    """
    frequencies = as_numbers("frequencies", frequencies)
    size = len(alphabets.genetic_code(genetic_code))
    if frequencies.shape not in ((len(DNA),), (size,)):
        raise InputError(
            f"frequencies has shape {frequencies.shape}; give 4, for A, C, G and T, or {size}, "
            "for the sense codons in alphabetical order, as in models.CODONS."
        )
    model = GoldmanYang(
        kappa=parameter("kappa", kappa),
        omega=parameter("omega", omega),
        frequencies=check_frequencies(frequencies, len(frequencies)),
        genetic_code=int(genetic_code),
    )
    if not is_traced(model) and not model.unscaled_rates(np)[1] > 0:
        raise InputError(
            "No codon can change with these kappa, omega and frequencies; make more of them "
            "positive."
        )
    return model
