"""What Pillow reads: PIL images, and the common formats."""

import io
import struct
from dataclasses import replace
from typing import BinaryIO

import numpy as np
from PIL import ExifTags, Image, UnidentifiedImageError

from ..intensity.profiles import foreign_profile, to_srgb
from .boxes import clean_aperture
from .raster import (
    MAX_PIXELS,
    PixelSize,
    Raster,
    check_frame_count,
    check_size,
    is_from_a_camera,
    usual_roles,
    white_of,
)
from .sidecars import SourceFile

FORMATS = ("JPEG", "PNG", "TIFF", "BMP", "WEBP", "GIF", "PPM", "AVIF", "JPEG2000")

_END_OF_JPEG = b"\xff\xd9"
_DRIVERS = {
    "JPEG": "JPEG",
    "MPO": "JPEG",
    "PNG": "PNG",
    "BMP": "BMP",
    "WEBP": "WEBP",
    "GIF": "GIF",
    "PPM": "PNM",
}


def from_pil(image: Image.Image, upright: bool = True, stored: bool = False) -> Raster:
    """Any PIL mode, in sRGB; turned by its EXIF orientation if `upright`. See `read_raster`."""
    image.load()
    if image.mode.startswith("I;16"):
        raster = Raster.ordinary(np.asarray(image).astype(np.uint16))
    elif image.mode in ("I", "F"):
        raster = _wide_grey(image)
    elif stored and image.mode in ("1", "L", "LA", "P", "PA", "RGB", "RGBA"):
        raster = Raster.ordinary(np.asarray(image.convert("L") if image.mode == "1" else image))
    else:
        raster = Raster.ordinary(np.asarray(to_srgb(image, image.info.get("icc_profile"))))
    return raster.upright(_orientation(image)) if upright else raster


def read_common(source: SourceFile, stored: bool = False) -> Raster:
    """The first frame, at its full bit depth, with what its sidecars say."""
    file = source.file
    file.seek(0)
    header = file.read(26)
    is_png = header.startswith(b"\x89PNG") and len(header) == 26
    if is_png:
        check_size(*struct.unpack(">II", header[16:24]))
    image = open_image(file)
    check_size(*image.size)
    deep = _deep_png(file, image, stored) if is_png and header[24] == 16 else None
    deep = _deep_ppm(file, image) if header.startswith(b"P6") else deep
    raster = (
        deep
        or _plain_jpeg(file, image)
        or from_pil(_cropped(file, image), upright=False, stored=stored)
    )
    orientation = _orientation(image)
    raster = raster.noted(unread_frames=count_frames(image) - 1, pixel_size=_pixel_size(image))
    if source.sidecars.paths and image.format in _DRIVERS:
        from . import gdal

        with gdal.opened(source, _DRIVERS[image.format]) as dataset:
            raster = gdal.described(raster, dataset, source)
    # GDAL ignores the orientation, and a georeference counts on that.
    return raster.upright(None if raster.origin.georeference else orientation)


def open_image(file: BinaryIO) -> Image.Image:
    size = file.seek(0, io.SEEK_END)
    file.seek(0)
    try:
        image = Image.open(file, formats=FORMATS)
    except Image.DecompressionBombError:
        raise ValueError(f"it is over the limit of {MAX_PIXELS:,} pixels; reduce it") from None
    except UnidentifiedImageError:
        known = ", ".join((*FORMATS, "HEIC"))
        raise ValueError(f"it is not an image ({known}); save it as PNG or TIFF") from None
    if image.format == "PNG":  # which states its number of frames, and the others count theirs
        check_frame_count(count_frames(image), size)
    return image


def _cropped(file: BinaryIO, image: Image.Image) -> Image.Image:
    if image.format != "AVIF":
        return image
    file.seek(0)
    box = clean_aperture(file.read(), *image.size)
    return image if box is None else image.crop(box)


def _pixel_size(image: Image.Image) -> PixelSize | None:
    across, down = map(float, image.info.get("dpi", (0, 0)))
    if not (across > 0 and down > 0) or is_from_a_camera(
        image.getexif().get_ifd(ExifTags.IFD.Exif)
    ):
        return None
    return PixelSize(across, down, "inch")


