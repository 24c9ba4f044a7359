"""The frames of a multi-page TIFF, a hyperstack or an animated image, one at a time."""

import math
import threading
import weakref
from contextlib import ExitStack, suppress
from typing import Any, NamedTuple

import numpy as np

from .decoding import read_raster, without_nan
from .names import TIFF_MAGIC
from .pillow import count_frames, from_pil, open_image
from .pyramids import named_damage, open_level
from .quiet import quietly
from .raster import Origin, Raster
from .sidecars import SourceFile
from .tiff import read_tiff_frame
from .tiff_layout import open_tiff
from .tiff_tags import Spacing, stack_spacing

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
    """An open file. Any thread may read it. For `bands`, see `read_raster`.

    Attributes:
        origin: that of every frame, if there are several.
    """

    def __init__(self, path: str, level: int = 0, bands: int = 1) -> None:
        self._level, self._lock, files = level, threading.Lock(), ExitStack()
        weakref.finalize(self, files.close)
        self._layout: Any = None
        self._decoded: dict[int, Raster] = {}
        self.header, self.origin = StackHeader({}), Origin()
        file = files.enter_context(open(path, "rb"))  # noqa: SIM115
        with named_damage(), quietly():
            if file.read(4).startswith(TIFF_MAGIC):
                self._layout = layout = files.enter_context(open_tiff(SourceFile(file), bands))
                spacing = stack_spacing(layout.tiff, layout.series_number)
                self.header = StackHeader(layout.frame_axes, spacing, layout.tiff.is_ome)
            else:
                with suppress(ValueError):  # the usual reader knows more kinds, and names the cause
                    self._image = open_image(file)
                    if (count := count_frames(self._image)) > 1:
                        interval = self._image.info.get("duration", 0) / 1000
                        self.header = StackHeader({"T": count}, Spacing(interval=interval or None))
        if self.header.count > 1:
            with open_level(path, level, bands) as opened:
                origin = (opened or read_raster(path)).origin
            unread = self._layout.unread_frames + 1 - self.header.count if self._layout else 0
            self.origin = origin._replace(unread_frames=unread)

    def read(self, frame: int) -> Raster:
        """Of a file that has several."""
        with self._lock, named_damage(), quietly():
            if self._layout is None:
                raster = self._animation_frame(frame)
            else:
                raster = without_nan(read_tiff_frame(self._layout, frame, self._level))
        return raster.noted(**self.origin._asdict())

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
