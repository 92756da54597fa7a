import jax
import numpy as np
import pytest
from plain import cpg_model, dense_generator, expected_jumps
from scipy.linalg import expm

from jaxsmc import InputError, sample_chain, sample_paths

KEY, MODEL, X, Y, TIME = jax.random.key(6), cpg_model(), "C-ANCG", "TAGACA", 0.3


CHAINS = [pytest.param(name, marks=pytest.mark.statistical) for name in ("chain", "warm chain")]


@pytest.fixture(scope="module", params=["smc", *CHAINS])
def paths(request):
    if request.param == "smc":
        return sample_paths(KEY, MODEL, X, Y, TIME, num_paths=6000)
    warm = request.param == "warm chain"
    return sample_chain(KEY, MODEL, X, Y, TIME, num_chains=1024, num_draws=6, warm_start=warm)


def test_events_lead_from_x_to_y_in_the_users_columns(paths):
    assert paths.status == "ok"
    assert set(paths.events["column"]) == {0, 2, 4, 5}
    for particle in range(0, paths.num_paths, 97):
        letters, events = list(X), paths.path(particle)
        assert np.all(np.diff(events["time"], prepend=0, append=TIME) >= 0)
        for event in events:
            assert letters[event["column"]] == event["from"]
            letters[event["column"]] = event["to"]
        assert "".join(letters) == paths.sequence_at(TIME, particle) == "T-GNCA"
        assert paths.sequence_at(0, particle) == X


def test_expected_jumps_are_exact(paths):
    mean, error = paths.expectation(len)
    assert abs(mean - expected_jumps(MODEL, X, Y, TIME)) < 4 * error < 0.1
    assert paths.hidden_substitutions().sum() == pytest.approx(mean - 3)


def test_intermediate_sequence_has_the_exact_law(paths):
    generator, start, agrees = dense_generator(MODEL, X, Y)
    law = expm(0.1 * generator)[start] * (expm((TIME - 0.1) * generator) @ agrees)
    mean, error = paths.expectation(lambda path: np.all(path["time"] > 0.1))
    untouched = np.exp(0.1 * generator[start, start]) * (expm(0.2 * generator) @ agrees)[start]
    assert abs(mean - untouched / law.sum()) < 4 * error < 0.04
    still_x = np.mean(
        [paths.sequence_at(0.1, particle) == X for particle in range(paths.num_paths)]
    )
    assert abs(still_x - law[start] / law.sum()) < 5 * error


def test_order_of_two_mutations_follows_the_rates():
    # In a short time the two orders have the weights 1 x strength and 1 x 1.
    paths = sample_paths(KEY, cpg_model(4), "CA", "TG", 1e-4, num_paths=8000)
    assert paths.probability_before(1, 0) == pytest.approx(0.8, abs=4 * np.sqrt(0.16 / 8000))
    with pytest.raises(InputError, match="do not differ at column 2"):
        paths.probability_before(0, 2)


def test_impossible_histories_are_refused():
    with pytest.raises(InputError, match="no history"):
        sample_paths(KEY, MODEL, X, Y, 0)
    assert len(sample_paths(KEY, MODEL, X, X, 0).events) == 0
