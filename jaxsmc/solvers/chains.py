"""A pair whose chains have models of their own, as the sum of its chains.

Taken whole, it would need a table for every site and programs for every length. Apart, each chain
shares its table and its programs with all others under the same model.
"""

import itertools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from jaxsmc.data.pair import Pair
from jaxsmc.models.chains import ByChain
from jaxsmc.solvers.interface import PairQuery, Points, Solution


class SumOfChains(Solution):
    """Errors are added as they are, since those of windows need not cancel."""

    def __init__(self, pair: Pair, parts: Sequence[Solution]) -> None:
        self.pair, self.method, self._parts = pair, parts[0].method, parts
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

    def derivatives_at(self, time: float) -> tuple[float, float, float]:
        return tuple(np.sum([part.derivatives_at(time) for part in self._parts], 0).tolist())


def split_chains(query: PairQuery) -> list[PairQuery]:
    """A query for each chain with its own model, unless a context reaches into another chain."""
    model, pair = query.model, query.pair
    if not isinstance(model, ByChain):
        return [query]
    chain = np.searchsorted(model.starts(), np.arange(len(pair.start)), "right")
    if not np.all((pair.contexts < 0) | (chain[pair.contexts] == chain[:, None])):
        return [query]
    spans = itertools.pairwise([*model.starts(), len(pair.start)])
    chains = [
        (own, _part(pair, first, end))
        for own, (first, end) in zip(model.models, spans, strict=True)
        if end > first
    ]
    shared = query.with_options(tolerance=query.options.tolerance / len(chains))
    return [shared.replace(model=own, pair=part) for own, part in chains]


def _part(pair: Pair, first: int, end: int) -> Pair:
    return pair._replace(
        start=pair.start[first:end],
        allowed=pair.allowed[first:end],
        contexts=np.maximum(pair.contexts[first:end] - first, -1),
        column=pair.column[first:end],
    )
