"""Labels and classes as TIFFs that lie on their image: in a GIS, and in ImageJ."""

import io
import math
import zlib
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import tifffile

from .calibration import pixel_size
from .decoding import read_raster
from .label_format import MAX_CLASSES, PALETTE, STAMP_KEY, TIFF_MARK, LabelWindow
from .quiet import quietly
from .raster import Origin, PixelSize
from .tiff_tags import NODATA_TAG, Tag, geo_tags, own_geo_tags, size_options
from .writing import atomic

_TILE = 512
_STRIP_ROWS, _STRIPS_A_WINDOW = 16, 16
_IMAGEJ_MAX_PIXELS = 2**31 - 1  # the length of a Java array
_ZLIB_LEVEL = 2


def write_label_tiff(file: BinaryIO, labels: np.ndarray, origin: Origin) -> None:
    options = _options(geo_tags(origin.georeference), origin.pixel_size, -1)
    tifffile.imwrite(file, labels.astype(np.int32), **options)


def write_label_tiff_by_windows(
    file: BinaryIO, size: tuple[int, int], window: LabelWindow, origin: Origin
) -> None:
    """Write labels by windows; in strips if they fit ImageJ, which refuses tiles and BigTIFF."""
    is_huge = math.prod(size) > _IMAGEJ_MAX_PIXELS
    layout = {"tile": (_TILE, _TILE)} if is_huge else {"rowsperstrip": _STRIP_ROWS}
    options = _options(geo_tags(origin.georeference), origin.pixel_size, -1)
    with tifffile.TiffWriter(file, bigtiff=is_huge, byteorder="<") as tiff:
        segments = (_tiles if is_huge else _strips)(size, window)
        tiff.write(segments, shape=size, dtype=np.int32, **layout, **options)


def _strips(size: tuple[int, int], window: LabelWindow) -> Iterator[bytes]:
    (height, width), step = size, _STRIP_ROWS * _STRIPS_A_WINDOW
    for top in range(0, height, step):
        rows = min(step, height - top)
        labels = window(np.s_[top : top + rows, 0:width])
        labels = np.broadcast_to(-1, (rows, width)) if labels is None else labels
        for first in range(0, rows, _STRIP_ROWS):
            yield _compressed(labels[first : first + _STRIP_ROWS])


def _tiles(size: tuple[int, int], window: LabelWindow) -> Iterator[bytes]:
    """A tile that is wholly masked takes no room."""
    for top, left in product(*(range(0, side, _TILE) for side in size)):
        labels = window(np.s_[top : min(top + _TILE, size[0]), left : min(left + _TILE, size[1])])
        if labels is None or labels.max() < 0:
            yield b""
        else:
            yield _compressed(np.pad(labels, [(0, _TILE - side) for side in labels.shape]))


def _compressed(labels: np.ndarray) -> bytes:
    return zlib.compress(labels.astype("<i4").tobytes(), _ZLIB_LEVEL)


def write_class_tiff(path: Path, classes: np.ndarray, stamp: str, labels: bytes) -> None:
    """Indices into the classes' palette, placed as the TIFF of their `labels` is."""
    with tifffile.TiffFile(io.BytesIO(labels)) as tiff:
        options = _options(own_geo_tags(tiff), pixel_size(tiff, tiff.pages.first), MAX_CLASSES)
    options |= {"colormap": PALETTE.T.astype(np.uint16) * 257, "software": f"{STAMP_KEY} {stamp}"}
    with atomic(path) as file:
        tifffile.imwrite(file, classes.astype(np.uint8), **options)


def _options(tags: list[Tag], size: PixelSize | None, nodata: int) -> dict[str, Any]:
    extra = [*tags, (NODATA_TAG, 2, 0, str(nodata), True)]
    fixed = {"compression": "zlib", "metadata": None, "extratags": extra}
    return fixed | size_options(size, TIFF_MARK)


def labels_of_tiff(path: Path | io.BytesIO) -> np.ndarray | None:
    """A one-band TIFF's values, with -1 where it has none. None if it has more bands."""
    with quietly(), tifffile.TiffFile(path) as tiff:
        page = tiff.pages.first
        if TIFF_MARK in page.description and page.dtype == np.int32:  # ours, which needs no GDAL
            return np.asarray(page.asarray())
    raster = read_raster(path if isinstance(path, Path) else path.getvalue(), stored=True)
    if raster.pixels.shape[2] > 1:
        return None
    values = raster.pixels[..., 0].astype(np.result_type(raster.pixels, np.int8))
    return values if (kept := raster.kept_in([0])) is None else np.where(kept, values, -1)
