"""Sufficient statistics of sampled paths, from which a model is fitted by Monte Carlo likelihood.

A situation is a site's residue with its context. The paper's path density (section 2.1) depends
only on the number of jumps from each situation to each residue, and on the time spent in each
situation.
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


class SparseMatrix(NamedTuple):
    """A list of entries. Padding has the value 0."""

    rows: Int[np.ndarray, "entry"]
    columns: Int[np.ndarray, "entry"]
    values: Float[np.ndarray, "entry"]


class PathStatistics(NamedTuple):
    situations: Int[np.ndarray, "situation 2+context"]  # site, residue, context
    jumps: SparseMatrix  # path by (situation, new residue): how many
    dwell: SparseMatrix  # path by situation: the share of T, less what x would have spent
    in_x: SparseMatrix  # pair by situation: how many sites


@pytree
class _ReweightedPaths:
    """Paths drawn under one model, reweighted to others: Monte Carlo maximum likelihood."""

    statistics: PathStatistics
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
    model = first.model

    def of_pair(job: tuple[int, float]) -> Any:
        number, time = job
        query = queries[number].on(Scheduler())
        try:
            with naming_pair(number):
                paths = draw_paths(query, time, num_paths)
        except InputError as error:
            return str(error)  # It must reach every host.
        return summarise(model, query.pair, paths.jumps), paths.log_likelihood, paths.problems

    results = []
    jobs = zip(queries, times, strict=True)
    for result in first.scheduler.map(of_pair, jobs, lambda job: job[0]):
        if isinstance(result, str):
            raise InputError(result)
        results.append(result)
    parts, values, warnings = zip(*results, strict=True)
    nearby = _ReweightedPaths(join_statistics(parts, num_paths, len(model.alphabet)), num_paths)
    return Round(
        nearby,
        log_likelihood=sum(values),
        noise=1 / num_paths,
        problems=[one for some in warnings for one in some],
    )


def summarise(model: Model, pair: Pair, jumps: np.ndarray) -> PathStatistics:
    """The statistics of one pair's paths. ``jumps`` lists each path's in the order of time."""
    size = len(model.alphabet)
    length = len(pair.start)
    count = len(jumps)
    with_context = np.hstack([np.arange(length)[:, None], pair.contexts])
    affected = affected_sites(pair.contexts, symmetric=model.radius is not None)[jumps["site"]]
    jump, reader = np.nonzero((affected >= 0) & (pair.start[affected] >= 0))
    members = with_context[affected[jump, reader]]

    # A jump alters the situation of each affected site, whose members are it and its context.
    # A member holds what its last earlier jump left, found in a list sorted by path, site and time.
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
    if model.num_sites is None:  # All sites are alike.
        sites[:] = 0
    situations, index = _distinct(np.hstack([sites, np.vstack([before, after, start[in_x]])]))
    left, entered, initial = np.split(index, [len(jump), 2 * len(jump)])
    paths = jumps["particle"]
    remaining = jumps["remaining"][jump]
    return PathStatistics(
        situations,
        jumps=_merged(paths, left[reader == 0] * size + jumps["after"], np.ones(count)),
        dwell=_merged(
            np.tile(paths[jump], 2), np.append(entered, left), np.append(remaining, -remaining)
        ),
        in_x=_merged(np.zeros_like(initial), initial, np.ones(len(initial))),
    )


def join_statistics(parts: Sequence[PathStatistics], num_paths: int, size: int) -> PathStatistics:
    """Join several pairs' statistics, padded to powers of 2 so that rounds share a program."""
    situations, index = _distinct(np.vstack([part.situations for part in parts]))
    renames = np.split(index, np.cumsum([len(part.situations) for part in parts])[:-1])

    def joined(field: str, rows_each: int, width: int) -> SparseMatrix:
        pieces = []
        for number, (part, rename) in enumerate(zip(parts, renames, strict=True)):
            rows, columns, values = getattr(part, field)
            columns = rename[columns // width] * width + columns % width
            pieces.append((rows + number * rows_each, columns, values))
        return SparseMatrix(
            *(_padded(np.concatenate(column)) for column in zip(*pieces, strict=True))
        )

    return PathStatistics(
        np.resize(situations, _padded(situations).shape),
        jumps=joined("jumps", rows_each=num_paths, width=size),
        dwell=joined("dwell", rows_each=num_paths, width=1),
        in_x=joined("in_x", rows_each=1, width=1),
    )


def log_densities(
    model: Model, times: Float[Array, "pair"], statistics: PathStatistics, num_paths: int
) -> Float[Array, "pair path"]:
    """The log density of every path."""
    situations, jumps, dwell, in_x = statistics
    sites, residues, contexts = jnp.split(situations, [1, 2], axis=1)
    rates = jax.vmap(model.rate_function())(sites[:, 0], residues[:, 0], contexts)

    def product(entries: SparseMatrix, vector: Array, width: int) -> Array:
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


def _merged(rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> SparseMatrix:
    width = np.int64(columns.max(initial=0) + 1)
    cells, index = np.unique(rows * width + columns, return_inverse=True)
    return SparseMatrix(cells // width, cells % width, np.bincount(index, values, len(cells)))


def _padded(array: np.ndarray) -> np.ndarray:
    return pad(array, 1 << len(array).bit_length(), 0)
