"""The speed of the windows' series, below the public functions."""

import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from jaxsmc.backend.scheduler import Scheduler
from jaxsmc.data.pair import encode_pair
from jaxsmc.solvers.kmer_table import RateTable
from jaxsmc.solvers.windows.pairs.layout import lay_out
from jaxsmc.solvers.windows.pairs.solving import Windows, WindowSolver

from .inputs import Inputs
from .measuring import Row, warm

_TRUNCATION = 1e-6


def kernel(inputs: Inputs) -> Iterator[Row]:
    """The useful multiply-adds a second of windows of each width, beside a matrix product's."""
    size, num_states = inputs.size((2048, 2**20), (256, 2**10))
    matrix = jnp.ones((size, size))
    product = jax.jit(lambda matrix: jnp.matmul(matrix, matrix, precision="highest"))
    ((_, seconds),) = warm(lambda _: product(matrix), repeats=inputs.repeats)
    peak = size**3 / seconds
    yield Row(f"matrices of {size} x {size}", seconds, f"{peak / 1e9:.3g} billion a second")

    case = inputs.pair()
    rates = RateTable(case.model)
    layout = lay_out([encode_pair(case.model, case.x, case.y)], rates)
    solver = WindowSolver(rates, np.array([case.time]), np.array([_TRUNCATION]), in_batch=True)

    def solve(windows: Windows, _: jax.Array) -> np.ndarray:
        return next(solver.solve([windows], Scheduler.local())).coefficients

    for width in range(3, inputs.size(9, 4)):
        starts = np.resize(np.flatnonzero(layout.max_width >= width), num_states // 4**width)
        call = functools.partial(solve, layout.windows_at(starts, width))
        ((coefficients, seconds),) = warm(call, repeats=inputs.repeats)
        # Only the rates that are not zero count, though building them is timed.
        speed = np.count_nonzero(coefficients) * 4**width * (3 * width + 1) / seconds
        result = f"{speed / 1e9:.3g} billion a second, {speed / peak:.0%} of the product's"
        yield Row(f"{case.name}, width {width}", seconds, result)
