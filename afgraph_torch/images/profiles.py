"""Embedded colour profiles."""

import io
from dataclasses import replace
from functools import lru_cache

import numpy as np
from PIL import Image, ImageCms

from .raster import Raster, usual_roles, white_of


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


def to_srgb(image: Image.Image, profile_data: bytes | None) -> Image.Image:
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


def raster_to_srgb(raster: Raster, profile_data: bytes | None) -> Raster:
    """Pillow applies colour profiles at 8 bits, so only then is the depth given up.

    Values that fill little of a deeper range are measurements, which 8 bits would wipe out.
    """
    pixels, channels = raster.pixels, raster.pixels.shape[2]
    usual = channels <= 4 and (raster.colours, raster.alpha) == usual_roles(channels)
    if not usual or raster.nodata is not None or _foreign_profile(profile_data) is None:
        return raster
    white = raster.white or white_of(pixels.dtype)
    if pixels.dtype != np.uint8:
        colours = pixels[..., : len(raster.colours or ())]
        if not (colours.min() >= -white / 4 and white / 4 <= colours.max() <= 1.25 * white):
            return raster.noted(revised=True)
        pixels = np.rint(pixels * np.float32(255 / white)).clip(0, 255).astype(np.uint8)
    image = Image.fromarray(pixels[..., 0] if channels == 1 else pixels)
    converted = Raster.ordinary(np.asarray(to_srgb(image, profile_data)))
    return replace(converted, kept=raster.kept, origin=raster.origin)
