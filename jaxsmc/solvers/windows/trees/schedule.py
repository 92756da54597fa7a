"""Orders the steps of pieces into rows, and sizes the calls of the pruning program.

A row holds steps whose children lie in earlier rows: first the leaves, and then the other steps by
their depth in the piece. A CPU takes a few lanes in a row, and an accelerator up to a whole level.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxsmc.data.sites import round_up
from jaxsmc.solvers.kmer_table import BASES
from jaxsmc.solvers.windows.trees.layout import Pieces

MOST_STATES = 2**26  # in the steps of one call, which bounds its memory
_GROWTH = 4  # Each shape is compiled apart, so sizes are the least times a power of this.

# By width, on a CPU. Wider windows go one at a time.
_LANES_ON_A_CPU = {1: 136, 2: 72, 3: 40, 4: 8, 5: 8, 6: 8}
_STEPS_ON_A_CPU = {1: 2**14, 2: 2**13, 3: 2**12, 4: 2**10, 5: 768, 6: 256, 7: 64}
_STEPS_IF_WIDER = 16
_SPARE_ROWS = 32  # for the levels that end within a row
_MOST_ROWS_WITH_IDLE_LANES = 4096

# On an accelerator. An order over so many states takes about as long as it does to launch.
_STATES_A_LAUNCH = 2**19
_MOST_STATES_A_ROW = 2**22
_LEAST_LANES = 4
_LEAST_STEPS = 16
_ROWS_IN_STEPS_OF = 2

_CERTAIN_LEAVES, _OPEN_LEAVES, _LOWEST_INNER = range(3)  # the first levels


class CallShape(NamedTuple):
    """What a call is compiled for."""

    steps: int
    lanes: int
    rows: int
    rows_down: int  # the last ones, which hold all the steps that the pass down must take

    @property
    def first_cell(self) -> int:
        """Cell 0 stands for no step. A row's idle lanes may reach into a margin on either side."""
        return 1 + self.lanes

    @property
    def cells(self) -> int:
        return self.first_cell + self.steps + self.lanes


