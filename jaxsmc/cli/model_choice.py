"""From checked model options to the model of each pair or tree."""

import functools
import threading
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any

from jaxsmc import io, models
from jaxsmc.cli.model_options import ModelName, ModelOptions
from jaxsmc.errors import InputError, warn_at_call
from jaxsmc.io.messages import note
from jaxsmc.io.records import SequencePair
from jaxsmc.io.sequences.tables import LIGHT_LOCI
from jaxsmc.models.alphabets import BREAK, GAPS, genetic_code
from jaxsmc.models.base import Model
from jaxsmc.models.independent_sites import IndependentSites

_EQUAL_FREQUENCIES = (0.25,) * 4
_STRUCTURES_KEPT = 8  # Pairs often share an ancestor, but each model holds a table of contacts.
_HEAVY_LOCUS = "IGH"
_HEAVY_TABLE = "HH_S5F"
_LIGHT_TABLE = "HKL_S5F"


def model_for_pair(options: ModelOptions, loci: Collection[str]) -> Callable[[SequencePair], Model]:
    """The model of each pair, in an input whose antibody chains have these ``loci``."""
    if options.by_locus:
        return _model_by_locus(options, loci)
    model_for = model_for_ancestor(options)
    _warn_of_loci(options, loci)
    return lambda pair: model_for(pair.x)


def model_for_ancestor(options: ModelOptions) -> Callable[[str], Model]:
    """A function of x, because a structure has to be laid on each ancestor."""
    given = options.given()
    if options.model is not ModelName.STRUCTURE:
        model = _build(options.model, given)
        return lambda x: model
    path, lock = given.pop("structure"), threading.Lock()
    _check_structure_files(path, given)

    @functools.lru_cache(_STRUCTURES_KEPT)
    def read(x: str) -> Model:
        return io.read_structure_model(path, x, **given)

    def read_once(x: str) -> Model:
        with lock:
            return read(x)

    return read_once


def _check_structure_files(path: Path, given: dict[str, Any]) -> None:
    """A fault that every pair would meet is an error of the command, not a status of each row."""
    # Their libraries would slow the start of every command.
    from jaxsmc.io.structures.energies import pair_table, solvent_table
    from jaxsmc.io.structures.pdb_mmcif import read_chains

    read_chains(path)
    genetic_code(given.get("genetic_code", 1))
    solvent_table(given.get("solvent_energies"))
    pair_table(given.get("pair_energies"))


def _build(name: ModelName | None, given: dict[str, Any]) -> Model:
    match name:
        case None:
            return io.read_model(given["model_file"])
        case ModelName.CPG:
            return models.cpg(given["strength"], _base_model(given))
        case ModelName.S5F if "mutability" in given:
            return io.read_s5f(given["mutability"], given["substitution"])
        case ModelName.S5F:
            return io.named_s5f(given.get("s5f_name", _HEAVY_TABLE))
        case ModelName.KMER:
            return io.read_kmer(
                given["rates"],
                normalize="raw_rates" not in given,
                column=given.get("rate_column"),
                rows=_row_conditions(given.get("rate_rows", [])),
                counts=given.get("kmer_counts"),
            )
        case ModelName.HOT_SPOTS:
            return models.hot_spots(**given)
        case ModelName.CODON:
            return models.goldman_yang(
                frequencies=given.pop("frequencies", _EQUAL_FREQUENCIES), **given
            )
    return _base_model(given)


def _row_conditions(texts: list[str]) -> dict[str, str]:
    conditions: dict[str, str] = {}
    for text in texts:
        name, equals, value = (part.strip() for part in text.partition("="))
        if not equals or conditions.setdefault(name, value) != value:
            raise InputError(
                f"--rate-rows is {text!r}; give one value for each column, such as "
                "methylation_level=2."
            )
    return conditions


def _base_model(given: dict[str, Any]) -> IndependentSites:
    frequencies = given.get("frequencies", _EQUAL_FREQUENCIES)
    if "exchangeabilities" in given:
        return models.gtr(given["exchangeabilities"], frequencies)
    if given.keys() & {"kappa", "frequencies"}:
        return models.hky(given.get("kappa", 1.0), frequencies)
    return models.jc69(given["rate"]) if "rate" in given else models.jc69()


def _model_by_locus(
    options: ModelOptions, loci: Collection[str]
) -> Callable[[SequencePair], Model]:
    """A function of the pair, whose chains may each need another table."""
    if not any(loci):
        raise InputError("--by-locus needs a table with a locus or v_call column; leave it out.")
    if (options.s5f_name or _HEAVY_TABLE).upper() != _HEAVY_TABLE:
        raise InputError(
            f"With --by-locus, --s5f-name is for heavy chains, and so {_HEAVY_TABLE}; name the "
            "light chains' table with --light-s5f-name."
        )
    heavy_name, heavy = _s5f_table(_HEAVY_TABLE, options.mutability, options.substitution)
    light_name, light = _s5f_table(
        options.light_s5f_name or _LIGHT_TABLE, options.light_mutability, options.light_substitution
    )
    note(f"IGH is scored under {heavy_name}, and IGK and IGL under {light_name}.")
    tables = {_HEAVY_LOCUS: heavy} | dict.fromkeys(LIGHT_LOCI, light)

    @functools.cache  # Pairs are solved together only if each keeps its model.
    def joined(known: tuple[str, ...], sites: tuple[int, ...]) -> Model:
        shape = BREAK.join("N" * count for count in sites)
        return models.by_chain([tables[locus] for locus in known], shape)

    def choose(pair: SequencePair) -> Model:
        known: Sequence[str] = pair.loci or [""]
        if unknown := [locus for locus in known if locus not in tables]:
            raise InputError(
                f"The locus is {unknown[0] or 'not given'}, but --by-locus needs IGH, IGK or "
                "IGL; correct it, or remove the row."
            )
        sites = (len(chain) - sum(map(chain.count, GAPS)) for chain in pair.x.split(BREAK))
        return tables[known[0]] if len(known) == 1 else joined(tuple(known), tuple(sites))

    return choose


def _warn_of_loci(options: ModelOptions, loci: Collection[str]) -> None:
    """Heavy and light chains mutate differently, so one table should not pass for both unseen."""
    if options.model is not ModelName.S5F:
        return
    name = str(options.mutability or (options.s5f_name or _HEAVY_TABLE).upper())
    heavy, light = _HEAVY_LOCUS in loci, any(locus in loci for locus in LIGHT_LOCI)
    is_wrong_table = not options.mutability and (light if name == _HEAVY_TABLE else heavy)
    if is_wrong_table or (heavy and light):
        warn_at_call(
            f"The input has chains of {', '.join(sorted(filter(None, loci)))}, and all are scored "
            f"under {name}; --by-locus picks the table by each chain's locus."
        )


def _s5f_table(name: str, mutability: Path | None, substitution: Path | None) -> tuple[str, Model]:
    if mutability and substitution:
        return str(mutability), io.read_s5f(mutability, substitution)
    return name.upper(), io.named_s5f(name)
