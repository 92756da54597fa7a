"""Turns a jaxsmc model and a pair into the tables that scalar_smc.c reads."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.stats import poisson

from jaxsmc.data.pair import encode_pair
from jaxsmc.errors import InputError
from jaxsmc.models import Model
from jaxsmc.models.alphabets import DNA

_UNKNOWN = len(DNA)
_LETTERS = len(DNA) + 1
_SMALLEST_PHI = 1e-300  # Stands for 0, whose logarithm would give NaN in a difference.
_NEGLECTED_TAIL = 1e-15


class Problem(NamedTuple):
    """The struct of the same name in scalar_smc.c, field for field.

    Masked sites pad both ends and each break. A window is a k-mer as a number in base 5. A kind
    is a start and a set of allowed ends. An event is a jump of the uniformized chain, real or not.
    """

    num_sites: int
    radius: int
    num_windows: int
    num_counts: int
    num_mutated: int
    time: float
    start: Int[np.ndarray, "site"]
    kind: Int[np.ndarray, "site"]
    windows: Int[np.ndarray, "site"]
    mutated: Int[np.ndarray, "mutation"]
    block_start: Int[np.ndarray, "site"]
    block_stop: Int[np.ndarray, "site"]
    hazard: Float[np.ndarray, "site+1"]  # cumulative -log P(no jump), over the unmutated sites
    step: Float[np.ndarray, "4 4"]  # the chances at one event
    count_cdf: Float[np.ndarray, "kind count"]  # of the number of events, given a real jump
    reach: Float[np.ndarray, "kind count 4"]  # P(an allowed end | events left, base)
    reach_by_jump: Float[np.ndarray, "kind count"]  # the same from the start, with a real jump
    gamma: Float[np.ndarray, "window 4"]
    log_phi: Float[np.ndarray, "window 4"]


def build_problem(
    model: Model, x: Any, y: Any, time: float, mutations_per_block: int
) -> tuple[Problem, float]:
    """The tables, and the part of the log likelihood that needs no sampling."""
    radius = model.radius
    if radius is None or model.alphabet != DNA or model.num_sites is not None:
        raise InputError(
            "The baseline takes only CpG and k-mer models with the same rates at every site; "
            "leave it out of the comparison."
        )
    start, allowed = _padded_sites(model, x, y, radius)
    base_rates, rates = _rate_tables(model, radius)
    places = _LETTERS ** np.arange(2 * radius + 1)
    windows = np.convolve(np.pad(start, radius, constant_values=_UNKNOWN), places, "valid")
    centres = np.arange(len(rates)) // _LETTERS**radius % _LETTERS
    gamma = np.vstack([base_rates, np.zeros(len(DNA))])[centres]
    phi = np.divide(rates, gamma, out=np.ones_like(rates), where=gamma > 0)

    kinds, kind = np.unique(np.column_stack([start, allowed]), axis=0, return_inverse=True)
    known = kinds[:, 0] != _UNKNOWN
    first, ends = np.where(known, kinds[:, 0], 0), kinds[:, 1:].astype(bool)
    step, events, reach, reach_by_jump = _uniformize(base_rates, time, first, ends)
    counts = np.cumsum(events * reach_by_jump, axis=1)
    moving = np.where(known, counts[:, -1], 0)
    may_rest = ends[np.arange(len(kinds)), first]
    resting = np.where(known, may_rest * np.exp(-time * base_rates.sum(1)[first]), 1)
    if not (moving + resting).all():
        raise InputError("y cannot arise from x in this time under this model; check both.")
    odds = np.divide(moving, resting, out=np.zeros(len(kinds)), where=may_rest)
    mutated = np.flatnonzero(~may_rest[kind])

    problem = Problem(
        num_sites=len(start),
        radius=radius,
        num_windows=len(rates),
        num_counts=len(events),
        num_mutated=len(mutated),
        time=float(time),
        start=start,
        kind=kind,
        windows=windows,
        mutated=mutated,
        **_blocks(len(start), mutated, radius, mutations_per_block),
        hazard=np.concatenate([[0], np.cumsum(np.log1p(odds)[kind])]),
        step=step,
        count_cdf=np.divide(
            counts, counts[:, -1:], out=np.ones_like(counts), where=counts[:, -1:] > 0
        ),
        reach=reach,
        reach_by_jump=reach_by_jump,
        gamma=gamma,
        log_phi=np.log(np.maximum(phi, _SMALLEST_PHI)),
    )
    without_context = np.log(moving + resting)[kind].sum()
    return problem, float(without_context - time * (gamma * (phi - 1))[windows].sum())


def _padded_sites(
    model: Model, x: Any, y: Any, radius: int
) -> tuple[Int[np.ndarray, "site"], Bool[np.ndarray, "site 4"]]:
    pair = encode_pair(model, x, y)
    chain_ends = np.flatnonzero((pair.contexts[:, radius : radius + 1] < 0).any(1))
    gaps = np.repeat([0, *(chain_ends + 1)], radius)
    start = np.where(pair.start < 0, _UNKNOWN, pair.start)
    return np.insert(start, gaps, _UNKNOWN), np.insert(pair.allowed, gaps, True, axis=0)


def _rate_tables(
    model: Model, radius: int
) -> tuple[Float[np.ndarray, "4 4"], Float[np.ndarray, "window 4"]]:
    width = 2 * radius + 1
    kmers = np.indices((_LETTERS,) * width).reshape(width, -1).T
    contexts = np.delete(np.where(kmers == _UNKNOWN, -1, kmers), radius, axis=1)
    with jax.enable_x64(True):
        in_context: Any = jax.vmap(model.rate_function(), (None, 0, 0))
        rates = in_context(np.int32(0), kmers[:, radius] % _UNKNOWN, contexts)
        return np.asarray(model.base_rates()[0], float), np.asarray(rates, float)


def _uniformize(
    base_rates: np.ndarray, time: float, first: np.ndarray, ends: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The step matrix, the law of the number of events, and the two tables of reach."""
    leaving = base_rates.sum(1)
    step = base_rates / leaving.max() + np.diag(1 - leaving / leaving.max())
    mean = time * leaving.max()
    # A site may need several events however short the time is.
    num_counts = int(poisson.isf(_NEGLECTED_TAIL, mean)) + len(DNA) + 1
    reach, reach_by_jump = [ends.astype(float)], [np.zeros(len(first))]
    away = (base_rates / leaving.max())[first]
    for _ in range(num_counts - 1):
        reach_by_jump.append(step[first, first] * reach_by_jump[-1] + (away * reach[-1]).sum(1))
        reach.append(reach[-1] @ step.T)
    events = poisson.pmf(np.arange(num_counts), mean)
    return step, events, np.stack(reach, 1), np.stack(reach_by_jump, 1)


def _blocks(
    num_sites: int, mutated: np.ndarray, radius: int, mutations_per_block: int
) -> dict[str, Any]:
    """A block runs over a few mutations of one island. Every other site is a block alone."""
    start, stop = np.arange(num_sites), np.arange(num_sites) + 1
    for island in np.split(mutated, np.flatnonzero(np.diff(mutated) > 2 * radius) + 1):
        for place in range(0, len(island), mutations_per_block):
            first, last = island[place : place + mutations_per_block][[0, -1]]
            start[first : last + 1], stop[first : last + 1] = first, last + 1
    return {"block_start": start, "block_stop": stop}
