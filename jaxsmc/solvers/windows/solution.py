"""Windows behind the seam, for one pair or for many at once."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxsmc.errors import SamplerError
from jaxsmc.models.base import Model
from jaxsmc.solvers.pooling import Seat
from jaxsmc.solvers.seam import Points, Query, Solution, Unreachable, Unsettled
from jaxsmc.solvers.windows.curves import Curve, demand_for, round_up_time, solve_curves
from jaxsmc.solvers.windows.table import Rates

_SKETCH_BEYOND = 1.35  # times a curve's longest, its series are still good for a sketch
_STEEPEST = 3  # the power of T with which the missing terms grow
NO_NUMBER = (
    "Windows give no number here: the fastest rate times T is too large, or zero rates bar the "
    "way unless many sites move together"
)


def describe_unsettled(error: float, tolerance: float) -> str:
    if error == math.inf:
        return NO_NUMBER
    return (
        f"The windows did not settle: their error is about {error:.2g}, above the tolerance of "
        f"{tolerance:g}, and is itself in doubt"
    )


def rates_of(model: Model) -> Rates:
    """Small tables are kept by their model's values, since one costs as much as a close pair."""
    leaves, structure = jax.tree.flatten(model)
    if model.num_sites is not None or (model.radius or 0) > 2:
        return Rates(model)
    values = tuple((np.shape(leaf), np.asarray(leaf, float).tobytes()) for leaf in leaves)
    return _kept_rates(structure, values, jnp.result_type(float))


@functools.lru_cache(4)
def _kept_rates(structure: Any, values: tuple[tuple[Any, bytes], ...], precision: Any) -> Rates:
    return Rates(structure.unflatten(np.frombuffer(data).reshape(shape) for shape, data in values))


class WindowSolution(Solution):
    """Gives up if it does not settle, unless it was asked for by name."""

    method = "windows"

    def __init__(self, query: Query) -> None:
        self.pair, self._options = query.pair, query.options
        self._scheduler = query.scheduler._replace(num_hosts=1)  # Too quick to share with others.
        # A model that is made for one pair has nothing to share.
        self._seat = query.seat if query.model.num_sites is None else Seat()
        self._rates = self._seat.share(rates_of, query.model)
        self.reachable = self._rates.may_reach(self.pair)
        self._mutations = int(np.count_nonzero(self.pair.mutated))
        self._curve: Curve

    def leaving_rates(
        self, into: Bool[np.ndarray, "site residue"] | None = None
    ) -> Float[np.ndarray, "site"]:
        rates = self._seat.share(Rates.in_x, self._rates, self.pair)
        return (rates if into is None else rates * into) @ np.ones(rates.shape[1])

    def solve(self, times: Float[np.ndarray, "time"]) -> tuple[Points, list[list[str]]]:
        self._reach(times.max(), all_shorter=times.min() < times.max())
        points, tolerance = self.at(times), self._options.tolerance
        error = self._curve.error if np.isfinite(points.log_likelihood).all() else math.inf
        problems = []
        if error > tolerance:
            problems.append(self._give_up(error))
        elif points.standard_error.max() > 2 * tolerance:
            problems.append(
                f"Rounding keeps the error above {tolerance:g}; raise tolerance, or set "
                "JAX_ENABLE_X64=1."
            )
        if error == math.inf:
            points = Points(*np.outer([np.nan, np.inf] * 2, np.ones(len(times))))
        return points, [problems] * len(times)

    def extend(self, time: float) -> None:
        # A time's profile interval narrows with the mutations.
        count = max(self._mutations, 1)
        self._reach(
            1.05 * time * min(1 + 2 / math.sqrt(count) + 1.4 / count, 1.7), all_shorter=True
        )
        if self._curve.error == math.inf or not math.isfinite(self.shape_at(time)[0]):
            raise SamplerError(self._give_up(math.inf))
        if self._curve.error > self._options.tolerance:
            self._give_up(self._curve.error)

    def sketch(self, times: Float[np.ndarray, "time"]) -> Float[np.ndarray, "time"]:
        holds = times <= _SKETCH_BEYOND * self._curve.demand.time
        return np.where(holds, self._curve.shape(times, 0)[0], np.nan)

    def at(self, times: Float[np.ndarray, "time"]) -> Points:
        values, slopes = self._curve.shape(times, 1)
        errors = np.hypot(self._curve.error, self._curve.rounding(times, self._mutations))
        return Points(values, errors, slopes / times, _STEEPEST * errors / times)

    def shape_at(self, time: float) -> tuple[float, float, float]:
        return tuple(self._curve.shape(np.array([time]), 2)[:, 0].tolist())

    def _reach(self, time: float, *, all_shorter: bool) -> None:
        if not self.reachable:
            raise Unreachable
        longest = round_up_time(time, all_shorter=all_shorter)
        if self.revision:
            held = self._curve.demand
            if (held.time == longest and not all_shorter) or (
                held.time >= time and held.all_shorter
            ):
                return
        demand = demand_for(longest, all_shorter, self._options.tolerance, len(self.pair.start))
        self._curve = self._seat.solve(
            solve_curves, (self._rates, demand, self._scheduler), self.pair
        )
        self.revision += 1

    def _give_up(self, error: float) -> str:
        reason = describe_unsettled(error, self._options.tolerance)
        if self._options.method != self.method:
            raise Unsettled(reason)
        return f"{reason}; use method='auto'."
