"""A model's free parameters as one unconstrained vector, and standard errors from its Hessian."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsmc.errors import InputError
from jaxsmc.models.alphabets import DNA
from jaxsmc.models.base import Model, named_parameters
from jaxsmc.models.neighbours import Kmer

_RELATIVE = ("frequencies", "exchangeabilities")  # The model ignores their sum, so it is kept.
_FLAT = 1e-7  # eigenvalue of the information, scaled to a unit diagonal


class Coordinates:
    """The origin is the starting model. Positive parameters move by factors, so zeros stay zero."""

    def __init__(self, model: Model, free: Sequence[str] | None, *, fit_times: bool) -> None:
        self._model, self._leaves = model, named_parameters(detached(model))
        names = [name for name, leaf, _ in self._leaves if np.asarray(leaf).dtype.kind == "f"]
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

    def values(self, vector: Array) -> dict[str, Array]:
        """The free parameters by name."""
        values, offset = {}, 0
        for name, leaf, signed in self._leaves:
            if name in self.sizes:
                step = vector[offset : offset + self.sizes[name]].reshape(np.shape(leaf))
                values[name] = leaf + step if signed else leaf * jnp.exp(step)
                if name.split(".")[-1] in _RELATIVE and not signed:
                    values[name] *= np.sum(leaf) / values[name].sum()
                offset += self.sizes[name]
        return values

    def model(self, vector: Array) -> Model:
        values = self.values(vector)
        leaves = [values.get(name, leaf) for name, leaf, _ in self._leaves]
        return jax.tree.unflatten(jax.tree.structure(self._model), leaves)

    def standard_errors(
        self, vector: Array, information: Float[np.ndarray, "free free"]
    ) -> dict[str, Any]:
        """By the delta method; inf for a parameter that the data cannot pin down."""
        scale = 1 / np.sqrt(np.maximum(np.abs(np.diag(information)), 1e-12))
        eigenvalues, directions = np.linalg.eigh(information * np.outer(scale, scale))
        flat = eigenvalues < _FLAT
        errors = {}
        for name, jacobian in jax.jit(jax.jacfwd(self.values))(vector).items():
            squares = ((np.asarray(jacobian) * scale) @ directions) ** 2
            variance = np.sum(squares[..., ~flat] / eigenvalues[~flat], -1)
            unknown = squares[..., flat].sum(-1) > 1e-4 * squares.sum(-1)
            errors[name] = np.where(unknown, np.inf, np.sqrt(variance))[()]
        return errors


def detached(tree: Any) -> Any:
    """Fresh copies. JAX remembers the precision in which it first met a NumPy constant."""
    return jax.tree.map(np.array, tree)


def profile_information(
    loss: Callable[[Array, Array], Array], vector: Array, log_times: Array
) -> tuple[Array, Array]:
    """The Hessian and gradient in the parameters, with each pair's time at its best.

    Times do not interact, so one product gives their diagonal Hessian.
    """
    gradients = jax.grad(loss, (0, 1))
    own, mixed = jax.jacfwd(gradients)(vector, log_times)
    (slope, time_slopes), (_, diagonal) = jax.jvp(
        lambda log_times: gradients(vector, log_times), (log_times,), (jnp.ones_like(log_times),)
    )
    response = jnp.where(diagonal[:, None] > 0, mixed / diagonal[:, None], 0.0)
    return own - mixed.T @ response, slope - time_slopes @ response


def _matches(name: str, wanted: str) -> bool:
    return f".{wanted}." in f".{name}."


def parameter_table(
    model: Model, parameters: dict[str, Any], errors: dict[str, Any] | None
) -> dict[str, np.ndarray]:
    """A row for each fitted number. Rates that are zero and must stay so have none."""
    names, values, sizes = list[str](), [np.empty(0)], [np.empty(0)]
    for name, array in parameters.items():
        kept = np.flatnonzero((array != 0) | (name.split(".")[-1] != "rates"))
        names += [_entry_name(model, name, np.shape(array), entry) for entry in kept]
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
