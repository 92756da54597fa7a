"""The engine for one pair at one time."""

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
from jaxsmc.solvers.smc.engine import Engine, Job, Setup
from jaxsmc.solvers.smc.kernel.particles import Proposal
from jaxsmc.solvers.smc.kernel.population import Run, evolve
from jaxsmc.solvers.smc.kernel.rates import UnitRates, unit_rates
from jaxsmc.solvers.smc.kernel.tempering import Bridge, Schedule
from jaxsmc.solvers.smc.moments import Sample, reduce_run
from jaxsmc.solvers.smc.pairs.curve import choose_nodes
from jaxsmc.solvers.smc.pairs.plan import Plan, Problem, make_plan
from jaxsmc.solvers.smc.pairs.proposal import pair_proposal
from jaxsmc.solvers.smc.pairs.tables import Hazards, tabulate_hazards
from jaxsmc.solvers.smc.pairs.uniformization import direct_proposal
from jaxsmc.solvers.smc.planning.blocks import Settings
from jaxsmc.solvers.smc.planning.rate_summary import most_hidden_jumps

_tabulate = program(tabulate_hazards)


class PairEngine(Engine):
    def __init__(
        self,
        problem: Problem,
        time: float,
        options: Options,
        *,
        shared: bool = True,
        keep: Callable[[Run, Job], Any] | None = None,
    ) -> None:
        """A plan that is ``shared`` suits other pairs' programs. ``keep`` sees each run's paths."""
        if not np.isfinite(problem.fewest_jumps).all():
            raise Unreachable
        self.problem, self.time, self._planned_time = problem, time, time
        self.columns, self.has_context = problem.pair.column, problem.pair.contexts.size > 0
        self.stiffness = time * float(problem.survey.fastest.max())
        self._shared, self._keep, self._wide = shared, keep, False
        super().__init__(options)

    def at(self, time: float, *, wide: bool) -> Self:
        """For another time; if ``wide``, its populations also serve the times around that."""
        engine = copy.copy(self)
        engine.time, engine._wide = time, wide
        engine.stiffness = time * float(self.problem.survey.fastest.max())
        if time > 2 * self._planned_time:  # A plan is valid at any time, but slow far beyond.
            engine._planned_time = time
            engine._settle(self.setup)
        elif time != self.time:
            engine._prepare_for_time()
        return engine

    def run(self, seed: np.ndarray, schedule: Schedule, *, keep_paths: bool = False) -> Run:
        model, time = self.problem.model, as_float(self.time)
        arguments = (seed, time, schedule, model, self.plan, self._proposal)
        return jax.device_get(
            run_population(
                *arguments, settings=self.settings, bridge=self.method.bridge, keep_paths=keep_paths
            )
        )

    def population(self, job: Job) -> Sample:
        run = self.run(job.seed, job.schedule, keep_paths=self._keep is not None)
        nodes = job.nodes
        if nodes is None:
            nodes = choose_nodes(run, self.time, self.stiffness) if self._wide else np.zeros(1)
        sample = reduce_run(run, self.time, nodes, self.num_blocks)
        if self._keep and np.isfinite(sample.log_likelihood):
            return sample._replace(kept=self._keep(run, job))
        return sample

    def is_impossible(self) -> bool:
        return is_blocked_by_context(self.problem.model, self.problem.pair)

    def _plan(self, setup: Setup) -> None:
        model = self.problem.model
        plan, self.settings, self.blocks = make_plan(
            self.problem,
            self._planned_time,
            layout=self.method.layout,
            num_particles=setup.size,
            tempered=setup.tempered,
            partition=self.options.partition,
            shared=self._shared,
        )
        self.is_wary = plan.states.probes is not None
        # A small plan travels faster with each call than on its own.
        self.plan = jax.device_put(plan) if len(plan.sites.start) > 4096 or self.is_wary else plan
        capacity = max(self.settings.capacity, setup.least_capacity)
        self.bytes_per_particle = particle_bytes(model, plan, capacity)

    def _settle(self, setup: Setup) -> None:
        super()._settle(setup)
        if self.setup == setup:  # Otherwise a smaller population has been settled, rates and all.
            self.rates = unit_rates(
                self.problem.model,
                self.plan.sites,
                self.plan.states,
                with_context=self.method.layout.guided,
            )
            if not np.isfinite(np.asarray(self.rates.leave)[:2]).all():
                raise InputError(NOT_FINITE)
            self._prepare_for_time()

    def _prepare_for_time(self) -> None:
        self.most_hidden = most_hidden_jumps(self.problem.survey, self.problem.sites, self.time)
        self._proposal: UnitRates | Hazards = self.rates
        if self.is_wary:  # Its tables cost more than a population, so all share them.
            self._proposal = _tabulate(self.plan, self.rates, as_float(self.time))


def particle_bytes(model: Model, plan: Plan, capacity: int) -> int:
    sites, blocks, word = plan.sites, plan.blocks, as_float(0).itemsize
    lists = 2 * (word + 4) * (capacity + 3)
    window = sites.affected.shape[1] * (sites.contexts.shape[1] + len(model.alphabet))
    return lists * (len(blocks.required) + blocks.neighbours.shape[1]) + 16 * word * window


@program
def run_population(
    seed: UInt32[Array, "2"],
    time: Float[Array, ""],
    schedule: Schedule,
    model: Model,
    plan: Plan,
    rates: UnitRates | Hazards,
    *,
    settings: Settings,
    bridge: Bridge,
    keep_paths: bool = False,
) -> Run:
    """A population of a pair's paths. Hazards for this very time may stand in for the rates."""
    proposal = make_proposal(plan, rates, time, settings.capacity)
    run = evolve(
        as_key(seed),
        proposal,
        plan.blocks,
        bridge.targets(model, plan.sites, time),
        leave_in_x(model, plan.sites).sum(),
        schedule=schedule,
        settings=settings,
        bridge=bridge,
    )
    return run if keep_paths else run._replace(particles=None)


def make_proposal(plan: Plan, rates: UnitRates | Hazards, time: Array, capacity: int) -> Proposal:
    if isinstance(rates, Hazards):
        return pair_proposal(plan, rates)
    if plan.blocks.loops.direct:
        return direct_proposal(plan, rates, time, capacity)
    return pair_proposal(plan, tabulate_hazards(plan, rates, time))
