"""Draws posterior histories with the SMC sampler."""

from typing import Any

from jaxsmc.checks import check_count, check_time
from jaxsmc.inference.histories import Histories, make_histories
from jaxsmc.inference.queries import ask
from jaxsmc.models.base import Model
from jaxsmc.solvers.options import Options
from jaxsmc.solvers.smc.sampled_paths import draw_paths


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
        Those of ``estimate``.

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
    query = ask(key, model, x, y, Options(**options), time, num_paths)
    return make_histories(draw_paths(query, time, num_paths), x, query.pair, model.alphabet, time)
