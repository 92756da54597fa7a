"""Sums over populations, and cubics between knots, against the same figures from all particles."""

import jax
import numpy as np
import pytest
from plain import cpg_model, problem_of
from scipy import optimize

from jaxsmc import exact_log_likelihood, fit_time, scan
from jaxsmc.solvers.options import Options
from jaxsmc.solvers.smc.methods import make_schedule
from jaxsmc.solvers.smc.moments import pool, reduce_run
from jaxsmc.solvers.smc.pairs.curve import LocalCurve, blend, choose_knots
from jaxsmc.solvers.smc.pairs.engine import PairEngine


def runs_at(time, copies):
    engine = PairEngine(
        problem_of(cpg_model(), "CGACGT" * copies, "TGGCAT" * copies), time, Options()
    )
    seeds = np.arange(6, dtype=np.uint32).reshape(3, 2)
    return engine, [engine.run(seed, make_schedule([1])) for seed in seeds]


def test_moments_give_what_all_the_particles_do():
    time, other = 0.2, 0.22
    engine, runs = runs_at(time, 8)
    eves = np.random.default_rng(0).integers(600, size=1024)  # as after resampling
    runs = [run._replace(weights=run.weights._replace(eves=eves)) for run in runs]
    knots = np.log([1, other / time])
    samples = [reduce_run(run, time, knots, engine.num_blocks) for run in runs]
    found = pool([sample._replace(resampling_noise=0, rounding=0) for sample in samples])

    jumps = np.concatenate([run.jumps for run in runs])
    leave = np.concatenate([run.leave.astype(float) + run.leave_in_x for run in runs])
    constants = [run.offsets.sum(dtype=float) - time * float(run.leave_in_x) for run in runs]
    log_weights = np.array([run.weights.log_weights for run in runs]) + np.c_[constants]
    weights = np.exp(log_weights.ravel() + jumps * knots[1] - (other - time) * leave)
    shares, scores = weights / weights.sum(), jumps - other * leave
    family = np.concatenate([run.weights.eves + 1024 * n for n, run in enumerate(runs)])
    families = np.bincount(family, shares, len(family))
    deviations = np.bincount(family, shares * (scores - shares @ scores))
    expected = (
        np.log(weights.mean()),
        np.linalg.norm(families - families.mean()),
        shares @ scores,
        np.linalg.norm(deviations),
        1 / np.sum(shares**2),
        1 / np.sum(families**2),
        (families.max() - families.mean()) ** 2 / np.sum((families - families.mean()) ** 2),
    )
    assert [field[1] for field in found] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(("time", "copies"), [(0.03, 1), (0.2, 8)], ids=["to zero", "around"])
def test_interpolation_costs_little_beside_the_error(time, copies):
    engine, runs = runs_at(time, copies)

    def pooled_at(knots):
        return pool([reduce_run(run, time, knots, engine.num_blocks) for run in runs], unseen=3)

    knots = choose_knots(runs[0], time, engine.stiffness)
    between = (knots[1:] + 2 * knots[:-1]) / 3
    local = LocalCurve(time, knots, pooled_at(knots), runs[0].jumps.mean(), 3072)
    curve, direct = blend([local], time * np.exp(between)), pooled_at(between)
    assert curve.trusted.sum() >= 6
    for value, error in ((0, 1), (2, 3)):
        misses = np.abs(curve.points[value] - direct[value]) / direct[error]
        assert misses[curve.trusted].max() < 0.1
        ratios = (curve.points[error] / direct[error])[curve.trusted]
        assert 0.95 < ratios.min() <= ratios.max() < 1.3  # Between knots it errs on the safe side.


@pytest.mark.statistical
@pytest.mark.parametrize("copies", [4, 50], ids=["far apart", "close together"])
def test_errors_of_scans_and_fits_hold_between_reference_times(copies):
    model, parts = cpg_model(), [("CGACGT", "TGGCAT"), ("ACGTCA", "ACGTCA"), ("TCGCGA", "TCACGA")]
    x, y = ("|".join(rows * copies) for rows in zip(*parts, strict=True))

    def exact(time):
        return copies * sum(exact_log_likelihood(model, *part, time) for part in parts)

    best = optimize.minimize_scalar(
        lambda t: -exact(t), bounds=(0.02, 0.6), options={"xatol": 1e-7}
    )
    times = best.x * np.geomspace(0.6, 1.5, 12)
    truth, scores, fitted = np.array([exact(time) for time in times]), [], []
    for key in jax.random.split(jax.random.key(0), 24):
        curve = scan(key, model, x, y, times, method="smc", tolerance=0.1)
        fit = fit_time(key, model, x, y, method="smc", tolerance=0.1)
        scores.append((curve.log_likelihood - truth) / curve.standard_error)
        fitted.append(
            [
                (fit.time - best.x) / fit.time_error,
                (fit.log_likelihood + best.fun) / fit.standard_error,
            ]
        )
    for found in (np.array(scores), *np.transpose(fitted)):
        print(f"mean score {found.mean():+.2f}, spread {found.std():.2f}")
        assert abs(found.mean()) < 3.5 / np.sqrt(len(found))
        assert 0.5 < np.sqrt(np.mean(found**2)) < 1.45
