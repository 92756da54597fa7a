"""Energy tables for the structure model: a user's own, or defaults from the AAindex database."""

import os
from importlib import import_module
from typing import Any

import numpy as np
from Bio.Data.IUPACData import protein_letters_1to3
from jaxtyping import Float

from jaxsmc.errors import InputError
from jaxsmc.io.delimited import DELIMITERS, parse_number, split_cells, trim
from jaxsmc.io.text import Source, read_lines, source_name
from jaxsmc.models.alphabets import AMINO_ACIDS
from jaxsmc.models.base import parameter

PAIR_ACCESSION = "MIYS960101"  # contact energies, Miyazawa and Jernigan 1996
SOLVENT_ACCESSION = "EISD860101"  # solvation free energies, Eisenberg and McLachlan 1986

_PLACES = {
    name.upper(): place
    for place, letter in enumerate(AMINO_ACIDS)
    for name in (letter, protein_letters_1to3[letter])
}


def import_extra(name: str) -> Any:
    """Import a module that only the ``structure`` extra installs."""
    try:
        return import_module(name)
    except ImportError as error:
        raise InputError(
            f"The structure model needs {name.partition('.')[0]} ({error}); run "
            "pip install 'jaxsmc[structure]'."
        ) from None


def solvent_table(source: Any = None) -> Float[np.ndarray, "20 level"]:
    """Energies at evenly spaced levels of exposure. One level alone is the energy of burial."""
    if source is None:
        hydrophobicity = import_extra("aaindex").aaindex1[SOLVENT_ACCESSION]["values"]
        source = [-hydrophobicity[letter] for letter in AMINO_ACIDS]
    elif _is_file(source):
        name = source_name(source)
        _, source = _read_table(source)
        missing = np.argwhere(np.isnan(source))
        if len(missing):
            place, level = missing[0]
            raise InputError(
                f"{name} has no energy for {AMINO_ACIDS[place]} at level {level + 1}; give every "
                "amino acid the same number of energies."
            )
    table = parameter("solvent_energies", source, None, signed=True)
    if table.ndim not in (1, 2) or len(table) != len(AMINO_ACIDS) or not table.size:
        raise InputError(
            f"solvent_energies has shape {table.shape}; give (20, levels), with rows in the order "
            "of models.AMINO_ACIDS. For energies by site, use models.structure."
        )
    table = table.reshape(len(AMINO_ACIDS), -1)
    return np.pad(table, ((0, 0), (0, 1))) if table.shape[1] == 1 else table


def pair_table(source: Any = None) -> Any:
    """Contact energies in the order of ``AMINO_ACIDS``. A file may give only one triangle."""
    if source is None:
        matrix = import_extra("aaindex").aaindex3[PAIR_ACCESSION]["matrix"]
        return np.array([[matrix[row][column] for column in AMINO_ACIDS] for row in AMINO_ACIDS])
    if not _is_file(source):
        return source
    columns, table = _read_table(source)
    if table.shape[1] != len(AMINO_ACIDS):
        raise InputError(
            f"{source_name(source)} has {table.shape[1]} columns of numbers; pair energies need "
            "one for each of the 20 amino acids."
        )
    table = table[:, np.argsort(columns)]
    table = np.where(np.isnan(table), table.T, table)
    missing = np.argwhere(np.isnan(table))
    if len(missing):
        first, second = missing[0]
        raise InputError(
            f"{source_name(source)} has no energy for {AMINO_ACIDS[first]} with "
            f"{AMINO_ACIDS[second]}; give the whole table, or its lower triangle."
        )
    return table


def _is_file(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) or hasattr(source, "read")


def _read_table(source: Source) -> tuple[list[int], Float[np.ndarray, "20 column"]]:
    """The amino acids of the header, or else in the order of the rows, and the sorted rows."""
    name = source_name(source)
    lines = list(read_lines(source))
    readings = [[_cells(line, delimiter) for line in lines] for delimiter in DELIMITERS]
    table = max(readings, key=lambda reading: sum(map(_is_row, reading)))
    header = None
    rows: dict[int, list[float]] = {}
    for line, cells in enumerate(table, 1):
        places = [_PLACES[cell.upper()] for cell in cells if cell.upper() in _PLACES]
        if not _is_row(cells):
            if len(places) > len(AMINO_ACIDS) / 2:
                header = _check_header(f"{name}, line {line},", places)
        elif places[0] in rows:
            raise InputError(f"{name}, line {line}, repeats {cells[0]}; give each one row.")
        else:
            rows[places[0]] = [_number(f"{name}, line {line},", cell) for cell in cells[1:]]
    if absent := [letter for place, letter in enumerate(AMINO_ACIDS) if place not in rows]:
        raise InputError(
            f"{name} has no energies for {', '.join(absent)}; give a row for each amino acid, "
            "with its one- or three-letter code in the first column and numbers in the others."
        )
    values = np.full((len(rows), max(map(len, rows.values()))), np.nan)
    for place, row in rows.items():
        values[place, : len(row)] = row
    return header or list(rows), values


def _cells(line: str, delimiter: str) -> list[str]:
    """A line's cells, without empty margins or the row numbers that R and pandas write."""
    cells = [trim(cell) for cell in split_cells(line, delimiter)]
    while cells and not cells[-1]:
        cells.pop()
    while cells and (not cells[0] or cells[0].isdigit()):
        cells.pop(0)
    return cells


def _is_row(cells: list[str]) -> bool:
    """An amino acid, then mostly numbers. A header or a title may begin with an A as well."""
    if len(cells) < 2 or cells[0].upper() not in _PLACES:
        return False
    return sum(parse_number(cell) is not None for cell in cells[1:]) >= (len(cells) - 1) / 2


def _check_header(place: str, columns: list[int]) -> list[int]:
    if sorted(columns) != list(range(len(AMINO_ACIDS))):
        raise InputError(f"{place} must name each of the 20 amino acids once; correct the header.")
    return columns


def _number(place: str, cell: str) -> float:
    value = parse_number(cell)
    if value is None:
        raise InputError(f"{place} has {cell!r}, which is no number; correct it.")
    return value
