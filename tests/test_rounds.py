"""How jobs are cut into the rounds after which hosts meet."""

import itertools

import pytest

from jaxsmc.backend import scheduler


@pytest.mark.parametrize(
    ("seconds", "sizes"),
    [(0.1, [2, 8, 32, 40, 18]), (60, [2, *[8] * 12, 2])],
    ids=["brief", "slow"],
)
def test_rounds_hold_every_job_and_grow_only_while_brief(monkeypatch, seconds, sizes):
    monkeypatch.setattr(scheduler, "monotonic", itertools.count(step=seconds).__next__)
    rounds = list(scheduler.rounds(range(100), workers=2, usual=4, most=20))
    assert list(map(len, rounds)) == sizes
    assert list(itertools.chain(*rounds)) == list(range(100))
