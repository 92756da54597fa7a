"""A model's free parameters as one unconstrained vector, and the names of their entries."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxsmc.backend.jax_internals import is_traced
from jaxsmc.errors import InputError
from jaxsmc.models.alphabets import DNA
from jaxsmc.models.base import Model, named_parameters
from jaxsmc.models.neighbours import Kmer

Vector = Float[np.ndarray, "coordinate"]
Indices = Int[np.ndarray, "live"]

_RELATIVE = ("frequencies", "exchangeabilities")  # The model ignores their sum, so it is kept.
_LARGEST_LOG = 30.0  # of a positive number; float32 still holds the product of two such
_JACOBIAN_STEP = 1e-5  # Central differences in float64 are most exact near this step.


class _FreeParameter(NamedTuple):
    name: str
    start: np.ndarray
    signed: bool
    offset: int  # of its first coordinate

    @property
    def field(self) -> str:
        return self.name.split(".")[-1]

    @property
    def is_relative(self) -> bool:
        return self.field in _RELATIVE and not self.signed

    @property
    def moving(self) -> Indices:
        """The coordinates that change it."""
        return self.offset + np.flatnonzero((self.start != 0) | self.signed)

    def value(self, vector: Any) -> Any:
        step = vector[self.offset : self.offset + self.start.size].reshape(self.start.shape)
        if self.signed:
            return self.start + step
        value = self.start * (jnp.exp(step) if is_traced(step) else np.exp(step))
        return value * (self.start.sum() / value.sum()) if self.is_relative else value


class Coordinates:
    """The origin is the starting model. Positive parameters move by factors, so zeros stay zero."""

    def __init__(
        self, model: Model, free: Sequence[str] | None, *, fit_times: bool, penalty: float = 0.0
    ) -> None:
        self._model, self._fit_times, self.penalty = model, fit_times, penalty
        self._leaves = named_parameters(detached(model))
        chosen = _choose_free(self._leaves, free, fit_times)
        self._free: list[_FreeParameter] = []
        self.size = 0
        for name, leaf, signed in self._leaves:
            if name in chosen:
                self._free.append(_FreeParameter(name, leaf, signed, self.size))
                self.size += leaf.size

    @property
    def names(self) -> list[str]:
        return [parameter.name for parameter in self._free]

    def values(self, vector: Any) -> dict[str, Any]:
        """The free parameters by name; in NumPy unless traced, which compiles nothing."""
        vector = vector if is_traced(vector) else np.asarray(vector, float)
        return {parameter.name: parameter.value(vector) for parameter in self._free}

    def model(self, vector: Any) -> Model:
        model = self.model_with(self.values(vector))
        return model if is_traced(vector) else detached(model)

    def model_with(self, values: dict[str, Any]) -> Model:
        leaves = [values.get(name, leaf) for name, leaf, _ in self._leaves]
        return jax.tree.unflatten(jax.tree.structure(self._model), leaves)

    def gradient(self, vector: Vector, in_values: dict[str, Any]) -> Vector:
        """A gradient in the coordinates, from that in the free parameters' values."""
        parts = []
        for parameter in self._free:
            part, value = np.ravel(in_values[parameter.name]), np.ravel(parameter.value(vector))
            if not parameter.signed:
                part = np.where(value > 0, part, 0.0) * value
            if parameter.is_relative:
                part = part - part.sum() * value / value.sum()
            parts.append(part)
        return np.concatenate(parts)

    def cost(self, vector: Any) -> Any:
        """The penalty, in nats. A table's overall speed is not held back if the times are known."""
        squares = 0.0
        for parameter in self._free:
            if self.penalty and len(parameter.moving):
                step = vector[parameter.moving]
                if parameter.is_relative or (parameter.field == "rates" and not self._fit_times):
                    step = step - step.mean()
                squares += (step**2).sum()
        return self.penalty / 2 * squares

    def live(self, vector: Vector) -> Indices:
        """Enough coordinates to reach every model, once.

        One entry of each relative parameter stands still. It is a large one, so that an entry that
        runs to zero does so along an axis of its own.
        """
        live = [np.empty(0, int)]
        for parameter in self._free:
            moving = parameter.moving
            if parameter.is_relative:
                value, still = parameter.value(vector).ravel(), parameter.start.argmax()
                if value[still] < value.max() / 2:
                    still = value.argmax()
                moving = moving[moving != parameter.offset + still]
            live.append(moving)
        return np.concatenate(live)

    def log_sizes(self, vector: Vector) -> Vector:
        """The logarithm of each positive number, or of a relative one's ratio to the largest.

        It is 0 for a number that is signed or must stay zero.
        """
        sizes = np.zeros(self.size)
        for parameter in self._free:
            if not parameter.signed:
                value = np.ravel(parameter.value(vector))[parameter.moving - parameter.offset]
                unit = value.max() if parameter.is_relative else 1.0
                sizes[parameter.moving] = np.log(np.maximum(value / unit, np.finfo(float).tiny))
        return sizes

    def ranges(self) -> tuple[Vector, Vector]:
        """The least and greatest coordinates that keep every number well within float32."""
        lowest, highest = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        for parameter in self._free:
            if not parameter.signed:
                logs = np.log(parameter.start[parameter.start != 0])
                lowest[parameter.moving] = np.minimum(-_LARGEST_LOG - logs, 0)
                highest[parameter.moving] = np.maximum(_LARGEST_LOG - logs, 0)
        return lowest, highest

    def jacobian(self, vector: Vector, live: Indices) -> Float[np.ndarray, "coordinate live"]:
        """Of the free numbers, in these coordinates."""

        def numbers(at: Vector) -> Vector:
            return np.concatenate([np.ravel(value) for value in self.values(at).values()])

        jacobian = np.zeros((self.size, len(live)))
        for column, step in enumerate(_JACOBIAN_STEP * np.eye(self.size)[live]):
            jacobian[:, column] = numbers(vector + step) - numbers(vector - step)
        return jacobian / (2 * _JACOBIAN_STEP)

    def by_name(self, numbers: Vector) -> dict[str, Any]:
        """One number for each coordinate, in the shapes of the parameters."""
        return {
            one.name: numbers[one.offset : one.offset + one.start.size].reshape(one.start.shape)[()]
            for one in self._free
        }

    def describe(self, index: int) -> tuple[str, str]:
        """The names of a coordinate's parameter, and of its own entry in that."""
        name, start, _, offset = next(one for one in reversed(self._free) if one.offset <= index)
        return name, _entry_name(self._model, name, start.shape, index - offset)


