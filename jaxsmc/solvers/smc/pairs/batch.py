"""The sampler's log likelihoods of many pairs, as one pure function and one program."""

import copy
import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxsmc.backend.device import current_device, over_devices
from jaxsmc.backend.scheduler import Scheduler
from jaxsmc.data.sites import Sites
from jaxsmc.errors import naming_pair
from jaxsmc.models.base import Model
from jaxsmc.solvers.autodiff import (
    SamplerState,
)
from jaxsmc.solvers.interface import PairQuery, PureFunction, Unreachable
from jaxsmc.solvers.numerics import as_float
from jaxsmc.solvers.options import Options
from jaxsmc.solvers.reachability import is_blocked_by_context
from jaxsmc.solvers.smc import health
from jaxsmc.solvers.smc.control import Control
from jaxsmc.solvers.smc.engine import Anchor, Engine, Job, Setup
from jaxsmc.solvers.smc.kernel.rates import UnitRates, unit_rates
from jaxsmc.solvers.smc.methods import make_schedule
from jaxsmc.solvers.smc.moments import Sample, reduce_run
from jaxsmc.solvers.smc.pairs.differentiable import Constants, fastest_rate, log_likelihood
from jaxsmc.solvers.smc.pairs.engine import particle_bytes, run_population
from jaxsmc.solvers.smc.pairs.plan import (
    Grid,
    Plan,
    Problem,
    has_hard_places,
    make_plan,
    pose_problem,
)
from jaxsmc.solvers.smc.planning.blocks import Blocks, Settings
from jaxsmc.solvers.smc.planning.units import States

_BLOCK_LISTS = ("neighbours", "reach", "groups")


