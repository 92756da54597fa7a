"""An accelerator's programs, run on this device against exact answers."""

import dataclasses
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from hard_pairs import spread
from plain import (
    FREQUENCIES,
    assert_mean,
    cpg_model,
    expected_jumps,
    graph_model,
    kmer_model,
    problem_of,
)
from plain_trees import CHAIN, UNTIDY, UNTIDY_ROWS, dense_log_likelihood

import jaxsmc
from jaxsmc.backend.device import Device, current_device
from jaxsmc.solvers.numerics import running_sum
from jaxsmc.solvers.options import Options
from jaxsmc.solvers.smc.kernel.density import jump_reader
from jaxsmc.solvers.smc.kernel.particles import score_particles
from jaxsmc.solvers.smc.kernel.tempering import Turns
from jaxsmc.solvers.smc.methods import SMC, make_schedule
from jaxsmc.solvers.smc.moments import reduce_run
from jaxsmc.solvers.smc.pairs.engine import PairEngine
from jaxsmc.solvers.smc.trees.density import sum_above
from jaxsmc.solvers.smc.trees.tables import accumulate

KEY, X, Y = jax.random.key(0), "CACGTA", "CGTGNA"


@pytest.fixture(autouse=True)
def as_accelerator(monkeypatch):
    monkeypatch.setenv("JAXSMC_LOOPS", "accelerator")


def test_an_unknown_kind_of_device_is_refused(monkeypatch):
    monkeypatch.setenv("JAXSMC_LOOPS", "gpu")
    with pytest.raises(jaxsmc.InputError, match="cpu or accelerator"):
        current_device()


def test_populations_follow_the_tolerance_and_the_memory(monkeypatch):
    def engine(**options):
        return PairEngine(problem_of(cpg_model(), X, Y), 0.2, Options(method="smc", **options))

    assert [engine(tolerance=wanted).setup.size for wanted in (0.05, 0.01)] == [2**10, 2**14]
    assert engine().sized_for(100_000).setup.size == 2**14
    small = Device(accelerator=True, population_bytes=3000 * engine().bytes_per_particle)
    monkeypatch.setattr("jaxsmc.solvers.smc.engine.current_device", lambda: small)
    assert engine(tolerance=0.01).setup.size == 2048
    assert engine().sized_for(100_000).setup.size == 1024


def test_a_pilots_steps_are_rounded_up_and_then_fixed():
    def pilot(trial):
        assert trial.turns == Turns(steps=None, moves=2, from_zero=True)
        return SimpleNamespace(temperatures=[0.1, 0.2, 0.4, 0.7, 1])

    schedule = SMC.choose_schedule(pilot, None, 2, 1)
    assert schedule.turns == Turns(steps=6, moves=2, from_zero=True)
    assert np.all(np.diff(schedule.temperatures[:7]) > 0) and schedule.temperatures[6] == 1


def test_parallel_sums_are_the_sequential_ones_and_never_fall():
    random = np.random.default_rng(0)
    hazards = np.float32(random.lognormal(-4, 4, (300, 5)) * (random.random((300, 5)) < 0.7))
    rises = np.diff(jax.jit(running_sum)(hazards), axis=0)
    assert rises.min() == 0 and not rises[hazards[1:] == 0].any()

    compiled = jax.jit(accumulate, static_argnames="fixed")
    found, plain = (compiled(hazards, fixed=fixed) for fixed in (True, False))
    np.testing.assert_array_equal(found.stop, plain.stop)
    np.testing.assert_allclose(found.behind, plain.behind, rtol=1e-5)
    rises = np.diff(found.behind)
    assert rises[np.diff(found.stop) == 0].min() == 0 and not rises[hazards.T == 0].any()

    parents = np.maximum(np.arange(300, dtype=np.int32) - random.integers(1, 3, 300, np.int32), 0)
    found, plain = (sum_above(parents, hazards, fixed=fixed) for fixed in (True, False))
    np.testing.assert_allclose(found, plain, rtol=1e-5)


def assert_exact(result, model, x, y, time):
    times = time * np.array([0.995, 1, 1.005])
    low, exact, high = (jaxsmc.exact_log_likelihood(model, x, y, t) for t in times)
    assert abs(result.log_likelihood - exact) < 4 * result.standard_error < 0.2
    slope = (high - low) / (times[2] - times[0])
    assert abs(result.gradient - slope) < 4 * result.gradient_error < 0.4 / time


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (graph_model(), {"num_steps": 3, "partition": [0, 0, 1, 1, 2, 2]}),
        (cpg_model(), {"method": "paper", "num_particles": 4096, "num_steps": 4, "num_moves": 7}),
        (cpg_model(), {"method": "importance", "num_particles": 2**15}),
    ],
    ids=["tempered", "paper", "importance"],
)
def test_value_and_slope_are_right(model, options):
    assert_exact(jaxsmc.estimate(KEY, model, X, Y, 0.2, **options), model, X, Y, 0.2)


@pytest.mark.statistical
def test_codons_on_a_structure():
    random = np.random.default_rng(0)
    solvent, contact = random.normal(size=(2, 20)), random.normal(size=(20, 20))
    codons = jaxsmc.models.goldman_yang(2.0, 0.5, FREQUENCIES)
    model = jaxsmc.models.structure(codons, [(0, 1)], solvent, contact + contact.T, 0.5, 0.1)
    case = model, "GCTAAA", "GTCAGA", 0.3
    assert_exact(jaxsmc.estimate(KEY, *case, num_particles=2048), *case)


