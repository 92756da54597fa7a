"""Posterior substitution histories of a pair: two ways to draw them, and what they answer."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxsmc.checks import check_count, check_positive, check_time, refuses_unknown_keywords
from jaxsmc.data.pair import Columns, Pair, as_text, write_sites
from jaxsmc.errors import InputError, report
from jaxsmc.inference.queries import (
    pair_query,
    run_context,
)
from jaxsmc.models.alphabets import Alphabet
from jaxsmc.models.base import Model
from jaxsmc.solvers import dispatch
from jaxsmc.solvers.interface import PairPaths, PairQuery
from jaxsmc.solvers.options import OPTION_NAMES, Options


class EventTable:
    """What the histories of a pair and of a tree share: a table of events, by particle."""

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


@dataclasses.dataclass(frozen=True)
class Histories(EventTable):
    """Equally weighted paths from x to y.

    Attributes
    ----------
    events
        A structured array with the fields ``particle``, ``time``, ``column``, ``from`` and ``to``,
        by particle and then by time; ``pandas.DataFrame`` takes it as it is. Columns count from 0
        in the alignment as given, and a codon has its first. A path without jumps has no row.
    num_paths, time, columns, status
        As asked for, and as in ``Estimate``.
    acceptance
        From ``sample_chain``: for each block, the share of its moves that was accepted.
    """

    events: np.ndarray = dataclasses.field(repr=False)
    num_paths: int
    time: float
    columns: Columns
    status: str
    acceptance: Float[np.ndarray, "block"] | None = dataclasses.field(repr=False)
    _x: str = dataclasses.field(repr=False)
    _pair: Pair = dataclasses.field(repr=False)
    _alphabet: Alphabet = dataclasses.field(repr=False)
    _families: Int[np.ndarray, "path"] = dataclasses.field(repr=False)  # paths that are related

    def sequence_at(self, time: float, particle: int = 0) -> str:
        """One path's sequence at a time from 0 to T, aligned with x."""
        if check_time(time) > self.time:
            raise InputError(f"time is {time}, after the histories end at {self.time}.")
        residues = self._pair.start.copy()
        for event in self.path(particle):
            if event["time"] <= time:
                site = np.searchsorted(self._pair.column, event["column"])
                residues[site] = self._alphabet.index(event["to"])
        return write_sites(self._x, self._pair, self._alphabet, residues)

    def hidden_substitutions(self) -> Float[np.ndarray, "column"]:
        """For each column, the expected jumps beyond the one that a difference of x and y shows."""
        hidden = np.bincount(self.events["column"], minlength=len(self._x)) / self.num_paths
        hidden[self._pair.column[self._pair.mutated]] -= 1
        return hidden

    def settling_times(
        self,
    ) -> tuple[Int[np.ndarray, "mutation"], Float[np.ndarray, "path mutation"]]:
        """The columns where x and y differ, and when each took its final residue in each path."""
        columns = self._pair.column[self._pair.mutated]
        events = self.events[np.isin(self.events["column"], columns)]
        times = np.zeros((self.num_paths, len(columns)))
        places = (events["particle"], np.searchsorted(columns, events["column"]))
        np.maximum.at(times, places, events["time"])
        return columns, times

    def probability_before(self, first: int, second: int) -> float:
        """The probability that column ``first`` took its final residue before ``second`` did."""
        columns, times = self.settling_times()
        if unchanged := {first, second} - set(columns.tolist()):
            raise InputError(f"x and y do not differ at column {min(unchanged)}, counting from 0.")
        one, other = times[:, np.searchsorted(columns, [first, second])].T
        return float(np.mean(one < other))


