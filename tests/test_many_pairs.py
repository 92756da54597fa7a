import jax
import numpy as np
import optax
import pytest
from plain import cpg_model, graph_model, path_log_density, query_of, rate_table
from scipy import optimize

from jaxsmc import (
    InputError,
    estimate_many,
    exact_log_likelihood,
    fit_model,
    fit_time_many,
    simulate,
)
from jaxsmc.solvers.smc.pairs.path_statistics import join_statistics, log_densities, summarise
from jaxsmc.solvers.smc.pairs.paths import draw_paths
from jaxsmc.solvers.windows.pairs import terms

KEY, MODEL = jax.random.key(8), cpg_model()


def test_a_result_does_not_depend_on_its_neighbours_and_a_bad_pair_spares_them():
    pairs = [("ACGTCA", "ATGTCG"), ("ACG", "AC"), ("CGCGTTA", "TGCATTA"), ("AJ", "AC")]
    rows = list(estimate_many(KEY, MODEL, pairs, 0.1, method="smc"))
    assert [row.item for row in rows] == pairs
    assert [row.status == "ok" for row in rows] == [True, False, True, False]
    (alone,) = estimate_many(KEY, MODEL, pairs[2:3], 0.1, method="smc")
    assert alone.result.log_likelihood == rows[2].result.log_likelihood


def test_pairs_are_read_only_a_little_ahead():
    pairs = iter([("A", "AC")] * 10_000)
    next(estimate_many(KEY, MODEL, pairs, 0.1))
    assert len(list(pairs)) > 9000


@pytest.mark.parametrize("model", [MODEL, graph_model()])
def test_statistics_give_the_plain_density(model):
    query, time = query_of(model, "CGNACG", "TGAGCA"), 0.25
    jumps = draw_paths(query, time, 16).jumps
    statistics = join_statistics([summarise(model, query.pair, jumps)] * 2, 16, 4)
    found = jax.jit(log_densities, static_argnums=3)(model, np.full(2, time), statistics, 16)
    rates = rate_table(model, query.pair.contexts)
    for number in range(16):
        own = jumps[jumps["particle"] == number]
        path = list(zip(time * (1 - own["remaining"]), own["site"], own["after"], strict=True))
        plain = path_log_density(rates, query.pair.start, path, time)
        # Times as shares of T put a factor of T on each jump.
        assert float(found[1, number]) == pytest.approx(plain + len(path) * np.log(time), abs=1e-4)


@pytest.mark.parametrize("optimizer", [None, optax.adam(0.05)], ids=["default", "adam"])
@pytest.mark.statistical
def test_fit_finds_the_exact_maximum_and_its_standard_error(optimizer):
    x = "ACGTCG"
    found = simulate(KEY, MODEL, "|".join([x] * 60), 0.1).split("|")
    pairs = [("|".join([x] * 10), "|".join(found[first::6])) for first in range(6)]
    fit = fit_model(KEY, cpg_model(1), pairs, times=0.1, free=["strength"], optimizer=optimizer)

    def loss(strength):
        return -sum(exact_log_likelihood(cpg_model(strength), x, y, 0.1) for y in found)

    best = optimize.minimize_scalar(loss, bounds=(2, 15), options={"xatol": 0.005}).x
    error = 0.1 / np.sqrt(loss(best + 0.1) - 2 * loss(best) + loss(best - 0.1))
    assert fit.status == "ok"
    assert fit.parameters["strength"] == pytest.approx(best, abs=0.2 * error)
    assert fit.standard_errors["strength"] == pytest.approx(error, rel=0.1)
    assert fit.model.base.kappa == MODEL.base.kappa


def test_unknown_parameter_is_refused():
    with pytest.raises(InputError, match=r"no parameter 'lambda'.*strength"):
        fit_model(KEY, MODEL, [("AC", "AT")], free=["lambda"])


def test_a_batch_solves_its_windows_together_and_each_distinct_pair_once(monkeypatch):
    sizes, lay_out = [], terms.lay_out

    def watch(pairs, rates):
        sizes.append(len(pairs))
        return lay_out(pairs, rates)

    monkeypatch.setattr(terms, "lay_out", watch)
    x = "ACGTTCGA" * 8
    pairs = [(x, x[:k] + "A" + x[k + 1 :]) for k in (1, 2, 3, 1, 9)]
    rows = list(fit_time_many(KEY, MODEL, [*pairs, (x, "A")]))
    assert [row.status == "ok" for row in rows] == [True] * 5 + [False]
    assert sizes == [4]
    assert rows[0].result.time == rows[3].result.time != rows[1].result.time
