"""SamplerState paths reduced to what their density needs under any parameters.

A situation is a site's residue with its context. A path's log density is the sum of the log rates
of its jumps, less T times each situation's leaving rate times the share of T spent in it.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsmc.backend.pytrees import pytree, static
from jaxsmc.backend.scheduler import Scheduler
from jaxsmc.data.pair import Pair
from jaxsmc.data.sites import affected_sites, pad
from jaxsmc.errors import InputError, naming_pair
from jaxsmc.models.base import Model
from jaxsmc.solvers.interface import PairQuery, Round
from jaxsmc.solvers.numerics import safe_log
from jaxsmc.solvers.smc.pairs.paths import draw_paths


class Entries(NamedTuple):
    """A sparse matrix. Padding has the value 0."""

    rows: Int[np.ndarray, "entry"]
    columns: Int[np.ndarray, "entry"]
    values: Float[np.ndarray, "entry"]


class Statistics(NamedTuple):
    situations: Int[np.ndarray, "situation 2+context"]  # site, residue, context
    jumps: Entries  # path by (situation, new residue): how many
    dwell: Entries  # path by situation: the share of T, less what x would have spent
    in_x: Entries  # pair by situation: how many sites


@pytree
class _Paths:
    """Paths drawn under one model, reweighted to others: Monte Carlo maximum likelihood."""

    statistics: Statistics
    num_paths: int = static()

    def around(self, model: Model, times: Array) -> Callable[[Model, Array], Array]:
        sampled_at = log_densities(model, times, self.statistics, self.num_paths)

        def change(model: Model, times: Array) -> Array:
            ratios = log_densities(model, times, self.statistics, self.num_paths) - sampled_at
            return jnp.sum(jax.nn.logsumexp(ratios, axis=1) - np.log(self.num_paths))

        return change


def sampled_round(queries: dict[int, PairQuery], times: Sequence[float], num_paths: int) -> Round:
    """Draw paths for each pair, and keep only their statistics."""
    first = next(iter(queries.values()))
    model, scheduler = first.model, first.scheduler

    def of_pair(job: tuple[int, float]) -> Any:
        query = queries[job[0]].on(Scheduler())
        try:
            with naming_pair(job[0]):
                paths = draw_paths(query, job[1], num_paths)
        except InputError as error:
            return str(error)  # It must reach every host.
        return summarise(model, query.pair, paths.jumps), paths.log_likelihood, paths.problems

    results = []
    for result in scheduler.map(of_pair, zip(queries, times, strict=True), lambda job: job[0]):
        if isinstance(result, str):
            raise InputError(result)
        results.append(result)
    parts, values, doubts = zip(*results, strict=True)
    nearby = _Paths(pool(parts, num_paths, len(model.alphabet)), num_paths)
    return Round(nearby, sum(values), 1 / num_paths, [one for some in doubts for one in some])


def summarise(model: Model, pair: Pair, jumps: np.ndarray) -> Statistics:
    """The statistics of one pair's paths. ``jumps`` lists each path's in the order of time."""
    size, length, count = len(model.alphabet), len(pair.start), len(jumps)
    with_context = np.hstack([np.arange(length)[:, None], pair.contexts])
    affected = affected_sites(pair.contexts, symmetric=model.radius is not None)[jumps["site"]]
    jump, reader = np.nonzero((affected >= 0) & (pair.start[affected] >= 0))
    members = with_context[affected[jump, reader]]

    # Each member's residue is the one left by its last earlier jump, if any.
    track = jumps["particle"].astype(np.int64) * (length + 1) + 1
    stamps = np.append(np.sort((track + jumps["site"]) * count + np.arange(count)), -1)
    wanted = track[jump, None] + members
    last = stamps[np.searchsorted(stamps[:-1], wanted * count + jump[:, None]) - 1]
    start = np.append(pair.start, -1)
    before = np.where(
        last // max(count, 1) == wanted, jumps["after"][last % max(count, 1)], start[members]
    )
    after = np.where(members == jumps["site"][jump, None], jumps["after"][jump, None], before)

    in_x = with_context[pair.start >= 0]
    sites = np.concatenate([members[:, :1], members[:, :1], in_x[:, :1]])
    sites *= model.num_sites is not None  # Otherwise all sites are alike.
    situations, index = _distinct(np.hstack([sites, np.vstack([before, after, start[in_x]])]))
    left, entered, initial = np.split(index, [len(jump), 2 * len(jump)])
    paths, remaining = jumps["particle"], jumps["remaining"][jump]
    return Statistics(
        situations,
        _merged(paths, left[reader == 0] * size + jumps["after"], np.ones(count)),
        _merged(
            np.tile(paths[jump], 2), np.append(entered, left), np.append(remaining, -remaining)
        ),
        _merged(np.zeros_like(initial), initial, np.ones(len(initial))),
    )


def pool(parts: Sequence[Statistics], num_paths: int, size: int) -> Statistics:
    """Join the statistics of several pairs, in arrays of a few sizes."""
    situations, index = _distinct(np.vstack([part.situations for part in parts]))
    renames = np.split(index, np.cumsum([len(part.situations) for part in parts])[:-1])

    def joined(field: str, rows_each: int, width: int) -> Entries:
        pieces = []
        for number, (part, rename) in enumerate(zip(parts, renames, strict=True)):
            rows, columns, values = getattr(part, field)
            columns = rename[columns // width] * width + columns % width
            pieces.append((rows + number * rows_each, columns, values))
        return Entries(*(_padded(np.concatenate(column)) for column in zip(*pieces, strict=True)))

    return Statistics(
        np.resize(situations, _padded(situations).shape),
        joined("jumps", num_paths, size),
        joined("dwell", num_paths, 1),
        joined("in_x", 1, 1),
    )


def log_densities(
    model: Model, times: Float[Array, "pair"], statistics: Statistics, num_paths: int
) -> Float[Array, "pair path"]:
    """The log density of every path."""
    situations, jumps, dwell, in_x = statistics
    sites, residues, contexts = jnp.split(situations, [1, 2], axis=1)
    rates = jax.vmap(model.rate_function())(sites[:, 0], residues[:, 0], contexts)

    def product(entries: Entries, vector: Array, width: int) -> Array:
        terms = entries.values * jnp.where(entries.values == 0, 0.0, vector[entries.columns])
        return jax.ops.segment_sum(terms, entries.rows, len(times) * width).reshape(-1, width)

    leave = product(dwell, rates.sum(1), num_paths) + product(in_x, rates.sum(1), 1)
    return (
        product(jumps, safe_log(rates.ravel()), num_paths)
        + product(jumps, jnp.ones(rates.size), num_paths) * jnp.log(times)[:, None]
        - leave * times[:, None]
    )


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rows = np.ascontiguousarray(rows, np.int32)
    words = rows.view(f"V{rows.shape[1] * rows.itemsize}")[:, 0]
    _, first, index = np.unique(words, return_index=True, return_inverse=True)
    return rows[first], index


def _merged(rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> Entries:
    width = np.int64(columns.max(initial=0) + 1)
    cells, index = np.unique(rows * width + columns, return_inverse=True)
    return Entries(cells // width, cells % width, np.bincount(index, values, len(cells)))


def _padded(array: np.ndarray) -> np.ndarray:
    return pad(array, 1 << len(array).bit_length(), 0)
