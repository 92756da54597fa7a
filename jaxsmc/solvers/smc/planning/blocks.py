"""Blocks: the sites that share a list of jumps and a Metropolis move (the paper's section 2.2).

This module cuts the sequence into blocks, finds which of them interact, sizes their lists, and
decides how compiled loops go through them.
"""

import dataclasses
import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsmc.backend.device import current_device, on_accelerator
from jaxsmc.backend.loops import Loops
from jaxsmc.data.pair import Pair
from jaxsmc.data.sites import Sites, pad, ragged, round_up
from jaxsmc.errors import InputError
from jaxsmc.models.base import Model
from jaxsmc.solvers.numerics import Data, round_up_finely
from jaxsmc.solvers.smc.planning.islands import edge_sites, order_by_dependence
from jaxsmc.solvers.smc.planning.units import Links, States, uncaptured

MAX_CAPACITY = 2048  # slots in a block's list; a path that needs more is long saturated
WORKING_ARRAYS = 16  # about so many, of ``Sites.entries_per_jump`` each, while a jump is scored
_LEAST_CAPACITY = 32  # Capacities double from here, so that most pairs share a program.
_LEAST_ISLAND_CAPACITY = 8  # Islands need few slots, and the paper's moves hold two lists for each.
_ISLAND_SLOTS_SAVED = 2  # of the spare ones, for the same reason
# Room for a Poisson tail of about 1e-6: so many standard deviations, and then some slots.
_TAIL_DEVIATIONS = 5
_SPARE_SLOTS = 7
_WORTH_RESAMPLING = 0.3  # the variance of the log weight; with less, the ESS stays high anyway
_HIDDEN_VARIANCE_PER_STRENGTH = 0.5  # the median among dense pairs under random tables, S5F and CpG
_WIDEST_BANDWIDTH = 4  # Resampling between blocks pays only if they interact over a short range.
# The jumps in a block. Moves need small blocks, or else few are accepted.
_JUMPS_PER_BLOCK = 10.0
_JUMPS_PER_MOVED_BLOCK = 2.5
_HIDDEN_JUMP_LOAD = 2  # against a required jump; hidden ones vary in number, so need more room
_LOAD_LEEWAY = 0.4  # the share by which a block may miss its jumps, to end at a weak link
_EQUAL_COST = 1e-9  # Running sums of the links' strengths differ by this much through rounding.
# The units in a block. Each jump takes a search among them.
_MOST_UNITS = 1024
_MOST_UNITS_IF_SHORT = 512  # in a sequence of up to ``_MOST_UNITS`` sites
_LEAST_BLOCKS = 16  # Their number is padded to this at least, so that pairs share a program.
_LEAST_FIXED_BLOCKS = 4  # Fixed loops work on the padding too, so they get less.
_LINEAR_NEIGHBOURS = 3  # of a block in a row, with itself; only every third can move at once
# Particles times blocks in one kernel.
_CPU_LOAD = 512  # So few stay in the cache.
_ACCELERATOR_LOAD = 2**22  # enough to keep it busy


class Blocks(NamedTuple):
    """The last block is always empty, and stands for padding in every list of blocks."""

    num_blocks: Int[Data, ""]
    unit_sites: Int[Data, "block unit member"]  # -1 for none
    unit_states: Int[Data, "block unit"]  # in x; state 0 is padding
    required: Int[Data, "block"]  # so many units, listed first, must jump
    neighbours: Int[Data, "block neighbour"]  # those sharing a rate term, and itself
    last_neighbour: Int[Data, "block"]  # of it or of any earlier block
    groups: Int[Data, "group lane"]  # blocks that can be updated at once
    num_groups: Int[Data, ""]
    loops: Loops = Loops()
    # For the paper's moves: two blocks' jumps meet only if one of them lies at such a site.
    at_border: Bool[Data, "site"] | None = None


@dataclasses.dataclass(frozen=True)
class KernelSettings:
    """What is fixed at compilation, beside the shapes of the plan."""

    num_particles: int  # in one population
    capacity: int  # slots for jumps in a block; a path that fills the last has overflowed
    # How far apart in their order neighbouring blocks can lie. 0 turns resampling between them off.
    bandwidth: int
    tempered: bool = False  # whether the loop of temperatures and moves is compiled in
    resampling: str = "systematic"