def batch_function(
    queries: Sequence[PairQuery], max_times: Sequence[float]
) -> tuple[PureFunction, list[str]]:
    """Each pair gets a pilot run at its longest time, and is tempered only if that collapses."""
    first, problems = queries[0], []
    for number, query in enumerate(queries):
        with naming_pair(number):
            problems.append(pose_problem(query.model, query.pair))
        if not np.isfinite(problems[-1].fewest_jumps).all():
            raise Unreachable(number)
    engine = _BatchEngine(problems, max_times, first.options)
    control = Control(first.random(), Scheduler())
    schedules, fastest, warnings = [], [], []
    for number in range(len(queries)):
        with naming_pair(number):
            pilot = _pilot(control, engine, number)
        engine = cast(_BatchEngine, pilot.engine)
        schedules.append(pilot.schedule)
        fastest.append(float(fastest_rate(engine.own_plan()[1])))
        if engine.method.layout.guided and has_hard_places(problems[number], max_times[number]):
            warnings.append(f"Pair {number}: {health.UNTREATED}")
        warnings += [
            f"Pair {number}: {one}" for one in health.describe_stuck(engine, *pilot.moves())
        ]

    ruled_out = [np.zeros((engine.plans.sites.start.shape[1], len(first.model.alphabet)), bool)]
    constants = Constants(
        plan=engine.plans,
        schedule=jax.tree.map(lambda *field: np.stack(field), *schedules),
        ruled_out=stack([*ruled_out, *(~query.pair.allowed for query in queries)], False)[1:],
        max_time=as_float(max_times),
        fastest=as_float(fastest),
    )
    stored = jax.device_put(jax.tree.map(_narrowed, constants))
    populations = math.ceil((first.options.num_particles or 1) / engine.setup.size)
    tables = 4 * engine.plans.states.sites[0].size * len(first.model.alphabet)
    pair_bytes = engine.bytes_per_particle * engine.setup.size * populations
    pair_bytes += tables * engine.plans.grid.remaining.shape[1]
    static = (
        ("method", engine.method),
        ("settings", engine.settings),
        ("populations", populations),
    )

    def function(
        words: Array, times: Array, model: Model, index: Array
    ) -> tuple[Array, SamplerState]:
        return _log_likelihoods(
            words,
            times,
            model,
            index,
            stored,
            static=static,
            fitting=max(1, current_device().population_bytes // pair_bytes),
        )

    return function, warnings


def _pilot(control: Control, engine: "_BatchEngine", number: int) -> Anchor:
    plain = control.add(Anchor(engine.for_pair(number), make_schedule([1])), 1)
    try:
        return control.first_population(plain.engine) if health.has_collapsed(plain) else plain
    except Unreachable:
        raise Unreachable(number) from None


def _narrowed(array: Any) -> Any:
    """Under the caller's jit the plans become part of the program, so they are kept small."""
    for dtype in (np.int8, np.int16) if array.dtype == np.int32 and array.size else ():
        if np.abs(array).max() <= np.iinfo(dtype).max:
            return array.astype(dtype)
    return array


@functools.partial(jax.jit, static_argnames=("static", "fitting"))
def _log_likelihoods(
    words: Array,
    times: Float[Array, "value"],
    model: Model,
    index: Int[Array, "value"],
    stored: Constants,
    *,
    static: tuple[tuple[str, Any], ...],
    fitting: int,
) -> tuple[Float[Array, "value"], SamplerState]:
    """``fitting`` pairs fit in a device's memory at once."""

    def on_device(shared: Any, *jobs: Array) -> tuple[Array, SamplerState]:
        words, model, stored = shared

        def of_pair(job: tuple[Array, Array]) -> tuple[Array, SamplerState]:
            def chosen(field: Array) -> Array:
                return field[job[0]].astype(jnp.int32 if field.dtype.kind == "i" else field.dtype)

            seed = jnp.append(words, job[0].astype(jnp.uint32))
            return log_likelihood(
                seed, job[1], model, None, jax.tree.map(chosen, stored), **dict(static)
            )

        # Where the paths of all would not fit, a derivative samples them again.
        of_each = of_pair if len(jobs[0]) <= fitting else jax.checkpoint(of_pair)
        if not stored.plan.blocks.loops.fixed:  # A CPU is quickest with one pair in its cache.
            return lax.map(of_each, jobs)
        steps = -(-len(jobs[0]) // fitting)
        width = -(-len(jobs[0]) // steps)
        rows = jax.tree.map(lambda field: jnp.resize(field, (steps, width)), jobs)
        found = lax.map(jax.vmap(of_each), rows)
        return jax.tree.map(lambda field: field.ravel()[: len(jobs[0])], found)

    return over_devices(on_device, (words, model, lax.optimization_barrier(stored)), index, times)


class _BatchEngine(Engine):
    """The plans of all pairs in one shape. It runs the populations of one of them."""

    def __init__(self, problems: list[Problem], times: Sequence[float], options: Options) -> None:
        self._problems, self._times, self._number = problems, times, 0
        self._planned_for: tuple[int, bool] | None = None
        super().__init__(options)

    def for_pair(self, number: int) -> Self:
        engine, problem = copy.copy(self), self._problems[number]
        engine._number, engine.blocks = number, self._labels[number]
        engine.columns, engine.has_context = problem.pair.column, problem.pair.contexts.size > 0
        return engine

    def own_plan(self) -> tuple[Plan, UnitRates]:
        plan = jax.tree.map(lambda field: field[self._number], self.plans)
        return plan, unit_rates(self._problems[0].model, plan.sites, plan.states, with_context=True)

    def population(self, job: Job) -> Sample:
        model, time = self._problems[0].model, self._times[self._number]
        arguments = (job.seed, as_float(time), job.schedule, model, *self.own_plan())
        run = run_population(*arguments, settings=self.settings, bridge=self.method.bridge)
        return reduce_run(jax.device_get(run), time, np.zeros(1), self.num_blocks)

    def is_impossible(self) -> bool:
        return is_blocked_by_context(*self._problems[self._number][:2])

    def _plan(self, setup: Setup) -> None:
        if self._planned_for != (setup.size, setup.tempered):  # More room needs no new plans.
            self._planned_for, planned = (setup.size, setup.tempered), []
            choices: Any = {"num_particles": setup.size, "tempered": setup.tempered}
            for number, (problem, time) in enumerate(zip(self._problems, self._times, strict=True)):
                with naming_pair(number):
                    layout = self.method.layout._replace(wary=False)  # All would pay for it.
                    planned.append(make_plan(problem, time, layout=layout, shared=False, **choices))
            plans, settings, self._labels = zip(*planned, strict=True)
            self.plans, self.settings = stack_plans(plans, settings)
        self.blocks = self._labels[self._number]
        one = jax.tree.map(lambda field: field[0], self.plans)
        capacity = max(self.settings.capacity, setup.least_capacity)
        self.bytes_per_particle = particle_bytes(self._problems[0].model, one, capacity)


def stack_plans(plans: Sequence[Plan], settings: Sequence[Settings]) -> tuple[Plan, Settings]:
    """One plan whose arrays have pairs on their first axis, and settings that serve every pair."""
    sheet = np.max([plan.states.sites.shape[:2] for plan in plans], axis=0).tolist()
    num_columns = max(-(-plan.states.final.size // sheet[1]) for plan in plans)
    plans = [_on_sheet(plan, (*sheet, num_columns)) for plan in plans]
    sites, states, blocks, grids = zip(*plans, strict=True)
    stacked = Plan(
        Sites(*(stack(field, field[0].dtype != bool and -1) for field in zip(*sites, strict=True))),
        jax.tree.map(lambda *field: np.stack(field), *states),
        _stack_blocks(blocks),
        Grid(*(stack(field, 0) for field in zip(*grids, strict=True))),
    )
    bands, capacity = [one.band for one in settings], max(one.capacity for one in settings)
    # A wider band only moves more blocks at each resampling, but one pair without any rules it out.
    band = max(bands) if all(bands) else 0
    return stacked, dataclasses.replace(settings[0], capacity=capacity, band=band)


def stack(arrays: Sequence[Any], fill: int) -> np.ndarray:
    """Pad every axis to its longest."""
    shape = [max(sizes) for sizes in zip(*(array.shape for array in arrays), strict=True)]
    stacked = np.full((len(arrays), *shape), fill, arrays[0].dtype)
    for number, array in enumerate(arrays):
        stacked[number, ...][tuple(map(slice, array.shape))] = array
    return stacked


def _stack_blocks(blocks: Sequence[Blocks]) -> Blocks:
    def field(name: str, fill: int) -> np.ndarray:
        return stack([getattr(one, name) for one in blocks], fill)

    counts, required = field("num_blocks", 0), field("required", 0)
    empty = required.shape[1] - 1
    lists = {name: field(name, empty) for name in _BLOCK_LISTS}
    for listed in lists.values():
        listed[(counts <= listed.T).T] = empty
    lanes, span = max(one.loops.lanes for one in blocks), min(one.loops.span for one in blocks)
    return Blocks(
        num_blocks=counts,
        unit_sites=field("unit_sites", -1),
        unit_states=field("unit_states", 0),
        required=required,
        neighbours=lists["neighbours"],
        reach=lists["reach"],
        groups=lists["groups"],
        num_groups=field("num_groups", 0),
        loops=dataclasses.replace(blocks[0].loops, lanes=lanes, span=span),
    )


def _on_sheet(plan: Plan, shape: tuple[int, ...]) -> Plan:
    """The same states on a sheet with more members, rows or columns.

    Read column by column they keep their places, so each kind still lies within one column.
    """
    num_members, num_rows, num_columns = shape
    old_rows, old_columns = plan.states.final.shape

    def moved(field: Any, members: int, fill: int) -> np.ndarray:
        listed = np.full((num_rows * num_columns, members), fill, field.dtype)
        listed[: old_rows * old_columns, : len(field)] = field.T.reshape(-1, len(field))
        return listed.reshape(num_columns, num_rows, members).T

    states = States(
        moved(plan.states.sites, num_members, -1),
        moved(plan.states.residues, num_members, 0),
        moved(plan.states.final[None], 1, True)[0],
    )
    row, column = np.divmod(plan.blocks.unit_states, old_columns)
    column, row = np.divmod(column * old_rows + row, num_rows)
    blocks = plan.blocks._replace(unit_states=row * num_columns + column)
    return plan._replace(states=states, blocks=blocks)
