"""Equally weighted paths from weighted populations."""

import functools
from typing import Any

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
from jaxsmc.solvers.smc.engine import Job
from jaxsmc.solvers.smc.kernel.density import jump_reader
from jaxsmc.solvers.smc.kernel.moves import MoveCounts, Target, scan_at_random
from jaxsmc.solvers.smc.kernel.particles import Particles, capacity_of, log_ratio
from jaxsmc.solvers.smc.kernel.population import Run
from jaxsmc.solvers.smc.kernel.rates import UnitRates
from jaxsmc.solvers.smc.kernel.tempering import Schedule
from jaxsmc.solvers.smc.moments import normalised
from jaxsmc.solvers.smc.pairs.engine import PairEngine, make_proposal
from jaxsmc.solvers.smc.pairs.plan import Plan, Problem, pose_problem
from jaxsmc.solvers.smc.paths import check_room, choose_particles, merge_paths

NO_HISTORY = "The model cannot turn x into y in this time, so there is no history to draw."


def draw_paths(query: PairQuery, time: float, num_paths: int) -> PairPaths:
    """Run until there are about ``num_paths`` independent paths, and draw that many."""
    problem = pose_histories(query, time, num_paths)
    if time == 0:
        return PairPaths(np.empty(0, JUMP), np.arange(num_paths), [], 0.0)
    control = Control(query.random(), query.scheduler)
    keep = functools.partial(_keep, query.pair.start, num_paths)
    try:
        engine = PairEngine(problem, time, query.options, keep=keep)
        anchor = control.estimate(engine, least_families=0.8 * num_paths)
    except Unreachable:
        raise InputError(NO_HISTORY) from None
    (problems,) = health.verdicts(anchor, anchor.pooled)
    jumps, families = merge_paths(control.random, anchor.samples, num_paths)
    return PairPaths(jumps, families, problems, anchor.pooled.log_likelihood.item())


def pose_histories(query: PairQuery, time: float, num_paths: int) -> Problem:
    """Refuse histories that do not exist, or that memory would not hold."""
    problem = pose_problem(query.model, query.pair)
    if not np.isfinite(problem.fewest_jumps).all() or (time == 0 and problem.pair.mutated.any()):
        raise InputError(NO_HISTORY)
    check_room(num_paths, max(problem.fewest_jumps.sum(), time * problem.survey.leave.sum()))
    return problem


def _keep(start: np.ndarray, num_paths: int, run: Run, job: Job) -> tuple[np.ndarray, Any]:
    assert run.particles is not None
    chosen = choose_particles(run, job, num_paths)
    return list_jumps(run.particles.draw.paths, chosen, start), run.weights.founders[chosen]


def list_jumps(paths: Paths, chosen: Int[np.ndarray, "path"], start: np.ndarray) -> np.ndarray:
    """The jumps of the chosen particles, which are numbered anew, by particle and then by time."""
    paths = jax.tree.map(lambda field: field[..., chosen], jax.device_get(paths))
    real = np.nonzero(paths.jumps >= 0)
    found = jax.tree.map(lambda field: field[real], paths)
    order = np.lexsort((-found.remaining, found.sites, real[-1]))
    jumps = np.empty(len(order), JUMP)
    jumps["particle"], jumps["remaining"] = real[-1][order], found.remaining[order]
    jumps["site"], changes = found.sites[order], np.asarray(found.changes)[order]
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
    engine = PairEngine(pose_histories(query, time, num_chains * num_draws), time, query.options)
    num_moves = num_moves or 10 * engine.num_blocks
    if burn_in is None:
        burn_in = 0 if warm_start else 200 * engine.num_blocks
    moves, random = [burn_in + num_moves] + [num_moves] * (num_draws - 1), query.random()
    schedule = Control(random, query.scheduler).schedule(engine)
    while (outcome := _run(random, engine, schedule, moves, warm_start)) is None:
        engine = engine.grown()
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
    warm_start: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """All draws' jumps, and the moves tried and accepted; None if the paths need more room."""
    model, pair, time = engine.problem.model, engine.problem.pair, engine.time
    run = engine.run(new_seed(random), schedule, keep_paths=True)
    particles, log_weights = run.particles, run.weights.log_weights.astype(float)
    assert particles is not None
    size, settings = len(log_weights), engine.settings
    if warm_start and np.isfinite(log_weights.max()):
        ancestors = random.choice(size, size, p=normalised(log_weights)[0])
        particles = jax.tree.map(lambda field: field[..., ancestors], particles)

    draws, totals = [], np.zeros((3, engine.num_blocks))
    for draw, count in enumerate(moves):
        particles, counts, possible = _advance(
            new_seed(random), model, engine.plan, engine.rates, as_float(time), particles,
            np.int32(count),
        )  # fmt: skip
        totals += np.array(counts)[:, : engine.num_blocks]
        crowded = np.asarray(particles.draw.counts).max(0) >= settings.capacity - 2
        overflow = np.sum(totals[2] / np.maximum(totals[0], 1))
        if health.is_truncated(max(crowded.mean(), overflow, run.truncation), size):
            return None
        if not possible:
            if engine.is_impossible():
                raise InputError(NO_HISTORY)
            raise SamplerError(
                "A chain is on a path whose probability is zero or NaN; use warm_start=True or a "
                "longer burn_in, and check the model's rates."
            )
        draws.append(list_jumps(particles.draw.paths, np.arange(size), pair.start))
        draws[-1]["particle"] += draw * size
    return np.concatenate(draws), totals[0], totals[1]


@jax.jit
def _advance(
    seed: Array,
    model: Model,
    plan: Plan,
    rates: UnitRates,
    time: Array,
    particles: Particles,
    num_moves: Array,
) -> tuple[Particles, MoveCounts, Array]:
    proposal = make_proposal(plan, rates, time, capacity_of(particles.draw.paths))
    target = Target(jump_reader(model, plan.sites), time, jnp.ones_like(time))
    particles, counts = scan_at_random(
        as_key(seed), proposal, plan.blocks, target, particles, num_moves
    )
    return particles, counts, jnp.isfinite(log_ratio(particles, time)).all()
