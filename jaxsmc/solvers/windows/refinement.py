"""Decides which windows to solve, and estimates the error from those that are not.

Every window as wide as a site's reach is solved. A wider one is solved if its forecast is worth its
cost, and otherwise counts towards the error.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsmc.solvers.interface import Unsettled
from jaxsmc.solvers.options import Options
from jaxsmc.solvers.windows.error_model import MOST_WIDTH, Forecaster, Outlook, Terms, Unsolved

# By width, about the cost of a window to the power 0.7: a forecast over this is its urgency.
_COSTS = np.array([1, 1, 0.2, 0.5, 1, 2.2, 5.5, 16, 80, np.inf], np.float32)
# Forecasts can be far too small, so a window this urgent is solved even if the tolerance is met.
_ALWAYS = 0.015  # of the tolerance
_ALWAYS_DIRECT = 0.0002  # nats, if that is less, where one rate joins the window's two ends
_ALWAYS_INDIRECT = 0.0005  # nats, if that is more, where none does
_SHORT, _BREVITY = (
    200,
    (0.1, 1),
)  # A problem of fewer places can afford lower limits, in proportion.
_LEVELS, _LEVELS_AN_OCTAVE = 64, 2  # of urgency, from the tolerance down
_SCATTERED, _ALIGNED = 1.5, 0.1  # forecasts add up in quadrature, and partly with one sign
_UNFORESEEN = (0.002, 0.1, 30)  # room for a missed term: the least of nats, tolerances and errors
_AIM = 0.8  # of the tolerance, so that one more round is seldom needed
_HOPELESS = 10  # times the tolerance, in terms that are too wide to solve
_NEGLIGIBLE = 0.02  # of the tolerance: a width whose terms sum to less ends the forecasts
_DEAR, _PATIENCE = 7, 3  # from this width on, a first round stops so many levels short
_MOST_ROUNDS = 10

Wanted = dict[int, Int[np.ndarray, "window"]]
"""For each width, the places at which windows start."""

Solve = Callable[[Wanted], Iterator[Float[np.ndarray, "probe window"]]]
"""The log likelihood of each width's windows at a few times, over that of no jump at all."""


class Widened(NamedTuple):
    solved: Bool[np.ndarray, "width place"]
    terms: Terms
    error: Float[np.ndarray, "problem"]

    def weights(self, width: int) -> Int[np.ndarray, "place"]:
        """How often the sum of the solved terms counts each window."""
        own, wider, widest = self.solved[width : width + 3].view(np.int8)
        weights = own - wider
        weights[1:] += widest[:-1] - wider[:-1]
        return weights


class Ledger(Protocol):
    """The windows solved so far. It starts with all those up to one wider than the radius."""

    outlook: Outlook
    solved: Bool[np.ndarray, "width place"]
    terms: Terms
    broken: Bool[np.ndarray, "problem"]  # a series did not converge

    @property
    def solvent(self) -> Bool[np.ndarray, "problem"]: ...

    def add(self, widths: Int[np.ndarray, "window"], starts: Int[np.ndarray, "window"]) -> None: ...


def widen(outlook: Outlook, solve: Solve, tolerance: float) -> Widened:
    """Settle the windows of pairs."""
    ledger = _Ledger(outlook, solve)
    return Widened(ledger.solved, ledger.terms, settle(ledger, tolerance)[0])


def settle(ledger: Ledger, tolerance: float) -> tuple[Float[np.ndarray, "problem"], Unsolved]:
    """Solve ever more windows, until each problem meets the tolerance or cannot.

    Each round picks the most urgent windows that would meet it, but solves none that is more than
    one wider than in the round before, since narrower terms improve the forecasts.
    The result is each problem's error, and the windows that make it up.
    """
    outlook, direct = ledger.outlook, 2 * ledger.outlook.radius + 1
    forecaster = Forecaster(outlook, ledger.terms)
    allowance = min(_UNFORESEEN[0], _UNFORESEEN[1] * tolerance)
    always = max(_ALWAYS, _ALWAYS_INDIRECT / tolerance), min(_ALWAYS, _ALWAYS_DIRECT / tolerance)
    brevity = np.clip(outlook.lengths / _SHORT, *_BREVITY)
    waiting = np.ones(len(outlook.firsts), bool)
    for widest in range(direct, direct + _MOST_ROUNDS + 1):
        horizon = direct if widest == direct else MOST_WIDTH + 1
        left = forecaster.unsolved(ledger.solved, ledger.terms, horizon, _NEGLIGIBLE * tolerance)
        owners = outlook.owners(left.starts)
        urgency = left.sizes / (_COSTS[left.widths] * tolerance)
        levels = _LEVELS_AN_OCTAVE * np.log2(np.maximum(urgency, 1e-30)) + _LEVELS
        levels = levels.clip(0, _LEVELS - 1).astype(int)
        errors = _errors_by_level(left.sizes, owners * _LEVELS + levels, len(waiting))
        beyond, error = errors[:, 0], errors[:, -1]
        error = error + np.minimum(allowance, _UNFORESEEN[2] * error)

        aim = np.maximum(_AIM * tolerance - allowance, 1.1 * beyond)
        lowest = np.count_nonzero(errors <= aim[:, None], 1)
        # The first terms of a dear width show whether the rest are needed.
        patience = np.where((left.widths == widest) & (widest >= _DEAR), _PATIENCE, 0)
        needed = (levels >= lowest[owners]) & (error > tolerance)[owners]
        chosen = needed & (levels >= lowest[owners] + patience)
        chosen |= urgency > np.where(left.widths > direct, *always) * brevity[owners]
        if widest > MOST_WIDTH:
            waiting &= beyond < _HOPELESS * tolerance
        allowed = (waiting & ledger.solvent)[owners]
        if (
            widest > direct and not (allowed & (chosen | needed)).any()
        ) or widest == direct + _MOST_ROUNDS:
            break
        chosen &= allowed & (left.widths <= min(widest, MOST_WIDTH))
        ledger.add(left.widths[chosen], left.starts[chosen])
    return np.where(ledger.broken, np.inf, error), left


