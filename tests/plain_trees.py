"""Pruning with dense matrices, and small random trees to try it on."""

import itertools

import jax
import numpy as np
from plain import cpg_model, dense_generator, graph_model, kmer_model
from scipy.linalg import expm

import jaxsmc
from jaxsmc.models.alphabets import letter_meanings

CHAIN = np.array([[4, 1, 2, 3], [3, 3, 1, 3], [2, 2, 5, 1], [1, 2, 3, 4]]) / 10
# A polytomy, a zero length, a known inner node, a gap, and a root that is partly known.
UNTIDY = "((a:0.1,b:0,c:0.03,(d:0.2,e:0.05)f:0.02):0.05,g:0.3)r;"
UNTIDY_ROWS = {
    "r": "NCR", "a": "ATG", "b": "ACG", "c": "A-G", "d": "TYA", "e": "NNG", "f": "ACG", "g": "GCA"
}  # fmt: skip


def dense_log_likelihood(model, tree, rows, chain):
    """For DNA rows without breaks, and a root without gaps."""
    length = len(next(iter(rows.values())))
    generator = dense_generator(model, "A" * length, "A" * length)[0]
    states = np.array(list(itertools.product(range(4), repeat=length)))

    def agrees(name):
        meanings = letter_meanings("ACGT")[list(rows.get(name, "N" * length).encode())]
        return meanings[np.arange(length), states].all(1).astype(float)

    below = [agrees(name) for name in tree.names]
    for node in range(len(tree) - 1, 0, -1):
        below[tree.parents[node]] *= expm(tree.lengths[node] * generator) @ below[node]
    first = np.linalg.matrix_power(chain, 200)[0]
    prior = first[states[:, 0]] * chain[states[:, :-1], states[:, 1:]].prod(1)
    return np.log(prior @ below[0] / (prior @ agrees(tree.names[0])))


def random_tree(random, num_tips, longest):
    """Every node is named. Some forks have three children."""
    parts = [f"t{tip}" for tip in range(num_tips)]
    for number in itertools.count():
        count = min(len(parts), random.choice([2, 2, 3]))
        chosen = [parts.pop(random.integers(len(parts))) for _ in range(count)]
        inside = ",".join(f"{part}:{longest * random.uniform(0.05, 1):.4f}" for part in chosen)
        parts.append(f"({inside})n{number}")
        if len(parts) == 1:
            return jaxsmc.io.read_tree(f"[&R] {parts[0]};")


def random_family(number, most_tips=5):
    """A model, a tree and six sites, with some ancestors known and some letters blurred."""
    random = np.random.default_rng(number)
    model = [
        cpg_model(random.choice([0.1, 3, 12]), random.uniform(1, 5)),
        kmer_model(number, spread=random.choice([0.4, 1.1])),
        graph_model(number, spread=random.choice([0.2, 0.6])),
    ][number % 3]
    tree = random_tree(random, random.integers(2, most_tips + 1), 10 ** random.uniform(-1.5, -0.4))
    full = jaxsmc.trees.simulate(jax.random.key(number), model, tree, 6, root_transitions=CHAIN)
    rows = {}
    for name, is_tip in zip(tree.names, tree.is_tip, strict=True):
        if is_tip or random.random() < 0.35:
            rows[name] = "".join(np.where(random.random(6) < 0.1, "N", list(full[name])))
    return model, tree, rows
