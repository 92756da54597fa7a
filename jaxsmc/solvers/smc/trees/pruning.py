"""Felsenstein's pruning for each unit: its backward equation, solved from the tips to the root.

On a branch the equation is the pair's, with surroundings that pass from the parent's likeliest
sequence to the child's. On the root branch each site can leave x once, at rate 1 and at no cost, so
that every root is reached with the weight 1. The root's prior then weighs it.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxsmc.data.jumps import NODE_BITS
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
    series_length,
)
from jaxsmc.solvers.smc.kernel.rates import unit_rates
from jaxsmc.solvers.smc.planning.units import States
from jaxsmc.solvers.smc.trees.branches import Branches, Levels, RootPrior, ends_of

_Record = TypeVar("_Record")
_LEAST_LOG = -69.0  # of a possible state's partial likelihood over its unit's best, for float32
_BRANCHES_AT_ONCE = 16  # whose rates fixed loops find side by side


class SegmentSolution(NamedTuple):
    """The equation on one segment. Rates and costs are for the whole of it."""

    transitions: tuple[Float[Array, "transition row column"], ...]  # at its end, middle and start
    cost: Float[Array, "row column"]
    partials: tuple[Float[Array, "row column"], ...]  # at its end and start
    # The log of the factor by which a state that does not jump carries the first into the second.
    log_kept: Float[Array, "row column"]


class _BranchRates(NamedTuple):
    """For the whole of a branch, in its parent's surroundings and in its own."""

    square_roots: Float[Array, "surroundings transition row column"]  # of the transitions' rates
    net_leave: Float[Array, "surroundings row column"]


# From a record whose arrays go by segment on their first axis, a segment, and its solution.
_Visit = Callable[[_Record, Array, SegmentSolution], _Record]


class Pruning(NamedTuple):
    """The units' equations on a tree."""

    model: Model
    sites: Sites
    branches: Branches
    states: States
    state_table: StateTable
    lengths: Float[Array, "node"]
    boost: bool  # whether hidden jumps that speed a neighbour's mutation get higher rates


def prune(
    pruning: Pruning, levels: Levels | None, visit: _Visit[_Record], record: _Record
) -> _Record:
    """Call ``visit(record, segment, step)`` for every segment, after those below it."""
    if levels is None:
        return _prune_by_branch(pruning, visit, record)
    return _prune_by_level(pruning, levels, visit, record)


def longest_series(pruning: Pruning) -> Float[Array, ""]:
    """The most that ``propagate`` has to cover on one segment."""
    segments = pruning.branches.segments
    rates = _rates_of_all(pruning)
    lengths = jax.vmap(functools.partial(series_length, pruning.state_table))(
        rates.square_roots**2, rates.net_leave
    )
    return jnp.max(lengths[segments.branches >> NODE_BITS] * segments.width)


def _prune_by_branch(pruning: Pruning, visit: _Visit[_Record], record: _Record) -> _Record:
    branches = pruning.branches
    root_rates = _root_branch_rates(pruning.sites, pruning.states, pruning.state_table)
    log_prior = _log_prior(pruning.sites, pruning.states, branches.root)

    def prune_branch(step: Array, carry: tuple[Array, _Record]) -> tuple[Array, _Record]:
        log_below, record = carry
        node = branches.num_nodes - 1 - step
        rates = lax.cond(node > 0, lambda: _rates_on(pruning, node), lambda: root_rates)
        at_node = _partials_at(pruning, node, log_below, log_prior)
        first, stop = row(branches.segments.first, node), row(branches.segments.first, node + 1)

        def prune_segment(step: Array, carry: tuple[Array, _Record]) -> tuple[Array, _Record]:
            segment = stop - 1 - step
            solution = _solve_segment(pruning, rates, segment, carry[0])
            return solution.partials[1], visit(carry[1], segment, solution)

        partials, record = lax.fori_loop(
            jnp.int32(0), stop - first, prune_segment, (at_node, record)
        )
        parent = row(branches.parents, node)
        return with_row(log_below, parent, row(log_below, parent) + jnp.log(partials)), record

    start = (_zeros_by_node(pruning), record)
    return lax.fori_loop(jnp.int32(0), branches.num_nodes, prune_branch, start)[1]


