"""Posterior substitution histories on every branch, and with them joint draws of the ancestors."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxsmc.checks import check_count, refuses_unknown_keywords
from jaxsmc.data.tree import Tree
from jaxsmc.data.tree_sites import TreeSites, write_row
from jaxsmc.errors import InputError, report
from jaxsmc.inference.histories import EventTable, as_records
from jaxsmc.inference.queries import (
    TREE_OPTION_NAMES,
    run_context,
    tree_query,
)
from jaxsmc.inference.trees.first_lengths import leaving_rate
from jaxsmc.models.alphabets import Alphabet
from jaxsmc.models.base import Model
from jaxsmc.solvers import dispatch

_MOST_BYTES = 2**34  # 16 GiB
_BYTES_PER_EVENT = 100


@dataclasses.dataclass(frozen=True)
class TreeHistories(EventTable):
    """Equally weighted histories of the whole tree.

    Attributes
    ----------
    events
        A structured array with the fields ``particle``, ``node``, ``time``, ``column``, ``from``
        and ``to``, in that order of sorting. An event lies on the branch above its node, at
        ``time`` after the parent. Columns count from 0 in the alignment as given.
    num_paths, tree, status
        As asked for, and as from ``trees.estimate``.
    """

    events: np.ndarray = dataclasses.field(repr=False)
    num_paths: int
    tree: Tree
    status: str
    _roots: Int[np.ndarray, "path site"] = dataclasses.field(repr=False)
    _sites: TreeSites = dataclasses.field(repr=False)
    _alphabet: Alphabet = dataclasses.field(repr=False)
    _families: Int[np.ndarray, "path"] = dataclasses.field(repr=False)

    def sequences(self, particle: int = 0) -> dict[str, str]:
        """By label, every node's sequence in one history: a joint draw of the ancestors."""
        events, rows = self.path(particle), [self._roots[particle]]
        sites = np.searchsorted(self._sites.column, events["column"])
        bounds = np.searchsorted(events["node"], np.arange(len(self.tree) + 1))
        for node in range(1, len(self.tree)):
            rows.append(rows[self.tree.parents[node]].copy())
            for event in range(bounds[node], bounds[node + 1]):
                rows[node][sites[event]] = self._alphabet.index(events["to"][event])
        return {
            label: write_row(self._sites, self._alphabet, row)
            for label, row in zip(self.tree.labels, rows, strict=True)
        }

    def substitutions(self) -> Float[np.ndarray, "node"]:
        """The expected number of substitutions on each node's branch."""
        return np.bincount(self.events["node"], minlength=len(self.tree)) / self.num_paths


@refuses_unknown_keywords(*TREE_OPTION_NAMES)
def sample_paths(
    key: Any, model: Model, tree: Any, sequences: Any, *, num_paths: int = 1000, **options: Any
) -> TreeHistories:
    """Draw substitution histories of the whole tree from their posterior, with particles.

    Parameters
    ----------
    key, model, tree, sequences, **options
        As for ``trees.estimate``.
    num_paths
        How many to return.

    Examples
    --------
    >>> import jax, jaxsmc
    >>> tree, tips = "((a:0.1,b:0.2)ab:0.1,c:0.1);", {"a": "ACGT", "b": "ATGT", "c": "ACGA"}
    >>> model = jaxsmc.models.cpg(10.0)
    >>> paths = jaxsmc.trees.sample_paths(jax.random.key(0), model, tree, tips)  # doctest: +SKIP
    >>> paths.sequences(7)["b"]  # doctest: +SKIP
    'ATGT'
    """
    query = tree_query(run_context(key), model, tree, sequences, num_paths, **options)
    sites, lengths = query.sites, query.lengths
    each = len(sites.column) + _BYTES_PER_EVENT * lengths.sum() * leaving_rate(model, sites)
    if check_count("num_paths", num_paths, 1) * each > _MOST_BYTES:
        raise InputError(
            f"{num_paths:,} paths would need about {num_paths * each / 2**30:,.0f} GiB; ask for "
            "fewer at a time."
        )
    paths = dispatch.tree_paths(query, num_paths)
    jumps = paths.jumps
    jumps = jumps[np.lexsort((-jumps["remaining"], jumps["node"], jumps["particle"]))]
    letters = np.array(list(model.alphabet))
    events = as_records(
        {
            "particle": jumps["particle"],
            "node": jumps["node"],
            "time": lengths[jumps["node"]] * (1 - jumps["remaining"]),
            "column": sites.column[jumps["site"]],
            "from": letters[jumps["before"]],
            "to": letters[jumps["after"]],
        }
    )
    return TreeHistories(
        events=events,
        num_paths=num_paths,
        tree=sites.tree,
        status=report(paths.problems),
        _roots=paths.roots,
        _sites=sites,
        _alphabet=model.alphabet,
        _families=paths.families,
    )
