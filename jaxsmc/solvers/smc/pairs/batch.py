"""The log likelihoods of many pairs by particles, as one pure function.

Each pair has its own plan and temperatures. The plans are padded to one shape and stacked, so that
one compiled program runs them all.
"""

import copy
import dataclasses
import functools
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
from jaxsmc.solvers.smc.differentiable import pilot_warnings
from jaxsmc.solvers.smc.engine import Engine, EngineSetup, Ensemble, PopulationJob
from jaxsmc.solvers.smc.kernel.rates import UnitRates, unit_rates
from jaxsmc.solvers.smc.kernel.tempering import Schedule, Turns
from jaxsmc.solvers.smc.methods import make_schedule
from jaxsmc.solvers.smc.moments import PopulationSummary, reduce_run
from jaxsmc.solvers.smc.pairs.differentiable import (
    PairConstants,
    PairProgram,
    fastest_rate,
    log_likelihood,
)
from jaxsmc.solvers.smc.pairs.engine import particle_bytes, run_population
from jaxsmc.solvers.smc.pairs.plan import (
    PairPlan,
    PreparedPair,
    TimeGrid,
    has_hard_places,
    make_plan,
    prepare_pair,
)
from jaxsmc.solvers.smc.pairs.tables import plan_substeps
from jaxsmc.solvers.smc.planning.blocks import Blocks, KernelSettings
from jaxsmc.solvers.smc.planning.units import States

_HARD_PLACES = (
    "Rates swing by decades with the context where several sites may jump, so the estimate may be "
    "too low; jaxsmc.log_likelihood_fn, for this pair alone, has the remedy for such places."
)
_BLOCK_LISTS = ("neighbours", "last_neighbour", "groups")  # the fields that hold numbers of blocks


