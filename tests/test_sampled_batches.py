"""The particle engine on many pairs in one program. Copies of short pairs have exact answers."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from hard_pairs import spread
from plain import cpg_model, problem_of

from jaxsmc import InputError, SamplerWarning, batch_log_likelihood_fn, exact_log_likelihood, models
from jaxsmc.solvers.smc.pairs.batch import stack_plans
from jaxsmc.solvers.smc.pairs.plan import PlanOptions, make_plan

# Units of three sites and of four; one block and many; 4 sites and over 512.
PARTS = [
    ("CACGTA", "CGTGNA", 1),
    ("ACGT", "ACGT", 1),
    ("CGCGCG", "TATACA", 12),
    ("ACGTNCA", "ATGTACG", 75),
]
PAIRS = [("|".join([x] * count), "|".join([y] * count)) for x, y, count in PARTS]
TIMES = np.array([0.2, 0.1, 0.3, 0.05], np.float32)


def build(pairs, model=None, num_particles=128):
    model = model or cpg_model()
    return batch_log_likelihood_fn(model, pairs, max_time=0.35, num_particles=num_particles)


def with_derivatives(function):
    """The values, their slopes in the times, and their sum's slope in the CpG strength."""

    def total(times, model, words, index):
        values = function(words, times, model, index)
        return values.sum(), values

    compiled = jax.jit(jax.grad(total, (0, 1), has_aux=True))

    def run(seed, index, times=None):
        times = TIMES[index] if times is None else np.float32(times)
        (slopes, model), values = compiled(
            times, cpg_model(5, 3), np.uint32([0, seed]), np.array(index)
        )
        return np.hstack([values, slopes, model.strength])

    return run


def assert_exact(run, index, runs=40, floor=3e-4):
    def exact(step=0.0, strength=5.0):
        model, chosen = cpg_model(strength, 3), [(*PARTS[i], float(TIMES[i])) for i in index]
        return np.array([n * exact_log_likelihood(model, x, y, t + step) for x, y, n, t in chosen])

    slopes = (exact(1e-5) - exact(-1e-5)) / 2e-5, (exact(0, 5.001) - exact(0, 4.999)).sum() / 0.002
    found = np.array([run(seed, index) for seed in range(runs)])
    errors = found.std(0, ddof=1) / np.sqrt(runs)
    assert errors[: len(index)].max() < 0.005
    assert np.all(np.abs(found.mean(0) - np.hstack([exact(), *slopes])) < 4.5 * (errors + floor))


def test_padding_keeps_each_units_state():
    choices = {
        "plan_options": PlanOptions(guided=True),
        "num_particles": 64,
        "tempered": False,
        "shared": False,
    }
    plans, settings, *_ = zip(
        *(make_plan(problem_of(cpg_model(), *pair), 0.35, **choices) for pair in PAIRS[:3]),
        strict=True,
    )
    assert len({plan.states.sites.shape[0] for plan in plans}) == 2
    stacked, _ = stack_plans(plans, settings)
    for number, plan in enumerate(plans):
        padded = jax.tree.map(lambda field, number=number: field[number], stacked)
        for before, after in zip(plan.states[:2], padded.states[:2], strict=True):
            old = before.reshape(len(before), -1)[:, plan.blocks.unit_states]
            new = after.reshape(len(after), -1)[:, padded.blocks.unit_states]
            np.testing.assert_array_equal(new[tuple(map(slice, old.shape))], old)
        assert (padded.states.sites >= 0).sum() == (plan.states.sites >= 0).sum()
        assert (~padded.states.final).sum() == (~plan.states.final).sum()


def test_a_pair_that_the_model_rules_out_is_named():
    one_way = models.independent(np.broadcast_to(np.triu(np.ones((4, 4)), 1), (2, 4, 4)))
    with pytest.raises(InputError, match="cannot turn x into y in pair 1"):
        build([("AC", "CT"), ("CT", "AC")], one_way)


@pytest.mark.statistical
def test_values_and_gradients_of_any_minibatch():
    run = with_derivatives(build(PAIRS))
    assert_exact(run, [0, 1, 2, 3])
    np.testing.assert_array_equal(run(1, [3, 0, 0, 2])[:4], run(1, [0, 1, 2, 3])[[3, 0, 0, 2]])
    values = run(1, [0, 4, 1, 2], [0.36, 0.1, 0, 0.3])[:4]
    np.testing.assert_array_equal(values, [np.nan, np.nan, 0, run(1, [0, 1, 2, 3])[2]])


@pytest.fixture
def first_pair_collapses(monkeypatch):
    def has_collapsed(ensemble):
        return len(ensemble.engine.columns) == 6 and len(ensemble.summaries[0].temperatures) == 1

    monkeypatch.setattr("jaxsmc.solvers.smc.health.has_collapsed", has_collapsed)


@pytest.mark.statistical
@pytest.mark.usefixtures("first_pair_collapses")
def test_a_pair_whose_pilot_collapses_is_tempered_beside_one_that_is_not():
    assert_exact(with_derivatives(build([PAIRS[0], PAIRS[1]])), [0, 1])


@pytest.mark.statistical
@pytest.mark.usefixtures("first_pair_collapses")
def test_an_accelerators_program_takes_the_pairs_side_by_side(monkeypatch):
    """Both take the steps and moves that only the first needs."""
    monkeypatch.setenv("JAXSMC_LOOPS", "accelerator")
    function = build(PAIRS[:2])
    assert_exact(with_derivatives(function), [1, 0], runs=20)
    arguments = (np.uint32([0, 1]), TIMES[:2], cpg_model(), np.arange(2))
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    assert "callback" not in text


@pytest.mark.distributed
@pytest.mark.parametrize(
    ("num_particles", "floor"), [(128, 3e-4), (None, 0.01)], ids=["particles", "windows"]
)
def test_three_devices_share_a_minibatch(num_particles, floor):
    program = (
        "from test_sampled_batches import *\n"
        f"function = build(PAIRS[:2], num_particles={num_particles})\n"
        "arguments = np.uint32([0, 1]), TIMES[:3], cpg_model(), np.zeros(3, int)\n"
        "assert 'shard_map' in str(jax.make_jaxpr(function)(*arguments))\n"
        f"assert_exact(with_derivatives(function), [0, 1, 1, 0], floor={floor})"
    )
    variables = {"JAX_NUM_CPU_DEVICES": "3", "PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run([sys.executable, "-c", program], env=os.environ | variables, check=True)


@pytest.mark.statistical
def test_only_the_pair_with_hard_places_is_warned_of():
    pairs = [("CAGCCTT", "CAGTCTT"), ("CAGCCTT", "GGTTTCC")]
    with pytest.warns(SamplerWarning, match="Pair 1: Rates swing by decades") as caught:
        batch_log_likelihood_fn(spread(1), pairs, max_time=np.array([1e-6, 1e-3]), num_particles=64)
    assert not any("Pair 0: Rates swing" in str(one.message) for one in caught)
