"""Problems with the structure that fools a forecast, and with exact answers.

Each generator makes its problem from a seed. Half of the data come from no model at all, since a
model that is wrong for its data is the usual case.

    python tests/hunting.py COUNT

solves that many problems from seeds that no test uses, and prints how well the errors held.
"""

import functools
import multiprocessing
import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from plain import cpg_model, kmer_model, rate_table
from plain_trees import CHAIN

import jaxsmc
from jaxsmc import trees

KEY = jax.random.key(0)


class Problem(NamedTuple):
    estimate: Callable  # of the options
    exact: float


def _letters(bases):
    return "".join("ACGTN"[base] for base in bases)


def _strong_model(random):
    if random.random() < 0.6:
        return cpg_model(10 ** random.uniform(0.5, 2), random.uniform(1, 5))
    return kmer_model(random.integers(1000), random.choice([3, 5]), random.uniform(0.8, 1.8))


def on_tree(model, tree, rows):
    family = (model, jaxsmc.io.read_tree(tree), {name: _letters(row) for name, row in rows.items()})
    estimate = functools.partial(trees.estimate, KEY, *family, root_transitions=CHAIN)
    return Problem(estimate, trees.exact_log_likelihood(*family, root_transitions=CHAIN))


def _parallel_hits(random, num_tips):
    """Tips that each lack one or both of two close bases of their ancestor, often a CpG's."""
    ancestor, first = random.integers(4, size=5), random.integers(3)
    sites = np.array([first, first + 1])
    if random.random() < 0.6:
        ancestor[sites], changed = (1, 2), np.array([3, 0])
    else:
        sites[1] += random.integers(2)
        changed = (ancestor[sites] + random.integers(1, 4, 2)) % 4
    rows, shares = {}, random.dirichlet([0.5, 2, 2, 2])
    for tip in range(num_tips):
        row = np.where(random.random(5) < 0.02, random.integers(5, size=5), ancestor)
        hits = np.array(divmod(random.choice(4, p=shares), 2), bool)
        row[sites[hits]] = changed[hits]
        rows[f"t{tip}"] = row
    return rows


def _joined(random, rows, length, inner):
    """A random binary tree. ``inner`` gives the length of each inner branch."""
    parts = [f"{name}:{length * random.uniform(0.5, 1.5)}" for name in rows]
    while len(parts) > 2:
        one, other = (parts.pop(random.integers(len(parts))) for _ in range(2))
        parts.append(f"({one},{other}):{inner()}")
    return f"[&R] ({','.join(parts)});"


def polytomy(seed):
    random = np.random.default_rng([1, seed])
    rows, length = _parallel_hits(random, random.integers(3, 31)), 10 ** random.uniform(-2.5, -1)
    branches = ",".join(f"{name}:{length * random.uniform(0.5, 1.5)}" for name in rows)
    return on_tree(_strong_model(random), f"[&R] ({branches});", rows)


def short_inner_branches(seed):
    random = np.random.default_rng([2, seed])
    rows, length = _parallel_hits(random, random.integers(4, 17)), 10 ** random.uniform(-2.5, -1)
    tree = _joined(random, rows, length, lambda: length * 10 ** random.uniform(-4, -1))
    return on_tree(_strong_model(random), tree, rows)


def parallel_hits(seed):
    random = np.random.default_rng([3, seed])
    rows, length = _parallel_hits(random, random.integers(3, 9)), 10 ** random.uniform(-2.5, -1)
    tree = _joined(random, rows, length, lambda: length * random.uniform(0.2, 1.5))
    return on_tree(_strong_model(random), tree, rows)


def on_pair(model, x, y, time, copies=1):
    """Masked sites are added, since on a short pair the solver can afford to leave out less."""
    x, y = _letters(x), _letters(y)
    pair = ("|".join([row] * copies + ["N" * 200]) for row in (x, y))
    estimate = functools.partial(jaxsmc.estimate, KEY, model, *pair, time)
    return Problem(estimate, copies * jaxsmc.exact_log_likelihood(model, x, y, time))