def detached(tree: Any) -> Any:
    """Fresh copies. JAX remembers the precision in which it first met a NumPy constant."""
    return jax.tree.map(np.array, tree)


def _choose_free(
    leaves: list[tuple[str, Any, bool]], free: Sequence[str] | None, fit_times: bool
) -> list[str]:
    names = [name for name, leaf, _ in leaves if leaf.dtype.kind == "f"]
    names = [name for name in names if name != "edges"]  # It only marks where chains start.
    if free is None:  # An overall rate would only trade against the times.
        return [name for name in names if not (fit_times and name.split(".")[-1] == "rate")]
    chosen = []
    for wanted in [free] if isinstance(free, str) else free:
        matches = [name for name in names if f".{wanted}." in f".{name}."]
        if not matches:
            raise InputError(f"The model has no parameter {wanted!r}; choose from {names}.")
        chosen += matches
    return chosen


def parameter_table(
    model: Model, parameters: dict[str, Any], errors: dict[str, Any] | None
) -> dict[str, np.ndarray]:
    """A row for each fitted number. Rates that are zero and must stay so have none."""
    names, values, sizes = list[str](), [np.empty(0)], [np.empty(0)]
    for name, array in parameters.items():
        kept = np.flatnonzero((array != 0) | (name.split(".")[-1] != "rates"))
        names += [_entry_name(model, name, np.shape(array), entry) for entry in kept.tolist()]
        values.append(np.ravel(array)[kept])
        sizes.append(np.ravel(errors[name])[kept] if errors else np.full(len(kept), np.nan))
    return {
        "parameter": np.array(names, str),
        "value": np.concatenate(values),
        "standard_error": np.concatenate(sizes),
    }


def _entry_name(model: Model, name: str, shape: tuple[int, ...], entry: int) -> str:
    if not shape:
        return name
    index, field = np.unravel_index(entry, shape), name.split(".")[-1]
    if isinstance(model, Kmer):
        return f"{name}[{''.join(DNA[base] for base in index[:-1])}>{DNA[index[-1]]}]"
    if field == "frequencies" and shape in ((len(DNA),), (len(model.alphabet),)):
        return f"{name}[{(DNA if shape == (len(DNA),) else model.alphabet)[entry]}]"
    if field == "exchangeabilities" and shape == (6,):
        return f"{name}[{('AC', 'AG', 'AT', 'CG', 'CT', 'GT')[entry]}]"
    return f"{name}[{','.join(map(str, index))}]"