def count_frames(image: Image.Image) -> int:
    """A camera's JPEG may hold previews, which are not frames."""
    try:
        return 1 if image.format == "MPO" else int(getattr(image, "n_frames", 1))
    except Exception:  # the first frame was sound, and a later one is not
        return 2


def _orientation(image: Image.Image) -> int | None:
    return image.getexif().get(ExifTags.Base.Orientation)


def _plain_jpeg(file: BinaryIO, image: Image.Image) -> Raster | None:
    """Decode a whole grey or sRGB JPEG straight into an array, without the GIL.

    Pillow uses the same library, but holds the GIL while it copies the pixels out. It is left any
    other JPEG, and any that may be damaged, since it names the cause.
    """
    import imagecodecs

    is_plain = image.format == "JPEG" and image.mode in ("L", "RGB")
    if not is_plain or foreign_profile(image.info.get("icc_profile")) is not None:
        return None
    file.seek(0)
    if not (data := file.read()).endswith(_END_OF_JPEG) or image.info.get("adobe_transform") == 0:
        return None
    try:
        pixels = imagecodecs.jpeg8_decode(data)
    except (RuntimeError, ValueError):
        return None
    shape = (image.height, image.width, *([3] if image.mode == "RGB" else []))
    return Raster.ordinary(pixels) if (pixels.shape, pixels.dtype) == (shape, np.uint8) else None


def _deep_png(file: BinaryIO, image: Image.Image, stored: bool) -> Raster:
    """Pillow keeps only the high byte of 16-bit colour."""
    import imagecodecs

    image.getexif()  # which reads the file through, so it must come first
    file.seek(0)
    raster = Raster.ordinary(imagecodecs.png_decode(file.read()))
    return raster if stored else raster_to_srgb(raster, image.info.get("icc_profile"))


def _deep_ppm(file: BinaryIO, image: Image.Image) -> Raster | None:
    """Binary colour PPM of more than 8 bits, which Pillow would round to 8."""
    decoder, _, offset, arguments = image.tile[0]  # type: ignore[attr-defined]
    if decoder != "ppm" or arguments[-1] < 256:
        return None
    file.seek(offset)
    values = np.frombuffer(file.read(), ">u2", 3 * image.width * image.height)
    return Raster.ordinary(values.reshape(image.height, image.width, 3), arguments[-1])


def _wide_grey(image: Image.Image) -> Raster:
    """Modes I and F declare no range. Pillow's own conversions fill them with 0..255."""
    pixels = np.asarray(image)
    low, high = pixels.min(), pixels.max()
    if image.mode == "F":
        return Raster.ordinary(pixels, 255 if low >= 0 and 1 < high <= 255 else None)
    if low >= 0 and high <= 65535:
        pixels = pixels.astype(np.uint8 if high <= 255 and image.format != "PPM" else np.uint16)
    return Raster.ordinary(pixels)


def raster_to_srgb(raster: Raster, profile_data: bytes | None) -> Raster:
    """Pillow applies colour profiles at 8 bits, so only then is the depth given up.

    Values that fill little of a deeper range are measurements, which 8 bits would wipe out.
    """
    pixels, channels = raster.pixels, raster.pixels.shape[2]
    usual = channels <= 4 and (raster.colours, raster.alpha) == usual_roles(channels)
    if not usual or raster.missing is not None or foreign_profile(profile_data) is None:
        return raster
    white = raster.white or white_of(pixels.dtype)
    if pixels.dtype != np.uint8:
        colours = pixels[..., : len(raster.colours or ())]
        if not (colours.min() >= -white / 4 and white / 4 <= colours.max() <= 1.25 * white):
            return raster
        pixels = np.rint(pixels * np.float32(255 / white)).clip(0, 255).astype(np.uint8)
    image = Image.fromarray(pixels[..., 0] if channels == 1 else pixels)
    converted = Raster.ordinary(np.asarray(to_srgb(image, profile_data)))
    return replace(converted, kept=raster.kept, origin=raster.origin)
