"""Slow, plain versions of the paper's formulas, and small asymmetric models to try them on."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import expm

from jaxsmc import models
from jaxsmc.data.pair import encode_pair
from jaxsmc.inference.queries import (
    pair_query,
    run_context,
)
from jaxsmc.solvers.options import Options
from jaxsmc.solvers.smc.pairs.plan import prepare_pair

FREQUENCIES = [0.1, 0.2, 0.3, 0.4]


def cpg_model(strength=6.0, kappa=2.5):
    return models.cpg(strength, models.hky(kappa, FREQUENCIES))


def kmer_model(seed=0, k=5, spread=1.0):
    rates = np.exp(spread * np.random.default_rng(seed).normal(size=(4,) * (k + 1)))
    return models.kmer(rates / (3 * rates.mean()))


def couple(params, site, residue, context):
    """Each known context residue multiplies the rates by its own factors."""
    effects = params[jnp.arange(len(context)), context]
    return jnp.sum(jnp.where(context[:, None] >= 0, effects, 0.0), axis=0) * (1 + residue / 4)


# Long-range, one-way and uneven: site 2 has no context, and none reads site 4.
GRAPH = np.array([[5, 3], [0, -1], [-1, -1], [1, 5], [0, 2], [2, 0]])


def graph_model(seed=0, spread=0.6):
    random = np.random.default_rng(seed)
    base = models.independent(random.uniform(0.1, 0.6, (len(GRAPH), 4, 4)))
    return models.custom(base, GRAPH, couple, spread * random.normal(size=(2, 4, 4)))


def rate_table(model, contexts):
    """Return a function from a whole sequence to rates[site, new]."""
    evaluate = jax.jit(jax.vmap(model.rate_function()))

    def rates(sequence):
        sequence = np.asarray(sequence, np.int32)
        context = np.append(sequence, np.int32(-1))[contexts]
        found = evaluate(np.arange(len(sequence), dtype=np.int32), np.maximum(sequence, 0), context)
        return np.where(sequence[:, None] < 0, 0, np.asarray(found, float))

    return rates


def path_log_density(rates, start, jumps, time):
    """The paper's path density, for jumps (time, site, new residue)."""
    sequence, now, total = np.array(start), 0.0, 0.0
    for when, site, new in sorted(jumps):
        table = rates(sequence)
        total += np.log(table[site, new]) - (when - now) * table.sum()
        sequence[site], now = new, when
    return total - (time - now) * rates(sequence).sum()


def dense_generator(model, x, y):
    """Return Q on all sequences, x's index, and which sequences agree with y."""
    pair = encode_pair(model, x, y)
    rates = rate_table(model, pair.contexts)
    choices = [range(len(model.alphabet)) if residue >= 0 else [-1] for residue in pair.start]
    index = {state: number for number, state in enumerate(itertools.product(*choices))}
    generator = np.zeros((len(index), len(index)))
    for state, number in index.items():
        table = rates(state)
        for site, new in zip(*np.nonzero(table), strict=True):
            generator[number, index[(*state[:site], new, *state[site + 1 :])]] = table[site, new]
    generator -= np.diag(generator.sum(1))
    agrees = [pair.allowed[np.arange(len(state)), state].all() for state in index]
    return generator, index[tuple(pair.start)], np.array(agrees, float)


def expected_jumps(model, x, y, time):
    """E[number of jumps | x, y], by Van Loan's block exponential."""
    generator, start, agrees = dense_generator(model, x, y)
    size = len(generator)
    jumps = generator - np.diag(np.diag(generator))
    whole = expm(time * np.block([[generator, jumps], [np.zeros_like(jumps), generator]]))
    return whole[start, size:] @ agrees / (whole[start, :size] @ agrees)


def assert_mean(values, expected, *, precision):
    """Within four standard errors, which must be small enough to show a bias of ``precision``."""
    values = np.asarray(values, float)
    error = values.std(ddof=1) / np.sqrt(len(values))
    assert 4 * error < precision, f"too noisy to tell: {error}"
    assert abs(values.mean() - expected) < 4 * error + 1e-5 * max(1, abs(expected))


def assert_at_maximum(log_likelihood, values, *, within):
    """Newton's step in each logarithm must be below ``within`` standard errors. Return those."""
    size = 0.02
    steps, top = size * np.eye(len(values)), log_likelihood(values)

    def slope_and_curvature(step):
        up, down = (log_likelihood(values * np.exp(way * step)) for way in (1, -1))
        return (up - down) / (2 * size), (2 * top - up - down) / size**2

    slopes, curvatures = np.transpose([slope_and_curvature(step) for step in steps])
    information = np.diag(curvatures)
    for one, other in itertools.combinations(range(len(values)), 2):
        _, both = slope_and_curvature(steps[one] + steps[other])
        mixed = (both - curvatures[one] - curvatures[other]) / 2
        information[one, other] = information[other, one] = mixed
    covariance = np.linalg.inv(information)
    errors = np.sqrt(np.diag(covariance))
    np.testing.assert_array_less(np.abs(covariance @ slopes) / errors, within)
    return values * errors


def query_of(model, x, y, **options):
    return pair_query(run_context(jax.random.key(0)), model, x, y, Options(**options))


def problem_of(model, x, y):
    return prepare_pair(model, encode_pair(model, x, y))
