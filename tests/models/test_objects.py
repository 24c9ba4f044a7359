import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter
from skimage import data, measure

import afgraph_torch as af
from afgraph_torch.images.checked import CheckedImage
from afgraph_torch.models.layers import Perceptron
from afgraph_torch.models.objects.merge_costs import merge_cost
from afgraph_torch.models.objects.merging import THRESHOLD, _regions_of
from afgraph_torch.models.objects.model import ObjectModel
from afgraph_torch.partition.cell_statistics import CellStatistics
from afgraph_torch.superpixels.watershed import device as batched
from afgraph_torch.superpixels.watershed import host

from ..samples import discs


def test_small_objects_and_a_large_one_are_each_a_segment(device):
    y, x = np.mgrid[:240, :360]
    truth, large = discs(240, 360, 30, 6)[1] * (x < 150), np.hypot(y - 120, x - 255) < 96
    pixels = np.uint8(discs(240, 360, radius=0)[0] + 170 * (truth > 0) + 100 * large)
    labels = af.segment(pixels, preset="objects", device=device).cpu()
    scores = af.metrics.evaluate_objects(labels, truth + 999 * large, 30)
    assert (scores["found"], scores["objects"], labels.max()) == (1, 41, 41)
    assert scores["overlap"] > 0.9


def test_coins_which_it_was_not_fitted_on():
    embedding = af.AFGraph("objects").embed(data.coins())
    regions = measure.regionprops(embedding.cut().numpy() + 1)
    assert sum(900 < each.area < 3500 and each.solidity > 0.93 for each in regions) == 24
    assert len(regions) < 34
    counts = [int(embedding.cut(detail=each).max()) for each in (0.05, 1, 400)]
    assert counts[0] < counts[1] < counts[2]


def test_working_pixels_and_a_mask_of_islands():
    pixels, truth = discs(320, 480, 80, 20)
    for options in ({"working_pixels": 40_000}, {"mask": truth > 0}):
        labels = af.segment(pixels, preset="objects", **options)
        assert af.metrics.evaluate_objects(labels, truth)["overlap"] > 0.93


def test_only_the_fitted_weights_ship():
    assert ObjectModel.shipped_weights.stat().st_size < 2_000_000


@pytest.mark.parametrize("seed", range(4))
def test_the_watersheds_back_ends_agree_and_leave_no_tiny_cells(seed):
    random, images, reliefs = np.random.default_rng(seed), [], []
    for size in random.integers(12, 60, (3, 2)).tolist():
        mask = torch.from_numpy(gaussian_filter(random.normal(size=size), 4) > -0.05)
        images.append(CheckedImage(torch.zeros(1, *size), mask if seed % 2 else None))
        relief = gaussian_filter(random.normal(size=size), 1.5) * 4000 + 300
        reliefs.append(torch.from_numpy(relief.clip(0)).short())
    boxes = [each.box for each in images]
    found = batched.cells(torch.cat([x.flatten() for x in reliefs]), images, boxes, [16] * 3, 200)
    for cells, relief, image in zip(found, reliefs, images, strict=True):
        assert cells.pixels.equal(host.cells(relief, image, image.box, 16, 200).pixels)
        assert measure.label(cells.pixels + 1, connectivity=1).max() == len(cells.areas)
        assert (cells.areas[cells.borders[:, :2].flatten().long()] >= 16).all()


def test_a_border_of_the_watershed_runs_along_the_ridge():
    relief = (3000 - 300 * (torch.arange(40) - 24.5).abs()).clamp(min=0).short().expand(20, 40)
    image = CheckedImage(torch.zeros(1, 20, 40))
    cells = host.cells(relief.contiguous(), image, image.box, 16, 200)
    assert (cells.pixels == (torch.arange(40) > 24)).all()


def test_clutter_keeps_two_large_regions_apart_but_not_a_tiny_one():
    def cost(areas, edge_density):
        means = np.zeros((2, 16))
        means[:, 3] = edge_density
        cells = CellStatistics(
            np.array(areas), means, np.array([[0, 1]]), np.array([9]), np.zeros((1, 8))
        )
        return merge_cost(Perceptron(38).on_host())(_regions_of(cells, 1))[0]

    assert cost([20_000, 20_000], 0.4) > THRESHOLD
    assert max(cost([20_000, 20_000], 0.05), cost([20, 200_000], 0.4)) < THRESHOLD / 2
