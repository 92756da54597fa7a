"""Everything that is decided on the host before a pair's run: units, blocks and array sizes.

Sizes are rounded up to a few values and every loop stops at the true size, so that many pairs share
one compiled program.
"""

import dataclasses
from typing import Any, NamedTuple, Self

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
    KernelSettings,
    SiteActivity,
    arrange_blocks,
    check_partition,
    choose_blocks,
    choose_capacity,
)
from jaxsmc.solvers.smc.planning.hard_places import find_risks, hard_place_units, make_defensive
from jaxsmc.solvers.smc.planning.islands import border_sites, island_partition
from jaxsmc.solvers.smc.planning.rate_summary import RateSummary, hidden_jumps, summarise_rates
from jaxsmc.solvers.smc.planning.units import (
    DENSE_MEMBERS,
    USUAL_MEMBERS,
    Links,
    States,
    count_states,
    distinct_units,
    find_links,
    form_units,
    label_alike_sites,
    list_states,
    most_members,
    uncaptured,
)

_MAX_TABLE_BYTES = 8 * 2**30  # More is refused, before it exhausts a usual machine.
_BYTES_PER_TRANSITION = 150.0  # roughly, over all the tables and their grid points
# Sites are padded to these at least. Only a packed model's padding is nearly free.
_LEAST_PACKED_SITES = 512
_LEAST_GRAPH_SITES = 16
# States are padded by the size of the units: to room for nearly any antibody, or one hard place.
_SHARED_STATES = {3: 2048, 4: 8192, 5: 8192, 6: 8192, 7: 32768}
_SHARED_STATES_OF_SMALL_UNITS = 256
# The variance of the log weight that the usual units may leave, in each stretch of sites. The
# sweep resamples along the sequence, so a longer one can bear more.
_WORTH_LARGER_UNITS = 2.0
_STRETCH = 1000
# Uniformization pays if a block expects few events beyond its required jumps, and each event has
# few residues to choose from.
_MOST_EXTRA_EVENTS = 2.0
_MOST_UNIFORMIZED_RESIDUES = 4
_UNIFORMIZATION_LOAD = 2**14  # particles times blocks in one kernel
# The grid in time. A straight line misses a hazard by about stiffness / bins ** 2, so the bins
# double whenever the stiffness grows fourfold.
_LEAST_BINS = 8
_MOST_BINS = 64
_STIFFNESS_OF_LEAST_BINS = 4
_COARSER_FOR_DENSE_PAIRS = 4  # in stiffness; beside all that their proposal misses, it is free
_MOST_FINE_BINS = 256
_FINE_BINS_AT_UNIT_STIFFNESS = 128  # for a miss below 1e-4
_MOST_FINE_ENTRIES = 2**22  # of the hazards' table, which bounds its memory
_SHARED_BINS = 16  # Tables with few entries are padded to this, so that more pairs share a program.
_MOST_PADDED_ENTRIES = 2**15  # at one grid point


class TimeGrid(NamedTuple):
    """The times at which hazards are tabulated. Bins from ``num_bins`` on are empty padding."""

    num_bins: Int[Data, ""]
    remaining: Float[Data, "bin+2"]  # the share of T still to come at each point
    widths: Float[Data, "2 bin"]  # in -log(1 - t / T), and in t / T; see ``tables``


class PairPlan(NamedTuple):
    """The arrays that compiled code gets."""

    sites: Sites
    states: States
    blocks: Blocks
    grid: TimeGrid

    def with_substeps(self, substeps: int) -> Self:
        loops = dataclasses.replace(self.blocks.loops, substeps=substeps)
        return self._replace(blocks=self.blocks._replace(loops=loops))


class PlannedPair(NamedTuple):
    plan: PairPlan
    settings: KernelSettings
    block_of_site: Int[np.ndarray, "site"]
    hidden_variance: float  # see ``SiteActivity``


class PlanOptions(NamedTuple):
    """What a method asks of its plan."""

    # A guided proposal knows the context: it has units of several sites, and resamples between
    # blocks. Otherwise it is the paper's mu, the independent-site model conditioned on y.
    guided: bool
    islands: bool = False  # whether the blocks are the paper's islands
    defensive: bool = True  # whether a guided plan takes the defensive proposal at hard places


