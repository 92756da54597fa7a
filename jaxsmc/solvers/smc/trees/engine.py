"""The engine for a tree. To the control it is a pair at the time 1."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from jaxsmc.backend.keys import as_key
from jaxsmc.backend.loops import repeat
from jaxsmc.backend.programs import program
from jaxsmc.errors import InputError
from jaxsmc.models.base import NOT_FINITE, Model
from jaxsmc.solvers.interface import TreeQuery, Unreachable
from jaxsmc.solvers.numerics import as_float, leave_in_x, row
from jaxsmc.solvers.reachability import is_blocked_by_context
from jaxsmc.solvers.smc.engine import Engine, Job, Setup
from jaxsmc.solvers.smc.kernel.moves import Target
from jaxsmc.solvers.smc.kernel.particles import Particles
from jaxsmc.solvers.smc.kernel.population import Run, evolve
from jaxsmc.solvers.smc.kernel.tempering import GeometricBridge, Schedule
from jaxsmc.solvers.smc.moments import Sample, reduce_run
from jaxsmc.solvers.smc.planning.blocks import Settings
from jaxsmc.solvers.smc.trees.branches import log_reference
from jaxsmc.solvers.smc.trees.density import branch_reader, length_factors, sum_above
from jaxsmc.solvers.smc.trees.plan import TreePlan, check_size, design_tree, plan_tree
from jaxsmc.solvers.smc.trees.proposal import tree_proposal
from jaxsmc.solvers.smc.trees.reconstruction import preview_tree
from jaxsmc.solvers.smc.trees.tables import Tables, tabulate_tree

MAX_JUMPS = 100_000  # expected in one history; more would leave room for too few particles
_HARD_PLACES = (
    "Rates swing by decades with the context where several sites may jump, so the estimate may be "
    "too low by more than its error; check a short region with method='exact'."
)


class Slopes(NamedTuple):
    """A population's derivatives in the lengths, for weights that are scaled to a total of 1."""

    mean: Float[Array, "node"]
    # Of the families' weighted deviations from that: squares, and products with their weights.
    squares: Float[Array, "node"]
    products: Float[Array, "node"]
    weight_squares: Float[Array, "node"]  # of the families; the same for all nodes
    leaving: Float[Array, "node"]  # the sequence's mean leaving rate


class Kept(NamedTuple):
    """What a population brings home, beside its moments."""

    slopes: Slopes
    paths: Any  # from ``keep``


class TreeEngine(Engine):
    def __init__(
        self, query: TreeQuery, keep: Callable[[TreePlan, Run, Job], Any] | None = None
    ) -> None:
        """``keep`` sees each run's paths."""
        check_size(*query.sites.allowed.shape)
        self.query, self._keep = query, keep
        self.preview = preview = preview_tree(query.model, query.sites, query.lengths)
        if not preview.possible:
            raise Unreachable
        if preview.jumps.sum() > MAX_JUMPS:
            raise InputError(
                f"A history on this tree has about {preview.jumps.sum():,.0f} jumps, above the "
                f"sampler's limit of {MAX_JUMPS:,}; check the units of the lengths, or split the "
                "alignment into regions."
            )
        self._design = design_tree(preview, query.options.tolerance)
        self.columns, self.has_context = query.sites.column, preview.pair.contexts.size > 0
        self.stiffness = float(query.lengths.max()) * preview.fastest
        self.log_reference = log_reference(query.sites.root, preview.pair.start)
        self.is_wary = self._design.has_hard_places
        self._tempered_tables: bool | None = None
        super().__init__(query.options)

    @property
    def drawn_lengths(self) -> Float[np.ndarray, "node"]:
        return np.maximum(self.preview.lengths, self.preview.floors)

    @property
    def cautions(self) -> list[str]:
        """What the user must know, whatever the runs show."""
        return [_HARD_PLACES] * self.is_wary

    def population(self, job: Job) -> Sample:
        run, slopes = run_tree(
            job.seed, job.schedule, self.query.model, self.plan, self.tables,
            settings=self.settings, keep_paths=self._keep is not None,
        )  # fmt: skip
        home, slopes = jax.device_get((run._replace(particles=None), slopes))
        sample = reduce_run(home, 1.0, np.zeros(1), self.num_blocks)
        if not np.isfinite(sample.log_likelihood):
            return sample
        paths = self._keep and self._keep(self.plan, home._replace(particles=run.particles), job)
        return sample._replace(kept=Kept(slopes, paths))

    def is_impossible(self) -> bool:
        """If a known root cannot become some node, taken alone."""
        sites, reference = self.query.sites, self.preview.pair
        if self.preview.branches.root is not None:
            return False
        return any(
            is_blocked_by_context(self.query.model, reference._replace(allowed=allowed))
            for allowed in sites.allowed[sites.observed][1:]
        )

    def _plan(self, setup: Setup) -> None:
        plan, self.settings, self.blocks = plan_tree(
            self._design, setup.size, tempered=setup.tempered
        )
        self.plan = jax.device_put(plan)
        sites, blocks, word = plan.sites, plan.blocks, as_float(0).itemsize
        lists = 2 * (2 * word + 8) * (max(self.settings.capacity, setup.least_capacity) + 3)
        window = sites.affected.shape[1] * (
            sites.contexts.shape[1] + len(self.query.model.alphabet)
        )
        self.bytes_per_particle = lists * (
            len(blocks.required) + blocks.neighbours.shape[1] + 2
        ) + 16 * word * (window + len(plan.lengths))
        if self._tempered_tables != setup.tempered:  # They depend on the blocks.
            self.tables = tabulate_tree(self.query.model, self.plan)
            self._tempered_tables = setup.tempered
            if np.isnan(np.asarray(self.tables.still)).any():
                raise InputError(NOT_FINITE)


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
