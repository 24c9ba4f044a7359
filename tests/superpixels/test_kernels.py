import platform
import re

import numba
import numpy as np
import pytest
from scipy import ndimage
from skimage import color, measure, segmentation

import afgraph_torch as af
from afgraph_torch.superpixels import filters, mean_shift
from afgraph_torch.superpixels.cells import Cells
from afgraph_torch.superpixels.felzenszwalb import Felzenszwalb

from ..samples import agreement, photo, shapes, tensor


@pytest.mark.parametrize("setting", [(100, 0.5, 50), (200, 0.8, 100)])
def test_felzenszwalb_matches_scikit_image(setting):
    pixels, (scale, sigma, least) = photo("astronaut", (130, 110)), setting
    expected = segmentation.felzenszwalb(pixels, *setting)
    finely_sorted = Felzenszwalb(tensor(pixels).contiguous().numpy(), sigma, resolution=2**14)
    assert agreement(finely_sorted.segment(scale, least), expected) > 0.999
    assert agreement(af.felzenszwalb(pixels, *setting), expected) > 0.95


@pytest.mark.parametrize("size", [(20, 31), (1, 9), (2, 1)])
def test_filters_match_scipy_and_scikit_image(size):
    planes = np.random.default_rng(0).integers(256, size=(3, *size)).astype(np.float32) / 255
    blurred = ndimage.gaussian_filter(planes, (0, 0.8, 0.8))
    np.testing.assert_allclose(filters.gaussian_blur(planes, 0.8), blurred, atol=1e-6)
    luv = color.rgb2luv(planes, channel_axis=0)
    np.testing.assert_allclose(filters.rgb_to_luv(planes), luv, atol=0.05)


def test_mean_shift_climbs_as_a_plain_version_does():
    prepared = mean_shift.MeanShift(tensor(shapes(noise=6)[0]).contiguous().numpy())
    weights, modes = 1 - 0.9 * prepared.rank, prepared.modes(9)
    rows, columns = np.indices(weights.shape)
    errors = []
    for start in np.ndindex(6, 8):
        place = np.array(start) * 8
        found, colour = modes[:, *place], prepared.luv[:, *place]
        for _ in range(20):
            near = np.hypot(rows - place[0], columns - place[1]) <= 7
            near &= np.linalg.norm(prepared.luv - colour[:, None, None], axis=0) < 9
            colour = np.average(prepared.luv[:, near], 1, weights[near])
            place = np.average(np.argwhere(near), 0, weights[near]).round()
        errors.append(np.linalg.norm(found - colour))
    assert np.median(errors) < 1.2  # the pixels themselves lie about 6 from their modes


def test_mean_shift_regions_are_connected_large_and_pure():
    pixels, truth = shapes()
    labels = af.mean_shift(pixels, 7, 30).numpy()
    assert measure.label(labels + 1, connectivity=1).max() == labels.max() + 1
    assert np.bincount(labels.ravel()).min() >= 30
    assert af.metrics.evaluate(labels, truth)["gce"] < 0.01


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="reads x86 assembly")
def test_the_mean_shift_window_is_vector_code():
    prepared = mean_shift.MeanShift(np.zeros((3, 2, 2), np.float32))
    fresh = numba.njit(mean_shift._climb.py_func)  # cached code cannot be inspected
    fresh(prepared.padded, prepared.luv, np.float32(7))
    assert re.search(r"cmpltps", fresh.inspect_asm(fresh.signatures[0]))


def test_cells_agree_with_counting_pixels():
    maps = np.random.default_rng(0).integers(4, size=(2, 9, 11)).astype(np.int32)
    cells = Cells.from_maps(maps)
    expected = measure.label(1 + maps[0] + 4 * maps[1], connectivity=1) - 1
    np.testing.assert_array_equal(cells.pixels, expected)
    np.testing.assert_array_equal(cells.labels()[:, cells.pixels], maps)
    inside = np.concatenate([labels.reshape(-1, 1) == np.arange(4) for labels in maps], 1) * 1
    overlaps = np.zeros((8, 8))
    overlaps[cells.overlaps[:, 0], cells.overlaps[:, 1]] = cells.overlaps[:, 2]
    np.testing.assert_array_equal(overlaps, inside.T @ inside)
    steps = sum(np.count_nonzero(np.diff(expected, axis=axis)) for axis in (0, 1))
    assert cells.borders[:, 2].sum() == steps
