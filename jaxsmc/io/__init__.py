"""Reading and writing users' files. A file's format is told from its content, never its name.

- ``sequences/``: alignments (FASTA, Clustal, Stockholm, PHYLIP, PAML, NEXUS, MAF, axt) and tables
  of pairs (AIRR, Change-O, OAS, parent/child).
- ``trees/``: Newick, NEXUS, PAML's and PHAST's files, AIRR JSON and tables of trees.
- ``rates/``: tables of rates by k-mer, S5F's among them.
- ``structures/``: PDB, mmCIF and tables of energies.
- ``model_files.py``: jaxsmc's own JSON file for a model.

They share ``text.py`` (compression and encodings), ``delimited.py`` (cells and numbers),
``records.py`` (what is returned) and ``messages.py`` (notes and suggested names).
"""

from typing import TYPE_CHECKING, Any

from jaxsmc.io.model_files import read_model, write_model
from jaxsmc.io.rates.kmers import read_kmer
from jaxsmc.io.rates.s5f import named_s5f, read_s5f, write_s5f
from jaxsmc.io.records import Family, SequencePair
from jaxsmc.io.sequences.reading import read_alignment, read_pairs
from jaxsmc.io.trees.families import read_families
from jaxsmc.io.trees.reading import read_tree, read_trees

if TYPE_CHECKING:
    from jaxsmc.io.structures.reading import read_structure_model

__all__ = [
    "Family",
    "SequencePair",
    "named_s5f",
    "read_alignment",
    "read_families",
    "read_kmer",
    "read_model",
    "read_pairs",
    "read_s5f",
    "read_structure_model",
    "read_tree",
    "read_trees",
    "write_model",
    "write_s5f",
]


def __getattr__(name: str) -> Any:
    if name == "read_structure_model":  # Its libraries would slow the start of every command.
        from jaxsmc.io.structures.reading import read_structure_model

        return read_structure_model
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
