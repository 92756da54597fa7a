"""The law of a tree's root: a Markov chain along the sequence, begun afresh after each break."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxsmc.backend.jax_internals import is_traced
from jaxsmc.errors import InputError
from jaxsmc.models.base import parameter

_ROUNDING = 0.01  # A row of rounded probabilities may miss 1 by this much; one of counts will not.
# Below these, a singular value (relative to the largest) or a probability is float64's rounding.
_SMALLEST_SINGULAR_VALUE = 1e-12
_SMALLEST_PROBABILITY = 1e-14


class RootChain(NamedTuple):
    """A solver sums the chain over what the root may hold, and subtracts ``log_known``."""

    transitions: Float[np.ndarray, "residue next"]
    stationary: Float[np.ndarray, "residue"]
    starts: Bool[np.ndarray, "site"]  # the first site, and the first after each break
    log_known: float  # the chain's log probability of what is known of the root


def root_chain(
    transitions: Any,
    allowed: Bool[np.ndarray, "node site residue"],
    starts: Bool[np.ndarray, "site"],
) -> RootChain:
    """Check the user's chain or, given None, count the neighbours in the sequences."""
    size = allowed.shape[2]
    if transitions is not None:
        transitions = check_transitions(transitions, size)
    if (allowed[0].sum(1) == 1).all():  # Any chain cancels, so take one that allows every root.
        transitions = np.full((size, size), 1 / size)
    elif transitions is None:
        transitions = _count_neighbours(allowed, starts)
    stationary = stationary_law(transitions)
    log_known = _log_probability(transitions, stationary, allowed[0], starts)
    if log_known == -math.inf:
        raise InputError(
            "root_transitions gives the root's sequence no probability; make its zeros positive."
        )
    return RootChain(transitions, stationary, starts, log_known)


def check_transitions(transitions: Any, size: int) -> Float[np.ndarray, "residue next"]:
    if is_traced(transitions):
        raise InputError("root_transitions is under jit, vmap or grad; give its values.")
    transitions = parameter("root_transitions", transitions, (size, size))
    totals = transitions.sum(1)
    worst = np.abs(totals - 1).argmax()
    if abs(totals[worst] - 1) > _ROUNDING:
        raise InputError(
            f"Row {worst} of root_transitions sums to {totals[worst]:g}; each row holds the "
            "probabilities of the next residue, so divide it by its sum."
        )
    return transitions / totals[:, None]


def stationary_law(transitions: Float[np.ndarray, "residue next"]) -> Float[np.ndarray, "residue"]:
    size = len(transitions)
    balance = np.vstack([transitions.T - np.eye(size), np.ones(size)])
    law, _, rank, _ = np.linalg.lstsq(balance, np.eye(size + 1)[-1], rcond=_SMALLEST_SINGULAR_VALUE)
    if rank < size:
        raise InputError(
            "root_transitions has more than one stationary law; let every residue lead to the rest."
        )
    law = np.where(law > _SMALLEST_PROBABILITY, law, 0.0)
    return law / law.sum()


def _count_neighbours(allowed: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Each pair is counted once more than it is seen, so that none is impossible."""
    size = allowed.shape[2]
    counts = np.ones(size * size)
    for row in allowed:
        if not row.all():
            known = row.sum(1) == 1
            residues = row.argmax(1)
            pairs = (residues[:-1] * size + residues[1:])[known[:-1] & known[1:] & ~starts[1:]]
            counts += np.bincount(pairs, minlength=size * size)
    table = counts.reshape(size, size)
    return table / table.sum(1, keepdims=True)


def _log_probability(
    transitions: np.ndarray, stationary: np.ndarray, allowed: np.ndarray, starts: np.ndarray
) -> float:
    """The forward algorithm. The chain forgets at a known site, so stretches advance together."""
    if allowed.all():
        return 0.0
    fresh = starts | np.roll(allowed.sum(1) == 1, 1)
    sites = np.flatnonzero(fresh)
    law = np.where(starts[sites, None], stationary, transitions[allowed[sites - 1].argmax(1)])
    goes_on = np.append(~fresh[1:], False)
    total = 0.0
    while len(sites):
        law = law * allowed[sites]
        mass = law.sum(1, keepdims=True)
        if not mass.all():
            return -math.inf
        total += np.log(mass).sum()
        continuing = goes_on[sites]
        law = (law / mass)[continuing] @ transitions
        sites = sites[continuing] + 1
    return float(total)
