"""The sampler's answers on a tree: values with slopes, ancestors, and histories."""

import math
from typing import cast

import numpy as np
from jaxtyping import Float

from jaxsmc.solvers.interface import TreeAnswer, TreeQuery, Unreachable
from jaxsmc.solvers.smc import health
from jaxsmc.solvers.smc.control import Control
from jaxsmc.solvers.smc.engine import Anchor, Job
from jaxsmc.solvers.smc.kernel.population import Run
from jaxsmc.solvers.smc.moments import normalised
from jaxsmc.solvers.smc.trees.engine import Slopes, TreeEngine
from jaxsmc.solvers.smc.trees.paths import list_branch_jumps
from jaxsmc.solvers.smc.trees.plan import TreePlan


def solve_tree(query: TreeQuery, *, ancestors: bool = False) -> TreeAnswer:
    """To the tolerance. The error of an ancestor's probability is then at most half of it."""
    try:
        engine = TreeEngine(query, _keep_changes if ancestors else None)
        families = ancestors / query.options.tolerance**2
        anchor = Control(query.random(), query.scheduler).estimate(engine, least_families=families)
    except Unreachable:
        unknown = np.append(0, np.full(len(query.lengths) - 1, np.nan))
        return TreeAnswer(-math.inf, 0.0, unknown, unknown, unknown, "smc", 0, [])
    living = [sample for sample in anchor.samples if sample.kept is not None]
    shares = normalised([sample.moments.log_total[0] for sample in living])[0]
    gradient, error, leaving = _pool_slopes(anchor, shares, [one.kept.slopes for one in living])
    changes = [sample.kept.paths for sample in living]
    return TreeAnswer(
        log_likelihood=anchor.pooled.log_likelihood.item() + engine.log_reference,
        standard_error=anchor.pooled.standard_error.item(),
        gradient=gradient,
        gradient_error=error,
        leaving=leaving,
        method="smc",
        num_particles=anchor.num_particles,
        problems=_problems(anchor),
        probabilities=_pool_ancestors(engine, shares, changes) if ancestors else None,
    )


def _problems(anchor: Anchor) -> list[str]:
    return health.verdicts(anchor, anchor.pooled)[0] + cast(TreeEngine, anchor.engine).cautions


def _pool_slopes(
    anchor: Anchor, shares: Float[np.ndarray, "population"], found: list[Slopes]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each branch's gradient, its error, and its mean leaving rate."""
    drawn = cast(TreeEngine, anchor.engine).drawn_lengths
    slopes = Slopes(*np.stack(found, axis=1).astype(float)[..., : len(drawn)])
    gradient, leaving = shares @ slopes.mean, shares @ slopes.leaving
    offset = slopes.mean - gradient
    scatter = slopes.squares + offset * (2 * slopes.products + offset * slopes.weight_squares)
    # A kind of jump that is rarer than this may be missing without a trace.
    unseen = max(3 / anchor.pooled.particles.item(), 1 / anchor.pooled.families.item())
    known = np.where(drawn > 0, 1.0, np.nan)
    error = np.sqrt(np.abs(shares**2 @ scatter) + (unseen / (drawn * known)) ** 2)
    gradient, error, leaving = (
        np.append(0, field[1:]) for field in (gradient * known, error, leaving)
    )
    return gradient, error, leaving


def _keep_changes(plan: TreePlan, run: Run, job: Job) -> tuple[np.ndarray, np.ndarray]:
    """What each branch adds to its parent's posterior: the nonzero entries, and their values."""
    weights = normalised(run.weights.log_weights)[0]
    chosen = np.flatnonzero(weights)
    jumps, (_, length, size) = (
        list_branch_jumps(plan, run, chosen),
        plan.branches.guess.allowed.shape,
    )
    places = (jumps["node"].astype(np.int64) * length + jumps["site"]) * size
    moved = weights[chosen][jumps["particle"]]
    change = np.bincount(
        np.append(places + jumps["after"], places + jumps["before"]), np.append(moved, -moved)
    )
    entries = np.flatnonzero(change)
    return entries.astype(np.int32), change[entries].astype(np.float32)


def _pool_ancestors(
    engine: TreeEngine, shares: np.ndarray, changes: list[tuple[np.ndarray, np.ndarray]]
) -> Float[np.ndarray, "node site residue"]:
    tree, reference = engine.query.sites, engine.preview.pair.start
    sums = np.zeros(engine.plan.branches.guess.allowed.shape)
    for share, (entries, change) in zip(shares, changes, strict=True):
        sums.ravel()[entries] += share * change
    sums = sums[: len(tree.parents), : len(reference)]
    sums[0, np.arange(len(reference)), reference] += 1
    for node, parent in enumerate(tree.parents[1:], 1):
        sums[node] += sums[parent]
    sums = np.where(tree.allowed, np.maximum(sums, 0), 0)  # Only rounding is removed.
    return sums / sums.sum(2, keepdims=True)
