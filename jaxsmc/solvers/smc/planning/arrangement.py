"""The part of a plan that a pair and a tree share: blocks, room for jumps, and how loops run."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsmc.backend.device import current_device
from jaxsmc.backend.loops import Loops
from jaxsmc.data.pair import Pair
from jaxsmc.data.sites import Sites, pad, ragged, round_up
from jaxsmc.errors import InputError
from jaxsmc.models.base import Model
from jaxsmc.solvers.smc.planning import blocks as blocking
from jaxsmc.solvers.smc.planning import units as uniting
from jaxsmc.solvers.smc.planning.islands import line_up

MAX_CAPACITY = 2048
_WORTH_RESAMPLING = 0.3  # variance of the log weight
_JUMPS_PER_BLOCK = {False: 10.0, True: 2.5}  # by whether there are moves, which want small blocks
_LEAST_CAPACITY = 32
_CPU_LOAD = 512  # particles times blocks in one kernel; so few stay in the cache
_ACCELERATOR_LOAD = 2**22
_WIDEST_BAND = 4  # resampling between blocks pays only if they interact over a short range


@dataclasses.dataclass(frozen=True)
class Settings:
    """What is fixed at compilation, beside the shapes of the plan."""

    num_particles: int  # in one population
    capacity: int  # slots for jumps in a block; a path that fills the last has overflowed
    band: int  # how far apart neighbouring blocks lie; 0 turns resampling between blocks off
    tempered: bool = False  # whether the loop of temperatures and moves is compiled in
    resampling: str = "systematic"


class Outlook(NamedTuple):
    """What the sites are expected to do. For a tree, the pair stands for all its branches."""

    model: Model
    pair: Pair
    sites: Sites
    fewest: Float[np.ndarray, "site"]  # jumps
    hidden: Float[np.ndarray, "site"]  # jumps beyond those
    links: uniting.Links
    units: Int[np.ndarray, "unit member"]

    @property
    def most_units(self) -> int:
        """In a block."""
        return 512 if len(self.fewest) <= 1024 else 1024


def choose_blocks(outlook: Outlook, *, tempered: bool, shared: bool) -> Int[np.ndarray, "site"]:
    """Each site's block."""
    model, pair, _, fewest, hidden, links, units = outlook
    # Every particle pays for the longest path of each block, so an easy pair is left whole.
    if not tempered and len(fewest) <= outlook.most_units:
        fits = _slots(fewest.sum(), hidden.sum()) <= _LEAST_CAPACITY * (1 if shared else 2)
        if fits and uniting.uncaptured(links, units) < _WORTH_RESAMPLING:
            return np.zeros(len(fewest), int)
    return blocking.cut_blocks(
        _site_order(model, pair, units),
        units,
        links,
        fewest + 2 * hidden,  # Hidden jumps vary in number, and so need more room.
        jumps_per_block=_JUMPS_PER_BLOCK[tempered],
        lengths=(max(1, 2 * (model.radius or 0)), outlook.most_units),
    )


def arrange_blocks(
    outlook: Outlook,
    labels: Int[np.ndarray, "site"],
    states: uniting.States,
    unit_states: Int[np.ndarray, "unit"],
    settings: Settings,
    *,
    resampled: bool,
    shared: bool,
) -> tuple[blocking.Blocks, Settings]:
    """The blocks' arrays, and the settings with their band if the sweep may be ``resampled``."""
    units, neighbours = outlook.units, blocking.find_neighbours(outlook.pair.contexts, labels)
    band = int(np.abs(neighbours - np.arange(len(neighbours))[:, None])[neighbours >= 0].max())
    band = max(band, 1) if resampled and band <= _WIDEST_BAND else 0
    # Without resampling on the way, nothing keeps the sweep from taking all blocks at once.
    variance = uniting.uncaptured(outlook.links, units) if band and not settings.tempered else 0.0
    loops = _loops(outlook, settings, neighbours, variance, shared=shared)
    blocks = _arrange(
        labels, units, unit_states, states, neighbours, loops, outlook.most_units, shared
    )
    return blocks, dataclasses.replace(settings, band=band)


