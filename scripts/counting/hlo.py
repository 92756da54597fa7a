"""Parses the text of a compiled XLA program, as far as the cost model needs it."""

import math
import re
from typing import NamedTuple

_HEADER = re.compile(r"(?P<entry>ENTRY )?%(?P<name>[\w.-]+) .*\{")
_INSTRUCTION = re.compile(
    r"\s+(?:ROOT )?%(?P<name>[\w.-]+) = (?P<shape>\(.*?\)|\S+) "
    r"(?P<opcode>[\w-]+)\((?P<operands>[^)]*)\)(?P<attributes>.*)"
)
_ARRAY = re.compile(r"\b[a-z]+(?P<bits>\d*)\w*\[(?P<axes>[\d,]*)\]")
_NAME = re.compile(r"%([\w.-]+)")
_CALLEES = re.compile(r"\b(?:calls|body|to_apply|\w+_computations?)=(\{[^}]*\}|\S+)")
_TRIP_COUNT = re.compile(r'"known_trip_count":\{(?:"n":"(\d+)")?')
_TARGET = re.compile(r'custom_call_target="([^"]*)"')


class Instruction(NamedTuple):
    opcode: str
    num_bytes: int  # of its result
    operand_bytes: tuple[int, ...]
    callees: tuple[str, ...]  # a fusion's computation, a loop's body, or the branches
    trip_count: int | None  # of a loop, if the compiler knows it
    target: str  # of a custom call


class Module(NamedTuple):
    computations: dict[str, list[Instruction]]
    entry: str


def parse(text: str) -> Module:
    """Read the output of a compiled function's ``as_text()``."""
    computations: dict[str, list[Instruction]] = {}
    lines, entry = iter(text.splitlines()), None
    for line in lines:
        if header := _HEADER.fullmatch(line):
            computations[header["name"]] = _parse_body(list(iter(lines.__next__, "}")))
            entry = header["name"] if header["entry"] else entry
    if entry is None:
        raise ValueError("The program has no entry computation; has XLA's text changed its form?")
    return Module(computations, entry)


def _parse_body(lines: list[str]) -> list[Instruction]:
    instructions, sizes = [], {}
    for line in filter(None, lines):
        parts = _INSTRUCTION.fullmatch(line)
        if parts is None:  # To skip it would make the program look cheaper than it is.
            raise ValueError(f"Cannot parse this instruction: {line[:200]}")
        sizes[parts["name"]] = shape_bytes(parts["shape"])
        attributes = parts["attributes"]
        trips, target = _TRIP_COUNT.search(attributes), _TARGET.search(attributes)
        instructions.append(
            Instruction(
                opcode=parts["opcode"],
                num_bytes=sizes[parts["name"]],
                operand_bytes=tuple(sizes[name] for name in _NAME.findall(parts["operands"])),
                callees=tuple(_NAME.findall(" ".join(_CALLEES.findall(attributes)))),
                trip_count=int(trips[1] or 0) if trips else None,
                target=target[1] if target else "",
            )
        )
    return instructions


def shape_bytes(shape: str) -> int:
    """Of an array such as ``f32[8,4]{1,0}``, or of a tuple. A ``pred`` takes a byte."""
    return sum(
        math.ceil(int(bits or 8) / 8) * math.prod(map(int, filter(None, axes.split(","))))
        for bits, axes in _ARRAY.findall(shape)
    )