def combined_error(total: Any, squares: Any) -> Any:
    """The error that forecasts make, from their sum and the sum of their squares."""
    return _SCATTERED * np.sqrt(squares) + _ALIGNED * total


def _errors_by_level(sizes: np.ndarray, cells: np.ndarray, count: int) -> np.ndarray:
    """For each problem and level, the error that is left if all higher levels are solved."""
    total, squares = (
        np.bincount(cells, values, count * _LEVELS).reshape(count, _LEVELS).cumsum(1)
        for values in (sizes, sizes * sizes)
    )
    return combined_error(total, squares)


class _Ledger:
    """For pairs. The solved family holds every window inside one of its own."""

    def __init__(self, outlook: Outlook, solve: Solve) -> None:
        self.outlook, self._solve = outlook, solve
        self.solved = np.zeros((MOST_WIDTH + 3, len(outlook.room)), bool)
        self.terms: dict[int, np.ndarray] = {}
        self._values: dict[int, np.ndarray] = {}
        self._spent = np.zeros(len(outlook.firsts))
        self.broken = np.zeros(len(outlook.firsts), bool)
        self._enter(
            {width: np.flatnonzero(outlook.room >= width) for width in range(1, outlook.radius + 2)}
        )

    @property
    def solvent(self) -> Bool[np.ndarray, "problem"]:
        return (self._spent <= self.outlook.budget) & ~self.broken

    def add(self, widths: Int[np.ndarray, "window"], starts: Int[np.ndarray, "window"]) -> None:
        """Solve these windows and those inside them, for the problems that can afford it."""
        fresh, wider = {}, starts[:0]
        for width in range(widths.max(initial=0), self.outlook.radius + 1, -1):
            wanted = np.unique(np.concatenate([starts[widths == width], wider, wider + 1]))
            fresh[width] = wider = wanted[~self.solved[width, wanted]]
            counts = np.bincount(self.outlook.owners(wider), minlength=len(self._spent))
            self._spent += counts * width * 4**width
        if not (solvent := self.solvent).all():
            fresh = {width: at[solvent[self.outlook.owners(at)]] for width, at in fresh.items()}
        self._enter(fresh)

    def _enter(self, fresh: Wanted) -> None:
        wanted = {width: fresh[width] for width in sorted(fresh) if len(fresh[width])}
        for (width, starts), values in zip(wanted.items(), self._solve(wanted), strict=True):
            if width not in self.terms:
                self._values[width], self.terms[width] = np.zeros(
                    (2, len(values), len(self.solved[0]))
                )
            self.solved[width, starts], self._values[width][:, starts] = True, values
            self.broken[self.outlook.owners(starts[np.isnan(values[0])])] = True
            with np.errstate(invalid="ignore"):  # Frozen surroundings can make a window impossible.
                if width > 1:
                    inner = self._values[width - 1]
                    values = values - inner.take(starts, 1) - inner.take(starts + 1, 1)
                if width > 2:
                    values += self._values[width - 2].take(starts + 1, 1)
            self.terms[width][:, starts] = values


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


def give_up_or_warn(error: float, options: Options) -> str:
    """For windows above their tolerance: make way for particles or, if asked for by name, warn."""
    reason = describe_unsettled(error, options.tolerance)
    if options.method != "windows":
        raise Unsettled(reason)
    return f"{reason}; use method='auto'."
