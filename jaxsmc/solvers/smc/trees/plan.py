"""Everything that is decided on the host before a tree's run: units, blocks and segments.

Units and blocks are chosen as a pair's are, from the links of all branches. Sizes are rounded up to
a few values, so that similar trees share one compiled program.
"""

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
    KernelSettings,
    SiteActivity,
    arrange_blocks,
    choose_blocks,
    choose_capacity,
)
from jaxsmc.solvers.smc.planning.hard_places import Risks, find_risks
from jaxsmc.solvers.smc.planning.rate_summary import summarise_each
from jaxsmc.solvers.smc.planning.units import (
    DENSE_MEMBERS,
    USUAL_MEMBERS,
    Links,
    States,
    count_states,
    find_links,
    form_units,
    list_states,
    merge_links,
    most_members,
)
from jaxsmc.solvers.smc.trees.branches import Branches, cut_segments, ends_of
from jaxsmc.solvers.smc.trees.reconstruction import Reconstruction

_MAX_NODES = 1 << NODE_BITS
_MAX_TABLE_BYTES = 2**31  # More is refused, before it exhausts a usual machine.
_USUAL_TABLE_BYTES = 2**29  # Beyond it, units shrink and then segments grow.
_OTHER_TABLES = 8  # numbers for a segment and a state, beside two for each transition
# A segment's length times the fastest rate. Over so little, a density is nearly a straight line.
_SEGMENT_STIFFNESS = 0.25
_MOST_SEGMENTS = 1024  # of a branch, which bounds the work under absurd rates
_MOST_SEGMENTS_IF_SHORT_OF_MEMORY = 64  # Down to this, segments are given up before units are.
_OPEN_UNCERTAINTY = 0.005  # An ancestor's site that is less sure counts as one where y has an N.
_WORTH_LARGER_UNITS = 10.0  # the variance with single sites, times the effort
# The branches whose rates are summarised. Where units are single sites, links only place the cuts.
_MOST_SUMMARISED = 512
_MOST_SUMMARISED_WITHOUT_UNITS = 8
# The effort is the jumps drawn for each unit of variance and each segment. Above a pair's, weaker
# links repay the states that joining them takes.
_PAIR_EFFORT = 4000
_MOST_EFFORT = 20  # times a pair's
# Arrays are padded to these sizes at least, so that small trees share a program.
_LEAST_STATES = 1024
_LEAST_SEGMENTS = 32


class Borders(NamedTuple):
    """Where a site's rates reach into a later block; see ``density``."""

    block: Int[Data, "site"]
    last_read: Int[Data, "site"]  # the last block that the site's rates depend on


class TreePlan(NamedTuple):
    """The arrays that compiled code gets."""

    sites: Sites  # with the likeliest root as x
    states: States
    blocks: Blocks
    borders: Borders
    branches: Branches
    lengths: Float[Data, "node"]
    least_lengths: Float[Data, "node"]  # this and the next as in ``Reconstruction``
    shortest: Float[Data, ""]

    @property
    def drawn_lengths(self) -> Float[Array, "node"]:
        return jnp.maximum(self.lengths, self.least_lengths)


class TreeDesign(NamedTuple):
    """The choices that do not depend on the size of a population."""

    reconstruction: Reconstruction
    activity: SiteActivity
    states: States
    unit_states: Int[np.ndarray, "unit"]  # in x
    branches: Branches
    has_hard_places: bool


def check_size(num_nodes: int, num_sites: int, size: int) -> None:
    """Refuse at once what even the smallest tables would not hold."""
    if num_nodes > _MAX_NODES:
        raise InputError(
            f"The tree has {num_nodes:,} nodes, above the sampler's limit of {_MAX_NODES:,}; split "
            "it into clades."
        )
    needed = _table_bytes(num_nodes, num_sites * size, size - 1)
    if needed > _MAX_TABLE_BYTES:
        raise InputError(
            f"{num_nodes:,} nodes x {num_sites:,} sites of this model would need "
            f"{needed / 2**30:.1f} GiB of proposal tables, above the sampler's limit of "
            f"{_MAX_TABLE_BYTES >> 30}; split the alignment into regions, or the tree into clades."
        )


