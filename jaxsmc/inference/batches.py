"""Many pairs, streamed: they share a few compiled programs, and a bad one spares the rest."""

import collections
import hashlib
import itertools
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsmc.errors import InputError, SamplerError
from jaxsmc.inference.checks import Options, check_time, key_data
from jaxsmc.inference.estimation import estimate
from jaxsmc.inference.time_fitting import fit_time
from jaxsmc.models.base import Model, check_model
from jaxsmc.parallel import hosts
from jaxsmc.parallel.devices import confined_to, in_this_precision, num_workers
from jaxsmc.paths.pair import as_text

_AHEAD = 32  # pairs in flight for each thread, so that a slow one does not idle the others
_PAIRS_A_ROUND = (16, 1024)  # for each thread of a cluster: the usual, and the most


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
    check_time(time)
    Options(**options)
    return map_pairs(
        lambda key, item: estimate(key, model, *usable_pair(item), time, **options), key, pairs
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
        lambda key, item: fit_time(key, model, *usable_pair(item), **options), key, pairs
    )


def map_pairs(
    function: Callable[[Any, Any], Any], key: Any, items: Iterable[Any]
) -> Iterator[Outcome]:
    """Apply ``function(key of the pair, item)`` to several items at once, in bounded memory.

    Each pair gets one device. A lone pair gets them all.
    """
    root, devices = np.asarray(key_data(key)).tobytes(), jax.local_devices()

    def attempt(item: Any) -> Outcome:
        try:
            result = function(_pair_key(root, item), item)
        except (InputError, SamplerError) as error:
            return Outcome(item, None, str(error))
        return Outcome(item, result, getattr(result, "status", "ok"))

    turns, own = itertools.count(), threading.local()

    @in_this_precision
    def attempt_on_own_device(item: Any) -> Outcome:
        if not hasattr(own, "device"):
            own.device = devices[next(turns) % len(devices)]
        with confined_to(own.device):
            return attempt(item)

    faults: list[InputError] = []
    items = _until_fault(items, faults)
    first = list(itertools.islice(items, 2))
    if len(first) < 2:
        yield from map(attempt, first)
    else:
        pool = ThreadPoolExecutor(num_workers() + 1)  # One more, as each also waits for the GIL.
        try:
            spread = _in_rounds if hosts.count() > 1 else _streamed
            yield from spread(pool, attempt_on_own_device, itertools.chain(first, items))
        finally:
            pool.shutdown(cancel_futures=True)
    if faults:
        raise faults[0]


def _until_fault(items: Iterable[Any], faults: list[InputError]) -> Iterator[Any]:
    """If a file breaks off, the pairs before that point still get their results."""
    try:
        yield from items
    except InputError as fault:
        faults.append(fault)


def _streamed(
    pool: ThreadPoolExecutor, attempt: Callable[[Any], Outcome], items: Iterator[Any]
) -> Iterator[Outcome]:
    pending, most = collections.deque[Future[Outcome]](), _AHEAD * num_workers()
    for item in items:
        pending.append(pool.submit(attempt, item))
        while pending and (pending[0].done() or len(pending) >= most):
            yield pending.popleft().result()
    yield from (future.result() for future in pending)


def _in_rounds(
    pool: ThreadPoolExecutor, attempt: Callable[[Any], Outcome], items: Iterator[Any]
) -> Iterator[Outcome]:
    for batch in hosts.rounds(items, num_workers(), *_PAIRS_A_ROUND):
        label = [len(batch), _pair_key(b"", batch[0])]
        yield from hosts.share_out(batch, lambda own: list(pool.map(attempt, own)), label)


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
