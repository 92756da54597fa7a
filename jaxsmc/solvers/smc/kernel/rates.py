"""The model's rates, tabulated for the kernel: by k-mer, and for each state of each unit.

A unit's rates are those that it would have if its surroundings, the sites outside it, stood still.
They do not depend on T. They are taken in x's surroundings and in y's, between which the proposal
interpolates, and in unknown surroundings. The defensive proposal adds their mean over random
surroundings.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxsmc.backend.loops import over_rows
from jaxsmc.backend.programs import program
from jaxsmc.data.sites import Sites, is_packed
from jaxsmc.data.words import (
    base_at,
    code_at,
    first_places,
    from_place,
    is_known_at,
    placed,
    unknown_word,
    with_base,
)
from jaxsmc.models.base import Model, RateFunction, all_kmers, kmer_rates
from jaxsmc.solvers.numerics import Data, batch_size, lookup, residues_at, safe_log, sum_rows
from jaxsmc.solvers.smc.planning.units import States

# Places on the axis of surroundings, after x's and y's.
UNKNOWN_SURROUNDINGS = 2
RANDOM_SURROUNDINGS = 3
_LEAST_ENTRIES = 2**14  # Small batches stay in the cache, and those of padding are skipped.
_EVALUATIONS = 6  # of the model for one state: two in each of three surroundings
# The proposal must cover every possible path. A change that is forbidden in both x's and y's
# surroundings therefore gets this share of its base rate.
_FORBIDDEN_SHARE = 0.05
_DEFENSIVE_FORBIDDEN_SHARE = 1e-15  # Random surroundings already cover those that may occur.


class PackedRates(NamedTuple):
    """A packed model's rates. Each method reads the k-mer in the lowest bits of a word.

    A k-mer with an unknown middle base has no rates.
    """

    width: int
    table: Float[Array, "kmer base"]
    log_table: Float[Array, "kmer base"]
    kmer_of: Int[np.ndarray, "code"]
    leaving: Float[Array, "code"]

    def rate(self, word: Array, new: Array) -> Array:
        return lookup(self.table, lookup(self.kmer_of, first_places(word, self.width)), new)

    def log_rate(self, word: Array, new: Array) -> Array:
        return self._replace(table=self.log_table).rate(word, new)

    def leave(self, word: Array) -> Array:
        return lookup(self.leaving, first_places(word, self.width))


def tabulate_kmers(rates: RateFunction, size: int, radius: int) -> PackedRates:
    """Evaluate the model once for every k-mer of its ``size`` bases and the unknown one."""
    width = 2 * radius + 1
    table = kmer_rates(rates, 0, all_kmers(size + 1, width) - 1)
    codes = code_at(np.arange(placed(1, width))[:, None], np.arange(width))
    kmer_of = np.ravel_multi_index(np.where(codes < size, codes + 1, 0).T, (size + 1,) * width)
    kmer_of = kmer_of.astype(np.int32)
    return PackedRates(
        width=width,
        table=table,
        log_table=safe_log(table),
        kmer_of=kmer_of,
        leaving=lookup(table.sum(1), kmer_of),
    )


class UnitRates(NamedTuple):
    """A transition is a member of the unit and a cyclic shift of its residue, by 1 or more."""

    transitions: Float[Array, "surroundings transition row column"]
    leave: Float[Array, "surroundings row column"]  # of all sites whose context touches the unit
    # The log rates that the state gives to the observed mutations outside the unit.
    neighbour_log_rate: Float[Array, "surroundings row column"]


@program
def unit_rates(
    model: Model, sites: Sites, states: States, *, with_context: bool, fixed: bool = False
) -> UnitRates:
    """Rates in context, or without it the base rates, from which the paper starts."""
    base_rates = model.base_rates()
    members = jnp.maximum(states.sites, 0) % len(base_rates)
    base = _by_transition(
        states, base_rates.shape[-1], lambda new: lookup(base_rates, members, states.residues, new)
    )
    if not with_context:
        leave = jnp.stack([base.sum(0)] * 3)
        return UnitRates(jnp.stack([base] * 3), leave, jnp.zeros_like(leave))
    in_surroundings = functools.partial(
        _from_words if is_packed(model) else _from_graph, model, sites, states, fixed=fixed
    )
    found = in_surroundings(_frozen(model, sites))
    share = _FORBIDDEN_SHARE
    if states.random_surroundings is not None:
        averaged = _mean_over(in_surroundings, states.random_surroundings)
        found = UnitRates(*map(jnp.concatenate, zip(found, averaged, strict=True)))
        share = _DEFENSIVE_FORBIDDEN_SHARE
    forbidden = (found.transitions[:1] == 0) & (found.transitions[1:2] == 0)
    covered = jnp.where(forbidden, share * base[None], found.transitions)
    averaged_only = slice(RANDOM_SURROUNDINGS, None)
    return found._replace(
        transitions=covered.at[averaged_only].max(found.transitions[averaged_only])
    )


def _frozen(model: Model, sites: Sites) -> Int[Array, "surroundings site"]:
    """The surroundings x, y and unknown: as words if the model is packed, else as residues."""
    if not is_packed(model):
        return jnp.stack([sites.start, sites.end, jnp.full_like(sites.start, -1)])
    unknown = unknown_word(2 * sites.contexts.shape[1] + 1)
    return jnp.stack([sites.start_word, sites.end_word, jnp.full_like(sites.start_word, unknown)])


def _mean_over(
    in_surroundings: Callable[[Array], UnitRates], random_surroundings: Data
) -> UnitRates:
    """Arithmetic means, which a rare context that is very fast dominates, as it does the paths."""

    def add(total: UnitRates, surroundings: Array) -> tuple[UnitRates, None]:
        transitions, _, neighbour_log_rate = jax.tree.map(
            jnp.nan_to_num, in_surroundings(surroundings[None])
        )
        return UnitRates(
            total.transitions + transitions,
            total.leave,
            jnp.logaddexp(total.neighbour_log_rate, neighbour_log_rate),
        ), None

    shapes = jax.eval_shape(in_surroundings, random_surroundings[:1])
    nothing = jax.tree.map(jnp.zeros_like, shapes)
    first = nothing._replace(neighbour_log_rate=nothing.neighbour_log_rate - jnp.inf)
    total, _ = lax.scan(add, first, jnp.asarray(random_surroundings))
    transitions = total.transitions / len(random_surroundings)
    # No site outside is held still, so none of their leaving rates is paid.
    return UnitRates(transitions, transitions.sum(1), total.neighbour_log_rate)


def _by_transition(
    states: States, size: int, rate_to: Callable[[Array], Array]
) -> Float[Array, "transition row column"]:
    """Collect the rates at which each member changes to each other residue."""
    residues = jnp.asarray(states.residues)
    shifts = jnp.arange(1, size, dtype=jnp.int32)
    transitions = jax.vmap(lambda shift: rate_to((residues + shift) % size), out_axes=1)(shifts)
    return jnp.where(states.sites[:, None] < 0, 0.0, transitions).reshape(-1, *states.final.shape)


def _mutation_log_rate(log_rate: Array, log_base: Array, outside: Array) -> Array:
    """The log rate of a site's change from x to y, if it lies outside and has such a change."""
    covered = jnp.where(log_rate > -jnp.inf, log_rate, log_base + math.log(_FORBIDDEN_SHARE))
    return jnp.where(outside & (log_base > -jnp.inf), covered, 0.0)


