"""The numerical experiment of Mathews and Schmidler: SMC against importance sampling on islands.

    python scripts/reproduce_paper.py --output islands            # full size
    python scripts/reproduce_paper.py --output islands --quick    # about a minute

Each replicate is appended to OUTPUT.jsonl as it ends, and a second run does only what is missing.
The picture goes to OUTPUT.png, and a table to standard output.
"""

import argparse
import functools
import itertools
import json
import sys
import warnings
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

import jaxsmc
from jaxsmc.backend.keys import as_key
from jaxsmc.backend.programs import program
from jaxsmc.data.pair import encode_pair
from jaxsmc.solvers.options import Options
from jaxsmc.solvers.smc.kernel.density import jump_reader
from jaxsmc.solvers.smc.kernel.moves import score_islands
from jaxsmc.solvers.smc.kernel.particles import Particles, draw_particles, log_ratio
from jaxsmc.solvers.smc.kernel.rates import UnitRates
from jaxsmc.solvers.smc.pairs.engine import PairEngine, make_proposal
from jaxsmc.solvers.smc.pairs.plan import PairPlan, prepare_pair

FORMAT_VERSION = 1
TIME, PARTICLES = 0.001, 500
MODEL = jaxsmc.models.cpg(50, jaxsmc.models.jc69(rate=1))
METHODS = {"importance": "#d1495b", "paper": "#1f6fb2", "smc": "#2a9d5c"}
Row = dict[str, Any]
Results = dict[tuple[str, int], dict[int, Row]]


def islands(count: int) -> tuple[str, str]:
    return f"T{'TCAT' * count}T", f"T{'TTGT' * count}T"


def exact_values(counts: list[int]) -> dict[int, float]:
    """Islands are too far apart to interact, so each further one adds what the second does."""
    one, two = (jaxsmc.exact_log_likelihood(MODEL, *islands(count), TIME) for count in (1, 2))
    return {count: one + (two - one) * (count - 1) for count in counts}


def run_smc(method: str, count: int, number: int) -> Row:
    options: dict[str, Any] = {"method": method, "num_particles": PARTICLES}
    if method == "paper":
        options |= {"num_steps": count, "num_moves": count, "resampling": "multinomial"}
    key = np.array([list(METHODS).index(method) << 16 | count, number], np.uint32)
    with warnings.catch_warnings(action="ignore", category=jaxsmc.SamplerWarning):
        result = jaxsmc.estimate(key, MODEL, *islands(count), TIME, **options)
    return {
        "log_likelihood": result.log_likelihood,
        "standard_error": result.standard_error,
        "ess_fraction": result.ess_fraction,
    }


@functools.cache
def importance_sums(most: int) -> Callable[[np.ndarray], jax.Array]:
    """From a seed to the log sums of weights and of their squares, by batch and number of islands.

    Islands are proposed independently, so the first r of a draw are a draw for r islands. Sharing
    draws in this way saves four fifths of the work. It leaves out the hidden jumps of the last
    site, which make 1e-6 of the likelihood.
    """
    prepared = prepare_pair(MODEL, encode_pair(MODEL, *islands(most)))
    options = Options(method="paper", num_particles=PARTICLES)
    engine, time = PairEngine(prepared, TIME, options, shared=False), jnp.float32(TIME)
    in_x = TIME * np.cumsum(prepared.rate_summary.leave)[4 * np.arange(1, most + 1) + 1]

    @program
    def sums(seed: jax.Array, plan: PairPlan, rates: UnitRates) -> jax.Array:
        proposal = make_proposal(plan, rates, time, engine.settings.capacity)
        reader = jump_reader(MODEL, plan.sites)

        def of_batch(key: jax.Array) -> jax.Array:
            draw = draw_particles(key, proposal, plan.blocks, engine.settings).draw
            ratios = log_ratio(Particles(draw, score_islands(reader, plan.blocks, draw)), time)
            _, totals = jax.lax.scan(lambda sum_, new: (sum_ + new,) * 2, 0 * ratios[0], ratios)
            weights = totals[:most] - in_x[:, None]
            return jax.nn.logsumexp(jnp.stack([weights, 2 * weights]), axis=-1)

        return jax.lax.map(of_batch, jax.random.split(as_key(seed), most**2))

    return lambda seed: sums(seed, engine.plan, engine.rates)


@functools.lru_cache(maxsize=1024)
def importance_replicate(most: int, number: int) -> list[Row]:
    """For each number of islands r, the estimate from 500 r ** 2 draws."""
    sums = np.asarray(importance_sums(most)(np.array([most, number], np.uint32)), float)
    rows = []
    for count in range(1, most + 1):
        total, squares = np.logaddexp.reduce(sums[: count**2, :, count - 1])
        size, share = PARTICLES * count**2, np.exp(squares - 2 * total)
        rows.append({
            "log_likelihood": total - np.log(size),
            "standard_error": np.sqrt(share - 1 / size),
            "ess_fraction": 1 / (size * share),
        })  # fmt: skip
    return rows


