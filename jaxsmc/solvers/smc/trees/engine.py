"""The engine for a tree. To the control it is a pair at the time 1."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxsmc.errors import InputError
from jaxsmc.models.base import NOT_FINITE
from jaxsmc.solvers.interface import TreeQuery, Unreachable
from jaxsmc.solvers.numerics import as_float
from jaxsmc.solvers.reachability import is_blocked_by_context
from jaxsmc.solvers.smc.engine import Engine, Job, Setup
from jaxsmc.solvers.smc.kernel.population import Run
from jaxsmc.solvers.smc.moments import Sample, reduce_run
from jaxsmc.solvers.smc.trees.branches import log_reference
from jaxsmc.solvers.smc.trees.plan import TreePlan, check_size, design_tree, plan_tree
from jaxsmc.solvers.smc.trees.population import Slopes, run_tree
from jaxsmc.solvers.smc.trees.preview import preview_tree
from jaxsmc.solvers.smc.trees.tables import tabulate_tree

MAX_JUMPS = 100_000  # expected in one history; more would leave room for too few particles
_HARD_PLACES = (
    "Rates swing by decades with the context where several sites may jump, so the estimate may be "
    "too low by more than its error; check a short region with method='exact'."
)


class Kept(NamedTuple):
    """What a population brings home, beside its moments."""

    slopes: Slopes
    paths: Any  # from ``keep``


class TreeEngine(Engine):
    def __init__(
        self, query: TreeQuery, keep: Callable[[TreePlan, Run, Job], Any] | None = None
    ) -> None:
        """``keep`` sees each run's paths."""
        check_size(*query.sites.allowed.shape)
        self.query, self._keep = query, keep
        self.preview = preview = preview_tree(query.model, query.sites, query.lengths)
        if not preview.possible:
            raise Unreachable
        if preview.jumps.sum() > MAX_JUMPS:
            raise InputError(
                f"A history on this tree has about {preview.jumps.sum():,.0f} jumps, above the "
                f"sampler's limit of {MAX_JUMPS:,}; check the units of the lengths, or split the "
                "alignment into regions."
            )
        self._design = design_tree(preview, query.options.tolerance)
        self.columns, self.has_context = query.sites.column, preview.pair.contexts.size > 0
        self.stiffness = float(query.lengths.max()) * preview.fastest
        self.log_reference = log_reference(query.sites.root, preview.pair.start)
        self.is_wary = self._design.has_hard_places
        self._tempered_tables: bool | None = None
        super().__init__(query.options)

    @property
    def drawn_lengths(self) -> Float[np.ndarray, "node"]:
        return np.maximum(self.preview.lengths, self.preview.floors)

    @property
    def cautions(self) -> list[str]:
        """What the user must know, whatever the runs show."""
        return [_HARD_PLACES] * self.is_wary

    def population(self, job: Job) -> Sample:
        run, slopes = run_tree(
            job.seed, job.schedule, self.query.model, self.plan, self.tables,
            settings=self.settings, keep_paths=self._keep is not None,
        )  # fmt: skip
        home, slopes = jax.device_get((run._replace(particles=None), slopes))
        sample = reduce_run(home, 1.0, np.zeros(1), self.num_blocks)
        if not np.isfinite(sample.log_likelihood):
            return sample
        paths = self._keep and self._keep(self.plan, home._replace(particles=run.particles), job)
        return sample._replace(kept=Kept(slopes, paths))

    def is_impossible(self) -> bool:
        """If a known root cannot become some node, taken alone."""
        sites, reference = self.query.sites, self.preview.pair
        if self.preview.branches.root is not None:
            return False
        return any(
            is_blocked_by_context(self.query.model, reference._replace(allowed=allowed))
            for allowed in sites.allowed[sites.observed][1:]
        )

    def _plan(self, setup: Setup) -> None:
        plan, self.settings, self.blocks = plan_tree(
            self._design, setup.size, tempered=setup.tempered
        )
        self.plan = jax.device_put(plan)
        sites, blocks, word = plan.sites, plan.blocks, as_float(0).itemsize
        lists = 2 * (2 * word + 8) * (max(self.settings.capacity, setup.least_capacity) + 3)
        window = sites.affected.shape[1] * (
            sites.contexts.shape[1] + len(self.query.model.alphabet)
        )
        self.bytes_per_particle = lists * (
            len(blocks.required) + blocks.neighbours.shape[1] + 2
        ) + 16 * word * (window + len(plan.lengths))
        if self._tempered_tables != setup.tempered:  # They depend on the blocks.
            self.tables = tabulate_tree(self.query.model, self.plan)
            self._tempered_tables = setup.tempered
            if np.isnan(np.asarray(self.tables.still)).any():
                raise InputError(NOT_FINITE)
