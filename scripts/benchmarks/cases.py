"""Pairs, batches and trees to measure, and how to simulate them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxsmc
from jaxsmc import models
from jaxsmc.io import SequencePair
from jaxsmc.io.sequences.screening import count_differences

_FOUR_SPECIES = "((a:0.01,b:0.015)ab:0.05,(c:0.05,d:0.06)cd:0.08)root;"
_CPG_POOR = [  # a root's chain, as in a mammal
    [0.32, 0.17, 0.25, 0.26],
    [0.35, 0.25, 0.05, 0.35],
    [0.29, 0.21, 0.25, 0.25],
    [0.22, 0.20, 0.25, 0.33],
]
_NUM_GERMLINES = 40


class PairCase(NamedTuple):
    name: str
    model: models.Model
    x: str
    y: str
    time: float
    num_particles: int = 1024

    def estimate(self, key: Any, **options: Any) -> Any:
        return jaxsmc.estimate(key, self.model, self.x, self.y, self.time, **options)

    def function(self, **options: Any) -> tuple[Callable[..., Any], Any]:
        """The pure ``f(key, time, model)``, and the time to give it."""
        f = jaxsmc.log_likelihood_fn(self.model, self.x, self.y, max_time=self.time, **options)
        return f, self.time


class BatchCase(NamedTuple):
    name: str
    model: models.Model
    pairs: list[SequencePair]

    def fit_times(self, key: Any, **options: Any) -> list[Any]:
        return list(jaxsmc.fit_time_many(key, self.model, self.pairs, **options))

    def rough_times(self) -> np.ndarray:
        compared, differences = np.array([count_differences(p.x, p.y) for p in self.pairs]).T
        return ((differences + 0.5) / compared).astype(np.float32)

    def function(self, **options: Any) -> tuple[Callable[..., Any], Any]:
        times = self.rough_times()
        f = jaxsmc.batch_log_likelihood_fn(self.model, self.pairs, max_time=times, **options)
        return f, times


class TreeCase(NamedTuple):
    name: str
    model: models.Model
    tree: jaxsmc.trees.Tree
    observed: dict[str, str]
    truth: dict[str, str]  # every node's sequence, if they were simulated

    def estimate(self, key: Any, **options: Any) -> Any:
        return jaxsmc.trees.estimate(key, self.model, self.tree, self.observed, **options)

    def function(self, **options: Any) -> tuple[Callable[..., Any], Any]:
        f = jaxsmc.trees.log_likelihood_fn(self.model, self.tree, self.observed, **options)
        return f, self.tree.lengths


def genomic_model() -> models.Model:
    return models.cpg(10.0, models.hky(4.0, [0.3, 0.2, 0.2, 0.3]))


def random_dna(length: int, seed: int = 0) -> str:
    return "".join(np.random.default_rng(seed).choice(list("ACGT"), length))


def islands(count: int) -> PairCase:
    """The paper's island problem."""
    x, y = (f"T{island * count}T" for island in ("TCAT", "TTGT"))
    return PairCase(f"{count} islands", models.cpg(50, models.jc69(rate=1)), x, y, 0.001, 256)


def simulated(model: models.Model, length: int, time: float) -> PairCase:
    x = random_dna(length)
    y = jaxsmc.simulate(jax.random.key(0), model, x, time)
    return PairCase(f"{length} sites at T = {time:g}", model, x, y, time)


def genomic(length: int) -> PairCase:
    """DNA at about the distance of human and chimpanzee, first evolved to deplete its CpGs."""
    model, time = genomic_model(), 0.015
    x = simulated(model, length, 0.3).y
    y = jaxsmc.simulate(jax.random.key(1), model, x, time)
    return PairCase(f"{length:,} genomic sites", model, x, y, time, 256)


def with_mutations(case: PairCase, count: int) -> PairCase:
    """The same ancestor and time, with just so many mutations."""
    y, random = np.array(list(case.x)), np.random.default_rng(1)
    for site in random.permutation(len(y))[:count]:
        y[site] = random.choice([base for base in "ACGT" if base != y[site]])
    return case._replace(y="".join(y))


def protein(num_codons: int, time: float) -> PairCase:
    """A structure with random energies, in which each codon has about six contacts."""
    random = np.random.default_rng(0)
    sites = np.sort(random.integers(num_codons, size=(3 * num_codons, 2)))
    contacts = np.unique(sites[sites[:, 0] < sites[:, 1]], axis=0)
    solvent, pair = random.normal(size=(num_codons, 20)), random.normal(size=(20, 20))
    base = models.goldman_yang(2.0, 1.0, [0.25] * 4)
    model = models.structure(base, contacts, solvent, pair + pair.T, 0.5, 0.05)
    x = "".join(random.choice(models.CODONS, num_codons))
    y = jaxsmc.simulate(jax.random.key(0), model, x, time)
    return PairCase(f"{num_codons} codons", model, x, y, time, 256)


def repertoire(model: models.Model, num_rows: int, length: int) -> list[SequencePair]:
    """Descendants of a few germlines, 6% diverged on average."""
    germlines = [random_dna(length, seed) for seed in range(_NUM_GERMLINES)]
    rows = []
    for row, time in enumerate(np.random.default_rng(0).gamma(2, 0.03, num_rows).tolist()):
        x = germlines[row % _NUM_GERMLINES]
        y = jaxsmc.simulate(jax.random.key(row), model, x, time)
        rows.append(SequencePair(f"row{row}", x, y))
    return rows


def lineage(
    model: models.Model, num_tips: int, num_sites: int, mean_length: float, seed: int = 0
) -> TreeCase:
    """Random joins below a known root, with exponential lengths."""
    random = np.random.default_rng(seed)
    parts = [f"t{tip}" for tip in range(num_tips)]
    for number in range(num_tips - 1):
        pair = [parts.pop(random.integers(len(parts))) for _ in range(2)]
        branches = (f"{part}:{random.exponential(mean_length)}" for part in pair)
        parts.append(f"({','.join(branches)})n{number}")
    tree = jaxsmc.io.read_tree(f"({parts[0]}:{mean_length})naive;")
    truth = jaxsmc.trees.simulate(jax.random.key(seed), model, tree, num_sites)
    observed = {name: row for name, row in truth.items() if name == "naive" or name[0] == "t"}
    return TreeCase(f"{num_tips} tips, {num_sites} sites", model, tree, observed, truth)


def genomes(num_sites: int, seed: int = 0) -> TreeCase:
    """Four species below a hidden root."""
    model, tree, key = genomic_model(), jaxsmc.io.read_tree(_FOUR_SPECIES), jax.random.key(seed)
    truth = jaxsmc.trees.simulate(key, model, tree, num_sites, root_transitions=_CPG_POOR)
    observed = {name: truth[name] for name in "abcd"}
    return TreeCase(f"4 species, {num_sites:,} sites", model, tree, observed, truth)
