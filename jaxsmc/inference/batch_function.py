"""The log likelihoods of many pairs as one pure function, for training."""

from collections.abc import Callable, Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsmc.backend.jax_internals import is_traced, known_values, outside_trace
from jaxsmc.backend.keys import key_data
from jaxsmc.backend.scheduler import Scheduler
from jaxsmc.checks import check_positive
from jaxsmc.errors import InputError, naming_pair, report
from jaxsmc.inference.batches import usable_pair
from jaxsmc.inference.queries import Ticket, ask
from jaxsmc.models.base import Model, check_same_kind
from jaxsmc.solvers.choice import batch_function
from jaxsmc.solvers.numerics import as_float
from jaxsmc.solvers.options import Options
from jaxsmc.solvers.seam import Unreachable


def batch_log_likelihood_fn(
    model: Model,
    pairs: Iterable[Any],
    *,
    max_time: Any,
    num_particles: int | None = None,
    tolerance: float = 0.05,
) -> Callable[..., Array]:
    """Return a pure ``f(key, times, model=model, index=None)``: log p(y | x, T) of many pairs.

    It is ``log_likelihood_fn`` for pairs of any lengths, in one program that is shared among the
    local devices. ``f`` gives a value for each pair, or for each entry of ``index``, an array of
    pair numbers that may be traced. ``times`` has one entry for each value.

    Parameters
    ----------
    model, num_particles, tolerance
        As for ``log_likelihood_fn``. The tolerance holds for each pair.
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
    options, default = Options(num_particles=num_particles, tolerance=tolerance), model
    with outside_trace():  # The plan is made now, even if the caller is being traced.
        # The function belongs to this host, which may well have other pairs than the rest.
        ticket, values = (
            Ticket(np.zeros(1, np.uint32), Scheduler.local()),
            known_values(model),
        )
        queries = []
        for number, pair in enumerate(pairs):
            with naming_pair(number):
                queries.append(ask(ticket, values, *usable_pair(pair), options))
        limits = _max_times(max_time, len(queries))
        try:
            solved, problems = batch_function(queries, limits)
        except Unreachable as unreachable:
            which = f"pair {unreachable.args[0]}" if unreachable.args else "a pair"
            raise InputError(
                f"The model cannot turn x into y in {which}; leave it out, or give the zero rates "
                "a small value."
            ) from None
    report(problems)
    longest = as_float(limits)

    def log_likelihoods(key: Any, times: Any, model: Model = default, index: Any = None) -> Array:
        check_same_kind(default, model)
        index = np.arange(len(longest)) if index is None else index
        index, times = (one if is_traced(one) else np.asarray(one) for one in (index, times))
        _check_call(index, times, longest)
        own = values if model is default and not is_traced(model) else model
        index, times = jnp.asarray(index, jnp.int32), jnp.asarray(times, float)
        known = (index >= 0) & (index < len(longest))  # A traced index cannot be refused.
        times = jnp.where(known, jnp.broadcast_to(times, index.shape), -1)
        return solved(key_data(key), times, own, jnp.where(known, index, 0))

    return log_likelihoods


def _max_times(max_time: Any, count: int) -> list[float]:
    if not count:
        raise InputError("pairs is empty; give at least one (x, y).")
    if np.shape(max_time) not in ((), (count,)):
        raise InputError(f"max_time must be one number, or one for each of {count} pairs.")
    given = np.asarray(max_time) if np.ndim(max_time) else [max_time] * count
    return [check_positive("max_time", time) for time in given]


def _check_call(index: Any, times: Any, longest: np.ndarray) -> None:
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
