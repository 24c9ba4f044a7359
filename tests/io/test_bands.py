"""Bands, nodata and the formats that hold them."""

import struct
import sys
import warnings

import imagecodecs
import numpy as np
import pytest
import rasterio
import tifffile
import torch
from PIL import Image
from rasterio.enums import ColorInterp

import afgraph_torch as af
from afgraph_torch.images.checked import load_image
from afgraph_torch.presets import Options

from ..samples import agreement, photo, tensor

PHOTO = photo(size=(96, 64))
CLEAN, GREY, DEEP = tensor(PHOTO), PHOTO[..., 1], PHOTO.astype(np.uint16) * 257
PLANES = np.moveaxis(PHOTO, -1, 0)
Y, X = np.mgrid[:64, :96]
OVAL = np.hypot((Y - 32) / 28, (X - 48) / 36) < 1
PLAIN = {"photometric": "minisblack", "planarconfig": "contig"}

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


@pytest.fixture
def tiff(tmp_path):
    def write(pixels, **options):
        tifffile.imwrite(tmp_path / "a.tif", pixels, **options)
        return tmp_path / "a.tif"

    return write


def nodata(value):
    return {"extratags": [(42113, "s", 0, str(value), True)]}


@pytest.mark.parametrize(
    ("pixels", "options"),
    [
        (PHOTO, PLAIN),
        (PLANES, {"photometric": "minisblack", "planarconfig": "separate", "tile": (16, 32)}),
        (PHOTO, {"compression": "zstd"}),
        (PHOTO, {"compression": "lerc"}),
        (PHOTO, {"compression": "webp", "compressionargs": {"lossless": True}}),
        (PHOTO.astype(np.int16), {"photometric": "rgb", "bigtiff": True}),
        (PHOTO / 255, {**PLAIN, "compression": "zlib", "predictor": True}),
        (np.dstack([DEEP, 0 * GREY]), {"photometric": "rgb", "extrasamples": ["unspecified"]}),
        (np.dstack([PHOTO, GREY, GREY]), {"photometric": "rgb", "extrasamples": [0, 0]}),
        (PLANES, {"imagej": True, "metadata": {"axes": "CYX"}}),
        (PLANES, {"imagej": True, "metadata": {"axes": "CYX"}, "truncate": True}),
        (PLANES, {"ome": True, "metadata": {"axes": "CYX"}, "photometric": "minisblack"}),
    ],
)
def test_kinds_of_tiff_are_one_image(pixels, options, tiff):
    image = load_image(tiff(pixels, **options))
    torch.testing.assert_close(image.rgb, CLEAN, atol=1e-5, rtol=0)
    assert not image.origin.unread_frames


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize("axes", ["ZCYX", "CZYX"])
def test_the_first_slice_is_read_with_all_its_channels_and_the_rest_is_mentioned_once(
    axes, compression, tiff
):
    volume = np.stack([PLANES, 0 * PLANES, 0 * PLANES, 0 * PLANES], axes.index("Z"))
    path = tiff(
        volume, ome=True, metadata={"axes": axes}, photometric="minisblack", compression=compression
    )
    assert load_image(path).rgb.equal(CLEAN)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        af.segment([path, path], 2, preset="fast")
    assert ["3 more frames or slices" in str(each.message) for each in said] == [True]


def test_gdals_colour_tags_overviews_and_mask(tmp_path):
    options = {
        "width": 96,
        "height": 64,
        "count": 5,
        "dtype": "uint16",
        "photometric": "minisblack",
    }
    with (
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True),
        rasterio.open(tmp_path / "a.tif", "w", **options) as file,
    ):
        file.write(np.stack([0 * GREY, *np.moveaxis(DEEP, -1, 0)[::-1], GREY]))
        roles = "undefined", "blue", "green", "red", "undefined"
        file.colorinterp = [ColorInterp[role] for role in roles]
        file.write_mask(OVAL)
        file.build_overviews([2])
    image = load_image(tmp_path / "a.tif")
    assert image.rgb.equal(CLEAN * torch.from_numpy(OVAL))
    assert np.array_equal(image.mask, OVAL)
    assert not image.origin.unread_frames


def test_bands_are_counted_from_one_in_files_arrays_and_tensors(tiff):
    many = np.dstack([GREY, 0 * GREY, PHOTO[..., ::-1], GREY])
    for image in (tiff(many, **PLAIN), many, torch.from_numpy(many).permute(2, 0, 1)):
        assert load_image(image, options=Options(bands=[5, 4, 3])).rgb.equal(CLEAN)
        assert load_image(image, options=Options(bands=1)).rgb[2].equal(CLEAN[1])


