"""Simulated lineages and genomes, for the benchmarks on trees."""

from typing import NamedTuple

import jax
import numpy as np

import jaxsmc
from jaxsmc.models import Model
from jaxsmc.trees import Tree

FREQUENCIES = (0.3, 0.2, 0.2, 0.3)
_FOUR_SPECIES = "((a:0.01,b:0.015)ab:0.05,(c:0.05,d:0.06)cd:0.08)root;"
_CPG_POOR = [  # a root's chain, as in a mammal
    [0.32, 0.17, 0.25, 0.26],
    [0.35, 0.25, 0.05, 0.35],
    [0.29, 0.21, 0.25, 0.25],
    [0.22, 0.20, 0.25, 0.33],
]


class TreeCase(NamedTuple):
    model: Model
    tree: Tree
    observed: dict[str, str]
    truth: dict[str, str]  # every node's sequence


def lineage(seed: int, num_tips: int, num_sites: int, mean_length: float) -> TreeCase:
    """Random joins below a known root, with exponential lengths, under S5F."""
    random, model = np.random.default_rng(seed), jaxsmc.io.named_s5f()
    parts = [f"t{tip}" for tip in range(num_tips)]
    for number in range(num_tips - 1):
        pair = [parts.pop(random.integers(len(parts))) for _ in range(2)]
        branches = (f"{part}:{random.exponential(mean_length)}" for part in pair)
        parts.append(f"({','.join(branches)})n{number}")
    tree = jaxsmc.io.read_tree(f"({parts[0]}:{mean_length})naive;")
    truth = jaxsmc.trees.simulate(jax.random.key(seed), model, tree, num_sites)
    observed = {name: row for name, row in truth.items() if name == "naive" or name[0] == "t"}
    return TreeCase(model, tree, observed, truth)


def genomes(seed: int, num_sites: int) -> TreeCase:
    """Four species below a hidden root, with CpGs that change ten times as fast."""
    model = jaxsmc.models.cpg(10.0, jaxsmc.models.hky(4.0, FREQUENCIES))
    tree, key = jaxsmc.io.read_tree(_FOUR_SPECIES), jax.random.key(seed)
    truth = jaxsmc.trees.simulate(key, model, tree, num_sites, root_transitions=_CPG_POOR)
    return TreeCase(model, tree, {name: truth[name] for name in "abcd"}, truth)
