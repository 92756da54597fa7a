"""The log density of paths on a tree, and what its derivatives in the lengths need.

It is the pair's (``kernel.density``), with the likeliest root as x. A jump's change in the leaving
rate lasts for all the length below it. A jump on the root branch has no rate, and is scored by the
root's prior.

Where two jumps on a branch alter the same leaving rate, their joint effect on the subtree goes to
the later one. Across a border between blocks, both weights would swing with the order of the two,
so the sweep keeps that part pending until it has weighed the next block.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxsmc.data.jumps import Paths
from jaxsmc.data.sites import Sites
from jaxsmc.models.base import Model
from jaxsmc.solvers.numerics import lookup, residues_at, row, with_row
from jaxsmc.solvers.smc.kernel.density import DensityTerms, JumpReader, jump_reader, masked
from jaxsmc.solvers.smc.trees.branches import RootPrior
from jaxsmc.solvers.smc.trees.plan import TreePlan

_FLANK_BITS = 8  # for each of three residues in a word
_NO_FLANK = 1 << _FLANK_BITS - 1  # a bit that no change touches


def branch_reader(
    model: Model,
    plan: TreePlan,
    lengths: Float[Array, "node"],
    log_lengths: Float[Array, "node"],
) -> JumpReader:
    """The pair's reader, with the lengths. ``log_lengths`` is what each jump adds for them."""
    sites, branches, borders = plan.sites, plan.branches, plan.borders
    pair = jump_reader(model, sites)
    below = _length_below(branches.parents, lengths, fixed=plan.blocks.loops.fixed)

    def terms(site: Array, residues: Any, jump: Paths) -> DensityTerms:
        def reads_ahead(affected: Array) -> Array:
            last_read = lookup(borders.last_read, jnp.clip(affected, 0, len(sites.start) - 1))
            block = lookup(borders.block, site)
            return last_read > (block if affected.ndim == site.ndim else block[None, ..., None])

        whole = jump._replace(remaining=jnp.ones_like(jump.remaining))
        found = pair.terms(site, residues, whole)
        ahead = pair.terms(site, residues, whole, only=reads_ahead)
        subtree = lookup(below, jump.nodes)
        return DensityTerms(
            log_rates=found.log_rates + lookup(log_lengths, jump.nodes),
            leave=(jump.remaining * lookup(lengths, jump.nodes) + subtree) * found.leave,
            shifts=found.leave,
            pending=subtree * ahead.leave,
        )

    reader = pair._replace(terms=terms)
    return reader if branches.root is None else _with_root_branch(reader, sites, branches.root)


def _with_root_branch(reader: JumpReader, sites: Sites, root: RootPrior) -> JumpReader:
    """Score the root branch too, by following the residues before, at and after each site."""
    own = jnp.arange(len(sites.start), dtype=jnp.int32)
    around = [residues_at(sites.start, site) for site in (root.flanks[0], own, root.flanks[1])]
    words = sum(
        jnp.where(code < 0, _NO_FLANK, code) << _FLANK_BITS * place
        for place, code in enumerate(around)
    )
    table = root.log_transitions
    none = len(root.log_transitions) - 1

    def altered(site: Array, other: Paths) -> tuple[Any, Array]:
        distance = other.sites - site
        word = masked(other.changes << _FLANK_BITS * (distance + 1), abs(distance) <= 1)
        return reader.altered(site, other), word

    def terms(site: Array, residues: tuple[Any, Array], jump: Paths) -> DensityTerms:
        codes = (residues[1] >> _FLANK_BITS * place & 2 * _NO_FLANK - 1 for place in range(3))
        before, old, after = (jnp.minimum(code, none) for code in codes)
        logs = [
            lookup(table, before, one) + lookup(table, one, after)
            for one in (old, jnp.minimum(old ^ jump.changes, none))
        ]
        found = reader.terms(site, residues[0], jump)
        return found._replace(
            log_rates=jnp.where(jump.nodes == 0, logs[1] - logs[0], found.log_rates)
        )

    return reader._replace(
        in_x=lambda site: (reader.in_x(site), lookup(words, site)), altered=altered, terms=terms
    )


def length_factors(
    lengths: Float[Array, "node #particle"],
    drawn: Float[Array, "node"],
    jumps: Float[Array, "node particle"],
) -> Float[Array, "particle"]:
    """The product of (length / drawn) ** jumps. Unlike its logarithm, it has a slope at zero."""
    ratios = jnp.where(drawn[:, None] > 0, lengths / jnp.where(drawn > 0, drawn, 1.0)[:, None], 1.0)
    return jnp.prod(
        jnp.where(jumps > 1, ratios ** jnp.maximum(jumps, 2), jnp.where(jumps > 0, ratios, 1.0)),
        axis=0,
    )


def sum_above(parents: Int[Any, "node"], values: Array, *, fixed: bool) -> Array:
    """For each node, the sum of the values on the way from the root, its own included."""
    if fixed:
        return _by_doubling(
            parents, values, lambda sums, up: sums + sums.at[up].get(mode="fill", fill_value=0)
        )

    def add(node: Array, sums: Array) -> Array:
        return with_row(sums, node, row(sums, node) + row(sums, row(parents, node)))

    return lax.fori_loop(1, len(values), add, values)


def _length_below(
    parents: Int[Any, "node"], lengths: Float[Array, "node"], *, fixed: bool
) -> Array:
    if fixed:
        of_children = jnp.zeros_like(lengths).at[parents[1:]].add(lengths[1:])
        return _by_doubling(
            parents, of_children, lambda sums, up: sums.at[up].add(sums, mode="drop")
        )

    def add(step: Array, sums: Array) -> Array:
        node = len(lengths) - step
        return sums.at[row(parents, node)].add(row(sums, node) + row(lengths, node))

    return lax.fori_loop(1, len(lengths), add, jnp.zeros_like(lengths))


def _by_doubling(
    parents: Int[Any, "node"], sums: Array, join: Callable[[Array, Array], Array]
) -> Array:
    """Call ``join(sums, ancestors)`` for the ancestors 1, 2, 4 and so on generations up.

    An ancestor beyond the root is out of range.
    """
    count = len(parents)

    def double(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        sums, up = carry
        return join(sums, up), up.at[up].get(mode="fill", fill_value=count)

    start = (sums, jnp.asarray(parents).at[0].set(count))
    return lax.fori_loop(0, (count - 1).bit_length(), double, start)[0]
