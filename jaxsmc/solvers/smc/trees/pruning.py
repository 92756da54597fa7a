"""Each unit's backward equation, solved from the tips to the root.

On a branch it is the pair's, between the guesses at the two ends, and starts from the node's
partial likelihood. On the stem each site can leave the reference once, at rate 1 and at no cost, so
that every root is reached with the weight 1; the root's chain then weighs it.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxsmc.data.sites import Sites
from jaxsmc.models.base import Model
from jaxsmc.solvers.numerics import lookup, residues_at, row, sum_rows, with_row
from jaxsmc.solvers.smc.kernel.backward import (
    Sheet,
    embolden,
    glide,
    glide_rates,
    propagate,
    soften,
)
from jaxsmc.solvers.smc.kernel.rates import UnitRates, unit_rates
from jaxsmc.solvers.smc.planning.units import States
from jaxsmc.solvers.smc.trees.branches import Branches, Root, ends_of

_Record = TypeVar("_Record")
_LEAST_LOG = -69.0  # of a possible state's partial likelihood, against its kind's best


class Step(NamedTuple):
    """The equation on one segment. Rates and costs are for the whole of it."""

    moves: tuple[Float[Array, "move row column"], ...]  # at its end, middle and start
    cost: Float[Array, "row column"]
    reach: tuple[Float[Array, "row column"], ...]  # at its end and start
    # What a state that does not move carries of the first reach into the second, as a logarithm.
    log_kept: Float[Array, "row column"]


def prune(
    model: Model,
    sites: Sites,
    branches: Branches,
    states: States,
    sheet: Sheet,
    lengths: Float[Array, "node"],
    visit: Callable[[_Record, Array, Step], _Record],
    record: _Record,
    *,
    bold: bool,
) -> _Record:
    """Call ``visit(record, segment, step)`` for every segment, the last first."""
    segments, members = branches.segments, jnp.maximum(states.sites, 0)
    stem, log_prior = _stem_rates(sites, states, sheet), _log_prior(sites, states, branches.root)

    def rates_on(node: Array) -> UnitRates:
        ends, length = ends_of(sites, branches, node), row(lengths, node)
        rates = soften(sheet, unit_rates(model, ends, states, with_context=True), length)
        rates = embolden(ends, states, rates, sheet) if bold else rates
        return UnitRates(rates.moves * length, rates.leave * length, rates.favour)

    def prune_branch(step: Array, carry: tuple[Array, _Record]) -> tuple[Array, _Record]:
        log_below, record = carry
        node = branches.num_nodes - 1 - step
        rates = lax.cond(node > 0, rates_on, lambda _: stem, node)
        roots = [jnp.sqrt(moves) for moves in rates.moves]
        allowed = lookup(row(branches.guess.allowed, node), members, states.residues)
        allowed = (allowed | (states.sites < 0)).all(0)
        partial = jnp.where(allowed, row(log_below, node) + (node == 0) * log_prior, -jnp.inf)
        relative = jnp.maximum(partial - sheet.kind_max(partial), _LEAST_LOG)
        partial = jnp.where(partial > -jnp.inf, jnp.exp(relative), 0.0)
        first, stop = row(segments.first, node), row(segments.first, node + 1)

        def prune_segment(step: Array, carry: tuple[Array, _Record]) -> tuple[Array, _Record]:
            reach, record = carry
            segment = stop - 1 - step
            end, width = row(segments.end, segment), row(segments.width, segment)
            moves = tuple(glide_rates(roots, end + width * share) * width for share in (0, 0.5, 1))
            # Unlike a pair's, the favour is whole: a state may hold from long before the branch.
            cost = glide(rates.leave - rates.favour, end + width / 2) * width
            earlier, log_kept = propagate(sheet, moves[1], cost, reach)
            return earlier, visit(record, segment, Step(moves, cost, (reach, earlier), log_kept))

        reach, record = lax.fori_loop(jnp.int32(0), stop - first, prune_segment, (partial, record))
        parent = row(branches.parents, node)
        return with_row(log_below, parent, row(log_below, parent) + jnp.log(reach)), record

    log_below = jnp.zeros((len(lengths), *states.final.shape), lengths.dtype)
    return lax.fori_loop(jnp.int32(0), branches.num_nodes, prune_branch, (log_below, record))[1]


def _stem_rates(sites: Sites, states: States, sheet: Sheet) -> UnitRates:
    unchanged = states.residues == residues_at(sites.start, states.sites)
    moves = jnp.repeat(unchanged, len(sheet.destination) // len(unchanged), axis=0).astype(float)
    nothing = jnp.zeros((2, *states.final.shape), float)
    return UnitRates(jnp.stack([moves, moves]), nothing, nothing)


def _log_prior(sites: Sites, states: States, root: Root | None) -> Float[Array, "row column"]:
    """The chain's terms that involve a unit, with the reference outside it."""
    if root is None:
        return jnp.zeros(states.final.shape, float)
    none, own = len(root.log_transitions) - 1, jnp.asarray(states.residues)

    def flank(side: int) -> tuple[Array, Array]:
        site = residues_at(root.flanks[side], states.sites)
        found, inside = residues_at(sites.start, site), jnp.zeros(site.shape, bool)
        for member, residue in zip(states.sites, own, strict=True):
            here = (site == member[None]) & (site >= 0)
            found, inside = jnp.where(here, residue[None], found), inside | here
        return jnp.where(site < 0, none, found), inside

    (before, _), (after, counted) = flank(0), flank(1)
    terms = lookup(root.log_transitions, before, own)
    terms += jnp.where(counted, 0.0, lookup(root.log_transitions, own, after))
    return sum_rows(jnp.where(states.sites < 0, 0.0, terms))
