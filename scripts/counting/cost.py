"""What one run of a compiled program would cost on an A100: counts, and a model of its seconds.

Kernels run one after another. Each takes a fixed time to launch, or the time to move its bytes if
that is longer. Arithmetic and caches are left out. A loop or a branch that depends on data is a
wait for the host; the loop is counted for one turn, so with any wait the other figures are too low.
"""

import dataclasses

from .hlo import Instruction, Module

LAUNCH_SECONDS = 4e-6
BYTES_A_SECOND = 2e12

_NO_KERNEL = {
    *("parameter", "constant", "tuple", "get-tuple-element", "bitcast"),
    *("after-all", "add-dependency", "opt-barrier"),
}
_READS_EVERYTHING = {"reduce", "dot", "custom-call"}
_UPDATE_OPERAND = {"dynamic-update-slice": 1, "scatter": 2}


@dataclasses.dataclass(frozen=True)
class Cost:
    launches: int = 0
    bytes_moved: int = 0
    waits: int = 0
    seconds: float = 0.0

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(
            self.launches + other.launches,
            self.bytes_moved + other.bytes_moved,
            self.waits + other.waits,
            self.seconds + other.seconds,
        )

    def __mul__(self, count: int) -> "Cost":
        return Cost(
            self.launches * count,
            self.bytes_moved * count,
            self.waits * count,
            self.seconds * count,
        )


_WAIT = Cost(waits=1)


def cost_of(module: Module, computation: str | None = None) -> Cost:
    """Of the whole program, or of one of its computations."""
    instructions = module.computations[computation or module.entry]
    return sum((_instruction_cost(module, one) for one in instructions), Cost())


def _instruction_cost(module: Module, instruction: Instruction) -> Cost:
    match instruction.opcode:
        case opcode if opcode in _NO_KERNEL:
            return Cost()
        case "call":
            return cost_of(module, *instruction.callees)
        case "while":
            turn = cost_of(module, *instruction.callees)
            return turn + _WAIT if instruction.trip_count is None else turn * instruction.trip_count
        case "conditional":
            branches = (cost_of(module, name) for name in instruction.callees)
            return max(branches, key=lambda branch: branch.seconds) + _WAIT
        case "custom-call" if "callback" in instruction.target:
            return _WAIT
    moved = _bytes_moved(module, instruction)
    return Cost(launches=1, bytes_moved=moved, seconds=max(LAUNCH_SECONDS, moved / BYTES_A_SECOND))


def _bytes_moved(module: Module, kernel: Instruction) -> int:
    steps = module.computations[kernel.callees[0]] if kernel.opcode == "fusion" else [kernel]
    written = kernel.num_bytes
    for step in steps:
        # An update of the kernel's result is made in place, and leaves the rest of it alone.
        if step.opcode in _UPDATE_OPERAND and step.num_bytes <= written:
            written -= step.num_bytes - step.operand_bytes[_UPDATE_OPERAND[step.opcode]]
    if any(step.opcode in _READS_EVERYTHING for step in steps):
        return written + sum(kernel.operand_bytes)
    # A slice or a look-up reads only as much of a large operand as it writes.
    return written + sum(min(operand, written) for operand in kernel.operand_bytes)
