"""Alphabets, and what each written letter stands for."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool

from jaxsmc.errors import InputError

Alphabet = str | tuple[str, ...]
"""A string of one-letter residues, or a tuple of codons."""

DNA = "ACGT"
AMINO_ACIDS = "ACDEFGHIKLMNPQRSTVWY"

_TRANSLATIONS = "KNKNTTTTRSRSIIMIQHQHPPPPRRRRLLLLEDEDAAAAGGGGVVVV*Y*YSSSS*CWCLFLF"
GENETIC_CODE = dict(zip(map("".join, itertools.product(DNA, repeat=3)), _TRANSLATIONS, strict=True))
CODONS = tuple(codon for codon, amino_acid in GENETIC_CODE.items() if amino_acid != "*")

GAPS = "-."
BREAK = "|"
_UNKNOWN = GAPS + "?*"
_DNA_CODES = {
    "U": "T", "R": "AG", "Y": "CT", "S": "CG", "W": "AT", "K": "GT", "M": "AC",
    "B": "CGT", "D": "AGT", "H": "ACT", "V": "ACG", "N": DNA, "X": DNA,
}  # fmt: skip
_AMINO_ACID_CODES = {"B": "DN", "Z": "EQ", "J": "IL", "X": AMINO_ACIDS}


@functools.cache
def genetic_code(number: int) -> dict[str, str]:
    """The amino acid of each sense codon under one of NCBI's codes, in alphabetical order."""
    if number == 1:
        return {codon: GENETIC_CODE[codon] for codon in CODONS}
    tables = _ncbi_tables()
    if number not in tables:
        raise InputError(
            f"NCBI has no genetic code {number!r}; choose from {', '.join(map(str, tables))}."
        )
    return dict(sorted(tables[number].forward_table.items()))


def lacks_only_stops(codons: Alphabet) -> bool:
    """Whether an alphabet is the sense codons of some genetic code."""
    return any({*codons} == {*genetic_code(number)} for number in _ncbi_tables())


def _ncbi_tables() -> dict[int, Any]:
    from Bio.Data.CodonTable import unambiguous_dna_by_id  # slow, and seldom needed

    return unambiguous_dna_by_id


def check_alphabet(alphabet: Sequence[str]) -> Alphabet:
    """Return the alphabet in upper case, as a string of letters or a tuple of codons."""
    residues = tuple(str(residue).upper() for residue in alphabet)
    if len(residues) < 2 or len(set(residues)) < len(residues):
        raise InputError(f"The alphabet {alphabet!r} needs two or more residues, each listed once.")
    if set(residues) <= set(GENETIC_CODE):
        return residues
    if all(len(residue) == 1 and residue.isascii() and residue.isalnum() for residue in residues):
        return "".join(residues)
    raise InputError(
        f"The alphabet {alphabet!r} must be a string of letters or digits, or a tuple of codons "
        "such as models.CODONS."
    )


@functools.cache
def letter_meanings(letters: str) -> Bool[np.ndarray, "128 residue"]:
    """The residues that each upper-case ASCII letter may be; none for a foreign letter."""
    codes = dict.fromkeys(_UNKNOWN, letters)
    if set(letters) == set(DNA):
        codes |= _DNA_CODES
    elif set(letters) == set("ACGU"):
        codes |= {code: bases.replace("T", "U") for code, bases in _DNA_CODES.items()} | {"T": "U"}
    elif set(letters) == set(AMINO_ACIDS):
        codes |= _AMINO_ACID_CODES
    else:
        codes |= {"N": letters}
    codes |= {letter: letter for letter in letters}
    meanings = np.zeros((128, len(letters)), bool)
    for code, residues in codes.items():
        meanings[ord(code)] = [letter in residues for letter in letters]
    return meanings
