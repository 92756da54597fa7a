"""Equally weighted histories on a tree."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from jaxsmc.backend.programs import program
from jaxsmc.data.jumps import Paths
from jaxsmc.data.sites import Sites
from jaxsmc.errors import InputError
from jaxsmc.solvers.interface import BRANCH_JUMP, TreePaths, TreeQuery, Unreachable
from jaxsmc.solvers.numerics import lookup, row
from jaxsmc.solvers.smc import health
from jaxsmc.solvers.smc.control import Control
from jaxsmc.solvers.smc.engine import Job
from jaxsmc.solvers.smc.kernel.particles import Draw
from jaxsmc.solvers.smc.kernel.population import Run
from jaxsmc.solvers.smc.paths import check_room, choose_particles, merge_paths
from jaxsmc.solvers.smc.trees.engine import TreeEngine
from jaxsmc.solvers.smc.trees.plan import TreePlan

_NO_HISTORY = "The model cannot give these sequences on this tree, so there is no history to draw."


def draw_paths(query: TreeQuery, num_paths: int) -> TreePaths:
    """Run until there are about ``num_paths`` independent histories, and draw that many."""
    try:
        engine = TreeEngine(query, functools.partial(_keep_paths, num_paths))
        check_room(num_paths, engine.preview.jumps.sum() + len(engine.columns) / 25)
        control = Control(query.random(), query.scheduler)
        anchor = control.estimate(engine, least_families=0.8 * num_paths)
    except Unreachable:
        raise InputError(_NO_HISTORY) from None
    samples = [one._replace(kept=one.kept.paths) for one in anchor.samples if one.kept is not None]
    jumps, families = merge_paths(control.random, samples, num_paths)
    roots, stem = np.tile(engine.preview.pair.start, (num_paths, 1)), jumps[jumps["node"] == 0]
    roots[stem["particle"], stem["site"]] = stem["after"]
    warnings = health.verdicts(anchor, anchor.pooled)[0] + engine.cautions
    return TreePaths(roots, jumps[jumps["node"] > 0], families, warnings)


def list_branch_jumps(plan: TreePlan, run: Run, chosen: Int[np.ndarray, "path"]) -> np.ndarray:
    """The jumps of the chosen particles, which are numbered anew. The stem's are included."""
    assert run.particles is not None
    draw = run.particles.draw
    paths, before = jax.device_get((draw.paths, residues_before(plan.sites, draw)))
    block, slot, particle = np.nonzero((paths.jumps >= 0)[..., chosen])
    real = block, slot, chosen[particle]
    found: Paths = jax.tree.map(lambda field: field[real], paths)
    jumps = np.empty(len(particle), BRANCH_JUMP)
    jumps["particle"], jumps["node"], jumps["site"] = particle, found.nodes, found.sites
    jumps["remaining"], jumps["before"] = found.remaining, before[real]
    jumps["after"] = jumps["before"] ^ found.changes
    return jumps


def _keep_paths(
    num_paths: int, plan: TreePlan, run: Run, job: Job
) -> tuple[np.ndarray, np.ndarray]:
    chosen = choose_particles(run, job, num_paths)
    return list_branch_jumps(plan, run, chosen), np.asarray(run.weights.founders)[chosen]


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
