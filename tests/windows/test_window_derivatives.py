"""The smooth functions of one pair and of a batch, and each site's values."""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from plain import assert_mean, cpg_model, graph_model, kmer_model
from scipy import optimize

import jaxsmc
from jaxsmc import InputError, batch_log_likelihood_fn, exact_log_likelihood, log_likelihood_fn

KEY, MODEL = jax.random.key(0), cpg_model()
PAIRS = [("ACG", "ATG"), ("CGNA", "CRTA"), ("TC|G", "TC|G"), ("CA", "TG")]


def exact_total(times, model, index):
    return sum(
        exact_log_likelihood(model, *PAIRS[at], time) for at, time in zip(index, times, strict=True)
    )


@pytest.fixture(scope="module")
def batch():
    return batch_log_likelihood_fn(MODEL, PAIRS, max_time=0.5, tolerance=0.001)


def test_minibatches_share_one_program_and_have_the_exact_gradient(batch):
    @jax.jit
    @jax.value_and_grad
    @chex.assert_max_traces(n=1)
    def total(point, index):
        return batch(KEY, *point, index).sum()

    model = cpg_model(15, 1.5)  # not the model that the windows were chosen for
    for index, times in (([1, 0, 1], [0.1, 0.3, 0.02]), ([2, 3, 0], [0.0, 1e-6, 0.5])):
        value, (in_times, in_model) = total((np.array(times), model), np.array(index))
        assert value == pytest.approx(exact_total(times, model, index), abs=2e-5)
        sides = [exact_total(times, cpg_model(15 + step, 1.5), index) for step in (-0.01, 0.01)]
        assert in_model.strength == pytest.approx((sides[1] - sides[0]) / 0.02, abs=1e-5)
        for slot, time in enumerate(times):
            step = 1e-5 * time or 1e-9
            sides = [exact_total([at], model, index[slot : slot + 1]) for at in (time, time + step)]
            assert in_times[slot] == pytest.approx((sides[1] - sides[0]) / step, rel=1e-3)
    invalid, gradient = total((np.array([0.1, 0.6, 0.1]), model), np.array([0, 1, 2]))
    assert np.isnan([invalid, gradient[0][1]]).all()
    assert np.isnan(total((np.full(3, 0.1), model), np.array([0, 1, 4]))[0])
    assert total((np.zeros(3), model), np.array([0, 1, 2]))[0] == -np.inf


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f(KEY, np.full(3, 0.1)), "each of the 4 values"),
        (lambda f: f(KEY, 0.1, index=[4]), "from 0 to 3"),
        (lambda f: f(KEY, [0.1, 0.7], index=[0, 3]), "pair 3 is 0.7"),
        (lambda f: f(KEY, 0.1, kmer_model()), "another f"),
        (lambda _: batch_log_likelihood_fn(MODEL, [], max_time=1), "empty"),
        (lambda _: batch_log_likelihood_fn(MODEL, [("A", "AC")], max_time=1), "Pair 0"),
        (lambda _: log_likelihood_fn(graph_model(), "A" * 6, "C" * 6, max_time=1), "num_particles"),
    ],
)
def test_bad_arguments_are_refused(batch, call, message):
    with pytest.raises(InputError, match=message):
        call(batch)


@pytest.mark.statistical
def test_the_gradient_in_a_whole_table_is_exact():
    model, x, y = kmer_model(), "ACNTCGA", "ATGTYAA"
    f = log_likelihood_fn(model, x, y, max_time=0.2, tolerance=1e-4)
    found = jax.grad(f, 2)(KEY, 0.2, model).rates * model.rates
    exact = jax.grad(exact_log_likelihood)(model, x, y, 0.2).rates * model.rates
    assert np.abs(exact).max() > 0.1
    np.testing.assert_allclose(found, exact, atol=1e-4)


@pytest.mark.statistical
def test_second_derivatives_in_both_modes_and_a_map_over_times():
    x, y = "ACG", "ATG"
    f = log_likelihood_fn(MODEL, x, y, max_time=0.5, tolerance=0.001)

    def ours(point):
        return f(KEY, point[0], cpg_model(point[1]))

    def exact(point):
        return exact_log_likelihood(cpg_model(point[1]), x, y, point[0])

    point = jnp.array([0.2, 9.0])
    hessian = jax.hessian(exact)(point)
    np.testing.assert_allclose(jax.hessian(ours)(point), hessian, rtol=1e-3)
    assert jax.grad(jax.grad(f, 1), 1)(KEY, 0.2, cpg_model(9)) == pytest.approx(
        float(hessian[0, 0]), 1e-3
    )
    times = [0.001, 0.05, 0.5]
    values = [exact_log_likelihood(MODEL, x, y, time) for time in times]
    np.testing.assert_allclose(jax.vmap(f, (None, 0))(KEY, jnp.array(times)), values, atol=1e-5)


