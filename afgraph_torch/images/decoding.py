"""Picture files and PIL images as arrays: upright, in sRGB, at their full bit depth."""

import io
import os
import struct
import threading
import warnings
from functools import lru_cache
from pathlib import Path
from typing import BinaryIO

import numpy as np
from PIL import ExifTags, Image, ImageCms, UnidentifiedImageError

MAX_PIXELS = 120_000_000
SUFFIXES = frozenset({
    ".bmp", ".gif", ".jfif", ".jpe", ".jpeg", ".jpg", ".pbm", ".pgm", ".png", ".pnm", ".ppm",
    ".tif", ".tiff", ".webp",
})  # fmt: skip

_FORMATS = ("JPEG", "PNG", "TIFF", "BMP", "WEBP", "GIF", "PPM")
_TIFF_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_WARNINGS_LOCK = threading.Lock()  # `catch_warnings` swaps process-wide state


def is_picture_name(path: Path) -> bool:
    """Whether a file found in a folder is meant as a picture: not hidden, not a sidecar."""
    return path.suffix.lower() in SUFFIXES and not path.name.startswith(".")


def read_image(path: str | os.PathLike[str]) -> np.ndarray:
    """Decode the first frame of a file, whatever its extension says.

    Returns:
        `(H, W[, C])`: uint8, uint16 or float.

    Raises:
        OSError: if the file cannot be opened.
        ValueError: if it is empty, damaged, too large or no picture.
    """
    with open(path, "rb") as file:
        try:
            return _decode(file)
        except MemoryError:
            raise
        except Exception as error:  # the decoders share no base class for damaged data
            raise ValueError(f"cannot read {os.fspath(path)}: {error}") from error


def pil_to_array(image: Image.Image) -> np.ndarray:
    """Any PIL mode as `(H, W[, C])`, turned by its EXIF orientation."""
    image.load()
    if image.mode.startswith("I;16"):
        pixels = np.asarray(image).astype(np.uint16)
    elif image.mode in ("I", "F"):
        pixels = _wide_grey(image)
    else:
        pixels = np.asarray(_to_srgb(image, image.info.get("icc_profile")))
    return _upright(pixels, image.getexif().get(ExifTags.Base.Orientation))


def _decode(file: BinaryIO) -> np.ndarray:
    header = file.read(26)
    file.seek(0)
    if not header:
        raise ValueError("the file is empty")
    if header.startswith(_TIFF_MAGIC) and (pixels := _deep_tiff(file)) is not None:
        return pixels
    is_png = header.startswith(b"\x89PNG") and len(header) == 26
    if is_png:
        _check_size(*struct.unpack(">II", header[16:24]))
    image = _open(file)
    _check_size(*image.size)
    if is_png and header[24] == 16:
        return _deep_png(file, image)
    if header.startswith(b"P6") and (pixels := _deep_ppm(file, image)) is not None:
        return pixels
    return pil_to_array(image)


def _open(file: BinaryIO) -> Image.Image:
    with _WARNINGS_LOCK, warnings.catch_warnings():
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)
        try:
            return Image.open(file, formats=_FORMATS)
        except Image.DecompressionBombError:
            raise ValueError(f"it is over the limit of {MAX_PIXELS:,} pixels; reduce it") from None
        except UnidentifiedImageError:
            raise ValueError(f"it is not a picture ({', '.join(_FORMATS)})") from None


def _check_size(width: int, height: int) -> None:
    if width * height > MAX_PIXELS:
        raise ValueError(
            f"{width} x {height} is over the limit of {MAX_PIXELS:,} pixels; reduce it"
        )


def _deep_png(file: BinaryIO, image: Image.Image) -> np.ndarray:
    """Pillow keeps only the high byte of 16-bit colour."""
    import imagecodecs

    orientation = image.getexif().get(ExifTags.Base.Orientation)
    file.seek(0)
    pixels = imagecodecs.png_decode(file.read())
    return _upright(_deep_to_srgb(pixels, image.info.get("icc_profile")), orientation)


def _deep_ppm(file: BinaryIO, image: Image.Image) -> np.ndarray | None:
    """Binary colour PPM of more than 8 bits, which Pillow would round to 8."""
    decoder, _, offset, arguments = image.tile[0]  # type: ignore[attr-defined]
    if decoder != "ppm" or arguments[-1] < 256:
        return None
    file.seek(offset)
    values = np.frombuffer(file.read(), ">u2", 3 * image.width * image.height)
    return values.reshape(image.height, image.width, 3) / np.float32(arguments[-1])


