"""Jaxsmc's own file for a model: JSON that names a constructor and gives its arguments."""

import inspect
import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxsmc.backend.jax_internals import is_traced
from jaxsmc.errors import InputError
from jaxsmc.io.rates.model_kinds import KINDS, describe
from jaxsmc.io.saving import write_text
from jaxsmc.io.text import Source, read_text, source_name
from jaxsmc.models.base import Model, check_model

FORMAT, VERSION = "jaxsmc model", 1


def write_model(model: Model, path: Source, *, notes: Mapping[str, Any] | None = None) -> None:
    """Keep a built-in model in a JSON file, with every digit. docs/models.md has the format.

    Parameters
    ----------
    model
        Any but a ``models.custom``, whose function is code.
    path
        A path, which is replaced if it exists, or an open text file.
    notes
        Text and numbers for people to read, such as how the model was fitted.

    Examples
    --------
    >>> import sys, jaxsmc
    >>> write_model(jaxsmc.models.jc69(0.5), sys.stdout)
    {
      "format": "jaxsmc model",
      "version": 1,
      "model": {
        "kind": "jc69",
        "rate": 0.5
      }
    }
    """
    if is_traced(model):
        raise InputError("The model is under jit, vmap or grad; write it outside them.")
    check_model(model)
    document = {"format": FORMAT, "version": VERSION, "model": describe(model)}
    _build(document["model"], "model")  # What could not be read back is refused now.
    write_text(path, _as_json(document | ({"notes": dict(notes)} if notes else {})) + "\n")


def read_model(path: Source) -> Model:
    """Read what `write_model` wrote. The file holds only names and numbers, and runs no code.

    Examples
    --------
    >>> from io import StringIO
    >>> model = '{"kind": "hot_spots", "wrc": 5, "wa": 2, "syc": 0.5, "kappa": 2}'
    >>> read_model(StringIO(f'{{"format": "jaxsmc model", "version": 1, "model": {model}}}'))
    HotSpots(wrc=5, wa=2, syc=0.5, kappa=2)
    """
    file, text = source_name(path), read_text(path)
    if not text.lstrip().startswith("{") or FORMAT not in text:
        raise InputError(
            f"{file} is no model file of jaxsmc; read a table of rates with --model kmer or s5f "
            "(io.read_kmer, io.read_s5f)."
        )
    try:
        return _read_document(json.loads(text, object_pairs_hook=_without_repeats))
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    except json.JSONDecodeError as error:
        raise InputError(
            f"{file}, line {error.lineno}, column {error.colno}, is damaged or cut short "
            f"({error.msg}); mend it, or write the model again."
        ) from None
    except (RecursionError, ValueError):
        raise InputError(f"{file} has endless brackets or digits; write it again.") from None


def _without_repeats(entries: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, value in entries:
        if name in found:
            raise InputError(f"{name!r} stands twice; keep one.")
        found[name] = value
    return found


def _read_document(document: dict[str, Any]) -> Model:
    version = document.get("version", 0)
    if document.get("format") != FORMAT or version not in range(1, 1000):
        raise InputError(f'it must state "format": "{FORMAT}" and "version": {VERSION}.')
    if version > VERSION:
        raise InputError(f"its format has version {version}, above {VERSION}; upgrade jaxsmc.")
    _check_names(document.keys() - {"notes"}, ["format", "version", "model"], "the file")
    return _build(document["model"], "model")


def _check_names(given: Any, wanted: list[str], place: str) -> None:
    """A default must not stand in for a name that is mistyped or lost."""
    if strange := sorted({*given} - {*wanted}):
        raise InputError(f"{place} has no use for {strange[0]!r}; it takes {', '.join(wanted)}.")
    if missing := [name for name in wanted if name not in given]:
        raise InputError(f"{place} lacks {missing[0]!r}; add it.")


def _build(entry: Any, place: str) -> Model:
    kind = entry.get("kind") if isinstance(entry, dict) else None
    if not isinstance(kind, str) or kind not in KINDS:
        raise InputError(f'{place} needs a "kind", one of {", ".join(KINDS)}.')
    constructor = KINDS[kind].constructor
    names = list(inspect.signature(constructor).parameters)
    _check_names(entry.keys() - {"kind"}, names, f"{place} ({kind})")
    arguments = {name: entry[name] for name in names}
    for name, value in arguments.items():
        if name == "base":
            arguments[name] = _build(value, f"{place}.base")
        elif name == "models":
            parts = value if isinstance(value, list) else [value]
            arguments[name] = [_build(one, f"{place}.models") for one in parts]
        elif name == "alphabet":
            if not isinstance(value, str | list):
                raise InputError(f"{place}.alphabet must be a string, or a list of codons.")
        else:
            _check_numbers(value, f"{place}.{name}", by_name=kind == "kmer")
    return constructor(**arguments)


def _check_numbers(value: Any, place: str, *, by_name: bool = False) -> None:
    if by_name and isinstance(value, dict):
        for name, row in value.items():
            _check_numbers(row, f"{place}.{name}")
    elif isinstance(value, list):
        for one in value:
            _check_numbers(one, place)
    elif type(value) not in (int, float) or not abs(value) < 1e308:
        shown = json.dumps(value)[:40]
        raise InputError(f"{place} has {shown}; give a finite number, without quotes.")


def _as_json(value: Any, indent: str = "") -> str:
    """A line for each row of a table."""
    if isinstance(value, np.generic) or hasattr(value, "__array__"):
        value = np.asarray(value).tolist()
    inner = indent + "  "
    if isinstance(value, Mapping) and value:
        lines = (f"{inner}{json.dumps(str(k))}: {_as_json(v, inner)}" for k, v in value.items())
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list | tuple):
        parts = [_as_json(one, inner) for one in value]
        if not any(part[0] in "[{" for part in parts):
            return f"[{', '.join(parts)}]"
        return "[\n" + ",\n".join(inner + part for part in parts) + f"\n{indent}]"
    if isinstance(value, float) and not math.isfinite(value):
        return "null"  # JSON has no infinity, which a standard error in the notes may be.
    return json.dumps(value, default=str)
