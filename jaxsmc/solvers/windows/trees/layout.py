"""A guess of every node's sequence, at which the sites outside a window are held."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsmc.data.tree_sites import TreeSites
from jaxsmc.solvers.kmer_table import BASES, LEAVE, UNKNOWN, RateTable
from jaxsmc.solvers.windows.pairs.layout import MASKED, Site, pack

_SOFTENING = 0.02  # of a mutation's typical rate, so that no guess rules a state out
_LEAST_BOND = 1e-4  # in place of a zero of the root's chain, likewise


class Layout(NamedTuple):
    """Every node has a row of places for the sites, where masked ones part the chains."""

    sites: TreeSites
    rates: RateTable
    places: Int[np.ndarray, "site"]
    room: Int[np.ndarray, "place"]  # the width of the widest window that starts here
    allowed: Int[np.ndarray, "node place"]  # a bit for each base
    favours: Float[np.ndarray, "site column kmer"]
    outer_bonds: Float[np.ndarray, "base+1 next+1"]
    tips: Bool[np.ndarray, "node"]
    next_sibling: Int[np.ndarray, "node"]  # 0 if there is none


class Surroundings(NamedTuple):
    """Row 0 is the root, as a branch of length zero."""

    guess: Int[np.ndarray, "node place"]
    symbols: Int[np.ndarray, "node place"]
    mutated: Bool[np.ndarray, "node place"]
    frozen: Float[np.ndarray, "node place"]  # leaving rates, the mean of the two ends'
    favour: Float[np.ndarray, "node place"]  # log, of a mutation at the guess
    gain: Float[np.ndarray, "node place"]  # a mutation's rate in a typical context, over its own
    bonds: Float[np.ndarray, "place"]  # log, of the root's chain from the place before
    kmers: Int[np.ndarray, "node place"]


def lay_out(sites: TreeSites, rates: RateTable) -> Layout:
    margin, starts = 2 * rates.radius, sites.root.starts
    chains = np.cumsum(starts)
    numbers = np.arange(len(starts))
    places = numbers + margin * chains
    room = np.zeros(places[-1] + 1 + margin, np.int32)
    room[places] = np.append(np.flatnonzero(starts), len(starts))[chains] - numbers
    allowed = np.zeros((len(sites.tree), len(room)), np.uint8)
    for base in range(BASES):
        allowed[:, places] |= sites.allowed[..., base].view(np.uint8) << base

    bonds = np.ones((BASES + 1, BASES + 1))
    bonds[:BASES, :BASES] = np.where(
        sites.root.transitions > 0, sites.root.transitions, _LEAST_BOND
    )
    bonds[UNKNOWN, :BASES] = sites.root.stationary
    next_sibling = np.zeros(len(sites.tree), np.int32)
    for children in sites.tree.children():
        if len(children) > 1:
            next_sibling[children[:-1]] = children[1:]
    tips = sites.tree.is_tip
    return Layout(sites, rates, places, room, allowed, _favours(rates), bonds, tips, next_sibling)


def parsimony(sites: TreeSites) -> Int[np.ndarray, "node site"]:
    """Ancestors with the fewest changes, which come as late as they can."""
    parents, bases = sites.parents.tolist(), np.arange(BASES, dtype=np.int8)[:, None]
    votes = np.where(sites.allowed.swapaxes(1, 2), np.int32(0), np.int32(-(2**30))).copy()
    for node in range(len(parents) - 1, 0, -1):
        votes[parents[node]] += votes[node] == votes[node].max(0)
    guess = votes.argmax(1).astype(np.int8)
    nearly_best = votes >= votes.max(1, keepdims=True) - 1
    for node in range(1, len(parents)):
        above = guess[parents[node]]
        np.copyto(guess[node], above, where=(nearly_best[node] & (bases == above)).any(0))
    return guess


def surround(layout: Layout, bases: Int[np.ndarray, "node site"]) -> Surroundings:
    rates, above = layout.rates, np.maximum(layout.sites.parents, 0)
    guess = np.full(layout.allowed.shape, UNKNOWN, np.int32)
    guess[:, layout.places] = bases
    numbers = np.zeros(len(layout.room), np.int32)
    if rates.by_site:
        numbers[layout.places] = np.arange(len(layout.places))
    symbols = pack(Site(guess[above], guess, layout.allowed.astype(np.int32), numbers))
    symbols[:, layout.room == 0] = MASKED
    kmers = np.correlate(guess.ravel(), rates.places.astype(np.int32), "same").reshape(guess.shape)
    leaving = (
        rates.entries[numbers, LEAVE, kmers] if rates.by_site else rates.entries[0, LEAVE][kmers]
    )

    mutated = guess != guess[above]
    favour, gain = (np.zeros(guess.shape, np.float32) for _ in range(2))
    nodes, at = np.nonzero(mutated)
    number, start, end = numbers[at], guess[above[nodes], at], guess[nodes, at]
    before = [
        kmers[above[nodes], at],
        kmers[nodes, at] + (start - end) * rates.places[rates.radius],
    ]
    favour[nodes, at] = np.log(layout.favours[number, end, before]).sum(0)
    typical, own = rates.typical[number, start, end], rates.entries[number, end, before].mean(0)
    gain[nodes, at] = typical / np.maximum(own, 1e-9 * typical + 1e-300)
    bonds = np.log(layout.outer_bonds[np.roll(guess[0], 1), guess[0]].clip(1e-300))
    frozen = (leaving + leaving[above]) / 2
    return Surroundings(guess, symbols, mutated, frozen, favour, gain, bonds, kmers)


def _favours(rates: RateTable) -> Float[np.ndarray, "site column kmer"]:
    middle = np.arange(rates.entries.shape[2]) // rates.places[rates.radius] % (BASES + 1)
    typical = rates.typical.swapaxes(1, 2)[:, :, middle]
    favours = np.sqrt(rates.entries / np.where(typical > 0, typical, 1) + _SOFTENING)
    return np.where(middle == np.arange(BASES + 1)[:, None], 1.0, favours)
