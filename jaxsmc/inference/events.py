"""What the histories of a pair and of a tree share: a table of events, by particle."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Int

from jaxsmc.errors import InputError


class EventTable:
    events: np.ndarray
    num_paths: int
    _families: Int[np.ndarray, "path"]  # paths that are related

    def path(self, particle: int) -> np.ndarray:
        """The events of one path."""
        if not 0 <= particle < self.num_paths:
            raise InputError(f"particle is {particle}; choose from 0 to {self.num_paths - 1}.")
        first, stop = np.searchsorted(self.events["particle"], [particle, particle + 1])
        return self.events[first:stop]

    def expectation(self, function: Callable[[np.ndarray], Any]) -> tuple[Any, Any]:
        """The posterior mean of ``function(events of one path)``, and its standard error."""
        starts = np.searchsorted(self.events["particle"], np.arange(1, self.num_paths))
        values = np.array([function(path) for path in np.split(self.events, starts)], float)
        _, family = np.unique(self._families, return_inverse=True)
        count = family.max() + 1
        deviations = np.zeros((count, *values.shape[1:]))
        np.add.at(deviations, family, values - values.mean(0))
        factor = count / (count - 1) if count > 1 else np.nan
        return values.mean(0), np.sqrt(factor * np.sum(deviations**2, 0)) / self.num_paths


def as_records(fields: dict[str, np.ndarray]) -> np.ndarray:
    """A structured array with these fields."""
    records = np.empty(len(fields["particle"]), [(k, values.dtype) for k, values in fields.items()])
    for name, values in fields.items():
        records[name] = values
    return records
