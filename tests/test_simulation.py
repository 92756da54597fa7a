import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import chisquare

import jaxsmc
from jaxsmc import InputError, simulate

KEY = jax.random.key(0)
MODEL = jaxsmc.models.cpg(6, jaxsmc.models.hky(3, [0.4, 0.1, 0.2, 0.3]))


def test_a_traced_draw_is_the_plain_one_as_indices():
    x = np.array([0, 1, 2, -1, 3, 1, 2, 0] * 4)
    expected = ["ACGT".find(letter) for letter in simulate(KEY, MODEL, x, 0.5)]
    assert expected != x.tolist()
    assert jax.jit(simulate)(KEY, MODEL, x, 0.5).tolist() == expected


def test_draws_under_vmap_follow_the_exact_law():
    keys = jax.random.split(KEY, 4000)
    draws = np.asarray(jax.vmap(lambda key: simulate(key, MODEL, "C-G", 0.3))(keys))
    ends = ["".join(end) for end in itertools.product("ACGT", repeat=2)]
    law = np.exp([jaxsmc.exact_log_likelihood(MODEL, "CG", end, 0.3) for end in ends])
    counts = np.bincount(draws @ [4, 1], minlength=16)
    assert chisquare(counts, len(keys) * law / law.sum()).pvalue > 1e-3


def test_a_fault_under_vmap_spoils_only_its_own_draw():
    times = jnp.array([0.0, -1.0, jnp.nan, 1e12])
    draws = jax.vmap(lambda time: simulate(KEY, MODEL, "CG", time))(times)
    assert draws.tolist() == [[1, 2], [-2, -2], [-2, -2], [-2, -2]]
    with pytest.raises(InputError, match="has -2"):
        jaxsmc.estimate(KEY, MODEL, "CG", draws[1], 0.1)
    with pytest.raises(InputError, match="check its units"):
        simulate(KEY, MODEL, "CG", 1e12)