@refuses_unknown_keywords(*OPTION_NAMES)
def sample_paths(
    key: Any, model: Model, x: Any, y: Any, time: float, *, num_paths: int = 1000, **options: Any
) -> Histories:
    """Draw substitution histories from their posterior, given x, y and T.

    Parameters
    ----------
    key, model, x, y, time
        As for ``estimate``.
    num_paths
        How many to return. Without ``num_particles``, the sampler runs until it has about as many
        independent ones.
    **options
        Those of ``estimate``. Only particles have histories, so ``method`` is not ``"windows"``.

    Examples
    --------
    Under a strong CpG effect the A becomes G first, so that the C then decays as a CpG:

    >>> import jax, jaxsmc
    >>> model = jaxsmc.models.cpg(50, jaxsmc.models.jc69(rate=1))
    >>> paths = jaxsmc.sample_paths(jax.random.key(0), model, "TTCATT", "TTTGTT", 0.001)
    >>> paths.probability_before(3, 2) > 0.95
    True
    >>> paths.sequence_at(0.001)
    'TTTGTT'
    """
    time, num_paths = check_time(time), check_count("num_paths", num_paths, 1)
    query = pair_query(run_context(key), model, x, y, Options(**options), time, num_paths)
    return histories_of(query, x, time, num_paths)


def histories_of(query: PairQuery, x: Any, time: float, num_paths: int) -> Histories:
    """``sample_paths``, once the arguments are checked."""
    return _make_histories(dispatch.pair_paths(query, time, num_paths), query, x, time)


@refuses_unknown_keywords()
def sample_chain(
    key: Any,
    model: Model,
    x: Any,
    y: Any,
    time: float,
    *,
    num_chains: int = 64,
    num_draws: int = 16,
    num_moves: int | None = None,
    burn_in: int | None = None,
    warm_start: bool = False,
    partition: Any = None,
) -> Histories:
    """Draw histories by the random-scan blocked Metropolis chain of Mathews and Schmidler.

    Each move redraws one island's paths from the base rates. A chain can mix slowly where
    ``sample_paths`` does not; the standard errors come from the spread between chains.

    Parameters
    ----------
    key, model, x, y, time, partition
        As for ``estimate``.
    num_chains, num_draws
        Draw d of chain c is particle ``d * num_chains + c`` of the result.
    num_moves
        Block updates between draws; by default 10 for each block.
    burn_in
        Block updates before the first of those; by default 200 for each block, or none after a
        warm start.
    warm_start
        Start from the particles of the paper's SMC rather than from the base rates.

    Examples
    --------
    >>> import jax, jaxsmc
    >>> model = jaxsmc.models.cpg(50, jaxsmc.models.jc69(rate=1))
    >>> paths = jaxsmc.sample_chain(jax.random.key(0), model, "TTCATT", "TTTGTT", 0.001)
    >>> paths.num_paths, paths.probability_before(3, 2) > 0.95
    (1024, True)
    """
    time, steps = check_positive("time", time), None if warm_start else 1
    num_chains = check_count("num_chains", num_chains, 2)
    lengths = (
        check_count("num_draws", num_draws, 1),
        None if num_moves is None else check_count("num_moves", num_moves, 1),
        None if burn_in is None else check_count("burn_in", burn_in, 0),
    )
    options = Options(
        method="paper", num_particles=num_chains, num_steps=steps, partition=partition
    )
    query = pair_query(run_context(key), model, x, y, options, time, lengths)
    from jaxsmc.solvers.smc.pairs.paths import run_chains  # The sampler takes long to import.

    paths = run_chains(query, time, *lengths, warm_start=warm_start)
    return _make_histories(paths, query, x, time)


def _make_histories(paths: PairPaths, query: PairQuery, x: Any, time: float) -> Histories:
    """Put jumps in the user's terms, and warn of their problems."""
    pair, alphabet = query.pair, query.model.alphabet
    jumps = paths.jumps[np.argsort(paths.jumps["particle"], kind="stable")]
    letters = np.array(list(alphabet))
    fields = {
        "particle": jumps["particle"],
        "time": time * (1 - jumps["remaining"]),
        "column": pair.column[jumps["site"]],
        "from": letters[jumps["before"]],
        "to": letters[jumps["after"]],
    }
    return Histories(
        events=as_records(fields),
        num_paths=len(paths.families),
        time=time,
        columns=pair.columns,
        status=report(paths.problems),
        acceptance=paths.acceptance,
        _x=as_text("x", x, alphabet),
        _pair=pair,
        _alphabet=alphabet,
        _families=paths.families,
    )