class SiteActivity(NamedTuple):
    """What the sites are expected to do. For a tree, the jumps are summed over all its branches."""

    model: Model
    pair: Pair
    sites: Sites
    fewest: Float[np.ndarray, "site"]  # jumps
    hidden: Float[np.ndarray, "site"]  # jumps beyond those
    links: Links
    units: Int[np.ndarray, "unit member"]

    @property
    def most_units(self) -> int:
        """In a block."""
        return _MOST_UNITS_IF_SHORT if len(self.fewest) <= _MOST_UNITS else _MOST_UNITS

    @property
    def hidden_variance(self) -> float:
        """About the variance of the log weight that hidden jumps make, by links between units."""
        first, second, _ = self.links
        hidden = (self.fewest[first] == 0) | (self.fewest[second] == 0)
        links = Links(*(field[hidden] for field in self.links))
        return _HIDDEN_VARIANCE_PER_STRENGTH * uncaptured(links, self.units)


def choose_blocks(
    activity: SiteActivity, *, tempered: bool, shared: bool
) -> Int[np.ndarray, "site"]:
    """Each site's block."""
    model, pair, _, fewest, hidden, links, units = activity
    # Every particle pays for the longest path of each block, so an easy pair is left whole.
    if not tempered and len(fewest) <= activity.most_units:
        # A plan that shares no program with other pairs can afford a capacity of its own.
        room = _LEAST_CAPACITY if shared else 2 * _LEAST_CAPACITY
        fits = _slots(fewest.sum(), hidden.sum()) <= room
        if fits and uncaptured(links, units) < _WORTH_RESAMPLING:
            return np.zeros(len(fewest), int)
    return cut_blocks(
        _site_order(model, pair, units),
        units=units,
        links=links,
        jumps=fewest + _HIDDEN_JUMP_LOAD * hidden,
        jumps_per_block=_JUMPS_PER_MOVED_BLOCK if tempered else _JUMPS_PER_BLOCK,
        shortest=max(1, 2 * (model.radius or 0)),  # so that only adjacent blocks interact
        longest=activity.most_units,
    )


def arrange_blocks(
    activity: SiteActivity,
    labels: Int[np.ndarray, "site"],
    *,
    states: States,
    unit_states: Int[np.ndarray, "unit"],
    settings: KernelSettings,
    resampled: bool,
    shared: bool,
) -> tuple[Blocks, KernelSettings]:
    """The blocks' arrays, and the settings with a bandwidth if the sweep may be ``resampled``."""
    units = activity.units
    neighbours = find_neighbours(activity.pair.contexts, labels)
    bandwidth = int(np.abs(neighbours - np.arange(len(neighbours))[:, None])[neighbours >= 0].max())
    bandwidth = max(bandwidth, 1) if resampled and bandwidth <= _WIDEST_BANDWIDTH else 0
    # Without resampling on the way, nothing keeps the sweep from taking all blocks at once.
    variance = uncaptured(activity.links, units) if bandwidth and not settings.tempered else 0.0
    loops = _loops(activity, settings, neighbours, variance, shared=shared)
    blocks = _arrange(
        activity,
        labels,
        states=states,
        unit_states=unit_states,
        neighbours=neighbours,
        loops=loops,
        shared=shared,
    )
    return blocks, dataclasses.replace(settings, bandwidth=bandwidth)


