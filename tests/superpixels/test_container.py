import numpy as np
import pytest
import torch
from skimage.segmentation import slic

import afgraph_torch as af
from afgraph_torch.features.pooling import node_means
from afgraph_torch.superpixels.batch import CellBatch

from ..samples import agreement, blocks, photo, shapes


def test_saved_superpixels_give_the_same_labels(tmp_path, device):
    images, model = [photo(), shapes()[0]], af.AFGraph(device=device)
    model.oversegment(images).to(device).save(tmp_path / "kept")
    loaded = af.Superpixels.load(tmp_path / "kept")
    for again, fresh in zip(model(images, 4, superpixels=loaded), model(images, 4), strict=True):
        assert agreement(again, fresh) > 0.99


def test_format_version_1_opens(tmp_path):
    cells, labels = np.int32([[0, 1], [-1, 2]]), np.int32([[0, 0, 1], [0, 1, 1]])
    np.savez(tmp_path / "a", version=1, count=1, layout="single", cells_0=cells, labels_0=labels)
    maps = af.Superpixels.load(tmp_path / "a.npz").labels()
    assert maps.tolist() == [[[0, 0], [-1, 1]], [[0, 1], [-1, 1]]]


@pytest.mark.parametrize(
    ("change", "cause"),
    [({"version": 99}, "version 99"), ({"cells_0": np.int32([[0, 7]])}, "do not match")],
)
def test_unsound_files_are_refused(tmp_path, change, cause):
    af.Superpixels.from_labels(np.array([[0, 1]])).save(tmp_path / "a.npz")
    np.savez(tmp_path / "b.npz", **{**np.load(tmp_path / "a.npz"), **change})
    with pytest.raises(ValueError, match=cause):
        af.Superpixels.load(tmp_path / "b.npz")


def test_own_label_maps_serve_as_superpixels():
    pixels, truth = shapes()
    maps = np.stack([slic(pixels, count, 5) for count in (60, 120)])
    superpixels = af.Superpixels.from_labels(maps)
    assert agreement(superpixels.labels()[1], maps[1]) == 1
    assert agreement(af.segment(pixels, 4, superpixels=superpixels), truth) > 0.95


def test_bad_label_maps():
    with pytest.raises(ValueError, match="integers"):
        af.Superpixels.from_labels(torch.rand(4, 4))
    too_fine = af.Superpixels.from_labels(torch.arange(10_000).view(100, 100))
    with pytest.raises(ValueError, match="coarser"):
        af.segment(torch.rand(3, 100, 100), 2, superpixels=too_fine)


@pytest.mark.parametrize("preset", ["paper", "contour"])
def test_a_reduced_image_comes_back_along_its_own_edges(preset):
    pixels, truth = shapes(480, 640)
    labels = af.segment(pixels, 4, preset=preset, working_pixels=5000)
    assert agreement(labels, truth) > 0.999  # blocks of 8 x 8 would reach 0.97


def test_many_channels_are_pooled_as_few_are(generator, device):
    labels = [blocks(40, 50, 7, 11), blocks(33, 30, 9)]
    labels[0][:, :10, :10] = -1
    cells = CellBatch(af.Superpixels.from_labels(labels)._cells, device, torch.float32)
    maps = [torch.randn(12, *size, generator=generator).to(device) for size in ((4, 5), (3, 3))]
    maps[0][:, 0, 0] = torch.nan
    torch.testing.assert_close(node_means(maps, cells), cells.mean_into_nodes(cells.pool(maps)))
