"""A pair's likelihood and substitutions, along the sequence."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsmc.errors import InputError
from jaxsmc.inference.site_profiles import SiteProfile
from jaxsmc.plots.canvas import ACCENT, MAIN, make_panels, write_heading

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_BARS = 500  # More would be about a pixel wide.
_MOST_LABELS = 5
_LABELS_ACROSS = 12  # would fit side by side
_STRETCHES = 40  # Counts of substitutions need many sites each.


def sites(profile: SiteProfile, *, ax: Any = None) -> "Figure":
    """Each site's share of log p, and by stretch the substitutions beside those predicted.

    The least likely sites are named. A long pair's shares are summed over equal stretches.

    Examples
    --------
    >>> import jaxsmc
    >>> profile = jaxsmc.site_profile(jaxsmc.models.cpg(10), "ACGT" * 9, "ATGT" * 9, 0.1)
    >>> len(sites(profile).axes)
    2
    """
    if not isinstance(profile, SiteProfile):
        raise InputError("plots.sites draws a result of site_profile.")
    figure, panels = make_panels(ax, 2, 1, (8, 5), sharex=True)
    positions, label = _positions(profile)
    step, edges, (shares,) = _by_stretch(positions, _MOST_BARS, profile.share)
    panels[0].stairs(shares, edges, fill=True, color=MAIN)
    panels[0].set_ylabel(_per_stretch("share of log p", step))
    if step == 1:
        _name_the_least_likely(panels[0], profile, positions)
    value = f"log p = {profile.log_likelihood:.3f} ± {profile.standard_error:.3f}"
    write_heading(panels[0], f"{value} at T = {profile.time:.3g}", profile.status)
    if len(panels) > 1:
        counts = (profile.substitutions, profile.predicted)
        step, edges, (found, predicted) = _by_stretch(positions, _STRETCHES, *counts)
        panels[1].stairs(found, edges, fill=True, color=MAIN, alpha=0.6, label="expected, given y")
        panels[1].stairs(
            predicted, edges, baseline=None, color=ACCENT, label="predicted by the rates"
        )
        panels[1].set_ylabel(_per_stretch("substitutions", step))
        panels[1].legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    panels[-1].set_xlabel(label)
    panels[-1].xaxis.set_major_formatter("{x:,.0f}")
    return figure


def _per_stretch(label: str, step: int) -> str:
    return f"{label} in {step:,} sites" if step > 1 else label


def _positions(profile: SiteProfile) -> tuple[np.ndarray, str]:
    """From 1: in the genome if the sites lie in order on one sequence, else in the alignment."""
    source, position = profile.source, profile.position
    if (
        source is None
        or position is None
        or (source != source[0]).any()
        or (np.diff(position) < 1).any()
    ):
        return profile.column + 1, "position in the alignment"
    return position + 1, f"position in {source[0]}"


def _by_stretch(
    positions: np.ndarray, most: int, *values: np.ndarray
) -> tuple[int, np.ndarray, np.ndarray]:
    """The sites in a stretch, the stretches' edges, and the sums in each."""
    step = -(-len(positions) // most)
    firsts = np.arange(0, len(positions), step)
    edges = np.append(positions[firsts], positions[-1] + 1) - 0.5
    return step, edges, np.add.reduceat(values, firsts, 1)


def _name_the_least_likely(axes: Any, profile: SiteProfile, positions: np.ndarray) -> None:
    named: list[int] = []
    for site in np.argsort(profile.share).tolist():
        if len(named) == _MOST_LABELS or profile.ancestor[site] == profile.descendant[site]:
            break
        if all(abs(site - other) > len(profile.share) / _LABELS_ACROSS for other in named):
            named.append(site)
            position = positions[site]
            name = f"{profile.ancestor[site]}{position}{profile.descendant[site]}"
            axes.text(position, profile.share[site], name, ha="center", va="top", size=8)
    axes.margins(y=0.12)
