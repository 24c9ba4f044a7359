import numpy as np
import pytest
import torch
from PIL import Image
from scipy.ndimage import gaussian_filter
from skimage import data

import afgraph_torch as af
from afgraph_torch.images.checked import load_image
from afgraph_torch.presets import Options

from ..samples import agreement, photo, tensor

PHOTO = photo(size=(240, 160))
CLEAN = tensor(PHOTO)
RANDOM = np.random.default_rng(0)
NOISE = RANDOM.normal(size=PHOTO.shape)
HOT = RANDOM.random((160, 240, 1)) < 0.005

FORMS = {
    "dim": PHOTO // 5,
    "hazy": PHOTO // 6 + 170,
    "12 bits": PHOTO.astype(np.uint16) * 16,
    "hot pixels": np.where(HOT, 65535, PHOTO.astype(np.uint16) * 4).astype(np.uint16),
    "signed 8": (PHOTO.astype(int) - 128).astype(np.int8),
    "signed 16": PHOTO.astype(np.int16) * 8 - 3000,
    "pedestal in 32 bits": PHOTO.astype(np.uint32) + 4_000_000_000,
    "pedestal in 64 bits": PHOTO.astype(np.int64) - 2**45,
    "unsigned 64": PHOTO.astype(np.uint64) << np.uint64(56),
    "elevations": PHOTO * np.float32(3.1) + 2400,
    "tiny": PHOTO * np.float32(1e-20),
    "huge": (PHOTO / np.float32(127.5) - 1) * np.float32(3e38),
    "huger": (PHOTO / 127.5 - 1) * 1.7e308,
    "long double": PHOTO.astype(np.longdouble) * 7,
    "normalised": (CLEAN - 0.45) / 0.225,
    "half": (CLEAN * 2 - 1).half(),
}


@pytest.mark.parametrize("name", FORMS)
def test_any_range_shows_the_same_image(name):
    error = (load_image(FORMS[name]).rgb - CLEAN).abs()
    assert error.quantile(0.99) < 0.04


@pytest.mark.parametrize(
    "form",
    [PHOTO.astype(np.int64), PHOTO.astype(np.uint16), PHOTO.astype(float), CLEAN * 255],
    ids=["int64", "uint16", "float64", "tensor"],
)
def test_eight_bits_in_a_wider_type_are_recognised(form):
    image = load_image(form)
    assert image.ranges == ((0, 255),)
    torch.testing.assert_close(image.rgb, CLEAN, atol=1e-5, rtol=0)


@pytest.mark.parametrize("name", ["coffee", "astronaut", "chelsea", "camera", "coins", "page"])
def test_ordinary_photographs_are_untouched(name):
    pixels = getattr(data, name)()
    assert np.array_equal(load_image(pixels).values.permute(1, 2, 0), np.atleast_3d(pixels))


def test_overshoot_is_clipped():
    sharp = torch.nn.functional.interpolate(CLEAN[None], (224, 224), mode="bicubic")[0]
    assert sharp.max() > 1
    assert load_image(sharp).rgb.equal(sharp.clamp(0, 1))


@pytest.mark.parametrize(
    "blank",
    [
        np.full((60, 80), 7.5),
        (NOISE * 2 + [100, 110, 125]).astype(np.uint8),
        (NOISE * 0.3 + 20.5).astype(np.uint8),
        (gaussian_filter(NOISE[..., 0], 0.8) * 6 + 50).astype(np.uint8),
        np.where(HOT, 60000, NOISE * 20 + 400).astype(np.uint16),
        NOISE[:32, :32] * 3 - 5000,
        NOISE[..., 0],
    ],
)
def test_a_blank_image_with_noise_stays_blank(blank):
    rgb = load_image(blank).rgb.flatten(1)
    assert (rgb.quantile(0.99, 1) - rgb.quantile(0.01, 1)).max() < 0.05


def test_a_few_small_objects_stand_out_from_their_noise():
    pixels = NOISE[..., 0] * 5 + 300
    pixels[50:57, 60:67] += 900
    rgb = load_image(pixels.astype(np.uint16)).rgb
    assert rgb[:, 50:57, 60:67].min() > 0.9
    assert rgb[:, 80:].max() < 0.1


def test_only_kept_pixels_count():
    padded = np.pad(FORMS["12 bits"], ((40, 3), (9, 50), (0, 0)), constant_values=65535)
    image = load_image(padded, padded[..., 0] < 65535)
    assert image.rgb[:, *image.box].equal(load_image(FORMS["12 bits"]).rgb)


def test_a_given_range_and_the_full_one():
    given = load_image(FORMS["signed 16"], options=Options(value_range=(-3000, -3000 + 8 * 255)))
    torch.testing.assert_close(given.rgb, CLEAN, atol=1e-5, rtol=0)
    full = load_image(FORMS["dim"], options=Options(value_range="full"))
    assert full.rgb.equal(tensor(FORMS["dim"]))


@pytest.mark.slow
def test_each_image_of_a_stack_has_its_own_range_and_its_gradient(device):
    stack = torch.stack([CLEAN, CLEAN / 9, FORMS["normalised"]]).to(device).requires_grad_()
    soft = af.AFGraph("parallel").embed(stack).soft(4)
    for image, memberships in zip(stack.detach(), soft, strict=True):
        assert agreement(memberships.argmax(0), af.segment(image, 4, preset="parallel")) > 0.99
    soft.square().sum().backward()
    assert stack.grad.isfinite().all()
    assert stack.grad.flatten(1).any(1).all()


def test_wide_pil_modes_take_any_range():
    for pixels in (PHOTO[..., 1].astype(np.int32) * 999 - 70_000, PHOTO[..., 1] * np.float32(-9)):
        found = load_image(Image.fromarray(pixels)).rgb[0].flatten()
        assert np.corrcoef(found, pixels.ravel())[0, 1] > 0.999


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("zoom", [2, 9])  # the larger is surveyed on a lattice that misses them
@pytest.mark.parametrize("dtype", [np.int16, np.float32])
def test_small_objects_beyond_the_range_stay_apart_from_their_surround(sign, zoom, dtype):
    scene = (PHOTO[..., 1] * 2.0 + 500).repeat(zoom, 0).repeat(zoom, 1)
    scene[10:40, 180:230], scene[20:30, 200:210], scene[23:27, 203:207] = 1005, 4000, 30000
    grey = load_image((sign * scene).astype(dtype)).rgb[0] * sign
    assert min(grey[21, 201] - grey[15, 190], grey[25, 205] - grey[21, 201]) > 0.1
    assert grey[50:].max() - grey[50:].min() > 0.4  # the least that one far object leaves the rest


def test_a_very_bright_object_on_a_bright_part_gets_its_own_segment():
    scene = (PHOTO[..., 1] * 2.0 + 500).astype(np.uint16).repeat(2, 0).repeat(2, 1)
    scene[10:40, 180:230], scene[20:31, 200:211] = 1005, 30000
    labels = af.segment(scene, 30, preset="contour")
    assert labels[25, 205] != labels[25, 190]


def test_so_do_objects_far_beyond_an_ordinary_range():
    scene = PHOTO.astype(np.uint16)
    scene[10:30, 10:30], scene[18:22, 18:22] = 255, 4000
    assert (load_image(scene).rgb[:, 20, 20] - load_image(scene).rgb[:, 12, 12]).min() > 0.2
