"""The paper's blocked Metropolis chain, as a sampler of its own."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsmc.errors import InputError, SamplerError
from jaxsmc.inference.checks import Options, check_count, check_positive, host_random, report
from jaxsmc.inference.histories import Histories, list_jumps, make_histories
from jaxsmc.inference.path_sampling import NO_HISTORY, check_events
from jaxsmc.inference.problems import prepare
from jaxsmc.models.base import Model
from jaxsmc.paths.pair import as_text
from jaxsmc.solvers.keys import as_key
from jaxsmc.solvers.smc.engine import Engine, as_float, new_seed, tolerable_truncation
from jaxsmc.solvers.smc.evidence import describe_stuck
from jaxsmc.solvers.smc.kernel.density import jump_reader
from jaxsmc.solvers.smc.kernel.hazards import tabulate_hazards
from jaxsmc.solvers.smc.kernel.moves import MoveCounts, Target, run_moves
from jaxsmc.solvers.smc.kernel.particles import Particles, log_ratio
from jaxsmc.solvers.smc.kernel.proposal import pair_proposal
from jaxsmc.solvers.smc.kernel.unit_rates import UnitRates
from jaxsmc.solvers.smc.planning.plan import Plan
from jaxsmc.solvers.smc.planning.reachability import is_blocked_by_context


def sample_chain(
    key: Any,
    model: Model,
    x: Any,
    y: Any,
    time: float,
    *,
    num_chains: int = 64,
    num_draws: int = 16,
    num_moves: int | None = None,
    burn_in: int | None = None,
    warm_start: bool = False,
    partition: Any = None,
) -> Histories:
    """Draw histories by the random-scan blocked Metropolis chain of Mathews and Schmidler.

    Each move redraws one island's paths from the base rates. A chain can mix slowly where
    ``sample_paths`` does not; the standard errors come from the spread between chains.

    Parameters
    ----------
    key, model, x, y, time, partition
        As for ``estimate``.
    num_chains, num_draws
        Draw d of chain c is particle ``d * num_chains + c`` of the result.
    num_moves
        Block updates between draws; by default 10 for each block.
    burn_in
        Block updates before the first of those; by default 200 for each block, or none after a
        warm start.
    warm_start
        Start from the particles of the paper's SMC rather than from the base rates.

    Examples
    --------
    >>> import jax, jaxsmc
    >>> model = jaxsmc.models.cpg(50, jaxsmc.models.jc69(rate=1))
    >>> paths = jaxsmc.sample_chain(jax.random.key(0), model, "TTCATT", "TTTGTT", 0.001)
    >>> paths.num_paths, paths.probability_before(3, 2) > 0.95
    (1024, True)
    """
    time, random, problem = check_positive("time", time), host_random(key), prepare(model, x, y)
    num_paths = check_count("num_chains", num_chains, 2) * check_count("num_draws", num_draws, 1)
    check_events(problem, time, num_paths)
    steps = None if warm_start else 1
    options = Options(
        method="paper", num_particles=num_chains, num_steps=steps, partition=partition
    )
    engine = Engine(problem, time, options)
    blocks = engine.num_blocks
    num_moves = 10 * blocks if num_moves is None else check_count("num_moves", num_moves, 1)
    if burn_in is None:
        burn_in = 0 if warm_start else 200 * blocks
    moves = [check_count("burn_in", burn_in, 0) + num_moves] + [num_moves] * (num_draws - 1)

    while (outcome := _run_chains(random, engine, time, moves, warm_start)) is None:
        engine.grow()
    jumps, tried, accepted = outcome
    return make_histories(
        jumps,
        np.arange(num_paths) % num_chains,
        x=as_text("x", x, model.alphabet),
        pair=problem.pair,
        alphabet=model.alphabet,
        time=time,
        status=report(describe_stuck(engine, tried, accepted)),
        acceptance=accepted / np.where(tried > 0, tried, np.nan),
    )


def _run_chains(
    random: np.random.Generator, engine: Engine, time: float, moves: list[int], warm_start: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """All draws' jumps, and the moves tried and accepted; None if the paths need more room."""
    model, pair = engine.problem.model, engine.problem.pair
    (run,) = engine.runs(random, [time], keep_paths=True)
    particles, log_weights = run.particles, engine.sample(run, time).log_weights
    assert particles is not None
    size, settings = len(log_weights), engine.settings
    if warm_start and np.isfinite(log_weights.max()):
        weights = np.exp(log_weights - log_weights.max())
        ancestors = random.choice(size, size, p=weights / weights.sum())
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
        if max(crowded.mean(), overflow) > tolerable_truncation(size):
            return None
        if not possible:
            if is_blocked_by_context(model, pair):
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
    proposal = pair_proposal(plan, tabulate_hazards(plan, rates, time))
    target = Target(jump_reader(model, plan.sites), time, jnp.ones_like(time))
    particles, counts = run_moves(
        as_key(seed),
        proposal,
        plan.blocks,
        target,
        particles,
        num_moves=num_moves,
        random_scan=True,
    )
    return particles, counts, jnp.isfinite(log_ratio(particles, time)).all()
