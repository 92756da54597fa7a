import numpy as np
import pytest
from plain import GRAPH, cpg_model

from jaxsmc import models
from jaxsmc.data.pair import encode_pair
from jaxsmc.solvers.smc.planning.blocks import colour_blocks, find_neighbours, group_blocks
from jaxsmc.solvers.smc.planning.islands import edge_sites, find_islands, island_partition


@pytest.mark.parametrize("count", [1, 2, 7])
def test_island_problem_has_one_block_for_each_island(count):
    pair = encode_pair(models.cpg(50), f"T{'TCAT' * count}T", f"T{'TTGT' * count}T")
    blocks = island_partition(pair, np.zeros(len(pair.start)))
    assert blocks.tolist() == [0, *np.repeat(range(count), 4), count - 1]
    assert not pair.mutated[edge_sites(pair.contexts, blocks)].any()


def test_mutations_whose_contexts_overlap_share_an_island():
    pair = encode_pair(cpg_model(), "AAAAAAAA", "CACAACAA")
    assert find_islands(pair).tolist() == [0, -1, 0, -1, -1, 1, -1, -1]


def test_a_long_unknown_stretch_gets_blocks_of_its_own():
    pair = encode_pair(cpg_model(), "A" * 103, "ACA" + "N" * 100)
    blocks = island_partition(pair, np.full(103, 0.1))
    assert np.bincount(blocks).max() <= 25
    assert len(set(blocks[:3])) == 1


def test_blocks_that_do_not_touch_still_meet_in_a_site_between_them():
    neighbours = find_neighbours(cpg_model().contexts(5), np.array([0, 0, 1, 2, 2]))
    assert neighbours[0].tolist() == [0, 1, 2]


@pytest.mark.parametrize("contexts", [GRAPH, cpg_model().contexts(40)])
def test_no_rate_term_involves_two_blocks_of_a_group(contexts):
    blocks = np.arange(len(contexts)) // 2
    groups = group_blocks(colour_blocks(find_neighbours(contexts, blocks)), 4)
    assert sorted(groups[groups >= 0]) == list(range(blocks.max() + 1))
    for site, context in enumerate(contexts):
        involved = set(blocks[[site, *context[context >= 0]]])
        assert all(len(involved & set(group)) <= 1 for group in groups)
