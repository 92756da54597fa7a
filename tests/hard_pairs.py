"""Models whose rates span decades, and random pairs at which hidden jumps enable each other."""

import jax.numpy as jnp
import numpy as np

from jaxsmc import models


def spread(seed):
    return models.kmer(10 ** np.random.default_rng(seed).uniform(-3, 2, (4,) * 6))


def few_hot(seed):
    random = np.random.default_rng(seed)
    scale = np.where(random.random((4,) * 5 + (1,)) < 0.04, 100.0, 0.01)
    return models.kmer(scale * random.uniform(0.3, 1, (4,) * 6))


def mostly_zero(seed):
    random = np.random.default_rng(seed)
    return models.kmer(random.lognormal(0, 1, (4,) * 6) / 3 * (random.random((4,) * 6) > 0.7))


def _by_table(table, site, residue, context):
    return table[residue, context[0], context[1], context[2]]


def rugged_graph(seed, length):
    """Each site reads three others, far apart, and its rates span five decades."""
    contexts = (np.arange(length)[:, None] + np.array([1, 3, -2])) % length
    table = np.log(10) * np.random.default_rng(seed).uniform(-3, 2, (4,) * 5)
    return models.custom(models.jc69(rate=1), contexts, _by_table, jnp.asarray(table, float))


def hard_stretch(random, length, *, unknown):
    """Every site changes, or a run of four is unknown in y and its neighbour changes."""
    x = random.integers(4, size=length)
    changed = (x + random.integers(1, 4, length)) % 4
    y = changed
    if unknown:
        first = random.integers(1, length - 4)
        y = np.where(np.arange(length) == random.choice([first - 1, first + 4]), changed, x)
        y[first : first + 4] = 4
    return tuple("".join("ACGTN"[base] for base in row) for row in (x, y))
