"""Hard places: where rates swing by decades with the context, and several sites may jump.

There a jump can enable the next, and that one a third. A proposal that freezes a unit's
surroundings almost never draws such a chain across units, and no weight shows what it lacks. A
*wary* plan answers with larger units, and with a share of draws from rates that are averaged over
*probes*: random sequences that stand for what the surroundings might become.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsmc.data.pair import Pair
from jaxsmc.data.sites import Sites, is_packed, pack_windows, pad
from jaxsmc.models.base import Model
from jaxsmc.solvers.smc.planning.rate_summary import Survey
from jaxsmc.solvers.smc.planning.units import (
    Links,
    States,
    count_states,
    form_units,
    merge_links,
    uncaptured,
)

_RUGGED = 1.0  # contrast; S5F has 0.5, and rates spread evenly over three decades have 1.5
_WEAKEST_RISK = 0.005
_SURVEYED_SHARE = 0.05
_DISTURBED = (0.3, 0.75)  # the least and most chance that a probe gives a site a random residue
_WORTH_WARINESS = 0.02  # the summed risk of the links between units
_MOST_MEMBERS = 7
# An entry is one move of one state, and a table's cost grows with the fastest rate times T.
_UNIT_ENTRIES = 400_000
_MOST_ENTRIES = 6e6  # of all large units
_SHEET_ENTRIES = 2e7
_TABLE_WORK = 1e8
_PROBE_WORK = 2**29  # rates and context residues of a general graph, over all probes


class Risks(NamedTuple):
    links: Links  # between sites that could enable each other, on a scale of their own
    hidden: Float[np.ndarray, "site"]  # the hidden jumps that each would make in a random context

    def escape(self, units: Int[np.ndarray, "unit member"]) -> bool:
        """Whether these units leave enough of the risk between them to call for a wary plan."""
        return uncaptured(self.links, units) > _WORTH_WARINESS


def find_risks(
    survey: Survey, sites: Sites, links: Links, hidden: np.ndarray, time: float
) -> Risks | None:
    """None under a model whose context is gentle, as most are."""
    contrast = np.where(survey.contrast > _RUGGED, survey.contrast, 0.0)
    if not contrast.any():
        return None
    events = survey.mean_leave.astype(float) * time
    hidden = np.maximum(hidden, np.where(sites.open_ended, events, events**2 / (3 + events)))
    chance = np.maximum(np.minimum(hidden, 1), sites.start != sites.end)
    # The root, because a rare jump that enables another is not rare among the paths that count.
    activity = np.append(np.sqrt(chance), 0)
    strength = (activity[:-1] * contrast)[:, None] * activity[sites.contexts] / 2
    site, place = np.nonzero(strength > _WEAKEST_RISK / 2)
    # What the survey has seen of a link decides between equals.
    rugged = (contrast[links.first] > 0) | (contrast[links.second] > 0)
    surveyed = np.where(rugged, _SURVEYED_SHARE * np.log1p(links.strength), links.strength)
    found = Links(site, np.asarray(sites.contexts)[site, place], strength[site, place])
    both = Links(*map(np.append, found, links._replace(strength=surveyed)))
    return Risks(merge_links(both, 0.0), hidden)


def wary_units(
    model: Model, pair: Pair, links: Links, stiffness: float, usual: np.ndarray
) -> Int[np.ndarray, "unit member"]:
    """The largest units whose tables stay affordable. Fast rates make every state dearer,
    and the states of the ``usual`` units get as many moves as the largest."""
    size = len(model.alphabet)
    most_entries = _TABLE_WORK / max(stiffness, _TABLE_WORK / _MOST_ENTRIES)
    members = least = usual.shape[1]
    while members < _MOST_MEMBERS:
        moves = (members + 1) * (size - 1)
        if size ** (members + 1) * moves > min(_UNIT_ENTRIES, most_entries):
            break
        if count_states(usual, size).sum() * moves > _SHEET_ENTRIES:
            break
        members += 1
    # Of two equal links, the one to the better connected site leaves less to be cut.
    totals = np.add(*(np.bincount(ends, links.strength, len(pair.start)) for ends in links[:2]))
    support = np.minimum(totals[links.first], totals[links.second])
    links = merge_links(links._replace(strength=links.strength / 2 + support / 4), 0.0)
    room = int(most_entries / (members * (size - 1)))
    units = form_units(pair, links, members, in_line=model.radius is not None, most_states=room)
    return units[:, : max(least, np.count_nonzero((units >= 0).any(0)))]


def make_wary(
    model: Model, pair: Pair, sites: Sites, states: States, units: np.ndarray, hidden: np.ndarray
) -> States:
    """Add the probes, and mark the quiet sites that a busy one in another unit depends on."""
    unit_of = np.full(len(sites.start) + 1, -1)
    unit_of[units] = np.arange(len(units))[:, None]
    busy = np.append((sites.start != sites.end) | sites.open_ended, False)
    read = (busy[sites.affected] & (unit_of[sites.affected] != unit_of[:-1, None])).any(1)
    restless = np.append(read & ~busy[:-1], False)[states.sites]
    return states._replace(probes=_probes(model, pair, sites, states, hidden), restless=restless)


def _probes(
    model: Model, pair: Pair, sites: Sites, states: States, hidden: np.ndarray
) -> Int[np.ndarray, "probe site"]:
    """Each site holds x's residue, y's or a random one. A packed model gets their windows."""
    (length, size), packed = pair.allowed.shape, is_packed(model)
    work = states.sites.size * sites.affected.shape[1] * (sites.contexts.shape[1] + size)
    count = 32 if packed else 1 << int(np.clip(np.log2(_PROBE_WORK / work), 2, 5))
    random = np.random.default_rng(0)  # The plan must not depend on the user's key.
    disturbed = np.clip(hidden[:length], *_DISTURBED)

    def probe() -> np.ndarray:
        residues = np.where(random.random(length) < 0.5, pair.start, sites.end[:length])
        changed = (random.random(length) < disturbed) & (pair.start >= 0)
        residues = np.where(changed, random.integers(size, size=length), residues).astype(np.int32)
        return pack_windows(residues, pair.contexts) if packed else residues

    return np.stack([pad(probe(), len(sites.start), -1) for _ in range(count)])