def design_tree(reconstruction: Reconstruction, tolerance: float) -> TreeDesign:
    """Units and segments: as large and as fine as the tolerance rewards and memory allows."""
    model, pair, branches = reconstruction.model, reconstruction.pair, reconstruction.branches
    num_nodes, length = reconstruction.jumps.shape
    size = len(model.alphabet)
    largest = most_members(size) if model.contexts(length).size else 1
    num_branches = _MOST_SUMMARISED if largest > 1 else _MOST_SUMMARISED_WITHOUT_UNITS
    links, risks = _links_of_branches(reconstruction, num_branches)
    wanted = reconstruction.lengths * reconstruction.fastest / _SEGMENT_STIFFNESS
    counts = np.clip(np.ceil(wanted), 1, _MOST_SEGMENTS).astype(int)
    effort = reconstruction.jumps.sum() / counts.sum() / tolerance**2 / _PAIR_EFFORT
    weighed = links._replace(strength=links.strength * np.clip(effort, 1, _MOST_EFFORT))
    dense = risks is not None or weighed.strength.sum() > _WORTH_LARGER_UNITS
    members = min(largest, DENSE_MEMBERS if dense else USUAL_MEMBERS)
    if risks:
        weighed = merge_links(Links(*map(np.append, weighed, risks.links)), 0.0)
    while True:
        units = form_units(pair, weighed, members, no_interleaving=model.radius is not None)
        num_states = int(count_states(units, size).sum()) + 1
        needed = _table_bytes(counts.sum(), num_states, members * (size - 1))
        if needed <= _USUAL_TABLE_BYTES or (members == 1 and counts.max() == 1):
            break
        if counts.max() > _MOST_SEGMENTS_IF_SHORT_OF_MEMORY or members == 1:
            counts = np.minimum(counts, -(-counts.max() // 2))
        else:
            members -= 1

    residues = branches.ancestry.residues[:num_nodes, :length]
    changed = residues != residues[branches.parents[:num_nodes]]
    fewest = np.minimum(changed.sum(0), reconstruction.jumps.sum(0))
    activity = SiteActivity(
        model=model,
        pair=pair,
        sites=reconstruction.sites,
        fewest=fewest,
        hidden=reconstruction.jumps.sum(0) - fewest,
        links=links,
        units=units,
    )
    states, unit_states = list_states(pair, units, _room(num_states, _LEAST_STATES))
    segments = cut_segments(
        np.asarray(branches.parents[:num_nodes]),
        counts,
        padded_nodes=len(branches.parents),
        padded_segments=_room(int(counts.sum()), _LEAST_SEGMENTS),
    )
    return TreeDesign(
        reconstruction=reconstruction,
        activity=activity,
        states=states,
        unit_states=unit_states,
        branches=branches._replace(segments=segments),
        has_hard_places=risks is not None and risks.remain_between(units),
    )


def plan_tree(
    design: TreeDesign, num_particles: int, *, tempered: bool
) -> tuple[TreePlan, KernelSettings, Int[np.ndarray, "site"]]:
    """Return a plan, its settings, and each site's block."""
    reconstruction, activity, states, unit_states, branches, _ = design
    labels = choose_blocks(activity, tempered=tempered, shared=True)
    slots = choose_capacity(activity, labels, "On this tree")
    settings = KernelSettings(
        num_particles=num_particles, capacity=slots, bandwidth=0, tempered=tempered
    )
    blocks, settings = arrange_blocks(
        activity,
        labels,
        states=states,
        unit_states=unit_states,
        settings=settings,
        resampled=True,
        shared=True,
    )
    lengths, least_lengths = (
        as_float(pad(field, len(branches.parents), 0))
        for field in (reconstruction.lengths, reconstruction.least_lengths)
    )
    contexts = reconstruction.sites.contexts[: len(labels)]
    last_read = np.maximum(labels, np.append(labels, 0)[contexts].max(1, initial=0))
    borders = Borders(
        *(
            pad(one.astype(np.int32), len(reconstruction.sites.start), 0)
            for one in (labels, last_read)
        )
    )
    plan = TreePlan(
        sites=reconstruction.sites,
        states=states,
        blocks=blocks,
        borders=borders,
        branches=branches,
        lengths=lengths,
        least_lengths=least_lengths,
        shortest=as_float(reconstruction.shortest),
    )
    return plan, settings, labels


def _links_of_branches(reconstruction: Reconstruction, most: int) -> tuple[Links, Risks | None]:
    """The links and the risks of the busiest branches, each taken as a pair, added up."""
    model, sites, branches = reconstruction.model, reconstruction.sites, reconstruction.branches
    links, risks = list[Links](), list[Risks]()
    nodes = np.argsort(-reconstruction.jumps[1:].sum(1), kind="stable")[:most] + 1
    pairs = [ends_of(sites, branches, node) for node in nodes]
    for node, ends, rate_summary in zip(nodes, pairs, summarise_each(model, pairs), strict=True):
        time = reconstruction.lengths[node]
        # An uncertain ancestor unsettles its neighbours as a hidden jump does.
        uncertainty = np.maximum(
            reconstruction.uncertainty[node], reconstruction.uncertainty[branches.parents[node]]
        )
        jumps, uncertainty = (
            pad(field, len(sites.start), 0) for field in (reconstruction.jumps[node], uncertainty)
        )
        hidden = np.maximum(jumps - (ends.start != ends.end), 0) + uncertainty
        links.append(find_links(rate_summary, ends, hidden, time))
        unsure = ends._replace(open_ended=uncertainty > _OPEN_UNCERTAINTY)
        found = find_risks(rate_summary, unsure, links[-1], hidden=hidden, time=time)
        if found is not None:
            risks.append(found)
    if not risks:
        return _summed(links), None
    return _summed(links), Risks(_summed([one.links for one in risks]), risks[0].hidden)


def _summed(links: list[Links]) -> Links:
    return merge_links(Links(*map(np.concatenate, zip(*links, strict=True))), 0.0)


def _table_bytes(num_segments: int, num_states: int, num_transitions: int) -> float:
    numbers = 2 * num_transitions + _OTHER_TABLES
    return float(num_segments) * num_states * numbers * as_float(0).itemsize


def _room(count: int, least: int) -> int:
    """``least``, twice that, and then quarters of the next power of 2, since padding costs time."""
    power = round_up(count, least)
    step = power if power <= 2 * least else 1 << (power.bit_length() - 3)
    return -(-count // step) * step
