"""Fits the weights with which windows forecast the terms that they do not solve.

    python scripts/fit_forecasts.py

It draws models and pairs, and solves every window of up to 7 sites. Each term is then forecast from
the narrower ones. The loss for a term t with the forecast f is f + t^2 / f, which is least where f
is the root mean square of such terms. That suits an error that adds them in quadrature. The loss
levels off for large forecasts, whose windows are solved in any case.

The tests draw their problems in other ways and from other seeds. A run takes about three minutes.
"""

import argparse
from typing import NamedTuple

import jax
import numpy as np
from scipy.optimize import minimize

import jaxsmc
from jaxsmc import models
from jaxsmc.backend.scheduler import Scheduler
from jaxsmc.data.pair import Pair, encode_pair
from jaxsmc.models.base import Model
from jaxsmc.solvers.kmer_table import RateTable
from jaxsmc.solvers.windows.error_model import WEIGHTS, Forecaster, ForecastWeights
from jaxsmc.solvers.windows.pairs.terms import PairTerms, request_accuracy

_WIDEST = 7
_SITES = 24
_PAIRS_A_MODEL = 8
_TOLERANCE = 0.05
_SOLVED_ABOVE = 0.003  # about the forecast at which a window is solved, at the default tolerance
_SURELY_SOLVED = 0.03  # Above this forecast, its size no longer matters.
_LEAST_WEIGHT = 0.01  # so that no kind of interaction is left out because these problems lack it
_NEGLIGIBLE = 1e-5  # nats, added to each forecast, so that rounding decides nothing


class Score(NamedTuple):
    loss: float  # over that of solving everything
    solved: float  # the share of the windows
    ratio: float  # of the other terms to their forecasts, both added in quadrature
    worst: float  # of those terms, in nats


def draw_model(random: np.random.Generator) -> Model:
    if random.random() < 1 / 3:
        base = models.hky(random.uniform(1, 6), random.dirichlet([8] * 4))
        return models.cpg(10 ** random.uniform(-0.5, 1.7), base)
    k = random.choice([3, 5, 5])
    logs = random.normal(size=(4,) * (k + 1))
    if random.random() < 0.5:  # As in S5F, the k-mer decides mostly how often its site changes.
        logs = 0.4 * logs + 0.9 * random.normal(size=(4,) * k + (1,))
    rates = np.exp(random.uniform(0.3, 1.6) * logs)
    return models.kmer(rates / (3 * rates.mean()))


def draw_pair(random: np.random.Generator, model: Model, time: float) -> Pair:
    """Half come from the model, and half have changes that ignore it. Some have unknown bases."""
    letters = list("ACGT")
    x = random.choice(letters, _SITES)
    if random.random() < 0.5:
        key = jax.random.key(int(random.integers(2**31)))
        y = np.array(list(jaxsmc.simulate(key, model, "".join(x), max(time, 0.1))))
    else:
        y = np.where(random.random(_SITES) < random.uniform(0.05, 0.7), random.permutation(x), x)
    if random.random() < 0.2:
        y[random.integers(_SITES) :][: random.integers(1, 5)] = "N"
    return encode_pair(model, "".join(x), "".join(y))


def solve_everything(random: np.random.Generator) -> PairTerms:
    """Some pairs under one model, with all their terms."""
    model, time = draw_model(random), 10 ** random.uniform(-2.3, 0)
    pairs = [draw_pair(random, model, time) for _ in range(_PAIRS_A_MODEL)]
    request = request_accuracy(time, all_shorter=False, tolerance=_TOLERANCE, num_sites=_SITES)
    terms = PairTerms(RateTable(model), [request] * len(pairs), Scheduler.local(), pairs)
    terms.expand()
    for width in range(terms.inputs.radius + 2, _WIDEST + 1):
        starts = np.flatnonzero(terms.inputs.max_width >= width)
        terms.add(np.full(len(starts), width), starts)
    return terms


def forecasts_and_terms(terms: PairTerms, weights: ForecastWeights) -> np.ndarray:
    """Two rows, with an entry for each window that is wider than a context."""
    forecaster, found = Forecaster(terms.inputs, terms.by_width, weights), []
    for width in range(terms.inputs.radius + 2, _WIDEST + 1):
        narrower = {own: values for own, values in terms.by_width.items() if own < width}
        solved = terms.solved & (np.arange(len(terms.solved)) < width)[:, None]
        unsolved = forecaster.unsolved(solved, narrower, widest=width, negligible=0)
        forecasts, own = np.zeros(solved.shape[1]), unsolved.widths == width
        forecasts[unsolved.starts[own]] = unsolved.sizes[own]
        sizes = np.abs(terms.by_width[width][0])
        found.append(np.stack([forecasts, sizes])[:, terms.solved[width]])
    return np.hstack(found)


def score(problems: list[PairTerms], weights: ForecastWeights) -> Score:
    forecasts, terms = np.hstack([forecasts_and_terms(one, weights) for one in problems])
    forecasts = forecasts + _NEGLIGIBLE
    losses = (forecasts + terms**2 / forecasts) / (1 + forecasts / _SURELY_SOLVED)
    left = forecasts < _SOLVED_ABOVE
    return Score(
        loss=float(losses.mean() / _SOLVED_ABOVE),
        solved=float(1 - left.mean()),
        ratio=float(np.linalg.norm(terms[left]) / np.linalg.norm(forecasts[left])),
        worst=float(terms[left].max()),
    )


def fit(problems: list[PairTerms]) -> ForecastWeights:
    """``near`` is the root mean square of the terms of close mutations. The rest are searched."""
    close = [
        one.by_width[width][0, : 1 - width][
            one.inputs.mutated[: 1 - width] & one.inputs.mutated[width - 1 :]
        ]
        for one in problems
        for width in range(2, one.inputs.radius + 2)
    ]
    near = float(np.sqrt(np.mean(np.concatenate(close) ** 2)))

    def loss(logs: np.ndarray) -> float:
        return score(problems, ForecastWeights(near, *np.exp(logs).tolist())).loss

    start = np.full(len(ForecastWeights._fields) - 1, np.log(0.05))
    bounds = [(np.log(_LEAST_WEIGHT), None)] * len(start)
    best = minimize(loss, start, bounds=bounds, options={"eps": 0.01, "ftol": 1e-5})
    return ForecastWeights(*(float(f"{one:.2g}") for one in (near, *np.exp(best.x))))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--models", type=int, default=120, help="to fit, and half as many to test")
    parser.add_argument("--seed", type=int, default=20)
    arguments = parser.parse_args()
    random = np.random.default_rng(arguments.seed)
    problems = [solve_everything(random) for _ in range(arguments.models * 3 // 2)]
    problems = [one for one in problems if one.may_continue.all()]  # In float32, a few fail.
    seen, unseen = problems[: arguments.models], problems[arguments.models :]
    for name, weights in (("Fitted", fit(seen)), ("In use", WEIGHTS)):
        print(f"{name}: {weights}\n    on unseen problems: {score(unseen, weights)}")


if __name__ == "__main__":
    main()
