"""A tree with its substitutions."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxsmc.errors import InputError
from jaxsmc.plots.canvas import ACCENT, MAIN, make_panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxsmc.inference.trees.ancestors import Ancestors
    from jaxsmc.inference.trees.histories import TreeHistories

_MOST_NAMED = 80  # substitutions whose names still fit
_MOST_TIPS = 160  # whose names still fit
_BASE_COLOURS = {"A": "#009e73", "C": MAIN, "G": "#e69f00", "T": ACCENT}


def tree(result: "Ancestors | TreeHistories", particle: int = 0, *, ax: Any = None) -> "Figure":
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
    figure, (axes,) = make_panels(ax, 1, 1, (9, height))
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
        style = {"color": _BASE_COLOURS.get(letter, MAIN), "linewidths": 0, "zorder": 3}
        certainty = [marks[k].certainty for k in own]
        axes.scatter(*np.array(places)[own].T, 20, alpha=certainty, **style)
        if letter in _BASE_COLOURS:
            axes.scatter([], [], 20, label=f"to {letter}", **style)
    if len(marks) <= _MOST_NAMED:
        for mark, place in zip(marks, places, strict=True):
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
    certainty: float  # the product of the probabilities of the residues at the branch's ends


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
            certainty = min(1.0, float(chances[parent, site] * chances[node, site]))
            marks.append(_Mark(node, count / (len(sites) + 1), name, new, certainty))
    return marks
