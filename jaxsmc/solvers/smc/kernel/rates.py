"""The rates that each unit would have if the sites outside it stood still.

They are taken in x's surroundings and in y's, between which the proposal glides, and in unknown
surroundings, towards which it retreats where the others are too bold. They do not depend on T.
A wary plan has a fourth set, their mean over its probes.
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

_LEAST_ENTRIES = 2**14  # Small batches stay in the cache, and those of padding are skipped.
_REVIVED = 0.05  # of the base rate, for a change that is forbidden in both surroundings
_BARELY_REVIVED = 1e-15  # the same, where probes have looked for surroundings that allow it


class WindowRates(NamedTuple):
    """Each method reads the k-mer in the lowest bits. One with an unknown middle has no rates."""

    width: int
    table: Float[Array, "kmer base"]
    log_table: Float[Array, "kmer base"]
    kmer_of: Int[np.ndarray, "code"]
    leaving: Float[Array, "code"]

    def rate(self, window: Array, new: Array) -> Array:
        return lookup(self.table, lookup(self.kmer_of, first_places(window, self.width)), new)

    def log_rate(self, window: Array, new: Array) -> Array:
        return self._replace(table=self.log_table).rate(window, new)

    def leave(self, window: Array) -> Array:
        return lookup(self.leaving, first_places(window, self.width))


def tabulate_windows(rates: RateFunction, size: int, radius: int) -> WindowRates:
    """Evaluate the model once for every k-mer of its ``size`` bases and the unknown one."""
    width = 2 * radius + 1
    table = kmer_rates(rates, 0, all_kmers(size + 1, width) - 1)
    codes = code_at(np.arange(placed(1, width))[:, None], np.arange(width))
    kmer_of = np.ravel_multi_index(np.where(codes < size, codes + 1, 0).T, (size + 1,) * width)
    kmer_of = kmer_of.astype(np.int32)
    return WindowRates(width, table, safe_log(table), kmer_of, lookup(table.sum(1), kmer_of))


class UnitRates(NamedTuple):
    """A move is a member of the unit and a cyclic shift of its residue, by 1 or more."""

    moves: Float[Array, "surroundings move row column"]
    leave: Float[Array, "surroundings row column"]  # of all sites whose context touches the unit
    # The log rates that the state gives to the observed mutations outside the unit.
    favour: Float[Array, "surroundings row column"]


@program
def unit_rates(model: Model, sites: Sites, states: States, *, with_context: bool) -> UnitRates:
    """Rates in context, or without it the base rates, from which the paper starts."""
    base_rates = model.base_rates()
    members = jnp.maximum(states.sites, 0) % len(base_rates)
    base = _by_move(
        states, base_rates.shape[-1], lambda new: lookup(base_rates, members, states.residues, new)
    )
    if not with_context:
        leave = jnp.stack([base.sum(0)] * 3)
        return UnitRates(jnp.stack([base] * 3), leave, jnp.zeros_like(leave))
    in_surroundings = functools.partial(
        _from_windows if is_packed(model) else _from_graph, model, sites, states
    )
    found, revived = in_surroundings(_frozen(model, sites)), _REVIVED
    if states.probes is not None:
        averaged = _over_probes(in_surroundings, states.probes)
        found = UnitRates(*map(jnp.concatenate, zip(found, averaged, strict=True)))
        revived = _BARELY_REVIVED
    # Other surroundings may allow it, and the proposal must cover every possible path.
    forbidden = (found.moves[:1] == 0) & (found.moves[1:2] == 0)
    floored = jnp.where(forbidden, revived * base[None], found.moves)
    return found._replace(moves=floored.at[3:].max(found.moves[3:]))


def _frozen(model: Model, sites: Sites) -> Int[Array, "surroundings site"]:
    """x, y and the unknown: as windows if the model is packed, and else as residues."""
    if not is_packed(model):
        return jnp.stack([sites.start, sites.end, jnp.full_like(sites.start, -1)])
    unknown = unknown_word(2 * sites.contexts.shape[1] + 1)
    return jnp.stack([sites.window, sites.end_window, jnp.full_like(sites.window, unknown)])


def _over_probes(in_surroundings: Callable[[Array], UnitRates], probes: Data) -> UnitRates:
    """Arithmetic means, which a rare context that is very fast dominates, as it does the paths."""

    def add_probe(total: UnitRates, probe: Array) -> tuple[UnitRates, None]:
        moves, _, favour = jax.tree.map(jnp.nan_to_num, in_surroundings(probe[None]))
        return UnitRates(
            total.moves + moves, total.leave, jnp.logaddexp(total.favour, favour)
        ), None

    shapes = jax.eval_shape(in_surroundings, probes[:1])
    nothing = jax.tree.map(jnp.zeros_like, shapes)
    first = nothing._replace(favour=nothing.favour - jnp.inf)
    total, _ = lax.scan(add_probe, first, jnp.asarray(probes))
    moves = total.moves / len(probes)
    # No site outside is held still, so none of their leaving rates is paid.
    return UnitRates(moves, moves.sum(1), total.favour)


def _by_move(
    states: States, size: int, rate_to: Callable[[Array], Array]
) -> Float[Array, "move row column"]:
    """Collect the rates at which each member changes to each other residue."""
    residues, shifts = jnp.asarray(states.residues), jnp.arange(1, size, dtype=jnp.int32)
    moves = jax.vmap(lambda shift: rate_to((residues + shift) % size), out_axes=1)(shifts)
    return jnp.where(states.sites[:, None] < 0, 0.0, moves).reshape(-1, *states.final.shape)


def _favour(log_rate: Array, log_base: Array, outside: Array) -> Array:
    """The log rate of a site's change from x to y, if it lies outside and has such a change."""
    revived = jnp.where(log_rate > -jnp.inf, log_rate, log_base + math.log(_REVIVED))
    return jnp.where(outside & (log_base > -jnp.inf), revived, 0.0)


