"""Substitution models. Each is a pytree whose leaves are its parameters."""

from jaxsmc.models.alphabets import AMINO_ACIDS, CODONS
from jaxsmc.models.base import Model
from jaxsmc.models.chains import by_chain
from jaxsmc.models.codons import goldman_yang
from jaxsmc.models.context_graph import custom
from jaxsmc.models.hot_spots import hot_spots
from jaxsmc.models.independent_sites import gtr, hky, independent, jc69
from jaxsmc.models.neighbours import cpg, kmer
from jaxsmc.models.protein_structure import structure

__all__ = [
    "AMINO_ACIDS",
    "CODONS",
    "Model",
    "by_chain",
    "cpg",
    "custom",
    "goldman_yang",
    "gtr",
    "hky",
    "hot_spots",
    "independent",
    "jc69",
    "kmer",
    "structure",
]