def replicate(method: str, count: int, number: int, most: int) -> Row:
    label = {"format_version": FORMAT_VERSION, "method": method, "islands": count}
    if method == "importance":
        return label | {"replicate": number} | importance_replicate(most, number)[count - 1]
    return label | {"replicate": number} | run_smc(method, count, number)


def load(path: Path) -> Results:
    """The finished replicates. A line that a kill cut short is left alone, and run again."""
    results: Results = defaultdict(dict)
    for line in path.read_text().splitlines() if path.exists() else []:
        if line.endswith("}"):
            row = json.loads(line)
            if row.get("format_version") != FORMAT_VERSION:
                sys.exit(f"{path} was not written by this script; choose another --output.")
            results[row["method"], row["islands"]][row["replicate"]] = row
    return results


def summarise(rows: list[Row], exact: float) -> dict[str, float]:
    errors = np.array([row["log_likelihood"] for row in rows]) - exact
    ratios = np.exp(errors)
    return {
        "log_squared_cov": np.log(ratios.var(ddof=1) / ratios.mean() ** 2 + 1e-16),
        "ess_fraction": float(np.mean([row["ess_fraction"] for row in rows])),
        "true_error": np.sqrt(np.mean(errors**2)),
        "reported_error": float(np.sqrt(np.mean([row["standard_error"] ** 2 for row in rows]))),
    }


def draw(table: dict[tuple[str, int], dict[str, float]], counts: list[int], path: Path) -> None:
    figure = Figure(figsize=(11, 3.5), layout="constrained")
    panels = figure.subplots(1, 3)
    labels = {
        "log_squared_cov": "log squared CoV of Z",
        "ess_fraction": "ESS fraction",
        "true_error": "true error of log p (RMS, nats)",
    }
    for axes, (column, label) in zip(panels, labels.items(), strict=True):
        for method, colour in METHODS.items():
            values = [table[method, count][column] for count in counts]
            axes.plot(counts, values, "o-", color=colour, markersize=4, label=method)
        axes.set(xlabel="islands", ylabel=label)
        axes.xaxis.get_major_locator().set_params(integer=True)
        axes.spines[["top", "right"]].set_visible(False)
    panels[1].plot(counts, 1.92 ** -np.array(counts), ":", color="grey", label="1.92 ** -islands")
    panels[1].legend(frameon=False)
    for axes in panels[1:]:
        axes.set_yscale("log")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--output", default="islands", help="the stem of the files written")
    parser.add_argument("--quick", action="store_true", help="1, 3 and 6 islands, 20 replicates")
    parser.add_argument("--islands", type=int, nargs="+", help="by default 1 to 20")
    parser.add_argument("--replicates", type=int, help="by default 500")
    arguments = parser.parse_args()
    counts = sorted(arguments.islands or ([1, 3, 6] if arguments.quick else range(1, 21)))
    numbers = range(arguments.replicates or (20 if arguments.quick else 500))
    if counts[0] < 1 or len(numbers) < 2:
        parser.error("give at least 1 island and 2 replicates")

    path = Path(f"{arguments.output}.jsonl")
    results = load(path)
    # The default sampler is no part of the paper's experiment, and has next to no error to measure.
    runs = {method: numbers[: 20 if method == "smc" else None] for method in METHODS}
    jobs = ((count, method, n) for count in counts for method in METHODS for n in runs[method])
    missing = [job for job in jobs if job[2] not in results[job[1], job[0]]]
    with path.open("a") as file:
        if path.stat().st_size and not path.read_bytes().endswith(b"\n"):
            print(file=file)
        for count, method, number in tqdm(missing, unit="run", disable=None):
            results[method, count][number] = replicate(method, count, number, counts[-1])
            print(json.dumps(results[method, count][number]), file=file, flush=True)

    exact = exact_values(counts)
    table = {
        (method, count): summarise([results[method, count][n] for n in runs[method]], exact[count])
        for method, count in itertools.product(METHODS, counts)
    }
    print("method", "islands", *next(iter(table.values())), sep="\t")
    for (method, count), row in table.items():
        print(method, count, *(f"{value:.3g}" for value in row.values()), sep="\t")
    draw(table, counts, Path(f"{arguments.output}.png"))
    print(f"{len(numbers)} replicates, on {jax.devices()[0].device_kind}", file=sys.stderr)


if __name__ == "__main__":
    main()
