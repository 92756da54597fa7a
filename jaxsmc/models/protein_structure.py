"""Rates that depend on how well a protein's sequence fits its fixed structure.

The idea is that of Robinson, Jones, Kishino, Goldman and Thorne (2003), as Example 3 of Mathews
and Schmidler describes it. The formula in `structure` is ours.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsmc.backend.jax_internals import is_traced
from jaxsmc.backend.pytrees import pytree, static
from jaxsmc.errors import InputError
from jaxsmc.models.alphabets import AMINO_ACIDS, genetic_code
from jaxsmc.models.base import Frozen, RateFunction, parameter
from jaxsmc.models.context_graph import GraphModel, check_contexts
from jaxsmc.models.independent_sites import IndependentSites, check_base


@pytree
class Structure(GraphModel):
    signed_fields = ("solvent_weight", "pair_weight")

    base: IndependentSites
    solvent_weight: Float[Array, ""]
    pair_weight: Float[Array, ""]
    graph: Frozen = static()  # (site, context)
    solvent_energies: Frozen = static()  # (site, amino acid)
    pair_energies: Frozen = static()  # (amino acid, amino acid)

    def rate_function(self) -> RateFunction:
        base = self.base.rate_function()
        amino_acids = jnp.asarray(translations(self.base))
        by_site = self.solvent_weight * jnp.asarray(self.solvent_energies.array, float)
        by_partner = self.pair_weight * jnp.asarray(self.pair_energies.array, float)[amino_acids]
        by_partner = jnp.pad(by_partner, ((0, 1), (0, 0)))  # Row -1: no partner, no energy.

        def rates(site: Array, residue: Array, context: Array) -> Array:
            energies = by_site[site] + by_partner[context].sum(0)
            multipliers = jnp.exp(energies[amino_acids[residue]] - energies)
            return base(site, residue, context) * multipliers[amino_acids]

        return rates


def translations(base: IndependentSites) -> Int[np.ndarray, "residue"]:
    """The place in ``AMINO_ACIDS`` of each sense codon, or of each amino acid."""
    alphabet = base.alphabet
    code = genetic_code(getattr(base, "genetic_code", 1))
    letters = [code.get(residue, residue) for residue in alphabet]
    is_protein = isinstance(alphabet, tuple) or set(alphabet) == set(AMINO_ACIDS)
    if not is_protein or not {*letters} <= {*AMINO_ACIDS}:
        raise InputError(
            "A structure model needs a base on sense codons, such as models.goldman_yang, or on "
            "models.AMINO_ACIDS."
        )
    return np.array([AMINO_ACIDS.index(letter) for letter in letters], np.int32)


def structure(
    base: IndependentSites,
    contacts: Any,
    solvent_energies: Any,
    pair_energies: Any,
    solvent_weight: Any,
    pair_weight: Any,
) -> Structure:
    """Rates ``gamma * exp(s * (fall in solvent energy) + p * (fall in pair energy))``.

    A sequence's solvent energy is a sum over its sites, and its pair energy a sum over the
    contacts. If the base is reversible, so is this model, for the base's law times
    ``exp(-2 s E_solvent - 2 p E_pair)``. A contact with a masked site has no energy.
    ``io.read_structure_model`` builds this model from a PDB or mmCIF file.

    Parameters
    ----------
    base
        Gamma: a model without context on codons or amino acids. It is not rescaled.
    contacts
        ``int[contacts, 2]``: the pairs of sites that touch, in either order. Sites count the
        codons of x from 0, without its gaps or a terminal stop codon.
    solvent_energies
        ``float[sites, 20]``: of each amino acid at each site, in the order of
        ``models.AMINO_ACIDS``.
    pair_energies
        ``float[20, 20]``, symmetric: of each two amino acids in contact.
    solvent_weight, pair_weight
        s and p. Positive values favour low energy. The likelihood is differentiable in these
        and in the base, while the tables are fixed.

    Examples
    --------
    >>> from jaxsmc.models import goldman_yang
    >>> base = goldman_yang(2, 0.5, [0.25] * 4)
    >>> model = structure(base, [(0, 2)], np.zeros((3, 20)), -np.eye(20), 0.5, 0.1)
    >>> model.contexts(3).tolist()
    [[2], [-1], [0]]
    """
    base = check_base(base)
    translations(base)  # Refuses a base that is not on codons or amino acids.
    size = len(AMINO_ACIDS)
    if is_traced((contacts, solvent_energies, pair_energies)):
        raise InputError(
            "Contacts and energies are fixed, and cannot be traced by jit or grad; to learn "
            "energies, use models.custom."
        )
    solvent_energies = parameter("solvent_energies", solvent_energies, None, signed=True)
    if solvent_energies.shape[1:] != (size,) or not len(solvent_energies):
        raise InputError(
            f"solvent_energies has shape {solvent_energies.shape}; give (sites, {size}): a row "
            "for each site, in the order of models.AMINO_ACIDS."
        )
    if base.num_sites not in (None, len(solvent_energies)):
        raise InputError(
            f"The base has rates for {base.num_sites} sites but solvent_energies has "
            f"{len(solvent_energies)} rows; give both one entry for each site of x."
        )
    pair_energies = parameter("pair_energies", pair_energies, (size, size), signed=True)
    asymmetric = np.argwhere(~np.isclose(pair_energies, pair_energies.T))
    if len(asymmetric):
        first, second = asymmetric[0]
        raise InputError(
            f"pair_energies gives {AMINO_ACIDS[first]} with {AMINO_ACIDS[second]} both "
            f"{pair_energies[first, second]:g} and {pair_energies[second, first]:g}; make the "
            "table symmetric."
        )
    return Structure(
        base=base,
        solvent_weight=parameter("solvent_weight", solvent_weight, signed=True),
        pair_weight=parameter("pair_weight", pair_weight, signed=True),
        graph=Frozen(_contact_graph(contacts, len(solvent_energies))),
        solvent_energies=Frozen(solvent_energies),
        pair_energies=Frozen(pair_energies),
    )


def _contact_graph(contacts: Any, num_sites: int) -> Int[np.ndarray, "site context"]:
    pairs = np.array(contacts, object)
    if not pairs.size:
        pairs = pairs.reshape(0, 2)
    if pairs.shape[1:] != (2,) or not all(np.issubdtype(type(i), np.integer) for i in pairs.flat):
        raise InputError(
            "contacts must be pairs of integers, with shape (contacts, 2); np.argwhere turns a "
            "contact map into pairs."
        )
    partners: list[set[int]] = [set() for _ in range(num_sites)]
    for place, (first, second) in enumerate(pairs):
        if first == second or not (0 <= first < num_sites and 0 <= second < num_sites):
            raise InputError(
                f"contacts[{place}] is ({first}, {second}), which is out of range: it must be "
                f"two different sites from 0 to {num_sites - 1}."
            )
        partners[first].add(second)
        partners[second].add(first)
    width = max(map(len, partners))
    return check_contexts([sorted(sites) + [-1] * (width - len(sites)) for sites in partners])
