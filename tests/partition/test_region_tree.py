import numpy as np
import pytest
import torch
from scipy.sparse import csr_array
from skimage.measure import regionprops

from afgraph_torch.partition import cell_geometry
from afgraph_torch.partition.agglomeration import Regions
from afgraph_torch.partition.region_overlaps import best_matches
from afgraph_torch.partition.region_selection import RegionSet, disjoint_regions, suppress_overlaps
from afgraph_torch.partition.region_tree import RegionTree
from afgraph_torch.partition.trees import Tree
from afgraph_torch.superpixels.cells import Cells

from ..samples import blocks

CELLS = Cells.from_maps(blocks(20, 27, 4, 5).astype(np.int32))
PAIRS, AREAS = CELLS.borders[:, :2].contiguous().numpy(), CELLS.areas.numpy()


def random_tree(seed):
    """And the `(N, C)` membership of its nodes, found from the parents alone."""
    borders = np.column_stack([np.ones(len(PAIRS)), np.random.default_rng(seed).random(len(PAIRS))])
    regions = Regions(AREAS[:, None].astype(float), PAIRS, borders)
    regions.merge_down(lambda own: own.borders[:, 1] / own.borders[:, 0], 1)
    tree = RegionTree.of(Tree(*regions.tree()), PAIRS)
    members = np.eye(len(tree.parents), len(AREAS), dtype=bool)
    for node, parent in enumerate(tree.parents):
        members[parent] |= members[node]
    return tree, members


@pytest.mark.parametrize("seed", range(4))
def test_attributes_equal_their_definitions(seed):
    (tree, members), random = random_tree(seed), np.random.default_rng(seed)
    values, along = random.normal(size=(len(AREAS), 2)), random.random((len(PAIRS), 1))
    one, other = members[:, PAIRS[:, 0]], members[:, PAIRS[:, 1]]
    assert all(set(tree.cells_of(n)) == set(np.flatnonzero(x)) for n, x in enumerate(members))
    np.testing.assert_allclose(tree.region_sums(values), members @ values, atol=1e-9)
    np.testing.assert_allclose(tree.inner_sums(along), (one & other) @ along, atol=1e-9)
    np.testing.assert_allclose(tree.outline_sums(along), (one ^ other) @ along, atol=1e-9)
    around = (one & ~other) @ (along * values[PAIRS[:, 1]])
    around += (other & ~one) @ (along * values[PAIRS[:, 0]])
    np.testing.assert_allclose(tree.surround_sums(values, along[:, 0]), around, atol=1e-9)

    areas, holds = members @ AREAS, (members[:, None] >= members[None]).all(-1)
    larger = [
        np.append(np.flatnonzero(holds[:, n] & (areas >= 1.3 * x)), len(areas) - 1)[0]
        for n, x in enumerate(areas)
    ]
    smaller = [np.flatnonzero(holds[n] & (areas > 0.75 * x))[0] for n, x in enumerate(areas)]
    assert tree.larger_ancestors(areas, 1.3).tolist() == larger
    assert tree.main_descendants(areas, 0.75).tolist() == smaller


@pytest.mark.parametrize("seed", range(4))
def test_the_best_match_of_each_node(seed):
    tree, members = random_tree(seed)
    truth = blocks(20, 27, 7 + seed)[0]
    counts = csr_array((np.ones(truth.size), (CELLS.pixels.flatten().numpy(), truth.ravel())))
    shared, areas = members @ counts.toarray(), members @ AREAS
    expected = (shared / (areas[:, None] + counts.sum(0) - shared)).max(1)
    ious, _ = best_matches(tree, counts, areas)
    np.testing.assert_allclose(ious[expected > 0.05], expected[expected > 0.05])


@pytest.mark.parametrize("seed", range(4))
def test_selections_equal_plain_greedy_ones(seed):
    trees, members = zip(random_tree(seed), random_tree(seed + 10), strict=True)
    regions, members = RegionSet.of(trees), np.vstack(members)
    scores, areas = np.random.default_rng(seed).random(len(members)), members @ AREAS
    shared = (members * AREAS) @ members.T
    ious, worst, expected = shared / (areas + areas[:, None] - shared), np.zeros(len(areas)), []
    for _ in range(30):
        expected.append((scores * (1 - worst**0.7) * (worst <= 0.8)).argmax())
        worst = np.maximum(worst, ious[expected[-1]])
    boxes = np.tile([0, 0, 27, 20], (len(areas), 1))
    assert suppress_overlaps(regions, scores, boxes, AREAS, 30)[0].tolist() == expected

    labels = np.zeros(len(AREAS), int)
    for row in sorted(np.flatnonzero(scores > 0.5), key=lambda row: -scores[row]):
        if AREAS @ (members[row] & (labels > 0)) <= (1 - 0.8) * areas[row]:
            labels[members[row] & (labels == 0)] = labels.max() + 1
    assert disjoint_regions(regions, scores, AREAS, 0.5)[0].tolist() == labels.tolist()


def test_geometry_is_the_same_by_windows_and_by_tensors(monkeypatch):
    pixels = CELLS.pixels.numpy().copy()
    pixels[9, 3:20:4] = -1
    monkeypatch.setattr(cell_geometry, "_WINDOW", 8)
    moments, extents = cell_geometry._on_host(pixels.__getitem__, pixels.shape, len(AREAS))
    on_device = cell_geometry._on_device(torch.from_numpy(pixels), len(AREAS)).numpy()
    assert np.array_equal(np.hstack([moments, extents]), on_device)
    for region in regionprops(pixels + 1):
        y, x = region.coords.T
        own = [len(y), y.sum(), x.sum(), y @ y, y @ x, x @ x]
        assert moments[region.label - 1, :6].tolist() == own
        assert cell_geometry.boxes_of(extents)[region.label - 1, [1, 0, 3, 2]].tolist() == list(
            region.bbox
        )
    assert moments[:, cell_geometry.EXPOSED].sum() == 2 * (20 + 27) + 4 * 5
