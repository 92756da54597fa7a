"""The sampler's answer on a tree: log p with its slopes in the lengths, and the ancestors."""

import math
from typing import Any, cast

import numpy as np
from jaxtyping import Float

from jaxsmc.solvers.interface import TreeAnswer, TreeQuery, Unreachable
from jaxsmc.solvers.smc import health
from jaxsmc.solvers.smc.control import Control
from jaxsmc.solvers.smc.engine import UNSEEN, Ensemble, PopulationJob
from jaxsmc.solvers.smc.kernel.population import PopulationRun
from jaxsmc.solvers.smc.moments import BranchSlopes, normalised, population_shares, scatter_about
from jaxsmc.solvers.smc.trees.engine import TreeEngine
from jaxsmc.solvers.smc.trees.paths import list_branch_jumps
from jaxsmc.solvers.smc.trees.plan import TreePlan


def solve_tree(query: TreeQuery, *, ancestors: bool = False) -> TreeAnswer:
    """To the tolerance. The error of an ancestor's probability is then at most half of it."""
    try:
        engine = TreeEngine(query, _keep_changes if ancestors else None)
        families = 1 / query.options.tolerance**2 if ancestors else 0
        control = Control.of(query)
        ensemble = control.reach_tolerance(engine, least_families=families)
    except Unreachable:
        unknown = np.append(0, np.full(len(query.lengths) - 1, np.nan))
        return TreeAnswer(
            log_likelihood=-math.inf,
            standard_error=0.0,
            gradient=unknown,
            gradient_error=unknown,
            leaving=unknown,
            method="smc",
            num_particles=0,
            problems=[],
        )
    living = [summary for summary in ensemble.summaries if summary.slopes is not None]
    shares = population_shares(living)
    gradient, error, leaving = _pool_slopes(ensemble, shares, [one.slopes for one in living])
    changes = [summary.kept for summary in living]
    (warnings,) = health.warnings_by_time(ensemble, ensemble.pooled)
    return TreeAnswer(
        log_likelihood=ensemble.pooled.log_likelihood.item() + engine.log_root_prior,
        standard_error=ensemble.pooled.standard_error.item(),
        gradient=gradient,
        gradient_error=error,
        leaving=leaving,
        method="smc",
        num_particles=ensemble.num_particles,
        problems=warnings,
        probabilities=_pool_ancestors(engine, shares, changes) if ancestors else None,
    )


def _pool_slopes(
    ensemble: Ensemble, shares: Float[np.ndarray, "population"], found: list[Any]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each branch's gradient, its error, and its mean leaving rate."""
    drawn = cast(TreeEngine, ensemble.engine).drawn_lengths
    slopes = BranchSlopes(*np.stack(found, axis=1).astype(float)[..., : len(drawn)])
    gradient = shares @ slopes.score
    leaving = shares @ slopes.leaving
    scatter = scatter_about(gradient, slopes, slopes.weight_squares)
    # Jumps that are rarer than this may be missing without a trace.
    unseen = max(UNSEEN / ensemble.pooled.particles.item(), 1 / ensemble.pooled.families.item())
    known = np.where(drawn > 0, 1.0, np.nan)
    error = np.sqrt(np.abs(shares**2 @ scatter) + (unseen / (drawn * known)) ** 2)
    gradient, error, leaving = (
        np.append(0, field[1:]) for field in (gradient * known, error, leaving)
    )
    return gradient, error, leaving


def _keep_changes(
    plan: TreePlan, run: PopulationRun, job: PopulationJob
) -> tuple[np.ndarray, np.ndarray]:
    """What each branch adds to its parent's posterior: the nonzero entries, and their values."""
    weights = normalised(run.weights.log_weights)[0]
    chosen = np.flatnonzero(weights)
    jumps = list_branch_jumps(plan, run, chosen)
    _, length, size = plan.branches.ancestry.allowed.shape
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
    """Each node's posterior: the likeliest root, plus the changes on the way down from it."""
    tree = engine.query.sites
    likeliest_root = engine.reconstruction.pair.start
    sums = np.zeros(engine.plan.branches.ancestry.allowed.shape)
    for share, (entries, change) in zip(shares, changes, strict=True):
        sums.ravel()[entries] += share * change
    sums = sums[: len(tree.parents), : len(likeliest_root)]
    sums[0, np.arange(len(likeliest_root)), likeliest_root] += 1
    for node, parent in enumerate(tree.parents[1:], 1):
        sums[node] += sums[parent]
    sums = np.where(tree.allowed, np.maximum(sums, 0), 0)  # Only rounding is removed.
    return sums / sums.sum(2, keepdims=True)
