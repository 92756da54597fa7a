"""Jaxsmc's own file for a model: JSON that names a constructor and gives its arguments.

`KINDS`, at the end, lists the models that a file can hold.
"""

import dataclasses
import inspect
import json
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxsmc import models
from jaxsmc.backend.jax_internals import is_traced
from jaxsmc.data.pair import MAX_COLUMNS
from jaxsmc.errors import InputError
from jaxsmc.io.rates.kmers import all_motifs
from jaxsmc.io.text import Source, read_text, source_name, write_text
from jaxsmc.models.alphabets import BREAK, DNA
from jaxsmc.models.base import Model, check_model
from jaxsmc.models.chains import ByChain, by_chain
from jaxsmc.models.codons import GoldmanYang
from jaxsmc.models.hot_spots import HotSpots
from jaxsmc.models.independent_sites import GTR, HKY, JukesCantor, RateMatrix
from jaxsmc.models.neighbours import MAX_KMER, CpG, Kmer
from jaxsmc.models.protein_structure import Structure

FORMAT = "jaxsmc model"
VERSION = 1
_PLAUSIBLE_VERSIONS = range(1, 1000)  # Any other number is damage, not a later release.
_LARGEST_NUMBER = 1e308  # Just within float64. JSON's integers have no limit.
# Frequencies are written with every digit unless their sum is further than this from 1. It is
# within what the constructors accept, so that the file can be read back.
_FREQUENCY_DRIFT = 0.01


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
    document = {"format": FORMAT, "version": VERSION, "model": _describe_model(model)}
    _build(document["model"], "model")  # What could not be read back is refused now.
    if notes:
        document["notes"] = dict(notes)
    write_text(path, _as_json(document) + "\n")


def read_model(path: Source) -> Model:
    """Read what `write_model` wrote. The file holds only names and numbers, and runs no code.

    Examples
    --------
    >>> from io import StringIO
    >>> model = '{"kind": "hot_spots", "wrc": 5, "wa": 2, "syc": 0.5, "kappa": 2}'
    >>> read_model(StringIO(f'{{"format": "jaxsmc model", "version": 1, "model": {model}}}'))
    HotSpots(wrc=5, wa=2, syc=0.5, kappa=2)
    """
    file = source_name(path)
    text = read_text(path)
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
    if document.get("format") != FORMAT or version not in _PLAUSIBLE_VERSIONS:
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
    elif type(value) not in (int, float) or not abs(value) < _LARGEST_NUMBER:
        shown = json.dumps(value)[:40]
        raise InputError(f"{place} has {shown}; give a finite number, without quotes.")


def _as_json(value: Any, indent: str = "") -> str:
    """Like ``json.dumps`` with an indent, but each row of a table stays on one line."""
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


def _describe_model(model: Model) -> dict[str, Any]:
    """A model as plain data: its kind, and the arguments of that kind's constructor."""
    for name, kind in KINDS.items():
        if type(model) is kind.model_type:
            arguments = kind.arguments(model)
            return {"kind": name} | {key: _plain(key, value) for key, value in arguments.items()}
    raise InputError(
        f"A {type(model).__name__} model holds a function, and a model file holds no code; save "
        "its parameters yourself, or if its rates depend only on adjacent bases, tabulate them "
        "with models.kmer."
    )


def _plain(name: str, value: Any) -> Any:
    if isinstance(value, Model):
        return _describe_model(value)
    if name == "models":
        return list(map(_describe_model, value))
    if isinstance(value, dict):
        return value
    array = np.asarray(value)
    if name == "frequencies" and abs(array.sum() - 1) > _FREQUENCY_DRIFT and array.any():
        array = array / array.sum()  # Models ignore the sum, so training lets it drift.
    return array.tolist()


def _field_values(model: Any) -> dict[str, Any]:
    return {field.name: getattr(model, field.name) for field in dataclasses.fields(model)}


