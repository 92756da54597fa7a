"""Units: the few sites whose joint history is proposed together, and the list of their states."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsmc.data.pair import Pair
from jaxsmc.data.sites import Sites
from jaxsmc.data.words import placed
from jaxsmc.solvers.numerics import Data
from jaxsmc.solvers.smc.planning.rate_summary import Survey

# By the size of the unit: the variance of the log weight below which its states do not pay.
_WORTH_JOINING = {2: 0.0002, 3: 0.01, 4: 0.05, 5: 0.25, 6: 0.4, 7: 0.5}
# Tables of this many states cost next to nothing, so even weak links may fill them. That catches
# rare, heavy paths that the survey has missed.
_FREE_STATES = 1536
_WEAKEST_LINK = 1e-9
USUAL_STATES = 256  # the most that a unit has, but at a hard place
_SMALL_STATES = 64  # Units with no more are never refused for want of room.


class Links(NamedTuple):
    """Pairs of sites, strongest first, with the variance that proposing them apart would add."""

    first: Int[np.ndarray, "link"]
    second: Int[np.ndarray, "link"]
    strength: Float[np.ndarray, "link"]


class States(NamedTuple):
    """Every state of every kind of unit, on a sheet where each kind lies within one column.

    In base ``len(alphabet)``, the last digits of a state's row are its members' residues. A move
    therefore reads a whole other row, which vectorises. States are numbered row by row, and state
    0, like all padding, has no site and is final.
    """

    sites: Int[Data, "member row column"]  # of one unit of the kind; -1 for none
    residues: Int[Data, "member row column"]
    final: Bool[Data, "row column"]  # agrees with y
    # Of a wary plan; see ``hard_places``.
    probes: Int[Data, "probe site"] | None = None
    restless: Bool[Data, "member row column"] | None = (
        None  # bold draws make it jump, needed or not
    )


def find_links(survey: Survey, sites: Sites, hidden: np.ndarray, time: float) -> Links:
    """Weigh each dependence by its size and by the chance that both sites jump."""
    chance = np.append(np.minimum(hidden, 1), 0)
    activity = np.maximum(chance, np.append(sites.start != sites.end, 0))
    effect = (survey.rate_ratio + 1 / survey.rate_ratio - 2) / 4
    effect = effect + np.minimum(time * survey.leave_shift, 10) ** 2 / 12
    # A site's own hidden jumps may meet the context where the survey did not look.
    effect = effect + chance[:-1, None]
    # A neighbour's hidden jump that speeds the site's change is rare, but weighs much.
    rare = chance[sites.contexts] * (survey.best_ratio - 1) ** 2 / 30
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


def form_units(
    pair: Pair, links: Links, size: int, *, in_line: bool, most_states: int | None = None
) -> Int[np.ndarray, "unit member"]:
    """Join sites along the strongest links; every other site that is not masked stands alone.

    With ``in_line``, no two joined units interleave, so that blocks can be runs of sites.
    ``most_states`` is a wary plan's room for large units, of which weak links may fill a part.
    """
    leader = np.arange(len(pair.start))
    spanned_by = np.full(len(leader), -1)
    members: dict[int, list[int]] = {}
    residues = pair.allowed.shape[1]
    num_states = residues * np.count_nonzero(pair.start >= 0)
    free, in_large = _FREE_STATES if most_states is None else most_states // 8, 0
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
        if in_line:
            span = spanned_by[joined[0] : joined[-1] + 1]
            if not set(span.tolist()) <= {-1, one, other}:
                continue
            span[:] = joined[0]
        num_states, in_large = grown, large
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


def surroundings(pair: Pair, sites: Sites, *, with_context: bool) -> Int[np.ndarray, "site"]:
    """A label that sites share when the same proposal fits them, under a uniform model."""
    length = len(pair.start)
    bits = np.zeros(length, np.uint64)
    for residue, allowed in enumerate(pair.allowed.T):
        bits |= allowed.astype(np.uint64) << np.uint64(residue)
    label = np.unique(bits, return_inverse=True)[1]
    if not with_context:
        return label * pair.allowed.shape[1] + pair.start
    places = 2 * pair.contexts.shape[1] + 1  # in a window
    return placed(placed(label, places) | sites.window[:length], places) | sites.end_window[:length]


def unit_kinds(
    units: Int[np.ndarray, "unit member"], labels: Int[np.ndarray, "site"]
) -> tuple[Int[np.ndarray, "kind member"], Int[np.ndarray, "unit"]]:
    """One unit of each kind, and each unit's kind. Units of a kind share their tables."""
    codes = np.append(np.unique(labels, return_inverse=True)[1] + 1, 0)
    kind = codes[units[:, 0]]
    for member in units.T[1:]:
        distance = np.where(member < 0, 0, member - units[:, 0]) % 64
        kind = (kind * len(codes) + codes[member]) * 64 + distance
        kind = np.unique(kind, return_inverse=True)[1]
    _, first, kind = np.unique(kind, return_index=True, return_inverse=True)
    return units[first], kind


def count_states(kinds: Int[np.ndarray, "kind member"], size: int) -> Int[np.ndarray, "kind"]:
    return size ** np.count_nonzero(kinds >= 0, axis=1)


def list_states(
    pair: Pair, kinds: Int[np.ndarray, "kind member"], least_states: int
) -> tuple[States, Int[np.ndarray, "kind"]]:
    """The states of each kind, on a sheet padded to ``least_states``, and x's state in each."""
    size, num_members = pair.allowed.shape[1], kinds.shape[1]
    places, counts = size ** np.arange(num_members), count_states(kinds, size)
    num_rows = size**num_members
    num_columns = -(-least_states // num_rows)
    # Filled column by column, with the largest kinds last, each starts at a multiple of its count.
    order, total = np.argsort(counts, kind="stable"), num_rows * num_columns
    firsts = np.empty_like(counts)
    firsts[order] = total - np.cumsum(counts[order][::-1])[::-1]
    sites = np.full((total, num_members), -1, np.int32)
    sites[total - counts.sum() :] = np.repeat(kinds[order], counts[order], axis=0)
    sites = np.ascontiguousarray(sites.reshape(num_columns, num_rows, num_members).T)
    digits = np.arange(num_rows) // places[:, None] % size
    residues = np.where(sites < 0, 0, digits[..., None]).astype(np.int32)
    final = (pair.allowed[sites, residues] | (sites < 0)).all(0)
    starts = firsts + (np.where(kinds < 0, 0, pair.start[kinds]) * places).sum(1)
    columns, rows = np.divmod(starts, num_rows)
    return States(sites, residues, final), (rows * num_columns + columns).astype(np.int32)