class OrderedSteps(NamedTuple):
    """The steps of one call, in the order of the pass up. Links are -1 where there is no step.

    A join is a branch of length zero that takes two of a polytomy's children.
    """

    numbers: Int[np.ndarray, "step"]  # among the pieces; a join has that of its polytomy
    is_join: Bool[np.ndarray, "step"]
    parents: Int[np.ndarray, "step"]
    siblings: Int[np.ndarray, "step"]
    children: Int[np.ndarray, "2 step"]
    level_sizes: Int[np.ndarray, "level"]

    @property
    def certain_leaves(self) -> int:
        """So many steps come first, and need no pass down."""
        return int(self.level_sizes[_CERTAIN_LEAVES])

    def count_rows(self, lanes: int) -> tuple[int, int]:
        """Of the pass up, and of the pass down."""
        rows = -(-self.level_sizes // lanes)
        return int(rows.sum()), int(rows[_OPEN_LEAVES:].sum())

    def row_edges(self, lanes: int) -> Int[np.ndarray, "row+1"]:
        rows = -(-self.level_sizes // lanes)
        sizes = np.full(rows.sum(), lanes)
        used = rows > 0
        sizes[rows.cumsum()[used] - 1] -= (rows * lanes - self.level_sizes)[used]
        return np.append(0, sizes.cumsum())


def split_into_calls(
    pieces: Pieces, width: int, *, accelerator: bool
) -> Iterator[Int[np.ndarray, "step"]]:
    """The steps of each call. Pieces of like size go together, so that their levels fill rows."""
    firsts, sizes = pieces.firsts, pieces.sizes
    steps = np.arange(len(pieces.nodes), dtype=np.int32)
    children = np.bincount((steps - pieces.to_parent)[pieces.to_parent > 0], minlength=len(steps))
    with_joins = sizes + np.add.reduceat(np.maximum(children - 2, 0), firsts)
    order = np.argsort(-with_joins, kind="stable")
    edges, edges_with_joins = (np.append(0, one[order].cumsum()) for one in (sizes, with_joins))
    steps += np.repeat(firsts[order] - edges[:-1], sizes[order])
    most = MOST_STATES // BASES**width
    first = 0
    while first < len(order):
        room = most
        if not accelerator:  # Deep pieces fill their rows only if enough of them go side by side.
            depth = _depths(_parents(pieces, steps[edges[first] : edges[first + 1]])).max()
            to_fill_rows = min(2 * int(depth) * _LANES_ON_A_CPU.get(width, 1), most // _GROWTH)
            room = _grown(_steps_on_a_cpu(width), to_fill_rows)
        room = _grown(room, with_joins[order[first]])
        stop = int(np.searchsorted(edges_with_joins, edges_with_joins[first] + room, "right")) - 1
        yield steps[edges[first] : edges[stop]]
        first = stop


def order_steps(
    pieces: Pieces,
    numbers: Int[np.ndarray, "step"],
    *,
    orders: Int[np.ndarray, "step"],
    is_open: Bool[np.ndarray, "step"],
) -> OrderedSteps:
    """Order these steps, which make up whole pieces.

    Within a level they follow their series' ``orders``, since a row is as slow as its longest.
    The pass down also takes the leaves that are ``open``.
    """
    count = len(numbers)
    parents, owners = _resolve_polytomies(_parents(pieces, numbers))
    depths = _depths(parents)
    levels = np.full(len(parents), _CERTAIN_LEAVES)
    levels[:count] = np.where(is_open, _OPEN_LEAVES, _CERTAIN_LEAVES)
    inner = parents[parents >= 0]
    levels[inner] = _LOWEST_INNER + depths.max() - 1 - depths[inner]
    keys = levels * (orders.max() + 1)
    keys[:count] += orders
    order = np.argsort(keys)

    places = np.full(len(order) + 1, -1)  # The last entries here and below serve the link -1.
    places[order] = steps = np.arange(len(order))
    parents = places[parents[order]]
    children = np.full((2, len(places)), -1)
    children[0, parents] = steps
    is_second = children[0, parents] != steps
    children[1, parents[is_second]] = steps[is_second]
    children[:, -1] = -1
    return OrderedSteps(
        numbers=numbers[owners[order]],
        is_join=order >= count,
        parents=parents,
        siblings=children[1 - is_second, parents],
        children=children[:, :-1],
        level_sizes=np.bincount(levels),
    )


def _parents(pieces: Pieces, numbers: Int[np.ndarray, "step"]) -> Int[np.ndarray, "step"]:
    """Each step's parent among these steps, or -1."""
    to_parent = pieces.to_parent[numbers]
    return np.where(to_parent > 0, np.arange(len(numbers)) - to_parent, -1)


def _resolve_polytomies(parents: Int[np.ndarray, "step"]) -> tuple[np.ndarray, np.ndarray]:
    """Pair off children under new joins until no step has three. Also each step's polytomy."""
    owners = np.arange(len(parents))
    while True:
        crowded = np.flatnonzero((np.bincount(parents + 1)[parents + 1] > 2) & (parents >= 0))
        if not len(crowded):
            return parents, owners
        crowded = crowded[np.argsort(parents[crowded], kind="stable")]
        above = parents[crowded]
        seconds = np.flatnonzero((np.arange(len(above)) - np.searchsorted(above, above)) % 2)
        joins = len(parents) + np.arange(len(seconds))
        parents, owners = np.append(parents, above[seconds]), np.append(owners, above[seconds])
        parents[crowded[seconds - 1]] = parents[crowded[seconds]] = joins


def _depths(parents: Int[np.ndarray, "step"]) -> Int[np.ndarray, "step"]:
    """Each doubling of the pointers climbs twice as far."""
    depths = (parents >= 0).astype(np.int32)
    above = np.where(parents >= 0, parents, np.arange(len(parents)))
    while (further := depths[above]).any():
        depths += further
        above = above[above]
    return depths


def lanes_on_a_cpu(level_sizes: Int[np.ndarray, "level"], width: int) -> int:
    """Fewer than usual for a few very deep pieces, which would leave most of them idle."""
    lanes = _LANES_ON_A_CPU.get(width, 1)
    if len(level_sizes) <= _MOST_ROWS_WITH_IDLE_LANES:
        return lanes
    return min(lanes, round_up(int(np.median(level_sizes)), 1))


def shape_on_a_cpu(ordered: OrderedSteps, width: int) -> CallShape:
    """One shape serves all but very large pieces, since the loops stop at the true size."""
    steps = _grown(_steps_on_a_cpu(width), len(ordered.numbers))
    lanes = lanes_on_a_cpu(ordered.level_sizes, width)
    rows = min(_grown(steps // lanes + _SPARE_ROWS, ordered.count_rows(lanes)[0]), steps)
    return CallShape(steps, lanes, rows, rows)


def shape_on_an_accelerator(
    calls: list[OrderedSteps], width: int, earlier: CallShape | None = None
) -> CallShape:
    """One shape for all these calls: the ``earlier`` one if it will do, or else the quickest."""
    steps = max(len(one.numbers) for one in calls)

    def with_lanes(lanes: int) -> CallShape:
        rows = np.max([one.count_rows(lanes) for one in calls], 0)
        rows += -rows % _ROWS_IN_STEPS_OF
        return CallShape(_grown(_LEAST_STEPS, steps), lanes, *rows.tolist())

    def cost(shape: CallShape) -> int:
        return (shape.rows + shape.rows_down) * (_STATES_A_LAUNCH + shape.lanes * BASES**width)

    if earlier and np.less_equal(with_lanes(earlier.lanes), earlier).all():
        return earlier
    most = max(min(2 * steps, _MOST_STATES_A_ROW // BASES**width), _LEAST_LANES)
    doublings = range((most // _LEAST_LANES).bit_length())
    return min((with_lanes(_LEAST_LANES << doubling) for doubling in doublings), key=cost)


def _steps_on_a_cpu(width: int) -> int:
    return _STEPS_ON_A_CPU.get(width, _STEPS_IF_WIDER)


def _grown(size: int, needed: int) -> int:
    while size < needed:
        size *= _GROWTH
    return size
