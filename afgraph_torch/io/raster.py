"""A decoded file: its values as they are stored, and what the file says about them."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

MAX_PIXELS = 120_000_000
MAX_VALUES = 4 * MAX_PIXELS  # pixels times bands

_SCREEN_DPI = (72, 96, 100, 120, 144, 192)
_MANY_FRAMES, _LEAST_FRAME_BYTES = 500_000, 16
_CAMERA_TAGS = ("ExposureTime", "FNumber", "FocalLength", 0x829A, 0x829D, 0x920A)


class Georeference(NamedTuple):
    """A raster's place on the map, in rasterio's types. Any part may be missing."""

    crs: Any
    transform: Any
    gcps: Any = None
    rpcs: Any = None

    @property
    def leads_to_the_globe(self) -> bool:
        """Whether a pixel's longitude and latitude follow from it."""
        is_placed = bool(self.crs and (self.transform or self.gcps))
        return is_placed and (self.crs.is_geographic or self.crs.is_projected)

    def scaled(self, across: float, down: float) -> "Georeference":
        """Describe the same place with larger pixels, as for a pyramid's level.

        Args:
            across: how many times as wide they are.
            down: how many times as high.

        Returns:
            The new georeference.
        """
        if across == down == 1:
            return self
        transform, points, rpcs = self.transform, copy.deepcopy(self.gcps), copy.copy(self.rpcs)
        for point in points or ():
            point.row, point.col = point.row / down, point.col / across
        if rpcs:  # which count from a pixel's centre
            rpcs.line_off, rpcs.samp_off = (
                (rpcs.line_off + 0.5) / down - 0.5,
                (rpcs.samp_off + 0.5) / across - 0.5,
            )
            rpcs.line_scale, rpcs.samp_scale = rpcs.line_scale / down, rpcs.samp_scale / across
        return Georeference(
            self.crs, transform and transform * transform.scale(across, down), points, rpcs
        )


class PixelSize(NamedTuple):
    """Pixels to the `unit`, which is "inch", "cm" or a name as ImageJ writes it."""

    across: float
    down: float
    unit: str

    @property
    def is_placeholder(self) -> bool:
        """Whether it is a screen's resolution, which programs write when they know no other."""
        dots = self.across * {"inch": 1, "cm": 2.54}.get(self.unit, 0)
        slack = 1.3 if self.unit == "cm" else 0.5  # some formats round to whole dots
        return any(abs(dots - each) < slack for each in _SCREEN_DPI) and self.across == self.down


class Spacing(NamedTuple):
    """A stack's step from slice to slice, in its pixel size's unit, and from frame to frame."""

    depth: float | None = None
    interval: float | None = None
    time_unit: str = "s"


