"""Descendants drawn from a model."""

from typing import Any

from jaxsmc.checks import check_time
from jaxsmc.inference.queries import as_ticket, ask
from jaxsmc.models.base import Model
from jaxsmc.parallel.scheduler import Scheduler
from jaxsmc.paths.pair import as_text, write_sites
from jaxsmc.solvers.gillespie import evolve
from jaxsmc.solvers.options import Options


def simulate(key: Any, model: Model, x: Any, time: float) -> str:
    """Draw y from p(y | x, T), exactly.

    Parameters
    ----------
    key, model, x, time
        As for ``estimate``.

    Returns
    -------
    A string aligned with x, whose gaps, breaks and masked sites it keeps.

    Examples
    --------
    >>> import jax, jaxsmc
    >>> y = jaxsmc.simulate(jax.random.key(0), jaxsmc.models.cpg(10), "AC-GNACGT", 0.5)
    >>> len(y), y[2], y[4]
    (9, '-', 'N')
    """
    own = as_ticket(key)._replace(scheduler=Scheduler())  # Each host may draw its own.
    query = ask(own, model, x, x, Options())
    residues = evolve(query, check_time(time))
    return write_sites(as_text("x", x, model.alphabet), query.pair, model.alphabet, residues)
