"""Many pairs or trees, streamed in batches. An item that fails spares the rest."""

import hashlib
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxsmc.backend.scheduler import Scheduler
from jaxsmc.checks import check_time, refuses_unknown_keywords
from jaxsmc.data.pair import as_text
from jaxsmc.display import short_repr
from jaxsmc.errors import Failure, InputError, attempt_each
from jaxsmc.inference.estimation import EstimateTask
from jaxsmc.inference.queries import pair_query, run_context
from jaxsmc.inference.time_fitting import LogPrior, TimeFitTask
from jaxsmc.models.base import Model, check_model
from jaxsmc.solvers import dispatch
from jaxsmc.solvers.interface import PairQuery, RunContext
from jaxsmc.solvers.options import OPTION_NAMES, Options

# Batches double from the first size, so that results come soon, up to what bounds their memory.
_FIRST_BATCH = 8
_LARGEST_BATCH = 512
_MOST_COLUMNS = 200_000
_BATCHES_AHEAD = 2  # for each thread
_INDICES = tuple(f"{index}," for index in range(64))  # spells a pair that is given as numbers

_Item = TypeVar("_Item")


class Outcome(NamedTuple):
    """What became of one pair. If it failed, ``result`` is None and ``status`` is the cause."""

    item: Any
    result: Any
    status: str

    def __repr__(self) -> str:
        return short_repr(self)


@refuses_unknown_keywords(*OPTION_NAMES)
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
    chosen = Options(**options)
    return _solve_many(key, model, _with_times(pairs, time), chosen, _estimate_each)


class _Entry(NamedTuple):
    """A user's pair, with the time that it is to be scored at, if any."""

    item: Any
    time: Any = None


def _estimate_each(queries: list[PairQuery | Failure], batch: list[_Entry]) -> list[Any]:
    return dispatch.solve_pairs(queries, attempt_each(_estimate_task, batch))


def _estimate_task(entry: _Entry) -> EstimateTask:
    if entry.time is None:
        raise InputError("This pair has no time; pass time, or read the pairs with time_column.")
    return EstimateTask(check_time(entry.time))


def _with_times(pairs: Iterable[Any], time: Any) -> Iterator[_Entry]:
    if time is None:
        return (_Entry(item, getattr(item, "time", None)) for item in pairs)
    if not np.ndim(time):
        time = check_time(time)
        return (_Entry(item, time) for item in pairs)
    times, items = [check_time(one, "A time") for one in np.asarray(time)], list(pairs)
    if len(times) not in (1, len(items)):
        raise InputError(
            f"There are {len(times)} times for {len(items)} pairs; give one, or one for each."
        )
    return map(_Entry, items, itertools.cycle(times))


@refuses_unknown_keywords(*OPTION_NAMES)
def fit_time_many(
    key: Any,
    model: Model,
    pairs: Iterable[Any],
    *,
    level: float = 0.95,
    max_time: float | None = None,
    log_prior: LogPrior | None = None,
    **options: Any,
) -> Iterator[Outcome]:
    """Run ``fit_time`` on each pair, as ``estimate_many`` runs ``estimate``.

    Examples
    --------
    >>> import jax, jaxsmc
    >>> pairs = [("ACAT" * 25, "ACAT" * 25)]
    >>> [row.result.time for row in fit_time_many(jax.random.key(0), jaxsmc.models.cpg(10), pairs)]
    [0.0]
    """
    chosen, task = Options(**options), TimeFitTask.checked(level, max_time, log_prior)

    def fit_each(queries: list[PairQuery | Failure], _: list[_Entry]) -> list[Any]:
        return dispatch.solve_batch(queries, task.results)

    return _solve_many(key, model, map(_Entry, pairs), chosen, fit_each, task)


def _solve_many(
    key: Any,
    model: Model,
    entries: Iterable[_Entry],
    options: Options,
    solve_queries: Callable[[list[PairQuery | Failure], list[_Entry]], list[Any]],
    *details: Any,
) -> Iterator[Outcome]:
    check_model(model)
    options.check_for_pairs()

    def query_for(context: RunContext, entry: _Entry) -> PairQuery:
        return pair_query(context, model, *usable_pair(entry.item), options)

    def solve(contexts: list[RunContext], batch: list[_Entry]) -> list[Any]:
        return solve_queries(attempt_each(query_for, contexts, batch), batch)

    outcomes = map_batches(
        solve,
        run_context(key),
        entries,
        identify=lambda entry: identify_pair(entry.item, entry.time),
        settings=(model, options, details),
        together=dispatch.takes_windows(model, options),
    )
    return (outcome._replace(item=outcome.item.item) for outcome in outcomes)