class PreparedPair(NamedTuple):
    """A pair under a model, with all that its plans need at any time."""

    model: Model
    pair: Pair
    sites: Sites
    rate_summary: RateSummary
    fewest_jumps: Float[np.ndarray, "site"]  # inf where the base rates cannot reach y
    fastest_base: float  # the largest leaving rate without context


def prepare_pair(model: Model, pair: Pair) -> PreparedPair:
    least = _LEAST_PACKED_SITES if is_packed(model) else _LEAST_GRAPH_SITES
    sites = make_sites(model, pair, round_up(len(pair.start), least))
    rate_summary, base_rates = summarise_rates(model, sites)
    return PreparedPair(
        model=model,
        pair=pair,
        sites=sites,
        rate_summary=rate_summary,
        fewest_jumps=fewest_jumps(pair, base_rates),
        fastest_base=float(base_rates.sum(-1).max()),
    )


def make_plan(
    prepared: PreparedPair,
    time: float,
    *,
    plan_options: PlanOptions,
    num_particles: int,
    tempered: bool,
    partition: Any = None,
    shared: bool = True,
) -> PlannedPair:
    """Plan for times up to ``time``.

    A plan that is not ``shared`` with other pairs gets tighter arrays.
    """
    model, pair, sites, rate_summary, *_ = prepared
    length = len(pair.start)
    hidden = hidden_jumps(rate_summary, sites, time)
    links = find_links(rate_summary, sites, hidden, time)
    risks = None
    if plan_options.guided and plan_options.defensive:
        risks = find_risks(rate_summary, sites, links, hidden=hidden, time=time)
    fewest = np.where(np.isfinite(prepared.fewest_jumps), prepared.fewest_jumps, 1)

    labels = None if partition is None else check_partition(partition, length)
    if labels is None and plan_options.islands:
        labels = island_partition(pair, hidden[:length])
    links = _within(labels, links)
    units = _units(prepared, links, joined=plan_options.guided)
    stiffness = time * float(rate_summary.fastest.max())
    if risks and not risks.remain_between(units):
        risks = None
    if risks:
        links = _within(labels, risks.links)
        hidden = (hidden + risks.hidden) / 2
        units = hard_place_units(model, pair, links, stiffness=stiffness, usual=units)
    activity = SiteActivity(
        model=model,
        pair=pair,
        sites=sites,
        fewest=fewest,
        hidden=hidden[:length],
        links=links,
        units=units,
    )
    if labels is None:
        labels = choose_blocks(activity, tempered=tempered, shared=shared)
    states, unit_states = _states(prepared, units, with_context=plan_options.guided, shared=shared)
    if risks:
        states = make_defensive(model, pair, sites, states=states, units=units, hidden=risks.hidden)
    slots = choose_capacity(activity, labels, f"At time {time:g}", tight=plan_options.islands)
    settings = KernelSettings(
        num_particles=num_particles, capacity=slots, bandwidth=0, tempered=tempered
    )
    blocks, settings = arrange_blocks(
        activity,
        labels,
        states=states,
        unit_states=unit_states,
        settings=settings,
        resampled=plan_options.guided,
        shared=shared,
    )
    if (
        not plan_options.guided
        and not blocks.loops.fixed
        and _suits_uniformization(prepared, labels, time)
    ):
        steps = -(-len(blocks.required) // max(1, _UNIFORMIZATION_LOAD // num_particles))
        lanes = -(-len(blocks.required) // steps)
        blocks = blocks._replace(loops=Loops(lanes=lanes, uniformization=True))
    if plan_options.islands:
        blocks = blocks._replace(at_border=pad(border_sites(pair, labels), len(sites.start), 0))
    if not plan_options.guided:
        stiffness = time * prepared.fastest_base
    if units.shape[1] > USUAL_MEMBERS and not risks:
        stiffness /= _COARSER_FOR_DENSE_PAIRS
    grid = make_grid(
        stiffness,
        entries=states.sites.size * len(model.alphabet),
        fine=not plan_options.guided or not pair.contexts.size,
        shared=shared,
    )
    plan = PairPlan(sites, states, blocks, grid)
    return PlannedPair(plan, settings, labels, activity.hidden_variance)


def has_hard_places(prepared: PreparedPair, time: float) -> bool:
    """Whether a guided plan for this time would take the defensive proposal."""
    hidden = hidden_jumps(prepared.rate_summary, prepared.sites, time)
    links = find_links(prepared.rate_summary, prepared.sites, hidden, time)
    risks = find_risks(prepared.rate_summary, prepared.sites, links, hidden=hidden, time=time)
    return risks is not None and risks.remain_between(_units(prepared, links, joined=True))


def _suits_uniformization(prepared: PreparedPair, labels: np.ndarray, time: float) -> bool:
    """Whether most draws of a block have just one jump at each site that must change."""
    pair = prepared.pair
    simple = (prepared.fewest_jumps <= 1).all() and (pair.allowed[pair.mutated].sum(1) == 1).all()
    extra_events = np.bincount(labels).max() * (time * prepared.fastest_base)
    few_residues = len(prepared.model.alphabet) <= _MOST_UNIFORMIZED_RESIDUES
    return bool(simple and few_residues and extra_events < _MOST_EXTRA_EVENTS)


def _within(labels: np.ndarray | None, links: Links) -> Links:
    """The links that lie inside a block, if the blocks are already chosen."""
    if labels is None:
        return links
    return Links(*(row[labels[links.first] == labels[links.second]] for row in links))


def _units(prepared: PreparedPair, links: Links, *, joined: bool) -> Int[np.ndarray, "unit member"]:
    """Units of the usual size, or larger ones if those leave too much variance."""
    model, pair = prepared.model, prepared.pair
    largest = most_members(len(model.alphabet)) if joined and pair.contexts.size else 1
    enough = _WORTH_LARGER_UNITS * max(1, len(pair.start) / _STRETCH)
    for size in (USUAL_MEMBERS, DENSE_MEMBERS):
        units = form_units(
            pair, links, min(size, largest), no_interleaving=model.radius is not None
        )
        if size >= largest or uncaptured(links, units) < enough:
            break
    return units


def _states(
    prepared: PreparedPair, units: np.ndarray, *, with_context: bool, shared: bool
) -> tuple[States, Int[np.ndarray, "unit"]]:
    """The table of states, and each unit's state in x. Units that look alike share states."""
    model, pair = prepared.model, prepared.pair
    with_context = with_context and pair.contexts.size > 0
    if model.num_sites is None and (is_packed(model) or not with_context):
        labels = label_alike_sites(pair, prepared.sites, with_context=with_context)
        distinct, index = distinct_units(units, labels)
    else:
        distinct, index = units, np.arange(len(units))
    size = len(model.alphabet)
    num_states = int(count_states(distinct, size).sum()) + 1
    needed = _BYTES_PER_TRANSITION * num_states * units.shape[1] * (size - 1)
    if needed > _MAX_TABLE_BYTES:
        raise InputError(
            f"{len(pair.start):,} sites of this model would need {needed / 2**30:.0f} GiB of "
            f"proposal tables, above the limit of {_MAX_TABLE_BYTES >> 30}; split the alignment."
        )
    if shared:
        num_states = round_up(
            num_states, _SHARED_STATES.get(units.shape[1], _SHARED_STATES_OF_SMALL_UNITS)
        )
    states, starts = list_states(pair, distinct, num_states)
    return states, starts[index]


def make_grid(stiffness: float, entries: int, *, fine: bool, shared: bool) -> TimeGrid:
    """Grid points that crowd towards T, for tables of ``entries`` at each point.

    A ``fine`` grid has many more, for a proposal that is to be the exact conditioned law.
    """
    count = _LEAST_BINS
    while count < _MOST_BINS and stiffness >= _STIFFNESS_OF_LEAST_BINS * (count / _LEAST_BINS) ** 2:
        count *= 2
    if fine:
        wanted = min(_MOST_FINE_BINS, _FINE_BINS_AT_UNIT_STIFFNESS * stiffness**0.5)
        while count < wanted and count * entries < _MOST_FINE_ENTRIES:
            count *= 2
    room = max(count, _SHARED_BINS) if shared and entries < _MOST_PADDED_ENTRIES else count
    remaining = np.maximum(1 - np.arange(room + 2) / count, 0) ** 2
    widths = np.zeros((2, room))
    widths[0, :count] = np.append(-np.diff(np.log(remaining[:count])), np.inf)
    widths[1] = -np.diff(remaining[:-1])
    return TimeGrid(np.asarray(count, np.int32), remaining, widths)
