"""Pictures of results. They need matplotlib: install jaxsmc with its ``plot`` extra.

Each function returns a matplotlib figure; show it as a notebook's last line, or call ``savefig``.
"""

from io import BytesIO
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxsmc.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxsmc.inference.estimation import Estimate
    from jaxsmc.inference.histories import Histories
    from jaxsmc.inference.scanning import Scan
    from jaxsmc.inference.trees.ancestors import Ancestors
    from jaxsmc.inference.trees.histories import TreeHistories

__all__ = ["curve", "diagnostics", "histories", "tree"]

_MAIN, _ACCENT = "#1f6fb2", "#d1495b"
_MOST_TICKS = 40
_MOST_NAMED, _MOST_TIPS = 80, 160  # substitutions, and tips, whose names still fit
_BASE_COLOURS = {"A": "#009e73", "C": _MAIN, "G": "#e69f00", "T": _ACCENT}


def curve(scan: "Scan") -> "Figure":
    """The log likelihood and its gradient over T, each with a band of two standard errors."""
    figure, (top, bottom) = _figure(2, 1, (6.4, 5), sharex=True, height_ratios=(2, 1))
    order = [index for index in np.argsort(scan.times) if np.isfinite(scan.log_likelihood[index])]
    times = scan.times[order]
    for axes, values, errors, label in (
        (top, scan.log_likelihood[order], scan.standard_error[order], "log p(y | x, T)"),
        (bottom, scan.gradient[order], scan.gradient_error[order], "d log p / dT"),
    ):
        band = (values - 2 * errors, values + 2 * errors)
        axes.fill_between(times, *band, color=_MAIN, alpha=0.25, linewidth=0, label="± 2 s.e.")
        axes.plot(times, values, color=_MAIN, marker="." if len(times) < 20 else None)
        axes.set_ylabel(label)
    if order:
        heights = np.interp(scan.anchors, times, scan.log_likelihood[order])
        top.plot(scan.anchors, heights, "o", color=_ACCENT, label="sampler runs")
        top.legend(frameon=False)
    if order and times[0] > 0 and times[-1] > 20 * times[0]:
        bottom.set_xscale("log")
    bottom.axhline(0, color="grey", linewidth=0.6)
    bottom.set_xlabel("divergence time T")
    return figure


