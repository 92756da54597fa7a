"""Everything that is decided on the host before a run: units, blocks and array sizes.

Sizes are rounded up to a few values and every loop stops at the true size, so that many pairs
share one compiled program.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsmc.errors import InputError
from jaxsmc.models.base import Model
from jaxsmc.paths.pair import Pair
from jaxsmc.paths.sites import Sites, is_packed, make_sites, pad, ragged
from jaxsmc.solvers.smc.planning import blocks as blocking
from jaxsmc.solvers.smc.planning import units as uniting
from jaxsmc.solvers.smc.planning.device import Loops, current_device
from jaxsmc.solvers.smc.planning.grid import Grid, make_grid
from jaxsmc.solvers.smc.planning.islands import island_partition, line_up
from jaxsmc.solvers.smc.planning.reachability import fewest_jumps
from jaxsmc.solvers.smc.planning.survey import Survey, hidden_jumps, survey_pair

MAX_CAPACITY = 2048
_MAX_TABLE_BYTES = 8 * 2**30
_UNIT_SIZES = (3, 4)  # the usual, and that for a pair whose mutations lie close
_MOST_UNIT_STATES = 256
_SHARED_STATES = {3: 2048, 4: 8192}  # by the size of the units: room for nearly any antibody
_WORTH_LARGER_UNITS = 2.0  # variance of the log weight, for each thousand sites
_WORTH_RESAMPLING = 0.3  # variance of the log weight
_JUMPS_PER_BLOCK = {False: 10.0, True: 2.5}  # by whether there are moves, which want small blocks
_LEAST_CAPACITY = 32
_CPU_LOAD = 512  # particles times blocks in one kernel; so few stay in the cache
_ACCELERATOR_LOAD = 2**22
_WIDEST_BAND = 4  # resampling between blocks pays only if they interact over a short range


class Plan(NamedTuple):
    """The arrays that compiled code gets."""

    sites: Sites
    states: uniting.States
    blocks: blocking.Blocks
    grid: Grid


class Layout(NamedTuple):
    """What a method asks of its plan."""

    # The proposal knows the context: units of several sites, and resampling between blocks.
    # Otherwise each site follows the exact conditioned law of the base rates.
    guided: bool
    islands: bool = False  # the paper's blocks, of which a move takes one


@dataclasses.dataclass(frozen=True)
class Settings:
    """What is fixed at compilation, beside the shapes of the plan."""

    num_particles: int  # in one population
    capacity: int  # slots for jumps in a block; a path that fills the last has overflowed
    band: int  # how far apart neighbouring blocks lie; 0 turns resampling between blocks off
    tempered: bool = False  # whether the loop of temperatures and moves is compiled in
    resampling: str = "systematic"


class Problem(NamedTuple):
    """A pair under a model, looked at once, for plans at any time."""

    model: Model
    pair: Pair
    sites: Sites
    survey: Survey
    fewest_jumps: Float[np.ndarray, "site"]  # inf where the base rates cannot reach y


def pose_problem(model: Model, pair: Pair) -> Problem:
    """Survey a pair."""
    length = len(pair.start)
    sites = make_sites(model, pair, _round_up(length, 512 if is_packed(model) else 16))
    survey, base_rates = survey_pair(model, sites)
    return Problem(model, pair, sites, survey, fewest_jumps(pair, base_rates))


def make_plan(
    problem: Problem,
    time: float,
    *,
    layout: Layout,
    num_particles: int,
    tempered: bool,
    partition: Any = None,
    shared: bool = True,
) -> tuple[Plan, Settings, Int[np.ndarray, "site"]]:
    """Return a plan for times up to ``time``, its settings, and each site's block.

    A plan that is not ``shared`` with other pairs gets tighter arrays.
    """
    model, pair, sites, survey, _ = problem
    length = len(pair.start)
    hidden = hidden_jumps(survey, sites, time)
    links = uniting.find_links(survey, sites, hidden, time)
    hidden = hidden[:length]
    fewest = np.where(np.isfinite(problem.fewest_jumps), problem.fewest_jumps, 1)

    labels = None if partition is None else blocking.check_partition(partition, length)
    if labels is None and layout.islands:
        labels = island_partition(pair, hidden)
    if labels is not None:
        links = uniting.Links(*(row[labels[links.first] == labels[links.second]] for row in links))
    units = _units(problem, links, joined=layout.guided)
    most_units = 512 if length <= 1024 else 1024
    # Every particle pays for the longest path of each block, so an easy pair is left whole.
    if labels is None and not tempered and length <= most_units:
        fits = _slots(fewest.sum(), hidden.sum()) <= _LEAST_CAPACITY * (1 if shared else 2)
        if fits and uniting.uncaptured(links, units) < _WORTH_RESAMPLING:
            labels = np.zeros(length, int)
    if labels is None:
        labels = blocking.cut_blocks(
            _site_order(model, pair, units),
            units,
            links,
            fewest + 2 * hidden,  # Hidden jumps vary in number, and so need more room.
            jumps_per_block=_JUMPS_PER_BLOCK[tempered],
            lengths=(max(1, 2 * (model.radius or 0)), most_units),
        )

    states, unit_states = _states(problem, units, with_context=layout.guided, shared=shared)
    neighbours = blocking.find_neighbours(pair.contexts, labels)
    band = int(np.abs(neighbours - np.arange(len(neighbours))[:, None])[neighbours >= 0].max())
    settings = Settings(
        num_particles=num_particles,
        capacity=_capacity(_slots(np.bincount(labels, fewest), np.bincount(labels, hidden)), time),
        band=max(band, 1) if layout.guided and band <= _WIDEST_BAND else 0,
        tempered=tempered,
    )
    # Without resampling on the way, nothing keeps the sweep from taking all blocks at once.
    variance = uniting.uncaptured(links, units) if settings.band and not tempered else 0.0
    loops = _loops(problem, settings, neighbours, variance, shared=shared)
    blocks = _arrange(labels, units, unit_states, states, neighbours, loops, most_units, shared)
    grid = make_grid(
        # Beside all that such a proposal misses, a coarser grid costs nothing.
        time * float(survey.fastest.max()) / (4 if units.shape[1] > _UNIT_SIZES[0] else 1),
        states.sites.size * len(model.alphabet),
        fine=not layout.guided or not pair.contexts.size,
        shared=shared,
    )
    return Plan(sites, states, blocks, grid), settings, labels


def _units(
    problem: Problem, links: uniting.Links, *, joined: bool
) -> Int[np.ndarray, "unit member"]:
    model, pair = problem.model, problem.pair
    largest = int(math.log(_MOST_UNIT_STATES + 0.5, len(model.alphabet)))
    largest = largest if joined and pair.contexts.size else 1
    enough = _WORTH_LARGER_UNITS * max(1, len(pair.start) / 1000)
    for size in _UNIT_SIZES:
        units = uniting.form_units(
            pair, links, min(size, largest), in_line=model.radius is not None
        )
        if size >= largest or uniting.uncaptured(links, units) < enough:
            break
    return units


def _site_order(model: Model, pair: Pair, units: np.ndarray) -> Int[np.ndarray, "site"]:
    """Dependent sites close together, and on a general graph each unit's members adjacent."""
    if model.radius is not None:
        return np.arange(len(pair.start))
    position = np.argsort(line_up(pair.contexts))
    unit, member = np.nonzero(units >= 0)
    position[units[unit, member]] = position[units[unit, 0]]
    return np.argsort(position, kind="stable")


