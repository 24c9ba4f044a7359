"""An input as the page shows it: whole, or as an overview and windows."""

import math
from contextlib import suppress

import numpy as np
from PIL import Image

from ...engine.threads import lazy
from ...images.checked import CheckedImage, cropped
from ...images.overlays import to_pixels
from ...images.tiles import tiles_of
from ...intensity.ranges import Box
from ...io.pyramids import open_level
from ...pipeline.tiles.sources import WindowedImage
from ...presets import Options
from ...runs.tasks import Task

MAX_PIXELS = 16_000_000  # that are sent whole
WINDOW_SIDE = 1536

_OVERVIEW_SIDE = 1400

Corner = tuple[int, int]
"""The x and y of a window's first pixel."""


class Picture:
    """One open input. Its windows have the intensity range of the whole."""

    def __init__(self, task: Task, options: Options) -> None:
        self._task, self._options = task, options
        self._source = self._windowed() or task.read(options)
        self.size = self._source.size
        self.n_frames = 1 + self._source.origin.unread_frames
        self.is_large = math.prod(self.size) > MAX_PIXELS

    def _windowed(self) -> WindowedImage | None:
        task, options = self._task, self._options
        # The usual reader knows more kinds of file, and names the cause of a failure.
        with suppress(ValueError), task.open_level(options.highest_band) as level:
            if level and level.obstacle is None and math.prod(level.size) > MAX_PIXELS:
                image = WindowedImage(task.path, level, options, tiles_of(level.size), None)
                return None if image.is_empty else image
        return None

    @lazy
    def n_bands(self) -> int:
        bands = self._options.highest_band
        if isinstance(self._source, WindowedImage):
            with self._task.open_level(bands) as level:
                assert level is not None
                return level.read(np.s_[0:1, 0:1]).pixels.shape[2]
        return self._task.raster(bands).pixels.shape[2]

    def box_at(self, corner: Corner | None) -> Box:
        if self.is_large != (corner is not None):
            raise ValueError(
                "pick a window of this image" if self.is_large else "it has no windows"
            )
        if corner is None:
            return np.s_[0 : self.size[0], 0 : self.size[1]]
        (x, y), (height, width) = corner, self.size
        if not (0 <= x < width and 0 <= y < height):
            raise ValueError("that window lies outside the image")
        return np.s_[y : min(y + WINDOW_SIDE, height), x : min(x + WINDOW_SIDE, width)]

    def part(self, box: Box) -> CheckedImage:
        source = self._source
        if isinstance(source, WindowedImage):
            return source.window(box)
        return cropped(source, box)

    def overview(self) -> Image.Image:
        """Reduce the whole image: from a level of its pyramid, or from every n-th pixel."""
        if isinstance(self._source, WindowedImage):
            with open_level(self._task.path, 0, self._options.highest_band) as level:
                sizes = level.sizes if level else []
            small = [n for n, size in enumerate(sizes) if math.prod(size) <= MAX_PIXELS]
            if small:
                image = self._task._replace(level=small[0]).read(self._options)
                reduced = Image.fromarray(to_pixels(image))
                reduced.thumbnail((_OVERVIEW_SIDE, _OVERVIEW_SIDE))
                return reduced
        step = math.ceil(max(self.size) / _OVERVIEW_SIDE)
        pixels = np.zeros((*(math.ceil(side / step) for side in self.size), 3), np.uint8)
        for rows, columns in (tile.core for tile in tiles_of(self.size)):
            few = to_pixels(self.part((rows, columns)))[
                -rows.start % step :: step, -columns.start % step :: step
            ]
            top, left = math.ceil(rows.start / step), math.ceil(columns.start / step)
            pixels[top : top + few.shape[0], left : left + few.shape[1]] = few
        return Image.fromarray(pixels)
