"""Somatic hypermutation from its classic hot and cold spots, with no table to read."""

import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsmc.backend.pytrees import pytree
from jaxsmc.models.alphabets import DNA, letter_meanings
from jaxsmc.models.base import Model, RateFunction, parameter
from jaxsmc.models.independent_sites import IS_TRANSITION
from jaxsmc.models.neighbours import Kmer

_RADIUS = 2
_FIVEMERS = np.array(list(itertools.product(range(len(DNA)), repeat=2 * _RADIUS + 1)), np.int32)


def _on_either_strand(motif: str) -> Bool[np.ndarray, "fivemer"]:
    allowed = letter_meanings(DNA)[list(motif.encode())]
    places = np.arange(len(motif))
    reverse_complements = len(DNA) - 1 - _FIVEMERS[:, ::-1]
    forward, reverse = (allowed[places, way].all(1) for way in (_FIVEMERS, reverse_complements))
    return np.asarray(forward | reverse)


@pytree
class HotSpots(Model):
    wrc: Float[Array, ""]
    wa: Float[Array, ""]
    syc: Float[Array, ""]
    kappa: Float[Array, ""]

    @property
    def alphabet(self) -> str:
        return DNA

    @property
    def radius(self) -> int:
        return _RADIUS

    def as_kmer(self) -> Kmer:
        """The same rates as a table of 5-mers."""
        mutability = jnp.select(
            [_on_either_strand(motif) for motif in ("WRCNN", "NWANN", "SYCNN")],
            [self.wrc, self.wa, self.syc],
            1.0,
        )
        changes = jnp.where(IS_TRANSITION, self.kappa, 1.0) * (1 - jnp.eye(len(DNA)))
        rates = mutability[:, None] * changes[_FIVEMERS[:, _RADIUS]]
        return Kmer((rates / rates.sum(1).mean()).reshape((len(DNA),) * (2 * _RADIUS + 2)))

    def base_rates(self) -> Float[Array, "1 4 4"]:
        return self.as_kmer().base_rates()

    def rate_function(self) -> RateFunction:
        return self.as_kmer().rate_function()


def hot_spots(wrc: Any = 3.2, wa: Any = 2.1, syc: Any = 0.33, kappa: Any = 2.0) -> HotSpots:
    """Hot and cold spots of somatic hypermutation, with a mean rate of 1 over the 1024 5-mers.

    A base changes at a rate proportional to the multiplier of its motif, or to 1 outside any
    motif, times ``kappa`` for a transition. W is A or T, R is A or G, S is C or G, and Y is C or T.
    The defaults are those ratios in the human S5F model (Yaari et al. 2013), to two digits.

    Parameters
    ----------
    wrc
        The multiplier of the C in WRC and the G in GYW, the hot spots of AID.
    wa
        The multiplier of the A in WA and the T in TW, the hot spots of polymerase eta.
    syc
        The multiplier of the C in SYC and the G in GRS, the cold spots of AID.
    kappa
        The transition/transversion rate ratio.

    Examples
    --------
    >>> rates = hot_spots(wrc=5).as_kmer().rates
    >>> A, C, G, T = range(4)
    >>> round(float(rates[A, G, C, A, A, T] / rates[G, G, C, A, A, T]), 3)
    5.0
    """
    values = {"wrc": wrc, "wa": wa, "syc": syc, "kappa": kappa}
    return HotSpots(**{name: parameter(name, value) for name, value in values.items()})
