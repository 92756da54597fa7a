"""Substitution histories as padded jump lists, one list for each block of sites."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

CHANGE_BITS = 6  # enough for 64 residues
PADDING = -1 << CHANGE_BITS  # site -1, no change
NODE_BITS = 15  # so that two nodes fit in an int32


class Paths(NamedTuple):
    """Substitution histories. A slot whose site is -1 is padding; the jumps come first.

    A jump's change is the XOR of the residues before and after it. The residue at any time is
    then x's, XOR the site's earlier changes, so the lists need no order.
    """

    # The share of T still to come. Unlike t / T, it keeps its precision near the end.
    remaining: Float[Array, "*block slot particle"]
    jumps: Int[Array, "*block slot particle"]  # site and change in one word
    # On a tree: the branch's node, and the last node of its subtree in pre-order, in one word.
    # ``remaining`` is then a share of that branch.
    branches: Int[Array, "*block slot particle"] | None = None

    @property
    def sites(self) -> Int[Array, "*block slot particle"]:
        return self.jumps >> CHANGE_BITS

    @property
    def changes(self) -> Int[Array, "*block slot particle"]:
        return self.jumps & ((1 << CHANGE_BITS) - 1)

    @property
    def nodes(self) -> Int[Array, "*block slot particle"]:
        assert self.branches is not None
        return self.branches >> NODE_BITS

    def precede(self, other: "Paths") -> Bool[Array, "*block slot particle"]:
        """Whether a jump is earlier than the other on its branch, or on a branch above it."""
        earlier = self.remaining > other.remaining
        if self.branches is None or other.branches is None:
            return earlier
        last, others_last = (
            word & (1 << NODE_BITS) - 1 for word in (self.branches, other.branches)
        )
        above = (self.branches < other.branches) & (last >= others_last)
        return above | (earlier & (self.branches == other.branches))


def pack_jumps(sites: Array, changes: Array) -> Array:
    """The word that stands for a change at a site."""
    return sites << CHANGE_BITS | changes


def pack_branches(nodes: Array | np.ndarray, last_below: Array | np.ndarray) -> Array | np.ndarray:
    """The word that stands for a branch."""
    return nodes << NODE_BITS | last_below


def empty_paths(shape: tuple[int, ...], *, branched: bool = False) -> Paths:
    """Paths that hold only padding."""
    branches = jnp.zeros(shape, jnp.int32) if branched else None
    return Paths(jnp.zeros(shape, float), jnp.full(shape, PADDING, jnp.int32), branches)
