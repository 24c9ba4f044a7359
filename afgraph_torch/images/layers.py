"""From any kind of image to the bands that will be segmented, their opacity and their mask."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..io.raster import Raster, usual_roles
from ..tones.mapping import Layers
from .arrays import as_tensor, count_channels

Bands = Sequence[int] | None  # as the user counts them, from 1


def layers_of_stack(stack: Tensor, bands: Bands) -> Layers:
    """`(B, C, H, W)` or `(B, H, W)`."""
    count = count_channels(tuple(stack.shape[1:]), False, bands is not None)
    stack = as_tensor(stack).reshape(len(stack), count, *stack.shape[-2:])
    if stack.is_complex():
        raise TypeError(f"expected real values, got {stack.dtype}; pass their magnitude")
    colours, alpha = usual_roles(count) if bands is None else (None, None)
    chosen = _choose(bands, count, colours, alpha)
    parts = [stack[:, band : band + 1] for band in chosen]
    values = stack if chosen == list(range(count)) else torch.cat(parts, 1)
    return Layers(values, None if alpha is None else stack[:, alpha:], None, bands is None)


def raster_of_array(array: np.ndarray, bands: Bands) -> Raster:
    """`(H, W[, C])`. A masked array leaves a pixel out if any band in use is masked there."""
    count = count_channels(array.shape, True, bands is not None)
    pixels = np.asarray(array).reshape(*array.shape[:2], count)
    raster = Raster.ordinary(pixels) if bands is None else Raster(pixels)
    if not np.ma.is_masked(array):
        return raster
    chosen = _choose(bands, count, raster.colours, raster.alpha)
    missing = np.ma.getmaskarray(array).reshape(pixels.shape)[..., chosen]
    return Raster(pixels, raster.colours, raster.alpha, kept=~np.asarray(missing.any(-1)))


def layers_of_raster(raster: Raster, bands: Bands) -> Layers:
    planes = np.moveaxis(raster.pixels, -1, 0)
    chosen = _choose(bands, len(planes), raster.colours, raster.alpha)
    values = planes if chosen == list(range(len(planes))) else planes[chosen]
    kept = raster.kept
    if raster.nodata is not None:
        has_data = ~_is_nodata(values, raster.nodata)
        kept = has_data if kept is None else kept & has_data
    alpha = None if raster.alpha is None or raster.alpha in chosen else planes[raster.alpha]
    return Layers(
        as_tensor(values)[None],
        None if alpha is None else as_tensor(alpha)[None, None],
        None if kept is None or kept.all() else as_tensor(kept)[None],
        raster.colours is not None and set(chosen) <= set(raster.colours),
        raster.white,
    )


def _choose(
    bands: Bands, count: int, colours: Sequence[int] | None, alpha: int | None
) -> list[int]:
    """Counted from 0: those asked for, else the colours, else all."""
    if bands is None:
        return list(colours or (band for band in range(count) if band != alpha))
    if max(bands) > count:
        raise ValueError(f"bands names band {max(bands)}, but the image has only {count}")
    return [band - 1 for band in bands]


def _is_nodata(planes: np.ndarray, nodata: float) -> np.ndarray:
    """`(H, W)`. Black or white in one band is a real colour; any other marker spoils its pixel."""
    with np.errstate(over="ignore"):
        marker = planes.dtype.type(nodata) if planes.dtype.kind == "f" else nodata
    missing = np.isnan(planes) if np.isnan(nodata) else planes == marker
    found: np.ndarray = missing.all(0) if nodata == 0 or planes.itemsize == 1 else missing.any(0)
    return found
