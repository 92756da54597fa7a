"""What a solver asks of a model, and the checks that constructors share."""

import dataclasses
import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxsmc.backend.jax_internals import is_traced
from jaxsmc.display import short_repr
from jaxsmc.errors import InputError
from jaxsmc.models.alphabets import Alphabet

RateFunction = Callable[
    [Int[Array, ""], Int[Array, ""], Int[Array, "context"]], Float[Array, "new"]
]
"""``(site, residue, context)`` to the rate of each new residue. -1 is an unknown neighbour."""

NOT_FINITE = (
    "The model's rate or multiplier is NaN or infinite in some context; check its parameters and "
    "its log_multiplier."
)


class Model(ABC):
    """Substitution rates, as a pytree whose leaves are the parameters."""

    signed_fields: ClassVar[tuple[str, ...]] = ()
    """Parameters that may be negative. Fitting keeps all others positive."""

    def __repr__(self) -> str:
        return short_repr(self) if dataclasses.is_dataclass(self) else super().__repr__()

    @property
    @abstractmethod
    def alphabet(self) -> Alphabet:
        """The residues, in the order of every rate axis."""

    @property
    def num_sites(self) -> int | None:
        """The length that x must have, or None for any length."""
        return None

    @property
    def radius(self) -> int | None:
        """How far the context reaches to each side, or None if it is a general graph."""
        return None

    def contexts(self, num_sites: int) -> Int[np.ndarray, "site context"]:
        """The other sites that each site's rates depend on, padded with -1."""
        radius = self.radius or 0
        padded = np.full(num_sites + 2 * radius, -1, np.int32)
        padded[radius : radius + num_sites] = np.arange(num_sites)
        contexts = np.empty((num_sites, 2 * radius), np.int32)
        for place in range(2 * radius):
            offset = place if place < radius else place + 1  # A site is not in its own context.
            contexts[:, place] = padded[offset : offset + num_sites]
        return contexts

    @abstractmethod
    def base_rates(self) -> Float[Array, "#site residue new"]:
        """The paper's gamma, with a zero diagonal. Where it is zero, so is every rate."""

    @abstractmethod
    def rate_function(self) -> RateFunction:
        """The rates in context, zero for no change. Derived tables are built here, once."""


class Frozen:
    """An array that belongs to a model's structure: never traced, and compared by content."""

    def __init__(self, array: ArrayLike) -> None:
        self.array = np.array(array)
        self.array.flags.writeable = False
        digest = hashlib.sha256(self.array.tobytes()).hexdigest()
        self._identity = (self.array.shape, self.array.dtype.str, digest)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.array, dtype, copy=copy)

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Frozen) and self._identity == other._identity

    def __repr__(self) -> str:
        shape, _, digest = self._identity
        return f"Frozen(shape={shape}, digest={digest[:16]})"


def kmer_rates(
    rates: RateFunction, site: Array | int, kmers: Int[Array | np.ndarray, "kmer place"]
) -> Float[Array, "kmer new"]:
    """A local model's rates for the middle of each k-mer. An unknown middle, -1, has none."""
    radius = kmers.shape[1] // 2
    middle = kmers[:, radius]
    contexts = jnp.concatenate([kmers[:, :radius], kmers[:, radius + 1 :]], axis=1)
    found = jax.vmap(rates, (None, 0, 0))(jnp.int32(site), jnp.maximum(middle, 0), contexts)
    return jnp.where(middle[:, None] < 0, 0.0, found)


def all_kmers(size: int, width: int) -> Int[np.ndarray, "kmer place"]:
    """Every k-mer of this width, in alphabetical order, for an alphabet of this size."""
    return np.indices((size,) * width, np.int32).reshape(width, -1).T


def as_numbers(name: str, value: Any) -> Any:
    """Concrete values stay float64 on the host, so that the exact solver loses no digits."""
    if is_traced(value):
        return jnp.asarray(value, float)
    try:
        return np.array(value, np.float64)
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be a number or an array of numbers, not {value!r}."
        ) from None


def parameter(
    name: str, value: Any, shape: tuple[int, ...] | None = (), *, signed: bool = False
) -> Any:
    """Check a parameter's shape and, unless it is traced, that it is finite and not negative."""
    array = as_numbers(name, value)
    if shape is not None and array.shape != shape:
        wanted = f"have shape {shape}" if shape else "be a single number"
        raise InputError(f"{name} must {wanted}, but has shape {array.shape}.")
    if is_traced(array):
        return array
    bad = ~np.isfinite(array) if signed else ~(np.isfinite(array) & (array >= 0))
    if bad.any():
        index = tuple(np.argwhere(bad)[0].tolist())
        wanted = "finite" if signed else "finite and not negative"
        raise InputError(f"{name}{list(index) or ''} is {array[index]}; it must be {wanted}.")
    return array


def check_model(model: Any) -> None:
    """Refuse what is no model, or one whose parameters an update has made invalid."""
    if not isinstance(model, Model):
        raise InputError(f"Expected a model from jaxsmc.models, got {type(model).__name__}.")
    if all(map(_is_plainly_valid, jax.tree.leaves(model))):
        return
    for name, leaf, signed in named_parameters(model):
        if not signed:
            parameter(name, leaf, None)


def _is_plainly_valid(leaf: Any) -> bool:
    """A quick test, since a model is checked again with every pair."""
    is_array = isinstance(leaf, np.ndarray) and leaf.dtype.kind == "f" and leaf.size > 0
    return bool(is_array and leaf.min() >= 0 and leaf.max() < np.inf)


def named_parameters(model: Model) -> list[tuple[str, Any, bool]]:
    """Each leaf's dotted name, its value, and whether it may be negative."""
    leaves = jax.tree_util.tree_leaves_with_path(model)
    names = [jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in leaves]
    return [
        (name, leaf, name.split(".")[0] in model.signed_fields)
        for name, (_, leaf) in zip(names, leaves, strict=True)
    ]


def check_same_kind(default: Model, model: Model) -> None:
    """Refuse a model that a function built for ``default`` cannot take."""
    if model is default:
        return
    check_model(model)
    layouts = [
        (jax.tree.structure(one), list(map(np.shape, jax.tree.leaves(one))))
        for one in (model, default)
    ]
    if layouts[0] != layouts[1]:
        raise InputError("This model differs in kind or shape from f's; build another f for it.")
