"""The one place that chooses a solver, for pairs, batches and trees.

Windows go first where they apply, and particles take over if they do not settle. Most of the
solvers' modules are imported only when they run, since that takes longer than a typical pair.
"""

import contextlib
import itertools
from collections.abc import Callable, Sequence
from typing import TypeVar, cast

import numpy as np

from jaxsmc.backend.programs import compiling_quickly
from jaxsmc.data.pair import describe_crowding, describe_saturation
from jaxsmc.errors import Failure, InputError, SamplerError, UnsuitedMethod, attempt_each
from jaxsmc.models.base import Model
from jaxsmc.solvers.batch import Solutions, unless_failed
from jaxsmc.solvers.chains import SumOfChains, split_chains
from jaxsmc.solvers.interface import (
    BRIEF_EFFORT,
    FixedSolutions,
    PairPaths,
    PairQuery,
    PairTask,
    PureFunction,
    Round,
    Rounds,
    SiteValues,
    Solution,
    TreeAnswer,
    TreePaths,
    TreeQuery,
    Unsettled,
)
from jaxsmc.solvers.kmer_table import RateTableCache, why_not
from jaxsmc.solvers.options import Options
from jaxsmc.solvers.windows.pairs.solution import WindowSolution, WindowSolutions
from jaxsmc.solvers.windows.refinement import describe_unsettled

_Result = TypeVar("_Result")


def takes_windows(model: Model, options: Options) -> bool:
    """Whether windows go first. Asked for by name, they must apply."""
    if not options.tries_windows:
        return False
    reason = why_not(model)
    if reason and options.method == "windows":
        raise UnsuitedMethod(f"{reason}; use method='auto' or 'smc' for this model.")
    return reason is None


def first_to_settle(
    model: Model,
    options: Options,
    by_windows: Callable[[], _Result],
    by_particles: Callable[[], _Result],
) -> _Result:
    """The fall-back from windows, which may raise ``Unsettled``, to particles."""
    if takes_windows(model, options):
        try:
            return by_windows()
        except Unsettled as reason:
            if options.method == "windows":
                raise SamplerError(f"{reason}; use method='auto'.") from None
    return by_particles()


def solve_pair(
    query: PairQuery, read: Callable[[Solution], _Result], tables: RateTableCache | None = None
) -> _Result:
    """What ``read`` makes of the pair's solution. If windows give up midway, it reads another."""
    pending = _Pending(query, tables or RateTableCache())
    return pending.finish(lambda: read(pending.by_windows()), read)


def solve_pairs(
    queries: Sequence[PairQuery | Failure], tasks: Sequence[PairTask[_Result] | Failure]
) -> list[_Result | Failure]:
    """The same for a batch in which each pair has a task. Their windows are solved together."""

    def read(solutions: Solutions, numbers: list[int]) -> list[_Result | Exception]:
        own = cast(list[PairTask[_Result]], [tasks[number] for number in numbers])
        ranges = {at: times for at, task in enumerate(own) if (times := task.first_range())}
        solutions.prepare(np.array(list(ranges), int), ranges.values())
        results = map(solutions.attempt, itertools.count(), (t.result for t in own), solutions.each)
        return solutions.outcomes(dict(enumerate(results)))

    return _solve_batch(attempt_each(lambda query, _: query, queries, tasks), read)


def solve_batch(
    queries: Sequence[PairQuery | Failure], read: Callable[[Solutions], list[_Result | Exception]]
) -> list[_Result | Failure]:
    """What ``read`` makes of the solutions of many pairs at once."""
    return _solve_batch(queries, lambda solutions, _: read(solutions))


