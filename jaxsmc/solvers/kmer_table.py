"""Tabulates a local model's rates by k-mer, over the four bases and the unknown one."""

import contextlib
import functools
from collections.abc import Iterator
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
_MOST_ENTRIES = 2**25  # 128 MiB in float32, and twice that on the host
_LARGEST_KEPT_RADIUS = 2  # A table of 7-mers takes megabytes.
_TABLES_KEPT = 4  # enough to alternate between a few models
# Shares of a typical rate that stand in for a rate of zero, in a speed-up and in the roughness.
_ZERO_IN_SPEEDUP = 1e-9
_ZERO_IN_ROUGHNESS = 1e-6
TINY = 1e-300  # avoids a division by zero, or its log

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
    own_radius, rates = model.radius or 0, model.rate_function()
    radius = max(own_radius, least_radius)
    strides = (BASES + 1) ** np.arange(2 * radius, -1, -1, dtype=np.int32)
    numbers = jnp.arange((BASES + 1) ** len(strides), dtype=jnp.int32)
    bases = numbers[:, None] // strides[None] % (BASES + 1)
    kmers = jnp.where(bases == UNKNOWN, -1, bases)[:, radius - own_radius : radius + own_radius + 1]

    def of_site(site: Array) -> Array:
        found = kmer_rates(rates, site, kmers)
        return jnp.concatenate([found, found.sum(1, keepdims=True)], axis=1).T

    sites = jnp.arange(model.num_sites or 1, dtype=jnp.int32)
    entries = jax.vmap(of_site)(sites)
    return entries.reshape(len(sites), COLUMNS, *(BASES + 1,) * len(strides))


class RateTable:
    """A model's table on the device, and what the host reads of it, in float64."""

    entries: Float[np.ndarray, "site column kmer"]
    strides: Int[np.ndarray, "k"]  # A k-mer's index is the sum of its bases times these.
    fastest: float  # the largest leaving rate of one site
    typical: Float[np.ndarray, "site base column"]  # the root mean square over the contexts
    usual: float  # the mean of the typical leaving rates
    roughness: float  # a typical rate over the geometric mean; 1 if context does not matter

    def __init__(self, model: Model, least_radius: int = 0) -> None:
        self.model = model
        self._least_radius = least_radius
        self.table = tabulate(model, least_radius=least_radius)
        self.radius = radius_of(self.table)
        self.by_site = model.num_sites is not None
        whole = np.asarray(self.table, float)
        if not np.isfinite(whole).all():
            raise InputError(NOT_FINITE)
        self.entries = whole.reshape(len(whole), COLUMNS, -1)
        self.strides = (BASES + 1) ** np.arange(2 * self.radius, -1, -1)
        self._flank_strides = np.delete(self.strides, self.radius)
        self.fastest = float(self.entries[:, LEAVE].max())
        flanks = (BASES + 1) ** self.radius
        by_middle = whole.reshape(len(whole), COLUMNS, flanks, BASES + 1, flanks)
        self.typical = np.sqrt(np.einsum("snlbr,snlbr->sbn", by_middle, by_middle)) / flanks
        self.usual = float(self.typical[:, :BASES, :BASES].sum(2).mean())
        known_bases = [slice(BASES)] * len(self.strides)
        self.roughness = _roughness(whole[(slice(None), slice(BASES), *known_bases)])
        self._possible = (self.typical[:, :BASES, :BASES] > 0) | np.eye(BASES, dtype=bool)

    @contextlib.contextmanager
    def in_precision(self, dtype: Any) -> Iterator["RateTable"]:
        """Within this context JAX works in ``dtype``, and it gives the table in that precision."""
        with jax.enable_x64(dtype == np.float64):
            if self.table.dtype == dtype:
                yield self
            else:
                yield RateTable(jax.tree.map(np.array, self.model), self._least_radius)

    def median(self) -> float:
        """Of the leaving rates, over the sites and the k-mers that can change."""
        leaving = self.entries[:, LEAVE]
        return float(np.median(leaving[leaving > 0])) if self.fastest else 0.0

    def kmers(self, residues: np.ndarray, contexts: np.ndarray) -> Int[np.ndarray, "site"]:
        """The index of each site's k-mer."""
        bases = np.append(residues, -1) % (BASES + 1)
        return bases[contexts] @ self._flank_strides + bases[:-1] * self.strides[self.radius]

    def in_x(self, pair: Pair) -> Float[np.ndarray, "site new"]:
        """The rates of each site, with the others as in x."""
        kmers = self.kmers(pair.start, pair.contexts)
        return self.entries[np.arange(len(kmers)) if self.by_site else 0, :BASES, kmers]

    def speedups(
        self,
        sites: Int[np.ndarray, "mutation"],
        old: Int[np.ndarray, "mutation"],
        new: Int[np.ndarray, "mutation"],
        kmers: tuple[Int[np.ndarray, "mutation"], Int[np.ndarray, "mutation"]],
    ) -> Float[np.ndarray, "mutation"]:
        """Each mutation's typical rate, over the mean of its rates in two k-mers around ``old``."""
        one, other = kmers
        own = (self.entries[sites, new, one] + self.entries[sites, new, other]) / 2
        typical = self.typical[sites, old, new]
        return typical / np.maximum(own, _ZERO_IN_SPEEDUP * typical + TINY)

    def may_reach(self, pair: Pair) -> bool:
        """False if some site cannot reach y in any context."""
        return bool(self._possible.all() or np.isfinite(fewest_jumps(pair, self._possible)).all())


def _roughness(rates: Float[np.ndarray, "site new *kmer"]) -> float:
    """For a typical change, its root mean square rate over its geometric mean, among contexts."""
    flanks = BASES ** radius_of(rates)
    rates = rates.reshape(-1, flanks, BASES, flanks).swapaxes(1, 2).reshape(-1, flanks**2)
    typical = np.sqrt(np.mean(rates**2, 1))
    ratios = rates[typical > 0] / typical[typical > 0, None]
    return float(np.exp(-np.log(ratios + _ZERO_IN_ROUGHNESS).mean())) if ratios.size else 1.0


def rates_of(model: Model) -> RateTable:
    """Small tables are kept by their model's values, since one costs as much as a close pair."""
    leaves, structure = jax.tree.flatten(model)
    if model.num_sites is not None or (model.radius or 0) > _LARGEST_KEPT_RADIUS:
        return RateTable(model)
    values = tuple((np.shape(leaf), np.asarray(leaf, float).tobytes()) for leaf in leaves)
    return _kept_rates(structure, values, jnp.result_type(float))


@functools.lru_cache(_TABLES_KEPT)
def _kept_rates(structure: Any, values: tuple[tuple[Any, bytes], ...], precision: Any) -> RateTable:
    leaves = (np.frombuffer(data).reshape(shape) for shape, data in values)
    return RateTable(structure.unflatten(leaves))


class RateTableCache:
    """The tables of a batch, in which many pairs have the very same model."""

    def __init__(self) -> None:
        self._known: list[tuple[Model, RateTable]] = []

    def of(self, model: Model) -> RateTable:
        for known, rates in self._known:
            if known is model:
                return rates
        rates = rates_of(model)
        self._known.append((model, rates))
        return rates
