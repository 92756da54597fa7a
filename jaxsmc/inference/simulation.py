"""Descendants drawn from a model."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsmc.backend.jax_internals import is_traced
from jaxsmc.backend.keys import key_data
from jaxsmc.checks import check_time, refuses_unknown_keywords
from jaxsmc.data.pair import as_text, encode_pair, write_sites
from jaxsmc.errors import InputError
from jaxsmc.models.base import Model
from jaxsmc.solvers.simulation import evolve, evolve_traced


@refuses_unknown_keywords()
def simulate(key: Any, model: Model, x: Any, time: Any) -> Any:
    """Draw y from p(y | x, T), exactly.

    Parameters
    ----------
    key, model, x, time
        As for ``estimate``. Each may be under ``jit`` or ``vmap``; x then as residue indices.

    Returns
    -------
    A string aligned with x, whose gaps, breaks and masked sites it keeps. JAX has no strings, so
    if an argument is traced, the same draw comes as a residue index for each site of x, and -1 for
    a masked one. All are -2 for a time or a rate that would otherwise raise an error.

    Examples
    --------
    >>> import jax, jaxsmc
    >>> y = jaxsmc.simulate(jax.random.key(0), jaxsmc.models.cpg(10), "AC-GNACGT", 0.5)
    >>> len(y), y[2], y[4]
    (9, '-', 'N')
    >>> draw = jax.vmap(lambda key: jaxsmc.simulate(key, jaxsmc.models.cpg(10), "ACGNACGT", 0.5))
    >>> draw(jax.random.split(jax.random.key(0), 100)).shape
    (100, 8)
    """
    words, letters = key_data(key), x
    if is_traced(x):
        x = jnp.asarray(x)
        letters = np.zeros(x.shape, x.dtype)
    pair = encode_pair(model, letters, letters)
    time = time if is_traced(time) else check_time(time)
    if not is_traced((words, model, x, time)):
        residues = evolve(np.asarray(words), model, pair, time)
        return write_sites(as_text("x", x, model.alphabet), pair, model.alphabet, residues)
    if jnp.size(time) != 1:
        raise InputError(f"time has shape {jnp.shape(time)}; give one number, or use jax.vmap.")
    start = x.astype(jnp.int32) if is_traced(x) else jnp.asarray(pair.start)
    return evolve_traced(words, model, pair, start, jnp.asarray(time, float).reshape(()))
