"""log p(y | x, T) at one time."""

import dataclasses
import math
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsmc.checks import check_time
from jaxsmc.display import short_repr
from jaxsmc.errors import report
from jaxsmc.inference.queries import ask
from jaxsmc.models.base import Model
from jaxsmc.paths.pair import Columns
from jaxsmc.solvers.choice import solve
from jaxsmc.solvers.options import Options
from jaxsmc.solvers.seam import Solution, Unreachable


@dataclasses.dataclass(frozen=True)
class Estimate:
    """A log likelihood in nats, with its error and the sampler's diagnostics.

    Attributes
    ----------
    log_likelihood, standard_error
        The log of an unbiased estimate of p(y | x, T), and its Monte Carlo error.
    gradient, gradient_error
        d log p / dT, and its Monte Carlo error.
    ess_fraction
        The smallest effective share of the particles over the steps.
    temperatures, step_ess
        The first population's temperatures, and its ESS fraction at each.
    acceptance
        For each block, the share of the last moves that was accepted; NaN where none was tried.
    truncation
        About the share of p in paths that did not fit the arrays. The error includes it.
    num_particles
        How many went into the result; 0 for an exact answer.
    columns
        How many columns were ``dropped``, ``masked`` and ``summed`` over.
    status
        ``"ok"``, or the text of the warnings.
    method
        The method that answered.
    weight_histogram
        Of the largest population's final weights, in three rows: each bin's log of weight over the
        mean, its share of the particles, and its share of the weight. None without particles.
    """

    log_likelihood: float
    standard_error: float
    gradient: float
    gradient_error: float
    time: float
    ess_fraction: float
    temperatures: Float[np.ndarray, "step"] = dataclasses.field(repr=False)
    step_ess: Float[np.ndarray, "step"] = dataclasses.field(repr=False)
    acceptance: Float[np.ndarray, "block"] = dataclasses.field(repr=False)
    truncation: float
    num_particles: int
    columns: Columns
    status: str
    method: str = "smc"  # The default is for results that were stored without it.
    weight_histogram: Float[np.ndarray, "3 bin"] | None = dataclasses.field(
        default=None, repr=False
    )

    __repr__ = short_repr


def estimate(
    key: Any,
    model: Model,
    x: Any,
    y: Any,
    time: float,
    *,
    num_particles: int | None = None,
    tolerance: float = 0.05,
    method: str = "auto",
    num_steps: int | None = None,
    num_moves: int | None = None,
    resampling: str | None = None,
    partition: Any = None,
    max_particles: int | None = None,
    progress: bool = False,
) -> Estimate:
    """Estimate log p(y | x, T), the log of entry (x, y) of exp(T Q), by sequential Monte Carlo.

    Parameters
    ----------
    key
        A JAX key. The same key gives the same result on the same device.
    model
        From ``jaxsmc.models`` or ``jaxsmc.io``.
    x, y
        The aligned ancestor and descendant: strings, Biopython sequences or residue indices.
    time
        T, in the units of the model's rates.
    num_particles
        A fixed number, rounded up to equal populations. By default, as many as ``tolerance`` needs.
    tolerance
        The standard error to reach, in nats.
    method
        ``"auto"``, the quickest; ``"smc"``, the guided sampler; ``"paper"``, Algorithm 1 of Mathews
        and Schmidler; or ``"importance"``, plain importance sampling from the base rates.
    num_steps
        The number of evenly spaced temperatures, the paper's V. By default a pilot run chooses.
    num_moves
        At each temperature: for ``"paper"`` the random-scan block updates s, by default as many
        as there are blocks; for ``"smc"`` the sweeps over all blocks.
    resampling
        ``"systematic"``, the default, or ``"multinomial"``.
    partition
        An integer block label for each site of x, in place of the method's own blocks.
    max_particles
        The budget for reaching ``tolerance``. By default 2**22 particles or 2e8 proposed jumps,
        whichever is less. Running out gives a ``SamplerWarning``.
    progress
        Show a bar on standard error during long runs.

    References
    ----------
    J. Mathews and S. C. Schmidler, Improved Bounds for Context-Dependent Evolutionary Models
    Using Sequential Monte Carlo.

    Examples
    --------
    >>> import jax, jaxsmc
    >>> model = jaxsmc.models.cpg(50, jaxsmc.models.jc69(rate=1))
    >>> result = jaxsmc.estimate(jax.random.key(0), model, "TTCATT", "TTTGTT", 0.001)
    >>> round(result.log_likelihood, 2), result.status
    (-10.69, 'ok')
    """
    options = Options(
        num_particles=num_particles,
        tolerance=tolerance,
        method=method,
        num_steps=num_steps,
        num_moves=num_moves,
        resampling=resampling,
        partition=partition,
        max_particles=max_particles,
        progress=progress,
    )
    time = check_time(time)
    return solve(ask(key, model, x, y, options, time), lambda found: estimate_from(found, time))


def estimate_from(solution: Solution, time: float) -> Estimate:
    """The result at a checked time."""
    problems: list[str] = []
    try:
        if time:
            points, (problems,) = solution.solve(np.array([time]))
            value, error, gradient, gradient_error = (field.item() for field in points)
        else:
            (value, gradient), error, gradient_error = solution.at_zero(), 0.0, 0.0
    except Unreachable:
        value, error, gradient, gradient_error = -math.inf, 0.0, 0.0, 0.0
    effort = solution.effort()
    return Estimate(
        log_likelihood=value,
        standard_error=error,
        gradient=gradient,
        gradient_error=gradient_error,
        time=time,
        ess_fraction=effort.ess_fraction,
        temperatures=np.array(effort.temperatures),
        step_ess=np.array(effort.step_ess),
        acceptance=np.array(effort.acceptance),
        truncation=effort.truncation,
        num_particles=effort.num_particles,
        columns=solution.pair.columns,
        status=report(problems),
        method=solution.method,
        weight_histogram=effort.weight_histogram,
    )
