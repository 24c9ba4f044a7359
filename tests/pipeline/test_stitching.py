"""A known map of cells is cut into tiles. Stitching must give back that map and its tables."""

import numpy as np
import pytest
from scipy.spatial import KDTree
from skimage.measure import label

from afgraph_torch.images import tiles as layout
from afgraph_torch.partition.cell_statistics import CellStatistics
from afgraph_torch.pipeline.tiles import solving
from afgraph_torch.pipeline.tiles.stitching import Mosaic

SIZE = (37, 50)
WHOLE = np.s_[0 : SIZE[0], 0 : SIZE[1]]


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr(layout, "CORE", 16)
    monkeypatch.setattr(layout, "MARGIN", 4)


def statistics(pixels, values):
    """By a plain loop. A border's cue is the mean of `values` on both its sides."""
    borders = {}
    for here, there in ((np.s_[1:], np.s_[:-1]), (np.s_[:, 1:], np.s_[:, :-1])):
        sides = pixels[here], pixels[there], (values[here] + values[there]) / 2
        for one, other, cue in zip(*map(np.ravel, sides), strict=True):
            if one != other and min(one, other) >= 0:
                borders.setdefault((min(one, other), max(one, other)), []).append(cue)
    cells, pairs = range(pixels.max() + 1), sorted(borders)
    return CellStatistics(
        np.array([(pixels == cell).sum() for cell in cells]),
        np.array([[values[pixels == cell].mean()] for cell in cells]),
        np.array(pairs, np.int32).reshape(-1, 2),
        np.array([len(borders[pair]) for pair in pairs], int),
        np.array([np.mean(borders[pair]) for pair in pairs]).reshape(-1, 1),
    )


def mosaic_of(seen_by, values, compress=False):
    mosaic = Mosaic(SIZE, compress)
    for tile in layout.tiles_of(SIZE):
        seen, own = seen_by(tile), values[tile.core]
        core = label(seen[tile.inner] + 1, connectivity=1).astype(np.int32) - 1
        along = [side[:, None] for side in solving._sides(own)]
        edges = solving._tile_edges(core, seen, tile, along)
        mosaic.add(tile, solving.SolvedTile(core, statistics(core, own), edges))
    return mosaic


@pytest.mark.parametrize("seed", range(4))
def test_tiles_that_agree_give_the_whole_images_cells(seed):
    random, places = np.random.default_rng(seed), np.indices(SIZE).reshape(2, -1).T
    voronoi = KDTree(random.uniform(0, SIZE, (14, 2))).query(places)[1].reshape(SIZE)
    cells = label(voronoi + seed % 2, connectivity=1) - 1  # with an even seed, one is masked
    values = random.random(SIZE)
    mosaic = mosaic_of(lambda tile: cells[tile.seen], values, compress=seed < 2)
    found, expected = mosaic.stitch(), statistics(cells, values)
    assert np.array_equal(mosaic.labels()(WHOLE), cells)
    assert np.array_equal(
        mosaic.labels(np.arange(99) * 2)(np.s_[5:20, 9:41]), (2 * cells).clip(-1)[5:20, 9:41]
    )
    order = np.lexsort(found.pairs.T[::-1])
    for ours, theirs in zip((*found[:2], *(x[order] for x in found[2:])), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-5)


def test_a_cell_crosses_a_seam_only_if_both_tiles_saw_it_cross():
    def seen_by(tile):
        """Only the second column of tiles sees a border, on its left seam."""
        return (np.indices(SIZE)[1] >= 16)[tile.seen] * (tile.core[1].start == 16)

    mosaic = mosaic_of(seen_by, np.zeros(SIZE))
    assert mosaic.stitch().lengths.tolist() == [SIZE[0]]
    assert np.array_equal(mosaic.labels()(WHOLE), np.indices(SIZE)[1] >= 16)
