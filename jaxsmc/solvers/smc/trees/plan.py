"""A tree's units, blocks and segments. The first two are chosen as a pair's are, from all branches.

Sizes are rounded up to a few values, so that similar trees share one compiled program.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsmc.errors import InputError
from jaxsmc.paths.jumps import NODE_BITS
from jaxsmc.paths.sites import Sites, pad
from jaxsmc.solvers.numerics import Data, as_float
from jaxsmc.solvers.smc.planning import units as uniting
from jaxsmc.solvers.smc.planning.arrangement import (
    Outlook,
    Settings,
    arrange_blocks,
    capacity,
    choose_blocks,
    round_up,
)
from jaxsmc.solvers.smc.planning.blocks import Blocks
from jaxsmc.solvers.smc.planning.survey import survey_pair
from jaxsmc.solvers.smc.trees.branches import Branches, cut_segments, ends_of
from jaxsmc.solvers.smc.trees.guess import Forecast

MAX_NODES = 1 << NODE_BITS
MAX_TABLE_BYTES = 2**31
_USUAL_TABLE_BYTES = 2**29  # Beyond it, units shrink and then segments grow.
_SEGMENT_STIFFNESS = 0.25  # a segment's length times the fastest rate
_MOST_SEGMENTS = 64  # of a branch
_MOST_UNIT_STATES = 256
_MOST_SURVEYED = {True: 512, False: 8}  # branches, by whether sites can be joined at all
# Particles for each unit of variance, times jumps for each segment, at which a unit's states cost
# as much beside the paths as they do on a pair.
_PAIR_EFFORT = 4000


class Borders(NamedTuple):
    block: Int[Data, "site"]
    last_read: Int[Data, "site"]  # the last block that the site's rates depend on


class TreePlan(NamedTuple):
    """The arrays that compiled code gets."""

    sites: Sites  # with the reference as x
    states: uniting.States
    blocks: Blocks
    borders: Borders
    branches: Branches
    lengths: Float[Data, "node"]
    floors: Float[Data, "node"]  # as in ``Forecast``
    shortest: Float[Data, ""]


class Design(NamedTuple):
    """The choices that do not depend on the size of a population."""

    forecast: Forecast
    outlook: Outlook
    states: uniting.States
    unit_states: Int[np.ndarray, "unit"]  # in the reference
    branches: Branches


def check_size(num_nodes: int, num_sites: int, size: int) -> None:
    """Refuse at once what even the smallest tables would not hold."""
    if num_nodes > MAX_NODES:
        raise InputError(
            f"The tree has {num_nodes:,} nodes, above the sampler's limit of {MAX_NODES:,}; split "
            "it into clades."
        )
    needed = _table_bytes(num_nodes, num_sites * size, size - 1)
    if needed > MAX_TABLE_BYTES:
        raise InputError(
            f"{num_nodes:,} nodes x {num_sites:,} sites of this model would need "
            f"{needed / 2**30:.1f} GiB of proposal tables, above the sampler's limit of "
            f"{MAX_TABLE_BYTES >> 30}; split the alignment into regions, or the tree into clades."
        )


def design_tree(forecast: Forecast, tolerance: float) -> Design:
    """Units and segments: as large and as fine as the tolerance rewards and memory allows."""
    model, pair, sites, branches = forecast[:4]
    (num_nodes, length), size = forecast.jumps.shape, len(model.alphabet)
    largest = int(math.log(_MOST_UNIT_STATES + 0.5, size)) if pair.contexts.size else 1
    links = _find_links(forecast, _MOST_SURVEYED[largest > 1])
    wanted = forecast.lengths * forecast.fastest / _SEGMENT_STIFFNESS
    counts = np.clip(np.ceil(wanted), 1, _MOST_SEGMENTS).astype(int)
    worth = float(np.clip(forecast.jumps.sum() / counts.sum() / tolerance**2 / _PAIR_EFFORT, 1, 20))
    members = min(largest, 4 if links.strength.sum() * worth > 10 else 3)
    while True:
        weighed = links._replace(strength=links.strength * worth)
        units = uniting.form_units(pair, weighed, members, in_line=model.radius is not None)
        num_states = int(uniting.count_states(units, size).sum()) + 1
        if _table_bytes(counts.sum(), num_states, members * (size - 1)) <= _USUAL_TABLE_BYTES:
            break
        if members > 1:
            members -= 1
        elif counts.max() > 1:
            counts = -(-counts // 2)
        else:
            break

    residues = branches.guess.residues[:num_nodes, :length]
    changed = residues != residues[branches.parents[:num_nodes]]
    fewest = np.minimum(changed.sum(0), forecast.jumps.sum(0))
    outlook = Outlook(model, pair, sites, fewest, forecast.jumps.sum(0) - fewest, links, units)
    states, unit_states = uniting.list_states(pair, units, _room(num_states, 1024))
    room = len(branches.parents), _room(int(counts.sum()), 32)
    segments = cut_segments(branches.parents[:num_nodes], counts, room)
    return Design(forecast, outlook, states, unit_states, branches._replace(segments=segments))


def plan_tree(
    design: Design, num_particles: int, *, tempered: bool
) -> tuple[TreePlan, Settings, Int[np.ndarray, "site"]]:
    """Return a plan, its settings, and each site's block."""
    forecast, outlook, states, unit_states, branches = design
    labels = choose_blocks(outlook, tempered=tempered, shared=True)
    settings = Settings(num_particles, capacity(outlook, labels, "On this tree"), 0, tempered)
    blocks, settings = arrange_blocks(
        outlook, labels, states, unit_states, settings, resampled=True, shared=True
    )
    lengths, floors = (
        as_float(pad(field, len(branches.parents), 0))
        for field in (forecast.lengths, forecast.floors)
    )
    shortest, contexts = as_float(forecast.shortest), forecast.sites.contexts[: len(labels)]
    last_read = np.maximum(labels, np.append(labels, 0)[contexts].max(1, initial=0))
    borders = Borders(
        *(pad(one.astype(np.int32), len(forecast.sites.start), 0) for one in (labels, last_read))
    )
    return (
        TreePlan(forecast.sites, states, blocks, borders, branches, lengths, floors, shortest),
        settings,
        labels,
    )


