"""Computes each site's share of a pair's log p, and its expected substitutions."""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsmc.backend.loops import repeat
from jaxsmc.backend.programs import program
from jaxsmc.backend.scheduler import Scheduler
from jaxsmc.solvers.interface import PairQuery, SiteValues, Unreachable
from jaxsmc.solvers.kmer_table import BASES, Table, radius_of, rates_of
from jaxsmc.solvers.numerics import row, with_row
from jaxsmc.solvers.windows.generator import build_generator, find_end_states, find_slices
from jaxsmc.solvers.windows.pairs.solving import WindowCall, count_chunks, read_chunk
from jaxsmc.solvers.windows.pairs.terms import PairExpansion, expand, request_accuracy
from jaxsmc.solvers.windows.series import (
    SeriesLoop,
    differentiate,
    evaluate,
    uniformize,
)
from jaxsmc.solvers.windows.symbols import find_patterns

_MOST_STATES = 2**19  # in a call, which stores the vector of every order


def site_values(query: PairQuery, time: float) -> SiteValues:
    """Expand the pair at this very time, and read the sites' values off its windows."""
    rates = rates_of(query.model)
    if not rates.may_reach(query.pair):
        raise Unreachable
    scheduler = query.scheduler._replace(num_hosts=1)
    request = request_accuracy(
        time, all_shorter=False, tolerance=query.options.tolerance, num_sites=len(query.pair.start)
    )
    _, expansion = expand(rates, [request], [query.pair], scheduler=scheduler, keep=lambda x: x)[-1]
    shares = _shares(expansion)
    with expansion.solver.rates.in_precision(expansion.solver.rates.table.dtype):
        jumps, exposure = _expectations(expansion, scheduler)
    positions = expansion.layout.positions
    return SiteValues(
        shares=shares[positions],
        jumps=jumps[positions],
        exposure=exposure[positions],
        error=float(expansion.errors[0]) if np.isfinite(shares).all() else np.inf,
    )


def _shares(expansion: PairExpansion) -> Float[np.ndarray, "position"]:
    """A site has its own term, and half of each wider term that has it at one end."""
    shares = -expansion.requests[0].time * expansion.layout.leaving
    for width, (terms,) in expansion.terms.items():
        shares += (terms + np.roll(terms, width - 1)) / 2
    for ends in (expansion.runs.starts, expansion.runs.ends):
        np.add.at(shares, ends, expansion.runs.values / 2)
    return shares


def _expectations(
    expansion: PairExpansion, scheduler: Scheduler
) -> Float[np.ndarray, "2 position"]:
    """Each site's expected jumps and exposure, which add up over the windows as log p does."""
    layout, solver = expansion.layout, expansion.solver

    def run(call: WindowCall) -> np.ndarray:
        found = _of_members(solver.rates.table, call.symbols, call.settings, loop=call.loop)
        used = np.asarray(found)[: call.num_chunks]
        return np.concatenate(used, axis=-1)[..., : len(call.windows.pairs)]

    totals = np.zeros((2, len(layout.symbols)))
    length = expansion.polynomials.coefficients.shape[1]
    for width, (starts, patterns, weights) in expansion.counted.items():
        if len(starts):
            examples, patterns = find_patterns(patterns)
            windows = layout.windows_at(starts[examples], width)
            calls = solver.split_into_calls(windows, _MOST_STATES, length=length)
            found = np.concatenate(list(scheduler.map(run, calls)), axis=-1)
            for member in range(width):
                totals[:, starts + member] += weights * found[:, member, patterns]
    return totals


@functools.partial(program, quick=True)
def _of_members(
    table: Table,
    symbols: Int[Array, "chunk span lane"],
    settings: Float[Array, "chunk 3 lane"],
    *,
    loop: SeriesLoop,
) -> Float[Array, "chunk 2 member lane"]:
    """The expected jumps and exposure of each member, from the derivatives in its rates."""
    radius = radius_of(table)
    width, lanes = symbols.shape[1] - 4 * radius, symbols.shape[2]

    def add_chunk(chunk: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        found, buffer = carry
        own = row(symbols, chunk)
        scale, truncation = read_chunk(settings, chunk)
        generator = build_generator(table, find_slices(own, radius))
        ends = find_end_states(own, radius)
        series, vectors = uniformize(
            generator, ends, scale, truncation=truncation, loop=loop, vectors=buffer
        )
        assert vectors is not None
        gradient = differentiate(
            generator,
            ends,
            unit=scale.unit,
            vectors=vectors,
            in_coefficients=evaluate(series, generator, scale).in_coefficients,
            length=series.length,
            loop=loop,
        )
        jumps = [one * rates for one, rates in zip(gradient.moves, generator.moves, strict=True)]
        exposures = [gradient.stay[None] * rates for rates in generator.moves]
        sums = [[one.reshape(-1, lanes).sum(0) for one in some] for some in (jumps, exposures)]
        return with_row(found, chunk, jnp.array(sums)), vectors

    found = jnp.zeros((len(symbols), 2, width, lanes), table.dtype)
    buffer = jnp.zeros((loop.max_length, *(BASES,) * width, lanes), table.dtype)
    num_chunks = count_chunks(settings)
    return repeat(num_chunks, len(symbols), add_chunk, (found, buffer), fixed=loop.fixed)[0]
