"""Where rates span decades the sampler must be right, or say that it may not be."""

import jax
import numpy as np
import pytest
from hard_pairs import few_hot, hard_stretch, mostly_zero, rugged_graph, spread
from plain import kmer_model, problem_of

import jaxsmc
from jaxsmc import models
from jaxsmc.solvers.smc.pairs.plan import PlanOptions, has_hard_places, make_plan

QUIET = "ACGTTGCATGCCATAGGCTA" * 5


def test_a_hard_place_inside_a_long_pair_becomes_one_unit():
    x, y = (QUIET + place + QUIET for place in ("TACCAAG", "CGGGTTC"))
    plan, *_ = make_plan(
        problem_of(few_hot(21), x, y),
        1e-6,
        plan_options=PlanOptions(guided=True),
        num_particles=64,
        tempered=False,
    )
    assert list(range(100, 107)) in plan.blocks.unit_sites.reshape(-1, 7).tolist()
    assert set(plan.states.sites[plan.states.has_rate_floor]) == {98, 99, 107, 108}


@pytest.mark.parametrize(("model", "hard"), [(spread(1), True), (kmer_model(), False)])
def test_only_a_rugged_model_has_hard_places(model, hard):
    assert has_hard_places(problem_of(model, "CAGCCTT", "GGTTTCC"), 1e-3) == hard
    assert not has_hard_places(problem_of(model, "CAGCCTT", "CAGTCTT"), 1e-6)


def assert_right(result, exact, precision):
    assert result.status == "ok"
    assert result.standard_error < precision
    assert abs(result.log_likelihood - exact) < 4 * result.standard_error + 1e-3


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("model", "x", "y", "time"),
    [
        (spread(45), "GATGATG", "GANNNNA", 0.01),
        (few_hot(8), "ATGACCG", "CATTGTT", 1e-3),
        (few_hot(21), "TACCAAG", "CGGGTTC", 1e-6),
        (spread(28), "CAGCCTT", "GGTTTCC", 1e-6),
        (mostly_zero(2), "TGGCGGT", "TAACGGT", 0.02),
        (models.cpg(1000), "GCGGTC", "TNNNNC", 0.1),
        (models.cpg(100), "ACGTCA", "TCACGA", 5),
    ],
)
def test_pairs_with_chains_of_hidden_jumps(model, x, y, time):
    result = jaxsmc.estimate(jax.random.key(0), model, x, y, time, method="smc")
    assert_right(result, jaxsmc.exact_log_likelihood(model, x, y, time), 0.005)


@pytest.mark.statistical
@pytest.mark.parametrize("seed", range(4))
def test_the_defensive_proposal_finds_chains_across_units_of_a_general_graph(seed, monkeypatch):
    monkeypatch.setattr("jaxsmc.solvers.smc.planning.hard_places._MOST_MEMBERS", 5)
    model, time = rugged_graph(seed, 7), (0.01, 1e-4)[seed % 2]
    x, y = hard_stretch(np.random.default_rng(seed), 7, unknown=seed % 2 == 0)
    result = jaxsmc.estimate(jax.random.key(seed), model, x, y, time, method="smc")
    assert_right(result, jaxsmc.exact_log_likelihood(model, x, y, time), 0.05)
