"""Whether zero rates keep x from ever becoming y."""

import itertools
import math

import jax
import numpy as np
from jaxtyping import Float

from jaxsmc.data.pair import Pair
from jaxsmc.models.base import Model

_MOST_CONTEXTS = 4096


def fewest_jumps(
    pair: Pair, rates: Float[np.ndarray, "#site from to"]
) -> Float[np.ndarray, "site"]:
    """The shortest path from x to y at each site under these rates; inf if there is none."""
    sites = np.flatnonzero(pair.mutated)
    possible = (rates > 0)[sites if len(rates) > 1 else slice(None)]
    reached = np.eye(pair.allowed.shape[1], dtype=bool)[pair.start[sites]]
    fewest = np.where(pair.mutated, np.inf, 0)
    for jumps in range(1, pair.allowed.shape[1]):
        reached |= (reached[:, None, :] @ possible)[:, 0]
        arrived = sites[(reached & pair.allowed[sites]).any(1)]
        fewest[arrived] = np.minimum(fewest[arrived], jumps)
        if len(arrived) == len(sites):
            break
    return fewest


def is_blocked_by_context(model: Model, pair: Pair) -> bool:
    """True only with proof that some site can never reach y, whatever its neighbours do.

    The residues that each site may ever hold grow from x's until no rate leads to another.
    """
    size = pair.allowed.shape[1]
    rates = jax.jit(jax.vmap(model.rate_function()))
    reached = np.arange(size) == np.append(pair.start, -1)[:, None]

    def leads_to(site: int) -> np.ndarray:
        members = [site, *pair.contexts[site]]
        choices = [np.flatnonzero(reached[member]).tolist() or [-1] for member in members]
        if math.prod(map(len, choices)) > _MOST_CONTEXTS:
            return np.ones(size, bool)
        rows = np.array(list(itertools.product(*choices)), np.int32)
        rows = rows[np.arange(_MOST_CONTEXTS) % len(rows)]
        return np.any(
            np.asarray(rates(np.full(_MOST_CONTEXTS, site), rows[:, 0], rows[:, 1:])) > 0, 0
        )

    total = -1
    while total < (total := reached.sum()):
        for site in np.flatnonzero((pair.start >= 0) & ~reached[:-1].all(1)):
            reached[site] |= leads_to(int(site))
    return bool(np.any(pair.mutated & ~(reached[:-1] & pair.allowed).any(1)))
