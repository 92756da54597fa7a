"""What hosts tell each other: arrays and plain data, which run no code when they are read."""

import dataclasses
import functools
import hashlib
import inspect
import io
import json
import sys
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxsmc.errors import HostError

_PLAIN = (type(None), bool, int, float, str)
_ARRAYS = (np.ndarray, np.generic, jax.Array)


def encode(value: Any) -> bytes:
    """A line of JSON, then the arrays. The package's own records go by their name."""
    arrays = io.BytesIO()

    def describe(value: Any) -> Any:
        if isinstance(value, _ARRAYS):
            np.save(arrays, value, allow_pickle=False)
            return ["array", []]
        if isinstance(value, _PLAIN):
            return value
        kind = type(value)
        if kind in (list, tuple, dict):
            return [kind.__name__, list(map(describe, value.items() if kind is dict else value))]
        if not _is_record(kind):
            raise TypeError(f"{kind} cannot be sent to another host.")
        return [f"{kind.__module__}:{kind.__name__}", list(map(describe, _fields(value)))]

    return json.dumps(describe(value)).encode() + b"\n" + arrays.getvalue()


def decode(data: bytes) -> Any:
    stream = io.BytesIO(data)

    def build(description: Any) -> Any:
        if not isinstance(description, list):
            return description
        name, parts = description[0], list(map(build, description[1]))
        if name == "array":
            return np.load(stream, allow_pickle=False)[()]
        if name in ("list", "tuple", "dict"):
            return {"list": list, "tuple": tuple, "dict": dict}[name](parts)
        module, _, attribute = name.partition(":")
        kind: Any = vars(sys.modules[module]).get(attribute) if module in sys.modules else None
        if not _is_record(kind):
            raise HostError(f"Another process sent a {name}; give all the same jaxsmc.")
        return kind(*parts)

    return build(json.loads(stream.readline()))


def fingerprint(value: Any) -> bytes:
    """A digest that is the same in every process for the same models, pairs and settings."""
    digest = hashlib.sha256()
    for piece in _pieces(value):
        digest.update(b"%d:%b" % (len(piece), piece))
    return digest.digest()


def _pieces(value: Any) -> Iterator[bytes]:
    parts: Any = ()
    if isinstance(value, (*_ARRAYS, int, float)):
        array = np.asarray(value)
        array = array.astype(float) if array.dtype.kind in "biuf" else array
        yield repr(array.shape).encode() + array.tobytes()
    elif isinstance(value, (*_PLAIN, bytes, range)):
        yield repr(value).encode()
    elif isinstance(value, functools.partial):
        parts = (value.func, value.args, value.keywords)
    elif inspect.ismethod(value):
        parts = (value.__func__, value.__self__)
    elif callable(value) and hasattr(value, "__wrapped__"):  # as by jax.jit
        parts = [value.__wrapped__]
    elif inspect.isfunction(value):  # Its code, and the numbers that it reads.
        variables = inspect.getclosurevars(value)
        read = (value.__code__.co_consts, value.__defaults__, *map(dict, variables[:2]))
        numbers = (np.ndarray, np.number, jax.Array, int, float)
        parts = [value.__code__.co_code, value.__code__.co_names]
        parts += [leaf for leaf in jax.tree.leaves(read) if isinstance(leaf, numbers)]
    elif isinstance(value, (list, tuple, dict)):
        yield b"%d" % len(value)
        parts = sorted(value.items()) if isinstance(value, dict) else value
    else:
        yield type(value).__name__.encode()
        if dataclasses.is_dataclass(value):
            parts = _fields(value)
        elif hasattr(value, "__array__"):
            parts = [np.asarray(value)]
    for part in parts:
        yield from _pieces(part)


def _is_record(kind: Any) -> bool:
    own = isinstance(kind, type) and kind.__module__.startswith("jaxsmc.")
    return own and (dataclasses.is_dataclass(kind) or issubclass(kind, tuple))


def _fields(record: Any) -> list[Any]:
    if isinstance(record, tuple):
        return list(record)
    return [getattr(record, field.name) for field in dataclasses.fields(record)]
