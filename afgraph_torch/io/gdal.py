"""Geographic rasters, as GDAL reads them. Importing this module imports rasterio."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from affine import Affine, loadsw
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.io import MemoryFile
from rasterio.windows import Window

from .gdal_access import opened
from .quiet import quietly
from .raster import Georeference, Raster, check_size, colour_roles
from .sidecars import SourceFile, read_text

Box = tuple[slice, slice]

_RGB = (ColorInterp.red, ColorInterp.green, ColorInterp.blue)


def read_bands(dataset: Any, box: Box | None = None) -> Raster:
    """The stored values, with the role of each band."""
    if "complex" in dataset.dtypes[0]:
        raise ValueError(f"its values are {dataset.dtypes[0]}; save their magnitude")
    roles = list(dataset.colorinterp)
    rgb = tuple(map(roles.index, _RGB)) if set(_RGB) <= set(roles) else None
    alpha = roles.index(ColorInterp.alpha) if ColorInterp.alpha in roles[1:] else None
    pixels = np.moveaxis(dataset.read(window=box and Window.from_slices(*box)), 0, -1)
    return Raster(pixels, *colour_roles(dataset.count, rgb, alpha))


def with_masks(
    raster: Raster,
    dataset: Any,
    mask: Any,
    box: Box | None = None,
    size: tuple[int, int] | None = None,
) -> Raster:
    """Mask the pixels where GDAL finds no data. Alpha is left to the option `transparency`.

    Args:
        mask: the dataset of a mask beside the file, if any. As in GDAL, a mask overrules nodata.
        box: the part of a level of `size` that `raster` is.
    """

    def part(of: Any) -> dict[str, Any]:
        if box is None or size is None:
            return {}
        (rows, columns), down, across = box, of.height / size[0], of.width / size[1]
        height, width = raster.pixels.shape[:2]
        window = Window(columns.start * across, rows.start * down, width * across, height * down)
        return {"window": window, "out_shape": (of.count, height, width)}

    def keeping(kept: np.ndarray) -> Raster:
        return replace(raster, kept=kept if raster.kept is None else kept & raster.kept)

    flags = dataset.mask_flag_enums
    shared = MaskFlags.per_dataset in flags[0] and MaskFlags.alpha not in flags[0]
    if mask is not None and not (shared and MaskFlags.nodata not in flags[0]):
        return keeping(mask.read(**part(mask)).any(0))
    if shared:
        return keeping(dataset.read_masks(**part(dataset))[0] > 0)
    marked = [MaskFlags.nodata in each for each in flags]
    if not any(marked):
        return raster
    missing = np.moveaxis(dataset.read_masks(**part(dataset)) == 0, 0, -1) & marked
    if missing.shape != raster.pixels.shape:  # another decoder has painted or joined the bands
        return keeping(~missing.all(-1))
    is_a_colour = dataset.nodata == 0 or raster.pixels.itemsize == 1
    return replace(raster, missing=missing, nodata_is_a_colour=is_a_colour)


def described(raster: Raster, dataset: Any, source: SourceFile) -> Raster:
    """Add a dataset's masks and georeference to a raster."""
    with mask_beside(source, dataset) as mask:
        return with_masks(
            raster.noted(georeference=georeference_of(dataset, source)), dataset, mask
        )


@contextmanager
def mask_beside(source: SourceFile, dataset: Any) -> Iterator[Any]:
    """The dataset of its `.msk`, or None."""
    with ExitStack() as stack:
        path, mask = source.sidecars.mask, None
        try:
            if path is not None:
                file = stack.enter_context(open(path, "rb"))
                mask = stack.enter_context(opened(SourceFile(file), "GTiff"))
                if mask.shape != dataset.shape or mask.count > dataset.count:
                    raise ValueError("it has another size than the image")
        except ValueError as error:
            raise ValueError(f"its mask {path} cannot be used: {error}") from error
        yield mask


def check_dataset(dataset: Any) -> None:
    check_size(dataset.width, dataset.height, dataset.count)
    rows, columns = dataset.block_shapes[0]
    check_size(columns, rows, dataset.count)  # a tile may claim more than its image


def georeference_of(dataset: Any, source: SourceFile) -> Georeference | None:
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
