"""A local model's rates as one table, by k-mer of the four bases and the unknown one."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsmc.backend.programs import program
from jaxsmc.data.pair import Pair
from jaxsmc.errors import InputError
from jaxsmc.models.base import NOT_FINITE, Model, kmer_rates
from jaxsmc.solvers.reachability import fewest_jumps

BASES = 4
UNKNOWN = 4
LEAVE = 4  # the column after the four new bases holds their sum
COLUMNS = 5
_MOST_ENTRIES = 2**25
_LARGEST_KEPT_RADIUS = 2  # A table of 7-mers takes megabytes.


Table = Float[Array, "site column *kmer"]  # one site serves all, unless the rates differ by site


def radius_of(table: Table | np.ndarray) -> int:
    return (table.ndim - 3) // 2


def why_not(model: Model) -> str | None:
    """What keeps windows from a model, if anything."""
    if len(model.alphabet) != BASES or model.radius is None:
        return "Windows need four bases and a context of adjacent sites"
    if (model.num_sites or 1) * COLUMNS * (BASES + 1) ** (2 * model.radius + 1) > _MOST_ENTRIES:
        return f"Rates that differ over {model.num_sites:,} sites are too many for windows"
    return None


@functools.partial(program, quick=True)
def tabulate(model: Model, *, least_radius: int = 0) -> Table:
    """Evaluate the model once for every k-mer. One with an unknown middle has no rates."""
    reach, rates = model.radius or 0, model.rate_function()
    radius = max(reach, least_radius)
    places = (BASES + 1) ** np.arange(2 * radius, -1, -1, dtype=np.int32)

    digits = (
        jnp.arange((BASES + 1) ** len(places), dtype=jnp.int32)[:, None]
        // places[None]
        % (BASES + 1)
    )
    kmers = jnp.where(digits == UNKNOWN, -1, digits)[:, radius - reach : radius + reach + 1]

    def of_site(site: Array) -> Array:
        found = kmer_rates(rates, site, kmers)
        return jnp.concatenate([found, found.sum(1, keepdims=True)], axis=1).T

    sites = jnp.arange(model.num_sites or 1, dtype=jnp.int32)
    entries = jax.vmap(of_site)(sites)
    return entries.reshape(len(sites), COLUMNS, *(BASES + 1,) * len(places))


class RateTable:
    """A model's table on the device, and what the host reads of it, in float64."""

    def __init__(self, model: Model, least_radius: int = 0) -> None:
        self.model, self.table = model, tabulate(model, least_radius=least_radius)
        self.radius, self.by_site = radius_of(self.table), model.num_sites is not None
        whole = np.asarray(self.table, float)
        if not np.isfinite(whole).all():
            raise InputError(NOT_FINITE)
        self.entries = whole.reshape(len(whole), COLUMNS, -1)
        self.places = (BASES + 1) ** np.arange(2 * self.radius, -1, -1)  # of a k-mer's bases
        self._flanks = np.delete(self.places, self.radius)
        self.fastest = float(self.entries[:, LEAVE].max())
        flank = (BASES + 1) ** self.radius
        by_middle = whole.reshape(len(whole), COLUMNS, flank, BASES + 1, flank)
        squares = np.einsum("snlbr,snlbr->sbn", by_middle, by_middle)
        self.typical = np.sqrt(squares) / flank  # by site, base and new base, over the contexts
        self.roughness = _roughness(
            whole[(slice(None), slice(BASES), *[slice(BASES)] * len(self.places))]
        )
        self._possible = (self.typical[:, :BASES, :BASES] > 0) | np.eye(BASES, dtype=bool)

    def kmers(self, residues: np.ndarray, contexts: np.ndarray) -> Int[np.ndarray, "site"]:
        """Each site's place among the entries."""
        bases = np.append(residues, -1) % (BASES + 1)
        return bases[contexts] @ self._flanks + bases[:-1] * self.places[self.radius]

    def in_x(self, pair: Pair) -> Float[np.ndarray, "site new"]:
        """The rates of each site, with the others as in x."""
        kmers = self.kmers(pair.start, pair.contexts)
        return self.entries[np.arange(len(kmers)) if self.by_site else 0, :BASES, kmers]

    def may_reach(self, pair: Pair) -> bool:
        """False if some site cannot reach y in any context."""
        return bool(self._possible.all() or np.isfinite(fewest_jumps(pair, self._possible)).all())


def _roughness(rates: Float[np.ndarray, "site new *kmer"]) -> float:
    """For a typical change, its root mean square rate over its geometric mean, among contexts."""
    flank = BASES ** ((rates.ndim - 3) // 2)
    rates = rates.reshape(-1, flank, BASES, flank).swapaxes(1, 2).reshape(-1, flank**2)
    typical = np.sqrt(np.mean(rates**2, 1))
    ratios = rates[typical > 0] / typical[typical > 0, None]
    return float(np.exp(-np.log(ratios + 1e-6).mean())) if ratios.size else 1.0


def rates_of(model: Model) -> RateTable:
    """Small tables are kept by their model's values, since one costs as much as a close pair."""
    leaves, structure = jax.tree.flatten(model)
    if model.num_sites is not None or (model.radius or 0) > _LARGEST_KEPT_RADIUS:
        return RateTable(model)
    values = tuple((np.shape(leaf), np.asarray(leaf, float).tobytes()) for leaf in leaves)
    return _kept_rates(structure, values, jnp.result_type(float))


@functools.lru_cache(4)
def _kept_rates(structure: Any, values: tuple[tuple[Any, bytes], ...], precision: Any) -> RateTable:
    return RateTable(
        structure.unflatten(np.frombuffer(data).reshape(shape) for shape, data in values)
    )


class RateTableCache:
    """The tables of a batch, in which many pairs have the very same model."""

    def __init__(self) -> None:
        self._known: list[tuple[Model, RateTable]] = []

    def of(self, model: Model) -> RateTable:
        for known, rates in self._known:
            if known is model:
                return rates
        self._known.append((model, rates_of(model)))
        return self._known[-1][1]