def _deep_tiff(file: BinaryIO) -> np.ndarray | None:
    """A grey or RGB TIFF of more than 8 bits; None for the kinds that Pillow reads whole."""
    import tifffile

    with tifffile.TiffFile(file, name="picture.tif") as tiff:
        if not tiff.pages:
            raise ValueError("the TIFF is truncated or holds no picture")
        page = tiff.pages.first
        _check_size(page.imagewidth, page.imagelength)
        if np.max(page.bitspersample) <= 8 or page.photometric not in (0, 1, 2):
            return None
        pixels = page.asarray()
        if page.axes.startswith("S"):
            pixels = np.moveaxis(pixels, 0, -1)
        if pixels.dtype == np.uint16 and page.bitspersample < 16:
            pixels = pixels / np.float32(2**page.bitspersample - 1)
        if page.photometric == tifffile.PHOTOMETRIC.MINISWHITE:
            pixels = _white(pixels) - pixels
        pixels = _deep_to_srgb(pixels, page.tags.valueof("InterColorProfile"))
        return _upright(pixels, page.tags.valueof("Orientation"))


def _white(pixels: np.ndarray) -> int:
    return 1 if pixels.dtype.kind == "f" else int(np.iinfo(pixels.dtype).max)


def _wide_grey(image: Image.Image) -> np.ndarray:
    """Modes I and F declare no range. Pillow's own conversions fill them with 0..255."""
    pixels = np.asarray(image)
    low, high = pixels.min(), pixels.max()
    if image.mode == "F":
        return pixels / np.float32(255) if low >= 0 and 1 < high <= 255 else pixels
    if low < 0 or high > 65535:
        raise ValueError(f"a mode I picture must lie in 0..65535, found {low}..{high}; rescale it")
    return pixels.astype(np.uint8 if high <= 255 and image.format != "PPM" else np.uint16)


@lru_cache(maxsize=16)
def _foreign_profile(data: bytes | None) -> ImageCms.ImageCmsProfile | None:
    """The embedded profile, unless it is unreadable (viewers ignore those) or acts as sRGB."""
    if not data:
        return None
    try:
        profile = ImageCms.ImageCmsProfile(io.BytesIO(data))
        if profile.profile.xcolor_space != "RGB ":
            return profile
        probe = 51 * np.indices((6, 6, 6), np.uint8).reshape(3, 1, -1).T
        shown = np.asarray(_convert(Image.fromarray(probe), profile), int)
    except (OSError, ImageCms.PyCMSError):
        return None
    return profile if np.abs(shown - probe).max() > 2 else None


def _convert(image: Image.Image, profile: ImageCms.ImageCmsProfile) -> Image.Image:
    srgb = ImageCms.createProfile("sRGB")
    return ImageCms.profileToProfile(image, profile, srgb, outputMode="RGB") or image


def _to_srgb(image: Image.Image, profile_data: bytes | None) -> Image.Image:
    """An 8-bit image in mode L, RGB or RGBA."""
    if image.mode == "La":
        image = image.convert("LA")
    alpha = image.convert("RGBA").getchannel("A") if image.has_transparency_data else None
    if image.mode not in ("L", "RGB", "CMYK"):
        grey = image.mode in ("1", "LA")
        image = image.convert("L" if grey else "RGB" if alpha is None else "RGBA")
    profile = _foreign_profile(profile_data)
    space = {"L": "GRAY", "CMYK": "CMYK"}.get(image.mode, "RGB ")
    if profile is not None and profile.profile.xcolor_space == space:
        image = _convert(image, profile)
    if alpha is not None:
        return Image.merge("RGBA", (*image.convert("RGB").split(), alpha))
    return image.convert("RGB") if image.mode == "CMYK" else image


def _deep_to_srgb(pixels: np.ndarray, profile_data: bytes | None) -> np.ndarray:
    """Pillow applies colour profiles at 8 bits, so only then is the depth given up."""
    if _foreign_profile(profile_data) is None:
        return pixels
    shallow = np.rint(pixels * np.float32(255 / _white(pixels))).clip(0, 255).astype(np.uint8)
    return np.asarray(_to_srgb(Image.fromarray(shallow), profile_data))


def _upright(pixels: np.ndarray, orientation: int | None) -> np.ndarray:
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    if orientation in (3, 4, 7, 8):
        pixels = pixels[::-1]
    if orientation in (2, 3, 6, 7):
        pixels = pixels[:, ::-1]
    return pixels
