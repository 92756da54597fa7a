"""How a pair or a tree is to be solved."""

import dataclasses
from typing import Any

from jaxsmc.checks import check_count, check_positive
from jaxsmc.errors import InputError

METHODS = ("auto", "windows", "smc", "paper", "importance")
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
    """``jaxsmc.estimate`` describes each field."""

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
        for name, choices in (("method", METHODS), ("resampling", SCHEMES)):
            if getattr(self, name) not in (*choices, getattr(Options, name)):
                raise InputError(f"{name} is {getattr(self, name)!r}; choose one of {choices}.")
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
        if self.method == "windows" and self.for_sampler:
            raise InputError(
                f"method='windows' has no particles, so it takes no {self.for_sampler[0]}; leave "
                "that out, or use method='smc'."
            )

    @property
    def for_sampler(self) -> list[str]:
        """The options given that only the sampler has."""
        return [name for name in _SAMPLER_OPTIONS if getattr(self, name) is not None]

    @property
    def tries_windows(self) -> bool:
        return self.method in ("auto", "windows") and not self.for_sampler
