import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from plain import assert_mean, cpg_model, graph_model, kmer_model

from jaxsmc import InputError, estimate, exact_log_likelihood, log_likelihood_fn, models
from jaxsmc.inference.queries import (
    run_context,
)

X, Y, TIME = "CACGTA", "CGTGNA", 0.2
KEYS = jax.random.split(jax.random.key(4), 160)


def build(model):
    return log_likelihood_fn(model, X, Y, max_time=0.25, num_particles=1024)


def replicates(function, count=40):
    compiled = jax.jit(function)
    return np.array([ravel_pytree(compiled(key))[0] for key in KEYS[:count]])


def assert_all_agree(found, expected, *, precision):
    errors = found.std(0, ddof=1) / np.sqrt(len(found))
    assert np.all(np.abs(found.mean(0) - expected) < 4.5 * errors + 1e-3)
    assert np.linalg.norm(errors) < precision * np.linalg.norm(expected)


@pytest.fixture(scope="module")
def f():
    return build(cpg_model())


@pytest.fixture(scope="module")
def checked(f):
    """Value and gradient in the time and the model, compiled once."""
    return jax.jit(jax.value_and_grad(f, (1, 2)))


def test_value_and_gradient_in_time_and_every_parameter(checked):
    model = cpg_model(4, 3)  # not the one that sized the arrays
    found = np.array([ravel_pytree(checked(key, TIME, model))[0] for key in KEYS[:40]])
    exact = jax.value_and_grad(lambda *at: exact_log_likelihood(at[1], X, Y, at[0]), (0, 1))
    assert_all_agree(found, ravel_pytree(jax.jit(exact)(TIME, model))[0], precision=0.01)


@pytest.mark.statistical
def test_hessian_with_mixed_terms(f):
    def of(function):
        return jax.hessian(lambda point: function(point[0], cpg_model(point[1], point[2])))

    point = jnp.array([TIME, 6.0, 2.5])
    found = replicates(lambda key: of(lambda time, model: f(key, time, model))(point), 160)
    exact = jax.jit(of(lambda time, model: exact_log_likelihood(model, X, Y, time)))(point)
    assert_all_agree(found, exact.ravel(), precision=0.01)


@pytest.mark.parametrize("model", [kmer_model(k=3), graph_model()], ids=["table", "custom"])
@pytest.mark.statistical
def test_gradient_of_whole_tables(model):
    function = build(model)
    found = replicates(lambda key: jax.grad(lambda model: function(key, TIME, model))(model))
    exact = jax.jit(jax.grad(lambda model: exact_log_likelihood(model, X, Y, TIME)))(model)
    expected = ravel_pytree(exact)[0]
    # An entry that few paths use has too skewed a law for a normal tolerance.
    common = (np.abs(expected) > 0.02) | (expected == 0)
    assert_all_agree(found[:, common], expected[common], precision=0.02)


@pytest.mark.statistical
def test_vmap_and_jacfwd_over_times(f):
    times = jnp.array([0.002, 0.05, 0.25])
    found = replicates(lambda key: jax.vmap(jax.jacfwd(f, 1), (None, 0))(key, times))
    for column, time in zip(found.T, times.tolist(), strict=True):
        ends = [exact_log_likelihood(cpg_model(), X, Y, time * factor) for factor in (0.999, 1.001)]
        assert_mean(column, (ends[1] - ends[0]) / (0.002 * time), precision=0.05 / time)


@pytest.mark.parametrize(
    ("time", "model"),
    [
        (0.26, cpg_model()),
        (-0.1, cpg_model()),
        (np.nan, cpg_model()),
        (0.25, cpg_model(3000)),
        (0.2, jax.tree.map(np.negative, cpg_model())),
    ],
    ids=["late", "negative", "nan", "far", "negative parameters"],
)
def test_out_of_range_is_nan_or_right(checked, time, model):
    value, (slope, _) = checked(KEYS[0], time, model)
    if time == 0.25 and not np.isnan(value):
        assert float(value) == pytest.approx(exact_log_likelihood(model, X, Y, time), abs=0.5)
    else:
        assert np.isnan(value)
        assert np.isnan(slope)


