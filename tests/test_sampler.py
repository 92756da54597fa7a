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
from jaxsmc.backend.keys import as_key, threefry
from jaxsmc.backend.scheduler import Scheduler
from jaxsmc.solvers.options import Options
from jaxsmc.solvers.smc.control import Control
from jaxsmc.solvers.smc.engine import Ensemble
from jaxsmc.solvers.smc.kernel.density import jump_reader
from jaxsmc.solvers.smc.kernel.moves import Target, scan_at_random, scan_systematically
from jaxsmc.solvers.smc.kernel.particles import log_ratio, reorder, score_particles
from jaxsmc.solvers.smc.kernel.resampling import choose_ancestors
from jaxsmc.solvers.smc.methods import make_schedule
from jaxsmc.solvers.smc.pairs.engine import PairEngine, make_proposal
from jaxsmc.solvers.smc.pairs.paths import list_jumps


def one_run(model, x, y, time, **options):
    engine = PairEngine(problem_of(model, x, y), time, Options(**options))
    return engine, run_with(engine, 0)


def run_with(engine, seed):
    return engine.run(np.array([0, seed], np.uint32), make_schedule([1]), keep_paths=True)


@pytest.fixture(scope="module", params=["tabulated", "uniformized"])
def base_draws(request):
    """Draws under a model without context, where the proposal must be the posterior itself."""
    model, uniformized = cpg_model().base, request.param == "uniformized"
    y, time = ("AGNA", 0.35) if uniformized else ("AGNR", 0.9)
    engine, run = one_run(model, "ACGT", y, time, method="importance", num_particles=4096)
    assert engine.plan.blocks.loops.uniformization == uniformized
    runs = [run, *(run_with(engine, seed) for seed in range(1, 8))]
    start = engine.prepared.pair.start
    return (
        engine,
        time,
        runs,
        [list_jumps(r.particles.draw.paths, np.arange(4096), start) for r in runs],
    )


@pytest.mark.parametrize("site", range(4))
def test_proposals_have_the_endpoint_conditioned_law(base_draws, site):
    engine, time, _, draws = base_draws
    model, ends = engine.prepared.model, engine.prepared.pair.allowed[site]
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
    engine, time, (run, *_), _ = base_draws
    generator = np.array(engine.prepared.model.base_rates()[0], float)
    transitions = expm(time * (generator - np.diag(generator.sum(1))))
    exact = np.log((transitions * engine.prepared.pair.allowed).sum(1)).sum()
    errors = run.weights.log_weights + run.offsets.sum() - time * run.leave_in_x - exact
    assert np.sqrt(np.mean(errors**2)) < (1e-5 if engine.plan.blocks.loops.uniformization else 1e-3)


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
    pair, terms = engine.prepared.pair, run.particles.terms
    padded = terms.log_rates.sum(0) - time * (terms.leave.sum(0) + run.leave_in_x)
    chosen, rates = np.arange(0, 1024, 40), rate_table(model, pair.contexts)
    jumps = list_jumps(run.particles.draw.paths, chosen, pair.start)
    for number, particle in enumerate(chosen):
        own = jumps[jumps["particle"] == number]
        path = list(zip(time * (1 - own["remaining"]), own["site"], own["after"], strict=True))
        plain = path_log_density(rates, pair.start, path, time)
        assert float(padded[particle]) == pytest.approx(plain, abs=2e-4)


@pytest.mark.parametrize(("mover", "num_moves"), [(scan_systematically, 30), (scan_at_random, 90)])
@pytest.mark.statistical
def test_moves_leave_the_target_invariant(mover, num_moves):
    """Chains from a weighted start keep the exact mean, and their cached terms stay right."""
    model, x, y, time = cpg_model(), "CGACG", "TGGCA", 0.3
    options = {"method": "importance", "num_particles": 4096, "partition": [0, 0, 1, 2, 2]}
    engine, run = one_run(model, x, y, time, **options)

    @jax.jit
    def move(key, plan, particles, log_weights):
        start_key, move_key = jax.random.split(key)
        proposal = make_proposal(plan, engine.rates, jnp.float32(time), engine.settings.capacity)
        target = Target(jump_reader(model, plan.sites), jnp.float32(time), jnp.float32(1))
        ancestors = choose_ancestors(start_key, jax.nn.softmax(log_weights), "systematic")
        start = reorder(particles, ancestors)
        moved, counts = mover(move_key, proposal, plan.blocks, target, start, jnp.int32(num_moves))
        return moved.draw.counts.sum(0), log_ratio(moved, time).sum(0), counts

    key = as_key(np.array([1, 2], np.uint32))
    jumps, ratios, counts = move(key, engine.plan, run.particles, run.weights.log_weights)
    assert 0.05 < (counts.accepted[:3] / counts.tried[:3]).min() < 0.9
    assert np.isfinite(ratios).all()
    assert_mean(jumps, expected_jumps(model, x, y, time), precision=0.1)


@pytest.mark.statistical
def test_skipping_the_neighbours_changes_no_decision_of_the_random_scan():
    """At this time some updates meet a jump at a border, and most do not."""
    model, time = cpg_model(20), np.float32(0.03)
    options = {"method": "paper", "num_particles": 16}
    engine, run = one_run(model, "GCGAC" * 4, "GTAAC" * 4, time, **options)

    @jax.jit
    def move(plan, particles):
        proposal = make_proposal(plan, engine.rates, time, engine.settings.capacity)
        target = Target(jump_reader(model, plan.sites), time, jnp.float32(1))
        key = as_key(np.array([1, 2], np.uint32))
        moved, _ = scan_at_random(key, proposal, plan.blocks, target, particles, jnp.int32(3000))
        return moved, score_particles(target.reader, plan.blocks, moved.draw)

    plan, at_border = engine.plan, engine.plan.blocks.at_border
    assert engine.num_blocks == 4
    quick, rescored = move(plan, run.particles)
    plain, _ = move(
        plan._replace(blocks=plan.blocks._replace(at_border=at_border | True)), run.particles
    )
    np.testing.assert_array_equal(quick.draw.paths.remaining, plain.draw.paths.remaining)
    np.testing.assert_allclose(quick.terms.leave, rescored.leave, atol=1e-4)
    np.testing.assert_allclose(quick.terms.log_rates, rescored.log_rates, atol=1e-4)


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
    ensemble = control.add(Ensemble(engine, control.schedule(engine)), 1200)
    values = np.array([sample.log_likelihood for sample in ensemble.summaries])
    assert_mean(np.exp(values - exact_log_likelihood(model, x, y, time)), 1, precision=0.06)


def test_too_small_a_capacity_is_caught_and_grown():
    model, x, y, time = cpg_model(), "CGACGT", "TGGCAT", 0.5
    engine = PairEngine(problem_of(model, x, y), time, Options())
    engine.settings = dataclasses.replace(engine.settings, capacity=4)
    ensemble = Control(np.random.default_rng(0), Scheduler()).start(engine)
    assert ensemble.engine.settings.capacity > 4
    assert ensemble.summaries[0].truncation == 0
    assert ensemble.summaries[0].jumps > 4