@pytest.mark.statistical
def test_populations_grow_until_the_tolerance_is_met(monkeypatch):
    monkeypatch.setattr("jaxsmc.solvers.smc.engine._LARGEST_FIRST_SIZE", 1024)
    sizes, population = [], PairEngine.population

    def noting_size(engine, job):
        sizes.append(engine.setup.size)
        return population(engine, job)

    monkeypatch.setattr(PairEngine, "population", noting_size)
    model = kmer_model()
    result = jaxsmc.estimate(KEY, model, X, Y, 0.2, tolerance=0.002, partition=[0, 0, 0, 1, 1, 1])
    assert sizes[0] < sizes[-1] and result.standard_error <= 0.002
    assert_exact(result, model, X, Y, 0.2)


@pytest.mark.statistical
def test_a_hard_place(monkeypatch):
    monkeypatch.setattr("jaxsmc.solvers.smc.planning.hard_places._MOST_MEMBERS", 5)
    case = spread(45), "GATGATG", "GANNNNA"
    assert PairEngine(problem_of(*case), 0.01, Options(method="smc")).has_hard_places
    assert_exact(jaxsmc.estimate(KEY, *case, 0.01, num_particles=4096), *case, 0.01)


@pytest.mark.statistical
def test_a_function_is_right_or_nan_for_a_model_that_outgrows_its_series():
    """One unit holds both sites, so only the shortened series makes the weights vary."""
    x, y, time = "CG", "TA", 0.5
    f = jax.jit(jaxsmc.log_likelihood_fn(cpg_model(2.0), x, y, max_time=time, num_particles=512))

    def ratios(model):
        values = np.array([f(key, time, model) for key in jax.random.split(KEY, 20)])
        return np.exp(values - jaxsmc.exact_log_likelihood(model, x, y, time))

    assert_mean(ratios(cpg_model(50.0)), 1, precision=0.01)
    assert np.isnan(ratios(cpg_model(1000.0))).all()


@pytest.mark.statistical
def test_the_papers_chain_has_the_mean_number_of_jumps():
    model, x, y, time = cpg_model(), "CGACG", "TGGCA", 0.3
    options = {"num_chains": 512, "num_draws": 1, "num_moves": 61, "partition": [0, 0, 1, 2, 2]}
    paths = jaxsmc.sample_chain(KEY, model, x, y, time, warm_start=False, burn_in=0, **options)
    assert_mean(
        np.bincount(paths.events["particle"]), expected_jumps(model, x, y, time), precision=0.3
    )


@pytest.mark.statistical
def test_a_tempered_trees_function_has_the_derivatives_in_lengths_and_model():
    """Two copies across a break lie in several blocks. The slopes are along one direction each."""
    tree, chain = jaxsmc.io.read_tree(UNTIDY), {"root_transitions": CHAIN}
    rows = {name: f"{row}|{row}" for name, row in UNTIDY_ROWS.items()}
    options = {"num_particles": 128, "num_steps": 2, **chain}
    f = jaxsmc.trees.log_likelihood_fn(cpg_model(), tree, rows, **options)
    direction = tree.lengths * np.arange(len(tree.lengths)) / 10

    def exact(step=0.0, strength=5.0):
        lengths, model = tree.lengths + step * direction, cpg_model(strength, 3.0)
        return 2 * dense_log_likelihood(
            model, dataclasses.replace(tree, lengths=lengths), UNTIDY_ROWS, CHAIN
        )

    derivatives = jax.jit(jax.value_and_grad(f, (1, 2)))
    runs = [
        derivatives(key, tree.lengths, cpg_model(5.0, 3.0)) for key in jax.random.split(KEY, 16)
    ]
    values, slopes = zip(*runs, strict=True)
    assert_mean(np.exp(np.array(values) - exact()), 1, precision=0.05)
    along = [lengths @ direction for lengths, _ in slopes]
    assert_mean(along, (exact(0.01) - exact(-0.01)) / 0.02, precision=0.2)
    in_strength = [model.strength for _, model in slopes]
    assert_mean(in_strength, (exact(0, 5.05) - exact(0, 4.95)) / 0.1, precision=0.05)


@pytest.mark.statistical
def test_weighing_blocks_side_by_side_is_unbiased_and_keeps_each_path_whole(monkeypatch):
    """Spans of 3 blocks end inside the stretches, so resampling cuts between linked blocks."""
    monkeypatch.setattr(
        "jaxsmc.solvers.smc.kernel.population._RESAMPLE_BELOW", 2.0
    )  # at every step
    model, time, copies = cpg_model(), 0.2, 4
    x, y = ("|".join([row] * copies) for row in (X, Y))
    options = Options(method="smc", num_particles=128, partition=np.arange(6 * copies) // 3)
    engine = PairEngine(problem_of(model, x, y), time, options, shared=False)
    blocks = engine.plan.blocks
    blocks = blocks._replace(loops=dataclasses.replace(blocks.loops, span=3))
    engine.plan = engine.plan._replace(blocks=blocks)
    seeds = np.array([(0, seed) for seed in range(200)], np.uint32)
    runs = [engine.run(seed, make_schedule([1]), keep_paths=True) for seed in seeds]

    values = np.array([reduce_run(run, time, np.zeros(1), 1).log_likelihood for run in runs])
    exact = copies * jaxsmc.exact_log_likelihood(model, X, Y, time)
    assert_mean(np.exp(values - exact), 1, precision=0.1)
    run = max(runs, key=lambda run: run.weights.resampling_noise)
    assert len(set(run.weights.eves)) < 120

    @jax.jit
    def rescore(plan, draw):
        return score_particles(jump_reader(model, plan.sites), plan.blocks, draw)

    rescored = rescore(engine.plan, run.particles.draw)
    for kept, found in zip(run.particles.terms[:2], rescored[:2], strict=True):
        np.testing.assert_allclose(kept, found, atol=1e-4)