def _from_windows(model: Model, sites: Sites, states: States, windows: Array) -> UnitRates:
    """Each member's window holds the k-mers of all the sites that it affects."""
    size, radius, base_rates = len(model.alphabet), sites.contexts.shape[1] // 2, model.base_rates()
    table = tabulate_windows(model.rate_function(), size, radius)
    members, log_base_rates = jnp.asarray(states.sites), jnp.log(base_rates[0])
    in_x, in_y = (lookup(row, jnp.maximum(members, 0)) for row in (sites.window, sites.end_window))
    # Members ascend, so the one before has counted every site up to here.
    counted_to = jnp.concatenate([jnp.full_like(members[:1], -1), members[:-1] + radius])

    def in_context(windows: Array) -> UnitRates:
        window = lookup(windows, jnp.maximum(members, 0))
        for other, residue in zip(members, states.residues, strict=True):
            distance = other[None] - members
            placed = with_base(window, 2 * radius + distance, residue[None])
            window = jnp.where((other[None] >= 0) & (abs(distance) <= 2 * radius), placed, window)

        def add_affected(step: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            site, kmer = members - radius + step, from_place(window, step)
            start, end = (base_at(row, step + radius) for row in (in_x, in_y))
            counted = (members >= 0) & (site > counted_to) & is_known_at(kmer, radius)
            outside = functools.reduce(jnp.logical_and, (site != one[None] for one in members))
            log_rate = table.log_rate(with_base(kmer, radius, start), end)
            favour = _favour(log_rate, lookup(log_base_rates, start, end), counted & outside)
            return sums[0] + jnp.where(counted, table.leave(kmer), 0.0), sums[1] + favour

        nothing = jnp.zeros(members.shape, base_rates.dtype)
        sums = lax.fori_loop(jnp.int32(0), jnp.int32(2 * radius + 1), add_affected, (nothing,) * 2)
        moves = _by_move(states, size, lambda new: table.rate(from_place(window, radius), new))
        return UnitRates(moves, *map(sum_rows, sums))

    return lax.map(in_context, windows)


def _from_graph(model: Model, sites: Sites, states: States, surroundings: Array) -> UnitRates:
    """Evaluate the model at every affected site, a batch of states at a time."""
    size, rates, base_rates = len(model.alphabet), model.rate_function(), model.base_rates()

    def in_context(surroundings: Array, members: Array, residues: Array) -> UnitRates:
        def read(places: Array) -> Array:
            found = residues_at(surroundings, places)
            for member, residue in zip(members, residues, strict=True):
                found = jnp.where((places == member) & (member >= 0), residue, found)
            return found

        affected = jnp.where(members[:, None] < 0, -1, sites.affected[members]).T.ravel()
        repeated = jnp.tril(affected[:, None] == affected[None, :], -1).any(1)
        own, site = read(affected), jnp.maximum(affected, 0)
        counted = (own >= 0) & ~repeated
        contexts = read(sites.contexts[site])
        now = jax.vmap(rates)(site, jnp.maximum(own, 0), contexts)

        start, end = (jnp.maximum(lookup(row, site), 0) for row in (sites.start, sites.end))
        index = jnp.arange(len(site), dtype=jnp.int32)
        observed = lookup(jax.vmap(rates)(site, start, contexts), index, end)
        base = lookup(base_rates, site % len(base_rates), start, end)
        new = (residues[:, None] + jnp.arange(1, size, dtype=jnp.int32)[None]) % size
        moves = lookup(now, index[: len(members), None], new)
        return UnitRates(
            jnp.where(members[:, None] < 0, 0.0, moves).ravel(),
            jnp.sum(jnp.where(counted[:, None], now, 0.0)),
            jnp.sum(_favour(jnp.log(observed), jnp.log(base), counted & (index >= len(members)))),
        )

    def of_state(state: tuple[Array, Array]) -> UnitRates:
        return jax.vmap(in_context, (0, None, None))(surroundings, *state)

    num_members, count = len(states.sites), len(surroundings)
    entries = 6 * num_members * sites.affected.shape[1] * (sites.contexts.shape[1] + size)
    batch = batch_size(states.final.size, max(entries, _LEAST_ENTRIES))
    batches = tuple(field.T.reshape(-1, batch, num_members) for field in states[:2])

    def of_batch(states: tuple[Array, Array]) -> UnitRates:
        shapes = ((count, num_members * (size - 1)), (count,), (count,))
        padding = UnitRates(*(jnp.zeros((batch, *shape), float) for shape in shapes))
        return lax.cond(jnp.any(states[0] >= 0), jax.vmap(of_state), lambda _: padding, states)

    def as_sheet(field: Array) -> Array:
        columns = field.reshape(*states.final.shape[::-1], *field.shape[2:])
        return jnp.moveaxis(columns, (1, 0), (-2, -1))

    return UnitRates(*map(as_sheet, lax.map(of_batch, batches)))
