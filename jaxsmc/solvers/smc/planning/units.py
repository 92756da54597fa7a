"""Units: the few sites whose joint history is proposed together, and the table of their states.

The paper proposes each site alone, and most of its variance comes from the unknown order of
neighbouring mutations. Here the most strongly linked sites are joined into a unit, whose sites are
its members. A unit has few enough states that its path can be drawn with the context included.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsmc.data.pair import Pair
from jaxsmc.data.sites import Sites
from jaxsmc.data.words import placed
from jaxsmc.solvers.numerics import Data
from jaxsmc.solvers.smc.planning.rate_summary import RateSummary

USUAL_MEMBERS = 3
DENSE_MEMBERS = 4  # where mutations lie so close that the usual units leave much variance
USUAL_STATES = 256  # the most that a unit has, except at a hard place
# By the size of the unit: the variance of the log weight below which its states do not pay.
_WORTH_JOINING = {2: 0.0002, 3: 0.01, 4: 0.05, 5: 0.25, 6: 0.4, 7: 0.5}
# Tables of this many states cost next to nothing, so even weak links may fill them. That catches
# rare, heavy paths that the summary of the rates has missed.
_FREE_STATES = 1536
_FREE_ONE_IN = 8  # At hard places, weak links may fill one in so many of the states allowed.
_WEAKEST_LINK = 1e-9  # drops the links that are only rounding
_SMALL_STATES = 64  # Units with no more are never refused for want of room.
_MOST_SHIFT = 10  # nats from a change in a leaving rate, so that a stiff link does not swamp all
_RARE_JUMP_DISCOUNT = 30  # since the ratio is that of the neighbour's most helpful change
_DISTANCES = 64  # between members, that a label tells apart; packed contexts reach far less


class Links(NamedTuple):
    """Pairs of sites, strongest first. Strength is the variance from proposing them apart."""

    first: Int[np.ndarray, "link"]
    second: Int[np.ndarray, "link"]
    strength: Float[np.ndarray, "link"]


class States(NamedTuple):
    """Every state of every distinct unit, in a table where each unit lies within one column.

    In base ``len(alphabet)``, the last digits of a state's row are its members' residues. A
    transition therefore reads a whole other row, which vectorises. States are numbered row by row,
    and state 0, like all padding, has no site and is final.
    """

    sites: Int[Data, "member row column"]  # of one of the units that share the state; -1 for none
    residues: Int[Data, "member row column"]
    final: Bool[Data, "row column"]  # agrees with y
    # Only for the defensive proposal; see ``hard_places``.
    random_surroundings: Int[Data, "surroundings site"] | None = None
    has_rate_floor: Bool[Data, "member row column"] | None = None


def find_links(rate_summary: RateSummary, sites: Sites, hidden: np.ndarray, time: float) -> Links:
    """Weigh each dependence by its size and by the chance that both sites jump."""
    chance = np.append(np.minimum(hidden, 1), 0)
    activity = np.maximum(chance, np.append(sites.start != sites.end, 0))
    # Two jumps come in either order, so a weight is multiplied by the ratio or by 1. The first
    # term is the variance of that, over the ratio. The second is that of a shift in the leaving
    # rate that lasts for a uniform time.
    effect = (rate_summary.rate_ratio + 1 / rate_summary.rate_ratio - 2) / 4
    effect = effect + np.minimum(time * rate_summary.leave_shift, _MOST_SHIFT) ** 2 / 12
    # A site's own hidden jumps may meet contexts that the summary did not try.
    effect = effect + chance[:-1, None]
    # A neighbour's hidden jump that speeds the site's change is rare, but weighs much.
    rare = chance[sites.contexts] * (rate_summary.best_ratio - 1) ** 2 / _RARE_JUMP_DISCOUNT
    strength = activity[:-1, None] * (activity[sites.contexts] * effect + rare)
    weakest = _WEAKEST_LINK if len(hidden) <= _FREE_STATES else _WORTH_JOINING[2]
    site, place = np.nonzero(strength > weakest / 2)
    partner = np.asarray(sites.contexts)[site, place]
    return merge_links(Links(site, partner, strength[site, place]), weakest)


def merge_links(links: Links, weakest: float) -> Links:
    """Add up those between the same two sites, and keep the ones above ``weakest``, in order."""
    low, high = np.minimum(links.first, links.second), np.maximum(links.first, links.second)
    length = np.int64(high.max(initial=0) + 1)
    pairs, pair = np.unique(low * length + high, return_inverse=True)
    total = np.bincount(pair, links.strength, len(pairs))
    order = np.argsort(-total, kind="stable")[: np.count_nonzero(total > weakest)]
    return Links(pairs[order] // length, pairs[order] % length, total[order])


def most_members(num_residues: int) -> int:
    """The most sites that fit in ``USUAL_STATES`` states. The half guards against rounding."""
    return int(math.log(USUAL_STATES + 0.5, num_residues))


def form_units(
    pair: Pair, links: Links, size: int, *, no_interleaving: bool, most_states: int | None = None
) -> Int[np.ndarray, "unit member"]:
    """Join sites along the strongest links; every other site that is not masked stands alone.

    With ``no_interleaving``, no two joined units interleave, so that blocks can be runs of sites.
    ``most_states`` is the room for large units at hard places.
    """
    leader = np.arange(len(pair.start))
    spanned_by = np.full(len(leader), -1)
    members: dict[int, list[int]] = {}
    residues = pair.allowed.shape[1]
    num_states = residues * np.count_nonzero(pair.start >= 0)
    free = _FREE_STATES if most_states is None else most_states // _FREE_ONE_IN
    in_large = 0
    for first, second, strength in zip(*(field.tolist() for field in links), strict=True):
        if strength < _WORTH_JOINING[2] and num_states >= free:
            break
        one, other = int(leader[first]), int(leader[second])
        joined = sorted(members.get(one, [one]) + members.get(other, [other]))
        if one == other or len(joined) > size:
            continue
        parts = [(-1, residues ** len(members.get(unit, [unit]))) for unit in (one, other)]
        changes = [(1, residues ** len(joined)), *parts]
        grown = num_states + sum(sign * count for sign, count in changes)
        if strength < _WORTH_JOINING[len(joined)] and grown > free:
            continue
        large = in_large + sum(sign * count for sign, count in changes if count > _SMALL_STATES)
        if most_states and large > most_states:
            continue
        if no_interleaving:
            span = spanned_by[joined[0] : joined[-1] + 1]
            if not set(span.tolist()) <= {-1, one, other}:
                continue
            span[:] = joined[0]
        num_states = grown
        in_large = large
        members.pop(max(one, other), None)
        members[joined[0]] = joined
        leader[joined] = joined[0]
    leaders = np.flatnonzero((leader == np.arange(len(leader))) & (pair.start >= 0))
    units = np.full((len(leaders), size), -1, np.int32)
    units[:, 0] = leaders
    for row, joined in zip(np.searchsorted(leaders, list(members)), members.values(), strict=True):
        units[row, : len(joined)] = joined
    return units


def uncaptured(links: Links, units: Int[np.ndarray, "unit member"]) -> float:
    """The strength of the links between units: about the variance of the log weight."""
    unit_of = np.empty(units.max(initial=0) + 2, int)
    unit_of[units] = np.arange(len(units))[:, None]
    return float(links.strength[unit_of[links.first] != unit_of[links.second]].sum())


def label_alike_sites(pair: Pair, sites: Sites, *, with_context: bool) -> Int[np.ndarray, "site"]:
    """A label that sites share when one proposal fits them, if the model treats all sites alike."""
    length = len(pair.start)
    bits = np.zeros(length, np.uint64)
    for residue, allowed in enumerate(pair.allowed.T):
        bits |= allowed.astype(np.uint64) << np.uint64(residue)
    label = np.unique(bits, return_inverse=True)[1]
    if not with_context:
        return label * pair.allowed.shape[1] + pair.start
    places = 2 * pair.contexts.shape[1] + 1  # in a word
    return (
        placed(placed(label, places) | sites.start_word[:length], places) | sites.end_word[:length]
    )


def distinct_units(
    units: Int[np.ndarray, "unit member"], labels: Int[np.ndarray, "site"]
) -> tuple[Int[np.ndarray, "distinct member"], Int[np.ndarray, "unit"]]:
    """The distinct units, and each unit's index among them. Equal units share their tables."""
    codes = np.append(np.unique(labels, return_inverse=True)[1] + 1, 0)
    index = codes[units[:, 0]]
    for member in units.T[1:]:
        distance = np.where(member < 0, 0, member - units[:, 0]) % _DISTANCES
        index = (index * len(codes) + codes[member]) * _DISTANCES + distance
        index = np.unique(index, return_inverse=True)[1]
    _, first, index = np.unique(index, return_index=True, return_inverse=True)
    return units[first], index


