"""The options that describe a model: which go together, and what stands in for missing ones."""

import dataclasses
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from jaxsmc.cli.options import flag_of, option, parse_numbers
from jaxsmc.errors import InputError


class ModelName(StrEnum):
    JC69 = "jc69"
    HKY = "hky"
    GTR = "gtr"
    CPG = "cpg"
    S5F = "s5f"
    KMER = "kmer"
    HOT_SPOTS = "hot-spots"
    CODON = "codon"
    STRUCTURE = "structure"


def _model(metavar: str | None, text: str, *names: str, **settings: Any) -> Any:
    return option(metavar, text, *names, rich_help_panel="Model", **settings)


def _model_file(text: str) -> Any:
    return _model("FILE", text, exists=True, dir_okay=False)


@dataclass(frozen=True)
class ModelOptions:
    model: Annotated[
        ModelName | None, _model("NAME", f"One of {', '.join(ModelName)}.", case_sensitive=False)
    ] = None
    model_file: Annotated[
        Path | None, _model_file("In place of --model: a file from fit-model or io.write_model.")
    ] = None
    strength: Annotated[
        float | None, _model("L", "cpg: how many times faster the bases of a CG change.")
    ] = None
    rate: Annotated[
        float | None, _model("R", "jc69, cpg: the rate of each change; 1/3 by default.")
    ] = None
    kappa: Annotated[
        float | None,
        _model("K", "hky, cpg, hot-spots, codon, structure: transition/transversion rate ratio."),
    ] = None
    frequencies: Annotated[
        str | None,
        _model("A,C,G,T", "hky, gtr, cpg, codon, structure: base frequencies; equal by default."),
    ] = None
    exchangeabilities: Annotated[
        str | None, _model("AC,AG,AT,CG,CT,GT", "gtr, cpg: the six exchangeabilities.")
    ] = None
    mutability: Annotated[Path | None, _model_file("s5f: the table of mutabilities.")] = None
    substitution: Annotated[
        Path | None, _model_file("s5f: the table of substitution probabilities.")
    ] = None
    s5f_name: Annotated[
        str | None,
        _model("NAME", "s5f without files: HH_S5F (the default), HKL_S5F or MK_RS5NF."),
    ] = None
    by_locus: Annotated[
        bool, _model(None, "s5f: give light chains their own table, by locus.", "--by-locus")
    ] = False
    light_s5f_name: Annotated[
        str | None, _model("NAME", "--by-locus: HKL_S5F (the default) or MK_RS5NF.")
    ] = None
    light_mutability: Annotated[
        Path | None, _model_file("--by-locus: the light chains' mutabilities.")
    ] = None
    light_substitution: Annotated[
        Path | None, _model_file("--by-locus: the light chains' substitution probabilities.")
    ] = None
    rates: Annotated[Path | None, _model_file("kmer: the table of rates.")] = None
    rate_column: Annotated[str | None, _model("NAME", "kmer: the column of values.")] = None
    rate_rows: Annotated[
        list[str] | None,
        _model("NAME=VALUE", "kmer: which of several rows for one rate to use; may be repeated."),
    ] = None
    kmer_counts: Annotated[
        Path | None, _model_file("kmer: trinucleotide counts, to turn a signature into rates.")
    ] = None
    raw_rates: Annotated[
        bool, _model(None, "kmer: do not scale the table to a mean rate of 1.", "--raw-rates")
    ] = False
    wrc: Annotated[float | None, _model("M", "hot-spots: the multiplier of WRC and GYW.")] = None
    wa: Annotated[float | None, _model("M", "hot-spots: the multiplier of WA and TW.")] = None
    syc: Annotated[float | None, _model("M", "hot-spots: the multiplier of SYC and GRS.")] = None
    omega: Annotated[
        float | None, _model("W", "codon, structure: nonsynonymous/synonymous rate ratio.")
    ] = None
    genetic_code: Annotated[
        int | None,
        _model("N", "codon, structure: NCBI's code; 1 by default, 2 for vertebrate mitochondria."),
    ] = None
    structure: Annotated[Path | None, _model_file("structure: a PDB or mmCIF file.")] = None
    chain: Annotated[
        str | None, _model("NAME", "structure: the chain; by default, the best match.")
    ] = None
    solvent_weight: Annotated[
        float | None, _model("S", "structure: s, the weight of the solvent energy.")
    ] = None
    pair_weight: Annotated[
        float | None, _model("P", "structure: p, the weight of the pairwise energy.")
    ] = None
    solvent_energies: Annotated[
        Path | None, _model_file("structure: your own table of solvent energies.")
    ] = None
    pair_energies: Annotated[
        Path | None, _model_file("structure: your own table of pairwise energies.")
    ] = None
    min_identity: Annotated[
        float | None, _model("SHARE", "structure: how closely the chain must match the ancestor.")
    ] = None

    @property
    def has_codons(self) -> bool:
        return self.model in (ModelName.CODON, ModelName.STRUCTURE)

    def given(self) -> dict[str, Any]:
        """The options that were given besides ``--model``, with lists of numbers parsed."""
        given = only_given(vars(self))
        given.pop("model", None)
        for name in ("frequencies", "exchangeabilities"):
            if name in given:
                given[name] = parse_numbers(flag_of(name), given[name])
        return given


