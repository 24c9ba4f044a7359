"""The frames of a multi-page TIFF, a hyperstack or an animated image, one at a time."""

import math
import os
import threading
import weakref
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .axes import parse_axes
from .calibration import stack_spacing
from .decoding import read_raster, without_nan
from .names import TIFF_MAGIC, refuse_microscope_format
from .pillow import count_frames, from_pil, open_image
from .pyramids import named_damage, open_level
from .quiet import quietly
from .raster import Origin, Raster, Spacing
from .sidecars import SourceFile
from .tiff import read_tiff_frame
from .tiff_layout import TiffLayout, open_tiff

_KEPT_BYTES = 100_000_000  # of an animation's last frames, since it can only be decoded forwards
_KEPT_FRAMES = 64


class StackHeader(NamedTuple):
    """What a stack of labels needs, to lie on its original.

    Attributes:
        axes: the length of each axis of its frames, in their order: "T" for time, "Z" for depth,
            or "I" for plain pages. A single image has none.
    """

    axes: dict[str, int]
    spacing: Spacing = Spacing()
    is_ome: bool = False

    @property
    def count(self) -> int:  # type: ignore[override]
        return math.prod(self.axes.values())

    def place_of(self, frame: int) -> dict[str, int]:
        places = np.unravel_index(frame, tuple(self.axes.values()))
        return dict(zip(self.axes, map(int, places), strict=True))


