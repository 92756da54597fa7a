"""A pair whose chains have models of their own, as the sum of its chains.

Taken whole, it would need a table for every site and programs for every length. Apart, each chain
shares its table and its programs with all others under the same model.
"""

import dataclasses
import itertools
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from jaxsmc.models.base import Model
from jaxsmc.models.chains import ByChain
from jaxsmc.paths.pair import Pair
from jaxsmc.solvers.seam import Points, Query, Solution


class SumOfChains(Solution):
    """Errors are added as they are, since those of windows need not cancel."""

    def __init__(self, query: Query, solver: Callable[[Query], Solution]) -> None:
        chains = query.seat.share(_split, query.model, query.pair)
        tolerance = query.options.tolerance / len(chains)
        options = dataclasses.replace(query.options, tolerance=tolerance)
        self._parts = [
            solver(query._replace(model=model, pair=pair, options=options))
            for model, pair in chains
        ]
        self.pair, self.method = query.pair, self._parts[0].method
        self.reachable = all(part.reachable for part in self._parts)

    def leaving_rates(
        self, into: Bool[np.ndarray, "site residue"] | None = None
    ) -> Float[np.ndarray, "site"]:
        edges = np.cumsum([len(part.pair.start) for part in self._parts[:-1]], dtype=int)
        pieces = [None] * len(self._parts) if into is None else np.split(into, edges)
        return np.concatenate(
            [part.leaving_rates(piece) for part, piece in zip(self._parts, pieces, strict=True)]
        )

    def solve(self, times: Float[np.ndarray, "time"]) -> tuple[Points, list[list[str]]]:
        points, verdicts = zip(*(part.solve(times) for part in self._parts), strict=True)
        self.revision = sum(part.revision for part in self._parts)
        problems = [
            [*dict.fromkeys(itertools.chain(*each))] for each in zip(*verdicts, strict=True)
        ]
        return Points(*np.sum(points, 0)), problems

    def extend(self, time: float) -> None:
        for part in self._parts:
            part.extend(time)
        self.revision = sum(part.revision for part in self._parts)

    def sketch(self, times: Float[np.ndarray, "time"]) -> Float[np.ndarray, "time"]:
        return np.sum([part.sketch(times) for part in self._parts], 0)

    def at(self, times: Float[np.ndarray, "time"]) -> Points:
        return Points(*np.sum([part.at(times) for part in self._parts], 0))

    def shape_at(self, time: float) -> tuple[float, float, float]:
        return tuple(np.sum([part.shape_at(time) for part in self._parts], 0).tolist())


def separate_models(model: Model, pair: Pair) -> tuple[Model, ...]:
    """Each chain's own model, if it has one and no context reaches into another chain."""
    if not isinstance(model, ByChain):
        return ()
    chain = np.searchsorted(model.starts(), np.arange(len(pair.start)), "right")
    within = (pair.contexts < 0) | (chain[pair.contexts] == chain[:, None])
    return model.models if within.all() else ()


def _split(model: ByChain, pair: Pair) -> list[tuple[Model, Pair]]:
    spans = itertools.pairwise([*model.starts(), len(pair.start)])
    return [
        (
            own,
            pair._replace(
                start=pair.start[first:end],
                allowed=pair.allowed[first:end],
                contexts=np.maximum(pair.contexts[first:end] - first, -1),
                column=pair.column[first:end],
            ),
        )
        for own, (first, end) in zip(model.models, spans, strict=True)
        if end > first
    ]