def many_copies(seed):
    """Of a repeat or of random bases, with changes or a run of unknown bases."""
    random = np.random.default_rng([4, seed])
    x = np.resize(random.choice(4, random.choice([2, 3, 8]), p=[0.15, 0.35, 0.35, 0.15]), 8)
    y = np.where(random.random(8) < 0.25, random.integers(4, size=8), x)
    if random.random() < 0.3:
        y[random.integers(4) :][:4] = 4
    time, copies = 10 ** random.uniform(-2.3, -1.2), int(10 ** random.uniform(1, 3))
    return on_pair(_strong_model(random), x, y, time, copies)


def codon_periodicity(seed):
    """Under 7-mers, changes at four third positions form a run wider than any window."""
    random = np.random.default_rng([5, seed])
    x = random.integers(4, size=10)
    y = x.copy()
    y[::3] = (x[::3] + random.integers(1, 4, 4)) % 4
    model = kmer_model(random.integers(1000), 7, random.uniform(0.4, 1.3))
    return on_pair(model, x, y, 10 ** random.uniform(-2.5, -1.3))


def repeats(seed):
    """A short motif, over and over, in which the same change recurs or a copy has slipped."""
    random = np.random.default_rng([6, seed])
    period = random.integers(1, 4)
    x = np.resize(random.choice(4, period, p=[0.15, 0.35, 0.35, 0.15]), 7)
    y = x.copy()
    if random.random() < 0.3:
        y[3:] = x[2:-1]
    recurring = np.arange(random.integers(period), 7, period)
    y[recurring[random.random(len(recurring)) < 0.6]] = random.integers(4)
    return on_pair(_strong_model(random), x, y, 10 ** random.uniform(-3, -0.3))


def wrong_model(seed):
    """The changes are those that the model finds slowest, or ones that ignore it."""
    random = np.random.default_rng([7, seed])
    model, x = _strong_model(random), random.choice(4, 7, p=[0.15, 0.35, 0.35, 0.15])
    changed = (x + random.integers(1, 4, len(x))) % 4
    if random.random() < 0.5:
        rates = rate_table(model, model.contexts(len(x)))(x)
        changed = np.where(rates > 0, rates, np.inf).argmin(1)
    y = np.where(random.random(len(x)) < random.uniform(0.2, 0.6), changed, x)
    return on_pair(model, x, y, 10 ** random.uniform(-3, -0.3))


# Each generator's share of a hunt. The exact answers of the last two take longest.
SHARES = {
    polytomy: 0.15,
    short_inner_branches: 0.15,
    parallel_hits: 0.15,
    repeats: 0.25,
    wrong_model: 0.278,
    many_copies: 0.02,
    codon_periodicity: 0.002,
}
_FIRST_FRESH_SEED = 10_000


def miss_and_error(problem):
    """Both are NaN if the windows say that they did not settle."""
    with warnings.catch_warnings(action="ignore", category=jaxsmc.SamplerWarning):
        found = problem.estimate(method="windows")
    if found.status != "ok":
        return np.nan, np.nan
    return abs(found.log_likelihood - problem.exact), found.standard_error


def _try_seed(generator, seed):
    return miss_and_error(generator(seed))


def hunt(count):
    with multiprocessing.get_context("spawn").Pool() as pool:
        for generator, share in SHARES.items():
            seeds = _FIRST_FRESH_SEED + np.arange(round(share * count))
            misses, errors = np.transpose(pool.map(functools.partial(_try_seed, generator), seeds))
            ok, worst = ~np.isnan(errors), np.nanargmax(misses / (errors + 0.002))
            print(
                f"{generator.__name__}: {ok.sum()} of {len(seeds)} settled, "
                f"{np.mean(misses[ok] < 2 * errors[ok]):.1%} of them within two errors, and "
                f"{np.sum(misses > 5 * errors + 0.01)} beyond five errors plus 0.01. Seed "
                f"{seeds[worst]} missed by {misses[worst]:.2g}, with an error of "
                f"{errors[worst]:.2g}.",
                flush=True,
            )


if __name__ == "__main__":
    hunt(int(sys.argv[1]))
