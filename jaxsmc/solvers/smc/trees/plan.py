"""A tree's units, blocks and segments. The first two are chosen as a pair's are, from all branches.

Sizes are rounded up to a few values, so that similar trees share one compiled program.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsmc.data.jumps import NODE_BITS
from jaxsmc.data.sites import Sites, pad, round_up
from jaxsmc.errors import InputError
from jaxsmc.solvers.numerics import Data, as_float
from jaxsmc.solvers.smc.planning.blocks import (
    Blocks,
    Outlook,
    Settings,
    arrange_blocks,
    capacity,
    choose_blocks,
)
from jaxsmc.solvers.smc.planning.hard_places import Risks, find_risks
from jaxsmc.solvers.smc.planning.rate_summary import survey_pair
from jaxsmc.solvers.smc.planning.units import (
    USUAL_STATES,
    Links,
    States,
    count_states,
    find_links,
    form_units,
    list_states,
    merge_links,
)
from jaxsmc.solvers.smc.trees.branches import Branches, cut_segments, ends_of
from jaxsmc.solvers.smc.trees.reconstruction import Preview

MAX_NODES = 1 << NODE_BITS
MAX_TABLE_BYTES = 2**31
_USUAL_TABLE_BYTES = 2**29  # Beyond it, units shrink and then segments grow.
_SEGMENT_STIFFNESS = 0.25  # a segment's length times the fastest rate
_MOST_SEGMENTS = (64, 1024)  # of a branch: if memory is short, and if it is not
_OPEN_DOUBT = 0.005  # above it, a site is as open as one where y has an N
_WORTH_LARGER_UNITS = 10.0  # the variance with single sites, times the effort
_MOST_SURVEYED = {True: 512, False: 8}  # branches, by whether sites can be joined at all
# The effort is the jumps drawn for each unit of variance and each segment. Above a pair's, weaker
# links repay the states that joining them takes.
_PAIR_EFFORT = 4000
_MOST_EFFORT = 20  # times a pair's


class Borders(NamedTuple):
    block: Int[Data, "site"]
    last_read: Int[Data, "site"]  # the last block that the site's rates depend on


class TreePlan(NamedTuple):
    """The arrays that compiled code gets."""

    sites: Sites  # with the reference as x
    states: States
    blocks: Blocks
    borders: Borders
    branches: Branches
    lengths: Float[Data, "node"]
    floors: Float[Data, "node"]  # as in ``Preview``
    shortest: Float[Data, ""]

    @property
    def drawn_lengths(self) -> Float[Array, "node"]:
        return jnp.maximum(self.lengths, self.floors)


class Design(NamedTuple):
    """The choices that do not depend on the size of a population."""

    preview: Preview
    outlook: Outlook
    states: States
    unit_states: Int[np.ndarray, "unit"]  # in the reference
    branches: Branches
    has_hard_places: bool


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


def design_tree(preview: Preview, tolerance: float) -> Design:
    """Units and segments: as large and as fine as the tolerance rewards and memory allows."""
    model, pair, sites, branches = preview[:4]
    (num_nodes, length), size = preview.jumps.shape, len(model.alphabet)
    largest = int(math.log(USUAL_STATES + 0.5, size)) if model.contexts(length).size else 1
    links, risks = _survey_branches(preview, _MOST_SURVEYED[largest > 1])
    wanted = preview.lengths * preview.fastest / _SEGMENT_STIFFNESS
    counts = np.clip(np.ceil(wanted), 1, _MOST_SEGMENTS[1]).astype(int)
    effort = preview.jumps.sum() / counts.sum() / tolerance**2 / _PAIR_EFFORT
    weighed = links._replace(strength=links.strength * np.clip(effort, 1, _MOST_EFFORT))
    members = min(largest, 4 if risks or weighed.strength.sum() > _WORTH_LARGER_UNITS else 3)
    if risks:
        weighed = merge_links(Links(*map(np.append, weighed, risks.links)), 0.0)
    while True:
        units = form_units(pair, weighed, members, in_line=model.radius is not None)
        num_states = int(count_states(units, size).sum()) + 1
        needed = _table_bytes(counts.sum(), num_states, members * (size - 1))
        if needed <= _USUAL_TABLE_BYTES or (members == 1 and counts.max() == 1):
            break
        if counts.max() > _MOST_SEGMENTS[0] or members == 1:
            counts = np.minimum(counts, -(-counts.max() // 2))
        else:
            members -= 1

    residues = branches.guess.residues[:num_nodes, :length]
    changed = residues != residues[branches.parents[:num_nodes]]
    fewest = np.minimum(changed.sum(0), preview.jumps.sum(0))
    outlook = Outlook(model, pair, sites, fewest, preview.jumps.sum(0) - fewest, links, units)
    states, unit_states = list_states(pair, units, _room(num_states, 1024))
    room = len(branches.parents), _room(int(counts.sum()), 32)
    segments = cut_segments(np.asarray(branches.parents[:num_nodes]), counts, room)
    hard = risks is not None and risks.escape(units)
    return Design(preview, outlook, states, unit_states, branches._replace(segments=segments), hard)


def plan_tree(
    design: Design, num_particles: int, *, tempered: bool
) -> tuple[TreePlan, Settings, Int[np.ndarray, "site"]]:
    """Return a plan, its settings, and each site's block."""
    preview, outlook, states, unit_states, branches, _ = design
    labels = choose_blocks(outlook, tempered=tempered, shared=True)
    settings = Settings(num_particles, capacity(outlook, labels, "On this tree"), 0, tempered)
    blocks, settings = arrange_blocks(
        outlook, labels, states, unit_states, settings, resampled=True, shared=True
    )
    lengths, floors = (
        as_float(pad(field, len(branches.parents), 0))
        for field in (preview.lengths, preview.floors)
    )
    shortest, contexts = as_float(preview.shortest), preview.sites.contexts[: len(labels)]
    last_read = np.maximum(labels, np.append(labels, 0)[contexts].max(1, initial=0))
    borders = Borders(
        *(pad(one.astype(np.int32), len(preview.sites.start), 0) for one in (labels, last_read))
    )
    return (
        TreePlan(preview.sites, states, blocks, borders, branches, lengths, floors, shortest),
        settings,
        labels,
    )