@pytest.mark.statistical
def test_overflow_under_jit_is_nan():
    slow = models.cpg(2, models.jc69(0.01))
    function = log_likelihood_fn(slow, X, Y, max_time=1.0, num_particles=1024, has_aux=True)
    value, validity = function(KEYS[0], 1.0, models.cpg(2, models.jc69(5.0)))
    assert np.isnan(value)
    assert [name for name, flag in validity._asdict().items() if flag == 1] == ["outgrown"]


@pytest.mark.statistical
def test_an_unlucky_key_is_noisy_but_never_nan():
    x, y = "CACGTACGCGTACGGC" * 3, "CGTGNATGCGCATGAC" * 3
    function = log_likelihood_fn(cpg_model(), x, y, max_time=0.25, num_particles=64, has_aux=True)
    checked = jax.jit(jax.value_and_grad(function, 1, has_aux=True))
    keys, strong = jax.random.split(KEYS[0], 300), cpg_model(60)
    found = jax.tree.map(lambda *runs: np.array(runs), *(checked(k, 0.1, strong) for k in keys))
    (values, validity), slopes = found
    assert np.isfinite([values, slopes]).all()
    assert not np.any(validity[1:])
    assert values.std() > 0.3  # so noisy that some populations collapse
    assert 0.4 < np.sqrt(np.mean(validity.standard_error**2)) / values.std() < 2


def test_the_auxiliary_output_names_the_cause_of_nan():
    function = log_likelihood_fn(cpg_model(), X, Y, max_time=0.25, has_aux=True)
    negative = jax.tree.map(np.negative, cpg_model())
    for time, model, causes in [
        (0.2, cpg_model(), []),
        (0.3, cpg_model(), ["bad_time"]),
        (0.2, negative, ["bad_parameters"]),
    ]:
        value, validity = jax.jit(function)(KEYS[0], time, model)
        assert np.isnan(value) == bool(causes)
        assert [name for name, flag in validity._asdict().items() if flag == 1] == causes


@pytest.mark.parametrize(("y", "most"), [("CACGTA", 1e-3), ("CACGTN", 3)])
def test_the_error_of_an_unchanged_pair_s_slope_stays_small_at_short_times(y, most):
    result = estimate(KEYS[0], cpg_model(), X, y, 1e-6, method="smc")
    exact = exact_log_likelihood(cpg_model(), X, y, 1e-6) / 1e-6
    assert abs(result.gradient - exact) < 2 * result.gradient_error < 2 * most


def test_time_zero(checked):
    assert checked(KEYS[0], 0.0, cpg_model())[0] == -np.inf


def test_bad_calls_are_refused(f):
    with pytest.raises(InputError, match="above max_time"):
        f(KEYS[0], 0.3)
    with pytest.raises(InputError, match="differs in kind"):
        f(KEYS[0], 0.1, models.cpg(6))
    with pytest.raises(InputError, match="vmap"):
        f(KEYS[0], jnp.ones(2))


@pytest.mark.parametrize("kind", ["threefry2x32", "rbg", "philox2x32", "philox4x32", "old style"])
def test_every_kind_of_key_serves_and_every_word_of_it_counts(f, kind):
    try:
        key = jax.random.PRNGKey(1) if kind == "old style" else jax.random.key(1, impl=kind)
    except ValueError:
        pytest.skip(f"This JAX has no {kind}.")
    words = np.array(jax.random.key_data(key))
    others = words + np.eye(len(words), dtype=np.uint32)
    values = [float(f(one, TIME)) for one in (key, *others)]
    assert len(set(values)) == len(values)
    assert values == pytest.approx(
        [exact_log_likelihood(cpg_model(), X, Y, TIME)] * len(values), abs=0.3
    )
    assert run_context(key).key.tolist() == words.tolist()
