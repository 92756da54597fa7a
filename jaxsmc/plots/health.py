"""How far an estimate can be trusted."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsmc.errors import InputError
from jaxsmc.inference.estimation import Estimate
from jaxsmc.plots.canvas import ACCENT, MAIN, make_panels, write_heading

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WIDE_RANGE = 30  # Weights that differ by a larger factor get a log axis.


def diagnostics(estimate: Estimate, *, ax: Any = None) -> "Figure":
    """An estimate with its method and status, and the evidence for its error.

    For the sampler, the panels have the final weights, the temperature and ESS at each step, and
    each block's acceptance. Weight that lies far to the right of the particles rests on few paths.
    An answer without particles has one panel, with the range that its error allows.

    Examples
    --------
    >>> import jax, jaxsmc
    >>> result = jaxsmc.estimate(jax.random.key(0), jaxsmc.models.cpg(10), "ACGT", "ATGT", 0.1)
    >>> diagnostics(result).get_suptitle().splitlines()[-1]
    'Status: ok'
    """
    if not isinstance(estimate, Estimate):
        raise InputError("plots.diagnostics draws a result of estimate.")
    error = estimate.standard_error
    digits = 3
    if 0 < error < math.inf:  # Show two digits of the error.
        digits = min(max(1 - math.floor(math.log10(error)), 1), 6)
    text = (
        f"log p = {estimate.log_likelihood:.{digits}f} ± {error:.{digits}f} at T = "
        f"{estimate.time:g}, by {estimate.method}"
    )
    if estimate.num_particles:
        figure, panels = make_panels(ax, 1, 3, (10, 3.4))
        for draw, axes in zip((_weights, _steps, _acceptance), panels, strict=False):
            draw(axes, estimate)
        text += f", with {estimate.num_particles:,} particles and an ESS fraction of "
        text += f"{estimate.ess_fraction:.2g}"
    else:
        figure, panels = make_panels(ax, 1, 1, (6.4, 2.4))
        _error_range(panels[0], estimate)
    write_heading(panels[0], text, estimate.status, over_figure=ax is None)
    return figure


def _weights(axes: Any, estimate: Estimate) -> None:
    if estimate.weight_histogram is None:
        _say(axes, "no weights were kept")
        return
    logs, particles, weight = estimate.weight_histogram
    edges = np.exp(np.append(logs, 2 * logs[-1] - logs[-2]) - (logs[1] - logs[0]) / 2)
    axes.stairs(particles, edges, fill=True, color=MAIN, alpha=0.5, label="of the particles")
    axes.stairs(weight, edges, color=ACCENT, linewidth=1.5, label="of the weight")
    axes.set(xlabel="final weight / mean weight", ylabel="share")
    axes.set_xscale("log" if edges[-1] > _WIDE_RANGE * edges[0] else "linear")
    axes.set_ylim(0, 1.35 * max(particles.max(), weight.max()))
    axes.legend(frameon=False, loc="upper left", fontsize=9)


def _steps(axes: Any, estimate: Estimate) -> None:
    steps = np.arange(len(estimate.temperatures) + 1)
    axes.plot(steps, [0, *estimate.temperatures], ".-", color=MAIN, label="temperature")
    axes.plot(steps[1:], estimate.step_ess, "o", color=ACCENT, markersize=4, label="ESS fraction")
    axes.set(xlabel="step", ylim=(0, 1.05))
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.legend(frameon=False, fontsize=9)


def _acceptance(axes: Any, estimate: Estimate) -> None:
    if not np.isfinite(estimate.acceptance).any():
        _say(axes, "no moves were needed")
        return
    axes.bar(np.arange(len(estimate.acceptance)), estimate.acceptance, color=MAIN)
    axes.set(xlabel="block", ylabel="acceptance", ylim=(0, 1.05))
    axes.xaxis.get_major_locator().set_params(integer=True)


def _error_range(axes: Any, estimate: Estimate) -> None:
    value, error = estimate.log_likelihood, estimate.standard_error
    if not (math.isfinite(value) and 0 < error < math.inf):
        _say(axes, "this value is exact" if error == 0 else "there is no number")
        return
    for errors, width in ((2, 1), (1, 4)):
        ends = (value - errors * error, value + errors * error)
        axes.hlines(0, *ends, MAIN, linewidth=width, label=f"± {errors} s.e.")
    axes.plot(value, 0, "o", color=ACCENT)
    note = "No particles. The error is that of\nunsolved windows and of rounding."
    axes.text(0.5, 0.08, note, ha="center", size=9, color="dimgrey", transform=axes.transAxes)
    axes.set(xlabel="log p(y | x, T)", yticks=[], xlim=(value - 3 * error, value + 3 * error))
    axes.ticklabel_format(axis="x", useOffset=False, style="plain")
    axes.xaxis.get_major_locator().set_params(nbins=4)
    axes.spines["left"].set_visible(False)
    axes.legend(frameon=False, ncols=2, loc="upper center", fontsize=9)


def _say(axes: Any, text: str) -> None:
    axes.text(0.5, 0.5, text, ha="center", color="dimgrey", transform=axes.transAxes)
    axes.set_axis_off()
