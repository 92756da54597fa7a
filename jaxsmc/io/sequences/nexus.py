"""The matrix of a NEXUS file (Maddison, Swofford and Maddison 1997). Other blocks are skipped."""

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from jaxsmc.errors import InputError
from jaxsmc.io.sequences.alignments import (
    NamedRows,
    NumberedLines,
    malformed,
    repeat_letters,
    several_alignments,
)
from jaxsmc.io.text import check_columns
from jaxsmc.models.alphabets import DNA, letter_meanings

_TOKEN = re.compile(r"""'[^']*(?:''[^']*)*'|"[^"]*"|[\[;=]|[^\s\[;=]+""")
_BRACKET = re.compile(r"[\[\]]")
_STATE_SET = re.compile(r"[{(]([^{}()]*)[})]")
_LONGEST_SET = 200  # characters; a set that is never closed must not swallow the whole matrix
_NUCLEOTIDE_TYPES = ("dna", "rna", "nucleotide")
# Each format word that is understood, with the values that it may have; None for any.
_FORMAT = {
    "datatype": (*_NUCLEOTIDE_TYPES, "protein", "standard"),
    "interleave": ("", "yes", "no"),
    "labels": ("", "left", "yes"),
    "transpose": ("no",),
    "tokens": ("no",),
    "notokens": ("",),
    "respectcase": ("",),
    "items": ("states",),
    "statesformat": ("statespresent",),
    "gap": None,
    "missing": None,
    "matchchar": None,
    "symbols": None,
    "equate": None,
}


class _Token(NamedTuple):
    line: int
    text: str  # as written, with any quotes

    @property
    def value(self) -> str:
        quote = self.text[0]
        if quote in "'\"" and len(self.text) > 1 and self.text[-1] == quote:
            return self.text[1:-1].replace("''", "'")
        return self.text


def read_nexus(file: str, lines: NumberedLines) -> NamedRows:
    """The sequences of the file's one DATA or CHARACTERS block."""
    tokens = _tokens(file, lines)
    next(tokens)  # The signature.
    block = ""
    settings: dict[str, str] = {}
    records: NamedRows | None = None
    for token in tokens:
        command = token.text.casefold()
        if command == ";":
            continue
        rest = _until_semicolon(file, tokens, token)
        holds_data = block in ("data", "characters")
        if command == "begin":
            block = "".join(name.value for name in rest).casefold()
        elif command in ("end", "endblock"):
            block = ""
            next(tokens, None)  # Its semicolon, which the last of a file often lacks.
        elif command == "dimensions" and (holds_data or block == "taxa"):
            settings |= _settings(list(rest))
        elif command == "format" and holds_data:
            settings |= _checked_format(file, token.line, _settings(list(rest)))
        elif command == "matrix" and holds_data:
            if records is not None:
                raise several_alignments(file, token.line)
            records = _read_matrix(file, token.line, rest, settings)
        else:
            _skip(file, token, rest)
    if records is None:
        raise _malformed(file, "it has no MATRIX in a DATA or CHARACTERS block; add one")
    return records


def _malformed(file: str, cause: str, line: int | None = None) -> InputError:
    return malformed(file, "NEXUS", cause, line)


def _tokens(file: str, lines: NumberedLines) -> Iterator[_Token]:
    """Yield the file's tokens, without its comments, which may nest and span lines."""
    depth = opened = 0
    for number, line in lines:
        position = 0
        while found := (_BRACKET if depth else _TOKEN).search(line, position):
            position = found.end()
            if found[0] == "[":
                opened = opened if depth else number
                depth += 1
            elif depth:
                depth -= 1
            else:
                yield _Token(number, found[0])
    if depth:
        raise _malformed(file, "a comment begins that never ends; close it with ]", opened)


def _until_semicolon(file: str, tokens: Iterator[_Token], command: _Token) -> Iterator[_Token]:
    for token in tokens:
        if token.text == ";":
            return
        yield token
    if command.text.casefold() == "matrix":
        raise _malformed(file, "MATRIX has no closing ;, so check that it is whole", command.line)


def _skip(file: str, command: _Token, rest: Iterator[_Token]) -> None:
    """Pass over a command, unless it takes columns out of the matrix."""
    name = command.text.upper().rstrip("*")
    if name in ("ELIMINATE", "EXSET"):
        text = command.text + "".join(token.text for token in rest)
        if name == "ELIMINATE" or ("*" in text and text.partition("=")[2]):
            cause = f"{name} leaves out columns; remove it, and choose columns with --region"
            raise _malformed(file, cause, command.line)
    for _ in rest:
        pass


