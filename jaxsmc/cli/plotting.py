"""``--plot``: what can be refused before the work, and saving the figure after it."""

from pathlib import Path
from typing import Any

import jaxsmc
from jaxsmc.cli.options import RunOptions
from jaxsmc.cli.request import Request
from jaxsmc.errors import InputError


def check_plot(run: RunOptions, path: Path) -> None:
    """Refuse now what would otherwise fail after the computation."""
    try:
        from matplotlib.backend_bases import FigureCanvasBase
    except ImportError:
        raise InputError("--plot needs matplotlib; run pip install 'jaxsmc[plot]'.") from None
    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"Cannot tell how to draw {path}; end its name in .png, .pdf or .svg.")
    if path.exists() and not (run.overwrite or run.resume):
        raise InputError(f"{path} exists; add --overwrite to replace it, or choose another --plot.")


def save_plot(request: Request, path: Path, result: Any) -> None:
    """Draw the result with the function of ``jaxsmc.plots`` that the command names."""
    getattr(jaxsmc.plots, request.task.plot)(result).savefig(path)
