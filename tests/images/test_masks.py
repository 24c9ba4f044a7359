import numpy as np
import pytest
import tifffile
import torch
from PIL import Image
from scipy.ndimage import gaussian_filter

import afgraph_torch as af
from afgraph_torch.images.masks import as_mask
from afgraph_torch.runs.masks import read_mask

from ..samples import photo, tensor

PHOTO = photo(size=(96, 64))
Y, X = np.mgrid[:64, :96]
OVAL = np.hypot((Y - 32) / 24, (X - 48) / 32) < 1
BLURRED, BYTES = gaussian_filter(OVAL * 1.0, 2), OVAL * np.uint8(255)
ARRAYS = {
    "ones": OVAL.astype(np.uint8),
    "float of 255": OVAL * 255.0,
    "probabilities": BLURRED,
    "resampled": BLURRED * 1.1 - 0.05,
    "float, soft, of 255": BLURRED * 255,
    "logits": 20 * BLURRED - 10,
    "signs": 2 * OVAL - 1,
    "NaN outside": np.where(OVAL, 1, np.nan),
    "soft": np.uint8(BLURRED * 255),
    "soft, 16 bits": np.uint16(BLURRED * 65535),
    "never quite 0": np.where(OVAL, 252, 2).astype(np.uint8),
    "classes and void": OVAL * np.array([1, 2, 255], np.uint8)[X % 96 // 32],
    "grey classes": OVAL * np.array([85, 170, 255], np.uint8)[X // 32],
    "many instances": OVAL * (1 + Y // 5 * 19 + X // 5).clip(1, 255).astype(np.uint8),
    "a last axis": OVAL[..., None],
}


def paletted(path):
    image = Image.fromarray(OVAL.astype(np.uint8))
    image.putpalette([68, 1, 84, 0, 0, 0])
    image.save(path)


def rgba(colours, alpha):
    return Image.fromarray(
        np.dstack([np.broadcast_to(colours, PHOTO.shape), alpha]).astype("u1")
    ).save


FILES = {
    "boolean.tif": lambda path: tifffile.imwrite(path, OVAL),
    "bilevel.tif": Image.fromarray(OVAL).save,
    "bilevel.png": Image.fromarray(OVAL).save,
    "float.tif": lambda path: tifffile.imwrite(path, BLURRED.astype("f4")),
    "palette.png": paletted,
    "palette.tif": paletted,
    "palette.bmp": paletted,
    "soft.png": Image.fromarray(ARRAYS["soft"]).save,
    "soft colour.png": Image.fromarray(ARRAYS["soft"]).convert("RGB").save,
    "dark red.jpg": lambda path: Image.fromarray(BYTES[..., None] // np.uint8([2, 255, 255])).save(
        path, subsampling=0
    ),
    "black stroke.png": rgba(0, BYTES),
    "faint overlay.png": rgba([255, 0, 0], BYTES // 3),
    "cut-out.png": rgba(PHOTO * (X > 40)[..., None], BYTES),
    "opaque.png": rgba(BYTES[..., None], 255 + 0 * X),
    "white on black with a clear margin.png": rgba(BYTES[..., None], 255 * (X > 3)),
    "soft.npy": lambda path: np.save(path, BLURRED),
}


@pytest.mark.parametrize("name", ARRAYS)
def test_arrays(name):
    assert (as_mask(ARRAYS[name], OVAL.shape).numpy() != OVAL).mean() < 0.005


@pytest.mark.parametrize("name", FILES)
def test_files(name, tmp_path):
    FILES[name](tmp_path / name)
    masks = [read_mask(str(tmp_path / name))]
    if name.endswith("png"):
        masks.append(Image.open(tmp_path / name))
    for mask in masks:
        assert (as_mask(mask, OVAL.shape).numpy() != OVAL).mean() < 0.005


def test_fractions_on_no_known_scale_are_refused():
    with pytest.raises(ValueError, match="mask > threshold"):
        as_mask(BLURRED * 7, OVAL.shape)


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["paper", "parallel", "contour", "deep", "objects"])
def test_an_image_with_nothing_kept_stops_no_batch(preset, device, tmp_path):
    model, stack = (
        af.AFGraph(preset, device=device, batch_size=2),
        tensor(PHOTO).expand(2, -1, -1, -1),
    )
    masks, markers = np.stack([0 * OVAL, OVAL]), np.zeros((2, 64, 96), int)
    markers[:, 30, [30, 60]] = 1, 2
    stack = stack.clone().requires_grad_()
    with pytest.warns(UserWarning, match="image 0 covers every pixel"):  # noqa: PT031
        embedding = model.embed(stack, mask=masks)
        model.oversegment(stack, mask=masks).save(tmp_path / "a.npz")
        again = model(stack, 3, superpixels=af.Superpixels.load(tmp_path / "a.npz"))
        alone = model(PHOTO, markers=markers[0], mask=masks[0])
    for labels in (embedding.cut(), embedding.cut(markers=markers), again):
        assert np.array_equal(labels.cpu() >= 0, masks)
    assert (alone == -1).all()
    (soft := embedding.soft(3)).square().sum().backward()
    assert (soft[0].any(), stack.grad[0].any(), stack.grad.isfinite().all()) == (False, False, True)


@pytest.mark.parametrize(
    ("call", "line"),
    [
        (lambda: af.segment(np.zeros((6, 64, 96)), bands=(3, 2, 1)), r"moveaxis\(image, 0, -1"),
        (lambda: af.segment(np.zeros((2, 200, 90, 90)), bands=1), r"moveaxis\(image, 0, -1"),
        (lambda: af.segment(torch.zeros(64, 96, 6), bands=1), r"permute\(2, 0, 1"),
        (lambda: af.segment(PHOTO, features=PHOTO / 255), "moveaxis"),
        (lambda: af.segment(PHOTO, features=np.zeros((14, 14, 384))), "moveaxis"),
        (lambda: af.pool_regions(PHOTO, OVAL * 1), "moveaxis"),
        (lambda: af.pool_regions(PHOTO[None, ::2, ::2], OVAL[None, None] * 1.0), "moveaxis"),
        (lambda: af.region_graph(OVAL * 1, PHOTO), "moveaxis"),
    ],
)
def test_swapped_axes_are_refused_with_the_line_that_mends_them(call, line):
    with pytest.raises(ValueError, match=line):
        call()


def test_many_bands_or_channels_in_their_right_place_pass():
    assert af.segment(np.zeros((40, 40, 200)), bands=1, preset="fast").shape == (40, 40)
    assert af.pool_regions(np.zeros((384, 14, 14)), OVAL * 1).shape == (2, 384)