def _prune_by_level(
    pruning: Pruning, levels: Levels, visit: _Visit[_Record], record: _Record
) -> _Record:
    """Each lane visits a record with room for one segment, which is then copied to its place."""
    branches, segments = pruning.branches, pruning.branches.segments
    room, nowhere = len(segments.end), len(pruning.lengths)
    rates = _rates_of_all(pruning)
    log_prior = _log_prior(pruning.sites, pruning.states, branches.root)
    by_segment = jax.tree.map(lambda field: field.reshape(room, -1, *field.shape[1:]), record)
    blank = jax.tree.map(lambda field: field[0], by_segment)

    def prune_level(
        carry: tuple[Array, Array, _Record], chosen: Int[Array, "lane"]
    ) -> tuple[tuple[Array, Array, _Record], None]:
        log_below, reached, records = carry  # ``reached`` holds each branch's partials so far.

        def prune_segment(segment: Array, node: Array) -> tuple[Array, _Record]:
            is_lowest = segment + 1 == row(segments.first, node + 1)
            at_node = _partials_at(pruning, node, log_below, log_prior)
            later = jnp.where(is_lowest, at_node, row(reached, node))
            own = jax.tree.map(lambda field: row(field, node), rates)
            solution = _solve_segment(pruning, own, segment, later)
            return solution.partials[1], visit(blank, jnp.int32(0), solution)

        real, listed = chosen < room, jnp.minimum(chosen, room - 1)
        nodes = segments.branches[listed] >> NODE_BITS
        earlier, found = jax.vmap(prune_segment)(listed, nodes)
        parents = jnp.where(chosen == segments.first[nodes], branches.parents[nodes], nowhere)
        return (
            log_below.at[parents].add(jnp.log(earlier), mode="drop"),
            reached.at[jnp.where(real, nodes, nowhere)].set(earlier, mode="drop"),
            jax.tree.map(lambda old, new: old.at[chosen].set(new, mode="drop"), records, found),
        ), None

    start = (_zeros_by_node(pruning), _zeros_by_node(pruning), by_segment)
    (_, _, by_segment), _ = lax.scan(prune_level, start, jnp.asarray(levels.segments), reverse=True)
    return jax.tree.map(lambda new, old: new.reshape(old.shape), by_segment, record)


def _zeros_by_node(pruning: Pruning) -> Float[Array, "node row column"]:
    return jnp.zeros((len(pruning.lengths), *pruning.states.final.shape), pruning.lengths.dtype)


def _rates_on(pruning: Pruning, node: Array) -> _BranchRates:
    """For any branch but the root's."""
    model, sites, branches, states, state_table, lengths, boost = pruning
    ends, length = ends_of(sites, branches, node), row(lengths, node)
    rates = unit_rates(model, ends, states, with_context=True, fixed=state_table.loops.fixed)
    rates = limit_penalties(state_table, rates, length)
    if boost:
        rates = boost_hidden_jumps(ends, states, rates, state_table)
    # The neighbour log rate counts in full: a state may hold from long before the branch.
    return _BranchRates(
        jnp.sqrt(rates.transitions * length), rates.leave * length - rates.neighbour_log_rate
    )


def _rates_of_all(pruning: Pruning) -> _BranchRates:
    """With the nodes on a first axis."""
    nodes = jnp.arange(len(pruning.lengths), dtype=jnp.int32)
    rates = lax.map(functools.partial(_rates_on, pruning), nodes, batch_size=_BRANCHES_AT_ONCE)
    root_rates = _root_branch_rates(pruning.sites, pruning.states, pruning.state_table)
    return jax.tree.map(lambda field, root: field.at[0].set(root), rates, root_rates)


def _partials_at(
    pruning: Pruning, node: Array, log_below: Float[Array, "node row column"], log_prior: Array
) -> Float[Array, "row column"]:
    """A node's partial likelihoods, from the sum of its children's logs."""
    states = pruning.states
    members = jnp.maximum(states.sites, 0)
    allowed = lookup(row(pruning.branches.ancestry.allowed, node), members, states.residues)
    allowed = (allowed | (states.sites < 0)).all(0)
    logs = jnp.where(allowed, row(log_below, node) + (node == 0) * log_prior, -jnp.inf)
    relative = jnp.maximum(logs - pruning.state_table.unit_max(logs), _LEAST_LOG)
    return jnp.where(logs > -jnp.inf, jnp.exp(relative), 0.0)


def _solve_segment(
    pruning: Pruning, rates: _BranchRates, segment: Array, later: Float[Array, "row column"]
) -> SegmentSolution:
    segments = pruning.branches.segments
    end, width = row(segments.end, segment), row(segments.width, segment)
    transitions = tuple(
        interpolate_rates(list(rates.square_roots), end + width * share) * width
        for share in (0, 0.5, 1)
    )
    cost = interpolate_context(rates.net_leave, end + width / 2) * width
    earlier, log_kept = propagate(pruning.state_table, transitions[1], cost, later)
    return SegmentSolution(transitions, cost, (later, earlier), log_kept)


def _root_branch_rates(sites: Sites, states: States, state_table: StateTable) -> _BranchRates:
    unchanged = states.residues == residues_at(sites.start, states.sites)
    transitions = jnp.repeat(
        unchanged, len(state_table.destination) // len(unchanged), axis=0
    ).astype(float)
    nothing = jnp.zeros((2, *states.final.shape), float)
    return _BranchRates(jnp.stack([transitions, transitions]), nothing)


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