class Origin(NamedTuple):
    """What an image's file holds besides the pixels that were read.

    Attributes:
        unread_frames: how many further frames, pages or slices it has.
        other_files: the paths of further files that hold some of its channels.
        downsample: for a level of a pyramid, the width and height of a pixel in those of level 0.
        notes: what was assumed where the file left something open.
    """

    georeference: Georeference | None = None
    pixel_size: PixelSize | None = None
    unread_frames: int = 0
    other_files: tuple[str, ...] = ()
    downsample: tuple[float, float] = (1, 1)
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Raster:
    """`(H, W, C)` pixels of any real dtype. Bands are counted from 0 here.

    Attributes:
        colours: the bands that are red, green and blue, or the one that is grey; if that is known.
        alpha: the band that is opacity, not premultiplied.
        white: the value of full brightness, where the dtype does not tell.
        missing: `(H, W, C)`, where a band holds no data.
        nodata_is_a_colour: whether the mark of that is black or white, which a band may also be.
        kept: `(H, W)`, the file's own mask.
    """

    pixels: np.ndarray
    colours: tuple[int, ...] | None = None
    alpha: int | None = None
    white: float | None = None
    missing: np.ndarray | None = None
    nodata_is_a_colour: bool = False
    kept: np.ndarray | None = None
    origin: Origin = field(default_factory=Origin)

    @classmethod
    def ordinary(cls, pixels: np.ndarray, white: float | None = None) -> "Raster":
        """Grey or RGB, with or without alpha, told apart by the number of channels."""
        pixels = np.atleast_3d(pixels)
        return cls(pixels, *usual_roles(pixels.shape[2]), white)

    def upright(self, orientation: int | None) -> "Raster":
        """Turned by an EXIF orientation."""
        if orientation in (None, 1):
            return self

        def turned(pixels: np.ndarray) -> np.ndarray:
            pixels = pixels.swapaxes(0, 1) if orientation in (5, 6, 7, 8) else pixels
            pixels = pixels[::-1] if orientation in (3, 4, 7, 8) else pixels
            return pixels[:, ::-1] if orientation in (2, 3, 6, 7) else pixels

        kept, missing = (None if x is None else turned(x) for x in (self.kept, self.missing))
        moved = replace(self, pixels=turned(self.pixels), kept=kept, missing=missing)
        if orientation not in (5, 6, 7, 8):
            return moved
        size = self.origin.pixel_size
        size = size and PixelSize(size.down, size.across, size.unit)
        return moved.noted(pixel_size=size, downsample=self.origin.downsample[::-1])

    def kept_in(self, bands: Sequence[int]) -> np.ndarray | None:
        """`(H, W)`: the pixels that have data in those bands. None if the file marks no gaps."""
        if self.missing is None:
            return self.kept
        missing = self.missing[..., list(bands)]
        has_data = ~np.asarray(missing.all(-1) if self.nodata_is_a_colour else missing.any(-1))
        return has_data if self.kept is None else has_data & self.kept

    def window(self, box: tuple[slice, slice]) -> "Raster":
        """Take some of its rows and columns."""
        kept, missing = (None if x is None else x[box] for x in (self.kept, self.missing))
        return replace(self, pixels=self.pixels[box], kept=kept, missing=missing)

    def noted(self, **facts: Any) -> "Raster":
        """Copy the raster with more in its `origin`."""
        return replace(self, origin=self.origin._replace(**facts))


def usual_roles(channels: int) -> tuple[tuple[int, ...], int | None]:
    """The colour bands and the alpha band among 1 to 4 channels."""
    return (0,) if channels < 3 else (0, 1, 2), None if channels % 2 else channels - 1


def white_of(dtype: np.dtype) -> float:
    return float(np.iinfo(dtype).max) if dtype.kind in "iu" else 1.0


def colour_roles(
    count: int, rgb: tuple[int, ...] | None, alpha: int | None
) -> tuple[tuple[int, ...] | None, int | None]:
    """The stated colours, or else a lone band as grey; and alpha."""
    return rgb or ((0,) if count - (alpha is not None) == 1 and alpha != 0 else None), alpha


def is_from_a_camera(exif: Mapping[Any, Any]) -> bool:
    """Whether the EXIF tags are a photograph's, whose resolution says nothing of the scene."""
    return any(tag in exif for tag in _CAMERA_TAGS)


def check_frame_count(claimed: int, file_bytes: int) -> None:
    """Refuse a header that claims a great many frames, if the file cannot hold them."""
    if claimed >= _MANY_FRAMES and claimed * _LEAST_FRAME_BYTES > file_bytes:
        raise ValueError(
            f"its header claims {claimed:,} frames, which {file_bytes:,} bytes cannot hold; "
            "the file is damaged"
        )


def check_size(width: int, height: int, bands: int = 1) -> None:
    """Call it with a header's numbers, before anything is decoded."""
    if width * height > MAX_PIXELS:
        raise ValueError(
            f"{width} x {height} is over the limit of {MAX_PIXELS:,} pixels; reduce it, "
            "or save it as a tiled TIFF for `afgraph segment --preset objects --format tif`"
        )
    if width * height * bands > MAX_VALUES:
        raise ValueError(
            f"{width} x {height} x {bands} bands is over the limit of {MAX_VALUES:,} values; "
            "reduce it, or save fewer bands"
        )
