"""A model's free parameters as one unconstrained vector, and standard errors from its Hessian."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsmc.backend.jax_internals import is_traced
from jaxsmc.errors import InputError
from jaxsmc.models.alphabets import DNA
from jaxsmc.models.base import Model, named_parameters
from jaxsmc.models.neighbours import Kmer

_RELATIVE = ("frequencies", "exchangeabilities")  # The model ignores their sum, so it is kept.
MOST_FOR_ERRORS = 64  # free numbers
_NUDGE = 1e-5
_FLAT = 1e-7  # eigenvalue of the information, scaled to a unit diagonal


class Coordinates:
    """The origin is the starting model. Positive parameters move by factors, so zeros stay zero."""

    def __init__(self, model: Model, free: Sequence[str] | None, *, fit_times: bool) -> None:
        self._model, self._leaves = model, named_parameters(detached(model))
        names = [name for name, leaf, _ in self._leaves if np.asarray(leaf).dtype.kind == "f"]
        names = [name for name in names if name != "edges"]  # It only marks where chains start.
        if free is None:  # An overall rate would only trade against the times.
            free = [name for name in names if not (fit_times and name.split(".")[-1] == "rate")]
        free = [free] if isinstance(free, str) else free
        for wanted in free:
            if not any(_matches(name, wanted) for name in names):
                raise InputError(f"The model has no parameter {wanted!r}; choose from {names}.")
        self.sizes = {
            name: int(np.size(leaf))
            for name, leaf, _ in self._leaves
            if name in names and any(_matches(name, wanted) for wanted in free)
        }
        self.size = sum(self.sizes.values())
        self.live = np.zeros(self.size, bool)  # enough coordinates to reach every model, once
        self._groups: list[
            tuple[np.ndarray, bool]
        ] = []  # those that move, and if their mean is free
        offset = 0
        for name, leaf, signed in self._leaves:
            if name in self.sizes:
                moving, field = offset + np.flatnonzero((leaf != 0) | signed), name.split(".")[-1]
                relative = field in _RELATIVE and not signed
                self.live[moving] = True
                self.live[offset + np.argmax(leaf)] &= not relative
                self._groups.append((moving, relative or (field == "rates" and not fit_times)))
                offset += self.sizes[name]

    def axes(self) -> Float[np.ndarray, "live free"]:
        """A unit step in each live coordinate."""
        return np.equal.outer(np.flatnonzero(self.live), np.arange(self.size)).astype(float)

    def log_sizes(self, vector: Any) -> Float[np.ndarray, "free"]:
        """The logarithm of each positive number, or of a relative one's ratio to the largest.

        It is 0 for a number that has no bound to run to.
        """
        values, sizes = self.values(vector), [np.empty(0)]
        for name, leaf, signed in self._leaves:
            if name in self.sizes:
                value = np.where((leaf == 0) | signed, np.nan, values[name]).ravel()
                if name.split(".")[-1] in _RELATIVE and not signed:
                    value = value / np.nanmax(value)
                sizes.append(np.nan_to_num(np.log(value)))
        return np.concatenate(sizes)

    def in_live(self, index: int) -> Float[np.ndarray, "live"]:
        """The live step that does what a unit step in one coordinate does."""
        step = np.zeros(self.size)
        if self.live[index]:
            step[index] = 1.0
        else:
            step[next(moving for moving, _ in self._groups if index in moving)] = -1.0
        return step[self.live]

    def entry(self, index: int) -> tuple[str, int]:
        """The parameter that a coordinate belongs to, and its place in that."""
        return [(name, place) for name, size in self.sizes.items() for place in range(size)][index]

    def describe_bound(self, vector: Any, index: int) -> str:
        name, place = self.entry(index)
        label = _entry_name(self._model, name, np.shape(self.values(vector)[name]), place)
        bound = "zero" if self.log_sizes(vector)[index] < 0 else "infinity"
        return (
            f"{label} ran to its bound, {bound}, so it has no standard error; add data, or leave "
            f"{name!r} out of free."
        )

    def distance(self, vector: Any) -> Any:
        """The sum of squares that a penalty weighs. A table's overall speed is not held back."""
        steps = ((vector[moving], centred) for moving, centred in self._groups if len(moving))
        return sum(((step - centred * step.mean()) ** 2).sum() for step, centred in steps)

    def values(self, vector: Any) -> dict[str, Any]:
        """The free parameters by name; in NumPy unless traced, which compiles nothing."""
        values, offset = {}, 0
        numpy, vector = (jnp, vector) if is_traced(vector) else (np, np.asarray(vector, float))
        for name, leaf, signed in self._leaves:
            if name in self.sizes:
                step = vector[offset : offset + self.sizes[name]].reshape(np.shape(leaf))
                values[name] = leaf + step if signed else leaf * numpy.exp(step)
                if name.split(".")[-1] in _RELATIVE and not signed:
                    values[name] *= np.sum(leaf) / values[name].sum()
                offset += self.sizes[name]
        return values

    def model(self, vector: Any) -> Model:
        values = self.values(vector)
        leaves = [values.get(name, leaf) for name, leaf, _ in self._leaves]
        return jax.tree.unflatten(jax.tree.structure(self._model), leaves)

    def jacobians(self, vector: Any) -> dict[str, Float[np.ndarray, "*entry live"]]:
        """Of each free parameter, in the live coordinates."""
        vector, steps = np.asarray(vector, float), _NUDGE * self.axes()
        sides = [(self.values(vector + step), self.values(vector - step)) for step in steps]
        return {
            name: np.reshape(
                np.transpose([np.ravel(up[name] - down[name]) for up, down in sides])
                / (2 * _NUDGE),
                (*np.shape(value), len(sides)),
            )
            for name, value in self.values(vector).items()
        }

    def standard_errors(
        self,
        vector: Any,
        information: Float[np.ndarray, "live live"],
        units: Float[np.ndarray, "live"] | None = None,
        flat: float = _FLAT,
    ) -> dict[str, Any]:
        """From the information, which is judged on the scale of the ``units``, or its own."""
        if units is None:
            units = 1 / np.sqrt(np.maximum(np.abs(np.diag(information)), 1e-12))
        return self.errors_along(vector, np.diag(units), information * np.outer(units, units), flat)

    def errors_along(
        self,
        vector: Any,
        directions: Float[np.ndarray, "direction live"],
        information: Float[np.ndarray, "direction direction"],
        flat: float,
    ) -> dict[str, Any]:
        """By the delta method; inf for a parameter that moves where the information is ``flat``."""
        eigenvalues, axes = np.linalg.eigh(information)
        ridge, errors = eigenvalues < flat, {}
        for name, jacobian in self.jacobians(vector).items():
            squares = (jacobian @ directions.T @ axes) ** 2
            variance = np.sum(squares[..., ~ridge] / eigenvalues[~ridge], -1)
            unknown = squares[..., ridge].sum(-1) > max(flat, 1e-4) * squares.sum(-1)
            errors[name] = np.where(unknown, np.inf, np.sqrt(variance))[()]
        return errors


def detached(tree: Any) -> Any:
    """Fresh copies. JAX remembers the precision in which it first met a NumPy constant."""
    return jax.tree.map(np.array, tree)


def _matches(name: str, wanted: str) -> bool:
    return f".{wanted}." in f".{name}."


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
