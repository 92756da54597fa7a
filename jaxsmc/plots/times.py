"""The log likelihood over T."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.interpolate import CubicSpline

from jaxsmc.errors import InputError
from jaxsmc.inference.scanning import Scan
from jaxsmc.inference.time_fitting import TimeFit
from jaxsmc.plots.canvas import ACCENT, MAIN, make_panels, write_heading

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_VALUE, _TIME = "log p(y | x, T)", "divergence time T"
_MOST_MARKERS = 20  # From so many times on, the line alone is clearer.
_WIDE_RANGE = 20  # Times that differ by a larger factor get a log axis.


def curve(scan: Scan | TimeFit, *, ax: Any = None) -> "Figure":
    """The log likelihood over T.

    From ``scan``, a second panel has its gradient, and each a band of two standard errors. From
    ``fit_time``, the best time and its interval are marked, and a second panel has any posterior.

    Examples
    --------
    >>> import jax, jaxsmc
    >>> fit = jaxsmc.fit_time(jax.random.key(0), jaxsmc.models.cpg(10), "ACGT" * 9, "ATGT" * 9)
    >>> len(curve(fit).axes)
    1
    """
    if isinstance(scan, TimeFit):
        return _fitted_curve(scan, ax)
    if not isinstance(scan, Scan):
        raise InputError("plots.curve draws a result of scan or fit_time.")
    figure, panels = make_panels(ax, 2, 1, (6.4, 5), sharex=True, height_ratios=(2, 1))
    order = [index for index in np.argsort(scan.times) if np.isfinite(scan.log_likelihood[index])]
    times = scan.times[order]
    curves = (
        (scan.log_likelihood[order], scan.standard_error[order], _VALUE),
        (scan.gradient[order], scan.gradient_error[order], "d log p / dT"),
    )
    for axes, (values, errors, label) in zip(panels, curves, strict=False):
        band = (values - 2 * errors, values + 2 * errors)
        axes.fill_between(times, *band, color=MAIN, alpha=0.25, linewidth=0, label="± 2 s.e.")
        axes.plot(times, values, color=MAIN, marker="." if len(times) < _MOST_MARKERS else None)
        axes.set_ylabel(label)
        if order and times[0] > 0 and times[-1] > _WIDE_RANGE * times[0]:
            axes.set_xscale("log")
    if order and len(scan.anchors):
        heights = np.interp(scan.anchors, times, scan.log_likelihood[order])
        panels[0].plot(scan.anchors, heights, "o", color=ACCENT, label="sampler runs")
    panels[0].legend(frameon=False)
    for axes in panels[1:]:
        axes.axhline(0, color="grey", linewidth=0.6)
    panels[-1].set_xlabel(_TIME)
    if scan.status != "ok":
        write_heading(panels[0], "", scan.status)
    return figure


def _fitted_curve(fit: TimeFit, ax: Any) -> "Figure":
    count = 1 if fit.posterior is None else 2
    figure, panels = make_panels(ax, count, 1, (6.4, 2 + 1.8 * count), sharex=True)
    top, (low, high) = panels[0], fit.interval
    if fit.profile is None:
        top.text(0.5, 0.5, "this fit holds no curve", ha="center", transform=top.transAxes)
        top.set(xticks=[], yticks=[])
    else:
        times, values = _smooth(fit.profile, low, high)
        top.plot(times, values, color=MAIN)
        shade = {"color": MAIN, "alpha": 0.15, "linewidth": 0}
        top.axvspan(low, min(high, times[-1]), label="profile interval", **shade)
        if fit.time < math.inf:
            top.plot(fit.time, fit.log_likelihood, "o", color=ACCENT, label="best time")
        top.legend(frameon=False)
        top.ticklabel_format(axis="y", useOffset=False)
    top.set_ylabel(_VALUE)
    write_heading(top, f"T = {fit.time:.4g}, from {low:.4g} to {high:.4g}", fit.status)
    if fit.posterior is not None and len(panels) > 1:
        times, density, mean, (low, high) = fit.posterior
        inside = (times >= low) & (times <= high)
        panels[1].plot(times, density, color=MAIN)
        panels[1].fill_between(
            times, density, where=inside, color=MAIN, alpha=0.15, label="credible interval"
        )
        panels[1].axvline(mean, color=ACCENT, linewidth=1, label="mean")
        panels[1].set(ylabel="posterior density", ylim=(0, None))
        panels[1].legend(frameon=False)
    panels[-1].set_xlabel(_TIME)
    return figure


def _smooth(profile: np.ndarray, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    """A spline through the profile's points, a little beyond the interval."""
    times, values = profile[:, np.isfinite(profile[1])]
    # The curve is nearly m log T - c T: smooth in log T, or without mutations in T itself.
    scale = np.log if times.all() else np.asarray
    places, kept = scale(times), list[int]()
    room = np.ptp(places[:3]) / 20
    for index, place in enumerate(places):  # Two close points would magnify a sampler's noise.
        if np.all(np.abs(places[kept] - place) > room):
            kept.append(index)
    kept.sort(key=places.__getitem__)
    margin = (high - low) / 4
    grid = np.linspace(max(times.min(), low - margin), min(times.max(), high + margin), 200)
    if len(kept) < 2:
        return times[kept], values[kept]
    return grid, CubicSpline(places[kept], values[kept])(scale(grid))