def batch_function(
    queries: Sequence[PairQuery], max_times: Sequence[float]
) -> tuple[PureFunction, list[str]]:
    """Each pair gets a pilot run at its longest time, and is tempered only if that collapses."""
    first = queries[0]
    pairs = []
    for number, query in enumerate(queries):
        with naming_pair(number):
            pairs.append(prepare_pair(query.model, query.pair))
        if not np.isfinite(pairs[-1].fewest_jumps).all():
            raise Unreachable(number)
    engine = _BatchEngine(pairs, max_times, first.options)
    control = Control(first.random(), Scheduler())
    schedules, fastest, warnings = [], [], []
    for number in range(len(queries)):
        with naming_pair(number):
            pilot = _pilot(control, engine, number)
        engine = cast(_BatchEngine, pilot.engine)
        schedules.append(pilot.schedule)
        fastest.append(float(fastest_rate(engine.plan_of(number)[1])))
        warnings += [f"Pair {number}: {one}" for one in pilot_warnings(pilot)]

    # A first entry, dropped again, pads all the others to the length of the plans.
    ruled_out = [np.zeros((engine.plans.sites.start.shape[1], len(first.model.alphabet)), bool)]
    constants = PairConstants(
        plan=engine.plans,
        schedule=_stack_schedules(schedules),
        ruled_out=stack([*ruled_out, *(~query.pair.allowed for query in queries)], False)[1:],
        max_time=as_float(max_times),
        fastest=as_float(fastest),
    )
    stored = jax.device_put(jax.tree.map(_narrowed, constants))
    compiled = PairProgram.from_pilot(pilot)
    # The hazards have a float32 for each transition at each point.
    point_bytes = 4 * engine.plans.states.sites[0].size * len(first.model.alphabet)
    pair_bytes = engine.bytes_per_particle * engine.setup.size * compiled.num_populations
    pair_bytes += point_bytes * engine.plans.grid.remaining.shape[1]

    def function(
        key_words: Array, times: Array, model: Model, index: Array
    ) -> tuple[Array, SamplerState]:
        return _log_likelihoods(
            key_words,
            times,
            model,
            index,
            stored=stored,
            compiled=compiled,
            fitting=max(1, current_device().population_bytes // pair_bytes),
        )

    return function, warnings


def _pilot(control: Control, engine: "_BatchEngine", number: int) -> Ensemble:
    """Larger populations would be every pair's, so only a collapse is mended."""
    plain = control.add(Ensemble(engine.for_pair(number), make_schedule([1])), 1)
    try:
        return control.first_population(plain.engine) if health.has_collapsed(plain) else plain
    except Unreachable:
        raise Unreachable(number) from None


def _narrowed(array: Any) -> Any:
    """Under the caller's jit the plans become part of the program, so they are kept small."""
    if array.dtype != np.int32 or not array.size:
        return array
    for dtype in (np.int8, np.int16):
        if np.abs(array).max() <= np.iinfo(dtype).max:
            return array.astype(dtype)
    return array


@functools.partial(jax.jit, static_argnames=("compiled", "fitting"))
def _log_likelihoods(
    key_words: Array,
    times: Float[Array, "value"],
    model: Model,
    index: Int[Array, "value"],
    *,
    stored: PairConstants,
    compiled: PairProgram,
    fitting: int,
) -> tuple[Float[Array, "value"], SamplerState]:
    """The values of the pairs in ``index``, of which ``fitting`` fit in a device at once."""

    def on_device(shared: Any, *jobs: Array) -> tuple[Array, SamplerState]:
        key_words, model, stored = shared

        def of_pair(job: tuple[Array, Array]) -> tuple[Array, SamplerState]:
            number, time = job

            def chosen(field: Array) -> Array:
                return field[number].astype(jnp.int32 if field.dtype.kind == "i" else field.dtype)

            seed = jnp.append(key_words, number.astype(jnp.uint32))
            constants = jax.tree.map(chosen, stored)
            return log_likelihood(seed, time, model, None, constants, compiled=compiled)

        # Where the paths of all would not fit, a derivative samples them again.
        of_each = of_pair if len(jobs[0]) <= fitting else jax.checkpoint(of_pair)
        if not stored.plan.blocks.loops.fixed:  # A CPU is quickest with one pair in its cache.
            return lax.map(of_each, jobs)
        steps = -(-len(jobs[0]) // fitting)
        width = -(-len(jobs[0]) // steps)
        rows = jax.tree.map(lambda field: jnp.resize(field, (steps, width)), jobs)
        found = lax.map(jax.vmap(of_each), rows)
        return jax.tree.map(lambda field: field.ravel()[: len(jobs[0])], found)

    return over_devices(
        on_device, (key_words, model, lax.optimization_barrier(stored)), index, times
    )


class _BatchEngine(Engine):
    """The plans of all pairs in one shape. It runs the populations of one of them."""

    def __init__(self, pairs: list[PreparedPair], times: Sequence[float], options: Options) -> None:
        self._pairs = pairs
        self._times = times
        self._number = 0
        self._planned_for: tuple[int, bool] | None = None
        super().__init__(options)

    def for_pair(self, number: int) -> Self:
        pair = self._pairs[number].pair
        engine = copy.copy(self)
        engine._number = number
        engine.block_of_site = self._labels[number]
        engine.columns = pair.column
        engine.has_context = pair.contexts.size > 0
        return engine

    @property
    def cautions(self) -> list[str]:
        prepared, time = self._pairs[self._number], self._times[self._number]
        if self.method.plan_options.guided and has_hard_places(prepared, time):
            return [_HARD_PLACES]
        return []

    def plan_of(self, number: int) -> tuple[PairPlan, UnitRates]:
        plan = jax.tree.map(lambda field: field[number], self.plans)
        model, fixed = self._pairs[0].model, plan.blocks.loops.fixed
        return plan, unit_rates(model, plan.sites, plan.states, with_context=True, fixed=fixed)

    def population(self, job: PopulationJob) -> PopulationSummary:
        model, time = self._pairs[0].model, self._times[self._number]
        plan, rates = self.plan_of(self._number)
        run = run_population(
            job.seed,
            as_float(time),
            job.schedule,
            model,
            plan,
            rates,
            settings=self.settings,
            bridge=self.method.bridge,
        )
        return reduce_run(jax.device_get(run), time, np.zeros(1), self.num_blocks)

    def is_impossible(self) -> bool:
        prepared = self._pairs[self._number]
        return is_blocked_by_context(prepared.model, prepared.pair)

    def _plan(self, setup: EngineSetup) -> None:
        if self._planned_for != (setup.size, setup.tempered):  # More room needs no new plans.
            self._planned_for = (setup.size, setup.tempered)
            # One defensive plan would make every pair pay for its large tables.
            plan_options = self.method.plan_options._replace(defensive=False)
            planned = []
            for number, (prepared, time) in enumerate(zip(self._pairs, self._times, strict=True)):
                with naming_pair(number):
                    planned.append(
                        make_plan(
                            prepared,
                            time,
                            plan_options=plan_options,
                            num_particles=setup.size,
                            tempered=setup.tempered,
                            shared=False,
                        )
                    )
            plans, settings, self._labels, _ = zip(*planned, strict=True)
            self.plans, self.settings = stack_plans(plans, settings)
            if self.plans.blocks.loops.fixed:
                substeps = max(
                    plan_substeps(*self.plan_of(number), as_float(time))
                    for number, time in enumerate(self._times)
                )
                self.plans = self.plans.with_substeps(substeps)
        self.block_of_site = self._labels[self._number]
        one = jax.tree.map(lambda field: field[0], self.plans)
        capacity = max(self.settings.capacity, setup.least_capacity)
        self.bytes_per_particle = particle_bytes(self._pairs[0].model, one, capacity)


def stack_plans(
    plans: Sequence[PairPlan], settings: Sequence[KernelSettings]
) -> tuple[PairPlan, KernelSettings]:
    """One plan whose arrays have pairs on their first axis, and settings that serve every pair."""
    num_members, num_rows = np.max([plan.states.sites.shape[:2] for plan in plans], axis=0).tolist()
    num_columns = max(-(-plan.states.final.size // num_rows) for plan in plans)
    plans = [_with_state_shape(plan, (num_members, num_rows, num_columns)) for plan in plans]
    sites, states, blocks, grids = zip(*plans, strict=True)
    stacked = PairPlan(
        Sites(*map(_stack_site_field, zip(*sites, strict=True))),
        jax.tree.map(lambda *field: np.stack(field), *states),
        _stack_blocks(blocks),
        TimeGrid(*(stack(field, 0) for field in zip(*grids, strict=True))),
    )
    capacity = max(one.capacity for one in settings)
    bandwidths = [one.bandwidth for one in settings]
    # Too large a bandwidth does no harm, but one pair that cannot resample rules it out for all.
    bandwidth = max(bandwidths) if all(bandwidths) else 0
    return stacked, dataclasses.replace(settings[0], capacity=capacity, bandwidth=bandwidth)


def stack(arrays: Sequence[Any], fill: int) -> np.ndarray:
    """Stack arrays, each padded on every axis to the longest."""
    shape = [max(sizes) for sizes in zip(*(array.shape for array in arrays), strict=True)]
    stacked = np.full((len(arrays), *shape), fill, arrays[0].dtype)
    for number, array in enumerate(arrays):
        stacked[number, ...][tuple(map(slice, array.shape))] = array
    return stacked


def _stack_schedules(schedules: Sequence[Schedule]) -> Schedule:
    """Fixed loops take the most turns that any pair needs. Steps at temperature 1 do no harm."""
    if turns := [one.turns for one in schedules if one.turns is not None]:
        most = Turns(
            steps=max(one.steps or 0 for one in turns),
            moves=max(one.moves for one in turns),
            from_zero=any(one.from_zero for one in turns),
        )
        schedules = [one._replace(turns=most) for one in schedules]
    return jax.tree.map(lambda *field: np.stack(field), *schedules)


def _stack_site_field(arrays: Sequence[Any]) -> np.ndarray:
    return stack(arrays, 0 if arrays[0].dtype == bool else -1)


def _stack_blocks(blocks: Sequence[Blocks]) -> Blocks:
    def field(name: str, fill: int) -> np.ndarray:
        return stack([getattr(one, name) for one in blocks], fill)

    counts, required = field("num_blocks", 0), field("required", 0)
    empty = required.shape[1] - 1
    lists = {name: field(name, empty) for name in _BLOCK_LISTS}
    for listed in lists.values():
        listed[(counts <= listed.T).T] = empty
    lanes = max(one.loops.lanes for one in blocks)
    span = min(one.loops.span for one in blocks)
    return Blocks(
        num_blocks=counts,
        unit_sites=field("unit_sites", -1),
        unit_states=field("unit_states", 0),
        required=required,
        neighbours=lists["neighbours"],
        last_neighbour=lists["last_neighbour"],
        groups=lists["groups"],
        num_groups=field("num_groups", 0),
        loops=dataclasses.replace(blocks[0].loops, lanes=lanes, span=span),
    )


def _with_state_shape(plan: PairPlan, shape: tuple[int, ...]) -> PairPlan:
    """The same states in a table with more members, rows or columns.

    Read column by column they keep their places, so each unit still lies within one column.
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