def _from_words(
    model: Model, sites: Sites, states: States, words: Array, *, fixed: bool
) -> UnitRates:
    """For a packed model. Each member's word holds the k-mers of all the sites that it affects."""
    size = len(model.alphabet)
    radius = sites.contexts.shape[1] // 2
    base_rates = model.base_rates()
    table = tabulate_kmers(model.rate_function(), size, radius)
    members = jnp.asarray(states.sites)
    log_base_rates = jnp.log(base_rates[0])
    in_x, in_y = (
        lookup(row, jnp.maximum(members, 0)) for row in (sites.start_word, sites.end_word)
    )
    # Members ascend, so the one before has counted every site up to here.
    counted_to = jnp.concatenate([jnp.full_like(members[:1], -1), members[:-1] + radius])

    def in_context(words: Array) -> UnitRates:
        word = lookup(words, jnp.maximum(members, 0))
        for other, residue in zip(members, states.residues, strict=True):
            distance = other[None] - members
            changed = with_base(word, 2 * radius + distance, residue[None])
            word = jnp.where((other[None] >= 0) & (abs(distance) <= 2 * radius), changed, word)

        def add_affected(step: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            site = members - radius + step
            kmer = from_place(word, step)
            start, end = (base_at(row, step + radius) for row in (in_x, in_y))
            counted = (members >= 0) & (site > counted_to) & is_known_at(kmer, radius)
            outside = functools.reduce(jnp.logical_and, (site != one[None] for one in members))
            log_rate = table.log_rate(with_base(kmer, radius, start), end)
            log_base = lookup(log_base_rates, start, end)
            return (
                sums[0] + jnp.where(counted, table.leave(kmer), 0.0),
                sums[1] + _mutation_log_rate(log_rate, log_base, counted & outside),
            )

        nothing = jnp.zeros(members.shape, base_rates.dtype)
        steps = np.int32(0), np.int32(2 * radius + 1)
        sums = lax.fori_loop(*steps, add_affected, (nothing,) * 2, unroll=fixed)
        transitions = _by_transition(
            states, size, lambda new: table.rate(from_place(word, radius), new)
        )
        return UnitRates(transitions, *map(sum_rows, sums))

    return over_rows(in_context, words, fixed=fixed)


def _from_graph(
    model: Model, sites: Sites, states: States, surroundings: Array, *, fixed: bool
) -> UnitRates:
    """Evaluate the model at every affected site, a batch of states at a time."""
    size = len(model.alphabet)
    rates = model.rate_function()
    base_rates = model.base_rates()

    def in_context(surroundings: Array, members: Array, residues: Array) -> UnitRates:
        def read(places: Array) -> Array:
            found = residues_at(surroundings, places)
            for member, residue in zip(members, residues, strict=True):
                found = jnp.where((places == member) & (member >= 0), residue, found)
            return found

        affected = jnp.where(members[:, None] < 0, -1, sites.affected[members]).T.ravel()
        repeated = jnp.tril(affected[:, None] == affected[None, :], -1).any(1)
        own = read(affected)
        site = jnp.maximum(affected, 0)
        counted = (own >= 0) & ~repeated
        contexts = read(sites.contexts[site])
        now = jax.vmap(rates)(site, jnp.maximum(own, 0), contexts)

        start, end = (jnp.maximum(lookup(row, site), 0) for row in (sites.start, sites.end))
        index = jnp.arange(len(site), dtype=jnp.int32)
        observed = lookup(jax.vmap(rates)(site, start, contexts), index, end)
        base = lookup(base_rates, site % len(base_rates), start, end)
        new = (residues[:, None] + jnp.arange(1, size, dtype=jnp.int32)[None]) % size
        transitions = lookup(now, index[: len(members), None], new)
        outside = counted & (index >= len(members))
        return UnitRates(
            jnp.where(members[:, None] < 0, 0.0, transitions).ravel(),
            jnp.sum(jnp.where(counted[:, None], now, 0.0)),
            jnp.sum(_mutation_log_rate(jnp.log(observed), jnp.log(base), outside)),
        )

    def of_state(state: tuple[Array, Array]) -> UnitRates:
        return jax.vmap(in_context, (0, None, None))(surroundings, *state)

    num_members = len(states.sites)
    count = len(surroundings)
    entries = _EVALUATIONS * num_members * sites.entries_per_jump(size)
    batch = batch_size(states.final.size, entries if fixed else max(entries, _LEAST_ENTRIES))
    batches = tuple(
        field.T.reshape(-1, batch, num_members) for field in (states.sites, states.residues)
    )

    def of_batch(states: tuple[Array, Array]) -> UnitRates:
        if fixed:
            return jax.vmap(of_state)(states)
        shapes = ((count, num_members * (size - 1)), (count,), (count,))
        padding = UnitRates(*(jnp.zeros((batch, *shape), float) for shape in shapes))
        return lax.cond(jnp.any(states[0] >= 0), jax.vmap(of_state), lambda _: padding, states)

    def as_state_table(field: Array) -> Array:
        columns = field.reshape(*states.final.shape[::-1], *field.shape[2:])
        return jnp.moveaxis(columns, (1, 0), (-2, -1))

    return UnitRates(*map(as_state_table, lax.map(of_batch, batches)))
