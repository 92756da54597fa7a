"""Dataclasses that JAX can transform, with fields that are structure rather than data."""

import dataclasses
import hashlib
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np
from jaxtyping import ArrayLike

_Class = TypeVar("_Class", bound=type)


class Frozen:
    """An array that belongs to a model's structure: never traced, and compared by content."""

    def __init__(self, array: ArrayLike) -> None:
        self.array = np.array(array)
        self.array.flags.writeable = False
        digest = hashlib.sha256(self.array.tobytes()).hexdigest()
        self._identity = (self.array.shape, self.array.dtype.str, digest)

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Frozen) and self._identity == other._identity

    def __repr__(self) -> str:
        return f"Frozen(shape={self.array.shape}, digest={self._identity[2][:16]})"


def static(default: Any = dataclasses.MISSING) -> Any:
    """Mark a dataclass field as structure rather than a parameter."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: _Class) -> _Class:
    """Make a class an immutable dataclass and a JAX pytree."""
    needs_repr = cls.__repr__ is object.__repr__
    as_dataclass = dataclasses.dataclass(frozen=True, eq=False, repr=needs_repr)
    jax.tree_util.register_dataclass(as_dataclass(cls))
    return cls
