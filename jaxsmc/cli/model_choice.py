"""From the model options to a model."""

import functools
import threading
from collections.abc import Callable, Collection
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jaxsmc
from jaxsmc.cli.options import ModelName, ModelOptions, parse_numbers
from jaxsmc.errors import InputError

if TYPE_CHECKING:
    from jaxsmc.io import SequencePair
    from jaxsmc.models import Model
    from jaxsmc.models.independent_sites import IndependentSites

_EQUAL_FREQUENCIES = (0.25,) * 4
_STRUCTURES_KEPT = 8

# The options that each model needs, and those that it also takes.
_OPTIONS = {
    ModelName.JC69: ("", "rate"),
    ModelName.HKY: ("kappa", "frequencies"),
    ModelName.GTR: ("exchangeabilities", "frequencies"),
    ModelName.CPG: ("strength", "rate kappa frequencies exchangeabilities"),
    ModelName.S5F: (
        "",
        "mutability substitution s5f_name by_locus light_s5f_name "
        "light_mutability light_substitution",
    ),
    ModelName.KMER: ("rates", "raw_rates rate_column rate_rows kmer_counts"),
    ModelName.HOT_SPOTS: ("", "wrc wa syc kappa"),
    ModelName.CODON: ("kappa omega", "frequencies genetic_code"),
    ModelName.STRUCTURE: (
        "structure",
        "chain kappa omega frequencies solvent_weight pair_weight solvent_energies pair_energies "
        "min_identity genetic_code",
    ),
}
_PARTNERS = (("mutability", "substitution"), ("light_mutability", "light_substitution"))
_RIVALS = (
    ("rate", "kappa"),
    ("rate", "frequencies"),
    ("rate", "exchangeabilities"),
    ("kappa", "exchangeabilities"),
    ("s5f_name", "mutability"),
    ("light_s5f_name", "light_mutability"),
)


def check_model_options(options: ModelOptions) -> None:
    """An option that the model would ignore is refused, since the user expects it to count."""
    if options.model_file is not None:
        others = ["model"] * bool(options.model) + [*_given(options).keys() - {"model_file"}]
        if others:
            raise InputError(f"--model-file holds the whole model; leave out {_flag(others[0])}.")
        return
    if options.model is None:
        raise InputError(f"Choose a model with --model: {', '.join(ModelName)}; or --model-file.")
    needed, optional = (names.split() for names in _OPTIONS[options.model])
    given = _given(options)
    for name in given:
        if name not in needed + optional:
            raise InputError(
                f"--model {options.model} does not use {_flag(name)}; it takes "
                f"{', '.join(map(_flag, needed + optional))}."
            )
    if missing := [name for name in needed if name not in given]:
        raise InputError(f"--model {options.model} needs {' and '.join(map(_flag, missing))}.")
    for first, second in _PARTNERS:
        if (first in given) != (second in given):
            raise InputError(f"Give both {_flag(first)} and {_flag(second)}, or neither.")
    if not options.by_locus and any(name.startswith("light_") for name in given):
        raise InputError("A table for light chains needs --by-locus; add it.")
    for first, second in _RIVALS:
        if first in given and second in given:
            raise InputError(f"Give {_flag(first)} or {_flag(second)}, not both.")


def model_for_pair(
    options: ModelOptions, loci: Collection[str]
) -> Callable[["SequencePair"], "Model"]:
    """The model of each pair, in an input whose antibody chains have these ``loci``."""
    from jaxsmc.cli.loci import model_by_locus, warn_of_loci

    if options.by_locus:
        return model_by_locus(options, loci)
    model_for = model_for_ancestor(options)
    warn_of_loci(options, loci)
    return lambda pair: model_for(pair.x)


def model_for_ancestor(options: ModelOptions) -> Callable[[str], "Model"]:
    """A function of x, because a structure has to be laid on each ancestor."""
    if options.by_locus:
        raise InputError("--by-locus needs a table of pairs, with their loci; leave it out.")
    given = _given(options)
    if options.model is not ModelName.STRUCTURE:
        model = _build(options.model, given)
        return lambda x: model
    path, lock = given.pop("structure"), threading.Lock()
    _check_structure_files(path, given)

    @functools.lru_cache(_STRUCTURES_KEPT)
    def read(x: str) -> "Model":
        return jaxsmc.io.read_structure_model(path, x, **given)

    def read_once(x: str) -> "Model":
        with lock:
            return read(x)

    return read_once


def _check_structure_files(path: Path, given: dict[str, Any]) -> None:
    """A fault that every pair would meet is an error of the command, not a status of each row."""
    from jaxsmc.io.structures.energies import pair_table, solvent_table
    from jaxsmc.io.structures.pdb_mmcif import read_chains
    from jaxsmc.models.alphabets import genetic_code

    read_chains(path)
    genetic_code(given.get("genetic_code", 1))
    solvent_table(given.get("solvent_energies"))
    pair_table(given.get("pair_energies"))


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _given(options: ModelOptions) -> dict[str, Any]:
    given = {
        name: value
        for name, value in vars(options).items()
        if name != "model" and value is not None and value is not False and value != []
    }
    for name in given.keys() & {"frequencies", "exchangeabilities"}:
        given[name] = parse_numbers(_flag(name), given[name])
    return given


def _build(name: ModelName | None, given: dict[str, Any]) -> "Model":
    io, models = jaxsmc.io, jaxsmc.models
    match name:
        case None:
            return io.read_model(given["model_file"])
        case ModelName.CPG:
            return models.cpg(given["strength"], _base(given))
        case ModelName.S5F if "mutability" in given:
            return io.read_s5f(given["mutability"], given["substitution"])
        case ModelName.S5F:
            return io.named_s5f(*given.values())
        case ModelName.KMER:
            return io.read_kmer(
                given["rates"],
                normalize="raw_rates" not in given,
                column=given.get("rate_column"),
                rows=_conditions(given.get("rate_rows", [])),
                counts=given.get("kmer_counts"),
            )
        case ModelName.HOT_SPOTS:
            return models.hot_spots(**given)
        case ModelName.CODON:
            return models.goldman_yang(
                frequencies=given.pop("frequencies", _EQUAL_FREQUENCIES), **given
            )
    return _base(given)


def _conditions(texts: list[str]) -> dict[str, str]:
    conditions: dict[str, str] = {}
    for text in texts:
        name, equals, value = (part.strip() for part in text.partition("="))
        if not equals or conditions.setdefault(name, value) != value:
            raise InputError(
                f"--rate-rows is {text!r}; give one value for each column, such as "
                "methylation_level=2."
            )
    return conditions


def _base(given: dict[str, Any]) -> "IndependentSites":
    models = jaxsmc.models
    frequencies = given.get("frequencies", _EQUAL_FREQUENCIES)
    if "exchangeabilities" in given:
        return models.gtr(given["exchangeabilities"], frequencies)
    if given.keys() & {"kappa", "frequencies"}:
        return models.hky(given.get("kappa", 1.0), frequencies)
    return models.jc69(given["rate"]) if "rate" in given else models.jc69()
