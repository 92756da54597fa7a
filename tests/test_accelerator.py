"""An accelerator's programs, run on this device against exact answers."""

import dataclasses

import jax
import numpy as np
import pytest
from plain import assert_mean, cpg_model, graph_model, kmer_model, problem_of

import jaxsmc
from jaxsmc.backend.device import Device, current_device
from jaxsmc.solvers.options import Options
from jaxsmc.solvers.smc.kernel.density import jump_reader
from jaxsmc.solvers.smc.kernel.particles import score_particles
from jaxsmc.solvers.smc.methods import make_schedule
from jaxsmc.solvers.smc.moments import reduce_run
from jaxsmc.solvers.smc.pairs.engine import PairEngine

X, Y = "CACGTA", "CGTGNA"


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


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (kmer_model(), {"tolerance": 0.02, "partition": [0, 0, 0, 1, 1, 1]}),
        (graph_model(), {"num_steps": 3, "partition": [0, 0, 1, 1, 2, 2]}),
        (cpg_model(), {"method": "paper", "num_particles": 4096, "num_steps": 4}),
    ],
    ids=["swept", "tempered", "paper"],
)
def test_value_and_slope_are_right(model, options):
    result = jaxsmc.estimate(jax.random.key(0), model, X, Y, 0.2, **options)
    low, exact, high = (jaxsmc.exact_log_likelihood(model, X, Y, t) for t in (0.199, 0.2, 0.201))
    assert abs(result.log_likelihood - exact) < 4 * result.standard_error < 0.2
    assert abs(result.gradient - (high - low) / 0.002) < 4 * result.gradient_error < 2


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


@pytest.mark.statistical
def test_the_host_is_waited_for_ten_times_less_often(monkeypatch, request):
    monkeypatch.syspath_prepend(request.config.rootpath / "scripts")
    from benchmark_cases import antibody
    from count_loops import count_population

    usual, fixed = (count_population(antibody(0.1), kind, 256) for kind in ("cpu", "accelerator"))
    assert (fixed.loops, fixed.branches) == (1, 0)
    assert 10 * fixed.turns < usual.turns
