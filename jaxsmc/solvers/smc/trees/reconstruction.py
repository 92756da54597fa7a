"""A rough ancestral reconstruction: each node's likeliest sequence, and each branch's jumps.

Each site is pruned alone, with the others frozen at the last round's likeliest residues. The
figures only shape the proposal and size the plan. No result depends on them being right.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsmc.backend.device import on_accelerator
from jaxsmc.backend.loops import Loops
from jaxsmc.backend.programs import program
from jaxsmc.data.pair import Pair
from jaxsmc.data.sites import Sites, is_packed, make_sites, pad, round_up
from jaxsmc.data.tree_sites import TreeSites
from jaxsmc.errors import InputError
from jaxsmc.models.base import NOT_FINITE, Model
from jaxsmc.solvers.numerics import as_float, row, with_row
from jaxsmc.solvers.smc.kernel.backward import count_substeps, make_state_table, propagate
from jaxsmc.solvers.smc.planning.rate_summary import summarise_rates
from jaxsmc.solvers.smc.planning.units import States
from jaxsmc.solvers.smc.trees.branches import (
    Ancestry,
    Branches,
    Levels,
    arrange_levels,
    cut_segments,
    lay_out_root,
    with_residues,
)
from jaxsmc.solvers.smc.trees.pruning import Pruning, SegmentSolution, prune

_ROUNDS = 3  # Few will do, since a wrong ancestor only adds variance.
_ROUNDS_WITHOUT_CONTEXT = 2  # The second only follows the zero lengths that the first has kept.
_SHORTEST = 1e-7  # times the fastest rate; on a shorter branch a unit's weights could underflow
# The jumps that lengthening the short branches may add. Each one costs some of the ESS.
_SPARE_JUMPS_PER_BRANCH = 0.1
_SPARE_JUMPS_IN_ALL = 0.25
# Padding, so that similar trees share a program. Large trees take even steps instead of doubling.
_LEAST_PACKED_SITES = 128
_LEAST_GRAPH_SITES = 16
_LEAST_NODES = 16
_NODE_STEP = 64
# A rough length of a branch's series: a site leaves a state or pays for it, and its surroundings
# add a few nats.
_SERIES_PER_STIFFNESS = 2
_SERIES_OF_SURROUNDINGS = 4
_TINY = 1e-37  # keeps a divisor positive


class Reconstruction(NamedTuple):
    """A tree under a model, with all that its plans need."""

    model: Model
    # The likeliest root as x and what all nodes allow as y. Its contexts include the root prior's.
    pair: Pair
    sites: Sites
    branches: Branches
    lengths: Float[np.ndarray, "node"]
    # Paths are drawn at these lengths or more, so that even a length of zero shows its slope.
    least_lengths: Float[np.ndarray, "node"]
    shortest: float  # the least positive length that the tables are made for
    fastest: float  # leaving rate of a site
    jumps: Float[np.ndarray, "node site"]  # expected
    uncertainty: Float[np.ndarray, "node site"]  # the chance that the likeliest residue is wrong
    possible: bool  # under the base rates


def reconstruct(
    model: Model, tree: TreeSites, lengths: Float[np.ndarray, "node"]
) -> Reconstruction:
    """Start from the commonest residue at each site, and improve it in rounds."""
    allowed = tree.allowed
    num_nodes, length, _ = allowed.shape
    seen = np.sum(allowed & (allowed.sum(2, keepdims=True) == 1), axis=0)
    residues = (allowed * (1 + seen)).argmax(2).astype(np.int32)
    pair = Pair(residues[0], allowed.min(0), tree.contexts, tree.column, tree.columns)
    least_sites = _LEAST_PACKED_SITES if is_packed(model) else _LEAST_GRAPH_SITES
    sites = make_sites(model, pair, round_up(length, least_sites))
    sites, branches = with_residues(model, sites, _lay_out(tree, len(sites.start)), residues)
    rate_summary, base_rates = summarise_rates(model, sites)
    shortest = _SHORTEST / (float(rate_summary.fastest.max()) or 1.0)
    spread = float(np.linalg.norm(rate_summary.fastest)) or 1.0

    levels = None
    if on_accelerator():
        longest = _SERIES_PER_STIFFNESS * lengths.max() * rate_summary.fastest.max()
        levels = arrange_levels(branches, count_substeps(longest + _SERIES_OF_SURROUNDINGS))

    tried_lengths = np.maximum(lengths, shortest)
    for _ in range(_ROUNDS if tree.contexts.size else _ROUNDS_WITHOUT_CONTEXT):
        found = _posteriors(
            model, sites, branches, as_float(pad(tried_lengths, len(branches.parents), 0)), levels
        )
        posterior, jumps = (np.asarray(field)[:num_nodes, ..., :length] for field in found)
        if np.isnan(posterior).any():
            raise InputError(NOT_FINITE)
        # Where the sequences ask for a jump however short the branch is, a zero must stay zero.
        must_jump = (lengths < shortest) & (
            (tried_lengths == 0) | (jumps.sum(1) > _SPARE_JUMPS_PER_BRANCH)
        )
        must_jump[0] = False
        before = residues, tried_lengths
        residues = np.where(allowed, posterior.swapaxes(1, 2), -1).argmax(2).astype(np.int32)
        tried_lengths = np.where(must_jump & (lengths == 0), 0.0, tried_lengths)
        if all(map(np.array_equal, before, (residues, tried_lengths))):
            break
        sites, branches = with_residues(model, sites, branches, residues)

    slopes = jumps.sum(1) / np.maximum(tried_lengths, shortest)
    least_lengths = np.where(must_jump, 0.0, _least_lengths(lengths, slopes + spread))
    return Reconstruction(
        model=model,
        pair=pair._replace(start=residues[0], contexts=_all_contexts(tree)),
        sites=sites._replace(open_ended=np.zeros_like(sites.open_ended)),
        branches=branches,
        lengths=lengths,
        least_lengths=least_lengths,
        shortest=shortest,
        fastest=float(rate_summary.fastest.max()),
        jumps=jumps,
        uncertainty=1 - posterior.max(1),
        possible=_is_possible(tree, lengths, base_rates > 0),
    )


def _lay_out(tree: TreeSites, padded_length: int) -> Branches:
    """With one segment for each branch, and no likeliest sequences yet."""
    num_nodes, length, size = tree.allowed.shape
    if num_nodes <= 2 * _NODE_STEP:
        room = round_up(num_nodes, _LEAST_NODES)
    else:
        room = -(-num_nodes // _NODE_STEP) * _NODE_STEP
    allowed = np.ones((room, padded_length, size), bool)
    allowed[:num_nodes, :length] = tree.allowed
    nothing = np.zeros(0, np.int32)
    return Branches(
        num_nodes=np.asarray(num_nodes, np.int32),
        parents=pad(np.maximum(tree.parents, 0), room, 0),
        ancestry=Ancestry(allowed, nothing, nothing),
        segments=cut_segments(
            tree.parents, np.ones(num_nodes, int), padded_nodes=room, padded_segments=room
        ),
        root=lay_out_root(tree.root, padded_length) if _is_open(tree).any() else None,
    )


def _is_open(tree: TreeSites) -> Bool[np.ndarray, "site"]:
    return tree.allowed[0].sum(1) > 1


def _all_contexts(tree: TreeSites) -> Int[np.ndarray, "site context"]:
    """The root's chain ties neighbours that are both unknown, whatever the model does."""
    site = np.arange(len(tree.column), dtype=np.int32)
    tied = _is_open(tree) & np.roll(_is_open(tree), 1) & ~tree.root.starts
    tied &= ~np.any(tree.contexts == site[:, None] - 1, axis=1)
    if not tied.any():
        return tree.contexts
    return np.column_stack([tree.contexts, np.where(tied, site - 1, -1)])


