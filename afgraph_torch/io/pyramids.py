"""A TIFF read by windows, at any level of its pyramid."""

import math
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .calibration import pixel_size
from .decoding import without_nan
from .names import TIFF_MAGIC
from .quiet import quietly
from .raster import Origin, PixelSize, Raster, check_size
from .sidecars import SourceFile, find_sidecars
from .tiff import colour_model, has_plain_colours, interpreted, notes_of, read_window
from .tiff_layout import TiffLayout, open_tiff
from .tiff_segments import TiffSegments
from .tiff_tags import text_patches

Box = tuple[slice, slice]
Size = tuple[int, int]


class Level:
    """One level of an open TIFF. Use it on the thread that opened it.

    Attributes:
        sizes: the height and width of every level, from the largest.
        obstacle: why it cannot be read by windows, if it cannot.
    """

    def __init__(
        self, source: SourceFile, layout: TiffLayout, number: int, stack: ExitStack
    ) -> None:
        self._tiff, self._page, self.sizes = layout.tiff, layout.page, layout.sizes
        self._dataset: Any = None
        self._mask: Any = None
        first = layout.tiff.pages.first
        needs_gdal = layout.has_gdal_metadata or bool(source.sidecars.paths)
        needs_gdal &= (first.imagelength, first.imagewidth) == layout.sizes[0]
        by_gdal = needs_gdal and not layout.has_own_format
        georeference = self._open_with_gdal(source, number, stack, by_gdal) if needs_gdal else None
        _check_level(number, self.sizes)
        if not by_gdal:
            self._segments = TiffSegments(layout.planes(number))
        self.size: Size = self.sizes[number]
        self.number, self._by_gdal = number, by_gdal
        down, across = (whole / own for whole, own in zip(self.sizes[0], self.size, strict=True))
        if size := pixel_size(layout.tiff, layout.page, layout.series_number):
            size = PixelSize(size.across / across, size.down / down, size.unit)
        self.origin = Origin(
            georeference and georeference.scaled(across, down),
            size,
            0 if by_gdal else layout.unread_frames,
            layout.other_files,
            (across, down),
            notes_of(layout),
        )
        self._orientation = 1 if georeference else self._page.tags.valueof("Orientation", 1)
        self.obstacle = self._find_obstacle()

    def _open_with_gdal(
        self, source: SourceFile, number: int, stack: ExitStack, for_pixels: bool
    ) -> Any:
        from . import gdal

        patches = text_patches(self._tiff)
        self._dataset = whole = stack.enter_context(gdal.opened(source, "GTiff", patches))
        self._mask = stack.enter_context(gdal.mask_beside(source, whole))
        if for_pixels:
            levels = [
                stack.enter_context(gdal.opened(source, "GTiff", patches, overview_level=each))
                for each in range(len(whole.overviews(1)))
            ]
            levels = sorted([whole, *levels], key=lambda each: -each.width)
            self.sizes = [each.shape for each in levels]
            _check_level(number, self.sizes)
            self._dataset = levels[number]
        return gdal.georeference_of(whole, source)

    def _find_obstacle(self) -> str | None:
        page = self._page
        if not (self._by_gdal or has_plain_colours(page)):
            return f"its colours are {colour_model(page)}"
        if self._orientation != 1:
            return "it has an orientation tag"
        rows, columns = self._dataset.block_shapes[0] if self._by_gdal else self._segments.shape
        try:
            check_size(columns, rows, page.samplesperpixel)
        except ValueError:
            return "it is stored as one huge strip or tile"
        return None

    def read(self, box: Box, stored: bool = False) -> Raster:
        """Read those rows and columns, as `read_raster` would."""
        with named_damage(), quietly():
            if self._by_gdal:
                from .gdal import read_bands

                raster = read_bands(self._dataset, box)
            else:
                raster = read_window(self._segments, self._page, box)
            if self._dataset is not None:
                from .gdal import with_masks

                raster = with_masks(raster, self._dataset, self._mask, box, self.size)
            return replace(without_nan(interpreted(raster, self._page, stored)), origin=self.origin)

    def whole(self, stored: bool = False) -> Raster:
        check_size(self.size[1], self.size[0], self._page.samplesperpixel)
        box = slice(0, self.size[0]), slice(0, self.size[1])
        return self.read(box, stored).upright(self._orientation)

    def gaps(self) -> tuple[float | None, np.ndarray | None]:
        """Return the file's nodata value and its own `(H, W)` mask, which hold for every frame."""
        if self._dataset is None:
            return None, None
        return self._dataset.nodata, self.whole(stored=True).kept if self._mask else None

    def was_never_written(self, box: Box) -> bool:
        """Whether the header alone shows that those pixels are all masked."""
        if not self._by_gdal:
            return self._segments.is_empty(box)
        page, dataset = self._page, self._dataset
        if self.number or dataset is None or dataset.nodata is None or not page.is_tiled:
            return False
        rows, columns = (
            slice(span.start // side, -(-span.stop // side))
            for span, side in zip(box, (page.tilelength, page.tilewidth), strict=True)
        )
        return not self._written[:, rows, columns].any()

    @property
    def has_empty_tiles(self) -> bool:
        """Whether it masks tiles that were not scanned, which a smaller level may have filled."""
        return not self._by_gdal and self._segments.has_empty_tiles

    @cached_property
    def _written(self) -> np.ndarray:
        page = self._page
        shape = (
            math.ceil(page.imagelength / page.tilelength),
            math.ceil(page.imagewidth / page.tilewidth),
        )
        return np.reshape(page.databytecounts, (-1, *shape)) > 0


@contextmanager
def open_level(
    path: str | os.PathLike[str], number: int = 0, bands: int = 1, axes: str | None = None
) -> Iterator[Level | None]:
    """Open one level of a TIFF. For `bands` and `axes`, see `read_raster`.

    Yields None for level 0 of a file that is no TIFF, or whose pages are not its planes.
    """
    with ExitStack() as stack:
        file = stack.enter_context(open(path, "rb"))
        is_tiff = file.read(4).startswith(TIFF_MAGIC)
        file.seek(0)
        level = None
        if is_tiff:
            with named_damage(), quietly():
                source = SourceFile(file, find_sidecars(path))
                layout = stack.enter_context(open_tiff(source, bands, axes))
                level = None if layout.array_axes else Level(source, layout, number, stack)
        if number and level is None:
            raise ValueError("it has no pyramid; --level is for a COG, an OME-TIFF or a slide")
        yield level


@contextmanager
def named_damage() -> Iterator[None]:
    try:
        yield
    except (MemoryError, ValueError):
        raise
    except Exception as error:  # the decoders share no base class for damaged data
        raise ValueError(f"it cannot be read: {error.__cause__ or error}") from error


def _check_level(number: int, sizes: list[Size]) -> None:
    if number >= len(sizes):
        known = ", ".join(f"{n} ({width} x {height})" for n, (height, width) in enumerate(sizes))
        raise ValueError(f"it has no level {number}; its levels are {known}")
