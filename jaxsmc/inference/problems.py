"""The step from a user's arguments to a surveyed problem, and the answers that need no sampler."""

import math
from typing import Any

import jax
import numpy as np

from jaxsmc.errors import InputError
from jaxsmc.models.base import Model, is_traced
from jaxsmc.paths.pair import encode_pair
from jaxsmc.paths.sites import pad
from jaxsmc.solvers.smc.kernel.density import leave_in_x
from jaxsmc.solvers.smc.planning.plan import Problem, pose_problem


def prepare(model: Model, x: Any, y: Any) -> Problem:
    """Check and survey a model and a pair."""
    if is_traced(model):
        raise InputError(
            "The model is under jit, vmap or grad, but its values are needed to size the arrays. "
            "Build f = jaxsmc.log_likelihood_fn(...) outside, and pass the model to f."
        )
    return pose_problem(model, encode_pair(model, x, y))


def ruled_out(problem: Problem) -> np.ndarray:
    """For each padded site, the residues that y does not allow."""
    return pad(~problem.pair.allowed, len(problem.sites.start), 0)


def at_time_zero(problem: Problem) -> tuple[float, float]:
    """log p and its derivative from the right."""
    if problem.pair.mutated.any():
        return -math.inf, math.inf if np.isfinite(problem.fewest_jumps).all() else 0.0
    rates = jax.jit(leave_in_x)(problem.model, problem.sites, ruled_out(problem))
    return 0.0, -float(np.asarray(rates, float).sum())
