"""The engine for one pair at one time, and the compiled program that runs its populations."""

import copy
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Array, Float, UInt32

from jaxsmc.backend.keys import as_key
from jaxsmc.backend.programs import program
from jaxsmc.errors import InputError
from jaxsmc.models.base import NOT_FINITE, Model
from jaxsmc.solvers.interface import Unreachable
from jaxsmc.solvers.numerics import as_float, leave_in_x
from jaxsmc.solvers.options import Options
from jaxsmc.solvers.reachability import is_blocked_by_context
from jaxsmc.solvers.smc.engine import Engine, EngineSetup, PopulationJob
from jaxsmc.solvers.smc.kernel.particles import Proposal
from jaxsmc.solvers.smc.kernel.population import PopulationRun, evolve
from jaxsmc.solvers.smc.kernel.rates import UNKNOWN_SURROUNDINGS, UnitRates, unit_rates
from jaxsmc.solvers.smc.kernel.tempering import Bridge, Schedule
from jaxsmc.solvers.smc.moments import PopulationSummary, reduce_run
from jaxsmc.solvers.smc.pairs.curve import choose_knots
from jaxsmc.solvers.smc.pairs.plan import PairPlan, PreparedPair, make_plan
from jaxsmc.solvers.smc.pairs.proposal import pair_proposal
from jaxsmc.solvers.smc.pairs.tables import Hazards, plan_substeps, tabulate_hazards
from jaxsmc.solvers.smc.pairs.uniformization import uniformization_proposal
from jaxsmc.solvers.smc.planning.blocks import WORKING_ARRAYS, KernelSettings
from jaxsmc.solvers.smc.planning.rate_summary import most_hidden_jumps

_REPLAN_BEYOND = 2  # times the planned time; a plan is valid at any time, but slow far beyond
_MOST_SITES_ON_HOST = 4096  # A smaller plan travels faster with each call than on its own.

_tabulate = program(tabulate_hazards)