def _site_order(model: Model, pair: Pair, units: np.ndarray) -> Int[np.ndarray, "site"]:
    """Dependent sites close together, and on a general graph each unit's members adjacent."""
    if model.radius is not None:
        return np.arange(len(pair.start))
    position = np.argsort(line_up(pair.contexts))
    unit, member = np.nonzero(units >= 0)
    position[units[unit, member]] = position[units[unit, 0]]
    return np.argsort(position, kind="stable")


def _arrange(
    labels: np.ndarray,
    units: np.ndarray,
    unit_states: np.ndarray,
    states: uniting.States,
    neighbours: np.ndarray,
    loops: Loops,
    most_units: int,
    shared: bool,
) -> blocking.Blocks:
    count = len(neighbours)
    padded = _padded_blocks(count, shared)
    block, required = labels[units[:, 0]], ~states.final.ravel()[unit_states]
    order = np.lexsort((~required, block))
    fullest = int(np.bincount(block, minlength=1).max())
    columns = round_up(fullest, most_units) if shared else max(fullest, 1)
    listed = ragged(block[order], order, padded, columns)
    width = min(loops.lanes, -(-padded // 3))
    groups = blocking.group_blocks(blocking.colour_blocks(neighbours), width)

    def block_list(rows: np.ndarray, length: int) -> np.ndarray:
        return pad(np.where(rows < 0, padded - 1, rows).astype(np.int32), length, padded - 1)

    return blocking.Blocks(
        num_blocks=np.asarray(count, np.int32),
        unit_sites=pad(units, len(units) + 1, -1)[listed],
        unit_states=pad(unit_states, len(units) + 1, 0)[listed],
        required=np.bincount(block[required], minlength=padded).astype(np.int32),
        neighbours=block_list(neighbours if shared else neighbours[:, :count], padded),
        reach=block_list(np.maximum.accumulate(neighbours.max(1)), padded),
        groups=block_list(groups, padded),
        num_groups=np.asarray(len(groups), np.int32),
        loops=loops,
    )


def _slots(fewest: np.ndarray, hidden: np.ndarray) -> float:
    """Room for a Poisson tail of about 1e-6, with the hidden jumps coming in pairs."""
    return float(np.max(fewest + hidden + 5 * np.sqrt(2 * hidden))) + 7


def capacity(
    outlook: Outlook, labels: Int[np.ndarray, "site"], where: str, *, tight: bool = False
) -> int:
    """Slots for the jumps of the fullest block. ``tight`` suits islands, which need few."""
    slots = _slots(np.bincount(labels, outlook.fewest), np.bincount(labels, outlook.hidden))
    if not slots <= MAX_CAPACITY:
        raise InputError(
            f"{where} a block needs room for {slots:.3g} jumps, above the limit of "
            f"{MAX_CAPACITY}, or {slots * 8192 / 2**30:.2g} GiB a block for 1,024 particles. "
            "Check the units of the time and the rates: such sequences are long saturated."
        )
    if tight:
        return round_up(math.ceil(slots) - 2, _LEAST_CAPACITY // 4)
    return round_up(math.ceil(slots), _LEAST_CAPACITY)


def _padded_blocks(count: int, shared: bool) -> int:
    return round_up(count + 1, 16) if shared else count + 1


def _loops(
    outlook: Outlook, settings: Settings, neighbours: np.ndarray, variance: float, *, shared: bool
) -> Loops:
    """An accelerator takes as many blocks at once as its memory holds, and weighs side by side as
    many as add too little ``variance`` to need resampling between them."""
    device, padded = current_device(), _padded_blocks(len(neighbours), shared)
    if not device.accelerator:
        return Loops(lanes=max(1, min(_CPU_LOAD // settings.num_particles, -(-padded // 3))))
    sites = outlook.sites
    window = sites.affected.shape[1] * (sites.contexts.shape[1] + len(outlook.model.alphabet))
    lane_bytes = 8 * settings.capacity * (neighbours.shape[1] + 1) + 64 * window
    load = min(_ACCELERATOR_LOAD, device.population_bytes // lane_bytes)
    steps = -(-padded // max(1, load // settings.num_particles))
    lanes = span = -(-padded // steps)
    while span > 1 and variance * min(span / len(neighbours), 1) > _WORTH_RESAMPLING:
        span = -(-span // 2)
    return Loops(fixed=True, lanes=lanes, span=span)
