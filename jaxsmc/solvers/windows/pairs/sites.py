"""What the windows say of each site: its share of log p, and its expected substitutions."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsmc.backend.device import on_accelerator
from jaxsmc.backend.loops import repeat
from jaxsmc.backend.programs import program
from jaxsmc.backend.scheduler import Scheduler
from jaxsmc.solvers.interface import PairQuery, SiteValues, Unreachable
from jaxsmc.solvers.kmer_table import BASES, Table, radius_of, rates_of
from jaxsmc.solvers.numerics import row, with_row
from jaxsmc.solvers.windows.derivatives import evaluate, find_flows
from jaxsmc.solvers.windows.generator import find_cuts, find_ends, generator
from jaxsmc.solvers.windows.pairs.solving import Call, cut_into_calls, read_settings
from jaxsmc.solvers.windows.pairs.terms import Expansion, demand_for, expansions
from jaxsmc.solvers.windows.series import expand


def site_values(query: PairQuery, time: float) -> SiteValues:
    """Widen to the tolerance at this very time, and read the sites off the windows."""
    rates, scheduler = rates_of(query.model), query.scheduler._replace(num_hosts=1)
    if not rates.may_reach(query.pair):
        raise Unreachable
    demand = demand_for(time, False, query.options.tolerance, len(query.pair.start))
    *_, (_, expansion) = expansions(rates, demand, scheduler, [query.pair])
    shares, places = _shares(expansion), expansion.strip.places
    with jax.enable_x64(expansion.rates.table.dtype == np.float64):
        jumps, exposure = _expectations(expansion, scheduler)
    error = float(expansion.widened.error[0]) if np.isfinite(shares).all() else np.inf
    return SiteValues(shares[places], jumps[places], exposure[places], error)


def _shares(expansion: Expansion) -> Float[np.ndarray, "place"]:
    """A site has its own term, and half of each term that it shares with another."""
    shares = -expansion.demand.time * expansion.frozen
    for width, (terms,) in expansion.widened.terms.items():
        shares += (terms + np.roll(terms, width - 1)) / 2
    return shares


def _expectations(expansion: Expansion, scheduler: Scheduler) -> Float[np.ndarray, "2 place"]:
    strip, table = expansion.strip, expansion.rates.table

    def run(call: Call) -> np.ndarray:
        settings = call.settings(expansion.clock, expansion.demand.tail)
        found = np.asarray(_differentiate(table, call.symbols, settings, fixed=on_accelerator()))
        return np.concatenate(found[: call.num_chunks], axis=-1)[..., : call.num_windows]

    totals = np.zeros((2, len(strip.symbols)))
    for width, (starts, kinds, weights) in expansion.counted.items():
        if len(starts):
            _, examples, kinds = np.unique(kinds, return_index=True, return_inverse=True)
            calls = cut_into_calls(strip.cut(starts[examples], width), strip.radius)
            found = np.concatenate(list(scheduler.map(run, calls)), axis=-1)
            for member in range(width):
                totals[:, starts + member] += weights * found[:, member, kinds]
    return totals


@functools.partial(program, quick=True)
def _differentiate(
    table: Table,
    symbols: Int[Array, "chunk span lane"],
    settings: Float[Array, "4"],
    *,
    fixed: bool,
) -> Float[Array, "chunk 2 member lane"]:
    """The derivatives of log p in factors on a member's rates of jumping, and of leaving."""
    radius, (count, clock, tail, loop) = radius_of(table), read_settings(settings, fixed)
    width, lanes = symbols.shape[1] - 4 * radius, symbols.shape[2]

    def add_chunk(chunk: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        own = row(symbols, chunk)
        rates, ends = generator(table, find_cuts(own, radius)), find_ends(own, radius)
        series, room = expand(rates, ends, clock, tail, loop, carry[1])
        assert room is not None
        seeds = evaluate(series, rates, clock).seeds
        flows = find_flows(rates, ends, clock, room, seeds, series.length, loop)
        products = [
            [flow * moves for flow, moves in zip(flows.moves, rates.moves, strict=True)],
            [flows.stay[None] * moves for moves in rates.moves],
        ]
        sums = [[one.reshape(-1, lanes).sum(0) for one in some] for some in products]
        return with_row(carry[0], chunk, jnp.array(sums)), room

    found = jnp.zeros((len(symbols), 2, width, lanes), table.dtype)
    room = jnp.zeros((loop.num_terms, *(BASES,) * width, lanes), table.dtype)
    return repeat(count, len(symbols), add_chunk, (found, room), fixed=loop.fixed)[0]
