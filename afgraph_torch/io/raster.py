"""A decoded file: its values as they are stored, and what the file says about them."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

MAX_PIXELS = 120_000_000
MAX_VALUES = 4 * MAX_PIXELS  # pixels times bands

Tag = tuple[int, int, int, Any]  # of a TIFF: code, type, count and value


class Origin(NamedTuple):
    """What a picture's file holds besides the pixels that were read.

    Attributes:
        georeference: its GeoTIFF tags.
        unread_frames: how many further frames, pages or slices it has.
        revised: whether release 1.0.0 made other pixels of this kind of file.
    """

    georeference: tuple[Tag, ...] = ()
    unread_frames: int = 0
    revised: bool = False


@dataclass(frozen=True)
class Raster:
    """`(H, W, C)` pixels of any real dtype. Bands are counted from 0 here.

    Attributes:
        colours: the bands that are red, green and blue, or the one that is grey; if that is known.
        alpha: the band that is opacity, not premultiplied.
        white: the value of full brightness, where the dtype does not tell.
        nodata: the value that marks a pixel as missing.
        kept: `(H, W)`, the file's own mask.
    """

    pixels: np.ndarray
    colours: tuple[int, ...] | None = None
    alpha: int | None = None
    white: float | None = None
    nodata: float | None = None
    kept: np.ndarray | None = None
    origin: Origin = field(default_factory=Origin)

    @classmethod
    def ordinary(cls, pixels: np.ndarray, white: float | None = None) -> "Raster":
        """Grey or RGB, with or without alpha, told apart by the number of channels."""
        pixels = np.atleast_3d(pixels)
        return cls(pixels, *usual_roles(pixels.shape[2]), white)

    def upright(self, orientation: int | None) -> "Raster":
        """Turned by an EXIF orientation."""

        def turned(pixels: np.ndarray) -> np.ndarray:
            pixels = pixels.swapaxes(0, 1) if orientation in (5, 6, 7, 8) else pixels
            pixels = pixels[::-1] if orientation in (3, 4, 7, 8) else pixels
            return pixels[:, ::-1] if orientation in (2, 3, 6, 7) else pixels

        kept = None if self.kept is None else turned(self.kept)
        return replace(self, pixels=turned(self.pixels), kept=kept)

    def noted(self, **facts: Any) -> "Raster":
        """With more in its `origin`."""
        return replace(self, origin=self.origin._replace(**facts))


def usual_roles(channels: int) -> tuple[tuple[int, ...], int | None]:
    """The colour bands and the alpha band among 1 to 4 channels."""
    return (0,) if channels < 3 else (0, 1, 2), None if channels % 2 else channels - 1


def white_of(dtype: np.dtype) -> float:
    return float(np.iinfo(dtype).max) if dtype.kind in "iu" else 1.0


def check_size(width: int, height: int, bands: int = 1) -> None:
    """Call it with a header's numbers, before anything is decoded."""
    if width * height > MAX_PIXELS:
        raise ValueError(
            f"{width} x {height} is over the limit of {MAX_PIXELS:,} pixels; reduce it"
        )
    if width * height * bands > MAX_VALUES:
        raise ValueError(
            f"{width} x {height} x {bands} bands is over the limit of {MAX_VALUES:,} values; "
            "reduce it, or save fewer bands"
        )
