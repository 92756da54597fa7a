"""How a pair or a tree is to be solved."""

import dataclasses
import math
from typing import Any, NoReturn

from jaxsmc.checks import check_count, check_positive
from jaxsmc.errors import InputError, UnknownOption

_METHODS = ("auto", "windows", "smc")
_ONLY_FOR_PAIRS = ("paper", "importance")
_ONLY_FOR_TREES = ("exact",)
MAX_PARTICLES = 2**26
MAX_STEPS = 1024
SCHEMES = ("systematic", "multinomial")
_SAMPLER_OPTIONS = (
    "num_particles",
    "max_particles",
    "num_steps",
    "num_moves",
    "partition",
    "resampling",
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """The same for pairs, batches and trees. ``jaxsmc.estimate`` describes each field."""

    num_particles: int | None = None
    tolerance: float = 0.05
    method: str = "auto"
    num_steps: int | None = None
    num_moves: int | None = None
    resampling: str | None = None
    partition: Any = None
    max_particles: int | None = None
    progress: bool = False

    def __post_init__(self) -> None:
        if self.method not in (*_METHODS, *_ONLY_FOR_PAIRS, *_ONLY_FOR_TREES):
            self._refuse_method()
        if self.resampling not in (*SCHEMES, None):
            raise InputError(f"resampling is {self.resampling!r}; choose one of {SCHEMES}.")
        check_positive("tolerance", self.tolerance)
        limits = (("num_particles", 2), ("max_particles", 2), ("num_steps", 1), ("num_moves", 0))
        for name, least in limits:
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), least)
        most = max(self.num_particles or 0, self.max_particles or 0)
        if most > MAX_PARTICLES:
            raise InputError(
                f"{most:,} particles are above the limit of {MAX_PARTICLES:,}, and would need over "
                f"{most >> 21:,} GiB as one population; average several runs instead."
            )
        if (self.num_steps or 0) > MAX_STEPS:
            raise InputError(f"num_steps is above the limit of {MAX_STEPS}; add moves instead.")
        if self.method == "importance" and ((self.num_steps or 1) > 1 or self.num_moves):
            raise InputError("Importance sampling has no steps or moves; use method='paper'.")
        if self.method in ("windows", "exact") and self.for_sampler:
            raise InputError(
                f"method={self.method!r} has no particles, so it takes no {self.for_sampler[0]}; "
                "leave that out, or use method='smc'."
            )

    @property
    def for_sampler(self) -> list[str]:
        """The options given that only the sampler has."""
        return [name for name in _SAMPLER_OPTIONS if getattr(self, name) is not None]

    @property
    def tries_windows(self) -> bool:
        return self.method in ("auto", "windows") and not self.for_sampler

    def progress_label(self, work: str, error: float = 0.0) -> str | None:
        """For a progress bar, if one is wanted. The ``error`` is that of the work done so far."""
        if not self.progress:
            return None
        if not self.tolerance < error < math.inf:
            return work
        return f"{work}; a tolerance of about {error:.2g} would stop here"

    def check_for_pairs(self) -> None:
        if self.method in _ONLY_FOR_TREES:
            self._refuse_method()

    def check_for_trees(self) -> None:
        if self.method in _ONLY_FOR_PAIRS:
            self._refuse_method()
        if self.partition is not None:
            raise UnknownOption("There is no option 'partition' on a tree; leave it out.")

    def _refuse_method(self) -> NoReturn:
        raise InputError(
            f"method is {self.method!r}; choose one of {_METHODS}. Pairs also take "
            f"{' and '.join(map(repr, _ONLY_FOR_PAIRS))}, and trees {_ONLY_FOR_TREES[0]!r}."
        )


OPTION_NAMES = tuple(field.name for field in dataclasses.fields(Options))
