"""The step from a user's arguments to a query that a solver takes."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import UInt32

from jaxsmc.backend.jax_internals import is_traced
from jaxsmc.backend.keys import key_data
from jaxsmc.backend.scheduler import Scheduler
from jaxsmc.errors import InputError
from jaxsmc.models.base import Model
from jaxsmc.paths.pair import encode_pair
from jaxsmc.solvers.options import Options
from jaxsmc.solvers.pooling import Seat
from jaxsmc.solvers.seam import Query


class Ticket(NamedTuple):
    """Stands in for a key, in a call that may use less than all cores, devices and hosts."""

    key: UInt32[np.ndarray, "word"]
    scheduler: Scheduler
    seat: Seat = Seat()


def as_ticket(key: Any) -> Ticket:
    return key if isinstance(key, Ticket) else Ticket(np.asarray(key_data(key)), Scheduler.whole())


def ask(key: Any, model: Model, x: Any, y: Any, options: Options, *details: Any) -> Query:
    """Check a model and a pair. Hosts must agree on them, and on the call's other ``details``."""
    if is_traced(model):
        raise InputError(
            "The model is under jit, vmap or grad, but its values are needed to size the arrays. "
            "Build f = jaxsmc.log_likelihood_fn(...) outside, and pass the model to f."
        )
    words, scheduler, seat = as_ticket(key)
    try:
        pair = seat.share(encode_pair, model, x, y)
    except InputError as error:
        scheduler.agree(str(error))  # A host with a sound pair must not wait for this one.
        raise
    if scheduler.num_hosts > 1:
        scheduler.agree(words, model, pair, dataclasses.replace(options, progress=False), details)
    return Query(model, pair, options, words, scheduler, seat)
