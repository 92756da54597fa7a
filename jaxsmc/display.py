"""Reprs that fit a notebook's line, however large the arrays and sequences behind them."""

import contextlib
import dataclasses
from typing import Any

import numpy as np

_MOST_ITEMS = 6
_MOST_LETTERS = 40
_NEVER_CUT = ("status", "problem")


def short_repr(record: Any) -> str:
    """The ``__repr__`` of a dataclass or a named tuple."""
    if dataclasses.is_dataclass(record):
        names = [field.name for field in dataclasses.fields(record) if field.repr]
    else:
        defaults = record._field_defaults
        names = [
            name
            for name, value in zip(record._fields, record, strict=True)
            if name not in defaults or value is not defaults[name]
        ]
    parts = (
        f"{name}={(repr if name in _NEVER_CUT else _short)(getattr(record, name))}"
        for name in names
    )
    return f"{type(record).__name__}({', '.join(parts)})"


def _short(value: Any) -> str:
    if isinstance(value, str):
        cut = len(value) > _MOST_LETTERS
        return f"<{len(value):,} letters: {value[:12]}...>" if cut else repr(value)
    if isinstance(value, float):
        return f"{value:.7g}"
    if isinstance(value, dict):
        if len(value) > _MOST_ITEMS:
            return f"<{len(value):,} entries>"
        return "{" + ", ".join(f"{name!r}: {_short(one)}" for name, one in value.items()) + "}"
    if type(value) in (list, tuple):
        if len(value) > _MOST_ITEMS:
            return f"<{len(value):,} items>"
        inside = ", ".join(map(_short, value))
        return f"[{inside}]" if isinstance(value, list) else f"({inside})"
    if hasattr(value, "dtype") and hasattr(value, "shape"):
        if value.size <= _MOST_ITEMS and hasattr(value, "__array__"):
            with contextlib.suppress(TypeError):  # A traced array has no values to show.
                return _short(np.asarray(value).tolist())
        return f"<{value.dtype} array of shape {value.shape}>"
    return getattr(value, "__name__", None) or repr(value)