class PairEngine(Engine):
    def __init__(
        self,
        prepared: PreparedPair,
        time: float,
        options: Options,
        *,
        shared: bool = True,
        keep: Callable[[PopulationRun, PopulationJob], Any] | None = None,
    ) -> None:
        """A plan that is ``shared`` has rounded sizes, so that other pairs can use its program.

        ``keep`` is given each run with its paths, and its result goes into the run's summary.
        """
        if not np.isfinite(prepared.fewest_jumps).all():
            raise Unreachable
        self.prepared = prepared
        self.time = self._planned_time = time
        self.columns = prepared.pair.column
        self.has_context = prepared.pair.contexts.size > 0
        self.stiffness = time * float(prepared.rate_summary.fastest.max())
        self._shared = shared
        self._keep = keep
        self._wide = False
        super().__init__(options)

    def at(self, time: float, *, wide: bool) -> Self:
        """A copy for another time. If ``wide``, its populations are reweighted to nearby times."""
        engine = copy.copy(self)
        engine.time = time
        engine._wide = wide
        engine.stiffness = time * float(self.prepared.rate_summary.fastest.max())
        if time > _REPLAN_BEYOND * self._planned_time:
            engine._planned_time = time
            engine._replan(self.setup)
        elif time != self.time:
            engine._prepare_for_time()
        return engine

    def run(
        self, seed: np.ndarray, schedule: Schedule, *, keep_paths: bool = False
    ) -> PopulationRun:
        """Run one population, and bring it to the host."""
        run = run_population(
            seed,
            as_float(self.time),
            schedule,
            self.prepared.model,
            self.plan,
            self._rates_or_hazards,
            settings=self.settings,
            bridge=self.method.bridge,
            keep_paths=keep_paths,
        )
        return jax.device_get(run)

    def population(self, job: PopulationJob) -> PopulationSummary:
        run = self.run(job.seed, job.schedule, keep_paths=self._keep is not None)
        knots = job.knots
        if knots is None:
            knots = choose_knots(run, self.time, self.stiffness) if self._wide else np.zeros(1)
        summary = reduce_run(run, self.time, knots, self.num_blocks)
        if self._keep and np.isfinite(summary.log_likelihood):
            return summary._replace(kept=self._keep(run, job))
        return summary

    def is_impossible(self) -> bool:
        return is_blocked_by_context(self.prepared.model, self.prepared.pair)

    def _plan(self, setup: EngineSetup) -> None:
        model = self.prepared.model
        plan, self.settings, self.block_of_site, self._planned_variance = make_plan(
            self.prepared,
            self._planned_time,
            plan_options=self.method.plan_options,
            num_particles=setup.size,
            tempered=setup.tempered,
            partition=self.options.partition,
            shared=self._shared,
        )
        self.has_hard_places = plan.states.random_surroundings is not None
        if len(plan.sites.start) > _MOST_SITES_ON_HOST or self.has_hard_places:
            plan = jax.device_put(plan)
        self.plan = plan
        capacity = max(self.settings.capacity, setup.least_capacity)
        self.bytes_per_particle = particle_bytes(model, plan, capacity)

    def _replan(self, setup: EngineSetup) -> None:
        super()._replan(setup)
        if self.setup == setup:  # Otherwise a nested call has done this for a smaller size.
            self.rates = unit_rates(
                self.prepared.model,
                self.plan.sites,
                self.plan.states,
                with_context=self.method.plan_options.guided,
                fixed=self.plan.blocks.loops.fixed,
            )
            if not np.isfinite(np.asarray(self.rates.leave)[:UNKNOWN_SURROUNDINGS]).all():
                raise InputError(NOT_FINITE)
            self._prepare_for_time()

    def _prepare_for_time(self) -> None:
        self.most_hidden = most_hidden_jumps(
            self.prepared.rate_summary, self.prepared.sites, self.time
        )
        self.hidden_variance = self._planned_variance * (self.time / self._planned_time) ** 2
        if self.plan.blocks.loops.fixed:
            substeps = plan_substeps(self.plan, self.rates, as_float(self.time))
            self.plan = self.plan.with_substeps(substeps)
        self._rates_or_hazards: UnitRates | Hazards = self.rates
        if self.has_hard_places:  # Its tables cost more than a population, so all share them.
            self._rates_or_hazards = _tabulate(self.plan, self.rates, as_float(self.time))


def particle_bytes(model: Model, plan: PairPlan, capacity: int) -> int:
    """A rough bound on a particle's memory: two copies of its jump lists, and working arrays."""
    float_bytes = as_float(0).itemsize
    list_bytes = 2 * (float_bytes + 4) * (capacity + 3)  # a time and an int32 a slot, and 3 totals
    num_lists = len(plan.blocks.required) + plan.blocks.neighbours.shape[1]
    entries = plan.sites.entries_per_jump(len(model.alphabet))
    return list_bytes * num_lists + WORKING_ARRAYS * float_bytes * entries


@program
def run_population(
    seed: UInt32[Array, "2"],
    time: Float[Array, ""],
    schedule: Schedule,
    model: Model,
    plan: PairPlan,
    rates: UnitRates | Hazards,
    *,
    settings: KernelSettings,
    bridge: Bridge,
    keep_paths: bool = False,
) -> PopulationRun:
    """Run a population of a pair's paths. Hazards for this very time may replace the rates."""
    proposal = make_proposal(plan, rates, time, settings.capacity)
    run = evolve(
        as_key(seed),
        proposal=proposal,
        blocks=plan.blocks,
        targets=bridge.targets(model, plan.sites, time),
        leave_in_x=leave_in_x(model, plan.sites).sum(),
        schedule=schedule,
        settings=settings,
        bridge=bridge,
    )
    return run if keep_paths else run._replace(particles=None)


def make_proposal(
    plan: PairPlan, rates: UnitRates | Hazards, time: Array, capacity: int
) -> Proposal:
    """The function that draws blocks: by uniformization if the plan says so, else from hazards."""
    if isinstance(rates, Hazards):
        return pair_proposal(plan, rates)
    if plan.blocks.loops.uniformization:
        return uniformization_proposal(plan, rates, time, capacity)
    return pair_proposal(plan, tabulate_hazards(plan, rates, time))
