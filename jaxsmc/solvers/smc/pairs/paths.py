"""A pair's histories: drawn from the particles, or by the paper's blocked Metropolis chain.

The chain is the kernel K of section 2.2, run at the model itself. Its warm start is a resampled
population.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxsmc.backend.keys import as_key, new_seed
from jaxsmc.data.jumps import Paths
from jaxsmc.errors import InputError, SamplerError
from jaxsmc.models.base import Model
from jaxsmc.solvers.interface import JUMP, PairPaths, PairQuery, Unreachable
from jaxsmc.solvers.numerics import as_float
from jaxsmc.solvers.smc import health
from jaxsmc.solvers.smc.control import Control
from jaxsmc.solvers.smc.engine import PopulationJob
from jaxsmc.solvers.smc.kernel.density import jump_reader
from jaxsmc.solvers.smc.kernel.moves import MoveCounts, Target, scan_at_random
from jaxsmc.solvers.smc.kernel.particles import Particles, capacity_of, log_ratio
from jaxsmc.solvers.smc.kernel.population import NEARLY_FULL, PopulationRun
from jaxsmc.solvers.smc.kernel.rates import UnitRates
from jaxsmc.solvers.smc.kernel.tempering import Schedule
from jaxsmc.solvers.smc.moments import normalised
from jaxsmc.solvers.smc.pairs.engine import PairEngine, make_proposal
from jaxsmc.solvers.smc.pairs.plan import PairPlan, PreparedPair, prepare_pair
from jaxsmc.solvers.smc.paths import (
    KeptPaths,
    check_room,
    draw_by_weight,
    keep_some,
)

_NO_HISTORY = "The model cannot turn x into y in this time, so there is no history to draw."
# The chain's defaults, in moves for each block. A move picks one block at random.
_MOVES_BETWEEN_DRAWS = 10  # so that hardly any block is passed over
_COLD_BURN_IN = 200  # generous, since mixing is not measured; a warm start needs none


def draw_paths(query: PairQuery, time: float, num_paths: int) -> PairPaths:
    """Run until there are about ``num_paths`` independent paths, and draw that many."""
    prepared = _prepare_histories(query, time, num_paths)
    if time == 0:
        return PairPaths(np.empty(0, JUMP), np.arange(num_paths), problems=[], log_likelihood=0.0)

    def keep(run: PopulationRun, job: PopulationJob) -> KeptPaths:
        assert run.particles is not None
        of_run = functools.partial(list_jumps, run.particles.draw.paths, start=query.pair.start)
        return keep_some(run, job, num_paths=num_paths, list_jumps=of_run)

    try:
        engine = PairEngine(prepared, time, query.options, keep=keep)
        drawn = draw_by_weight(query, engine, num_paths)
    except Unreachable:
        raise InputError(_NO_HISTORY) from None
    return PairPaths(
        drawn.jumps, drawn.families, problems=drawn.warnings, log_likelihood=drawn.log_likelihood
    )


def _prepare_histories(query: PairQuery, time: float, num_paths: int) -> PreparedPair:
    """Prepare the pair, but refuse histories that do not exist or that memory would not hold."""
    prepared = prepare_pair(query.model, query.pair)
    if not np.isfinite(prepared.fewest_jumps).all() or (time == 0 and prepared.pair.mutated.any()):
        raise InputError(_NO_HISTORY)
    check_room(
        num_paths, max(prepared.fewest_jumps.sum(), time * prepared.rate_summary.leave.sum())
    )
    return prepared


def list_jumps(paths: Paths, chosen: Int[np.ndarray, "path"], start: np.ndarray) -> np.ndarray:
    """The jumps of the chosen particles, which are numbered anew, by particle and then by time."""
    paths = jax.tree.map(lambda field: field[..., chosen], jax.device_get(paths))
    real = np.nonzero(paths.jumps >= 0)
    found = jax.tree.map(lambda field: field[real], paths)
    order = np.lexsort((-found.remaining, found.sites, real[-1]))
    jumps = np.empty(len(order), JUMP)
    jumps["particle"] = real[-1][order]
    jumps["remaining"] = found.remaining[order]
    jumps["site"] = found.sites[order]
    changes = np.asarray(found.changes)[order]
    # A running XOR, restarted at each site of each particle, gives the residues.
    first = np.diff(jumps["site"], prepend=-1) | np.diff(jumps["particle"], prepend=-1) != 0
    earlier = np.bitwise_xor.accumulate(changes) ^ changes
    jumps["before"] = start[jumps["site"]] ^ earlier ^ earlier[first][np.cumsum(first) - 1]
    jumps["after"] = jumps["before"] ^ changes
    return jumps[np.lexsort((-jumps["remaining"], jumps["particle"]))]


def run_chains(
    query: PairQuery,
    time: float,
    num_draws: int,
    num_moves: int | None,
    burn_in: int | None,
    *,
    warm_start: bool,
) -> PairPaths:
    """One chain for each of the query's particles, as ``jaxsmc.sample_chain`` describes."""
    num_chains = query.options.num_particles or 0
    engine = PairEngine(
        _prepare_histories(query, time, num_chains * num_draws), time, query.options
    )
    num_moves = num_moves or _MOVES_BETWEEN_DRAWS * engine.num_blocks
    if burn_in is None:
        burn_in = 0 if warm_start else _COLD_BURN_IN * engine.num_blocks
    moves = [burn_in + num_moves] + [num_moves] * (num_draws - 1)
    random = query.random()
    schedule = Control(random, query.scheduler).schedule(engine)
    while (outcome := _run(random, engine, schedule, moves, warm_start=warm_start)) is None:
        engine = engine.with_more_slots()
    jumps, tried, accepted = outcome
    return PairPaths(
        jumps,
        np.arange(num_chains * num_draws) % num_chains,
        health.describe_stuck(engine, tried, accepted),
        acceptance=accepted / np.where(tried > 0, tried, np.nan),
    )