def only_given(values: dict[str, Any]) -> dict[str, Any]:
    """Leave out what stands for an absent option. A 0 stays."""
    return {
        name: value
        for name, value in values.items()
        if value is not None and value is not False and value != []
    }


class _OptionsOfModel(NamedTuple):
    needed: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()


LIGHT_CHAIN_OPTIONS = ("light_s5f_name", "light_mutability", "light_substitution")
_OPTIONS = {
    ModelName.JC69: _OptionsOfModel(optional=("rate",)),
    ModelName.HKY: _OptionsOfModel(needed=("kappa",), optional=("frequencies",)),
    ModelName.GTR: _OptionsOfModel(needed=("exchangeabilities",), optional=("frequencies",)),
    ModelName.CPG: _OptionsOfModel(
        needed=("strength",), optional=("rate", "kappa", "frequencies", "exchangeabilities")
    ),
    ModelName.S5F: _OptionsOfModel(
        optional=("mutability", "substitution", "s5f_name", "by_locus", *LIGHT_CHAIN_OPTIONS)
    ),
    ModelName.KMER: _OptionsOfModel(
        needed=("rates",), optional=("raw_rates", "rate_column", "rate_rows", "kmer_counts")
    ),
    ModelName.HOT_SPOTS: _OptionsOfModel(optional=("wrc", "wa", "syc", "kappa")),
    ModelName.CODON: _OptionsOfModel(
        needed=("kappa", "omega"), optional=("frequencies", "genetic_code")
    ),
    ModelName.STRUCTURE: _OptionsOfModel(
        needed=("structure",),
        optional=(
            *("chain", "kappa", "omega", "frequencies", "solvent_weight", "pair_weight"),
            *("solvent_energies", "pair_energies", "min_identity", "genetic_code"),
        ),
    ),
}
_BOTH_OR_NEITHER = (("mutability", "substitution"), ("light_mutability", "light_substitution"))
_NOT_BOTH = (
    ("rate", "kappa"),
    ("rate", "frequencies"),
    ("rate", "exchangeabilities"),
    ("kappa", "exchangeabilities"),
    ("s5f_name", "mutability"),
    ("light_s5f_name", "light_mutability"),
)
# Where fit-model starts a number that its model needs and the user left out.
_STARTS = {"strength": 2.0, "kappa": 2.0, "omega": 0.5, "exchangeabilities": "1,2,1,1,2,1"}
_PAPER_MODEL = ModelOptions(model=ModelName.CPG, strength=50.0, rate=1.0)


def check_model_options(options: ModelOptions) -> None:
    """An option that the model would ignore is refused, since the user expects it to count."""
    if options.model_file is not None:
        others = [name for name in only_given(vars(options)) if name != "model_file"]
        if others:
            raise InputError(f"--model-file holds the whole model; leave out {flag_of(others[0])}.")
        return
    if options.model is None:
        raise InputError(f"Choose a model with --model: {', '.join(ModelName)}; or --model-file.")
    needed, optional = _OPTIONS[options.model]
    given = options.given()
    for name in given:
        if name not in needed + optional:
            raise InputError(
                f"--model {options.model} does not use {flag_of(name)}; it takes "
                f"{', '.join(map(flag_of, needed + optional))}."
            )
    if missing := [name for name in needed if name not in given]:
        raise InputError(f"--model {options.model} needs {' and '.join(map(flag_of, missing))}.")
    for first, second in _BOTH_OR_NEITHER:
        if (first in given) != (second in given):
            raise InputError(f"Give both {flag_of(first)} and {flag_of(second)}, or neither.")
    if not options.by_locus and given.keys() & LIGHT_CHAIN_OPTIONS:
        raise InputError("A table for light chains needs --by-locus; add it.")
    for first, second in _NOT_BOTH:
        if first in given and second in given:
            raise InputError(f"Give {flag_of(first)} or {flag_of(second)}, not both.")


def with_paper_model(options: ModelOptions) -> ModelOptions:
    """For ``--example``: unless a model is named, the paper's, as changed by the options given."""
    if options.model is not None or options.model_file is not None:
        return options
    given = only_given(vars(options))
    if given.keys() & {"kappa", "frequencies", "exchangeabilities"}:
        given.setdefault("rate", None)  # Another base takes the place of the paper's.
    return dataclasses.replace(_PAPER_MODEL, **given)


def with_starting_values(options: ModelOptions, free: list[str], kmer: int | None) -> ModelOptions:
    """For ``fit-model``: fill in the numbers that were left out."""
    if options.model is None:
        if kmer and options == ModelOptions():  # A table can start from equal rates.
            return ModelOptions(model=ModelName.JC69)
        return options
    wanted = _STARTS.keys() & _OPTIONS[options.model].needed
    if options.model is ModelName.CPG:  # What is to be fitted chooses the base.
        wanted |= {name.split(".")[-1] for name in free} & {"kappa", "exchangeabilities"}
    starts: Any = {name: _STARTS[name] for name in wanted if getattr(options, name) is None}
    return dataclasses.replace(options, **starts)
