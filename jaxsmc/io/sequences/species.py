"""Which rows of a genome alignment belong to one species. The formats leave that to custom."""

import functools
import re

# Chromosomes, scaffolds and accession numbers.
_CONTIG = re.compile(
    r"(?i:chr|chromosome|scaffold|scaf|(?:super|ultra)?contig|super|ctg|tig|node|lg)"
    r"[-_]?(?:[\dXYZWMIV]|Un)\S*"
    r"|[A-Z]{1,6}_?[A-Z]{0,6}\d{5,}|\d+[LR]?|[XYZW]|MT?|[IVX]+"
)
_ASSEMBLY = re.compile(r"GC[AF]_\d+")


@functools.lru_cache(2**16)
def species_of(source: str) -> str:
    """A source without its chromosome: ``hg38`` of ``hg38.KI270728.1``, ``L.alba`` of ``L.alba.1``.

    A source that names no species is its own.
    """
    parts = source.split(".")
    if len(parts) > 1 and parts[-1].isdigit() and _has_version(parts[-2], len(parts) == 2):
        parts[-2:] = [".".join(parts[-2:])]
    is_binomial = re.fullmatch(r"[A-Z]\.(?!chr\b)[a-z]{3,}", source)
    return source if len(parts) == 1 or is_binomial else ".".join(parts[:-1])


def is_contig(source: str) -> bool:
    """Whether a source names only a chromosome, as those of pairwise aligners do."""
    first = source.partition(".")[0]
    bare = species_of(source) == source and not _ASSEMBLY.fullmatch(first)
    return bare and bool(_CONTIG.fullmatch(first))


def has_prefix(source: str, prefix: str) -> bool:
    return source == prefix or source.startswith(f"{prefix}.")


def _has_version(part: str, is_first: bool) -> bool:
    """Whether a number after this part is its version, and not a chromosome."""
    shortest = 8 if is_first else 3
    return len(part) >= shortest and not part.isdigit() and bool(_CONTIG.fullmatch(part))
