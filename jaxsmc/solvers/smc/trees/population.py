"""One population of histories on a whole tree, as one compiled program.

Paths are drawn with the short branches lengthened to their floors, and reweighted at the end. That
is exact, and gives a branch the slope that its rare jumps have, even at length zero.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from jaxsmc.backend.keys import as_key
from jaxsmc.backend.loops import repeat
from jaxsmc.backend.programs import program
from jaxsmc.data.jumps import Paths
from jaxsmc.data.sites import Sites
from jaxsmc.models.base import Model
from jaxsmc.solvers.numerics import leave_in_x, lookup, row
from jaxsmc.solvers.smc.kernel.bridges import GeometricBridge
from jaxsmc.solvers.smc.kernel.moves import Target
from jaxsmc.solvers.smc.kernel.particles import Particles
from jaxsmc.solvers.smc.kernel.population import Run, evolve
from jaxsmc.solvers.smc.kernel.proposal import Draw
from jaxsmc.solvers.smc.kernel.tempering import Schedule
from jaxsmc.solvers.smc.planning.arrangement import Settings
from jaxsmc.solvers.smc.trees.density import branch_reader, length_factors, sum_above
from jaxsmc.solvers.smc.trees.plan import TreePlan
from jaxsmc.solvers.smc.trees.tables import Tables
from jaxsmc.solvers.smc.trees.walk import tree_proposal


class Slopes(NamedTuple):
    """A population's derivatives in the lengths, for weights that are scaled to a total of 1."""

    mean: Float[Array, "node"]
    # Of the families' weighted deviations from that: squares, and products with their weights.
    squares: Float[Array, "node"]
    products: Float[Array, "node"]
    weight_squares: Float[Array, "node"]  # of the families; the same for all nodes
    leaving: Float[Array, "node"]  # the sequence's mean leaving rate


@program
def run_tree(
    seed: UInt32[Array, "2"],
    schedule: Schedule,
    model: Model,
    plan: TreePlan,
    tables: Tables,
    *,
    settings: Settings,
    keep_paths: bool = False,
) -> tuple[Run, Slopes]:
    """A population, weighted for the true lengths. Its ``Run`` is as of a pair at the time 1."""
    run = evolve_on_tree(as_key(seed), schedule, model, plan, tables, settings)
    assert run.particles is not None
    drawn, (jumps, leave) = plan.drawn_lengths, tally_branches(plan, run.particles)

    def weigh(lengths: Float[Array, "node particle"]) -> Array:
        saved = jnp.sum((drawn[:, None] - lengths) * leave, axis=0)
        return jnp.exp(run.weights.log_weights + saved) * length_factors(lengths, drawn, jumps)

    weights, slopes_of = jax.vjp(weigh, jnp.broadcast_to(plan.lengths[:, None], jumps.shape))
    reference = leave_in_x(model, plan.sites).sum()
    run = run._replace(
        leave_in_x=reference * plan.lengths.sum(),
        weights=run.weights._replace(log_weights=jnp.log(weights)),
        particles=run.particles if keep_paths else None,
    )
    scale = 1 / jnp.maximum(weights.sum(), 1e-30)
    shares, (slopes,) = weights * scale, slopes_of(jnp.full_like(weights, scale))
    mean = slopes.sum(1)
    families, deviations = (
        jax.ops.segment_sum(field, run.weights.founders, len(shares))
        for field in (shares[:, None], slopes.T - shares[:, None] * mean[None])
    )
    return run, Slopes(
        mean=mean - reference,
        squares=jnp.sum(deviations**2, axis=0),
        products=jnp.sum(deviations * families, axis=0),
        weight_squares=jnp.full_like(mean, jnp.sum(families**2)),
        leaving=jnp.sum(leave * shares[None], axis=1) + reference,
    )


def evolve_on_tree(
    key: PRNGKeyArray,
    schedule: Schedule,
    model: Model,
    plan: TreePlan,
    tables: Tables,
    settings: Settings,
) -> Run:
    """A population at the drawn lengths, with its paths and without the reference's constant."""
    drawn, one = plan.drawn_lengths, jnp.ones((), float)
    log_lengths = jnp.log(jnp.where(drawn > 0, drawn, 1.0))
    reader = branch_reader(model, plan, drawn, log_lengths)
    return evolve(
        key,
        tree_proposal(plan, tables),
        plan.blocks,
        lambda temperature: Target(reader, one, temperature),
        0 * one,
        schedule=schedule,
        settings=settings,
        bridge=GeometricBridge(),
        branched=True,
    )


def tally_branches(plan: TreePlan, particles: Particles) -> tuple[Array, Array]:
    """By node and particle: the branch's jumps, and its mean leaving rate less the reference's."""
    paths, shifts = particles.draw.paths, particles.terms.shifts
    assert shifts is not None
    particle = jnp.arange(paths.jumps.shape[2], dtype=jnp.int32)

    def add(block: Array, slot: Array, sums: Array) -> Array:
        jump, shift = jax.tree.map(lambda field: row(row(field, block), slot), (paths, shifts))
        real = jump.sites >= 0
        terms = jnp.stack([jnp.ones_like(shift), shift, shift * (jump.remaining - 1)], axis=1)
        return sums.at[jump.nodes, particle].add(
            jnp.where(real[:, None], terms, 0.0),
            mode="promise_in_bounds",
            unique_indices=True,
            wrap_negative_indices=False,
        )

    fixed, (room, slots, _) = plan.blocks.loops.fixed, paths.jumps.shape

    def add_block(block: Array, sums: Array) -> Array:
        filled = row(particles.draw.counts, block).max()
        return repeat(filled, slots, functools.partial(add, block), sums, fixed=fixed)

    sums = jnp.zeros((len(plan.lengths), len(particle), 3), float)
    sums = repeat(plan.blocks.num_blocks, room, add_block, sums, fixed=fixed)
    jumps, shift, unspent = jnp.moveaxis(sums, 2, 0)
    return jumps, sum_above(plan.branches.parents, shift) + unspent


@program
def residues_before(sites: Sites, draw: Draw) -> Int[Array, "block slot particle"]:
    """The residue that each jump leaves."""

    def of_block(block: tuple[Paths, Array]) -> Array:
        paths, counts = block

        def apply(slot: Array, residues: Array) -> Array:
            jump = jax.tree.map(lambda field: row(field, slot)[None], paths)
            return residues ^ jnp.where(
                (jump.sites == paths.sites) & jump.precede(paths), jump.changes, 0
            )

        start = lookup(sites.start, jnp.maximum(paths.sites, 0))
        return lax.fori_loop(jnp.int32(0), counts.max(), apply, start).astype(jnp.int8)

    return lax.map(of_block, (draw.paths, draw.counts))
