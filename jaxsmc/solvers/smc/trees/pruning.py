"""Felsenstein's pruning for each unit: its backward equation, solved from the tips to the root.

On a branch the equation is the pair's, with surroundings that pass from the parent's likeliest
sequence to the child's. On the root branch each site can leave x once, at rate 1 and at no cost, so
that every root is reached with the weight 1. The root's prior then weighs it.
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
    StateTable,
    boost_hidden_jumps,
    interpolate_context,
    interpolate_rates,
    limit_penalties,
    propagate,
)
from jaxsmc.solvers.smc.kernel.rates import UnitRates, unit_rates
from jaxsmc.solvers.smc.planning.units import States
from jaxsmc.solvers.smc.trees.branches import Branches, RootPrior, ends_of

_Record = TypeVar("_Record")
_LEAST_LOG = -69.0  # of a possible state's partial likelihood over its unit's best, for float32


class SegmentSolution(NamedTuple):
    """The equation on one segment. Rates and costs are for the whole of it."""

    transitions: tuple[Float[Array, "transition row column"], ...]  # at its end, middle and start
    cost: Float[Array, "row column"]
    partials: tuple[Float[Array, "row column"], ...]  # at its end and start
    # The log of the factor by which a state that does not jump carries the first into the second.
    log_kept: Float[Array, "row column"]


def prune(
    model: Model,
    sites: Sites,
    branches: Branches,
    *,
    states: States,
    state_table: StateTable,
    lengths: Float[Array, "node"],
    visit: Callable[[_Record, Array, SegmentSolution], _Record],
    record: _Record,
    boost: bool,
) -> _Record:
    """Call ``visit(record, segment, step)`` for every segment, the last first.

    With ``boost``, hidden jumps that speed a neighbour's mutation get higher rates.
    """
    segments = branches.segments
    members = jnp.maximum(states.sites, 0)
    root_rates = _root_branch_rates(sites, states, state_table)
    log_prior = _log_prior(sites, states, branches.root)

    def rates_on(node: Array) -> UnitRates:
        ends = ends_of(sites, branches, node)
        length = row(lengths, node)
        rates = limit_penalties(
            state_table, unit_rates(model, ends, states, with_context=True), length
        )
        if boost:
            rates = boost_hidden_jumps(ends, states, rates, state_table)
        return UnitRates(rates.transitions * length, rates.leave * length, rates.neighbour_log_rate)

    def prune_branch(step: Array, carry: tuple[Array, _Record]) -> tuple[Array, _Record]:
        log_below, record = carry
        node = branches.num_nodes - 1 - step
        rates = lax.cond(node > 0, rates_on, lambda _: root_rates, node)
        square_roots = [jnp.sqrt(transitions) for transitions in rates.transitions]
        allowed = lookup(row(branches.ancestry.allowed, node), members, states.residues)
        allowed = (allowed | (states.sites < 0)).all(0)
        logs = jnp.where(allowed, row(log_below, node) + (node == 0) * log_prior, -jnp.inf)
        relative = jnp.maximum(logs - state_table.unit_max(logs), _LEAST_LOG)
        at_node = jnp.where(logs > -jnp.inf, jnp.exp(relative), 0.0)
        first, stop = row(segments.first, node), row(segments.first, node + 1)

        def prune_segment(step: Array, carry: tuple[Array, _Record]) -> tuple[Array, _Record]:
            partials, record = carry
            segment = stop - 1 - step
            end, width = row(segments.end, segment), row(segments.width, segment)
            transitions = tuple(
                interpolate_rates(square_roots, end + width * share) * width
                for share in (0, 0.5, 1)
            )
            # The neighbour log rate counts in full: a state may hold from long before the branch.
            net_leave = rates.leave - rates.neighbour_log_rate
            cost = interpolate_context(net_leave, end + width / 2) * width
            earlier, log_kept = propagate(state_table, transitions[1], cost, partials)
            return earlier, visit(
                record, segment, SegmentSolution(transitions, cost, (partials, earlier), log_kept)
            )

        partials, record = lax.fori_loop(
            jnp.int32(0), stop - first, prune_segment, (at_node, record)
        )
        parent = row(branches.parents, node)
        return with_row(log_below, parent, row(log_below, parent) + jnp.log(partials)), record

    log_below = jnp.zeros((len(lengths), *states.final.shape), lengths.dtype)
    return lax.fori_loop(jnp.int32(0), branches.num_nodes, prune_branch, (log_below, record))[1]


def _root_branch_rates(sites: Sites, states: States, state_table: StateTable) -> UnitRates:
    unchanged = states.residues == residues_at(sites.start, states.sites)
    transitions = jnp.repeat(
        unchanged, len(state_table.destination) // len(unchanged), axis=0
    ).astype(float)
    nothing = jnp.zeros((2, *states.final.shape), float)
    return UnitRates(jnp.stack([transitions, transitions]), nothing, nothing)


def _log_prior(sites: Sites, states: States, root: RootPrior | None) -> Float[Array, "row column"]:
    """The terms of the root's prior that involve a unit, with x outside it."""
    if root is None:
        return jnp.zeros(states.final.shape, float)
    none = len(root.log_transitions) - 1
    own = jnp.asarray(states.residues)

    def flank(side: int) -> tuple[Array, Array]:
        site = residues_at(root.flanks[side], states.sites)
        found = residues_at(sites.start, site)
        inside = jnp.zeros(site.shape, bool)
        for member, residue in zip(states.sites, own, strict=True):
            here = (site == member[None]) & (site >= 0)
            found = jnp.where(here, residue[None], found)
            inside = inside | here
        return jnp.where(site < 0, none, found), inside

    (before, _), (after, counted) = flank(0), flank(1)
    terms = lookup(root.log_transitions, before, own)
    terms += jnp.where(counted, 0.0, lookup(root.log_transitions, own, after))
    return sum_rows(jnp.where(states.sites < 0, 0.0, terms))
