"""The engine for a tree, and the compiled program that runs its populations.

To the control, a tree is a pair at the time 1. Paths are drawn with the shortest branches
lengthened, and are reweighted at the end. That is exact, and gives a branch the slope that its rare
jumps have, even at length zero.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from jaxsmc.backend.keys import as_key
from jaxsmc.backend.programs import program
from jaxsmc.data.jumps import Paths
from jaxsmc.data.tree_sites import describe_saturated_lengths
from jaxsmc.errors import InputError
from jaxsmc.models.base import NOT_FINITE, Model
from jaxsmc.solvers.interface import TreeQuery, Unreachable
from jaxsmc.solvers.numerics import as_float, leave_in_x, row
from jaxsmc.solvers.reachability import is_blocked_by_context
from jaxsmc.solvers.smc.engine import Engine, EngineSetup, PopulationJob
from jaxsmc.solvers.smc.kernel.moves import Target
from jaxsmc.solvers.smc.kernel.particles import Particles
from jaxsmc.solvers.smc.kernel.population import PopulationRun, evolve
from jaxsmc.solvers.smc.kernel.tempering import GeometricBridge, Schedule
from jaxsmc.solvers.smc.moments import BranchSlopes, PopulationSummary, reduce_run
from jaxsmc.solvers.smc.planning.blocks import WORKING_ARRAYS, KernelSettings
from jaxsmc.solvers.smc.trees.branches import log_root_prior
from jaxsmc.solvers.smc.trees.density import branch_reader, length_factors, sum_above
from jaxsmc.solvers.smc.trees.plan import TreePlan, check_size, design_tree, plan_tree
from jaxsmc.solvers.smc.trees.proposal import tree_proposal
from jaxsmc.solvers.smc.trees.reconstruction import reconstruct
from jaxsmc.solvers.smc.trees.tables import TreeTables, plan_levels, tabulate_tree

MAX_JUMPS = 100_000  # expected in one history; more would leave room for too few particles
_TINY = 1e-30  # keeps a divisor positive when every particle has died
_HARD_PLACES = (
    "Rates swing by decades with the context where several sites may jump, so the estimate may be "
    "too low by more than its error; check a short region with method='exact'."
)


class TreeEngine(Engine):
    def __init__(
        self,
        query: TreeQuery,
        keep: Callable[[TreePlan, PopulationRun, PopulationJob], Any] | None = None,
    ) -> None:
        """``keep`` is given each run with its paths, and its result goes into the run's summary."""
        check_size(*query.sites.allowed.shape)
        self.query = query
        self._keep = keep
        self.reconstruction = reconstruction = reconstruct(query.model, query.sites, query.lengths)
        if not reconstruction.possible:
            raise Unreachable
        if reconstruction.jumps.sum() > MAX_JUMPS:
            raise InputError(
                f"A history on this tree has about {reconstruction.jumps.sum():,.0f} jumps, above "
                f"the sampler's limit of {MAX_JUMPS:,}; check the units of the lengths, or split "
                "the alignment into regions."
            )
        self.has_context = reconstruction.pair.contexts.size > 0
        saturation = describe_saturated_lengths(reconstruction.jumps.mean(1), query.sites)
        if saturation and self.has_context and query.options.method == "auto":
            raise InputError(saturation)
        self._design = design_tree(reconstruction, query.options.tolerance)
        self.columns = query.sites.column
        self.stiffness = float(query.lengths.max()) * reconstruction.fastest
        self.log_root_prior = log_root_prior(query.sites.root, reconstruction.pair.start)
        self.has_hard_places = self._design.has_hard_places
        self.hidden_variance = self._design.activity.hidden_variance
        self._tempered_tables: bool | None = None
        super().__init__(query.options)

    @property
    def drawn_lengths(self) -> Float[np.ndarray, "node"]:
        return np.maximum(self.reconstruction.lengths, self.reconstruction.least_lengths)

    @property
    def cautions(self) -> list[str]:
        # At hard places a tree gets larger units and more particles, but no defensive proposal.
        if self.has_hard_places:
            return [_HARD_PLACES]
        return []

    def population(self, job: PopulationJob) -> PopulationSummary:
        run, slopes = run_tree(
            job.seed,
            job.schedule,
            self.query.model,
            self.plan,
            self.tables,
            settings=self.settings,
            keep_paths=self._keep is not None,
        )
        home, slopes = jax.device_get((run._replace(particles=None), slopes))
        summary = reduce_run(home, 1.0, np.zeros(1), self.num_blocks)
        if not np.isfinite(summary.log_likelihood):
            return summary
        if self._keep is None:
            return summary._replace(slopes=slopes)
        kept = self._keep(self.plan, home._replace(particles=run.particles), job)
        return summary._replace(slopes=slopes, kept=kept)

    def is_impossible(self) -> bool:
        """Whether a known root cannot become some observed node, taken alone."""
        sites = self.query.sites
        if self.reconstruction.branches.root is not None:
            return False
        return any(
            is_blocked_by_context(
                self.query.model, self.reconstruction.pair._replace(allowed=allowed)
            )
            for allowed in sites.allowed[sites.observed][1:]
        )

    def _plan(self, setup: EngineSetup) -> None:
        plan, self.settings, self.block_of_site = plan_tree(
            self._design, setup.size, tempered=setup.tempered
        )
        self.plan = jax.device_put(plan)
        capacity = max(self.settings.capacity, setup.least_capacity)
        self.bytes_per_particle = _particle_bytes(self.query.model, plan, capacity)
        if self._tempered_tables != setup.tempered:  # They depend on the blocks.
            self.levels = plan_levels(self.query.model, plan)
            self.tables = tabulate_tree(self.query.model, self.plan, self.levels)
            self._tempered_tables = setup.tempered
            if np.isnan(np.asarray(self.tables.no_jump)).any():
                raise InputError(NOT_FINITE)