def histories(paths: "Histories") -> "Figure":
    """When each observed mutation arose, and where hidden substitutions are expected."""
    figure, (top, bottom) = _figure(2, 1, (8, 5.5), height_ratios=(2, 1))
    columns, times = paths.settling_times()
    places = np.arange(len(columns))
    if len(columns):
        lowest, low, middle, high, highest = np.quantile(times, [0.05, 0.25, 0.5, 0.75, 0.95], 0)
        top.vlines(places, lowest, highest, _MAIN, linewidth=0.8, label="90% of histories")
        top.vlines(places, low, high, _MAIN, linewidth=min(5, 250 / len(places)), label="50%")
        top.plot(places, middle, ".", color=_ACCENT, label="median")
        top.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
        every = -(-len(places) // _MOST_TICKS)
        top.set_xticks(places[::every], columns[::every] + 1, rotation=90, fontsize=8)
    top.set(xlabel="position of the mutation", ylabel="time of its last change")
    top.set_xlim(-1, max(len(places), 1))
    top.set_ylim(0, paths.time or 1)
    hidden = paths.hidden_substitutions()
    bottom.vlines(np.flatnonzero(hidden) + 1, 0, hidden[hidden != 0], _MAIN)
    bottom.set(xlabel="position", ylabel="hidden substitutions", xlim=(0, len(hidden) + 1))
    bottom.set_ylim(bottom=0)
    return figure


def diagnostics(estimate: "Estimate") -> "Figure":
    """The temperatures, the ESS at each step, and the acceptance of each block."""
    figure, (left, middle, right) = _figure(1, 3, (10, 3.2))
    steps = np.arange(len(estimate.temperatures) + 1)
    left.plot(steps, [0, *estimate.temperatures], ".-", color=_MAIN)
    left.set(xlabel="step", ylabel="temperature")
    middle.plot(steps[1:], estimate.step_ess, "o", color=_MAIN, markersize=4)
    middle.set(xlabel="step", ylabel="ESS fraction", xlim=(0, len(steps)))
    right.set(xlabel="block", ylabel="acceptance")
    if np.isfinite(estimate.acceptance).any():
        right.bar(np.arange(len(estimate.acceptance)), estimate.acceptance, color=_MAIN)
    else:
        right.text(0.5, 0.5, "no moves were needed", ha="center", transform=right.transAxes)
    for axes in (left, middle, right):
        axes.set_ylim(0, 1.05)
        axes.xaxis.get_major_locator().set_params(integer=True)
    figure.suptitle(f"log p = {estimate.log_likelihood:.3f} ± {estimate.standard_error:.3f}")
    return figure


def tree(result: "Ancestors | TreeHistories", particle: int = 0) -> "Figure":
    """A tree with its substitutions, coloured by the new residue and named if there are few.

    From ``trees.sample_paths``, these are one history's, at their times. From ``trees.ancestors``,
    they are the differences between the most probable sequences, evenly spaced, and paler where
    the ancestors are less sure.
    """
    shape, marks = result.tree, _substitutions(result, particle)
    depths, heights = shape.lengths.copy(), np.cumsum(shape.is_tip, dtype=float)
    for node in range(1, len(shape)):
        depths[node] += depths[shape.parents[node]]
    for node, children in reversed(list(enumerate(shape.children()))):
        if children:
            heights[node] = (heights[children[0]] + heights[children[-1]]) / 2
    num_tips, above = int(shape.is_tip.sum()), shape.parents[1:]
    height = min(1.5 + (0.4 if len(marks) <= _MOST_NAMED else 0.18) * num_tips, 30)
    figure, (axes,) = _figure(1, 1, (9, height))
    axes.hlines(heights[1:], depths[above], depths[1:], "dimgrey", linewidth=0.8)
    axes.vlines(depths[above], heights[above], heights[1:], "dimgrey", linewidth=0.8)
    text = {"textcoords": "offset points", "parse_math": False}
    for node, name in enumerate(shape.names):
        if name and num_tips <= _MOST_TIPS and (shape.is_tip[node] or not node):
            side = {"xytext": (6, 0)} if node else {"xytext": (-4, 0), "ha": "right"}
            axes.annotate(name, (depths[node], heights[node]), va="center", size=8, **side, **text)
    places = [
        (depths[m.node] - (1 - m.share) * shape.lengths[m.node], heights[m.node]) for m in marks
    ]
    for letter in sorted({mark.new for mark in marks}):
        own = [k for k, mark in enumerate(marks) if mark.new == letter]
        style = {"color": _BASE_COLOURS.get(letter, _MAIN), "linewidths": 0, "zorder": 3}
        sureness = [marks[k].sureness for k in own]
        axes.scatter(*np.array(places)[own].T, 20, alpha=sureness, **style)
        if letter in _BASE_COLOURS:
            axes.scatter([], [], 20, label=f"to {letter}", **style)
    for mark, place in zip(marks, places, strict=True) if len(marks) <= _MOST_NAMED else ():
        axes.annotate(mark.name, place, xytext=(0, 3), size=6, rotation=40, **text)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(frameon=False, ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1))
    axes.set(xlabel="time from the root", yticks=[], ylim=(num_tips + 0.7, 0))
    axes.spines["left"].set_visible(False)
    return figure


class _Mark(NamedTuple):
    node: int
    share: float  # of the branch, before the substitution
    name: str
    new: str
    sureness: float


def _substitutions(result: Any, particle: int) -> list[_Mark]:
    shape = result.tree
    if hasattr(result, "events"):
        return [
            _Mark(node, time / shape.lengths[node], f"{old}{column + 1}{new}", new, 1.0)
            for _, node, time, column, old, new in result.path(particle).tolist()
        ]
    if not hasattr(result, "probabilities"):
        raise InputError("plots.tree draws a result of trees.ancestors or trees.sample_paths.")
    residues, chances, marks = result.probabilities.argmax(2), result.probabilities.max(2), []
    for node, parent in enumerate(shape.parents[1:], 1):
        sites = np.flatnonzero(residues[node] != residues[parent])
        for count, site in enumerate(sites, 1):
            old, new = (result.alphabet[residues[end, site]] for end in (parent, node))
            name = f"{old}{result.column[site] + 1}{new}"
            sureness = min(1.0, float(chances[parent, site] * chances[node, site]))
            marks.append(_Mark(node, count / (len(sites) + 1), name, new, sureness))
    return marks


def _figure(rows: int, columns: int, size: tuple[float, float], **options: Any) -> tuple[Any, Any]:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise InputError("Plots need matplotlib; install jaxsmc with its 'plot' extra.") from None
    figure: Any = Figure(figsize=size, layout="constrained")
    figure._repr_png_ = lambda: _png(figure)  # A notebook shows it even without pyplot.
    panels = figure.subplots(rows, columns, squeeze=False, **options).ravel()
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def _png(figure: "Figure") -> bytes:
    buffer = BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()