def count_states(
    distinct: Int[np.ndarray, "distinct member"], size: int
) -> Int[np.ndarray, "distinct"]:
    return size ** np.count_nonzero(distinct >= 0, axis=1)


def list_states(
    pair: Pair, distinct: Int[np.ndarray, "distinct member"], least_states: int
) -> tuple[States, Int[np.ndarray, "distinct"]]:
    """The units' states, in a table padded to ``least_states``, and each unit's state in x."""
    size, num_members = pair.allowed.shape[1], distinct.shape[1]
    places = size ** np.arange(num_members)
    counts = count_states(distinct, size)
    num_rows = size**num_members
    num_columns = -(-least_states // num_rows)
    # Filled column by column, with the largest units last, each starts at a multiple of its count.
    order = np.argsort(counts, kind="stable")
    total = num_rows * num_columns
    firsts = np.empty_like(counts)
    firsts[order] = total - np.cumsum(counts[order][::-1])[::-1]
    sites = np.full((total, num_members), -1, np.int32)
    sites[total - counts.sum() :] = np.repeat(distinct[order], counts[order], axis=0)
    sites = np.ascontiguousarray(sites.reshape(num_columns, num_rows, num_members).T)
    digits = np.arange(num_rows) // places[:, None] % size
    residues = np.where(sites < 0, 0, digits[..., None]).astype(np.int32)
    final = (pair.allowed[sites, residues] | (sites < 0)).all(0)
    starts = firsts + (np.where(distinct < 0, 0, pair.start[distinct]) * places).sum(1)
    columns, rows = np.divmod(starts, num_rows)
    return States(sites, residues, final), (rows * num_columns + columns).astype(np.int32)
