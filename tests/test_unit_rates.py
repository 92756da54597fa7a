"""The two ways of finding a unit's rates must agree."""

import jax
import numpy as np
import pytest
from plain import cpg_model, kmer_model, problem_of

from jaxsmc import models
from jaxsmc.solvers.smc.kernel import rates as unit_rates
from jaxsmc.solvers.smc.pairs.plan import PlanOptions, make_plan

X = "CGATCGNCGTACGA|CGTTAGCATCGGCA"
Y = "TGCCCATCATRCAA|TAT-ACTATTGATG"


def with_zeros():
    rates = np.array(kmer_model(k=3).rates)
    rates[np.random.default_rng(0).random(rates.shape) < 0.15] = 0
    return models.kmer(rates)


@pytest.mark.parametrize(
    ("model", "fixed"),
    [(cpg_model(), False), (kmer_model(), False), (with_zeros(), False), (with_zeros(), True)],
)
def test_packed_words_give_the_rates_that_the_context_graph_does(model, fixed):
    plan, *_ = make_plan(
        problem_of(model, X, Y),
        0.5,
        plan_options=PlanOptions(guided=True),
        num_particles=64,
        tempered=False,
    )
    assert (plan.states.sites[2] >= 0).any()
    packed, general = (
        jax.jit(way, static_argnames="fixed")(
            model, plan.sites, plan.states, surroundings, fixed=fixed
        )
        for way, surroundings in (
            (unit_rates._from_words, unit_rates._frozen(model, plan.sites)),
            (unit_rates._from_graph, np.stack([*plan.sites[:2], 0 * plan.sites.start - 1])),
        )
    )
    for found, expected in zip(packed, general, strict=True):
        assert np.any(expected)
        np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-5)
