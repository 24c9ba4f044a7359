import numpy as np
import pytest
import torch

import afgraph_torch as af
from afgraph_torch.partition import markers as markers_module
from afgraph_torch.partition import tcut

from ..samples import blocks, discs, photo, shapes, tensor

PIXELS, TRUTH = shapes()
VALUES = np.array([7, 3, 200, 1000])
CLICKS = np.zeros_like(TRUTH)
CLICKS[[2, 5, 45, 17], [2, 60, 30, 19]] = VALUES


@pytest.mark.parametrize("preset", ["paper", "parallel", "contour"])
def test_clicks_name_their_segments(preset, device, monkeypatch):
    labels = af.segment(PIXELS, markers=CLICKS, preset=preset, device=device)
    assert (labels.cpu().numpy() == VALUES[TRUTH]).mean() > 0.98
    embedding = af.AFGraph(preset, device=device).embed(PIXELS)
    embedding.cut(markers=CLICKS[::-1].copy())
    monkeypatch.setattr(tcut, "top_eigenpairs", None)  # no new solve
    assert embedding.cut(markers=CLICKS).equal(labels)


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["parallel", "contour"])
@pytest.mark.parametrize("seed", range(3))
def test_marked_pixels_keep_their_values_in_hard_and_soft_cuts(preset, seed, device):
    random = np.random.default_rng(seed)
    markers = random.integers(1, 5, (3, 48, 64)) * (random.random((3, 48, 64)) < 0.05 * seed)
    markers[:, 20, 20:22] = [[1, 2], [4, 4], [9, 1]]
    mask = np.tile(np.arange(64) > 3, (48, 1))
    stack = torch.stack([tensor(PIXELS), tensor(photo(size=(64, 48))), torch.zeros(3, 48, 64)])
    model = af.AFGraph(preset, device=device, batch_size=2)
    embedding = model.embed(stack, mask=mask)
    labels, soft = (
        embedding.cut(markers=markers).cpu().numpy(),
        embedding.soft(markers=markers).cpu(),
    )
    assert np.array_equal(model(stack, markers=markers, mask=mask).cpu(), labels)
    assert np.array_equal(labels[(markers > 0) & mask], markers[(markers > 0) & mask])
    assert np.array_equal(np.where(mask, np.unique(markers)[1:][soft.argmax(1)], -1), labels)
    assert all(set(a[mask]) == set(b[mask]) - {0} for a, b in zip(labels, markers, strict=True))
    np.testing.assert_allclose(soft.sum(1), np.broadcast_to(mask, labels.shape), atol=1e-6)


def test_gradcheck_through_markers():
    image = 0.1 + 0.8 * tensor(photo(size=(36, 30)), torch.float64)
    superpixels, markers = af.Superpixels.from_labels(blocks(30, 36, 3, 5)), torch.zeros(30, 36)
    markers[2, 2:20], markers[25, 10:30] = 1, 2
    assert torch.autograd.gradcheck(
        lambda x: af.AFGraph().embed(x, superpixels).soft(temperature=1, markers=markers),
        image.requires_grad_(),
        fast_mode=True,
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"markers": CLICKS, "n_segments": 3}, "no n_segments"),
        ({"markers": CLICKS.T}, r"shape \(64, 48\)"),
        ({"markers": 0 * CLICKS}, "needs a marker"),
        ({"markers": CLICKS, "mask": CLICKS == 0}, "needs a marker"),
        ({"markers": -CLICKS}, "needs a marker"),
        ({"markers": CLICKS / 2}, "whole numbers"),
    ],
)
def test_bad_markers(options, cause):
    with pytest.raises(ValueError, match=cause):
        af.segment(PIXELS, preset="fast", **options)


@pytest.mark.parametrize("preset", ["paper", "parallel", "contour"])
@pytest.mark.parametrize("noise", [0, 3])
def test_touching_objects_part_at_their_neck(preset, noise, device):
    y, x = np.mgrid[:90, :130]
    large, small = np.hypot(y - 45, x - 45) < 30, np.hypot(y - 45, x - 87) < 17
    markers = np.zeros((90, 130), int)
    markers[45, 45], markers[45, 87], markers[3, 3] = 1, 2, 3
    pixels = 30 + 170 * (large | small) + np.random.default_rng(0).normal(0, noise, y.shape)
    embedding = af.AFGraph(preset, device=device).embed(pixels.astype(np.uint8))
    labels, soft = embedding.cut(markers=markers).cpu(), embedding.soft(markers=markers).cpu()
    assert (
        min(
            (labels[large & ~small] == 1).float().mean(),
            (labels[small & ~large] == 2).float().mean(),
        )
        > 0.93
    )
    assert (soft.argmax(0) + 1).equal(labels)
    np.testing.assert_allclose(soft.sum(0), 1, atol=1e-6)


def test_negative_markers_leave_pixels_out():
    markers = np.where(np.arange(64) < 1, -2, CLICKS)
    spoilt = np.where(markers[..., None] < 0, np.nan, PIXELS / 255)
    embedding = af.AFGraph("parallel").embed(PIXELS)
    for labels in (
        af.segment(spoilt, markers=markers, preset="parallel"),
        embedding.cut(markers=markers),
    ):
        assert (labels.numpy() == np.where(markers < 0, -1, VALUES[TRUTH])).mean() > 0.98
        assert np.array_equal(labels == -1, markers < 0)
    assert np.array_equal(embedding.soft(markers=markers).any(0), markers >= 0)


@pytest.mark.slow
@pytest.mark.parametrize("limit", ["_MAX_TABLE", "MAX_NODES"])
def test_a_marker_in_each_of_too_many_objects_for_a_table(limit, device, monkeypatch):
    pixels, truth = discs(120, 160, 20, 6)
    markers = np.zeros_like(truth)
    markers[10::20, 10::20], markers[0, 0] = 1000 * truth[10::20, 10::20], 7
    monkeypatch.setattr(markers_module, limit, 10)
    monkeypatch.setattr(tcut, "top_eigenpairs", None)
    labels = af.segment(pixels, markers=markers, preset="objects", device=device).cpu().numpy()
    assert (labels == np.where(truth, 1000 * truth, 7)).mean() > 0.97


def test_flooding_splits_shared_cells_and_reaches_islands_beside_an_ordinary_cut(monkeypatch):
    many, mask = np.zeros_like(TRUTH), np.tile(np.arange(64) != 58, (48, 1))
    many[4::8, 4:56:8] = np.arange(1, 43).reshape(6, 7)
    superpixels = af.Superpixels.from_labels([np.where(mask, blocks(48, 64, 16), -1)] * 2)
    embedding = af.AFGraph("parallel").embed([PIXELS] * 2, superpixels)
    expected = embedding.cut(markers=[CLICKS, many])[0]
    monkeypatch.setattr(markers_module, "_MAX_TABLE", 100)
    ordinary, flooded = embedding.cut(markers=[CLICKS, many])
    assert ordinary.equal(expected)
    assert np.array_equal(flooded >= 1, mask)
    assert np.bincount(flooded[mask])[1:].min() > 40
    values, soft = np.union1d(VALUES, many[many > 0]), embedding.soft(markers=[CLICKS, many])[1]
    assert np.array_equal(values[soft.argmax(0)][mask], flooded[mask])
