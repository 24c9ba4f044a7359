"""From any kind of image to the bands that will be segmented, their opacity and their mask."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..intensity.mapping import BandStack
from ..io.raster import Raster, usual_roles
from ..presets import Options
from .arrays import as_tensor, count_channels

Bands = Sequence[int] | None  # as the user counts them, from 1


def bands_of_stack(stack: Tensor, bands: Bands) -> BandStack:
    """`(B, C, H, W)` or `(B, H, W)`."""
    count = count_channels(tuple(stack.shape[1:]), False, bands is not None)
    stack = as_tensor(stack).reshape(len(stack), count, *stack.shape[-2:])
    if stack.is_complex():
        raise TypeError(f"expected real values, got {stack.dtype}; pass their magnitude")
    colours, alpha = usual_roles(count) if bands is None else (None, None)
    chosen = _choose(bands, count, colours, alpha)
    parts = [stack[:, band : band + 1] for band in chosen]
    values = stack if chosen == list(range(count)) else torch.cat(parts, 1)
    return BandStack(values, None if alpha is None else stack[:, alpha:], None, bands is None)


def raster_of_array(array: np.ndarray, bands: Bands) -> Raster:
    """`(H, W[, C])`. A masked array masks a pixel if any band in use is masked there."""
    count = count_channels(array.shape, True, bands is not None)
    pixels = np.asarray(array).reshape(*array.shape[:2], count)
    raster = Raster.ordinary(pixels) if bands is None else Raster(pixels)
    if not np.ma.is_masked(array):
        return raster
    return replace(raster, missing=np.ma.getmaskarray(array).reshape(pixels.shape))


def bands_of_raster(raster: Raster, options: Options) -> BandStack:
    """Named bands come without alpha, unless that is asked for as a mask."""
    planes = np.moveaxis(raster.pixels, -1, 0)
    chosen = _choose(options.bands, len(planes), raster.colours, raster.alpha)
    values = planes if chosen == list(range(len(planes))) else planes[chosen]
    kept, alpha = raster.kept_in(chosen), None
    wants_alpha = options.bands is None or options.transparency == "mask"
    if wants_alpha and raster.alpha is not None and raster.alpha not in chosen:
        alpha = as_tensor(planes[raster.alpha])[None, None]
    return BandStack(
        as_tensor(values)[None],
        alpha,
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
