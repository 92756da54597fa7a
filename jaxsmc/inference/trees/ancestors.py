"""The posterior of every ancestor's residues."""

import dataclasses
import math
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxsmc.checks import refuses_unknown_keywords
from jaxsmc.data.tree import Tree
from jaxsmc.data.tree_sites import TreeSites, write_row
from jaxsmc.errors import InputError, report
from jaxsmc.inference.queries import (
    TREE_OPTION_NAMES,
    run_context,
    tree_query,
)
from jaxsmc.models.alphabets import Alphabet
from jaxsmc.models.base import Model
from jaxsmc.solvers import dispatch
from jaxsmc.solvers.interface import TreeQuery


@dataclasses.dataclass(frozen=True)
class Ancestors:
    """What each node held at each site, given all the sequences.

    Attributes
    ----------
    probabilities
        ``[node, site, residue]``, for the nodes of ``tree`` and the residues of ``alphabet``.
    column
        Each site's column in the alignment, from 0; a codon's first.
    log_likelihood, standard_error, method, status
        As from ``trees.estimate``.
    """

    probabilities: Float[np.ndarray, "node site residue"] = dataclasses.field(repr=False)
    tree: Tree
    alphabet: Alphabet = dataclasses.field(repr=False)
    column: Int[np.ndarray, "site"] = dataclasses.field(repr=False)
    log_likelihood: float
    standard_error: float
    method: str
    status: str
    _sites: TreeSites = dataclasses.field(repr=False)

    def sequences(self) -> dict[str, str]:
        """By label, each node's most probable residue at each site, as a row of the alignment.

        Sites are judged one by one; ``trees.sample_paths`` draws whole ancestors jointly.
        """
        return {
            label: write_row(self._sites, self.alphabet, table.argmax(1))
            for label, table in zip(self.tree.labels, self.probabilities, strict=True)
        }


@refuses_unknown_keywords(*TREE_OPTION_NAMES)
def ancestors(
    key: Any, model: Model, tree: Any, sequences: Any, *, method: str = "auto", **options: Any
) -> Ancestors:
    """Find the posterior probability of each residue, at each site of each node.

    Parameters
    ----------
    key, model, tree, sequences, method, **options
        As for ``trees.estimate``. A smaller ``tolerance`` also sharpens the probabilities.

    Examples
    --------
    >>> import jax, jaxsmc
    >>> tree, tips = "((a:0.1,b:0.2)ab:0.1,c:0.1);", {"a": "ACGT", "b": "ATGT", "c": "ACGA"}
    >>> model = jaxsmc.models.cpg(10.0)
    >>> found = jaxsmc.trees.ancestors(jax.random.key(0), model, tree, tips, method="exact")
    >>> found.probabilities.shape, found.sequences()["ab"]
    ((5, 4, 4), 'ACGT')
    """
    context = run_context(key)
    return ancestors_of(
        tree_query(context, model, tree, sequences, "ancestors", method=method, **options)
    )


def ancestors_of(query: TreeQuery) -> Ancestors:
    """``ancestors``, once the arguments are checked."""
    answer = dispatch.solve_tree(query, ancestors=True)
    if answer.log_likelihood == -math.inf:
        raise InputError("The model cannot produce these sequences, so they have no ancestors.")
    assert answer.probabilities is not None
    return Ancestors(
        probabilities=answer.probabilities,
        tree=query.sites.tree,
        alphabet=query.model.alphabet,
        column=query.sites.column,
        log_likelihood=float(answer.log_likelihood),
        standard_error=float(answer.standard_error),
        method=answer.method,
        status=report(answer.problems),
        _sites=query.sites,
    )
