"""Learning a model from a table of pairs."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

import jaxsmc
from jaxsmc import models
from jaxsmc.models.neighbours import as_kmer

from .inputs import Inputs
from .measuring import Row, timed

_FIVEMERS = np.eye(4, dtype=np.float32)[np.indices((4,) * 5).reshape(5, -1).T].reshape(1024, 20)
_HIDDEN = 64
_BATCH_SIZE = 64
_TIME_RANGE = 1.5  # the factor within which a time may move from its first guess


def _fit(inputs: Inputs, start: models.Model, penalty: float) -> Iterator[Row]:
    batch = inputs.batch(inputs.size(100, 8))
    fit, seconds = timed(jaxsmc.fit_model, jax.random.key(0), start, batch.pairs, penalty=penalty)
    yield Row(
        batch.name, seconds, f"with compilation; log p by round {fit.log_likelihoods.round(2)}"
    )


def fit_model(inputs: Inputs) -> Iterator[Row]:
    """fit_model on 100 rows, for the parameters of hot_spots() and the times."""
    return _fit(inputs, models.hot_spots(), 0.0)


def fit_kmers(inputs: Inputs) -> Iterator[Row]:
    """The same for all 3,072 rates of 5-mers, with a penalty of 1."""
    return _fit(inputs, as_kmer(models.hot_spots(), 5), 1.0)


def _network(weights: dict[str, Any], start: np.ndarray) -> models.Model:
    """Factors on the starting table, at a mean rate of 1."""
    logs = jnp.tanh(_FIVEMERS @ weights["first"]) @ weights["second"]
    rates = start * jnp.exp(logs).reshape(start.shape)
    return models.kmer(rates / rates.sum(-1).mean())


def train(inputs: Inputs) -> Iterator[Row]:
    """Adam on a 5-mer network and every row's time, through batch_log_likelihood_fn."""
    batch, random, key = inputs.batch(), np.random.default_rng(0), jax.random.key(0)
    guesses, start = batch.rough_times(), as_kmer(models.hot_spots(), 5)
    longest, size = 1.001 * _TIME_RANGE * guesses, min(_BATCH_SIZE, len(guesses))
    f, seconds = timed(jaxsmc.batch_log_likelihood_fn, start, batch.pairs, max_time=longest)
    yield Row(batch.name, seconds, "choosing the windows, with compilation")
    optimizer = optax.adam(0.01)

    def loss(weights: dict[str, Array], index: Array) -> Array:
        times = jnp.asarray(guesses)[index] * _TIME_RANGE ** jnp.tanh(weights["times"][index])
        return -f(key, times, _network(weights, np.asarray(start.rates)), index).mean()

    @jax.jit
    def step(weights: Any, state: Any, index: Array) -> tuple[Any, Any, Array]:
        value, gradient = jax.value_and_grad(loss)(weights, index)
        updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(weights, updates), state, value

    weights = {
        "first": random.normal(0, 0.5, (20, _HIDDEN)).astype(np.float32),
        "second": np.zeros((_HIDDEN, 4), np.float32),
        "times": np.zeros(len(guesses), np.float32),
    }
    weights, state = jax.device_put((weights, jax.jit(optimizer.init)(weights)))
    steps = []
    for _ in range(1 + inputs.size(inputs.steps, 2)):
        index = random.choice(len(guesses), size, replace=False).astype(np.int32)
        (weights, state, value), seconds = timed(step, weights, state, index)
        steps.append((float(value), seconds))
    losses, (first, *later) = np.transpose(steps)
    finite = all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((weights, losses)))
    yield Row(f"the first step of {size} rows", first, "with compilation")
    result = f"at most {max(later):.3g} s; {'no' if finite else 'a'} NaN"
    yield Row(f"{len(later)} later steps", float(np.median(later)), result, finite)
