"""log p(y | x, T) at one time: by either solver, and exactly for a short pair."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsmc.backend.jax_internals import is_traced
from jaxsmc.checks import check_time, refuses_unknown_keywords
from jaxsmc.data.pair import Columns, encode_pair
from jaxsmc.display import short_repr
from jaxsmc.errors import report
from jaxsmc.inference.queries import (
    pair_query,
    run_context,
)
from jaxsmc.models.base import Model
from jaxsmc.solvers import dispatch
from jaxsmc.solvers.exact.uniformization import pair_log_likelihood
from jaxsmc.solvers.interface import (
    Solution,
    TimeRange,
    Unreachable,
)
from jaxsmc.solvers.options import Options


@dataclasses.dataclass(frozen=True)
class Estimate:
    """A log likelihood in nats, with its error and, if particles gave it, their diagnostics.

    Attributes
    ----------
    log_likelihood, standard_error
        log p(y | x, T), and its error. For particles that is the Monte Carlo error. Windows have no
        noise, and theirs is a forecast of the terms that were left out, with the rounding.
    gradient, gradient_error
        d log p / dT, and its error.
    ess_fraction
        The smallest effective share of the particles over the steps; 1 without particles.
    temperatures, step_ess
        The first population's temperatures, and its ESS fraction at each.
    acceptance
        For each block, the share of the last moves that was accepted; NaN where none was tried.
    truncation
        About the share of p in paths that did not fit the arrays. The error includes it.
    num_particles
        How many went into the result; 0 for windows and for an exact answer.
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


@refuses_unknown_keywords()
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
    """Estimate log p(y | x, T), the log of entry (x, y) of exp(T Q), with its error.

    By default windows answer for DNA models, without noise. Particles answer for other models, and
    where windows do not reach the tolerance. With ``num_particles`` fixed, the particles' estimate
    of p is unbiased. A run that stops at ``tolerance`` can lie low if its weights are heavy-tailed.

    Parameters
    ----------
    key
        A JAX key. The same key gives the same result on the same device. Windows ignore it.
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
        ``"windows"``, a sum over short stretches that are solved exactly; ``"smc"``, sequential
        Monte Carlo with a guided proposal; ``"paper"``, Algorithm 1 of Mathews and Schmidler; or
        ``"importance"``, plain importance sampling from the base rates. ``"auto"`` tries windows
        and then ``"smc"``, and goes straight to the latter if any option of the particles is given:
        ``num_particles``, or one from ``num_steps`` to ``max_particles``.
    num_steps
        The number of evenly spaced temperatures, the paper's V. By default a pilot run chooses.
    num_moves
        At each temperature: for ``"paper"`` the random-scan block updates s, by default as many
        as there are blocks; for ``"smc"`` the scans in which every block is updated once.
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
    query = pair_query(run_context(key), model, x, y, options, time)
    return dispatch.solve_pair(query, EstimateTask(time).result)


class EstimateTask(NamedTuple):
    """Reads an ``Estimate`` off a solution, at a checked time."""

    time: float

    def first_range(self) -> TimeRange | None:
        return TimeRange(self.time) if self.time else None

    def result(self, solution: Solution) -> Estimate:
        time, problems = self.time, list[str]()
        try:
            if time:
                points, (problems,) = solution.solve(np.array([time]))
                value, error, gradient, gradient_error = (field.item() for field in points)
            else:
                (value, gradient), error, gradient_error = solution.at_zero(), 0.0, 0.0
        except Unreachable:
            value, error, gradient, gradient_error = -math.inf, 0.0, 0.0, 0.0
        diagnostics = solution.diagnostics()
        return Estimate(
            log_likelihood=value,
            standard_error=error,
            gradient=gradient,
            gradient_error=gradient_error,
            time=time,
            ess_fraction=diagnostics.ess_fraction,
            temperatures=np.array(diagnostics.temperatures),
            step_ess=np.array(diagnostics.step_ess),
            acceptance=np.array(diagnostics.acceptance),
            truncation=diagnostics.truncation,
            num_particles=diagnostics.num_particles,
            columns=solution.pair.columns,
            status=report(problems),
            method=solution.method,
            weight_histogram=diagnostics.weight_histogram,
        )


@refuses_unknown_keywords()
def exact_log_likelihood(model: Model, x: Any, y: Any, time: Any) -> Any:
    """Compute log p(y | x, T) from exp(T Q), for up to 2**20 states, or 10 bases.

    Masked sites do not count. The result is a float, computed in float64. Under a JAX
    transformation it is an array in JAX's precision, differentiable in the time and the model,
    and NaN if the time and the largest total rate multiply to more than 256.

    Parameters
    ----------
    model, x, y, time
        As for ``estimate``.

    Examples
    --------
    >>> from jaxsmc import models
    >>> model = models.cpg(50, models.jc69(rate=1))
    >>> round(exact_log_likelihood(model, "TTCATT", "TTTGTT", 0.001), 6)
    -10.687073
    """
    pair = encode_pair(model, x, y)
    return pair_log_likelihood(model, pair, time if is_traced(time) else check_time(time))
