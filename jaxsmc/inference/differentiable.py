"""The log likelihood as a pure function, for jit, vmap and every derivative."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsmc.backend.jax_internals import is_traced, known_values, outside_trace
from jaxsmc.backend.keys import key_data
from jaxsmc.backend.scheduler import Scheduler
from jaxsmc.checks import check_positive, check_time
from jaxsmc.errors import InputError, report
from jaxsmc.inference.queries import Ticket, ask
from jaxsmc.models.base import Model, check_same_kind
from jaxsmc.solvers.choice import function
from jaxsmc.solvers.numerics import as_float
from jaxsmc.solvers.options import Options
from jaxsmc.solvers.seam import Function, Unreachable
from jaxsmc.solvers.validity import NOT_SAMPLED, Sampled, explain


def log_likelihood_fn(
    model: Model,
    x: Any,
    y: Any,
    *,
    max_time: float,
    num_particles: int | None = None,
    tolerance: float = 0.05,
    has_aux: bool = False,
    **options: Any,
) -> Callable[..., Any]:
    """Return a pure ``f(key, time, model=model)`` that gives log p(y | x, T).

    ``jit``, ``vmap``, ``grad``, ``jacfwd`` and ``hessian`` all apply, in the time and in every
    parameter. Without ``num_particles``, ``f`` sums windows: it ignores its key and is smooth, so
    it serves L-BFGS and HMC. The windows are chosen once, so after a large change of the
    parameters build ``f`` again to be sure of the tolerance. With ``num_particles``, ``f`` runs the
    sampler, for which a pilot run at ``max_time`` sizes the arrays and chooses the temperatures.

    ``f`` and its derivatives are NaN for a time outside 0 to ``max_time``, and for parameters so
    far from ``model`` that they outgrow its arrays. Then build ``f`` again from those parameters.
    An unlucky key gives a noisy value, not NaN.

    Parameters
    ----------
    model, x, y
        As for ``estimate``. A model passed to ``f`` must have the same structure.
    max_time
        The longest time that ``f`` will get. A shorter one makes ``f`` quicker.
    num_particles
        For each call. Many particles run as several populations, one after another.
    tolerance
        The error of the windows, in nats, at any time up to ``max_time``.
    has_aux
        Make ``f`` return a pair, for ``jax.grad(f, has_aux=True)``. Its second member has the
        sampler's ``standard_error`` (0 for windows), and a flag for each cause of NaN:
        ``bad_time``, ``bad_parameters`` (negative or not finite), ``outgrown`` (too far from
        ``model``) and ``extinct`` (zero rates rule out every sampled path).
    **options
        ``method``, ``num_steps``, ``num_moves``, ``resampling`` and ``partition`` of ``estimate``.

    Examples
    --------
    >>> import jax, jaxsmc
    >>> model = jaxsmc.models.cpg(50.0, jaxsmc.models.jc69(rate=1))
    >>> f = jaxsmc.log_likelihood_fn(model, "TTCATT", "TTTGTT", max_time=0.01)
    >>> round(float(jax.grad(f, argnums=1)(jax.random.key(0), 0.001)))
    1892
    """
    max_time = check_positive("max_time", max_time)
    chosen = Options(num_particles=num_particles, tolerance=tolerance, **options)
    default = model
    with outside_trace():  # The plan is made now, even if the caller is being traced.
        # The function belongs to this host, which may well have other pairs than the rest.
        ticket = Ticket(np.zeros(1, np.uint32), Scheduler.local())
        query = ask(ticket, known_values(model), x, y, chosen)
        try:
            solved, problems = function(query, max_time)
        except Unreachable:
            solved, problems = _impossible(query.model), []
            max_time = math.inf
    report(problems)

    def log_likelihood(key: Any, time: Any, model: Model = default) -> Any:
        _check_call(default, model, time, max_time)
        own = query.model if model is default and not is_traced(model) else model
        time = jnp.asarray(time, float)
        value, sampled = solved(key_data(key), time, own)
        return (value, explain(value, sampled, time, max_time, own)) if has_aux else value

    return log_likelihood


def _check_call(default: Model, model: Model, time: Any, max_time: float) -> None:
    if np.ndim(time):
        raise InputError("f takes one time; use jax.vmap(f, (None, 0)), or jaxsmc.scan.")
    if not is_traced(time) and as_float(check_time(time)) > as_float(max_time):
        raise InputError(f"time is {time}, above max_time = {max_time}; build f with a larger one.")
    check_same_kind(default, model)


def _impossible(values: Model) -> Function:
    """y is out of reach. Parameters with other zeros might reach it, and get NaN."""

    def log_likelihood(words: Array, time: Array, model: Model) -> tuple[Array, Sampled]:
        leaves = zip(jax.tree.leaves(model), jax.tree.leaves(values), strict=True)
        alike = [jnp.all((new == 0) == (old == 0)) for new, old in leaves]
        return jnp.where(jnp.all(jnp.array([*alike, time >= 0])), -jnp.inf, jnp.nan), NOT_SAMPLED

    return log_likelihood
