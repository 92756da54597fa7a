"""Posterior substitution histories, and the questions that they answer."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxsmc.checks import check_time
from jaxsmc.errors import InputError, report
from jaxsmc.inference.events import EventTable, as_records
from jaxsmc.models.alphabets import Alphabet
from jaxsmc.paths.pair import Columns, Pair, as_text, write_sites
from jaxsmc.solvers.smc.sampled_paths import SampledPaths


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
        for column in {first, second} - set(columns.tolist()):
            raise InputError(f"x and y do not differ at column {column}, counting from 0.")
        one, other = times[:, np.searchsorted(columns, [first, second])].T
        return float(np.mean(one < other))


def make_histories(
    paths: SampledPaths, x: Any, pair: Pair, alphabet: Alphabet, time: float
) -> Histories:
    """Put jumps in the user's terms, and warn of their problems."""
    jumps, families = (
        paths.jumps[np.argsort(paths.jumps["particle"], kind="stable")],
        paths.families,
    )
    letters = np.array(list(alphabet))
    fields = {
        "particle": jumps["particle"],
        "time": time * (1 - jumps["remaining"]),
        "column": pair.column[jumps["site"]],
        "from": letters[jumps["before"]],
        "to": letters[jumps["after"]],
    }
    events = as_records(fields)
    status, x = report(paths.problems), as_text("x", x, alphabet)
    public = (events, len(families), time, pair.columns, status, paths.acceptance)
    return Histories(*public, x, pair, alphabet, families)
