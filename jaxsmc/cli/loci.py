"""The table of somatic hypermutation that each antibody chain gets."""

import functools
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import jaxsmc
from jaxsmc.cli.options import ModelName, ModelOptions
from jaxsmc.errors import InputError, warn_at_call
from jaxsmc.io.messages import note
from jaxsmc.io.records import SequencePair
from jaxsmc.io.sequences.tables import LIGHT_LOCI
from jaxsmc.models.alphabets import BREAK, GAPS

if TYPE_CHECKING:
    from jaxsmc.models import Model

_HEAVY_LOCUS, _HEAVY_TABLE, _LIGHT_TABLE = "IGH", "HH_S5F", "HKL_S5F"


def model_by_locus(
    options: ModelOptions, loci: Collection[str]
) -> Callable[[SequencePair], "Model"]:
    """A function of the pair, whose chains may each need another table."""
    if not any(loci):
        raise InputError("--by-locus needs a table with a locus or v_call column; leave it out.")
    if (options.s5f_name or _HEAVY_TABLE).upper() != _HEAVY_TABLE:
        raise InputError(
            f"With --by-locus, --s5f-name is for heavy chains, and so {_HEAVY_TABLE}; name the "
            "light chains' table with --light-s5f-name."
        )
    heavy_name, heavy = _table(_HEAVY_TABLE, options.mutability, options.substitution)
    light_name, light = _table(
        options.light_s5f_name or _LIGHT_TABLE, options.light_mutability, options.light_substitution
    )
    note(f"IGH is scored under {heavy_name}, and IGK and IGL under {light_name}.")
    tables = {_HEAVY_LOCUS: heavy} | dict.fromkeys(LIGHT_LOCI, light)

    @functools.cache  # Pairs are solved together only if each keeps its model.
    def joined(known: tuple[str, ...], sites: tuple[int, ...]) -> "Model":
        shape = BREAK.join("N" * count for count in sites)
        return jaxsmc.models.by_chain([tables[locus] for locus in known], shape)

    def choose(pair: SequencePair) -> "Model":
        known: Sequence[str] = pair.loci or [""]
        if strangers := [locus for locus in known if locus not in tables]:
            raise InputError(
                f"The locus is {strangers[0] or 'not given'}, but --by-locus needs IGH, IGK or "
                "IGL; correct it, or remove the row."
            )
        sites = (len(chain) - sum(map(chain.count, GAPS)) for chain in pair.x.split(BREAK))
        return tables[known[0]] if len(known) == 1 else joined(tuple(known), tuple(sites))

    return choose


def warn_of_loci(options: ModelOptions, loci: Collection[str]) -> None:
    """Heavy and light chains mutate differently, so one table should not pass for both unseen."""
    if options.model is not ModelName.S5F:
        return
    name = str(options.mutability or (options.s5f_name or _HEAVY_TABLE).upper())
    heavy, light = _HEAVY_LOCUS in loci, any(locus in loci for locus in LIGHT_LOCI)
    misfit = not options.mutability and (light if name == _HEAVY_TABLE else heavy)
    if misfit or (heavy and light):
        warn_at_call(
            f"The input has chains of {', '.join(sorted(filter(None, loci)))}, and all are scored "
            f"under {name}; --by-locus picks the table by each chain's locus."
        )


def _table(name: str, mutability: Path | None, substitution: Path | None) -> tuple[str, "Model"]:
    if mutability and substitution:
        return str(mutability), jaxsmc.io.read_s5f(mutability, substitution)
    return name.upper(), jaxsmc.io.named_s5f(name)