def _kmer_arguments(model: Kmer) -> dict[str, Any]:
    rows = models.kmer(model.rates).rates.reshape(-1, len(DNA)).tolist()
    return {"rates": dict(zip(all_motifs(model.rates.ndim - 1), rows, strict=True))}


def _kmer(rates: Any) -> Model:
    size = len(next(iter(rates), "")) if isinstance(rates, dict) else 0
    if size % 2 == 0 or size > MAX_KMER:
        raise InputError(
            f"rates must have an entry for each k-mer, with k odd and at most {MAX_KMER}, such as "
            '"ACG": [1, 0, 1, 4].'
        )
    motifs = all_motifs(size)
    if strange := sorted(rates.keys() - {*motifs}):
        raise InputError(f"rates has {strange[0]!r}, which is no {size}-mer of A, C, G and T.")
    for motif in motifs:
        row = rates.get(motif)
        if not isinstance(row, list) or len(row) != len(DNA) or list in map(type, row):
            raise InputError(f"rates needs four numbers for {motif}: its rates to A, C, G and T.")
        if min(row) < 0 or row[DNA.index(motif[size // 2])]:
            raise InputError(
                f"rates has {row} for {motif}; none may be negative, and that to its own middle "
                "base must be 0."
            )
    return models.kmer(np.reshape([rates[motif] for motif in motifs], (len(DNA),) * (size + 1)))


def _goldman_yang(kappa: Any, omega: Any, frequencies: Any, genetic_code: Any) -> Model:
    if not isinstance(genetic_code, int):
        raise InputError("genetic_code must be one of NCBI's numbers, such as 1.")
    return models.goldman_yang(kappa, omega, frequencies, genetic_code=genetic_code)


def _structure_arguments(model: Structure) -> dict[str, Any]:
    graph = model.graph.array
    sites, places = np.nonzero(graph > np.arange(len(graph))[:, None])
    return {
        "base": model.base,
        "solvent_weight": model.solvent_weight,
        "pair_weight": model.pair_weight,
        "contacts": np.stack([sites, graph[sites, places]], 1),
        "solvent_energies": model.solvent_energies.array,
        "pair_energies": model.pair_energies.array,
    }


def _chain_arguments(model: ByChain) -> dict[str, Any]:
    edges = np.rint(np.asarray(model.edges)).astype(int)
    return {"lengths": np.diff([0, *edges, model.length]), "models": model.models}


def _by_chain(lengths: Any, models: list[Model]) -> Model:
    whole = isinstance(lengths, list) and all(isinstance(n, int) and n >= 0 for n in lengths)
    if not (whole and models and len(lengths) == len(models) and sum(lengths) <= MAX_COLUMNS):
        raise InputError("lengths must give the number of sites in each of the models' chains.")
    width = len(models[0].alphabet[0])
    return by_chain(models, BREAK.join("N" * width * length for length in lengths))


class ModelKind(NamedTuple):
    """How one class of model is built from a file's entries, and turned back into them."""

    model_type: type[Model]
    constructor: Callable[..., Model]
    arguments: Callable[[Any], dict[str, Any]] = _field_values


KINDS = {
    "jc69": ModelKind(JukesCantor, models.jc69),
    "hky": ModelKind(HKY, models.hky),
    "gtr": ModelKind(GTR, models.gtr),
    "independent": ModelKind(
        RateMatrix,
        models.independent,
        lambda model: {"alphabet": model.alphabet, "rates": model.rates},
    ),
    "cpg": ModelKind(CpG, models.cpg),
    "kmer": ModelKind(Kmer, _kmer, _kmer_arguments),
    "hot_spots": ModelKind(HotSpots, models.hot_spots),
    "goldman_yang": ModelKind(GoldmanYang, _goldman_yang),
    "structure": ModelKind(Structure, models.structure, _structure_arguments),
    "by_chain": ModelKind(ByChain, _by_chain, _chain_arguments),
}
