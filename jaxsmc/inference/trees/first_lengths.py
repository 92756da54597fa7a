"""Branch lengths to start a fit from, found without a solver."""

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsmc.backend.programs import program
from jaxsmc.data.tree_sites import TreeSites, zero_length_clash
from jaxsmc.errors import InputError
from jaxsmc.models.base import NOT_FINITE, Model

_MOST_ENTRIES = 2**22  # of the sites that are looked at
_SITES_FOR_RATE = 1024
_MOST_ROUNDS = 20
_NO_JUMPS = 0.01  # expected on a branch that starts at zero


def first_lengths(model: Model, sites: TreeSites) -> Float[np.ndarray, "node"]:
    """A few EM steps for independent sites and equal rates, put in the model's units."""
    num_sites, size = sites.allowed.shape[1:]
    allowed = sites.allowed[:, :: 1 + sites.allowed.size // _MOST_ENTRIES]
    patterns = allowed.swapaxes(0, 1).reshape(allowed.shape[1], -1)
    packed = np.ascontiguousarray(np.packbits(patterns, 1))
    _, first, counts = np.unique(
        packed.view(f"V{packed.shape[1]}"), return_index=True, return_counts=True
    )
    chances = np.full(len(allowed), 0.02)
    for _ in range(_MOST_ROUNDS):
        before = chances
        chances = _redrawn(sites.parents, allowed[:, first], chances) @ counts / counts.sum()
        chances = np.clip(chances, 1e-3 / num_sites, 0.7)
        if num_sites * np.sum((chances - before) ** 2 / (chances + 1 / num_sites)) < 0.02:
            break
    jumps = -np.log1p(-chances) * (1 - 1 / size) * num_sites
    jumps[0] = 0.0
    sparse = np.where(jumps < _NO_JUMPS, 0.0, jumps)
    # A site that was not looked at may need a branch that seems idle.
    return (jumps if zero_length_clash(sites, sparse) else sparse) / leaving_rate(model, sites)


def _redrawn(
    parents: Int[np.ndarray, "node"],
    allowed: Bool[np.ndarray, "node pattern residue"],
    chances: Float[np.ndarray, "node"],
) -> Float[np.ndarray, "node pattern"]:
    """Each branch draws a site's residue anew with some chance. This is the posterior chance."""
    below = np.ascontiguousarray(allowed.swapaxes(1, 2), float)
    below /= below.sum(1, keepdims=True)
    messages, size = np.empty_like(below), below.shape[1]
    for node in range(len(parents) - 1, 0, -1):
        messages[node] = (1 - chances[node]) * below[node] + chances[node] / size
        below[parents[node]] *= messages[node]
        below[parents[node]] /= below[parents[node]].sum(0)
    redrawn = np.zeros((len(parents), below.shape[2]))
    for node in range(1, len(parents)):  # Going down, ``below`` becomes the posterior.
        rest = below[parents[node]] / messages[node]
        anew = chances[node] / size * rest.sum(0)
        below[node] *= (1 - chances[node]) * rest + anew
        redrawn[node] = anew
    return redrawn


def leaving_rate(model: Model, sites: TreeSites) -> float:
    """About how many substitutions the whole sequence has in unit time, from its consensus."""
    num_sites = len(sites.column)
    chosen = (np.arange(_SITES_FOR_RATE) * num_sites // _SITES_FOR_RATE).astype(np.int32)
    around = np.hstack([chosen[:, None], sites.contexts[chosen]])
    needed, places = np.unique(around, return_inverse=True)
    consensus = sites.allowed[:, needed].sum(0).argmax(1)[places]
    residues = np.where(around < 0, -1, consensus).astype(np.int32)
    rate = float(_mean_leaving(model, chosen, residues)) * num_sites
    if not np.isfinite(rate):
        raise InputError(NOT_FINITE)
    return rate or float(num_sites)  # A consensus that cannot change gives no scale.


@program
def _mean_leaving(model: Model, sites: Array, residues: Array) -> Array:
    return jax.vmap(model.rate_function())(sites, residues[:, 0], residues[:, 1:]).sum(1).mean()
