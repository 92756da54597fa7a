"""Dataclasses that JAX can transform, with fields that are structure rather than data."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax

_Class = TypeVar("_Class", bound=type)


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