def _least_lengths(lengths: np.ndarray, cost: np.ndarray) -> Float[np.ndarray, "node"]:
    """Lengths at which a branch has a small chance of a jump, at ``cost`` jumps for each unit."""
    short = int(np.count_nonzero(lengths[1:] * cost[1:] < _SPARE_JUMPS_PER_BRANCH))
    return np.append(
        0, min(_SPARE_JUMPS_PER_BRANCH, _SPARE_JUMPS_IN_ALL / max(short, 1)) / cost[1:]
    )


def _is_possible(
    tree: TreeSites, lengths: np.ndarray, leads: Bool[np.ndarray, "#site from to"]
) -> bool:
    """Whether the base rates allow any history of each site."""
    leads = leads | np.eye(leads.shape[1], dtype=bool)
    for _ in range(leads.shape[1].bit_length()):
        leads = leads.astype(np.float32) @ leads.astype(np.float32) > 0
    below = tree.allowed.copy()
    for node in range(len(lengths) - 1, 0, -1):
        reached = (leads[: len(tree.column)] @ below[node, ..., None])[..., 0]
        below[tree.parents[node]] &= reached if lengths[node] > 0 else below[node]
    return bool(below[0].any(1).all())


@program
def _posteriors(
    model: Model,
    sites: Sites,
    branches: Branches,
    lengths: Float[Array, "node"],
    levels: Levels | None,
) -> tuple[Float[Array, "node residue site"], Float[Array, "node site"]]:
    """Each node's posterior, and the jumps expected on each branch."""
    size = len(model.alphabet)
    length = len(sites.start)
    site, residue = jnp.meshgrid(
        jnp.arange(length, dtype=jnp.int32), jnp.arange(size, dtype=jnp.int32)
    )
    real = jnp.broadcast_to(sites.start >= 0, site.shape)
    states = States(jnp.where(real, site, -1)[None], jnp.where(real, residue, 0)[None], real)
    state_table = make_state_table(states, size, Loops() if levels is None else levels.loops)
    sources = np.argsort(state_table.destination, axis=1).astype(np.int32)

    def keep(record: tuple[Array, ...], node: Array, step: SegmentSolution) -> tuple[Array, ...]:
        fields = (step.transitions[1], step.cost, *step.partials)
        return tuple(with_row(old, node, new) for old, new in zip(record, fields, strict=True))

    nothing = jnp.zeros((len(lengths), size, length), lengths.dtype)
    empty = (jnp.zeros((len(lengths), size - 1, size, length), lengths.dtype), *[nothing] * 3)
    pruning = Pruning(model, sites, branches, states, state_table, lengths, boost=False)
    record = prune(pruning, levels, keep, empty)

    def below(posteriors: Array, node: Array) -> tuple[Array, Array]:
        transitions, cost, later, earlier = (row(field, node) for field in record)
        above = row(posteriors, row(branches.parents, node))
        start = _normalised(jnp.where(earlier > 0, above / earlier, 0.0))
        arriving = jnp.take_along_axis(transitions, sources[..., None], axis=1)
        end, _ = propagate(state_table._replace(destination=sources), arriving, cost, start)

        def jumps(law: Array, partials: Array) -> Array:
            flow = jnp.sum(
                law * jnp.sum(transitions * state_table.after_transitions(partials), axis=0), axis=0
            )
            return flow / jnp.maximum(jnp.sum(law * partials, axis=0), _TINY)

        mean = (jumps(start, earlier) + jumps(end, later)) / 2
        return _normalised(end * later), mean

    def descend(node: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        new = below(found[0], node)
        return jax.tree.map(lambda old, new: with_row(old, node, new), found, new)

    def descend_level(found: tuple[Array, Array], nodes: Array) -> tuple[tuple[Array, Array], None]:
        new = jax.vmap(below, (None, 0))(found[0], nodes)
        return jax.tree.map(lambda old, new: old.at[nodes].set(new, mode="drop"), found, new), None

    in_x = nothing.at[0].set((residue == sites.start[None]).astype(lengths.dtype))
    start = (in_x, nothing[:, 0])
    if levels is None:
        return lax.fori_loop(jnp.int32(0), branches.num_nodes, descend, start)
    # Each branch is one segment here, so a level's segments are its nodes.
    return lax.scan(descend_level, start, jnp.asarray(levels.segments))[0]


def _normalised(weights: Float[Array, "residue site"]) -> Array:
    return weights / jnp.maximum(weights.sum(0, keepdims=True), _TINY)
