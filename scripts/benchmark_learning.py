"""Times learning a model from a table of pairs, in a process where nothing is compiled yet.

    python scripts/benchmark_learning.py fit TABLE --pairs 100
    python scripts/benchmark_learning.py train TABLE --steps 1000

``fit`` runs fit_model from hot_spots() on evenly spaced rows. ``train`` learns a 5-mer network and
every pair's time by Adam, through batch_log_likelihood_fn.
"""

import argparse
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from measuring import describe_device, peak_mebibytes, timed

import jaxsmc
from jaxsmc.io import SequencePair
from jaxsmc.io.sequences.screening import count_differences
from jaxsmc.models.neighbours import as_kmer

FIVEMERS = np.eye(4, dtype=np.float32)[np.indices((4,) * 5).reshape(5, -1).T].reshape(1024, 20)
HIDDEN = 64
TIME_RANGE = 1.5  # the factor within which a time may move from its first guess


def fit(pairs: list[SequencePair], count: int, whole_table: bool, started: float) -> None:
    chosen, spots = pairs[:: max(1, len(pairs) // count)][:count], jaxsmc.models.hot_spots()
    model, penalty = (as_kmer(spots, 5), 1.0) if whole_table else (spots, 0.0)
    result = jaxsmc.fit_model(jax.random.key(0), model, chosen, penalty=penalty)
    print(f"{len(chosen)} pairs, with reading and compiling: {time.perf_counter() - started:.1f} s")
    print(result, f"from {result.log_likelihoods.round(2)}", sep="\n")


def network(weights: dict[str, Any], start: np.ndarray) -> jaxsmc.models.Model:
    """Factors on the starting table, at a mean rate of 1."""
    logs = jnp.tanh(FIVEMERS @ weights["first"]) @ weights["second"]
    rates = start * jnp.exp(logs).reshape(start.shape)
    return jaxsmc.models.kmer(rates / rates.sum(-1).mean())


def train(pairs: list[SequencePair], num_steps: int, batch_size: int, started: float) -> None:
    import optax

    random, key = np.random.default_rng(0), jax.random.key(0)
    compared, differences = np.array([count_differences(pair.x, pair.y) for pair in pairs]).T
    guesses = ((differences + 0.5) / compared).astype(np.float32)
    start = as_kmer(jaxsmc.models.hot_spots(), 5)
    f = jaxsmc.batch_log_likelihood_fn(start, pairs, max_time=1.001 * TIME_RANGE * guesses)
    print(f"{len(pairs)} pairs read and planned: {time.perf_counter() - started:.1f} s")
    optimizer = optax.adam(0.01)

    def loss(weights: dict[str, Array], index: Array) -> Array:
        times = jnp.asarray(guesses)[index] * TIME_RANGE ** jnp.tanh(weights["times"][index])
        return -f(key, times, network(weights, np.asarray(start.rates)), index).mean()

    @jax.jit
    def step(weights: Any, state: Any, index: Array) -> tuple[Any, Any, Array]:
        value, gradient = jax.value_and_grad(loss)(weights, index)
        updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(weights, updates), state, value

    weights = {
        "first": random.normal(0, 0.5, (20, HIDDEN)).astype(np.float32),
        "second": np.zeros((HIDDEN, 4), np.float32),
        "times": np.zeros(len(pairs), np.float32),
    }
    weights, state = jax.device_put((weights, jax.jit(optimizer.init)(weights)))
    losses, seconds, processor = [], [], time.process_time()
    for number in range(num_steps):
        index = random.choice(len(pairs), min(batch_size, len(pairs)), replace=False)
        (weights, state, value), spent = timed(step, weights, state, index.astype(np.int32))
        losses.append(float(value))
        seconds.append(spent)
        if not number:
            print(f"first step done: {time.perf_counter() - started:.1f} s", flush=True)
            processor = time.process_time()
        elif number % 100 == 99:
            print(f"step {number + 1}: mean loss {np.mean(losses[-100:]):.2f}", flush=True)
    finite = all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((weights, np.array(losses))))
    print(
        f"later steps of {batch_size} pairs: median {np.median(seconds[1:]):.2f} s, longest "
        f"{max(seconds[1:]):.2f} s, {(time.process_time() - processor) / (num_steps - 1):.2f} "
        f"CPU-s each; {num_steps} steps {'without' if finite else 'WITH'} a NaN"
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("job", choices=["fit", "train"])
    parser.add_argument("table")
    parser.add_argument("--pairs", type=int, default=100, help="how many to fit")
    parser.add_argument("--whole-table", action="store_true", help="fit all rates of 5-mers")
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--batch-size", type=int, default=64)
    options, started = parser.parse_args(), time.perf_counter()
    pairs = [pair for pair in jaxsmc.io.read_pairs(options.table) if not pair.problem]
    if options.job == "fit":
        fit(pairs, options.pairs, options.whole_table, started)
    else:
        train(pairs, max(options.steps, 2), options.batch_size, started)
    print(f"{describe_device()}, {peak_mebibytes():.0f} MiB")


if __name__ == "__main__":
    main()
