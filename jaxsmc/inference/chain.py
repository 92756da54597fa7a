"""The paper's blocked Metropolis chain, as a sampler of its own."""

from typing import Any

from jaxsmc.checks import check_count, check_positive
from jaxsmc.inference.histories import Histories, make_histories
from jaxsmc.inference.queries import ask
from jaxsmc.models.base import Model
from jaxsmc.solvers.options import Options
from jaxsmc.solvers.smc.chain import run_chains


def sample_chain(
    key: Any,
    model: Model,
    x: Any,
    y: Any,
    time: float,
    *,
    num_chains: int = 64,
    num_draws: int = 16,
    num_moves: int | None = None,
    burn_in: int | None = None,
    warm_start: bool = False,
    partition: Any = None,
) -> Histories:
    """Draw histories by the random-scan blocked Metropolis chain of Mathews and Schmidler.

    Each move redraws one island's paths from the base rates. A chain can mix slowly where
    ``sample_paths`` does not; the standard errors come from the spread between chains.

    Parameters
    ----------
    key, model, x, y, time, partition
        As for ``estimate``.
    num_chains, num_draws
        Draw d of chain c is particle ``d * num_chains + c`` of the result.
    num_moves
        Block updates between draws; by default 10 for each block.
    burn_in
        Block updates before the first of those; by default 200 for each block, or none after a
        warm start.
    warm_start
        Start from the particles of the paper's SMC rather than from the base rates.

    Examples
    --------
    >>> import jax, jaxsmc
    >>> model = jaxsmc.models.cpg(50, jaxsmc.models.jc69(rate=1))
    >>> paths = jaxsmc.sample_chain(jax.random.key(0), model, "TTCATT", "TTTGTT", 0.001)
    >>> paths.num_paths, paths.probability_before(3, 2) > 0.95
    (1024, True)
    """
    time, steps = check_positive("time", time), None if warm_start else 1
    num_chains = check_count("num_chains", num_chains, 2)
    lengths = (
        check_count("num_draws", num_draws, 1),
        None if num_moves is None else check_count("num_moves", num_moves, 1),
        None if burn_in is None else check_count("burn_in", burn_in, 0),
    )
    options = Options(
        method="paper", num_particles=num_chains, num_steps=steps, partition=partition
    )
    query = ask(key, model, x, y, options, time, lengths)
    paths = run_chains(query, time, *lengths, warm_start=warm_start)
    return make_histories(paths, x, query.pair, model.alphabet, time)