class Stack:
    """An open file, at one stage position. Any thread may read it.

    For `bands` and `axes`, see `read_raster`.

    Attributes:
        origin: that of every frame, if there are several.
        n_positions: how many stage positions the file holds.
        notes: what was assumed of its axes.

    Raises:
        ValueError: if the file is cut off, or has more axes than time and depth.
    """

    def __init__(
        self, path: str, level: int = 0, bands: int = 1, axes: str | None = None, position: int = 0
    ) -> None:
        self._level, self._position, self._lock = level, position, threading.Lock()
        weakref.finalize(self, (files := ExitStack()).close)
        self._layout: Any = None
        self._decoded: dict[int, Raster] = {}
        self._nodata: float | None = None
        self._kept: np.ndarray | None = None
        self.header, self.origin, self.n_positions = StackHeader({}), Origin(), 1
        self.notes: list[str] = []
        file = files.enter_context(open(path, "rb"))  # noqa: SIM115
        with named_damage(), quietly():
            refuse_microscope_format(header := file.read(64), os.path.splitext(path)[1].lower())
            if header.startswith(TIFF_MAGIC):
                self._layout = files.enter_context(open_tiff(SourceFile(file), bands, axes))
                self._describe_tiff(self._layout, is_stated=axes is not None)
            else:
                with suppress(ValueError):  # the usual reader knows more kinds, and names the cause
                    self._image = open_image(file)
                    self._describe_animation(axes)
        if self.header.count * self.n_positions > 1:
            with open_level(path, level, bands, axes) as opened:
                origin = (opened or read_raster(path, axes=axes)).origin
                self._nodata, self._kept = opened.gaps() if opened else (None, None)
            unread = self._layout.unread_images if self._layout else 0
            self.origin = origin._replace(unread_frames=unread)

    def _describe_tiff(self, layout: TiffLayout, is_stated: bool) -> None:
        tiff, grid = layout.tiff, layout.grids[self._position]
        if layout.is_cut_off:
            raise ValueError(
                "the stack is cut off before its last frame; copy it again, "
                "or open it in ImageJ and save the frames that are there"
            )
        if len(grid.axes) > 2:
            lengths = " x ".join(map(str, grid.axes.values()))
            raise ValueError(
                f"it does not say what the axes of its {lengths} pages are; "
                "give --axes, such as TZCYX"
            )
        spacing = stack_spacing(tiff, layout.page, layout.series_number)
        self.header, self.n_positions = (
            StackHeader(grid.axes, spacing, tiff.is_ome),
            len(layout.grids),
        )
        if layout.frames_elsewhere:
            self.notes.append(
                "some planes that it lists are missing or lie in other files, and it is a stack "
                "of its own. To link files of one plane each, leave out --stack"
            )
        if not is_stated and (guess := _guess(layout, grid.axes, grid.is_guessed)):
            self.notes.append(guess)

    def _describe_animation(self, axes: str | None) -> None:
        if (count := count_frames(self._image)) > 1:
            interval = self._image.info.get("duration", 0) / 1000
            axis = "Z" if axes and parse_axes(axes)[0][0] == "Z" else "T"
            self.header = StackHeader({axis: count}, Spacing(interval=interval or None))

    @property
    def n_planar_samples(self) -> int:
        """How many colour planes a TIFF's page has, if it stores them one after the other."""
        return self._layout.page.shaped[0] if self._layout else 1

    @property
    def n_channel_pages(self) -> int:
        """How many pages each frame takes."""
        return self._layout.grids[self._position].planes.shape[1] if self._layout else 1

    @property
    def has_gaps_or_other_axes(self) -> bool:
        """Whether it has nodata or a mask, or pages that are not its planes."""
        has_gaps = self._nodata is not None or self._kept is not None
        return has_gaps or bool(self._layout and self._layout.array_axes)

    @property
    def is_animation(self) -> bool:
        """Whether its interval is how fast it is played, and not how fast it was taken."""
        return self._layout is None

    def read(self, frame: int, stored: bool = False) -> Raster:
        """Read one frame of a file that has several. For `stored`, see `read_raster`."""
        with self._lock, named_damage(), quietly():
            if self._layout is None:
                raster = self._animation_frame(frame)
            else:
                place = frame, self._level, self._position
                raster = without_nan(read_tiff_frame(self._layout, *place, stored, self._with_gaps))
        return raster.noted(**self.origin._asdict())

    def _with_gaps(self, raster: Raster) -> Raster:
        """Mark the gaps of a frame, as GDAL does in the first page."""
        if self._kept is not None:
            return replace(raster, kept=self._kept)
        if self._nodata is None:
            return raster
        is_a_colour = self._nodata == 0 or raster.pixels.itemsize == 1
        return replace(
            raster, missing=raster.pixels == self._nodata, nodata_is_a_colour=is_a_colour
        )

    def _animation_frame(self, frame: int) -> Raster:
        if frame not in self._decoded:
            first = self._image.tell() if self._image.tell() <= frame else frame
            for number in range(first, frame + 1):
                self._image.seek(number)
                # A GIF's first frame has a palette, and the later ones do not.
                is_gif = self._image.format == "GIF"
                raster = from_pil(self._image.convert("RGBA") if is_gif else self._image)
                self._decoded[number] = raster
                room = min(_KEPT_FRAMES, _KEPT_BYTES // raster.pixels.nbytes)
                for old in list(self._decoded)[: -max(room, 1)]:
                    del self._decoded[old]
            return raster
        return self._decoded[frame]


def _guess(layout: TiffLayout, axes: dict[str, int], is_guessed: bool) -> str | None:
    """Say how axes were read that the file leaves open, or may state wrongly."""
    stated = layout.tiff.imagej_metadata or {}
    if is_guessed:
        letters = "".join(axes)
        return f"its unnamed axes are read as {letters}YX; if they are not, give --axes"
    if list(axes) == ["I"]:
        return "its pages are read as times; give --link z for slices, or --axes CYX for channels"
    if list(axes) == ["Z"] and layout.series.kind == "imagej" and "spacing" not in stated:
        depth = f", 1 {stated['unit']} apart" if "unit" in stated else ""
        return (
            f"its pages are read as slices{depth}, as ImageJ calls any plain stack; "
            "give --link time, or --axes TYX, for a time lapse"
        )
    if layout.series.kind == "shaped" and layout.page.axes == "SYX":
        return (
            f"its {layout.page.samplesperpixel} planes are read as colour channels; "
            "give --axes, such as TYX, if they are frames"
        )
    return None
