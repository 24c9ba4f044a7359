"""Labels and classes as TIFFs that lie on their picture: in a GIS, and in ImageJ."""

import io
from collections.abc import Callable, Iterator
from itertools import product
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import tifffile

from .decoding import read_raster
from .labels import MAX_CLASSES, PALETTE, STAMP_KEY, TIFF_MARK
from .quiet import quietly
from .raster import Origin, PixelSize
from .tiff_tags import NODATA_TAG, Tag, geo_tags, own_geo_tags, pixel_size, size_options
from .writing import atomic

Box = tuple[slice, slice]

_TILE = 512
_LARGEST_PLAIN = 2**32 - 2**28  # bytes before compression; a TIFF's offsets have 32 bits


def write_label_tiff(file: BinaryIO, labels: np.ndarray, origin: Origin) -> None:
    options = _options(geo_tags(origin.georeference), origin.pixel_size, -1)
    tifffile.imwrite(file, labels.astype(np.int32), **options)


def write_tiled_labels(
    file: BinaryIO,
    size: tuple[int, int],
    window: Callable[[Box], np.ndarray | None],
    origin: Origin,
) -> None:
    """Tile by tile. Tiles that are wholly left out take no room.

    Args:
        window: the int32 labels of some rows and columns; or None, if all are -1.
    """

    def tiles() -> Iterator[np.ndarray | None]:
        for top, left in product(*(range(0, side, _TILE) for side in size)):
            labels = window(
                np.s_[top : min(top + _TILE, size[0]), left : min(left + _TILE, size[1])]
            )
            # tifffile learns from the first tile that it is given arrays.
            empty = labels is None or labels.max() < 0
            yield (
                labels
                if not empty
                else None
                if top or left
                else np.full((_TILE, _TILE), -1, np.int32)
            )

    options = _options(geo_tags(origin.georeference), origin.pixel_size, -1)
    big = 4 * size[0] * size[1] > _LARGEST_PLAIN
    with tifffile.TiffWriter(file, bigtiff=big) as tiff:
        tiff.write(
            tiles(),
            shape=size,
            dtype=np.int32,
            tile=(_TILE, _TILE),
            compressionargs={"level": 2},
            maxworkers=1,
            **options,
        )


def write_class_tiff(path: Path, classes: np.ndarray, stamp: str, labels: bytes) -> None:
    """Indices into the classes' palette, placed as the TIFF of their `labels` is."""
    with tifffile.TiffFile(io.BytesIO(labels)) as tiff:
        options = _options(own_geo_tags(tiff), pixel_size(tiff), MAX_CLASSES)
    options |= {"colormap": PALETTE.T.astype(np.uint16) * 257, "software": f"{STAMP_KEY} {stamp}"}
    with atomic(path) as file:
        tifffile.imwrite(file, classes.astype(np.uint8), **options)


def class_tiff_stamp(path: Path) -> str:
    """Raises OSError or ValueError unless the file is whole."""
    with quietly(), tifffile.TiffFile(path) as tiff:
        page = tiff.pages.first
        if page.dataoffsets[-1] + page.databytecounts[-1] > tiff.filehandle.size:
            raise ValueError("it is truncated")
        return str(page.software).removeprefix(f"{STAMP_KEY} ")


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