@pytest.mark.statistical
def test_lbfgs_finds_the_maximum_from_a_model_without_context():
    x = "".join(np.random.default_rng(0).choice(list("ACGT"), 3000))
    y = jaxsmc.simulate(KEY, cpg_model(12), x, 0.05)
    f = log_likelihood_fn(cpg_model(1), x, y, max_time=0.2)
    loss = jax.jit(
        jax.value_and_grad(lambda at: -f(KEY, jnp.exp(at[0]), cpg_model(jnp.exp(at[1]))))
    )

    def reference(at):
        return -jaxsmc.estimate(
            KEY, cpg_model(np.exp(at[1])), x, y, np.exp(at[0]), tolerance=0.005
        ).log_likelihood

    found = optimize.minimize(
        lambda at: tuple(np.array(one, float) for one in loss(at)),
        np.log([0.1, 1]),
        jac=True,
        method="L-BFGS-B",
        bounds=[(-6, np.log(0.19)), (-1, 4)],
    )
    best = optimize.minimize(reference, np.log([0.05, 12]), method="Nelder-Mead", tol=0.002)
    np.testing.assert_allclose(found.x, best.x, atol=0.01)
    assert found.fun == pytest.approx(best.fun, abs=0.1)


@pytest.mark.distributed
def test_value_and_gradient_lower_for_cuda_with_loops_of_fixed_length(accelerator_windows):
    model = kmer_model()
    f = batch_log_likelihood_fn(model, [("ACGTC", "TCGTA"), ("ACG", "ATG")], max_time=0.1)
    function = jax.value_and_grad(lambda point, index: f(KEY, *point, index).sum())
    exported = jax.export.export(jax.jit(function), platforms=["cuda"])
    text = exported((np.full(2, 0.1), model), np.arange(2)).mlir_module()
    assert "callback" not in text
    assert "f64" not in text
    assert not [
        line for line in text.splitlines() if "stablehlo.dot" in line and "HIGHEST" not in line
    ]
    conditions = re.findall(r"cond \{(.*?)\} do \{", text, re.DOTALL)
    assert len(conditions) == text.count("stablehlo.while(") > 0
    for condition in conditions:  # Each compares a counter with a constant, and does nothing else.
        assert re.findall(r"stablehlo\.(?!constant)(\w+)", condition) == ["compare", "return"]
        assert re.search(r"LT, %iterArg\w*, %c(_\d+)?,", condition)


@pytest.mark.statistical
def test_sites_have_the_exact_scores_and_the_samplers_substitutions():
    factors, x, y, time = np.ones(6), "AC-GNCG", "ATTGACN", 0.2

    def model_with(factors):
        rates = factors[:, None, None] * MODEL.base.base_rates()
        return jaxsmc.models.cpg(6, jaxsmc.models.independent(rates))

    sites = jaxsmc.site_profile(MODEL, x, y, time, tolerance=0.001)
    assert (sites.column.tolist(), "".join(sites.descendant)) == ([0, 1, 3, 4, 5, 6], "ATGACN")
    assert sites.share.sum() == pytest.approx(exact_log_likelihood(MODEL, x, y, time), abs=1e-4)
    assert sites.share[3] == pytest.approx(0, abs=1e-5)  # a masked site
    scores = jax.grad(lambda factors: exact_log_likelihood(model_with(factors), x, y, time))(
        factors
    )
    np.testing.assert_allclose(sites.substitutions - sites.predicted, scores, atol=1e-4)
    counts = [
        np.bincount(jaxsmc.sample_paths(key, MODEL, x, y, time).events["column"], minlength=7)
        / 1000
        for key in jax.random.split(KEY, 20)
    ]
    for site in (1, 2, 5):
        assert_mean(
            np.array(counts)[:, sites.column[site]], sites.substitutions[site], precision=0.03
        )


def test_without_context_a_share_is_the_sites_own_likelihood():
    model, x, y = jaxsmc.models.hky(3, [0.1, 0.2, 0.3, 0.4]), "ACT", "GCY"
    shares = [exact_log_likelihood(model, *site, 0.3) for site in zip(x, y, strict=True)]
    np.testing.assert_allclose(jaxsmc.site_profile(model, x, y, 0.3).share, shares, atol=1e-5)
