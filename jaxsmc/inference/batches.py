"""Many pairs, streamed: they are solved in pools, and a bad one spares the rest."""

import contextlib
import functools
import hashlib
import itertools
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxsmc.backend.scheduler import Scheduler
from jaxsmc.checks import check_time
from jaxsmc.display import short_repr
from jaxsmc.errors import InputError, SamplerError
from jaxsmc.inference.estimation import Estimate, estimate
from jaxsmc.inference.queries import Ticket, as_ticket
from jaxsmc.inference.time_fitting import Goal, fit_time
from jaxsmc.models.base import Model, check_model
from jaxsmc.paths.pair import as_text
from jaxsmc.solvers.choice import takes_windows
from jaxsmc.solvers.options import Options
from jaxsmc.solvers.pooling import Seat, run_pooled

_POOL_PAIRS = (8, 512)  # the first pool, so that results come soon, and the largest
_POOL_COLUMNS = 200_000
_INDICES = tuple(f"{index}," for index in range(64))  # spells a pair that is given as numbers


class Outcome(NamedTuple):
    """What became of one pair. If it failed, ``result`` is None and ``status`` is the cause."""

    item: Any
    result: Any
    status: str

    def __repr__(self) -> str:
        return short_repr(self)


def estimate_many(
    key: Any, model: Model, pairs: Iterable[Any], time: Any = None, **options: Any
) -> Iterator[Outcome]:
    """Run ``estimate`` on each pair, and yield ``(item, result, status)`` in input order.

    A pair's result follows from the key and its own letters, not from the other pairs.

    Parameters
    ----------
    key, model, **options
        As for ``estimate``.
    pairs
        Tuples ``(x, y)``, or objects with ``.x`` and ``.y``, as from ``io.read_pairs``.
    time
        One for all pairs, or a list with one for each. By default, each pair's ``.time``.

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
    chosen = Options(**options)

    def of_pair(ticket: Ticket, timed: _Timed) -> Estimate:
        x, y = usable_pair(timed.item)
        if timed.time is None:
            raise InputError(
                "This pair has no time; pass time, or read the pairs with time_column."
            )
        return estimate(ticket, model, x, y, timed.time, **options)

    outcomes = map_pairs(
        of_pair, key, _with_times(pairs, time), (model, chosen), pooled=takes_windows(model, chosen)
    )
    return (outcome._replace(item=outcome.item.item) for outcome in outcomes)


class _Timed(NamedTuple):
    item: Any
    time: Any


def _with_times(pairs: Iterable[Any], time: Any) -> Iterator[_Timed]:
    if time is None:
        return (_Timed(item, getattr(item, "time", None)) for item in pairs)
    if not np.ndim(time):
        time = check_time(time)
        return (_Timed(item, time) for item in pairs)
    times, items = [check_time(one, "A time") for one in np.asarray(time)], list(pairs)
    if len(times) not in (1, len(items)):
        raise InputError(
            f"There are {len(times)} times for {len(items)} pairs; give one, or one for each."
        )
    return map(_Timed, items, itertools.cycle(times))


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
    chosen = Options(**{name: value for name, value in options.items() if name not in Goal._fields})
    return map_pairs(
        lambda key, item: fit_time(key, model, *usable_pair(item), **options),
        key,
        pairs,
        (model, options),
        pooled=takes_windows(model, chosen),
    )


def map_pairs(
    function: Callable[[Ticket, Any], Any],
    key: Any,
    items: Iterable[Any],
    settings: Any,
    *,
    pooled: bool = False,
) -> Iterator[Outcome]:
    """Apply ``function(ticket, item)`` to several items at once, in bounded memory.

    Each pair gets one thread, or if ``pooled`` each pool of pairs does, and a lone pair gets
    everything. Hosts must agree on ``settings``.
    """
    root, scheduler, _ = as_ticket(key)
    seed, faults = root.tobytes(), list[InputError]()
    items = _until_fault(items, faults)
    first = list(itertools.islice(items, 2))
    scheduler.agree(root, len(first), settings)

    def attempt(item: Any, scheduler: Scheduler, seat: Seat) -> tuple[Any, str]:
        try:
            result = function(Ticket(seat.share(_pair_key, seed, item), scheduler, seat), item)
        except (InputError, SamplerError) as error:
            return None, str(error)
        return result, getattr(result, "status", "ok")

    def work(pool: list[Any]) -> list[tuple[Any, str]]:
        questions = list(map(_question, pool))
        distinct = dict(zip(questions, pool, strict=True))  # A repertoire repeats its pairs.
        found = run_pooled(
            [functools.partial(attempt, one, Scheduler()) for one in distinct.values()]
        )
        return list(map(dict(zip(distinct, found, strict=True)).__getitem__, questions))

    if len(first) < 2:
        yield from (Outcome(item, *attempt(item, scheduler, Seat())) for item in first)
    else:
        jobs, pools = itertools.tee(_pools(itertools.chain(first, items), pooled))
        scheduler = scheduler._replace(ahead=2) if pooled else scheduler
        done = scheduler.map(work, jobs, lambda pool: list(map(_describe, pool)))
        for results, pool in zip(done, pools, strict=True):
            yield from (Outcome(item, *found) for item, found in zip(pool, results, strict=True))
    if faults:
        raise faults[0]


def _pools(items: Iterator[Any], pooled: bool) -> Iterator[list[Any]]:
    size, most = _POOL_PAIRS if pooled else (1, 1)
    pool, columns = [], 0
    for item in items:
        pool.append(item)
        with contextlib.suppress(InputError, TypeError):  # The pair's own row will say so.
            columns += len(_sequences(item)[0])
        if len(pool) >= size or columns >= _POOL_COLUMNS:
            yield pool
            pool, columns, size = [], 0, min(2 * size, most)
    if pool:
        yield pool


def _until_fault(items: Iterable[Any], faults: list[InputError]) -> Iterator[Any]:
    """If a file breaks off, the pairs before that point still get their results."""
    try:
        yield from items
    except InputError as fault:
        faults.append(fault)


def _question(item: Any) -> Hashable:
    """All that decides a result, if the item is plain enough to tell; else its identity."""
    time, item = (item.time, item.item) if isinstance(item, _Timed) else (None, item)
    x, y, *rest = (getattr(item, name, None) for name in ("x", "y", "time", "problem", "loci"))
    plain = isinstance(x, str) and isinstance(y, str)
    return (x, y, repr((time, rest))) if plain else (id(item), repr(time))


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
    if isinstance(item, _Timed):
        return _sequences(item.item)
    if hasattr(item, "x"):
        return item.x, item.y
    if isinstance(item, str) or not hasattr(item, "__len__") or len(item) != 2:
        raise InputError("A pair must be a tuple (x, y), or have the attributes x and y.")
    return item[0], item[1]


def _pair_key(root: bytes, item: Any) -> np.ndarray:
    digest = hashlib.sha256(root)
    for name, sequence in zip("xy", _sequences(item), strict=True):
        text = as_text(name, sequence, _INDICES)
        digest.update(text.upper().replace("U", "T").encode(errors="replace") + b"\0")
    return np.frombuffer(digest.digest()[:8], np.uint32)
