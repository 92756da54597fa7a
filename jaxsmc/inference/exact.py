"""The exact likelihood of a short pair."""

from typing import Any

from jaxsmc.backend.jax_internals import is_traced
from jaxsmc.checks import check_time
from jaxsmc.models.base import Model
from jaxsmc.paths.pair import encode_pair
from jaxsmc.solvers.exact import solve_exactly


def exact_log_likelihood(model: Model, x: Any, y: Any, time: Any) -> Any:
    """Compute log p(y | x, T) from exp(T Q), for up to 2**20 states, or 10 bases.

    Masked sites do not count. The result is a float, computed in float64. Under a JAX
    transformation it is an array in JAX's precision, differentiable in the time and the model,
    and NaN if the time and the largest total rate multiply to more than 256.

    Parameters
    ----------
    model, x, y, time
        As for ``estimate``.

    Examples
    --------
    >>> from jaxsmc import models
    >>> model = models.cpg(50, models.jc69(rate=1))
    >>> round(exact_log_likelihood(model, "TTCATT", "TTTGTT", 0.001), 6)
    -10.687073
    """
    pair = encode_pair(model, x, y)
    return solve_exactly(model, pair, time if is_traced(time) else check_time(time))
