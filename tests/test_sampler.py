"""The engine's parts against plain formulas and exact laws."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from plain import (
    assert_mean,
    cpg_model,
    expected_jumps,
    graph_model,
    kmer_model,
    path_log_density,
    problem_of,
    rate_table,
)
from scipy.linalg import expm

from jaxsmc import exact_log_likelihood
from jaxsmc.parallel.scheduler import Scheduler
from jaxsmc.solvers.keys import as_key, threefry
from jaxsmc.solvers.options import Options
from jaxsmc.solvers.smc.control import Control
from jaxsmc.solvers.smc.engine import Anchor
from jaxsmc.solvers.smc.kernel.density import jump_reader
from jaxsmc.solvers.smc.kernel.hazards import tabulate_hazards
from jaxsmc.solvers.smc.kernel.moves import Target, run_moves
from jaxsmc.solvers.smc.kernel.particles import log_ratio, reorder
from jaxsmc.solvers.smc.kernel.proposal import pair_proposal
from jaxsmc.solvers.smc.kernel.resampling import choose_ancestors
from jaxsmc.solvers.smc.methods import make_schedule
from jaxsmc.solvers.smc.pair_engine import PairEngine
from jaxsmc.solvers.smc.sampled_paths import list_jumps


def one_run(model, x, y, time, **options):
    engine = PairEngine(problem_of(model, x, y), time, Options(**options))
    return engine, run_with(engine, 0)


def run_with(engine, seed):
    return engine.run(np.array([0, seed], np.uint32), make_schedule([1]), keep_paths=True)


@pytest.fixture(scope="module")
def base_draws():
    """Draws under a model without context, where the proposal must be the posterior itself."""
    model, time = cpg_model().base, 0.9
    engine, run = one_run(model, "ACGT", "AGNR", time, method="importance", num_particles=4096)
    runs = [run, *(run_with(engine, seed) for seed in range(1, 8))]
    start = engine.problem.pair.start
    return (
        model,
        time,
        runs,
        [list_jumps(r.particles.draw.paths, np.arange(4096), start) for r in runs],
    )


@pytest.mark.parametrize(("site", "ends"), [(0, [0]), (1, [2]), (2, [0, 1, 2, 3]), (3, [0, 2])])
def test_proposals_have_the_endpoint_conditioned_law(base_draws, site, ends):
    model, time, _, draws = base_draws
    generator = np.array(model.base_rates()[0], float)
    generator -= np.diag(generator.sum(1))
    for share in (0.3, 0.9, 1.0):
        residues = np.full((len(draws), 4096), site)
        for row, jumps in zip(residues, draws, strict=True):
            done = jumps[(jumps["site"] == site) & (1 - jumps["remaining"] <= share)]
            np.bitwise_xor.at(row, done["particle"], done["before"] ^ done["after"])
        law = expm(share * time * generator)[site]
        law *= expm((1 - share) * time * generator)[:, ends].sum(1)
        for residue in range(4):
            assert_mean(residues.ravel() == residue, law[residue] / law.sum(), precision=0.012)


def test_proposal_density_is_the_exact_conditioned_density(base_draws):
    *_, runs, _ = base_draws
    assert np.std(runs[0].weights.log_weights) < 1e-3


@pytest.mark.parametrize(
    ("model", "x", "y", "partition"),
    [
        (kmer_model(), "ACGTNCGTA|CGGTACGTTAGC", "TCATGCNNA|CAGTTCGTAAGG", None),
        (graph_model(), "ACNTGA", "TCGANG", [0, 1, 1, 2, 0, 3]),
    ],
)
def test_padded_density_equals_the_plain_formula(model, x, y, partition):
    time = 0.7
    engine, run = one_run(model, x, y, time, partition=partition)
    assert engine.num_blocks > 1
    pair, terms = engine.problem.pair, run.particles.terms
    padded = terms.log_rates.sum(0) - time * (terms.leave.sum(0) + run.leave_in_x)
    chosen, rates = np.arange(0, 1024, 40), rate_table(model, pair.contexts)
    jumps = list_jumps(run.particles.draw.paths, chosen, pair.start)
    for number, particle in enumerate(chosen):
        own = jumps[jumps["particle"] == number]
        path = list(zip(time * (1 - own["remaining"]), own["site"], own["after"], strict=True))
        plain = path_log_density(rates, pair.start, path, time)
        assert float(padded[particle]) == pytest.approx(plain, abs=2e-4)


@pytest.mark.parametrize("random_scan", [False, True])
@pytest.mark.statistical
def test_moves_leave_the_target_invariant(random_scan):
    """Chains from a weighted start keep the exact mean, and their cached terms stay right."""
    model, x, y, time = cpg_model(), "CGACG", "TGGCA", 0.3
    options = {"method": "importance", "num_particles": 4096, "partition": [0, 0, 1, 2, 2]}
    engine, run = one_run(model, x, y, time, **options)

    @jax.jit
    def move(key, plan, particles, log_weights):
        start_key, move_key = jax.random.split(key)
        proposal = pair_proposal(plan, tabulate_hazards(plan, engine.rates, jnp.float32(time)))
        target = Target(jump_reader(model, plan.sites), jnp.float32(time), jnp.float32(1))
        ancestors = choose_ancestors(start_key, jax.nn.softmax(log_weights), "systematic")
        moved, counts = run_moves(
            move_key, proposal, plan.blocks, target, reorder(particles, ancestors),
            num_moves=jnp.int32(90 if random_scan else 30), random_scan=random_scan,
        )  # fmt: skip
        return moved.draw.counts.sum(0), log_ratio(moved, time).sum(0), counts

    key = as_key(np.array([1, 2], np.uint32))
    jumps, ratios, counts = move(key, engine.plan, run.particles, run.weights.log_weights)
    assert 0.05 < (counts.accepted[:3] / counts.tried[:3]).min() < 0.9
    assert np.isfinite(ratios).all()
    assert_mean(jumps, expected_jumps(model, x, y, time), precision=0.1)


def test_fused_hash_is_the_threefry_of_jax():
    key, counters = (
        np.array([0x13198A2E, 0x03707344], np.uint32),
        np.arange(64, dtype=np.uint32) ** 6,
    )
    found = np.concatenate(threefry(key, *np.split(counters, 2)))
    np.testing.assert_array_equal(found, threefry_2x32(key, counters))


@pytest.mark.parametrize("scheme", ["systematic", "multinomial"])
def test_resampling_is_unbiased_and_never_picks_zero_weight(scheme):
    shares = jnp.array([0.0, 0.5, 0.05, 0.0, 0.3, 0.15, 0.0])
    keys = jax.random.split(jax.random.key(3), 20_000)
    chosen = np.asarray(jax.vmap(lambda key: choose_ancestors(key, shares, scheme))(keys))
    for index, share in enumerate(shares.tolist()):
        assert_mean((chosen == index).mean(1), share, precision=0.006)


@pytest.mark.parametrize(
    "options",
    [
        {"partition": [0, 0, 1, 1, 2, 2]},
        {"num_steps": 3, "partition": [0, 0, 1, 1, 2, 2]},
        {"method": "paper", "num_steps": 4, "num_moves": 3, "resampling": "multinomial"},
        {"method": "importance"},
    ],
    ids=["sweep", "tempered", "paper", "importance"],
)
@pytest.mark.statistical
def test_z_is_unbiased_even_with_few_particles(options):
    model, x, y, time = cpg_model(4), "CACGTG", "CGTGCG", 0.2
    engine = PairEngine(
        problem_of(model, x, y), time, Options(num_particles=16, **options), shared=False
    )
    control = Control(np.random.default_rng(5), Scheduler())
    anchor = control.add(Anchor(engine, control.schedule(engine)), 1200)
    values = np.array([sample.log_likelihood for sample in anchor.samples])
    assert_mean(np.exp(values - exact_log_likelihood(model, x, y, time)), 1, precision=0.06)


def test_too_small_a_capacity_is_caught_and_grown():
    model, x, y, time = cpg_model(), "CGACGT", "TGGCAT", 0.5
    engine = PairEngine(problem_of(model, x, y), time, Options())
    engine.settings = dataclasses.replace(engine.settings, capacity=4)
    anchor = Control(np.random.default_rng(0), Scheduler()).start(engine)
    assert anchor.engine.settings.capacity > 4
    assert anchor.samples[0].truncation == 0
    assert anchor.samples[0].jumps > 4
