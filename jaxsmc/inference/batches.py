"""Many pairs, streamed: they share a few compiled programs, and a bad one spares the rest."""

import hashlib
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxsmc.checks import check_time
from jaxsmc.errors import InputError, SamplerError
from jaxsmc.inference.estimation import estimate
from jaxsmc.inference.queries import Ticket, as_ticket
from jaxsmc.inference.time_fitting import fit_time
from jaxsmc.models.base import Model, check_model
from jaxsmc.parallel.scheduler import Scheduler
from jaxsmc.paths.pair import as_text
from jaxsmc.solvers.options import Options


class Outcome(NamedTuple):
    """What became of one pair. If it failed, ``result`` is None and ``status`` is the cause."""

    item: Any
    result: Any
    status: str


def estimate_many(
    key: Any, model: Model, pairs: Iterable[Any], time: float, **options: Any
) -> Iterator[Outcome]:
    """Run ``estimate`` on each pair, and yield ``(item, result, status)`` in input order.

    A pair's result follows from the key and its own letters, not from the other pairs.

    Parameters
    ----------
    key, model, time, **options
        As for ``estimate``.
    pairs
        Tuples ``(x, y)``, or objects with ``.x`` and ``.y``, as from ``io.read_pairs``.

    Examples
    --------
    >>> import jax, jaxsmc
    >>> pairs = [("ACGT", "ATGT"), ("ACGT", "ACG")]
    >>> for row in estimate_many(jax.random.key(0), jaxsmc.models.cpg(10), pairs, 0.1):
    ...     print(row.status)
    ok
    x has 4 columns and y has 3; align them to equal lengths.
    """
    check_model(model)
    settings = (model, check_time(time), Options(**options))
    return map_pairs(
        lambda key, item: estimate(key, model, *usable_pair(item), time, **options),
        key,
        pairs,
        settings,
    )


def fit_time_many(
    key: Any, model: Model, pairs: Iterable[Any], **options: Any
) -> Iterator[Outcome]:
    """Run ``fit_time`` on each pair, as ``estimate_many`` runs ``estimate``.

    Examples
    --------
    >>> import jax, jaxsmc
    >>> pairs = [("ACAT" * 25, "ACAT" * 25)]
    >>> [row.result.time for row in fit_time_many(jax.random.key(0), jaxsmc.models.cpg(10), pairs)]
    [0.0]
    """
    check_model(model)
    return map_pairs(
        lambda key, item: fit_time(key, model, *usable_pair(item), **options),
        key,
        pairs,
        (model, options),
    )


def map_pairs(
    function: Callable[[Ticket, Any], Any], key: Any, items: Iterable[Any], settings: Any
) -> Iterator[Outcome]:
    """Apply ``function(ticket, item)`` to several items at once, in bounded memory.

    Each pair gets one thread, and a lone pair gets everything. Hosts must agree on ``settings``.
    """
    root, scheduler = as_ticket(key)
    faults: list[InputError] = []
    items = _until_fault(items, faults)
    first = list(itertools.islice(items, 2))
    scheduler.agree(root, len(first), settings)
    outer, inner = (Scheduler(), scheduler) if len(first) < 2 else (scheduler, Scheduler())

    def attempt(item: Any) -> tuple[Any, str]:
        try:
            result = function(Ticket(_pair_key(root.tobytes(), item), inner), item)
        except (InputError, SamplerError) as error:
            return None, str(error)
        return result, getattr(result, "status", "ok")

    jobs, items = itertools.tee(itertools.chain(first, items))
    for (result, status), item in zip(outer.map(attempt, jobs, _describe), items, strict=True):
        yield Outcome(item, result, status)
    if faults:
        raise faults[0]


def _until_fault(items: Iterable[Any], faults: list[InputError]) -> Iterator[Any]:
    """If a file breaks off, the pairs before that point still get their results."""
    try:
        yield from items
    except InputError as fault:
        faults.append(fault)


def _describe(item: Any) -> Any:
    try:
        return _pair_key(b"", item), getattr(item, "time", None)
    except InputError as error:
        return str(error)


def usable_pair(item: Any) -> tuple[Any, Any]:
    """An item's x and y, unless its reader has found fault with it."""
    if getattr(item, "problem", None):
        raise InputError(item.problem)
    return _sequences(item)


def _sequences(item: Any) -> tuple[Any, Any]:
    if hasattr(item, "x"):
        return item.x, item.y
    if isinstance(item, str) or not hasattr(item, "__len__") or len(item) != 2:
        raise InputError("A pair must be a tuple (x, y), or have the attributes x and y.")
    return item[0], item[1]


def _pair_key(root: bytes, item: Any) -> np.ndarray:
    digest = hashlib.sha256(root)
    for name, sequence in zip("xy", _sequences(item), strict=True):
        text = as_text(name, sequence, tuple(f"{index}," for index in range(64)))
        digest.update(text.upper().replace("U", "T").encode(errors="replace") + b"\0")
    return np.frombuffer(digest.digest()[:8], np.uint32)
