"""Pictures of results. They need matplotlib: install jaxsmc with its ``plot`` extra.

Each function returns a matplotlib figure; show it as a notebook's last line, or call ``savefig``.
To draw into a figure of your own, pass ``ax``: one Axes for the first panel alone, or a list with
one for each panel.
"""

from jaxsmc.plots.health import diagnostics
from jaxsmc.plots.profiles import sites
from jaxsmc.plots.substitutions import histories
from jaxsmc.plots.times import curve
from jaxsmc.plots.trees import tree

__all__ = ["curve", "diagnostics", "histories", "sites", "tree"]