def cut_blocks(
    order: Int[np.ndarray, "site"],
    *,
    units: Int[np.ndarray, "unit member"],
    links: Links,
    jumps: Float[np.ndarray, "site"],
    jumps_per_block: float,
    shortest: int,
    longest: int,
) -> Int[np.ndarray, "site"]:
    """Cut the ordered sites at weak links, never through a unit, into blocks of similar load."""
    length = len(order)
    position = np.empty(length, int)
    position[order] = np.arange(length)

    def crossing(first: np.ndarray, second: np.ndarray, weights: Any) -> np.ndarray:
        low, high = np.sort([position[first], position[second]], axis=0) + 1
        steps = np.bincount(low, weights, length + 1) - np.bincount(high, weights, length + 1)
        return np.cumsum(steps)

    cuts = np.flatnonzero(crossing(units[:, 0], units.max(1), None) == 0)
    cost = crossing(*links)[cuts]
    load = np.append(0, np.cumsum(jumps[order]))[cuts]
    loads = jumps_per_block * np.array([1 - _LOAD_LEEWAY, 1 + _LOAD_LEEWAY])
    chosen = [0]
    here = 0
    while here < len(cuts) - 1:
        nearest, furthest = np.searchsorted(cuts, [cuts[here] + shortest, cuts[here] + longest + 1])
        low, high = np.searchsorted(load, load[here] + loads)
        high = min(max(min(high, furthest), nearest + 1), len(cuts))
        low = min(max(low, nearest), high - 1)
        # Among equally weak links, the middle one keeps a mutation away from both ends.
        weakest = np.flatnonzero(cost[low:high] <= cost[low:high].min() + _EQUAL_COST)
        here = high - 1 if high == len(cuts) else low + weakest[len(weakest) // 2]
        chosen.append(cuts[here])
    return np.searchsorted(chosen, position, "right") - 1


def check_partition(partition: Any, num_sites: int) -> Int[np.ndarray, "site"]:
    """Number a user's blocks from 0."""
    try:
        labels = np.asarray(partition)
    except ValueError:
        labels = np.asarray(None)
    if labels.shape != (num_sites,) or labels.dtype.kind not in "iu":
        raise InputError(
            f"partition must give an integer block label to each of the {num_sites} sites of x, "
            "not counting gaps."
        )
    return np.unique(labels, return_inverse=True)[1]


def find_neighbours(
    contexts: Int[np.ndarray, "site context"], blocks: Int[np.ndarray, "site"]
) -> Int[np.ndarray, "block neighbour"]:
    """For each block, itself and the blocks with which it shares a rate term, padded with -1.

    Two blocks share a term even if they only meet in the context of a third block's site.
    """
    count = np.int64(blocks.max() + 1)
    edges = np.flatnonzero(edge_sites(contexts, blocks))
    own = blocks[edges, None]
    members = np.hstack([own, np.where(contexts[edges] < 0, own, blocks[contexts[edges]])])
    pairs = [np.unique(column[:, None] * count + members) for column in members.T]
    block, other = np.divmod(np.unique(np.hstack([np.arange(count) * (count + 1), *pairs])), count)
    return ragged(block, other, int(count), _LINEAR_NEIGHBOURS)


def colour_blocks(neighbours: Int[np.ndarray, "block neighbour"]) -> Int[np.ndarray, "block"]:
    """Blocks of one colour have no neighbour in common, so their moves rescore different jumps."""
    taken: list[set[int]] = [set() for _ in neighbours]
    colours = []
    for row in neighbours.tolist():
        near = [taken[block] for block in row if block >= 0]
        forbidden = set().union(*near)
        colours.append(next(colour for colour in itertools.count() if colour not in forbidden))
        for seen in near:
            seen.add(colours[-1])
    return np.array(colours)


def group_blocks(colours: Int[np.ndarray, "block"], width: int) -> Int[np.ndarray, "group lane"]:
    """Split each colour into rows of ``width`` blocks, padded with -1."""
    order = np.argsort(colours, kind="stable")
    rank = np.arange(len(order)) - np.searchsorted(colours[order], colours[order])
    rows = np.cumsum(rank % width == 0) - 1
    return ragged(rows, order, rows[-1] + 1, width)


def _site_order(model: Model, pair: Pair, units: np.ndarray) -> Int[np.ndarray, "site"]:
    """Dependent sites close together, and on a general graph each unit's members adjacent."""
    if model.radius is not None:
        return np.arange(len(pair.start))
    position = np.argsort(order_by_dependence(pair.contexts))
    unit, member = np.nonzero(units >= 0)
    position[units[unit, member]] = position[units[unit, 0]]
    return np.argsort(position, kind="stable")


def _arrange(
    activity: SiteActivity,
    labels: np.ndarray,
    *,
    states: States,
    unit_states: np.ndarray,
    neighbours: np.ndarray,
    loops: Loops,
    shared: bool,
) -> Blocks:
    units = activity.units
    count = len(neighbours)
    padded = _padded_blocks(count, shared)
    block = labels[units[:, 0]]
    required = ~states.final.ravel()[unit_states]
    order = np.lexsort((~required, block))
    fullest = int(np.bincount(block, minlength=1).max())
    columns = round_up(fullest, activity.most_units) if shared else max(fullest, 1)
    listed = ragged(block[order], order, padded, columns)
    width = min(loops.lanes, -(-padded // _LINEAR_NEIGHBOURS))
    groups = group_blocks(colour_blocks(neighbours), width)
    # Fixed loops move the padding too, so they get only what a row of blocks would fill.
    usual_groups = _LINEAR_NEIGHBOURS if shared else 1
    padded_groups = max(len(groups), usual_groups) if loops.fixed else padded

    def block_list(rows: np.ndarray, length: int) -> np.ndarray:
        return pad(np.where(rows < 0, padded - 1, rows).astype(np.int32), length, padded - 1)

    return Blocks(
        num_blocks=np.asarray(count, np.int32),
        unit_sites=pad(units, len(units) + 1, -1)[listed],
        unit_states=pad(unit_states, len(units) + 1, 0)[listed],
        required=np.bincount(block[required], minlength=padded).astype(np.int32),
        neighbours=block_list(neighbours if shared else neighbours[:, :count], padded),
        last_neighbour=block_list(np.maximum.accumulate(neighbours.max(1)), padded),
        groups=block_list(groups, padded_groups),
        num_groups=np.asarray(len(groups), np.int32),
        loops=loops,
    )


def _slots(fewest: np.ndarray, hidden: np.ndarray) -> float:
    """Room for the jumps. Hidden ones come in pairs, which doubles their variance."""
    return float(np.max(fewest + hidden + _TAIL_DEVIATIONS * np.sqrt(2 * hidden))) + _SPARE_SLOTS


def choose_capacity(
    activity: SiteActivity, labels: Int[np.ndarray, "site"], where: str, *, tight: bool = False
) -> int:
    """Slots for the jumps of the fullest block. ``tight`` suits islands, which need few."""
    slots = _slots(np.bincount(labels, activity.fewest), np.bincount(labels, activity.hidden))
    if not slots <= MAX_CAPACITY:
        raise InputError(
            f"{where} a block needs room for {slots:.3g} jumps, above the limit of "
            f"{MAX_CAPACITY}, or {slots * 8192 / 2**30:.2g} GiB a block for 1,024 particles. "
            "Check the units of the time and the rates: such sequences are long saturated."
        )
    needed = math.ceil(slots) - (_ISLAND_SLOTS_SAVED if tight else 0)
    least = _LEAST_ISLAND_CAPACITY if tight else _LEAST_CAPACITY
    if on_accelerator():  # Its loops run through every slot.
        return round_up_finely(max(needed, least))
    return round_up(needed, least)


def _padded_blocks(count: int, shared: bool) -> int:
    """With the empty one."""
    if not shared:
        return count + 1
    if on_accelerator():
        return round_up(count, _LEAST_FIXED_BLOCKS) + 1
    return round_up(count + 1, _LEAST_BLOCKS)


def _loops(
    activity: SiteActivity,
    settings: KernelSettings,
    neighbours: np.ndarray,
    variance: float,
    *,
    shared: bool,
) -> Loops:
    """How many blocks the compiled loops take at once.

    An accelerator draws as many as its memory holds. It weighs side by side as many as add too
    little ``variance`` to need resampling between them.
    """
    device = current_device()
    padded = _padded_blocks(len(neighbours), shared)
    if not device.accelerator:
        lanes = min(_CPU_LOAD // settings.num_particles, -(-padded // _LINEAR_NEIGHBOURS))
        return Loops(lanes=max(1, lanes))
    entries = activity.sites.entries_per_jump(len(activity.model.alphabet))
    # A slot holds a time and a jump. Each of those, and each entry, takes 4 bytes.
    lane_bytes = 4 * (2 * settings.capacity * (neighbours.shape[1] + 1) + WORKING_ARRAYS * entries)
    load = min(_ACCELERATOR_LOAD, device.population_bytes // lane_bytes)
    room = padded - 1  # The last block is always empty.
    steps = -(-room // max(1, load // settings.num_particles))
    lanes = span = -(-room // steps)
    while span > 1 and variance * min(span / len(neighbours), 1) > _WORTH_RESAMPLING:
        span = -(-span // 2)
    return Loops(fixed=True, lanes=lanes, span=span)
