"""A tree's histories, drawn from the particles."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxsmc.backend.loops import over_rows, repeat
from jaxsmc.backend.programs import program
from jaxsmc.data.jumps import Paths
from jaxsmc.data.sites import Sites
from jaxsmc.errors import InputError
from jaxsmc.solvers.interface import BRANCH_JUMP, TreePaths, TreeQuery, Unreachable
from jaxsmc.solvers.numerics import lookup, row
from jaxsmc.solvers.smc.engine import PopulationJob
from jaxsmc.solvers.smc.kernel.particles import Draw
from jaxsmc.solvers.smc.kernel.population import PopulationRun
from jaxsmc.solvers.smc.paths import (
    KeptPaths,
    check_room,
    draw_by_weight,
    keep_some,
)
from jaxsmc.solvers.smc.trees.engine import TreeEngine
from jaxsmc.solvers.smc.trees.plan import TreePlan

_SITES_PER_EVENT = 25  # So many sites of a path's root take as much memory as one event.
_NO_HISTORY = "The model cannot give these sequences on this tree, so there is no history to draw."


def draw_paths(query: TreeQuery, num_paths: int) -> TreePaths:
    """Run until there are about ``num_paths`` independent histories, and draw that many."""

    def keep(plan: TreePlan, run: PopulationRun, job: PopulationJob) -> KeptPaths:
        of_run = functools.partial(list_branch_jumps, plan, run)
        return keep_some(run, job, num_paths=num_paths, list_jumps=of_run)

    try:
        engine = TreeEngine(query, keep)
        check_room(
            num_paths, engine.reconstruction.jumps.sum() + len(engine.columns) / _SITES_PER_EVENT
        )
        drawn = draw_by_weight(query, engine, num_paths)
    except Unreachable:
        raise InputError(_NO_HISTORY) from None
    at_root = drawn.jumps[drawn.jumps["node"] == 0]
    roots = np.tile(engine.reconstruction.pair.start, (num_paths, 1))
    roots[at_root["particle"], at_root["site"]] = at_root["after"]
    below_root = drawn.jumps[drawn.jumps["node"] > 0]
    return TreePaths(roots, below_root, drawn.families, problems=drawn.warnings)


def list_branch_jumps(
    plan: TreePlan, run: PopulationRun, chosen: Int[np.ndarray, "path"]
) -> np.ndarray:
    """The jumps of the chosen particles, which are numbered anew, with the root branch's."""
    assert run.particles is not None
    draw = run.particles.draw
    paths, before = jax.device_get(
        (draw.paths, residues_before(plan.sites, draw, fixed=plan.blocks.loops.fixed))
    )
    block, slot, particle = np.nonzero((paths.jumps >= 0)[..., chosen])
    real = block, slot, chosen[particle]
    found: Paths = jax.tree.map(lambda field: field[real], paths)
    jumps = np.empty(len(particle), BRANCH_JUMP)
    jumps["particle"] = particle
    jumps["node"] = found.nodes
    jumps["site"] = found.sites
    jumps["remaining"] = found.remaining
    jumps["before"] = before[real]
    jumps["after"] = jumps["before"] ^ found.changes
    return jumps


@program
def residues_before(sites: Sites, draw: Draw, *, fixed: bool) -> Int[Array, "block slot particle"]:
    """The residue that each jump leaves."""

    def of_block(block: tuple[Paths, Array]) -> Array:
        paths, counts = block

        def apply(slot: Array, residues: Array) -> Array:
            jump = jax.tree.map(lambda field: row(field, slot)[None], paths)
            return residues ^ jnp.where(
                (jump.sites == paths.sites) & jump.precede(paths), jump.changes, 0
            )

        start = lookup(sites.start, jnp.maximum(paths.sites, 0))
        return repeat(counts.max(), len(paths.jumps), apply, start, fixed=fixed).astype(jnp.int8)

    return over_rows(of_block, (draw.paths, draw.counts), fixed=fixed)
