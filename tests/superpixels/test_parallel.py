"""The two back ends are each other's test: numba on one image, and torch on a batch."""

import numpy as np
import pytest
import torch
from skimage.color import rgb2lab
from skimage.measure import label

import afgraph_torch as af
from afgraph_torch.images.checked import load_image, move_images
from afgraph_torch.images.working import find_crop
from afgraph_torch.superpixels.parallel import device as batched
from afgraph_torch.superpixels.parallel import fixed_lab, host, host_pixels, recipe

from ..samples import agreement, photo, shapes, tensor

Y, X = np.mgrid[:70, :90]
NOISE = np.random.default_rng(0).integers(256, size=(70, 90, 3), dtype=np.uint8)
OVAL = np.hypot((Y - 30) / 25, (X - 50) / 35) < 1
KINDS = {
    "photograph": photo(size=(90, 70)),
    "grey": photo("camera", (90, 70)),
    "floats": tensor(photo("rocket", (90, 70))) ** 1.1,
    "16 bits": photo("chelsea", (90, 70)).astype(np.uint16) * 250,
    "noise": NOISE,
    "flat": np.full((70, 90, 3), 77, np.uint8),
    "drawing": shapes(70, 90, noise=0)[0],
    "ramp": (X * 2).astype(np.uint8),
    "steepening ramp": (X / 90.0) ** 2,
    "stripes": (Y // 2 % 2 * 255).astype(np.uint8),
    "chequers": (X + Y) % 2 == 0,
}


def described(cells):
    """The tables, with the rows whose order is free put in order."""
    borders, edges = cells.borders.tolist(), [*cells.edges.tolist(), None]
    on_scales = ([edges[row] for row in rows] for rows in cells.border_edges.tolist())
    return (
        [each.tolist() for each in (cells.pixels, cells.members, cells.areas)],
        sorted(zip(borders, on_scales, strict=True), key=lambda row: row[0]),
        [(one, other, borders[row]) for one, other, row in cells.crossings.tolist()],
        sorted(edges[:-1]),
        sorted(cells.overlaps.tolist()),
        (cells.sizes, cells.frame, cells.masked, cells.pixels.dtype, cells.overlaps.dtype),
    )


def assert_twins_agree(images, limit, device, fine=False):
    crops = [find_crop(each, limit, holes=False) for each in images]
    together = batched.oversegment(move_images(images, device), crops, fine=fine)
    for image, crop, found in zip(images, crops, together, strict=True):
        assert described(found) == described(host.oversegment(image, crop, fine=fine))


@pytest.mark.slow
@pytest.mark.parametrize("limit", [None, 1500])
@pytest.mark.parametrize("mask", [None, OVAL, NOISE[..., 0] > 100], ids=["whole", "oval", "specks"])
def test_twins_agree_on_every_kind_of_image(limit, mask, device):
    assert_twins_agree([load_image(each, mask) for each in KINDS.values()], limit, device)


@pytest.mark.slow
@pytest.mark.parametrize("fine", [False, True])
def test_twins_agree_at_the_usual_size(fine, device):
    assert_twins_agree([load_image(photo(size=(481, 321)))], None, device, fine)


@pytest.mark.parametrize("limit", [None, 1500])
def test_twins_agree_on_fine_superpixels(limit, device):
    assert_twins_agree([load_image(each, OVAL) for each in KINDS.values()], limit, device, True)


@pytest.mark.parametrize("limit", [None, 40])
@pytest.mark.parametrize("size", [(1, 1), (1, 2), (1, 90), (70, 1), (2, 2)])
def test_twins_agree_on_slivers(size, limit, device):
    assert_twins_agree([load_image(NOISE[: size[0], : size[1]])], limit, device)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_twins_agree_on_random_batches_of_mixed_sizes(seed, device):
    random, images = np.random.default_rng(seed), []
    for _ in range(random.integers(1, 6)):
        height, width, side = random.integers(1, [60, 60, 9])
        coarse = random.integers(random.choice([2, 5, 256]), size=(60, 60, 3))
        pixels = coarse.repeat(side, 0).repeat(side, 1)[:height, :width] * random.choice([1, 60])
        mask = random.random((height, width)) < random.choice([0.1, 0.9])
        mask[random.integers(height), random.integers(width)] = True
        images.append(load_image(pixels.astype(np.uint8), mask if random.random() < 0.4 else None))
    assert_twins_agree(images, [None, 900, 100][seed % 3], device)


def test_integer_lab_is_lab():
    found = host_pixels.lab_planes(NOISE.transpose(2, 0, 1).copy(), fixed_lab.STEP) / recipe.UNIT
    gains = fixed_lab.GAINS / recipe.UNIT / [116, 500, 200]
    np.testing.assert_allclose(
        found.transpose(1, 2, 0) / gains - [16, 0, 0], rgb2lab(NOISE), atol=0.3
    )


def test_superpixels_are_connected_large_enough_and_follow_edges():
    pixels, truth = shapes(321, 481)
    for scale in af.AFGraph("parallel").oversegment(pixels).labels().numpy():
        assert label(scale + 1, connectivity=1).max() == scale.max() + 1
        assert np.bincount(scale.ravel()).min() >= 150
        votes = np.bincount((scale * 4 + truth).ravel(), minlength=4 * scale.max() + 4)
        assert votes.reshape(-1, 4).max(1).sum() > 0.998 * truth.size


def test_small_images_get_small_graphs():
    model = af.AFGraph("parallel")
    small, usual = (
        model.oversegment(photo(size=size)).labels().max() for size in [(32, 32), (481, 321)]
    )
    assert 8 < small < usual / 5


def test_the_form_of_the_pixels_does_not_matter():
    pixels, model = photo(), af.AFGraph("parallel", working_pixels=5000)
    forms = tensor(pixels), tensor(pixels, torch.float64), pixels.astype(np.uint16) * 257
    assert all(
        model.oversegment(x).labels().equal(model.oversegment(pixels).labels()) for x in forms
    )


def test_a_reduced_image_comes_back_along_its_own_edges():
    pixels, truth = shapes(480, 640)
    assert agreement(af.segment(pixels, 4, preset="parallel", working_pixels=5000), truth) > 0.999
