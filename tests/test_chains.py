"""Chains under models of their own, against the sum of their exact likelihoods."""

import jax
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import jaxsmc
from jaxsmc import InputError, models

KEY, TIME = jax.random.key(3), 0.2
CHAINS = [
    (models.cpg(8.0, models.hky(3.0, [0.1, 0.2, 0.3, 0.4])), "AC-GT", "ATAGT"),
    (models.cpg(0.3, models.hky(0.5, [0.4, 0.3, 0.2, 0.1])), "GCGAC", "GCATN"),
]
MODELS, X, Y = (
    [chain[0] for chain in CHAINS],
    *("|".join(c[side] for c in CHAINS) for side in (1, 2)),
)
MODEL = models.by_chain(MODELS, X)


def exact(time):
    return sum(jaxsmc.exact_log_likelihood(*chain, time) for chain in CHAINS)


@pytest.mark.parametrize("method", ["windows", pytest.param("smc", marks=pytest.mark.statistical)])
def test_the_likelihood_is_the_sum_over_the_chains(method):
    result = jaxsmc.estimate(KEY, MODEL, X, Y, TIME, method=method, tolerance=0.01)
    assert result.standard_error <= 0.01
    assert abs(result.log_likelihood - exact(TIME)) < 4 * result.standard_error + 1e-4


def test_the_chains_share_one_fitted_time():
    best = minimize_scalar(lambda time: -exact(time), bounds=(0.01, 3), options={"xatol": 1e-4})
    result = jaxsmc.fit_time(KEY, MODEL, X, Y)
    assert result.time == pytest.approx(best.x, rel=0.01)
    assert result.log_likelihood == pytest.approx(-best.fun, abs=0.01)


def test_the_joined_model_has_the_rates_of_each_chain():
    context, cytosine = np.array([0, 2]), np.array(1)
    for site, own in ((3, MODELS[0]), (4, MODELS[1])):
        joined, alone = (m.rate_function()(site, cytosine, context) for m in (MODEL, own))
        np.testing.assert_array_equal(joined, alone)
        np.testing.assert_array_equal(MODEL.base_rates()[site], own.base_rates()[0])


def test_the_joined_model_has_the_exact_likelihood_of_its_chains():
    x, y = "CGT|GCG", "TGT|GTN"
    chains = zip(MODELS, x.split("|"), y.split("|"), strict=True)
    expected = sum(jaxsmc.exact_log_likelihood(*chain, TIME) for chain in chains)
    joined = jaxsmc.exact_log_likelihood(models.by_chain(MODELS, x), x, y, TIME)
    np.testing.assert_allclose(joined, expected, 1e-6)


def test_models_that_do_not_go_together_are_refused():
    with pytest.raises(InputError, match="2 chains for 1 models"):
        models.by_chain(MODELS[:1], X)
    with pytest.raises(InputError, match="one radius"):
        models.by_chain([MODELS[0], models.jc69()], X)