def _find_links(forecast: Forecast, most_branches: int) -> uniting.Links:
    """The sum of the links of the busiest branches, each surveyed as a pair."""
    model, _, sites, branches = forecast[:4]
    found = [uniting.Links(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
    for node in np.argsort(-forecast.jumps[1:].sum(1), kind="stable")[:most_branches] + 1:
        ends = ends_of(sites, branches, node)
        # A doubtful ancestor unsettles its neighbours as a hidden jump does.
        doubt = np.maximum(forecast.doubt[node], forecast.doubt[branches.parents[node]])
        jumps, doubt = (pad(field, len(sites.start), 0) for field in (forecast.jumps[node], doubt))
        hidden = np.maximum(jumps - (ends.start != ends.end), 0) + doubt
        survey, _ = survey_pair(model, ends)
        found.append(uniting.find_links(survey, ends, hidden, forecast.lengths[node]))
    first, second, strength = map(np.concatenate, zip(*found, strict=True))
    pairs, pair = np.unique(first * len(sites.start) + second, return_inverse=True)
    total = np.bincount(pair, strength, len(pairs))
    order = np.argsort(-total, kind="stable")
    return uniting.Links(*np.divmod(pairs[order], len(sites.start)), total[order])


def _table_bytes(num_segments: int, num_states: int, num_moves: int) -> float:
    return float(num_segments) * num_states * (2 * num_moves + 8) * as_float(0).itemsize


def _room(count: int, least: int) -> int:
    """Powers of 2 from ``least`` on, and larger sizes in between, since padding costs time."""
    power = round_up(count, least)
    step = power if power <= 2 * least else 1 << power.bit_length() - 3
    return -(-count // step) * step
