"""Geographic rasters, as GDAL reads them. Importing this module imports rasterio."""

from dataclasses import replace
from typing import Any

import numpy as np
from affine import Affine, loadsw
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.io import MemoryFile

from .gdal_access import opened
from .quiet import quietly
from .raster import Georeference, Raster, check_size, colour_roles
from .sidecars import PictureFile, read_text

_RGB = (ColorInterp.red, ColorInterp.green, ColorInterp.blue)


def read_bands(dataset: Any, window: Any = None) -> Raster:
    """The stored values, with the role of each band."""
    if "complex" in dataset.dtypes[0]:
        raise ValueError(f"its values are {dataset.dtypes[0]}; save their magnitude")
    roles = list(dataset.colorinterp)
    rgb = tuple(map(roles.index, _RGB)) if set(_RGB) <= set(roles) else None
    alpha = roles.index(ColorInterp.alpha) if ColorInterp.alpha in roles[1:] else None
    pixels = np.moveaxis(dataset.read(window=window), 0, -1)
    return Raster(pixels, *colour_roles(dataset.count, rgb, alpha))


def with_masks(raster: Raster, dataset: Any, mask: Any = None, window: Any = None) -> Raster:
    """Where GDAL finds no data. Alpha is left to the option `transparency`.

    Args:
        mask: the dataset of a mask beside the file. As in GDAL, a mask overrules nodata.
    """
    flags = dataset.mask_flag_enums
    shared = MaskFlags.per_dataset in flags[0] and MaskFlags.alpha not in flags[0]
    if mask is not None and not (shared and MaskFlags.nodata not in flags[0]):
        return replace(raster, kept=mask.read(window=window).any(0))
    if shared:
        return replace(raster, kept=dataset.read_masks(1, window=window) > 0)
    marked = [MaskFlags.nodata in each for each in flags]
    if not any(marked):
        return raster
    missing = np.moveaxis(dataset.read_masks(window=window) == 0, 0, -1) & marked
    if missing.shape != raster.pixels.shape:  # a palette, which another decoder has painted
        return replace(raster, kept=~missing.all(-1))
    is_a_tone = dataset.nodata == 0 or raster.pixels.itemsize == 1
    return replace(raster, missing=missing, nodata_is_a_tone=is_a_tone)


def described(raster: Raster, dataset: Any, source: PictureFile) -> Raster:
    """With its masks and its georeference."""
    raster = raster.noted(georeference=georeference_of(dataset, source))
    if source.sidecars.mask is None:
        return with_masks(raster, dataset)
    with open(source.sidecars.mask, "rb") as file:
        try:
            with opened(PictureFile(file), "GTiff") as mask:
                check_mask(mask, dataset)
                return with_masks(raster, dataset, mask)
        except ValueError as error:
            raise ValueError(f"its mask {source.sidecars.mask} cannot be used: {error}") from error


def check_mask(mask: Any, dataset: Any) -> None:
    if mask.shape != dataset.shape or mask.count > dataset.count:
        raise ValueError("it has another size than the picture")


def check_dataset(dataset: Any) -> None:
    check_size(dataset.width, dataset.height, dataset.count)
    rows, columns = dataset.block_shapes[0]
    check_size(columns, rows, dataset.count)  # a tile may claim more than its picture


def georeference_of(dataset: Any, source: PictureFile) -> Georeference | None:
    points, their_crs = dataset.gcps
    transform = None if dataset.transform.is_identity else dataset.transform
    if transform is None and points:
        return Georeference(their_crs, None, points, dataset.rpcs)
    if transform is None and source.sidecars.world:
        transform = _world_transform(source.sidecars.world)
    found = Georeference(dataset.crs, transform, None, dataset.rpcs)
    return found if any(found) else None


def _world_transform(path: str) -> Affine:
    """GDAL cannot read lines of text through rasterio's opener."""
    try:
        return loadsw(" ".join(read_text(path).replace(",", ".").split()[:6]))
    except ValueError:
        raise ValueError(f"its world file {path} does not hold six numbers") from None


def placed_stub(georeference: Georeference) -> bytes:
    """A GeoTIFF of one pixel, from which a writer can take the tags."""
    parts = {name: value for name, value in georeference._asdict().items() if value}
    if georeference.gcps:
        parts.setdefault("crs", {})  # rasterio wants one with control points, if only an empty one
    with quietly(), MemoryFile() as file:
        file.open(driver="GTiff", width=1, height=1, count=1, dtype="uint8", **parts).close()
        return bytes(file.read())
