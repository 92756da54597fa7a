"""The log likelihood of one pair or many as a pure function, for jit, vmap and every derivative."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsmc.backend.jax_internals import is_traced, known_values, outside_trace
from jaxsmc.backend.keys import key_data
from jaxsmc.checks import check_positive, check_time, refuses_unknown_keywords
from jaxsmc.errors import InputError, naming_pair, report
from jaxsmc.inference.batches import usable_pair
from jaxsmc.inference.queries import (
    local_context,
    pair_query,
)
from jaxsmc.models.base import Model, check_same_kind
from jaxsmc.solvers import dispatch
from jaxsmc.solvers.autodiff import NOT_SAMPLED, SamplerState, explain, in_domain
from jaxsmc.solvers.interface import (
    PureFunction,
    Unreachable,
)
from jaxsmc.solvers.numerics import as_float
from jaxsmc.solvers.options import OPTION_NAMES, Options


class PlannedFunction(NamedTuple):
    """A solver's pure function, and what every call of one does: for a pair, a batch or a tree."""

    function: PureFunction
    default: Model  # as the user gave it, perhaps under grad
    planned_for: Model  # its values
    has_aux: bool

    def call(
        self, key: Any, times: Array, model: Model, *index: Array, longest: Any = math.inf
    ) -> Any:
        check_same_kind(self.default, model)
        if model is self.default and not is_traced(model):
            model = self.planned_for  # The solver then reuses the tables that it has made.
        value, sampled = self.function(key_data(key), times, model, *index)
        return (value, explain(value, sampled, model, times, longest)) if self.has_aux else value


@refuses_unknown_keywords(*OPTION_NAMES)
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
    it serves L-BFGS and HMC. With ``num_particles``, ``f`` runs the sampler, for which a pilot run
    at ``max_time`` sizes the arrays and chooses the temperatures.

    ``f`` and its derivatives are NaN for a time outside 0 to ``max_time``, and under a model whose
    rates are so much faster, or whose context is so much stronger, that the plan no longer serves.
    For more room, build ``f`` from the strongest model that it will get; weaker ones are within
    its plan. An unlucky key gives a noisy value, not NaN.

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
    with outside_trace():
        query = pair_query(local_context(), known_values(model), x, y, chosen)
        try:
            function, problems = dispatch.pair_function(query, max_time)
        except Unreachable:
            function, problems, max_time = _impossible(query.model), [], math.inf
    report(problems)
    planned = PlannedFunction(function, model, query.model, has_aux)

    def log_likelihood(key: Any, time: Any, model: Model = model) -> Any:
        if np.ndim(time):
            raise InputError("f takes one time; use jax.vmap(f, (None, 0)), or jaxsmc.scan.")
        if not is_traced(time) and as_float(check_time(time)) > as_float(max_time):
            raise InputError(
                f"time is {time}, above max_time = {max_time}; build f with a larger one."
            )
        return planned.call(key, jnp.asarray(time, float), model, longest=max_time)

    return log_likelihood


def _impossible(values: Model) -> PureFunction:
    """y is out of reach. Parameters with other zeros might reach it, and get NaN."""

    def log_likelihood(words: Array, time: Array, model: Model) -> tuple[Array, SamplerState]:
        leaves = zip(jax.tree.leaves(model), jax.tree.leaves(values), strict=True)
        alike = [jnp.all((new == 0) == (old == 0)) for new, old in leaves]
        return jnp.where(
            jnp.all(jnp.array([*alike, in_domain(model, time)])), -jnp.inf, jnp.nan
        ), NOT_SAMPLED

    return log_likelihood


