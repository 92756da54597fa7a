"""The driver that fits parameters, on Poisson counts, whose maximum and errors are known."""

import dataclasses

import numpy as np
import pytest

from jaxsmc import models
from jaxsmc.models.neighbours import as_kmer
from jaxsmc.optimize.objective import Information, ProfilePoint, ProfileSlope
from jaxsmc.optimize.parameters import Coordinates
from jaxsmc.optimize.profile_newton import examine, maximize

FREQUENCIES = [0.3, 0.2, 0.1, 0.4]
STEP = 1e-3


class NoNumber(Exception):
    pass


@dataclasses.dataclass
class Counts:
    """Counts with means ``time * rates(parameters)``. The time is fitted, or else it is 1."""

    coordinates: Coordinates
    rates: object
    counts: list
    fit_time: bool = True
    like_pairs: bool = True  # Otherwise it steers as trees do, by the curvature at a fixed time.
    noise: float = 0.0  # in standard errors
    seed: int = 0
    failure = NoNumber

    def __post_init__(self):
        self.random = np.random.default_rng(self.seed)

    def means(self, vector):
        return np.ravel(self.rates(*self.coordinates.values(vector).values()))

    def time(self, vector):
        return np.sum(self.counts) / self.means(vector).sum() if self.fit_time else 1.0

    def value(self, vector, time=None):
        means = self.means(vector) * (time or self.time(vector))
        return np.log(means) @ self.counts - means.sum()

    def hessian(self, slope, time=None):
        at, axes = slope.point.vector, STEP * np.eye(self.coordinates.size)[slope.live]

        def mixed(a, b):
            return sum(
                i * j * self.value(at + i * a + j * b, time) for i in (1, -1) for j in (1, -1)
            )

        return -np.array([[mixed(a, b) for a in axes] for b in axes]) / (2 * STEP) ** 2

    def at(self, vector):
        value = self.value(vector) + self.noise * self.random.normal()
        return ProfilePoint(vector=vector, value=value, noise=4 * self.noise)

    def move(self, origin, step, slack=0.0):
        return self.at(origin.point.vector + step)

    last_move = move

    def slope(self, point, live):
        gradient = np.zeros(self.coordinates.size)
        for index, axis in zip(live, STEP * np.eye(len(gradient))[live], strict=True):
            rise = self.value(point.vector + axis) - self.value(point.vector - axis)
            gradient[index] = rise / (2 * STEP)
        negligible = 0.002 + 2 * len(live) * self.noise**2
        slope = ProfileSlope(point=point, live=live, gradient=gradient, negligible=negligible)
        if self.noise:
            sizes = np.sqrt(np.abs(np.diag(self.curvature(slope).fixed)))
            gradient[live] += self.noise * sizes * self.random.normal(size=len(live))
        if self.like_pairs:
            full = self.curvature(slope)
            diagonal = full._replace(matrix=np.diag(np.diag(full.matrix)))
            return dataclasses.replace(slope, diagonal=diagonal)
        return slope

    def curvature(self, slope):
        fixed = self.hessian(slope, self.time(slope.point.vector))
        if self.like_pairs:
            return Information(slope.live, self.hessian(slope), np.diag(np.diag(fixed)), 0.002)
        return Information(slope.live, fixed, fixed, 0.02)

    def profile_information(self, slope, curvature):
        return curvature._replace(matrix=self.hessian(slope))


def fit(model, free, rates, counts, *, max_steps=30, **options):
    coordinates = Coordinates(model, free, fit_times=True)
    objective = Counts(coordinates, rates, counts, **options)
    start = objective.at(np.zeros(coordinates.size))
    found = maximize(objective, coordinates, start, max_steps=max_steps)
    return coordinates.values(found.point.vector), found


def fit_two(strength, kappa, counts, **options):
    """The maximum is at the ratios of the second and third counts to the first."""
    model = models.cpg(strength, models.hky(kappa, FREQUENCIES))
    return fit(model, ["strength", "kappa"], lambda *both: [1, *both], counts, **options)


def ratio_error(count, reference):
    return count / reference * np.sqrt(1 / count + 1 / reference)


both_ways = pytest.mark.parametrize("like_pairs", [True, False], ids=["diagonal", "secants"])


@both_ways
@pytest.mark.parametrize("start", [(1, 1), (0.01, 300), (500, 0.02)])
def test_the_maximum_and_the_errors_of_the_profile(start, like_pairs):
    values, found = fit_two(*start, [40, 320, 90], like_pairs=like_pairs)
    errors = [ratio_error(320, 40), ratio_error(90, 40)]
    assert found.converged and not found.problems and len(found.history) < 16
    assert np.all(np.abs(np.array([*values.values()]) - [8, 2.25]) < 0.02 * np.array(errors))
    np.testing.assert_allclose([*found.standard_errors.values()], errors, 0.03)


def test_noise_neither_stalls_the_fit_nor_biases_it():
    fits = [
        fit_two(1, 1, [40, 320, 90], like_pairs=False, noise=0.1, seed=seed) for seed in range(20)
    ]
    assert all(found.converged and len(found.history) < 15 for _, found in fits)
    scores = np.array([values["strength"] - 8 for values, _ in fits]) / ratio_error(320, 40)
    assert scores.std() < 0.5 and abs(scores.mean()) < 4 * scores.std() / np.sqrt(len(fits))