def _settings(tokens: list[_Token]) -> dict[str, str]:
    settings = {}
    index = 0
    while index < len(tokens):
        assigned = index + 2 < len(tokens) and tokens[index + 1].text == "="
        settings[tokens[index].value.casefold()] = tokens[index + 2].value if assigned else ""
        index += 3 if assigned else 1
    return settings


def _checked_format(file: str, line: int, settings: dict[str, str]) -> dict[str, str]:
    for name, value in settings.items():
        allowed = _FORMAT.get(name, ())
        is_long_symbol = name in ("gap", "missing", "matchchar") and len(value) > 1
        if (allowed is not None and value.casefold() not in allowed) or is_long_symbol:
            token = f"{name}={value}" if value else name
            cause = f"the format word {token[:60]!r} is not supported; export the file without it"
            raise _malformed(file, cause, line)
    return settings


def _read_matrix(
    file: str, line: int, tokens: Iterator[_Token], settings: dict[str, str]
) -> NamedRows:
    if not re.fullmatch(r"[1-9][0-9]{0,17}", settings.get("nchar", "")):
        raise _malformed(file, "MATRIX needs DIMENSIONS with NCHAR above it; add that", line)
    length = int(settings["nchar"])
    check_columns(file, length)
    interleaved = settings.get("interleave", "no").casefold() != "no"
    rows: dict[str | int, tuple[_Token, list[str]]] = {}
    sizes: dict[str | int, int] = {}
    # An interleaved row ends with its line; any other, when it is full.
    for _, group in itertools.groupby(tokens, lambda token: token.line if interleaved else 0):
        for name in group:
            row = name.value if interleaved else len(rows)
            pieces = rows.setdefault(row, (name, []))[1]
            for letters in _states(file, group, settings):
                pieces.append(letters)
                sizes[row] = sizes.get(row, 0) + len(letters)
                if sizes[row] > length:
                    cause = f"{name.value[:40]} runs past NCHAR={length}; check it, and INTERLEAVE"
                    raise _malformed(file, cause, name.line)
                if sizes[row] == length and not interleaved:
                    break
    for row, (name, _) in rows.items():
        if sizes.get(row, 0) != length:
            cause = f"{name.value[:40]} has {sizes.get(row, 0)} of {length} columns; complete it"
            raise _malformed(file, cause, name.line)
    if "ntax" in settings and settings["ntax"].lstrip("0") != str(len(rows)):
        cause = f"MATRIX has {len(rows)} sequences for NTAX={settings['ntax']}; correct either"
        raise _malformed(file, cause, line)
    return _translated([(name.value, "".join(row)) for name, row in rows.values()], settings)


def _states(file: str, tokens: Iterator[_Token], settings: dict[str, str]) -> Iterator[str]:
    """Runs of letters, with one letter for each set such as ``{A G}``."""
    text = ""
    for token in tokens:
        text = _STATE_SET.sub(lambda found: _code(found[1], settings), text + token.text)
        opening = max(text.rfind("{"), text.rfind("("))
        if opening < 0:
            yield text
            text = ""
        elif len(text) - opening > _LONGEST_SET:
            break
    if text:
        raise _malformed(file, "a set of states is never closed; correct it", token.line)


def _code(states: str, settings: dict[str, str]) -> str:
    """The IUPAC letter for a set of bases. Any other set is unknown."""
    states = states.upper().replace(",", "")
    if len(states) == 1:
        return states
    meanings = letter_meanings(DNA)
    is_dna = settings.get("datatype", "dna").casefold() in _NUCLEOTIDE_TYPES
    if not (is_dna and states.isascii()):
        return "?"
    bases = meanings[list(states.encode())].any(0)
    return next((code for code in "ACGTRYSWKMBDHVN" if (meanings[ord(code)] == bases).all()), "?")


def _translated(records: NamedRows, settings: dict[str, str]) -> NamedRows:
    if match := settings.get("matchchar"):
        records = [(name, repeat_letters(records[0][1], row, match)) for name, row in records]
    equated = _STATE_SET.sub(
        lambda found: _code("".join(found[1].split()), settings), settings.get("equate", "")
    )
    symbols = dict(re.findall(r"(\S)\s*=\s*(\S)", equated))
    symbols |= {settings.get("gap") or "-": "-", settings.get("missing") or "?": "?"}
    if "respectcase" not in settings:
        symbols = {old.swapcase()[0]: new for old, new in symbols.items()} | symbols
    table = str.maketrans(symbols)
    return [(name, row.translate(table)) for name, row in records]