@refuses_unknown_keywords()
def batch_log_likelihood_fn(
    model: Model,
    pairs: Iterable[Any],
    *,
    max_time: Any,
    num_particles: int | None = None,
    tolerance: float = 0.05,
    has_aux: bool = False,
) -> Callable[..., Any]:
    """Return a pure ``f(key, times, model=model, index=None)``: log p(y | x, T) of many pairs.

    It is ``log_likelihood_fn`` for pairs of any lengths, in one program that is shared among the
    local devices. ``f`` gives a value for each pair, or for each entry of ``index``, an array of
    pair numbers that may be traced. ``times`` has one entry for each value.

    Parameters
    ----------
    model, num_particles, tolerance, has_aux
        As for ``log_likelihood_fn``. The tolerance and the flags are for each pair.
    pairs
        Tuples ``(x, y)``, or objects with ``.x`` and ``.y``.
    max_time
        The longest time that ``f`` will get: one for all pairs, or one for each. Close pairs cost
        far less if they have their own.

    Examples
    --------
    >>> import jax, jax.numpy as jnp, jaxsmc
    >>> model = jaxsmc.models.cpg(50.0, jaxsmc.models.jc69(rate=1))
    >>> pairs = [("TTCATT", "TTTGTT"), ("TTCATTCATT", "TTTGTTTGTT")]
    >>> f = jaxsmc.batch_log_likelihood_fn(model, pairs, max_time=0.001)
    >>> values = f(jax.random.key(0), jnp.array([0.001]), index=jnp.array([1]))
    >>> round(float(values[0]), 2)
    -21.37
    """
    options = Options(num_particles=num_particles, tolerance=tolerance)
    with outside_trace():
        context, values, queries = local_context(), known_values(model), []
        for number, pair in enumerate(pairs):
            with naming_pair(number):
                queries.append(pair_query(context, values, *usable_pair(pair), options))
        limits = _max_times(max_time, len(queries))
        try:
            function, problems = dispatch.batch_function(queries, limits)
        except Unreachable as unreachable:
            which = f"pair {unreachable.args[0]}" if unreachable.args else "a pair"
            raise InputError(
                f"The model cannot turn x into y in {which}; leave it out, or give the zero rates "
                "a small value."
            ) from None
    report(problems)
    planned, longest = PlannedFunction(function, model, values, has_aux), as_float(limits)

    def log_likelihoods(key: Any, times: Any, model: Model = model, index: Any = None) -> Any:
        index = np.arange(len(longest)) if index is None else index
        index, times = (one if is_traced(one) else np.asarray(one) for one in (index, times))
        _check_batch_call(index, times, longest)
        times, index = jnp.broadcast_to(jnp.asarray(times, float), index.shape), index.astype("i4")
        if is_traced(index):  # Then it cannot be refused.
            known = (index >= 0) & (index < len(longest))
            times, index = jnp.where(known, times, -1), jnp.where(known, index, 0)
        own_limits = jnp.take(longest, index) if has_aux else None
        return planned.call(key, times, model, index, longest=own_limits)

    return log_likelihoods


def _max_times(max_time: Any, count: int) -> list[float]:
    if not count:
        raise InputError("pairs is empty; give at least one (x, y).")
    if np.shape(max_time) not in ((), (count,)):
        raise InputError(f"max_time must be one number, or one for each of {count} pairs.")
    given = np.asarray(max_time) if np.ndim(max_time) else [max_time] * count
    return [check_positive("max_time", time) for time in given]


def _check_batch_call(index: Any, times: Any, longest: np.ndarray) -> None:
    if index.ndim != 1 or not index.size or index.dtype.kind not in "iu":
        raise InputError("index must be a vector of one or more pair numbers.")
    if times.shape not in ((), index.shape):
        raise InputError(
            f"times has shape {times.shape}; give one time for each of the {index.size} values, "
            "as in f(key, times[index], index=index)."
        )
    if is_traced(index):
        return
    if not np.all((index >= 0) & (index < len(longest))):
        raise InputError(f"index must hold pair numbers from 0 to {len(longest) - 1}.")
    if is_traced(times):
        return
    outside = ~((times >= 0) & (as_float(times) <= longest[index]))
    if outside.any():
        slot = int(outside.argmax())
        time = np.broadcast_to(times, index.shape)[slot]
        raise InputError(
            f"The time of pair {index[slot]} is {time:g}, outside 0 to "
            f"max_time = {longest[index[slot]]:g}; build f with a larger one."
        )