@both_ways
@pytest.mark.parametrize("rate", [1.0, 1e-4, 1e3])
def test_a_flat_direction_has_no_error_and_is_no_bound(rate, like_pairs):
    model, free = models.cpg(2, models.jc69(rate)), ["strength", "rate"]
    values, found = fit(model, free, lambda s, r: [r, r * s], [40, 320], like_pairs=like_pairs)
    assert found.converged and not found.problems
    assert values["strength"] == pytest.approx(8, 0.01)
    assert found.standard_errors["base.rate"] == np.inf
    assert found.standard_errors["strength"] == pytest.approx(ratio_error(320, 40), 0.03)


@both_ways
@pytest.mark.parametrize("kappa", [2, 2 + 1e-9, 40, 1e-9])
def test_a_parameter_at_zero_is_named_from_any_start(kappa, like_pairs):
    values, found = fit_two(1, kappa, [40, 320, 0], like_pairs=like_pairs)
    (problem,) = found.problems
    assert problem.startswith("base.kappa ran to its bound, zero") and "out of free" in problem
    assert values["base.kappa"] < 1e-3 and found.standard_errors["base.kappa"] == np.inf
    assert found.standard_errors["strength"] == pytest.approx(ratio_error(320, 40), 0.03)


@both_ways
def test_one_count_keeps_a_parameter_from_its_bound(like_pairs):
    values, found = fit_two(1, 2, [400, 320, 1], like_pairs=like_pairs)
    assert not found.problems and values["base.kappa"] == pytest.approx(1 / 400, 0.1)
    assert found.standard_errors["base.kappa"] == pytest.approx(ratio_error(1, 400), 0.1)


@both_ways
def test_a_parameter_that_trades_against_the_time_may_run_to_infinity(like_pairs):
    _, found = fit(models.cpg(2), "strength", lambda s: [1, s], [0, 900], like_pairs=like_pairs)
    assert found.problems[0].startswith("strength ran to its bound, infinity")
    assert found.point.value == pytest.approx(900 * np.log(900) - 900, abs=0.3)


def test_two_parameters_may_run_to_their_bounds_together():
    model, free = models.cpg(2, models.jc69()), ["strength", "rate"]
    _, found = fit(model, free, lambda s, r: [r, r * s], [0, 30], fit_time=False)
    assert [problem.split(", so")[0] for problem in found.problems] == [
        "strength ran to its bound, infinity",
        "base.rate ran to its bound, zero",
    ]


@both_ways
def test_the_largest_frequency_may_run_to_zero(like_pairs):
    counts = np.array([30, 50, 20, 0])
    model = models.hky(2, FREQUENCIES)
    _, found = fit(model, "frequencies", lambda f: f, counts, like_pairs=like_pairs)
    (problem,) = found.problems
    assert problem.startswith("frequencies[T] ran to its bound, zero")
    multinomial = np.sqrt(counts * (100 - counts) / 100**3)
    np.testing.assert_allclose(
        found.standard_errors["frequencies"], [*multinomial[:3], np.inf], 0.02
    )


@both_ways
def test_a_start_on_a_plateau_is_not_taken_for_a_bound(like_pairs):
    values, found = fit(
        models.cpg(1e-9), "strength", lambda s: [1, 0.01 + s], [1000, 50], like_pairs=like_pairs
    )
    assert not found.problems and values["strength"] == pytest.approx(0.04, 0.01)


def test_many_numbers_are_fitted_by_secants_and_have_no_errors():
    table = as_kmer(models.jc69(), 3)
    moving = np.asarray(table.rates) > 0
    counts = np.random.default_rng(0).integers(5, 50, moving.sum())
    options = {"fit_time": False, "like_pairs": False, "max_steps": 100}
    values, found = fit(table, "rates", lambda rates: rates[moving], counts, **options)
    assert found.converged and found.standard_errors is None
    assert np.all(np.abs(values["rates"][moving] - counts) < 0.2 * np.sqrt(counts))


def test_a_gradient_in_the_values_is_carried_to_the_coordinates():
    model = models.cpg(3, models.hky(2, [0.3, 0, 0.3, 0.4]))
    coordinates, random = Coordinates(model, None, fit_times=True), np.random.default_rng(0)
    vector, weights = random.normal(size=(2, coordinates.size))
    expected = weights @ coordinates.jacobian(vector, np.arange(coordinates.size))
    found = coordinates.gradient(vector, coordinates.by_name(weights))
    np.testing.assert_allclose(found, expected, atol=1e-8)


def test_a_fit_that_cannot_reach_the_maximum_says_so():
    def rates(strength):
        if strength > 3:
            raise NoNumber
        return [1, strength]

    values, found = fit(models.cpg(1), "strength", rates, [40, 320])
    assert not found.converged and isinstance(found.obstacle, NoNumber)
    assert 2 < values["strength"] <= 3 and found.standard_errors is None
    _, found = fit_two(0.01, 300, [40, 320, 90], max_steps=2)
    assert not found.converged and found.obstacle is None


@pytest.mark.parametrize(("strength", "reached"), [(8.1, True), (9.5, False)])
def test_the_check_refuses_a_point_a_standard_error_from_the_peak(strength, reached):
    coordinates = Coordinates(models.cpg(strength), "strength", fit_times=True)
    objective = Counts(coordinates, lambda s: [1, s], [40, 320])
    slope = objective.slope(objective.at(np.zeros(1)), np.arange(1))
    assert examine(objective, coordinates, slope, objective.curvature(slope)).reached == reached
