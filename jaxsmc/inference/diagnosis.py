"""What makes a pair hard, what an estimate will cost, and whether the two solvers agree on it."""

import contextlib
import dataclasses
import math
from typing import Any

import numpy as np
from jaxtyping import Int

from jaxsmc.checks import check_time, refuses_unknown_keywords
from jaxsmc.data.pair import Columns, Pair
from jaxsmc.errors import report
from jaxsmc.inference.bounds import Bounds, paper_bounds, zeta
from jaxsmc.inference.comparison import Comparison, compare
from jaxsmc.inference.queries import (
    pair_query,
    run_context,
)
from jaxsmc.models.base import Model
from jaxsmc.solvers import dispatch
from jaxsmc.solvers.interface import PairQuery, Unreachable
from jaxsmc.solvers.options import Options
from jaxsmc.solvers.smc.pairs.plan import prepare_pair
from jaxsmc.solvers.smc.pairs.solution import Forecast, run_pilot
from jaxsmc.solvers.smc.planning.islands import edge_sites, find_islands, island_partition
from jaxsmc.solvers.smc.planning.rate_summary import hidden_jumps

_MODEST_RATIO = 3.0  # The paper's assumptions hold up to a constant, and we allow this one.


@dataclasses.dataclass(frozen=True)
class Diagnosis:
    """A pair in the terms of Mathews and Schmidler. docs/bounds.md explains each figure.

    Attributes
    ----------
    num_sites, num_mutations
        n and r: the sites that can change, and those that must.
    num_islands, largest_island, islands
        The groups of mutations whose contexts overlap, r* and each group's columns, from 0.
    num_blocks, num_edge_sites, blocks
        The partition of ``method="paper"``, with a label for each site of x.
    zeta
        r + r T + (n - r) T^2.
    time_ratio, mutation_ratio, assumption
        The substitutions expected at x's rates over r; r over the root of n; and a verdict.
    forecast
        From a pilot run: ``forecast_particles``, ``forecast_seconds`` and what they rest on.
    bounds, bounds_note
        The paper's sufficient settings in log10, or None; and how loose, or why there are none.
    log10_looseness
        Of the bounds' particles times steps, over those of the forecast.
    columns, status
        As in ``estimate``, for the pilot run.
    comparison
        The answers of windows and of particles, with their errors and ``agreement``.
    """

    time: float
    num_sites: int
    num_mutations: int
    num_islands: int
    largest_island: int
    islands: tuple[Int[np.ndarray, "mutation"], ...] = dataclasses.field(repr=False)
    num_blocks: int
    num_edge_sites: int
    blocks: Int[np.ndarray, "site"] = dataclasses.field(repr=False)
    zeta: float
    time_ratio: float
    mutation_ratio: float
    assumption: str
    forecast: Forecast
    bounds: Bounds | None
    log10_looseness: float
    bounds_note: str
    columns: Columns
    status: str
    comparison: Comparison = Comparison()  # noqa: RUF009 (a tuple)

    def summary(self) -> dict[str, float | str]:
        """One row of a table. Bounds that do not apply are NaN."""
        bounds = self.bounds._asdict() if self.bounds else dict.fromkeys(Bounds._fields, math.nan)
        values = vars(self) | self.forecast._asdict() | bounds | self.columns._asdict()
        values |= self.comparison._asdict()
        return {name: values[name] for name in SUMMARY_COLUMNS}


_FLATTENED: dict[str, tuple[str, ...]] = {
    "islands": (),
    "blocks": (),
    "forecast": Forecast._fields,
    "bounds": Bounds._fields,
    "columns": Columns._fields,
    "comparison": Comparison._fields,
}
SUMMARY_COLUMNS = tuple(
    name
    for field in dataclasses.fields(Diagnosis)
    for name in _FLATTENED.get(field.name, (field.name,))
)


