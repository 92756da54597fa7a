"""Sequences drawn down a tree."""

import numbers
from typing import Any

import numpy as np
from jaxtyping import Int

from jaxsmc.backend.keys import host_random, new_seed
from jaxsmc.checks import check_count, refuses_unknown_keywords
from jaxsmc.data.newick import as_tree
from jaxsmc.data.tree import Tree
from jaxsmc.data.tree_sites import TreeSites, check_complete, encode_tree, write_row
from jaxsmc.errors import InputError
from jaxsmc.inference import simulation
from jaxsmc.models.base import Model, check_model


@refuses_unknown_keywords()
def simulate(
    key: Any, model: Model, tree: Any, root: Any, *, root_transitions: Any = None
) -> dict[str, str]:
    """Draw a sequence for every named node of a tree, exactly.

    Parameters
    ----------
    key, model, tree
        As for ``trees.estimate``. ``tree.labelled()`` gives every node a name.
    root
        The root's sequence, or a number of sites. What is unknown is drawn from the root's law.
    root_transitions
        That law, as for ``trees.estimate``. By default it is counted from ``root``, and uniform
        for a number of sites.

    Examples
    --------
    >>> import jax, jaxsmc
    >>> tree, model = "((a:0.1,b:0.2):0.1,c:0.1)root;", jaxsmc.models.cpg(10.0)
    >>> sequences = jaxsmc.trees.simulate(jax.random.key(0), model, tree, "ACGTTCGA")
    >>> list(sequences), sequences["root"]
    (['root', 'a', 'b', 'c'], 'ACGTTCGA')
    """
    check_model(model)
    random, tree = host_random(key), as_tree(tree)
    check_complete(tree)
    if not any(tree.names):
        raise InputError("No node of the tree has a name; name them, or use tree.labelled().")
    if isinstance(root, numbers.Number):
        root = "?" * len(model.alphabet[0]) * check_count("The number of sites", root, 1)
    alone = Tree(("root",), np.array([-1]), np.zeros(1))
    sites = encode_tree(model, alone, {"root": root}, root_transitions=root_transitions)
    rows = [write_row(sites, model.alphabet, _draw_root(random, sites))]
    for parent, length in zip(tree.parents[1:], tree.lengths[1:], strict=True):
        seed = new_seed(random)
        rows.append(simulation.simulate(seed, model, rows[parent], length))
    return {name: row for name, row in zip(tree.names, rows, strict=True) if name}


def _draw_root(random: np.random.Generator, sites: TreeSites) -> Int[np.ndarray, "site"]:
    """Weigh each unknown site by what follows it, then draw from left to right."""
    chain, weights = sites.root, sites.allowed[0].astype(float)
    unknown, residues = np.flatnonzero(weights.sum(1) > 1), weights.argmax(1)
    goes_on = np.append(~chain.starts[1:], False)
    if not weights.all():  # Otherwise nothing is known that could weigh on a site.
        for site in unknown[goes_on[unknown]][::-1]:
            weights[site] *= chain.transitions @ weights[site + 1]
            weights[site] /= weights[site].sum()
    for site, uniform in zip(unknown, random.random(len(unknown)), strict=True):
        law = chain.stationary if chain.starts[site] else chain.transitions[residues[site - 1]]
        totals = (law * weights[site]).cumsum()
        residues[site] = totals.searchsorted(uniform * totals[-1], "right")
    return residues