def _solve_batch(
    queries: Sequence[PairQuery | Failure],
    read: Callable[[Solutions, list[int]], list[_Result | Exception]],
) -> list[_Result | Failure]:
    """All that take windows are read together, and then each that needs particles alone."""
    tables = RateTableCache()
    pending = attempt_each(lambda query: _Pending(query, tables), queries)
    taken = {at: one for at, one in enumerate(pending) if isinstance(one, _Pending) and one.chains}
    solutions = WindowSolutions(
        [one.by_windows() for one in taken.values()], [one.chains for one in taken.values()]
    )
    by_windows = dict(zip(taken, read(solutions, list(taken)), strict=True))

    def finish(number: int, pair: _Pending) -> _Result:
        return pair.finish(
            lambda: unless_failed(by_windows[number]),
            lambda sampled: unless_failed(*read(Solutions([sampled]), [number])),
        )

    return attempt_each(finish, range(len(pending)), pending)


class _Pending:
    """A pair with its windows, if it takes them. Nothing is solved until it is asked for.

    Parts of a pair that have their own models, such as an antibody's heavy and light chains, get
    windows of their own.
    """

    def __init__(self, query: PairQuery, tables: RateTableCache) -> None:
        self._query, chains = query, split_chains(query)
        self._model, self.chains = chains[0].model, list[WindowSolution]()
        self._crowding = None
        if not takes_windows(self._model, query.options):
            return
        # Such a row is usually junk, on which either solver would spend its whole budget.
        if query.context.in_batch and query.options.method == "auto":
            self._crowding = describe_crowding(query.pair)
        if self._crowding:
            chains = [chain.with_effort(BRIEF_EFFORT) for chain in chains]
        self.chains = [WindowSolution(chain, tables.of(chain.model)) for chain in chains]

    def finish(
        self, by_windows: Callable[[], _Result], read_sampled: Callable[[Solution], _Result]
    ) -> _Result:
        def by_particles() -> _Result:
            with compiling_quickly() if self._is_brief else contextlib.nullcontext():
                return read_sampled(self._by_particles())

        return first_to_settle(self._model, self._query.options, by_windows, by_particles)

    @property
    def _is_brief(self) -> bool:
        """Whether particles would get it only after windows gave up, while other pairs wait."""
        return bool(self.chains) and self._query.context.in_batch

    def by_windows(self) -> Solution:
        if self._model is self._query.model:
            return self.chains[0]
        return SumOfChains(self._query.pair, self.chains)

    def _by_particles(self) -> Solution:
        from jaxsmc.solvers.smc.pairs.solution import SampledSolution

        query = self._query
        if self._crowding:
            cause = describe_saturation(query.pair) or self._crowding
            raise SamplerError(f"{cause}; check the alignment, or run it alone.")
        if self._is_brief:  # It may well be hard, and tempering would spend the budget on a pilot.
            query = query.with_effort(BRIEF_EFFORT).with_options(method="smc", num_steps=1)
        return SampledSolution(query)


def solve_tree(query: TreeQuery, *, ancestors: bool = False) -> TreeAnswer:
    """The answer at the query's lengths, with ``probabilities`` if ``ancestors``."""
    if query.options.method == "exact":
        from jaxsmc.solvers.exact import trees as exact

        return exact.solve_tree(query, ancestors=ancestors)

    def by_windows() -> TreeAnswer:
        from jaxsmc.solvers.windows.trees import solution

        return solution.solve_tree(query, ancestors=ancestors)

    def by_particles() -> TreeAnswer:
        from jaxsmc.solvers.smc.trees import solution

        return solution.solve_tree(query, ancestors=ancestors)

    return first_to_settle(query.model, query.options, by_windows, by_particles)


def pair_function(query: PairQuery, max_time: float) -> tuple[PureFunction, list[str]]:
    """A pure function up to ``max_time``, and warnings. May raise ``Unreachable``."""
    if _function_takes_windows(query):
        from jaxsmc.solvers.windows.pairs import function

        return function.pair_function(query, max_time)
    from jaxsmc.solvers.smc.pairs import differentiable

    return differentiable.pair_function(query, max_time)


