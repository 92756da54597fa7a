"""The paper's partition into islands, on any context graph.

An island is a connected set of observed mutations whose contexts overlap. The largest has the r*
mutations on which the paper's bounds depend (section 3).
"""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsmc.data.pair import Pair

_MOST_HIDDEN_JUMPS = 2.0  # among a block's leftover sites; with more, few proposals are accepted


def find_islands(pair: Pair) -> Int[np.ndarray, "site"]:
    """Number the islands from 0, by their first site. A site that need not change has -1."""
    from scipy.sparse.csgraph import connected_components

    mutated = np.flatnonzero(pair.mutated)
    touched = _context_matrix(pair.contexts)[mutated]
    islands = np.full(len(pair.start), -1)
    islands[mutated] = connected_components(touched @ touched.T, directed=False)[1]
    return islands


def island_partition(pair: Pair, hidden: Float[np.ndarray, "site"]) -> Int[np.ndarray, "site"]:
    """One block for each island, with every leftover site joined to the nearest.

    Leftover sites that are expected to jump often, as where y is unknown, get further blocks.
    """
    from scipy.sparse.csgraph import dijkstra

    islands = find_islands(pair)
    blocks = np.zeros(len(islands), int)
    distance = np.full(len(islands), np.inf)
    if pair.mutated.any():
        distance, _, nearest = dijkstra(
            _context_matrix(pair.contexts),
            directed=False,
            indices=np.flatnonzero(pair.mutated),
            return_predecessors=True,
            unweighted=True,
            min_only=True,
        )
        # A site that no context connects to an island joins the one before it in x.
        reached = np.flatnonzero(nearest >= 0)
        before = np.maximum(np.searchsorted(reached, np.arange(len(islands)), "right") - 1, 0)
        blocks = islands[nearest[reached[before]]]
    order = np.argsort(blocks, kind="stable")
    load = np.where(distance > 1, hidden, 0)[order]
    load = np.cumsum(load) - load
    load -= load[np.searchsorted(blocks[order], blocks[order])]
    piece = np.empty_like(blocks)
    piece[order] = load // _MOST_HIDDEN_JUMPS
    own_piece = np.zeros(blocks.max() + 1, int)
    own_piece[blocks[pair.mutated]] = piece[pair.mutated]
    piece = np.where(distance > 1, piece, own_piece[blocks])
    return np.unique(blocks * (piece.max() + 1) + piece, return_inverse=True)[1]


def edge_sites(
    contexts: Int[np.ndarray, "site context"], blocks: Int[np.ndarray, "site"]
) -> Bool[np.ndarray, "site"]:
    """The sites whose context reaches into another block."""
    return np.any((contexts >= 0) & (blocks[contexts] != blocks[:, None]), axis=1)


def border_sites(pair: Pair, blocks: Int[np.ndarray, "site"]) -> Bool[np.ndarray, "site"]:
    """Mark at least one of any two sites that share a rate term across blocks.

    Sites that need not change are preferred, since they seldom jump.
    """
    edges = np.flatnonzero(edge_sites(pair.contexts, blocks))[:, None]
    members = np.hstack(
        [edges, np.where(pair.contexts[edges[:, 0]] < 0, edges, pair.contexts[edges[:, 0]])]
    )
    mutated = pair.mutated[members]
    lowest = np.min(blocks[members], axis=1, where=mutated, initial=len(blocks))
    highest = np.max(blocks[members], axis=1, where=mutated, initial=-1)
    at_border = np.zeros(len(blocks), bool)
    at_border[members[~mutated | (lowest < highest)[:, None]]] = True
    return at_border


def order_by_dependence(contexts: Int[np.ndarray, "site context"]) -> Int[np.ndarray, "site"]:
    """An order of the sites that keeps dependent ones close."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    return reverse_cuthill_mckee(_context_matrix(contexts))


def _context_matrix(contexts: Int[np.ndarray, "site context"]) -> Any:
    """Row i marks site i and its context. SciPy loads late, as most runs never need it."""
    from scipy.sparse import csr_array

    members = np.hstack([np.arange(len(contexts))[:, None], contexts])
    site, place = np.nonzero(members >= 0)
    indices = (site.astype(np.int32), members[site, place].astype(np.int32))
    return csr_array((np.ones(len(site)), indices), shape=(len(contexts),) * 2)
