"""What hosts send each other, and how they tell that they were asked the same."""

import functools

import jax
import numpy as np
import pytest
from plain import GRAPH, cpg_model, graph_model

from jaxsmc import HostError, models
from jaxsmc.backend.wire import decode, encode, fingerprint
from jaxsmc.data.pair import Columns
from jaxsmc.inference.time_fitting import Posterior, TimeFit
from jaxsmc.solvers.options import Options


def test_results_arrive_as_they_were_sent():
    posterior = Posterior(np.arange(3.0), np.ones(3, np.float32), 0.1, (0.0, np.inf))
    fit = TimeFit(
        0.1, (0, 1), np.nan, (0, 0), -1 / 3, 0, False, posterior, 5, Columns(1, 2, 3), "é"
    )
    value = [fit, posterior, {"row": None, 2: np.int32(4)}, np.zeros(2, [("site", "i4")])]
    assert repr(decode(encode(value))) == repr(value)


def test_only_arrays_plain_data_and_the_packages_records_travel():
    for value in (print, {1}, np.array([None])):
        with pytest.raises((TypeError, ValueError)):
            encode(value)
    for name in (b"builtins:print", b"jaxsmc.backend.wire:encode", b"unknown:Record"):
        with pytest.raises(HostError):
            decode(b'["%b", []]\n' % name)


def test_fingerprints_differ_just_where_the_questions_do():
    def custom(factor, contexts=GRAPH):
        model = graph_model()
        return models.custom(
            model.base, contexts, lambda params, *_: factor * params[0, 0], model.params
        )

    def questions():
        return [
            *(cpg_model(), cpg_model(kappa=2.6), cpg_model().base, models.hot_spots()),
            *(functools.partial(max, 1), functools.partial(max, 2)),
            *(jax.jit(lambda time: time), jax.jit(lambda time: -time)),
            *(custom(1), custom(2), custom(1, GRAPH[:, ::-1])),
            *(Options(), Options(method="paper"), Options(partition=[0, 1]), (0.1,), (0.1, None)),
        ]

    prints = list(map(fingerprint, questions()))
    assert prints == list(map(fingerprint, questions()))
    assert len(set(prints)) == len(prints)
