"""The host's quick routes for photographs and labels give what the general ones do."""

import io

import numpy as np
import pytest
import torch
from PIL import Image

from afgraph_torch.images.arrays import as_tensor
from afgraph_torch.images.checked import load_image
from afgraph_torch.intensity.byte_statistics import bulk_of_bytes
from afgraph_torch.intensity.ranges import is_ordinary_photograph
from afgraph_torch.intensity.statistics import TAIL, survey
from afgraph_torch.io.decoding import read_raster
from afgraph_torch.io.png_encoding import encode_grey_png
from afgraph_torch.partition.labelling import paint_on_host

from ..samples import photo


def jpeg(mode="RGB", **options):
    Image.fromarray(photo(size=(123, 77))).convert(mode).save(
        file := io.BytesIO(), "JPEG", **options
    )
    return file.getvalue()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"subsampling": 0},
        {"subsampling": 1},
        {"progressive": True},
        {"mode": "L"},
        {"keep_rgb": True},
    ],
)
def test_a_jpeg_has_pillows_pixels(options):
    expected = np.atleast_3d(Image.open(io.BytesIO(data := jpeg(**options))))
    assert np.array_equal(read_raster(data).pixels, expected)


def test_a_truncated_jpeg_is_refused():
    with pytest.raises(ValueError, match="truncated"):
        read_raster(jpeg()[:-300])


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize("shape", [(1, 1), (1, 7), (9, 1), (33, 20)])
def test_pillow_reads_our_png(shape, dtype):
    values = np.random.default_rng(0).integers(0, np.iinfo(dtype).max, shape[::-1], dtype).T
    image = Image.open(io.BytesIO(encode_grey_png(values, {"key": "text"}, 5)))
    assert np.array_equal(image, values)
    assert (image.info["key"], image.info["transparency"]) == ("text", 5)


@pytest.mark.parametrize("seed", range(8))
def test_the_ends_of_an_8_bit_image_are_those_that_torch_finds(seed):
    random = np.random.default_rng(seed)
    shape = 1, 1 + 2 * (seed % 2), 1 + 30 * (seed // 2), 90
    values = torch.from_numpy(random.normal(120, 40, shape).clip(0, 255).astype(np.uint8))
    everything = torch.ones(1, 1, *shape[2:], dtype=torch.bool)
    expected = survey(values.float(), everything)[0, :2].tolist()
    assert list(bulk_of_bytes(values[0].numpy(), TAIL)) == expected


@pytest.mark.parametrize("gain", [0.3, 0.52, 0.56, 0.6, 0.65, 0.7, 1])
def test_a_photograph_passes_exactly_where_its_range_would_stay(gain):
    pixels = np.uint8(gain * photo())
    quick, general = load_image(pixels), load_image(pixels, np.ones(pixels.shape[:2], bool))
    assert (quick.ranges, quick.box) == (general.ranges, general.box)
    assert quick.rgb.equal(general.rgb)
    assert is_ordinary_photograph(pixels.T.copy()) == (general.ranges == ((0, 255),))


def test_interleaved_colours_become_planes():
    planes = np.moveaxis(photo(), -1, 0)
    assert as_tensor(planes).is_contiguous()
    assert np.array_equal(as_tensor(planes), planes)


@pytest.mark.slow
@pytest.mark.parametrize(("top", "least", "dtype"), [(255, 0, "u1"), (256, 0, "i4"), (3, -1, "i4")])
def test_labels_are_painted_in_the_narrowest_type(top, least, dtype):
    labels = paint_on_host(np.array([2, top], np.int32), np.array([[1, least]], np.int16))
    assert (labels.tolist(), labels.dtype) == ([[top, 2 if least == 0 else -1]], dtype)
