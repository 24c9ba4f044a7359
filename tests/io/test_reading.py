import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image, ImageCms, ImageOps

from afgraph_torch.images.checked import load_image
from afgraph_torch.presets import Options

from ..samples import photo, shapes, tensor

PIXELS = shapes(12, 20, noise=0)[0]
IMAGE = Image.fromarray(PIXELS)
DEEP = PIXELS.astype(np.uint16) * 257

LOSSLESS = {
    "a.png": IMAGE.save,
    "a.BMP": IMAGE.save,
    "a.ppm": IMAGE.save,
    "a.tif": IMAGE.save,
    "a.gif": lambda path: IMAGE.save(path, save_all=True, append_images=[IMAGE.rotate(90)]),
    "a.webp": lambda path: IMAGE.save(path, lossless=True),
    "wrong.jpg": lambda path: IMAGE.save(path, "PNG"),
    "palette.png": IMAGE.quantize(4).save,
    "opaque.png": IMAGE.convert("RGBA").save,
    "cmyk.tif": IMAGE.convert("CMYK").save,
    "deep.png": lambda path: path.write_bytes(imagecodecs.png_encode(DEEP)),
    "deep.tif": lambda path: tifffile.imwrite(path, DEEP, compression="lzw", byteorder=">"),
    "planar.tif": lambda path: tifffile.imwrite(
        path, DEEP.transpose(2, 0, 1), photometric="rgb", planarconfig="separate"
    ),
    "float.tif": lambda path: tifffile.imwrite(path, PIXELS / np.float32(255), photometric="rgb"),
    "srgb.png": lambda path: IMAGE.save(
        path, icc_profile=ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    ),
}


@pytest.mark.parametrize("name", LOSSLESS)
def test_lossless_forms_are_one_image(name, tmp_path):
    LOSSLESS[name](tmp_path / name)
    assert load_image(tmp_path / name).rgb.equal(tensor(PIXELS))


@pytest.mark.parametrize("name", ["a.png", "a.tif", "a.pgm", "colour.png", "colour.ppm"])
def test_all_sixteen_bits_are_kept(name, tmp_path):
    grey = np.arange(240, dtype=np.uint16).reshape(12, 20)
    if name == "colour.png":
        (tmp_path / name).write_bytes(imagecodecs.png_encode(np.dstack([grey] * 3)))
    elif name == "colour.ppm":
        body = np.dstack([grey] * 3).astype(">u2").tobytes()
        (tmp_path / name).write_bytes(b"P6\n# a comment\n20 12\n65535\n" + body)
    else:
        Image.fromarray(grey).save(tmp_path / name)
    image = load_image(tmp_path / name, options=Options(value_range="full"))
    np.testing.assert_allclose(image.rgb[1] * 65535, grey, atol=1e-3)


@pytest.mark.parametrize("mode", ["RGB", "CMYK", "L"])
def test_progressive_jpeg(mode, tmp_path):
    image = Image.fromarray(photo()).convert(mode)
    image.save(tmp_path / "a.jpg", progressive=True, quality=95)
    error = load_image(tmp_path / "a.jpg").rgb - tensor(np.array(image.convert("RGB")))
    assert error.abs().mean() < 0.02


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("name", ["a.png", "a.tif", "a.webp", "deep.tif"])
def test_exif_orientation(name, orientation, tmp_path):
    image = IMAGE.copy()
    image.getexif()[274] = orientation
    if name == "deep.tif":
        tifffile.imwrite(tmp_path / name, DEEP, extratags=[(274, "H", 1, orientation)])
    else:
        image.save(tmp_path / name, exif=image.getexif(), lossless=True)
    assert load_image(tmp_path / name).rgb.equal(tensor(np.array(ImageOps.exif_transpose(image))))


def test_an_embedded_profile_is_applied(tmp_path):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    swapped = profile.replace(b"rXYZ", b"----").replace(b"bXYZ", b"rXYZ").replace(b"----", b"bXYZ")
    Image.fromarray(PIXELS[..., ::-1]).save(tmp_path / "a.png", icc_profile=swapped)
    torch.testing.assert_close(
        load_image(tmp_path / "a.png").rgb, tensor(PIXELS), atol=0.01, rtol=0
    )


def test_transparency_shows_white(tmp_path):
    rgba = np.dstack([PIXELS, np.zeros((12, 20), np.uint8)])
    Image.fromarray(rgba).save(tmp_path / "a.png")
    Image.new("P", (4, 4)).save(tmp_path / "a.gif", transparency=0)
    for image in (rgba, tmp_path / "a.png", tmp_path / "a.gif"):
        assert (load_image(image).rgb == 1).all()


@pytest.mark.parametrize("mode", Image.MODES)
def test_every_pil_mode(mode):
    halves = np.repeat([[0, 255]], 4, 0).astype(np.uint8)
    if mode.startswith("I;16"):
        image = Image.frombytes(mode, (2, 4), (halves.astype(np.uint16) * 257).tobytes())
    else:
        image = Image.fromarray(halves).convert("LA" if mode == "La" else "RGB")
        image = (image.convert("RGBA") if mode == "RGBa" else image).convert(mode)
    np.testing.assert_allclose(load_image(image).rgb[0], halves / 255, atol=0.03)


def test_awkward_arrays():
    frozen = PIXELS.copy()
    frozen.flags.writeable = False
    backwards = PIXELS[::-1, :, ::-1].copy()[::-1, :, ::-1]
    for array in (frozen, backwards, np.asfortranarray(PIXELS), DEEP.astype(">u2")):
        assert load_image(array).rgb.equal(tensor(PIXELS))


@pytest.mark.parametrize("name", [*LOSSLESS, "a.jpg"])
def test_truncated_files_are_refused_by_name(name, tmp_path):
    if name == "a.gif":
        IMAGE.save(tmp_path / name)
    else:
        LOSSLESS.get(name, IMAGE.save)(tmp_path / name)
    whole = (tmp_path / name).read_bytes()
    (tmp_path / name).write_bytes(whole[: len(whole) * 2 // 3])
    with pytest.raises(ValueError, match=f"cannot read .*{name}"):
        load_image(tmp_path / name)


def png_header(width, height):
    chunk = b"IHDR" + struct.pack(">IIBBBBB", width, height, 8, 2, 0, 0, 0)
    return b"\x89PNG\r\n\x1a\n\0\0\0\r" + chunk + struct.pack(">I", zlib.crc32(chunk))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"just some text", "not an image"),
        (png_header(12_000, 11_000), "12000 x 11000 is over the limit"),
        (b"P6 12000 11000 255 ", "over the limit"),
        (b"P5 90000 90000 255 ", "over the limit"),
    ],
)
def test_bad_files(content, cause, tmp_path):
    (tmp_path / "a.png").write_bytes(content)
    with pytest.raises(ValueError, match=cause):
        load_image(tmp_path / "a.png")
