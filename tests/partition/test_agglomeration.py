"""Merging on small graphs, against SciPy's linkage and against sums made by hand."""

from itertools import combinations

import numpy as np
import pytest
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import pdist

from afgraph_torch.partition.agglomeration import Regions
from afgraph_torch.partition.spectral_merging import AFTER_EMBEDDING, SPECTRAL_COST
from afgraph_torch.partition.trees import Agglomeration, Tree, threshold_for_detail

from ..samples import agreement


def regions_of(areas, pairs, cues):
    """Each border has length 1."""
    borders = np.column_stack([np.ones(len(cues)), cues])
    return Regions(np.array(areas, float)[:, None], np.array(pairs, np.int32), borders)


def mean_cue(regions):
    return regions.borders[:, 1] / regions.borders[:, 0]


def whole_tree(regions):
    return Agglomeration(lambda: regions, [lambda each: each.merge_down(mean_cue, 1)]).tree()


@pytest.mark.parametrize("seed", range(5))
def test_on_a_complete_graph_the_mean_cue_gives_average_linkage(seed):
    distances = pdist(np.random.default_rng(seed).random((20, 2))) / 2
    tree = whole_tree(regions_of([1] * 20, list(combinations(range(20), 2)), distances))
    expected = linkage(distances, "average")
    np.testing.assert_allclose(tree.strengths, expected[:, 2])
    for count in (2, 5, 11):
        assert agreement(tree.cut(count), fcluster(expected, count, "maxclust")) == 1


def test_sweeps_keep_areas_and_borders_exact():
    random, grid = np.random.default_rng(0), np.arange(900).reshape(30, 30)
    sides = (grid[:, :-1], grid[:, 1:]), (grid[:-1], grid[1:])
    pairs = np.concatenate([np.stack(each, -1).reshape(-1, 2) for each in sides])
    areas, cues = random.integers(1, 50, 900), random.random(len(pairs))
    regions = regions_of(areas, pairs, cues)
    regions.merge_down(mean_cue, 25)
    assert np.array_equal(regions.totals[:, 0], np.bincount(regions.owners, areas))
    ends = np.sort(regions.owners[pairs], 1)
    assert {*map(tuple, np.sort(regions.pairs, 1))} == {(a, b) for a, b in ends if a != b}
    for pair, border in zip(np.sort(regions.pairs, 1), regions.borders, strict=True):
        own = cues[(ends == pair).all(1)]
        np.testing.assert_allclose(border, [len(own), own.sum()])
    regions.merge_down(mean_cue, 1)
    assert Tree(*regions.tree()).cut(25).max() == 24


def test_only_borders_up_to_the_level_merge():
    regions = regions_of([1] * 5, [(0, 1), (1, 2), (2, 3), (3, 4)], [0.1, 0.7, 0.3, 0.2])
    while regions.merge_under(mean_cue(regions), 0.3):
        pass
    assert regions.owners.tolist() == [0, 0, 1, 1, 1]


def test_a_merge_is_never_weaker_than_those_below_it():
    regions = regions_of([1] * 3, [(0, 1), (1, 2)], [0.4, 0.5])
    regions.merge_down(mean_cue, 2)
    regions.merge_down(lambda _: np.array([0.1]), 1)
    assert regions.tree()[1].tolist() == [0.4, 0.4]


def test_islands_join_last_and_the_smallest_first():
    tree = whole_tree(regions_of([5, 5, 1, 3], [(0, 1)], [0.2]))
    assert tree.strengths.tolist() == [0.2, 1, 1]
    assert tree.cut(2).tolist() == [0, 0, 0, 1]
    assert [tree.count_above(each) for each in (0.1, 0.2, 1)] == [4, 3, 1]
    assert tree.border_strengths(np.int32([[0, 1], [1, 3]])).tolist() == pytest.approx([0.2, 1])


def test_detail_divides_the_thresholds_odds_by_its_root():
    assert [threshold_for_detail(0.5, each) for each in (1 / 9, 1, 9)] == [0.75, 0.5, 0.25]


@pytest.mark.parametrize("seed", range(3))
def test_a_compiled_cost_merges_as_it_does_sweep_by_sweep(seed):
    random, size = np.random.default_rng(seed), 400
    pairs = np.array([(n, n + step) for step in (1, 20) for n in range(size - step)])
    tables = 1 + random.random((size, AFTER_EMBEDDING)), pairs, 1 + random.random((len(pairs), 2))
    trees, levels = [], np.quantile(SPECTRAL_COST(Regions(*tables)), [0.02, 0.05, 0.1])
    for cost in (SPECTRAL_COST, SPECTRAL_COST.__call__):
        (regions := Regions(*tables)).merge_by_levels(cost, levels)
        assert cost(regions).min() > levels[-1]
        assert len(regions.totals) < size
        regions.merge_down(cost, 1)
        trees.append(regions.tree())
    assert all(map(np.array_equal, *trees))
