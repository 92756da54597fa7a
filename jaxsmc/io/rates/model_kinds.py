"""The kinds of model that a file can hold: each one's arguments, and how it is built from them."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxsmc import models
from jaxsmc.data.pair import MAX_COLUMNS
from jaxsmc.errors import InputError
from jaxsmc.io.rates.kmers import all_motifs
from jaxsmc.models.alphabets import BREAK, DNA
from jaxsmc.models.base import Model
from jaxsmc.models.chains import ByChain, by_chain
from jaxsmc.models.codons import GoldmanYang
from jaxsmc.models.hot_spots import HotSpots
from jaxsmc.models.independent_sites import GTR, HKY, JukesCantor, RateMatrix
from jaxsmc.models.neighbours import MAX_KMER, CpG, Kmer
from jaxsmc.models.protein_structure import Structure


def describe(model: Model) -> dict[str, Any]:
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
        return describe(value)
    if name == "models":
        return list(map(describe, value))
    if isinstance(value, dict):
        return value
    array = np.asarray(value)
    if name == "frequencies" and abs(array.sum() - 1) > 0.01 and array.any():
        array = array / array.sum()  # Models ignore the sum, so training lets it drift.
    return array.tolist()


def _field_values(model: Any) -> dict[str, Any]:
    return {field.name: getattr(model, field.name) for field in dataclasses.fields(model)}


def _kmer_arguments(model: Kmer) -> dict[str, Any]:
    rows = models.kmer(model.rates).rates.reshape(-1, len(DNA)).tolist()
    return {"rates": dict(zip(all_motifs(["A" * (model.rates.ndim - 1)]), rows, strict=True))}


def _kmer(rates: Any) -> Model:
    size = len(next(iter(rates), "")) if isinstance(rates, dict) else 0
    if size % 2 == 0 or size > MAX_KMER:
        raise InputError(
            f"rates must have an entry for each k-mer, with k odd and at most {MAX_KMER}, such as "
            '"ACG": [1, 0, 1, 4].'
        )
    motifs = all_motifs(rates)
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


class Kind(NamedTuple):
    model_type: type[Model]
    constructor: Callable[..., Model]
    arguments: Callable[[Any], dict[str, Any]] = _field_values


KINDS = {
    "jc69": Kind(JukesCantor, models.jc69),
    "hky": Kind(HKY, models.hky),
    "gtr": Kind(GTR, models.gtr),
    "independent": Kind(
        RateMatrix,
        models.independent,
        lambda model: {"alphabet": model.alphabet, "rates": model.rates},
    ),
    "cpg": Kind(CpG, models.cpg),
    "kmer": Kind(Kmer, _kmer, _kmer_arguments),
    "hot_spots": Kind(HotSpots, models.hot_spots),
    "goldman_yang": Kind(GoldmanYang, _goldman_yang),
    "structure": Kind(Structure, models.structure, _structure_arguments),
    "by_chain": Kind(ByChain, _by_chain, _chain_arguments),
}
