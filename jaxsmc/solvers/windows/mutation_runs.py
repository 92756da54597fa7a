"""Approximates the terms of runs of mutations that are wider than any window.

In a run, each mutation lies in the context of the next, so the orders of all of them are coupled.
Changes at every third base under 7-mers are an example. As T goes to zero no other site jumps, and
log p of a run is, up to terms that cancel, the log of the sum over its orders of the product of its
rates. That sum takes only 2 ** m states for m mutations, however wide the run. Its terms change
little with T, so they are added to log p at every time, and a part of each counts as error.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsmc.solvers.kmer_table import TINY, RateTable
from jaxsmc.solvers.windows.error_model import MOST_WIDTH, QUADRATURE_WEIGHT, UnsolvedTerms
from jaxsmc.solvers.windows.symbols import items_at, unpack

_LEAST_WIDTH = MOST_WIDTH + 2  # The error model forecasts the narrower terms.
_MOST_MUTATIONS = 10  # in one term, which then has 1,024 states; a longer run has many such terms
_ERROR_SHARE = 0.5  # Two errors then cover a true term between zero and twice this one.
_HOPELESS = 10.0  # nats in an item's terms, after which more of them cannot change its fate
_RATE_FLOOR = 1e-6  # of a mutation's typical rate, so that a barred order is merely very unlikely
_ENTRIES_AT_ONCE = 2**20  # bounds the memory


class RunTerms(NamedTuple):
    starts: Int[np.ndarray, "term"]  # the position of the first mutation
    ends: Int[np.ndarray, "term"]  # and of the last
    values: Float[np.ndarray, "term"]

    def as_unsolved(self, *, added: bool) -> UnsolvedTerms:
        """What they leave as error, with the width of a term that is never solved.

        A pure function does not have them ``added``, since they change with the model.
        """
        # The error model raises what it is given by a margin, which these need less than forecasts.
        share = (_ERROR_SHARE if added else 1.0) / QUADRATURE_WEIGHT
        sizes = np.float32(share) * np.abs(self.values, dtype=np.float32)
        return UnsolvedTerms(np.full(len(sizes), MOST_WIDTH + 1), self.starts, sizes)


def solve_runs(
    symbols: Int[np.ndarray, "position"],
    mutated: Bool[np.ndarray, "position"],
    firsts: Int[np.ndarray, "item"],
    rates: RateTable,
) -> RunTerms:
    """The terms that join two mutations of a run, and are too wide for the error model."""
    at = np.flatnonzero(mutated)
    found = [RunTerms(at[:0], at[:0], np.empty(0))]
    if not rates.radius:
        return found[0]
    runs = np.zeros(len(at), int)  # the number of each mutation's run
    runs[1:] = (at[1:] - at[:-1] > rates.radius).cumsum()
    totals = np.zeros(len(firsts))
    fewest = 1 + math.ceil((_LEAST_WIDTH - 1) / rates.radius)
    for count in range(fewest, min(_MOST_MUTATIONS, len(at)) + 1):
        (first,) = (runs[: 1 - count] == runs[count - 1 :]).nonzero()
        if not len(first):
            break
        items = items_at(firsts, at[first])
        wanted = at[first + count - 1] - at[first] + 1 >= _LEAST_WIDTH
        wanted &= totals[items] < _HOPELESS
        members = at[first[wanted, None] + np.arange(count)]
        found.append(RunTerms(members[:, 0], members[:, -1], _terms(symbols, members, rates)))
        totals += np.bincount(items[wanted], np.abs(found[-1].values), len(firsts))
    return RunTerms(*map(np.concatenate, zip(*found, strict=True))) if found[1:] else found[0]


def _terms(
    symbols: Int[np.ndarray, "position"], members: Int[np.ndarray, "run mutation"], rates: RateTable
) -> Float[np.ndarray, "run"]:
    """By inclusion and exclusion of the two end mutations."""
    step = max(1, _ENTRIES_AT_ONCE // (members.shape[1] << members.shape[1]))
    terms = np.empty(len(members))
    for first in range(0, len(members), step):
        own = members[first : first + step]
        whole, left, right, inner = (
            _log_mean_over_orders(symbols, part, rates)
            for part in (own, own[:, :-1], own[:, 1:], own[:, 1:-1])
        )
        terms[first : first + step] = whole - left - right + inner
    return terms


def _log_mean_over_orders(
    symbols: Int[np.ndarray, "position"], members: Int[np.ndarray, "run mutation"], rates: RateTable
) -> Float[np.ndarray, "run"]:
    """Of the product of the members' rates. Other sites are frozen, as they are for a window."""
    radius, count = rates.radius, members.shape[1]
    site = unpack(symbols[members])
    places = members[..., None] + np.arange(-radius, radius + 1)
    around = unpack(symbols[places])
    # By run, mutation and member: what that member's change adds to the mutation's k-mer.
    is_member = places[:, :, None, :] == members[:, None, :, None]
    steps = (is_member @ rates.strides) * (site.end - site.start)[:, None, :]
    in_x = around.start @ rates.strides
    in_y = around.end @ rates.strides - steps.sum(2)

    # A state has a bit for each member that has changed.
    typical = rates.typical[site.site, site.start, site.end] + TINY
    means = np.ones((len(members), 2**count))
    bits, layers = _states(count)
    all_shifts = (steps.astype(float) @ bits.T).astype(int)  # NumPy multiplies floats far faster.
    for states, last, before in layers:
        shifts = all_shifts[:, last, before]
        row = (site.site[:, last], site.end[:, last])
        found = sum(rates.entries[*row, kmers[:, last] + shifts] for kmers in (in_x, in_y)) / 2
        means[:, states] = np.mean(means[:, before] * (found / typical[:, last] + _RATE_FLOOR), 2)
    return np.log(means[:, -1])


@functools.cache
def _states(count: int) -> tuple[Int[np.ndarray, "state member"], list[tuple[np.ndarray, ...]]]:
    """Each state's bits, and the states in layers by their number of changes.

    A layer also has, for each state, the members that may have changed last and the states before.
    """
    bits = np.arange(2**count)[:, None] >> np.arange(count) & 1
    layers: list[tuple[np.ndarray, ...]] = []
    for num_changed in range(1, count + 1):
        states = np.flatnonzero(bits.sum(1) == num_changed)
        last = np.nonzero(bits[states])[1].reshape(len(states), num_changed)
        layers.append((states, last, states[:, None] ^ (1 << last)))
    return bits, layers
