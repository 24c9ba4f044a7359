import numpy as np
import pytest
import torch
from skimage.measure import label

import afgraph_torch as af
from afgraph_torch.partition.cleaning import clean

from ..samples import agreement, photo, shapes


@pytest.mark.parametrize("working_pixels", [None, 3000])
@pytest.mark.parametrize("preset", ["paper", "contour"])
def test_cuts_are_exact_nested_and_connected(preset, working_pixels, device):
    embedding = af.AFGraph(preset, device=device, working_pixels=working_pixels).embed(photo())
    cells, coarser = embedding._parts[0].cells.n_cells[0], None
    for k in (1, 2, 7, 40, 250, cells):
        labels = embedding.hierarchy().cut(k).cpu()
        assert labels.max() + 1 == k == label(labels.numpy() + 1, connectivity=1).max()
        assert coarser is None or len((labels * cells + coarser).unique()) == k
        coarser = labels
    assert embedding.hierarchy().cut(cells + 5).max() + 1 == cells


@pytest.mark.parametrize("preset", ["paper", "contour"])
def test_a_threshold_keeps_the_borders_that_the_map_shows_as_stronger(preset):
    hierarchy = af.AFGraph(preset).embed(photo()).hierarchy()
    strength = hierarchy.boundaries()
    assert 0 == strength.min() < strength.max() <= 1
    for threshold in strength.unique()[[0, -30, -5, -1]].tolist():
        labels = hierarchy.cut(threshold=threshold)
        drawn = torch.zeros_like(labels, dtype=torch.bool)
        drawn[:-1] |= labels[1:] != labels[:-1]
        drawn[:, :-1] |= labels[:, 1:] != labels[:, :-1]
        assert drawn.equal(strength > threshold)
    with pytest.raises(ValueError, match="not both"):
        hierarchy.cut(3, threshold=0.5)


@pytest.mark.parametrize("preset", ["paper", "contour"])
def test_detail_moves_the_automatic_k(preset):
    embedding = af.AFGraph(preset).embed(photo())
    coarse, usual, fine = (embedding.cut(detail=detail) for detail in (0.2, 1, 5))
    assert coarse.max() < usual.max() < fine.max()
    assert af.segment(photo(), preset=preset, detail=5).equal(fine)


def test_contour_finds_the_parts_of_a_flat_drawing():
    pixels, truth = shapes(160, 240, noise=0)
    assert agreement(af.segment(pixels, preset="contour"), truth) == 1


def test_islands_join_last():
    pixels, _ = shapes()
    mask = np.ones((48, 64), bool)
    mask[:, 20:24] = False
    labels = af.segment(pixels, 2, mask=mask, partition="hierarchy")
    assert (labels[:, :20] == 1).all()
    assert (labels[:, 24:] == 0).all()


def test_cleaning():
    labels = np.int32([[0, 0, 0, 1, 2, 2, 2, 2, 0, 0]])
    rgb = torch.tensor([0, 0, 0, 0.8, 1, 1, 1, 1, 0, 0]).expand(3, 1, 10)
    assert clean(labels, rgb, True, 0).tolist() == [[1, 1, 1, 3, 0, 0, 0, 0, 2, 2]]
    assert clean(labels, rgb, False, 2).tolist() == [[0, 0, 0, 1, 1, 1, 1, 1, 0, 0]]