def _particle_bytes(model: Model, plan: TreePlan, capacity: int) -> int:
    """As for a pair, but a slot also holds its branch and a term, and each node has sums."""
    float_bytes = as_float(0).itemsize
    list_bytes = 2 * (2 * float_bytes + 8) * (capacity + 3)
    num_lists = len(plan.blocks.required) + plan.blocks.neighbours.shape[1] + 2  # with the stack
    entries = plan.sites.entries_per_jump(len(model.alphabet)) + len(plan.lengths)
    return list_bytes * num_lists + WORKING_ARRAYS * float_bytes * entries


@program
def run_tree(
    seed: UInt32[Array, "2"],
    schedule: Schedule,
    model: Model,
    plan: TreePlan,
    tables: TreeTables,
    *,
    settings: KernelSettings,
    keep_paths: bool = False,
) -> tuple[PopulationRun, BranchSlopes]:
    """Run a population, weighted for the true lengths, and find its slopes in them."""
    run = evolve_on_tree(
        model, plan, tables, key=as_key(seed), schedule=schedule, settings=settings
    )
    assert run.particles is not None
    drawn = plan.drawn_lengths
    jumps, leave = tally_branches(plan, run.particles)

    def weigh(lengths: Float[Array, "node particle"]) -> Array:
        saved = jnp.sum((drawn[:, None] - lengths) * leave, axis=0)
        return jnp.exp(run.weights.log_weights + saved) * length_factors(lengths, drawn, jumps)

    weights, slopes_of = jax.vjp(weigh, jnp.broadcast_to(plan.lengths[:, None], jumps.shape))
    root_leave = leave_in_x(model, plan.sites).sum()
    run = run._replace(
        leave_in_x=root_leave * plan.lengths.sum(),
        weights=run.weights._replace(log_weights=jnp.log(weights)),
        particles=run.particles if keep_paths else None,
    )
    scale = 1 / jnp.maximum(weights.sum(), _TINY)
    shares = weights * scale
    (slopes,) = slopes_of(jnp.full_like(weights, scale))
    mean = slopes.sum(1)
    families, deviations = (
        jax.ops.segment_sum(field, run.weights.eves, len(shares))
        for field in (shares[:, None], slopes.T - shares[:, None] * mean[None])
    )
    return run, BranchSlopes(
        score=mean - root_leave,
        score_squares=jnp.sum(deviations**2, axis=0),
        score_products=jnp.sum(deviations * families, axis=0),
        weight_squares=jnp.full_like(mean, jnp.sum(families**2)),
        leaving=jnp.sum(leave * shares[None], axis=1) + root_leave,
    )


def evolve_on_tree(
    model: Model,
    plan: TreePlan,
    tables: TreeTables,
    *,
    key: PRNGKeyArray,
    schedule: Schedule,
    settings: KernelSettings,
) -> PopulationRun:
    """A population at the drawn lengths, with its paths, less the term for x's leaving rate."""
    drawn = plan.drawn_lengths
    one = jnp.ones((), float)
    log_lengths = jnp.log(jnp.where(drawn > 0, drawn, 1.0))
    reader = branch_reader(model, plan, drawn, log_lengths)
    return evolve(
        key,
        proposal=tree_proposal(plan, tables),
        blocks=plan.blocks,
        targets=lambda temperature: Target(reader, one, temperature),
        leave_in_x=0 * one,
        schedule=schedule,
        settings=settings,
        bridge=GeometricBridge(),
        branched=True,
    )


def tally_branches(plan: TreePlan, particles: Particles) -> tuple[Array, Array]:
    """By node and particle: the branch's jumps, and its mean leaving rate less x's."""
    paths, shifts = particles.draw.paths, particles.terms.shifts
    assert shifts is not None
    particle = jnp.arange(paths.jumps.shape[2], dtype=jnp.int32)

    def terms_of(jump: Paths, shift: Array) -> list[Array]:
        terms = jnp.ones_like(shift), shift, shift * (jump.remaining - 1)
        return [jnp.where(jump.sites >= 0, term, 0.0) for term in terms]

    def add(block: Array, slot: Array, sums: Array) -> Array:
        jump, shift = jax.tree.map(lambda field: row(row(field, block), slot), (paths, shifts))
        return sums.at[jump.nodes, particle].add(
            jnp.stack(terms_of(jump, shift), axis=1),
            mode="promise_in_bounds",
            unique_indices=True,
            wrap_negative_indices=False,
        )

    def add_block(block: Array, sums: Array) -> Array:
        filled = row(particles.draw.counts, block).max()
        return lax.fori_loop(jnp.int32(0), filled, functools.partial(add, block), sums)

    fixed = plan.blocks.loops.fixed
    shape = (len(plan.lengths), len(particle))
    if fixed:
        size = math.prod(shape)
        places = jnp.where(paths.sites >= 0, paths.nodes * shape[1] + particle[None, None], size)
        jumps, shift, unspent = (
            jax.ops.segment_sum(term.ravel(), places.ravel(), size).reshape(shape)
            for term in terms_of(paths, shifts)
        )
    else:
        sums = jnp.zeros((*shape, 3), float)
        sums = lax.fori_loop(jnp.int32(0), plan.blocks.num_blocks, add_block, sums)
        jumps, shift, unspent = jnp.moveaxis(sums, 2, 0)
    return jumps, sum_above(plan.branches.parents, shift, fixed=fixed) + unspent
