import dataclasses

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxsmc
from jaxsmc import InputError, plots

KEY = jax.random.key(0)
MODEL = jaxsmc.models.cpg(10, jaxsmc.models.hky(4, [0.3, 0.2, 0.2, 0.3]))
X, Y, TIME = "TTCATTACGGATCC", "TTTGTTATGGATCY", 0.1


def test_a_scan_is_drawn_in_the_order_of_time():
    curve = jaxsmc.scan(KEY, MODEL, X, Y, [0.1, 0.05, 0.2])
    line = plots.curve(curve).axes[0].lines[0]
    assert line.get_ydata().tolist() == curve.log_likelihood[[1, 0, 2]].tolist()


@pytest.mark.parametrize(
    ("x", "y"), [(X * 3, Y * 3), (X * 3, X * 3), (X * 300, Y * 300)], ids="abc"
)
def test_the_curve_of_a_fit_is_the_likelihood_across_its_interval(x, y):
    fit = jaxsmc.fit_time(KEY, MODEL, x, y, log_prior=lambda times: -times)
    figure = plots.curve(fit)
    times, values = figure.axes[0].lines[0].get_data()
    assert times[0] <= fit.interval[0] < fit.interval[1] <= times[-1]
    np.testing.assert_allclose(
        values, jaxsmc.scan(KEY, MODEL, x, y, times).log_likelihood, atol=0.1
    )
    assert figure.axes[1].lines[0].get_ydata().tolist() == fit.posterior.density.tolist()
    assert plots.curve(dataclasses.replace(fit, profile=None))._repr_png_()


def test_histories_name_their_substitutions():
    figure = plots.histories(jaxsmc.sample_paths(KEY, MODEL, X, Y, TIME))
    assert [label.get_text() for label in figure.axes[0].get_xticklabels()] == ["C3T", "A4G", "C8T"]
    assert all("→" in text.get_text() for text in figure.axes[1].texts) and figure.axes[1].texts


def test_diagnostics_show_the_weights_and_the_status():
    result = jaxsmc.estimate(KEY, MODEL, X, Y, TIME, method="smc")
    logs, particles, weight = result.weight_histogram
    np.testing.assert_allclose([particles.sum(), weight.sum(), particles @ np.exp(logs)], 1, 0.03)
    figure = plots.diagnostics(dataclasses.replace(result, status="Few paths hold $ weight."))
    assert figure.axes[0].patches[1].get_data().values.tolist() == weight.tolist()
    assert "Few paths hold $ weight." in figure.get_suptitle()
    windows = plots.diagnostics(jaxsmc.estimate(KEY, MODEL, X, Y, TIME))
    assert len(windows.axes) == 1 and "by windows" in windows.get_suptitle()


def test_pictures_go_into_the_users_own_axes():
    figure = Figure()
    alone, *both = figure.subplots(3)
    curve = jaxsmc.scan(KEY, MODEL, X, Y, [0.1, 0.05, 0.2])
    assert plots.curve(curve, ax=alone) is plots.curve(curve, ax=both) is figure
    assert [axes.get_ylabel()[0] for axes in figure.axes] == ["l", "l", "d"]
    with pytest.raises(InputError, match="Axes"):
        plots.curve(curve, ax=figure)
    with pytest.raises(InputError, match="result of estimate"):
        plots.diagnostics(curve)