def _states(
    problem: Problem, units: np.ndarray, *, with_context: bool, shared: bool
) -> tuple[uniting.States, Int[np.ndarray, "unit"]]:
    model, pair = problem.model, problem.pair
    with_context = with_context and pair.contexts.size > 0
    if model.num_sites is None and (is_packed(model) or not with_context):
        labels = uniting.surroundings(pair, problem.sites, with_context=with_context)
        kinds, kind = uniting.unit_kinds(units, labels)
    else:
        kinds, kind = units, np.arange(len(units))
    size = len(model.alphabet)
    num_states = int(uniting.count_states(kinds, size).sum()) + 1
    needed = 150.0 * num_states * units.shape[1] * (size - 1)
    if needed > _MAX_TABLE_BYTES:
        raise InputError(
            f"{len(pair.start):,} sites of this model would need {needed / 2**30:.0f} GiB of "
            f"proposal tables, above the limit of {_MAX_TABLE_BYTES >> 30}; split the alignment."
        )
    if shared:
        num_states = _round_up(num_states, _SHARED_STATES.get(units.shape[1], 256))
    states, starts = uniting.list_states(pair, kinds, num_states)
    return states, starts[kind]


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
    columns = _round_up(fullest, most_units) if shared else max(fullest, 1)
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


def _capacity(slots: float, time: float) -> int:
    if not slots <= MAX_CAPACITY:
        raise InputError(
            f"At time {time:g} a block needs room for {slots:.3g} jumps, above the limit of "
            f"{MAX_CAPACITY}, or {slots * 8192 / 2**30:.2g} GiB a block for 1,024 particles. "
            "Check the units of the time and the rates: such a pair is long saturated."
        )
    return _round_up(math.ceil(slots), _LEAST_CAPACITY)


def _padded_blocks(count: int, shared: bool) -> int:
    return _round_up(count + 1, 16) if shared else count + 1


def _loops(
    problem: Problem, settings: Settings, neighbours: np.ndarray, variance: float, *, shared: bool
) -> Loops:
    """An accelerator takes as many blocks at once as its memory holds, and weighs side by side as
    many as add too little ``variance`` to need resampling between them."""
    device, padded = current_device(), _padded_blocks(len(neighbours), shared)
    if not device.accelerator:
        return Loops(lanes=max(1, min(_CPU_LOAD // settings.num_particles, -(-padded // 3))))
    sites = problem.sites
    window = sites.affected.shape[1] * (sites.contexts.shape[1] + len(problem.model.alphabet))
    lane_bytes = 8 * settings.capacity * (neighbours.shape[1] + 1) + 64 * window
    load = min(_ACCELERATOR_LOAD, device.population_bytes // lane_bytes)
    steps = -(-padded // max(1, load // settings.num_particles))
    lanes = span = -(-padded // steps)
    while span > 1 and variance * min(span / len(neighbours), 1) > _WORTH_RESAMPLING:
        span = -(-span // 2)
    return Loops(fixed=True, lanes=lanes, span=span)


def _round_up(size: int, least: int) -> int:
    """Double ``least`` until it holds ``size``; large sizes take finer steps."""
    step = least
    while step * (1 if step < 2**13 else 8) < size:
        step *= 2
    return step * max(1, -(-size // step))