def batch_function(
    queries: Sequence[PairQuery], max_times: Sequence[float]
) -> tuple[PureFunction, list[str]]:
    """The same for pairs that share a model and options."""
    if _function_takes_windows(queries[0]):
        from jaxsmc.solvers.windows.pairs import function

        return function.batch_function(queries, max_times)
    from jaxsmc.solvers.smc.pairs import batch

    return batch.batch_function(queries, max_times)


def _function_takes_windows(query: PairQuery) -> bool:
    """Without ``num_particles`` a function of pairs must be smooth, so it never falls back."""
    model, options = query.model, query.options
    if options.num_particles is not None:
        return False
    if not takes_windows(model, options):
        cause = why_not(model) if options.tries_windows else "These options are the sampler's"
        raise InputError(f"{cause}; give num_particles.")
    return True


def tree_function(query: TreeQuery) -> tuple[PureFunction, list[str]]:
    """A pure function for lengths and models near the query's, and warnings."""
    if query.options.method == "exact":
        from jaxsmc.solvers.exact import trees as exact

        return exact.tree_function(query)

    def by_windows() -> tuple[PureFunction, list[str]]:
        from jaxsmc.solvers.windows.trees import function

        return function.tree_function(query)

    def by_particles() -> tuple[PureFunction, list[str]]:
        from jaxsmc.solvers.smc.trees import differentiable

        return differentiable.tree_function(query)

    return first_to_settle(query.model, query.options, by_windows, by_particles)


def pair_paths(query: PairQuery, time: float, num_paths: int) -> PairPaths:
    """Equally weighted histories, about as good as that many independent ones."""
    from jaxsmc.solvers.smc.pairs.paths import draw_paths

    _check_has_histories(query.options)
    return draw_paths(query, time, num_paths)


def tree_paths(query: TreeQuery, num_paths: int) -> TreePaths:
    """The same on every branch of a tree."""
    from jaxsmc.solvers.smc.trees.paths import draw_paths

    _check_has_histories(query.options)
    return draw_paths(query, num_paths)


def _check_has_histories(options: Options) -> None:
    if options.method in ("windows", "exact"):
        raise InputError("Only particles have histories; leave method out, or choose 'smc'.")


def site_values(query: PairQuery, time: float) -> tuple[SiteValues, list[str]]:
    """Each site's values, which only windows give, and warnings. May raise ``Unreachable``."""
    if reason := why_not(query.model):
        raise UnsuitedMethod(f"{reason}; for this model, count the events of sample_paths.")
    from jaxsmc.solvers.windows.pairs import sites

    values, tolerance = sites.site_values(query, time), query.options.tolerance
    if values.error <= tolerance:
        return values, []
    problem = f"{describe_unsettled(values.error, tolerance)}; count the events of sample_paths."
    if values.error == np.inf:
        raise SamplerError(problem)
    return values, [problem]


def fixed_windows(queries: Sequence[PairQuery], times: np.ndarray) -> FixedSolutions:
    """Windows for pairs that share a model, each near its time."""
    from jaxsmc.solvers.windows.pairs.fitting import FixedWindows

    return FixedWindows(queries, times)


def window_rounds(queries: Sequence[PairQuery], times: np.ndarray) -> Rounds:
    """On the windows that suit these times. They may raise ``Unsettled``."""
    from jaxsmc.solvers.windows.pairs.fitting import WindowRounds

    return WindowRounds(queries, times)


def sampled_rounds(queries: dict[int, PairQuery], num_paths: int) -> Rounds:
    """Each draws new paths. An error names a pair by its number."""
    from jaxsmc.solvers.smc.pairs.path_statistics import sampled_round

    turns = itertools.count()

    def next_round(model: Model, times: np.ndarray) -> Round:
        turn = next(turns)
        current = {
            number: query.replace(model=model).with_subkey(turn, number)
            for number, query in queries.items()
        }
        return sampled_round(current, times.tolist(), num_paths)

    return next_round
