"""The substitutions between an ancestor and its descendant."""

from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsmc.errors import InputError
from jaxsmc.inference.histories import Histories
from jaxsmc.plots.canvas import ACCENT, MAIN, make_panels, write_heading

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NAMES_AN_INCH = 7  # of mutations, written upright
_WIDEST = 24  # inches
_MOST_ROUTES = 6
_ROUTES_ACROSS = 9  # would fit side by side


def histories(paths: Histories, *, ax: Any = None) -> "Figure":
    """When each observed mutation arose, and where hidden substitutions are expected.

    C3T is the change from C to T in column 3, counting from 1. The columns with the most hidden
    substitutions are marked with their commonest indirect route.

    Examples
    --------
    >>> import jax, jaxsmc
    >>> paths = jaxsmc.sample_paths(jax.random.key(0), jaxsmc.models.cpg(10), "ACGT", "ATGT", 0.1)
    >>> histories(paths).axes[0].get_xticklabels()[0].get_text()
    'C2T'
    """
    if not isinstance(paths, Histories):
        raise InputError("plots.histories draws a result of sample_paths or sample_chain.")
    columns, times = paths.settling_times()
    width = min(max(8, 1 + len(columns) / _NAMES_AN_INCH), _WIDEST)
    figure, (top, *rest) = make_panels(ax, 2, 1, (width, 5.5), height_ratios=(2, 1))
    places, inches = np.arange(len(columns)), top.bbox.width / top.figure.dpi
    if len(columns):
        lowest, low, middle, high, highest = np.quantile(times, [0.05, 0.25, 0.5, 0.75, 0.95], 0)
        top.vlines(places, lowest, highest, MAIN, linewidth=0.8, label="90% of histories")
        top.vlines(
            places, low, high, MAIN, linewidth=min(5, 40 * inches / len(places)), label="50%"
        )
        top.plot(places, middle, ".", color=ACCENT, label="median")
        top.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
        named = places[:: int(len(places) / inches / (1.4 * _NAMES_AN_INCH)) + 1]
        names = [_name(paths, column) for column in columns[named]]
        top.set_xticks(named, names, rotation=90 if len(named) > inches else 0, fontsize=8)
    else:
        top.text(0.5, 0.5, "x and y do not differ", ha="center", transform=top.transAxes)
        top.set_xticks([])
    top.set(xlabel="mutation", ylabel="time of its last change")
    top.set(xlim=(-1, max(len(places), 1)), ylim=(0, paths.time or 1))
    for axes in rest:
        _hidden(axes, paths)
    if paths.status != "ok" and ax is None:
        write_heading(top, "", paths.status, over_figure=True)
    return figure


def _routes(paths: Histories, column: int) -> Counter[tuple[str, ...]]:
    """The residues that a column runs through, in the paths where it changes."""
    routes: dict[int, tuple[str, ...]] = {}
    events = paths.events[paths.events["column"] == column]
    for particle, old, new in events[["particle", "from", "to"]].tolist():
        routes[particle] = (*routes.get(particle, (old,)), new)
    return Counter(routes.values())


def _name(paths: Histories, column: int) -> str:
    routes = _routes(paths, column)
    ends = sorted({route[-1] for route in routes})  # several, if y is ambiguous
    return f"{next(iter(routes))[0]}{column + 1}{'/'.join(ends) if len(ends) < 4 else '?'}"


def _hidden(axes: Any, paths: Histories) -> None:
    hidden = paths.hidden_substitutions()
    axes.vlines(np.flatnonzero(hidden) + 1, 0, hidden[hidden != 0], MAIN)
    mutated, marked = paths.settling_times()[0], list[int]()
    for column in np.argsort(-hidden)[: min(_MOST_ROUTES, np.count_nonzero(hidden > 1e-9))]:
        if all(abs(column - other) > len(hidden) / _ROUTES_ACROSS for other in marked):
            direct = 2 if column in mutated else 1
            route = next(
                one for one, _ in _routes(paths, column).most_common() if len(one) > direct
            )
            place, label = (column + 1, hidden[column]), f"{column + 1}: {'→'.join(route)}"
            axes.annotate(label, place, (0, 2), textcoords="offset points", ha="center", size=8)
            marked.append(column)
    axes.set(xlabel="column", ylabel="hidden\nsubstitutions", xlim=(0, len(hidden) + 1))
    axes.set_ylim(0, 1.25 * hidden.max() or 1)
    axes.xaxis.get_major_locator().set_params(integer=True)
