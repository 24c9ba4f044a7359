"""Embedded colour profiles."""

import io
from functools import lru_cache

import numpy as np
from PIL import Image, ImageCms


@lru_cache(maxsize=16)
def foreign_profile(data: bytes | None) -> ImageCms.ImageCmsProfile | None:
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
    profile = foreign_profile(profile_data)
    space = {"L": "GRAY", "CMYK": "CMYK"}.get(image.mode, "RGB ")
    if profile is not None and profile.profile.xcolor_space == space:
        image = _convert(image, profile)
    if alpha is not None:
        return Image.merge("RGBA", (*image.convert("RGB").split(), alpha))
    return image.convert("RGB") if image.mode == "CMYK" else image
