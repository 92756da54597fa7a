"""The public functions need nothing of a solver but its interface."""

import math
import subprocess
import sys

import numpy as np
import pytest
from plain import cpg_model
from scipy import optimize

from jaxsmc.data.pair import encode_pair
from jaxsmc.inference.estimation import EstimateTask
from jaxsmc.inference.scanning import ScanTask
from jaxsmc.inference.time_fitting import TimeFitTask
from jaxsmc.solvers.batch import Solutions
from jaxsmc.solvers.interface import Points, Solution


class Poisson(Solution):
    """Each site changes at rate 1, and never changes back."""

    method = "poisson"

    def __init__(self, count, length=300):
        self.pair = encode_pair(cpg_model(), "A" * length, "C" * count + "A" * (length - count))
        self.count, self.length = count, length

    def leaving_rates(self, into=None):
        return np.ones(self.length)

    def solve(self, times):
        return self.at(times), [[] for _ in times]

    def extend(self, time):
        pass

    def sketch(self, times):
        return self.count * np.log(times) - self.length * times

    def at(self, times):
        return Points(self.sketch(times), 0 * times, self.count / times - self.length, 0 * times)

    def derivatives_at(self, time):
        return self.sketch(time), self.count - self.length * time, -self.length * time


@pytest.mark.parametrize("count", [1, 7, 200])
def test_a_fit_finds_the_peak_and_the_interval_of_any_curve(count):
    curve, best = Poisson(count), count / 300
    (fit,) = TimeFitTask().results(Solutions([curve]))
    ends = [
        optimize.brentq(lambda time: curve.sketch(time) - curve.sketch(best) + 1.9207294, best, far)
        for far in (1e-9, 9)
    ]
    assert (fit.time, *fit.interval) == pytest.approx((best, *ends), rel=1e-6)
    assert (fit.method, fit.num_particles, fit.status) == ("poisson", 0, "ok")


def test_estimates_and_scans_of_a_solver_that_does_not_sample():
    result = EstimateTask(0.5).result(Poisson(2))
    assert result.log_likelihood == pytest.approx(2 * math.log(0.5) - 150)
    assert (result.num_particles, result.ess_fraction, *result.temperatures) == (0, 1, 1)
    curve = ScanTask(np.array([0.1, 0])).result(Poisson(0))
    assert (*curve.log_likelihood, *curve.gradient, curve.method) == (-30, 0, -300, -300, "poisson")


def test_the_sampler_is_not_imported_until_it_runs():
    program = (
        "import sys, jaxsmc.cli.pairs, jaxsmc.cli.trees, jaxsmc as j\n"
        "j.estimate, j.scan, j.fit_time_many, j.log_likelihood_fn\n"
        "assert not [name for name in sys.modules if name.startswith('jaxsmc.solvers.smc')]"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
