"""Workloads on trees."""

import functools
from collections.abc import Callable, Iterator

from . import cases
from .inputs import Inputs
from .measuring import Row, describe_estimate, warm
from .pairs import cold_and_warm

_SHORT_BRANCH = 0.005  # 2.5 substitutions in 500 sites
_REPEATS = 3


def _warm_row(case: cases.TreeCase, tolerance: float) -> tuple[Row, float]:
    call = functools.partial(case.estimate, tolerance=tolerance)
    ((result, seconds),) = warm(call, repeats=_REPEATS)
    return Row(f"{case.name}, {tolerance:g} nats", seconds, describe_estimate(result)), seconds


def tree(inputs: Inputs) -> Iterator[Row]:
    """A warm trees.estimate on a lineage and on genomes, or on your tree."""
    chosen = [inputs.lineage()]
    if not (inputs.tree or inputs.quick):
        chosen.append(cases.genomes(3000))
    for case in chosen:
        for tolerance in inputs.size((0.05, 0.01), (0.05,)):
            yield _warm_row(case, tolerance)[0]


def tree_large(inputs: Inputs) -> Iterator[Row]:
    """A simulated lineage of 700 tips and 500 sites."""
    num_tips, num_sites = inputs.size((700, 500), (4, 30))
    return cold_and_warm(cases.lineage(inputs.model(), num_tips, num_sites, _SHORT_BRANCH))


def tree_megabase(inputs: Inputs) -> Iterator[Row]:
    """A million simulated sites of 4 species."""
    return cold_and_warm(cases.genomes(inputs.size(10**6, 30)))


def tree_growth(inputs: Inputs) -> Iterator[Row]:
    """The warm time with 4 times the tips, and with 4 times the sites."""
    num_tips, num_sites, genome = inputs.size((40, 500, 20_000), (2, 20, 10))
    families: list[Callable[[int], cases.TreeCase]] = [
        lambda factor: cases.lineage(inputs.model(), num_tips * factor, num_sites, _SHORT_BRANCH),
        lambda factor: cases.genomes(genome * factor),
    ]
    for build in families:
        # The tolerance grows as the root of the size, so that each part is solved equally well.
        (first, before), (row, after) = (_warm_row(build(k), 0.05 * k**0.5) for k in (1, 4))
        yield from (first, row._replace(result=f"{after / before:.1f} times; {row.result}"))
