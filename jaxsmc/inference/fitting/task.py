"""What is to be fitted, and where an optimiser has got to."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsmc.inference.parameters import Coordinates, detached
from jaxsmc.models.base import Model
from jaxsmc.solvers.interface import PairQuery

Vector = Float[np.ndarray, "free"]
Times = Float[np.ndarray, "pair"]
NOT_CONVERGED = "The fit has not converged; raise max_rounds."


class Task(NamedTuple):
    """Only the pairs that bear on the parameters are here."""

    queries: dict[int, PairQuery]  # by the user's numbers
    coordinates: Coordinates
    start: Times
    limits: Times | None  # the longest times; None if the times are known
    penalty: float
    max_rounds: int
    progress: bool

    def model(self, vector: Vector) -> Model:
        return detached(self.coordinates.model(vector))

    def queries_at(self, vector: Vector) -> list[PairQuery]:
        model = self.model(vector)
        return [query.replace(model=model) for query in self.queries.values()]

    def cost(self, vector: Any) -> Any:
        """The penalty, in nats."""
        return self.penalty / 2 * self.coordinates.distance(vector) if self.penalty else 0.0


class Found(NamedTuple):
    vector: Vector
    times: Times
    totals: list[float]  # at the start of each round
    log_likelihood: float  # at the end
    error: float  # of that; NaN if it has yet to be worked out
    standard_errors: dict[str, Any] | None
    problems: list[str]
