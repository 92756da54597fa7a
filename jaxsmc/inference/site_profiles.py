"""Where along a pair the likelihood comes from, and where the model fails."""

import dataclasses
import math
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxsmc.checks import check_positive, refuses_unknown_keywords
from jaxsmc.data.pair import Columns, GenomeCoordinates, as_text, genome_positions
from jaxsmc.errors import InputError, report
from jaxsmc.inference.queries import local_context, pair_query
from jaxsmc.models.base import Model
from jaxsmc.solvers import dispatch
from jaxsmc.solvers.interface import UNREACHABLE, PairQuery, Unreachable
from jaxsmc.solvers.options import Options


@dataclasses.dataclass(frozen=True)
class SiteProfile:
    """A pair's likelihood, site by site. The arrays have an entry for each base of x.

    Attributes
    ----------
    column, ancestor, descendant
        The site's column in the alignment, from 0, and its letters in x and y.
    source, position
        Its sequence in the genome, and its position there from 0; None without ``coordinates``.
    share
        Its part of ``log_likelihood``. What two sites owe to each other is split evenly.
    substitutions
        Its expected number of substitutions, given x and y.
    predicted
        The number that its rates predict, along the same histories. Where ``substitutions`` keeps
        exceeding this, the model's rates are too low: the difference is the derivative of log p in
        the log of a factor on the site's rates.
    log_likelihood, standard_error, time, columns, status
        As in ``Estimate``.
    """

    column: Int[np.ndarray, "site"] = dataclasses.field(repr=False)
    ancestor: np.ndarray = dataclasses.field(repr=False)
    descendant: np.ndarray = dataclasses.field(repr=False)
    source: np.ndarray | None = dataclasses.field(repr=False)
    position: Int[np.ndarray, "site"] | None = dataclasses.field(repr=False)
    share: Float[np.ndarray, "site"] = dataclasses.field(repr=False)
    substitutions: Float[np.ndarray, "site"] = dataclasses.field(repr=False)
    predicted: Float[np.ndarray, "site"] = dataclasses.field(repr=False)
    log_likelihood: float
    standard_error: float
    time: float
    columns: Columns
    status: str


@refuses_unknown_keywords()
def site_profile(
    model: Model,
    x: Any,
    y: Any,
    time: float,
    *,
    tolerance: float = 0.05,
    coordinates: GenomeCoordinates = (),
) -> SiteProfile:
    """Split log p(y | x, T) among the sites, and count each site's expected substitutions.

    It uses windows, and so takes DNA models with a local context. For other models,
    ``sample_paths`` gives the substitutions.

    Parameters
    ----------
    model, x, y, time, tolerance
        As for ``estimate``.
    coordinates
        The ``.coordinates`` of a pair that ``io.read_pairs`` found in a MAF.

    Examples
    --------
    >>> import jaxsmc
    >>> model = jaxsmc.models.cpg(50, jaxsmc.models.jc69(rate=1))
    >>> sites = jaxsmc.site_profile(model, "TTCATT", "TTTGTT", 0.001)
    >>> sites.substitutions.round(1).tolist(), round(float(sites.share.sum()), 2)
    ([0.0, 0.0, 1.0, 1.0, 0.0, 0.0], -10.69)
    """
    time = check_positive("time", time)
    query = pair_query(local_context(), model, x, y, Options(tolerance=tolerance))
    return site_profile_of(query, x, y, time, coordinates)


def site_profile_of(
    query: PairQuery, x: Any, y: Any, time: float, coordinates: GenomeCoordinates
) -> SiteProfile:
    """``site_profile``, once the arguments are checked."""
    try:
        values, problems = dispatch.site_values(query, time)
    except Unreachable:
        raise InputError(UNREACHABLE) from None
    model, column = query.model, query.pair.column
    ancestor, descendant = (
        np.array([as_text(name, row, model.alphabet).upper()]).view("U1")[column]
        for name, row in (("x", x), ("y", y))
    )
    source = position = None
    if coordinates:
        source, position = genome_positions(as_text("x", x, model.alphabet), coordinates, column)
    return SiteProfile(
        column=column,
        ancestor=ancestor,
        descendant=descendant,
        source=source,
        position=position,
        share=values.shares,
        substitutions=values.jumps.clip(0),
        predicted=values.exposure.clip(0),
        log_likelihood=math.fsum(values.shares),
        standard_error=values.error,
        time=time,
        columns=query.pair.columns,
        status=report(problems),
    )
