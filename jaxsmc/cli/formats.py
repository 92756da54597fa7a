"""Rows as text. Each format is an opening, a piece for each item and a closing, in whole lines."""

import csv
import io
import json
import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

from jaxsmc.cli.options import FormatName

FORMAT_VERSION = 1

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_NUMBER = r"[-+](?=[.,]?\d)[\d.,]+([eE][-+]?\d+)?"
# What may begin like a formula and still be written as it is.
_HARMLESS_NAME = re.compile(_NUMBER)
_HARMLESS_TEXT = re.compile(rf"{_NUMBER}|[-+][-.?*A-Za-z]*(\|[-.?*A-Za-z]+)*")  # strand, sequence
_PHRED_SCORES = re.compile(r"[!-~]+")
_NAMES = {"id", "ancestor", "sequence_id", "name", "child_name", "parent_name"}
_AIRR_QUALITY = re.compile(r"quality(_alignment)?(_heavy|_light)?")


class Delimited:
    """TSV or CSV, quoted as spreadsheets, R and pandas expect."""

    closing = ""

    def __init__(self, columns: Sequence[str], delimiter: str) -> None:
        self._delimiter = delimiter
        keys = [column.casefold() for column in columns]
        is_airr = any(key.startswith("sequence_alignment") for key in keys)
        self._harmless = [_harmless(key, is_airr) for key in keys]
        self.opening = self._line(_cell(column, _HARMLESS_NAME) for column in columns)

    def piece(self, rows: Iterable[Sequence[Any]], *, first: bool) -> str:
        return "".join(self._line(map(_cell, row, self._harmless)) for row in rows)

    def _line(self, cells: Iterable[str]) -> str:
        line = io.StringIO()
        # With the default line end, the writer quotes both kinds of line break.
        csv.writer(line, delimiter=self._delimiter).writerow(cells)
        return line.getvalue().removesuffix("\r\n") + "\n"


class Json:
    """One document, with a line for each row so that it can be written as it goes."""

    closing = "]}\n"

    def __init__(self, columns: Sequence[str], record: dict[str, Any]) -> None:
        self._columns = columns
        self.opening = json.dumps(record | {"rows": []}).removesuffix("]}") + "\n"

    def piece(self, rows: Iterable[Sequence[Any]], *, first: bool) -> str:
        objects = (dict(zip(self._columns, map(_json_value, row), strict=True)) for row in rows)
        return (" " if first else ",") + "\n,".join(map(json.dumps, objects)) + "\n"


class Fasta:
    """Each ancestor, followed by its simulated descendants."""

    opening = closing = ""

    def __init__(self, columns: Sequence[str]) -> None:
        self._columns = columns

    def piece(self, rows: Iterable[Sequence[Any]], *, first: bool) -> str:
        named = [dict(zip(self._columns, row, strict=True)) for row in rows]
        records = [(row["id"], row["child"]) for row in named if row["child"]]
        if records:
            records.insert(0, (named[0]["ancestor"], named[0]["parent"]))
        return "".join(f">{'_'.join(name.split())}\n{letters}\n" for name, letters in records)


Format = Delimited | Json | Fasta


def choose_format(
    name: FormatName, kept: Sequence[str], results: Sequence[str], record: dict[str, Any]
) -> Format:
    """The format for rows of the input's ``kept`` columns followed by the ``results``."""
    columns = list(kept)
    for column in results:
        while column in columns:
            column = f"jaxsmc_{column}"
        columns.append(column)
    if name is FormatName.FASTA:
        return Fasta(columns)
    if name is FormatName.JSON:
        # A JSON object would drop all but one of the columns that share a name.
        unique = [
            f"{column}_{index + 1}" if column in columns[:index] else column
            for index, column in enumerate(columns)
        ]
        return Json(unique, record)
    return Delimited(columns, "," if name is FormatName.CSV else "\t")


def _harmless(column: str, is_airr: bool) -> re.Pattern[str]:
    """A mark before a string of qualities would shift every score."""
    if is_airr and _AIRR_QUALITY.fullmatch(column):
        return _PHRED_SCORES
    return _HARMLESS_NAME if column in _NAMES else _HARMLESS_TEXT


def _cell(value: Any, harmless: re.Pattern[str]) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.10g}"
    if not isinstance(value, str):
        return "" if value is None else str(value)
    formula = value.lstrip(" ").startswith(_FORMULA_STARTS)
    return "'" + value if formula and not harmless.fullmatch(value) else value


def _json_value(value: Any) -> Any:
    if not isinstance(value, float):
        return value
    if math.isfinite(value):
        return float(f"{value:.10g}")
    return None if math.isnan(value) else str(value)  # JSON has no infinite number.
