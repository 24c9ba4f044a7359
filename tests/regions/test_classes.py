import numpy as np
import pytest
import torch
from PIL import Image, ImageDraw, ImageFont
from skimage import data
from skimage.filters import threshold_sauvola

import afgraph_torch as af
from afgraph_torch.images import tiles as layout
from afgraph_torch.regions.classes import clustering
from afgraph_torch.regions.classes.descriptions import Description

from ..samples import agreement, shapes


def noisy(truth, dark, light, seed=0):
    noise = np.random.default_rng(seed).normal(0, 4, (*truth.shape, 3))
    return (np.where(truth[..., None], dark, light) + noise).clip(0, 255).astype(np.uint8)


def cells():
    y, x = np.mgrid[:192, :192]
    truth = np.hypot(y % 48 - 24, x % 48 - 24) < 13
    return noisy(truth, [120, 60, 150], [230, 215, 225]), truth


def page():
    sheet = Image.new("1", (400, 260))
    lines = "The quick brown fox\njumps over the lazy\ndog, and five boxing\nwizards jump quickly"
    ImageDraw.Draw(sheet).text(
        (14, 14), lines, 1, ImageFont.load_default(38), spacing=18, stroke_width=1
    )
    light = np.linspace(0.7, 1, 400)[:, None]  # a scan is darker towards the binding
    return (noisy(np.array(sheet), [35, 35, 40], [240, 236, 225]) * light).astype(
        np.uint8
    ), np.array(sheet)


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["paper", "parallel", "contour"])
@pytest.mark.parametrize("make", [cells, page])
def test_like_objects_on_a_background_are_two_classes(make, preset):
    pixels, truth = make()
    found = af.SegmentClasses(2, preset=preset).fit(pixels)(pixels).numpy() == 1
    overlap = (found & truth).sum() / (found | truth).sum()
    assert overlap > 0.75  # some counters of letters are filled


def test_a_region_keeps_its_class_across_noisy_frames(device):
    frames = [shapes(seed=seed, noise=3 + seed)[0] for seed in range(6)]
    classes = af.SegmentClasses(4, device=device).fit(frames[:2])
    assert agreement(torch.stack(classes(frames)), np.stack([shapes()[1]] * 6)) > 0.95


def test_own_labels_and_features_and_the_ways_to_keep_the_classes(tmp_path, generator):
    labels = torch.arange(6).repeat_interleave(4).expand(2, 8, 24).clone()
    kinds = torch.tensor([[0, 1, 0, 2, 0, 1], [1, 0, 0, 0, 2, 2]])
    features = torch.eye(20)[kinds].mT[:, :, None] + 0.05 * torch.randn(
        2, 20, 1, 6, generator=generator
    )
    images, labels[:, 0] = torch.zeros(2, 3, 8, 24), -1
    classes = af.SegmentClasses(3, preset="fast", value_range=(0, 2)).fit(
        images, labels, features=features
    )
    classes.save(tmp_path / "a.npz")
    loaded, copied = af.SegmentClasses.load(tmp_path / "a.npz"), af.SegmentClasses(3, preset="fast")
    copied.load_state_dict(classes.state_dict())
    assert loaded.segmenter.options == classes.segmenter.options
    for each in (classes, loaded, copied):
        found = each(images, labels, features=features)
        assert (found[:, 0] == -1).all()
        assert agreement(found[:, 1, ::4], kinds) == 1
    with pytest.raises(ValueError, match="fitted on own features, not colour"):
        loaded(images)
    with pytest.raises(ValueError, match="20 features, not 9"):
        loaded(images, labels, features=features[:, :9])
    with pytest.raises(ValueError, match="not fitted yet"):
        af.SegmentClasses(2)(images)


def test_the_sample_is_bounded_unbiased_and_blind_to_order(generator, monkeypatch):
    monkeypatch.setattr(clustering, "_MAX_SEGMENTS", 500)
    rows = torch.rand(300, 20, 5, generator=generator)
    described = [Description(each[:, :4], each[:, 4] ** 3) for each in rows]
    features, weights, areas = clustering.sample_segments(described)
    assert len(features) == 500
    assert weights.sum().item() == pytest.approx(rows[..., 4].pow(1.5).sum().item(), rel=0.1)
    assert areas.sum().item() == pytest.approx(rows[..., 4].pow(3).sum().item(), rel=0.1)
    assert clustering.sample_segments(described[::-1])[0].equal(features)


@pytest.mark.parametrize("sizes", [(1,), (1, 1), (1, 60), (30, 3, 3), (40, 40, 40)])
def test_each_distinct_kind_of_many_features_is_one_class_whatever_its_size(sizes):
    kinds = torch.arange(len(sizes)).repeat_interleave(torch.tensor(sizes))
    labels, features = torch.arange(len(kinds))[None], torch.eye(12)[kinds].T[:, None]
    image = torch.zeros(labels.shape)
    for count in (len(sizes), 5):
        classes = af.SegmentClasses(count).fit(image, labels, features=features)
        assert len(classes.centres) == len(sizes)
        assert agreement(classes(image, labels, features=features), kinds[None]) == 1


def test_small_print_needs_fine_segments():
    scan = data.page()
    labels = af.felzenszwalb(scan, scale=100, sigma=0, min_size=5)
    letters, ink = (
        af.SegmentClasses(2).fit(scan, labels)(scan, labels) == 1,
        scan < threshold_sauvola(scan, 25),
    )
    assert letters[ink].float().mean() > 0.9
    assert letters[~ink].float().mean() < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("bands", [1, 3, 6])
@pytest.mark.parametrize("dtype", [np.uint16, np.float32])
def test_a_class_means_the_same_in_every_tile(bands, dtype, tmp_path):
    random, (y, x) = np.random.default_rng(0), np.mgrid[:48, :64]
    spectra = np.array([400, 1500, 2600])[:, None] + random.uniform(0, 300, (3, bands))
    truths = [
        np.where(np.hypot(y - 24, x - 32) < 18, *pair) for pair in ((0, 1), (1, 2), (0, 2), (1, 1))
    ]
    tiles = [
        (spectra[each] + random.normal(0, 30, (48, 64, bands))).astype(dtype) for each in truths
    ]
    options = {"preset": "parallel", "bands": range(1, bands + 1)}
    af.SegmentClasses(3, **options).fit(tiles[:3]).save(tmp_path / "a.npz")
    classes = af.SegmentClasses.load(tmp_path / "a.npz")
    found = [*classes(tiles), classes(tiles[1].astype(float))]
    assert agreement(np.stack(found), np.stack([*truths, truths[1]])) > 0.95


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"working_pixels": 30_000}])
def test_objects_are_sorted_by_appearance_and_not_by_place(options, device, monkeypatch):
    monkeypatch.setattr(layout, "CORE", 160)
    y, x = np.mgrid[:200, :320]
    truth = (np.hypot(y % 40 - 20, x % 40 - 20) < 11) * (1 + ((y // 40 + x // 40) % 3 == 0))
    pixels = np.uint8(
        np.array([40, 130, 220])[truth] + np.random.default_rng(0).normal(0, 3, y.shape)
    )
    classes = af.SegmentClasses(3, preset="objects", device=device, **options).fit(pixels)
    assert agreement(classes(pixels)[::20, ::20], truth[::20, ::20]) == 1
    deep = af.SegmentClasses(3, preset="deep")
    deep.load_state_dict(dict(classes.named_buffers(recurse=False)), strict=False)
    with pytest.raises(ValueError, match="fitted on local appearance features"):
        deep(pixels)
