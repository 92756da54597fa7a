"""Hard places: where rates swing by decades with the context, and several sites may jump.

There a jump can enable the next, and that one a third. A proposal that freezes a unit's
surroundings almost never draws such a chain across units, and no weight shows what it lacks. The
plan answers with larger units and a defensive proposal: a mixture with a second chain, whose rates
are averaged over random sequences that stand for what the surroundings might become.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsmc.data.pair import Pair
from jaxsmc.data.sites import Sites, is_packed, pack_words, pad
from jaxsmc.models.base import Model
from jaxsmc.solvers.smc.planning.rate_summary import RateSummary
from jaxsmc.solvers.smc.planning.units import (
    Links,
    States,
    count_states,
    form_units,
    merge_links,
    uncaptured,
)

_RUGGED = 1.0  # a rate spread; S5F has 0.5, and rates spread evenly over three decades have 1.5
# A risk is the strength of a link between sites that could enable each other.
_WEAKEST_RISK = 0.005  # Weaker ones are dropped, which keeps the list short.
_WORTH_DEFENDING = 0.02  # the summed risk of the links between units
_TIE_BREAKING_SHARE = 0.05  # of an ordinary link's log strength, which only decides between equals
# The weights, in ranking a link, of its own risk and of all the risk at its less connected end.
_OWN_WEIGHT = 0.5
_SUPPORT_WEIGHT = 0.25
# Hidden jumps grow as the square of a site's expected events up to this number, and then linearly.
_LINEAR_FROM = 3
# Limits on the cost of large units. An entry is one transition of one state.
_MOST_MEMBERS = 7
_MOST_UNIT_ENTRIES = 400_000  # of one unit, which admits 7 bases
_MOST_LARGE_ENTRIES = 6e6  # of all large units
_MOST_USUAL_ENTRIES = 2e7  # of the other units, which get as many transitions as the largest
_MOST_TABLE_WORK = 1e8  # entries times stiffness, as the series' terms grow with that
# The random surroundings. A site takes a random residue with about the chance of a hidden jump,
# within limits that make unusual contexts turn up and usual ones remain.
_LEAST_DISTURBED = 0.3
_MOST_DISTURBED = 0.75
_MOST_SURROUNDINGS = 32
_LEAST_SURROUNDINGS = 4
_MOST_GRAPH_WORK = 2**29  # rates and context residues of a general graph, over all of them


class Risks(NamedTuple):
    links: Links  # between sites that could enable each other, on a scale of their own
    hidden: Float[np.ndarray, "site"]  # the hidden jumps that each would make in a random context

    def remain_between(self, units: Int[np.ndarray, "unit member"]) -> bool:
        """Whether these units leave enough risk between them to need the defensive proposal."""
        return uncaptured(self.links, units) > _WORTH_DEFENDING


def find_risks(
    rate_summary: RateSummary, sites: Sites, links: Links, *, hidden: np.ndarray, time: float
) -> Risks | None:
    """The risks, or None if the rates vary only gently with the context, as most models' do."""
    rate_spread = np.where(rate_summary.rate_spread > _RUGGED, rate_summary.rate_spread, 0.0)
    if not rate_spread.any():
        return None
    events = rate_summary.mean_leave.astype(float) * time
    round_trips = events**2 / (_LINEAR_FROM + events)
    hidden = np.maximum(hidden, np.where(sites.open_ended, events, round_trips))
    chance = np.maximum(np.minimum(hidden, 1), sites.start != sites.end)
    # The root, because a rare jump that enables another is not rare among the paths that count.
    activity = np.append(np.sqrt(chance), 0)
    strength = (activity[:-1] * rate_spread)[:, None] * activity[sites.contexts] / 2
    site, place = np.nonzero(strength > _WEAKEST_RISK / 2)
    rugged = (rate_spread[links.first] > 0) | (rate_spread[links.second] > 0)
    ordinary = np.where(rugged, _TIE_BREAKING_SHARE * np.log1p(links.strength), links.strength)
    found = Links(site, np.asarray(sites.contexts)[site, place], strength[site, place])
    both = Links(*map(np.append, found, links._replace(strength=ordinary)))
    return Risks(merge_links(both, 0.0), hidden)


def hard_place_units(
    model: Model, pair: Pair, links: Links, *, stiffness: float, usual: np.ndarray
) -> Int[np.ndarray, "unit member"]:
    """The largest units whose tables stay affordable, and no smaller than the ``usual`` ones."""
    size = len(model.alphabet)
    most_entries = _MOST_TABLE_WORK / max(stiffness, _MOST_TABLE_WORK / _MOST_LARGE_ENTRIES)
    members = least = usual.shape[1]
    while members < _MOST_MEMBERS:
        transitions = (members + 1) * (size - 1)
        if size ** (members + 1) * transitions > min(_MOST_UNIT_ENTRIES, most_entries):
            break
        if count_states(usual, size).sum() * transitions > _MOST_USUAL_ENTRIES:
            break
        members += 1
    # Of two equal links, the one to the better connected site leaves less to be cut.
    totals = np.bincount(links.first, links.strength, len(pair.start))
    totals = totals + np.bincount(links.second, links.strength, len(pair.start))
    support = np.minimum(totals[links.first], totals[links.second])
    rank = _OWN_WEIGHT * links.strength + _SUPPORT_WEIGHT * support
    links = merge_links(links._replace(strength=rank), 0.0)
    room = int(most_entries / (members * (size - 1)))
    units = form_units(
        pair, links, members, no_interleaving=model.radius is not None, most_states=room
    )
    return units[:, : max(least, np.count_nonzero((units >= 0).any(0)))]


def make_defensive(
    model: Model, pair: Pair, sites: Sites, *, states: States, units: np.ndarray, hidden: np.ndarray
) -> States:
    """Add random surroundings, and give some sites a rate floor.

    Those are the sites that need not change, but on which a changing site of another unit depends.
    """
    unit_of = np.full(len(sites.start) + 1, -1)
    unit_of[units] = np.arange(len(units))[:, None]
    busy = np.append((sites.start != sites.end) | sites.open_ended, False)
    read = (busy[sites.affected] & (unit_of[sites.affected] != unit_of[:-1, None])).any(1)
    has_rate_floor = np.append(read & ~busy[:-1], False)[states.sites]
    return states._replace(
        random_surroundings=_draw_surroundings(model, pair, sites, states=states, hidden=hidden),
        has_rate_floor=has_rate_floor,
    )


def _draw_surroundings(
    model: Model, pair: Pair, sites: Sites, *, states: States, hidden: np.ndarray
) -> Int[np.ndarray, "surroundings site"]:
    """Each site holds x's residue, y's or a random one. A packed model gets them as words."""
    length, size = pair.allowed.shape
    packed = is_packed(model)
    count = _MOST_SURROUNDINGS
    work = states.sites.size * sites.entries_per_jump(size)
    while not packed and count > _LEAST_SURROUNDINGS and count * work > _MOST_GRAPH_WORK:
        count //= 2
    random = np.random.default_rng(0)  # The plan must not depend on the user's key.
    disturbed = np.clip(hidden[:length], _LEAST_DISTURBED, _MOST_DISTURBED)

    def draw() -> np.ndarray:
        residues = np.where(random.random(length) < 0.5, pair.start, sites.end[:length])
        changed = (random.random(length) < disturbed) & (pair.start >= 0)
        residues = np.where(changed, random.integers(size, size=length), residues).astype(np.int32)
        return pack_words(residues, pair.contexts) if packed else residues

    return np.stack([pad(draw(), len(sites.start), -1) for _ in range(count)])