def test_every_one_of_many_bands_can_show_a_segment(tiff):
    truth = np.where((Y > 15) & (Y < 20 + X // 16 * 6) & (X % 16 < 12), X // 16 + 1, 0)
    bands = (truth[..., None] == np.arange(1, 7)) * [900, 400, 3000, 40, 700, 90]
    pixels = (bands + np.random.default_rng(0).normal(200, 1, bands.shape)).astype(np.uint16)
    assert agreement(af.segment(tiff(pixels, **PLAIN), 7), truth) > 0.95
    stack = torch.tensor(pixels.astype(np.float32)).permute(2, 0, 1).requires_grad_()
    af.AFGraph(bands=range(1, 7)).embed(stack).soft(3, 1.0).square().sum().backward()
    assert stack.grad.flatten(1).any(1).all()


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_premultiplied_alpha_is_laid_over_white(dtype, tiff):
    white, opacity = np.iinfo(dtype).max, np.where(OVAL, 1, 0.5)[..., None]
    pixels = np.rint(np.dstack([PHOTO / 255 * opacity, opacity]) * white).astype(dtype)
    found = load_image(tiff(pixels, photometric="rgb", extrasamples=["assocalpha"])).rgb
    np.testing.assert_allclose(
        found.permute(1, 2, 0), PHOTO / 255 * opacity + 1 - opacity, atol=0.01
    )


@pytest.mark.parametrize(
    ("dtype", "marker"),
    [
        ("u1", 0),
        ("u2", 65535),
        ("i2", -9999),
        ("f4", np.nan),
        ("f4", -3.4028234663852886e38),
        ("f4", -0.1),
    ],
)
def test_nodata_masks_pixels(dtype, marker, tiff):
    pixels = np.where(OVAL[..., None], PHOTO.clip(1).astype(dtype), np.array(marker, dtype))
    pixels[32, 48, 0] = 0  # a real colour, even where 0 is nodata
    image = load_image(tiff(pixels, photometric="rgb", **nodata(marker)))
    assert np.array_equal(image.mask, OVAL)
    assert image.ranges == ((0, 255),)


def test_a_palette_with_nodata_and_white_as_zero(tiff):
    palette = np.zeros((3, 256), np.uint16)
    palette[0, 1] = 65535
    image = load_image(tiff(OVAL.astype("u1"), colormap=palette, compression="zstd", **nodata(0)))
    assert np.array_equal(image.mask, OVAL)
    assert image.rgb[:, 32, 48].tolist() == [1, 0, 0]
    assert load_image(tiff(255 - GREY, photometric="miniswhite")).rgb[0].equal(CLEAN[1])


def test_masked_arrays_and_cut_outs_act_as_a_mask_does():
    expected = af.segment(PHOTO, 4, mask=OVAL & (X > 20))
    masked = np.ma.masked_invalid(np.where(OVAL[..., None], PHOTO / 255, np.nan))
    assert af.segment(masked, 4, mask=X > 20).equal(expected)
    assert af.segment(np.ma.stack([masked] * 2), 4, mask=X > 20)[1].equal(expected)
    cut_out = np.dstack([PHOTO, OVAL * np.uint8(255)])
    assert af.segment(cut_out, 4, mask=X > 20, transparency="mask").equal(expected)
    with pytest.raises(ValueError, match="another mask"):
        af.segment(masked, superpixels=af.AFGraph().oversegment(PHOTO))


@pytest.mark.parametrize("preset", ["paper", "parallel", "contour"])
def test_islands_join_the_nearest_segment(preset, device):
    mask = OVAL.copy()
    mask[[1, 1, 62, 32], [1, 94, 20, 90]] = mask[2:4, 10:12] = True
    labels = af.segment(PHOTO, 5, mask=mask, preset=preset, device=device).cpu().numpy()
    assert np.array_equal(labels >= 0, mask)
    assert len(np.unique(labels[OVAL])) == 5
    for y, x in np.argwhere(mask & ~OVAL):
        distances = np.where(OVAL, np.hypot(Y - y, X - x), np.inf)
        assert labels[y, x] in labels[distances == distances.min()]


def test_avif_jpeg_2000_and_heic(tmp_path, monkeypatch):
    pillow_heif = pytest.importorskip("pillow_heif")
    Image.fromarray(PHOTO).save(tmp_path / "a.avif", quality=100, subsampling="4:4:4")
    Image.fromarray(PHOTO).save(tmp_path / "a.jp2")
    (tmp_path / "deep.j2k").write_bytes(
        imagecodecs.jpeg2k_encode(DEEP // 257 * 8, codecformat="j2k")
    )
    pillow_heif.from_pillow(Image.fromarray(PHOTO)).save(
        tmp_path / "a.heic", quality=-1, chroma=444
    )
    for path in tmp_path.iterdir():
        assert (load_image(path).rgb - CLEAN).abs().mean() < 0.015, path
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    with pytest.raises(ValueError, match=r'a.heic.*pip install ".\[heic\]"'):
        load_image(tmp_path / "a.heic")


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((5000, 5000, 200), PLAIN),
        ((200, 5000, 5000), {"photometric": "minisblack", "planarconfig": "separate"}),
        ((100, 5000, 5000), {"imagej": True, "metadata": {"axes": "CYX"}}),
    ],
)
def test_many_bands_are_refused_from_the_header(shape, options, tiff, monkeypatch):
    path = tiff(None, shape=shape, dtype="u1", **options)  # a sparse file
    monkeypatch.setattr(tifffile.TiffPage, "asarray", None)
    with pytest.raises(ValueError, match="bands is over the limit"):
        load_image(path)


def test_so_is_a_jpeg_2000(tmp_path):
    sizes = struct.pack(">2H8IH3B", 41, 0, 9000, 9000, 0, 0, 9000, 9000, 0, 0, 64, 15, 1, 1)
    (tmp_path / "a.j2k").write_bytes(b"\xff\x4f\xff\x51" + sizes)
    with pytest.raises(ValueError, match="64 bands is over the limit"):
        load_image(tmp_path / "a.j2k")
