"""The times at which the proposal's hazards are tabulated."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsmc.solvers.numerics import Data


class Grid(NamedTuple):
    """Nodes that crowd towards T. Bins from ``num_bins`` on are padding, and have no width."""

    num_bins: Int[Data, ""]
    remaining: Float[Data, "bin+2"]  # the share of T still to come at each node
    widths: Float[Data, "2 bin"]  # on the clock of a state not final, then final


def make_grid(stiffness: float, entries: int, *, fine: bool, shared: bool) -> Grid:
    """Enough bins to follow the fastest rate times T, for tables of ``entries`` a node.

    A ``fine`` grid has many more, for a proposal that is to be the exact conditioned law.
    """
    count = 8 if stiffness < 4 else 16 if stiffness < 16 else 32 if stiffness < 64 else 64
    # A straight line misses by about stiffness / count ** 2.
    while fine and count < min(256, 128 * stiffness**0.5) and count * entries < 2**22:
        count *= 2
    room = max(count, 16) if shared and entries < 2**15 else count
    remaining = np.maximum(1 - np.arange(room + 2) / count, 0) ** 2
    widths = np.zeros((2, room))
    widths[0, :count] = np.append(-np.diff(np.log(remaining[:count])), np.inf)
    widths[1] = -np.diff(remaining[:-1])
    return Grid(np.asarray(count, np.int32), remaining, widths)