def _survey_branches(preview: Preview, most: int) -> tuple[Links, Risks | None]:
    """The links and the risks of the busiest branches, each surveyed as a pair, added up."""
    model, _, sites, branches = preview[:4]
    links, risks = list[Links](), list[Risks]()
    for node in np.argsort(-preview.jumps[1:].sum(1), kind="stable")[:most] + 1:
        ends, time = ends_of(sites, branches, node), preview.lengths[node]
        # A doubtful ancestor unsettles its neighbours as a hidden jump does.
        doubt = np.maximum(preview.doubt[node], preview.doubt[branches.parents[node]])
        jumps, doubt = (pad(field, len(sites.start), 0) for field in (preview.jumps[node], doubt))
        hidden = np.maximum(jumps - (ends.start != ends.end), 0) + doubt
        survey, _ = survey_pair(model, ends)
        links.append(find_links(survey, ends, hidden, time))
        ends = ends._replace(open_ended=doubt > _OPEN_DOUBT)
        risks += filter(None, [find_risks(survey, ends, links[-1], hidden, time)])
    if not risks:
        return _summed(links), None
    return _summed(links), Risks(_summed([one.links for one in risks]), risks[0].hidden)


def _summed(links: list[Links]) -> Links:
    return merge_links(Links(*map(np.concatenate, zip(*links, strict=True))), 0.0)


def _table_bytes(num_segments: int, num_states: int, num_moves: int) -> float:
    return float(num_segments) * num_states * (2 * num_moves + 8) * as_float(0).itemsize


def _room(count: int, least: int) -> int:
    """Powers of 2 from ``least`` on, and larger sizes in between, since padding costs time."""
    power = round_up(count, least)
    step = power if power <= 2 * least else 1 << power.bit_length() - 3
    return -(-count // step) * step
