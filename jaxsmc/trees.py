"""Likelihoods, branch lengths, ancestors and histories on a rooted tree. See docs/trees.md."""

from jaxsmc.data.tree import Tree
from jaxsmc.inference.trees.ancestors import ancestors
from jaxsmc.inference.trees.diagnosis import diagnose
from jaxsmc.inference.trees.estimation import estimate, exact_log_likelihood, log_likelihood_fn
from jaxsmc.inference.trees.fitting import fit
from jaxsmc.inference.trees.histories import sample_paths
from jaxsmc.inference.trees.simulation import simulate

__all__ = [
    "Tree",
    "ancestors",
    "diagnose",
    "estimate",
    "exact_log_likelihood",
    "fit",
    "log_likelihood_fn",
    "sample_paths",
    "simulate",
]
