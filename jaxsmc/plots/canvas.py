"""The panels and colours that all pictures share."""

import textwrap
from io import BytesIO
from typing import Any

import numpy as np

from jaxsmc.errors import InputError

MAIN, ACCENT = "#1f6fb2", "#d1495b"
_LETTERS_AN_INCH = 13  # of a heading, at its font size


def make_panels(
    ax: Any, rows: int, columns: int, size: tuple[float, float], **options: Any
) -> tuple[Any, list[Any]]:
    """A figure and its panels: new ones, or the user's ``ax``, which may be only the first few."""
    try:
        from matplotlib.axes import Axes
        from matplotlib.figure import Figure
    except ImportError:
        raise InputError("Plots need matplotlib; install jaxsmc with its 'plot' extra.") from None
    if ax is not None:
        given = np.ravel(ax).tolist()
        if not given or not all(isinstance(axes, Axes) for axes in given):
            raise InputError("ax must be a matplotlib Axes, or a list with one for each panel.")
        return given[0].figure, given[: rows * columns]
    figure: Any = Figure(figsize=size, layout="constrained")
    figure._repr_png_ = lambda: _png(figure)  # A notebook shows it even without pyplot.
    panels = figure.subplots(rows, columns, squeeze=False, **options).ravel().tolist()
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def write_heading(axes: Any, text: str, status: str, *, over_figure: bool = False) -> None:
    """A result's figures, and in the accent colour whatever puts them in doubt."""
    share = 1 if over_figure else axes.get_position().width
    width = max(20, int(_LETTERS_AN_INCH * share * axes.figure.bbox.width / axes.figure.dpi))
    lines = [*textwrap.wrap(text, width), *textwrap.wrap(f"Status: {status}", width, max_lines=4)]
    write = axes.figure.suptitle if over_figure else axes.set_title
    write("\n".join(lines), size=9, color="black" if status == "ok" else ACCENT, parse_math=False)


def _png(figure: Any) -> bytes:
    buffer = BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()