def _run(
    random: np.random.Generator,
    engine: PairEngine,
    schedule: Schedule,
    moves: list[int],
    *,
    warm_start: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """All draws' jumps, and the moves tried and accepted; None if the paths need more room."""
    run = engine.run(new_seed(random), schedule, keep_paths=True)
    particles = run.particles
    log_weights = run.weights.log_weights.astype(float)
    assert particles is not None
    size = len(log_weights)
    if warm_start and np.isfinite(log_weights.max()):
        ancestors = random.choice(size, size, p=normalised(log_weights)[0])
        particles = jax.tree.map(lambda field: field[..., ancestors], particles)

    fixed = (engine.prepared.model, engine.plan, engine.rates, as_float(engine.time))
    advance = _advance_in_fixed_loops if engine.plan.blocks.loops.fixed else _advance
    draws = []
    totals = np.zeros((3, engine.num_blocks))
    for draw, count in enumerate(moves):
        particles, counts, possible = advance(new_seed(random), *fixed, particles, np.int32(count))
        totals += np.array(counts)[:, : engine.num_blocks]
        tried, accepted, overflowed = totals
        longest = np.asarray(particles.draw.counts).max(0)
        crowded = longest >= engine.settings.capacity - NEARLY_FULL
        overflow = np.sum(overflowed / np.maximum(tried, 1))
        if health.is_truncated(max(crowded.mean(), overflow, run.truncation), size):
            return None
        if not possible:
            if engine.is_impossible():
                raise InputError(_NO_HISTORY)
            raise SamplerError(
                "A chain is on a path whose probability is zero or NaN; use warm_start=True or a "
                "longer burn_in, and check the model's rates."
            )
        draws.append(list_jumps(particles.draw.paths, np.arange(size), engine.prepared.pair.start))
        draws[-1]["particle"] += draw * size
    return np.concatenate(draws), tried, accepted


def _move_chains(
    seed: Array,
    model: Model,
    plan: PairPlan,
    rates: UnitRates,
    time: Array,
    particles: Particles,
    num_moves: Array,
) -> tuple[Particles, MoveCounts, Array]:
    """Move every chain, and say whether all then have paths of positive density."""
    proposal = make_proposal(plan, rates, time, capacity_of(particles.draw.paths))
    target = Target(jump_reader(model, plan.sites), time, jnp.ones_like(time))
    particles, counts = scan_at_random(
        as_key(seed), proposal, plan.blocks, target, particles, num_moves
    )
    return particles, counts, jnp.isfinite(log_ratio(particles, time)).all()


_advance = jax.jit(_move_chains)
_advance_in_fixed_loops = jax.jit(_move_chains, static_argnames="num_moves")