@refuses_unknown_keywords()
def diagnose(
    key: Any, model: Model, x: Any, y: Any, time: float, *, tolerance: float = 0.05
) -> Diagnosis:
    """Describe a pair's islands, forecast the sampler's cost, and compare it with windows.

    Parameters
    ----------
    key, model, x, y, time
        As for ``estimate``.
    tolerance
        The standard error to forecast the cost of, and the relative error of the bounds.

    Examples
    --------
    >>> import jax, jaxsmc
    >>> model = jaxsmc.models.cpg(50, jaxsmc.models.jc69(rate=1))
    >>> result = jaxsmc.diagnose(jax.random.key(0), model, "TTCATTCATT", "TTTGTTTGTT", 0.001)
    >>> [island.tolist() for island in result.islands], result.largest_island
    ([[2, 3], [6, 7]], 2)
    """
    time = check_time(time)
    options = Options(tolerance=tolerance)
    return diagnosis_of(pair_query(run_context(key), model, x, y, options, time), time)


def diagnosis_of(query: PairQuery, time: float) -> Diagnosis:
    """``diagnose``, once the arguments are checked."""
    model, tolerance = query.model, query.options.tolerance
    pair, problem = query.pair, prepare_pair(model, query.pair)
    hidden = hidden_jumps(problem.rate_summary, problem.sites, time)[: len(pair.start)]
    islands, blocks = _island_columns(pair), island_partition(pair, hidden)
    num_sites, num_mutations = int((pair.start >= 0).sum()), int(pair.mutated.sum())
    time_ratio = time * float(problem.rate_summary.leave.sum(dtype=float)) / max(num_mutations, 1)
    mutation_ratio = num_mutations / math.sqrt(max(num_sites, 1))

    forecast, comparison, problems = Forecast(), Comparison(), list[str]()
    if time > 0:
        with contextlib.suppress(Unreachable):
            forecast, problems = run_pilot(query, problem, time)
        comparison, disagreement = compare(query, lambda one: _value_at(one, time))
        problems += disagreement
    bounds = paper_bounds(model, pair, blocks, time, tolerance)
    looseness, note = _judge_bounds(bounds, forecast, pair.columns)
    return Diagnosis(
        time=time,
        num_sites=num_sites,
        num_mutations=num_mutations,
        num_islands=len(islands),
        largest_island=max(map(len, islands), default=0),
        islands=islands,
        num_blocks=int(blocks.max()) + 1,
        num_edge_sites=int(edge_sites(pair.contexts, blocks).sum()),
        blocks=blocks,
        zeta=float(zeta(pair, time).sum()),
        time_ratio=time_ratio,
        mutation_ratio=mutation_ratio,
        assumption=_judge_assumption(time_ratio, mutation_ratio),
        forecast=forecast,
        bounds=None if isinstance(bounds, str) else bounds,
        log10_looseness=looseness,
        bounds_note=note,
        columns=pair.columns,
        status=report(problems),
        comparison=comparison,
    )


def _island_columns(pair: Pair) -> tuple[Int[np.ndarray, "mutation"], ...]:
    labels, columns = find_islands(pair)[pair.mutated], pair.column[pair.mutated]
    ends = np.cumsum(np.bincount(labels))
    return tuple(np.split(columns[np.argsort(labels, kind="stable")], ends)[:-1])


def _judge_assumption(time_ratio: float, mutation_ratio: float) -> str:
    strains = [
        f"{cause} ({ratio:.3g} times)"
        for cause, ratio in (("T is above r/n", time_ratio), ("r is above sqrt(n)", mutation_ratio))
        if ratio > _MODEST_RATIO
    ]
    return f"strained: {' and '.join(strains)}" if strains else "plausible"


def _judge_bounds(bounds: Bounds | str, forecast: Forecast, columns: Columns) -> tuple[float, str]:
    if isinstance(bounds, str):
        return math.nan, f"None apply: {bounds}."
    if not forecast.forecast_particles:
        return math.nan, "None are needed: the answer is exact."
    needed = math.log10(forecast.forecast_particles * forecast.pilot_steps)
    looseness = bounds.log10_particles + bounds.log10_steps - needed
    factor = f"10^{looseness:.3g}" if math.isfinite(looseness) else "over 10^(10^308)"
    note = f"Sufficient, not needed: {factor} times the forecast's particles x steps."
    if columns.summed:
        note += " The paper takes y as known, so ambiguous sites count as unchanged if they may be."
    return looseness, note


def _value_at(query: PairQuery, time: float) -> tuple[float, float]:
    points, _ = dispatch.solve_pair(query, lambda found: found.solve(np.array([time])))
    return points.log_likelihood.item(), points.standard_error.item()
