"""Everything that is decided on the host before a run: units, blocks and array sizes.

Sizes are rounded up to a few values and every loop stops at the true size, so that many pairs
share one compiled program.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsmc.backend.loops import Loops
from jaxsmc.data.pair import Pair
from jaxsmc.data.sites import Sites, is_packed, make_sites, pad, round_up
from jaxsmc.errors import InputError
from jaxsmc.models.base import Model
from jaxsmc.solvers.numerics import Data
from jaxsmc.solvers.reachability import fewest_jumps
from jaxsmc.solvers.smc.planning.blocks import (
    Blocks,
    Outlook,
    Settings,
    arrange_blocks,
    capacity,
    check_partition,
    choose_blocks,
)
from jaxsmc.solvers.smc.planning.hard_places import find_risks, make_wary, wary_units
from jaxsmc.solvers.smc.planning.islands import exposed_sites, island_partition
from jaxsmc.solvers.smc.planning.rate_summary import Survey, hidden_jumps, survey_pair
from jaxsmc.solvers.smc.planning.units import (
    USUAL_STATES,
    Links,
    States,
    count_states,
    find_links,
    form_units,
    list_states,
    surroundings,
    uncaptured,
    unit_kinds,
)

_MAX_TABLE_BYTES = 8 * 2**30
_UNIT_SIZES = (3, 4)  # the usual, and that for a pair whose mutations lie close
# By the size of the units: room for nearly any antibody, or for one hard place.
_SHARED_STATES = {3: 2048, 4: 8192, 5: 8192, 6: 8192, 7: 32768}
_WORTH_LARGER_UNITS = 2.0  # variance of the log weight, for each thousand sites
_MOST_STRAYS = 2.0  # events of uniformization in a block, beyond those of its direct path
_DIRECT_LOAD = 2**14  # particles times blocks in one kernel


class Grid(NamedTuple):
    """Nodes that crowd towards T. Bins from ``num_bins`` on are padding, and have no width."""

    num_bins: Int[Data, ""]
    remaining: Float[Data, "bin+2"]  # the share of T still to come at each node
    widths: Float[Data, "2 bin"]  # on the clock of a state not final, then final


class Plan(NamedTuple):
    """The arrays that compiled code gets."""

    sites: Sites
    states: States
    blocks: Blocks
    grid: Grid


class Layout(NamedTuple):
    """What a method asks of its plan."""

    # The proposal knows the context: units of several sites, and resampling between blocks.
    # Otherwise each site follows the exact conditioned law of the base rates.
    guided: bool
    islands: bool = False  # the paper's blocks, of which a move takes one
    wary: bool = True  # whether a guided plan may be, at hard places


class Problem(NamedTuple):
    """A pair under a model, looked at once, for plans at any time."""

    model: Model
    pair: Pair
    sites: Sites
    survey: Survey
    fewest_jumps: Float[np.ndarray, "site"]  # inf where the base rates cannot reach y
    fastest_base: float  # the largest leaving rate without context


def pose_problem(model: Model, pair: Pair) -> Problem:
    """Survey a pair."""
    length = len(pair.start)
    sites = make_sites(model, pair, round_up(length, 512 if is_packed(model) else 16))
    survey, base_rates = survey_pair(model, sites)
    fewest = fewest_jumps(pair, base_rates)
    return Problem(model, pair, sites, survey, fewest, float(base_rates.sum(-1).max()))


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
    model, pair, sites, survey, *_ = problem
    length = len(pair.start)
    hidden = hidden_jumps(survey, sites, time)
    links = find_links(survey, sites, hidden, time)
    wary = layout.guided and layout.wary
    risks = find_risks(survey, sites, links, hidden, time) if wary else None
    fewest = np.where(np.isfinite(problem.fewest_jumps), problem.fewest_jumps, 1)

    labels = None if partition is None else check_partition(partition, length)
    if labels is None and layout.islands:
        labels = island_partition(pair, hidden[:length])
    links = _within(labels, links)
    units = _units(problem, links, joined=layout.guided)
    stiffness = time * float(survey.fastest.max())
    if risks and not risks.escape(units):
        risks = None
    if risks:
        links, hidden = _within(labels, risks.links), (hidden + risks.hidden) / 2
        units = wary_units(model, pair, links, stiffness, units)
    outlook = Outlook(model, pair, sites, fewest, hidden[:length], links, units)
    if labels is None:
        labels = choose_blocks(outlook, tempered=tempered, shared=shared)
    states, unit_states = _states(problem, units, with_context=layout.guided, shared=shared)
    if risks:
        states = make_wary(model, pair, sites, states, units, risks.hidden)
    slots = capacity(outlook, labels, f"At time {time:g}", tight=layout.islands)
    settings = Settings(num_particles, slots, 0, tempered)
    blocks, settings = arrange_blocks(
        outlook, labels, states, unit_states, settings, resampled=layout.guided, shared=shared
    )
    if not layout.guided and not blocks.loops.fixed and _is_direct(problem, labels, time):
        steps = -(-len(blocks.required) // max(1, _DIRECT_LOAD // num_particles))
        blocks = blocks._replace(loops=Loops(lanes=-(-len(blocks.required) // steps), direct=True))
    if layout.islands:
        blocks = blocks._replace(exposed=pad(exposed_sites(pair, labels), len(sites.start), 0))
    fastest = float(survey.fastest.max()) if layout.guided else problem.fastest_base
    grid = make_grid(
        # Beside all that such a proposal misses, a coarser grid costs nothing.
        time * fastest / (4 if units.shape[1] > _UNIT_SIZES[0] and not risks else 1),
        states.sites.size * len(model.alphabet),
        fine=not layout.guided or not pair.contexts.size,
        shared=shared,
    )
    return Plan(sites, states, blocks, grid), settings, labels


def has_hard_places(problem: Problem, time: float) -> bool:
    """Whether a guided plan for this time would be wary."""
    hidden = hidden_jumps(problem.survey, problem.sites, time)
    links = find_links(problem.survey, problem.sites, hidden, time)
    risks = find_risks(problem.survey, problem.sites, links, hidden, time)
    return risks is not None and risks.escape(_units(problem, links, joined=True))


def _is_direct(problem: Problem, labels: np.ndarray, time: float) -> bool:
    """Whether most draws of a block have just one jump at each site that must change."""
    pair, events = problem.pair, time * problem.fastest_base
    simple = (problem.fewest_jumps <= 1).all() and (pair.allowed[pair.mutated].sum(1) == 1).all()
    strays = np.bincount(labels).max() * events
    return bool(simple and len(problem.model.alphabet) <= 4 and strays < _MOST_STRAYS)


def _within(labels: np.ndarray | None, links: Links) -> Links:
    if labels is None:
        return links
    return Links(*(row[labels[links.first] == labels[links.second]] for row in links))


def _units(problem: Problem, links: Links, *, joined: bool) -> Int[np.ndarray, "unit member"]:
    model, pair = problem.model, problem.pair
    largest = int(math.log(USUAL_STATES + 0.5, len(model.alphabet)))
    largest = largest if joined and pair.contexts.size else 1
    enough = _WORTH_LARGER_UNITS * max(1, len(pair.start) / 1000)
    for size in _UNIT_SIZES:
        units = form_units(pair, links, min(size, largest), in_line=model.radius is not None)
        if size >= largest or uncaptured(links, units) < enough:
            break
    return units


def _states(
    problem: Problem, units: np.ndarray, *, with_context: bool, shared: bool
) -> tuple[States, Int[np.ndarray, "unit"]]:
    model, pair = problem.model, problem.pair
    with_context = with_context and pair.contexts.size > 0
    if model.num_sites is None and (is_packed(model) or not with_context):
        labels = surroundings(pair, problem.sites, with_context=with_context)
        kinds, kind = unit_kinds(units, labels)
    else:
        kinds, kind = units, np.arange(len(units))
    size = len(model.alphabet)
    num_states = int(count_states(kinds, size).sum()) + 1
    needed = 150.0 * num_states * units.shape[1] * (size - 1)
    if needed > _MAX_TABLE_BYTES:
        raise InputError(
            f"{len(pair.start):,} sites of this model would need {needed / 2**30:.0f} GiB of "
            f"proposal tables, above the limit of {_MAX_TABLE_BYTES >> 30}; split the alignment."
        )
    if shared:
        num_states = round_up(num_states, _SHARED_STATES.get(units.shape[1], 256))
    states, starts = list_states(pair, kinds, num_states)
    return states, starts[kind]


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
