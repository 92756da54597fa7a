"""Counts what would starve an accelerator, in one population of the sampler. It times nothing.

    python scripts/count_loops.py                       # two simulated antibodies, and 200 kb
    python scripts/count_loops.py --file pair.fasta --time 0.1 --s5f MUTABILITY SUBSTITUTION

Each case is planned with a CPU's loops and with an accelerator's. The program is lowered for CUDA,
where its loops of unknown length are found, and is then run on this device with a counter in every
loop. "turns" are those of such loops and "branches" the choices of a branch: a GPU waits for the
host at each. "steps" are the turns of all loops, which it must take one after another.
"""

import argparse
import os
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from benchmark_cases import Case, add_file_options, antibody, from_file, genomic
from jax import lax
from jax.extend import core

from jaxsmc.data.pair import encode_pair
from jaxsmc.solvers.numerics import as_float
from jaxsmc.solvers.options import Options
from jaxsmc.solvers.smc.methods import make_schedule
from jaxsmc.solvers.smc.pairs.engine import PairEngine, run_population
from jaxsmc.solvers.smc.pairs.plan import prepare_pair

_TURN, _BRANCH, _STEP = np.eye(3, dtype=np.int32)


class Counts(NamedTuple):
    loops: int  # of unknown length, in the program for CUDA
    turns: int
    branches: int
    steps: int


def count_loops(function: Any, *arguments: Any) -> Counts:
    """Lower a function for CUDA, and run it with counters."""
    traced = jax.jit(function).trace(*arguments)
    module = traced.lower(lowering_platforms=("cuda",)).compiler_ir()
    loops, counted = _unknown_loops(module), sum(1 for _ in _whiles(traced.jaxpr.jaxpr))
    if loops > counted:
        raise RuntimeError(f"Lowering made {loops} loops of unknown length, of {counted} counted.")
    run = jax.jit(lambda *leaves: _run(traced.jaxpr, leaves, jnp.zeros(3, jnp.int32))[1])
    return Counts(loops, *run(*jax.tree.leaves(arguments)).tolist())


def _unknown_loops(module: Any) -> int:
    """Those whose condition is more than a counter below a constant, once for each call."""
    functions = {str(one.attributes["sym_name"]).strip('"'): one for one in module.body.operations}

    def within(operation: Any) -> int:
        parts = [
            [inner.operation for block in region for inner in block] for region in operation.regions
        ]
        total = sum(within(inner) for part in parts for inner in part)
        if operation.name == "func.call":
            total += within(functions[str(operation.attributes["callee"]).strip('@"')].operation)
        if operation.name == "stablehlo.while":
            names = [inner.name.split(".")[1] for inner in parts[0]]
            total += names != ["constant", "compare", "return"]
        return total

    return within(functions["main"].operation)


def _whiles(jaxpr: core.Jaxpr) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        if equation.primitive.name == "while":
            yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from _whiles(inner)


def _run(closed: Any, arguments: Sequence[Any], counts: Any) -> tuple[list[Any], Any]:
    """Evaluate a jaxpr, and add to the counts."""
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, core.Literal) else values[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        inputs, primitive = read(equation.invars), equation.primitive
        if primitive.name in _CONTROL:
            outputs, counts = _CONTROL[primitive.name](inputs, counts, **equation.params)
        else:
            found = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
            outputs = found if primitive.multiple_results else [found]
        values.update(zip(equation.outvars, outputs, strict=True))
    return read(jaxpr.outvars), counts


def _while(inputs: list[Any], counts: Any, **parameters: Any) -> tuple[list[Any], Any]:
    first = parameters["cond_nconsts"]
    state = first + parameters["body_nconsts"]
    return lax.while_loop(
        lambda carry: _run(parameters["cond_jaxpr"], inputs[:first] + carry[0], carry[1])[0][0],
        lambda carry: _run(
            parameters["body_jaxpr"], inputs[first:state] + carry[0], carry[1] + _TURN + _STEP
        ),
        (inputs[state:], counts),
    )


def _scan(inputs: list[Any], counts: Any, **parameters: Any) -> tuple[list[Any], Any]:
    first, size, length = (parameters[name] for name in ("num_consts", "num_carry", "length"))
    unrolled = parameters["unroll"] == 0 or parameters["unroll"] >= length

    def step(carry: tuple[list[Any], Any], row: list[Any]) -> tuple[Any, list[Any]]:
        counts = carry[1] if unrolled else carry[1] + _STEP
        outputs, counts = _run(parameters["jaxpr"], inputs[:first] + carry[0] + row, counts)
        return (outputs[:size], counts), outputs[size:]

    start, rows = (inputs[first : first + size], counts), inputs[first + size :]
    (state, counts), stacked = lax.scan(step, start, rows, length, parameters["reverse"])
    return state + stacked, counts


def _cond(inputs: list[Any], counts: Any, branches: Any, **_: Any) -> tuple[list[Any], Any]:
    ways = [lambda way=way: _run(way, inputs[1:], counts + _BRANCH) for way in branches]
    return lax.switch(inputs[0], ways)


_CONTROL: dict[str, Any] = {
    "while": _while,
    "scan": _scan,
    "cond": _cond,
    "jit": lambda inputs, counts, jaxpr, **_: _run(jaxpr, inputs, counts),
}


def count_population(case: Case, loops: str, num_particles: int) -> Counts:
    os.environ["JAXSMC_LOOPS"] = loops
    prepared = prepare_pair(case.model, encode_pair(case.model, case.x, case.y))
    engine = PairEngine(prepared, case.time, Options(method="smc", num_particles=num_particles))

    def population(*arguments: Any) -> Any:
        return run_population(*arguments, settings=engine.settings, bridge=engine.method.bridge)

    start = (np.zeros(2, np.uint32), as_float(case.time), make_schedule([1]))
    return count_loops(population, *start, case.model, engine.plan, engine.rates)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--particles", type=int, default=256)
    add_file_options(parser)
    options = parser.parse_args()
    cases = from_file(options) if options.file else (antibody(0.1), antibody(0.4), genomic(200_000))
    print("case", "loops for", *Counts._fields, sep="\t")
    for case in cases:
        for loops in ("cpu", "accelerator"):
            counts = count_population(case, loops, options.particles)
            print(case.name, loops, *counts, sep="\t", flush=True)


if __name__ == "__main__":
    main()