class Identity(NamedTuple):
    """All that decides an item's result. Equal items in one batch are solved once."""

    texts: tuple[str, ...]  # They decide its random key too. The first gives its size.
    details: str = ""


def identify_pair(item: Any, time: Any = None) -> Identity:
    """By its letters, its time and what its reader says of it."""
    try:
        x, y = _sequences(item)
        texts = (as_text("x", x, _INDICES), as_text("y", y, _INDICES))
    except InputError as error:  # Its own row will say so.
        return Identity(("",), str(error))
    said = [getattr(item, name, None) for name in ("time", "problem", "loci")]
    return Identity(texts, repr((time, said, isinstance(x, str), isinstance(y, str))))


def map_batches(
    solve: Callable[[list[RunContext], list[_Item]], list[Any]],
    context: RunContext,
    items: Iterable[_Item],
    *,
    identify: Callable[[_Item], Identity],
    settings: Any,
    together: bool = False,
) -> Iterator[Outcome]:
    """Yield the outcome of each item, in order and in bounded memory.

    ``solve`` takes a batch of items, each with a context of its own, and gives a result or a
    ``Failure`` for each. A batch holds one item, unless they gain from being solved ``together``.
    Each batch gets one thread, and a lone item gets everything. Hosts must agree on ``settings``.
    """
    faults = list[InputError]()
    items = _until_fault(items, faults)
    first = list(itertools.islice(items, 2))
    context.scheduler.agree(context.key, len(first), settings)
    many = len(first) > 1
    inner = RunContext(context.key, Scheduler(), in_batch=True) if many else context

    def work(batch: list[tuple[Identity, _Item]]) -> list[tuple[Any, str]]:
        distinct = dict(batch)  # A repertoire repeats its pairs.
        contexts = [inner._replace(key=_key_for(context.key, one)) for one in distinct]
        results = dict(zip(distinct, solve(contexts, list(distinct.values())), strict=True))
        return [_with_status(results[identity]) for identity, _ in batch]

    scheduler = context.scheduler if many else Scheduler()
    if together:
        scheduler = scheduler._replace(ahead=_BATCHES_AHEAD)
    identified = ((identify(item), item) for item in itertools.chain(first, items))
    jobs, batches = itertools.tee(_cut_into_batches(identified, together))
    done = scheduler.map(work, jobs, lambda batch: [identity for identity, _ in batch])
    for results, batch in zip(done, batches, strict=True):
        for (_, item), (result, status) in zip(batch, results, strict=True):
            yield Outcome(item, result, status)
    if faults:
        raise faults[0]


def _with_status(result: Any) -> tuple[Any, str]:
    """Plain data, which can travel between hosts."""
    if isinstance(result, Failure):
        return None, str(result)
    return result, getattr(result, "status", "ok")


def _cut_into_batches(
    items: Iterable[tuple[Identity, _Item]], together: bool
) -> Iterator[list[tuple[Identity, _Item]]]:
    size, largest = (_FIRST_BATCH, _LARGEST_BATCH) if together else (1, 1)
    batch, columns = [], 0
    for identity, item in items:
        batch.append((identity, item))
        columns += len(identity.texts[0])
        if len(batch) >= size or columns >= _MOST_COLUMNS:
            yield batch
            batch, columns, size = [], 0, min(2 * size, largest)
    if batch:
        yield batch


def _until_fault(items: Iterable[_Item], faults: list[InputError]) -> Iterator[_Item]:
    """If a file breaks off, the items before that point still get their results."""
    try:
        yield from items
    except InputError as fault:
        faults.append(fault)


def _key_for(key: np.ndarray, identity: Identity) -> np.ndarray:
    """An item's own key, which does not depend on its place or on the other items."""
    digest = hashlib.sha256(key.tobytes())
    for text in identity.texts:
        digest.update(text.upper().replace("U", "T").encode(errors="replace") + b"\0")
    return np.frombuffer(digest.digest()[:8], np.uint32)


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
